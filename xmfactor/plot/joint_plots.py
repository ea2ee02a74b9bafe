"""``plot`` of a joint fit: arguments in, calls down."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol

import xarray as xr

from xmfactor.errors import InputError, check_choice
from xmfactor.model.joint import Joint, Part
from xmfactor.model.joint_data import source_in
from xmfactor.model.source import Source
from xmfactor.model.state import FitState
from xmfactor.modes.analysis import Analysis
from xmfactor.modes.ordering import Order
from xmfactor.plot.canvas import Target
from xmfactor.plot.forecast_plots import ForecastPlots
from xmfactor.plot.modes import modes, oscillations
from xmfactor.plot.scenes import Scene

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Layers = Hashable | Sequence[Hashable]


class JointPlottable(Protocol):
    """What the figures need of a ``JointFit``, whose layer lies above this one."""

    @property
    def joint(self) -> Joint: ...

    @property
    def sources(self) -> tuple[Source | None, ...]: ...

    @property
    def analysis(self) -> Analysis: ...

    def forecast(self, *args: Any, **options: Any) -> xr.DataTree: ...

    def ensemble(self, *args: Any, **options: Any) -> xr.DataTree: ...


class JointPlots:
    """The figures of a joint fit, with the arguments of ``FitPlots``.

    ``layers`` lists the labels of the layers to draw. By default they are the first, the middle
    and the last. The figures of one part's loadings and ranks are in ``fit.fits[name].plot``.
    """

    def __init__(self, fit: JointPlottable) -> None:
        self._fit = fit

    def __call__(self, *, layers: Layers = None, projection: Any = "auto") -> Figure:
        """The leading modes, each as a row of maps with its series."""
        return self.modes(layers=layers, projection=projection)

    def modes(
        self,
        n: int | None = None,
        *,
        by: Order = "predictability",
        layers: Layers = None,
        projection: Any = "auto",
        ax: Target = None,
    ) -> Figure:
        """Each mode as a row of maps. ``ax`` has, for each mode, their Axes and the series'."""
        scene = Scene.of_joint(self._fit.joint, layers, projection, ax)
        return modes(scene, self._fit.analysis, n, by, ax)

    def oscillations(
        self,
        oscillation: int = 1,
        *,
        layers: Layers = None,
        projection: Any = "auto",
        ax: Target = None,
    ) -> Figure:
        """One oscillation: half its cycle in each part, its phase diagram and its series.

        ``ax`` has four Axes for each part, or one for a profile, and then two more.
        """
        scene = Scene.of_joint(self._fit.joint, layers, projection, ax)
        return oscillations(scene, self._fit.analysis, oscillation, ax)

    def forecast(
        self, steps: int = 6, *, var: str | None = None, layer: Hashable = None, **options: Any
    ) -> Figure:
        """``FitPlots.forecast`` of the joint forecast of one part, by default the first."""
        return self._of_part(var, layer).forecast(steps, **options)

    def plume(
        self, steps: int = 6, *, var: str | None = None, layer: Hashable = None, **options: Any
    ) -> Figure:
        """``FitPlots.plume`` of the joint forecast of one part, by default the first."""
        return self._of_part(var, layer).plume(steps, **options)

    def _of_part(self, var: str | None, layer: Hashable) -> ForecastPlots:
        joint = self._fit.joint
        names = [each.name for each in joint.variables]
        if var is not None:
            check_choice("var", var, names)
        own = [i for i, part in enumerate(joint.parts) if part.variable.name == (var or names[0])]
        variable = joint.parts[own[0]].variable
        if layer is not None and variable.layer_dim is None:
            raise InputError(f"{variable.name} has no layers: leave layer= out.")
        index = own[0 if layer is None else variable.position(layer)]
        view = _PartForecasts(self._fit, joint.parts[index], self._fit.sources[index])
        return ForecastPlots(view, view.observations)


@dataclass(frozen=True)
class _PartForecasts:
    """One part's share of the joint forecasts, as if it were a fit of its own."""

    fit: JointPlottable
    part: Part
    source: Source | None

    @cached_property
    def state(self) -> FitState:
        """With the layer in its title."""
        state = self.part.state
        frame = state.input_frame
        title = frame.title + self.part.name.removeprefix(self.part.variable.name)
        return replace(state, input_frame=replace(frame, attrs={**frame.attrs, "long_name": title}))

    def observations(self, history: Any) -> Source:
        return source_in(history, self.fit.joint, self.part)

    def forecast(self, *args: Any, **options: Any) -> xr.Dataset:
        return self._own(self.fit.forecast(*args, **self._for_variable(options)))

    def ensemble(self, *args: Any, **options: Any) -> xr.DataArray:
        samples = self._own(self.fit.ensemble(*args, **self._for_variable(options)))
        return samples[self.state.frame.own("forecast")]

    def _for_variable(self, options: dict[str, Any]) -> dict[str, Any]:
        name = self.part.variable.name
        return {k: {name: v} if k in ("region", "bounds") else v for k, v in options.items()}

    def _own(self, tree: xr.DataTree) -> xr.Dataset:
        variable = self.part.variable
        dataset = tree.children[variable.name].to_dataset()
        if variable.layer_dim is None:
            return dataset
        return dataset.isel({variable.layer_dim: variable.position(self.part.layer)})
