"""The forecasts of a ``FactorFit``."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import xarray as xr

from xmfactor.api.base import Fit
from xmfactor.api.holder import Holder
from xmfactor.errors import check_choice
from xmfactor.forecast.dynamics import KINDS, Kind
from xmfactor.forecast.issue import ensembles, forecasts, issue
from xmfactor.forecast.joint import JointForecaster
from xmfactor.forecast.results import Bounds
from xmfactor.model.area import Area
from xmfactor.model.source import Source
from xmfactor.prepare.labels import Frame
from xmfactor.storage.conventions import conforming


class TrainedForecasters(Fit):
    """Keeps the model of each kind of dynamics, so that a fit trains it once."""

    @cached_property
    def _forecasters(self) -> dict[Kind, JointForecaster]:
        return {}

    def _forecaster(self, kind: Kind) -> JointForecaster:
        check_choice("dynamics", kind, KINDS)
        if kind not in self._forecasters:
            self._forecasters[kind] = JointForecaster(self.joint, kind)
        return self._forecasters[kind]


class ForecastMethods(Holder, TrainedForecasters):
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
        newer = None if history is None else [Source.like(history, self.state, timed=True)]
        forecaster, call = self._forecaster(dynamics), f"forecast({steps}"
        results = issue(forecaster, self.sources, newer, call, steps, window, anomaly, [bounds])
        (dataset,) = forecasts(self.joint, results, [region], level, terciles)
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


def described(forecast: xr.Dataset, frame: Frame) -> xr.Dataset:
    return conforming(forecast, f"Forecast of {frame.title}", frame.dims.time)
