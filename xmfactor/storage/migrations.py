"""Bringing a saved fit of an older format up to the present one, as it is loaded.

Format 2 added the checksum, and samples of the data for forecasts. Format 3 added the base period,
the last anomalies, and the sums behind the maps of modes.

What can be worked out from the rest of a fit is added here. An array that needs the data is
optional in the schema, and a setting that a format added has a default.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from xmfactor.cells.variability import DECAYS
from xmfactor.model.schema import BYTE_UNIT, GAP, SHORT_UNIT
from xmfactor.model.state import FitState
from xmfactor.numerics.autoregression import ar1
from xmfactor.numerics.lags import spread_out
from xmfactor.numerics.types import Array

FORMAT_VERSION = 3

Layout = dict[str, Any]
"""The JSON attribute that says how a saved fit's labels were stored."""

_NOISE_REASONS = {
    "given": "It was given.",
    "ratio": "The eigenvalues of S drop by the greatest ratio after these.",
    "least-variance": "It leaves the factors least variance while removing only white noise.",
    "none": "Denoising does not apply.",
}
_NO_FILTER = "No filter removes white noise alone, so the factors are plain projections."

_SIMULATED_FIELDS, _SIMULATED_CELLS = 64, 256


def migrated_layout(layout: Layout, version: int) -> Layout:
    """The layout in its present form. Format 1 had no checksum, and added no CF attributes."""
    return {"added": {}, "checked": None} | layout if version == 1 else layout


def migrated(state: FitState) -> FitState:
    """``state`` with what format 1 lacked. Such a fit that was saved again as 2 lacks it too."""
    settings = state.settings
    if not settings.noise_rank_reason:
        unfiltered = (settings.noise_rank, settings.noise_rank_rule) == ((0, 0), "least-variance")
        reason = _NO_FILTER if unfiltered else _NOISE_REASONS.get(settings.noise_rank_rule, "")
        state = state.updated({}, noise_rank_reason=reason)
    if "anomaly_deviation" not in state.arrays:
        state = state.updated({"anomaly_deviation": _anomaly_deviation(state)})
    if "sample_series" not in state.arrays:
        state = state.updated(_simulated_samples(state))
    return state


def _anomaly_deviation(state: FitState) -> Array:
    """Each cell's standard deviation, with the common component and residual uncorrelated."""
    (rows, cols), factors = state.loadings, state.known_factors()[0]
    covariance = np.einsum("tab,tcd->abcd", factors, factors) / len(factors)
    common = np.einsum("ia,ic,abcd,jb,jd->ij", rows, rows, covariance, cols, cols, optimize=True)
    variance = np.maximum(common, 0) + state.arrays["residual_deviation"] ** 2
    return np.where(state.climatology.observed, np.sqrt(variance), 0)


def _simulated_samples(state: FitState) -> dict[str, Array]:
    """Stand-ins for the samples of the data that forecasts use, and that format 1 did not keep.

    They are the common component plus simulated residuals. Those follow each cell's stored AR(1),
    and are Gaussian, independent between cells, and alike all year. A forecast that depends on
    this warns, as it finds ``samples_simulated``.
    """
    arrays, (rows, cols), rng = state.arrays, state.loadings, np.random.default_rng(0)
    deviation, size = arrays["anomaly_deviation"], arrays["residual_deviation"]
    unit, slope = np.where(deviation > 0, deviation, 1), arrays["residual_persistence"]
    factors, grid = arrays["factors"], deviation.shape

    steps = spread_out(np.flatnonzero(state.known), _SIMULATED_FIELDS)
    fields = rows @ factors[np.unravel_index(steps, state.known.shape)] @ cols.T
    fields = (fields + size * rng.standard_normal(fields.shape)) / unit * (deviation > 0)

    cells = spread_out(np.flatnonzero(state.climatology.observed), _SIMULATED_CELLS)
    at = np.unravel_index(cells, grid)
    noise = rng.standard_normal((*state.known.shape, len(cells)))
    memory = slope[at].clip(-1, 1)
    for step in range(1, noise.shape[1]):
        noise[:, step] = memory * noise[:, step - 1] + np.sqrt(1 - memory**2) * noise[:, step]
    own = np.einsum("ca,mtab,cb->mtc", rows[at[0]], factors, cols[at[1]]) + size[at] * noise
    own = np.nan_to_num(np.rint(own / unit[at] / SHORT_UNIT).clip(-32000, 32000), nan=GAP)

    share = np.minimum(size / unit, 1) ** 2
    persistence = share * slope + (1 - share) * ar1(*state.known_factors(), pooled=True)
    year = state.time_plan.cycle.n_parts, *grid
    return {
        "samples_simulated": np.array(1, np.int8),
        "residual_means": np.zeros((len(factors), len(DECAYS) - 1, *grid)),
        "anomaly_persistence": persistence.clip(-0.99, 0.99) * (deviation > 0),
        "season_spread": np.ones(year, np.float32),
        "season_skew": np.zeros(year, np.int8),
        "sampled_fields": np.rint(fields / BYTE_UNIT).clip(-126, 126).astype(np.int8),
        "sampled_steps": steps.astype(np.int32),
        "sample_position": cells.astype(np.int32),
        # The neighbourhoods' means are unknown. As zeros they get no weight.
        "sample_series": np.stack([own, 0 * own], axis=1).astype(np.int16),
        "sample_scale": np.stack([unit[at], unit[at]]),
    }
