"""The smallest rank that holds nearly all that can be forecast."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from xmfactor.estimate.rank.dependence import LEVEL
from xmfactor.estimate.rank.trail import PathStep
from xmfactor.estimate.reduced import HeldOut
from xmfactor.numerics.types import Array, Rank


class Skills(NamedTuple):
    """Held-out skill of the ranks from (1, 1) on, as a share of the digest's variance."""

    by_fold: Array
    """(fold, row rank, column rank). The folds add up to the skill."""

    @classmethod
    def of(cls, held: HeldOut) -> Skills:
        """Blocked cross-validation of forecasts of each factor from its own past.

        The loadings and slopes are refitted without each block of time. The skill is the squared
        error saved in that block, averaged over forecasts from each of the lags. It assumes a
        stationary field, and blocks that are long beside its memory.
        """
        gains = np.mean(held.variances * held.gain(held.slopes), axis=1)
        total = np.mean(np.sum(held.variances * held.squares, axis=(0, 2, 3)))
        return cls(gains.cumsum(axis=1).cumsum(axis=2) / total)

    def share(self, rank: Rank) -> float:
        """Of the best rank's skill."""
        skill = self.by_fold.sum(axis=0)
        return float(skill[rank[0] - 1, rank[1] - 1] / skill.max()) if skill.max() > 0 else 0.0

    def smallest(self, tolerance: float, least: Rank, largest: Rank) -> Rank:
        """The rank of fewest factors whose skill is within ``tolerance`` of the best in range."""
        skill = self.by_fold.sum(axis=0)[: largest[0], : largest[1]]
        skill[: max(least[0] - 1, 0)] = skill[:, : max(least[1] - 1, 0)] = -np.inf
        enough = np.argwhere(skill >= skill.max() - tolerance * abs(skill.max())) + 1
        rows, cols = min(enough.tolist(), key=lambda r: (r[0] * r[1], -skill[r[0] - 1, r[1] - 1]))
        return rows, cols

    def path(self, largest: Rank) -> list[PathStep]:
        """Each rank's skill, with a t-test over the folds that it is above zero."""
        folds = self.by_fold[:, : largest[0], : largest[1]]
        dof = len(folds) - 1
        t_values = folds.mean(axis=0) * np.sqrt(dof) / np.maximum(folds.std(axis=0), 1e-300)
        skill, p_values = folds.sum(axis=0), special.stdtr(dof, -t_values)
        return [
            PathStep("forecast", i + 1, j + 1, float(skill[i, j]), float(p), bool(p < LEVEL))
            for (i, j), p in np.ndenumerate(p_values)
        ]
