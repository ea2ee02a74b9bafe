"""How many harmonics a climatology gets."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xmfactor.cells.climatology import Climatology, Regressors, Tally, fit_cells, tally
from xmfactor.numerics.types import Array

_CANDIDATES = (0, 1, 2, 3, 4, 6, 8, 12, 16, 24)
"""The last resolves a fortnight. Each harmonic adds to the cost of the first read."""
_FOLDS = 5
_WITHOUT_HELD_OUT = 3
"""Harmonics for a record of one year, which has no other to hold out. Chosen, not tuned."""
_SUM_BYTES = 2**26
"""The most for one copy of the sums of the waves. A read holds several."""


class Smoothing(NamedTuple):
    """What the time axis allows."""

    years: Array
    """The time of each step, in years from the first."""
    most: int

    @property
    def can_hold_out(self) -> bool:
        """Two years, or so nearly that each covers the seasons of the other."""
        return bool(self.years[-1] >= 1.9)

    def affordable(self, n_seasons: int, n_cells: int) -> int:
        """The harmonics to gather sums for. Part of a year gets its share of a year's."""
        if not self.can_hold_out:
            return min(self.most, int(_WITHOUT_HELD_OUT * min(self.years[-1] + 0.02, 1)))
        fitting = max(_SUM_BYTES // (16 * n_seasons * n_cells), _WITHOUT_HELD_OUT)
        return min(self.most, fitting, _CANDIDATES[-1])


def held_out_harmonics(
    series: Array, regressors: Regressors, years: Array, n_seasons: int, most: int
) -> int:
    """The number of harmonics whose climatology best predicts years that it did not see.

    ``series`` is ``(member, step, cell)``. The years are dealt into five folds. Each candidate
    is fitted without a fold, and scored on it. The winner has the least sum, over the cells, of
    the logarithm of the squared error, so that no cell counts more for its units. This assumes
    that whole years are nearly independent, and that one smoothness suits all cells.

    References:
        Narapusetty, DelSole and Tippett (2009), "Optimal Estimation of the Climatological Mean",
        Journal of Climate 22, 4845-4859, doi:10.1175/2009JCLI2944.1, for harmonics in place of
        daily means, and their number by cross-validation.
    """
    fold = years.astype(int) % _FOLDS
    folds = [np.flatnonzero(fold == number) for number in np.unique(fold)]
    tallies = [
        sum((tally(run[s, None], regressors.at(s), True, most) for run in series), Tally())
        for s in folds
    ]
    candidates = sorted({min(count, most) for count in _CANDIDATES})
    errors = np.zeros((len(candidates), series.shape[2]))
    for number, steps in enumerate(folds):
        others = sum(tallies[:number] + tallies[number + 1 :], Tally())
        for error, harmonics in zip(errors, candidates, strict=True):
            cells = fit_cells(others, n_seasons, 0.0, harmonics)
            normal = Climatology(cells.levels, cells.slope, cells.n, cells.n, cells.cycle)
            missed = series[:, steps] - normal.expected(regressors.at(steps))[:, 0]
            error += np.nansum(missed**2, axis=(0, 1))
    varies = (errors[0] > 0) & (np.fmax.reduce(series, (0, 1)) > np.fmin.reduce(series, (0, 1)))
    if not varies.any():
        return min(most, _WITHOUT_HELD_OUT)
    # Errors that are mere rounding count as equal, and then the fewest harmonics win.
    shares = np.maximum(errors[:, varies] / errors[0, varies], 1e-12)
    return candidates[int(np.argmin(np.log(shares).sum(axis=1)))]
