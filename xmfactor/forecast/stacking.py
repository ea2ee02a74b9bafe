"""The weights of the default forecast's parts, and its errors, from held-out steps."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

from xmfactor.cells.persistence import cell_persistence
from xmfactor.cells.recent import DECAYS, running_means, spread_out
from xmfactor.forecast.leads import TRIED
from xmfactor.forecast.seasonal_var import SeasonalVar
from xmfactor.forecast.volatility import recency, variance_seasons
from xmfactor.numerics.lags import Lags
from xmfactor.numerics.types import Array
from xmfactor.time.cycle import Cycle

N_PARTS = len(DECAYS) + 4
"""In order: the dynamics, what the series leave of the cell's last value, its running means, its
neighbourhood, and its own AR(1)."""

# Tuned on the records that the manual's page on forecasts names.
_FOLDS = 5
_PRIOR = np.array([0.5, *[0] * (N_PARTS - 2), 0.5])
_PRIOR_VALUES = 25.0
"""The prior counts as much as this many independent errors."""
_ORIGINS_PER_FOLD = 250
"""Not tuned: it bounds the cost on long records."""


class Sample(NamedTuple):
    """A few cells at the steps of the series. All but ``patterns`` are ``(step, cell)``."""

    anomalies: Array
    """NaN in gaps."""
    filled: Array
    neighbourhoods: Array
    patterns: Array
    """(series, cell): the value in each cell for one unit of each series."""


class Trial(NamedTuple):
    """What the held-out forecasts show, for each of ``leads`` along the first axis."""

    leads: Array
    weights: Array
    """(lead, part)"""
    covariances: Array
    """(lead, series, series): of the errors in the series."""
    leftovers: Array
    """(lead, cell): the mean square of the error that the series' errors leave, NaN if unknown."""
    links: Array
    """(lead, series + 1): each error's correlation with that of the lead before, leftovers last."""
    seasons: Array
    """(lead, constant and waves, series): the annual cycle in the log variance of the errors."""


@dataclass(frozen=True)
class _Fold:
    """Forecasts of one block of time, by a model and a mean that never saw the block."""

    inside: Array
    origins: Array
    series: Array
    anomalies: Array
    series_means: Array
    cell_parts: Array
    persistence: Array
    paths: list[Array]


class _Cases(NamedTuple):
    """The held-out forecasts of one lead: parts along the first axis, and then origins."""

    origins: Array
    series_parts: Array
    series: Array
    cell_parts: Array
    cells: Array


def held_out_trial(
    series: Array, sample: Sample, lags: Lags, cycle: Cycle, seasons: Array
) -> Trial:
    """Stack the parts: for each lead, non-negative least squares on held-out forecasts.

    The record is cut into blocks of time. The dynamics, each cell's AR(1) and the mean of each
    of ``seasons`` are estimated without a block, and forecast its steps. Leaving the mean out
    matters: anomalies from their own mean sum to zero, which makes a slow drift look as if it
    would turn back. All cells share the weights, so a sample of them is enough. A ridge draws
    the weights towards the mean of the dynamics and the AR(1), the more so the fewer independent
    errors there are: in a short record, a field of few patterns, or at a long lead.

    References:
        Breiman (1996), "Stacked regressions", Machine Learning 24, doi:10.1007/BF00117832.
    """
    blocks = lags.time_blocks(_FOLDS)
    longest = max(1, int(np.ptp(lags.step_numbers)) // (_FOLDS + 1))
    leads = [h for h in TRIED if h == 1 or (h <= longest and len(lags.pairs(h)[0]) > len(lags) / 8)]
    folds = [
        _fold(series, sample, lags, cycle, seasons, blocks == block, leads[-1])
        for block in np.unique(blocks)
    ]
    n_cells = _independent_cells(sample.filled)
    rows: list[tuple[Array, ...]] = []
    before: tuple[Array, ...] = ()
    links = np.zeros(series.shape[1] + 1)
    for lead in leads:
        cases = _cases(folds, sample.patterns, lags, lead)
        weights = _weights(cases, len(lags) * n_cells / lead)
        errors = cases.series - np.tensordot(weights, cases.series_parts, 1)
        left = cases.cells - np.tensordot(weights, cases.cell_parts, 1) - errors @ sample.patterns
        share, known = recency(lags.step_numbers)[cases.origins], ~np.isnan(left)
        left = np.where(known, left, 0)
        counted = share @ known
        leftovers = share @ left**2 / np.where(counted > 0, counted, np.nan)
        now = cases.origins, errors, left
        links, before = _links(before, now) if lead - 1 in leads else links, now
        covariance = errors.T * share @ errors / max(share.sum(), 1e-300)
        yearly = variance_seasons(errors, lags.step_numbers[cases.origins] + lead, cycle)
        rows.append((weights, covariance, leftovers, links, yearly))
    return Trial(np.array(leads), *map(np.stack, zip(*rows, strict=True)))


def _fold(
    series: Array,
    sample: Sample,
    lags: Lags,
    cycle: Cycle,
    seasons: Array,
    inside: Array,
    horizon: int,
) -> _Fold:
    member_of = (np.unique(seasons)[:, None] == seasons).astype(float)
    averaging = member_of * ~inside / np.maximum(member_of @ ~inside, 1)[:, None]

    def mean(values: Array) -> Array:
        return member_of.T @ (averaging @ values)

    series, shift = series - mean(series), mean(sample.filled)
    anomalies = sample.anomalies - shift
    later, earlier = lags.pairs(1)
    outside = ~inside[later] & ~inside[earlier]
    later, earlier = later[outside], earlier[outside]
    first, last = lags.step_numbers[inside].min(), lags.step_numbers[inside].max()
    near = (first - horizon <= lags.step_numbers) & (lags.step_numbers < last)
    origins = spread_out(np.flatnonzero(near), _ORIGINS_PER_FOLD)
    means = running_means(series, lags)
    model = SeasonalVar.fit(means[:, earlier], series[later], lags.step_numbers[earlier], cycle)
    paths = list(islice(model.steps(means[:, origins], lags.step_numbers[origins]), horizon))
    around = (sample.neighbourhoods - mean(sample.neighbourhoods))[None, origins]
    cell_parts = np.vstack([running_means(sample.filled - shift, lags)[:, origins], around])
    products, squares = anomalies[later] * anomalies[earlier], anomalies[~inside] ** 2
    pairs, values = (np.sum(~np.isnan(terms), axis=0) for terms in (products, squares))
    persistence = cell_persistence(
        np.nansum(products, axis=0) / np.maximum(pairs, 1),
        np.nansum(squares, axis=0) / np.maximum(values, 1),
        pairs,
    )
    return _Fold(
        inside, origins, series, anomalies, means[:, origins], cell_parts, persistence, paths
    )


def _cases(folds: list[_Fold], patterns: Array, lags: Lags, lead: int) -> _Cases:
    later, earlier = lags.pairs(lead)
    following = np.full(len(lags), -1)
    following[earlier] = later
    energy = patterns**2 / np.maximum(np.sum(patterns**2, axis=1, keepdims=True), 1e-300)
    found = []
    for fold in folds:
        usable = np.append(fold.inside, False)[following[fold.origins]]
        targets, decay = following[fold.origins[usable]], fold.persistence**lead
        path, means = fold.paths[lead - 1][usable], fold.series_means[:, usable]
        cells = fold.cell_parts[:, usable]
        # The series are large in scale, so each is taken to be its own neighbourhood's mean.
        series_parts = np.stack([path, 0 * path, *means, means[0], means[0] * (energy @ decay)])
        left = cells[0] - means[0] @ patterns
        cell_parts = np.stack([path @ patterns, left, *cells, cells[0] * decay])
        actual = fold.series[targets], fold.anomalies[targets]
        found.append((fold.origins[usable], series_parts, actual[0], cell_parts, actual[1]))
    joined = zip(zip(*found, strict=True), (0, 1, 0, 1, 0), strict=True)
    return _Cases(*(np.concatenate(pieces, axis) for pieces, axis in joined))


def _independent_cells(values: Array) -> float:
    """The effective number of cells: tr(C)² / tr(C²), for their covariance C."""
    square = values.T @ values
    return float(np.trace(square) ** 2 / np.sum(square**2)) if square.any() else 1.0


def _weights(cases: _Cases, n_independent: float) -> Array:
    # Importing scipy.optimize takes longer than most fits, and only forecasts need it.
    from scipy.optimize import nnls

    known = ~np.isnan(cases.cells)
    parts = (cases.cell_parts if known.all() else cases.cell_parts * known).reshape(N_PARTS, -1)
    actual = np.where(known, cases.cells, 0).ravel()
    size = actual @ actual or 1.0
    square, cross = parts @ parts.T / size, parts @ actual / size
    # The ridge is a share of the error's variance, which is tiny for very smooth series.
    unexplained = 1 - cross @ np.linalg.lstsq(square, cross)[0]
    ridge = _PRIOR_VALUES / n_independent * np.clip(unexplained, 1e-6, 1) * (np.diag(square) + 1e-3)
    root = np.linalg.cholesky(square + np.diag(ridge))
    return np.asarray(nnls(root.T, np.linalg.solve(root, cross + ridge * _PRIOR), maxiter=200)[0])


def _links(before: tuple[Array, ...], now: tuple[Array, ...]) -> Array:
    """Correlations of errors from the same origins. Each holds origins, errors and leftovers."""
    _, first, second = np.intersect1d(before[0], now[0], return_indices=True)
    sums = [
        np.append(np.sum(a[1][i] * b[1][j], axis=0), np.sum(a[2][i] * b[2][j]))
        for a, i, b, j in (
            (before, first, now, second),
            (before, first, before, first),
            (now, second, now, second),
        )
    ]
    return sums[0] / np.maximum(np.sqrt(sums[1] * sums[2]), 1e-300)
