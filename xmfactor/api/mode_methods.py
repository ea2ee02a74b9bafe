"""The factors of a ``FactorFit`` as maps, and the modes and oscillations among them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import xarray as xr

from xmfactor.api.holder import Holder
from xmfactor.errors import InputError, check_choice, check_count
from xmfactor.model.components import common_factors
from xmfactor.model.loadings import patterns
from xmfactor.model.source import Source
from xmfactor.modes import labelled
from xmfactor.modes.analysis import Analysis
from xmfactor.modes.ordering import ORDERS, Order
from xmfactor.numerics.types import Array
from xmfactor.prepare.labels import Frame


class ModeMethods(Holder):
    """The methods of ``FactorFit`` that give maps. ``xmfactor.modes`` does their work."""

    @property
    def analysis(self) -> Analysis:
        """Modes and oscillations as plain arrays. Like ``state``, for the package's own layers."""
        return self._cached(Analysis, lambda: Analysis(self.joint))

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
        check_choice("by", by, ORDERS)
        modes = self.analysis.modes(by, None if n is None else check_count("n", n))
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
        check_choice("by", by, ORDERS)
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

    def _factors_of(self, data: xr.Dataset | xr.DataArray | None) -> tuple[Frame, list[Array]]:
        """The labels and the factors of ``data``, or the fit's own."""
        common = common_factors(
            self.joint, None if data is None else [Source.like(data, self.state)]
        )
        return common.frame, common.factors


def _with_pattern(shared: xr.Dataset, pattern: xr.DataArray, frame: Frame) -> xr.Dataset:
    """Where the series are of other data, its labels win, as for another ensemble member."""
    pattern = pattern.drop_vars([name for name in pattern.coords if name in shared.coords])
    return xr.Dataset(
        {frame.own("pattern"): pattern, **shared.data_vars}, shared.coords, shared.attrs
    )
