"""The arrays that a forecast needs beyond the factors."""

from __future__ import annotations

from xmfactor.model.entries import CELLS, Entry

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
    "bank_anomaly": _optional(
        ("bank_step", *CELLS), "anomaly at a few steps, in sixteenths of its standard deviation"
    ),
    "bank_position": _optional(("bank_step",), "place of those steps, counted member after member"),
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
