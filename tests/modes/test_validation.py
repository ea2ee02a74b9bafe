"""Held-out skill: against plain loops, and against what noise allows."""

import numpy as np
import pytest
import xarray as xr
from fixtures.planted import BLOB, SHAPE, TILTED, plain_fit, planted, red, turning, two_modes


def autoregression(series, steps):
    """Least squares on the pairs of consecutive ``steps``, with no singular value above 1."""
    past = [t for t in steps if t + 1 in steps]
    slopes = np.linalg.lstsq(series[past], series[np.add(past, 1)])[0]
    left, values, right = np.linalg.svd(slopes)
    return left @ np.diag(np.minimum(values, 1)) @ right, len(past)


def modes_from(factors, steps):
    """The modes by predictability at every step, from the mean and dynamics of ``steps``."""
    centred = factors - factors[steps].mean(axis=0)
    _, sizes, axes = np.linalg.svd(centred[steps] / np.sqrt(len(steps)), full_matrices=False)
    white = centred @ axes.T / sizes
    slopes, total = autoregression(white, steps)[0], 0
    for lead in range(1, 7):
        power = np.linalg.matrix_power(slopes, lead)
        total += (power + power.T) @ np.diag(sizes**2) @ (power + power.T)
    return white @ np.linalg.eigh(total)[1][:, ::-1]


def skill_by_loops(fit, leads):
    """``(mode, lead)``, for a fit of a full grid with no seasons."""
    factors = fit.factors.values.reshape(len(fit.factors), -1)
    n_steps, count = factors.shape
    whole = modes_from(factors, list(range(n_steps)))
    errors, squares = np.zeros((2, 2, count, leads))
    for test in np.split(np.arange(n_steps), 5):
        train = [t for t in range(n_steps) if np.abs(test - t).min() > n_steps // 30]
        own = modes_from(factors, train)
        slopes, pairs = autoregression(own, train)
        # Shrink the couplings by the share of their sum of squares that is sampling error.
        coupling = slopes - np.diag(np.diag(slopes))
        chance = (count - 1) * sum(1 - column @ column for column in slopes.T) / pairs
        slopes = slopes - min(chance / np.sum(coupling**2), 1) * coupling
        for mode in range(count):
            itself = np.linalg.lstsq(own[train], whole[train, mode])[0]
            for way, weights in enumerate([np.eye(count)[mode], itself]):
                for lead in range(1, leads + 1):
                    power = np.linalg.matrix_power(slopes, lead)
                    for t in test[test >= lead]:
                        forecast = own[t - lead] @ power @ weights
                        errors[way, mode, lead - 1] += (own[t] @ weights - forecast) ** 2
                        squares[way, mode, lead - 1] += (own[t] @ weights) ** 2
    skill = np.min(1 - errors / squares, axis=0)

    # Deduct Mallows's penalty for the loadings, as a share of each mode's own variance.
    explained, cells = fit.explained_variance_ratio.sum().item(), np.prod(SHAPE)
    penalty = 2 * (sum(SHAPE) - sum(fit.rank)) * (1 - explained) / (cells - count) / n_steps
    centred = factors - factors.mean(axis=0)
    for mode in range(count):
        share = explained * np.sum((whole[:, mode] @ centred) ** 2) / n_steps / np.sum(centred**2)
        skill[mode] -= np.clip(skill[mode], 0, penalty / share)
    return skill


def test_the_skill_is_that_of_plain_loops():
    rng = np.random.default_rng(0)
    field = planted(rng, (0.5 * turning(rng, 150, 12, 6), TILTED + 1j * BLOB), noise=0.5)
    fit = plain_fit(field, (2, 2))
    modes, right = fit.modes(4), skill_by_loops(fit, 3)
    np.testing.assert_allclose(modes.skill[:, :3], right, atol=1e-8)
    np.testing.assert_array_equal(modes.predictable_for.isnull(), right[:, 0] * 149 < 6.63)
    assert fit.modes().sizes["mode"] == 2


def test_red_noise_is_no_more_predictable_than_its_autocorrelation_allows():
    """No combination of these cells has a skill above 0.85 ** (2 * lead), or 0.25 from lead 5."""
    skills, leads = [], []
    for rng in map(np.random.default_rng, range(12)):
        field = planted(rng, (np.zeros(150), BLOB), noise=0) + red(rng, 150, 0.85, *SHAPE)
        mode = plain_fit(field, (5, 6)).modes(1).sel(mode=1)
        skills.append(mode.skill.values[[0, 5]])
        leads.append(mode.predictable_for)
    first, sixth = np.mean(skills, axis=0)
    assert first == pytest.approx(0.85**2, abs=0.1)
    assert sixth < 0.85**12
    assert 2 <= np.mean(leads) <= 5
    assert max(leads) <= 12


def test_a_trend_lends_no_skill_to_the_mode_beside_it_and_takes_no_reproducibility():
    """A uniform warming, and a blob with the memory of El Niño. Each fold mixes them otherwise."""
    warming, excess, reproducibility = 0.4 * np.linspace(-1.73, 1.73, 600), [], []
    for rng in map(np.random.default_rng, range(6)):
        field = planted(rng, (1.3 * red(rng, 600, 0.9), BLOB), (warming, 1 + 0 * BLOB), noise=0)
        modes = plain_fit(field + 0.3 * red(rng, 600, 0.5, *SHAPE)).modes(2)
        # No honest forecast beats, on average, a regression that has seen the answers.
        past, later = modes.series.values[:-12], modes.series.values[12:, 1]
        in_sample = 1 - np.linalg.lstsq(past, later)[1] / np.sum(later**2)
        excess.append(modes.skill.values[1, 11] - in_sample)
        reproducibility.append(modes.reproducibility.values[1])
    assert np.mean(excess) < 0
    assert min(reproducibility) > 0.5


def test_the_evidence_for_a_mode_does_not_depend_on_how_many_are_asked_for():
    rng = np.random.default_rng(0)
    field = planted(rng, (np.zeros(300), BLOB), noise=0) + red(rng, 300, 0.8, *SHAPE)
    fit = plain_fit(field, (5, 6))
    few, many = fit.modes(2), fit.modes(30).sel(mode=[1, 2])
    for name in ("skill", "reproducibility"):
        np.testing.assert_allclose(few[name], many[name], atol=1e-9)


def test_el_nino_in_global_sst_is_reproducible_and_predictable_for_under_a_year(real_data):
    sst = xr.load_dataset(real_data / "outlooks/ersst_v5_global.nc").sst
    sst = sst.sel(time=slice("1951", None))
    mode = sst.mfactor.fit(seasonal="anomaly", weights="coslat").modes(2).sel(mode=2)
    nino34 = sst.mfactor.anomalies().sel(lat=slice(-5, 5), lon=slice(190, 240)).mean(["lat", "lon"])
    assert xr.corr(mode.series, nino34) > 0.7
    assert 5 <= mode.predictable_for <= 12
    assert mode.reproducibility > 0.8


@pytest.mark.parametrize(
    ("steps", "rank", "seasonal"),
    [(100, (1, 1), None), (100, (3, 3), None), (36, SHAPE, "anomaly"), (24, SHAPE, "anomaly")],
)
def test_white_noise_has_no_held_out_skill(steps, rank, seasonal):
    skills = []
    for rng in map(np.random.default_rng, range(8)):
        noise = planted(rng, (np.zeros(steps), BLOB), noise=1)
        skills.append(plain_fit(noise, rank, seasonal=seasonal).modes(1).skill[0, 0])
    assert np.mean(skills) <= 0.01


def test_the_climatology_is_left_out_with_the_held_out_steps():
    """The anomalies of two years are each other's negative, so one would give the other away."""
    components = plain_fit(two_modes(24), seasonal="anomaly", detrend=True).analysis.components
    design = np.column_stack([np.tile(np.eye(12), (2, 1)), np.arange(24)])
    series, train = components.scores, np.arange(24) < 18
    expected = series - design @ np.linalg.lstsq(design[train], series[train])[0]
    np.testing.assert_allclose(components.anomalies(16, train), expected, atol=1e-9)


def test_a_smooth_daily_climatology_is_left_out_too():
    rng, angle = np.random.default_rng(0), 2 * np.pi * np.arange(1461) / 365.25
    field = planted(rng, (red(rng, 1461, 0.8), TILTED), (5 * np.cos(angle), BLOB), freq="D")
    fit, train = plain_fit(field, seasonal="anomaly"), np.arange(1461) < 1000
    anomalies = fit.analysis.components.anomalies(1, train)[:, 0]
    assert abs(np.mean((anomalies * np.exp(1j * angle))[train])) < 1e-3 * anomalies.std()
    assert fit.modes().skill[0, 0] == pytest.approx(0.64, abs=0.07)
