"""The simple forecasts that a factor model has to beat. They take a gap as no anomaly."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np

from xmfactor.backtest.scores import ScoredSeries, base_offsets
from xmfactor.cells.preprocessor import Preprocessor
from xmfactor.cells.variability import power_sums, season_shapes
from xmfactor.forecast.components import ForecastSeries
from xmfactor.forecast.forecaster import decay
from xmfactor.model.state import FitState
from xmfactor.numerics.autoregression import ar1, ridge_var
from xmfactor.numerics.lags import Lags, following, spread_out
from xmfactor.numerics.linalg import flatten, principal_axes, spectrum
from xmfactor.numerics.regression import cell_sums, product_sums
from xmfactor.numerics.types import Array, Pair
from xmfactor.passes.blocks import Block
from xmfactor.passes.cell_sums import CellSums, Maps, sum_cells
from xmfactor.passes.reader import Reader, join_runs
from xmfactor.prepare.anomalies import anomalies_and_factors
from xmfactor.time.plan import Cycle, TimePlan

BaselineName: TypeAlias = Literal["climatology", "persistence", "ar1", "lim", "seasonal_lim"]
BASELINES: tuple[BaselineName, ...] = get_args(BaselineName)

_STEPS_PER_EOF = 2, 15
"""The training steps that each EOF needs, without and with seasons. Not tuned."""
_SEASONAL_PENALTY = 10.0
"""Shrinks the seasonal terms as much as so many steps without seasons would. Not tuned."""
_REACH = 10.0
"""An inverse model that is explosive is held to this many times the largest value seen."""
_EXACT_ELEMENTS = 2**24
"""A budget: up to this size, the training data is held in memory for its EOFs."""
_SPARE_DIRECTIONS = 10
"""The usual oversampling of a randomized singular value decomposition."""
_TRAINING_ORIGINS = 2**24, 100, 1000
"""A budget of values, and the fewest and most training steps from which errors are measured."""
_BAND = 2**16
"""A budget: so many cells of the sketch are held in double precision at a time."""


@dataclass(frozen=True)
class Damped:
    """The last anomaly times a slope for each step: 0 for climatology, 1 for persistence."""

    slopes: Array
    scale: Array
    """From weighted anomalies to the input's units."""

    def forecast(
        self, last: Array, step_numbers: Array, leads: Array, out: Array | None = None
    ) -> Array:
        """From weighted anomalies ``(n, ...)`` at n steps to ``(lead, n, ...)``."""
        values = np.empty((len(leads), *last.shape), last.dtype) if out is None else out
        latest = last * self.scale
        for value, gap in zip(values, np.diff(leads, prepend=0), strict=True):
            latest = np.multiply(latest, decay(self.slopes, gap), out=value)
        return values


@dataclass(frozen=True)
class InverseModel:
    """A linear inverse model: a VAR(1) on the leading EOFs, by least squares.

    It assumes linear dynamics driven by white noise. With a ``cycle``, the coefficients have an
    annual harmonic, which is shrunk because the faintest EOFs determine it poorly.

    Attributes:
        patterns: ``(eof, cell)``: the EOFs of the weighted anomalies, in the input's units.
        gain: Of each cell: from the input's units to weighted anomalies.
        slopes: ``(predictor, eof)``.
        cycle: The year, if the model is seasonal.
        limit: The largest size of a forecast of the series.

    References:
        Lien, Kuo, Ando and Kido (2025), "On cyclostationary linear inverse models",
        doi:10.3389/fcpxs.2025.1563687, describe the stationary and the seasonal kind.
    """

    patterns: Array
    gain: Array
    slopes: Array
    cycle: Cycle
    limit: float

    @classmethod
    def fit(
        cls, patterns: Array, gain: Array, series: Array, lags: Lags, cycle: Cycle
    ) -> InverseModel:
        """From the ``patterns`` and their ``(step, eof)`` series."""
        series = series[:, : max(len(lags.pairs(1)[0]) // _STEPS_PER_EOF[cycle.length > 1], 1)]
        count, predictors = series.shape[1], _with_seasons(series, cycle, lags.step_numbers)
        penalty = _SEASONAL_PENALTY * np.mean(series**2) * (np.arange(predictors.shape[1]) >= count)
        slopes = ridge_var(series, lags, penalty, predictors=predictors)
        limit = _REACH * np.abs(series).max(initial=0)
        return cls(patterns[:count], gain, slopes, cycle, limit)

    def run(self, series: Array, step_numbers: Array, leads: Array) -> Array:
        """From ``(n, eof)`` at n steps to ``(lead, n, eof)``."""
        limit, path = np.maximum(self.limit, np.abs(series)), []
        for step in range(leads[-1]):
            predictors = _with_seasons(series, self.cycle, step_numbers + step)
            series = (predictors @ self.slopes).clip(-limit, limit)
            if step + 1 in leads:
                path.append(series)
        return np.stack(path)

    def forecast(self, last: Array, step_numbers: Array, leads: Array, out: Array) -> Array:
        """As ``Damped.forecast``, into the contiguous array ``out``."""
        series = np.dot(flatten(last) * self.gain, self.patterns.T)
        path = np.concatenate(self.run(series, step_numbers, leads)).astype(last.dtype)
        np.matmul(path, self.patterns, out=out.reshape(len(path), -1))
        return out


def _with_seasons(series: Array, cycle: Cycle, step_numbers: Array) -> Array:
    return np.hstack([series, *(cycle.waves(step_numbers).T[:, :, None] * series)])


class Baseline(NamedTuple):
    """A baseline forecast with Gaussian errors, of the size that they had in training."""

    model: Damped | InverseModel
    deviation: Array
    """``(lead, scored series)``: that size, over the whole year."""


def fit_baselines(
    names: Sequence[str],
    state: FitState,
    reader: Reader,
    scored: ScoredSeries,
    n_eofs: int,
    leads: Array,
    window: int,
) -> tuple[dict[str, Baseline], Array]:
    """Fit the baselines to the training steps, which ``reader`` reads at most twice.

    Returns:
        The baselines by name, and for ``(part of the year, scored series)`` the standard
        deviation over that of the whole year.
    """
    plan, scale, members = state.time_plan, scored.scale, reader.shape[0]
    lags, cycle = Lags.of(plan.step_numbers, 1, members), plan.cycle
    n_eofs *= any(name.endswith("lim") for name in names)
    slopes, series, eofs, components = _read(state, reader, scored, n_eofs, "ar1" in names)
    patterns, gain = (
        np.multiply(eofs, scale.ravel(), out=eofs),
        np.nan_to_num(state.climatology.gain),
    )
    gain, baselines = gain.astype(scale.dtype).ravel(), {}
    for name in names:
        model: Damped | InverseModel
        hindcast: Callable[[Array, Array, Array], Array]
        if name.endswith("lim"):
            year = Cycle() if name == "lim" else cycle
            model = InverseModel.fit(patterns, gain, components, lags, year)
            inputs, hindcast = components[:, : len(model.patterns)], model.run
            to_series = scored.pick(model.patterns.reshape(-1, *scale.shape))
        else:
            own = everywhere = np.array(name == "persistence", scale.dtype)
            if name == "ar1":
                own, everywhere = np.clip(ar1(series, lags, least_squares=True), -1, 1), slopes
            model, hindcast = Damped(everywhere, scale), Damped(own, np.ones(1)).forecast
            inputs, to_series = np.nan_to_num(series), None
        outcomes, knows_past = series, name != "climatology" or bool(plan.pairs)
        if not knows_past and "base_level" in state.arrays:
            offsets = [scored.pick(each) for each in base_offsets(state, plan.step_numbers)]
            outcomes = series - np.tile(offsets, (members, 1))
        variances = [
            _variance(hindcast, inputs, to_series, outcomes, lags, plan, lead, window, knows_past)
            for lead in leads.tolist()
        ]
        baselines[name] = Baseline(model, np.sqrt(variances))
    scaled, parts = series.astype(float) / (np.nanstd(series) or 1), cycle.part(lags.step_numbers)
    return baselines, season_shapes(power_sums(scaled, parts, cycle.n_parts))[0]


def _variance(
    hindcast: Callable[[Array, Array, Array], Array],
    inputs: Array,
    to_series: Array | None,
    outcomes: Array,
    lags: Lags,
    plan: TimePlan,
    lead: int,
    window: int,
    knows_past: bool,
) -> Array:
    """The mean squared error in training of the mean of ``window`` steps that ends at ``lead``.

    ``hindcast`` forecasts the ``(step, .)`` ``inputs``, which ``to_series`` takes to the series of
    ``outcomes`` if they differ. A model that ``knows_past`` makes no error at the steps up to the
    origin. Seasonal differences add up the errors of each period, which are taken as independent.
    """
    variance, (budget, fewest, most) = np.zeros(outcomes.shape[1]), _TRAINING_ORIGINS
    for end in range(lead, 0, -((plan.pairs and plan.period_steps) or lead)):
        ahead = np.arange(max(end - window, 0), end) + 1
        later, earlier = lags.pairs(end)
        count = np.clip(budget // (len(ahead) * len(variance)), fewest, most)
        some, errors = spread_out(np.arange(len(later)), count), outcomes
        if len(some):
            later, earlier = later[some], earlier[some]
            errors = -hindcast(inputs[earlier], lags.step_numbers[earlier], ahead).sum(axis=0)
            errors = errors if to_series is None else errors @ to_series
            for back in range(len(ahead) if knows_past else window):
                steps = lags.shifted(np.arange(1, len(lags) + 1), back)[later] - 1
                errors = errors + np.where(steps[:, None] < 0, np.nan, outcomes[steps])
            errors /= window
        counts = np.maximum(np.sum(~np.isnan(errors), axis=0), 1)
        variance += np.nansum(np.square(errors, dtype=float), axis=0) / counts
    return variance


def _read(
    state: FitState, reader: Reader, scored: ScoredSeries, n_eofs: int, slopes: bool
) -> tuple[Array, Array, Array, Array]:
    """Each cell's AR(1) slope, the scored series, the ``(eof, cell)`` EOFs, and their series.

    A field too large for memory gets a randomized decomposition: it is regressed on a few series,
    and then projected on those maps, which are called its sketch.
    """
    (members, steps, *grid), numbers = reader.shape, state.time_plan.step_numbers
    preprocessor = state.preprocessor(numbers, scored.scale.dtype.type)
    is_exact = n_eofs and np.prod(reader.shape) <= _EXACT_ELEMENTS
    start = _first_guess(state, 0 if is_exact else n_eofs).astype(preprocessor.dtype)
    sums, sketch = np.zeros((2, *grid), preprocessor.dtype), np.zeros((0, *grid))
    if slopes or start.size:
        task = CellSums(preprocessor, partial(_sketch, start), _lagged_sums, following(numbers))
        sketch, sums = map(sum_cells("baselines", (reader, task))[0].pop, ("sketch", "lagged"))
    # A nearly constant cell that jumps once would have a huge slope.
    cell_slopes = np.clip(sums[0] / np.where(sums[1] > 0, sums[1], np.inf), -1, 1)
    cell_slopes = cell_slopes.astype(preprocessor.dtype)
    sketch = sketch.reshape(len(sketch), cell_slopes.size)
    sketch /= np.abs(sketch).max(initial=0) or 1
    given = preprocessor, scored, None if is_exact else sketch
    runs = reader.read("baselines", _series, *given, over="cells", whole_steps=True)
    series, projected = (part.reshape(members * steps, part.shape[2]) for part in join_runs(runs))
    if is_exact:
        eofs = principal_axes(projected.astype(float, copy=False))[0][:, :n_eofs].T
        return cell_slopes, series, eofs.astype(preprocessor.dtype, "C"), projected @ eofs.T
    if not n_eofs:
        return cell_slopes, series, sketch, projected
    eofs, components = _eofs_within(sketch, projected, n_eofs)
    return cell_slopes, series, eofs, components


def _eofs_within(sketch: Array, projected: Array, count: int) -> Pair:
    """The leading EOFs among the sums of the sketch's maps, and their series."""
    bands = (sketch[:, at : at + _BAND].astype(float) for at in range(0, sketch.shape[1], _BAND))
    gram = spectrum(np.sum([band @ band.T for band in bands], axis=0))
    kept = gram.values > 1e-10 * gram.values[0]
    whitening = gram.vectors[:, kept] / np.sqrt(gram.values[kept])
    projected = projected @ whitening
    turn = spectrum(projected.T @ projected).vectors[:, :count]
    return (whitening @ turn).T.astype(sketch.dtype) @ sketch, projected @ turn


def _first_guess(state: FitState, n_eofs: int) -> Array:
    """``(member, step, series)``: the factors' principal components and noise, made orthonormal."""
    guess = ForecastSeries.of(state).of_factors(np.nan_to_num(state.arrays["factors"]))
    members, steps, count = guess.shape
    width = n_eofs and min(n_eofs + _SPARE_DIRECTIONS, members * steps)
    noise = np.random.default_rng(0).standard_normal((members * steps, width))
    both = np.hstack([guess.reshape(len(noise), count)[:, :n_eofs], noise])
    return np.linalg.qr(both[:, :width])[0].reshape(members, steps, width)


def _sketch(start: Array, anomalies: Array, band: Block) -> tuple[Maps, list[Array]]:
    return {"sketch": cell_sums(start[band.members.start, band.steps], anomalies)}, [anomalies]


def _lagged_sums(later: Sequence[Array], earlier: Sequence[Array], observed: Array) -> Maps:
    """Each cell's sums of later times earlier and of earlier squared, where both are known."""
    before = earlier[0] + 0 * later[0]
    return {
        "lagged": np.array([product_sums(each, before, observed)[0] for each in (later[0], before)])
    }


def _series(
    values: Array,
    block: Block,
    preprocessor: Preprocessor,
    scored: ScoredSeries,
    sketch: Array | None,
) -> Pair:
    """``(member, step, .)``: the scored series, and the projections on any sketch or the cells."""
    anomalies, _ = anomalies_and_factors(values, block, preprocessor)
    series = scored.pick(anomalies, weighted=True)
    np.copyto(anomalies, 0, where=np.isnan(anomalies))
    flat = anomalies.reshape(*values.shape[:2], -1)
    return series, flat if sketch is None else flat @ sketch.T
