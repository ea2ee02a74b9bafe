"""The ``mfactor`` accessor. It passes arguments down, and stores nothing."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Generic

import numpy as np
import xarray as xr

from xmfactor.core.dynamics import Kind
from xmfactor.core.rivals import RIVALS, Rival
from xmfactor.core.whiteness import TestName
from xmfactor.estimate.options import Method, NoiseRankOption, RankOption, Solver
from xmfactor.prepare import seasonal as seasons
from xmfactor.prepare.field import open_field
from xmfactor.prepare.preparation import Seasonal
from xmfactor.prepare.seasonal import BasePeriod, Data
from xmfactor.prepare.seasons import SeasonKind
from xmfactor.prepare.weights import Weights
from xmfactor.result import statistics
from xmfactor.result.backtest import Design, backtest
from xmfactor.result.fit import FactorFit
from xmfactor.result.fitting import fit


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

        The period is a year by the calendar, unless given in steps. A leap day is paired with
        28 February.
        """
        return seasons.seasonal_difference(self._data, period, time_dim)

    def undo_seasonal_difference(
        self,
        history: xr.Dataset | xr.DataArray,
        period: int | None = None,
        *,
        time_dim: str | None = None,
    ) -> Data:
        """The inverse of ``seasonal_difference``, on the steps of the differences.

        ``history`` holds the undifferenced period before the first of them. A ``period`` given
        to ``seasonal_difference`` is remembered in the attributes.
        """
        return seasons.undo_seasonal_difference(self._data, history, period, time_dim)

    def climatology(
        self,
        base: BasePeriod = None,
        *,
        period: int | None = None,
        by: SeasonKind | None = None,
        time_dim: str | None = None,
    ) -> Data:
        """The mean of each season, with gaps skipped.

        Args:
            base: The base period, such as ``("1991", "2020")``. By default the whole record.
            period: Group by position in a cycle of so many steps.
            by: ``"month"``, ``"dayofyear"``, ``"hour"`` or ``"hourofyear"``. By default as the
                time axis suggests.
            time_dim: The dimension of time, where it cannot be found.
        """
        return seasons.climatology(self._data, base, period, by, time_dim)

    def anomalies(
        self,
        base: BasePeriod = None,
        *,
        period: int | None = None,
        by: SeasonKind | None = None,
        time_dim: str | None = None,
    ) -> Data:
        """The data less its ``climatology``, which describes the arguments."""
        return seasons.anomalies(self._data, base, period, by, time_dim)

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

    def backtest(
        self,
        steps: int | Sequence[int] = 6,
        *,
        start: float | str | np.datetime64 = 0.7,
        refit_every: int | None = None,
        methods: Method | Sequence[Method] = "iterative",
        baselines: Rival | Sequence[Rival] = RIVALS,
        dynamics: Kind = "auto",
        n_eofs: int = 15,
        keep_forecasts: bool = False,
        var: str | None = None,
        row_dim: str | None = None,
        col_dim: str | None = None,
        time_dim: str | None = None,
        member_dim: str | None = None,
        rank: RankOption = "auto",
        lags: int = 2,
        noise_rank: NoiseRankOption = "auto",
        seasonal: Seasonal = None,
        period: int | None = None,
        detrend: bool = False,
        standardize: bool = False,
        weights: Weights = None,
        solver: Solver = "auto",
        tol: float | None = None,
        max_iter: int = 300,
        progress: bool | None = None,
        random_state: int | None = 0,
    ) -> xr.Dataset:
        """Forecast from every origin after ``start``, with nothing from its future, and score.

        The preparation and the ranks are learnt again at each refit, and the baselines share
        that preparation. The field is held in memory. ``xmfactor.fit`` describes the arguments
        from ``var`` on.

        Args:
            steps: The steps ahead to score, or a number for all up to it.
            start: The end of the first fit: a share of the record, a count of steps, or a date.
            refit_every: Refit at every so many origins. By default, fit only once.
            methods: One or more of the methods of ``fit``.
            baselines: Any of ``"climatology"``, ``"persistence"``, ``"ar1"`` (an AR(1) per
                cell) and ``"lim"`` (a linear inverse model: a VAR(1) on the leading EOFs).
            dynamics: As in ``FactorFit.forecast``.
            n_eofs: The number of EOFs in the linear inverse model.
            keep_forecasts: Also return every forecast.

        Returns:
            ``fe_f``, ``fe_2``, ``rmse``, ``anomaly_correlation`` and ``skill`` by ``model`` and
            ``step``, ``skill_map`` on the grid, and the ranks in use at each ``origin``.
        """
        field = open_field(self._data, var, row_dim, col_dim, time_dim, member_dim)
        dims = field.frame.dims

        def fitter(training: xr.DataArray, method: Method) -> FactorFit:
            return fit(
                training,
                row_dim=dims.row,
                col_dim=dims.col,
                time_dim=dims.time,
                member_dim=dims.member,
                rank=rank,
                lags=lags,
                noise_rank=noise_rank,
                method=method,
                seasonal=seasonal,
                period=period,
                detrend=detrend,
                standardize=standardize,
                weights=weights,
                solver=solver,
                tol=tol,
                max_iter=max_iter,
                progress=False,
                random_state=random_state,
            )

        design = Design(
            steps, start, refit_every, methods, baselines, dynamics, n_eofs, keep_forecasts
        )
        return backtest(field, design, fitter, weights, progress)


@xr.register_dataset_accessor("mfactor")
class DatasetAccessor(Accessor[xr.Dataset]):
    """``Dataset.mfactor``."""

    def fit(
        self,
        var: str | None = None,
        *,
        row_dim: str | None = None,
        col_dim: str | None = None,
        time_dim: str | None = None,
        member_dim: str | None = None,
        rank: RankOption = "auto",
        lags: int = 2,
        noise_rank: NoiseRankOption = "auto",
        method: Method = "iterative",
        seasonal: Seasonal = None,
        period: int | None = None,
        detrend: bool = False,
        standardize: bool = False,
        weights: Weights = None,
        alpha: float = -1.0,
        solver: Solver = "auto",
        tol: float | None = None,
        max_iter: int = 300,
        progress: bool | None = None,
        random_state: int | np.random.Generator | None = 0,
    ) -> FactorFit:
        """Fit the matrix factor model. ``xmfactor.fit`` describes the arguments."""
        return fit(
            self._data,
            var,
            row_dim=row_dim,
            col_dim=col_dim,
            time_dim=time_dim,
            member_dim=member_dim,
            rank=rank,
            lags=lags,
            noise_rank=noise_rank,
            method=method,
            seasonal=seasonal,
            period=period,
            detrend=detrend,
            standardize=standardize,
            weights=weights,
            alpha=alpha,
            solver=solver,
            tol=tol,
            max_iter=max_iter,
            progress=progress,
            random_state=random_state,
        )


@xr.register_dataarray_accessor("mfactor")
class DataArrayAccessor(Accessor[xr.DataArray]):
    """``DataArray.mfactor``."""

    def fit(
        self,
        *,
        row_dim: str | None = None,
        col_dim: str | None = None,
        time_dim: str | None = None,
        member_dim: str | None = None,
        rank: RankOption = "auto",
        lags: int = 2,
        noise_rank: NoiseRankOption = "auto",
        method: Method = "iterative",
        seasonal: Seasonal = None,
        period: int | None = None,
        detrend: bool = False,
        standardize: bool = False,
        weights: Weights = None,
        alpha: float = -1.0,
        solver: Solver = "auto",
        tol: float | None = None,
        max_iter: int = 300,
        progress: bool | None = None,
        random_state: int | np.random.Generator | None = 0,
    ) -> FactorFit:
        """Fit the matrix factor model. ``xmfactor.fit`` describes the arguments."""
        return fit(
            self._data,
            row_dim=row_dim,
            col_dim=col_dim,
            time_dim=time_dim,
            member_dim=member_dim,
            rank=rank,
            lags=lags,
            noise_rank=noise_rank,
            method=method,
            seasonal=seasonal,
            period=period,
            detrend=detrend,
            standardize=standardize,
            weights=weights,
            alpha=alpha,
            solver=solver,
            tol=tol,
            max_iter=max_iter,
            progress=progress,
            random_state=random_state,
        )
