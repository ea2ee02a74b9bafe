"""Modes and oscillations as xarray objects.

The series and their statistics belong to the whole fit, and are labelled by the frame of their
steps. A pattern belongs to one part, and is labelled by that part's frame.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xmfactor.modes.analysis import Analysis, Modes
from xmfactor.modes.oscillations import COVERAGE
from xmfactor.modes.validation import USEFUL_SKILL
from xmfactor.numerics.types import Array
from xmfactor.passes import lazy
from xmfactor.passes.blocks import Block
from xmfactor.prepare.labels import Frame

_SHARE = "share of the anomaly variance explained"
_STEPS = ", in time steps"
NO_REGRESSION = (
    "The maps are confined to the fit's row and column loadings, and are not regressions of the "
    "whole field, because the fit was saved by an older xmfactor or combined without its data. "
    "Fit the data again for the true maps, or regress it on the series with .mfactor.regress()."
)


def modes_dataset(
    analysis: Analysis, modes: Modes, frame: Frame, factors: list[Array], history: str
) -> xr.Dataset:
    """All but the patterns, with the series of ``factors``, whose steps ``frame`` labels."""
    series = analysis.series(modes.weights, factors)
    useful = f"lead up to which the skill is significant and at least {USEFUL_SKILL}{_STEPS}"
    halves = "pattern correlation between the halves of the record"
    trend = "share of the series' variance in a linear trend"
    table = {
        "series": (series, "member time mode", "series of the mode"),
        "explained_variance_ratio": (modes.shares, "mode", _SHARE),
        "skill": (modes.skill, "mode lead", "skill of forecasts of held-out steps"),
        "predictable_for": (modes.predictable_for, "mode", useful),
        "timescale": (modes.timescale, "mode", f"e-folding time of the autocorrelation{_STEPS}"),
        "reproducibility": (modes.reproducibility, "mode", halves),
        "trend_fraction": (modes.trend_fraction, "mode", trend),
        "mode": (_labels(len(modes)), "mode", "mode", None),
        "lead": (_labels(modes.skill.shape[1]), "lead", f"lead{_STEPS}"),
    }
    attrs = {"by": modes.by, "history": f"xmfactor: {history}.modes(by={modes.by!r})"}
    return _dataset(frame, table, attrs | _caveat(analysis, modes.series))


def oscillations_dataset(
    analysis: Analysis, frame: Frame, factors: list[Array], history: str
) -> xr.Dataset:
    """All but the patterns, with the amplitude and phase of ``factors``."""
    found = analysis.oscillations
    turning = np.empty((*factors[0].shape[:2], len(found)), complex)
    for index, each in enumerate(found):
        turning[..., index] = analysis.series(each.weights, factors) @ [1, 1j]
    period, lower, upper = np.reshape([each.frequency.periods for each in found], (-1, 3)).T
    decay = [1 / each.frequency.damping for each in found]
    bound, along = f"bound of the period's {COVERAGE:.0%} interval", "member time oscillation"
    table = {
        "period": (period, "oscillation", f"period{_STEPS}"),
        "period_lower": (lower, "oscillation", f"lower {bound}{_STEPS}"),
        "period_upper": (upper, "oscillation", f"upper {bound}{_STEPS}"),
        "decay_time": (decay, "oscillation", f"e-folding time of the oscillation{_STEPS}"),
        "explained_variance_ratio": ([each.share for each in found], "oscillation", _SHARE),
        "amplitude": (np.abs(turning), along, "amplitude in standard deviations"),
        "phase": (np.angle(turning), along, "phase", "radian"),
        "oscillation": (_labels(len(found)), "oscillation", "oscillation", None),
        "stage": ([0.0, 0.25], "stage", "part of a cycle after the strongest stage"),
    }
    attrs = {"history": f"xmfactor: {history}.oscillations()"}
    return _dataset(frame, table, attrs | _caveat(analysis, _stage_series(analysis)))


def mode_patterns(analysis: Analysis, modes: Modes, part: int, frame: Frame) -> xr.DataArray:
    """The maps of one part, whose grid ``frame`` labels."""
    maps = analysis.maps(modes.series, part)
    return _patterns(analysis, part, frame, maps, "mode").assign_attrs(
        _caveat(analysis, modes.series)
    )


def oscillation_patterns(analysis: Analysis, part: int, frame: Frame) -> xr.DataArray:
    """The maps of one part at both stages of each oscillation."""
    series = _stage_series(analysis)
    maps = analysis.maps(series, part).reshape(len(analysis.oscillations), 2, *frame.shape[2:])
    return _patterns(analysis, part, frame, maps, "oscillation stage").assign_attrs(
        _caveat(analysis, series)
    )


def mode_field(
    analysis: Analysis, modes: Modes, labels: Sequence[int], frame: Frame, factors: list[Array]
) -> xr.DataArray:
    """The sum of pattern times series over some modes of a single field. Lazy when large."""
    chosen = np.array(labels) - 1
    series = analysis.series(modes.weights[:, chosen], factors)
    field = partial(_sum_of_modes, series, analysis.maps(modes.series[:, chosen], 0))
    values = lazy.generate(field, frame.shape, lazy.chunks_of(None, frame.shape))
    name = f"mode{'s' * (len(labels) > 1)} {', '.join(map(str, labels))} of {frame.title}"
    history = f"{analysis.joint.first.history}.mode_field({labels}, by={modes.by!r})"
    caveat = _caveat(analysis, modes.series[:, : chosen.max() + 1])
    return frame.field(values, name, history, True).assign_attrs(caveat)


def _sum_of_modes(series: Array, maps: Array, block: Block) -> Array:
    """``(member, time, mode)`` series times ``(mode, row, column)`` maps, in one block."""
    return np.tensordot(series[block.members, block.steps], maps[:, block.rows, block.cols], 1)


def _caveat(analysis: Analysis, series: Array) -> dict[str, str]:
    """A ``comment`` attribute, if any series' map is not the regression of the whole field."""
    covered = analysis.regression.covers(series)
    if covered.all():
        return {}
    if not covered.any():
        return {"comment": NO_REGRESSION}
    return {
        "comment": f"From mode {np.argmin(covered) + 1} on, the maps are confined to the fit's row "
        "and column loadings, and are not regressions of the whole field. For those, regress the "
        "data on the series with .mfactor.regress()."
    }


def _stage_series(analysis: Analysis) -> Array:
    none = np.empty((len(analysis.components.lags), 0))
    return np.hstack([none, *(each.series for each in analysis.oscillations)])


def _patterns(analysis: Analysis, part: int, frame: Frame, maps: Array, roles: str) -> xr.DataArray:
    units = analysis.joint.parts[part].state.units("input")
    attrs = {"long_name": f"pattern of {frame.title} per standard deviation", **units}
    return frame.label(maps, (*roles.split(), "row", "col"), None, attrs)


def _labels(count: int) -> Array:
    return np.arange(1, count + 1, dtype=np.int32)


def _dataset(frame: Frame, table: dict[str, tuple[Any, ...]], attrs: dict[str, str]) -> xr.Dataset:
    """Each row of ``table`` has the values, their dimensions, a long name and any other units."""

    def labelled(values: Any, roles: str, long_name: str, units: str | None = "1") -> xr.DataArray:
        own = {"long_name": long_name} | ({"units": units} if units else {})
        return frame.label(np.array(values), tuple(roles.split()), None, own)

    return xr.Dataset({frame.own(name): labelled(*row) for name, row in table.items()}, attrs=attrs)
