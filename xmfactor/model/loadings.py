"""What follows from the loadings alone: patterns, their errors, and rotation."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import xarray as xr
from scipy import special

from xmfactor.model.state import FitState, shared_out
from xmfactor.numerics.linalg import positive_signs
from xmfactor.numerics.types import Array


def patterns(state: FitState) -> xr.DataArray:
    """Each factor's map: its row loading times its column loading, times its deviation."""
    (rows, cols), frame = state.loadings, state.frame
    deviation = state.known_factors()[0].std(axis=0)
    values = state.climatology.unscale(np.einsum("ia,jb,ab->abij", rows, cols, deviation))
    attrs = {
        "long_name": f"pattern of {frame.title} per standard deviation of the factor",
        **state.units("input"),
        "history": f"xmfactor: {state.history}.patterns()",
    }
    return frame.label(values, ("row_factor", "col_factor", "row", "col"), "patterns", attrs)


def loading_errors(state: FitState, level: float, red: bool) -> xr.Dataset:
    """Standard errors and normal intervals of the loadings, for ``red`` or white residuals."""
    frame, quantile = state.frame, special.ndtri((1 + level) / 2)
    variables = {}
    for side, word in (("row", "row"), ("col", "column")):
        loadings = state.arrays[f"{side}_loadings"]
        variance = _variance(state.arrays, side, int(red))
        error = np.sqrt(np.maximum(variance, 0))
        parts = {
            "standard_error": (error, "standard error"),
            "lower": (loadings - quantile * error, f"lower bound of the {level:.0%} interval"),
            "upper": (loadings + quantile * error, f"upper bound of the {level:.0%} interval"),
        }
        for name, (values, text) in parts.items():
            attrs = {"long_name": f"{text} of the {word} loadings", "units": "1"}
            roles = side, f"{side}_factor"
            variables[frame.own(f"{side}_{name}")] = frame.label(values, roles, None, attrs)
        variables[frame.own(f"{side}_unresolved")] = state.labelled(f"{side}_unresolved")
    return xr.Dataset(variables, attrs={"level": level, "residuals": "red" if red else "white"})


def _variance(arrays: Mapping[str, Array], side: str, model: int) -> Array:
    """``(position, factor)``. A long vector stores a size for each cell and one covariance."""
    if f"{side}_covariance" in arrays:
        return np.einsum("iaa->ia", arrays[f"{side}_covariance"][model])
    sizes, shapes = arrays[f"{side}_error_size"], arrays[f"{side}_error_shape"]
    return np.outer(sizes[model], np.diag(shapes[model]))


def rotated(state: FitState) -> FitState:
    """The fit with varimax loadings on each side, in order of their factors' variance."""
    arrays, factors = state.arrays, state.known_factors()[0]
    changed: dict[str, Array] = {}
    turns = []
    for axis, side in enumerate(("row", "col")):
        turn = varimax(arrays[f"{side}_loadings"])
        variance = np.sum((np.moveaxis(factors, axis + 1, -1) @ turn) ** 2, axis=(0, 1))
        turn = turn[:, np.argsort(-variance, kind="stable")]
        turns.append(turn)
        covariances = arrays.keys() & {f"{side}_covariance", f"{side}_error_shape"}
        changed |= {
            f"{side}_loadings": arrays[f"{side}_loadings"] @ turn,
            f"{side}_filter": arrays[f"{side}_filter"] @ turn,
            **{name: turn.T @ arrays[name] @ turn for name in covariances},
            # Rotation does not depend on the eigenvalues within the span, only on the span.
            f"{side}_unresolved": np.zeros(len(turn), bool),
        }
    changed["factors"] = turns[0].T @ arrays["factors"] @ turns[1]
    changed["explained_variance_ratio"] = shared_out(
        arrays["explained_variance_ratio"].sum(),
        (changed["row_loadings"], changed["col_loadings"]),
        turns[0].T @ factors @ turns[1],
        state.climatology.observed,
    )
    return state.updated(changed, rotation="varimax")


def varimax(loadings: Array) -> Array:
    """The orthogonal matrix that maximises the variance of the squared loadings.

    Kaiser's planar rotations each take the best angle, so a symmetric start cannot trap them.
    It assumes orthonormal columns, and does not normalise the rows.
    """
    size, count = loadings.shape
    both = np.vstack([loadings, np.eye(count)])
    for _ in range(1000):
        largest = 0.0
        for first, second in zip(*np.triu_indices(count, 1), strict=True):
            squared = (both[:size, first] + 1j * both[:size, second]) ** 2
            angle = np.angle(np.sum(squared**2) - np.sum(squared) ** 2 / size) / 4
            turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
            both[:, [first, second]] = both[:, [first, second]] @ turn
            largest = max(largest, abs(angle))
        if largest < 1e-12:
            break
    return both[size:] * positive_signs(both[:size])
