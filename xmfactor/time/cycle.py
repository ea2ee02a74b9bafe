"""The time of year, on which a forecast's dynamics and spread depend."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xmfactor.numerics.types import Array
from xmfactor.time.plan import TimePlan

_MOST_PARTS = 12


@dataclass(frozen=True)
class Cycle:
    """A year, or the period that the user gave, as a number of steps. 1 is no cycle."""

    length: float = 1.0

    @classmethod
    def of(cls, time_plan: TimePlan) -> Cycle:
        """A cycle counts if it has two steps or more, and the record covers it twice."""
        time_axis = time_plan.time_axis
        given = time_plan.period and time_plan.period_steps
        for length in (given or time_axis.steps_per_year, time_axis.steps_per_day):
            if length and 1.99 < length <= (np.ptp(time_plan.step_numbers) + 1.01) / 2:
                return cls(float(length))
        return cls()

    @property
    def n_parts(self) -> int:
        return min(round(self.length), _MOST_PARTS)

    def part(self, step_numbers: Array) -> Array:
        """Which of ``n_parts`` equal parts of the cycle each step falls in."""
        parts = np.floor((step_numbers + 0.5) * self.n_parts / self.length)
        return parts.astype(int) % self.n_parts

    def waves(self, step_numbers: Array) -> Array:
        """The cosine and sine of the time of year, as ``(step, wave)``. No cycle has none."""
        angle = 2 * np.pi * step_numbers / self.length
        return np.stack([np.cos(angle), np.sin(angle)], axis=-1)[:, : 2 * (self.length > 1)]
