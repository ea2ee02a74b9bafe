"""A file is replaced wholly or not at all."""

import os
import shutil
from pathlib import Path

import pytest
import xarray as xr

from xmfactor.storage import files


def save(number, path):
    files.write(xr.Dataset({"version": number}), path)


def version(path):
    return int(files.read(path)[0]["version"])


@pytest.mark.parametrize("name", ["fit.nc", "fit.zarr"])
@pytest.mark.parametrize("stage", ["write", "move"])
def test_failure_leaves_the_old_file(name, stage, tmp_path, monkeypatch):
    save(1, tmp_path / name)
    move = os.replace

    def half_write(*_, **options):
        raise OSError("disk full")

    def failing_move(source, target):
        if Path(target).name == name:
            raise OSError("disk full")
        move(source, target)

    with monkeypatch.context() as patch:
        if stage == "move":
            patch.setattr(files, "_exchange", lambda *_: False)
            patch.setattr(os, "replace", failing_move)
        else:
            patch.setattr(
                xr.Dataset, "dump_to_store" if name == "fit.nc" else "to_zarr", half_write
            )
        with pytest.raises(OSError, match="disk full"):
            save(2, tmp_path / name)
    assert version(tmp_path / name) == 1
    save(2, tmp_path / name)
    assert version(tmp_path / name) == 2
    assert os.listdir(tmp_path) == [name]


@pytest.mark.parametrize("can_exchange", [True, False])
def test_a_kill_at_any_move_leaves_a_whole_file(can_exchange, tmp_path, monkeypatch):
    folder, states = tmp_path / "live", []
    folder.mkdir()
    save(1, folder / "fit.zarr")

    def recorded(move):
        """What a kill would leave is what is on disk at that moment."""

        def moving(source, target):
            result = move(source, target)
            if len(Path(target).relative_to(folder).parts) == 1:
                states.append(shutil.copytree(folder, tmp_path / str(len(states))))
            return result

        return moving

    with monkeypatch.context() as patch:
        patch.setattr(os, "rename", recorded(os.rename))
        patch.setattr(os, "replace", recorded(os.replace))
        exchange = recorded(files._exchange) if can_exchange else lambda *_: False
        patch.setattr(files, "_exchange", exchange)
        save(2, folder / "fit.zarr")
    versions = [version(state / "fit.zarr") for state in states]
    assert versions[-1] == 2
    assert can_exchange or versions == [1, 2]
    save(3, states[0] / "fit.zarr")
    assert version(states[0] / "fit.zarr") == 3
    assert not list(states[0].glob(".xmfactor-old*"))


@pytest.mark.parametrize(("name", "mode"), [("fit.nc", 0o600), ("fit.zarr", 0o700)])
def test_a_private_file_stays_private(name, mode, tmp_path):
    save(1, tmp_path / name)
    (tmp_path / name).chmod(mode)
    save(1, tmp_path / name)
    assert (tmp_path / name).stat().st_mode & 0o777 == mode


@pytest.mark.parametrize("name", ["lazy.nc", "lazy.zarr"])
def test_lazy_groups_are_written(name, tmp_path):
    groups = {key: xr.Dataset({"x": ("n", [i, 5.0])}).chunk(1) for i, key in enumerate("ab")}
    files.write(xr.Dataset(), tmp_path / name, groups)
    found = files.read(tmp_path / name, ["a", "b"])
    assert [group.x.values.tolist() for group in found] == [[0, 5], [1, 5]]
