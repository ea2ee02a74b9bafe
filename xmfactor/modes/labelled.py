"""Modes and oscillations as Datasets.

What belongs to the series is labelled apart from the patterns, which belong to one field.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xmfactor.model.state import FitState
from xmfactor.modes.analysis import Analysis, Modes
from xmfactor.modes.frequency import COVERAGE
from xmfactor.modes.space import FactorSpace
from xmfactor.numerics.types import Array
from xmfactor.prepare.labels import Frame

_SHARE = "share of the anomaly variance explained"


@dataclass(frozen=True)
class Labeller:
    """Names the axes of arrays. Our own names give way to the input's, as in ``Frame.own``."""

    frame: Frame

    def array(self, values: Any, roles: str, long_name: str, **attrs: str) -> xr.DataArray:
        attrs = {"long_name": long_name, **attrs}
        return self.frame.label(np.array(values), tuple(roles.split()), None, attrs)

    def number(self, values: Any, roles: str, long_name: str) -> xr.DataArray:
        return self.array(values, roles, long_name, units="1")

    def steps(self, values: Any, role: str, long_name: str) -> xr.DataArray:
        return self.number(values, role, f"{long_name}, in time steps")

    def counter(self, role: str, count: int) -> xr.DataArray:
        return self.array(np.arange(1, count + 1, dtype=np.int32), role, role)

    def dataset(self, variables: dict[str, xr.DataArray], **attrs: Any) -> xr.Dataset:
        return xr.Dataset({self.frame.own(k): v for k, v in variables.items()}, attrs=attrs)


def mode_variables(label: Labeller, modes: Modes, series: Array) -> dict[str, xr.DataArray]:
    """``series`` is ``(member, time, mode)``."""
    leads = np.arange(1, modes.skill.shape[1] + 1, dtype=np.int32)
    return {
        "series": label.number(series, "member time mode", "series of the mode"),
        "explained_variance_ratio": label.number(modes.combination.shares, "mode", _SHARE),
        "skill": label.number(modes.skill, "mode lead", "skill of forecasts of held-out steps"),
        "timescale": label.steps(modes.timescale, "mode", "e-folding time of the autocorrelation"),
        "reproducibility": label.number(
            modes.reproducibility, "mode", "pattern correlation between the halves of the record"
        ),
        "mode": label.counter("mode", len(modes)),
        "lead": label.steps(leads, "lead", "lead"),
    }


def oscillation_variables(
    label: Labeller, analysis: Analysis, values: Array
) -> dict[str, xr.DataArray]:
    """``values`` is ``(member, time, series)``, like those of the analysis's components."""
    found = analysis.oscillations
    series = np.empty((*values.shape[:2], len(found), 2))
    for index, each in enumerate(found):
        series[:, :, index] = analysis.components.apply(each.stages, values)
    period, lower, upper = np.reshape([each.frequency.periods for each in found], (-1, 3)).T
    decay = [1 / each.frequency.damping for each in found]
    bound = f"bound of the period's {COVERAGE:.0%} interval"
    shares = [each.stages.shares.sum() for each in found]
    turning, along = series[..., 0] + 1j * series[..., 1], "member time oscillation"
    return {
        "period": label.steps(period, "oscillation", "period"),
        "period_lower": label.steps(lower, "oscillation", f"lower {bound}"),
        "period_upper": label.steps(upper, "oscillation", f"upper {bound}"),
        "decay_time": label.steps(decay, "oscillation", "e-folding time of the oscillation"),
        "explained_variance_ratio": label.number(shares, "oscillation", _SHARE),
        "amplitude": label.number(np.abs(turning), along, "amplitude in standard deviations"),
        "phase": label.array(np.angle(turning), along, "phase", units="radian"),
        "oscillation": label.counter("oscillation", len(found)),
        "stage": label.number([0.0, 0.25], "stage", "part of a cycle after the strongest stage"),
    }


def pattern_variable(label: Labeller, state: FitState, patterns: Array, roles: str) -> xr.DataArray:
    """The maps of ``patterns``, whose last axis is the record's flattened factors."""
    text = f"pattern of {state.frame.title} per standard deviation"
    maps = FactorSpace(state).maps(patterns)
    return label.array(maps, f"{roles} row col", text, **state.units("input"))
