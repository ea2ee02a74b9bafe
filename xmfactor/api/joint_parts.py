"""What every part of ``JointFit`` works from: its parts, and trees of results."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import xarray as xr

from xmfactor.api.base import Fit
from xmfactor.errors import InputError, suggestion
from xmfactor.model.joint import Joint
from xmfactor.model.source import Source
from xmfactor.prepare.layers import stacked


@dataclass(frozen=True, eq=False, repr=False)
class JointHolder(Fit):
    """``joint`` and ``sources`` are for the package's own layers, and may change in any release."""

    joint: Joint
    sources: tuple[Source | None, ...]


def check_variables(what: str, given: Mapping[Any, Any], names: Sequence[str]) -> None:
    for name in given:
        if name not in names:
            raise InputError(
                f"{what} names {name!r}, but the variables are {list(names)}."
                f"{suggestion(name, names)}"
            )


def by_variable(joint: Joint, results: Sequence[xr.Dataset]) -> dict[str, xr.Dataset]:
    """One result for each part, as one for each variable."""
    each = iter(results)
    return {
        variable.name: stacked(
            [next(each) for _ in variable.states],
            variable.layer_dim,
            [state.frame for state in variable.states],
        )
        for variable in joint.variables
    }


def tree(root: xr.Dataset, children: Mapping[str, xr.Dataset]) -> xr.DataTree:
    return xr.DataTree(root, {name: xr.DataTree(child) for name, child in children.items()})
