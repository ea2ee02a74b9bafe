"""How far each mode can be trusted: its held-out skill, its reproducibility and its memory."""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import linear_sum_assignment

from xmfactor.model.components import PrincipalComponents
from xmfactor.model.state import FitState
from xmfactor.modes.ordering import Order, mode_weights, propagator
from xmfactor.numerics.autoregression import ar1, time_folds
from xmfactor.numerics.lags import Lags
from xmfactor.numerics.types import Array

FOLDS = 5
LONGEST_LEAD = 36
USEFUL_SKILL = 0.25
"""A convention: the skill of a forecast that correlates 0.5 with what happens."""
_BUFFER_SHARE = 1 / 30
"""Of the record, on each side of a held-out block. Tuned on red noise. A leak across the block's
edges matters only if the memory is a fair part of the record, so the buffer grows with that."""
_POOL = 128
"""A budget: the components of the whole record from which each fold takes its own."""
_CHANCE_GAIN = 6.63
"""Derived: the 99% point of chi-square(1), which n times one useless predictor's R² follows."""


def held_out_skill(
    components: PrincipalComponents, series: Array, by: Order, searched: int
) -> Array:
    """One less the squared error of forecasts over that of climatology.

    Each of ``FOLDS`` blocks of time is left out in turn, with a buffer on either side. The mean,
    climatology and trend, the principal components, the modes and their autoregression are all
    estimated from the other steps. Two forecasts are scored, and the lower skill is given:

    - of the fold's own k-th mode. Nothing leaks into it, but it may be another pattern than the
      whole record's k-th, as when a fold mixes El Niño with a trend;
    - of the whole record's k-th series, as a combination of the fold's modes. Alone, this would
      leak: those series are the ones that happen to do well on the held-out steps.

    The loadings cannot be estimated again without the data. So the skill that they could have
    drawn from noise is deducted, which matters only for a mode that is hardly above the noise.

    Args:
        components: Those that the modes were found among.
        series: ``(step, mode)``: the first modes of the whole record.
        by: Their order.
        searched: How many components that order searched.

    Returns:
        ``(mode, lead)``, NaN where no two steps lie so far apart.
    """
    lags, count = components.lags, series.shape[1]
    times = len(np.unique(lags.step_numbers))
    leads = int(np.clip(times // 4, 1, LONGEST_LEAD))
    errors, squares = np.zeros((2, 2 * count, leads))
    for train, test in time_folds(lags, FOLDS, int(times * _BUFFER_SHARE)):
        anomalies, training = components.anomalies(max(_POOL, count), train), lags.subset(train)
        own = anomalies @ mode_weights(anomalies[train], training, searched, by)
        if not own.size:
            continue
        step = _shrunk_propagator(own[train], training, searched)
        weights = np.hstack([np.eye(len(step), count), own[train].T @ series[train] / train.sum()])
        scored = own @ weights
        for lead in range(leads):
            present, past = (steps[test[lags.pairs(lead + 1)[0]]] for steps in lags.pairs(lead + 1))
            truth, weights = scored[present], step @ weights
            errors[:, lead] += np.sum((truth - own[past] @ weights) ** 2, axis=0)
            squares[:, lead] += np.sum(truth**2, axis=0)
    skill = np.minimum(*np.split(1 - errors / np.where(squares > 0, squares, np.nan), 2))
    joint = components.joint
    overfit = joint.shares @ [_overfit(part.state) for part in joint.parts]
    drawn = overfit / np.maximum(components.shares(series), 1e-300)
    return np.asarray(skill - np.clip(skill, 0, drawn[:, None]))


def _overfit(state: FitState) -> float:
    """The share of the field's variance that fitting one factor's loadings draws from noise.

    It is the penalty of Mallows's Cp: 2 * parameters * a cell's noise variance / steps.
    """
    (r1, r2), observed = state.rank, state.climatology.observed
    unexplained = np.clip(1 - state.arrays["explained_variance_ratio"].sum(), 0, 1)
    per_cell = unexplained / max(observed.sum() - r1 * r2, 1)
    return float(2 * (sum(observed.shape) - r1 - r2) * per_cell / state.known.sum())


def predictable_for(skill: Array, lags: Lags) -> Array:
    """The lead up to which each mode's skill is useful, and more than chance would give.

    Forecasts h steps ahead overlap, so n of them are only about n / h independent trials.
    The result is NaN for a mode whose skill is no more than chance's even one step ahead.
    """
    trials = len(lags.pairs(1)[0]) / np.arange(1, skill.shape[1] + 1)
    proven = skill * trials > _CHANCE_GAIN
    leads = np.cumprod(proven & (skill >= USEFUL_SKILL), axis=1).sum(axis=1)
    return np.where(proven[:, 0], leads, np.nan)


def _shrunk_propagator(series: Array, lags: Lags, searched: int) -> Array:
    """Each mode's own autoregression, with the couplings among the searched ones shrunk.

    They are shrunk by the share of their sum of squares that sampling error would give.
    """
    full, own = propagator(series[:, :searched], lags), ar1(series[:, searched:], lags)
    coupling = full - np.diag(np.diag(full))
    chance = (len(full) - 1) * np.sum(1 - np.sum(full**2, axis=0)) / max(len(lags.pairs(1)[0]), 1)
    doubt = min(chance / (np.sum(coupling**2) or 1), 1)
    return block_diag(full - doubt * coupling, np.diag(np.clip(own, -1, 1)))


def reproducibility(
    components: PrincipalComponents, series: Array, by: Order, searched: int, products: Array
) -> Array:
    """The uncentred correlation between each mode's weighted maps in the two halves of the record.

    Each half has its own climatology and modes, but the halves share the fit's loadings. A half's
    modes are paired one to one with the ``series``, so as to explain most of their variance.
    The other arguments are as for ``held_out_skill``. ``products`` has the inner products of the
    first components' maps in the halves, as ``(half, component, half, component)``.
    """
    lags, width = components.lags, products.shape[1]
    weights = np.zeros((2, width, series.shape[1]))
    for index, found in enumerate(weights):
        half = lags.time_blocks(2) == index
        anomalies = components.anomalies(width, half)[half]
        own = mode_weights(anomalies, lags.subset(half), searched, by)
        likeness = (series[half].T @ anomalies @ own) ** 2
        modes, partners = linear_sum_assignment(likeness, maximize=True)
        found[:, modes] = own[:, partners]
    inner = np.einsum("him,higj,gjm->hgm", weights, products, weights, optimize=True)
    sizes = np.sqrt(np.maximum(inner[0, 0] * inner[1, 1], 0))
    return np.minimum(np.abs(inner[0, 1]) / np.where(sizes > 0, sizes, np.inf), 1)


def common_half_products(components: PrincipalComponents, width: int) -> Array:
    """The ``products`` for ``reproducibility`` of maps of the common component alone."""
    halves = (components.lags.time_blocks(2) == index for index in range(2))
    anomalies = (components.anomalies(width, half)[half] for half in halves)
    # The components' own maps are orthonormal, so they serve as cells.
    maps = np.array([each.T @ each for each in anomalies])
    return np.tensordot(maps, maps, (2, 2))


def trend_fraction(series: Array, lags: Lags) -> Array:
    """The share of each centred series' variance that a straight line in time makes up."""
    time = lags.step_numbers - lags.step_numbers.mean()
    return np.asarray((time @ series) ** 2 / (time @ time) / np.sum(series**2, axis=0))


def timescales(series: Array, lags: Lags) -> Array:
    """The lag at which the size of each series' autocorrelation first falls to 1/e.

    It is interpolated in the logarithm, so an AR(1) gives -1 / ln(slope). A series that stays
    correlated gets the longest lag that was tried, at most half the record.
    """
    tried, logs = [0], [np.zeros(series.shape[1])]
    longest = max(int(np.ptp(lags.step_numbers)) // 2, 1)
    # Every short lag is tried, and then each about a fifth longer.
    for lag in np.unique(np.geomspace(1, longest, 2 + int(6 * np.log(longest))).round()):
        present, past = lags.pairs(int(lag))
        if len(present) and np.min(logs, axis=0).max(initial=-1) > -1:
            later, earlier = series[present], series[past]
            size = np.sqrt(np.sum(later**2, axis=0) * np.sum(earlier**2, axis=0))
            correlation = np.abs(np.sum(later * earlier, axis=0)) / np.maximum(size, 1e-300)
            tried.append(lag)
            logs.append(np.log(np.maximum(correlation, 1e-300)))
    decay = np.maximum.accumulate(-np.array(logs), axis=0)
    ends = np.sum(decay < 1, axis=0) + 1
    return np.array([np.interp(1, decay[:end, i], tried[:end]) for i, end in enumerate(ends)])
