"""Modes and oscillations in words."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xmfactor.modes.analysis import Analysis
from xmfactor.modes.frequency import COVERAGE
from xmfactor.modes.labelled import NO_REGRESSION
from xmfactor.modes.validation import USEFUL_SKILL
from xmfactor.numerics.types import Array
from xmfactor.time.axis import TimeAxis
from xmfactor.time.calendars import DAY

SHOWN = 4
"""How many modes a summary lists."""
_REPRODUCIBLE = 0.7
"""Derived: below this, a mode's maps in the two halves share under half of their variance."""
_MOSTLY = 0.5
_MUCH_LARGER = 1.5
"""A convention, as a ratio of two modes' shares of the variance."""
_ENOUGH_CYCLES = 6
"""Twice the fewest that an oscillation needs."""
_SAME_PERIOD = 0.03
"""How near to a year or a day, or to a half or third of one, a period is taken to be that cycle."""


class TimeUnit(NamedTuple):
    """The unit, such as months, in which a number of steps reads best."""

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


def percent(share: float) -> str:
    return f"{share:.1%}" if abs(share) >= 0.001 else "under 0.1%"


def numbered(word: str, flags: Array) -> str:
    """The things that ``flags`` picks, counted from 1, such as "modes 2, 3, 5 to 12"."""
    numbers = np.flatnonzero(flags) + 1
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    texts = (f"{r[0]} to {r[-1]}" if len(r) > 2 else ", ".join(map(str, r)) for r in runs)
    return f"{word}{'s' * (len(numbers) > 1)} {', '.join(texts)}"


class Findings:
    """What a summary says of the modes and oscillations, for a fit that has at least one mode."""

    def __init__(self, analysis: Analysis) -> None:
        self.analysis, self.modes = analysis, analysis.modes("predictability")
        self._time_plans = [part.state.time_plan for part in analysis.joint.parts]
        self._unit = TimeUnit.of(self._time_plans[0].time_axis)
        self._periods = np.array([each.frequency.periods[0] for each in analysis.oscillations])

    @property
    def headline(self) -> str:
        supported = self.modes.supported
        if not supported.any():
            return "None can be forecast better than chance on held-out steps. The first is:"
        share = percent(self.modes.shares[supported].sum())
        explain = "It explains" if supported.sum() == 1 else "They explain"
        more = f" The first {SHOWN} modes are:" * (len(self.modes) > SHOWN)
        return (
            f"{supported.sum()} can be forecast on held-out steps. {explain} {share} of the "
            f"variance.{more}"
        )

    @property
    def headings(self) -> tuple[str, ...]:
        skill = f"skill at {self._unit.text(1)}"
        return "mode", "variance", "predictable for", skill, "memory", "reproducibility"

    def rows(self) -> list[tuple[str, ...]]:
        modes = self.modes
        return [
            (
                f"{index + 1}{' (trend)' * int(modes.trend_fraction[index] > _MOSTLY)}",
                percent(modes.shares[index]),
                self._horizon(index),
                f"{modes.skill[index, 0]:z.2f}",
                self._unit.text(modes.timescale[index]),
                f"{modes.reproducibility[index]:.2f}",
            )
            for index in range(min(len(modes), SHOWN))
        ]

    @property
    def note(self) -> str:
        return (
            f"Predictable means a skill of {USEFUL_SKILL} or more. Red noise is predictable too, "
            "so a mode need not be physical: look at its map with fit.plot()."
        )

    def largest(self) -> list[str]:
        """A pointer to the largest mode, where the order puts it behind much smaller ones."""
        first = self.modes.shares[0]
        shares = self.analysis.leading_shares
        if shares.max() < _MUCH_LARGER * first:
            return []
        label = np.argmax(shares) + 1
        return [
            f"Mode {label} explains {percent(shares.max())} of the variance, much more than mode "
            f"1, but has less memory. See it with fit.modes({label}), or put the largest first, "
            "as EOFs do, with fit.modes(by='variance')."
        ]

    def oscillations(self) -> list[str]:
        unit, texts = self._unit, []
        for each in self.analysis.oscillations:
            period, lower, upper = each.frequency.periods
            texts.append(
                f"Period {unit.text(period)} ({COVERAGE:.0%} interval {unit.number(lower)} to "
                f"{unit.number(upper)}), decay time {unit.text(1 / each.frequency.damping)}, "
                f"{percent(each.share)} of the variance."
            )
        return texts or ["None stands out from red noise."]

    def cautions(self) -> list[str]:
        """Reasons to doubt the modes and oscillations. Each says what to do next."""
        of_modes = self._confined(), self._trend(), self._unstable()
        of_cycles = self._calendar(), self._differences(), self._few_cycles()
        return [text for text in (*of_modes, *of_cycles) if text]

    def _horizon(self, index: int) -> str:
        """How far ahead a mode is predictable, and whether the record could show any further."""
        leads = self.modes.predictable_for[index]
        if np.isnan(leads):
            return "unproven"
        if not leads:
            return f"under {self._unit.text(1)}"
        untested = np.isnan(self.modes.skill[index, int(leads) : int(leads) + 1]).all()
        return self._unit.text(leads) + " or more" * bool(untested)

    def _confined(self) -> str:
        return "" if self.analysis.regression.covers(self.modes.series).all() else NO_REGRESSION

    def _trend(self) -> str:
        trends = self.modes.trend_fraction > _MOSTLY
        if not trends.any():
            return ""
        # The series are uncorrelated, so their fractions add up to at most 1.
        index = np.argmax(trends)
        return (
            f"Mode {index + 1} is mostly a trend: a straight line makes up "
            f"{self.modes.trend_fraction[index]:.0%} of its variance, and is what makes it "
            "predictable. To leave the trend out, fit with detrend=True."
        )

    def _unstable(self) -> str:
        unstable = self.modes.reproducibility[:SHOWN] < _REPRODUCIBLE
        if not unstable.any():
            return ""
        return (
            f"The two halves of the record give different maps for {numbered('mode', unstable)}. "
            "Check against a longer or another record before you interpret such a mode alone."
        )

    def _calendar(self) -> str:
        time_axis = self._time_plans[0].time_axis
        if all(plan.seasonal for plan in self._time_plans) or time_axis.steps_per_year is None:
            return ""
        for name, length in (("annual", time_axis.steps_per_year), ("daily", DAY / time_axis.step)):
            if np.any(np.abs(np.outer(self._periods, (1, 2, 3)) / length - 1) < _SAME_PERIOD):
                return (
                    f"An oscillation keeps time with the {name} cycle, which hides weaker ones. "
                    "Remove it with seasonal='anomaly'."
                )
        return ""

    def _differences(self) -> str:
        if not len(self._periods) or not any(plan.pairs for plan in self._time_plans):
            return ""
        return (
            "Seasonal differences shift periods, and can make a cycle of red noise. Check it "
            "with seasonal='anomaly'."
        )

    def _few_cycles(self) -> str:
        steps, longest = len(self.modes.series), self._periods.max(initial=0)
        if steps >= _ENOUGH_CYCLES * longest:
            return ""
        return (
            f"The record holds only {steps / longest:.1f} cycles of {self._unit.text(longest)}, so "
            "the period is less sure than its interval says. Confirm it on a longer record."
        )
