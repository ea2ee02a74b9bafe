"""A series of vectors, such as stations or a mesh, is one column inside and has none outside."""

from itertools import cycle

import numpy as np
import pytest
import xarray as xr
from fixtures.fields import clean, quick_fit

import xmfactor
from xmfactor import InputError


def stations():
    cells = clean().stack(station=["lat", "lon"]).reset_index("station")
    return cells.assign_coords(station=[f"s{number}" for number in range(30)])


def vector_fit(data, **options):
    return quick_fit(data, **{"rank": (3, 1), **options})


FORMS = {
    "stations": lambda f: f,
    "time last": lambda f: f.T,
    "no labels": lambda f: f.drop_vars(["station", "lat", "lon"]),
    "our name": lambda f: f.rename(station="single_column"),
    "chunks": lambda f: f.chunk(time=30, station=7),
    "gaps": lambda f: f.where(f < 5),
}


@pytest.mark.parametrize(("form", "seasonal"), list(zip(FORMS, cycle(["anomaly", "difference"]))))
def test_vectors_give_the_fit_of_one_column_in_their_own_shape(form, seasonal, tmp_path):
    data = FORMS[form](stations())
    fit = vector_fit(data.to_dataset(), seasonal=seasonal)
    column = vector_fit(data.expand_dims("one", -1), seasonal=seasonal, col_dim="one")
    fit.save(tmp_path / "fit.nc")
    for name in ("reconstruct", "residuals", "common_component"):
        xr.testing.assert_allclose(getattr(fit, name)(), getattr(column, name)().squeeze("one"))
    for either in (fit, xmfactor.load(tmp_path / "fit.nc")):
        xr.testing.assert_allclose(either.transform(data), column.factors)
        xr.testing.assert_allclose(either.patterns(), column.patterns().squeeze("one"))
        ahead = either.forecast(2, history=None if either is fit else data)
        xr.testing.assert_allclose(ahead, column.forecast(2).squeeze("one"))
        assert either.inverse_transform(either.factors, history=data).dims == data.dims
        assert either.col_loadings.dims == ("col_factor",)


def test_weights_members_and_new_data_follow_the_stations():
    data = stations()
    fit = vector_fit(data, weights="coslat")
    by_hand = vector_fit(data * np.sqrt(np.cos(np.deg2rad(data.lat))))
    np.testing.assert_allclose(fit.row_loadings, by_hand.row_loadings, atol=1e-9)
    np.testing.assert_allclose(fit.transform(data[5, ::-1]), fit.factors[5:6], atol=1e-9)
    with pytest.raises(InputError, match="different grid"):
        fit.transform(data[:, 1:])
    pooled = vector_fit(xr.concat([data, -data], "run"), member_dim="run")
    assert pooled.forecast(1).forecast.dims == ("run", "time", "station")
    across = quick_fit(data, col_dim="station", rank=(1, 3))
    np.testing.assert_allclose(across.col_loadings, vector_fit(data).row_loadings, atol=1e-9)
    assert across.transform(data).shape == (72, 1, 3)


def test_the_other_results_have_no_column():
    data = stations()
    fit = vector_fit(data)
    assert fit.modes().pattern.dims == ("mode", "station")
    assert "single_column" not in str(fit.summary())
    assert set(fit.loading_errors().dims) == {"station", "row_factor", "col_factor"}
    assert data.mfactor.backtest(2, rank=(3, 1)).skill_map.dims == ("model", "step", "station")
