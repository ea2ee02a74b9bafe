"""Parts of an array, as ``--sel`` takes them, and the grid mapping of results."""

import numpy as np
import pytest
import xarray as xr
from fixtures.fields import clean, quick_fit

import xmfactor
from xmfactor import InputError
from xmfactor.prepare.selection import subset

GLOBE = xr.DataArray(np.arange(0, 361, 60) % 360, {"lon": np.arange(0.0, 361, 60)})


@pytest.mark.parametrize(
    ("wanted", "labels", "values"),
    [
        (slice(240, 60), [-120, -60, 0, 60], [240, 300, 0, 60]),
        (slice(-130, -50), [240, 300], [240, 300]),
        (slice(0, 360), [0, 60, 120, 180, 240, 300], [0, 60, 120, 180, 240, 300]),
        ([-60, 0], [0, 300], [0, 300]),
    ],
)
def test_longitudes_come_in_one_piece_and_once(wanted, labels, values):
    part = subset(GLOBE, "lon", wanted)
    assert (part.lon.values.tolist(), part.values.tolist()) == (labels, values)


def test_an_empty_selection_says_what_there_is():
    with pytest.raises(InputError, match="runs from 0 to 360"):
        subset(GLOBE, "lon", slice(10, 50))


@pytest.mark.parametrize("decode_coords", [True, "all"])
def test_the_grid_mapping_reaches_every_map(decode_coords, tmp_path):
    data = clean().rename(lat="y", lon="x").assign_attrs(grid_mapping="crs").to_dataset(name="t")
    data["crs"] = (), 0, {"grid_mapping_name": "polar_stereographic"}
    data.to_netcdf(tmp_path / "data.nc")
    data = xr.load_dataset(tmp_path / "data.nc", decode_coords=decode_coords)
    fit = quick_fit(data)
    fit.save(tmp_path / "fit.nc")
    loaded = xmfactor.load(tmp_path / "fit.nc")
    maps = [
        fit.residuals(),
        loaded.reconstruct(),
        loaded.modes().pattern,
        loaded.forecast(1, history=data.t).lower,
        loaded.inverse_transform(loaded.transform(data)),
        data.mfactor.regress(data.t[:, 0, 0].drop_vars(["x", "y"])).slope,
        data.mfactor.anomalies().set_coords("crs").t,
        data.mfactor.climatology().set_coords("crs").t,
        data.mfactor.seasonal_difference()
        .mfactor.undo_seasonal_difference(data)
        .set_coords("crs")
        .t,
    ]
    for each in maps:
        assert each[each.attrs["grid_mapping"]].grid_mapping_name == "polar_stereographic"
    assert "grid_mapping" not in loaded.forecast(1, region={}).forecast.attrs
