"""The forecasts of a ``FactorFit``."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xmfactor.api.holder import Holder
from xmfactor.errors import check_choice
from xmfactor.forecast.dynamics import KINDS, Kind
from xmfactor.forecast.joint import JointForecaster
from xmfactor.forecast.results import Bounds, Result, ensembles, forecasts, issue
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
        call, name = f"forecast({steps}", self.joint.variables[0].name
        results = self._issue(call, steps, history, dynamics, anomaly, bounds, window)
        (dataset,) = forecasts(self.joint, results, {name: region}, level, terciles)
        return described(dataset, self.state.frame)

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
        any index or probability can be taken from them.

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
        call = f"ensemble({steps}, {members}"
        results = self._issue(call, steps, history, dynamics, anomaly, bounds, window)
        return ensembles(self._forecaster(dynamics), results, members, random_state)[0]

    def _forecaster(self, kind: Kind) -> JointForecaster:
        check_choice("dynamics", kind, KINDS)
        return self._cached(("forecaster", kind), lambda: JointForecaster(self.joint, kind))

    def _issue(
        self,
        call: str,
        steps: int,
        history: xr.Dataset | xr.DataArray | None,
        dynamics: Kind,
        anomaly: bool,
        bounds: Bounds,
        window: int,
    ) -> list[Result]:
        newer = None if history is None else [Source.like(history, self.state, timed=True)]
        limits = {self.joint.variables[0].name: bounds}
        forecaster = self._forecaster(dynamics)
        return issue(forecaster, self.sources, newer, call, steps, window, anomaly, limits)


def described(forecast: xr.Dataset, frame: Frame) -> xr.Dataset:
    return conforming(forecast, f"Forecast of {frame.title}", frame.dims.time)
