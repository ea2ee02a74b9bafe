"""The name, attributes and coordinates of a field, and how results are labelled with them."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmfactor.numerics.types import Array
from xmfactor.prepare.axes import Dims, unused
from xmfactor.prepare.coordinates import OWN_INDEX, grid_mapping, stacked_dims
from xmfactor.time.axis import EDGES, UNREAD, bounds_name, read_at_once

AREAS = "xmfactor_cell_area"
"""The coordinate that carries the stated areas of the cells, until a ``Frame`` takes them."""
_KEPT_ATTRS = ("units", "long_name", "standard_name")
_STALE_ATTRS = ("bounds", "climatology", "_FillValue", "missing_value", "actual_range")
"""Attributes of a coordinate that would be untrue of a result."""


def descriptive(attrs: Mapping[Any, Any]) -> dict[str, str]:
    """The attributes that say what a variable is. Ranges and packing would not stay true."""
    return {key: str(attrs[key]) for key in _KEPT_ATTRS if key in attrs}


def _own_coordinates(field: xr.DataArray, time: str) -> xr.Dataset:
    """A copy in memory, with no MultiIndex and no attribute that would no longer be true."""
    coords = field.coords.to_dataset().drop_encoding()
    # A coordinate as large as the field would defeat reading it in chunks.
    heavy = [
        name
        for name, values in coords.variables.items()
        if time in values.dims and values.ndim > 1 and values.size > 2**20
    ]
    coords = coords.reset_index(stacked_dims(coords)).drop_vars(heavy)
    lazy = {n: v for n, v in coords.variables.items() if time in v.dims and v.chunks}
    coords = coords.assign_coords({name: read_at_once(v, time) for name, v in lazy.items()})
    coords = coords.copy(deep=True).compute()
    for variable in coords.variables.values():
        variable.attrs = {k: v for k, v in variable.attrs.items() if k not in _STALE_ATTRS}
    return coords


@dataclass(frozen=True)
class Frame:
    """A field's name, attributes and coordinates, with the methods that label results by them.

    Arrays inside the package are plain, and ``(member, time, row, column)``. The *roles*
    "member", "time", "row" and "col" stand for the input's own dimensions. Any other role is a
    dimension that we add, and gets a trailing underscore if the input already uses its name.
    """

    name: str | None
    attrs: dict[str, str]
    """The field's units, its long and standard names, and the name of its grid mapping."""
    dims: Dims
    order: tuple[str, ...]
    """The input's dimensions, in its own order."""
    shape: tuple[int, ...]
    coords: xr.Dataset
    reserved: frozenset[Hashable] = frozenset()
    """Names that the other variables of a joint fit use, and that ours must also avoid."""
    areas: Array | None = None
    """``(row, column)``: the areas of the cells, if the input stated them. A fit stores them."""

    @classmethod
    def of(cls, field: xr.DataArray, dims: Dims) -> Frame:
        """The labels of ``field``, whose dimensions have the roles ``dims``."""
        coords = _own_coordinates(field.drop_vars(AREAS, errors="ignore"), dims.time)
        if EDGES[0] not in coords and (lost := bounds_name(field[dims.time])):
            coords.variables[dims.time].attrs[UNREAD] = lost
        shape = tuple(field.sizes.get(dim, 1) for dim in dims)
        name = None if field.name in (None, "__xarray_dataarray_variable__") else str(field.name)
        attrs = descriptive(field.attrs)
        if mapping := grid_mapping(field.variable, coords):
            attrs["grid_mapping"] = mapping
        frame = cls(name, attrs, dims, tuple(map(str, field.dims)), shape, coords)
        if AREAS not in field.coords:
            return frame
        areas = field[AREAS].variable
        areas = areas.isel({dim: 0 for dim in areas.dims if dim not in frame.grid})
        return replace(frame, areas=np.nan_to_num(frame.spread(areas)))

    @property
    def title(self) -> str:
        """What to call the field in messages and long names."""
        return self.attrs.get("long_name") or self.name or "the field"

    @property
    def grid(self) -> dict[Hashable, int]:
        """The sizes of the input's rows and columns, or of its one dimension of stations."""
        sides = zip(self.dims[2:], self.shape[2:], strict=True)
        return {dim: size for dim, size in sides if dim in self.order}

    @property
    def grid_coords(self) -> list[Hashable]:
        """The names of the coordinates that vary over the grid, and over nothing else."""
        grid = set(self.grid)
        return [name for name, c in self.coords.variables.items() if c.ndim and {*c.dims} <= grid]

    def spread(self, variable: xr.Variable) -> Array:
        """A variable on some of the grid's dimensions, repeated to ``(row, column)``."""
        return variable.set_dims(dict(zip(self.dims[2:], self.shape[2:], strict=True))).values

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
        return unused(name, self._taken)

    def dim(self, role: str) -> str | None:
        """The name of the dimension with this role. None for members, if there are none."""
        return getattr(self.dims, role) if role in Dims._fields else self.own(role)

    def at(self, steps: Array | slice) -> Frame:
        """The frame of some of the steps."""
        count = len(np.arange(self.shape[1])[steps])
        coords = self.coords.isel({self.dims.time: steps}, missing_dims="ignore")
        return replace(self, coords=coords, shape=(self.shape[0], count, *self.shape[2:]))

    def with_times(self, labels: Any, attrs: Mapping[Any, Any], beside: str | None = None) -> Frame:
        """The frame of other stamps. With ``beside``, they are also a coordinate of that name."""
        time = self.dims.time
        coords = self.coords.drop_dims(time, errors="ignore")
        if self.has_time:
            stamps = _without_periods(xr.Variable(time, labels, dict(attrs)))
            coords = coords.assign_coords({time: stamps})
            if beside:
                coords = coords.assign_coords({beside: coords[time].variable.to_base_variable()})
        return replace(self, coords=coords, shape=(self.shape[0], len(labels), *self.shape[2:]))

    def variable(self, values: Any, roles: tuple[str, ...], attrs: dict[str, Any]) -> xr.Variable:
        """Name the axes of ``values``, and drop a member axis that the input did not have.

        An array on the whole grid names the grid mapping, and no other array does.
        """
        if "member" in roles and self.dims.member is None:
            values = values[(slice(None),) * roles.index("member") + (0,)]
        dims = [dim for dim in map(self.dim, roles) if dim is not None]
        attrs = {key: value for key, value in attrs.items() if key != "grid_mapping"}
        if "grid_mapping" in self.attrs and set(self.grid) <= set(dims):
            attrs["grid_mapping"] = self.attrs["grid_mapping"]
        return xr.Variable(dims, values, attrs)

    def label(
        self, values: Any, roles: tuple[str, ...], name: str | None, attrs: dict[str, Any]
    ) -> xr.DataArray:
        """A result for the user, with the input's coordinates.

        The column of length one that stations were given is dropped. Pandas periods become their
        first instants, as no file can hold them.

        Args:
            values: One axis for each of ``roles``.
            roles: Such as ``("mode", "row", "col")``.
            name: The result's name.
            attrs: Its attributes.
        """
        variable = self.variable(values, roles, attrs)
        lacking = set(self.dims[2:]).intersection(variable.dims).difference(self.order)
        variable = variable.isel(dict.fromkeys(lacking, 0))
        coords = {
            key: _without_periods(coordinate.copy(deep=coordinate.ndim < 2))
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
        """A result that is laid out and stamped as the input is, so that they can be subtracted.

        An anomaly has the input's units, but not its standard name.
        """
        attrs = {**self.attrs, "long_name": long_name, "history": f"xmfactor: {history}"}
        if anomaly:
            attrs.pop("standard_name", None)
        result = self.label(values, Dims._fields, self.name, attrs).transpose(*self.order)
        periods = {n: c for n, c in self.coords.variables.items() if c.ndim and _holds_periods(c)}
        return result.assign_coords({n: c for n, c in periods.items() if n in result.dims})


def same_members(first: Frame, second: Frame) -> bool:
    """Whether two fields have the same ensemble members, in the same order."""
    member = first.dims.member
    if member in first.coords and member in second.coords:
        return np.array_equal(first.coords[member], second.coords[member])
    return first.shape[0] == second.shape[0]


def _holds_periods(variable: xr.Variable) -> bool:
    if isinstance(variable.dtype, pd.PeriodDtype):
        return True
    is_object = variable.dtype == object and variable.size > 0
    return is_object and isinstance(np.ravel(variable.values)[0], pd.Period)


def _without_periods(variable: xr.Variable) -> xr.Variable:
    if not _holds_periods(variable):
        return variable
    starts = pd.PeriodIndex(np.ravel(variable.values)).to_timestamp().values
    return xr.Variable(variable.dims, starts.reshape(variable.shape), variable.attrs)
