"""The frequency of an oscillation, with its interval."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import fft, linalg, special

from xmfactor.modes.validation import widening_lags
from xmfactor.numerics.autoregression import ridge
from xmfactor.numerics.lags import Lags
from xmfactor.numerics.types import Array

COVERAGE = 0.9
_BLOCKS = 20
"""Stretches of time. A convention: with 20, an error is itself known to about a sixth."""
_REGULAR = 0.9
"""The correlation between neighbouring stretches from which a wave keeps count of its cycles.
Derived: its phase then wanders by under half a radian a stretch, so no whole turn is missed."""
_DOMINANT = 0.25
"""The share of the amplitude's variance that such a wave must hold, so that it is no mere leak
from another. Derived: a wave with half of the variance turns half of that one way, or more."""
_TOLERATED = 1.25
"""The variance that a longer lag may cost, as a ratio. Tuned on planted waves in red noise."""
_ROUNDING = 1e-12


class Frequency(NamedTuple):
    """All per step, and the angles in radians."""

    angle: float
    margin: float
    """Half the width of the angle's interval."""
    damping: float

    @property
    def periods(self) -> Array:
        """The period, and the lower and upper bounds of its interval."""
        return 2 * np.pi / (self.angle + np.array([0, self.margin, -self.margin]))


def measure_frequency(white: Array, weights: Array, lags: Lags) -> Frequency:
    """The frequency of the amplitude ``white @ weights``, for an eigenvector of the autoregression.

    The angle is that of the amplitude's autocorrelation, and its error is a jackknife's over
    stretches of time, which assumes them to be longer than the memory. A wave so regular that
    they are not is timed by the drift of its phase from that of the periodogram's peak. A decay
    slower than the record is long cannot be measured, and is given as that length.
    """
    amplitude, span = white @ weights, int(np.ptp(lags.step_numbers)) + 1
    lag, angle, damping = _steadiest_lag(amplitude, lags)
    peak = _peak_angle(amplitude, lags)
    times, phasors = _demodulated(amplitude, peak, lags)
    later, earlier = (np.concatenate([run[part] for run in phasors]) for part in np.s_[1:, :-1])
    alike = abs(np.vdot(earlier, later)) / (np.linalg.norm(earlier) * np.linalg.norm(later) or 1)
    held = np.sum(np.abs(later) ** 2) / max(len(later), 1) / np.mean(np.abs(amplitude) ** 2)
    if alike > _REGULAR and held > _DOMINANT:
        drift, error = _phase_drift(times, np.angle(later * earlier.conj()))
        # The means of two stretches decorrelate as single steps two thirds of a stretch apart do.
        angle, damping = peak + drift, min(damping, -1.5 * np.log(alike) * _BLOCKS / span)
    else:
        error = _jackknife_error(white, weights, lag, lags)
    freedom = max(len(np.unique(lags.time_blocks(_BLOCKS))) - 2, 1)
    margin = special.stdtrit(freedom, (1 + COVERAGE) / 2) * error
    return Frequency(angle, margin, max(damping, 1 / span))


def _peak_angle(amplitude: Array, lags: Lags) -> float:
    """Where the members' summed periodogram is highest, among the anticlockwise frequencies."""
    steps = lags.step_numbers - lags.step_numbers.min()
    size = fft.next_fast_len(4 * int(steps.max() + 1))
    power = np.zeros(size)
    for own in (lags.members == member for member in np.unique(lags.members)):
        padded = np.zeros(size, complex)
        padded[steps[own]] = amplitude[own]
        power += np.abs(fft.fft(padded)) ** 2
    return float(2 * np.pi * np.argmax(power[: size // 2]) / size)


def _slope(amplitude: Array, present: Array, past: Array) -> complex:
    earlier = amplitude[past]
    return complex(np.vdot(earlier, amplitude[present]) / (np.vdot(earlier, earlier) or 1))


def _steadiest_lag(amplitude: Array, lags: Lags) -> tuple[int, float, float]:
    """The lag that measures the frequency best, and the angle and damping per step at that lag.

    With a correlation r at lag h, the variance of the angle per step is in proportion to
    (1 - r²) / (h r²). That is least at short lags for a damped oscillation. For a regular wave in
    noise it is least at long ones, where the noise no longer biases the angle. Of the lags that
    are nearly as good the longest is taken, for the same reason.
    """
    angle, found = 0.0, []
    for lag in map(int, widening_lags(int(np.ptp(lags.step_numbers)) // _BLOCKS)):
        present, past = lags.pairs(lag)
        if 2 * len(present) < len(lags.pairs(1)[0]):
            continue
        slope = _slope(amplitude, present, past)
        # The angle at the lag before tells how many whole turns this one holds.
        angle += float(np.angle(slope * np.exp(-1j * angle * lag))) / lag
        size = np.clip(abs(slope * _slope(amplitude, past, present)), _ROUNDING, 1 - _ROUNDING)
        found.append(((1 - size) / (lag * size), lag, angle, -np.log(size) / (2 * lag)))
        if size < np.exp(-2):
            break  # beyond the decay time
    return [each[1:] for each in found if each[0] <= _TOLERATED * min(found)[0]][-1]


def _jackknife_error(white: Array, weights: Array, lag: int, lags: Lags) -> float:
    """From estimates of the eigenvector and its angle that each lack one stretch of time."""
    blocks, whole = lags.time_blocks(_BLOCKS), _slope(white @ weights, *lags.pairs(lag))
    changes = []
    for block in np.unique(blocks):
        near, far = (
            tuple(steps[blocks[pairs[0]] != block] for steps in pairs)
            for pairs in (lags.pairs(1), lags.pairs(lag))
        )
        later, earlier = (white[steps] for steps in near)
        vectors = np.linalg.eig(ridge(earlier.T @ earlier, earlier.T @ later))[1]
        nearest = vectors[:, np.argmax(np.abs(weights.conj() @ vectors))]
        changes.append(np.angle(_slope(white @ nearest, *far) * np.conj(whole)) / lag)
    return float(np.sqrt((len(changes) - 1) * np.var(changes)))


def _demodulated(amplitude: Array, angle: float, lags: Lags) -> tuple[list[Array], list[Array]]:
    """For each member, each stretch's mean time, and mean amplitude less a steady turning."""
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
        variance = max(total - product**2 / weight, _ROUNDING**2) / freedom
        deviance = freedom * np.log(variance) + 2 * np.log(root[1]).sum() + np.log(weight)
        fits.append((deviance, product / weight, np.sqrt(variance / weight)))
    return min(fits)[1:]
