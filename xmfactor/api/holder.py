"""What every part of ``FactorFit`` works from."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

from xmfactor.api.base import Fit
from xmfactor.model.joint import Joint
from xmfactor.model.source import Source
from xmfactor.model.state import FitState

Result = TypeVar("Result")


@dataclass(frozen=True, eq=False, repr=False)
class Holder(Fit):
    """``state`` and ``source`` are for the package's own layers, and may change in any release."""

    state: FitState
    source: Source | None = None
    _results: dict[Hashable, Any] = field(default_factory=dict, init=False)

    @cached_property
    def joint(self) -> Joint:
        return Joint.single(self.state)

    @property
    def sources(self) -> tuple[Source | None, ...]:
        return (self.source,)

    def _cached(self, key: Hashable, compute: Callable[[], Result]) -> Result:
        if key not in self._results:
            self._results[key] = compute()
        return self._results[key]
