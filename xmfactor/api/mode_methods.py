"""The factors of a ``FactorFit`` as maps, and the modes and oscillations among them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import xarray as xr

from xmfactor.api.holder import Holder
from xmfactor.errors import InputError, check_choice, check_count
from xmfactor.model import transform
from xmfactor.model.loadings import patterns
from xmfactor.model.source import Source
from xmfactor.modes import labelled
from xmfactor.modes.analysis import Analysis
from xmfactor.modes.ordering import ORDERS, Order
from xmfactor.modes.space import FactorSpace
from xmfactor.numerics.types import Array
from xmfactor.passes import lazy
from xmfactor.prepare.labels import Frame


class ModeMethods(Holder):
    @property
    def analysis(self) -> Analysis:
        """Modes and oscillations as plain arrays. Like ``state``, for the package's own layers."""
        return self._cached(Analysis, lambda: Analysis(FactorSpace(self.state).components()))

    def patterns(self) -> xr.DataArray:
        """Each factor's map, in input units per standard deviation of it. NaN where masked."""
        return patterns(self.state)

    def modes(
        self,
        n: int | None = None,
        *,
        by: Order = "predictability",
        data: xr.Dataset | xr.DataArray | None = None,
    ) -> xr.Dataset:
        """The field's modes: uncorrelated combinations of the factors, with maps of any shape.

        They come from the factors alone, so no data is read, and a loaded fit gives the same.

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
            to 1; ``timescale``, in steps; and ``reproducibility``, from 0 to 1.
        """
        check_choice("by", by, ORDERS)
        modes = self.analysis.modes(by, None if n is None else check_count("n", n))
        frame, factors = self._flat_factors(data)
        label = labelled.Labeller(frame)
        series = self.analysis.components.apply(modes.combination, factors)
        own = labelled.Labeller(self.state.frame)
        variables = {
            "pattern": labelled.pattern_variable(
                own, self.state, modes.combination.patterns, "mode"
            ),
            **labelled.mode_variables(label, modes, series),
        }
        history = f"xmfactor: {self.state.history}.modes(by={by!r})"
        return label.dataset(variables, by=by, history=history)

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
        """
        check_choice("by", by, ORDERS)
        labels = sorted({check_count("modes", n) for n in np.ravel(np.array(modes, object))})
        if not labels:
            raise InputError("modes is empty. Give the label of at least one, such as [1].")
        state, chosen = self.state, np.array(labels) - 1
        found = self.analysis.modes(by, labels[-1]).combination
        frame, factors = self._flat_factors(data)
        part = self.analysis.components.apply(found, factors)[..., chosen] @ found.patterns[chosen]
        part = part.reshape(*part.shape[:2], *state.rank)
        values = transform.synthesize(state, part, None, lazy.chunks_of(None, frame.shape))
        name = f"mode{'s' * (len(labels) > 1)} {', '.join(map(str, labels))} of {frame.title}"
        return frame.field(values, name, f"{state.history}.mode_field({labels}, by={by!r})", True)

    def oscillations(self, *, data: xr.Dataset | xr.DataArray | None = None) -> xr.Dataset:
        """The cycles in which one pattern turns into another, if any stand out from red noise.

        They come from the factors alone, so no data is read, and a loaded fit gives the same.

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
        frame, factors = self._flat_factors(data)
        label, own = labelled.Labeller(frame), labelled.Labeller(self.state.frame)
        stages = self.analysis.stage_patterns
        variables = {
            **labelled.oscillation_variables(label, self.analysis, factors),
            "pattern": labelled.pattern_variable(own, self.state, stages, "oscillation stage"),
        }
        return label.dataset(variables, history=f"xmfactor: {self.state.history}.oscillations()")

    def _flat_factors(self, data: xr.Dataset | xr.DataArray | None) -> tuple[Frame, Array]:
        """The labels and the ``(member, time, factor)`` values of ``data``, or of the record."""
        state = self.state
        frame, factors = state.frame, state.arrays["factors"]
        if data is not None:
            field, step_numbers = transform.modelled_series(state, Source.like(data, state))
            frame, factors = field.frame, transform.factors_of(state, field, step_numbers)
        return frame, factors.reshape(*factors.shape[:2], state.rank[0] * state.rank[1])
