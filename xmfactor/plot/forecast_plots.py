"""The forecast figures of ``fit.plot``: arguments in, calls down."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Protocol

import xarray as xr

from xmfactor.errors import InputError, check_count
from xmfactor.forecast.prediction import Bounds
from xmfactor.model.area import Area, index_weights
from xmfactor.model.source import Source
from xmfactor.model.state import FitState
from xmfactor.plot.canvas import pyplot
from xmfactor.plot.forecast import Outlook, choose_cell, forecast
from xmfactor.plot.plume import plume

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PLUME_LEVELS = (0.9, 0.5)


class Forecastable(Protocol):
    """What these figures need of a ``FactorFit``, whose layer lies above this one."""

    @property
    def state(self) -> FitState: ...

    @property
    def source(self) -> Source | None: ...

    def forecast(self, *args: Any, **options: Any) -> xr.Dataset: ...

    def ensemble(self, *args: Any, **options: Any) -> xr.DataArray: ...


class ForecastPlots:
    def __init__(self, fit: Forecastable, observe: Callable[[Any], Source]) -> None:
        """``observe`` takes the fit's own field out of newer data."""
        self._fit, self._observe = fit, observe

    def forecast(
        self,
        steps: int | xr.Dataset = 6,
        *,
        at: Mapping[str, Any] | None = None,
        history: xr.Dataset | xr.DataArray | None = None,
        region: Area | None = None,
        anomaly: bool = False,
        bounds: Bounds = None,
        projection: Any = "auto",
        ax: Axes | None = None,
    ) -> Figure:
        """One cell's recent values, forecast and interval, above maps of the forecast.

        The maps show anomalies, or for a fit of seasonal differences the field itself.

        Args:
            steps: How many steps ahead, or a Dataset from ``fit.forecast``.
            at: The cell, such as ``{"lat": 0, "lon": -140}``. Numbers go to the nearest label.
                By default the cell where the factors vary most.
            history: Newer raw data, drawn as the observations. A number of ``steps`` is counted
                from its end.
            region: Draw the ``plume`` of this region's mean instead. With a Dataset of an index,
                name its region again to have its past drawn.
            anomaly: As in ``fit.forecast``.
            bounds: As in ``fit.forecast``.
            projection: For the maps.
            ax: Draw the cell's series here, and no maps.
        """
        pyplot()
        state = self._fit.state
        options: dict[str, Any] = {"history": history, "anomaly": anomaly, "bounds": bounds}
        if region is not None and at is not None:
            raise InputError("Give at= for one cell or region= for an area mean, not both.")
        if not isinstance(steps, xr.Dataset):
            if region is not None:
                return self.plume(steps, region=region, ax=ax, **options)
            steps = self._fit.forecast(steps, **options)
        elif bounds is not None or (anomaly and not steps.attrs.get("anomaly")):
            raise InputError("This forecast is made already: give anomaly= and bounds= to that.")
        outlook, source = Outlook(state, steps), self._observations(history)
        if outlook.is_index:
            weights = None if region is None else index_weights(state, region)
            return plume([outlook], None, source, weights, ax)
        if region is not None:
            raise InputError("This forecast is of whole fields: give region= to fit.forecast.")
        return forecast(outlook, source, choose_cell(state, at), ax, projection)

    def plume(
        self,
        steps: int = 6,
        *,
        region: Area | None = None,
        history: xr.Dataset | xr.DataArray | None = None,
        anomaly: bool = False,
        bounds: Bounds = None,
        members: int = 20,
        ax: Axes | None = None,
    ) -> Figure:
        """An area mean's recent past, its forecast with 50% and 90% intervals, and some paths.

        Args:
            steps: How many steps ahead.
            region: As in ``fit.forecast``. By default the whole grid.
            history: Newer raw data, drawn as the observations. The forecast starts from its end.
            anomaly: As in ``fit.forecast``.
            bounds: As in ``fit.forecast``.
            members: How many paths of ``fit.ensemble`` to draw.
            ax: Where to draw, in place of a new figure.
        """
        pyplot()
        fit, region = self._fit, {} if region is None else region
        options = {"history": history, "anomaly": anomaly, "bounds": bounds}
        count, weights = check_count("members", members, 0), index_weights(fit.state, region)
        outlooks = [
            Outlook(fit.state, fit.forecast(steps, region=region, level=level, **options))
            for level in _PLUME_LEVELS
        ]
        ensemble = fit.ensemble(steps, count, **options) if count else None
        return plume(outlooks, ensemble, self._observations(history), weights, ax)

    def _observations(self, history: xr.Dataset | xr.DataArray | None) -> Source | None:
        return self._fit.source if history is None else self._observe(history)
