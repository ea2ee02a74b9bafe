"""What follows from the loadings alone: patterns, their errors, and rotation."""

from __future__ import annotations

import numpy as np
import xarray as xr
from scipy import special

from xmfactor.core.linalg import Array
from xmfactor.core.rotation import varimax
from xmfactor.result.record import Record, shared_out


def patterns(record: Record) -> xr.DataArray:
    (rows, cols), frame = record.loadings, record.frame
    deviation = record.known_factors()[0].std(axis=0)
    values = record.baseline.unscale(np.einsum("ia,jb,ab->abij", rows, cols, deviation))
    attrs = {
        "long_name": f"pattern of {frame.title} per standard deviation of the factor",
        **record.units("input"),
        "history": f"xmfactor: {record.history}.patterns()",
    }
    return frame.label(values, ("row_factor", "col_factor", "row", "col"), "patterns", attrs)


def loading_errors(record: Record, level: float, red: bool) -> xr.Dataset:
    frame, quantile = record.frame, special.ndtri((1 + level) / 2)
    variables = {}
    for side, word in (("row", "row"), ("col", "column")):
        loadings = record.arrays[f"{side}_loadings"]
        variance = np.einsum("iaa->ia", record.arrays[f"{side}_covariance"][int(red)])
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
        variables[frame.own(f"{side}_unresolved")] = record.labelled(f"{side}_unresolved")
    return xr.Dataset(variables, attrs={"level": level, "residuals": "red" if red else "white"})


def rotated(record: Record) -> Record:
    arrays, factors = record.arrays, record.known_factors()[0]
    changed: dict[str, Array] = {}
    turns = []
    for axis, side in enumerate(("row", "col")):
        turn = varimax(arrays[f"{side}_loadings"])
        variance = np.sum((np.moveaxis(factors, axis + 1, -1) @ turn) ** 2, axis=(0, 1))
        turn = turn[:, np.argsort(-variance, kind="stable")]
        turns.append(turn)
        changed |= {
            f"{side}_loadings": arrays[f"{side}_loadings"] @ turn,
            f"{side}_filter": arrays[f"{side}_filter"] @ turn,
            f"{side}_covariance": turn.T @ arrays[f"{side}_covariance"] @ turn,
            # Rotation does not depend on the eigenvalues within the span, only on the span.
            f"{side}_unresolved": np.zeros(len(turn), bool),
        }
    changed["factors"] = turns[0].T @ arrays["factors"] @ turns[1]
    changed["explained_variance_ratio"] = shared_out(
        arrays["explained_variance_ratio"].sum(),
        (changed["row_loadings"], changed["col_loadings"]),
        turns[0].T @ factors @ turns[1],
        record.baseline.observed,
    )
    return record.updated(changed, rotation="varimax")
