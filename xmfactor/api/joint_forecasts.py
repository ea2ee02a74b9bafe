"""The forecasts of a ``JointFit``."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xmfactor.api.forecast_methods import TrainedForecasters, described
from xmfactor.api.joint_parts import JointHolder, by_variable, check_variables, tree
from xmfactor.forecast.dynamics import Kind
from xmfactor.forecast.issue import ensembles, forecasts, issue
from xmfactor.forecast.results import Bounds
from xmfactor.model.area import Area
from xmfactor.model.joint_data import JointData, sources_in


class JointForecasts(JointHolder, TrainedForecasters):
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
        names = [each.name for each in self.joint.variables]
        regions = list(map(regions_by_name(region, names).get, names))
        newer = None if history is None else sources_in(history, self.joint)
        forecaster, call, limits = (
            self._forecaster(dynamics),
            f"forecast({steps}",
            self._each(bounds),
        )
        results = issue(forecaster, self.sources, newer, call, steps, window, anomaly, limits)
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
        newer = None if history is None else sources_in(history, self.joint)
        forecaster, call = self._forecaster(dynamics), f"ensemble({steps}, {members}"
        limits = self._each(bounds)
        results = issue(forecaster, self.sources, newer, call, steps, window, anomaly, limits)
        arrays = ensembles(forecaster, results, members, random_state)
        datasets = [
            array.to_dataset(name=part.state.frame.own("forecast"))
            for array, part in zip(arrays, self.joint.parts, strict=True)
        ]
        return self._tree(datasets, "Ensemble forecast", results[0].labels.call)

    def _each(self, bounds: Bounds | Mapping[str, Bounds]) -> list[Bounds]:
        """The bounds of each part."""
        if not isinstance(bounds, Mapping):
            return [bounds] * len(self.joint.parts)
        check_variables("bounds", bounds, [each.name for each in self.joint.variables])
        return [bounds.get(part.variable.name) for part in self.joint.parts]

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
