"""The regression of every cell of a field on a series, from sums that add up over chunks."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xmfactor.numerics.types import Array

FEWEST_STEPS = 3
"""Derived: a line passes through any two points."""
_ROUNDING = 1e-6
"""Derived: a variance under this share of the mean square is lost in single-precision sums."""


def cell_sums(terms: Array, values: Array, has_gaps: bool = True) -> Array:
    """The sum over time of each term times each cell's value. A gap adds nothing.

    Args:
        terms: ``(step, term)``, with no NaN.
        values: ``(step, *cells)``, with NaN in gaps.
        has_gaps: False spares the search for gaps. Masked cells then come out as NaN.

    Returns:
        ``(term, *cells)``, in the precision of ``values``.
    """
    if has_gaps and (missing := np.isnan(values)).any():
        values = np.where(missing, 0, values)
    return np.tensordot(terms.T.astype(values.dtype), values, 1)


def observed_sums(terms: Array, values: Array) -> Array:
    """The sum of each term over the steps at which a cell is observed. Shaped as ``cell_sums``."""
    return np.tensordot(terms.T.astype(values.dtype), (~np.isnan(values)).astype(values.dtype), 1)


def product_sums(first: Array, second: Array, observed: Array | bool = True) -> Array:
    """Each cell's sum over time of ``first * second``, and the number of steps that have both.

    Args:
        first: ``(step, row, column)``, with NaN in gaps.
        second: Likewise.
        observed: False for cells that are NaN throughout, which then cost no search for gaps.

    Returns:
        ``(sum or number, row, column)``, in double precision.
    """
    sums = np.einsum("tij,tij->ij", first, second)
    missing = np.isnan(sums)
    if not np.any(missing & observed):
        return np.array([np.where(missing, 0, sums), len(first) * ~missing], float)
    products = first * second
    np.copyto(products, 0, where=(missing := np.isnan(products)))
    return np.array([products.sum(axis=0), len(first) - missing.sum(axis=0, dtype=np.int32)], float)


class RegressionSums(NamedTuple):
    """Sums of a series x and a cell y, over the steps at which both are known.

    The arrays broadcast against each other. Both x and y should be roughly centred, or their
    means swamp the sums.
    """

    count: Array  # type: ignore[assignment]
    x: Array
    xx: Array
    y: Array
    xy: Array
    yy: Array

    @classmethod
    def of(cls, series: Array, values: Array) -> RegressionSums:
        """The sums of one chunk, each ``(series, *cells)``. Those of chunks add up.

        Args:
            series: ``(step, series)``, with NaN where a series is not known.
            values: ``(step, *cells)``, with NaN in gaps.
        """
        known, x = ~np.isnan(series), np.nan_to_num(series)
        count, sum_x, xx = np.split(observed_sums(np.hstack([known, x, x * x]), values), 3)
        sum_y, xy = np.split(cell_sums(np.hstack([known, x]), values), 2)
        return cls(count, sum_x, xx, sum_y, xy, cell_sums(known, values * values))

    @property
    def slope(self) -> Array:
        """The least-squares slope of y on x, with an intercept.

        NaN with fewer than ``FEWEST_STEPS`` steps, or where x is constant over them.
        """
        return self._covariation / self._variation(self.x, self.xx)

    @property
    def explained(self) -> Array:
        """The sum of squares of y that the line explains. NaN where the slope is."""
        return self.slope * self._covariation

    @property
    def correlation(self) -> Array:
        """Pearson's. NaN where the slope is, and where y is constant."""
        x, y = self._variation(self.x, self.xx), self._variation(self.y, self.yy)
        return np.clip(self._covariation / np.sqrt(x) / np.sqrt(y), -1, 1)

    @property
    def _covariation(self) -> Array:
        return self.xy - self.x * self.y / np.maximum(self.count, 1)

    def _variation(self, total: Array, squares: Array) -> Array:
        about_mean = squares - total * total / np.maximum(self.count, 1)
        usable = (self.count >= FEWEST_STEPS) & (about_mean > _ROUNDING * squares)
        return np.where(usable, about_mean, np.nan)
