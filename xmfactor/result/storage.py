"""The saved form of a fit: one CF-style NetCDF file or Zarr store, with no pickle in it."""

from __future__ import annotations

import json
import os
import shutil
import tempfile
from collections.abc import Hashable
from dataclasses import asdict, fields, replace
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmfactor.errors import InputError
from xmfactor.prepare.axes import Dims
from xmfactor.prepare.frame import Frame
from xmfactor.result.record import SCHEMA, Record, Settings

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
    coords = dict(record.frame.coords.variables)
    if record.schedule.pairs:
        # Differencing drops the first period, whose stamps still define the steps.
        for name, variable in frame.coords.variables.items():
            if frame.dims.time in variable.dims:
                dims = [
                    _whole(frame, dim) if dim == frame.dims.time else dim for dim in variable.dims
                ]
                coords[_whole(frame, name)] = xr.Variable(dims, variable.values, variable.attrs)
    stored = {name: _storable(variable) for name, variable in coords.items()}
    layout = {
        "name": frame.name,
        "attrs": frame.attrs,
        "dims": frame.dims,
        "order": frame.order,
        "shape": frame.shape,
        "coords": list(frame.coords.variables),
        "kinds": {name: kind for name, (_, kind) in stored.items() if kind},
    }
    attrs = {
        "Conventions": "CF-1.8",
        "title": f"Matrix factor model of {frame.title}",
        "source": f"xmfactor {metadata.version('xmfactor')}",
        "history": f"xmfactor: {record.history}",
        "references": "Gao and Tsay, Denoising and Multilinear Projected-Estimation of "
        "High-Dimensional Matrix-Variate Factor Time Series",
        _VERSION: FORMAT_VERSION,
        _LAYOUT: json.dumps(layout),
        **settings_attrs(record),
    }
    dataset = record.dataset(SCHEMA).assign_coords({n: v for n, (v, _) in stored.items()})
    return dataset.assign_attrs(attrs)


def _whole(frame: Frame, name: Hashable) -> str:
    """The name of a coordinate on all the input's steps."""
    return frame.own(f"input_{name}")


def _storable(variable: xr.Variable) -> tuple[xr.Variable, str]:
    """A coordinate in a type that a file can hold, and a note of how to get its own type back."""
    values, kind = variable.values, ""
    first = values.flat[0] if values.size else None
    if isinstance(first, pd.Period):
        values, kind = pd.PeriodIndex(values).to_timestamp().values, f"period {first.freqstr}"
    elif values.dtype.kind in "Mm":
        kind = str(values.dtype)
    elif values.dtype.kind in "fiu" and "units" in variable.attrs:
        kind = "numbers"
    elif values.dtype.kind == "O" and hasattr(first, "calendar"):
        kind = "cftime"
    elif values.dtype.kind == "O":
        inferred = np.asarray(pd.Series(values.ravel()).infer_objects())
        if isinstance(first, pd.Timestamp):
            inferred = pd.DatetimeIndex(values.ravel()).tz_localize(None).values
        values = (inferred.astype(str) if inferred.dtype.kind == "O" else inferred).reshape(
            values.shape
        )
    attrs = {key: _attribute(value) for key, value in variable.attrs.items() if value is not None}
    if kind == "numbers" and " since " in str(attrs["units"]):
        # Units that xarray could not decode must not stop it from opening this file.
        attrs["undecoded_units"] = attrs.pop("units")
    return xr.Variable(variable.dims, values.copy(), attrs), kind


def _attribute(value: Any) -> Any:
    if isinstance(value, bool | np.bool_):
        return int(value)
    return (
        value
        if np.asarray(value, object).ndim <= 1 and np.asarray(value).dtype.kind in "fiuU"
        else str(value)
    )


def _restored(raw: xr.Variable, kind: str) -> xr.Variable:
    """Undo ``_storable``, from a variable whose times have not been decoded."""
    if (
        kind == "cftime"
        or kind.startswith(("datetime64", "period"))
        or " since " in str(raw.attrs.get("units"))
    ):
        unit: Any = np.datetime_data(kind)[0] if kind.startswith("datetime64") else "ns"
        coder = xr.coders.CFDatetimeCoder(use_cftime=kind == "cftime", time_unit=unit)
        raw = coder.decode(raw.to_base_variable())
    values, attrs = raw.values, dict(raw.attrs)
    if kind.startswith("period"):
        values = np.asarray(pd.DatetimeIndex(values).to_period(kind.removeprefix("period ")))
    if "undecoded_units" in attrs:
        attrs["units"] = attrs.pop("undecoded_units")
    if kind.startswith("timedelta64"):
        values = (
            pd.to_timedelta(values.ravel(), attrs.pop("units"))
            .values.astype(kind)
            .reshape(values.shape)
        )
        attrs.pop("dtype", None)
    return xr.Variable(raw.dims, values.astype(str) if values.dtype.kind == "T" else values, attrs)


def _from_dataset(dataset: xr.Dataset) -> Record:
    layout = json.loads(dataset.attrs[_LAYOUT])
    dims, kinds = Dims(*layout["dims"]), layout["kinds"]
    coords = xr.Dataset(
        coords={n: _restored(dataset[n].variable, kinds.get(n, "")) for n in layout["coords"]}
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
    for name, variable in dict(coords.variables).items():
        if (whole := _whole(frame, name)) in dataset.coords:
            restored = _restored(dataset[whole].variable, kinds.get(whole, ""))
            longer[name] = xr.Variable(variable.dims, restored.values, restored.attrs)
    if longer:
        frame = replace(frame, coords=coords.drop_dims(dims.time).assign_coords(longer))
    return Record(frame, _settings(dataset.attrs), arrays)


def check_target(path: PathLike, overwrite: bool) -> None:
    """Raise if ``path`` cannot be written, before any work is spent on it."""
    target = Path(path).expanduser()
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot write {target}: the folder {target.parent} does not exist."
        )
    if target.exists() and not overwrite:
        raise FileExistsError(f"{target} exists already. Choose another name, or overwrite it.")
    if target.is_dir() and any(target.iterdir()) and not (_is_zarr(target) and _is_store(target)):
        raise IsADirectoryError(f"{target} is a folder, and would be lost. Choose another name.")
    if _is_zarr(target):
        _require_zarr()


def _is_zarr(path: Path) -> bool:
    return path.suffix.lower() == ".zarr"


def _is_store(path: Path) -> bool:
    return any((path / marker).exists() for marker in ("zarr.json", ".zgroup"))


def _require_zarr() -> None:
    if find_spec("zarr") is None:
        raise ImportError("Zarr stores need the 'zarr' extra: pip install 'xmfactor[zarr]'.")


def write(dataset: xr.Dataset, path: PathLike) -> None:
    """Write under a temporary name and move, so that a failure leaves an existing file intact."""
    target = Path(path).expanduser().resolve()
    with tempfile.TemporaryDirectory(prefix=".xmfactor-", dir=target.parent) as folder:
        draft, old = Path(folder, "draft"), Path(folder, "old")
        if _is_zarr(Path(path)):
            # Format 2 has a settled encoding for text, which format 3 lacks.
            dataset.to_zarr(draft, zarr_format=2)
        else:
            dataset.to_netcdf(draft, engine="netcdf4")
        if target.exists() and (target.is_dir() or draft.is_dir()):
            target.rename(old)
        try:
            os.replace(draft, target)
        except BaseException:
            if old.exists():
                shutil.move(old, target)
            raise


def read(path: PathLike) -> Record:
    source = Path(path).expanduser()
    if not source.exists():
        raise FileNotFoundError(f"There is no file {source}.")
    if source.is_dir():
        _require_zarr()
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
    except (KeyError, ValueError) as error:
        raise InputError(
            f"{source} is a saved fit, but a part is missing or changed: {error}"
        ) from error
