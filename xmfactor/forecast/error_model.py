"""How large a forecast's errors are, and how they carry on from one lead to the next."""

from __future__ import annotations

import numpy as np

from xmfactor.forecast.components import ForecastSeries
from xmfactor.forecast.cross_validation import HeldOutErrors, at_leads
from xmfactor.forecast.horizon import LONGEST_MEMORY
from xmfactor.model.state import FitState
from xmfactor.numerics.autoregression import ar1
from xmfactor.numerics.linalg import spectrum
from xmfactor.numerics.types import Array

_SCALE_LIMITS = (0.1, 10.0)
"""Limits on held-out over expected variance. Where the factors leave nothing, both are rounding."""
_VOLATILITY_DECAY = 0.99
"""Tuned. In a component's recent variance, each step has this much of the next one's weight."""
_USUAL_VALUES = 10.0
"""Tuned. A component's usual variance counts as much as this many independent recent values."""


class ErrorModel:
    """error(cell, lead) = size(cell, season) [u root(lead) patterns + w remainder(cell, lead)].

    u and w are vectors of standard normal values, called the sources. The first term is the error
    in the components, with the covariance that held-out forecasts had. The second is all that the
    components leave out. It grows with the lead as the error of an AR(1) does, is scaled to its
    held-out size, and has the spatial correlation of the fit's sample of real fields. ``size``
    makes a forecast without skill as wide as the cell's own anomalies in that season. Each cell's
    error is then given its season's skewness.

    From lead to lead each source is a moving average of independent shocks, as the errors of any
    best linear forecast are. Its weights are measured, so a slow part under white weather is
    told from one that has a short memory.

    Attributes:
        state: The fit.
        components: Those of the first term.
        cycle: The year, whose parts have their own ``size``.
        n_sources: How many standard normal values make the errors of one whole field.
        leads: Those that were tested.
        roots: ``(lead + 1, component, component)``: symmetric roots of the covariances, which
            vary smoothly with the lead. The last is for a forecast with no skill.
        remainder: ``(row, column)``: the variance that the components leave.
        memory: ``(row, column)``: the AR(1) coefficient by which the remainder's error grows.
        remainder_scales: For each lead, its held-out variance over the one that those two give.
        responses: ``(lag, component + 1)``: the weights of the moving averages. The last column
            serves all the sources of the remainder.
        variances: Each component's.
        independence: For each component, the share of its squares that count as independent.
    """

    def __init__(
        self,
        state: FitState,
        components: ForecastSeries,
        held_out: HeldOutErrors,
        unit: float,
        carries_residual: bool,
    ) -> None:
        """From errors in ``unit``, of a model that does or does not forecast the residual."""
        arrays, series, leads = state.arrays, components.series, held_out.leads
        self.state, self.components, self.leads = state, components, leads
        self.cycle = state.time_plan.cycle
        self.n_sources = components.count + len(arrays["sampled_steps"])
        self.roots = _roots(held_out.covariances * unit**2, series.T @ series / len(series))
        # The remainder is the residual, and the part of the factors that the components leave.
        lesser = arrays["factors"][components.known] - components.factors(series)
        variance = state.loadings[0] ** 2 @ np.mean(lesser**2, axis=0) @ state.loadings[1].T ** 2
        self.remainder = variance + arrays["residual_deviation"] ** 2
        self.memory = arrays["residual_persistence"] * carries_residual
        cells, verified = arrays["sample_position"], ~np.isnan(held_out.remainders)
        growth = 1 - self.memory.flat[cells] ** (2 * leads[:, None])
        expected = np.sum(self.remainder.flat[cells] / unit**2 * growth * verified, axis=1)
        found = np.nansum(held_out.remainders, axis=1)
        self.remainder_scales = np.clip((found + 1e-30) / (expected + 1e-30), *_SCALE_LIMITS)
        lags = np.arange(min(2 * leads[-1], LONGEST_MEMORY))
        self.responses = at_leads(held_out.responses, leads, lags + 1, 0)
        self.responses[0] = 1
        square = np.minimum(ar1(series, components.lags) ** 2, 1)
        self.variances, self.independence = np.mean(series**2, axis=0), (1 - square) / (1 + square)

    def roots_at(self, leads: Array) -> Array:
        """``(lead, component, component)``: u times these is the error in the components."""
        return at_leads(self.roots[:-1], self.leads, leads, self.roots[-1])

    def remainder_scales_at(self, leads: Array) -> Array:
        scales = self.remainder_scales
        return at_leads(scales, self.leads, leads, max(scales[-1], 1))

    def responses_of(self, n_sources: int) -> Array:
        """``(lag, source)``, for the components and then the sources of the remainder."""
        return self.responses[:, np.minimum(np.arange(n_sources), self.components.count)]

    def volatility(self, recent: Array) -> Array:
        """A factor on each component's error, above 1 if it has lately varied more than usual.

        A quiet spell does not narrow the intervals, as it can end at any time.

        Args:
            recent: ``(member, step, component)`` up to the origin, NaN where unknown.
        """
        weights = _VOLATILITY_DECAY ** np.arange(recent.shape[1])[::-1, None] * ~np.isnan(recent)
        total = weights.sum(axis=(0, 1))
        ratio = np.nansum(weights * recent**2, axis=(0, 1))
        ratio /= np.maximum(total * self.variances, 1e-300)
        # Exponential weights that sum to n are worth about 2n equal ones.
        evidence = 2 * self.independence * total / len(recent)
        return np.sqrt(1 + np.maximum(ratio - 1, 0) * evidence / (_USUAL_VALUES + evidence))


def _roots(covariances: Array, climate: Array) -> Array:
    """Symmetric roots of the covariances, and of the climate's, made no smaller than the last."""
    widest = max(np.trace(covariances[-1]) / (np.trace(climate) or 1), 1)
    found = map(spectrum, [*covariances, widest * climate])
    return np.stack([each.vectors * np.sqrt(each.values) @ each.vectors.T for each in found])


def lead_correlations(responses: Array, leads: Array, apart: int) -> Array:
    """``(lead, source)``: the correlation of the errors at ``leads`` with those ``apart`` later.

    With the weights p of ``responses``, the error at lead h is the sum over j < h of p[j] times
    the shock at step h - j.
    """
    if apart >= len(responses):
        return np.zeros((len(leads), responses.shape[1]))
    products = np.cumsum(responses[: len(responses) - apart] * responses[apart:], axis=0)
    covariances = products[np.minimum(leads, len(products)) - 1]
    return np.asarray(covariances / _lengths(responses, leads) / _lengths(responses, leads + apart))


def moving_averages(responses: Array, leads: Array, shocks: Array) -> Array:
    """Standard normal sources with the correlations of ``lead_correlations``.

    Args:
        responses: ``(lag, source)``.
        leads: Those that are wanted.
        shocks: ``(..., lead, source)``: independent standard normal values at every lead from 1.

    Returns:
        ``(..., lead, source)`` at ``leads``.
    """
    sums = [
        np.einsum("...js,js->...s", shocks[..., max(lead - len(responses), 0) : lead, :], weights)
        for lead in leads
        for weights in [responses[:lead][::-1]]
    ]
    return np.asarray(np.stack(sums, axis=-2) / _lengths(responses, leads))


def shock_correlations(responses: Array, leads: Array) -> Array:
    """``(lead, source)``: each source's correlation with the last, if they had the same shocks."""
    products = np.cumsum(responses * responses[:, -1:], axis=0)
    lengths = _lengths(responses, leads)
    return np.asarray(products[np.minimum(leads, len(products)) - 1] / lengths / lengths[:, -1:])


def _lengths(responses: Array, leads: Array) -> Array:
    """The standard deviation of each moving average at ``leads``, for shocks of variance 1."""
    return np.sqrt(np.cumsum(responses**2, axis=0))[np.minimum(leads, len(responses)) - 1]
