"""The dynamics that can be asked for by name: plain autoregressions of the factors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product
from typing import Literal, TypeAlias

import numpy as np

from xmfactor.numerics.autoregression import ridge, time_folds
from xmfactor.numerics.lags import Lags
from xmfactor.numerics.linalg import spectrum
from xmfactor.numerics.types import Array, Rank

Kind: TypeAlias = Literal["auto", "ar", "var", "mar"]
KINDS: tuple[Kind, ...] = ("auto", "ar", "var", "mar")

_LARGEST_ORDER = 3
_LARGEST_ROOT = 0.999
_RECENT = 12
"""The steps that a forecast starts from. More than the order, to bridge empty steps."""
_PENALTIES = (3.0, 15.0, 75.0)
"""Tuned. Each counts as so many steps of data that agree with one AR(1) per series."""
_DRIVERS = (6, 10, 16, 25, 40)
"""Tuned. How many leading principal components of the factors may drive the others."""
_FOLDS = 6
_SCORED_LEADS = 6
_SCORED_ORIGINS = 400
_OVERFLOW = 1e6
"""In standard deviations. On held-out steps an explosive model must lose, and not overflow."""


@dataclass(frozen=True)
class _NormalEquations:
    """X'X and X'Y, for the series Y and their lags X. Every model here is estimated from them."""

    square: Array
    cross: Array
    steps: int

    @classmethod
    def of(cls, past: Array, present: Array) -> _NormalEquations:
        return cls(past.T @ past, past.T @ present, len(past))

    def __sub__(self, other: _NormalEquations) -> _NormalEquations:
        return _NormalEquations(
            self.square - other.square, self.cross - other.cross, self.steps - other.steps
        )

    @cached_property
    def components(self) -> tuple[Array, _NormalEquations]:
        """The principal axes of the series, and the same sums along them."""
        count = self.cross.shape[1]
        axes = spectrum(self.square[:count, :count]).vectors
        lagged = np.kron(np.eye(_LARGEST_ORDER), axes)
        square, cross = lagged.T @ self.square @ lagged, lagged.T @ self.cross @ axes
        return axes, _NormalEquations(square, cross, self.steps)

    @property
    def shared(self) -> float:
        """The least-squares AR(1) coefficient of all the series together."""
        count = self.cross.shape[1]
        return float(np.trace(self.cross) / max(np.trace(self.square[:count, :count]), 1e-300))

    @property
    def own(self) -> Array:
        """The least-squares AR(1) coefficient of each series."""
        count = self.cross.shape[1]
        return np.diag(self.cross) / np.maximum(np.diag(self.square)[:count], 1e-300)


_Estimator: TypeAlias = Callable[[_NormalEquations], Array]


@dataclass(frozen=True)
class Autoregression:
    """x(t) = [x(t-1), ..., x(t-p)] @ slopes + noise, for the flattened factors x as a row.

    The factors are assumed to be centred and stationary.

    References:
        Gao and Tsay (2025), doi:10.1109/TIT.2025.3594536, forecast with an AR(1) per factor.
    """

    name: str
    estimator: _Estimator
    may_explode: bool
    slopes: Array

    @classmethod
    def fit(cls, series: Array, lags: Lags, kind: Kind, rank: Rank) -> Autoregression:
        """Fit the model ``kind`` to ``(step, flattened factor)``. Only "ar" may be explosive."""
        name = "AR(1) per factor"
        estimator: _Estimator = _own_ar
        if not series.size:
            return cls("no factors", estimator, True, np.empty((0, 0)))
        if kind == "mar":
            name, estimator = "matrix AR(1)", partial(_matrix_ar, rank)
        elif kind == "var":
            loss = _held_out_loss(series / (np.sqrt(np.mean(series**2)) or 1.0), lags)
            enough = max(30, 0.8 * len(lags))
            orders = [p for p in range(2, _LARGEST_ORDER + 1) if len(lags.pairs(p)[0]) >= enough]
            drivers = sorted({min(count, series.shape[1]) for count in _DRIVERS})
            models = product([1, *orders], drivers, _PENALTIES)
            ranked = sorted(models, key=lambda model: loss(partial(_shrunk_vars, [model])))
            # Held-out errors are too noisy to single one out, so the best third are averaged.
            best = ranked[: len(ranked) // 3]
            name, estimator = f"VAR({max(best)[0]}) with shrinkage", partial(_shrunk_vars, best)
        return cls(name, estimator, kind == "ar", np.empty((0, 0))).refit(series, lags)

    def refit(self, series: Array, lags: Lags, train: Array | None = None) -> Autoregression:
        """The same model, with its slopes estimated from the steps in the mask ``train``."""
        series = series / (np.abs(series).max(initial=0) or 1.0)
        present = lags.pairs(1, train)[0]
        slopes = self.estimator(
            _NormalEquations.of(_lagged(series, lags)[present], series[present])
        )
        return replace(self, slopes=slopes if self.may_explode else _stable(slopes))

    def forecast(self, recent: Array, step_number: int, steps: int) -> Array:
        """From ``(member, step, series)`` up to now, NaN if unknown, to as much for ``steps``."""
        past = np.zeros((len(recent), len(self.slopes)))
        for known in recent[:, -_RECENT:].swapaxes(0, 1):
            past = _pushed(np.where(np.isnan(known), past @ self.slopes, known), past)
        return _run(self.slopes, past, steps, np.inf)

    def hindcast(self, series: Array, lags: Lags, origins: Array, steps: int) -> Array:
        """``(origin, step, series)``: forecasts from the positions ``origins`` of ``series``."""
        past = _pushed(series[origins], _lagged(series, lags)[origins])[:, : len(self.slopes)]
        return _run(self.slopes, past, steps, _OVERFLOW * np.abs(series).max(initial=0))


def _lagged(series: Array, lags: Lags) -> Array:
    """The steps before each step, side by side and the latest first. A missing one is zero."""
    return np.hstack([lags.shifted(series, lag + 1) for lag in range(_LARGEST_ORDER)])


def _pushed(value: Array, past: Array) -> Array:
    """The lagged values one step later."""
    return np.hstack([value, past])[:, : past.shape[1]]


def _run(slopes: Array, past: Array, steps: int, limit: float) -> Array:
    path = np.empty((len(past), steps, slopes.shape[1]))
    for step in range(steps):
        path[:, step] = np.clip(past @ slopes, -limit, limit)
        past = _pushed(path[:, step], past)
    return path


def _held_out_loss(series: Array, lags: Lags) -> Callable[[_Estimator], float]:
    """A function that sums an estimator's squared error on held-out blocks, at the first leads."""
    past, (present, before) = _lagged(series, lags), lags.pairs(1)
    following = np.full(len(series) + 1, -1)
    following[before] = present
    whole, folds = _NormalEquations.of(past[present], series[present]), []
    for fold in time_folds(lags, _FOLDS):
        if len(held := present[fold.test[present]]):
            rest = (
                whole - _NormalEquations.of(past[held], series[held])
                if len(held) < whole.steps
                else whole
            )
            targets = [held[:: len(held) // _SCORED_ORIGINS + 1]]
            for _ in range(_SCORED_LEADS - 1):
                targets.append(following[targets[-1]])
            folds.append((rest, np.column_stack(targets)))

    def loss(estimator: _Estimator) -> float:
        total = 0.0
        for rest, targets in folds:
            slopes = estimator(rest)
            path = _run(slopes, past[targets[:, 0], : len(slopes)], _SCORED_LEADS, _OVERFLOW)
            total += np.sum((series[targets] - path)[targets >= 0] ** 2)
        return total

    return loss


def _own_ar(sums: _NormalEquations) -> Array:
    return np.diag(sums.own)


def _shrunk_vars(models: list[tuple[int, int, float]], sums: _NormalEquations) -> Array:
    """The mean of some VARs in principal components, each shrunk towards one AR(1) per component.

    Each model is its order, the number of components that drive the others, and a ridge penalty.
    """
    axes, along = sums.components
    count, longest = len(axes), max(models)[0]
    total = np.zeros((longest * count, count))
    for order, drivers, penalty in models:
        lag = np.arange(order)[:, None]
        used = (lag * count + np.arange(drivers)).ravel()
        variance = np.diag(along.square)[:drivers] / max(along.steps, 1)
        penalties = penalty * (lag + 1) ** 2 * (variance + 1e-9 * variance[0] + 1e-300)
        # The components' own coefficients are noisy too, in a short record.
        own = along.shared + (along.own - along.shared) * along.steps / (along.steps + penalty)
        left = along.cross[used] - along.square[used, :count] * own
        total[:count] += np.diag(own)
        total[used] += ridge(along.square[np.ix_(used, used)], left, penalties.ravel())
    return (axes @ total.reshape(longest, count, count) @ axes.T).reshape(-1, count) / len(models)


def _matrix_ar(rank: Rank, sums: _NormalEquations) -> Array:
    """The matrix autoregression X(t) = F X(t-1) G', by alternating least squares."""
    count = rank[0] * rank[1]
    square = sums.square[:count, :count].reshape(*rank, *rank)
    cross = sums.cross[:count].reshape(*rank, *rank)
    # The best Kronecker approximation to the covariance has the right signs to start from.
    nearest = np.linalg.svd(cross.transpose(0, 2, 1, 3).reshape(rank[0] ** 2, -1))[2][0]
    left, right = np.eye(rank[0]), nearest.reshape(rank[1], rank[1])
    for _ in range(200):
        before = np.kron(left, right)
        left = np.linalg.lstsq(
            np.einsum("ajbk,jk->ab", square, right @ right.T),
            np.einsum("ajbk,jk->ab", cross, right),
        )[0]
        right = np.linalg.lstsq(
            np.einsum("ajbk,ab->jk", square, left @ left.T), np.einsum("ajbk,ab->jk", cross, left)
        )[0]
        if np.abs(np.kron(left, right) - before).max() < 1e-7:
            break
    return np.kron(left, right)


def _stable(slopes: Array) -> Array:
    """Scale all roots alike, so that the largest lies inside the unit circle."""
    size, count = slopes.shape
    companion = np.hstack([slopes, np.eye(size, size - count)])
    root = np.abs(np.linalg.eigvals(companion)).max()
    if root <= _LARGEST_ROOT:
        return slopes
    lag = np.arange(size) // count + 1
    return slopes * ((_LARGEST_ROOT / root) ** lag)[:, None]
