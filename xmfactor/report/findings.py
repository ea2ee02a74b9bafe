"""Modes and oscillations in words."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xmfactor.modes.analysis import Analysis, Modes, Oscillation
from xmfactor.modes.frequency import COVERAGE
from xmfactor.report.durations import TimeUnit
from xmfactor.time.calendars import DAY
from xmfactor.time.plan import TimePlan

SHOWN = 4
USEFUL_SKILL = 0.25
"""A convention: the skill of a forecast that correlates 0.5 with what happens."""
REPRODUCIBLE = 0.7
"""Derived: below this, a mode's maps in the two halves share under half of their variance."""
_ENOUGH_CYCLES = 6
"""Twice the fewest that an oscillation needs."""
_SAME_PERIOD = 0.03
"""How near to a year or a day, or to a half or third of one, a period is taken to be that cycle."""


def percent(share: float) -> str:
    return f"{share:.1%}" if abs(share) >= 0.001 else "under 0.1%"


def horizon(modes: Modes, index: int, unit: TimeUnit) -> str:
    """How far ahead a mode's forecasts of held-out steps keep ``USEFUL_SKILL``."""
    if not modes.supported[index]:
        return "unproven"
    skill = np.append(modes.skill[index], np.nan)
    leads = int(np.argmin(skill >= USEFUL_SKILL))
    if not leads:
        return f"under {unit.text(1)}"
    return unit.text(leads) + " or more" * bool(np.isnan(skill[leads]))


def period_text(oscillation: Oscillation, unit: TimeUnit) -> str:
    period, lower, upper = oscillation.frequency.periods
    return (
        f"Period {unit.text(period)} ({COVERAGE:.0%} interval {unit.number(lower)} to "
        f"{unit.number(upper)}), decay time {unit.text(1 / oscillation.frequency.damping)}, "
        f"{percent(oscillation.stages.shares.sum())} of the variance"
    )


@dataclass(frozen=True)
class Findings:
    """What the summary leads with, for factors that hold at least one mode."""

    analysis: Analysis
    time_plans: Sequence[TimePlan]
    """Of each field that the analysis is of."""

    @cached_property
    def modes(self) -> Modes:
        return self.analysis.modes("predictability")

    @property
    def unit(self) -> TimeUnit:
        return TimeUnit.of(self.time_plans[0].time_axis)

    @property
    def headline(self) -> str:
        count = int(self.modes.supported.sum())
        if not count:
            return "None has significant forecast skill on held-out steps. The likeliest is:"
        more = f" The first {SHOWN}:" if len(self.modes) > SHOWN else ""
        share = self.modes.combination.shares[self.modes.supported].sum()
        return (
            f"{count} with forecast skill on held-out steps, holding {percent(share)} of the "
            f"variance.{more}"
        )

    @property
    def headings(self) -> tuple[str, ...]:
        skill = f"skill at {self.unit.text(1)}"
        return "mode", "variance", "predictable for", skill, "memory", "reproducibility"

    def rows(self) -> list[tuple[str, ...]]:
        modes = self.modes
        return [
            (
                str(index + 1),
                percent(modes.combination.shares[index]),
                horizon(modes, index, self.unit),
                f"{modes.skill[index, 0]:z.2f}",
                self.unit.text(modes.timescale[index]),
                f"{modes.reproducibility[index]:.2f}",
            )
            for index in range(min(len(modes), SHOWN))
        ]

    @property
    def note(self) -> str:
        text = (
            f"Predictable means a skill of {USEFUL_SKILL} or more. Red noise is predictable too, "
            "so a mode need not be physical: look at its map with fit.plot()."
        )
        if self.analysis.components.values.shape[1] == 1:
            text += " One factor allows only one map, so its reproducibility is always 1."
        return text

    def cycles(self) -> list[str]:
        found = [f"{period_text(each, self.unit)}." for each in self.analysis.oscillations]
        return found or ["None stands out from red noise."]

    def cautions(self) -> list[str]:
        """Each says what to do next."""
        texts = self._unstable(), self._calendar(), self._differences(), self._few_cycles()
        return [text for text in texts if text]

    def _unstable(self) -> str:
        labels = 1 + np.flatnonzero(self.modes.reproducibility[:SHOWN] < REPRODUCIBLE)
        if not len(labels):
            return ""
        return (
            f"The two halves of the record give different maps for mode{'s' * (len(labels) > 1)} "
            f"{', '.join(map(str, labels))}. Check against a longer or another record before you "
            "interpret such a mode alone."
        )

    def _calendar(self) -> str:
        time_axis = self.time_plans[0].time_axis
        if all(plan.seasonal for plan in self.time_plans) or time_axis.steps_per_year is None:
            return ""
        periods = np.array([each.frequency.periods[0] for each in self.analysis.oscillations])
        for name, length in (("annual", time_axis.steps_per_year), ("daily", DAY / time_axis.step)):
            if np.any(np.abs(np.outer(periods, (1, 2, 3)) / length - 1) < _SAME_PERIOD):
                return (
                    f"An oscillation keeps time with the {name} cycle, which hides weaker ones. "
                    "Remove it with seasonal='anomaly'."
                )
        return ""

    def _differences(self) -> str:
        if not any(plan.pairs for plan in self.time_plans) or not self.analysis.oscillations:
            return ""
        return (
            "Seasonal differences shift periods, and can make a cycle of red noise. Check it "
            "with seasonal='anomaly'."
        )

    def _few_cycles(self) -> str:
        periods = [each.frequency.periods[0] for each in self.analysis.oscillations]
        cycles = len(self.analysis.components.lags) / max(periods, default=1)
        if not periods or cycles >= _ENOUGH_CYCLES:
            return ""
        return (
            f"The record holds only {cycles:.1f} cycles of {self.unit.text(max(periods))}, so the "
            "period is less sure than its interval says. Confirm it on a longer record."
        )
