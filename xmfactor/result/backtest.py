"""Rolling-origin forecasts, scored beside the usual baselines."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr
from tqdm.auto import tqdm

from xmfactor.core.dynamics import KINDS, Kind
from xmfactor.core.lags import Lags, locate
from xmfactor.core.linalg import Array
from xmfactor.core.rivals import RIVALS, Rival, Stepper, fit_rival
from xmfactor.core.scores import Scores
from xmfactor.errors import FitWarning, InputError, check_choice, check_count, warn
from xmfactor.estimate.options import METHODS, Method
from xmfactor.passes import lazy
from xmfactor.passes.memory import require_memory
from xmfactor.passes.reader import Reader
from xmfactor.prepare.clock import Clock
from xmfactor.prepare.field import Field
from xmfactor.prepare.frame import Frame
from xmfactor.prepare.weights import Weights, cell_weights
from xmfactor.result.fields import factors_of
from xmfactor.result.fit import FactorFit
from xmfactor.result.forecasting import carried, recent_factors
from xmfactor.result.record import Record

Fitter = Callable[[xr.DataArray, Method], FactorFit]
Forecaster = Callable[[int, int], Array]
"""From an origin's tick and a horizon to weighted anomalies, ``(member, lead, row, column)``."""

_MEANINGS = {
    "fe_f": ("mean Frobenius norm of the error, per root cell (FE_F)", True),
    "fe_2": ("mean spectral norm of the error, per root cell (FE_2)", True),
    "rmse": ("root mean squared error", True),
    "anomaly_correlation": ("anomaly correlation", False),
    "skill": ("1 - MSE over the MSE of climatology", False),
    "skill_map": ("1 - MSE over the MSE of climatology", False),
}


@dataclass(frozen=True)
class Design:
    """What to forecast, from when, and with what."""

    steps: int | Sequence[int]
    start: Any
    refit_every: int | None
    methods: Method | Sequence[Method]
    baselines: Rival | Sequence[Rival]
    dynamics: Kind
    n_eofs: int
    keep_forecasts: bool


def backtest(
    field: Field, design: Design, fitter: Fitter, weights: Weights, progress: bool | None
) -> xr.Dataset:
    frame = field.frame
    leads = _leads(design.steps)
    methods, shown = (
        _names("methods", design.methods, METHODS),
        _names("baselines", design.baselines, RIVALS),
    )
    check_choice("dynamics", design.dynamics, KINDS)
    check_count("n_eofs", design.n_eofs)
    if not methods:
        raise InputError("methods is empty: name at least one, such as 'iterative'.")
    ticks = Clock.of(frame.time).ticks
    origins = np.arange(_first_origin(design.start, frame, int(leads[0])), len(ticks) - 1)
    every = (
        len(ticks) if design.refit_every is None else check_count("refit_every", design.refit_every)
    )
    rivals: list[Any] = ["climatology", *(name for name in shown if name != "climatology")]
    models = [*rivals, *methods]
    scores = Scores(len(models), len(leads), cell_weights(weights, frame))
    kept_shape = (
        len(models),
        len(origins) * design.keep_forecasts,
        len(leads),
        frame.shape[0],
        *frame.shape[2:],
    )
    require_memory(
        8.0 * (5 * np.prod(frame.shape, dtype=float) + np.prod(kept_shape, dtype=float)),
        "A backtest, which holds the field in memory,",
        "Coarsen the grid or select a region first.",
    )
    values = lazy.load(Reader(field.values))
    array = frame.field(values, frame.title, "backtest()", False)
    kept, ranks = np.full(kept_shape, np.nan), np.zeros((len(methods), len(origins), 2), int)
    cautions: dict[str, str] = {}
    hidden, delay = progress is False, 0 if progress else 2
    for number, origin in enumerate(
        tqdm(origins, "origins", disable=hidden, delay=delay, leave=False)
    ):
        if number % every == 0:
            training = array.isel({frame.dims.time: slice(origin + 1)})
            fits = [_quietly(fitter, training, method, cautions) for method in methods]
            stage = _Stage(fits[0]._record, Field(frame, values), ticks)
            forecasters = [stage.rival(name, design.n_eofs) for name in rivals]
            forecasters += [stage.factor_model(fit, design.dynamics) for fit in fits]
        ranks[:, number] = [fit.rank for fit in fits]
        paths = np.stack([forecaster(ticks[origin], int(leads[-1])) for forecaster in forecasters])
        for index, target in enumerate(locate(ticks[origin] + leads, ticks)):
            if target < 0:
                continue
            forecasts = stage.restored(paths, ticks[origin], ticks[target])
            for member in range(frame.shape[0]):
                scores.add(index, forecasts[:, member], values[member, target])
            if design.keep_forecasts:
                kept[:, number, index] = forecasts
    for message in cautions.values():
        warn(f"In a refit: {message}")
    result = _labelled(frame, scores, models, leads, origins, design, kept, methods, ranks)
    return result.sel({frame.own("model"): [*methods, *shown]})


def _quietly(
    fitter: Fitter, training: xr.DataArray, method: Method, seen: dict[str, str]
) -> FactorFit:
    """Fit, and keep one warning of each kind, as every refit would repeat it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        fit = fitter(training, method)
    for warning in caught:
        seen.setdefault(str(warning.message)[:10], str(warning.message))
    return fit


class _Stage:
    """The whole record as one fit prepares it.

    A step's anomaly uses that step, earlier ones and the fit, so none of the future leaks in.
    """

    def __init__(self, record: Record, field: Field, ticks: Array) -> None:
        self.record, self.raw, self.raw_ticks = record, np.asarray(field.values), ticks
        schedule, series, steps = record.schedule, self.raw, np.arange(len(ticks))
        if schedule.pairs:
            earlier = locate(schedule.before(ticks), ticks)
            steps = np.flatnonzero(earlier >= 0)
            series = self.raw[:, steps] - self.raw[:, earlier[steps]]
        self.field, self.ticks = Field(field.frame.at(steps), series), ticks[steps]
        recipe = record.cleaner(schedule.phase(self.ticks)).recipe
        self.anomalies = np.stack([recipe.anomalies(run, slice(None)) for run in series])

    def _at(self, series: Array, tick: int) -> Array:
        (position,) = locate(np.array([tick]), self.ticks)
        return series[:, position] if position >= 0 else np.full_like(series[:, 0], np.nan)

    def rival(self, name: Rival, n_eofs: int) -> Forecaster:
        known = self.record.schedule.ticks
        training = np.nan_to_num(self.anomalies[:, : len(known)])
        lags = Lags.of(known, 1, len(training))
        step: Stepper = fit_rival(name, training.reshape(-1, *training.shape[2:]), lags, n_eofs)

        def forecast(tick: int, horizon: int) -> Array:
            path = [np.nan_to_num(self._at(self.anomalies, tick))]
            for _ in range(horizon):
                path.append(step(path[-1]))
            return np.stack(path[1:], axis=1)

        return forecast

    def factor_model(self, fit: FactorFit, kind: Kind) -> Forecaster:
        record, dynamics = fit._complete(), fit._dynamics(kind)
        factors, (rows, cols) = factors_of(record, self.field, self.ticks), record.loadings
        persistence = carried(record, kind)

        def forecast(tick: int, horizon: int) -> Array:
            ahead = dynamics.run(recent_factors(factors, self.ticks, tick), horizon)
            residual = self._at(self.anomalies, tick) - rows @ self._at(factors, tick) @ cols.T
            decay = persistence ** np.arange(1, horizon + 1)[:, None, None]
            common = rows @ ahead.reshape(*ahead.shape[:2], *record.rank) @ cols.T
            return common + decay * np.nan_to_num(residual)[:, None]

        return forecast

    def restored(self, paths: Array, origin: int, target: int) -> Array:
        """Each model's forecast for ``target`` in the input's units."""
        schedule, baseline = self.record.schedule, self.record.baseline
        chain, start = np.array([target]), 0.0
        if schedule.pairs:
            while (earlier := schedule.before(chain[-1:]))[0] > origin:
                chain = np.append(chain, earlier)
            (position,) = locate(earlier, self.raw_ticks)
            start = self.raw[:, position] if position >= 0 else np.nan
        anomalies = baseline.unscale(paths[:, :, chain - origin - 1].sum(axis=2))
        return anomalies + baseline.expected(schedule.phase(chain)).sum(axis=0) + start


def _leads(steps: int | Sequence[int]) -> Array:
    if isinstance(steps, Sequence | np.ndarray) and len(steps):
        return np.unique([check_count("steps", step) for step in steps])
    return np.arange(1, check_count("steps", steps) + 1)


def _names(what: str, given: Any, choices: Sequence[str]) -> list[Any]:
    names = list(dict.fromkeys([given] if isinstance(given, str) else given))
    for name in names:
        check_choice(what, name, choices)
    return names


def _first_origin(start: Any, frame: Frame, lead: int) -> int:
    """The position of the last step that the first fit sees."""
    total = frame.shape[1]
    if isinstance(start, Integral):
        count = int(start)
    elif isinstance(start, float):
        count = int(start * total)
    else:
        try:
            count = frame.time.sel({frame.dims.time: slice(None, start)}).size
        except (TypeError, ValueError, KeyError):
            raise InputError(f"start={start!r} is not a share, a count or a time stamp.") from None
    if not 2 <= count <= total - lead:
        raise InputError(
            f"start={start!r} leaves {count} of the {total} steps for the first fit, and so "
            "nothing to fit or nothing to forecast. Give a share such as 0.7, a number of steps, "
            "or a date within the record."
        )
    return count - 1


def _labelled(
    frame: Frame,
    scores: Scores,
    models: list[str],
    leads: Array,
    origins: Array,
    design: Design,
    forecasts: Array,
    methods: list[str],
    ranks: Array,
) -> xr.Dataset:
    units = {"units": frame.attrs["units"]} if "units" in frame.attrs else {}
    variables = {}
    for name, values in scores.results().items():
        text, dimensional = _MEANINGS[name]
        attrs = {"long_name": text, **(units if dimensional else {"units": "1"})}
        variables[name] = frame.label(
            values, ("model", "step", "row", "col")[: values.ndim], None, attrs
        )
    variables["n_forecasts"] = frame.label(
        scores.fields, ("step",), None, {"long_name": "fields scored"}
    )
    for side, word in enumerate(("row", "col")):
        attrs = {"long_name": f"{word} rank of the fit in use"}
        variables[f"{word}_rank"] = frame.label(ranks[..., side], ("method", "origin"), None, attrs)
    if design.keep_forecasts:
        roles = ("model", "origin", "step", "member", "row", "col")
        attrs = {"long_name": f"forecast of {frame.title}", **units}
        variables["forecast"] = frame.label(forecasts, roles, None, attrs)
    labels: dict[str, tuple[Any, dict[str, Any]]] = {
        "model": (models, {}),
        "method": (methods, {}),
        "step": (leads, {"long_name": "steps ahead"}),
        "origin": (
            frame.time.values[origins],
            {**frame.time.attrs, "long_name": "last step known"},
        ),
    }
    history = f"xmfactor: backtest(refit_every={design.refit_every}, dynamics={design.dynamics!r})"
    return xr.Dataset(
        {frame.own(name): variable for name, variable in variables.items()},
        {frame.own(name): (frame.own(name), *label) for name, label in labels.items()},
        {"title": f"Backtest of {frame.title}", "history": history},
    )
