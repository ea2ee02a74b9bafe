"""What a fit holds: its arrays, and the settings that it was made with."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xmfactor.cells.climatology import EVERYWHERE, Climatology
from xmfactor.cells.gaps import GapFiller
from xmfactor.cells.preprocessor import Preprocessor
from xmfactor.model.schema import SAVED_AS, SCHEMA
from xmfactor.numerics.lags import Lags
from xmfactor.numerics.types import Array, Pair, Rank
from xmfactor.prepare.labels import Frame
from xmfactor.time.axis import TimeAxis
from xmfactor.time.plan import TimePlan


@dataclass(frozen=True)
class Settings:
    """How a fit was made, and what it chose. Each is an attribute of the saved file.

    A setting that older files lack has a default, which says what those files mean.
    """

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
    noise_rank_reason: str = ""
    time_rules: int = 1
    """The edition of the rules that turn stamps into steps and seasons: see ``time/codec.py``."""
    rank_at_cap: bool = False
    """The rank rule could look no further, on one side at least."""
    robust: bool = True


_NUMBERED = ("row_mode", "col_mode", "path_step", "iteration")


def shared_out(explained: float, loadings: Pair, factors: Array, observed: Array) -> Array:
    """Split the explained share among the factors, by their variance in the observed cells.

    Plain projections of a full grid need no such rule, and for them it changes nothing.
    """
    sizes = np.sum((factors / (np.abs(factors).max(initial=0) or 1)) ** 2, axis=0)
    sizes *= (loadings[0] ** 2).T @ observed @ loadings[1] ** 2
    return explained * sizes / (sizes.sum() or 1)


@dataclass(frozen=True)
class FitState:
    """All that is known of one fitted field, and all that is saved.

    Attributes:
        input_frame: The labels of the field as it was given.
        settings: How the fit was made.
        arrays: Read-only arrays, under the names of ``schema.SCHEMA``.
    """

    input_frame: Frame
    settings: Settings
    arrays: Mapping[str, Array]

    def __post_init__(self) -> None:
        for array in self.arrays.values():
            array.flags.writeable = False

    def __reduce__(self) -> tuple[Any, ...]:
        """Leave out what is cached, which holds functions."""
        return FitState, (self.input_frame, self.settings, self.arrays)

    def updated(self, arrays: Mapping[str, Array], **settings: Any) -> FitState:
        """A copy with these arrays and settings added or replaced. None may concern the steps."""
        state = FitState(
            self.input_frame, replace(self.settings, **settings), {**self.arrays, **arrays}
        )
        vars(state).update(time_plan=self.time_plan, frame=self.frame)
        return state

    def without(self, prefix: str) -> FitState:
        """A copy that lacks the arrays whose names begin with ``prefix``, if there are any."""
        kept = {name: array for name, array in self.arrays.items() if not name.startswith(prefix)}
        return self if len(kept) == len(self.arrays) else replace(self, arrays=kept)

    @cached_property
    def time_plan(self) -> TimePlan:
        settings = self.settings
        time_axis = TimeAxis.of(self.input_frame.time, settings.time_rules)
        has_data = self.arrays.get("step_has_data")
        return TimePlan(time_axis, settings.seasonal, settings.period, settings.detrend, has_data)

    @cached_property
    def frame(self) -> Frame:
        """The labels of the steps that the fit covers."""
        return self.input_frame.at(self.time_plan.covered)

    def pair(self, name: str) -> Pair:
        """The rows' array and the columns'. In ``name``, ``@`` stands for "row" or "col"."""
        return self.arrays[name.replace("@", "row")], self.arrays[name.replace("@", "col")]

    @property
    def loadings(self) -> Pair:
        return self.pair("@_loadings")

    @property
    def rank(self) -> Rank:
        return self.loadings[0].shape[1], self.loadings[1].shape[1]

    @cached_property
    def climatology(self) -> Climatology:
        arrays = self.arrays
        gains = arrays["cell_gain"], arrays["cell_inverse_gain"]
        trend, cycle = arrays.get("cell_trend"), arrays.get("cell_cycle")
        return Climatology(arrays["cell_level"], trend, *gains, cycle)

    def expected(self, step_numbers: Array, cells: tuple[Any, Any] = EVERYWHERE) -> Array:
        """``(step, row, column)``: the mean, climatology and trend, in the input's units."""
        return self.climatology.expected(self.time_plan.regressors(step_numbers), cells)

    def preprocessor(
        self, step_numbers: Array, dtype: type = np.float64, unit: float = 1.0
    ) -> Preprocessor:
        """What turns raw values at these steps into the anomalies that were fitted."""
        filler = GapFiller(self.pair("fill_@_basis"), self.arrays["fill_ridge"])
        regressors = self.time_plan.regressors(step_numbers)
        return Preprocessor(self.climatology, regressors, dtype, unit, filler)

    @cached_property
    def known(self) -> Array:
        """``(member, time)``: the steps that hold data."""
        return np.asarray(~np.isnan(self.arrays["factors"]).any(axis=(2, 3)))

    def known_factors(self) -> tuple[Array, Lags]:
        """The factors of the steps that hold data, member after member, and their lags."""
        factors, known = self.arrays["factors"], self.known
        lags = Lags.of(self.time_plan.step_numbers, self.settings.lags, len(factors))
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
            frame.own(SAVED_AS.get(name, name)): frame.variable(
                self.arrays[name].copy(), SCHEMA[name].roles, self.attrs(name)
            )
            for name in names
            if name in self.arrays
        }
        sizes = xr.Dataset(variables).sizes
        numbered = {d: np.arange(1, sizes[d] + 1) for d in map(frame.own, _NUMBERED) if d in sizes}
        return xr.Dataset(variables, {**numbered, **frame.numbering(sizes)})
