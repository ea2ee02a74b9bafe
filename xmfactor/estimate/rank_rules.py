"""What a rank rule returns, and the published rules: the diagonal path and the eigenvalue ratio."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from xmfactor.estimate.options import Method, RatioRule, WhiteNoiseRule
from xmfactor.estimate.pca import projected_pca_rank
from xmfactor.numerics.lags import Lags
from xmfactor.numerics.linalg import Spectra, flatten, ratio_rank
from xmfactor.numerics.types import SIDES, Array, Rank
from xmfactor.numerics.views import View
from xmfactor.numerics.whiteness import capacity, run_test

NO_DEPENDENCE = "No serial dependence was found, so there are no predictable patterns"
STREAMED_EIGENVALUES = 10
"""The eigenvalues that a streamed view gets right. Derived: it has 12, and the last are rough."""


class PathStep(NamedTuple):
    """One rank that a rule tried."""

    stage: str
    row_rank: int
    col_rank: int
    statistic: float
    p_value: float
    rejected: bool


@dataclass(frozen=True)
class RankChoice:
    """A rank, the rule that chose it, the reason for the summary, and the ranks that were tried."""

    rank: Rank
    rule: str
    reason: str
    path: list[PathStep] = field(default_factory=list)
    initial: Rank | None = None
    """The rank that the iteration ran with, where it was estimated again afterwards."""
    at_cap: bool = False
    """The rank is the largest that the rule tries on some side, though the grid is larger."""


def ratio_choice(view: View, spectra: Spectra, rule: RatioRule, method: Method) -> RankChoice:
    """The ratio rule on the method's own eigenvalues. It assumes that no noise is strong.

    References:
        The rules of Wang, Liu and Chen and of Yu, He, Kong and Zhang, as compared in Section 4 of
        Gao and Tsay (2025), doi:10.1109/TIT.2025.3594536.
    """
    wanted = rule.max_rank or (view.shape[0] // 2, view.shape[1] // 2)
    limit = np.inf if view.sees_all else STREAMED_EIGENVALUES
    rows, cols = (int(max(1, min(wanted[s], view.shape[s], limit))) for s in SIDES)
    if method == "projected-pca":
        rank = projected_pca_rank(view, (rows, cols))
    else:
        rank = ratio_rank(spectra[0].values, rows), ratio_rank(spectra[1].values, cols)
    return RankChoice(rank, "ratio", "The eigenvalues drop by the greatest ratio at this rank.")


def diagonal_path(
    rotated: Array, lags: Lags, rule: WhiteNoiseRule, seed: int, stage: str
) -> tuple[Rank, list[PathStep]]:
    """Choose ranks for a field whose rows and columns are in order of predictability.

    Drop one row and one column at a time until the rest passes as white noise, then test back
    along each side. It assumes that the noise is white: under red noise it never stops.

    References:
        Gao and Tsay (2025), doi:10.1109/TIT.2025.3594536: Section A.1 of the supplement. A block
        with too many series is cut to its first 0.9 sqrt(T) rows and columns, as in Section 4.
    """
    path: list[PathStep] = []
    limit, rng = capacity(rule.test, lags), np.random.default_rng(seed)
    width = max(1, int(min(0.9 * np.sqrt(len(rotated)), np.sqrt(limit))))
    floor = 1e-20 * np.sum(rotated**2)

    def is_white(rows: int, cols: int) -> bool:
        block = rotated[:, rows:, cols:]
        if block.shape[1] * block.shape[2] > limit:
            block = block[:, :width, :width]
        if np.sum(block**2) <= floor:
            return True
        statistic, p_value, _ = run_test(rule.test, flatten(block), lags, rng)
        path.append(PathStep(stage, rows, cols, statistic, p_value, p_value < rule.level))
        return p_value >= rule.level

    diagonal = 0
    while not is_white(diagonal, diagonal):
        diagonal += 1
    if not diagonal:
        return (0, 0), path
    rows = cols = diagonal
    while not is_white(rows, diagonal - 1):
        rows += 1
    while not is_white(rows - 1, cols):
        cols += 1
    return (rows, cols), path


def white_noise_rank(
    view: View, spectra: Spectra, rule: WhiteNoiseRule, seed: int, stage: str
) -> RankChoice:
    """The diagonal path along the eigenvectors ``spectra``. ``stage`` labels its steps."""
    rotated = view.rotated(spectra)
    lags = view.lags.with_order(min(rule.lags, max(1, len(rotated) // 4)))
    rank, path = diagonal_path(rotated, lags, rule, seed, stage)
    reason = (
        f"Beyond these rows and columns, the {rule.test} test cannot reject white noise at the "
        f"{rule.level:.0%} level."
    )
    if rank == (0, 0):
        reason = f"{NO_DEPENDENCE}: the {rule.test} test cannot reject white noise."
    elif any(rank[s] == rotated.shape[s + 1] > 1 for s in SIDES):
        reason = (
            f"The {rule.test} test rejected white noise until it ran out of rows or columns, as "
            "it does when the noise is red. rank='auto' allows for that."
        )
    return RankChoice(rank, "white-noise", reason, path)
