"""Autoregressions for the factors, and their forecasts."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal, TypeAlias

import numpy as np

from xmfactor.core.lags import Lags
from xmfactor.core.linalg import Array, Rank, flatten

Kind: TypeAlias = Literal["auto", "ar", "var", "mar"]
KINDS: tuple[Kind, ...] = ("auto", "ar", "var", "mar")

LARGEST_ORDER = 3
_LARGEST_ROOT = 0.999
_PENALTIES = (0.3, 3.0, 30.0, 300.0, 3000.0)
"""In steps of imaginary data that agree with one AR(1) per factor."""
_FLOORS = (0.0, 1.0)
_FOLDS = 6
_HORIZON = 6


@dataclass(frozen=True)
class Dynamics:
    """x_t = [x_{t-1}, ..., x_{t-p}] @ slopes + noise, for the flattened factors as a row."""

    name: str
    slopes: Array
    noise: Array

    @property
    def order(self) -> int:
        return len(self.slopes) // max(self.slopes.shape[1], 1)

    def run(self, recent: Array, horizon: int) -> Array:
        """Carry on from ``recent``, shaped ``(member, step, factor)`` with NaN for unknown."""
        members, steps, count = recent.shape
        state, path = np.zeros((members, len(self.slopes))), []
        for step in range(steps + horizon):
            value = state @ self.slopes
            if step < steps:
                value = np.where(np.isnan(recent[:, step]), value, recent[:, step])
            state = np.hstack([value, state])[:, : len(self.slopes)]
            path.append(value)
        return np.reshape(path[steps:], (horizon, members, count)).swapaxes(0, 1)

    def responses(self, horizon: int) -> Array:
        """The effect of a shock 0 to ``horizon - 1`` steps later: ``(step, shock, factor)``."""
        count = self.slopes.shape[1]
        shocks = np.eye(count)[:, None]
        return np.concatenate([shocks, self.run(shocks, horizon - 1)], axis=1).swapaxes(0, 1)


@dataclass(frozen=True)
class _Sums:
    """Products of the present and its lags, from which every model here is estimated."""

    square: Array
    cross: Array
    steps: int

    def __sub__(self, other: _Sums) -> _Sums:
        return _Sums(self.square - other.square, self.cross - other.cross, self.steps - other.steps)

    @property
    def own(self) -> Array:
        """The least-squares AR(1) coefficient of each series."""
        count = self.cross.shape[1]
        return np.diag(self.cross) / np.maximum(np.diag(self.square)[:count], 1e-300)


_Model: TypeAlias = Callable[[_Sums], Array]


def fit_dynamics(factors: Array, lags: Lags, kind: Kind) -> Dynamics:
    """Fit to ``(step, row factor, column factor)``. Any choice is made on held-out blocks."""
    series = flatten(factors)
    if not series.shape[1]:
        return Dynamics("no factors", np.empty((0, 0)), np.empty((0, 0)))
    unit = np.sqrt(np.mean(series**2)) or 1.0
    series = series / unit
    models = _candidates(kind, (factors.shape[1], factors.shape[2]), lags)
    past = np.hstack([lags.shifted(series, lag + 1) for lag in range(LARGEST_ORDER)])
    present = lags.pairs(1)[0]

    def sums(steps: Array) -> _Sums:
        return _Sums(past[steps].T @ past[steps], past[steps].T @ series[steps], len(steps))

    whole, blocks = sums(present), lags.time_blocks(_FOLDS)[present]
    errors = {name: np.zeros((len(present), series.shape[1])) for name in models}
    losses = dict.fromkeys(models, 0.0)
    for fold in np.unique(blocks):
        held = present[blocks == fold]
        rest = whole - sums(held) if len(held) < len(present) else whole
        for name, model in models.items():
            slopes = model(rest)
            errors[name][blocks == fold] = series[held] - past[held, : len(slopes)] @ slopes
            if len(models) > 1:
                losses[name] += _forecast_loss(slopes, series, past, held, lags)
    name = min(losses, key=losses.__getitem__)
    slopes = models[name](whole)
    # Held-out errors include the error of the coefficients, so the intervals do too.
    noise = errors[name].T @ errors[name] / len(present) * unit**2
    return Dynamics(name, slopes if kind == "ar" else _stable(slopes), noise)


def _candidates(kind: Kind, rank: Rank, lags: Lags) -> dict[str, _Model]:
    models: dict[str, _Model] = {}
    if kind in ("auto", "ar"):
        models["AR(1) per factor"] = lambda sums: np.diag(sums.own)
    if kind in ("auto", "mar"):
        models["matrix AR(1)"] = partial(_matrix_ar, rank)
    if kind in ("auto", "var"):
        for order in range(1, LARGEST_ORDER + 1):
            if order == 1 or len(lags.pairs(order)[0]) >= max(30, 0.8 * len(lags)):
                for penalty in _PENALTIES:
                    for floor in _FLOORS:
                        name = f"VAR({order}), shrinkage {penalty:g}{' by size' if floor else ''}"
                        models[name] = partial(_shrunk_var, order, penalty, floor)
    if kind == "auto":
        models["half an AR(1) per factor"] = lambda sums: np.diag(sums.own) / 2
    return models


def _shrunk_var(order: int, penalty: float, floor: float, sums: _Sums) -> Array:
    """Ridge regression towards one AR(1) per series. ``floor`` shrinks small series more."""
    count = sums.cross.shape[1]
    size = order * count
    variance = np.diag(sums.square)[:count] / sums.steps
    variance = variance + (floor + 1e-10) * variance.mean()
    ridge = penalty * np.outer(np.arange(1, order + 1) ** 2, variance).ravel()
    target = sums.cross[:size].copy()
    target[:count] += np.diag(ridge[:count] * sums.own)
    return np.linalg.solve(sums.square[:size, :size] + np.diag(ridge), target)


def _matrix_ar(rank: Rank, sums: _Sums) -> Array:
    """X_t = F X_{t-1} G' by alternating least squares."""
    count = rank[0] * rank[1]
    square = sums.square[:count, :count].reshape(*rank, *rank)
    cross = sums.cross[:count].reshape(*rank, *rank)
    left, right = np.eye(rank[0]), np.eye(rank[1])
    # The best Kronecker approximation to the covariance has the right signs to start from.
    nearest = np.linalg.svd(cross.transpose(0, 2, 1, 3).reshape(rank[0] ** 2, -1))[2][0]
    right = nearest.reshape(right.shape)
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


def _forecast_loss(slopes: Array, series: Array, past: Array, held: Array, lags: Lags) -> float:
    """Squared errors of the forecasts for ``held`` and the few steps after each."""
    held = held[:: max(1, len(held) // 400)]
    state, loss = past[held, : len(slopes)], 0.0
    following = np.full(len(series) + 1, -1)
    following[lags.pairs(1)[1]] = lags.pairs(1)[0]
    for _ in range(_HORIZON):
        value = state @ slopes
        loss += float(np.sum((series[held] - value)[held >= 0] ** 2))
        state, held = np.hstack([value, state])[:, : len(slopes)], following[held]
    return loss


def largest_root(slopes: Array) -> float:
    size, count = slopes.shape
    companion = np.hstack([slopes, np.eye(size, size - count)])
    return float(np.abs(np.linalg.eigvals(companion)).max())


def _stable(slopes: Array) -> Array:
    """Scale all roots alike, so that the largest lies inside the unit circle."""
    root = largest_root(slopes)
    if root <= _LARGEST_ROOT:
        return slopes
    lag = np.arange(len(slopes)) // slopes.shape[1] + 1
    return slopes * ((_LARGEST_ROOT / root) ** lag)[:, None]


def cell_persistence(products: Array, squares: Array, count: Array) -> Array:
    """Each cell's AR(1) coefficient, drawn towards their mean as far as they differ by chance."""
    varies = squares > 0
    own = np.clip(np.divide(products, squares, out=np.zeros(squares.shape), where=varies), -1, 1)
    if not varies.any():
        return own
    mean, spread = own[varies].mean(), own[varies].var()
    chance = (1 - mean**2) / np.maximum(count, 1)
    real = max(spread - np.mean(chance[varies]), 0)
    return np.clip(mean + (own - mean) * real / (real + chance + 1e-300), -0.99, 0.99) * varies
