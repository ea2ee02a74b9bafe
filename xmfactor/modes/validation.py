"""How far each mode can be trusted: its held-out skill, its reproducibility and its memory."""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag

from xmfactor.modes.components import Components, widening_lags
from xmfactor.modes.ordering import Order, mode_weights, propagator
from xmfactor.numerics.lags import Lags
from xmfactor.numerics.types import Array

FOLDS = 5
LONGEST_LEAD = 36
_CHANCE_GAIN = 6.63
"""Derived: the 99% point of chi-square(1), which n times one useless predictor's R² follows."""


def held_out_skill(components: Components, weights: Array, by: Order) -> Array:
    """One less the squared error of forecasts over that of climatology, as ``(mode, lead)``.

    Each of ``FOLDS`` stretches of time is left out in turn. The mean, climatology and trend,
    the modes and their autoregression are all estimated from the other steps, and the forecasts
    are of those modes, each paired with the mode of the whole record that it resembles. NaN
    where no two steps lie so far apart.

    The loadings cannot be estimated again without the data. So the skill that they could have
    drawn from noise is deducted, which matters only for a mode that is hardly above the noise.
    """
    lags, scores = components.lags, components.scores[:, : len(weights)]
    leads = int(np.clip(len(np.unique(lags.step_numbers)) // 4, 1, LONGEST_LEAD))
    sums, blocks = np.zeros((2, weights.shape[1], leads)), lags.time_blocks(FOLDS)
    for held in (blocks == fold for fold in np.unique(blocks)):
        anomalies, training = components.rebased(len(weights), ~held), lags.subset(~held)
        series = anomalies @ mode_weights(anomalies[~held], training, components.leading, by)
        if not series.size:
            continue
        ours, theirs = _paired(scores[~held] @ weights, series[~held])
        step = _cautious_propagator(series[~held], training, components.leading)
        power = np.eye(len(step))[:, theirs]
        for lead in range(leads):
            present, past = (steps[held[lags.pairs(lead + 1)[0]]] for steps in lags.pairs(lead + 1))
            truth, power = series[present][:, theirs], step @ power
            sums[0, ours, lead] += np.sum((truth - series[past] @ power) ** 2, axis=0)
            sums[1, ours, lead] += np.sum(truth**2, axis=0)
    skill = 1 - sums[0] / np.where(sums[1] > 0, sums[1], np.nan)
    drawn = components.overfit / np.maximum(components.combine(weights).shares, 1e-300)
    return np.asarray(skill - np.clip(skill, 0, drawn[:, None]))


def supported(skill: Array, lags: Lags) -> Array:
    """Whether each mode's skill one step ahead is more than chance would give."""
    return np.asarray(skill[:, 0] * len(lags.pairs(1)[0]) > _CHANCE_GAIN)


def _cautious_propagator(series: Array, lags: Lags, leading: int) -> Array:
    """Each mode's own autoregression, with the couplings among the leading ones shrunk.

    They are shrunk by the share of their sum of squares that sampling error would give.
    """
    present, past = lags.pairs(1)
    own = np.clip(np.sum(series[present] * series[past], axis=0) / max(len(past), 1), -1, 1)
    full = propagator(series[:, :leading], lags)
    coupling = full - np.diag(np.diag(full))
    chance = (len(full) - 1) * np.sum(1 - np.sum(full**2, axis=0)) / max(len(past), 1)
    doubt = min(chance / (np.sum(coupling**2) or 1), 1)
    return block_diag(full - doubt * coupling, np.diag(own[leading:]))


def _paired(ours: Array, theirs: Array) -> tuple[Array, Array]:
    """Columns of each that correspond: each of ours in turn takes the closest that is left."""
    closeness, taken = np.abs(ours.T @ theirs), []
    for row in closeness[: theirs.shape[1]]:
        taken.append(int(np.argmax(row)))
        closeness[:, taken[-1]] = -1
    return np.arange(len(taken)), np.array(taken, int)


def reproducibility(components: Components, weights: Array, by: Order) -> Array:
    """The uncentred correlation between each mode's patterns in the two halves of the record.

    Each half has modes of its own, estimated within the loadings that the halves share.
    """
    lags, scores = components.lags, components.scores[:, : len(weights)]
    patterns = np.zeros((2, weights.shape[1], len(weights)))
    for index, found in enumerate(patterns):
        half = lags.time_blocks(2) == index
        anomalies = components.rebased(len(weights), half)[half]
        series = anomalies @ mode_weights(anomalies, lags.subset(half), components.leading, by)
        ours, theirs = _paired(scores[half] @ weights, series)
        found[ours] = series[:, theirs].T @ anomalies
    sizes = np.linalg.norm(patterns, axis=2).prod(axis=0)
    return np.minimum(np.abs(patterns.prod(axis=0).sum(axis=1)) / np.where(sizes > 0, sizes, 1), 1)


def timescales(series: Array, lags: Lags) -> Array:
    """The lag at which the size of each series' autocorrelation first falls to 1/e.

    It is interpolated in the logarithm, so an AR(1) gives -1 / ln(slope). A series that stays
    correlated gets the longest lag that was tried, at most half the record.
    """
    tried, logs = [0], [np.zeros(series.shape[1])]
    for lag in widening_lags(int(np.ptp(lags.step_numbers)) // 2):
        present, past = lags.pairs(int(lag))
        if len(present) and np.min(logs, axis=0).max(initial=-1) > -1:
            later, earlier = series[present], series[past]
            size = np.sqrt(np.sum(later**2, axis=0) * np.sum(earlier**2, axis=0))
            correlation = np.abs(np.sum(later * earlier, axis=0)) / np.maximum(size, 1e-300)
            tried.append(lag)
            logs.append(np.log(np.maximum(correlation, 1e-300)))
    decay = np.maximum.accumulate(-np.array(logs), axis=0)
    return np.array([_crossing(np.array(tried), column) for column in decay.T])


def _crossing(lags: Array, decay: Array) -> float:
    after = int(np.searchsorted(decay, 1))
    return float(np.interp(1, decay[after - 1 : after + 1], lags[after - 1 : after + 1]))
