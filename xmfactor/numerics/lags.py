"""Positions along time: which steps lie k apart, and evenly spread samples."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias

import numpy as np

from xmfactor.numerics.types import Array

Index: TypeAlias = slice | Array


def as_index(positions: Array, strided: bool = False) -> Index:
    """A slice, which copies nothing, if the positions are consecutive or evenly ``strided``."""
    stride = int(positions[1] - positions[0]) if strided and len(positions) > 1 else None
    if len(positions) and np.all(np.diff(positions) == (stride or 1)):
        return slice(int(positions[0]), int(positions[-1]) + 1, stride)
    return positions


def locate(wanted: Array, step_numbers: Array) -> Array:
    """The position of each wanted step among the increasing ``step_numbers``, or -1."""
    if not len(step_numbers):
        return np.full(np.shape(wanted), -1)
    position = np.minimum(np.searchsorted(step_numbers, wanted), len(step_numbers) - 1)
    return np.where(step_numbers[position] == wanted, position, -1)


def following(step_numbers: Array) -> Array:
    """Whether each step comes one step after the one before it."""
    return np.append(False, np.diff(step_numbers) == 1)


@dataclass(frozen=True)
class Lags:
    """The steps of a series, laid out member after member, and the lags 1 to ``order``.

    ``step_numbers`` counts time steps from any origin, and increases within each member.
    """

    step_numbers: Array
    members: Array
    order: int
    _pairs: dict[int, tuple[Array, Array]] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, step_numbers: Array, order: int, n_members: int = 1) -> Lags:
        return cls(
            np.tile(step_numbers, n_members),
            np.repeat(np.arange(n_members), len(step_numbers)),
            order,
        )

    def __len__(self) -> int:
        return len(self.step_numbers)

    def __iter__(self) -> Iterator[tuple[Index, Index]]:
        """``(present, past)`` indices for each lag that has any pair."""
        return iter(self._indices)

    @cached_property
    def _indices(self) -> list[tuple[Index, Index]]:
        pairs = map(self.pairs, range(1, self.order + 1))
        return [(as_index(present), as_index(past)) for present, past in pairs if len(present)]

    def pairs(self, lag: int, within: Array | None = None) -> tuple[Array, Array]:
        """Positions ``(present, past)`` of all steps of one member that lie ``lag`` apart.

        With the boolean mask ``within``, only the pairs of which it holds both steps.
        """
        if lag not in self._pairs:
            span = int(np.ptp(self.step_numbers)) if len(self) else 0
            line = self.step_numbers + self.members * (span + lag + 1)
            past = locate(line - lag, line)
            self._pairs[lag] = np.flatnonzero(past >= 0), past[past >= 0]
        if within is None:
            return self._pairs[lag]
        present, past = self._pairs[lag]
        both = within[present] & within[past]
        return present[both], past[both]

    def shifted(self, series: Array, lag: int) -> Array:
        """The value ``lag`` steps before each step, and zero where there is none."""
        present, past = self.pairs(lag)
        earlier = np.zeros_like(series)
        earlier[present] = series[past]
        return earlier

    def subset(self, keep: Array) -> Lags:
        return Lags(self.step_numbers[keep], self.members[keep], self.order)

    def with_order(self, order: int) -> Lags:
        return Lags(self.step_numbers, self.members, order)

    def time_blocks(self, count: int) -> Array:
        """Label each step with one of ``count`` consecutive stretches of time."""
        distinct, position = np.unique(self.step_numbers, return_inverse=True)
        return position * count // len(distinct)


_GOLDEN_RATIO = (np.sqrt(5) - 1) / 2


def spread_out(positions: Array, count: int) -> Array:
    """At most ``count`` of ``positions``, in order and spread over all of them."""
    return positions[spread_indices(len(positions), count)]


def spread_indices(size: int, count: int) -> Array:
    """At most ``count`` increasing indices below ``size``.

    They lie at multiples of the golden ratio, since an even spacing could lock onto one season or
    one column.
    """
    if size <= count:
        return np.arange(size)
    return np.unique((np.arange(count) * _GOLDEN_RATIO % 1 * size).astype(int))
