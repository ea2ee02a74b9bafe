"""Real files with quirks. Those whose quirks bear on chunking are opened with Dask."""

import numpy as np
import pytest
import xarray as xr
from fixtures.fields import assert_same_fit, quick_fit

import xmfactor
from xmfactor import InputError

pytestmark = [
    pytest.mark.filterwarnings("ignore:The (annual|daily) cycle:xmfactor.FitWarning"),
    pytest.mark.filterwarnings("ignore::xarray.SerializationWarning"),
]
JOINING = {"data_vars": "minimal", "coords": "minimal", "compat": "override"}
UNDECODABLE = ("undecodable_time.nc", "months_since.nc")
CHUNKED = ("era5_expver.nc", "empty_step.cdf", "time_last.nc", "curvilinear_ice.nc", "all_zero.nc")


@pytest.fixture
def awkward(request, real_data):
    def read(name):
        path = real_data / "awkward" / name
        decoding = {"decode_times": name not in UNDECODABLE, "decode_timedelta": False}
        if path.is_file() and name not in CHUNKED:
            return xr.load_dataset(path, **decoding)
        paths = sorted(path.glob("*.nc"))[:12] or [path]
        data = xr.open_mfdataset(paths, **decoding, **JOINING)
        request.addfinalizer(data.close)
        return data

    return read


def assert_sound(fit):
    assert 0 <= fit.explained_variance_ratio.sum() <= 1 + 1e-6
    assert np.isfinite(fit.row_loadings).all()
    assert not np.isinf(fit.reconstruct()).any()


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("era5_valid_time.nc", {}),
        ("undecodable_time.nc", {}),
        ("constant_cells.nc", {}),
        ("constant_cells.nc", {"standardize": True}),
        ("time_last.nc", {}),
        ("pop_curvilinear.nc", {}),
        ("curvilinear_ice.nc", {}),
        ("cordex_rotated_pole", {}),
        ("sea_ice.nc", {}),
    ],
)
def test_fits_with_the_defaults(awkward, name, options):
    assert_sound(awkward(name).mfactor.fit(**options))


def test_tiny_values(awkward):
    data = awkward("era5_tiny_values.nc")
    assert_same_fit(quick_fit(data), quick_fit(data * 1e6), 1e-6)


def test_expver(awkward):
    dataset = awkward("era5_expver.nc")
    with pytest.raises(InputError, match="var='u100'"):
        dataset.mfactor.fit()
    with pytest.raises(InputError, match="expver") as caught:
        dataset.mfactor.fit("u100")
    merged = eval(str(caught.value).rpartition(" with ")[2][:-1], {"data": dataset})
    assert quick_fit(merged, var="u100").factors.notnull().all()


def test_empty_step(awkward):
    fit = awkward("empty_step.cdf").mfactor.fit()
    assert_sound(fit)
    assert fit.factors.isnull().all(["row_factor", "col_factor"]).sum() == 1


def test_uneven_months(awkward):
    data = awkward("months_since.nc")
    with pytest.raises(InputError, match="'time' is uneven"):
        data.mfactor.fit()
    fit = quick_fit(data.isel(time=slice(1, None)), rank=(1, 1), weights="coslat")
    assert "annual" in fit.summary()
    assert_sound(fit)


def test_drifting_annual(awkward):
    assert "annual" in quick_fit(awkward("drifting_annual.nc")).summary()


def test_curvilinear_weights(awkward):
    data = awkward("pop_curvilinear.nc")
    for weights in ("coslat", data.TAREA):
        assert_sound(quick_fit(data, weights=weights, rank=(1, 1)))


def test_all_zero(awkward):
    with pytest.raises(InputError, match="no variance"):
        awkward("all_zero.nc").mfactor.fit()


def test_levels(awkward):
    data = awkward("cmip6_yearly_files")
    with pytest.raises(InputError, match=r"sel\(plev="):
        data.mfactor.fit()
    assert_sound(data.isel(plev=0).mfactor.fit())


def test_moving_ice_edge(awkward):
    ice = awkward("sea_ice.nc").sic[-120:]
    fit = quick_fit(ice.where(ice > 0))
    assert_sound(fit)
    xr.testing.assert_equal(fit.reconstruct().notnull().all("time"), (ice > 0).any("time"))


def test_one_year_of_360_days(awkward):
    data = awkward("daily_360_day.nc")
    assert_sound(data.mfactor.fit())
    for seasonal in ("anomaly", "difference"):
        with pytest.raises(InputError, match="too short"):
            xmfactor.fit(data, seasonal=seasonal)


def test_daily_noleap(awkward):
    data = awkward("daily_noleap.nc").isel(time=slice(800)).thin(lat=2, lon=2)
    fit = quick_fit(data, seasonal="difference")
    assert "period 365 steps" in fit.summary()
    assert len(fit.factors) == data.sizes["time"] - 365
