"""What a FactorFit promises of its members."""

import pickle

import numpy as np
import pytest
import reference
import xarray as xr
from numpy.testing import assert_allclose

import xmfactor


@pytest.fixture(scope="module")
def data():
    return reference.labelled(reference.planted(120, (7, 9), (2, 3)))


@pytest.fixture(scope="module", params=[None, "anomaly", "difference"])
def fit(data, request):
    options = {"detrend": True, "standardize": True, "weights": "coslat"}
    return data.mfactor.fit(rank=(2, 3), seasonal=request.param, **options)


def test_loadings_are_orthonormal_and_signed(fit):
    for loadings, dims in (
        (fit.row_loadings, ("lat", "row_factor")),
        (fit.col_loadings, ("lon", "col_factor")),
    ):
        values = loadings.values
        assert loadings.dims == dims
        assert_allclose(values.T @ values, np.eye(values.shape[1]), atol=1e-12)
        assert (values.max(axis=0) == np.abs(values).max(axis=0)).all()
        assert loadings[dims[1]].values.tolist() == list(range(1, values.shape[1] + 1))


def test_the_parts_fit_together(fit, data):
    assert_allclose(fit.reconstruct() + fit.residuals(), data.sel(time=fit.factors.time))
    xr.testing.assert_allclose(fit.transform(data), fit.factors, atol=1e-10)
    xr.testing.assert_allclose(fit.inverse_transform(fit.factors), fit.reconstruct())
    standard = fit.factors / fit.factors.std("time")
    summed = (fit.patterns() * standard).sum(["row_factor", "col_factor"])
    assert_allclose(summed.transpose(*data.dims), fit.common_component(), atol=1e-10)
    assert fit.patterns().attrs["units"] == fit.residuals().attrs["units"] == "K"


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("solver", ["exact", "streaming"])
def test_explained_variance_is_one_less_the_residuals_share(data, masked, solver):
    data = data.where((data.lat < 30) | (data.lon < 200)) if masked else data
    fit = data.mfactor.fit(rank=(2, 3), noise_rank=(1, 1), weights="coslat", solver=solver)
    weights = np.cos(np.deg2rad(data.lat))
    left = (weights * fit.residuals() ** 2).sum() / (
        weights * (data - data.mean("time")) ** 2
    ).sum()
    assert float(fit.explained_variance_ratio.sum()) == pytest.approx(1 - float(left))


def test_selected_factors_make_their_own_part_of_the_field(data):
    fit = data.mfactor.fit(rank=(2, 3))
    one = fit.factors.sel(row_factor=2, col_factor=1)
    expected = one * fit.row_loadings.sel(row_factor=2) * fit.col_loadings.sel(col_factor=1)
    assert_allclose(fit.inverse_transform(one) - data.mean("time"), expected, atol=1e-10)


def test_later_steps_are_differenced_against_the_training_data(data):
    fit = data[:100].mfactor.fit(rank=(2, 3), seasonal="difference")
    whole = fit.transform(data)
    xr.testing.assert_allclose(fit.transform(data[100:]), whole[88:])
    xr.testing.assert_allclose(fit.transform(data[103]), whole[91:92])
    back = fit.inverse_transform(whole[88:], history=data)
    assert reference.relative_error(back, data[100:]) < 0.3


def test_a_fit_is_immutable_and_can_be_pickled(data):
    fit = data.mfactor.fit(rank=(2, 3))
    before = fit.factors
    fit.factors.values[:] = 0
    fit.diagnostics.attrs.clear()
    with pytest.raises(AttributeError):
        fit.rank = (1, 1)
    xr.testing.assert_identical(pickle.loads(pickle.dumps(fit)).factors, before)
    xr.testing.assert_identical(xmfactor.fit(data, rank=(2, 3)).factors, before)


def test_varimax_keeps_the_common_component_and_finds_simple_structure(fit, data):
    rotated = fit.rotate()
    xr.testing.assert_allclose(rotated.common_component(), fit.common_component())
    xr.testing.assert_allclose(rotated.transform(data), rotated.factors, atol=1e-10)
    assert_allclose(rotated.explained_variance_ratio.sum(), fit.explained_variance_ratio.sum())
    loadings, angles = fit.row_loadings.values, np.linspace(0, np.pi / 2, 2000)
    turns = ([[np.cos(a), -np.sin(a)], [np.sin(a), np.cos(a)]] for a in angles)
    best = max(np.var((loadings @ turn) ** 2, axis=0).sum() for turn in turns)
    assert np.var(rotated.row_loadings.values**2, axis=0).sum() == pytest.approx(best, rel=1e-5)


def test_intervals_cover_the_rotated_truth():
    covered = {"white": [], "red": []}
    for seed in range(40):
        truth = xmfactor.simulate(500, (7, 7), random_state=seed)
        fit = truth.mfactor.fit(rank=(2, 3), noise_rank=(0, 0), tol=1e-5)
        for residuals, shares in covered.items():
            errors = fit.loading_errors(residuals=residuals)
            for side in ("row", "col"):
                true = truth[f"{side}_loadings"].values
                target = true @ np.linalg.lstsq(true, getattr(fit, f"{side}_loadings").values)[0]
                lower, upper = (errors[f"{side}_{end}"].values for end in ("lower", "upper"))
                shares.append(np.mean((lower <= target) & (target <= upper)))
    assert all(0.90 <= np.mean(shares) <= 0.98 for shares in covered.values())


def test_red_residuals_widen_the_errors_to_their_true_size():
    ratios = []
    for seed in range(8):
        truth = xmfactor.simulate(
            1000, (20, 20), noise_rank=(0, 0), red_noise=0.7, random_state=seed
        )
        fit = truth.mfactor.fit(rank=(2, 3))
        true = truth.row_loadings.values
        error = fit.row_loadings - true @ np.linalg.lstsq(true, fit.row_loadings.values)[0]
        sizes = (fit.loading_errors(residuals=r).row_standard_error for r in ("white", "red"))
        ratios.append([float(((error / size) ** 2).mean()) for size in sizes])
    white, red = np.mean(ratios, axis=0)
    assert white > 1.8
    assert 0.8 < red < 1.4


def test_norths_rule_flags_twins_only():
    rng = np.random.default_rng(0)
    series = rng.standard_normal((3000, 3))
    for t in range(1, 3000):
        series[t] += 0.7 * series[t - 1]
    series = np.linalg.qr(series)[0] * [3000, 900, 900]
    rows = np.linalg.qr(rng.standard_normal((8, 3)))[0]
    values = (series @ rows.T)[:, :, None] * np.ones(5) + rng.standard_normal((3000, 8, 5))
    fit = xr.DataArray(values, dims=("time", "y", "x")).mfactor.fit(rank=(3, 1))
    assert fit.loading_errors().row_unresolved.values.tolist() == [False, True, True]
    assert "row factors 2, 3" in " ".join(repr(fit).split())


def test_an_annual_cycle_that_was_left_in_warns(data):
    cycle = 30 * np.cos(np.pi * data.time.dt.month / 6) * np.cos(np.deg2rad(data.lat))
    with pytest.warns(xmfactor.FitWarning, match="annual cycle.*seasonal=") as caught:
        (data + cycle).mfactor.fit(rank=(2, 2))
    assert caught[0].filename == __file__
    (data + cycle).mfactor.fit(rank=(2, 2), seasonal="anomaly")


def test_an_iteration_that_is_cut_short_warns(data):
    with pytest.warns(xmfactor.ConvergenceWarning, match="max_iter"):
        fit = data.mfactor.fit(rank=(2, 3), max_iter=1)
    assert not fit.diagnostics.attrs["converged"]
    assert "NOT converged" in repr(fit)


@pytest.mark.parametrize("red_noise", [0, 0.6])
def test_simulation_is_the_same_in_chunks_and_has_the_stated_noise(red_noise):
    options = {"red_noise": red_noise, "noise_rank": (0, 0), "strength": (0.6, 0.2)}
    whole = xmfactor.simulate(300, (30, 40), **options)
    lazy = xmfactor.simulate(300, (30, 40), chunks=47, **options)
    assert lazy.y.chunks[0][0] == 47
    xr.testing.assert_allclose(lazy, whole, atol=1e-12)
    noise = (whole.y - whole.common).values
    assert noise.var() == pytest.approx(1, abs=0.02)
    assert np.mean(noise[1:] * noise[:-1]) == pytest.approx(red_noise, abs=0.02)
    sizes = abs(whole.row_loadings) * 30**0.3
    assert 1 <= sizes.min() < sizes.max() <= 2


def test_steps_with_no_stamps_are_not_placed_by_guessing(data):
    bare = data.drop_vars("time")
    fit = bare.mfactor.fit(rank=(2, 3), seasonal="anomaly", period=12)
    assert_allclose(fit.transform(bare), fit.factors, atol=1e-10)
    with pytest.raises(xmfactor.InputError, match="assign_coords"):
        fit.transform(bare[5:])
    differenced = bare.mfactor.fit(rank=(2, 3), seasonal="difference", period=12)
    assert_allclose(differenced.inverse_transform(differenced.factors), differenced.reconstruct())


def test_differences_are_never_added_to_another_member(data):
    runs = xr.concat([data, 2 * data], "run").assign_coords(run=["a", "b"])
    fit = runs.mfactor.fit(rank=(2, 3), seasonal="difference", member_dim="run")
    swapped = runs.isel(run=[1, 0])
    with pytest.raises(xmfactor.InputError, match="history="):
        fit.inverse_transform(fit.transform(swapped))
    back = fit.inverse_transform(fit.transform(swapped), history=swapped)
    xr.testing.assert_allclose(back.sortby("run"), fit.reconstruct())


def test_a_node_of_a_tree_has_the_accessor_and_follows_changes():
    field = xmfactor.simulate(80, (5, 6)).y
    tree = xr.DataTree.from_dict({"run": field.to_dataset()})
    expected = field.mfactor.fit(rank=(1, 1)).factors.values
    np.testing.assert_allclose(tree["run"].mfactor.fit(rank=(1, 1)).factors, expected)
    tree["run"]["y"] = 2 * field
    np.testing.assert_allclose(tree["run"].mfactor.fit(rank=(1, 1)).factors, 2 * expected)
