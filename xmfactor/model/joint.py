"""What a joint fit holds: the states of its parts, and the steps that they have in common."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from xmfactor.errors import InputError, naming
from xmfactor.model.state import FitState
from xmfactor.numerics.lags import Lags, locate
from xmfactor.numerics.types import Array
from xmfactor.prepare.labels import Frame, same_members
from xmfactor.prepare.layers import PartKey, layer_label, layer_position, part_name

_FEWEST_PAIRS = 36
"""Derived: twelve pairs of neighbouring steps for each of the three fewest components of modes.
Shorter records need only share half of their own."""


@dataclass(frozen=True)
class Variable:
    """A fitted variable: one state, or one for each layer, whose label is a coordinate of it."""

    name: str
    states: tuple[FitState, ...]
    layer_dim: str | None = None
    weight: float = 1.0

    def position(self, label: Hashable) -> int:
        """The position of the layer with this label."""
        labels = [Part(self, state).layer for state in self.states]
        return layer_position(np.array(labels), label, self.layer_dim)

    @property
    def size(self) -> float:
        return _norm(np.array([anomaly_size(state) for state in self.states]))


@dataclass(frozen=True)
class Part:
    """A field that was fitted alone: a whole variable, or one of its layers."""

    variable: Variable
    state: FitState

    @property
    def layer(self) -> Hashable:
        dim = self.variable.layer_dim
        return None if dim is None else layer_label(self.state.input_frame, dim)

    @property
    def key(self) -> PartKey:
        name = self.variable.name
        return name if self.variable.layer_dim is None else (name, self.layer)

    @property
    def name(self) -> str:
        return part_name(self.key, self.variable.layer_dim)


def anomaly_size(state: FitState) -> float:
    """The root of the summed variances of the weighted cells."""
    return _norm(state.arrays["anomaly_deviation"])


def _norm(values: Array) -> float:
    largest = np.nanmax(np.abs(values), initial=0) or 1.0
    return float(largest * np.sqrt(np.nansum((values / largest) ** 2)))


@dataclass(frozen=True, eq=False)
class Joint:
    """The parts of a fit. Steps are numbered as on the first part's time axis."""

    variables: tuple[Variable, ...]

    @classmethod
    def single(cls, state: FitState) -> Joint:
        """The fit of one field, as a joint fit of one part."""
        return cls((Variable(state.frame.name or "field", (state,)),))

    def __post_init__(self) -> None:
        if len(self.parts) == 1:
            return
        shared = len(self.lags.pairs(1)[0])
        own = min(len(part.state.known_factors()[1].pairs(1)[0]) for part in self.parts)
        if shared < (needed := min(_FEWEST_PAIRS, max(own // 2, 2))):
            spans = "; ".join(_span(each.name, each.states[0].frame) for each in self.variables)
            raise InputError(
                f"The fits overlap too little: {len(self.lags)} steps hold data in all of them, "
                f"and at least {needed + 1} in a row are needed ({spans}). Fit records of the "
                "same years, or leave out the one that is short or has many empty steps."
            )

    @cached_property
    def parts(self) -> list[Part]:
        return [Part(each, state) for each in self.variables for state in each.states]

    def naming(self, subject: Part | Variable) -> AbstractContextManager[None]:
        """Within this, errors say which part they are about, if there are several."""
        return naming(subject.name) if len(self.parts) > 1 else nullcontext()

    @property
    def first(self) -> FitState:
        return self.parts[0].state

    @cached_property
    def offsets(self) -> list[int]:
        """What turns each part's own step numbers into joint ones."""
        return [_offset(self.parts[0], part) for part in self.parts]

    def common(self, step_numbers: Sequence[Array]) -> list[Array]:
        """Given each part's own step numbers, the positions in each of the steps that all have."""
        shifted = [own + offset for own, offset in zip(step_numbers, self.offsets, strict=True)]
        shared = reduce(np.intersect1d, shifted)
        return [locate(shared, own) for own in shifted]

    @cached_property
    def steps(self) -> list[Array]:
        """For each part, the positions in its own record of the steps that all have."""
        return self.common([part.state.time_plan.step_numbers for part in self.parts])

    @property
    def step_numbers(self) -> Array:
        return self.first.time_plan.step_numbers[self.steps[0]]

    @cached_property
    def known(self) -> Array:
        """``(member, common step)``: where every part holds data."""
        pairs = zip(self.parts, self.steps, strict=True)
        return np.asarray(np.all([part.state.known[:, steps] for part, steps in pairs], axis=0))

    @cached_property
    def lags(self) -> Lags:
        return Lags.of(self.step_numbers, 1, len(self.known)).subset(self.known.ravel())

    def known_in(self, index: int) -> Array:
        """``known``, on all the steps of one part."""
        known = np.zeros(self.parts[index].state.known.shape, bool)
        known[:, self.steps[index]] = self.known
        return known

    @cached_property
    def scales(self) -> Array:
        """Multipliers of the parts that make each variable's variance its share of the weight."""
        total = sum(each.weight for each in self.variables)
        scales = {each.name: np.sqrt(each.weight / total) / each.size for each in self.variables}
        return np.array([scales[part.variable.name] for part in self.parts])

    @cached_property
    def shares(self) -> Array:
        """Each part's share of the joint variance."""
        return (self.scales * [anomaly_size(part.state) for part in self.parts]) ** 2

    @cached_property
    def frame(self) -> Frame:
        """The labels of the common steps."""
        return self.shared_labels(self.first.frame.at(self.steps[0]))

    def shared_labels(self, frame: Frame) -> Frame:
        """The first part's ``frame``, with only the coordinates of time and members."""
        along = set(frame.dims[:2])
        own = [n for n, c in frame.coords.variables.items() if not c.dims or set(c.dims) - along]
        return self.beside_others(replace(frame, coords=frame.coords.drop_vars(own)))

    def beside_others(self, frame: Frame) -> Frame:
        """``frame``, whose own names also give way to those of the variables and their grids."""
        return replace(frame, reserved=self._names)

    @cached_property
    def _names(self) -> frozenset[Hashable]:
        frames = [each.states[0].input_frame for each in self.variables]
        used = (name for frame in frames for name in (*frame.order, *frame.coords.variables))
        return frozenset([*used, *(each.name for each in self.variables)])

    @property
    def title(self) -> str:
        *others, last = (each.name for each in self.variables)
        return f"{', '.join(others)} and {last}" if others else last

    @property
    def history(self) -> str:
        return f"combine({[each.name for each in self.variables]})"


def _span(name: str, frame: Frame) -> str:
    stamps = frame.time.to_index()
    return f"{name} runs from {stamps[0]} to {stamps[-1]}"


def _offset(first: Part, other: Part) -> int:
    ours, theirs = first.state.input_frame, other.state.input_frame
    with naming(f"Cannot combine {first.name} with {other.name}"):
        if not same_members(ours, theirs):
            raise InputError("They have different members. Select the same, in the same order.")
        if ours.has_time and theirs.has_time:
            return _axis_offset(first.state, other.state)
        if ours.has_time or theirs.has_time or ours.shape[1] != theirs.shape[1]:
            raise InputError(
                "Without a time coordinate on both, it is unknown which steps go together. Add "
                "one with assign_coords, and refit."
            )
    return 0


def _axis_offset(first: FitState, other: FitState) -> int:
    ours, theirs = first.time_plan.time_axis, other.time_plan.time_axis
    if ours.codec.kind != theirs.codec.kind:
        raise InputError(
            f"Their calendars differ: one time axis holds {ours.codec.kind}, and the other "
            f"{theirs.codec.kind}. Give both the same, as with convert_calendar(), and refit."
        )
    try:
        offsets = np.unique(ours.paired_with(other.input_frame.time) - theirs.step_numbers)
    except InputError:
        offsets = np.empty(0)
    if len(offsets) == 1:
        return int(offsets[0])
    steps = [time_axis.frequency or f"{time_axis.step:g} apart" for time_axis in (ours, theirs)]
    if steps[0] == steps[1]:
        raise InputError(
            f"The steps of both are {steps[0]}, but fall at different times. Resample or stamp "
            "them alike, and refit."
        )
    raise InputError(
        f"Their time steps differ: one's are {steps[0]}, and the other's {steps[1]}. Resample "
        "them to the same steps, and refit."
    )
