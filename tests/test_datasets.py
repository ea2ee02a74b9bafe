from importlib import resources

import numpy as np

import xmfactor


def test_sample_is_small_labelled_and_credited():
    winds = xmfactor.datasets.load_winds()
    assert len((resources.files(xmfactor.datasets) / "winds.nc").read_bytes()) < 1e6
    assert {name: field.dims for name, field in winds.items()} == dict.fromkeys(
        ("uwnd", "vwnd"), ("time", "lat", "lon")
    )
    assert winds.uwnd.attrs["standard_name"] == "eastward_wind"
    assert winds.time.dt.is_month_start.all()
    assert "Navy" in winds.attrs["institution"]
    assert "Public domain" in winds.attrs["license"]


def test_each_load_is_a_fresh_unpacked_copy():
    first = xmfactor.datasets.load_winds()
    first.uwnd[:] = 0
    second = xmfactor.datasets.load_winds()
    assert -8 < second.uwnd.mean() < -2
    assert "scale_factor" not in second.uwnd.encoding


def test_leading_factor_is_the_trade_winds_of_the_central_pacific():
    wind = xmfactor.datasets.load_winds().uwnd
    fit = wind.mfactor.fit(seasonal="anomaly", rank=(3, 3))
    index = wind.mfactor.anomalies().sel(lat=slice(-5, 5), lon=slice(170, 220)).mean(["lat", "lon"])
    assert abs(np.corrcoef(index, fit.factors.sel(row_factor=1, col_factor=1))[0, 1]) > 0.85
