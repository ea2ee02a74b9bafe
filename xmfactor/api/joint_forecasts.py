"""The forecasts of a ``JointFit``."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xmfactor.api.forecast_methods import described, generator
from xmfactor.api.joint_parts import (
    JointHolder,
    by_variable,
    check_variables,
    tree,
)
from xmfactor.errors import check_count, check_level, naming, warn
from xmfactor.forecast.dynamics import Kind
from xmfactor.forecast.joint import JoinedSeries, shared_noise
from xmfactor.forecast.origin import Origin, later_origin, training_origin
from xmfactor.forecast.outputs import Issue, Request
from xmfactor.forecast.prediction import Bounds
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
    ) -> xr.DataTree:
        """Each variable's ``forecast``, ``lower`` and ``upper``, from the past of all of them.

        The arguments are those of ``FactorFit.forecast``. ``history`` is a Dataset with every
        variable, or a dict of each one's data. ``region`` and ``bounds`` hold for all, or are
        dicts for some, such as ``bounds={"rain": (0, None)}``.

        All start after the latest step of any. A variable that runs on beyond the others is
        forecast from its own past alone, with a warning.
        """
        level = check_level("level", level)
        names = [each.name for each in self.joint.variables]
        regions = regions_by_name(region, names)
        request = Request(f"forecast({steps}", steps, dynamics, anomaly, None)
        issues = self._issues(request, history, bounds)
        results = []
        for part, issue in zip(self.joint.parts, issues, strict=True):
            with naming(part.name):
                result = issue.forecast(regions.get(part.variable.name), level)
            results.append(described(result, part.state.frame))
        return self._tree(results, "Forecast", issues[0].call)

    def ensemble(
        self,
        steps: int,
        members: int = 100,
        *,
        history: JointData | None = None,
        dynamics: Kind = "auto",
        anomaly: bool = False,
        bounds: Bounds | Mapping[str, Bounds] = None,
        random_state: int | np.random.Generator | None = 0,
    ) -> xr.DataTree:
        """Possible futures along ``sample``, as each variable's ``forecast``.

        A sample is one future of all the variables: where it has an El Niño in SST, it has one in
        the winds. The arguments are those of ``FactorFit.ensemble``, and as in ``forecast``.
        """
        members, rng = check_count("members", members), generator(random_state)
        request = Request(f"ensemble({steps}, {members}", steps, dynamics, anomaly, None)
        issues = self._issues(request, history, bounds)
        sizes, taken = shared_noise(self.joint, [issue.prediction for issue in issues])
        noise = issues[0].noise(members, rng, sizes)
        results = [
            issue.ensemble(noise[:, :, when, own]).to_dataset(
                name=issue.state.frame.own("forecast")
            )
            for issue, (when, own) in zip(issues, taken, strict=True)
        ]
        return self._tree(results, "Ensemble forecast", issues[0].call)

    @cached_property
    def _series(self) -> JoinedSeries:
        return JoinedSeries(self.joint)

    def _issues(
        self, request: Request, history: JointData | None, bounds: Bounds | Mapping[str, Bounds]
    ) -> list[Issue]:
        joint, issues = self.joint, []
        names = [each.name for each in joint.variables]
        limits = bounds if isinstance(bounds, Mapping) else dict.fromkeys(names, bounds)
        check_variables("bounds", limits, names)
        requests = [request._replace(bounds=limits.get(p.variable.name)) for p in joint.parts]
        for part, own in zip(joint.parts, requests, strict=True):
            with naming(part.variable.name):
                own.check(part.state)
        for index, origin in enumerate(self._origins(history)):
            forecaster = self._series.forecaster(index, request.dynamics, origin.initial)
            issues.append(Issue.of(joint.parts[index].state, forecaster, origin, requests[index]))
        self._warn_of_lone_parts(issues)
        return issues

    def _warn_of_lone_parts(self, issues: list[Issue]) -> None:
        pairs = zip(self.joint.parts, issues, strict=True)
        ahead = [p.variable.name for p, own in pairs if not own.prediction.model.components.joined]
        if ahead and self._series.links_parts:
            warn(
                f"Not every part has data at the last step of {', '.join(dict.fromkeys(ahead))}, "
                "so that is forecast from its own past alone, and its samples are independent of "
                "the others'. To use them all, give a history= that ends at one step."
            )

    def _origins(self, history: JointData | None) -> list[Origin]:
        """Each part's, moved to the latest step of any, and with the joined series in its state."""
        joint, origins = self.joint, []
        sources = None if history is None else sources_in(history, joint)
        for index, part in enumerate(joint.parts):
            with naming(part.name):
                state = part.state
                origins.append(
                    later_origin(state, sources[index]) if sources else training_origin(state)
                )
        follow = self._series.follower(
            [(o.initial.step_numbers, o.initial.factors) for o in origins]
        )
        last = max(o.step_number + offset for o, offset in zip(origins, joint.offsets, strict=True))
        return [
            replace(
                origin,
                step_number=last - joint.offsets[index],
                initial=follow(index, origin.initial),
            )
            for index, origin in enumerate(origins)
        ]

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
