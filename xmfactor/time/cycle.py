"""The time of year, on which a forecast's dynamics and spread depend."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xmfactor.numerics.types import Array
from xmfactor.time.plan import TimePlan

_MOST_PARTS = 12


@dataclass(frozen=True)
class Cycle:
    """The seasonal cycle that a forecast's dynamics and spread follow.

    Attributes:
        length: Its steps: those of a year, of a day, or the user's period. 1 means no cycle.
    """

    length: float = 1.0

    @classmethod
    def of(cls, time_plan: TimePlan) -> Cycle:
        """The fit's cycle. It must have two steps or more, and the record must cover it twice."""
        time_axis = time_plan.time_axis
        given = time_plan.period and time_plan.period_steps
        for length in (given or time_axis.steps_per_year, time_axis.steps_per_day):
            if length and 1.99 < length <= (np.ptp(time_plan.step_numbers) + 1.01) / 2:
                return cls(float(length))
        return cls()

    @property
    def n_parts(self) -> int:
        """The number of parts, such as months, that have their own spread."""
        return min(round(self.length), _MOST_PARTS)

    def part(self, step_numbers: Array) -> Array:
        """Which of ``n_parts`` equal parts of the cycle each step falls in."""
        parts = np.floor((step_numbers + 0.5) * self.n_parts / self.length)
        return parts.astype(int) % self.n_parts

    def waves(self, step_numbers: Array) -> Array:
        """``(step, wave)``: the cosine and sine of the time of year. Empty with no cycle."""
        angle = 2 * np.pi * step_numbers / self.length
        return np.stack([np.cos(angle), np.sin(angle)], axis=-1)[:, : 2 * (self.length > 1)]
