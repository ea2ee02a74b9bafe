"""``FactorFit``, the result of a fit."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import Literal

import numpy as np
import xarray as xr

from xmfactor.api.forecast_methods import ForecastMethods
from xmfactor.api.mode_methods import ModeMethods
from xmfactor.errors import InputError, check_choice, check_level
from xmfactor.model import transform
from xmfactor.model.loadings import loading_errors, rotated
from xmfactor.model.schema import DIAGNOSTICS
from xmfactor.model.source import Source, step_numbers_for
from xmfactor.numerics.types import Array, Rank
from xmfactor.passes import lazy
from xmfactor.passes.regions import Values
from xmfactor.plot import FitPlots
from xmfactor.prepare.labels import Frame
from xmfactor.report.html import html_repr
from xmfactor.report.summary import Summary, summarize
from xmfactor.storage import saved_fit
from xmfactor.storage.files import check_target, write


@dataclass(frozen=True, eq=False, repr=False)
class FactorFit(ModeMethods, ForecastMethods):
    """A fitted matrix factor model. It is immutable: every member hands out a copy.

    Make one with ``data.mfactor.fit()``, ``xmfactor.fit`` or ``xmfactor.load``. It refers to
    the training data without copying it. Results as large as that data are lazy when it is.
    """

    @property
    def row_loadings(self) -> xr.DataArray:
        """A, as ``(row_dim, row_factor)``: orthonormal columns in the weighted space."""
        return self.state.labelled("row_loadings")

    @property
    def col_loadings(self) -> xr.DataArray:
        """P, as ``(col_dim, col_factor)``: orthonormal columns in the weighted space."""
        return self.state.labelled("col_loadings")

    @property
    def factors(self) -> xr.DataArray:
        """X, denoised, as ``(time_dim, row_factor, col_factor)``. NaN at empty steps."""
        return self.state.labelled("factors")

    @property
    def rank(self) -> Rank:
        """The number of row factors and of column factors."""
        return self.state.rank

    @property
    def noise_rank(self) -> Rank:
        """The number of rows and columns of strong white noise that were filtered out."""
        return self.state.settings.noise_rank

    @property
    def explained_variance_ratio(self) -> xr.DataArray:
        """Each factor's share of the weighted anomaly variance in the observed cells.

        The shares add up to one less the share of the residuals, and are in proportion to the
        variance of each factor's part of the common component.
        """
        return self.state.labelled("explained_variance_ratio")

    @property
    def diagnostics(self) -> xr.Dataset:
        """Eigenvalues of M and S, the rank's path and the convergence. Rules are in ``attrs``."""
        dataset = self.state.dataset(DIAGNOSTICS)
        return dataset.assign_attrs(saved_fit.settings_attrs(self.state))

    @property
    def plot(self) -> FitPlots:
        """``fit.plot()`` draws the leading modes, and ``fit.plot.patterns()`` and others a part."""
        return FitPlots(self)

    def common_component(self) -> xr.DataArray:
        """A X P', as an anomaly in the input's units."""
        return self._as_field(
            self._synthesis(False), "common component", "common_component()", True
        )

    def reconstruct(self) -> xr.DataArray:
        """The common component with all that was removed put back. It fills the gaps.

        For seasonal differences it reads the training data, as ``residuals()`` does.
        """
        differenced = self.state.time_plan.pairs
        source = self._training("reconstruct() of seasonal differences") if differenced else None
        return self._as_field(
            self._reconstruction(source), "reconstruction", "reconstruct()", False
        )

    def residuals(self) -> xr.DataArray:
        """The input less ``reconstruct()``, on the steps that the fit covers.

        It reads the training data, and raises ``InputError`` if that has changed since the fit.
        """
        source = self._training("residuals()")
        observed = lazy.take(source.field.values, self.state.time_plan.covered, 1)
        residual = observed - self._reconstruction(source)
        return self._as_field(residual, "residual", "residuals()", True)

    def transform(self, data: xr.Dataset | xr.DataArray) -> xr.DataArray:
        """The factors of raw data on the same grid, by the fitted preparation and filters.

        A fit of seasonal differences drops the first period of ``data``, unless the end of the
        training data supplies the period before it.
        """
        source = Source.like(data, self.state)
        state = self.state
        series, step_numbers = transform.modelled_series(state, source)
        return state.labelled(
            "factors", transform.factors_of(state, series, step_numbers), series.frame
        )

    def inverse_transform(
        self, factors: xr.DataArray, *, history: xr.Dataset | xr.DataArray | None = None
    ) -> xr.DataArray:
        """The field that ``factors`` stand for, in the input's units, like ``reconstruct()``.

        Args:
            factors: As from ``transform``. Any that you select away count as zero.
            history: For a fit of seasonal differences, raw data that holds the steps one period
                earlier. By default the training data, and beyond it the result itself.
        """
        state = self.state
        frame, values = transform.open_factors(factors, state)
        step_numbers = step_numbers_for(state, frame)
        chunks = lazy.chunks_of(None, frame.shape)
        if factors.chunks or (self.source and not isinstance(self.source.field.values, np.ndarray)):
            chunks = lazy.step_chunks(frame.shape)
        result = transform.synthesize(state, values, step_numbers, chunks)
        if state.time_plan.pairs:
            source = (
                self._starts_for(frame, step_numbers)
                if history is None
                else Source.like(history, state)
            )
            result = transform.undifferenced(state, result, frame, step_numbers, source)
        history_line = f"{state.history}.inverse_transform()"
        return frame.field(result, f"reconstruction of {frame.title}", history_line, False)

    def loading_errors(
        self, level: float = 0.95, *, residuals: Literal["red", "white"] = "red"
    ) -> xr.Dataset:
        """Standard errors and intervals of the loadings, up to a rotation of the factors.

        For each of ``row`` and ``col`` there is a ``*_standard_error``, a ``*_lower``, a
        ``*_upper``, and ``*_unresolved``: true for a factor whose eigenvalue is too close to a
        neighbour's to tell the two apart (North's rule).

        Args:
            level: The coverage of the intervals.
            residuals: ``"white"`` is the paper's Theorem 5. ``"red"`` is its HAC form, which
                holds for both.
        """
        check_choice("residuals", residuals, ("red", "white"))
        return loading_errors(self.state, check_level("level", level), residuals == "red")

    def rotate(self) -> FactorFit:
        """A fit with varimax-rotated row and column loadings, and the same common component."""
        return FactorFit(rotated(self.state), self.source)

    def summary(self) -> Summary:
        """What was found and how it was chosen, as text."""
        return summarize(self.state, self.analysis)

    def to_dataset(self) -> xr.Dataset:
        """Everything that ``save`` writes."""
        return saved_fit.to_dataset(self.state)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = True) -> None:
        """Write one NetCDF file, or a Zarr store if ``path`` ends in ``.zarr``.

        A failure leaves any existing file as it was. ``xmfactor.load`` reads it back.
        """
        check_target(path, overwrite)
        write(self.to_dataset(), path)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return html_repr(self.state, self.analysis)

    def _training(self, what: str) -> Source:
        if self.source is None:
            raise InputError(
                f"{what} needs the training data, which a saved fit does not hold. With the data "
                "at hand, reconstruct it as fit.inverse_transform(fit.transform(data), "
                "history=data), and subtract that for the residuals."
            )
        return self.source.checked()

    def _synthesis(self, with_climatology: bool) -> Values:
        state, source = self.state, self.source
        like = lazy.take(source.field.values, state.time_plan.covered, 1) if source else None
        step_numbers = state.time_plan.step_numbers if with_climatology else None
        chunks = lazy.chunks_of(like, state.frame.shape)
        return transform.synthesize(state, state.arrays["factors"], step_numbers, chunks)

    def _starts_for(self, frame: Frame, step_numbers: Array) -> Source | None:
        """The training data, unless its last period, which the fit holds, is all that is needed."""
        later = step_numbers[0] > self.state.time_plan.time_axis.step_numbers[-1]
        if self.source is None or (later and transform.continues(self.state, frame, step_numbers)):
            return None
        return self.source.checked()

    def _reconstruction(self, source: Source | None) -> Values:
        time_plan = self.state.time_plan
        if source is None or not time_plan.pairs:
            return self._synthesis(True)
        return self._synthesis(True) + source.starting_values(time_plan.pairs[1], time_plan)

    def _as_field(self, values: Values, kind: str, call: str, anomaly: bool) -> xr.DataArray:
        frame = self.state.frame
        return frame.field(
            values, f"{kind} of {frame.title}", f"{self.state.history}.{call}", anomaly
        )
