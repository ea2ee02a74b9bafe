"""The table of a fit's arrays. Labels, diagnostics and the saved file all follow from it."""

from __future__ import annotations

from typing import NamedTuple


class Entry(NamedTuple):
    roles: tuple[str, ...]
    long_name: str
    units: str | None = "1"
    """"input" and "factor" stand for the field's units and the factors'. None is no units."""
    optional: bool = False
    """Not every fit has it, so a saved file may lack it."""


def sided(
    name: str, roles: str, long_name: str, units: str | None = "1", optional: bool = False
) -> dict[str, Entry]:
    """An entry for the rows and its twin for the columns. ``@`` stands for the side."""
    return {
        name.replace("@", side): Entry(
            tuple(roles.replace("@", side).split()), long_name.replace("@", word), units, optional
        )
        for side, word in (("row", "row"), ("col", "column"))
    }


CELLS = ("row", "col")


SAVED_AS = {"sampled_fields": "bank_anomaly", "sampled_steps": "bank_position"}
"""The arrays that have another name in a saved file."""
BYTE_UNIT = 1 / 16
"""What 1 stands for in the arrays that are stored as single bytes."""
SHORT_UNIT = 1 / 1024
"""Likewise for ``sample_series``, of two bytes."""
GAP = -32768
"""A missing value in ``sample_series``."""


def _optional(roles: tuple[str, ...], long_name: str, units: str | None = "1") -> Entry:
    return Entry(roles, long_name, units, optional=True)


MEMORY: dict[str, Entry] = {
    "residual_deviation": Entry(CELLS, "standard deviation of the residual", "factor"),
    "residual_persistence": Entry(CELLS, "lag-one autoregression of the residual"),
    "last_residual": Entry(("member", *CELLS), "residual at the last step", "factor"),
    "last_period": _optional(
        ("member", "recent_step", *CELLS), "input in its last period", "input"
    ),
    "cell_area": _optional(CELLS, "weight that was given for the cell", None),
    "residual_means": _optional(
        ("member", "running_mean", *CELLS), "running means of the residual", "factor"
    ),
    "anomaly_deviation": _optional(CELLS, "standard deviation of the anomaly", "factor"),
    "anomaly_persistence": _optional(CELLS, "lag-one autoregression of the anomaly"),
    "season_spread": _optional(
        ("year_part", *CELLS), "standard deviation of the anomaly over that of the whole year"
    ),
    "season_skew": _optional(("year_part", *CELLS), "skewness of the anomaly, in sixteenths"),
    "sampled_fields": _optional(
        ("bank_step", *CELLS), "anomaly at a few steps, in sixteenths of its standard deviation"
    ),
    "sampled_steps": _optional(("bank_step",), "place of those steps, counted member after member"),
    "sample_position": _optional(("sample_cell",), "place of a few cells, counted along the rows"),
    "sample_series": _optional(
        ("member", "sample_part", "time", "sample_cell"),
        "anomaly of those cells and of their neighbourhoods, in 1024ths of sample_scale",
    ),
    "sample_scale": _optional(
        ("sample_part", "sample_cell"), "root mean square of those series", "factor"
    ),
    "samples_simulated": _optional((), "those samples are simulated, as the data was not at hand"),
    "last_anomalies": _optional(
        ("member", "last_step", *CELLS), "anomaly at the last steps, in standard deviations"
    ),
    "trend_reliability": _optional((), "share of the trend that a forecast follows"),
}


_FACTORS = ("row_factor", "col_factor")
MODEL: dict[str, Entry] = {
    **sided("@_loadings", "@ @_factor", "@ loadings"),
    "factors": Entry(("member", "time", *_FACTORS), "denoised factors", "factor"),
    "explained_variance_ratio": Entry(_FACTORS, "share of the anomaly variance explained"),
    **sided("@_filter", "@ @_factor", "@ weights that give the factors"),
    "cell_level": Entry(("cell_season", *CELLS), "mean or climatology that is removed", "input"),
    "cell_trend": Entry(
        CELLS, "linear trend per time step that is removed", "input", optional=True
    ),
    "cell_cycle": Entry(
        ("cell_season", "cell_wave", *CELLS),
        "cosine and sine of each annual harmonic that is removed",
        "input",
        optional=True,
    ),
    "step_has_data": Entry(("time",), "some cell held a value at this step", optional=True),
    "step_in_base": Entry(("time",), "the step lies in the base period", optional=True),
    "base_level": Entry(
        ("base_season", *CELLS), "climatology of the base period", "input", optional=True
    ),
    "base_deviation": Entry(
        CELLS, "standard deviation of the base period about it", "input", optional=True
    ),
    "cell_gain": Entry(CELLS, "root weight, over the standard deviation if standardized", None),
    "cell_inverse_gain": Entry(CELLS, "factor that undoes cell_gain", None),
    **sided("fill_@_basis", "@ fill_@", "@ basis of the model that fills gaps"),
    "fill_ridge": Entry(("fill_row", "fill_col"), "noise-to-signal ratio in that model"),
    **sided(
        "@_covariance",
        "error_model @ @_factor @_factor_2",
        "sampling covariance of the @ loadings, for white and for red residuals",
        optional=True,
    ),
    **sided(
        "@_error_size",
        "error_model @",
        "factor of the sampling covariance that varies along a long vector",
        None,
        optional=True,
    ),
    **sided(
        "@_error_shape",
        "error_model @_factor @_factor_2",
        "factor of the sampling covariance that all cells of a long vector share",
        None,
        optional=True,
    ),
    **sided("@_unresolved", "@_factor", "@ eigenvalue is too close to a neighbour", None),
}
DIAGNOSTICS: dict[str, Entry] = {
    **sided("@_eigenvalues", "@_mode", "eigenvalues of the @ matrix M", None),
    **sided(
        "@_projected_eigenvalues",
        "@_mode",
        "eigenvalues of the projected @ matrix M*",
        None,
        optional=True,
    ),
    **sided("@_noise_eigenvalues", "@_mode", "eigenvalues of the @ matrix S", None),
    "path_stage": Entry(("path_step",), "rule and stage that tried this rank", None),
    **sided("path_@_rank", "path_step", "@ rank tried"),
    "path_statistic": Entry(("path_step",), "test statistic, or held-out skill"),
    "path_p_value": Entry(("path_step",), "p-value"),
    "path_rejected": Entry(("path_step",), "the test found serial dependence", None),
    "loading_change": Entry(("iteration",), "distance that the loadings moved"),
}


def _regression(prefix: str) -> dict[str, Entry]:
    """The sums behind the maps of modes: see ``model/regression.py``."""
    series, half = f"{prefix}series_number", f"{prefix}half_series"
    term, cell = f"{prefix}gap_term", f"{prefix}gap_cell"
    entries = {
        "series": Entry(("member", "time", series), "principal components of the factors"),
        "size": Entry((), "root of the anomalies' sum of squares", "factor"),
        "products": Entry((series, *CELLS), "sums of each component times the anomaly"),
        "halves": Entry((half, f"{half}_2"), "products of the maps of the record's two halves"),
        "gap_position": Entry((cell,), "place of the cells with gaps, counted along the rows"),
        "gap_sums": Entry((term, cell), "sums over the observed steps of those cells"),
    }
    return {f"{prefix}{name}": entry._replace(optional=True) for name, entry in entries.items()}


REGRESSION = _regression("regression_") | _regression("joint_regression_")

SCHEMA = MODEL | MEMORY | REGRESSION | DIAGNOSTICS
