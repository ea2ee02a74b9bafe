"""The forecasts of a ``JointFit``."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xmfactor.api.forecast_methods import described
from xmfactor.api.joint_parts import JointHolder, by_variable, check_variables, tree
from xmfactor.errors import check_choice
from xmfactor.forecast.dynamics import KINDS, Kind
from xmfactor.forecast.joint import JointForecaster
from xmfactor.forecast.results import Bounds, Result, ensembles, forecasts, issue
from xmfactor.model.area import Area
from xmfactor.model.joint_data import JointData, sources_in


class JointForecasts(JointHolder):
    def forecast(
        self,
        steps: int,
        *,
        history: JointData | None = None,
        dynamics: Kind = "auto",
        level: float = 0.9,
        region: Area | Mapping[str, Area] | None = None,
        anomaly: bool = False,
        bounds: Bounds | Mapping[str, Bounds] = None,
        window: int = 1,
        terciles: bool = False,
    ) -> xr.DataTree:
        """Forecast each variable from the past of all of them.

        All start after the latest step of any. A variable that runs on beyond the others is
        forecast from its own past alone, with a warning.

        Args:
            steps: How many steps ahead.
            history: Newer raw data: a Dataset with every variable, or a dict of each one's data.
            dynamics: As in ``FactorFit.forecast``.
            level: The coverage of the intervals.
            region: One region for all, or a dict of regions for some of the variables. A layer
                that has no data in it is NaN.
            anomaly: As in ``FactorFit.forecast``.
            bounds: One pair for all, or a dict such as ``{"rain": (0, None)}``.
            window: As in ``FactorFit.forecast``.
            terciles: As in ``FactorFit.forecast``.

        Returns:
            A tree with a child for each variable, which is like a ``FactorFit``'s forecast.
        """
        regions = regions_by_name(region, [each.name for each in self.joint.variables])
        call = f"forecast({steps}"
        results = self._issue(call, steps, history, dynamics, anomaly, bounds, window)
        datasets = forecasts(self.joint, results, regions, level, terciles)
        datasets = list(map(described, datasets, (part.state.frame for part in self.joint.parts)))
        return self._tree(datasets, "Forecast", results[0].labels.call)

    def ensemble(
        self,
        steps: int,
        members: int = 100,
        *,
        history: JointData | None = None,
        dynamics: Kind = "auto",
        anomaly: bool = False,
        bounds: Bounds | Mapping[str, Bounds] = None,
        window: int = 1,
        random_state: int | np.random.Generator | None = 0,
    ) -> xr.DataTree:
        """Possible futures of all the variables together.

        Where a sample has an El Niño in SST, it has one in the winds.

        Args:
            steps: How many steps ahead.
            members: How many futures.
            history: As in ``forecast``.
            dynamics: As in ``forecast``.
            anomaly: As in ``forecast``.
            bounds: As in ``forecast``.
            window: As in ``forecast``.
            random_state: Seeds the draws.

        Returns:
            A tree with a child for each variable, whose ``forecast`` runs along ``sample``.
        """
        call = f"ensemble({steps}, {members}"
        results = self._issue(call, steps, history, dynamics, anomaly, bounds, window)
        arrays = ensembles(self._forecaster(dynamics), results, members, random_state)
        datasets = [
            array.to_dataset(name=part.state.frame.own("forecast"))
            for array, part in zip(arrays, self.joint.parts, strict=True)
        ]
        return self._tree(datasets, "Ensemble forecast", results[0].labels.call)

    @cached_property
    def _forecasters(self) -> dict[Kind, JointForecaster]:
        return {}

    def _forecaster(self, kind: Kind) -> JointForecaster:
        check_choice("dynamics", kind, KINDS)
        if kind not in self._forecasters:
            self._forecasters[kind] = JointForecaster(self.joint, kind)
        return self._forecasters[kind]

    def _issue(
        self,
        call: str,
        steps: int,
        history: JointData | None,
        dynamics: Kind,
        anomaly: bool,
        bounds: Bounds | Mapping[str, Bounds],
        window: int,
    ) -> list[Result]:
        names = [each.name for each in self.joint.variables]
        limits = bounds if isinstance(bounds, Mapping) else dict.fromkeys(names, bounds)
        check_variables("bounds", limits, names)
        newer = None if history is None else sources_in(history, self.joint)
        forecaster = self._forecaster(dynamics)
        return issue(forecaster, self.sources, newer, call, steps, window, anomaly, limits)

    def _tree(self, results: list[xr.Dataset], kind: str, call: str) -> xr.DataTree:
        history = f"xmfactor: {self.joint.history}.{call}"
        children, time = by_variable(self.joint, results), self.joint.frame.dims.time
        root = xr.Dataset(attrs={"title": f"{kind} of {self.joint.title}", "history": history})
        stamps = [child.coords.variables.get(time) for child in children.values()]
        if all(each is not None and each.identical(stamps[0]) for each in stamps):
            root = root.assign_coords({time: stamps[0]})
        return tree(root, children)


def regions_by_name(region: Any, names: Sequence[str]) -> Mapping[str, Area | None]:
    """A dict of regions is told from one region by its values, which are dicts or on a grid."""
    if not isinstance(region, Mapping) or not any(
        isinstance(value, Mapping) or name in names for name, value in region.items()
    ):
        return dict.fromkeys(names, region)
    check_variables("region", region, names)
    return region
