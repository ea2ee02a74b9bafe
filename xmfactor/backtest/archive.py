"""The forecasts that a backtest keeps, in the input's units."""

from __future__ import annotations

import math

import numpy as np

from xmfactor.backtest.probes import Probes
from xmfactor.backtest.replay import Case
from xmfactor.model.source import Source
from xmfactor.model.state import FitState
from xmfactor.numerics.lags import locate
from xmfactor.passes.memory import require_memory


class Archive:
    """Arrays of ``(origin, step, member)``, and then of rows and columns unless for an index."""

    def __init__(self, shape: tuple[int, int, int], source: Source, of_index: bool) -> None:
        """``shape`` counts the models, the steps ahead and the origins."""
        (models, steps, origins), (members, _, *grid) = shape, source.field.frame.shape
        sizes = (origins, steps, members, *([] if of_index else grid))
        require_memory(
            16.0 * (models + 1) * math.prod(sizes),
            "Keeping every forecast of this backtest",
            "Coarsen the grid, give a region= or fewer steps, or leave keep_forecasts out.",
        )
        self._source = source
        self.forecasts, self.observed = np.full((models, *sizes), np.nan), np.full(sizes, np.nan)

    def add(self, origin: int, step: int, case: Case, state: FitState, probes: Probes) -> None:
        time_plan = state.time_plan
        level = state.climatology.expected(time_plan.regressors(case.chain)).sum(axis=0)
        if time_plan.pairs:
            (start,) = locate(time_plan.before(case.chain[-1:]), self._source.step_numbers)
            values = self._source.field.values[:, start]
            level = level + (np.asarray(values) if start >= 0 else np.nan)
        if probes.index is None:
            self.forecasts[:, origin, step] = level + case.forecasts
            self.observed[origin, step] = level + case.actual
        else:
            level = probes.mean(level, level)[..., 0]
            self.forecasts[:, origin, step] = level + probes.pick(case.forecasts)[..., 0]
            self.observed[origin, step] = level + probes.mean(case.actual, case.actual)[..., 0]
