"""Reading and writing whole NetCDF files and Zarr stores, from any thread."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import xarray as xr

from xmfactor.errors import InputError
from xmfactor.storage.replacing import PathLike, replacing, surviving

_one_at_a_time = threading.RLock()
"""xarray's coding of times changes the warning filters for a moment, which two threads must not."""


def check_target(path: PathLike, overwrite: bool) -> None:
    """Raise if ``path`` cannot be written, before any work is spent on it."""
    target = Path(path).expanduser()
    folder = target.resolve().parent
    if not folder.is_dir():
        raise FileNotFoundError(f"Cannot write {target}: the folder {folder} does not exist.")
    if not os.access(folder, os.W_OK):
        raise PermissionError(f"Cannot write {target}: the folder {folder} is read-only.")
    if target.exists():
        _check_replaceable(target, overwrite)
    if _is_zarr(target):
        require_zarr()


def is_csv(path: PathLike) -> bool:
    return Path(path).suffix.lower() == ".csv"


def refuse_csv(path: PathLike, what: str) -> None:
    """Raise if ``path`` names a CSV file, as ``what`` is no table."""
    if is_csv(path):
        raise InputError(
            f"Cannot write {path}: {what} is not one table, so it cannot be a CSV file. Use a "
            "name that ends in .nc or .zarr."
        )


def _check_replaceable(target: Path, overwrite: bool) -> None:
    if not (target.is_file() or target.is_dir()):
        raise OSError(f"{target} is a device or a pipe, and would be lost. Name a file.")
    if not overwrite:
        raise FileExistsError(f"{target} exists already. Choose another name, or overwrite it.")
    if target.is_dir() and not (_is_zarr(target) and (is_store(target) or not os.listdir(target))):
        raise IsADirectoryError(f"{target} is a folder, and would be lost. Choose another name.")


def _is_zarr(path: Path) -> bool:
    return path.suffix.lower() == ".zarr"


def is_store(path: Path) -> bool:
    return any((path / marker).exists() for marker in ("zarr.json", ".zgroup"))


def require_zarr() -> None:
    if find_spec("zarr") is None:
        raise ImportError("Zarr stores need xmfactor's 'zarr' extra, or: pip install zarr.")


@contextmanager
def writing(path: PathLike) -> Iterator[Path]:
    """``replacing``, with errors that name ``path`` and not its draft."""
    try:
        with _one_at_a_time, replacing(path) as draft:
            yield draft
    except (OSError, RuntimeError) as error:
        # The NetCDF library reports a full disk as a RuntimeError, "HDF error".
        reason = getattr(error, "strerror", None) or error
        raise (type(error) if isinstance(error, OSError) else OSError)(
            f"Cannot write {path} ({reason}). Check the free space and any quota. Nothing was "
            "replaced."
        ) from error


def write(
    dataset: xr.Dataset, path: PathLike, groups: Mapping[str, xr.Dataset] | None = None
) -> None:
    """Write NetCDF, or Zarr if ``path`` ends in ``.zarr``, wholly or not at all."""
    refuse_csv(path, "a fit or a set of maps")
    contents = [(None, dataset), *(groups or {}).items()]
    with writing(path) as draft:
        if _is_zarr(Path(path)):
            for group, content in contents:
                _to_zarr(content, draft, group)
        elif any(_is_lazy(content) for _, content in contents):
            for group, content in contents:
                mode: Any = "w" if group is None else "a"
                task = content.to_netcdf(draft, mode, group=group, engine="netcdf4", compute=False)
                # Lazy values are computed here: a cluster's workers may not see this folder.
                task.compute(scheduler="threads")
        else:
            with _netcdf(draft, "w") as store:
                postponed = _Postponed()
                for group, content in contents:
                    content.dump_to_store(store(group), writer=postponed)
                for source, target in postponed.writes:
                    target[...] = source


class _Postponed:
    """Holds values back until all is defined. At each turn between the two, the NetCDF library
    goes through every variable of the file."""

    def __init__(self) -> None:
        self.writes: list[tuple[Any, Any]] = []

    def add(self, source: Any, target: Any) -> None:
        self.writes.append((source, target))


def _is_lazy(dataset: xr.Dataset) -> bool:
    return any(variable.chunks for variable in dataset.variables.values())


def _to_zarr(dataset: xr.Dataset, path: Path, group: str | None) -> None:
    # Zarr's format 2 has a settled encoding for text, which its format 3 lacks.
    if _is_lazy(dataset):
        dataset.to_zarr(path, group=group, zarr_format=2, compute=False).compute(
            scheduler="threads"
        )
    else:
        dataset.to_zarr(path, group=group, zarr_format=2)


def read(path: PathLike, groups: Sequence[str | None] = (None,)) -> list[xr.Dataset]:
    """Groups of a file or store, by default its root, in memory and with times as numbers."""
    with _one_at_a_time:
        source = surviving(Path(path).expanduser())
        if not source.exists():
            raise FileNotFoundError(f"There is no file {source}.")
        if source.is_dir() and not is_store(source):
            raise InputError(f"{source} is a folder, not a saved fit.")
        try:
            return _loaded(source, groups)
        except (ImportError, MemoryError, PermissionError):
            raise
        except Exception as error:  # Each codec and parser raises its own kind.
            raise InputError(
                f"{source} is not a NetCDF file or Zarr store, or is damaged: {error}"
            ) from error


def _loaded(source: Path, groups: Sequence[str | None]) -> list[xr.Dataset]:
    raw: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
    if source.is_dir():
        require_zarr()
        return [xr.load_dataset(source, engine="zarr", group=group, **raw) for group in groups]
    with _netcdf(source, "r") as store:
        datasets = [xr.open_dataset(store(group), engine="store", **raw).load() for group in groups]
    for dataset in datasets:
        dataset.set_close(None)
    return datasets


@contextmanager
def _netcdf(path: Path, mode: Any) -> Iterator[Callable[[str | None], Any]]:
    """An open file's groups, with every other use of the NetCDF library through xarray held back.

    The library crashes if two threads enter it. xarray takes its lock around values, but not
    around definitions and attributes, so it is held here throughout.
    """
    import netCDF4
    from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

    with NETCDF4_PYTHON_LOCK, netCDF4.Dataset(path, mode) as file:
        yield lambda group: xr.backends.NetCDF4DataStore(file, group, mode=mode, lock=False)
