"""``FactorFit``, the result of a fit."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, ClassVar, Literal

import numpy as np
import xarray as xr

from xmfactor.core.dynamics import KINDS, Dynamics, Kind, fit_dynamics
from xmfactor.core.linalg import Rank
from xmfactor.errors import InputError, check_choice, check_count, check_level
from xmfactor.passes import lazy
from xmfactor.passes.reader import Values
from xmfactor.result import fields, forecasting, storage
from xmfactor.result.html import html_repr
from xmfactor.result.loadings import loading_errors, patterns, rotated
from xmfactor.result.record import DIAGNOSTICS, Record
from xmfactor.result.source import Source, ticks_for, with_memory
from xmfactor.result.summary import Summary, summarize

if TYPE_CHECKING:
    from xmfactor.plot import FitPlots


@dataclass
class _Cache:
    complete: Record | None = None
    dynamics: dict[str, Dynamics] = field(default_factory=dict)


@dataclass(frozen=True, eq=False, repr=False)
class FactorFit:
    """A fitted matrix factor model. It is immutable: every member hands out a copy.

    Make one with ``data.mfactor.fit()``, ``xmfactor.fit`` or ``xmfactor.load``. It refers to
    the training data without copying it. Results as large as that data are lazy when it is.
    """

    _record: Record
    _source: Source | None = None
    _cache: _Cache = field(default_factory=_Cache)
    _plots: ClassVar[Callable[[FactorFit], FitPlots]]
    """Set by the plotting layer, which lies above this one."""

    @property
    def row_loadings(self) -> xr.DataArray:
        """A, as ``(row_dim, row_factor)``: orthonormal columns in the weighted space."""
        return self._record.labelled("row_loadings")

    @property
    def col_loadings(self) -> xr.DataArray:
        """P, as ``(col_dim, col_factor)``: orthonormal columns in the weighted space."""
        return self._record.labelled("col_loadings")

    @property
    def factors(self) -> xr.DataArray:
        """X, denoised, as ``(time_dim, row_factor, col_factor)``. NaN at empty steps."""
        return self._record.labelled("factors")

    @property
    def rank(self) -> Rank:
        """The number of row factors and of column factors."""
        return self._record.rank

    @property
    def noise_rank(self) -> Rank:
        """The number of rows and columns of strong white noise that were filtered out."""
        return self._record.settings.noise_rank

    @property
    def explained_variance_ratio(self) -> xr.DataArray:
        """Each factor's share of the weighted anomaly variance in the observed cells.

        The shares add up to one less the share of the residuals, and are in proportion to the
        variance of each factor's part of the common component.
        """
        return self._record.labelled("explained_variance_ratio")

    @property
    def diagnostics(self) -> xr.Dataset:
        """Eigenvalues of M and S, the rank's path and the convergence. Rules are in ``attrs``."""
        dataset = self._record.dataset(DIAGNOSTICS)
        return dataset.assign_attrs(storage.settings_attrs(self._record))

    @property
    def plot(self) -> FitPlots:
        """``fit.plot()`` draws an overview, and ``fit.plot.patterns()`` and others a part."""
        return type(self)._plots(self)

    def patterns(self) -> xr.DataArray:
        """Each factor's map, in input units per standard deviation of it. NaN where masked."""
        return patterns(self._record)

    def common_component(self) -> xr.DataArray:
        """A X P', as an anomaly in the input's units."""
        return self._as_field(
            self._synthesis(False), "common component", "common_component()", True
        )

    def reconstruct(self) -> xr.DataArray:
        """The common component with all that was removed put back. It fills the gaps."""
        return self._as_field(self._reconstruction(), "reconstruction", "reconstruct()", False)

    def residuals(self) -> xr.DataArray:
        """The input less ``reconstruct()``, on the steps that the fit covers."""
        source = self._training("residuals()")
        observed = lazy.take(source.field.values, self._record.schedule.covered, 1)
        return self._as_field(observed - self._reconstruction(), "residual", "residuals()", True)

    def transform(self, data: xr.Dataset | xr.DataArray) -> xr.DataArray:
        """The factors of raw data on the same grid, by the fitted preparation and filters.

        A fit of seasonal differences drops the first period of ``data``, unless the end of the
        training data supplies the period before it.
        """
        source = Source.like(data, self._record)
        reaches_on = (
            self._record.schedule.pairs and source.ticks[-1] > self._record.schedule.ticks[-1]
        )
        record = self._complete() if reaches_on else self._record
        series, ticks = fields.modelled_series(record, source)
        return record.labelled("factors", fields.factors_of(record, series, ticks), series.frame)

    def inverse_transform(
        self, factors: xr.DataArray, *, history: xr.Dataset | xr.DataArray | None = None
    ) -> xr.DataArray:
        """The field that ``factors`` stand for, in the input's units, like ``reconstruct()``.

        Args:
            factors: As from ``transform``. Any that you select away count as zero.
            history: For a fit of seasonal differences, raw data that holds the steps one period
                earlier. By default the training data, and beyond it the result itself.
        """
        record = self._record
        frame, values = fields.open_factors(factors, record)
        ticks = ticks_for(record, frame)
        chunks = lazy.chunks_of(None, frame.shape)
        if factors.chunks or (
            self._source and not isinstance(self._source.field.values, np.ndarray)
        ):
            chunks = lazy.step_chunks(frame.shape)
        result = fields.synthesize(record, values, ticks, chunks)
        if record.schedule.pairs:
            source = self._source if history is None else Source.like(history, record)
            result = fields.undifferenced(record, result, frame, ticks, source)
        history_line = f"{record.history}.inverse_transform()"
        return frame.field(result, f"reconstruction of {frame.title}", history_line, False)

    def forecast(
        self,
        steps: int,
        *,
        history: xr.Dataset | xr.DataArray | None = None,
        dynamics: Kind = "auto",
        level: float = 0.9,
    ) -> xr.Dataset:
        """``forecast``, ``lower`` and ``upper`` on the next time stamps, in the input's units.

        Args:
            steps: How many steps ahead.
            history: Newer raw data. The forecast starts from its end, with no refit.
            dynamics: ``"ar"`` is the paper's, one AR(1) per factor. ``"var"`` is a vector
                autoregression with shrinkage, and ``"mar"`` a matrix autoregression. ``"auto"``
                chooses among them on held-out steps, and carries each cell's residual forward.
            level: The coverage of the intervals, which assume Gaussian errors.
        """
        steps, level = check_count("steps", steps), check_level("level", level)
        check_choice("dynamics", dynamics, KINDS)
        record = self._complete()
        if history is None:
            origin = forecasting.training_origin(record)
        else:
            origin = forecasting.later_origin(record, Source.like(history, record, timed=True))
        model = self._dynamics(dynamics)
        return forecasting.forecast_dataset(record, origin, steps, model, dynamics, level)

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
        return loading_errors(self._record, check_level("level", level), residuals == "red")

    def rotate(self) -> FactorFit:
        """A fit with varimax-rotated row and column loadings, and the same common component."""
        return FactorFit(rotated(self._record), self._source)

    def summary(self) -> Summary:
        """What was found and how it was chosen, as text."""
        return summarize(self._record)

    def to_dataset(self) -> xr.Dataset:
        """Everything that ``save`` writes."""
        return storage.to_dataset(self._complete())

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = True) -> None:
        """Write one NetCDF file, or a Zarr store if ``path`` ends in ``.zarr``.

        A failure leaves any existing file as it was. ``xmfactor.load`` reads it back.
        """
        storage.check_target(path, overwrite)
        storage.write(self.to_dataset(), path)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return html_repr(self._record)

    def _complete(self) -> Record:
        """The record with all that a forecast needs. A large fit reads its data once more."""
        if self._cache.complete is None:
            source = self._source
            self._cache.complete = with_memory(self._record, source) if source else self._record
        return self._cache.complete

    def _dynamics(self, kind: Kind) -> Dynamics:
        if kind not in self._cache.dynamics:
            self._cache.dynamics[kind] = fit_dynamics(*self._record.known_factors(), kind)
        return self._cache.dynamics[kind]

    def _training(self, what: str) -> Source:
        if self._source is None:
            raise InputError(
                f"{what} needs the training data, which a saved fit does not hold. With the data "
                "at hand, reconstruct it as fit.inverse_transform(fit.transform(data), "
                "history=data), and subtract that for the residuals."
            )
        return self._source

    def _synthesis(self, with_baseline: bool) -> Values:
        record, source = self._record, self._source
        like = lazy.take(source.field.values, record.schedule.covered, 1) if source else None
        ticks = record.schedule.ticks if with_baseline else None
        chunks = lazy.chunks_of(like, record.frame.shape)
        return fields.synthesize(record, record.arrays["factors"], ticks, chunks)

    def _reconstruction(self) -> Values:
        schedule = self._record.schedule
        if not schedule.pairs:
            return self._synthesis(True)
        source = self._training("reconstruct() of seasonal differences")
        return self._synthesis(True) + source.starting_values(schedule.pairs[1], schedule)

    def _as_field(self, values: Values, kind: str, call: str, anomaly: bool) -> xr.DataArray:
        frame = self._record.frame
        return frame.field(
            values, f"{kind} of {frame.title}", f"{self._record.history}.{call}", anomaly
        )


def load(path: str | os.PathLike[str]) -> FactorFit:
    """Read a fit that ``FactorFit.save`` wrote. It does all that needs no training data."""
    return FactorFit(storage.read(path))
