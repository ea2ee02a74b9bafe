"""Everything that a fit knows: its arrays, what each means, and its settings."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xmfactor.core.baseline import Baseline, Phase, Recipe
from xmfactor.core.gaps import GapFiller
from xmfactor.core.lags import Lags
from xmfactor.core.linalg import Array, Pair, Rank
from xmfactor.passes.anomalies import Cleaner
from xmfactor.prepare.clock import Clock
from xmfactor.prepare.frame import Frame
from xmfactor.prepare.preparation import Schedule


class Entry(NamedTuple):
    roles: tuple[str, ...]
    long_name: str
    units: str | None = "1"
    """"input" and "factor" stand for the field's units and the factors'. None is no units."""


def _sided(name: str, roles: str, long_name: str, units: str | None = "1") -> dict[str, Entry]:
    """An entry for the rows and its twin for the columns. ``@`` stands for the side."""
    return {
        name.replace("@", side): Entry(
            tuple(roles.replace("@", side).split()), long_name.replace("@", word), units
        )
        for side, word in (("row", "row"), ("col", "column"))
    }


_CELLS = ("row", "col")
_FACTORS = ("row_factor", "col_factor")

MODEL: dict[str, Entry] = {
    **_sided("@_loadings", "@ @_factor", "@ loadings"),
    "factors": Entry(("member", "time", *_FACTORS), "denoised factors", "factor"),
    "explained_variance_ratio": Entry(_FACTORS, "share of the anomaly variance explained"),
    **_sided("@_filter", "@ @_factor", "@ weights that give the factors"),
    "cell_level": Entry(("cell_season", *_CELLS), "mean or climatology that is removed", "input"),
    "cell_trend": Entry(_CELLS, "linear trend per time step that is removed", "input"),
    "cell_gain": Entry(_CELLS, "root weight, over the standard deviation if standardized", None),
    "cell_inverse_gain": Entry(_CELLS, "factor that undoes cell_gain", None),
    **_sided("fill_@_basis", "@ fill_@", "@ basis of the model that fills gaps"),
    "fill_ridge": Entry(("fill_row", "fill_col"), "noise-to-signal ratio in that model"),
    **_sided(
        "@_covariance",
        "error_model @ @_factor @_factor_2",
        "sampling covariance of the @ loadings, for white and for red residuals",
    ),
    **_sided("@_unresolved", "@_factor", "@ eigenvalue is too close to a neighbour", None),
}
MEMORY: dict[str, Entry] = {
    "residual_deviation": Entry(_CELLS, "standard deviation of the residual", "factor"),
    "residual_persistence": Entry(_CELLS, "lag-one autoregression of the residual"),
    "last_residual": Entry(("member", *_CELLS), "residual at the last step", "factor"),
    "last_period": Entry(("member", "recent_step", *_CELLS), "input in its last period", "input"),
}
"""What a forecast needs beyond the factors."""
DIAGNOSTICS: dict[str, Entry] = {
    **_sided("@_eigenvalues", "@_mode", "eigenvalues of the @ matrix M", None),
    **_sided("@_projected_eigenvalues", "@_mode", "eigenvalues of the projected @ matrix M*", None),
    **_sided("@_noise_eigenvalues", "@_mode", "eigenvalues of the @ matrix S", None),
    "path_stage": Entry(("path_step",), "rule and stage that tried this rank", None),
    **_sided("path_@_rank", "path_step", "@ rank tried"),
    "path_statistic": Entry(("path_step",), "test statistic, or held-out skill"),
    "path_p_value": Entry(("path_step",), "p-value"),
    "path_rejected": Entry(("path_step",), "the test found serial dependence", None),
    "loading_change": Entry(("iteration",), "distance that the loadings moved"),
}
SCHEMA = MODEL | MEMORY | DIAGNOSTICS
_NUMBERED = ("row_mode", "col_mode", "path_step", "iteration")


def shared_out(explained: float, loadings: Pair, factors: Array, observed: Array) -> Array:
    """Split the explained share among the factors, by their variance in the observed cells.

    Plain projections of a full grid need no such rule, and for them it changes nothing.
    """
    sizes = np.sum((factors / (np.abs(factors).max(initial=0) or 1)) ** 2, axis=0)
    sizes *= (loadings[0] ** 2).T @ observed @ loadings[1] ** 2
    return explained * sizes / (sizes.sum() or 1)


@dataclass(frozen=True)
class Settings:
    """How the fit was made, and what it found that is not an array."""

    method: str
    lags: int
    seasonal: Any
    period: int | None
    detrend: bool
    standardize: bool
    weights: str | None
    gaps: str
    """"none", "fixed" or "moving"."""
    rank_rule: str
    rank_reason: str
    initial_rank: Rank
    noise_rank: Rank
    noise_rank_rule: str
    loadings_from: str
    rotation: str | None
    solver: str
    reads: int
    converged: bool
    iterations: int


@dataclass(frozen=True)
class Record:
    input_frame: Frame
    settings: Settings
    arrays: Mapping[str, Array]

    def __post_init__(self) -> None:
        for array in self.arrays.values():
            array.flags.writeable = False

    def __reduce__(self) -> tuple[Any, ...]:
        """Leave out what is cached, which holds functions."""
        return Record, (self.input_frame, self.settings, self.arrays)

    def updated(self, arrays: Mapping[str, Array], **settings: Any) -> Record:
        return Record(
            self.input_frame, replace(self.settings, **settings), {**self.arrays, **arrays}
        )

    @cached_property
    def schedule(self) -> Schedule:
        settings = self.settings
        clock = Clock.of(self.input_frame.time)
        return Schedule(clock, settings.seasonal, settings.period, settings.detrend)

    @cached_property
    def frame(self) -> Frame:
        """The labels of the steps that the fit covers."""
        return self.input_frame.at(self.schedule.covered)

    def pair(self, name: str) -> Pair:
        return self.arrays[name.replace("@", "row")], self.arrays[name.replace("@", "col")]

    @property
    def loadings(self) -> Pair:
        return self.pair("@_loadings")

    @property
    def rank(self) -> Rank:
        return self.loadings[0].shape[1], self.loadings[1].shape[1]

    @property
    def baseline(self) -> Baseline:
        arrays = self.arrays
        gains = arrays["cell_gain"], arrays["cell_inverse_gain"]
        return Baseline(arrays["cell_level"], arrays.get("cell_trend"), *gains)

    def cleaner(self, phase: Phase) -> Cleaner:
        filler = GapFiller(self.pair("fill_@_basis"), self.arrays["fill_ridge"])
        return Cleaner(Recipe(self.baseline, phase, np.float64), filler, None)

    def known_factors(self) -> tuple[Array, Lags]:
        """The factors of the steps that hold data, member after member, and their lags."""
        factors = self.arrays["factors"]
        known = ~np.isnan(factors).any(axis=(2, 3))
        lags = Lags.of(self.schedule.ticks, self.settings.lags, len(factors))
        return factors[known], lags.subset(known.ravel())

    def units(self, kind: str | None) -> dict[str, str]:
        """A ``units`` attribute, or none where the units are not known."""
        if kind == "factor":
            if self.settings.weights == "given":
                return {}
            kind = "1" if self.settings.standardize else "input"
        units = self.input_frame.attrs.get("units") if kind == "input" else kind
        return {} if units is None else {"units": units}

    def attrs(self, name: str) -> dict[str, str]:
        return {"long_name": SCHEMA[name].long_name, **self.units(SCHEMA[name].units)}

    @property
    def history(self) -> str:
        settings = self.settings
        return (
            f"fit(method={settings.method!r}, rank={self.rank}, noise_rank={settings.noise_rank}, "
            f"lags={settings.lags}, seasonal={settings.seasonal!r})"
        )

    def labelled(
        self, name: str, values: Array | None = None, frame: Frame | None = None
    ) -> xr.DataArray:
        """One of the arrays, or ``values`` in its place. The caller gets a copy."""
        attrs = {**self.attrs(name), "history": f"xmfactor: {self.history}"}
        values = self.arrays[name].copy() if values is None else values
        return (frame or self.frame).label(values, SCHEMA[name].roles, name, attrs)

    def dataset(self, names: Iterable[str]) -> xr.Dataset:
        """The named arrays, with labels for our own dimensions."""
        frame = self.frame
        variables = {
            frame.own(name): frame.variable(
                self.arrays[name].copy(), SCHEMA[name].roles, self.attrs(name)
            )
            for name in names
            if name in self.arrays
        }
        sizes = xr.Dataset(variables).sizes
        numbered = {d: np.arange(1, sizes[d] + 1) for d in map(frame.own, _NUMBERED) if d in sizes}
        return xr.Dataset(variables, {**numbered, **frame.numbering(sizes)})
