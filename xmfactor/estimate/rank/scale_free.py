"""The rows and columns that are more predictable than the background, whatever their size."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xmfactor.estimate.rank.trail import PathStep
from xmfactor.estimate.reduced import HeldOut, ReducedField
from xmfactor.numerics.types import Array, Rank

_FAINT = 0.15
"""An entry with this share of the largest one's variance counts half. Far fainter ones hold what
leaks from the factors through the error of the loadings, which is predictable too. Tuned on the
tuning designs of benchmarks/designs.py."""


class Verdict(NamedTuple):
    rank: Rank
    path: list[PathStep]


def judge(reduced: ReducedField) -> Verdict:
    """Score every rank on held-out steps, and take the best.

    Rows and columns of the balanced digest are ordered without each block of time. In that block,
    each entry is forecast from its own past at each lag. It scores the squared error that this
    saves, in units of its variance, against a forecast that is no more persistent than the
    background: the median entry. A rank scores the sum over its entries, less log T for each row
    and column, as in BIC. Under noise, white or of one colour, an entry's expected score is
    negative.

    A pattern that is not separable spreads one series over many entries, where noise can drown
    its own past. So on a white background each entry is also forecast from the past of the first,
    and the rank is widened to hold the best of those scores too.

    It assumes that most entries are noise. The rule is ours, not the paper's.
    """
    own, steps = reduced.balanced, len(reduced.lags)
    usual = np.median(own.slopes, axis=(2, 3), keepdims=True)
    scores = _scores(own, np.clip(own.slopes, np.minimum(usual, 0), np.maximum(usual, 0)), steps)
    rank = _best(scores)
    if rank != (0, 0) and not reduced.background:
        balanced = reduced.values * np.outer(*reduced.scales)
        led = reduced.held_out(reduced.balanced_orders, balanced, from_first=True)
        rows, cols = _best(_scores(led, np.zeros(1), steps))
        rank = max(rank[0], rows), max(rank[1], cols)
    path = [
        PathStep("scale-free", i + 1, j + 1, float(score), np.nan, bool(score > 0))
        for (i, j), score in np.ndenumerate(scores)
    ]
    return Verdict(rank, path)


def predictable_within(reduced: ReducedField, least: Rank, gap: Rank) -> Rank | None:
    """The best rank from ``least`` up to an eigenvalue gap, or None if none of those scores.

    Above a gap, an entry's persistence is its own and not the background's, so it is scored
    against white noise. What fails that is strong white noise, lifted by its sampling error.
    """
    rows, cols = _best(
        _scores(reduced.balanced, np.zeros(1), len(reduced.lags))[: gap[0], : gap[1]]
    )
    return (max(rows, least[0]), max(cols, least[1])) if rows else None


def _scores(held: HeldOut, rival: Array, steps: int) -> Array:
    """For the ranks from (1, 1) on, against forecasts by the slopes ``rival``."""
    sizes = held.variances / held.variances.max(axis=(2, 3), keepdims=True)
    weights = sizes**2 / (sizes**2 + _FAINT**2)
    gains = np.sum(weights * (held.gain(held.slopes) - held.gain(rival)), axis=(0, 1))
    rows, cols = np.indices(gains.shape) + 1
    return np.asarray(gains.cumsum(axis=0).cumsum(axis=1) - np.log(steps) * (rows + cols))


def _best(scores: Array) -> Rank:
    row, col = np.unravel_index(scores.argmax(), scores.shape)
    return (int(row) + 1, int(col) + 1) if scores.max() > 0 else (0, 0)
