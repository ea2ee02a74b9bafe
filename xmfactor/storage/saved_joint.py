"""The saved form of a joint fit: one file, with each part's saved fit as a group of it."""

from __future__ import annotations

import json

import xarray as xr

from xmfactor.model.joint import Joint, Variable
from xmfactor.model.state import FitState
from xmfactor.storage import files, saved_fit
from xmfactor.storage.checksum import checksum
from xmfactor.storage.conventions import conforming
from xmfactor.storage.migrations import FORMAT_VERSION
from xmfactor.storage.replacing import PathLike
from xmfactor.storage.saved_fit import CHECKSUM, VERSION

_VARIABLES = "xmfactor_variables"


def write(joint: Joint, path: PathLike) -> None:
    groups: dict[str, xr.Dataset] = {}
    variables = []
    for each in joint.variables:
        # Numbered, as not every name is one that a group can have.
        own = {
            f"part_{number}": saved_fit.to_dataset(state)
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
    files.write(root, path, groups)


def read(path: PathLike) -> FitState | Joint:
    """Whichever kind of fit the file holds."""
    (root,) = files.read(path)
    if _VARIABLES not in root.attrs:
        return saved_fit.from_dataset(root, path)
    saved_fit.check_version(root, path)
    if root.attrs.get(CHECKSUM) != checksum(root, [VERSION, _VARIABLES]):
        raise saved_fit.damaged(path, "its checksum does not match")

    variables = json.loads(root.attrs[_VARIABLES])
    names = [group for each in variables for group, _ in each["parts"]]
    # All at once, as each opening of a NetCDF file goes through all its groups.
    groups = dict(zip(names, files.read(path, names), strict=True))

    def part(group: str, expected: str) -> FitState:
        dataset = groups[group]
        if dataset.attrs.get(CHECKSUM) != expected:
            raise saved_fit.damaged(path, f"{group} is not the one that was saved")
        return saved_fit.from_dataset(dataset, path)

    return Joint(
        tuple(
            Variable(v["name"], tuple(part(*p) for p in v["parts"]), v["layer_dim"], v["weight"])
            for v in variables
        )
    )
