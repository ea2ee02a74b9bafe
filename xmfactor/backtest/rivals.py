"""The forecasts that a factor model has to beat. They work on anomalies, zero in any gap."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from xmfactor.cells.sampling import spread_out
from xmfactor.cells.spread import SeasonMoments
from xmfactor.forecast.cell_errors import Spread
from xmfactor.forecast.forecaster import decay
from xmfactor.numerics.lags import Lags
from xmfactor.numerics.linalg import flatten, spectrum
from xmfactor.numerics.types import Array
from xmfactor.time.cycle import Cycle

Rival: TypeAlias = Literal["climatology", "persistence", "ar1", "lim", "seasonal_lim"]
RIVALS: tuple[Rival, ...] = ("climatology", "persistence", "ar1", "lim", "seasonal_lim")

_PAIRS_PER_EOF = {"lim": 2, "seasonal_lim": 15}
"""A short record gets fewer EOFs. With seasons each EOF has three coefficients, five steps each."""
_SEASONAL_PRIOR = 10.0
"""In steps. A light penalty, not tuned."""
_REACH = 10.0
"""An inverse model that is explosive is held to this many times the largest value seen."""
_EXACT_ELEMENTS = 2**24
"""Up to this size, the training data is held in memory for its EOFs."""
_SPARE_DIRECTIONS = 10
_MOST_HINDCASTS = 1000


class Horizon(NamedTuple):
    step_numbers: Array
    leads: Array
    earlier: Array


@dataclass(frozen=True)
class Training:
    """The training anomalies, which are read only as often as the chosen rivals need."""

    blocks: Callable[[], Iterator[tuple[slice, Array]]]
    """Runs of steps in time order, as ``(member, step, row, column)`` with NaN in gaps."""
    shape: tuple[int, ...]
    step_numbers: Array
    cycle: Cycle
    probe: Callable[[Array], Array]
    """From maps to the series that probabilities are scored on, in the input's units."""
    guess: Array
    """(member, step, series): series that are close to the leading principal components."""
    n_eofs: int
    dtype: type
    """Of the blocks."""

    @cached_property
    def lags(self) -> Lags:
        return Lags.of(self.step_numbers, 1, self.shape[0])

    @cached_property
    def _start(self) -> Array:
        """Orthonormal series whose regression maps nearly span the leading EOFs."""
        guess = self.guess.reshape(len(self.lags), self.guess.shape[2])[:, : self.n_eofs]
        width = min(self.n_eofs + _SPARE_DIRECTIONS, len(self.lags))
        noise = np.random.default_rng(0).standard_normal((len(guess), width))
        basis = np.linalg.qr(np.hstack([guess, noise])[:, :width])[0]
        return basis.reshape(*self.shape[:2], width).astype(np.float32)

    @cached_property
    def _survey(self) -> list[Array]:
        """One read: the probes' series, each cell's slope, and the field or a sketch of it."""
        exact = np.prod(self.shape) <= _EXACT_ELEMENTS
        n_cells, follows = (
            self.shape[2] * self.shape[3],
            np.diff(self.step_numbers, prepend=np.nan) == 1,
        )
        kept: Array = (
            np.empty(self.shape) if exact else np.zeros((self._start.shape[2], n_cells), self.dtype)
        )
        series, sums, before = [], np.zeros((2, *self.shape[2:])), np.zeros(0)
        for steps, block in self.blocks():
            series.append(self.probe(block))
            filled = np.where(np.isnan(block), 0, block)
            for step, now in enumerate(filled.swapaxes(0, 1)):
                if follows[steps.start + step]:
                    sums[0] += np.sum(now * before, axis=0)
                    sums[1] += np.sum(before**2 * ~np.isnan(block[:, step]), axis=0)
                before = now
            if exact:
                kept[:, steps] = filled
            else:
                _add_product(kept, self._start[:, steps], filled)
        return [np.hstack(series).reshape(len(self.lags), -1), _slope(*sums), kept]

    @property
    def series(self) -> Array:
        """(step, probe), with NaN in gaps."""
        return self._survey[0]

    @property
    def slopes(self) -> Array:
        return self._survey[1]

    @cached_property
    def eofs(self) -> tuple[Array, Array]:
        """The leading EOFs as ``(eof, cell)``, and their series.

        A field too large for memory is projected on the maps of its sketch, in a second read.
        """
        # It is taken out, as it is large and nothing else needs it.
        kept = self._survey.pop()
        if kept.ndim > 2:
            flat = kept.reshape(len(self.lags), -1)
            patterns = _leading_eofs(flat, self.n_eofs)
            return patterns, flat @ patterns.T
        kept /= np.abs(kept).max() or 1
        gram = spectrum(np.sum([part @ part.T for part in _in_parts(kept)], axis=0))
        count = int(np.sum(gram.values > 1e-10 * gram.values[0]))
        whitening = gram.vectors[:, :count] / np.sqrt(gram.values[:count])
        projected = [
            np.where(np.isnan(block), 0, block).reshape(*block.shape[:2], -1) @ kept.T
            for _, block in self.blocks()
        ]
        scores = np.hstack(projected).reshape(len(self.lags), -1) @ whitening
        turn = spectrum(scores.T @ scores).vectors[:, : self.n_eofs]
        return (whitening @ turn).T.astype(kept.dtype) @ kept, scores @ turn

    @cached_property
    def season_ratios(self) -> Array:
        """(part of the year, probe): the standard deviation over that of the whole year."""
        moments = SeasonMoments(self.cycle.n_parts, self.series.shape[1:], float)
        moments.add(
            self.series / (np.nanstd(self.series) or 1), self.cycle.part(self.lags.step_numbers)
        )
        return moments.shapes()[0]


def _in_parts(maps: Array) -> Iterator[Array]:
    """Runs of cells in double precision."""
    return (
        maps[:, first : first + 2**16].astype(float) for first in range(0, maps.shape[1], 2**16)
    )


def _add_product(total: Array, series: Array, block: Array) -> None:
    """Add series' times block, without a second array of the total's size."""
    left, right = series.reshape(-1, len(total)).T, block.reshape(-1, total.shape[1])
    for first in range(0, total.shape[1], 2**16):
        total[:, first : first + 2**16] += left @ right[:, first : first + 2**16]


def _slope(products: Array, squares: Array) -> Array:
    """Least squares, held to [-1, 1]: a nearly constant cell that jumps once has a huge slope."""
    return np.clip(products / np.where(squares > 0, squares, np.inf), -1, 1)


def _leading_eofs(series: Array, count: int) -> Array:
    wide = series.shape[1] > len(series)
    modes = spectrum(series @ series.T if wide else series.T @ series)
    count = min(count, modes.numerical_rank)
    vectors = modes.vectors[:, :count]
    return (vectors / np.sqrt(modes.values[:count])).T @ series if wide else vectors.T


class RivalModel:
    """A rival. Its errors are taken as Gaussian, of the size that they had in training."""

    def __init__(self, training: Training) -> None:
        self.training = training
        self._variances: dict[int, Array] = {}

    def forecast(self, initial: Array, step_number: int, leads: Array) -> Iterator[Array]:
        """``(member, row, column)`` at each lead, from the anomalies ``initial``."""
        raise NotImplementedError

    def hindcast(self, origins: Array, lead: int) -> Array:
        """The probes' forecasts from those steps of the training data."""
        raise NotImplementedError

    def spread(self, horizon: Horizon) -> Spread:
        variance = np.stack([self._variance(int(lead)) for lead in horizon.leads])
        for step in np.flatnonzero(horizon.earlier >= 0):
            variance[step] += variance[horizon.earlier[step]]
        ratios = self.training.season_ratios[self.training.cycle.part(horizon.step_numbers)]
        return Spread(np.sqrt(variance) * ratios, np.zeros(variance.shape))

    def _variance(self, lead: int) -> Array:
        if lead not in self._variances:
            series, (later, earlier) = self.training.series, self.training.lags.pairs(lead)
            some = spread_out(np.arange(len(later)), _MOST_HINDCASTS)
            later, earlier = later[some], earlier[some]
            errors = series[later] - self.hindcast(earlier, lead) if len(later) else series
            counts = np.maximum(np.sum(~np.isnan(errors), axis=0), 1)
            self._variances[lead] = np.nansum(np.square(errors, dtype=float), axis=0) / counts
        return self._variances[lead]


class Damped(RivalModel):
    """The last anomaly times a slope per step: 0 for climatology, 1 for persistence, or fitted."""

    def __init__(self, training: Training, slope: float | None) -> None:
        super().__init__(training)
        self._slopes = self._own = np.array(slope)
        if slope is None:
            later, earlier = (training.series[steps] for steps in training.lags.pairs(1))
            sums = (np.nansum(terms, axis=0) for terms in (later * earlier, earlier**2 + 0 * later))
            self._slopes, self._own = training.slopes, _slope(*sums)

    def forecast(self, initial: Array, step_number: int, leads: Array) -> Iterator[Array]:
        for gap in np.diff(leads, prepend=0):
            initial = initial * decay(self._slopes, gap)
            yield initial

    def hindcast(self, origins: Array, lead: int) -> Array:
        return np.nan_to_num(self.training.series[origins]) * self._own**lead


class InverseModel(RivalModel):
    """A VAR(1) on the leading EOFs by least squares, with an annual harmonic if seasonal.

    References:
        Lien, Kuo, Ando and Kido (2025), "On cyclostationary linear inverse models",
        doi:10.3389/fcpxs.2025.1563687, describe the stationary and the seasonal kind.
    """

    def __init__(self, training: Training, name: Rival) -> None:
        super().__init__(training)
        later, earlier = training.lags.pairs(1)
        self._cycle = training.cycle if name == "seasonal_lim" else Cycle()
        count = max(len(later) // _PAIRS_PER_EOF[name if self._cycle.length > 1 else "lim"], 1)
        self._eofs, self._scores = training.eofs[0][:count], training.eofs[1][:, :count]
        design = self._design(self._scores[earlier], training.lags.step_numbers[earlier])
        # Rows of imaginary data shrink the seasonal terms, which are wild for the faintest EOFs.
        count, size = self._scores.shape[1], np.sqrt(_SEASONAL_PRIOR * np.mean(self._scores**2))
        design = np.vstack([design, size * np.eye(design.shape[1])[count:]])
        targets = np.pad(self._scores[later], ((0, design.shape[1] - count), (0, 0)))
        self._propagator = np.linalg.lstsq(design, targets)[0]
        self._limit = _REACH * np.abs(self._scores).max(initial=0)

    def _design(self, scores: Array, step_numbers: Array) -> Array:
        return np.hstack([scores, *(self._cycle.waves(step_numbers).T[:, :, None] * scores)])

    def _run(self, scores: Array, step_numbers: Array, leads: Array) -> Iterator[Array]:
        limit = np.maximum(self._limit, np.abs(scores))
        for done, lead in zip(np.append(0, leads), leads, strict=False):
            for step in range(done, lead):
                scores = np.clip(
                    self._design(scores, step_numbers + step) @ self._propagator, -limit, limit
                )
            yield scores

    def forecast(self, initial: Array, step_number: int, leads: Array) -> Iterator[Array]:
        for scores in self._run(
            flatten(initial) @ self._eofs.T, np.full(len(initial), step_number), leads
        ):
            yield (scores.astype(self._eofs.dtype) @ self._eofs).reshape(initial.shape)

    def hindcast(self, origins: Array, lead: int) -> Array:
        training = self.training
        (scores,) = self._run(
            self._scores[origins], training.lags.step_numbers[origins], np.array([lead])
        )
        maps = self._eofs.reshape(len(self._eofs), *training.shape[2:])
        return scores @ np.nan_to_num(training.probe(maps))


def fit_rival(name: Rival, training: Training) -> RivalModel:
    slopes = {"climatology": 0.0, "persistence": 1.0, "ar1": None}
    return Damped(training, slopes[name]) if name in slopes else InverseModel(training, name)
