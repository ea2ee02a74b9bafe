"""The ``mfactor`` accessor. It passes arguments down, and stores nothing."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Generic, TypeVar, Unpack, overload

import numpy as np
import xarray as xr

from xmfactor.api import statistics
from xmfactor.api.fit import FitOptions, fit
from xmfactor.api.fitting import backtest_of
from xmfactor.api.joint import JointFit
from xmfactor.api.result import FactorFit
from xmfactor.backtest.baselines import BASELINES, BaselineName
from xmfactor.estimate.options import Method, NoiseRankOption, RankOption, Solver
from xmfactor.forecast.dynamics import Kind
from xmfactor.model.region import Region
from xmfactor.modes.teleconnections import regress
from xmfactor.numerics.whiteness import TestName
from xmfactor.prepare import deseason
from xmfactor.prepare.axes import as_dataset
from xmfactor.prepare.deseason import Data, Grouping
from xmfactor.prepare.field import open_field
from xmfactor.prepare.layers import Names
from xmfactor.prepare.weights import Weights
from xmfactor.storage.conventions import conforming
from xmfactor.time.plan import BasePeriod, Seasonal
from xmfactor.time.seasons import SeasonKind

_Method = TypeVar("_Method")


class Accessor(Generic[Data]):
    """What ``.mfactor`` offers on both a Dataset and a DataArray.

    The seasonal helpers are lazy on Dask input, return time sorted, and on a Dataset work on
    every numeric variable that has the time dimension.
    """

    def __init__(self, data: Data) -> None:
        self._data: Data = data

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

    @overload
    def backtest(
        self,
        steps: int | Sequence[int] = 6,
        *,
        var: str | None = None,
        layer_dim: None = None,
        **options: Any,
    ) -> xr.Dataset: ...

    @overload
    def backtest(
        self,
        steps: int | Sequence[int] = 6,
        *,
        var: str | Names | None = None,
        layer_dim: str,
        **options: Any,
    ) -> xr.DataTree: ...

    @overload
    def backtest(
        self,
        steps: int | Sequence[int] = 6,
        *,
        var: Names,
        layer_dim: str | None = None,
        **options: Any,
    ) -> xr.DataTree: ...

    def backtest(  # type: ignore[misc]
        self,
        steps: int | Sequence[int] = 6,
        *,
        start: float | str | np.datetime64 = 0.7,
        refit_every: int | None = None,
        methods: Method | Sequence[Method] = "iterative",
        baselines: BaselineName | Sequence[BaselineName] = BASELINES,
        dynamics: Kind = "auto",
        n_eofs: int = 15,
        keep_forecasts: bool = False,
        region: Region | Mapping[str, Region] | None = None,
        level: float = 0.9,
        window: int = 1,
        terciles: bool = False,
        var: str | Names | None = None,
        row_dim: str | None = None,
        col_dim: str | None = None,
        time_dim: str | None = None,
        member_dim: str | None = None,
        layer_dim: str | None = None,
        rank: RankOption = "auto",
        lags: int = 2,
        noise_rank: NoiseRankOption = "auto",
        seasonal: Seasonal = None,
        period: int | None = None,
        base: BasePeriod = None,
        detrend: bool = False,
        standardize: bool = False,
        weights: Weights = None,
        robust: bool = True,
        solver: Solver = "auto",
        tol: float | None = None,
        max_iter: int = 300,
        progress: bool | None = None,
        random_state: int | None = 0,
    ) -> xr.Dataset | xr.DataTree:
        """Forecast from every origin after ``start``, with nothing from its future, and score.

        Each refit learns the climatology, the ranks and the terciles from the steps up to its
        first origin, and the baselines share that preparation. Data in chunks stays out of
        memory. ``xmfactor.fit`` describes the arguments from ``var`` on. A ``base`` period must
        end by ``start``: it sets the anomalies, the terciles and the climatology forecast.

        Args:
            steps: The steps ahead to score, or a number for all up to it.
            start: The end of the first fit: a share of the record, a count of steps, or a date.
            refit_every: Refit at every so many origins. By default, fit only once.
            methods: One or more of the methods of ``fit``.
            baselines: Any of ``"climatology"``, ``"persistence"``, ``"ar1"`` (an AR(1) per
                cell), ``"lim"`` (a linear inverse model: a VAR(1) on the leading EOFs) and
                ``"seasonal_lim"`` (the same, with coefficients that follow the year).
            dynamics: As in ``FactorFit.forecast``.
            n_eofs: The number of EOFs in the linear inverse models.
            keep_forecasts: Also return every ``forecast``, and what was ``observed``.
            region: Score the area mean over this region, as in ``FactorFit.forecast``.
            level: The nominal coverage of the forecasts' intervals, and of the interval on a
                difference in skill.
            window: Score means over this many steps, each led by its last step. The first ones
                include known steps, which every model but climatology is given.
            terciles: Score the probabilities of every cell, and not of a sample of 1,024. This
                adds ``rpss_map``, and to kept forecasts ``probability`` and ``tercile_edge``.

        Returns:
            ``skill``, ``rmse``, ``anomaly_correlation``, ``crps``, ``rpss``, ``coverage``,
            ``fe_f`` and ``fe_2`` by ``model`` and ``step``; ``skill_map``; ``skill_by_month``;
            ``skill_difference`` with its ``_lower`` and ``_upper`` bound, by ``model`` and
            ``versus``; ``reliability_count``, ``_forecast`` and ``_observed`` by ``category`` and
            ``bin``; and the ranks in use at each ``origin``. Seasonal differences have no
            terciles. For a list of variables, or with ``layer_dim``, the fit is a joint one, and
            the result a DataTree with such a child for each variable. The baselines see each
            variable and layer alone.
        """
        return backtest_of(self._data, dict(locals()))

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
