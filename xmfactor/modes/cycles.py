"""Principal oscillation patterns, and which of them stand out from red noise."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xmfactor.modes.frequency import Frequency, measure_frequency
from xmfactor.numerics.autoregression import ridge_var
from xmfactor.numerics.lags import Lags
from xmfactor.numerics.types import Array

SEARCHES = ((6, 0.05), (12, 0.005))
"""How many leading components are searched, and the level of the test. The wider search follows
if the first finds nothing. Tuned on Pacific SST: more components let red noise turn faster."""
PAIRS_PER_COMPONENT = 24
"""Tuned on short records of red noise, where the test is too lenient with more components."""
FEWEST_CYCLES = 3
"""A convention: a trend or a step can pass for one or two cycles of a slow oscillation."""
_STRETCHES = 10
"""Tuned on smoothed and on differenced red noise, whose shorter stretches are not independent."""


@dataclass(frozen=True)
class Cycle:
    weights: Array
    """Complex weights on the first series, which give an amplitude that turns anticlockwise."""
    frequency: Frequency


def find_cycles(white: Array, lags: Lags) -> list[Cycle]:
    """The oscillations of uncorrelated ``(step, series)`` of variance 1, the largest series first.

    Each complex pair of eigenvalues of the autoregression x_t = x_{t-1} G + noise is a pattern
    that turns into a second one and back. Any estimated G has such pairs. One is kept if it
    turns more than red noise would, turns by a radian before it decays, repeats
    ``FEWEST_CYCLES`` times within the record, has steps a quarter of a cycle apart, and has a
    period with a finite interval.

    It assumes a period that does not change. A pattern that only changes sign in place, with
    no second pattern in between, is not found.

    References:
        von Storch, Bürger, Schnur and von Storch (1995), "Principal Oscillation Patterns: A
        Review", Journal of Climate 8, 377-400, by way of the documentation of xeofs's ``POP``.
    """
    white = white[:, : max(len(lags.pairs(1)[0]) // PAIRS_PER_COMPONENT, 3)]
    for count, level in SEARCHES:
        if (cycles := _search(white[:, :count], lags, level)) or count >= white.shape[1]:
            break
    return cycles


def _search(white: Array, lags: Lags, level: float) -> list[Cycle]:
    roots, vectors = np.linalg.eig(ridge_var(white, lags))
    turning = _rotation(roots) > _red_noise_limit(white, lags, level)
    measured = (Cycle(w, measure_frequency(white, w, lags)) for w in vectors.T[turning])
    return [cycle for cycle in measured if _is_seen(cycle.frequency, lags)]


def _is_seen(frequency: Frequency, lags: Lags) -> bool:
    """Whether the record shows the cycle, and does not merely let it be extrapolated."""
    slowest = 2 * np.pi * FEWEST_CYCLES / (np.ptp(lags.step_numbers) + 1)
    if frequency.angle <= max(frequency.margin, frequency.damping, slowest):
        return False
    quarter = int(np.ceil(frequency.periods[0] / 4))
    return bool(len(lags.pairs(quarter)[0]))


def _rotation(roots: Array) -> Array:
    """How far a root turns, beside the size of a step's change, which sets its sampling error."""
    return roots.imag / np.sqrt(np.maximum(1 - roots.real, 1e-12))


def _red_noise_limit(white: Array, lags: Lags, level: float) -> float:
    """The ``_rotation`` that red noise like ``white`` exceeds, in any root, with chance ``level``.

    Red noise of any spectrum looks the same run backwards, and an oscillation does not. Running
    a stretch of time backwards changes the sign of the antisymmetric part of its lagged products.
    So take that part, less its mean, with every choice of signs for the stretches.
    """
    present, past = lags.pairs(1)
    stretches = np.array_split(np.argsort(lags.step_numbers[present], kind="stable"), _STRETCHES)
    products = np.array([white[past[steps]].T @ white[present[steps]] for steps in stretches])
    turns = (products - products.swapaxes(1, 2)) / 2
    still = np.sum(products - turns, axis=0)
    turns = (turns - turns.mean(axis=0)) * np.sqrt(_STRETCHES / (_STRETCHES - 1))
    # Reversing every stretch gives nearly the same roots, so the last keeps its sign.
    signs = 1 - 2 * (np.arange(2 ** (_STRETCHES - 1))[:, None] >> np.arange(_STRETCHES) & 1)
    inverse = np.linalg.pinv(white[past].T @ white[past])
    roots = np.linalg.eigvals(inverse @ (still + np.tensordot(signs, turns, 1)))
    return float(np.quantile(_rotation(roots).max(axis=1), 1 - level))
