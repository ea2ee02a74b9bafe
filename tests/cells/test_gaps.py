"""Land masks and missing values."""

import numpy as np
import pytest
import reference
import xarray as xr
from numpy.testing import assert_allclose

import xmfactor
from xmfactor import subspace_distance


def worst_distance(fit, truth):
    return max(
        subspace_distance(fit.row_loadings, truth.row_loadings),
        subspace_distance(fit.col_loadings, truth.col_loadings),
    )


@pytest.mark.parametrize(("seed", "solver"), [(0, "exact"), (1, "streaming"), (2, "streaming")])
def test_land_does_not_leak_into_the_loadings(seed, solver):
    truth, land = (
        xmfactor.simulate(400, (40, 60), random_state=seed),
        reference.land((40, 60), 0.3, seed),
    )
    fit = truth.y.where(~land).mfactor.fit(solver=solver)
    assert fit.rank == (2, 3)
    assert worst_distance(fit, truth) < 0.04
    common = truth.common - truth.common.mean("time")
    assert reference.relative_error(fit.common_component(), common) < 0.05
    for result in (fit.reconstruct(), fit.patterns(), fit.forecast(1).lower):
        assert (result.isnull() == land).all()


@pytest.mark.parametrize("seed", range(2))
def test_scattered_gaps_are_filled_with_the_common_component(seed):
    truth = xmfactor.simulate(400, (40, 60), random_state=seed)
    gaps = np.random.default_rng(seed).random(truth.y.shape) < 0.3
    fit = truth.y.where(~gaps).mfactor.fit()
    assert fit.rank == (2, 3)
    assert worst_distance(fit, truth) < 0.03
    filled = fit.reconstruct()
    assert filled.notnull().all()
    assert reference.relative_error(filled.values[gaps], truth.common.values[gaps]) < 0.05
    assert (fit.residuals().isnull() == gaps).all()


def test_a_mask_that_moves_with_the_seasons():
    truth = xmfactor.simulate(240, (20, 30), strength=(0.2, 0.4))
    edge = 15 + 4 * np.sin(np.arange(240) * np.pi / 6)
    ice = xr.DataArray(np.arange(20) > edge[:, None], dims=("time", "lat")) & (truth.lon < 180)
    fit = truth.y.where(~ice).mfactor.fit(rank=(2, 3))
    assert worst_distance(fit, truth) < 0.04
    assert (fit.reconstruct().isnull() == ice.all("time")).all()


def test_rows_and_columns_of_land_are_as_if_absent():
    data = reference.labelled(reference.planted(120, (8, 9)))
    masked = data.copy()
    masked[:, 2], masked[:, :, 5] = np.nan, np.nan
    options = {"rank": (2, 2), "noise_rank": (1, 1)}
    fit = masked.mfactor.fit(**options)
    expected = data.drop_isel(lat=2, lon=5).mfactor.fit(**options)
    assert_allclose(fit.factors, expected.factors, atol=1e-7)
    assert_allclose(fit.row_loadings[2], 0, atol=1e-12)


@pytest.mark.parametrize("seasonal", [None, "anomaly", "difference"])
def test_reconstruction_and_residuals_add_up_around_gaps(seasonal):
    values = reference.planted(96, (6, 7))
    values[np.random.default_rng(0).random(values.shape) < 0.1] = np.nan
    values[:, 0, 0] = np.nan
    data = reference.labelled(values)
    fit = data.mfactor.fit(rank=(2, 2), seasonal=seasonal)
    assert_allclose(fit.reconstruct() + fit.residuals(), data.sel(time=fit.factors.time))
    assert (fit.reconstruct().isnull() == data.isnull().all("time")).all()
    assert int(fit.forecast(14).forecast.isnull().sum()) == 14
    assert_allclose(fit.transform(data), fit.factors, atol=1e-9)


def test_new_data_may_have_gaps_that_the_training_data_did_not():
    truth = xmfactor.simulate(300, (20, 30))
    fit = truth.mfactor.fit(rank=(2, 3))
    holed = truth.y.where(np.random.default_rng(0).random(truth.y.shape) > 0.3)
    assert reference.relative_error(fit.transform(holed), fit.factors) < 0.02


def test_a_field_without_noise_is_completed():
    truth, land = xmfactor.simulate(100, (20, 30)), reference.land((20, 30), 0.25, 1)
    fit = truth.common.where(~land).mfactor.fit(rank=(2, 3))
    assert worst_distance(fit, truth) < 2e-3


@pytest.mark.parametrize("seed", range(8))
def test_a_fill_cannot_outgrow_the_field(seed):
    rng = np.random.default_rng(seed)
    showers = rng.exponential(size=(20, 7, 5)) * (rng.random((20, 7, 5)) < 0.05)
    showers[:, rng.random((7, 5)) < 0.45] = np.nan
    fit = reference.labelled(showers).mfactor.fit(rank=(1, 1), method="one-step")
    assert fit.explained_variance_ratio.sum() >= 0
