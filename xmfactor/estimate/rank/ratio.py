"""Ranks at the greatest drop between neighbouring eigenvalues."""

from __future__ import annotations

import numpy as np

from xmfactor.estimate.options import Options, RatioRule
from xmfactor.estimate.pca import projected_pca_rank
from xmfactor.estimate.rank.trail import RankChoice
from xmfactor.numerics.linalg import NULL, Spectra, ratio_rank
from xmfactor.numerics.types import SIDES, Array, Rank
from xmfactor.numerics.views import View

STREAMED_EIGENVALUES = 10
"""Derived: a streamed view has at least 12 directions a side, of which the last are rough."""
_CLEAR = 5.0
"""How many times a clear drop exceeds the median later one. Tuned on the tuning designs of
benchmarks/designs.py."""


def by_ratio(view: View, spectra: Spectra, rule: RatioRule, options: Options) -> RankChoice:
    """The ratio rule on the method's own eigenvalues. It assumes that no noise is strong.

    References:
        The rules of Wang, Liu and Chen and of Yu, He, Kong and Zhang, as compared in Section 4 of
        Gao and Tsay (2025), doi:10.1109/TIT.2025.3594536.
    """
    wanted = rule.max_rank or (view.shape[0] // 2, view.shape[1] // 2)
    limit = np.inf if view.sees_all else STREAMED_EIGENVALUES
    rows, cols = (int(max(1, min(wanted[s], view.shape[s], limit))) for s in SIDES)
    if options.method == "projected-pca":
        rank = projected_pca_rank(view, (rows, cols))
    else:
        rank = ratio_rank(spectra[0].values, rows), ratio_rank(spectra[1].values, cols)
    return RankChoice(rank, "ratio", "The eigenvalues drop by the greatest ratio after these.")


def clear_gap(spectra: Spectra) -> Rank | None:
    """The ranks of the greatest drop, if on both sides it dwarfs the usual later one."""
    rows, cols = (_clear_drop(side.values) for side in spectra)
    return (rows, cols) if rows and cols else None


def _clear_drop(values: Array) -> int:
    if len(values) == 1:
        return 1
    floored = np.maximum(values, NULL * values[0])
    drops = floored[:-1] / floored[1:]
    count = ratio_rank(values, max(1, 2 * len(values) // 3))
    later = drops[count:]
    return count if later.size and drops[count - 1] > _CLEAR * np.median(later) else 0
