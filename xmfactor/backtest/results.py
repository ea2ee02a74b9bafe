"""A backtest's scores, added up and labelled."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xmfactor.backtest.design import Design
from xmfactor.backtest.scores import (
    N_BINS,
    NEGLIGIBLE,
    ScoredSeries,
    Sums,
    ratio,
    skill_differences,
)
from xmfactor.forecast.horizon import Horizon
from xmfactor.memory import require_memory
from xmfactor.model.base_period import CATEGORIES, normal
from xmfactor.model.region import Region, describe, membership
from xmfactor.model.source import Source
from xmfactor.model.state import FitState
from xmfactor.numerics.lags import locate
from xmfactor.numerics.types import Array
from xmfactor.prepare.labels import Frame
from xmfactor.prepare.weights import Weights, cell_weights
from xmfactor.time.axis import TimeAxis

_SKILL = "1 - MSE over the MSE of climatology"
_MEANINGS = {
    "fe_f": "mean Frobenius norm of the error, per root cell (FE_F)",
    "fe_2": "mean spectral norm of the error, per root cell (FE_2)",
    "rmse": "root mean squared error",
    "anomaly_correlation": "anomaly correlation",
    "skill": _SKILL,
    "crps": "continuous ranked probability score",
    "rpss": "ranked probability skill score of the terciles",
    "rpss_map": "ranked probability skill score of the terciles",
    "reliability_count": "forecasts that gave the category a chance in the bin",
    "reliability_forecast": "mean chance that those forecasts gave",
    "reliability_observed": "share of those forecasts after which the category occurred",
    "coverage": "share of outcomes inside the interval",
    "skill_map": _SKILL,
    "skill_by_month": f"{_SKILL}, by the month of the origin",
    "skill_difference": "skill of the model less that of the one it is set against",
    "skill_difference_lower": "lower bound of the difference in skill",
    "skill_difference_upper": "upper bound of the difference in skill",
    "n_forecasts": "fields scored",
    "row_rank": "row rank of the fit in use",
    "col_rank": "col rank of the fit in use",
    "forecast": "forecast",
    "observed": "outcome of each forecast",
    "probability": "chance of each tercile",
    "tercile_edge": "lower and upper tercile of the base period",
}
_IN_INPUT_UNITS = ("fe_f", "fe_2", "rmse", "crps", "forecast", "observed", "tercile_edge")
_KEPT_ALONG = {
    "forecast": "model",
    "observed": "",
    "probability": "model category",
    "tercile_edge": "edge",
}
_SOURCES = 64
"""About how many maps the spread of one step's forecast takes to compute."""
_STEP_UNITS = {"annual": "years", "quarterly": "seasons", "monthly": "months"}
_STEP_UNITS |= {"weekly": "weeks", "daily": "days", "hourly": "hours"}
"""The units of the steps ahead, in climpred's words."""


class ScoreTotals:
    """One field's scores, added up over the refits."""

    def __init__(
        self, design: Design, frame: Frame, weights: Weights, region: Region | None
    ) -> None:
        self.design, self.frame, self.region = design, frame, region
        areas, members = np.nan_to_num(cell_weights(weights, frame)), frame.shape[0]
        if region is not None:
            membership(frame, region)
        self.areas = areas / (areas.max() or 1) if region is None else np.ones((1, 1))
        models, steps, origins = len(design.models), len(design.leads), len(design.origins)
        maps = members * (design.leads[-1] + design.window)
        if design.terciles and region is None:
            maps += 2 * members * frame.shape[1] + _SOURCES * steps * design.window
        require_memory(
            8.0 * (models * steps * self.areas.size + maps * areas.size),
            f"A backtest of {steps} steps ahead, up to {design.leads[-1]},",
            f"Coarsen the grid, {'leave terciles out, ' * design.terciles}or list a few steps, "
            "such as [1, 3, 6].",
        )
        self._sums: Sums = {}
        self._squares = np.zeros((models, steps, origins))
        self._ranks = np.zeros((len(design.methods), origins, 2), int)
        sizes = {"forecast": (models,), "observed": ()} if design.keep_forecasts else {}
        if sizes and design.terciles:
            sizes |= {"probability": (models, 3), "tercile_edge": (2,)}
        shape = origins, steps, members, *self.areas.shape
        require_memory(
            16.0 * sum(np.prod([*size, *shape], dtype=float) for size in sizes.values()),
            "Keeping every forecast of this backtest",
            "Coarsen the grid, give a region= or fewer steps, or leave keep_forecasts out.",
        )
        self._kept = {name: np.full((*size, *shape), np.nan) for name, size in sizes.items()}

    def add(
        self,
        origins: Array,
        states: Sequence[FitState],
        scored: ScoredSeries,
        source: Source,
        groups: Iterable[tuple[slice, Sums]],
    ) -> None:
        """Take in the sums of each slice of the design's models, for one refit's ``origins``."""
        design = self.design
        self._ranks[:, origins - design.origins[0]] = [[state.rank] for state in states]
        starts, normals = design.step_numbers[design.origins], {}
        for models, sums in groups:
            for origin, places, squares in sums.pop("by_origin", []):
                self._squares[models, places, np.searchsorted(starts, origin)] = squares
            for name, origin, places, kept in sums.pop("kept", []):
                if origin not in normals:
                    normals[origin] = self._normal(origin, places, states[0], scored, source)
                position = int(np.searchsorted(starts, origin))
                self._keep(design.models.index(name), position, places, kept, normals[origin])
            while sums:
                key, values = sums.popitem()
                if key not in self._sums:
                    shape = len(design.models), *values.shape[1:]
                    self._sums[key] = np.zeros(shape, values.dtype)
                self._sums[key][models] += values

    def _keep(self, model: int, origin: int, places: Array, kept: Sums, level: Array) -> None:
        for name, values in kept.items():
            array = self._kept[name][model if "model" in _KEPT_ALONG[name] else ...]
            own = array[..., origin, :, :, :, :]
            own[..., places, :, :, :] = values if name == "probability" else values + level

    def _normal(
        self, origin: int, places: Array, state: FitState, scored: ScoredSeries, source: Source
    ) -> Array:
        """``(target, member, row, column)``: what the anomalies from an origin are added to."""
        targets, plan = origin + self.design.leads[places], state.time_plan
        horizon = Horizon.of(plan, origin, targets, self.design.window)
        level = horizon.combine(normal(state, horizon.step_numbers))[:, None]
        if plan.pairs:
            found = locate(horizon.known, source.step_numbers)
            values = np.array(source.field.values[:, found], float).swapaxes(0, 1)
            values[found < 0] = np.nan
            level = level + horizon.combine_known(values)
        elif len(horizon.known):
            level = level + horizon.combine_known(normal(state, horizon.known))[:, None]
        return level if self.region is None else scored.mean(level, ~np.isnan(level))[..., None]

    @property
    def has_scores(self) -> bool:
        return bool(self._sums)

    def dataset(self) -> xr.Dataset:
        """The result. It uses up the sums, which can be large."""
        design, frame, time_axis = self.design, self.frame, TimeAxis.of(self.frame.time)
        shown, unit = (
            [*design.methods, *design.baselines],
            _STEP_UNITS.get(time_axis.frequency or ""),
        )
        labels: dict[str, tuple[Any, dict[str, Any]]] = {
            "model": (shown, {}),
            "versus": (shown, {}),
            "method": (design.methods, {}),
            "step": (
                design.leads,
                {"long_name": "steps ahead", **({"units": unit} if unit else {})},
            ),
            "origin": (
                frame.time.values[design.origins],
                {**frame.time.attrs, "long_name": "last step known"},
            ),
            "category": (list(CATEGORIES), {"long_name": "tercile of the base period"}),
            "edge": (["lower", "upper"], {}),
            "bin": ((np.arange(N_BINS) + 0.5) / N_BINS, {"long_name": "forecast probability"}),
        }
        tables = self._tables()
        if calendar := time_axis.codec.calendar:
            middles = time_axis.middles_at(time_axis.step_numbers[design.origins])
            months = calendar.split(middles)[0] % 12 + 1
            labels["start_month"] = np.unique(months), {"long_name": "month of the last step known"}
            totals = self._squares @ (months[:, None] == np.unique(months))
            tables["skill_by_month"] = 1 - ratio(totals, totals[0]), "model step start_month"
        order, variables, used = [design.models.index(name) for name in shown], {}, set()
        for name in list(tables):
            values, dims = tables.pop(name)
            used |= set(roles := tuple(dims.split()))
            for axis in (axis for axis, role in enumerate(roles) if role in ("model", "versus")):
                values = values.take(order, axis)
            variables[frame.own(name)] = frame.label(values, roles, None, _attrs(frame, name))
        coords = {frame.own(n): (frame.own(n), *label) for n, label in labels.items() if n in used}
        return xr.Dataset(variables, coords, self._attrs())

    def _tables(self) -> dict[str, tuple[Array, str]]:
        """Each result, with the roles of its axes."""
        sums, total, design = self._sums, self._squares.sum(axis=2), self.design
        overall = {
            "fe_f": ratio(sums["fe_f"], sums["fields"]),
            # Where it was taken at a sample of the origins, its ratio to FE_F carries it to all.
            "fe_2": ratio(sums["fe_2"] * sums["fe_f"], sums["sampled_fe_f"] * sums["fields"]),
            "rmse": np.sqrt(ratio(total, sums["weight"])),
            "anomaly_correlation": ratio(sums["product"], np.sqrt(sums["size"] * total[0])),
            "skill": 1 - ratio(total, total[0]),
            "crps": ratio(sums["crps"], sums["crps_weight"]),
            "coverage": ratio(sums["inside"], sums["inside_weight"]),
        }
        tables = {name: (values, "model step") for name, values in overall.items()}
        if "rps" in sums:
            tables["rpss"] = 1 - ratio(sums["rps"], sums["rps"][0]), "model step"
            count, *totals = np.moveaxis(sums["reliability"], -1, 0)
            shares = count.astype(int), *(ratio(each, count) for each in totals)
            for name, values in zip(("count", "forecast", "observed"), shares, strict=True):
                tables[f"reliability_{name}"] = values, "model step category bin"
        grid = " row col" if self.region is None else ""
        for name, key in (("skill_map", "by_cell"), ("rpss_map", "rps_by_cell")):
            if grid and key in sums:
                maps = sums.pop(key).reshape(*total.shape, *self.areas.shape)
                maps /= np.where(maps[0] > NEGLIGIBLE * maps[0].max(), maps[0], np.nan)
                tables[name] = np.subtract(1, maps, out=maps), "model step" + grid
        differences = skill_differences(self._squares, design.leads, design.level)
        for end, values in zip(("", "_lower", "_upper"), differences, strict=True):
            tables[f"skill_difference{end}"] = values, "model versus step"
        tables["n_forecasts"] = sums["fields"][0].astype(int), "step"
        tables["row_rank"] = self._ranks[..., 0], "method origin"
        tables["col_rank"] = self._ranks[..., 1], "method origin"
        for name, values in self._kept.items():
            roles = f"{_KEPT_ALONG[name]} origin step member{grid}"
            tables[name] = values if grid else values[..., 0, 0], roles
        return tables

    def _attrs(self) -> dict[str, Any]:
        design, title = self.design, f"Backtest of {self.frame.title}"
        call = f"refit_every={design.refit_every}, dynamics={design.dynamics!r}"
        call += f", base={design.base}" * (design.base is not None)
        call += f", window={design.window}" * (design.window > 1)
        attrs = {
            "title": title,
            "history": f"xmfactor: backtest({call})",
            "level": design.level,
            "window": design.window,
        }
        if self.region is not None:
            region = describe(self.region)
            attrs |= {"title": f"{title}, area mean over {region}", "region": region}
        return attrs


def _attrs(frame: Frame, name: str) -> dict[str, str]:
    units = frame.attrs.get("units") if name in _IN_INPUT_UNITS else "1"
    text = f"forecast of {frame.title}" if name == "forecast" else _MEANINGS[name]
    return {"long_name": text, **({} if units is None else {"units": units})}
