"""What a fit of one field and a joint fit have in common."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from functools import cached_property

import xarray as xr

from xmfactor.errors import check_choice
from xmfactor.forecast.dynamics import KINDS, Kind
from xmfactor.forecast.joint import JointForecaster
from xmfactor.model.joint import Joint
from xmfactor.model.source import JointData, Source
from xmfactor.model.state import FitState
from xmfactor.modes.analysis import Analysis
from xmfactor.outlook.predict import predict
from xmfactor.report.html import html_repr
from xmfactor.report.summary import Summary, summarize
from xmfactor.storage import saved_fit
from xmfactor.storage.conventions import conforming


class Fit(ABC):
    """A fit of one or more parts. A single field is the case of one part.

    ``joint``, ``sources`` and ``analysis`` are for the package's own layers, and may change in
    any release.
    """

    joint: Joint
    sources: tuple[Source | None, ...]
    """Each part's training data. A loaded fit has none."""

    @property
    @abstractmethod
    def _fitted(self) -> FitState | Joint:
        """What is summarized and saved."""

    @cached_property
    def analysis(self) -> Analysis:
        return Analysis(self.joint)

    def predict(
        self,
        target: xr.DataArray | xr.Dataset,
        *,
        start: int,
        season: str | int | None = None,
        history: JointData | None = None,
        level: float = 0.9,
    ) -> xr.Dataset:
        """A seasonal outlook of another quantity, such as rain, from this fit's modes.

        It is a ridge regression on the modes, tested on years that it did not see. It needs 15
        years that the target and the fit share. Terciles refer to the fit's ``base`` years, if
        it has them, and else to all the shared years.

        Args:
            target: An index, stations or a grid. It has one step a year, stamped within its
                season, or finer steps and a ``season``. A Dataset must hold one variable.
            start: The last month known, from 1 to 12. Each season is paired with the latest
                such month that ends before its stamp, or with ``season``, before it begins.
            season: The months to average, by their initials, such as ``"OND"`` or ``"DJF"``,
                or the number of a single month.
            history: Newer raw data, whose last ``start`` month the outlook is made from.
            level: The coverage of the interval.

        Returns:
            For the season after the last ``start`` month: ``forecast``, ``lower`` and ``upper``,
            ``probability`` along ``category``, and the two edges in ``tercile``. Along time:
            ``observed``, and ``hindcast`` and ``hindcast_probability``, each from a regression
            that saw neither that year nor the two on either side. In each cell: their Spearman
            ``correlation``, and their ranked probability skill score ``rpss``.
        """
        return conforming(
            predict(self.joint, self.analysis, target, start, season, history, level), "Outlook"
        )

    def summary(self) -> Summary:
        """What was found and how it was chosen, as text that a notebook also shows."""
        return summarize(self._fitted, self.analysis)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = True) -> None:
        """Write the fit, for ``xmfactor.load``. A failure leaves any existing file as it was.

        Args:
            path: A NetCDF file, or a Zarr store if it ends in ``.zarr``.
            overwrite: Whether to replace a file that is there already.
        """
        saved_fit.write(self._fitted, path, overwrite)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return html_repr(self._fitted, self.analysis)

    @cached_property
    def _forecasters(self) -> dict[Kind, JointForecaster]:
        return {}

    def _forecaster(self, kind: Kind) -> JointForecaster:
        """The model for one kind of dynamics, which is trained when it is first needed."""
        check_choice("dynamics", kind, KINDS)
        if kind not in self._forecasters:
            self._forecasters[kind] = JointForecaster(self.joint, kind)
        return self._forecasters[kind]

    def _conforming(self, forecasts: list[xr.Dataset]) -> list[xr.Dataset]:
        """Each part's forecast, with the attributes that CF asks for."""
        frames = [part.state.frame for part in self.joint.parts]
        return [
            conforming(forecast, f"Forecast of {frame.title}", frame.dims.time)
            for forecast, frame in zip(forecasts, frames, strict=True)
        ]
