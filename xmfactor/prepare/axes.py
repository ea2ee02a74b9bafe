"""Finding the field in a Dataset, and the role of each of its dimensions."""

from __future__ import annotations

import re
from collections.abc import Callable, Container, Hashable
from keyword import iskeyword
from typing import Any, NamedTuple, TypeVar

import numpy as np
import xarray as xr

from xmfactor.errors import InputError, InputTypeError, suggestion
from xmfactor.numerics.types import Array
from xmfactor.time.codec import is_dated

_NAMES = {
    "time": r".*time.*|t|tt|.*date.*|(year|month|quarter|week|day|period)s?",
    "row": r"(.*_)?[rntxghc]?lat(itude|cell)?s?([_\d].*)?|n?[yj]\d?|y[tuch](_.*)?"
    r"|south_north|rows?",
    "col": r"(.*_)?[rntxghc]?lon(g|gitude|cell)?s?([_\d].*)?|n?[xi]\d?|x[tuch](_.*)?|west_east"
    r"|col(umn)?s?",
    "member": r"(.*_)?(member|ensemble|reali[sz]ation)s?(_.*)?|ens|number|run",
    "level": r"(.*_)?(p?lev(el)?|depth|height|pressure|altitude)s?(_.*)?|z(_.*)?",
}
_AXES = {"T": "time", "Y": "row", "X": "col", "Z": "level", "E": "member"}
_STANDARD_NAMES = {
    "time": "time",
    "realization": "member",
    **dict.fromkeys(("latitude", "grid_latitude", "projection_y_coordinate"), "row"),
    **dict.fromkeys(("longitude", "grid_longitude", "projection_x_coordinate"), "col"),
}
_UNITS = {"time": r".* since .*", "row": r"degrees?_?n(orth)?", "col": r"degrees?_?e(ast)?"}
_ABSENT = {"row": "single_row", "col": "single_column"}
"""The stand-in names of the side that a series of vectors, such as stations, lacks."""
_SEL_OPTIONS = ("indexers", "method", "tolerance", "drop")
_POINTERS = ("bounds", "climatology", "grid_mapping", "ancillary_variables", "cell_measures")
Choice = TypeVar("Choice")


class Dims(NamedTuple):
    """The names of a field's dimensions. Stations get an unused name for the side they lack."""

    member: str | None
    time: str
    row: str
    col: str


def role(data: xr.DataArray | xr.Dataset, name: Hashable) -> str | None:
    """What a dimension or coordinate is, by its dtype, its CF attributes or else its name."""
    if name in data.coords:
        attrs = data.coords[name].attrs
        if is_dated(data.coords[name]):
            return "time"
        by_units = (
            r for r, p in _UNITS.items() if re.fullmatch(p, str(attrs.get("units")).lower())
        )
        found = (
            _STANDARD_NAMES.get(str(attrs.get("standard_name")))
            or next(by_units, None)
            or _AXES.get(str(attrs.get("axis")).upper())
        )
        if found:
            return found
    return next((r for r, p in _NAMES.items() if re.fullmatch(p, str(name).lower())), None)


def pointer(variable: xr.Variable, key: str) -> str:
    """A CF attribute that names other variables. ``decode_coords`` moves it to the encoding."""
    return str(variable.attrs.get(key, variable.encoding.get(key, "")))


def unused(name: str, taken: Container[Hashable]) -> str:
    """``name``, with as many trailing underscores as it needs to differ from those ``taken``."""
    while name in taken:
        name += "_"
    return name


def renamings(dataset: xr.Dataset, illegal: str) -> dict[Hashable, str]:
    """New names for those that match the pattern ``illegal``, with "_" for each match."""
    taken = {*dataset.variables, *dataset.dims}
    renamed: dict[Hashable, str] = {}
    for name in sorted(taken, key=str):
        if (legal := re.sub(illegal, "_", str(name))) != name:
            renamed[name] = unused(legal, {*taken, *renamed.values()})
    return renamed


def helper_variables(dataset: xr.Dataset) -> set[Hashable]:
    """Bounds, grid mappings and the like: variables that only describe others."""
    named = {
        word
        for variable in dataset.variables.values()
        for key in _POINTERS
        for word in pointer(variable, key).split()
    }
    pattern = r"(.*_)?(bnds|bounds|vertices)(_.*)?"
    return {n for n in dataset.data_vars if n in named or re.fullmatch(pattern, str(n).lower())}


def as_dataset(data: Any) -> Any:
    """A DataTree node as its Dataset, with inherited coordinates. Anything else as it is."""
    if not isinstance(data, xr.DataTree):
        return data
    if data.children and not any(map(_is_field, data.data_vars.values())):
        nodes = [node.path for node in data.descendants if node.data_vars]
        raise InputError(
            f"The DataTree node {data.path!r} holds no field itself. Choose one of its nodes, "
            f"such as data[{(nodes or list(data.children))[0]!r}]."
        )
    return data.to_dataset()


def find_field(data: object, var: str | None, wanted: tuple[str | None, ...]) -> xr.DataArray:
    """The variable to work on. It must have the dimensions ``wanted``."""
    data = as_dataset(data)
    if isinstance(data, xr.DataArray):
        if var is not None:
            raise InputTypeError(f"var={var!r} picks from a Dataset, but this is a DataArray.")
        return data
    if not isinstance(data, xr.Dataset):
        raise InputTypeError(
            f"Expected an xarray Dataset or DataArray, not {type(data).__name__}. Wrap an array "
            "as xr.DataArray(values, dims=('time', 'row', 'col')), or use DataFrame.to_xarray()."
        )
    if var is not None:
        if var not in data.data_vars:
            raise InputError(
                f"There is no variable {var!r}: the Dataset has {list(data.data_vars)}."
                f"{suggestion(var, data.data_vars)}"
            )
        return data[var]
    wanted = tuple(_present(data, name) for name in wanted)
    for name in wanted:
        _check_exists(data, name)
    return _only_field(data, {dim for dim in wanted if dim is not None})


def _only_field(data: xr.Dataset, dims: set[str]) -> xr.DataArray:
    helpers = helper_variables(data)
    fields = [
        field
        for name, field in data.data_vars.items()
        if name not in helpers and dims <= set(field.dims) and _is_field(field)
    ]
    fields = _narrowed(fields, lambda field: field.ndim > 2, _varies_in_time, _looks_measured)
    if len(fields) == 1:
        return fields[0]
    if not fields:
        listed = ", ".join(f"{name}{field.dims}" for name, field in data.data_vars.items())
        raise InputError(
            "No variable is a numeric field of time and one or two more dimensions. The Dataset "
            f"has: {listed or 'no variables'}. Single series can be fitted together as "
            "data.to_dataarray('series')."
        )
    names = [field.name for field in fields]
    raise InputError(
        f"Several variables are fields: {names}. Choose one: var={names[0]!r}. A fit also takes "
        f"several together: var={names[:2]}."
    )


def _narrowed(choices: list[Choice], *tests: Callable[[Choice], object]) -> list[Choice]:
    """Apply each test in turn, unless no choice passes it."""
    for passes in tests:
        choices = [choice for choice in choices if passes(choice)] or choices
    return choices


def _is_field(array: xr.DataArray) -> bool:
    enough = array.ndim > 2 or (array.ndim == 2 and _varies_in_time(array))
    return enough and array.dtype.kind in "fiubm"


def _varies_in_time(field: xr.DataArray) -> bool:
    return any(role(field, dim) == "time" for dim in field.dims)


def _looks_measured(field: xr.DataArray) -> bool:
    """False for a variable that has no units and an unknown fourth dimension."""
    long = [dim for dim in field.dims if field.sizes[dim] > 1]
    return len(long) <= 3 or "units" in field.attrs or all(role(field, dim) for dim in long)


def _present(data: xr.DataArray | xr.Dataset, name: str | None) -> str | None:
    """``name``, or None if it is the stand-in that a fit of stations gave its missing side."""
    return None if name not in data.dims and str(name).rstrip("_") in _ABSENT.values() else name


def _check_exists(data: xr.DataArray | xr.Dataset, name: str | None) -> None:
    if name is None or name in data.dims:
        return
    hint = suggestion(name, data.dims)
    if name in data.coords:
        hint = f" {name!r} is a coordinate on {data.coords[name].dims}: name a dimension instead."
    raise InputError(f"There is no dimension {name!r}: the data has {tuple(data.dims)}.{hint}")


def find_time(data: xr.DataArray | xr.Dataset, time_dim: str | None, *taken: str | None) -> str:
    """The dimension of time: ``time_dim`` if given, and else found among those not ``taken``."""
    _check_exists(data, time_dim)
    if time_dim is not None:
        return time_dim
    free = [dim for dim in data.dims if dim not in taken]
    found = _narrowed(
        [dim for dim in free if role(data, dim) == "time"],
        lambda dim: data.sizes[dim] > 1,
        lambda dim: dim in data.coords and is_dated(data[dim]),
    )
    if len(found) == 1:
        return str(found[0])
    if found:
        raise _unknown_time(data, found[0])
    return _time_by_elimination(data, [dim for dim in free if data.sizes[dim] > 1])


def _time_by_elimination(data: xr.DataArray | xr.Dataset, free: list[Hashable]) -> str:
    """Time, where no dimension is marked as it: the one with dates along it, or the only one."""
    unknown = [dim for dim in free if role(data, dim) is None]
    dated = {c.dims for c in data.coords.values() if is_dated(c)}.intersection(zip(unknown))
    if len(dated) == 1:
        return str(dated.pop()[0])
    if len(unknown) == len(free) == 1:
        return str(unknown[0])
    _refuse_single_step(data)
    raise _unknown_time(data, (*unknown, *free, "time")[0])


def _refuse_single_step(data: xr.DataArray | xr.Dataset) -> None:
    stamps = [n for n, c in data.coords.items() if not c.ndim and role(data, n) == "time"]
    if stamps and all(role(data, dim) for dim in data.dims):
        raise InputError(
            "The data has a single step, and no dimension of time. Keep one by selecting with "
            f"a list, such as data.isel({{{stamps[0]!r}: [0]}})."
        )


def _unknown_time(data: xr.DataArray | xr.Dataset, example: Hashable) -> InputError:
    return InputError(
        f"Cannot tell which of the dimensions {tuple(data.dims)} is time. Name it, such as "
        f"time_dim={example!r}."
    )


def find_dims(
    field: xr.DataArray,
    row_dim: str | None,
    col_dim: str | None,
    time_dim: str | None,
    member_dim: str | None,
) -> Dims:
    """The role of each dimension. The arguments are those of ``fit``: None means find it."""
    if not all(isinstance(dim, str) for dim in field.dims):
        raise InputTypeError(f"Dimensions must be named by text, not {field.dims}. Rename them.")
    row_dim, col_dim = _present(field, row_dim), _present(field, col_dim)
    given = [name for name in (row_dim, col_dim, time_dim, member_dim) if name is not None]
    for name in given:
        _check_exists(field, name)
    if len(set(given)) < len(given):
        raise InputError(f"row_dim, col_dim, time_dim and member_dim must differ, not be {given}.")
    time = find_time(field, time_dim, *given)
    free = [str(dim) for dim in field.dims if dim not in (*given, time)]
    sides = {side: dim for side, dim in (("row", row_dim), ("col", col_dim)) if dim is not None}
    sides = (_matrix_sides if len(sides) + len(free) > 1 else _vector_sides)(field, sides, free)
    return Dims(member_dim, time, sides["row"], sides["col"])


def _vector_sides(field: xr.DataArray, sides: dict[str, str], free: list[str]) -> dict[str, str]:
    """A series of vectors is one column, unless its dimension was named as the columns."""
    if not (sides or free):
        raise InputError(
            f"A field needs a dimension beside time, but this one has {field.dims}. For a single "
            "series, add one of length one: data.expand_dims('series')."
        )
    sides = sides or {"row": free[0]}
    lacking = "row" if "col" in sides else "col"
    return {**sides, lacking: unused(_ABSENT[lacking], {*field.dims, *field.coords})}


def _matrix_sides(field: xr.DataArray, sides: dict[str, str], free: list[str]) -> dict[str, str]:
    """Fill the sides by role, and then in order. A dimension of length one is a last resort."""
    long = [dim for dim in free if field.sizes[dim] > 1]
    roles = {dim: role(field, dim) for dim in free}
    if len(sides) + sum(roles[dim] != "member" for dim in long) >= 2:
        free = long
    for side in ("row", "col"):
        matches = [dim for dim in free if roles[dim] == side]
        if len(matches) == 1:
            sides = {side: matches[0], **sides}
    return _in_order(field, sides, [dim for dim in free if dim not in sides.values()])


def _in_order(field: xr.DataArray, sides: dict[str, str], free: list[str]) -> dict[str, str]:
    lacking = [side for side in ("row", "col") if side not in sides]
    long = [dim for dim in free if field.sizes[dim] > 1]
    if len(long) > len(lacking):
        raise _extra_dimension(field, long, bool(lacking))
    longest_first = sorted(free, key=lambda dim: field.sizes[dim] == 1)
    return sides | dict(zip(lacking, longest_first, strict=False))


def _extra_dimension(field: xr.DataArray, extra: list[str], unplaced: bool) -> InputError:
    name = next((dim for dim in extra if role(field, dim) in ("member", "level")), extra[0])
    remedy = f"Select one with {_selection(field, name, 0)}"
    if name == "expver":
        first, second = (_selection(field, name, i, ", drop=True") for i in (0, 1))
        remedy = (
            f"Each step is in only one of its versions: merge them with "
            f"{first}.combine_first({second})"
        )
    else:
        remedy += (
            f", fit all as layers of one field with layer_dim={name!r}, or if they are ensemble "
            f"members, pool them with member_dim={name!r}"
        )
    if unplaced:
        remedy += ". Name the two that form the matrix with row_dim= and col_dim="
    return InputError(
        f"The field has an extra dimension {name!r} of length {field.sizes[name]}, among "
        f"{field.dims}. {remedy}."
    )


def _selection(field: xr.DataArray, dim: str, position: int, more: str = "") -> str:
    """The text of a call that picks one position, for messages: ``sel`` or else ``isel``."""
    label = field[dim].values.tolist()[position]
    typed = field[dim].dtype.kind not in "mM" and isinstance(label, int | float | str)
    keyword = dim.isidentifier() and not iskeyword(dim) and dim not in _SEL_OPTIONS
    if typed and keyword and dim in field.xindexes and np.sum(field[dim].values == label) == 1:
        return f"data.sel({dim}={label!r}{more})"
    return f"data.isel({{{dim!r}: {position}}}{more})"


def geographic(data: xr.DataArray | xr.Dataset, side: str) -> xr.DataArray | None:
    """The true latitude (``"row"``) or longitude (``"col"``) coordinate, of any shape."""
    word = {"row": "latitude", "col": "longitude"}[side]
    by_attrs, by_name = [], []
    for name, coordinate in data.coords.items():
        standard, units = (str(coordinate.attrs.get(k, "")) for k in ("standard_name", "units"))
        if coordinate.dtype.kind not in "fiu" or standard.startswith(("grid_", "projection_")):
            continue
        if standard == word or re.fullmatch(_UNITS[side], units.lower()):
            by_attrs.append(coordinate)
        elif word[:3] in str(name).lower() and role(data, name) == side:
            by_name.append(coordinate)
    # A rotated or index axis may be named like latitude beside the true, two-dimensional one.
    return max(by_attrs or by_name, key=lambda coordinate: coordinate.ndim, default=None)


def angle_kind(coordinate: xr.DataArray) -> str | None:
    """``"latitude"`` or ``"longitude"`` if a coordinate is the true one, and else None."""
    if coordinate.name not in coordinate.coords:
        return None
    alone = xr.Dataset(coords={coordinate.name: coordinate.variable})
    sides = {"row": "latitude", "col": "longitude"}
    return next((kind for side, kind in sides.items() if geographic(alone, side) is not None), None)


def in_radians(coordinate: xr.DataArray) -> bool:
    """Whether a latitude or longitude says that it is in radians."""
    says_so = str(coordinate.attrs.get("units", "")).lower().startswith("rad")
    return says_so and angle_kind(coordinate) is not None


def in_degrees(coordinate: xr.DataArray) -> Array:
    """A numeric coordinate as floats, with latitudes and longitudes in degrees.

    Curvilinear grids leave fill values in the coordinates of their land blocks: those are NaN.
    """
    values = np.asarray(coordinate.values, float)
    if angle_kind(coordinate) is None:
        return values
    values = np.where(np.abs(values) < 1e15, values, np.nan)
    return np.rad2deg(values) if in_radians(coordinate) else values
