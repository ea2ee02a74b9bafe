"""From the option ``rank`` to the rule that it names."""

from __future__ import annotations

from dataclasses import replace

from xmfactor.estimate.options import ForecastRule, Options, RatioRule, WhiteNoiseRule
from xmfactor.estimate.rank.automatic import automatic_rank, forecast_rank
from xmfactor.estimate.rank.ratio import by_ratio
from xmfactor.estimate.rank.trail import RankChoice
from xmfactor.estimate.rank.white_noise import by_white_noise
from xmfactor.estimate.reduced import FOLDS, SIZE, ReducedField
from xmfactor.numerics.linalg import Spectra
from xmfactor.numerics.views import View


def choose_rank(
    view: View, spectra: Spectra, options: Options, reduced: ReducedField | None = None
) -> RankChoice:
    """``reduced`` is the view's default one, where the caller has it already."""
    rule = options.rank
    if isinstance(rule, tuple):
        return RankChoice(rule, "given", "The rank was given.")
    if isinstance(rule, WhiteNoiseRule):
        return by_white_noise(view, spectra, rule, options.seed, "initial")
    if isinstance(rule, RatioRule):
        return by_ratio(view, spectra, rule, options)
    if isinstance(rule, ForecastRule):
        return forecast_rank(_reduced_for(rule, view, reduced), rule)
    return automatic_rank(reduced or ReducedField.of(view))


def _reduced_for(rule: ForecastRule, view: View, default: ReducedField | None) -> ReducedField:
    if default and rule.folds == FOLDS and max(rule.max_rank) <= SIZE:
        return default
    return ReducedField.of(
        view, (max(rule.max_rank[0], SIZE), max(rule.max_rank[1], SIZE)), rule.folds
    )


def estimated_again(
    view: View, spectra: Spectra, first: RankChoice, options: Options
) -> RankChoice:
    """The paper repeats its diagonal path on the iterated eigenvectors."""
    if not isinstance(options.rank, WhiteNoiseRule):
        return first
    again = by_white_noise(view, spectra, options.rank, options.seed, "final")
    return replace(again, path=first.path + again.path, initial=first.rank)
