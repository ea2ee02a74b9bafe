"""``fit.plot``: it checks the arguments, asks the fit for a result, and has that drawn."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
import xarray as xr

from xmfactor.errors import InputError, check_choice, check_count, check_level
from xmfactor.forecast.results import Bounds
from xmfactor.model.joint import Part
from xmfactor.model.region import Region, index_weights
from xmfactor.model.source import Source, source_in
from xmfactor.modes.ordering import Order
from xmfactor.plot import canvas, forecasts, modes, ranks
from xmfactor.plot import factors as by_factor
from xmfactor.plot.canvas import Figure
from xmfactor.plot.factors import Selection
from xmfactor.plot.layout import GivenAxes
from xmfactor.plot.maps import Colours
from xmfactor.report.findings import SHOWN

Layers: TypeAlias = Hashable | Sequence[Hashable]

_SHOWN_LAYERS = 3
_PLUME_LEVELS = (0.9, 0.5)


class JointPlots:
    """The figures of modes, oscillations and forecasts, for a fit of one or more parts.

    The figures of one part's factors and ranks are in ``fit.fits[name].plot``. These arguments
    mean the same in every method:

    - ``ax``: an Axes of your own for each panel, in place of a new figure.
    - ``projection``: a cartopy projection, or None for plain longitude and latitude. By default
      a polar cap is drawn as one if cartopy is installed, and any other map is plain.
    - ``cmap``: a matplotlib colormap. By default blue to red, or brown to green for rain.
    - ``layers``: the labels of the layers to map. By default the first, middle and last.
    """

    def __init__(self, fit: Any) -> None:
        self._fit = fit  # A FactorFit or a JointFit, which are defined in the layer above.

    def __call__(
        self, *, layers: Layers = None, projection: Any = "auto", cmap: Colours = None
    ) -> Figure:
        """The figure of ``modes``, with its arguments ``layers``, ``projection`` and ``cmap``."""
        return self.modes(layers=layers, projection=projection, cmap=cmap)

    def modes(
        self,
        n: int | None = None,
        *,
        by: Order = "predictability",
        layers: Layers = None,
        projection: Any = "auto",
        cmap: Colours | Mapping[str, Colours] = None,
        ax: GivenAxes = None,
    ) -> Figure:
        """Each mode of ``fit.modes`` as a map of each part, with its series.

        Args:
            n: How many. By default those that can be forecast on held-out steps, up to four.
            by: As for ``fit.modes``.
            layers: The layers to map, for a fit with ``layer_dim``.
            projection: For the maps.
            cmap: For the maps, or a dict with one for some of the variables.
            ax: For each mode, an Axes for each map and then one for the series.

        Returns:
            The Figure that was drawn on.
        """
        joint, parts = self._fit.joint, self._shown_parts(layers)
        if all(part.state.rank == (0, 0) for part in joint.parts):
            return by_factor.no_factors(joint.first, ax)
        result = self._fit.modes(n, by=by)
        shown = [modes.patterns_of(result, part, cmap) for part in parts]
        return modes.modes(result, joint, shown, n or SHOWN, projection, ax)

    def oscillations(
        self,
        oscillation: int = 1,
        *,
        layers: Layers = None,
        projection: Any = "auto",
        cmap: Colours | Mapping[str, Colours] = None,
        ax: GivenAxes = None,
    ) -> Figure:
        """One of ``fit.oscillations``: half its cycle as maps, its phase diagram and its series.

        Args:
            oscillation: Its label. By default the clearest.
            layers: The layers to map, for a fit with ``layer_dim``.
            projection: For the maps.
            cmap: For the maps, or a dict with one for some of the variables.
            ax: Four Axes for each part's maps, then the phase diagram's and the series'. A
                profile's whole cycle is one section, and takes one Axes in place of four.

        Returns:
            The Figure that was drawn on.
        """
        label, parts = check_count("oscillation", oscillation), self._shown_parts(layers)
        result = self._fit.oscillations()
        shown = [modes.patterns_of(result, part, cmap) for part in parts]
        return modes.oscillation(result, self._fit.joint, shown, label, projection, ax)

    def forecast(
        self,
        steps: int | xr.Dataset | xr.DataTree = 6,
        *,
        var: str | None = None,
        layer: Hashable = None,
        at: Mapping[str, Any] | None = None,
        history: Any = None,
        region: Region | None = None,
        anomaly: bool = False,
        bounds: Bounds = None,
        window: int = 1,
        terciles: bool = False,
        projection: Any = "auto",
        cmap: Colours = None,
        ax: GivenAxes = None,
    ) -> Figure:
        """One cell's recent values, forecast and interval, above maps of the forecast.

        The maps show anomalies, or for a fit of seasonal differences the field itself.

        Args:
            steps: How many steps ahead, or a result of ``fit.forecast``.
            var: The variable of a joint fit. By default the first.
            layer: The label of its layer. By default the first.
            at: The cell, such as ``{"lat": 0, "lon": -140}``. Numbers go to the nearest label.
                By default the cell where the factors vary most.
            history: Newer raw data, drawn as the observations. A number of ``steps`` is counted
                from its end.
            region: Draw the ``plume`` of this region's mean instead. With a result that is an
                area mean, name its region again to have its past drawn.
            anomaly: As in ``fit.forecast``.
            bounds: As in ``fit.forecast``.
            window: As in ``fit.forecast``. The past is drawn in the same means.
            terciles: Map the likeliest tercile in place of the anomaly.
            projection: For the maps.
            cmap: For the maps.
            ax: Draw the cell's series here, and no maps. With ``terciles``, a second Axes gets
                the cell's chances.

        Returns:
            The Figure that was drawn on.
        """
        part, terciles = self._part(var, layer), bool(terciles)
        options = {"history": history, "anomaly": anomaly, "bounds": bounds, "window": window}
        if region is not None and at is not None:
            raise InputError("Give at= for one cell or region= for an area mean, not both.")
        if isinstance(steps, xr.Dataset | xr.DataTree):
            forecast = modes.part_of(steps, part)
            forecasts.check_forecast(part.state, forecast, region, terciles, options)
        elif region is None:
            forecast = self._result("forecast", part, steps, terciles=terciles, **options)
        else:
            options |= {"var": var, "layer": layer, "terciles": terciles}
            return self.plume(steps, region=region, ax=ax, **options)
        state, source = part.state, self._observations(part, history)
        if "region" in forecast.attrs:
            weights = None if region is None else index_weights(state, region)
            return forecasts.plume(part, [forecast], None, source, weights, terciles, ax)
        cell = forecasts.choose_cell(state, at)
        return forecasts.cell_and_maps(part, forecast, cell, source, terciles, projection, cmap, ax)

    def plume(
        self,
        steps: int = 6,
        *,
        var: str | None = None,
        layer: Hashable = None,
        region: Region | None = None,
        history: Any = None,
        anomaly: bool = False,
        bounds: Bounds = None,
        window: int = 1,
        terciles: bool = False,
        members: int = 20,
        ax: GivenAxes = None,
    ) -> Figure:
        """An area mean's recent past, its forecast with 50% and 90% intervals, and some paths.

        Args:
            steps: How many steps ahead.
            var: The variable of a joint fit. By default the first.
            layer: The label of its layer. By default the first.
            region: As in ``fit.forecast``. By default the whole grid.
            history: Newer raw data, drawn as the observations. The forecast starts from its end.
            anomaly: As in ``fit.forecast``.
            bounds: As in ``fit.forecast``.
            window: As in ``fit.forecast``. The past and the paths are drawn in the same means.
            terciles: Add a panel with the chances of the terciles at each step.
            members: How many paths of ``fit.ensemble`` to draw.
            ax: Where to draw, in place of a new figure. With ``terciles``, two Axes.

        Returns:
            The Figure that was drawn on.
        """
        part, region = self._part(var, layer), {} if region is None else region
        count, weights = check_count("members", members, 0), index_weights(part.state, region)
        options = {"history": history, "anomaly": anomaly, "bounds": bounds, "window": window}
        index = {"region": region, "terciles": terciles, **options}
        levels = [self._result("forecast", part, steps, level=p, **index) for p in _PLUME_LEVELS]
        ensemble = self._result("ensemble", part, steps, count, **options) if count else None
        source = self._observations(part, history)
        return forecasts.plume(part, levels, ensemble, source, weights, bool(terciles), ax)

    def _shown_parts(self, layers: Any) -> list[Part]:
        """The variables without layers, and the given layers of the others."""
        canvas.pyplot()
        variables, parts = self._fit.joint.variables, []
        if layers is not None and not any(each.layer_dim for each in variables):
            raise InputError("This fit has no layers to choose from: it has no layer_dim=.")
        labels = list(layers) if isinstance(layers, list | tuple | np.ndarray) else [layers]
        for variable in variables:
            places = np.unique(np.linspace(0, len(variable.states) - 1, _SHOWN_LAYERS).round())
            if layers is not None and variable.layer_dim is not None:
                places = np.array([variable.position(label) for label in labels or [layers]])
            parts += [Part(variable, variable.states[int(place)]) for place in places]
        return parts

    def _part(self, var: str | None, layer: Hashable) -> Part:
        canvas.pyplot()  # If matplotlib is missing, say so before a forecast is computed.
        variables = {each.name: each for each in self._fit.joint.variables}
        if var is not None:
            check_choice("var", var, variables)
        variable = variables[var or next(iter(variables))]
        if layer is not None and variable.layer_dim is None:
            raise InputError(f"{variable.name} has no layers: leave layer= out.")
        return Part(variable, variable.states[0 if layer is None else variable.position(layer)])

    def _observations(self, part: Part, history: Any) -> Source | None:
        """The part's raw values: from ``history``, or else the training data if it is at hand."""
        joint = self._fit.joint
        if history is None:
            pairs = zip(joint.parts, self._fit.sources, strict=True)
            return next(source for each, source in pairs if each.state is part.state)
        if isinstance(self, FitPlots):
            return Source.like(history, part.state, timed=True)
        return source_in(history, joint, part)

    def _result(self, call: str, part: Part, *args: Any, **options: Any) -> xr.Dataset:
        """The part's share of ``fit.forecast`` or ``fit.ensemble``."""
        if not isinstance(self, FitPlots):
            # A region or bounds that suit this variable may not suit the others.
            own = options.keys() & {"region", "bounds"}
            options |= {key: {part.variable.name: options[key]} for key in own}
        result = getattr(self._fit, call)(*args, **options)
        if isinstance(result, xr.DataArray):
            return result.to_dataset(name=part.state.frame.own("forecast"))
        return modes.part_of(result, part)


class FitPlots(JointPlots):
    """The figures of a fit of one field: those of ``JointPlots``, and of its factors and ranks.

    ``factors`` is a number of leading factors, by explained variance, or the
    ``(row_factor, col_factor)`` labels of one, or a list of such labels.
    """

    def __init__(self, fit: Any) -> None:
        super().__init__(fit)
        self._state = fit.joint.first

    def __call__(  # type: ignore[override]
        self, factors: Selection | None = None, *, projection: Any = "auto", cmap: Colours = None
    ) -> Figure:
        """The leading modes, or some factors, each as a map beside its series.

        Args:
            factors: Which factors. By default the figure is that of ``modes``.
            projection: For the maps.
            cmap: For the maps.

        Returns:
            A new Figure.
        """
        if factors is None:
            return self.modes(projection=projection, cmap=cmap)
        return by_factor.patterns(self._state, factors, projection, cmap, None, series=True)

    def patterns(
        self,
        factors: Selection = 8,
        *,
        projection: Any = "auto",
        cmap: Colours = None,
        ax: GivenAxes = None,
    ) -> Figure:
        """Maps in the input's units per standard deviation of the factor, each on its own scale.

        Args:
            factors: Which factors.
            projection: For the maps.
            cmap: For the maps.
            ax: An Axes for each factor.

        Returns:
            The Figure that was drawn on.
        """
        return by_factor.patterns(self._state, factors, projection, cmap, ax, series=False)

    def factors(self, factors: Selection = 8, *, ax: GivenAxes = None) -> Figure:
        """The series of ``fit.factors``. An ensemble is drawn as its members and their mean.

        Args:
            factors: Which factors.
            ax: An Axes for each factor.

        Returns:
            The Figure that was drawn on.
        """
        return by_factor.series(self._state, factors, ax)

    def spectrum(self, factors: Selection = 6, *, ax: GivenAxes = None) -> Figure:
        """The spectral density of each standardized factor, beside that of a matching AR(1).

        Args:
            factors: Which factors.
            ax: An Axes for each factor.

        Returns:
            The Figure that was drawn on.
        """
        return by_factor.spectra(self._state, factors, ax)

    def loadings(
        self,
        side: Literal["row", "col"] | None = None,
        *,
        kind: Literal["auto", "line", "bar", "heatmap"] = "auto",
        level: float = 0.95,
        ax: GivenAxes = None,
    ) -> Figure:
        """The loadings against their coordinates, with the intervals of ``loading_errors``.

        Args:
            side: The rows or the columns alone.
            kind: Lines and bars have a panel for each factor, and a heat map one for each side.
                ``"auto"`` is lines for numbers, bars for labels, and a heat map above rank 8.
            level: The coverage of the intervals.
            ax: An Axes for each panel, the rows' first.

        Returns:
            The Figure that was drawn on.
        """
        check_choice("side", side, (None, "row", "col"))
        check_choice("kind", kind, ("auto", "line", "bar", "heatmap"))
        sides: list[str] = [side] if side else ["row", "col"]
        return by_factor.loadings(self._state, sides, kind, check_level("level", level), ax)

    def eigenvalues(self, count: int | None = None, *, ax: GivenAxes = None) -> Figure:
        """The eigenvalues of M and S above their ratios, with a line after each chosen rank.

        Args:
            count: How many to show. By default 12, or four more than the largest rank.
            ax: Axes in two columns: four rows, or two for a fit that has no S.

        Returns:
            The Figure that was drawn on.
        """
        count = None if count is None else check_count("count", count)
        return ranks.eigenvalues(self._state, count, ax)

    def rank_path(self, *, ax: GivenAxes = None) -> Figure:
        """Each rank that the rule tried, with its test or its held-out skill.

        Args:
            ax: An Axes for each stage of the rule.

        Returns:
            The Figure that was drawn on.
        """
        return ranks.rank_path(self._state, ax)
