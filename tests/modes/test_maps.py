"""Every map is the regression of the whole field on its series, as plain NumPy gives it."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from fixtures.planted import CRESTS, plain_fit, planted, red, turning, two_modes

import xmfactor

FIXTURES = Path(__file__).parents[1] / "fixtures"


def regression(anomalies, series):
    """Each cell's slope on one series, over the steps and members where both are known."""
    anomalies, series = xr.align(anomalies, series)
    x = series.values.ravel()
    cells = anomalies.transpose(*series.dims, ...).values.reshape(len(x), -1)
    slopes = np.full(cells.shape[1], np.nan)
    for index, y in enumerate(cells.T):
        if (known := np.isfinite(x + y)).any():
            slopes[index] = np.polyfit(x[known], y[known], 1)[0]
    return slopes


def assert_regressions(patterns, series, anomalies):
    for pattern, own in zip(patterns, series.transpose("mode", ...), strict=True):
        right = regression(anomalies, own)
        np.testing.assert_allclose(pattern.values.ravel(), right, atol=1e-4 * np.nanmax(abs(right)))


def same(field):
    return field


def monthly_anomalies(field):
    return field.groupby("time.month") - field.groupby("time.month").mean()


def anomalies_of(fit, field):
    """Less the fit's own climatology, which allows for the steps that each cell missed."""
    return field - (fit.reconstruct() - fit.common_component())


def with_gaps(field):
    seen = field.copy(data=np.random.default_rng(1).random(field.shape) > 0.2)
    return field.where(seen & (field.lat < 30) & (field.time != field.time[7]))


def ensemble(field):
    return xr.concat([field, with_gaps(two_modes(120, 1))], "run")


CASES = {
    "masked": (lambda f: f.where((f.lat > 0) | (f.lon > 170)), {"weights": "coslat"}, same),
    "gaps": (with_gaps, {"seasonal": "anomaly", "standardize": True}, None),
    "members": (ensemble, {"member_dim": "run"}, same),
    "winters": (lambda f: f[f.time.dt.month <= 4], {"seasonal": "anomaly"}, monthly_anomalies),
    "differences": (same, {"seasonal": "difference"}, lambda f: f - f.shift(time=12)),
    "chunks": (lambda f: (f + 1e3).astype("f4").chunk(time=50), {"solver": "streaming"}, same),
    "vector": (lambda f: f.isel(lat=5, drop=True), {"rank": (2, 1)}, same),
}


@pytest.mark.parametrize("case", CASES)
def test_the_maps_of_modes_are_not_confined_to_the_loadings(case, tmp_path):
    change, options, anomalies = CASES[case]
    field = change(two_modes(120))
    fit = plain_fit(field, **{"rank": (2, 1)} | options)
    fit.save(tmp_path / "fit.nc")
    modes = xmfactor.load(tmp_path / "fit.nc").modes(2)
    field = field.astype(float).compute()
    right = anomalies(field) if anomalies else anomalies_of(fit, field)
    assert_regressions(modes.pattern, modes.series, right)
    assert "comment" not in modes.attrs | modes.pattern.attrs


def test_shares_and_fields_follow_from_the_maps():
    field = two_modes(120)
    fit = plain_fit(field, (1, 2), weights="coslat")
    anomalies, areas = field - field.mean("time"), np.cos(np.radians(field.lat))
    left = ((anomalies - fit.mode_field([1, 2])) ** 2 * areas).sum() / (anomalies**2 * areas).sum()
    share = fit.modes(2).explained_variance_ratio.sum()
    assert share == pytest.approx(1 - left.item())
    assert share > fit.explained_variance_ratio.sum() + 0.02


def test_the_maps_of_an_oscillation_are_regressions_on_its_two_stages():
    rng = np.random.default_rng(0)
    slanted = CRESTS * np.exp(1j * np.linspace(-1, 1, 8))[:, None]
    field = with_gaps(planted(rng, (turning(rng, 240, 15, 30), slanted)))
    found = plain_fit(field, (1, 2)).oscillations().sel(oscillation=1)
    stages = xr.concat([np.cos(found.phase), np.sin(found.phase)], "mode") * found.amplitude
    assert_regressions(found.pattern, stages, field)


def test_a_part_of_rank_one_has_its_own_map_for_each_joint_mode(tmp_path):
    first, second = two_modes(150)[:120], with_gaps(two_modes(150, 3) + two_modes(150))[20:]
    fits = {"a": plain_fit(first, (3, 3)), "b": plain_fit(second, (1, 1), seasonal="anomaly")}
    xmfactor.combine(fits).save(tmp_path / "joint.nc")
    modes = xmfactor.load(tmp_path / "joint.nc").modes(3)
    assert_regressions(modes["a"].pattern, modes["series"], first)
    assert_regressions(modes["b"].pattern, modes["series"], anomalies_of(fits["b"], second))


def test_reproducibility_sees_a_change_outside_the_loadings():
    """At rank (1, 1), maps that were confined to the loadings would be the same in both halves."""
    rng, sign = np.random.default_rng(0), np.repeat([1, -1], 200)
    series, steady = red(rng, 400, 0.7), np.ones((8, 10))
    checks = 0.5 * (-1.0) ** np.add.outer(np.arange(8), np.arange(10))
    fit = plain_fit(planted(rng, (series, steady), (series * sign, checks), noise=0.01), (1, 1))
    assert fit.modes(1).reproducibility == pytest.approx((1 - 0.25) / (1 + 0.25), abs=0.01)


@pytest.mark.parametrize("name", ["format_1", "format_2", "format_2_joint"])
def test_an_old_file_says_that_its_maps_are_confined(name):
    fit = xmfactor.load(FIXTURES / f"{name}.nc")
    assert "not regressions" in fit.modes().attrs["comment"]
    assert "not regressions" in " ".join(fit.summary().split())


def test_the_modes_of_an_old_file_add_up_to_its_common_component():
    fit = xmfactor.load(FIXTURES / "format_2.nc")
    whole, common = fit.mode_field(range(1, np.prod(fit.rank) + 1)), fit.common_component()
    np.testing.assert_allclose(whole, common - common.mean("time"), atol=1e-5 * abs(common).max())
    assert "not regressions" in whole.attrs["comment"]


def test_fits_that_are_combined_without_their_data_say_so(tmp_path):
    plain_fit(two_modes(120), (2, 2)).save(tmp_path / "fit.nc")
    other = plain_fit(two_modes(120, 1), (2, 2))
    joint = xmfactor.combine({"a": xmfactor.load(tmp_path / "fit.nc"), "b": other})
    assert "not regressions" in joint.modes()["b"].pattern.attrs["comment"]
    assert "not regressions" in " ".join(joint.summary().split())
