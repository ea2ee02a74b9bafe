"""The ``mfactor`` accessor. It passes arguments down, and stores nothing."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, Unpack, overload

import xarray as xr

from xmfactor.api import statistics
from xmfactor.api.backtest_method import BacktestMethod
from xmfactor.api.fit import FitOptions, fit
from xmfactor.api.joint import JointFit
from xmfactor.api.result import FactorFit
from xmfactor.api.seasonal_methods import SeasonalMethods
from xmfactor.modes.teleconnections import regress
from xmfactor.numerics.whiteness import TestName
from xmfactor.prepare.axes import as_dataset
from xmfactor.prepare.deseason import Data
from xmfactor.prepare.field import open_field
from xmfactor.prepare.layers import Names
from xmfactor.storage.conventions import conforming
from xmfactor.time.plan import Seasonal

_Method = TypeVar("_Method")


class Accessor(SeasonalMethods[Data], BacktestMethod):
    """What ``.mfactor`` offers on both a Dataset and a DataArray.

    The seasonal helpers are lazy on Dask input, return time sorted, and on a Dataset work on
    every numeric variable that has the time dimension.
    """

    def __init__(self, data: Data) -> None:
        self._data: Data = data

    def regress(
        self,
        series: xr.DataArray | xr.Dataset,
        *,
        lags: int | Sequence[int] = 0,
        seasonal: Seasonal = None,
        period: int | None = None,
        detrend: bool = False,
        level: float = 0.95,
        var: str | None = None,
        row_dim: str | None = None,
        col_dim: str | None = None,
        time_dim: str | None = None,
        member_dim: str | None = None,
    ) -> xr.Dataset:
        """Regress every cell on a series, such as an index or a fit's modes, and test the slopes.

        It needs no fit, and reads the field in chunks. ``xmfactor.fit`` describes the arguments
        from ``var`` on.

        Args:
            series: Values along time. The steps that it shares with the field are used. Its
                further dimensions, such as ``mode``, stay in the result.
            lags: By how many steps the field is later than the series. A list adds the
                dimension ``lag``.
            seasonal: ``"anomaly"`` or ``"difference"`` removes the seasons from both.
            period: The seasonal period in steps. By default a year.
            detrend: Remove a linear trend from both.
            level: Each map's false discovery rate is held to ``1 - level``.

        Returns:
            ``slope``, in the field's units per standard deviation of the series;
            ``correlation``; ``p_value``, which allows for the autocorrelation of both; and
            ``significant``.
        """
        field = open_field(self._data, var, row_dim, col_dim, time_dim, member_dim)
        maps = regress(field, series, lags, seasonal, period, detrend, level)
        return conforming(maps, maps.attrs["title"])

    def lagged_covariance(
        self,
        lag: int,
        *,
        var: str | None = None,
        row_dim: str | None = None,
        col_dim: str | None = None,
        time_dim: str | None = None,
        member_dim: str | None = None,
    ) -> xr.DataArray:
        """Cov(y_t, y_{t-lag}), divided by T, as ``(row, col, row_lag, col_lag)``.

        The result is always chunked, so a part of it can be had where the whole is too large.
        A gap counts as the cell's mean, and a cell that was never observed is NaN.
        """
        field = open_field(self._data, var, row_dim, col_dim, time_dim, member_dim)
        return statistics.lagged_covariance(field, lag)

    def white_noise_test(
        self,
        test: TestName = "tsay",
        *,
        lags: int = 10,
        level: float = 0.05,
        var: str | None = None,
        row_dim: str | None = None,
        col_dim: str | None = None,
        time_dim: str | None = None,
        member_dim: str | None = None,
        random_state: int | None = 0,
    ) -> xr.Dataset:
        """Test that the field is white noise: ``statistic``, ``p_value`` and ``rejected``.

        ``test`` is ``"tsay"``, ``"ljung-box"`` or ``"chang-yao-zhou"``. A field with more cells
        than the test can take is reduced to its leading components, as ``attrs["tested"]`` says.
        """
        field = open_field(self._data, var, row_dim, col_dim, time_dim, member_dim)
        return statistics.white_noise_test(field, test, lags, level, random_state)


def _with_arguments_of_fit(skipped: int) -> Callable[[_Method], _Method]:
    """Show the arguments of ``xmfactor.fit``, less the first few, in a method's help."""

    def decorate(method: Any) -> Any:
        own, shown = inspect.signature(method), inspect.signature(fit)
        parameters = [own.parameters["self"], *list(shown.parameters.values())[skipped:]]
        method.__signature__, method.__doc__ = shown.replace(parameters=parameters), fit.__doc__
        return method

    return decorate


@xr.register_dataset_accessor("mfactor")
class DatasetAccessor(Accessor[xr.Dataset]):
    """``Dataset.mfactor``."""

    @overload
    def fit(
        self, var: str | None = None, *, layer_dim: None = None, **options: Unpack[FitOptions]
    ) -> FactorFit: ...
    @overload
    def fit(
        self, var: str | Names | None = None, *, layer_dim: str, **options: Unpack[FitOptions]
    ) -> JointFit: ...
    @overload
    def fit(
        self, var: Names, *, layer_dim: str | None = None, **options: Unpack[FitOptions]
    ) -> JointFit: ...
    @overload
    def fit(
        self,
        var: str | Names | None = None,
        *,
        layer_dim: str | None = None,
        **options: Unpack[FitOptions],
    ) -> FactorFit | JointFit: ...
    @_with_arguments_of_fit(skipped=1)
    def fit(self, var: str | Names | None = None, **options: Any) -> FactorFit | JointFit:
        """Fit the matrix factor model. ``xmfactor.fit`` describes the arguments."""
        return fit(self._data, var, **options)


@xr.register_datatree_accessor("mfactor")
class DataTreeAccessor(DatasetAccessor):
    """``DataTree.mfactor``: that of the node's own Dataset."""

    def __init__(self, node: xr.DataTree) -> None:
        self._node = node

    @property
    def _data(self) -> Any:  # type: ignore[override]
        # xarray keeps an accessor, and the node may change meanwhile.
        return as_dataset(self._node)


@xr.register_dataarray_accessor("mfactor")
class DataArrayAccessor(Accessor[xr.DataArray]):
    """``DataArray.mfactor``."""

    @overload
    def fit(self, *, layer_dim: None = None, **options: Unpack[FitOptions]) -> FactorFit: ...
    @overload
    def fit(self, *, layer_dim: str, **options: Unpack[FitOptions]) -> JointFit: ...
    @overload
    def fit(
        self, *, layer_dim: str | None = None, **options: Unpack[FitOptions]
    ) -> FactorFit | JointFit: ...
    @_with_arguments_of_fit(skipped=2)
    def fit(self, **options: Any) -> FactorFit | JointFit:
        """Fit the matrix factor model. ``xmfactor.fit`` describes the arguments."""
        return fit(self._data, None, **options)
