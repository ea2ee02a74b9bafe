"""Absurd sizes are refused from shapes and options alone."""

import dask.array as da
import pytest
import xarray as xr
from fixtures.fields import clean, unreadable

import xmfactor
from xmfactor import InputError, TooLargeError, memory


@pytest.fixture(autouse=True)
def two_gibibytes(monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 2**31)


def zeros(*shape):
    return unreadable(xr.DataArray(da.zeros(shape, chunks=-1), dims=("time", "lat", "lon")))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: zeros(30, 300, 300).mfactor.fit(rank=(300, 300)), "90,000 factors"),
        (lambda: zeros(40, 10**4, 10**4).mfactor.fit(), "grid of 100,000,000 cells"),
        (lambda: zeros(40, 10**4, 10**4).mfactor.white_noise_test(), "grid of"),
        (lambda: zeros(800, 1000, 1000).mfactor.fit(seasonal="anomaly", period=365), "grid of"),
        (lambda: zeros(10**8, 4, 4).mfactor.fit(), "record of 100,000,000 steps"),
        (lambda: xmfactor.simulate(10**9, chunks=10), "simulation"),
        (lambda: xmfactor.simulate(100, (10**5, 10**5)), "chunks="),
    ],
)
def test_too_large(call, message):
    with pytest.raises(TooLargeError, match=message):
        call()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rank": xmfactor.ForecastRule(folds=10**9)}, "more than the 72 steps"),
        ({"tol": 0, "max_iter": 10**12}, "below rounding"),
        ({"seasonal": "anomaly", "period": 10**30}, "too large"),
    ],
)
def test_endless(options, message):
    with pytest.raises(InputError, match=message):
        unreadable(clean()).mfactor.fit(**options)
