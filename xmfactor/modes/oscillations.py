"""Principal oscillation patterns: which of them stand out from red noise, and their periods."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import fft, linalg, optimize, special

from xmfactor.numerics.autoregression import ridge_var
from xmfactor.numerics.lags import Lags
from xmfactor.numerics.types import Array

COVERAGE = 0.9
"""Of the period's interval."""
SEARCHES = ((6, 0.05), (12, 0.005))
"""How many leading components are searched, and the level of the test. The wider search follows
if the first finds nothing. Tuned on Pacific SST: more components let red noise turn faster."""
PAIRS_PER_COMPONENT = 24
"""Tuned on short records of red noise, where the test is too lenient with more components."""
FEWEST_CYCLES = 3
"""A convention: a trend or a step can pass for one or two cycles of a slow oscillation."""
_BY_CHANCE = 1.3
"""Red noise seldom correlates two stages, a quarter of a cycle apart, by more than this over the
root of the number of cycles. Tuned on plain, smoothed and differenced red noise."""
_STRETCHES = 10
"""Tuned on smoothed and on differenced red noise, whose shorter stretches are not independent."""
_FEWEST_BLOCKS, _BLOCKS = 5, 20
"""How many blocks of time give an error. A convention: with 20 it is known to about a sixth."""
_FITTED_CYCLES = 0.75
"""The part of a period over which lagged covariances are fitted. Tuned on planted waves, where
0.6 and 1 did about as well."""
_MOST_LAGS = 24
"""A budget: a longer period is fitted at so many evenly spread lags."""
_REGULAR = 0.9
"""The correlation between neighbouring blocks from which a wave keeps count of its cycles.
Derived: its phase then wanders by under half a radian a block, so no whole turn is missed."""
_DOMINANT = 0.25
"""The share of the amplitude's variance that such a wave must hold, so that it is no mere leak
from another. Derived: a wave with half of the variance turns half of that one way, or more."""


class Frequency(NamedTuple):
    """An oscillation's ``angle``, half the width of its interval, and its ``damping``.

    All are per step, and the angles are in radians.
    """

    angle: float
    margin: float
    damping: float

    @property
    def periods(self) -> Array:
        """The period, and the lower and upper bounds of its interval."""
        return 2 * np.pi / (self.angle + np.array([0, self.margin, -self.margin]))


def find_cycles(white: Array, lags: Lags) -> list[tuple[Array, Frequency]]:
    """The oscillations of uncorrelated ``(step, series)`` of variance 1, the largest series first.

    Each complex pair of eigenvalues of the autoregression x_t = x_{t-1} G + noise is a pattern
    that turns into a second one and back. Any estimated G has such pairs. One is kept if it
    turns more than red noise would, turns by a radian before it decays, repeats
    ``FEWEST_CYCLES`` times within the record, has steps a quarter of a cycle apart, and has a
    period with a finite interval.

    It assumes a period that does not change. A pattern that only changes sign in place, with
    no second pattern in between, is not found.

    Returns:
        For each, the complex weights on the first series that give an amplitude which turns
        anticlockwise, and its frequency.

    References:
        von Storch, Bürger, Schnur and von Storch (1995), "Principal Oscillation Patterns: A
        Review", Journal of Climate 8, 377-400, by way of the documentation of xeofs's ``POP``.
    """
    white = white[:, : max(len(lags.pairs(1)[0]) // PAIRS_PER_COMPONENT, 3)]
    for count, level in SEARCHES:
        series = white[:, :count]
        roots, vectors = np.linalg.eig(ridge_var(series, lags))
        turning = _rotation(roots) > _red_noise_limit(series, lags, level)
        cycles = []
        for root, weights in zip(roots[turning], vectors.T[turning], strict=True):
            amplitude = series @ weights
            frequency = measure_frequency(amplitude, np.angle(root), lags)
            if _is_seen(amplitude, frequency, lags):
                cycles.append((weights, frequency))
        if cycles or count >= white.shape[1]:
            break
    return cycles


def _is_seen(amplitude: Array, frequency: Frequency, lags: Lags) -> bool:
    """Whether the record shows the cycle, and does not merely let it be extrapolated."""
    slowest = 2 * np.pi * FEWEST_CYCLES / (np.ptp(lags.step_numbers) + 1)
    if not frequency.angle > max(frequency.margin, frequency.damping, slowest):
        return False
    period = frequency.periods[0]
    lag = np.maximum(np.round(period * np.array([0, 1 / 12, 1 / 4])), 1).astype(int)
    pairs = [lags.pairs(each) for each in lag]
    if not all(len(present) for present, _ in pairs):
        return False
    correlation = np.array([np.corrcoef(amplitude[a], amplitude[b])[0, 1] for a, b in pairs])
    # The amplitude's own correlations must turn as fast, at one of two short lags. Where noise
    # hides that, a quarter of a cycle must show more turning than chance could give.
    turns = np.angle(correlation) > np.maximum(-np.log(np.abs(correlation)), slowest * lag)
    by_chance = _BY_CHANCE * np.sqrt(period / len(pairs[2][0]))
    return bool(turns[:2].any() or correlation[2].imag > max(np.exp(-np.pi / 2), by_chance))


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


def measure_frequency(amplitude: Array, rough_angle: float, lags: Lags) -> Frequency:
    """The frequency of a complex ``(step,)`` amplitude that turns by about ``rough_angle`` a step.

    Red noise in an oscillation's own patterns lengthens the period that an autoregression gives.
    But such noise looks the same run backwards, so it adds nothing to the imaginary part of the
    amplitude's lagged covariance, which at lag h is a exp(-damping h) sin(angle h). That curve is
    fitted by weighted least squares, and the angle's error is a jackknife's over blocks of time.

    The jackknife assumes blocks that are longer than the memory. A wave so regular that they are
    not is timed by the drift of its phase instead. A decay slower than the record is long cannot
    be measured, and is given as that length.
    """
    span = int(np.ptp(lags.step_numbers)) + 1
    # The second fit takes its lags from the period of the first.
    first = _fit_damped_sine(amplitude, rough_angle, lags)
    angle, margin, damping = _fit_damped_sine(amplitude, first.angle, lags)

    peak = _peak_angle(amplitude, angle, lags)
    times, phasors = _demodulated(amplitude, peak, lags)
    later, earlier = (np.concatenate([run[part] for run in phasors]) for part in np.s_[1:, :-1])
    alike = abs(np.vdot(earlier, later)) / (np.linalg.norm(earlier) * np.linalg.norm(later) or 1)
    held = np.sum(np.abs(later) ** 2) / max(len(later), 1) / np.mean(np.abs(amplitude) ** 2)
    if alike > _REGULAR and held > _DOMINANT:
        drift, error = _phase_drift(times, np.angle(later * earlier.conj()))
        angle, margin = peak + drift, _margin(error, lags.time_blocks(_BLOCKS))
        # The means of two blocks decorrelate as single steps two thirds of a block apart do.
        damping = min(damping, -1.5 * np.log(alike) * _BLOCKS / span)
    return Frequency(angle, margin, max(damping, 1 / span))


def _margin(error: float, blocks: Array) -> float:
    """Half the width of Student's interval, for a standard error from these blocks."""
    return float(special.stdtrit(max(len(np.unique(blocks)) - 2, 1), (1 + COVERAGE) / 2) * error)


def _fit_damped_sine(amplitude: Array, rough_angle: float, lags: Lags) -> Frequency:
    """Fit the curve of ``measure_frequency``. The margin is infinite if too few lags have pairs."""
    cycles = (np.ptp(lags.step_numbers) + 1) * rough_angle / (2 * np.pi)
    longest = max(min(_FITTED_CYCLES, cycles / 3) * 2 * np.pi / rough_angle, 4)
    tried = np.unique(np.linspace(1, longest, _MOST_LAGS).round().astype(int))
    lag = np.array([h for h in tried if len(lags.pairs(h)[0])])
    if len(lag) < 3:
        return Frequency(rough_angle, np.inf, np.inf)
    pairs = [lags.pairs(h) for h in lag]
    products = [(amplitude[present] * amplitude[past].conj()).imag for present, past in pairs]
    covariance = np.array([each.mean() for each in products])
    # The sampling variance of a covariance's imaginary part grows with the lag, at first.
    weight = np.sqrt([len(each) for each in products] / lag)

    def spiral(damping: Array | float, angle: Array | float) -> Array:
        return np.asarray(weight * np.exp(np.multiply.outer(1j * angle - np.abs(damping), lag)))

    def misfit(rates: Array) -> Array:
        """The weighted residuals for ``(damping and angle, ...)``, with the best height."""
        curve, target = spiral(*rates).imag, weight * covariance
        height = np.maximum(curve @ target, 0) / np.maximum(np.sum(curve**2, axis=-1), 1e-300)
        return np.asarray(height[..., None] * curve - target)

    # The misfit has several minima, so the search starts from the best point of a grid.
    angles = np.minimum(rough_angle * np.geomspace(0.5, 4, 22), 3)
    grid = np.hstack([[ratio * angles, angles] for ratio in (0.1, 0.3, 1)])
    start = grid[:, np.argmin(np.sum(misfit(grid) ** 2, axis=1))]
    damping, angle = optimize.leastsq(misfit, start, full_output=True)[0]
    angle = max(abs(np.angle(np.exp(1j * angle))), 1e-9)

    # The angle's change is linear in small changes of the covariances, which saves refitting.
    curve = spiral(damping, angle)
    height = np.linalg.lstsq(curve.imag[:, None], weight * covariance)[0]
    jacobian = height * np.column_stack([curve.imag, lag * curve.imag, lag * curve.real])
    blocks = lags.time_blocks(int(np.clip(cycles, _FEWEST_BLOCKS, _BLOCKS)))
    labels, changes = np.unique(blocks)[:, None], []
    for (present, past), each in zip(pairs, products, strict=True):
        kept = (blocks[present] != labels) & (blocks[past] != labels)
        changes.append(kept @ (each - each.mean()) / np.maximum(kept.sum(axis=1), 1))
    shifts = (np.linalg.pinv(jacobian)[2] * weight) @ changes
    error = np.sqrt((len(shifts) - 1) * np.var(shifts))
    return Frequency(angle, _margin(error, blocks), abs(damping))


def _peak_angle(amplitude: Array, near: float, lags: Lags) -> float:
    """Where the members' summed periodogram is highest, within a factor of 1.5 of ``near``."""
    steps = lags.step_numbers - lags.step_numbers.min()
    size = fft.next_fast_len(4 * int(steps.max() + 1))
    power = np.zeros(size)
    for own in (lags.members == member for member in np.unique(lags.members)):
        padded = np.zeros(size, complex)
        padded[steps[own]] = amplitude[own]
        power += np.abs(fft.fft(padded)) ** 2
    angles = 2 * np.pi * np.arange(size) / size
    return float(angles[np.argmax(power * (near / 1.5 < angles) * (angles < 1.5 * near))])


def _demodulated(amplitude: Array, angle: float, lags: Lags) -> tuple[list[Array], list[Array]]:
    """For each member, each block's mean time, and mean amplitude less a steady turning."""
    still, blocks = amplitude * np.exp(-1j * angle * lags.step_numbers), lags.time_blocks(_BLOCKS)
    times, phasors = [], []
    for own in (lags.members == member for member in np.unique(lags.members)):
        _, starts, counts = np.unique(blocks[own], return_index=True, return_counts=True)
        times.append(np.add.reduceat(lags.step_numbers[own], starts) / counts)
        phasors.append(np.add.reduceat(still[own], starts) / counts)
    return times, phasors


def _phase_drift(times: list[Array], changes: Array) -> tuple[float, float]:
    """The drift per step of a phase that is a random walk seen through noise, and its error.

    ``changes`` are those of the phase between each member's ``times``. The ratio of the walk's
    variance to the noise's is the one of greatest restricted likelihood.
    """
    spans = np.concatenate([np.diff(run) for run in times])
    linked = np.concatenate([np.arange(len(run) - 1) > 0 for run in times])
    both, freedom, fits = np.column_stack([spans, changes]), max(len(spans) - 1, 1), []
    for ratio in (0, *np.geomspace(1e-2, 1e2, 13)):
        root = linalg.cholesky_banded([-1.0 * linked, 2 + ratio * spans / spans.mean()])
        (weight, product), (_, total) = both.T @ linalg.cho_solve_banded((root, False), both)
        variance = max(total - product**2 / weight, 1e-24) / freedom
        deviance = freedom * np.log(variance) + 2 * np.log(root[1]).sum() + np.log(weight)
        fits.append((deviance, product / weight, np.sqrt(variance / weight)))
    return min(fits)[1:]
