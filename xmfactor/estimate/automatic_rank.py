"""The rank rules that cross-validate on the reduced field: ``"auto"`` and ``"forecast"``.

Neither is in the paper. docs/ranks.md gives the default rule step by step.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from xmfactor.estimate.options import ForecastRule
from xmfactor.estimate.rank_rules import NO_DEPENDENCE, PathStep, RankChoice
from xmfactor.estimate.reduced import SIZE, HeldOutRegressions, ReducedField, winsorized
from xmfactor.numerics.autoregression import ar1
from xmfactor.numerics.lags import Lags
from xmfactor.numerics.linalg import NULL, flatten, principal_scores, ratio_rank
from xmfactor.numerics.types import SIDES, Array, Rank
from xmfactor.numerics.whiteness import tsay

FEWEST_PAIRS = 44
"""A record with fewer pairs of consecutive steps is short. Derived: an autocorrelation of 0.5 is
then under 3.3 standard errors, about what a test among several series needs."""
_LEVEL = 0.01
"""The significance level of the tests here. A convention."""
_COMPONENTS = 16
"""The most principal components that Tsay's test looks at. A budget."""
_FAINT = 0.15
"""An entry with this share of the largest one's variance counts half. Far fainter ones hold what
leaks from the factors through the error of the loadings. Tuned on benchmarks/designs.py."""
_CLEAR_GAP = 5.0
"""A drop in the eigenvalues is a gap at so many times the median later drop. Tuned likewise."""
_DROP, _MOST_SKILL = 6.0, 2 / 3
"""Under red noise a rank stands apart if the eigenvalues drop so many times after it, and it holds
this share of the skill. Tuned to tell the red designs from real grids, which have no true rank."""


def automatic_rank(reduced: ReducedField) -> RankChoice:
    """The first of these that applies.

    1. (0, 0), if neither cross-validation nor a test of white noise finds any dependence.
    2. What is predictable above a gap in the eigenvalues, if that exceeds the cross-validated rank.
    3. The cross-validated rank, if the noise is white, or a gap or drop sets it apart from that.
    4. The smallest rank that contains the cross-validated one, and forecasts nearly best.
    """
    choice = _cross_validated_rank(reduced)
    found = choice.rank != (0, 0)
    if not (found or _shows_dependence(reduced)):
        return replace(choice, reason=_why_no_factors(reduced))
    above = _rank_above_gap(reduced, choice.rank)
    if above and above != choice.rank:
        reason = (
            "These factors lie above a clear gap in the eigenvalues. Those below it are no more "
            f"predictable than {_noise(reduced)}."
        )
        return RankChoice(above, "eigenvalue-gap", reason, choice.path)
    is_white = not reduced.noise_autocorrelation
    if found and (above or is_white or _stands_apart(reduced, choice.rank)):
        return choice
    choice = _rank_by_skill(reduced, ForecastRule(), choice.rank)
    reason = f"There is no clear break between the predictable patterns and {_noise(reduced)}."
    return replace(choice, reason=f"{reason} {choice.reason}")


def forecast_rank(reduced: ReducedField, rule: ForecastRule) -> RankChoice:
    """The smallest rank that forecasts nearly best, or (0, 0) for white noise."""
    choice = _rank_by_skill(reduced, rule, (0, 0))
    if _shows_dependence(reduced) or _cross_validated_rank(reduced).rank != (0, 0):
        return choice
    return RankChoice((0, 0), "forecast", _why_no_factors(reduced), choice.path)


def _cross_validated_rank(reduced: ReducedField) -> RankChoice:
    """The rows and columns that are more predictable than the noise, whatever their size.

    In each held-out block of time, each entry of the balanced field is forecast from its own past
    at each lag. It scores the squared error that this saves, in units of its variance, against a
    forecast that is no more persistent than the median entry. It assumes that most entries are
    noise. If that is equally persistent everywhere, an entry of noise expects a negative score.

    A pattern that is not separable spreads one series over many entries, where noise can drown
    its own past. So under white noise each entry is also forecast from the past of the first,
    and the rank is widened to hold the best of those scores too.
    """
    held, steps = reduced.balanced, len(reduced.lags)
    median = np.median(held.slopes, axis=(2, 3), keepdims=True)
    baseline = np.clip(held.slopes, np.minimum(median, 0), np.maximum(median, 0))
    scores = _scores(held, steps, baseline)
    rank = _best(scores)
    if rank != (0, 0) and not reduced.noise_autocorrelation:
        rows, cols = _best(_scores(reduced.held_out(balanced=True, from_first=True), steps))
        rank = max(rank[0], rows), max(rank[1], cols)
    path = [
        PathStep("scale-free", i + 1, j + 1, float(score), np.nan, bool(score > 0))
        for (i, j), score in np.ndenumerate(scores)
    ]
    at_cap = _is_at_cap(rank, (SIZE, SIZE), reduced.grid)
    reason = (
        f"In cross-validation, these factors are more predictable than {_noise(reduced)}"
        f"{'' if at_cap else ', and no others are'}."
    )
    return RankChoice(rank, "scale-free", reason, path, at_cap=at_cap)


def _scores(held: HeldOutRegressions, steps: int, baseline: Array | None = None) -> Array:
    """``(row rank, column rank)`` from (1, 1) on: the gain over forecasts by ``baseline`` slopes.

    A rank scores the sum over its entries, less log T for each row and column, as in BIC.
    """
    sizes = held.variances / held.variances.max(axis=(2, 3), keepdims=True)
    gains = held.gain(held.slopes) - (0 if baseline is None else held.gain(baseline))
    gains = np.sum(sizes**2 / (sizes**2 + _FAINT**2) * gains, axis=(0, 1))
    rows, cols = np.indices(gains.shape) + 1
    return np.asarray(gains.cumsum(axis=0).cumsum(axis=1) - np.log(steps) * (rows + cols))


def _best(scores: Array) -> Rank:
    row, col = np.unravel_index(scores.argmax(), scores.shape)
    return (int(row) + 1, int(col) + 1) if scores.max() > 0 else (0, 0)


def _shows_dependence(reduced: ReducedField) -> bool:
    """Test for white noise in three ways, which share ``_LEVEL`` equally.

    A one-sided test of the first principal component's lag-1 autocorrelation finds a dominant
    persistent pattern, even in a short record. Tsay's test of the leading components finds one
    strong correlation at any lag of the fit, also between two series. A t-test of the mean
    autocorrelation over all entries finds many weak ones. None assumes normal values.
    """
    series, lags, level = flatten(reduced.values), reduced.lags, _LEVEL / 3
    steps = len(series)
    scores = principal_scores(series)[:, : max(1, min(_COMPONENTS, steps // 4))]
    if _persistence_p_value(winsorized(scores[:, :1])[0], lags) < level:
        return True
    entries, critical = winsorized(series)[0], -special.ndtri(level / 2 / lags.order)
    for present, past in lags:
        products = np.mean(entries[present] * entries[past], axis=1)
        # Removing the mean and a trend lowers the autocorrelation by up to 2/T.
        if (abs(products.mean()) - 2 / steps) * len(products) > critical * np.linalg.norm(products):
            return True
    return tsay(scores, lags).p_value < level


def _persistence_p_value(series: Array, lags: Lags) -> float:
    """Test that a series of variance 1 has a positive lag-1 autocorrelation.

    Its variance is 1/T for independent steps. Where the volatility comes in spells it is larger,
    and the heteroskedasticity-consistent estimate is taken.
    """
    (present, past), slope = lags.pairs(1), ar1(series, lags, pooled=True)
    terms = series[past] * (series[present] - slope * series[past])
    deviation = np.sqrt(max(len(terms), np.sum(terms**2), 1))
    # Removing the mean lowers the autocorrelation by 1/T.
    return float(special.ndtr(-(slope + 1 / len(series)) * len(terms) / deviation))


def _rank_above_gap(reduced: ReducedField, least: Rank) -> Rank | None:
    """The best rank from ``least`` up to a gap in the eigenvalues, or None if there is none.

    Above a gap, an entry's persistence is its own and not the noise's, so it is scored against
    white noise. What fails that is strong white noise, lifted by its sampling error. A short
    record cannot tell, and keeps all that lies above the gap.
    """
    rows, cols = (_count_above_gap(side.values) for side in reduced.balanced_orders[-1])
    if rows < max(least[0], 1) or cols < max(least[1], 1):
        return None
    if not _leaves_noise(reduced, (rows, cols)):
        return None
    if _is_short(reduced):
        return rows, cols
    rows, cols = _best(_scores(reduced.balanced, len(reduced.lags))[:rows, :cols])
    return (max(rows, least[0]), max(cols, least[1])) if rows else None


def _count_above_gap(values: Array) -> int:
    """The eigenvalues before the greatest drop, or 0 if that is not much above the later drops."""
    if len(values) == 1:
        return 1
    floored = np.maximum(values, NULL * values[0])
    drops = floored[:-1] / floored[1:]
    count = ratio_rank(values, max(1, 2 * len(values) // 3))
    later = drops[count:]
    return count if later.size and drops[count - 1] > _CLEAR_GAP * np.median(later) else 0


def _stands_apart(reduced: ReducedField, rank: Rank) -> bool:
    """Whether the plain eigenvalues drop steeply after ``rank``, and only noise lies beyond."""
    around = [reduced.plain_orders[-1][s].values[rank[s] - 1 : rank[s] + 1] for s in SIDES]
    drops = all(pair[0] >= _DROP * pair[1] for pair in around if len(pair) == 2)
    return drops and _leaves_noise(reduced, rank)


def _leaves_noise(reduced: ReducedField, rank: Rank) -> bool:
    """Whether the entries outside ``rank`` are equally persistent, or hold little of the skill.

    The first is a chi-squared test of their held-out slopes at lag 1. It assumes independent AR(1)
    entries, whose slopes have Bartlett's variance (1 - slope^2) / T. The skill is taken with and
    without balancing, since strong white noise hides some of it and balancing lifts red noise.
    """
    held, outside = reduced.balanced, np.ones(reduced.shape, bool)
    outside[: rank[0], : rank[1]] = False
    squares = np.maximum(held.squares[:, 0].sum(axis=0)[outside], 1)
    slopes = held.products[:, 0].sum(axis=0)[outside] / squares
    if len(slopes) > 1:
        scatter = np.sum(squares * (slopes - slopes.mean()) ** 2)
        if scatter < special.chdtri(len(slopes) - 1, _LEVEL) * (1 - slopes.mean() ** 2):
            return True
    skills = (_skill(fits).sum(axis=0) for fits in (held, reduced.plain))
    return any(s[rank[0] - 1, rank[1] - 1] >= _MOST_SKILL * s.max() > 0 for s in skills)


def _skill(held: HeldOutRegressions) -> Array:
    """``(fold, row rank, column rank)`` from (1, 1) on: each fold's part of the held-out skill.

    The skill is the share of the variance that forecasts of each factor from its own past explain,
    averaged over the lags. It assumes a stationary field, and folds much longer than its memory.
    """
    gains = np.mean(held.variances * held.gain(held.slopes), axis=1)
    total = np.mean(np.sum(held.variances * held.squares, axis=(0, 2, 3)))
    return np.asarray(gains.cumsum(axis=1).cumsum(axis=2) / total)


def _rank_by_skill(reduced: ReducedField, rule: ForecastRule, least: Rank) -> RankChoice:
    """The rank of fewest factors, from ``least`` on, whose skill is near the best in range."""
    folds = _skill(reduced.plain)[:, : rule.max_rank[0], : rule.max_rank[1]]
    skill, dof = folds.sum(axis=0), len(folds) - 1
    # The path gives each rank's skill, with a t-test over the folds that it is above zero.
    t_values = folds.mean(axis=0) * np.sqrt(dof) / np.maximum(folds.std(axis=0), 1e-300)
    path = [
        PathStep("forecast", i + 1, j + 1, float(skill[i, j]), float(p), bool(p < _LEVEL))
        for (i, j), p in np.ndenumerate(special.stdtr(dof, -t_values))
    ]
    skill[: max(least[0] - 1, 0)] = skill[:, : max(least[1] - 1, 0)] = -np.inf
    enough = np.argwhere(skill >= skill.max() - rule.tolerance * abs(skill.max())) + 1
    rows, cols = min(enough.tolist(), key=lambda r: (r[0] * r[1], -skill[r[0] - 1, r[1] - 1]))
    reason = (
        "This is the smallest rank whose cross-validated forecast skill is within "
        f"{rule.tolerance:.0%} of the best"
        f"{', and that keeps every clearly predictable pattern' if least > (1, 1) else ''}."
    )
    if skill[rows - 1, cols - 1] <= 0:
        reason = (
            "The field is not white noise, but in cross-validation no rank forecasts better than "
            "the mean. This one comes closest."
        )
    at_cap = _is_at_cap((rows, cols), rule.max_rank, reduced.grid)
    return RankChoice((rows, cols), "forecast", reason, path, at_cap=at_cap)


def _is_at_cap(rank: Rank, cap: Rank, grid: Rank) -> bool:
    return any(cap[s] <= rank[s] < grid[s] for s in SIDES)


def _is_short(reduced: ReducedField) -> bool:
    return len(reduced.lags.pairs(1)[0]) < FEWEST_PAIRS


def _noise(reduced: ReducedField) -> str:
    """The noise, as the reasons name it."""
    if not (value := reduced.noise_autocorrelation):
        return "the white noise around them"
    colour = "red" if value > 0 else "alternating"
    return f"the {colour} noise around them (autocorrelation {value:.2f})"


def _why_no_factors(reduced: ReducedField) -> str:
    if _is_short(reduced):
        return (
            f"With {len(reduced.lags)} steps the record is too short to tell whether anything is "
            "predictable: only very persistent patterns would show."
        )
    lags = "lag 1" if reduced.lags.order == 1 else f"lags 1 to {reduced.lags.order}"
    return f"{NO_DEPENDENCE}: at {lags}, tests cannot reject white noise at the {_LEVEL:.0%} level."
