"""The default loadings: the paper's, from a good start, unless strong white noise captures them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from xmfactor.estimate.algorithm import find_loadings
from xmfactor.estimate.balance import Balance, Balanced
from xmfactor.estimate.estimates import Loadings
from xmfactor.estimate.iteration import SPARE_VECTORS, Eigenbasis, Stop, iterate
from xmfactor.estimate.options import Options, WhiteNoiseRule
from xmfactor.estimate.rank.choice import choose_rank
from xmfactor.estimate.reduced import SIZE, ReducedField
from xmfactor.numerics.linalg import Spectra, Spectrum, distance, leading, merge_bases
from xmfactor.numerics.moments import forecast_gains
from xmfactor.numerics.types import SIDES, Rank
from xmfactor.numerics.views import View

_APART, _BETTER = 0.8, 0.5
"""How far the balanced loadings must lie from the paper's, and what share of held-out skill they
must gain, to replace them. Both are in units of 1/sqrt(T), and tuned on Example 1."""
_RED = 2.0
"""Balancing also favours small patterns of red noise, so it must gain more where there are any:
this many times the background's autocorrelation. Tuned on sea-level pressure and 500 hPa height,
whose forecasts it does not improve."""
_LARGEST_REDUCED_FIELD = 900
"""Entries. A budget, beyond which a given rank goes unprotected."""


def robust_loadings(view: View, options: Options, stop: Stop) -> Loadings:
    """Choose the rank, and estimate at it in one way whichever rule chose it."""
    reduced = ReducedField.of(view)
    initial = view.lagged if view.has_moments else reduced.lagged()
    if isinstance(options.rank, WhiteNoiseRule):
        choice = find_loadings(view, options, stop).choice
    else:
        choice = choose_rank(view, initial, options, reduced)
    if choice.rank == (0, 0):
        return Loadings(choice, initial, Eigenbasis(initial))
    start, balance = _start(view, reduced, choice.rank)
    return refined(view, Loadings(choice, initial, Eigenbasis(start), balance), stop)


def refined(view: View, loadings: Loadings, stop: Stop) -> Loadings:
    """Iterate on from ``loadings``, at their rank and under their balance."""
    rank, start, balance = loadings.choice.rank, loadings.basis.spectra, loadings.balance
    if balance is None:
        return replace(loadings, basis=iterate(view, start, rank, stop))
    rows, cols = (Spectrum(start[s].values, balance.applied(s, start[s].vectors)) for s in SIDES)
    basis = iterate(Balanced(view, balance), (rows, cols), rank, stop)
    return replace(loadings, basis=replace(basis, spectra=balance.undone(basis.spectra)))


def _start(view: View, reduced: ReducedField, rank: Rank) -> tuple[Spectra, Balance | None]:
    """The digest's loadings: the balanced ones if they forecast held-out steps clearly better."""
    rows, cols = (SIZE if count <= SIZE else count + SPARE_VECTORS for count in rank)
    if (
        max(rank) > SIZE
        and min(rows, view.shape[0]) * min(cols, view.shape[1]) <= _LARGEST_REDUCED_FIELD
    ):
        reduced = ReducedField.of(view, (rows, cols))
    if any(rank[s] > reduced.shape[s] for s in SIDES):
        return view.lagged, None
    inner = Balance((np.eye(reduced.shape[0]), np.eye(reduced.shape[1])), reduced.scales)
    orders = [inner.undone(order) for order in reduced.balanced_orders]
    papers, ours = leading(reduced.plain_orders[-1], rank), leading(orders[-1], rank)
    chance = 1 / np.sqrt(len(reduced.lags))
    if max(distance(papers[s], ours[s]) for s in SIDES) > _APART * chance:
        plain = _held_out_gain(reduced, reduced.plain_orders, rank, None)
        balanced = _held_out_gain(reduced, orders, rank, inner)
        if balanced > plain + (_BETTER * chance + _RED * abs(reduced.background)) * abs(plain):
            return _padded(reduced.lifted(orders[-1]), rank), Balance(reduced.bases, reduced.scales)
    return _padded(reduced.lifted(reduced.plain_orders[-1]), rank), None


def _held_out_gain(
    reduced: ReducedField, orders: list[Spectra], rank: Rank, balance: Balance | None
) -> float:
    """The squared error that forecasts of the common component save, on steps its loadings lack."""
    total = 0.0
    for inside, order in zip(reduced.in_fold, orders, strict=False):
        rows, cols = leading(order, rank)
        projected = factors = rows.T @ reduced.values @ cols
        if balance:
            factors = balance.filter(0, rows).T @ reduced.values @ balance.filter(1, cols)
        total += inside @ forecast_gains(factors, projected, reduced.lags)
    return float(total)


def _padded(spectra: Spectra, rank: Rank) -> Spectra:
    """With spare directions, which a digest of a field of low rank may lack."""

    def of(side: int) -> Spectrum:
        values, vectors = spectra[side]
        size = min(rank[side] + SPARE_VECTORS, len(vectors))
        if vectors.shape[1] >= size:
            return spectra[side]
        return Spectrum(values, merge_bases([vectors, np.eye(len(vectors), size)], size))

    return of(0), of(1)
