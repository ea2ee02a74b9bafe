"""``FactorFit``, the result of a fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import xarray as xr

from xmfactor.api.base import Fit
from xmfactor.errors import InputError, check_choice, check_count, check_level
from xmfactor.forecast.dynamics import Kind
from xmfactor.forecast.issue import ensembles, forecasts, issue
from xmfactor.forecast.results import Bounds
from xmfactor.model import transform
from xmfactor.model.components import common_factors
from xmfactor.model.joint import Joint
from xmfactor.model.loadings import loading_errors, patterns, rotated
from xmfactor.model.region import Region
from xmfactor.model.schema import DIAGNOSTICS
from xmfactor.model.source import Source
from xmfactor.model.state import FitState
from xmfactor.modes import labelled
from xmfactor.modes.ordering import Order
from xmfactor.numerics.types import Array, Rank
from xmfactor.passes import lazy
from xmfactor.passes.blocks import Values
from xmfactor.plot import FitPlots
from xmfactor.prepare.labels import Frame
from xmfactor.storage import saved_fit


@dataclass(frozen=True, eq=False, repr=False)
class FactorFit(Fit):
    """A fitted matrix factor model. It is immutable: every member hands out a copy.

    Make one with ``data.mfactor.fit()``, ``xmfactor.fit`` or ``xmfactor.load``. It refers to
    the training data without copying it. Results as large as that data are lazy when it is.
    """

    state: FitState
    source: Source | None = None

    def __post_init__(self) -> None:
        vars(self).update(joint=Joint.single(self.state), sources=(self.source,))

    @property
    def _fitted(self) -> FitState:
        return self.state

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

    def patterns(self) -> xr.DataArray:
        """Each factor's map: its row loading times its column loading.

        Returns:
            An array along ``row_factor``, ``col_factor`` and the grid, in the input's units per
            standard deviation of the factor. NaN where the field is masked.
        """
        return patterns(self.state)

    def modes(
        self,
        n: int | None = None,
        *,
        by: Order = "predictability",
        data: xr.Dataset | xr.DataArray | None = None,
    ) -> xr.Dataset:
        """The field's modes: uncorrelated combinations of the factors, and their maps.

        Each map is the regression of the whole field's anomalies on the mode's series. No data is
        read, and a loaded fit gives the same.

        Args:
            n: How many. By default as many as can be forecast on held-out steps, and at least
                one unless the rank is (0, 0).
            by: ``"predictability"`` puts first the series that explains most of the field's
                past and future, ``"persistence"`` the one that can be forecast best whatever its
                size, and ``"variance"`` the first EOF of the common component.
            data: Other raw data on the same grid, whose series replace those of the training
                data. Nothing is refitted.

        Returns:
            Along ``mode``: ``pattern``, in the input's units per standard deviation; ``series``,
            of variance 1 over the training steps; ``explained_variance_ratio``, in shares that
            do not overlap; ``skill`` at each ``lead``, on held-out steps, from 0 for climatology
            to 1; ``predictable_for`` and ``timescale``, in steps; and ``reproducibility`` and
            ``trend_fraction``, from 0 to 1. A ``comment`` attribute names any maps that are
            confined to the fit's loadings, as those of a fit saved by xmfactor 0.2 are.
        """
        modes = self.analysis.modes(by, n)
        frame, factors = self._factors_of(data)
        shared = labelled.modes_dataset(self.analysis, modes, frame, factors, self.state.history)
        pattern = labelled.mode_patterns(self.analysis, modes, 0, self.state.frame)
        return _with_pattern(shared, pattern, frame)

    def mode_field(
        self,
        modes: int | Sequence[int],
        *,
        by: Order = "predictability",
        data: xr.Dataset | xr.DataArray | None = None,
    ) -> xr.DataArray:
        """The sum of pattern times series over the chosen modes, as an anomaly. Lazy when large.

        Args:
            modes: The label of one mode, such as 1, or several, such as ``[1, 3]``.
            by: As for ``modes``.
            data: As for ``modes``.

        Returns:
            An array like the input, in its units.
        """
        # A long range is refused at its first label that is too large, and never listed.
        given = modes if isinstance(modes, range) else np.ravel(np.array(modes, object))
        labels = sorted({self.analysis.check_available(check_count("modes", n)) for n in given})
        if not labels:
            raise InputError("modes is empty. Give the label of at least one, such as [1].")
        found = self.analysis.modes(by, labels[-1])
        frame, factors = self._factors_of(data)
        return labelled.mode_field(self.analysis, found, labels, frame, factors)

    def oscillations(self, *, data: xr.Dataset | xr.DataArray | None = None) -> xr.Dataset:
        """The cycles in which one pattern turns into another, if any stand out from red noise.

        Each map is the regression of the whole field's anomalies on one of the cycle's two series.
        No data is read, and a loaded fit gives the same.

        Args:
            data: Other raw data on the same grid, whose amplitude and phase replace those of the
                training data. Nothing is refitted.

        Returns:
            Along ``oscillation``, the clearest first: ``period`` with the 90% interval
            ``period_lower`` to ``period_upper``, and ``decay_time``, all in steps;
            ``explained_variance_ratio``; ``pattern`` at the ``stage`` 0 and 0.25 of a cycle;
            ``amplitude``; and ``phase``, in radians, which rises with time. The oscillation's
            field is amplitude * (cos(phase) * first pattern + sin(phase) * second pattern).
        """
        analysis, state = self.analysis, self.state
        frame, factors = self._factors_of(data)
        shared = labelled.oscillations_dataset(analysis, frame, factors, state.history)
        return _with_pattern(shared, labelled.oscillation_patterns(analysis, 0, state.frame), frame)

    def forecast(
        self,
        steps: int,
        *,
        history: xr.Dataset | xr.DataArray | None = None,
        dynamics: Kind = "auto",
        level: float = 0.9,
        region: Region | None = None,
        anomaly: bool = False,
        bounds: Bounds = None,
        window: int = 1,
        terciles: bool = False,
    ) -> xr.Dataset:
        """Forecast the field, or an area mean of it, with an interval.

        Args:
            steps: How many steps ahead.
            history: Newer raw data. The forecast starts from its end, with no refit.
            dynamics: ``"auto"`` combines seasonal dynamics of the factors with each cell's own
                past and its neighbours, by weights from held-out steps. The others use the
                factors alone: ``"ar"`` is the paper's, one AR(1) per factor, ``"var"`` a vector
                autoregression with shrinkage, and ``"mar"`` a matrix autoregression.
            level: The coverage of the intervals, whose width and skew follow the season.
            region: Forecast the area-weighted mean over this region, with its own interval.
                A dict of slices or labels, such as ``{"lat": slice(-5, 5), "lon": slice(190,
                240)}``, or a boolean or weight DataArray. Longitudes run east from the first
                to the second, and ``{}`` is the whole grid.
            anomaly: Take off the normal: the climatology of the fit's ``base`` years, or else
                the mean, climatology and trend that it removed.
            bounds: The least and greatest possible value of the field, such as ``(0, None)``
                for rain. They hold for the field itself, also with ``anomaly=True``.
            window: Forecast means over this many steps, such as 3 for seasons. Each has the
                stamp and the lead of its last step, so the first ones include known steps.
            terciles: Add the chances of the lowest, middle and highest third of the base period.

        Returns:
            ``forecast``, ``lower`` and ``upper`` on the next time stamps, in the input's units,
            with the coordinate ``lead``. With ``terciles``, also ``probability`` along
            ``category``. Masked cells are NaN. Above 128 MiB the arrays are lazy.

        Examples:
            >>> import xmfactor
            >>> fit = xmfactor.datasets.load_winds().uwnd.mfactor.fit(seasonal="anomaly")
            >>> equator = fit.forecast(3, region={"lat": slice(-5, 5)}, anomaly=True)
            >>> dict(equator.forecast.sizes)
            {'time': 3}
        """
        newer = None if history is None else [Source.like(history, self.state, timed=True)]
        forecaster, call = self._forecaster(dynamics), f"forecast({steps}"
        results = issue(forecaster, self.sources, newer, call, steps, window, anomaly, [bounds])
        return self._conforming(forecasts(self.joint, results, [region], level, terciles))[0]

    def ensemble(
        self,
        steps: int,
        members: int = 100,
        *,
        history: xr.Dataset | xr.DataArray | None = None,
        dynamics: Kind = "auto",
        anomaly: bool = False,
        bounds: Bounds = None,
        window: int = 1,
        random_state: int | np.random.Generator | None = 0,
    ) -> xr.DataArray:
        """Possible futures of the whole field along ``sample``, coherent in space and time.

        Their mean is ``forecast`` and their quantiles are its intervals, to sampling error, so
        any index or probability can be taken from them. A comparison turns the NaN of a masked
        cell into False, so take a chance as ``(runs > 1).where(runs.notnull()).mean("sample")``.

        Args:
            steps: How many steps ahead.
            members: How many futures.
            history: As in ``forecast``.
            dynamics: As in ``forecast``.
            anomaly: As in ``forecast``.
            bounds: As in ``forecast``.
            window: As in ``forecast``.
            random_state: Seeds the draws.

        Returns:
            The fields in the input's units, NaN in masked cells. Above 128 MiB they are lazy.
        """
        newer = None if history is None else [Source.like(history, self.state, timed=True)]
        forecaster, call = self._forecaster(dynamics), f"ensemble({steps}, {members}"
        results = issue(forecaster, self.sources, newer, call, steps, window, anomaly, [bounds])
        return ensembles(forecaster, results, members, random_state)[0]

    def common_component(self) -> xr.DataArray:
        """A X P', as an anomaly in the input's units."""
        values = self._synthesis(with_climatology=False)
        return self._as_field(values, "common component", "common_component()", True)

    def reconstruct(self) -> xr.DataArray:
        """The common component with all that was removed put back. It fills the gaps.

        For seasonal differences it reads the training data, as ``residuals()`` does.
        """
        differenced = self.state.time_plan.pairs
        source = self._training("reconstruct() of seasonal differences") if differenced else None
        values = self._reconstruction(source)
        return self._as_field(values, "reconstruction", "reconstruct()", False)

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

        Args:
            data: Prepared as the training data was. Data that looks otherwise gets a warning.

        Returns:
            An array like ``factors``, on the steps of ``data``.
        """
        state = self.state
        series, numbers = transform.modelled_series(state, Source.like(data, state))
        return state.labelled("factors", transform.factors_of(state, series, numbers), series.frame)

    def inverse_transform(
        self, factors: xr.DataArray, *, history: xr.Dataset | xr.DataArray | None = None
    ) -> xr.DataArray:
        """The field that ``factors`` stand for, in the input's units, like ``reconstruct()``.

        Args:
            factors: As from ``transform``. Any that you select away count as zero.
            history: For a fit of seasonal differences, raw data that holds the steps one period
                earlier. By default the training data, and beyond it the result itself.

        Returns:
            An array like the input, on the steps of ``factors``.
        """
        return transform.field_of(self.state, factors, self.source, history)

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
        """A new fit with varimax-rotated loadings, and the same common component."""
        return FactorFit(rotated(self.state), self.source)

    def to_dataset(self) -> xr.Dataset:
        """Everything that ``save`` writes."""
        return saved_fit.to_dataset(self.state)

    def _factors_of(self, data: xr.Dataset | xr.DataArray | None) -> tuple[Frame, list[Array]]:
        """The labels and the factors of ``data``, or the fit's own."""
        sources = None if data is None else [Source.like(data, self.state)]
        common = common_factors(self.joint, sources)
        return common.frame, common.factors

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

    def _reconstruction(self, source: Source | None) -> Values:
        time_plan = self.state.time_plan
        if source is None or not time_plan.pairs:
            return self._synthesis(True)
        return self._synthesis(True) + source.starting_values(time_plan.pairs[1], time_plan)

    def _as_field(self, values: Values, kind: str, call: str, anomaly: bool) -> xr.DataArray:
        frame = self.state.frame
        title, history = f"{kind} of {frame.title}", f"{self.state.history}.{call}"
        return frame.field(values, title, history, anomaly)


def _with_pattern(shared: xr.Dataset, pattern: xr.DataArray, frame: Frame) -> xr.Dataset:
    """Where the series are of other data, its labels win, as for another ensemble member."""
    pattern = pattern.drop_vars([name for name in pattern.coords if name in shared.coords])
    return xr.Dataset(
        {frame.own("pattern"): pattern, **shared.data_vars}, shared.coords, shared.attrs
    )
