"""The default fit on designs unlike the paper's, each with a planted truth."""

from functools import partial

import numpy as np
import pytest
import xarray as xr
from design_table import TUNING, UNSEEN, blurred, separable
from designs import error
from numpy.testing import assert_allclose
from shortcuts import common_components, default_rank

import xmfactor
from xmfactor.report.cautions import cautions

DESIGNS = TUNING | UNSEEN


def draw(name, seed=0):
    return DESIGNS[name](np.random.default_rng([seed, 3]))


def fit(values, **options):
    return xr.DataArray(values, dims=("time", "lat", "lon")).mfactor.fit(**options)


def reason(result):
    return result.diagnostics.attrs["rank_reason"]


@pytest.mark.parametrize(
    "name",
    [
        "smooth noise, AR 0.3",
        "noise of AR 0.5",
        "lag 2 only, smooth noise, AR 0.2",
        "MA(1) factors",
        "negative factors",
        "near a unit root",
        "wave of 4 steps",
        "one loud cell",
        "outliers",
        "cells of unequal variance",
    ],
)
def test_the_true_rank_is_found(name):
    for truth in (draw(name, seed) for seed in range(2)):
        assert default_rank(truth.field) == truth.rank


def test_thirty_steps_are_enough_for_a_strong_signal():
    fields = [draw("T = 30", seed).field for seed in range(6)]
    assert [default_rank(values) for values in fields].count((2, 3)) >= 5
    assert "too few to be sure" in " ".join(cautions(fit(fields[0]).state))


@pytest.mark.parametrize("name", ["tilted ridge", "random 10 x 10 pattern"])
def test_a_pattern_that_is_not_separable_is_kept(name):
    truth = draw(name)
    estimate = fit(truth.field).common_component().values
    pattern = np.linalg.svd(truth.common.reshape(400, -1), full_matrices=False)[2][0]
    along = [values.reshape(400, -1) @ pattern for values in (estimate, truth.common)]
    assert error(*along) < 0.2


def test_smooth_white_noise_has_no_factors():
    ranks = [default_rank(draw("no factors, smooth noise", seed).field) for seed in range(5)]
    assert ranks == [(0, 0)] * 5


@pytest.mark.filterwarnings("ignore::xmfactor.ConvergenceWarning")
def test_dependence_between_two_white_series_is_not_called_none():
    noise = np.random.default_rng(0).standard_normal((400, 6, 7))
    noise[:, 0, 0] *= 5
    noise[1:, 3, 4] += 0.6 * noise[:-1, 0, 0]
    result = fit(noise)
    assert result.rank != (0, 0)
    assert "No serial dependence" not in reason(result)


@pytest.mark.parametrize("name", ["one loud cell", "Example 1, 20 x 20", "smooth noise, AR 0.3"])
def test_a_rule_chooses_the_rank_and_nothing_else(name):
    truth = draw(name)
    chosen = fit(truth.field)
    given = fit(truth.field, rank=chosen.rank)
    assert_allclose(given.factors, chosen.factors, atol=1e-9)
    assert error(given.common_component().values, truth.common) < 0.4


def test_the_reason_names_the_true_colour_of_the_noise():
    assert "white noise around" in reason(fit(draw("smooth noise").field))
    red = reason(fit(draw("noise of AR 0.5").field))
    assert float(red.split("autocorrelation ")[1][:4]) == pytest.approx(0.5, abs=0.04)


def test_ten_steps_are_too_short_to_tell():
    result = fit(np.random.default_rng(0).standard_normal((10, 6, 7)))
    assert result.rank == (0, 0)
    assert "too short to tell" in reason(result)
    assert "No serial dependence" not in repr(result)


def test_a_rank_at_its_cap_is_flagged_with_a_call_that_passes_it():
    truth = separable(np.random.default_rng(0), rank=(14, 2), variance=4)
    result = fit(truth.field)
    assert result.rank == (12, 2)
    assert "red" not in reason(result).split()
    (caution,) = cautions(result.state)
    rule = eval(caution.split("rank=", 1)[1].rstrip("."), {"xmfactor": xmfactor})
    further = fit(truth.field, rank=rule)
    assert further.rank == (14, 2)
    assert not cautions(further.state)


def test_a_trend_left_in_is_flagged_and_red_noise_is_not():
    field = draw("white noise").field
    rising = field + np.linspace(-2, 2, 400)[:, None, None]
    assert "detrend=True" in " ".join(cautions(fit(rising).state))
    assert not cautions(fit(rising, detrend=True).state)
    assert not cautions(fit(field).state)


def test_red_noise_is_not_filtered():
    """Strong and of low rank, it would suit a filter but for its memory."""
    rng = np.random.default_rng(0)
    truth = separable(rng, ar=(0.9,), variance=4)
    other = separable(rng, rank=(1, 1), ar=(0.8,), variance=0.5).common
    shuffled = other[rng.permutation(400)]
    red = fit(truth.field + other, rank=(2, 3))
    assert red.noise_rank == (0, 0)
    assert "not white" in red.diagnostics.attrs["noise_rank_reason"]
    assert fit(truth.field + shuffled, rank=(2, 3)).noise_rank != (0, 0)


def test_the_filter_stays_off_where_the_record_cannot_show_that_it_helps(real_data):
    h2 = xr.load_dataset(real_data / "grids/h2_north_america.nc").h2.mfactor.seasonal_difference()
    assert h2[:100].mfactor.fit().noise_rank == (0, 0)


@pytest.mark.filterwarnings("ignore:noise_rank=.* inflates")
def test_the_papers_noise_ratio_never_blocks_the_loadings():
    for seed in range(6):
        truth = xmfactor.simulate(300, (20, 20), strength=(0.2, 0.4), random_state=seed)
        (estimate,) = common_components(truth.y, ["ratio"], rank=(2, 3), robust=False)
        assert error(estimate, truth.common.values) < 0.15


def test_intervals_of_the_loadings_allow_for_the_bias_of_red_noise():
    covered = {"red": [], "white": []}
    for seed in range(3):
        truth = separable(np.random.default_rng(seed), 1200, noise=partial(blurred, ar=(0.7,)))
        result = fit(truth.field, rank=(2, 3))
        true = np.linalg.svd(np.hstack(truth.common[:5]))[0][:, :2]
        target = true @ true.T @ result.row_loadings.values
        for residuals, shares in covered.items():
            errors = result.loading_errors(residuals=residuals)
            shares.append(float(((errors.row_lower < target) & (target < errors.row_upper)).mean()))
    assert np.mean(covered["red"]) > 0.8
    assert np.mean(covered["white"]) < 0.5
