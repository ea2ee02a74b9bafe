"""The modes and oscillations of a fit as plain arrays, each worked out once."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xmfactor.errors import InputError, check_choice, check_count
from xmfactor.model.components import LEADING_COMPONENTS, PrincipalComponents
from xmfactor.model.joint import Joint
from xmfactor.model.regression import FieldRegression, mapped_count
from xmfactor.modes import validation
from xmfactor.modes.ordering import LEADS, ORDERS, Order, mode_weights
from xmfactor.modes.oscillations import Frequency, find_cycles
from xmfactor.numerics.linalg import spectrum, whitening
from xmfactor.numerics.types import Array

_PAIRS_PER_COMPONENT = 12
"""Derived: regressing on k series overfits by k / n of the variance, here at most a twelfth."""
_FEWEST_SEARCHED = 3
"""Room for one oscillation and one other mode, however short the record."""
_CLEARLY_BETTER = 0.06
"""A gain in mean skill. Tuned on large and on small slow patterns in red noise. It favours the
wider search, as missing a small pattern costs more than overfitting a large one."""


@dataclass(frozen=True)
class Modes:
    """Uncorrelated series of variance 1. Arrays with no other note have one value for each."""

    by: Order
    weights: Array
    """``(factor, mode)``, for ``Analysis.series``."""
    series: Array
    """``(step, mode)``, at the steps where every part holds data."""
    shares: Array
    skill: Array
    """``(mode, lead)``"""
    predictable_for: Array
    """NaN for a mode with no significant skill."""
    timescale: Array
    reproducibility: Array
    trend_fraction: Array

    def __len__(self) -> int:
        return len(self.skill)

    @property
    def supported(self) -> Array:
        return np.asarray(~np.isnan(self.predictable_for))


@dataclass(frozen=True)
class Oscillation:
    """Its two series are the strongest stage of the cycle, and the stage a quarter cycle later."""

    frequency: Frequency
    weights: Array
    """``(factor, stage)``"""
    series: Array
    """``(step, stage)``"""
    share: float

    @property
    def clarity(self) -> float:
        """The share of the field's variance that it carries through a quarter of a cycle."""
        return float(self.share * np.exp(-np.pi * self.frequency.damping / self.frequency.angle))


class Analysis:
    """The modes and oscillations of a fit of one part or several.

    The series come from the factors. Their maps, shares and reproducibility come from the
    regression of the whole field on them. Where the fit lacks the sums for that, they are those of
    the common component.
    """

    def __init__(self, joint: Joint) -> None:
        self.joint, self.components = joint, PrincipalComponents(joint)
        self.regression = FieldRegression(joint)
        self._modes: dict[tuple[Order, int | None], Modes] = {}

    @property
    def available(self) -> int:
        """How many modes there are."""
        return len(self.components)

    @property
    def leading(self) -> int:
        """How many components the dynamics are estimated among."""
        return self._affordable(LEADING_COMPONENTS)

    def check_available(self, count: int) -> int:
        if count > self.available:
            raise InputError(
                f"The fit's factors hold {self.available} modes, not {count}. Ask for fewer, or "
                "refit with a larger rank."
            )
        return count

    def modes(self, by: Order, count: int | None = None) -> Modes:
        """The first ``count``. By default up to the last leading one with held-out skill."""
        check_choice("by", by, ORDERS)
        count = None if count is None else check_count("n", count)
        if (by, count) not in self._modes:
            self._modes[by, count] = self._find_modes(by, count)
        return self._modes[by, count]

    @cached_property
    def oscillations(self) -> list[Oscillation]:
        """The clearest first."""
        if self.leading < 2:
            return []
        scores = self.components.scores[:, : self.leading]
        cycles = find_cycles(scores / scores.std(axis=0), self.components.lags)
        found = [self._oscillation(*cycle) for cycle in cycles]
        return sorted(found, key=lambda oscillation: -oscillation.clarity)

    def series(self, weights: Array, factors: list[Array]) -> Array:
        """The series that ``weights`` give, as ``(member, time, series)``.

        Args:
            weights: Those of some ``Modes`` or of an ``Oscillation``.
            factors: Each part's ``(member, time, row factor, column factor)``, on the same steps.
        """
        return self.components.series(weights, factors)

    def maps(self, series: Array, part: int) -> Array:
        """One part's maps of ``(step, series)``, as ``(series, row, column)`` in its own units."""
        state = self.joint.parts[part].state
        maps = np.empty((series.shape[1], *state.frame.shape[2:]))
        for index, covered in enumerate(self.regression.covers(series)):
            if covered:
                maps[index] = self.regression.slope(series[:, index], part)
            else:
                common = self.components.common_maps(series[:, [index]], part)
                maps[index] = state.climatology.unscale(common[0])
        return maps

    def shares(self, series: Array) -> Array:
        """The share of the weighted anomaly variance that each of ``(step, series)`` explains."""
        shares = self.components.shares(series)
        for index in np.flatnonzero(self.regression.covers(series)):
            shares[index] = self.regression.share(series[:, index])
        return shares

    @cached_property
    def leading_shares(self) -> Array:
        """The shares of all the leading modes by predictability, with or without skill."""
        return self.shares(self._ordered("predictability", self.leading, self.leading)[1])

    def _affordable(self, most: int) -> int:
        pairs = len(self.components.lags.pairs(1)[0])
        return min(self.available, most, max(pairs // _PAIRS_PER_COMPONENT, _FEWEST_SEARCHED))

    @cached_property
    def _searched_for_persistence(self) -> int:
        """All the components that have maps, unless the leading ones give a clearly better mode.

        A small, slow pattern can lie beyond the leading components, but more of them overfit more.
        """
        wide, narrow = self._affordable(mapped_count(self.components)), self.leading

        def skill(searched: int) -> float:
            _, first = self._ordered("persistence", searched, 1)
            found = validation.held_out_skill(self.components, first, "persistence", searched)
            return float(np.nansum(found[0, :LEADS]) / LEADS)

        return wide if wide == narrow or skill(narrow) < skill(wide) + _CLEARLY_BETTER else narrow

    def _ordered(self, by: Order, searched: int, count: int) -> tuple[Array, Array]:
        """The weights on the factors and the series of the first modes, with any signs."""
        components, width = self.components, max(searched, count)
        scores = components.scores[:, :width]
        weights = mode_weights(scores, components.lags, searched, by)[:, :count]
        return components.weights[:, :width] @ weights, scores @ weights

    def _find_modes(self, by: Order, count: int | None) -> Modes:
        components, lags = self.components, self.components.lags
        self.check_available(count or 0)
        if not self.available:
            none = np.empty(0)
            return Modes(
                by, components.weights, components.scores, none, none[:, None], *[none] * 4
            )
        searched = self._searched_for_persistence if by == "persistence" else self.leading
        # All modes with maps are paired with those of each half, however few are asked for.
        weights, series = self._ordered(by, searched, max(count or 0, mapped_count(components)))
        reproducibility = self._reproducibility(series, by, searched)
        skill = validation.held_out_skill(
            components, series[:, : count or self.leading], by, searched
        )
        leads = validation.predictable_for(skill, lags)
        count = count or 1 + np.flatnonzero(~np.isnan(leads)).max(initial=0)
        signs = components.signs(series[:, :count])
        series, skill = series[:, :count] * signs, skill[:count]
        return Modes(
            by,
            weights[:, :count] * signs,
            series,
            self.shares(series),
            skill,
            leads[:count],
            validation.timescales(series, lags),
            reproducibility[:count],
            validation.trend_fraction(series, lags),
        )

    def _reproducibility(self, series: Array, by: Order, searched: int) -> Array:
        components, covered = self.components, self.regression.covers(series)
        found = np.zeros(len(covered))
        if not covered.all():
            width = max(2 * LEADING_COMPONENTS, searched, len(covered))
            products = validation.common_half_products(components, width)
            found = validation.reproducibility(components, series, by, searched, products)
        if covered.any():
            products = self.regression.half_products(components.scores)
            found[covered] = validation.reproducibility(
                components, series[:, covered], by, searched, products
            )
        return found

    def _oscillation(self, amplitude: Array, frequency: Frequency) -> Oscillation:
        """Two uncorrelated series in the plane of a complex amplitude, turning the same way.

        ``amplitude`` has the complex weights on the first components, scaled to variance 1.
        """
        components, width = self.components, len(amplitude)
        scores = components.scores[:, :width]
        plane = np.column_stack([amplitude.real, amplitude.imag]) / scores.std(axis=0)[:, None]
        turn = whitening(scores @ plane)[0]
        patterns = (scores @ plane @ turn).T @ scores
        turn = turn @ spectrum(patterns @ patterns.T).vectors
        turn[:, 1] *= np.sign(np.linalg.det(turn))
        weights = plane @ turn * components.signs(scores @ plane @ turn[:, :1])
        series = scores @ weights
        share = float(self.shares(series).sum())
        return Oscillation(frequency, components.weights[:, :width] @ weights, series, share)
