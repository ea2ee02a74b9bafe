"""The accessor's ``backtest``."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, overload

import numpy as np
import xarray as xr

from xmfactor.api.fitting import fit_field, fit_parts
from xmfactor.api.joint_forecasts import regions_by_name
from xmfactor.api.joint_parts import tree
from xmfactor.backtest.design import Design, Subject, backtest
from xmfactor.backtest.rivals import RIVALS, Rival
from xmfactor.errors import InputError
from xmfactor.estimate.options import Method, NoiseRankOption, Options, RankOption, Solver
from xmfactor.forecast.dynamics import Kind
from xmfactor.model.area import Area
from xmfactor.model.joint import Joint
from xmfactor.model.state import FitState
from xmfactor.passes.caching import staged
from xmfactor.passes.progress import Progress
from xmfactor.prepare.field import Field, open_field
from xmfactor.prepare.layers import Names, Stack, open_stacks, stacked
from xmfactor.prepare.weights import Weights
from xmfactor.time.plan import Seasonal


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
        region: Area | Mapping[str, Area] | None = None,
        level: float = 0.9,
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

        The preparation and the ranks are learnt again at each refit, and the baselines share
        that preparation. Data in chunks stays out of memory: each refit takes the reads of a fit,
        up to two more for the baselines, and one of the later steps.
        ``xmfactor.fit`` describes the arguments from ``var`` on.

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

        Returns:
            ``skill``, ``rmse``, ``anomaly_correlation``, ``crps``, ``coverage``, ``fe_f`` and
            ``fe_2`` by ``model`` and ``step``; ``skill_map``; ``skill_by_month``;
            ``skill_difference`` with its ``_lower`` and ``_upper`` bound, by ``model`` and
            ``versus``; and the ranks in use at each ``origin``. For a list of variables, or
            with ``layer_dim``, the fit is a joint one, and the result a DataTree with such a child
            for each variable. The baselines see each variable and layer alone.
        """
        options = Options.among(locals())
        design = Design(
            steps, start, refit_every, methods, baselines, dynamics, n_eofs, keep_forecasts, level
        )
        dims = row_dim, col_dim, time_dim, member_dim
        if layer_dim is not None or isinstance(var, list | tuple):
            stacks = open_stacks(self._data, var, layer_dim, dims, weights)
            return _joint_backtest(stacks, options, design, region, progress)

        def fitter(training: list[Field], method: Method) -> FitState:
            return fit_field(
                training[0], weights, replace(options, method=method), Progress(False)
            ).state

        subject = Subject(open_field(self._data, var, *dims), weights, region)
        return backtest([subject], design, fitter, progress)[0]


def _joint_backtest(
    stacks: list[Stack], options: Options, design: Design, region: Any, progress: bool | None
) -> xr.DataTree:
    regions, time = (
        regions_by_name(region, [s.name for s in stacks]),
        stacks[0].fields[0].frame.time,
    )
    for stack in stacks:
        if not np.array_equal(stack.fields[0].frame.time, time):
            raise InputError(
                f"A backtest needs {stacks[0].name} and {stack.name} on one time axis. Select the "
                "steps that they share, and put both along one dimension."
            )

    def fitter(training: list[Field], method: Method) -> Joint:
        fields = iter(training)
        shorter = [replace(s, fields=[next(fields) for _ in s.fields], runs=None) for s in stacks]
        return fit_parts(shorter, replace(options, method=method), Progress(False)).joint

    with ExitStack() as copies:
        subjects = []
        for stack in stacks:
            for run in stack.read_together():
                values = copies.enter_context(staged([stack.fields[i].values for i in run]))
                subjects += [
                    Subject(
                        Field(stack.fields[i].frame, own), stack.weights[i], regions.get(stack.name)
                    )
                    for i, own in zip(run, values, strict=True)
                ]
        results = iter(backtest(subjects, design, fitter, progress))
    children = {
        s.name: stacked([next(results) for _ in s.fields], s.layer_dim, [f.frame for f in s.fields])
        for s in stacks
    }
    return tree(xr.Dataset(attrs={"title": f"Backtest of {', '.join(children)}"}), children)
