"""The command reads time bounds and series of vectors as the library does."""

import numpy as np
import xarray as xr
from fixtures.fields import clean, stamped

import xmfactor
from xmfactor.cli import main


def test_bounds_of_stations_in_several_files(tmp_path):
    edges = xr.date_range("2001", periods=73, freq="MS").values
    data = stamped(edges[1:], {"bounds": "time_bnds"}).isel(lat=0, drop=True).to_dataset()
    data["time_bnds"] = ("time", "nb"), np.stack([edges[:-1], edges[1:]], 1)
    data.time.encoding["units"] = "days since 2001-01-01"
    files = [str(tmp_path / f"{first}.nc") for first in (0, 35)]
    for path, first in zip(files, (0, 35), strict=True):
        data.isel(time=slice(first, first + 35)).to_netcdf(path)
    saved, issued = str(tmp_path / "fit.nc"), str(tmp_path / "next.nc")
    assert main(["fit", *files, "--seasonal", "anomaly", "-o", saved]) == 0
    assert main(["forecast", saved, "--steps", "2", "--history", *files, "-o", issued]) == 0
    ahead = xr.load_dataset(issued, decode_timedelta=True)
    np.testing.assert_array_equal(ahead[ahead.time.attrs["bounds"]], data.time_bnds[70:])
    assert ahead.forecast.dims == ("time", "lon")
    january = xmfactor.load(saved).to_dataset().cell_level[0].squeeze()
    np.testing.assert_allclose(january, data.tas[:70:12].mean("time"))


def test_the_lagged_covariance_of_vectors_is_a_matrix():
    field = clean()[:, :1]
    expected = field.mfactor.lagged_covariance(1).squeeze(["lat", "lat_lag"])
    xr.testing.assert_allclose(
        field[:, 0].mfactor.lagged_covariance(1), expected.drop_vars("lat_lag")
    )
