"""Oscillations: against planted waves, red noise and the known periods."""

import numpy as np
import pytest
import xarray as xr
from fixtures.planted import (
    BLOB,
    CRESTS,
    TILTED,
    correlation,
    plain_fit,
    planted,
    red,
    turning,
    wave,
)
from scipy import ndimage

from xmfactor.modes.oscillations import find_cycles
from xmfactor.numerics.lags import Lags
from xmfactor.numerics.linalg import principal_scores


def cycles_of(series):
    return find_cycles(
        principal_scores(series - series.mean(0)), Lags.of(np.arange(len(series)), 1)
    )


def test_a_travelling_wave_is_recovered_whole():
    field = wave(3000, period=20, decay=30)
    found = plain_fit(field).oscillations().squeeze("oscillation")
    assert found.period_lower < found.period < found.period_upper
    assert found.period == pytest.approx(20, rel=0.05)
    assert found.decay_time == pytest.approx(30, rel=0.3)
    first, second = found.pattern
    rebuilt = found.amplitude * (np.cos(found.phase) * first + np.sin(found.phase) * second)
    left = (
        ((field - field.mean("time") - rebuilt) ** 2).sum() / field.var("time").sum() / len(field)
    )
    assert left < 0.03
    assert found.explained_variance_ratio == pytest.approx(1 - left.item(), abs=0.002)
    assert np.median(np.diff(np.unwrap(found.phase))) == pytest.approx(2 * np.pi / 20, rel=0.1)
    # The second stage is the first moved a quarter of a wavelength on, and not back.
    alike = np.vdot(CRESTS, first - 1j * second)
    assert abs(alike) > 0.98 * np.linalg.norm(CRESTS) * np.linalg.norm(found.pattern)
    assert first.var() >= second.var() * 0.99


@pytest.mark.parametrize(("decay", "noise"), [(20, 0.3), (20, 1), (np.inf, 0.5)])
def test_red_noise_in_the_waves_own_patterns_does_not_bias_the_period(decay, noise):
    found = []
    for rng in map(np.random.default_rng, range(100)):
        amplitude = turning(rng, 480, 17, decay) + noise * red(rng, 480, 0.8, 2) @ [1, 1j]
        found += [each for _, each in cycles_of(np.column_stack([amplitude.real, amplitude.imag]))]
    period, lower, upper = np.transpose([each.periods for each in found])
    assert len(found) >= 95
    assert 0.82 <= np.mean((lower < 17) & (upper > 17)) <= 0.97
    assert np.mean(period) == pytest.approx(17, rel=0.02)
    assert np.median([each.damping for each in found]) == pytest.approx(1 / decay, abs=0.01)


@pytest.mark.parametrize(
    "prepare",
    [
        lambda noise: noise,
        lambda noise: noise[:70],
        lambda noise: noise + np.linspace(-2, 2, 400)[:, None] ** np.arange(6),
        lambda noise: np.cumsum(noise, axis=0),
        lambda noise: noise[12:] - noise[:-12],
        lambda noise: ndimage.uniform_filter1d(noise, 3, axis=0),
    ],
    ids=["plain", "short", "trends", "random_walks", "differences", "running_mean"],
)
def test_red_noise_seldom_oscillates(prepare):
    draws = map(np.random.default_rng, range(30))
    assert np.mean([bool(cycles_of(prepare(red(rng, 400, 0.7, 6)))) for rng in draws]) <= 0.1


def test_a_weak_wave_is_found_behind_stronger_red_noise():
    rng = np.random.default_rng(0)
    amplitude = 0.3 * turning(rng, 600, 12, 30)
    (cycle,) = cycles_of(np.column_stack([red(rng, 600, 0.7, 8), amplitude.real, amplitude.imag]))
    assert cycle[1].periods[0] == pytest.approx(12, rel=0.05)


def test_two_cycles_in_the_record_are_too_few():
    assert plain_fit(wave(200, period=100, decay=np.inf)).oscillations().period.size == 0
    assert plain_fit(wave(400, period=100, decay=np.inf)).oscillations().period.size == 1


def test_a_cycle_is_not_extrapolated_from_short_seasons():
    field = wave(1200, period=30, decay=8)
    assert plain_fit(field).oscillations().period.size == 1
    assert plain_fit(field[field.time.dt.month <= 4]).oscillations().period.size == 0


def test_a_regular_cycle_that_hardly_travels_gets_its_true_period():
    """Like an annual cycle: noise swamps the second stage, and biases the autoregression."""
    rng, angle = np.random.default_rng(0), 2 * np.pi * np.arange(480) / 12
    series = np.column_stack([np.cos(angle), np.sin(angle)]) + red(rng, 480, 0.3, 2) * [0.1, 0.8]
    np.testing.assert_allclose(cycles_of(series)[0][1].periods, 12, rtol=0.01)


def test_the_stronger_of_two_waves_is_first():
    rng = np.random.default_rng(0)
    parts = (
        (turning(rng, 900, 30, 40), CRESTS),
        (0.5 * turning(rng, 900, 7, 10), TILTED + 1j * BLOB),
    )
    found = plain_fit(planted(rng, *parts), (5, 6)).oscillations()
    np.testing.assert_allclose(found.period, [30, 7], rtol=0.1)


@pytest.mark.parametrize("decay", [30, np.inf])
def test_gaps_and_members_do_not_shorten_the_period(decay):
    runs = xr.concat([wave(600, 20, decay, seed) * (-1) ** seed for seed in range(2)], "run")
    winters = runs.sel(time=runs.time.dt.month <= 7)
    found = plain_fit(winters, member_dim="run").oscillations()
    assert found.period[0] == pytest.approx(20, rel=0.06)
    assert found.phase.dims == ("run", "time", "oscillation")


def test_rotation_and_scale_change_nothing_and_new_data_gets_a_phase():
    field = wave(400)
    fit = plain_fit(field[:300])
    found = fit.oscillations()
    xr.testing.assert_allclose(fit.rotate().oscillations(), found, atol=1e-7)
    small = plain_fit(field[:300] * 1e-20).oscillations()
    xr.testing.assert_allclose(small.assign(pattern=small.pattern * 1e20), found, atol=1e-7)
    later = fit.oscillations(data=field)
    xr.testing.assert_allclose(later.sel(time=found.time), found, atol=1e-7)
    truth = np.abs(turning(np.random.default_rng(0), 400, 20, 30))
    assert correlation(later.amplitude[300:], truth[300:]) > 0.95


def test_known_periods(real_data):
    def period(data, **options):
        return data.mfactor.fit(**options).oscillations().period[0]

    sst = xr.load_dataset(real_data / "grids/oisst_pacific.nc").sst
    assert 36 < period(sst, seasonal="anomaly", weights="coslat") < 60
    sst = xr.load_dataset(real_data / "outlooks/ersst_v5_pacific.nc").sst
    assert 36 < period(sst, seasonal="anomaly", weights="coslat") < 60
    winds = xr.load_dataset(real_data / "records/qbo_radiosonde.nc").u.dropna("level")
    assert 26 < period(winds) < 30
    rmm = xr.load_dataset(real_data / "records/rmm_index.nc")[["rmm1", "rmm2"]]
    assert 40 < period(rmm.sel(time=slice("1979", "2022")).to_array("index")) < 65
