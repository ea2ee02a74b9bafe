"""The accessor's ``backtest``."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, overload

import numpy as np
import xarray as xr

from xmfactor.api.fitting import fit_field
from xmfactor.api.joint_forecasts import regions_by_name
from xmfactor.api.joint_parts import tree
from xmfactor.backtest.baselines import BASELINES, BaselineName
from xmfactor.backtest.design import design_of
from xmfactor.backtest.run import backtest
from xmfactor.estimate.options import Method, NoiseRankOption, Options, RankOption, Solver
from xmfactor.forecast.dynamics import Kind
from xmfactor.model.area import Area
from xmfactor.model.schema import REGRESSION
from xmfactor.model.state import FitState
from xmfactor.passes.progress import Progress
from xmfactor.prepare.field import Field, open_field
from xmfactor.prepare.layers import Names, Stack, open_stacks, stacked
from xmfactor.prepare.weights import Weights
from xmfactor.time.plan import Seasonal
from xmfactor.time.spans import BasePeriod


class BacktestMethod:
    _data: Any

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
        region: Area | Mapping[str, Area] | None = None,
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
        given, dims = dict(locals()), (row_dim, col_dim, time_dim, member_dim)
        options = Options.among(given)
        if layer_dim is None and not isinstance(var, list | tuple):
            stack = Stack("field", None, [open_field(self._data, var, *dims)], [weights])
            design = design_of([stack], given)
            return backtest([stack], {stack.name: region}, design, options, _fit, progress)[0][0]
        stacks = open_stacks(self._data, var, layer_dim, dims, weights)
        regions = regions_by_name(region, [stack.name for stack in stacks])
        results = backtest(stacks, regions, design_of(stacks, given), options, _fit, progress)
        children = {
            stack.name: stacked(layers, stack.layer_dim, [field.frame for field in stack.fields])
            for stack, layers in zip(stacks, results, strict=True)
        }
        return tree(xr.Dataset(attrs={"title": f"Backtest of {', '.join(children)}"}), children)


def _fit(field: Field, weights: Weights, options: Options) -> FitState:
    """A fit without the maps that only its modes need, which are large on a fine grid."""
    state = fit_field(field, weights, options, Progress(False)).state
    arrays = {name: values for name, values in state.arrays.items() if name not in REGRESSION}
    return replace(state, arrays=arrays)
