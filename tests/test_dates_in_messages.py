"""How times appear in messages."""

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xmfactor
from xmfactor.errors import stamp


@pytest.mark.parametrize(
    ("label", "text"),
    [
        (np.datetime64("1990-01-01", "ns"), "1990-01-01"),
        (np.datetime64("1990-01-01T06:00", "m"), "1990-01-01 06:00"),
        (np.datetime64("1990-01-01T06:30:10", "ns"), "1990-01-01 06:30:10"),
        (np.datetime64("1990-01-01T00:00:00.000500"), "1990-01-01 00:00:00.000500"),
        (cftime.Datetime360Day(850, 2, 30, 12), "0850-02-30 12:00"),
        (pd.Timestamp("1990-01-01", tz="Asia/Tokyo"), "1990-01-01 00:00+09:00"),
        ("OCT 1990", "OCT 1990"),
        (1990.0001, "1990.0001"),
    ],
)
def test_a_stamp_loses_only_its_zeros(label, text):
    assert stamp(label) == text


def test_an_error_gives_plain_dates():
    time = xr.date_range("1980", periods=48, freq="MS")
    data = xr.DataArray(np.random.default_rng(0).random((48, 3)), {"time": time}, ("time", "x"))
    with pytest.raises(xmfactor.InputError, match=r"from 1980-01-01 to 1983-12-01\."):
        data.mfactor.anomalies(base=("1980-01", "1980-06"))
