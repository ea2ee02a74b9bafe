"""The forecasts of a ``FactorFit``."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xmfactor.api.holder import Holder
from xmfactor.errors import check_count, check_level
from xmfactor.forecast.dynamics import Kind
from xmfactor.forecast.forecaster import forecaster_for
from xmfactor.forecast.origin import later_origin, training_origin
from xmfactor.forecast.outputs import Issue, Request
from xmfactor.forecast.prediction import Bounds
from xmfactor.model.area import Area
from xmfactor.model.source import Source
from xmfactor.prepare.labels import Frame
from xmfactor.storage.conventions import conforming


class ForecastMethods(Holder):
    def forecast(
        self,
        steps: int,
        *,
        history: xr.Dataset | xr.DataArray | None = None,
        dynamics: Kind = "auto",
        level: float = 0.9,
        region: Area | None = None,
        anomaly: bool = False,
        bounds: Bounds = None,
    ) -> xr.Dataset:
        """``forecast``, ``lower`` and ``upper`` on the next time stamps, in the input's units.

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
            anomaly: Leave out the mean, climatology and trend that the fit removed.
            bounds: The least and greatest possible value of the field, such as ``(0, None)``
                for rain. They hold for the field itself, also with ``anomaly=True``.

        Examples:
            >>> import xmfactor
            >>> fit = xmfactor.datasets.load_winds().uwnd.mfactor.fit(seasonal="anomaly")
            >>> equator = fit.forecast(3, region={"lat": slice(-5, 5)}, anomaly=True)
            >>> dict(equator.forecast.sizes)
            {'time': 3}
        """
        level = check_level("level", level)
        issue = self._issue(Request(f"forecast({steps}", steps, dynamics, anomaly, bounds), history)
        return described(issue.forecast(region, level), self.state.frame)

    def ensemble(
        self,
        steps: int,
        members: int = 100,
        *,
        history: xr.Dataset | xr.DataArray | None = None,
        dynamics: Kind = "auto",
        anomaly: bool = False,
        bounds: Bounds = None,
        random_state: int | np.random.Generator | None = 0,
    ) -> xr.DataArray:
        """Possible futures of the whole field along ``sample``, coherent in space and time.

        Their mean is ``forecast`` and their quantiles are its intervals, to sampling error, so
        any index or probability can be taken from them. Above 128 MiB the result is lazy.

        Args:
            steps: How many steps ahead.
            members: How many futures.
            history: As in ``forecast``.
            dynamics: As in ``forecast``.
            anomaly: As in ``forecast``.
            bounds: As in ``forecast``.
            random_state: Seeds the draws.
        """
        members, rng = check_count("members", members), generator(random_state)
        request = Request(f"ensemble({steps}, {members}", steps, dynamics, anomaly, bounds)
        issue = self._issue(request, history)
        return issue.ensemble(issue.noise(members, rng))

    def _issue(self, request: Request, history: xr.Dataset | xr.DataArray | None) -> Issue:
        state, kind = self.state, request.dynamics
        request.check(state)
        if history is None:
            origin = training_origin(state)
        else:
            origin = later_origin(state, Source.like(history, state, timed=True))
        forecaster = self._cached(("forecaster", kind), lambda: forecaster_for(state, kind))
        return Issue.of(state, forecaster, origin, request)


def described(forecast: xr.Dataset, frame: Frame) -> xr.Dataset:
    return conforming(forecast, f"Forecast of {frame.title}", frame.dims.time)


def generator(random_state: int | np.random.Generator | None) -> np.random.Generator:
    if not (random_state is None or isinstance(random_state, np.random.Generator)):
        check_count("random_state", random_state, 0)
    return np.random.default_rng(random_state)
