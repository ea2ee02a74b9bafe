"""Reading and writing whole NetCDF files and Zarr stores.

A file is written under a temporary name and then moved, so a failure or a kill leaves the old one.
"""

from __future__ import annotations

import ctypes
import os
import shutil
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import xarray as xr

from xmfactor.errors import InputError

PathLike = str | os.PathLike[str]
_AT_FDCWD, _RENAME_EXCHANGE = -100, 2
"""Linux's constants for renameat2."""
_one_at_a_time = threading.RLock()
"""Threads take turns, as xarray changes the process's warning filters while it codes times."""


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
    """Whether the name asks for a CSV file."""
    return Path(path).suffix.lower() == ".csv"


def refuse_csv(path: PathLike, what: str) -> None:
    """Raise if ``path`` names a CSV file. ``what`` is the result, which is no table."""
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
    """Whether a folder is a Zarr store."""
    return any((path / marker).exists() for marker in ("zarr.json", ".zgroup"))


def require_zarr() -> None:
    """Raise unless the package zarr is installed."""
    if find_spec("zarr") is None:
        raise ImportError("Zarr stores need xmfactor's 'zarr' extra, or: pip install zarr.")


@contextmanager
def writing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary name to write to, which replaces ``path`` if all goes well."""
    target = Path(path).expanduser().resolve()
    try:
        with _one_at_a_time, tempfile.TemporaryDirectory("", ".xmfactor-", target.parent) as folder:
            yield Path(folder, "draft")
            _put_in_place(Path(folder, "draft"), target)
    except (OSError, RuntimeError) as error:
        # The NetCDF library reports a full disk as a RuntimeError, "HDF error".
        reason = getattr(error, "strerror", None) or error
        raise (type(error) if isinstance(error, OSError) else OSError)(
            f"Cannot write {path} ({reason}). Check the free space and any quota. Nothing was "
            "replaced."
        ) from error


def _put_in_place(draft: Path, target: Path) -> None:
    """Move a finished file or store to ``target``, which keeps its group and permissions."""
    # Without fsync, a power cut or a full network disk could leave the new name on no data.
    for file in filter(Path.is_file, (draft, *draft.rglob("*"))):
        with file.open("rb+") as opened:
            os.fsync(opened.fileno())
    if target.exists() and target.is_dir() == draft.is_dir():
        with suppress(OSError, AttributeError):  # Not every disk or system has owners and modes.
            os.chown(draft, -1, target.stat().st_gid)
        with suppress(OSError):
            shutil.copymode(target, draft)
    if not (target.exists() and (target.is_dir() or draft.is_dir())):
        os.replace(draft, target)
    elif not _exchange(draft, target):
        _replace_in_two_moves(draft, target)
    # The backup is moved before it is deleted, so that half of it is never taken for a whole one.
    with suppress(FileNotFoundError):
        _backup(target).rename(draft.with_name("old"))


def _exchange(first: Path, second: Path) -> bool:
    """Swap two paths in one step, and return whether the system could."""
    swap = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    paths = _AT_FDCWD, os.fsencode(first), _AT_FDCWD, os.fsencode(second)
    return swap is not None and swap(*paths, _RENAME_EXCHANGE) == 0


def _replace_in_two_moves(draft: Path, target: Path) -> None:
    backup = _backup(target)
    with suppress(FileNotFoundError):
        backup.rename(draft.with_name("stale"))
    try:
        target.rename(backup)
        os.replace(draft, target)
    except BaseException:
        if not target.exists():
            backup.rename(target)
        raise


def _backup(target: Path) -> Path:
    """Where the old store lies between the two moves, and where ``read`` finds it after a kill."""
    return target.parent / f".xmfactor-old-{target.name}"


def write(
    dataset: xr.Dataset, path: PathLike, groups: Mapping[str, xr.Dataset] | None = None
) -> None:
    """Write a dataset and its named groups as NetCDF, or as Zarr if ``path`` ends in ``.zarr``."""
    refuse_csv(path, "a fit or a set of maps")
    contents = [(None, dataset), *(groups or {}).items()]
    lazy = any(v.chunks for _, content in contents for v in content.variables.values())
    with writing(path) as draft:
        if not (lazy or _is_zarr(Path(path))):
            _write_netcdf(contents, draft)
            return
        for group, content in contents:
            options: dict[str, Any] = {"group": group, "compute": not lazy}
            if _is_zarr(Path(path)):
                # Version 2 of Zarr has a settled encoding for text, which version 3 lacks.
                task = content.to_zarr(draft, zarr_format=2, **options)
            else:
                task = content.to_netcdf(draft, "a" if group else "w", engine="netcdf4", **options)
            if lazy:
                # Lazy values are computed here: a cluster's workers may not see this folder.
                task.compute(scheduler="threads")


def _write_netcdf(contents: Sequence[tuple[str | None, xr.Dataset]], path: Path) -> None:
    """Define every variable first, and then write the values.

    At each switch from defining to writing, the NetCDF library goes through the whole file.
    """
    writes: list[tuple[Any, Any]] = []
    postponing = SimpleNamespace(add=lambda source, target: writes.append((source, target)))
    with _netcdf(path, "w") as store:
        for group, content in contents:
            content.dump_to_store(store(group), writer=postponing)
        for source, target in writes:
            target[...] = source


def read(path: PathLike, groups: Sequence[str | None] = (None,)) -> list[xr.Dataset]:
    """Load groups of a file or store, by default only its root. Times stay numbers."""
    raw: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
    with _one_at_a_time:
        source = Path(path).expanduser()
        if not source.exists() and _backup(source.resolve()).exists():
            source = _backup(source.resolve())
        if not source.exists():
            raise FileNotFoundError(f"There is no file {source}.")
        if source.is_dir() and not is_store(source):
            raise InputError(f"{source} is a folder, not a saved fit.")
        try:
            if source.is_dir():
                require_zarr()
                return [xr.load_dataset(source, engine="zarr", group=g, **raw) for g in groups]
            with _netcdf(source, "r") as store:
                found = [xr.open_dataset(store(g), engine="store", **raw).load() for g in groups]
        except (ImportError, MemoryError, PermissionError):
            raise
        except Exception as error:  # Each codec and parser raises its own kind.
            raise InputError(
                f"{source} is not a NetCDF file or Zarr store, or is damaged: {error}"
            ) from error
    for dataset in found:
        dataset.set_close(None)
    return found


@contextmanager
def _netcdf(path: Path, mode: Any) -> Iterator[Callable[[str | None], Any]]:
    """Open a NetCDF file, and yield a function that gives xarray's store for one of its groups.

    The NetCDF library crashes if two threads enter it. xarray takes its lock only around values,
    and not around definitions and attributes, so the lock is held here throughout.
    """
    import netCDF4
    from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

    with NETCDF4_PYTHON_LOCK, netCDF4.Dataset(path, mode) as file:
        yield lambda group: xr.backends.NetCDF4DataStore(file, group, mode=mode, lock=False)
