"""What a figure of modes or of an oscillation shows: one field, or several side by side."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xmfactor.errors import InputError
from xmfactor.model.joint import Joint, Variable
from xmfactor.model.state import FitState
from xmfactor.modes.space import FactorSpace, JointSpace
from xmfactor.numerics.types import Array
from xmfactor.plot.canvas import Target
from xmfactor.plot.factors import subject
from xmfactor.plot.pictures import Picture, picture_of

_SHOWN_LAYERS = 3


@dataclass(frozen=True)
class Pane:
    """The maps of one field."""

    name: str
    state: FitState
    picture: Picture
    scale: Array | float

    @classmethod
    def of(cls, name: str, state: FitState, projection: Any, ax: Target) -> Pane:
        picture, settings = picture_of(state.frame, projection, ax), state.settings
        if not settings.standardize or settings.weights or picture.grid.is_map:
            return cls(name, state, picture, 1.0)
        # A standardized panel's cells may differ in units.
        picture = replace(picture, label="cell's s.d. per s.d.")
        return cls(name, state, picture, state.climatology.gain)

    def maps(self, vectors: Array) -> Array:
        return self.scale * FactorSpace(self.state).maps(vectors)


@dataclass(frozen=True)
class Scene:
    subject: str
    timekeeper: FitState
    """The fit on whose clock ``step_numbers`` are counted."""
    step_numbers: Array
    known: Array
    """(member, time)"""
    panes: list[Pane]
    split: Callable[[Array], list[Array]]
    """From patterns of the analysis to those of each pane."""

    @classmethod
    def of(cls, state: FitState, projection: Any, ax: Target) -> Scene:
        panes, step_numbers = [Pane.of("", state, projection, ax)], state.time_plan.step_numbers
        return cls(
            subject(state), state, step_numbers, state.known, panes, lambda vectors: [vectors]
        )

    @classmethod
    def of_joint(cls, joint: Joint, layers: Any, projection: Any, ax: Target) -> Scene:
        shown = shown_parts(joint, layers)
        panes = [Pane.of(joint.parts[i].name, joint.parts[i].state, projection, ax) for i in shown]

        def split(vectors: Array) -> list[Array]:
            pieces = JointSpace(joint).split(vectors)
            return [pieces[index] for index in shown]

        return cls(joint.title, joint.first, joint.step_numbers, joint.known, panes, split)

    def maps(self, vectors: Array) -> list[Array]:
        return [pane.maps(own) for pane, own in zip(self.panes, self.split(vectors), strict=True)]

    def runs(self, series: Array) -> Array:
        """``(step, series)`` as ``(member, time, series)``, with NaN at the empty steps."""
        runs = np.full((*self.known.shape, series.shape[1]), np.nan)
        runs[self.known] = series
        return runs


def shown_parts(joint: Joint, layers: Hashable | Sequence[Hashable]) -> list[int]:
    """The parts that are no layers, and the given layers. By default a few, evenly spread."""
    shown: list[int] = []
    first = 0
    if layers is not None and not any(each.layer_dim for each in joint.variables):
        raise InputError("This fit has no layers to choose from: it was made without layer_dim=.")
    for variable in joint.variables:
        shown += [first + place for place in _shown_layers(variable, layers)]
        first += len(variable.states)
    return shown


def _shown_layers(variable: Variable, layers: Any) -> list[int]:
    if layers is None or variable.layer_dim is None:
        spread = np.linspace(0, len(variable.states) - 1, _SHOWN_LAYERS)
        return sorted({round(place) for place in spread})
    wanted = list(layers) if isinstance(layers, list | tuple | np.ndarray) else [layers]
    return [variable.position(label) for label in wanted or [layers]]
