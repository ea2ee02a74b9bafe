"""The accessor's seasonal helpers."""

from __future__ import annotations

from typing import Generic

import xarray as xr

from xmfactor.prepare import deseason
from xmfactor.prepare.deseason import BasePeriod, Data, Grouping
from xmfactor.time.seasons import SeasonKind


class SeasonalMethods(Generic[Data]):
    _data: Data

    def seasonal_difference(
        self, period: int | None = None, *, time_dim: str | None = None
    ) -> Data:
        """y(t) - y(t - one period), on the steps that have such a partner.

        Args:
            period: In steps. By default a year by the calendar, where a leap day is paired with
                28 February.
            time_dim: The dimension of time, where it cannot be found.

        Returns:
            The differences, stamped by the later step. They are lazy if the data is.
        """
        return deseason.seasonal_difference(self._data, period, time_dim)

    def undo_seasonal_difference(
        self,
        history: xr.Dataset | xr.DataArray,
        period: int | None = None,
        *,
        time_dim: str | None = None,
    ) -> Data:
        """The inverse of ``seasonal_difference``, on the steps of the differences.

        Args:
            history: Undifferenced data that holds the period before the first difference.
            period: In steps. By default the one that ``seasonal_difference`` used.
            time_dim: The dimension of time, where it cannot be found.

        Returns:
            The restored values. A NaN stays in its cell and season from then on.
        """
        return deseason.undo_seasonal_difference(self._data, history, period, time_dim)

    def climatology(
        self,
        base: BasePeriod = None,
        *,
        period: int | None = None,
        by: SeasonKind | None = None,
        harmonics: int | None = None,
        time_dim: str | None = None,
    ) -> Data:
        """The mean of each season, with gaps skipped.

        Args:
            base: The base period, such as ``("1991", "2020")``. By default the whole record.
            period: Group by position in a cycle of so many steps.
            by: ``"month"``, ``"dayofyear"``, ``"hour"`` or ``"hourofyear"``. By default as the
                time axis suggests.
            harmonics: Smooth the means: fit a constant and so many harmonics of the cycle, by
                least squares. Each time of day gets its own. By default, plain means.
            time_dim: The dimension of time, where it cannot be found.

        Returns:
            The data with a dimension of seasons, such as ``month``, in place of time.
        """
        return deseason.climatology(self._data, Grouping(base, period, by, harmonics), time_dim)

    def anomalies(
        self,
        base: BasePeriod = None,
        *,
        period: int | None = None,
        by: SeasonKind | None = None,
        harmonics: int | None = None,
        time_dim: str | None = None,
    ) -> Data:
        """The data less its climatology.

        Args:
            base: The base period, such as ``("1991", "2020")``. By default the whole record.
            period: Group by position in a cycle of so many steps.
            by: The kind of season, as in ``climatology``.
            harmonics: Smooth the climatology with so many harmonics. By default, plain means.
            time_dim: The dimension of time, where it cannot be found.

        Returns:
            The anomalies at every step, in the data's units. They are lazy if the data is.
        """
        return deseason.anomalies(self._data, Grouping(base, period, by, harmonics), time_dim)
