"""The command's input: finding and opening files, selecting from them, and joining them."""

from __future__ import annotations

import glob
import os
from collections.abc import Collection, Hashable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xmfactor.errors import InputError, naming, suggestion, time_span
from xmfactor.numerics.lags import as_index
from xmfactor.prepare.axes import find_field, find_time, role
from xmfactor.prepare.coordinates import with_dates
from xmfactor.prepare.on_disk import check_complete
from xmfactor.prepare.selection import select, subset
from xmfactor.prepare.values import in_file_chunks, readable, same_units
from xmfactor.storage.files import is_store, require_zarr
from xmfactor.time.axis import with_bounds
from xmfactor.time.codec import codec_of, is_dated
from xmfactor.time.plan import within

Files = dict[Path, xr.Dataset]


class Choice(NamedTuple):
    """One ``--sel``, ``--isel`` or ``--region``, such as ``--sel lat=-20..20``."""

    flag: str
    dim: str
    text: str


def expand(patterns: Sequence[str]) -> list[Path]:
    """The files that names and globs stand for. Paths are absolute, for a cluster's workers."""
    paths: dict[Path, Path] = {}
    for pattern in map(os.path.expanduser, patterns):
        found = [pattern] if os.path.exists(pattern) else glob.glob(pattern, recursive=True)
        if not found:
            is_glob = glob.escape(pattern) != pattern
            raise InputError(f"{'No file matches' if is_glob else 'There is no file'} {pattern}.")
        for path in map(Path, sorted(found)):
            paths.setdefault(path.resolve(), path.absolute())
    return list(paths.values())


@contextmanager
def opened(paths: Sequence[Path]) -> Iterator[Files]:
    """Open the files lazily, with times of one kind: datetime64, else cftime, else numbers."""
    with ExitStack() as stack:
        raw = {path: stack.enter_context(_open(path)) for path in paths}
        yield _decoded(raw, use_cftime=False) or _decoded(raw, use_cftime=True) or raw


def _open(path: Path) -> xr.Dataset:
    if not path.is_dir():
        check_complete(path)
    elif is_store(path):
        require_zarr()
    else:
        raise InputError(f"{path} is a folder, not a Zarr store. For its files, use '{path}/*.nc'.")
    options: dict[str, Any] = {"engine": "netcdf4"}
    if path.is_dir():
        options = {"engine": "zarr", "consolidated": False}
    try:
        return xr.open_dataset(
            path, decode_times=False, decode_timedelta=False, cache=False, **options
        )
    except PermissionError:
        raise
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(
            f"{path} is not a NetCDF file or Zarr store, or is truncated or damaged ({reason})."
        ) from error


def _decoded(files: Files, use_cftime: bool) -> Files | None:
    """The files with their times as dates, or None if the time axis of one cannot be decoded."""
    coder = xr.coders.CFDatetimeCoder(use_cftime=use_cftime)
    result = {}
    for path, dataset in files.items():
        result[path] = dataset
        for name, variable in _times(dataset).items():
            try:
                dates = coder.decode(variable, name).load()
            except (ValueError, OverflowError):
                if name in dataset.dims or not (variable.ndim or use_cftime):
                    return None
            else:
                result[path] = result[path].assign({name: dates})
    return result


def _times(dataset: xr.Dataset) -> dict[Hashable, xr.Variable]:
    """The variables in units such as "days since 1950", and their bounds with the same units."""
    times = {
        name: variable.to_base_variable()
        for name, variable in dataset.variables.items()
        if " since " in str(variable.attrs.get("units"))
        and (name in dataset.coords or variable.ndim == 1)
    }
    for name, stamps in list(times.items()):
        counting = {key: stamps.attrs[key] for key in ("units", "calendar") if key in stamps.attrs}
        for ends in {stamps.attrs.get("bounds"), f"{name}_bnds", f"{name}_bounds"} & {
            *dataset.variables
        }:
            bounds = dataset.variables[ends]
            times[ends] = xr.Variable(bounds.dims, bounds.data, counting | bounds.attrs)
    return times


def read_weights(files: Files, name: str, choices: Sequence[Choice]) -> xr.DataArray:
    """The variable that ``--weights`` names, from the first file that has it."""
    for dataset in files.values():
        if name in dataset.variables:
            return _selected(dataset[name], choices, [choice.dim for choice in choices])
    known = ["coslat", *(key for dataset in files.values() for key in dataset.variables)]
    raise InputError(
        f"--weights {name} is neither coslat nor a variable of the files.{suggestion(name, known)}"
    )


def read_field(
    files: Files,
    var: str | None,
    names: Sequence[str | None],
    choices: Sequence[Choice],
    dims: Sequence[str | None],
) -> xr.DataArray:
    """One variable, selected, and joined along time and members. Its values are not read yet.

    Args:
        files: The open files.
        var: The variable's name, or None for the only field of the files.
        names: All the variables that are being read. A choice along a dimension that only the
            others have, such as the level of winds that are fitted with SST, is passed over.
        choices: What to select.
        dims: The names of the row, column, time and member dimensions, or None to find one.
    """
    row, col, time, member = dims
    files = {path: _with_time_dimension(dataset) for path, dataset in files.items()}
    fields = _fields(files, var, (row, col))
    first = next(iter(fields.values()))
    if time not in first.coords or first[time].ndim:
        time = find_time(first, time, member, row, col)
    time = str(time)
    joining = [time] if member is None or len(fields) == 1 else [time, member]
    others = [d[name] for d in files.values() for name in set(names) - {var} if name in d]
    _check_choices(choices, first, others, joining)
    field = _concatenated(fields, files, choices, joining)
    return _selected(field, choices, {*joining, *_auxiliary(first)})


def _concatenated(
    fields: dict[Path, xr.DataArray], files: Files, choices: Sequence[Choice], joining: list[str]
) -> xr.DataArray:
    """The files' fields, joined along ``joining``: time, and then any dimension of members."""
    time = joining[0]
    members: dict[object, dict[Path, xr.DataArray]] = {}
    for path, field in fields.items():
        key = _member(field, joining[1], path) if len(joining) > 1 else None
        field = field.expand_dims([dim for dim in joining if dim not in field.dims])
        field = _selected(field, choices, set(field.dims) - set(joining))
        if field.size:
            # Each file has its own packing, valid range, dates and time bounds.
            field = with_dates(readable(in_file_chunks(field, time), time), files[path], time)
            field = with_bounds(field, files[path], time)
        members.setdefault(key, {})[path] = field
    runs = {next(iter(parts)): _joined(_in_order(parts, time), time) for parts in members.values()}
    return _joined(runs, joining[-1])


def _auxiliary(array: xr.DataArray) -> set[Hashable]:
    """The coordinates that are not dimensions, such as the latitudes of stations."""
    return {name for name, values in array.coords.items() if values.ndim} - set(array.dims)


def _check_choices(
    choices: Sequence[Choice], field: xr.DataArray, others: list[xr.DataArray], joining: list[str]
) -> None:
    """Raise for a choice along something that neither ``field`` nor the ``others`` have."""
    dims = {*joining, *(dim for array in (field, *others) for dim in array.dims)}
    coords = dims.union(*map(_auxiliary, (field, *others)))
    for flag, dim, _ in choices:
        if dim not in (known := coords if flag == "--sel" else dims):
            raise InputError(
                f"Cannot select along {dim!r}: {field.name!r} has the dimensions "
                f"{field.dims}.{suggestion(dim, known)}"
            )


def _selected(
    array: xr.DataArray, choices: Sequence[Choice], names: Collection[Hashable]
) -> xr.DataArray:
    """``array`` after the choices along ``names``. A single label drops its dimension."""
    for flag, dim, text in (choice for choice in choices if choice.dim in names):
        with naming(f"{flag} {dim}={text}"):
            if dim in array.dims:
                array = (_by_label if flag == "--sel" else _by_position)(array, dim, text)
            elif dim in _auxiliary(array):
                array = _by_auxiliary(array, dim, text)
    return array


def _by_auxiliary(array: xr.DataArray, name: str, text: str) -> xr.DataArray:
    """Keep the chosen stations, or crop a curvilinear grid to the chosen cells and mask others."""
    coordinate = array[name]
    wanted = parse_labels(text, name, coordinate.values)
    chosen = xr.Variable(coordinate.dims, select(coordinate, wanted))
    box = {
        dim: as_index(np.unique(at))
        for dim, at in zip(chosen.dims, np.nonzero(chosen.values), strict=True)
    }
    array, chosen = array.isel(box), chosen.isel(box)
    return array if chosen.all() else array.copy(data=array.where(chosen).data)


def _by_position(array: xr.DataArray, dim: str, text: str) -> xr.DataArray:
    size = array.sizes[dim]
    if not text.removeprefix("-").isdigit() or not -size <= int(text) < size:
        raise InputError(f"Give a position from 0 to {size - 1}.")
    return array.isel({dim: int(text)})


def _by_label(array: xr.DataArray, dim: str, text: str) -> xr.DataArray:
    first, is_range, last = text.partition("..")
    labels = array[dim].values
    if role(array, dim) == "time":
        ends = (first or None, last or None) if is_range else (text, text)
        positions = np.flatnonzero(within(array[dim], *ends))
        if not len(positions):
            span = time_span(labels)
            raise InputError(f"No step lies there: {dim!r} runs from {span}.")
        array = array.isel({dim: as_index(positions)})
    else:
        array = subset(array, dim, parse_labels(text, dim, labels))
    return array if is_range or array.sizes[dim] > 1 else array.squeeze(dim)


def parse_labels(text: str, name: str, labels: np.ndarray) -> slice | list[Any]:
    """The value of ``--sel`` or ``--region``, in the form that ``region=`` takes.

    Args:
        text: A range such as ``-5..5``, of which either end may be left out, or a list ``a,b``.
        name: The coordinate's name, for messages.
        labels: Its values. They decide whether ``text`` is read as numbers.
    """
    first, is_range, last = text.partition("..")
    if labels.dtype.kind not in "fiu":
        return _named_labels(text, labels)
    try:
        if is_range:
            # An open end goes by value, whichever way the coordinate runs.
            return slice(_number(first or "-inf"), _number(last or "inf"))
        return [_number(word) for word in text.split(",")]
    except ValueError:
        raise InputError(f"{name!r} needs a number, or a range such as 10..20.") from None


def _named_labels(text: str, labels: np.ndarray) -> slice | list[Any]:
    """Labels that are not numbers, found by their text. A label may itself hold ``,`` or ``..``."""
    known = dict(zip(labels.astype(str).flat, labels.flat, strict=True))
    first, is_range, last = text.partition("..")
    if is_range and text not in known:
        return slice(known.get(first, first or None), known.get(last, last or None))
    return [known.get(word, word) for word in ([text] if text in known else text.split(","))]


def _number(text: str) -> float:
    return int(text) if text.removeprefix("-").isdigit() else float(text)


def _member(field: xr.DataArray, member_dim: str, path: Path) -> object:
    """A key that is the same for all the files of one member, or of one set of members."""
    if member_dim in field.coords:
        return tuple(np.ravel(field[member_dim].values).tolist())
    return None if member_dim in field.dims else path


def _fields(
    files: Files, var: str | None, grid_dims: tuple[str | None, str | None]
) -> dict[Path, xr.DataArray]:
    """The field of each file. Files of other variables, such as cell areas, are passed over."""
    fields, errors = {}, []
    for path, dataset in files.items():
        try:
            fields[path] = find_field(dataset, var, grid_dims)
        except InputError as error:
            errors.append(InputError(f"{path}: {error}") if len(files) > 1 else error)
            if var is None and any(array.ndim > 2 for array in dataset.data_vars.values()):
                raise errors[-1] from None
    if not fields:
        raise errors[0]
    names = list(dict.fromkeys(field.name for field in fields.values()))
    if len(names) > 1:
        raise InputError(f"The files hold several fields: {names}. Choose one: var={names[0]!r}.")
    return fields


def _with_time_dimension(dataset: xr.Dataset) -> xr.Dataset:
    """The dataset with a scalar time, as files of one step often have, made a dimension."""
    if any(role(dataset, dim) == "time" for dim in dataset.dims):
        return dataset
    if any(array.ndim > 2 for array in dataset.data_vars.values()):
        return dataset
    stamps = [n for n, c in dataset.coords.items() if not c.ndim and role(dataset, n) == "time"]
    return dataset.expand_dims(["time"] if "time" in stamps else stamps[:1])


def _in_order(parts: dict[Path, xr.DataArray], time: str) -> dict[Path, xr.DataArray]:
    """The files' fields in the order of their first stamps, or with no stamps, as given."""
    if len(parts) == 1 or any(time not in part.coords for part in parts.values()):
        return parts
    filled = {path: part for path, part in parts.items() if part.sizes[time]} or parts
    return dict(sorted(filled.items(), key=lambda item: codec_of(item[1][time]).numbers.min()))


def _joined(parts: dict[Path, xr.DataArray], dim: str) -> xr.DataArray:
    (first_path, first), *others = parts.items()
    if not others:
        return first
    for path, part in others:
        if (difference := _difference(first, part, dim)) is not None:
            raise InputError(f"Cannot join {first_path} and {path}: they differ in {difference}.")
    # A coordinate along the join that only some of the files have cannot be kept.
    shared = set(first.coords).intersection(*(part.coords for _, part in others))
    kept = [part.drop_vars(set(part.coords) - shared) for part in parts.values()]
    return xr.concat(kept, dim, coords="minimal", compat="override", join="override")


def _difference(first: xr.DataArray, other: xr.DataArray, dim: str) -> str | None:
    """What would make joining the two along ``dim`` wrong, if anything."""
    sizes = [{d: n for d, n in part.sizes.items() if d != dim} for part in (first, other)]
    if sizes[0] != sizes[1]:
        return f"their sizes, {sizes[0]} and {sizes[1]}"
    units = first.attrs.get("units"), other.attrs.get("units")
    if not same_units(*units):
        return f"their units, {units[0]!r} and {units[1]!r}"
    if (dim in first.coords) != (dim in other.coords):
        return f"whether {dim!r} has labels"
    return _difference_in_labels(first, other, dim)


def _difference_in_labels(first: xr.DataArray, other: xr.DataArray, dim: str) -> str | None:
    for name in set(first.coords) & set(other.coords):
        ours, theirs = first[name], other[name]
        if role(first, name) == "time" and name in first.dims and _epoch(ours) != _epoch(theirs):
            return f"how {name!r} is counted, {_epoch(ours)} and {_epoch(theirs)}"
        places = name in first.dims or role(first, name) in ("row", "col", "level")
        if places and dim not in ours.dims and not _same_labels(ours.variable, theirs.variable):
            return f"the coordinate {name!r}"
    return None


def _epoch(time: xr.DataArray) -> str:
    """In words, the calendar of dates, or the units that numeric times are counted in."""
    if is_dated(time):
        return codec_of(time).kind
    return repr(
        " ".join(str(time.attrs[key]) for key in ("units", "calendar") if key in time.attrs)
    )


def _same_labels(ours: xr.Variable, theirs: xr.Variable) -> bool:
    if ours.dtype.kind == theirs.dtype.kind == "f" and ours.shape == theirs.shape:
        return np.allclose(ours.values, theirs.values, 2e-7, 1e-9, equal_nan=True)
    return bool(ours.equals(theirs))
