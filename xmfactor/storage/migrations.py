"""Bringing a saved fit of an older format up to the present one.

An array that cannot be made without the data stays absent, and is optional in the schema. A setting
that a format adds has a default, which says what older files mean.

Format 2 added the checksum, and each cell's statistics for forecasts. Format 3 added the base
period, and the sums behind the maps of modes.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from xmfactor.model.state import FitState
from xmfactor.numerics.types import Array

FORMAT_VERSION = 3

Layout = dict[str, Any]

_NOISE_REASONS = {
    "given": "It was given.",
    "ratio": "The eigenvalues of S drop by the greatest ratio after these.",
    "least-variance": "It leaves the factors least variance while removing only white noise.",
    "none": "Denoising does not apply.",
}
_NO_FILTER = "No filter removes white noise alone, so the factors are plain projections."


def migrated_layout(layout: Layout, version: int) -> Layout:
    """Format 1 had no checksum, and stored the coordinates' attributes just as they were."""
    return {"added": {}, "checked": None} | layout if version == 1 else layout


def migrated(state: FitState) -> FitState:
    """Add what format 1 lacked. A file of format 1 that was saved again as 2 lacks it too."""
    settings = state.settings
    if not settings.noise_rank_reason:
        unfiltered = (settings.noise_rank, settings.noise_rank_rule) == ((0, 0), "least-variance")
        reason = _NO_FILTER if unfiltered else _NOISE_REASONS.get(settings.noise_rank_rule, "")
        state = state.updated({}, noise_rank_reason=reason)
    if "anomaly_deviation" not in state.arrays:
        state = state.updated({"anomaly_deviation": _anomaly_deviation(state)})
    return state


def _anomaly_deviation(state: FitState) -> Array:
    """From the variances of the common component and the residual, taken as uncorrelated."""
    (rows, cols), factors = state.loadings, state.known_factors()[0]
    covariance = np.einsum("tab,tcd->abcd", factors, factors) / len(factors)
    common = np.einsum("ia,ic,abcd,jb,jd->ij", rows, rows, covariance, cols, cols, optimize=True)
    variance = np.maximum(common, 0) + state.arrays["residual_deviation"] ** 2
    return np.where(state.climatology.observed, np.sqrt(variance), 0)
