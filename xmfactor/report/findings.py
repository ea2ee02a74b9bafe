"""Modes and oscillations in words."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from xmfactor.modes.analysis import Analysis
from xmfactor.modes.labelled import NO_REGRESSION
from xmfactor.modes.oscillations import COVERAGE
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
MODES_NOTE = (
    f"Predictable means a significant skill of {USEFUL_SKILL} or more. Red noise is predictable "
    "too, so a mode need not be physical: look at its map with fit.plot()."
)


class Table(NamedTuple):
    """Rows of text, in which a float is a share of the variance.

    Without ``headings``, each row is a label and a paragraph.
    """

    rows: Sequence[tuple[str | float, ...]]
    headings: tuple[str, ...] = ()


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


def headline(analysis: Analysis) -> str:
    """The sentences above the table of modes."""
    modes = analysis.modes("predictability")
    count = modes.supported.sum()
    if not count:
        return "No mode can be forecast better than chance on held-out steps. This is the first:"
    found = "1 mode" if count == 1 else f"{count} modes"
    explain = "It explains" if count == 1 else "Together they explain"
    more = f" These are the first {SHOWN}:" * (len(modes) > SHOWN)
    return (
        f"{found} can be forecast on held-out steps. {explain} "
        f"{percent(modes.shares[modes.supported].sum())} of the variance.{more}"
    )


def mode_table(analysis: Analysis) -> Table:
    """A row for each of the first modes."""
    modes, unit = analysis.modes("predictability"), _unit(analysis)
    rows = [
        (
            f"{index + 1}{' (trend)' * int(modes.trend_fraction[index] > _MOSTLY)}",
            float(modes.shares[index]),
            _horizon(modes.predictable_for[index], modes.skill[index], unit),
            f"{modes.skill[index, 0]:z.2f}",
            unit.text(modes.timescale[index]),
            f"{modes.reproducibility[index]:.2f}",
        )
        for index in range(min(len(modes), SHOWN))
    ]
    skill = f"skill at {unit.text(1)}"
    return Table(rows, ("mode", "variance", "predictable for", skill, "memory", "reproducibility"))


def _unit(analysis: Analysis) -> TimeUnit:
    return TimeUnit.of(analysis.joint.first.time_plan.time_axis)


def _horizon(leads: float, skill: Array, unit: TimeUnit) -> str:
    """How far ahead a mode is predictable, and whether the record could show any further."""
    if np.isnan(leads):
        return "unproven"
    if not leads:
        return f"under {unit.text(1)}"
    untested = np.isnan(skill[int(leads) : int(leads) + 1]).all()
    return unit.text(leads) + " or more" * bool(untested)


def largest_mode(analysis: Analysis) -> Iterator[str]:
    """A pointer to the largest mode, where the order puts it behind much smaller ones."""
    shares = analysis.leading_shares
    if shares.max() >= _MUCH_LARGER * shares[0]:
        label = np.argmax(shares) + 1
        yield (
            f"Mode {label} explains {percent(shares.max())} of the variance, much more than mode "
            f"1, but is less predictable. See it with fit.modes({label}), or put the largest "
            'first, as EOFs do, with fit.modes(by="variance").'
        )


def oscillations(analysis: Analysis) -> Iterator[str]:
    """A line for each oscillation."""
    unit = _unit(analysis)
    if not analysis.oscillations:
        yield "None stands out from red noise."
    for each in analysis.oscillations:
        period, lower, upper = each.frequency.periods
        yield (
            f"Period {unit.text(period)} ({COVERAGE:.0%} interval {unit.number(lower)} to "
            f"{unit.number(upper)}), decay time {unit.text(1 / each.frequency.damping)}, "
            f"{percent(each.share)} of the variance."
        )


def trend_mode(analysis: Analysis) -> Iterator[str]:
    """A caution about the mode that is mostly a trend, if there is one."""
    fractions = analysis.modes("predictability").trend_fraction
    # The series are uncorrelated, so their fractions add up to at most 1.
    for index in np.flatnonzero(fractions > _MOSTLY):
        yield (
            f"Mode {index + 1} is mostly a trend: a straight line makes up {fractions[index]:.0%} "
            "of its variance. A trend counts as predictable, and forecasts fall behind it at "
            "long leads. To leave it out, fit with detrend=True."
        )


def map_cautions(analysis: Analysis) -> Iterator[str]:
    """Reasons to doubt the modes' maps. Each says what to do next."""
    modes = analysis.modes("predictability")
    if not analysis.regression.covers(modes.series).all():
        yield NO_REGRESSION
    if (unstable := modes.reproducibility[:SHOWN] < _REPRODUCIBLE).any():
        yield (
            f"The two halves of the record give different maps for {numbered('mode', unstable)}. "
            "Check against a longer or another record before you interpret such a mode alone."
        )


def period_cautions(analysis: Analysis) -> Iterator[str]:
    """Reasons to doubt the oscillations. Each says what to do next."""
    periods = np.array([each.frequency.periods[0] for each in analysis.oscillations])
    if not len(periods):
        return
    plans = [part.state.time_plan for part in analysis.joint.parts]
    if not all(plan.seasonal for plan in plans):
        for name, length in calendar_cycles(plans[0].time_axis).items():
            if np.any(np.abs(np.outer(periods, (1, 2, 3)) / length - 1) < _SAME_PERIOD):
                yield (
                    f"An oscillation keeps time with the {name} cycle, which hides weaker ones. "
                    "Remove it with seasonal='anomaly'."
                )
    if any(plan.pairs for plan in plans):
        yield (
            "Seasonal differences shift periods, and can make a cycle of red noise. Check it "
            "with seasonal='anomaly'."
        )
    if (cycles := len(analysis.joint.lags) / periods.max()) < _ENOUGH_CYCLES:
        yield (
            f"The record holds only {cycles:.1f} cycles of {_unit(analysis).text(periods.max())}, "
            "so the period is less sure than its interval says. Confirm it on a longer record."
        )


def calendar_cycles(time_axis: TimeAxis) -> dict[str, float]:
    """The steps in the annual and the daily cycle, where the time axis has dates."""
    if time_axis.steps_per_year is None:
        return {}
    return {"annual": time_axis.steps_per_year, "daily": DAY / time_axis.step}
