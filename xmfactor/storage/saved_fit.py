"""The saved form of a fit: one CF NetCDF file or Zarr store, with no pickle in it."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Hashable, Iterable
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np
import xarray as xr

from xmfactor.errors import InputError
from xmfactor.model.joint import Joint, Variable
from xmfactor.model.schema import SAVED_AS, SCHEMA
from xmfactor.model.state import FitState, Settings
from xmfactor.numerics.types import Array
from xmfactor.prepare.axes import Dims
from xmfactor.prepare.labels import Frame
from xmfactor.storage import files
from xmfactor.storage.conventions import (
    conforming,
    decoded,
    lacking_attrs,
    legal_names,
    restored,
    storable,
)
from xmfactor.storage.files import PathLike
from xmfactor.storage.migrations import FORMAT_VERSION, Layout, migrated, migrated_layout

_VERSION = "xmfactor_format_version"
_LAYOUT = "xmfactor_layout"
_CHECKSUM = "xmfactor_checksum"
_CHECKED_ATTRS = ("units", "undecoded_units", "calendar")
"""The attributes of a variable that change how its numbers are read, and so enter the checksum."""
_BLOCK = 2**18
"""How many values are converted for the checksum at a time."""
_PAPER = (
    "Gao and Tsay, Denoising and Multilinear Projected-Estimation of High-Dimensional "
    "Matrix-Variate Factor Time Series"
)
_VARIABLES = "xmfactor_variables"


def settings_attrs(state: FitState) -> dict[str, Any]:
    """The settings in the types that NetCDF attributes allow."""

    def plain(value: Any) -> Any:
        if isinstance(value, tuple):
            return list(value)
        return "none" if value is None else int(value) if isinstance(value, bool) else value

    settings = {**asdict(state.settings), "rank": state.rank}
    return {key: plain(value) for key, value in settings.items()}


def _settings(attrs: dict[Any, Any]) -> Settings:
    """Undo ``settings_attrs``. A setting that the file lacks takes its default."""

    def typed(kind: str, value: Any) -> Any:
        if kind == "Rank":
            return tuple(map(int, value))
        if ("None" in kind or kind == "Any") and isinstance(value, str) and value == "none":
            return None
        return bool(value) if kind == "bool" else int(value) if kind.startswith("int") else value

    return Settings(
        **{f.name: typed(str(f.type), attrs[f.name]) for f in fields(Settings) if f.name in attrs}
    )


def to_dataset(state: FitState) -> xr.Dataset:
    """One field's fit as the dataset that is saved.

    The fit's arrays are its variables and the settings are its attributes. One more attribute, the
    layout, says in JSON how to get the input's own labels back.
    """
    frame, stored, settings = state.input_frame, _stored_coords(state), settings_attrs(state)
    dataset = state.dataset(SCHEMA).assign_coords({n: v for n, (v, _) in stored.items()})
    renamed = legal_names(dataset)
    dataset = dataset.rename(renamed)
    layout = {
        "name": frame.name,
        "attrs": frame.attrs,
        "dims": frame.dims,
        "order": frame.order,
        "shape": frame.shape,
        "coords": sorted(frame.coords.variables, key=str),
        "kinds": {name: kind for name, (_, kind) in stored.items() if kind},
        "renamed": renamed,
        "added": {name: list(attrs) for name, attrs in lacking_attrs(dataset).items()},
        "checked": [_VERSION, _LAYOUT, *settings],
    }
    dataset.attrs = {
        "history": f"xmfactor: {state.history}",
        "references": _PAPER,
        _VERSION: FORMAT_VERSION,
        _LAYOUT: json.dumps(layout, sort_keys=True),
        **settings,
    }
    dataset = conforming(dataset, f"Matrix factor model of {frame.title}")
    return dataset.assign_attrs({_CHECKSUM: _checksum(dataset, [_VERSION, _LAYOUT, *settings])})


def _stored_coords(state: FitState) -> dict[Hashable, tuple[xr.Variable, str]]:
    """What ``storable`` makes of each coordinate, by name."""
    frame = state.input_frame
    stored = {name: storable(variable) for name, variable in state.frame.coords.variables.items()}
    if not state.time_plan.pairs:
        return stored
    # Differencing drops the first period, whose stamps still define the steps.
    for name, variable in frame.coords.variables.items():
        if frame.dims.time in variable.dims:
            dims = [
                _undifferenced(frame, dim) if dim == frame.dims.time else dim
                for dim in variable.dims
            ]
            longer, kind = storable(variable)
            stored[_undifferenced(frame, name)] = xr.Variable(dims, longer.data, longer.attrs), kind
    return stored


def _undifferenced(frame: Frame, name: Hashable) -> str:
    """The stored name of a coordinate on all the input's steps, before seasonal differencing."""
    return frame.own(f"input_{name}")


def _check_version(dataset: xr.Dataset, path: PathLike) -> None:
    """Raise unless ``dataset`` is a saved fit in a format that this release can read."""
    if _VERSION not in dataset.attrs:
        raise InputError(
            f"{path} is not a saved fit: it was not written by 'xmfactor fit' or save()."
        )
    version = str(dataset.attrs[_VERSION])
    if version.isdigit() and int(version) > FORMAT_VERSION:
        raise InputError(
            f"{path} is in format version {version}, which is newer than the {FORMAT_VERSION} "
            "that this xmfactor reads. Upgrade xmfactor."
        )


def _damaged(path: PathLike, reason: object) -> InputError:
    """The error for a saved fit that is not as it was written."""
    return InputError(
        f"{path} is a saved fit, but is damaged: a part is missing or changed ({reason}). "
        "Copy it again, or fit again."
    )


def _from_dataset(dataset: xr.Dataset, path: PathLike) -> FitState:
    """Undo ``to_dataset``, check the checksum, and migrate. ``path`` is for messages."""
    try:
        layout = migrated_layout(json.loads(dataset.attrs[_LAYOUT]), int(dataset.attrs[_VERSION]))
        dataset = _decoded(dataset, layout)
        checked = layout["checked"]
        if checked is not None and dataset.attrs.get(_CHECKSUM) != _checksum(dataset, checked):
            raise ValueError("its checksum does not match")
        return migrated(_state(dataset, layout))
    except (ArithmeticError, LookupError, TypeError, ValueError) as error:
        raise _damaged(path, error) from error


def _decoded(dataset: xr.Dataset, layout: Layout) -> xr.Dataset:
    """The dataset as ``to_dataset`` made it, from one that was read with times as numbers."""
    kinds = {layout["renamed"].get(name, name): kind for name, kind in layout["kinds"].items()}
    variables = {name: decoded(v, kinds.get(name, "")) for name, v in dataset.variables.items()}
    return xr.Dataset(variables, attrs=dataset.attrs)


def _state(dataset: xr.Dataset, layout: Layout) -> FitState:
    for name, added in layout["added"].items():
        for key in added:
            dataset.variables[name].attrs.pop(key, None)
    dataset = dataset.rename({stored: name for name, stored in layout["renamed"].items()})
    frame = _frame(dataset, layout)
    arrays = {}
    for name, entry in SCHEMA.items():
        if (own := frame.own(SAVED_AS.get(name, name))) in dataset or not entry.optional:
            stored = dataset.variables[own]
            values = stored.transpose(*filter(None, map(frame.dim, entry.roles))).values
            lacks_member = "member" in entry.roles and frame.dims.member is None
            arrays[name] = values[None] if lacks_member else values
    # NetCDF forgets the type of text that has no items.
    arrays["path_stage"] = arrays["path_stage"].astype(str)
    state = FitState(frame, _settings(dataset.attrs), arrays)
    sizes = (*arrays["factors"].shape[:2], *arrays["cell_gain"].shape)
    if sizes != state.frame.shape or len(frame.time) != frame.shape[1]:
        raise ValueError(f"it was saved for a field of the sizes {frame.shape}")
    return state


def _frame(dataset: xr.Dataset, layout: Layout) -> Frame:
    """The labels of the input."""

    def coordinate(name: str, stored: str) -> xr.Variable:
        return restored(dataset.variables[stored], dataset[name].dims, kinds.get(stored, ""))

    kinds, names = layout["kinds"], layout["coords"]
    frame = Frame(
        layout["name"],
        layout["attrs"],
        Dims(*layout["dims"]),
        tuple(layout["order"]),
        tuple(layout["shape"]),
        xr.Dataset(coords={name: coordinate(name, name) for name in names}),
    )
    longer = {
        n: coordinate(n, _undifferenced(frame, n))
        for n in names
        if _undifferenced(frame, n) in dataset
    }
    if not longer:
        return frame
    return replace(frame, coords=frame.coords.drop_dims(frame.dims.time).assign_coords(longer))


def _checksum(dataset: xr.Dataset, attrs: Iterable[str]) -> str:
    """SHA-256 of every variable, with times decoded, and of the named global attributes.

    It is of the values, so it does not depend on the container, chunks, compression or byte
    order. Saved files depend on every detail of it: a change here is a change of format.
    """
    sha = hashlib.sha256(_json({name: _words(dataset.attrs[name]) for name in attrs}))
    for name in sorted(dataset.variables, key=str):
        variable = dataset.variables[name]
        own = {key: _words(variable.attrs[key]) for key in _CHECKED_ATTRS if key in variable.attrs}
        sha.update(_json([name, variable.dims, variable.shape, own]))
        values = np.ravel(variable.values)
        for first in range(0, len(values), _BLOCK):
            sha.update(_bytes(values[first : first + _BLOCK]))
    return f"sha256:{sha.hexdigest()}"


def _json(value: Any) -> bytes:
    return json.dumps(value, sort_keys=True).encode()


def _words(value: Any) -> str:
    """An attribute as text. NetCDF gives a list back as an array, or as its only item."""
    return " ".join(map(str, np.ravel(value).tolist()))


def _bytes(values: Array) -> bytes:
    if values.dtype.kind == "f":
        # Zarr leaves out a chunk of NaN or of zeros, so their signs must not count.
        return np.where(np.isnan(values), np.nan, values + 0).astype("<f8").tobytes()
    if values.dtype.kind in "biuMm":
        return values.astype("<i8").tobytes()
    items = values.tolist()
    return _json(
        [f"{i.isoformat()} {i.calendar}" if hasattr(i, "calendar") else str(i) for i in items]
    )


def write(fitted: FitState | Joint, path: PathLike, overwrite: bool = True) -> None:
    """Save the fit of one field, or a joint fit.

    Args:
        fitted: What the fit holds.
        path: A NetCDF file, or a Zarr store if it ends in ``.zarr``.
        overwrite: Whether a file that exists may be replaced.
    """
    files.check_target(path, overwrite)
    root, groups = _to_groups(fitted) if isinstance(fitted, Joint) else (to_dataset(fitted), {})
    files.write(root, path, groups)


def read(path: PathLike) -> FitState | Joint:
    """What ``write`` was given, from a file of any format up to the present one."""
    (root,) = files.read(path)
    _check_version(root, path)
    return _from_groups(root, path) if _VARIABLES in root.attrs else _from_dataset(root, path)


def _to_groups(joint: Joint) -> tuple[xr.Dataset, dict[str, xr.Dataset]]:
    """The root of a joint fit's file, which lists its variables, and a group for each part."""
    groups: dict[str, xr.Dataset] = {}
    variables = []
    for each in joint.variables:
        # The groups are numbered, as a variable's name may not be a legal name for one.
        own = {
            f"part_{number}": to_dataset(state)
            for number, state in enumerate(each.states, len(groups) + 1)
        }
        groups |= own
        parts = [[name, dataset.attrs[_CHECKSUM]] for name, dataset in own.items()]
        variables.append(
            {"name": each.name, "layer_dim": each.layer_dim, "weight": each.weight, "parts": parts}
        )
    attrs = {
        "history": f"xmfactor: {joint.history}",
        _VERSION: FORMAT_VERSION,
        _VARIABLES: json.dumps(variables),
    }
    root = conforming(xr.Dataset(attrs=attrs), f"Joint matrix factor model of {joint.title}")
    root.attrs[_CHECKSUM] = _checksum(root, [_VERSION, _VARIABLES])
    return root, groups


def _from_groups(root: xr.Dataset, path: PathLike) -> Joint:
    if root.attrs.get(_CHECKSUM) != _checksum(root, [_VERSION, _VARIABLES]):
        raise _damaged(path, "its checksum does not match")

    variables = json.loads(root.attrs[_VARIABLES])
    names = [group for each in variables for group, _ in each["parts"]]
    # All at once, as each opening of a NetCDF file goes through all its groups.
    groups = dict(zip(names, files.read(path, names), strict=True))

    def part(group: str, expected: str) -> FitState:
        dataset = groups[group]
        if dataset.attrs.get(_CHECKSUM) != expected:
            raise _damaged(path, f"{group} is not the one that was saved")
        return _from_dataset(dataset, path)

    return Joint(
        tuple(
            Variable(v["name"], tuple(part(*p) for p in v["parts"]), v["layer_dim"], v["weight"])
            for v in variables
        )
    )
