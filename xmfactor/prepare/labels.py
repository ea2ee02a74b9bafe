"""The labels of a field, kept while its numbers go through the passes."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xmfactor.numerics.types import Array
from xmfactor.prepare.axes import Dims
from xmfactor.prepare.coordinates import OWN_INDEX
from xmfactor.time.bounds import EDGES, UNREAD, bounds_name
from xmfactor.time.reading import read_at_once

_KEPT_ATTRS = ("units", "long_name", "standard_name")
_DANGLING = ("bounds", "climatology", "_FillValue", "missing_value", "actual_range")


def descriptive(attrs: Mapping[Any, Any]) -> dict[str, str]:
    """The attributes that say what a variable is. Ranges and packing would not stay true."""
    return {key: str(attrs[key]) for key in _KEPT_ATTRS if key in attrs}


def _in_memory(coords: xr.Dataset, time: str) -> xr.Dataset:
    along = {n: v for n, v in coords.variables.items() if time in v.dims and v.chunks}
    coords = coords.assign_coords({name: read_at_once(v, time) for name, v in along.items()})
    return coords.copy(deep=True).compute()


def _own_coordinates(field: xr.DataArray, time: str) -> xr.Dataset:
    """A copy in memory, with no MultiIndex and no attribute that would no longer be true."""
    coords = field.coords.to_dataset().drop_encoding()
    stacked = [n for n in coords.dims if n in coords.xindexes and coords.xindexes.is_multi(n)]
    # A coordinate as large as the field would defeat reading it in chunks.
    heavy = [
        name
        for name, values in coords.variables.items()
        if time in values.dims and values.ndim > 1 and values.size > 2**20
    ]
    coords = _in_memory(coords.reset_index(stacked).drop_vars(heavy), time)
    for variable in coords.variables.values():
        variable.attrs = {k: v for k, v in variable.attrs.items() if k not in _DANGLING}
    return coords


@dataclass(frozen=True)
class Frame:
    """Arrays inside the package are ``(member, time, row, column)``. This puts names on them.

    The roles "member", "time", "row" and "col" stand for the input's own dimensions. Any other
    dimension is ours, and gets a trailing underscore if the input already uses its name.
    """

    name: str | None
    attrs: dict[str, str]
    dims: Dims
    order: tuple[str, ...]
    """The input's dimensions, in its own order."""
    shape: tuple[int, ...]
    coords: xr.Dataset
    reserved: frozenset[Hashable] = frozenset()
    """More names that ours must differ from."""

    @classmethod
    def of(cls, field: xr.DataArray, dims: Dims) -> Frame:
        coords = _own_coordinates(field, dims.time)
        if EDGES[0] not in coords and (lost := bounds_name(field[dims.time])):
            coords.variables[dims.time].attrs[UNREAD] = lost
        shape = tuple(field.sizes.get(dim, 1) for dim in dims)
        name = None if field.name in (None, "__xarray_dataarray_variable__") else str(field.name)
        order = tuple(map(str, field.dims))
        return cls(name, descriptive(field.attrs), dims, order, shape, coords)

    @property
    def title(self) -> str:
        return self.attrs.get("long_name") or self.name or "the field"

    @property
    def has_time(self) -> bool:
        return self.dims.time in self.coords

    @property
    def time(self) -> xr.DataArray:
        """The time coordinate, or the positions where there is none."""
        if self.has_time:
            return self.coords[self.dims.time]
        return xr.DataArray(np.arange(self.shape[1]), dims=self.dims.time, name=self.dims.time)

    @cached_property
    def _taken(self) -> set[Hashable]:
        return {*self.order, *self.coords.variables, *self.reserved}

    def own(self, name: str) -> str:
        """``name``, changed as little as is needed to differ from the input's names."""
        while name in self._taken:
            name += "_"
        return name

    def dim(self, role: str) -> str | None:
        return getattr(self.dims, role) if role in Dims._fields else self.own(role)

    def at(self, steps: Array | slice) -> Frame:
        """The frame of some of the steps."""
        count = len(np.arange(self.shape[1])[steps])
        coords = self.coords.isel({self.dims.time: steps}, missing_dims="ignore")
        return replace(self, coords=coords, shape=(self.shape[0], count, *self.shape[2:]))

    def with_times(self, labels: Any, attrs: Mapping[Any, Any], beside: str | None = None) -> Frame:
        """The frame of other times, which are also given the name ``beside``."""
        time = self.dims.time
        coords = self.coords.drop_dims(time, errors="ignore")
        if self.has_time:
            coords = coords.assign_coords({time: (time, labels, dict(attrs))})
            if beside:
                coords = coords.assign_coords({beside: coords[time].variable.to_base_variable()})
        return replace(self, coords=coords, shape=(self.shape[0], len(labels), *self.shape[2:]))

    def variable(self, values: Any, roles: tuple[str, ...], attrs: dict[str, Any]) -> xr.Variable:
        """Name the axes of ``values``, and drop a member axis that the input did not have."""
        if "member" in roles and self.dims.member is None:
            values = values[(slice(None),) * roles.index("member") + (0,)]
        return xr.Variable([d for d in map(self.dim, roles) if d is not None], values, attrs)

    def label(
        self, values: Any, roles: tuple[str, ...], name: str | None, attrs: dict[str, Any]
    ) -> xr.DataArray:
        """An array for the user: with the input's own labels, and no side that it lacked."""
        variable = self.variable(values, roles, attrs)
        lacking = set(self.dims[2:]).intersection(variable.dims).difference(self.order)
        variable = variable.isel(dict.fromkeys(lacking, 0))
        coords = {
            key: coordinate.copy(deep=coordinate.ndim < 2)
            for key, coordinate in self.coords.variables.items()
            if set(coordinate.dims) <= set(variable.dims) and key not in EDGES
        }
        if OWN_INDEX in coords:
            coords[self.dims.time] = coords.pop(OWN_INDEX)
        coords |= self.numbering(variable.sizes)
        return xr.DataArray(variable, coords=coords, name=name)

    def numbering(self, sizes: Mapping[Any, int]) -> dict[Hashable, xr.Variable]:
        """Labels from 1 for the factor dimensions among ``sizes``."""
        names = {self.own("row_factor"): "row factor", self.own("col_factor"): "column factor"}
        return {
            dim: xr.Variable(dim, np.arange(1, sizes[dim] + 1), {"long_name": text})
            for dim, text in names.items()
            if dim in sizes
        }

    def field(self, values: Any, long_name: str, history: str, anomaly: bool) -> xr.DataArray:
        """An array like the input. An anomaly has its units, but not its standard name."""
        attrs = {**self.attrs, "long_name": long_name, "history": f"xmfactor: {history}"}
        if anomaly:
            attrs.pop("standard_name", None)
        return self.label(values, Dims._fields, self.name, attrs).transpose(*self.order)
