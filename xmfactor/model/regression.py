"""The regression of a whole field on the series of its modes, with no need to read it again.

Every such series is a combination of a few principal components z of the factors. So one read
gathers each cell's sum of z times its anomaly, and every map follows from those sums. A fit keeps
them as its arrays ``regression_*``. Each part of a joint fit also keeps ``joint_regression_*``,
for the components of all the parts together.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xmfactor.errors import warn
from xmfactor.model.components import LEADING_COMPONENTS, PrincipalComponents
from xmfactor.model.joint import Joint, anomaly_size
from xmfactor.model.source import Source
from xmfactor.model.state import FitState
from xmfactor.numerics.lags import as_index
from xmfactor.numerics.linalg import flatten
from xmfactor.numerics.regression import RegressionSums, cell_sums, observed_sums, product_sums
from xmfactor.numerics.types import Array
from xmfactor.passes.blocks import Block
from xmfactor.passes.cell_sums import CellSums, Maps, Strided, sum_cells
from xmfactor.passes.reader import Reader
from xmfactor.prepare.first_read import covering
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
class RegressionTerms:
    """The series that a read multiplies one part's anomalies by.

    Attributes:
        series: ``(member, time, component)``, NaN at the steps that are left out.
        halves: The same for each half of the record in turn, and zero in the other half.
        stride: The maps of the halves take one row in so many.
        has_gaps: Whether gaps move, so that each cell needs sums of its own observed steps.
    """

    series: Array
    halves: Array
    stride: int
    has_gaps: bool

    @property
    def half_names(self) -> list[Strided]:
        return [Strided(name, self.stride) for name in ("first half", "second half")]

    def sums(self, anomalies: Array, band: Block, with_squares: bool = False) -> Maps:
        """Of one member's ``(step, row, column)`` anomalies in ``band``."""
        at = band.members.start, band.steps
        used = as_index(np.flatnonzero(~np.isnan(self.series[at][:, 0])))
        series, halves, anomalies = self.series[at][used], self.halves[at][used], anomalies[used]
        maps: Maps = {"products": cell_sums(series, anomalies, self.has_gaps)}
        for half, terms in zip(self.half_names, np.hsplit(halves, 2), strict=True):
            if len(steps := np.flatnonzero(terms.any(axis=1))):
                own = half.rows_of(anomalies[as_index(steps)], band)
                maps[half] = cell_sums(terms[steps], own, self.has_gaps)
        if self.has_gaps:
            design = np.column_stack([np.ones(len(series)), series])
            first, second = np.triu_indices(design.shape[1])
            maps["totals"] = cell_sums(design[:, :1], anomalies)
            maps["observed"] = observed_sums(design[:, first] * design[:, second], anomalies)
        if with_squares:
            maps["squares"] = product_sums(anomalies, anomalies)[:1]
        return maps


def _joint_sums(terms: RegressionTerms, anomalies: Array, band: Block) -> tuple[Maps, list[Array]]:
    return terms.sums(anomalies, band, with_squares=True), []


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

    def terms(self, part: int) -> RegressionTerms:
        """What to multiply one part's anomalies by."""
        state = self.joint.parts[part].state
        rows, cols = state.frame.shape[2:]
        series, halves = self._on_steps(self._series, part), self._on_steps(self._halves, part)
        stride = max(min(rows * cols // _HALF_CELLS, rows // _HALF_ROWS), 1)
        return RegressionTerms(series, halves, stride, state.settings.gaps == "moving")

    def arrays(self, part: int, sums: Maps, unit: float) -> dict[str, Array]:
        """One part's arrays, from the sums of its ``terms`` and of its squares, in that unit."""
        terms, size = self.terms(part), float(np.sqrt(sums["squares"][0].sum())) or 1.0
        products = sums["products"]
        np.copyto(products, 0, where=np.isnan(products))
        products /= size
        none = np.zeros_like(products[:, :: terms.stride])
        sampled = flatten(np.vstack([sums.get(name, none) for name in terms.half_names]))
        np.copyto(sampled, 0, where=np.isnan(sampled))
        sampled /= size
        arrays = {
            "series": terms.series,
            "size": np.array(size * unit),
            "products": products,
            "halves": (sampled @ sampled.T).astype(float) * (products[0].size / sampled.shape[1]),
        }
        if terms.has_gaps:
            # Over each cell's observed steps: the sums of y, and of the products of (1, z).
            others = flatten(np.vstack([sums["totals"] / size, sums["observed"]]))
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
                _joint_job(state, source, read.terms(part), progress)
                for part, (state, source) in enumerate(zip(states, found, strict=True))
            ]
            sums = sum_cells("maps", *jobs)
        except Exception as error:  # Files, stores and clusters each fail in their own way.
            warn(
                "The maps of the joint modes are confined to each fit's loadings, as the training "
                f"data could not be read again ({error}). Fit it again for the true maps."
            )
        else:
            states = [
                state.updated(read.arrays(part, sums[part], anomaly_size(state)))
                for part, state in enumerate(states)
            ]
    each = iter(states)
    return Joint(
        tuple(replace(v, states=tuple(next(each) for _ in v.states)) for v in joint.variables)
    )


def _joint_job(
    state: FitState, source: Source, terms: RegressionTerms, progress: Progress | None
) -> tuple[Reader, CellSums]:
    time_plan, values = state.time_plan, source.checked().field.values
    precision = np.result_type(values.dtype, np.float32).type
    preprocessor = state.preprocessor(time_plan.step_numbers, precision, anomaly_size(state))
    reader = covering(time_plan, Reader(values, progress))
    return reader, CellSums(preprocessor, partial(_joint_sums, terms))


def without_joint_sums(state: FitState) -> FitState:
    """A part of a joint fit as it was fitted alone."""
    return state.without(_JOINT)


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
