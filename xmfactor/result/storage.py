"""The saved form of a fit: one CF-style NetCDF file or Zarr store, with no pickle in it."""

from __future__ import annotations

import json
import os
import tempfile
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, fields, replace
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr

from xmfactor.errors import InputError
from xmfactor.prepare.axes import Dims
from xmfactor.prepare.frame import Frame
from xmfactor.result.record import SCHEMA, Record, Settings
from xmfactor.result.stored_labels import legal_names, restored, storable

FORMAT_VERSION = 1
_VERSION = "xmfactor_format_version"
_LAYOUT = "xmfactor_layout"
_OPTIONAL = ("cell_trend", "last_period", "row_projected_eigenvalues", "col_projected_eigenvalues")

PathLike = str | os.PathLike[str]


def settings_attrs(record: Record) -> dict[str, Any]:
    """The settings in the types that NetCDF attributes allow."""

    def plain(value: Any) -> Any:
        if isinstance(value, tuple):
            return list(value)
        return "none" if value is None else int(value) if isinstance(value, bool) else value

    settings = {**asdict(record.settings), "rank": record.rank}
    return {key: plain(value) for key, value in settings.items()}


def _settings(attrs: dict[Any, Any]) -> Settings:
    def typed(kind: str, value: Any) -> Any:
        if kind == "Rank":
            return tuple(map(int, value))
        if ("None" in kind or kind == "Any") and isinstance(value, str) and value == "none":
            return None
        return bool(value) if kind == "bool" else int(value) if kind.startswith("int") else value

    return Settings(**{f.name: typed(str(f.type), attrs[f.name]) for f in fields(Settings)})


def to_dataset(record: Record) -> xr.Dataset:
    frame = record.input_frame
    stored = {name: storable(variable) for name, variable in record.frame.coords.variables.items()}
    if record.schedule.pairs:
        # Differencing drops the first period, whose stamps still define the steps.
        for name, variable in frame.coords.variables.items():
            if frame.dims.time in variable.dims:
                dims = [
                    _whole(frame, dim) if dim == frame.dims.time else dim for dim in variable.dims
                ]
                whole, kind = storable(variable)
                stored[_whole(frame, name)] = xr.Variable(dims, whole.data, whole.attrs), kind
    dataset = record.dataset(SCHEMA).assign_coords({n: v for n, (v, _) in stored.items()})
    renamed = legal_names(dataset)
    layout = {
        "name": frame.name,
        "attrs": frame.attrs,
        "dims": frame.dims,
        "order": frame.order,
        "shape": frame.shape,
        "coords": sorted(frame.coords.variables, key=str),
        "kinds": {name: kind for name, (_, kind) in stored.items() if kind},
        "renamed": renamed,
    }
    attrs = {
        "Conventions": "CF-1.8",
        "title": f"Matrix factor model of {frame.title}",
        "source": f"xmfactor {metadata.version('xmfactor')}",
        "history": f"xmfactor: {record.history}",
        "references": "Gao and Tsay, Denoising and Multilinear Projected-Estimation of "
        "High-Dimensional Matrix-Variate Factor Time Series",
        _VERSION: FORMAT_VERSION,
        _LAYOUT: json.dumps(layout, sort_keys=True),
        **settings_attrs(record),
    }
    return dataset.rename(renamed).assign_attrs(attrs)


def writable(dataset: xr.Dataset) -> xr.Dataset:
    """A result with labels and names that a file can hold. Numeric times keep their units."""
    stored = {name: storable(variable) for name, variable in dataset.coords.variables.items()}
    changed = {name: variable for name, (variable, kind) in stored.items() if kind != "numbers"}
    dataset = dataset.assign_coords(changed)
    return dataset.rename(legal_names(dataset))


def _whole(frame: Frame, name: Hashable) -> str:
    """The name of a coordinate on all the input's steps."""
    return frame.own(f"input_{name}")


def _from_dataset(dataset: xr.Dataset) -> Record:
    layout = json.loads(dataset.attrs[_LAYOUT])
    dims, kinds = Dims(*layout["dims"]), layout["kinds"]
    dataset = dataset.rename({stored: name for name, stored in layout["renamed"].items()})
    coords = xr.Dataset(
        coords={
            n: restored(dataset[n].variable, dataset[n].dims, kinds.get(n))
            for n in layout["coords"]
        }
    )
    frame = Frame(
        layout["name"],
        layout["attrs"],
        dims,
        tuple(layout["order"]),
        tuple(layout["shape"]),
        coords,
    )
    arrays, longer = {}, {}
    for name, entry in SCHEMA.items():
        if name in _OPTIONAL and frame.own(name) not in dataset:
            continue
        values = (
            dataset[frame.own(name)].transpose(*filter(None, map(frame.dim, entry.roles))).values
        )
        arrays[name] = values[None] if "member" in entry.roles and dims.member is None else values
    arrays["path_stage"] = np.array(arrays["path_stage"].tolist(), str)
    for label, variable in coords.variables.items():
        if (whole := _whole(frame, label)) in dataset.coords:
            longer[label] = restored(dataset[whole].variable, variable.dims, kinds.get(whole))
    if longer:
        frame = replace(frame, coords=coords.drop_dims(dims.time).assign_coords(longer))
    record = Record(frame, _settings(dataset.attrs), arrays)
    sizes = (*arrays["factors"].shape[:2], *arrays["cell_gain"].shape)
    if sizes != record.frame.shape or len(frame.time) != frame.shape[1]:
        raise ValueError(f"it was saved for a field of the sizes {frame.shape}")
    return record


def check_target(path: PathLike, overwrite: bool) -> None:
    """Raise if ``path`` cannot be written, before any work is spent on it."""
    target = Path(path).expanduser()
    folder = target.resolve().parent
    if not folder.is_dir():
        raise FileNotFoundError(f"Cannot write {target}: the folder {folder} does not exist.")
    if not os.access(folder, os.W_OK):
        raise PermissionError(f"Cannot write {target}: the folder {folder} is read-only.")
    if target.exists() and not (target.is_file() or target.is_dir()):
        raise OSError(f"{target} is a device or a pipe, and would be lost. Name a file.")
    if target.exists() and not overwrite:
        raise FileExistsError(f"{target} exists already. Choose another name, or overwrite it.")
    replaceable = _is_zarr(target) and (is_store(target) or not any(target.glob("*")))
    if target.is_dir() and not replaceable:
        raise IsADirectoryError(f"{target} is a folder, and would be lost. Choose another name.")
    if _is_zarr(target):
        require_zarr()


def _is_zarr(path: Path) -> bool:
    return path.suffix.lower() == ".zarr"


def is_store(path: Path) -> bool:
    return any((path / marker).exists() for marker in ("zarr.json", ".zgroup"))


def require_zarr() -> None:
    if find_spec("zarr") is None:
        raise ImportError("Zarr stores need xmfactor's 'zarr' extra, or: pip install zarr.")


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A temporary name that is moved to ``path``, so that a failure leaves an old file intact."""
    target = Path(path).expanduser().resolve()
    with tempfile.TemporaryDirectory(prefix=".xmfactor-", dir=target.parent) as folder:
        draft, old = Path(folder, "draft"), Path(folder, "old")
        yield draft
        try:
            if target.exists() and (target.is_dir() or draft.is_dir()):
                target.rename(old)
            os.replace(draft, target)
        except BaseException:
            if old.exists() and not target.exists():
                old.rename(target)
            raise


def write(dataset: xr.Dataset, path: PathLike) -> None:
    """Write NetCDF, or Zarr if ``path`` ends in ``.zarr``, wholly or not at all."""
    # A cluster's workers may not see this folder, and NetCDF has only one writer.
    with replacing(path) as draft, dask.config.set(scheduler="threads"):
        if _is_zarr(Path(path)):
            # Format 2 has a settled encoding for text, which format 3 lacks.
            dataset.to_zarr(draft, zarr_format=2)
        else:
            dataset.to_netcdf(draft, engine="netcdf4")


def read(path: PathLike) -> Record:
    source = Path(path).expanduser()
    if not source.exists():
        raise FileNotFoundError(f"There is no file {source}.")
    if source.is_dir():
        if not is_store(source):
            raise InputError(f"{source} is a folder, not a saved fit.")
        require_zarr()
    try:
        engine = "zarr" if source.is_dir() else "netcdf4"
        dataset = xr.load_dataset(source, engine=engine, decode_times=False, decode_timedelta=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(
            f"{source} is not a NetCDF file or Zarr store, or is damaged: {error}"
        ) from error
    if _VERSION not in dataset.attrs:
        raise InputError(f"{source} is not a saved fit: it was not written by FactorFit.save().")
    if int(dataset.attrs[_VERSION]) > FORMAT_VERSION:
        raise InputError(
            f"{source} is in format version {dataset.attrs[_VERSION]}, which is newer than the "
            f"{FORMAT_VERSION} that this xmfactor reads. Upgrade xmfactor."
        )
    try:
        return _from_dataset(dataset)
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(
            f"{source} is a saved fit, but a part is missing or changed: {error}"
        ) from error
