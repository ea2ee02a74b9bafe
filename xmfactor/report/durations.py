"""Numbers of steps as lengths of time, in the unit that suits a record."""

from __future__ import annotations

from typing import NamedTuple

from xmfactor.time.axis import TimeAxis
from xmfactor.time.calendars import DAY


class TimeUnit(NamedTuple):
    name: str
    per_step: float

    @classmethod
    def of(cls, time_axis: TimeAxis) -> TimeUnit:
        per_year = time_axis.steps_per_year
        if per_year is None:
            return cls("step", 1)
        if time_axis.working_days:
            return cls("business day", 1)
        # Undecoded and drifting stamps make a year or a month a few days long or short.
        for name, count in (("year", 1 / per_year), ("month", 12 / per_year)):
            if abs(count - round(count)) < 0.03 * count:
                return cls(name, round(count))
        lengths = (("day", DAY), ("hour", 3600), ("minute", 60))
        name, seconds = next((u for u in lengths if time_axis.step > 0.97 * u[1]), ("second", 1))
        return cls(name, time_axis.step / seconds)

    def number(self, steps: float) -> str:
        """Whole from 10 up, and to two digits below."""
        value = steps * self.per_step
        return f"{value:.0f}" if value >= 10 else f"{value:.2g}"

    def text(self, steps: float) -> str:
        number = self.number(steps)
        return f"{number} {self.name}{'s' * (number != '1')}"
