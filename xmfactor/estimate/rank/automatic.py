"""The default rank: three candidates, and one judge on held-out steps."""

from __future__ import annotations

from dataclasses import replace

from xmfactor.estimate.options import ForecastRule
from xmfactor.estimate.rank.dependence import LEVEL, is_one_colour, shows_dependence
from xmfactor.estimate.rank.ratio import clear_gap
from xmfactor.estimate.rank.scale_free import Verdict, judge, predictable_within
from xmfactor.estimate.rank.skill import Skills
from xmfactor.estimate.rank.trail import NO_DEPENDENCE, RankChoice, reaches
from xmfactor.estimate.reduced import SIZE, ReducedField
from xmfactor.numerics.types import Rank

FEWEST_PAIRS = 44
"""Derived: with fewer pairs of steps, an autocorrelation of 0.5 is under 3.3 standard errors,
about what a test among several series needs."""
_DROP, _MOST = 6.0, 2 / 3
"""Under red noise, the eigenvalues must drop so many times after the judge's rank, and this share
of all skill lets a rank leave noise of several colours. Both are tuned to part the red designs of
benchmarks/designs.py from the real grids, which have no true rank."""


def automatic_rank(reduced: ReducedField) -> RankChoice:
    """The first of these that applies.

    1. (0, 0), if neither the judge nor a test of the field finds dependence.
    2. What is predictable above a clear gap, if that is more than the judge finds.
    3. The judge's rank, if the background is white, or a gap or drop sets it apart from that.
    4. The smallest rank that contains the judge's, and whose skill is nearly the best.
    """
    verdict = judge(reduced)
    found = verdict.rank != (0, 0)
    if not (found or shows_dependence(reduced)):
        return RankChoice((0, 0), "scale-free", _nothing_found(reduced), verdict.path)
    above = _above_gap(reduced, verdict.rank)
    if above and above != verdict.rank:
        reason = (
            "These lie above a clear eigenvalue gap. Nothing below it stands out from "
            f"{_noise(reduced)}."
        )
        return RankChoice(above, "eigenvalue-gap", reason, verdict.path)
    if found and (above or not reduced.background or _stands_apart(reduced, verdict.rank)):
        return _judged(reduced, verdict)
    choice = _by_skill(reduced, Skills.of(reduced.plain), ForecastRule(), verdict.rank)
    return replace(
        choice, reason=f"No few factors stand clear of {_noise(reduced)}. {choice.reason}"
    )


def _above_gap(reduced: ReducedField, least: Rank) -> Rank | None:
    """The factors above a clear gap that holds ``least``. A short record can rule none out."""
    gap = clear_gap(reduced.balanced_orders[-1])
    if gap is None or least[0] > gap[0] or least[1] > gap[1] or not _leaves_noise(reduced, gap):
        return None
    return gap if _is_short(reduced) else predictable_within(reduced, least, gap)


def _is_short(reduced: ReducedField) -> bool:
    return len(reduced.lags.pairs(1)[0]) < FEWEST_PAIRS


def _stands_apart(reduced: ReducedField, rank: Rank) -> bool:
    after = [
        side.values[r - 1 : r + 1] for side, r in zip(reduced.plain_orders[-1], rank, strict=True)
    ]
    drops = all(pair[0] >= _DROP * pair[1] for pair in after if len(pair) == 2)
    return drops and _leaves_noise(reduced, rank)


def _leaves_noise(reduced: ReducedField, rank: Rank) -> bool:
    """Whether what lies outside ``rank`` is of one colour, or holds little of the skill.

    Strong white noise hides some skill from the plain digest, and balancing lifts red noise, so
    each can understate the share inside.
    """
    return is_one_colour(reduced, rank) or any(
        Skills.of(held).share(rank) >= _MOST for held in (reduced.balanced, reduced.plain)
    )


def forecast_rank(reduced: ReducedField, rule: ForecastRule) -> RankChoice:
    choice = _by_skill(reduced, Skills.of(reduced.plain), rule, (0, 0))
    if shows_dependence(reduced) or judge(reduced).rank != (0, 0):
        return choice
    return RankChoice((0, 0), "forecast", _nothing_found(reduced), choice.path)


def _by_skill(reduced: ReducedField, skills: Skills, rule: ForecastRule, least: Rank) -> RankChoice:
    rank = skills.smallest(rule.tolerance, least, rule.max_rank)
    reason = (
        f"This is the smallest rank whose held-out forecast skill is within {rule.tolerance:.0%} "
        f"of the best{', and that holds all that stands out' if least > (1, 1) else ''}."
    )
    if skills.share(rank) <= 0:
        reason = (
            "The field is not white noise, but no rank forecasts held-out steps better than the "
            "mean. This one does least badly."
        )
    at_cap = reaches(rank, rule.max_rank, reduced.grid)
    return RankChoice(rank, "forecast", reason, skills.path(rule.max_rank), at_cap=at_cap)


def _judged(reduced: ReducedField, verdict: Verdict) -> RankChoice:
    at_cap = reaches(verdict.rank, (SIZE, SIZE), reduced.grid)
    reason = (
        "On held-out steps, these rows and columns are more predictable than "
        f"{_noise(reduced)}{'' if at_cap else ', and no others are'}."
    )
    return RankChoice(verdict.rank, "scale-free", reason, verdict.path, at_cap=at_cap)


def _noise(reduced: ReducedField) -> str:
    if not reduced.background:
        return "the white noise around them"
    colour = "red" if reduced.background > 0 else "alternating"
    return f"the {colour} noise around them (autocorrelation {reduced.background:.2f})"


def _nothing_found(reduced: ReducedField) -> str:
    if _is_short(reduced):
        return (
            f"With {len(reduced.lags)} steps the record is too short to tell whether anything is "
            "predictable: only very persistent patterns would show."
        )
    lags = "lag 1" if reduced.lags.order == 1 else f"lags 1 to {reduced.lags.order}"
    return f"{NO_DEPENDENCE}: at {lags}, tests cannot reject white noise at the {LEVEL:.0%} level."
