"""Modes: against planted answers, EOFs and the climate indices."""

import pickle

import dask
import numpy as np
import pytest
import xarray as xr
from fixtures.planted import (
    BLOB,
    SHAPE,
    TILTED,
    correlation,
    plain_fit,
    planted,
    red,
    two_modes,
    wave,
)

import xmfactor
from xmfactor.modes.ordering import ORDERS


@pytest.fixture(scope="module")
def data():
    field = two_modes()
    field[:, :3, :3] = np.nan
    return field


@pytest.fixture(scope="module")
def fit(data):
    return plain_fit(data, weights="coslat")


def test_a_persistent_pattern_leads_a_stronger_white_one():
    rng = np.random.default_rng(0)
    field = planted(rng, (red(rng, 600, 0.8), TILTED), (2 * red(rng, 600, 0), BLOB))
    eof = np.linalg.svd(field.values.reshape(600, -1), full_matrices=False)[2][0]
    assert abs(correlation(eof, TILTED)) < 0.5
    fit = plain_fit(field, (6, 6))
    for by in ("predictability", "persistence"):
        assert correlation(fit.modes(by=by).pattern[0], TILTED) > 0.95
    assert correlation(fit.modes(1, by="variance").pattern, BLOB) > 0.95
    assert fit.modes().sizes["mode"] == 1


def test_persistence_ignores_size_and_predictability_does_not():
    rng = np.random.default_rng(0)
    weak, strong = red(rng, 1500, 0.95), red(rng, 1500, 0.7)
    fit = plain_fit(planted(rng, (0.2 * weak, TILTED), (2 * strong, BLOB), noise=0.02))
    assert correlation(fit.modes(1, by="persistence").series, weak) > 0.98
    assert correlation(fit.modes(1).series, strong) > 0.98


def test_modes_by_variance_are_the_eofs_of_the_observed_cells(fit, data):
    root = np.sqrt(np.cos(np.radians(data.lat)))
    cells = (fit.common_component() * root).fillna(0).values.reshape(len(data), -1)
    left = np.linalg.svd(cells - cells.mean(axis=0), full_matrices=False)[0]
    modes = fit.modes(4, by="variance")
    np.testing.assert_allclose(abs(modes.series), np.abs(left[:, :4]) * len(data) ** 0.5, atol=1e-7)
    whole = ((data - data.mean("time")) * root).fillna(0).values.reshape(len(data), -1)
    shares = np.sum((left[:, :4].T @ whole) ** 2, axis=1) / np.sum(whole**2)
    np.testing.assert_allclose(modes.explained_variance_ratio, shares)


@pytest.mark.parametrize("by", ORDERS)
def test_all_modes_together_are_the_field(data, by):
    data = data[:, 2:6, :4]
    fit = plain_fit(data, weights="coslat")
    modes = fit.modes(13, by=by)
    series = modes.series.values
    np.testing.assert_allclose(series.T @ series / len(series), np.eye(13), atol=1e-8)
    whole = fit.mode_field(range(1, 14), by=by)
    np.testing.assert_allclose(whole, data - data.mean("time"), atol=1e-8)
    assert modes.explained_variance_ratio.sum() == pytest.approx(1)
    part = fit.mode_field([3, 1], by=by)
    expected = (modes.series * modes.pattern).sel(mode=[1, 3]).sum("mode", skipna=False)
    np.testing.assert_allclose(part, expected, atol=1e-12)
    assert (part.dims, part.units, modes.pattern.units) == (data.dims, "degC", "degC")
    np.testing.assert_array_equal(modes.pattern[0].isnull(), data[0].isnull())


def test_persistence_finds_a_slow_cell_behind_many_larger_patterns():
    rng = np.random.default_rng(0)
    slow, weather = red(rng, 600, 0.95), 2 * red(rng, 600, 0.4, *SHAPE)
    weather[:, 3:] = 0
    cell = np.zeros(SHAPE)
    cell[6, 2] = 1
    fit = plain_fit(planted(rng, (slow, cell)) + weather, SHAPE)
    assert correlation(fit.modes(1, by="persistence").series, slow) > 0.9


@pytest.mark.parametrize("by", ORDERS)
def test_nothing_depends_on_rotation_or_on_how_many_are_asked_for(fit, by):
    modes = fit.modes(5, by=by)
    xr.testing.assert_allclose(fit.rotate().modes(5, by=by), modes, atol=1e-6)
    xr.testing.assert_allclose(fit.modes(2, by=by), modes.sel(mode=[1, 2]))


@pytest.mark.parametrize("scale", [1e-30, 1e20, -1])
def test_only_the_units_depend_on_the_scale(scale):
    ours, theirs = (plain_fit(two_modes() * factor).modes(3) for factor in (1, scale))
    theirs["pattern"] = theirs.pattern / abs(scale)
    theirs["series"] = theirs.series * np.sign(scale)
    xr.testing.assert_allclose(theirs, ours, atol=1e-6)


def test_skill_and_timescale_are_those_of_a_planted_autoregression():
    rng = np.random.default_rng(0)
    field = planted(rng, (red(rng, 8000, 0.8), TILTED), noise=0.02, freq="D")
    mode = plain_fit(field, (3, 3)).modes().sel(mode=1)
    np.testing.assert_allclose(mode.skill[:5], 0.8 ** (2 * mode.lead[:5]), atol=0.04)
    assert mode.timescale == pytest.approx(-1 / np.log(0.8), rel=0.1)
    assert mode.reproducibility > 0.99


def test_a_pattern_that_changes_halfway_is_not_reproducible():
    rng, early = np.random.default_rng(0), np.arange(400) < 200
    series = red(rng, 400, 0.8)
    field = planted(rng, (series * early, TILTED), (series * ~early, BLOB), noise=0.3)
    assert plain_fit(field).modes(1).reproducibility < 0.6


def test_summers_gaps_and_members_pair_only_their_own_steps():
    rng = np.random.default_rng(0)
    runs = xr.concat([planted(rng, (red(rng, 900, 0.9), TILTED)) for _ in range(3)], "run")
    summers = runs.sel(time=runs.time.dt.month.isin([6, 7, 8])).copy()
    summers[1, 10] = np.nan
    modes = plain_fit(summers, member_dim="run").modes(1).sel(mode=1)
    assert modes.series.dims == ("run", "time")
    assert np.argwhere(modes.series.isnull().values).tolist() == [[1, 10]]
    assert modes.skill.sel(lead=1) == pytest.approx(0.81, abs=0.06)
    assert modes.skill.sel(lead=slice(3, 9)).isnull().all()
    assert correlation(modes.pattern, TILTED) > 0.95


@pytest.mark.parametrize("seasonal", ["anomaly", "difference"])
def test_other_data_gets_its_series_with_no_refit(data, seasonal):
    fit = plain_fit(data[:240], seasonal=seasonal)
    own, longer = fit.modes(2), fit.modes(2, data=data)
    xr.testing.assert_allclose(longer.sel(time=own.time), own, atol=0.02)
    assert longer.time[-1] == data.time[-1]
    field = fit.mode_field(1, data=data)
    np.testing.assert_allclose(field, longer.series[:, 0] * longer.pattern[0], atol=1e-12)


def test_no_data_is_read_and_a_loaded_fit_gives_the_same(tmp_path):
    fit = plain_fit(wave().chunk(time=100))
    fit.save(tmp_path / "fit.nc")
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("data was read")):
        modes, cycles = fit.modes(), fit.oscillations()
    for other in (xmfactor.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        xr.testing.assert_allclose(other.modes(), modes)
        xr.testing.assert_allclose(other.oscillations(), cycles)
    for name, result in (("modes.nc", modes), ("cycles.nc", cycles)):
        result.to_netcdf(tmp_path / name)
        xr.testing.assert_identical(xr.load_dataset(tmp_path / name), result)


def test_changing_a_result_does_not_change_the_next(fit):
    first = fit.modes()
    kept = first.copy(deep=True)
    for variable in first.data_vars.values():
        variable.values[...] = 0
    xr.testing.assert_identical(fit.modes(), kept)


def test_our_names_give_way_to_the_inputs():
    modes = plain_fit(two_modes().rename(lat="mode", lon="skill")).modes(2)
    assert modes.pattern.dims == ("mode_", "mode", "skill")
    assert modes.skill_.dims == ("mode_", "lead")


def test_a_rank_of_zero_has_no_modes():
    fit = plain_fit(two_modes(), (0, 0))
    assert (fit.modes().sizes["mode"], fit.oscillations().sizes["oscillation"]) == (0, 0)


def test_many_short_members_get_an_answer():
    runs = xr.concat([wave(9, period=2.5, decay=5, seed=seed) for seed in range(40)], "run")
    fit = plain_fit(runs, member_dim="run")
    assert fit.modes().skill[0, 0] > 0.4
    assert fit.oscillations().period[0] == pytest.approx(2.5, rel=0.05)


@pytest.mark.parametrize("steps", [6, 9, 14])
def test_a_very_short_record_gets_an_answer(steps):
    fit = plain_fit(two_modes(steps))
    assert fit.modes().series.std("time").values == pytest.approx(1)
    assert "Modes:" in fit.summary()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.modes(17), "hold 16 modes, not 17"),
        (lambda fit: fit.modes(0), "at least 1"),
        (lambda fit: fit.modes(by="persistance"), "Did you mean 'persistence'"),
        (lambda fit: fit.mode_field([]), "is empty"),
        (lambda fit: fit.mode_field([1.5]), "whole number"),
    ],
)
def test_mistakes_are_named(fit, call, message):
    with pytest.raises((xmfactor.InputError, xmfactor.InputTypeError), match=message):
        call(fit)


@pytest.mark.parametrize(
    ("name", "var", "by", "index", "least"),
    [
        ("grids/oisst_pacific.nc", "sst", "predictability", "nino34", 0.93),
        ("records/ncep_slp_nh.nc", "slp", "variance", "ao", 0.95),
    ],
)
def test_the_first_mode_is_a_known_index(real_data, name, var, by, index, least):
    fit = xr.load_dataset(real_data / name).mfactor.fit(var, seasonal="anomaly", weights="coslat")
    series = fit.modes(by=by).series.sel(mode=1).to_series().to_period("M")
    known = xr.load_dataset(real_data / "records/climate_indices.nc")[index].to_series()
    assert abs(series.corr(known.to_period("M"))) > least
