"""Write a saved fit of the present format, and its answers, to tests/fixtures/.

Run it once for each new format version. The older files stay: they show that users' files open.
Until the present format is released, ``--replace`` writes its files anew.
"""

import sys
from pathlib import Path

import numpy as np
import xarray as xr

import xmfactor
from xmfactor.storage.migrations import FORMAT_VERSION

FOLDER = Path(__file__).parents[1] / "tests" / "fixtures"


def simulated_field() -> xr.DataArray:
    """With a mask, a gap, a model calendar and text labels, to use most of the format."""
    values = xmfactor.simulate(54, (4, 5), rank=(2, 2), noise_rank=(1, 1)).y.values
    values[:, 0, 0] = values[20, 2, 3] = np.nan
    coords = {
        "time": xr.date_range("2001", periods=len(values), freq="MS", calendar="noleap"),
        "lat": [-30.0, 0.0, 30.0, 60.0],
        "station": list("abcde"),
    }
    return xr.DataArray(values, coords, tuple(coords), "tas", {"units": "K"})


def single_fit(field: xr.DataArray) -> xmfactor.FactorFit:
    return xmfactor.fit(
        field[:48], rank=(2, 2), seasonal="difference", detrend=True, weights="coslat"
    )


def main(replace: bool) -> None:
    path = FOLDER / f"format_{FORMAT_VERSION}.nc"
    if path.exists() and not replace:
        sys.exit(f"{path} exists. If a released format has changed, raise FORMAT_VERSION.")
    field = simulated_field()
    fit = single_fit(field)
    fit.save(path)
    answers = {
        "newer": field[48:],
        "factors": fit.transform(field[48:]),
        "patterns": fit.patterns(),
        "forecast": fit.forecast(3, dynamics="ar").forecast.rename(time="future"),
    }
    xr.Dataset(answers).to_netcdf(path.with_stem(f"{path.stem}_answers"))
    write_joint(field[:48], path.with_stem(f"{path.stem}_joint"))


def write_joint(field: xr.DataArray, path: Path) -> None:
    """Two layers with a base period, and a vector so long that its errors take their short form."""
    layers = xr.concat([field, field**2], xr.DataArray([850, 200], dims="level", name="level"))
    values = xmfactor.simulate(len(field), (26, 20)).y.values.reshape(len(field), -1)
    mesh = xr.DataArray(values, {"time": field.time}, ("time", "cell"))
    options = {"seasonal": "anomaly", "base": ("2001", "2003"), "rank": (2, 2)}
    parts = {"tas": xmfactor.fit(layers, layer_dim="level", **options)}
    joint = xmfactor.combine(parts | {"mesh": xmfactor.fit(mesh, rank=2)}, weights={"mesh": 2})
    joint.save(path)
    answers = {
        "series": joint.modes(2, by="variance")["series"],
        "errors": joint.fits["mesh"].loading_errors().row_standard_error,
        "forecast": joint.forecast(3, dynamics="ar")["tas"].forecast.rename(time="future"),
    }
    xr.Dataset(answers).to_netcdf(path.with_stem(f"{path.stem}_answers"))


if __name__ == "__main__":
    main(replace=sys.argv[1:] == ["--replace"])
