"""Other raw data, shared out among the parts of a joint fit."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeAlias

import xarray as xr

from xmfactor.errors import InputError, InputTypeError, naming
from xmfactor.model.joint import Joint, Part
from xmfactor.model.source import Source
from xmfactor.prepare.labels import same_members
from xmfactor.prepare.layers import layer_of

JointData: TypeAlias = (
    xr.Dataset | xr.DataArray | xr.DataTree | Mapping[str, xr.Dataset | xr.DataArray]
)
"""One Dataset with all the variables, or each variable's own data under its name."""


def sources_in(data: JointData, joint: Joint) -> list[Source]:
    sources = [source_in(data, joint, part) for part in joint.parts]
    if not all(same_members(sources[0].field.frame, each.field.frame) for each in sources):
        raise InputError("The variables of the new data must have the same members, in one order.")
    return sources


def source_in(data: JointData, joint: Joint, part: Part) -> Source:
    if isinstance(data, xr.DataTree):
        nodes = {name: child.to_dataset() for name, child in data.children.items()}
        data = nodes or data.to_dataset()
    with naming(part.name):
        own, dim = _variable_in(data, part, joint), part.variable.layer_dim
        if dim is not None:
            own = layer_of(own, dim, part.layer)
        return Source.like(own, part.state, timed=True)


def _variable_in(data: Any, part: Part, joint: Joint) -> xr.Dataset | xr.DataArray:
    name, fitted = part.variable.name, part.state.frame.name
    if isinstance(data, xr.DataArray) and len(joint.variables) == 1:
        return data
    if not isinstance(data, Mapping):
        raise InputTypeError(
            f"The new data must be a Dataset with {joint.title}, or a dict of each one's data, "
            f"not {type(data).__name__}."
        )
    if isinstance(data, xr.Dataset) and _has_fitted_name(data, part, joint):
        return data  # The whole Dataset, which holds the bounds of the steps.
    if name not in data:
        raise InputError(f"The new data lacks this variable: it has {list(data)}.")
    own = data[name]
    return own.rename(fitted) if isinstance(own, xr.DataArray) and own.name == name else own


def _has_fitted_name(data: xr.Dataset, part: Part, joint: Joint) -> bool:
    """Whether ``data`` holds the part under the name it was fitted by, before any ``combine``."""
    name, fitted = part.variable.name, part.state.frame.name
    namesakes = [each.states[0].frame.name for each in joint.variables].count(fitted)
    return fitted in data.data_vars and (fitted == name or (name not in data and namesakes == 1))
