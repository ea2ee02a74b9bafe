"""The parts of the default forecast, each against a plain loop or a planted truth."""

import numpy as np
import pytest
import reference
import xarray as xr
from fixtures.planted import red, two_modes
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.ndimage import uniform_filter
from scipy.signal import lfilter

import xmfactor
from xmfactor.cells.variability import DECAYS, REMEMBERED, power_sums, running_means, season_shapes
from xmfactor.forecast import dynamics, error_model
from xmfactor.forecast.cell_errors import CellErrors, Draws
from xmfactor.forecast.components import ForecastSeries
from xmfactor.forecast.forecaster import Forecaster, decay
from xmfactor.forecast.joint import JointForecaster
from xmfactor.forecast.origin import InitialCondition
from xmfactor.forecast.seasonal_var import SeasonalVar
from xmfactor.model import last_read
from xmfactor.model.schema import BYTE_UNIT, GAP, SHORT_UNIT
from xmfactor.numerics import distribution
from xmfactor.numerics.lags import Lags
from xmfactor.passes import blocks
from xmfactor.time.plan import Cycle


def test_running_means_skip_gaps_and_keep_members_apart():
    steps = np.delete(np.arange(60), [7, 20, 21, 22])
    series = np.random.default_rng(0).standard_normal((2, len(steps), 3))
    found = running_means(series.reshape(-1, 3), Lags.of(steps, 1, 2)).reshape(-1, *series.shape)
    spaced = np.zeros((2, 60, 3))
    spaced[:, steps] = series
    for mean, kept in zip(found, DECAYS, strict=True):
        assert_allclose(mean, lfilter([1 - kept], [1, -kept], spaced, 1)[:, steps], atol=1e-5)


@pytest.mark.parametrize("chunks", [None, {"time": 7, "lat": 4, "lon": 3}])
def test_what_a_fit_keeps_of_the_cells_equals_plain_formulas(chunks, monkeypatch):
    monkeypatch.setattr(last_read, "_SAMPLED_CELLS", (0, 11, 11))
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 700)
    data = reference.labelled(reference.planted(90, (6, 7)))
    data[:, :2, :2] = data[3::5, 4, ::2] = np.nan
    fit = (data.chunk(chunks) if chunks else data).mfactor.fit(rank=(2, 2), solver="streaming")
    arrays, residual = fit.state.arrays, fit.residuals().values
    anomaly, observed = data.values - arrays["cell_level"], ~np.isnan(data.values).all(axis=0)
    for name, values in (("anomaly", anomaly), ("residual", residual)):
        deviation = np.sqrt(np.nanmean(values[:, observed] ** 2, axis=0))
        assert_allclose(arrays[f"{name}_deviation"][observed], deviation)
    means = [lfilter([1 - d], [1, -d], np.nan_to_num(residual), 0)[-1] for d in DECAYS]
    assert_allclose(np.vstack([arrays["last_residual"], *arrays["residual_means"]]), means, 0, 1e-9)
    fields = arrays["sampled_fields"] * BYTE_UNIT * arrays["anomaly_deviation"]
    assert_allclose(
        fields,
        np.nan_to_num(anomaly[arrays["sampled_steps"]]),
        0,
        BYTE_UNIT * arrays["anomaly_deviation"].max(),
    )
    filled = np.nan_to_num(np.where(np.isnan(anomaly), fit.common_component(), anomaly))
    counts = np.maximum(uniform_filter(observed * 1.0, 3, mode="constant"), 0.01)
    around = uniform_filter(filled, (1, 3, 3), mode="constant") / counts
    packed, scale = arrays["sample_series"][0], arrays["sample_scale"][:, None] * SHORT_UNIT
    expected = np.reshape([anomaly, around], (2, 90, -1))[..., arrays["sample_position"]]
    assert_allclose(np.where(packed == GAP, np.nan, packed * scale), expected, 0, scale.max())


def test_seasonal_spread_and_skew_are_found_where_real_and_not_in_noise():
    rng, parts = np.random.default_rng(0), np.arange(600) % 12
    sizes = 1 + 0.6 * np.cos(np.arange(12) * np.pi / 6)
    found = []
    for values in (rng.gamma(4, size=(600, 200)) * sizes[parts, None], rng.normal(size=(600, 200))):
        found.append(season_shapes(power_sums(values, parts, 12)))
    assert_allclose(found[0][0].mean(axis=1), sizes / np.sqrt(np.mean(sizes**2)), atol=0.07)
    assert 0.7 < found[0][1].mean() < 1.1
    assert_allclose(found[1][0], 1, atol=0.05)
    assert np.abs(found[1][1]).max() < 0.15


def test_seasonal_dynamics_recover_a_planted_cycle_of_persistence():
    slopes = 0.5 + 0.4 * np.cos(np.arange(6000) * np.pi / 6)
    series = np.random.default_rng(0).standard_normal((6000, 1))
    for step in range(5999):
        series[step + 1] += slopes[step] * series[step]
    steps = np.arange(6000)
    model = SeasonalVar(series, Lags.of(steps, 1), Cycle(12))
    impulse = np.eye(REMEMBERED)[None, :, -1:]
    found = [model.forecast(impulse, month, 1).item() for month in range(12)]
    assert_allclose(found, slopes[:12], atol=0.06)


def test_neighbours_count_on_a_smooth_grid_and_not_once_it_is_shuffled():
    rng = np.random.default_rng(0)
    smooth = uniform_filter(rng.standard_normal((300, 16, 16)), (1, 5, 5), mode="wrap")
    values = 3 * lfilter([1], [1, -0.7], smooth, 0) + rng.standard_normal(smooth.shape)
    shuffled = values.reshape(300, -1)[:, rng.permutation(256)].reshape(values.shape)
    weights = [
        JointForecaster(reference.labelled(each).mfactor.fit(rank=(1, 1)).joint, "auto")
        .train(0)
        .weights
        for each in (values, shuffled)
    ]
    assert weights[0][0, -2] > 0.25
    assert weights[1][0, -2] < 0.03


def test_white_noise_is_forecast_as_its_mean():
    data = reference.labelled(np.random.default_rng(0).standard_normal((120, 10, 12)))
    forecast = data.mfactor.fit(rank=(3, 3)).forecast(3, anomaly=True).forecast
    assert float(np.sqrt((forecast**2).mean())) < 0.1


def test_an_empty_last_step_counts_as_a_longer_lead():
    data = reference.labelled(reference.planted(100, (5, 6)))
    fit = data[:80].mfactor.fit(rank=(2, 2))
    emptied = data.where(data.time < data.time[-1])
    expected = fit.forecast(3, history=data[:-1]).isel(time=[1, 2]).reset_coords(drop=True)
    xr.testing.assert_allclose(fit.forecast(2, history=emptied).reset_coords(drop=True), expected)


@pytest.mark.parametrize("skew", [-1.5, 0.0, 0.4, 2.0])
def test_the_error_distribution_has_its_moments_and_its_crps(skew):
    skew, normal = np.array(skew), np.linspace(-9, 9, 20001)
    values, density = distribution.skewed(normal, skew), stats.norm.pdf(normal)
    moments = [integrate.trapezoid(values**power * density, normal) for power in (1, 2, 3)]
    assert_allclose(moments, [0, 1, skew], atol=1e-5)
    for outcome in (-7.0, -0.5, 1.0, 6.0):
        # The CRPS is twice the mean pinball loss over all quantiles.
        loss = ((outcome < 2 * values) - stats.norm.cdf(normal)) * (2 * values - outcome)
        expected = 2 * integrate.trapezoid(loss * density, normal)
        assert_allclose(distribution.crps(np.array(outcome), np.array(2.0), skew), expected, 1e-5)


@pytest.mark.parametrize("lead", [1, 2, 3, 6, 13, 1001])
def test_decay_is_a_power(lead):
    slopes = np.array([-1, -0.9, 0, 0.5, 0.999, 1])
    assert_allclose(decay(slopes, lead), slopes**lead)


def test_a_clean_oscillation_is_not_damped():
    rng = np.random.default_rng(0)
    wave = np.sin(np.arange(212) / 3)[:, None, None] * np.outer(*rng.normal(size=(2, 6)))
    data = xr.DataArray(wave + 0.01 * rng.normal(size=wave.shape), dims=("time", "lat", "lon"))
    error = data[:200].mfactor.fit(rank=(1, 1)).forecast(12).forecast - wave[200:]
    assert float((error**2).mean()) < 0.02 * np.mean(wave**2)


def test_a_doubtful_trend_stops_and_its_value_at_the_origin_fades():
    fit = two_modes(120).mfactor.fit(rank=(2, 2), detrend=True)
    sure, doubtful = (
        xmfactor.FactorFit(fit.state.updated({"trend_reliability": np.array(share)})).forecast(3)
        for share in (1.0, 0.4)
    )
    slope, memory = fit.state.arrays["cell_trend"], fit.state.arrays["anomaly_persistence"]
    for lead in (1, 2, 3):
        # The trend is zero in the middle of the record, 59.5 steps before its end.
        by_chance, real = slope * 59.5 * memory**lead, slope * (59.5 + lead)
        change = (doubtful - sure).forecast[lead - 1]
        np.testing.assert_allclose(change, 0.6 * (by_chance - real), atol=1e-10)


def test_samples_keep_their_spread_when_their_sources_are_correlated():
    state = two_modes(120).mfactor.fit(rank=(2, 2)).state
    state = state.updated({"season_skew": 0 * state.arrays["season_skew"]})
    forecaster = Forecaster(state, "auto", ForecastSeries.of(state))
    forecast = forecaster.forecast(InitialCondition.from_training(state), np.array([120]))
    model, variances = forecaster.error_model, []
    errors, count = CellErrors(model, np.s_[:, :]), model.n_sources
    for link in (0, 0.8):
        covariance = np.eye(count)
        covariance[:4, 4:8] = covariance[4:8, :4] = link * np.eye(4)
        # These few samples have exactly that covariance.
        sources = np.sqrt(count) * np.linalg.cholesky(covariance).T[:, None, None]
        draws = Draws(sources, slice(None), covariance[None, :4, 4:])
        variances.append(np.mean(errors.samples(forecast, draws) ** 2, axis=1))
    np.testing.assert_allclose(variances[1], variances[0], rtol=1e-5)


def test_a_named_var_is_a_ridge_regression_that_shrinks_later_lags_more():
    rng = np.random.default_rng(0)
    series = red(rng, 203, 0.7, 3) @ rng.normal(size=(3, 3))
    past, present = np.hstack([series[3 - lag : -lag] for lag in (1, 2, 3)]), series[3:]
    found = dynamics._shrunk_vars([(2, 3, 15.0)], dynamics._NormalEquations.of(past, present))

    axes = np.linalg.svd(past[:, :3])[2].T
    y, first, second = present @ axes, past[:, :3] @ axes, past[:, 3:6] @ axes
    shared = np.sum(y * first) / np.sum(first**2)
    own = shared + (np.sum(y * first, 0) / np.sum(first**2, 0) - shared) * 200 / 215
    penalties = np.diag(15 * np.outer([1, 4], np.mean(first**2, 0)).ravel())
    design = np.hstack([first, second])
    slopes = np.linalg.solve(design.T @ design + penalties, design.T @ (y - own * first))
    expected = (own * first + design @ slopes) @ axes.T
    np.testing.assert_allclose(past[:, :6] @ found, expected, atol=1e-6)


def test_a_window_longer_than_the_period_of_differences_takes_its_steps_from_the_history():
    data = two_modes(120)
    fit = data.isel(time=slice(100)).mfactor.fit(rank=(2, 2), seasonal="difference", period=4)
    step, mean = (fit.forecast(1, history=data, window=n).forecast[0].values for n in (1, 7))
    assert_allclose(mean, (data.isel(time=slice(-6, None)).sum("time").values + step) / 7)


def test_moving_averages_of_the_same_shocks_have_the_stated_correlations():
    rng, leads = np.random.default_rng(0), np.array([1, 2, 5])
    responses = np.vstack([np.ones(3), rng.normal(size=(3, 3))])
    shocks = np.repeat(rng.normal(size=(40_000, 5, 1)), 3, axis=2)
    sources = error_model.moving_averages(responses, leads, shocks)
    found = error_model.shock_correlations(responses, leads)
    assert_allclose(found, np.mean(sources * sources[..., -1:], axis=0), atol=0.03)
