"""Reasons to doubt a fit: the cautions of its summary, and the warnings when it is made."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

import numpy as np

from xmfactor.cells.harmonics import waves
from xmfactor.errors import ConvergenceWarning, warn
from xmfactor.estimate.automatic_rank import FEWEST_PAIRS
from xmfactor.estimate.solvers import Solution
from xmfactor.model.state import FitState
from xmfactor.numerics.autoregression import ar1
from xmfactor.numerics.linalg import flatten
from xmfactor.report.findings import calendar_cycles

_TREND_SHARE = 0.05
"""Of the factors' variance. A convention: a smaller trend hardly moves a pattern or a forecast."""
_TREND_CHANCE = 6.63
"""Derived: the 99% point of chi-squared with one degree of freedom."""
_NAMED = 3
"""How many more parts a shared caution names, before it counts the rest."""


def cautions(state: FitState, with_trend: bool = True) -> list[str]:
    """Reasons to doubt the rank and the factors, each with the next step."""
    found, more = [], 2 * max(state.rank)
    if state.settings.rank_at_cap:
        found.append(
            "The rank is at the largest that its rule tries, so smaller predictable patterns may "
            f"be left out. To look further, use rank=xmfactor.ForecastRule(max_rank=({more}, "
            f"{more}))."
        )
    pairs = len(state.known_factors()[1].pairs(1)[0])
    if state.settings.rank_rule != "given" and pairs < FEWEST_PAIRS:
        found.append(
            f"Only {pairs} steps follow another, which is too few to be sure of the rank. Use a "
            "longer record, pool ensemble members with member_dim=, or compare with rank='ratio'."
        )
    return found + (_trend_cautions(state) if with_trend else [])


def _trend_cautions(state: FitState) -> list[str]:
    """Flag a linear trend that is large, and larger than AR(1) noise would show by chance."""
    factors, lags = state.known_factors()
    if state.settings.detrend or not factors.any():
        return []
    series = flatten(factors) / np.abs(factors).max()
    time = lags.step_numbers - lags.step_numbers.mean()
    trend = np.outer(time, time @ series / (time @ time))
    rest = series - trend
    memory = np.clip(ar1(rest, lags, pooled=True), 0, 0.999)
    by_chance = np.sum(rest**2) / len(series) * (1 + memory) / (1 - memory)
    share = np.sum(trend**2) / np.sum(series**2)
    if share < _TREND_SHARE or np.sum(trend**2) < _TREND_CHANCE * by_chance:
        return []
    return [
        f"A linear trend makes up {share:.0%} of the factors' variance. It counts as predictable, "
        "and forecasts fall behind it at long leads. To leave it out, fit with detrend=True."
    ]


def merged(texts: Mapping[str, Sequence[str]]) -> list[str]:
    """Each part's cautions after its name. Those that differ only in figures are given once."""
    kinds: dict[str, list[tuple[str, str]]] = {}
    for name, own in texts.items():
        for text in own:
            kinds.setdefault(re.sub(r"\d+", "", text), []).append((name, text))
    lines = []
    for (name, text), *others in kinds.values():
        named = "; ".join(other for other, _ in others[:_NAMED])
        more = f" and {len(others) - _NAMED} more" * (len(others) > _NAMED)
        lines.append(f"{name}: {text}" + f" Likewise {named}{more}." * bool(others))
    return lines


def warn_once(caught: Mapping[str, Sequence[Warning]]) -> None:
    """Give each part's warnings, but not the same one for every layer."""
    for category in dict.fromkeys(type(each) for own in caught.values() for each in own):
        texts = {n: [str(w) for w in own if type(w) is category] for n, own in caught.items()}
        for text in merged(texts):
            warn(text, category)


def warn_about(state: FitState, solution: Solution) -> None:
    """Warn of loadings that did not settle, a harmful noise rank, and a cycle that was left in."""
    settings = state.settings
    if not settings.converged:
        changes = solution.loadings.basis.changes
        how = (
            f"after {settings.reads} reads of the data"
            if solution.loadings.basis.converged
            else f"in {len(changes)} iterations (the last moved them by {changes[-1]:.1e})"
        )
        warn(
            f"The loadings did not converge {how}. The last factor may be too close to the next "
            "to tell apart: try another rank, or raise max_iter or tol.",
            ConvergenceWarning,
        )
    if not solution.factors.any():
        return
    if settings.noise_rank_rule in ("given", "ratio"):
        plain = np.sum(solution.view.core(*solution.pair) ** 2)
        if (inflation := np.sum(solution.factors**2) / plain) > 1.1:
            warn(
                f"noise_rank={settings.noise_rank} inflates the variance of the factors "
                f"{inflation:.3g} times: the noise directions lie too close to the loadings. "
                "Use noise_rank='auto' or (0, 0)."
            )
    if settings.seasonal is None:
        _warn_of_cycle(state)


def _warn_of_cycle(state: FitState) -> None:
    factors, lags = state.known_factors()
    series = flatten(factors) / np.abs(factors).max()
    for name, period in calendar_cycles(state.time_plan.time_axis).items():
        if period < 1.9 or np.ptp(lags.step_numbers) < 1.9 * period:
            continue
        design = waves(2 * np.pi * lags.step_numbers / period, 2)
        fitted = design @ np.linalg.lstsq(design, series, rcond=1e-3)[0]
        share = np.sum(fitted**2) / np.sum(series**2)
        if share > 0.5 + 2 / len(series):
            warn(
                f"The {name} cycle makes up {share:.0%} of the factors' variance, and hides other "
                "patterns. Remove it with seasonal='anomaly' or seasonal='difference'."
            )
            return
