"""Saving and loading fits. A joint fit's file has each part's saved fit as a group."""

from __future__ import annotations

import json

import xarray as xr

from xmfactor.model.joint import Joint, Variable
from xmfactor.model.state import FitState
from xmfactor.storage import files
from xmfactor.storage.conventions import conforming
from xmfactor.storage.files import PathLike
from xmfactor.storage.migrations import FORMAT_VERSION
from xmfactor.storage.saved_fit import (
    CHECKSUM,
    VERSION,
    check_version,
    checksum,
    damaged,
    from_dataset,
    to_dataset,
)

_VARIABLES = "xmfactor_variables"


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
    check_version(root, path)
    return _from_groups(root, path) if _VARIABLES in root.attrs else from_dataset(root, path)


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
        parts = [[name, dataset.attrs[CHECKSUM]] for name, dataset in own.items()]
        variables.append(
            {"name": each.name, "layer_dim": each.layer_dim, "weight": each.weight, "parts": parts}
        )
    attrs = {
        "history": f"xmfactor: {joint.history}",
        VERSION: FORMAT_VERSION,
        _VARIABLES: json.dumps(variables),
    }
    root = conforming(xr.Dataset(attrs=attrs), f"Joint matrix factor model of {joint.title}")
    root.attrs[CHECKSUM] = checksum(root, [VERSION, _VARIABLES])
    return root, groups


def _from_groups(root: xr.Dataset, path: PathLike) -> Joint:
    if root.attrs.get(CHECKSUM) != checksum(root, [VERSION, _VARIABLES]):
        raise damaged(path, "its checksum does not match")

    variables = json.loads(root.attrs[_VARIABLES])
    names = [group for each in variables for group, _ in each["parts"]]
    # All at once, as each opening of a NetCDF file goes through all its groups.
    groups = dict(zip(names, files.read(path, names), strict=True))

    def part(group: str, expected: str) -> FitState:
        dataset = groups[group]
        if dataset.attrs.get(CHECKSUM) != expected:
            raise damaged(path, f"{group} is not the one that was saved")
        return from_dataset(dataset, path)

    return Joint(
        tuple(
            Variable(v["name"], tuple(part(*p) for p in v["parts"]), v["layer_dim"], v["weight"])
            for v in variables
        )
    )
