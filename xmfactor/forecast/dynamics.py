"""The named dynamics: plain autoregressions for the factors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Literal, TypeAlias

import numpy as np

from xmfactor.numerics.lags import Lags
from xmfactor.numerics.linalg import flatten, principal_scores, spectrum
from xmfactor.numerics.types import Array, Rank

Kind: TypeAlias = Literal["auto", "ar", "var", "mar"]
KINDS: tuple[Kind, ...] = ("auto", "ar", "var", "mar")

LARGEST_ORDER = 3
_LARGEST_ROOT = 0.999
# The penalties and the drivers were tuned on the two Pacific SST records.
_PENALTIES = (3.0, 15.0, 75.0)
"""In steps of imaginary data that agree with one AR(1) per series."""
_DRIVERS = (6, 10, 16, 25, 40)
"""How many leading principal components of the factors may drive the others."""
_FOLDS = 6
_HORIZON = 6


@dataclass(frozen=True)
class Dynamics:
    """x_t = [x_{t-1}, ..., x_{t-p}] @ slopes + noise, for the flattened factors as a row."""

    name: str
    slopes: Array
    noise: Array
    widening: Array
    """A factor on the error variance for each lead. The last holds for all later leads."""

    @property
    def order(self) -> int:
        return len(self.slopes) // max(self.slopes.shape[1], 1)

    def run(self, recent: Array, horizon: int) -> Array:
        """Carry on from ``recent``, shaped ``(member, step, factor)`` with NaN for unknown."""
        members, steps, count = recent.shape
        initial, path = np.zeros((members, len(self.slopes))), []
        for step in range(steps + horizon):
            value = initial @ self.slopes
            if step < steps:
                value = np.where(np.isnan(recent[:, step]), value, recent[:, step])
            initial = np.hstack([value, initial])[:, : len(self.slopes)]
            path.append(value)
        return np.reshape(path[steps:], (horizon, members, count)).swapaxes(0, 1)

    def errors(self, axes: Array, horizon: int) -> tuple[Array, Array]:
        """The errors along ``axes`` at the leads 1 to ``horizon``.

        Returns their covariances, and each one's correlation with the error a lead earlier.
        """
        effects = self.responses(horizon) @ axes
        shocked = self.noise @ effects
        covariances = np.cumsum(effects.swapaxes(1, 2) @ shocked, axis=0)
        deviations = np.sqrt(np.maximum(np.einsum("hii->hi", covariances), 1e-300))
        links = np.zeros(deviations.shape)
        links[1:] = np.cumsum(np.sum(effects[1:] * shocked[:-1], axis=1), axis=0)
        links[1:] /= deviations[1:] * deviations[:-1]
        widening = self.widening[np.minimum(np.arange(horizon), len(self.widening) - 1)]
        return covariances * widening[:, None, None], links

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

    @cached_property
    def components(self) -> tuple[Array, _Sums]:
        """The principal axes of the series, and the same sums along them."""
        count = self.cross.shape[1]
        axes = spectrum(self.square[:count, :count]).vectors
        lagged = np.kron(np.eye(LARGEST_ORDER), axes)
        square, cross = lagged.T @ self.square @ lagged, lagged.T @ self.cross @ axes
        return axes, _Sums(square, cross, self.steps)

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


_Model: TypeAlias = Callable[[_Sums], Array]


def _candidates(kind: Kind, rank: Rank) -> dict[str, _Model]:
    """The models of a kind that have no options to choose."""
    models: dict[str, tuple[Kind, _Model]] = {
        "AR(1) per factor": ("ar", lambda sums: np.diag(sums.own)),
        "one AR(1) for all factors": ("auto", lambda sums: np.eye(len(sums.own)) * sums.shared),
        "matrix AR(1)": ("mar", partial(_matrix_ar, rank)),
    }
    return {name: model for name, (own, model) in models.items() if kind in ("auto", own)}


def fit_dynamics(factors: Array, lags: Lags, kind: Kind) -> Dynamics:
    """Fit an autoregression to ``(step, row factor, column factor)`` by least squares.

    The factors are assumed centred and stationary. Any choice is made on held-out blocks.
    ``"auto"``, the best of all the kinds, serves the fits that were saved in format 1.

    References:
        Gao and Tsay (2025), doi:10.1109/TIT.2025.3594536, forecast with an AR(1) per factor.
    """
    series = flatten(factors)
    if not series.shape[1]:
        return Dynamics("no factors", np.empty((0, 0)), np.empty((0, 0)), np.ones(1))
    unit = np.sqrt(np.mean(series**2)) or 1.0
    series = series / unit
    models = _candidates(kind, (factors.shape[1], factors.shape[2]))
    past = np.hstack([lags.shifted(series, lag + 1) for lag in range(LARGEST_ORDER)])
    present = lags.pairs(1)[0]

    def sums(steps: Array) -> _Sums:
        return _Sums(past[steps].T @ past[steps], past[steps].T @ series[steps], len(steps))

    whole, blocks = sums(present), lags.time_blocks(_FOLDS)[present]
    folds = [present[blocks == fold] for fold in np.unique(blocks)]
    rests = [whole - sums(held) if len(folds) > 1 else whole for held in folds]

    def held_out(model: _Model) -> Array:
        pairs = zip(map(model, rests), folds, strict=True)
        return np.sum([_forecast_errors(s, series, past, held, lags) for s, held in pairs], axis=0)

    def loss(model: _Model) -> float:
        return float(held_out(model)[0].sum())

    if kind in ("auto", "var"):
        best = sorted(_vector_models(series.shape[1], lags), key=loss)
        # Held-out errors are too noisy to single one out, so the best third are averaged.
        best = best[: len(best) // 3]
        models[f"VAR({max(model.order for model in best)}) with shrinkage"] = partial(_mean, best)
    name = min(models, key=lambda name: loss(models[name]))
    # Held-out errors include the error of the coefficients, so the intervals do too.
    errors = np.concatenate(
        [
            series[held] - past[held, : len(slopes)] @ slopes
            for slopes, held in zip(map(models[name], rests), folds, strict=True)
        ]
    )
    slopes = models[name](whole)
    slopes, noise = slopes if kind == "ar" else _stable(slopes), errors.T @ errors / len(errors)
    draft = Dynamics(name, slopes, noise, np.ones(1))
    widening = _widening(
        draft, held_out(models[name]), errors, lags.step_numbers[np.concatenate(folds)]
    )
    return Dynamics(name, slopes, noise * unit**2, widening)


@dataclass(frozen=True)
class _ShrunkVar:
    """A VAR in principal components, by ridge regression towards one AR(1) for each."""

    order: int
    drivers: int
    penalty: float

    def __call__(self, sums: _Sums) -> Array:
        axes, along = sums.components
        count, lag = len(axes), np.arange(self.order)[:, None]
        used = (lag * count + np.arange(self.drivers)).ravel()
        variance = np.diag(along.square)[:count] / along.steps
        ridge = (
            self.penalty * (lag + 1) ** 2 * (variance[: self.drivers] + 1e-9 * variance[0] + 1e-300)
        )
        # The components' own coefficients are noisy too, in a short record.
        own = along.shared + (along.own - along.shared) * along.steps / (along.steps + self.penalty)
        slopes = np.eye(self.order * count, count) * own
        left = along.cross[used] - along.square[used, :count] * own
        slopes[used] += np.linalg.solve(
            along.square[np.ix_(used, used)] + np.diag(ridge.ravel()), left
        )
        return (axes @ slopes.reshape(self.order, count, count) @ axes.T).reshape(-1, count)


def _vector_models(count: int, lags: Lags) -> list[_ShrunkVar]:
    return [
        _ShrunkVar(order, drivers, penalty)
        for order in range(1, LARGEST_ORDER + 1)
        if order == 1 or len(lags.pairs(order)[0]) >= max(30, 0.8 * len(lags))
        for drivers in sorted({min(drivers, count) for drivers in _DRIVERS})
        for penalty in _PENALTIES
    ]


def _mean(models: list[_ShrunkVar], sums: _Sums) -> Array:
    count = sums.cross.shape[1]
    total = np.zeros((max(model.order for model in models) * count, count))
    for model in models:
        total[: model.order * count] += model(sums)
    return total / len(models)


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


def _forecast_errors(slopes: Array, series: Array, past: Array, held: Array, lags: Lags) -> Array:
    """Sums and counts of squared errors, by lead, of forecasts from just before ``held``."""
    held = held[:: len(held) // 400 + 1]
    initial, sums = past[held, : len(slopes)], np.zeros((2, _HORIZON))
    following = np.full(len(series) + 1, -1)
    following[lags.pairs(1)[1]] = lags.pairs(1)[0]
    for lead in range(_HORIZON):
        value = initial @ slopes
        value = np.clip(value, -1e6, 1e6)  # an explosive candidate must lose, not overflow
        sums[:, lead] = np.sum((series[held] - value)[held >= 0] ** 2), np.sum(held >= 0)
        initial, held = np.hstack([value, initial])[:, : len(slopes)], following[held]
    return sums


def _widening(dynamics: Dynamics, by_lead: Array, errors: Array, step_numbers: Array) -> Array:
    """By how much the model's own error variances fall short of the held-out ones.

    Errors in the coefficients and in the mean build up with the lead. And the future resembles
    the end of the record most: old records have less variance where they had fewer observations.
    """
    responses = dynamics.responses(_HORIZON)

    def variance(effects: Array) -> Array:
        return np.sum(effects * (dynamics.noise @ effects), axis=(1, 2))

    own = np.maximum(np.cumsum(variance(responses)), 1e-300)
    from_mean = 2 * variance(np.cumsum(responses, axis=0)) / len(errors)
    held_out = np.maximum(by_lead[0] / np.maximum(by_lead[1], 1), own)
    # Measured against each direction's own variance, so that small patterns count too.
    sizes = np.mean(principal_scores(errors) ** 2, axis=1) if errors.any() else np.ones(len(errors))
    recent = sizes[step_numbers >= np.quantile(step_numbers, 0.75)].mean()
    return (held_out + from_mean) / own * max(recent, 1)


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
