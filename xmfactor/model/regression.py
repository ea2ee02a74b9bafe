"""The regression of a whole field on the series of its modes, with no need to read it again.

Every such series is a combination of a few principal components z of the factors. So one read
gathers each cell's sum of z times its anomaly, and every map follows from those sums. A fit keeps
them as its arrays ``regression_*``. Each part of a joint fit also keeps ``joint_regression_*``,
for the components of all the parts together.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from xmfactor.cells.preprocessor import Preprocessor
from xmfactor.errors import warn
from xmfactor.model.components import LEADING_COMPONENTS, PrincipalComponents
from xmfactor.model.joint import Joint, anomaly_size
from xmfactor.model.source import Source
from xmfactor.model.state import FitState
from xmfactor.numerics.regression import RegressionSums, cell_sums, observed_sums
from xmfactor.numerics.types import Array
from xmfactor.passes.reader import Reader
from xmfactor.passes.residuals import cell_sums_of
from xmfactor.prepare.pipeline import covering
from xmfactor.progress import Progress

MOST_COMPONENTS = 40
"""Tuned on a small, slow patch among large, fast patterns, which 24 components often miss."""
_MOST_SUMS = 2**20
"""A budget for the values that are kept. The leading components are kept whatever they take."""
_HALF_CELLS, _HALF_ROWS = 2**14, 32
"""A budget: the maps of the two halves are compared on about so many cells, in evenly spread rows,
but on no fewer rows than these."""
_OWN, _JOINT = "regression_", "joint_regression_"


def mapped_count(components: PrincipalComponents) -> int:
    """How many components the fields are regressed on: fewer on large grids, and with gaps."""
    states = [part.state for part in components.joint.parts]
    cells = np.array([np.prod(state.frame.shape[2:]) for state in states])
    gaps = np.array([state.settings.gaps == "moving" for state in states])
    counts = np.arange(LEADING_COMPONENTS, MOST_COMPONENTS + 1)
    sums = counts * cells.sum() + (counts + 1) * (counts + 2) // 2 * cells[gaps].sum()
    return min(int(counts[sums <= _MOST_SUMS].max(initial=LEADING_COMPONENTS)), len(components))


@dataclass(frozen=True)
class StepSums:
    """A sum over time for a read to gather: ``kernel`` of the terms and the anomalies."""

    kernel: Callable[[Array, Array], Array]
    terms: Array
    """``(member, time, term)``, NaN at the steps that are left out."""
    row_stride: int = 1

    def __call__(self, anomaly: Array, member: int, steps: slice) -> Array:
        terms = self.terms[member, steps]
        used = ~np.isnan(terms[:, 0])
        if not used.all():
            terms, anomaly = terms[used], anomaly[used]
        return self.kernel(terms, anomaly)


def _complete_sums(terms: Array, anomaly: Array) -> Array:
    """``cell_sums`` without its search for gaps. Masked cells come out as NaN."""
    # The terms of one half of the record are zero throughout most chunks.
    used = terms.any(axis=0)
    sums = np.zeros((terms.shape[1], *anomaly.shape[1:]), anomaly.dtype)
    sums[used] = np.tensordot(terms.T[used].astype(anomaly.dtype), anomaly, 1)
    return sums


def _squares(_: Array, anomaly: Array) -> Array:
    return np.einsum("tij,tij->ij", anomaly, anomaly)[None]


def _sums_with_gaps(series: Array, anomaly: Array) -> Array:
    """Over each cell's observed steps, the sums of y², of y and of the products of (1, z)."""
    design = np.column_stack([np.ones(len(series)), series])
    first, second = np.triu_indices(design.shape[1])
    own = [cell_sums(design[:, :1], values) for values in (anomaly * anomaly, anomaly)]
    return np.concatenate([*own, observed_sums(design[:, first] * design[:, second], anomaly)])


class RegressionRead:
    """What a read of each part must gather, and the arrays that are then kept."""

    def __init__(self, joint: Joint) -> None:
        components = PrincipalComponents(joint)
        self.joint, self.count = joint, mapped_count(components)
        scores = components.values @ components.weights[:, : self.count]
        deviation = scores.std(axis=0)
        self._series = scores / deviation
        # Each half has its own climatology, or the two would share their errors in it.
        halves = [joint.lags.time_blocks(2) == index for index in range(2)]
        self._halves = np.hstack(
            [components.anomalies(self.count, half) * half[:, None] / deviation for half in halves]
        )

    def sums(self, part: int) -> list[StepSums]:
        """The sums to gather from one part's anomalies."""
        state = self.joint.parts[part].state
        if not self.count:
            return []
        gaps, (rows, cols) = state.settings.gaps == "moving", state.frame.shape[2:]
        products = cell_sums if gaps else _complete_sums
        series, halves = self._on_steps(self._series, part), self._on_steps(self._halves, part)
        stride = max(min(rows * cols // _HALF_CELLS, rows // _HALF_ROWS), 1)
        return [
            StepSums(products, series),
            StepSums(products, halves, stride),
            StepSums(_sums_with_gaps if gaps else _squares, series),
        ]

    def arrays(self, part: int, sums: Sequence[Array], unit: float) -> dict[str, Array]:
        """One part's arrays, from its gathered ``sums`` of anomalies in that ``unit``."""
        if not self.count:
            return {}
        products, halves, others = (np.nan_to_num(each, copy=False) for each in sums)
        size = float(np.sqrt(others[0].sum(dtype=float))) or 1.0
        products /= size
        sampled = halves.reshape(len(halves), -1).astype(float) / size
        arrays = {
            "series": self._on_steps(self._series, part),
            "size": np.array(size * unit),
            "products": products,
            "halves": sampled @ sampled.T * (products[0].size / sampled.shape[1]),
        }
        if len(others) > 1:
            others = others[1:].reshape(len(others) - 1, -1)
            others[0] /= size
            position = np.flatnonzero((others[1] > 0) & (others[1] < len(self._series)))
            arrays |= {"gap_position": position.astype(np.int32), "gap_sums": others[:, position]}
        return {_prefix(self.joint) + name: values for name, values in arrays.items()}

    def _on_steps(self, series: Array, part: int) -> Array:
        used = self.joint.known_in(part)
        spread = np.full((*used.shape, series.shape[1]), np.nan)
        spread[used] = series
        return spread


def _prefix(joint: Joint) -> str:
    return _OWN if len(joint.parts) == 1 else _JOINT


def with_joint_sums(
    joint: Joint, sources: Sequence[Source | None], progress: Progress | None = None
) -> Joint:
    """Read each part's training data once more, for its maps of the joint modes.

    If any of that data is not to be had, the result has no such sums.
    """
    states = [without_joint_sums(part.state) for part in joint.parts]
    found = [source for source in sources if source is not None]
    if len(found) == len(states) > 1 and (read := RegressionRead(joint)).count:
        try:
            jobs = [
                (*_anomaly_reader(state, source, progress), read.sums(part))
                for part, (state, source) in enumerate(zip(states, found, strict=True))
            ]
            sums = cell_sums_of(jobs)
        except Exception as error:  # Files, stores and clusters each fail in their own way.
            warn(
                "The maps of the joint modes are confined to each fit's loadings, as the training "
                f"data could not be read again ({error}). Fit it again for the true maps."
            )
        else:
            for part, (_, preprocessor, _) in enumerate(jobs):
                states[part] = states[part].updated(
                    read.arrays(part, sums[part], preprocessor.unit)
                )
    each = iter(states)
    return Joint(
        tuple(replace(v, states=tuple(next(each) for _ in v.states)) for v in joint.variables)
    )


def _anomaly_reader(
    state: FitState, source: Source, progress: Progress | None
) -> tuple[Reader, Preprocessor]:
    time_plan, values = state.time_plan, source.checked().field.values
    regressors = time_plan.regressors(time_plan.step_numbers)
    precision = np.result_type(values.dtype, np.float32).type
    preprocessor = Preprocessor(state.climatology, regressors, precision, anomaly_size(state))
    return covering(time_plan, Reader(values, progress)), preprocessor


def without_joint_sums(state: FitState) -> FitState:
    """A part of a joint fit as it was fitted alone."""
    arrays = {name: values for name, values in state.arrays.items() if not name.startswith(_JOINT)}
    return state if len(arrays) == len(state.arrays) else replace(state, arrays=arrays)


class FieldRegression:
    """Regressions of each part's whole field, from the sums that the fit holds.

    Each cell is regressed with an intercept, over those of the common steps at which it was
    observed. The methods take centred ``(step, series)`` that combine the stored components.
    """

    def __init__(self, joint: Joint) -> None:
        self.joint, prefix = joint, _prefix(joint)
        self._parts = [
            {k.removeprefix(prefix): v for k, v in p.state.arrays.items() if k.startswith(prefix)}
            for p in joint.parts
        ]
        self._series = np.empty((len(joint.lags), 0))
        if all(self._parts):
            self._series = self._parts[0]["series"][joint.known_in(0)]

    def covers(self, series: Array) -> Array:
        """Whether each series is a combination of the stored components. None is, in old files."""
        rest = series - self._series @ self._coefficients(series)
        return np.asarray(np.sum(rest**2, axis=0) <= 1e-10 * np.sum(series**2, axis=0))

    def slope(self, series: Array, part: int) -> Array:
        """One part's map of one ``(step,)`` series, in the input's units. NaN where masked."""
        climatology = self.joint.parts[part].state.climatology
        slope = self._regressed(series, part)[0].reshape(climatology.gain.shape)
        # Only a constant cell has no gain. One of no weight has a tiny gain, which this undoes.
        gain = np.where(climatology.gain > 0, climatology.gain, np.inf)
        return np.where(climatology.observed, slope * self._parts[part]["size"] / gain, np.nan)

    def share(self, series: Array) -> float:
        """The share of the weighted anomaly variance that one ``(step,)`` series explains."""
        parts = [np.nansum(self._regressed(series, part)[1]) for part in range(len(self._parts))]
        return float(self.joint.shares @ parts)

    def half_products(self, scores: Array) -> Array:
        """Inner products of the first components' maps in the two halves of the record.

        Args:
            scores: ``(step, component)``, as the fit gives them now. Their signs may differ from
                those that were stored.

        Returns:
            ``(half, component, half, component)``, for as many components as were stored.
        """
        turn = self._coefficients(scores[:, : self._series.shape[1]])
        stored = np.tensordot(self.joint.shares, [part["halves"] for part in self._parts], 1)
        stored = stored.reshape(2, len(turn), 2, len(turn))
        return np.einsum("ia,higj,jb->hagb", turn, stored, turn, optimize=True)

    def _coefficients(self, series: Array) -> Array:
        # The stored components are uncorrelated, and of variance 1.
        return self._series.T @ series / len(series)

    def _regressed(self, series: Array, part: int) -> tuple[Array, Array]:
        """The slope and the explained sum of squares of each cell, flattened."""
        arrays, weights = self._parts[part], self._coefficients(series)
        products = arrays["products"].reshape(len(weights), -1)
        xy = (weights.astype(products.dtype) @ products).astype(float)
        slope = xy / (series @ series)
        explained = slope * xy
        if "gap_sums" in arrays:
            cells = arrays["gap_position"]
            (y, count), x, xx = np.split(arrays["gap_sums"], [2, 2 + len(weights)])
            first, second = np.triu_indices(len(weights))
            pairs = weights[first] * weights[second] * np.where(first == second, 1, 2)
            sums = RegressionSums(count, weights @ x, pairs @ xx, y, xy[cells], np.zeros(()))
            slope[cells], explained[cells] = sums.slope, sums.explained
        return slope, explained
