"""Raw data that a fit is applied to: its own training data, or newer data on the same grid."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from xmfactor.errors import InputError, InputTypeError, naming
from xmfactor.model.joint import Joint, Part
from xmfactor.model.new_data import check_labels
from xmfactor.model.state import FitState
from xmfactor.numerics.lags import locate
from xmfactor.numerics.types import Array
from xmfactor.passes import lazy
from xmfactor.passes.blocks import Values
from xmfactor.passes.fingerprints import Fingerprints
from xmfactor.prepare.field import Field, open_like
from xmfactor.prepare.labels import Frame, same_members
from xmfactor.prepare.layers import layer_of
from xmfactor.time.plan import TimePlan


def step_numbers_for(state: FitState, frame: Frame, timed: bool = False) -> Array:
    """The step numbers of ``frame`` on the fit's time axis.

    Without seasons or a trend the stamps do not matter, and the steps are only counted, unless
    ``timed`` is set.
    """
    ours = state.input_frame
    if not (timed or state.time_plan.follows_time):
        return np.arange(frame.shape[1])
    if ours.has_time and frame.has_time:
        return state.time_plan.time_axis.step_numbers_of(frame.time)
    if ours.has_time:
        raise InputError(
            f"The new data has no {ours.dims.time!r} coordinate, so its place in the fit's "
            "seasons, trend or forecasts is unknown. Keep the time stamps on it."
        )
    time_plan = state.time_plan
    if frame.shape[1] == len(time_plan.step_numbers):
        return time_plan.step_numbers
    if (time_plan.seasons or time_plan.detrend) and frame.shape[1] != ours.shape[1]:
        raise InputError(
            f"The training data had no {ours.dims.time!r} coordinate, so the place of other steps "
            "in its seasons or trend is unknown. Number the steps with assign_coords, and refit."
        )
    return np.arange(frame.shape[1])


@dataclass(frozen=True)
class Source:
    """Undifferenced values, with their step numbers on the fit's time axis."""

    field: Field
    step_numbers: Array
    may_have_gaps: bool
    fingerprints: Fingerprints | None = None
    """Checksums of the training data, which the user may change or delete after the fit."""

    @classmethod
    def like(cls, data: object, state: FitState, timed: bool = False) -> Source:
        """New data for a fit: aligned with its grid, checked, and named as its field is.

        Args:
            data: A DataArray, a Dataset or a DataTree node.
            state: The fit.
            timed: Whether the stamps matter even without seasons or a trend, as for a forecast.
        """
        fitted = state.input_frame
        field = open_like(data, fitted)
        step_numbers = step_numbers_for(state, field.frame, timed)
        check_labels(state, field.frame)
        frame = replace(field.frame, name=fitted.name, attrs=fitted.attrs)
        field = replace(field, frame=frame, is_new=True)
        return cls(field, step_numbers, state.settings.gaps == "moving")

    def checked(self) -> Source:
        """This source, with values that raise if they are no longer those that were fitted."""
        if self.fingerprints is None:
            return self
        field = Field(self.field.frame, self.fingerprints.checked())
        return Source(field, self.step_numbers, self.may_have_gaps)

    def series(self, cells: tuple[slice, slice], steps: slice) -> Array | None:
        """A box of cells' values, or None if they are training data that has changed or gone."""
        try:
            return np.asarray(self.checked().field.values[:, steps, *cells])
        except Exception:  # Files, stores and clusters each fail in their own way.
            if self.fingerprints is None:
                raise
            return None

    def at(self, steps: Array) -> Source:
        """The steps at these positions."""
        return Source(self.field.at(steps), self.step_numbers[steps], self.may_have_gaps)

    def starting_values(self, steps: Array, time_plan: TimePlan) -> Values:
        """Values to add differences to. The cell's mean for the season stands in for a gap."""
        values = lazy.take(self.field.values, steps, 1)
        if not self.may_have_gaps:
            return values
        first = self.step_numbers
        while np.any((found := locate(time_plan.before(first), self.step_numbers)) >= 0):
            first = np.where(found >= 0, self.step_numbers[found], first)
        labels, season = np.unique(first, return_inverse=True)
        means = lazy.season_means(self.field.values.swapaxes(0, 1), season, len(labels))
        return lazy.by_season(values.swapaxes(0, 1), means, season[steps], _or_else).swapaxes(0, 1)

    def last_period(self, time_plan: TimePlan) -> Array:
        """``(member, step, row, column)``: the values that the next differences start from."""
        steps = time_plan.last_period(self.step_numbers)
        return np.array(self.starting_values(steps, time_plan))


def _or_else(values: Array, stand_in: Array) -> Array:
    return np.where(np.isnan(values), stand_in, values)


JointData: TypeAlias = (
    xr.Dataset | xr.DataArray | xr.DataTree | Mapping[str, xr.Dataset | xr.DataArray]
)
"""One Dataset with all the variables, or each variable's own data under its name."""


def sources_in(data: JointData, joint: Joint) -> list[Source]:
    sources = [source_in(data, joint, part) for part in joint.parts]
    if not all(same_members(sources[0].field.frame, each.field.frame) for each in sources):
        raise InputError("The variables of the new data must have the same members, in one order.")
    return sources


def source_in(data: JointData, joint: Joint, part: Part) -> Source:
    if isinstance(data, xr.DataTree):
        nodes = {name: child.to_dataset() for name, child in data.children.items()}
        data = nodes or data.to_dataset()
    with naming(part.name):
        own, dim = _variable_in(data, part, joint), part.variable.layer_dim
        if dim is not None:
            own = layer_of(own, dim, part.layer)
        return Source.like(own, part.state, timed=True)


def _variable_in(data: Any, part: Part, joint: Joint) -> xr.Dataset | xr.DataArray:
    name, fitted = part.variable.name, part.state.frame.name
    if isinstance(data, xr.DataArray) and len(joint.variables) == 1:
        return data
    if not isinstance(data, Mapping):
        raise InputTypeError(
            f"The new data must be a Dataset with {joint.title}, or a dict of each one's data, "
            f"not {type(data).__name__}."
        )
    if isinstance(data, xr.Dataset) and _has_fitted_name(data, part, joint):
        return data  # The whole Dataset, which holds the bounds of the steps.
    if name not in data:
        raise InputError(f"The new data lacks this variable: it has {list(data)}.")
    own = data[name]
    return own.rename(fitted) if isinstance(own, xr.DataArray) and own.name == name else own


def _has_fitted_name(data: xr.Dataset, part: Part, joint: Joint) -> bool:
    """Whether ``data`` holds the part under the name it was fitted by, before any ``combine``."""
    name, fitted = part.variable.name, part.state.frame.name
    namesakes = [each.states[0].frame.name for each in joint.variables].count(fitted)
    return fitted in data.data_vars and (fitted == name or (name not in data and namesakes == 1))
