"""Raw data that a fit is applied to: its own training data, or newer data on the same grid."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from xmfactor.errors import InputError
from xmfactor.model.new_data import check_labels
from xmfactor.model.state import FitState
from xmfactor.numerics.lags import locate
from xmfactor.numerics.types import Array
from xmfactor.passes import lazy
from xmfactor.passes.fingerprints import Fingerprints
from xmfactor.passes.regions import Values
from xmfactor.prepare.field import Field, open_like
from xmfactor.prepare.labels import Frame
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
