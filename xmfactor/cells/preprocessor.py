"""Turning raw values into the weighted anomalies, without gaps, that the model is fitted to."""

from __future__ import annotations

import numpy as np

from xmfactor.cells.climatology import EVERYWHERE, Cells, Climatology, Regressors, cycle_at
from xmfactor.cells.gaps import GapFiller
from xmfactor.numerics.types import Array, Pair

_LARGE_MEAN = 1e3
"""Derived: rounding a mean of so many deviations to single precision moves it by 1e-4 of one."""


class Preprocessor:
    """Removes a climatology from the steps of one record, weights them, and fills their gaps.

    It is applied inside each read, to a few steps at a time, so no prepared copy of a large field
    exists.

    Args:
        climatology: What to remove, and each cell's weight.
        regressors: The season and time of each step of the record.
        dtype: The precision of the anomalies.
        unit: The anomalies are divided by it, which keeps their powers within single precision.
        filler: Estimates the cells that a step lacks. Without one, they are zero.
        size: The root mean square of the weighted anomalies, if known. Seasonal means that are not
            far larger are then copied in ``dtype``, which is faster but takes memory.

    Attributes:
        mask: The cells that every step lacks, if no step lacks any other. None if gaps may move.
    """

    def __init__(
        self,
        climatology: Climatology,
        regressors: Regressors,
        dtype: type,
        unit: float = 1.0,
        filler: GapFiller | None = None,
        size: float = 0.0,
    ) -> None:
        self.regressors, self.dtype, self.unit = regressors, np.dtype(dtype), unit
        self.filler = filler
        self.mask: Array | None = None
        self.observed = climatology.observed
        levels, slope, cycle = climatology.levels, climatology.slope, climatology.cycle
        gain = climatology.gain / unit
        self.slope: Array | None = None if slope is None else slope.astype(dtype)
        self.cycle: Array | None = None if cycle is None else cycle.astype(dtype)
        self.gain: Array | None = None if np.all(gain == 1) else gain.astype(dtype)
        # What rounding takes from a large mean would be left behind as a constant pattern.
        may_round = size > 0 and _largest(levels, climatology.gain) <= _LARGE_MEAN * size
        self.levels: Array = levels.astype(dtype, copy=False) if may_round else levels

    @property
    def gaps(self) -> str:
        return "moving" if self.mask is None else "fixed" if self.mask.any() else "none"

    @property
    def harmonics(self) -> int:
        return 0 if self.cycle is None else self.cycle.shape[1] // 2

    @property
    def deferred_bases(self) -> Pair:
        """The filler's bases if the fill can wait until after a read, and else empty ones.

        Under a fixed mask the fill is linear in a step's projection onto them, so a task needs
        only its own tile of cells.
        """
        if self.filler and self.mask is not None:
            return self.filler.bases
        n_rows, n_cols = self.levels.shape[1:]
        return np.empty((n_rows, 0)), np.empty((n_cols, 0))

    def anomalies(
        self,
        values: Array,
        steps: slice | Array,
        cells: Cells = EVERYWHERE,
        out: Array | None = None,
    ) -> Array:
        """Weighted anomalies, NaN in gaps and in cells that were never observed.

        Args:
            values: ``(step, row, column)``, in the input's units.
            steps: Their positions in the record.
            cells: Their place on the grid.
            out: An array to reuse, with at least as many steps.
        """
        regressors = self.regressors.at(steps)
        result = np.empty(values.shape, self.dtype) if out is None else out[: len(values)]
        period = _period(regressors.season.tolist())
        for first, season in enumerate(regressors.season[:period]):
            own = slice(first, None, period)
            np.subtract(values[own], self.levels[season, *cells], out=result[own])
        if self.cycle is not None:
            result -= cycle_at(self.cycle, regressors, cells)
        if self.slope is not None:
            result -= regressors.elapsed.astype(self.dtype)[:, None, None] * self.slope[cells]
        if self.gain is not None:
            result *= self.gain[cells]
        return result

    def filled(self, values: Array, steps: slice | Array) -> Array:
        """The ``anomalies`` of whole steps, with gaps filled. An empty step comes out as zeros."""
        return self.fill(self.anomalies(values, steps))

    def fill(self, anomalies: Array) -> Array:
        """Fill the gaps of whole steps, in place."""
        missing = np.isnan(anomalies)
        if missing.any():
            np.copyto(anomalies, 0, where=missing)
            if self.filler is not None:
                shared = missing[0] if np.all(missing == missing[0]) else missing
                np.copyto(anomalies, self.filler.model(anomalies, shared), where=missing)
        return anomalies


def _period(seasons: list[int]) -> int:
    """The steps after which the seasons repeat, or all of them if they do not."""
    count = max(len(set(seasons)), 1)
    return count if seasons[count:] == seasons[:-count] else len(seasons)


def _largest(levels: Array, gain: Array) -> float:
    return max(np.fmax.reduce(np.abs(level) * gain, None, initial=0) for level in levels)
