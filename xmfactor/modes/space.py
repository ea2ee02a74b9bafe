"""The factors of one fit or several as ``Components``, and the way back to their cells."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xmfactor.model.joint import Joint
from xmfactor.model.state import FitState
from xmfactor.modes.components import Components
from xmfactor.numerics.linalg import flatten, masked_products
from xmfactor.numerics.types import Array


@dataclass(frozen=True)
class FactorSpace:
    """The fields A X P' of one fit, each given by its flattened X."""

    state: FitState
    shared: Array | None = None
    """``(member, time)``: the steps to use, if not all that hold data."""

    def components(self) -> Components:
        factors, lags = self.state.known_factors()
        return Components(flatten(factors), lags, [self], self.share, self.overfit)

    @property
    def share(self) -> float:
        return max(float(self.state.arrays["explained_variance_ratio"].sum()), 0)

    @property
    def overfit(self) -> float:
        """Mallows's Cp for the loadings of one factor: 2 * parameters * noise variance / steps."""
        (r1, r2), observed = self.state.rank, self.state.climatology.observed
        free = sum(observed.shape) - r1 - r2
        per_cell = max(1 - self.share, 0) / max(observed.sum() - r1 * r2, 1)
        return float(2 * per_cell * free / self.state.known.sum())

    @cached_property
    def gram(self) -> Array:
        """Products of the factors' maps over the observed cells: the identity if all are."""
        return masked_products(self.state.loadings, self.state.climatology.observed)

    def _weighted(self, vectors: Array) -> Array:
        rows, cols = self.state.loadings
        return rows @ vectors.reshape(*vectors.shape[:-1], *self.state.rank) @ cols.T

    def maps(self, vectors: Array) -> Array:
        """``(..., factor)`` as ``(..., row, column)`` in the input's units, NaN where masked."""
        return self.state.climatology.unscale(self._weighted(vectors))

    def polarity(self, vectors: Array) -> Array:
        """The sum of cubes of each map, which is positive where its strongest centre is.

        Unlike the largest cell, it does not jump between two centres of like strength.
        """
        observed = self.state.climatology.observed
        maps = (self._weighted(vector)[observed] for vector in vectors)
        return np.array([(cells * cells) @ cells for cells in maps])

    def rebase(self, series: Array, training: Array) -> Array:
        """The anomalies that a fit of the ``training`` steps alone would have taken.

        Anomalies from the whole record's climatology sum to zero in each season, so those of the
        training years would give away the others.
        """
        time_plan = self.state.time_plan
        used = self.state.known if self.shared is None else self.shared
        regressors = time_plan.regressors(time_plan.step_numbers).at(np.nonzero(used)[1])
        season, curves = regressors.season, [regressors.elapsed / len(series)]
        if (cycle := self.state.climatology.cycle) is not None and regressors.angle is not None:
            angles = np.outer(regressors.angle, np.arange(1, cycle.shape[1] // 2 + 1))
            curves += [np.cos(angles), np.sin(angles)]
        both = np.column_stack([series, *curves])
        sums = np.zeros((season.max() + 1, both.shape[1]))
        np.add.at(sums, season[training], both[training])
        counts = np.bincount(season[training], minlength=len(sums))
        both -= (sums / np.maximum(counts, 1)[:, None])[season]
        anomalies, curve = np.hsplit(both, [series.shape[1]])
        # Harmonics of a part of the year are nearly collinear, and would extrapolate wildly.
        return anomalies - curve @ np.linalg.lstsq(curve[training], anomalies[training], 1e-3)[0]


@dataclass(frozen=True)
class JointSpace:
    """Several fits' flattened factors side by side, each times its scale in the joint fit.

    The fields' sums of squares add up, so the joint modes are those of the common components of
    all the cells laid in one row. It assumes nothing of how the grids relate.
    """

    joint: Joint

    def components(self) -> Components:
        joint = self.joint
        spaces = [FactorSpace(p.state, joint.known_in(i)) for i, p in enumerate(joint.parts)]
        factors = [part.state.arrays["factors"] for part in joint.parts]
        share, overfit = joint.shares @ [(space.share, space.overfit) for space in spaces]
        values = self.joined(factors, joint.steps)[joint.known]
        return Components(values, joint.lags, spaces, share, overfit)

    def joined(self, factors: Sequence[Array], steps: Sequence[Array]) -> Array:
        """``(member, step, series)``, from each part's factors and its steps that are wanted."""
        parts = zip(factors, steps, self.joint.scales, strict=True)
        flat = [s * x[:, at].reshape(len(x), len(at), x[0, 0].size) for x, at, s in parts]
        return np.concatenate(flat, axis=-1)

    def split(self, vectors: Array) -> list[Array]:
        """``(..., series)`` as each part's flattened factors."""
        ends = np.cumsum([np.prod(part.state.rank) for part in self.joint.parts])
        pieces = np.split(vectors, ends[:-1], axis=-1)
        return [piece / scale for piece, scale in zip(pieces, self.joint.scales, strict=True)]
