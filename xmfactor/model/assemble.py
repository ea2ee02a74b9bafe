"""The last read of a fit, and the arrays and settings of its ``FitState``."""

from __future__ import annotations

from functools import partial

import numpy as np

from xmfactor.cells.climatology import Climatology
from xmfactor.cells.gaps import GapFiller
from xmfactor.estimate.options import Options
from xmfactor.estimate.rank_rules import PathStep
from xmfactor.estimate.solvers import Solution
from xmfactor.estimate.uncertainty import cell_errors, side_errors
from xmfactor.model.joint import Joint
from xmfactor.model.last_read import last_read
from xmfactor.model.regression import RegressionRead
from xmfactor.model.state import FitState, Settings, shared_out
from xmfactor.numerics.linalg import Spectra, merge_bases
from xmfactor.numerics.types import SIDES, Array, Pair
from xmfactor.passes.scheduling import in_threads, single_threaded_blas
from xmfactor.prepare.anomalies import Anomalies
from xmfactor.prepare.labels import Frame
from xmfactor.time.plan import TimePlan

_WORDS = ("row", "col")


@single_threaded_blas()
def assemble(
    frame: Frame,
    time_plan: TimePlan,
    climatology: Climatology,
    field: Anomalies,
    solution: Solution,
    options: Options,
    weights: str | None,
    with_maps: bool,
) -> FitState:
    """Read the field beside the solution, and gather all that a fit holds.

    Args:
        frame: The labels of the input.
        time_plan: Its steps, and what was removed along them.
        climatology: What was removed from each cell, and its weight.
        field: The anomalies that were fitted.
        solution: The loadings and factors.
        options: Those of the fit.
        weights: "coslat", "given" or None.
        with_maps: Whether to gather the sums behind the maps of modes.
    """
    preprocessor, loadings = field.preprocessor, solution.on_grid(solution.pair)
    unit = preprocessor.unit
    factors = np.full((*field.valid.shape, *solution.loadings.choice.rank), np.nan)
    factors[field.valid] = solution.factors
    arrays = {
        **_sided("@_loadings", loadings),
        "factors": factors * unit,
        "cell_level": climatology.levels,
        "cell_gain": climatology.gain,
        "cell_inverse_gain": climatology.inverse_gain,
        **({} if climatology.slope is None else {"cell_trend": climatology.slope}),
        **({} if climatology.cycle is None else {"cell_cycle": climatology.cycle}),
        "step_has_data": np.asarray(field.valid.any(axis=0), np.int8),
    }
    settings = _settings(time_plan, field, solution, options, weights)
    state = FitState(frame, settings, arrays)

    # The read comes early, as on a large grid it needs the room that the other arrays take.
    regression = RegressionRead(Joint.single(state)) if with_maps else None
    terms = regression.terms(0) if regression and regression.count else None
    sums, arrays = last_read(field, state, terms)
    arrays |= regression.arrays(0, sums, unit) if regression and terms else {}
    explained = 1 - sums["residual squares"][0].sum() / field.total
    seen = np.maximum(sums["squares"][1], 1)
    del sums

    # A cell with gaps has its loadings from fewer steps.
    variance = (arrays["residual_deviation"] / unit) ** 2 * field.shape[0] / seen
    filler = preprocessor.filler or _spare_filler(solution, field)
    arrays |= {
        **_sided("@_filter", solution.on_grid(solution.denoising.filters)),
        **_sided("fill_@_basis", filler.bases),
        "fill_ridge": filler.ridge,
        "explained_variance_ratio": shared_out(
            explained, loadings, solution.factors, climatology.observed
        ),
        **_errors(solution, options, variance, arrays["residual_persistence"]),
        **_diagnostics(solution, options, unit),
    }
    return state.updated(arrays)


def _settings(
    time_plan: TimePlan,
    field: Anomalies,
    solution: Solution,
    options: Options,
    weights: str | None,
) -> Settings:
    basis, choice = solution.loadings.basis, solution.loadings.choice
    return Settings(
        method=options.method,
        lags=field.lags.order,
        seasonal=time_plan.seasonal,
        period=None if time_plan.period is None else int(time_plan.period),
        detrend=bool(time_plan.detrend),
        time_rules=time_plan.time_axis.rules,
        standardize=bool(options.standardize),
        weights=weights,
        gaps=field.preprocessor.gaps,
        rank_rule=choice.rule,
        rank_reason=choice.reason,
        initial_rank=choice.initial or choice.rank,
        noise_rank=solution.denoising.choice.rank,
        noise_rank_rule=solution.denoising.choice.rule,
        noise_rank_reason=solution.denoising.choice.reason,
        rank_at_cap=choice.at_cap,
        robust=options.robust,
        loadings_from="balanced" if solution.loadings.balance else options.method,
        rotation=None,
        solver=solution.solver,
        reads=field.reader.reads,
        converged=bool(basis.converged and solution.settled),
        iterations=len(basis.changes),
    )


def _sided(name: str, pair: Pair) -> dict[str, Array]:
    return {
        name.replace("@", word): np.ascontiguousarray(pair[side])
        for side, word in enumerate(_WORDS)
    }


def _errors(
    solution: Solution, options: Options, variance: Array, persistence: Array
) -> dict[str, Array]:
    arrays: dict[str, Array] = {}
    of_side = partial(side_errors, solution.view, solution.loadings, solution.pair, options)
    # Other views are large, and may read the field again.
    sides = (in_threads if solution.solver == "core" else map)(of_side, SIDES)
    for word, errors in zip(_WORDS, sides, strict=True):
        arrays[f"{word}_unresolved"] = errors.unresolved
        if errors.covariance is not None:
            arrays[f"{word}_covariance"] = errors.covariance
        if errors.weights is not None:
            sizes, shapes = cell_errors(errors.weights, variance.ravel(), persistence.ravel())
            arrays |= {f"{word}_error_size": sizes, f"{word}_error_shape": shapes}
    return arrays


def _diagnostics(solution: Solution, options: Options, unit: float) -> dict[str, Array]:
    loadings, power = solution.loadings, 4 if options.uses_lags else 2
    kinds: dict[str, tuple[Spectra, int]] = {
        "eigenvalues": (loadings.initial, power),
        "noise_eigenvalues": (solution.denoising.noise, 4),
    }
    if loadings.basis.spectra is not loadings.initial:
        kinds["projected_eigenvalues"] = loadings.basis.spectra, power
    arrays = {}
    for side, word in enumerate(_WORDS):
        size = solution.view.grid[side]
        size = (
            size if solution.view.sees_all else min(size, max(12, loadings.choice.rank[side] + 4))
        )
        for name, (spectra, exponent) in kinds.items():
            values = np.append(spectra[side].values, np.full(size, np.nan))[:size]
            with np.errstate(over="ignore", invalid="ignore"):
                arrays[f"{word}_{name}"] = values * np.float64(unit) ** exponent
    types = (str, int, int, float, float, bool)
    for index, (name, kind) in enumerate(zip(PathStep._fields, types, strict=True)):
        arrays[f"path_{name}"] = np.array([step[index] for step in loadings.choice.path], kind)
    return arrays | {"loading_change": np.array(loadings.basis.changes)}


def _spare_filler(solution: Solution, field: Anomalies) -> GapFiller:
    """For gaps in later data, when the training data had none."""
    loadings, variance = solution.pair, solution.view.contemporaneous
    rows, cols = (
        merge_bases([loadings[s], variance[s].vectors], loadings[s].shape[1] + 3, 0.1)
        for s in SIDES
    )
    prior = np.mean(solution.view.core(rows, cols) ** 2, axis=0)
    per_step = field.total / field.shape[0]
    noise = max((per_step - prior.sum()) / np.prod(field.shape[1:]), prior.min(), 1e-12 * per_step)
    return GapFiller(solution.on_grid((rows, cols)), noise / np.maximum(prior, 1e-3 * noise))
