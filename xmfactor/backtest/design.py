"""The arguments of a backtest, checked: what to forecast, from when, and with what."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmfactor.backtest.baselines import BASELINES, BaselineName
from xmfactor.errors import (
    InputError,
    check_choice,
    check_count,
    check_flag,
    check_level,
    stamp,
)
from xmfactor.estimate.options import METHODS, Method
from xmfactor.forecast.dynamics import KINDS, Kind
from xmfactor.forecast.horizon import check_window
from xmfactor.numerics.types import Array
from xmfactor.prepare.labels import Frame
from xmfactor.prepare.layers import Stack
from xmfactor.time.axis import TimeAxis
from xmfactor.time.plan import BasePeriod, base_steps, within


@dataclass(frozen=True)
class Design:
    """The checked arguments of ``backtest``. ``origins`` are positions in ``step_numbers``."""

    step_numbers: Array
    leads: Array
    origins: Array
    refit_every: int | None
    methods: list[Method]
    baselines: list[BaselineName]
    dynamics: Kind
    n_eofs: int
    window: int
    level: float
    base: BasePeriod
    terciles: bool
    keep_forecasts: bool

    @property
    def all_baselines(self) -> list[BaselineName]:
        """Climatology comes first even if it is not shown, as skill is measured against it."""
        return list(dict.fromkeys(["climatology", *self.baselines]))

    @property
    def models(self) -> list[str]:
        return [*self.all_baselines, *self.methods]


def design_of(stacks: Sequence[Stack], given: Mapping[str, Any]) -> Design:
    """Check the arguments of ``backtest`` that are not those of a fit, before any read."""
    frame = stacks[0].fields[0].frame
    for stack in stacks:
        if not np.array_equal(stack.fields[0].frame.time, frame.time):
            raise InputError(
                f"A backtest needs {stacks[0].name} and {stack.name} on one time axis. Select the "
                "steps that they share, and put both along one dimension."
            )
    time_axis, every = TimeAxis.of(frame.time), given["refit_every"]
    methods = _names("methods", given["methods"], METHODS)
    if not methods:
        raise InputError("methods is empty: name at least one, such as 'iterative'.")
    check_choice("dynamics", given["dynamics"], KINDS)
    check_flag("terciles", given["terciles"])
    if given["terciles"] and given["seasonal"] == "difference":
        raise InputError(
            "Seasonal differences have no climatology, and so no terciles. Give seasonal='anomaly'."
        )
    leads = _leads(given["steps"], int(np.ptp(time_axis.step_numbers)))
    first, base = _first_origin(given["start"], frame, int(leads[0])), given["base"]
    if base is not None and np.any(base_steps(frame.time, time_axis, base) > first):
        raise InputError(
            f"The base period {base} goes on after the first fit ends, at "
            f"{stamp(frame.time.values[first])}, so the outcomes would leak into the normals and "
            "the terciles. Give an earlier base period, or a later start."
        )
    return Design(
        time_axis.step_numbers,
        leads,
        np.arange(first, frame.shape[1] - 1),
        None if every is None else check_count("refit_every", every),
        methods,
        _names("baselines", given["baselines"], BASELINES),
        given["dynamics"],
        check_count("n_eofs", given["n_eofs"]),
        check_window(given["window"]),
        check_level("level", given["level"]),
        base,
        bool(given["terciles"]),
        given["keep_forecasts"],
    )


def _leads(steps: int | Sequence[int], span: int) -> Array:
    listed = isinstance(steps, Sequence | np.ndarray) and len(steps)
    given: Any = steps if listed else [steps]
    # A range may be far too long to walk through.
    checked = (given[0], given[-1]) if isinstance(given, range) else given
    longest = max(check_count("steps", step) for step in checked)
    if longest >= span:
        raise InputError(
            f"steps asks for a forecast {longest} steps ahead, but the record spans {span + 1} "
            "steps, so nothing could verify it. Give fewer steps, such as [1, 3, 6]."
        )
    return np.unique(given) if listed else np.arange(1, longest + 1)


def _names(what: str, given: Any, choices: Sequence[str]) -> list[Any]:
    names = list(dict.fromkeys([given] if isinstance(given, str) else given))
    for name in names:
        check_choice(what, name, choices)
    return names


def _first_origin(start: Any, frame: Frame, lead: int) -> int:
    """The position of the last step that the first fit sees."""
    total, time = frame.shape[1], frame.time
    try:
        if isinstance(start, Real):
            count = int(start if isinstance(start, Integral) else float(start) * total)
        elif isinstance(time.to_index(), pd.DatetimeIndex | pd.PeriodIndex | xr.CFTimeIndex):
            count = time.sel({frame.dims.time: slice(None, start)}).size
        else:
            count = int(within(time, None, np.asarray(start)[()]).sum())
    except (TypeError, ValueError, KeyError, OverflowError):
        raise InputError(f"start={start!r} is not a share, a count or a time stamp.") from None
    if not 2 <= count <= total - lead:
        raise InputError(
            f"start={start!r} leaves {count} of the {total} steps for the first fit, and so "
            "nothing to fit or nothing to forecast. Give a share such as 0.7, a number of steps, "
            "or a date within the record."
        )
    return count - 1
