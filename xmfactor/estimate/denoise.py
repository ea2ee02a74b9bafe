"""Two-way projected PCA: filters that pass the factors and block strong white noise."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xmfactor.estimate.options import Options, check_noise_room
from xmfactor.estimate.rank_rules import STREAMED_EIGENVALUES
from xmfactor.estimate.reduced import FOLDS
from xmfactor.numerics import moments
from xmfactor.numerics.autoregression import time_folds
from xmfactor.numerics.lags import Lags
from xmfactor.numerics.linalg import Spectra, flatten, ratio_rank, remove_span, spectrum
from xmfactor.numerics.types import SIDES, Array, Pair, Rank
from xmfactor.numerics.views import View

_LARGEST_RANK = 6
"""The largest noise rank that the default rule tries. A budget."""
_LARGEST_GAIN = 6.0
"""A filter that amplifies more is blocking the loadings themselves. Tuned on Example 1."""
_WORTHWHILE = 0.8
"""One more noise direction must cut the noise to this share. Tuned on Example 1."""
_WHITE = 1 / 6
"""The residual counts as white if its squared autocorrelations are under this share of the
factors'. Tuned on the real grids, whose residuals lie above it."""
_SKILL_AT_RISK = 0.05
"""Held-out steps must rule out that a filter costs this share of the skill. A convention."""
_CONFIDENT = 1.645
"""Derived: the one-sided 95% point of the normal law."""


class NoiseChoice(NamedTuple):
    """A noise rank, the rule that chose it, and the reason for the summary."""

    rank: Rank
    rule: str
    reason: str


class Denoising(NamedTuple):
    """The noise rank, the spectra of S1 and S2, and the filters W1 and W2."""

    choice: NoiseChoice
    noise: Spectra
    filters: Pair


def noise_filter(loadings: Array, noise: Array) -> Array:
    """W with W'A = I and W'U = 0, for loadings A and noise directions U.

    This is the paper's B2* (A'B2*)^-1, since B2* spans (I - UU')A. It assumes that no
    combination of the loadings lies within U.

    References:
        Gao and Tsay (2025), doi:10.1109/TIT.2025.3594536: Algorithm 1, steps 19-25.
    """
    clean = remove_span(loadings, noise)
    return clean @ np.linalg.pinv(clean.T @ clean, rcond=1e-15, hermitian=True)


def choose_noise_rank(view: View, loadings: Pair, noise: Spectra, options: Options) -> NoiseChoice:
    """Apply ``options.noise_rank``, given the spectra ``noise`` of S1 and S2."""
    rank = loadings[0].shape[1], loadings[1].shape[1]
    room = [view.shape[s] - rank[s] for s in SIDES]
    if isinstance(options.noise_rank, tuple):
        check_noise_room(options.noise_rank, rank, view.grid)
        return NoiseChoice(options.noise_rank, "given", "It was given.")
    if not min(*rank, *room) or (options.noise_rank == "auto" and not options.uses_lags):
        return NoiseChoice((0, 0), "none", "Denoising does not apply.")
    if options.noise_rank == "ratio" or not options.robust:
        return _by_ratio(view, loadings, noise, room)
    return _cross_validated(view, loadings, noise, room)


def _most_blockable(loadings: Array, noise: Array) -> int:
    """How many of the leading ``noise`` directions a filter can block and still pass ``loadings``.

    The factors correlate with the noise by chance, which gives S eigenvectors along the loadings.
    """
    overlaps = noise.T @ loadings
    # A filter's gain is 1/sqrt(1 - c^2), for the greatest cosine c between the two spans.
    cosines = [np.linalg.norm(overlaps[: k + 1], 2) for k in range(len(overlaps))]
    return int(np.sum(np.square(cosines) < 1 - _LARGEST_GAIN**-2))


def _by_ratio(view: View, loadings: Pair, noise: Spectra, room: list[int]) -> NoiseChoice:
    """The paper's rule. Its range, which the paper leaves open, ends at ``_most_blockable``."""

    def of(side: int) -> int:
        limit = max(view.shape[side] // 2, 1) if view.sees_all else STREAMED_EIGENVALUES
        most = _most_blockable(loadings[side], noise[side].vectors[:, : min(room[side], limit)])
        return ratio_rank(noise[side].values, most) if most else 0

    reason = "The eigenvalues of S drop by the greatest ratio at this rank."
    return NoiseChoice((of(0), of(1)), "ratio", reason)


def _cross_validated(view: View, loadings: Pair, noise: Spectra, room: list[int]) -> NoiseChoice:
    """The filters that let least noise through, if they forecast held-out steps no worse.

    Every filter passes the true factors whole. So a row filter is scored on the columns that hold
    no factors, where all that it passes is noise, and a column filter on such rows. The noise
    directions are estimated again without each block of time, and scored on it. This assumes,
    as the paper does, that the strong noise is white. The rule is not in the paper.
    """
    rank = loadings[0].shape[1], loadings[1].shape[1]
    directions = [noise[s].vectors[:, : min(_LARGEST_RANK, room[s])] for s in SIDES]
    core = view.core(*(np.linalg.qr(np.hstack([loadings[s], directions[s]]))[0] for s in SIDES))
    plain = core[:, : rank[0], : rank[1]]
    if not _is_white_beside(core[:, rank[0] :, rank[1] :], plain, view.lags):
        reason = "The residual is not white noise, so no filter is applied to the factors."
        return NoiseChoice((0, 0), "least-variance", reason)
    folds = [fold.test for fold in time_folds(view.lags, FOLDS)]
    most = [_most_blockable(loadings[s], directions[s]) for s in SIDES]
    filters = [_candidates(core[~fold], rank, most) for fold in folds]
    rows, cols = (_least_noise(core, side, rank, folds, filters) for side in SIDES)
    filtered = np.empty_like(plain)
    for fold, (left, right) in zip(folds, filters, strict=True):
        filtered[fold] = left[rows].T @ core[fold] @ right[cols]
    if (rows, cols) == (0, 0) or _may_cost_skill(filtered, plain, view.lags):
        reason = "No filter helps in cross-validation, so none is applied to the factors."
        return NoiseChoice((0, 0), "least-variance", reason)
    reason = "In cross-validation, these filters pass the least noise and forecast no worse."
    return NoiseChoice((rows, cols), "least-variance", reason)


def _is_white_beside(rest: Array, factors: Array, lags: Lags) -> bool:
    """Whether ``rest`` is far less predictable from its own past than ``factors`` are."""

    def predictable_share(values: Array) -> float:
        series = flatten(values)
        variances = np.einsum("te,te->e", series, series) + 1e-300
        # White noise has a mean squared autocorrelation of 1/T.
        squares = np.sum(moments.autocorrelations(series, lags) ** 2 - 1 / len(series), axis=0)
        return float(np.average(squares, weights=variances))

    return predictable_share(rest) < _WHITE * predictable_share(factors)


def _candidates(core: Array, rank: Rank, most: list[int]) -> list[list[Array]]:
    """Each side's filters of noise rank 0 to ``most``. The loadings are the first axes of core."""
    residual = flatten(core[:, rank[0] :, rank[1] :])
    stack = (residual.T @ flatten(core)).reshape(-1, *core.shape[1:])
    noise = [spectrum(matrix).vectors for matrix in moments.both_products(stack, stack)]
    return [
        [noise_filter(np.eye(len(noise[s]), rank[s]), noise[s][:, :k]) for k in range(most[s] + 1)]
        for s in SIDES
    ]


def _least_noise(
    core: Array, side: int, rank: Rank, folds: list[Array], filters: list[list[list[Array]]]
) -> int:
    """The noise rank of one side whose ``filters[fold][side][k]`` pass the least held-out noise."""
    strip = (core if side else core.swapaxes(1, 2))[:, rank[1 - side] :]
    passed = np.zeros(len(filters[0][side]))
    for fold, candidates in zip(folds, filters, strict=True):
        covariance = moments.side_product(strip[fold], strip[fold])
        passed += [np.sum(weights * (covariance @ weights)) for weights in candidates[side]]
    return int(np.argmin(passed / _WORTHWHILE ** np.arange(len(passed))))


def _may_cost_skill(filtered: Array, plain: Array, lags: Lags) -> bool:
    """Whether forecasts of the plain factors from the filtered ones may be materially worse."""
    before = moments.forecast_gains(plain, plain, lags)
    change = moments.forecast_gains(filtered, plain, lags) - before
    worst = change.mean() - _CONFIDENT * change.std() / np.sqrt(len(change))
    return bool(worst < -_SKILL_AT_RISK * before.mean())
