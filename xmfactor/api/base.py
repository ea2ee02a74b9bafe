"""What a fit of one field and a joint fit have in common."""

from __future__ import annotations

import xarray as xr

from xmfactor.model.joint import Joint
from xmfactor.model.joint_data import JointData
from xmfactor.modes.analysis import Analysis
from xmfactor.outlook.predict import predict
from xmfactor.storage.conventions import conforming


class Fit:
    joint: Joint
    analysis: Analysis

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
