"""The table of a fit's arrays. Labels, diagnostics and the saved file all follow from it."""

from __future__ import annotations

from xmfactor.model.entries import CELLS, Entry, sided
from xmfactor.model.forecast_arrays import MEMORY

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
