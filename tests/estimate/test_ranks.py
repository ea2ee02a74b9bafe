"""The rank rules and the noise rank, on planted truths."""

import warnings

import numpy as np
import pytest
import reference
import xarray as xr
from design_table import arma, blurred
from scipy.signal import lfilter
from shortcuts import common_components, default_rank

import xmfactor
from xmfactor.estimate import rank_rules
from xmfactor.numerics.lags import Lags
from xmfactor.numerics.whiteness import Whiteness


def field(values):
    return xr.DataArray(values, dims=("time", "lat", "lon"))


def hits(count, steps, shape, **design):
    truths = (xmfactor.simulate(steps, shape, random_state=s, **design) for s in range(count))
    return sum(default_rank(truth.y) == design.get("rank", (2, 3)) for truth in truths)


def test_the_default_beats_the_paper_in_its_worst_cells():
    """Published: the right rank in 2% of the draws, and an error of 19."""
    errors, right = [], 0
    for seed in range(4):
        truth = xmfactor.simulate(300, (20, 20), strength=(0.6, 0.2), random_state=seed)
        fit = truth.mfactor.fit()
        right += fit.rank == (2, 3)
        difference = (fit.common_component() - truth.common).values
        errors.append(np.linalg.norm(difference, 2, axis=(1, 2)).mean() / 20)
    assert right == 4
    assert np.mean(errors) < 0.45


@pytest.mark.parametrize(
    "design",
    [
        {"rank": (1, 1)},
        {"rank": (3, 2)},
        {"rank": (4, 4)},
        {"noise_rank": (0, 0)},
        {"degrees_of_freedom": 5},
        {"red_noise": 0.5},
    ],
    ids=str,
)
def test_designs_beyond_the_paper(design):
    assert hits(2, 1000, (15, 15), strength=(0.2, 0.4), **design) == 2


@pytest.mark.parametrize(
    ("steps", "shape", "design", "seed"),
    [
        (400, (20, 30), {"rank": (3, 2), "strength": (0.6, 0.2), "red_noise": 0.2}, [0, 2]),
        (400, (20, 30), {"rank": (3, 2), "strength": (0.6, 0.2), "red_noise": 0.2}, [17, 2]),
        (30, (20, 20), {"rank": (2, 3), "noise_rank": (0, 0)}, 3),
    ],
    ids=["two drops to the floor", "white noise above the gap", "too short to rule any out"],
)
def test_a_gap_finds_factors_that_held_out_steps_miss(steps, shape, design, seed):
    truth = xmfactor.simulate(steps, shape, random_state=np.random.default_rng(seed), **design)
    with warnings.catch_warnings(action="ignore", category=xmfactor.FitWarning):
        fit = truth.mfactor.fit()
    assert fit.rank == design["rank"]
    assert fit.diagnostics.attrs["rank_rule"] == "eigenvalue-gap"


@pytest.mark.parametrize("options", [{"seasonal": "anomaly", "weights": "coslat"}, {}], ids=str)
def test_a_drop_does_not_end_the_rank_where_much_skill_lies_beyond_it(options):
    """The winds' first pattern towers over the rest, but holds only half of the skill."""
    fit = xmfactor.datasets.load_winds().uwnd.mfactor.fit(**options)
    assert fit.diagnostics.attrs["rank_rule"] == "forecast"
    assert min(fit.rank) > 5


@pytest.mark.parametrize("seed", range(3))
def test_red_noise_of_one_colour_is_left_out_though_it_holds_most_of_the_skill(seed):
    rng = np.random.default_rng(seed)
    pattern = np.outer(np.hanning(14), np.hanning(16))
    series = lfilter([0.6], [1, -0.8], rng.standard_normal(600))
    noise = lfilter([0.8], [1, -0.6], rng.standard_normal((600, 14, 16)), axis=0)
    assert default_rank(series[:, None, None] * pattern + noise) == (1, 1)


@pytest.mark.parametrize("seed", range(3))
def test_patterns_of_unequal_size_in_rows_and_columns_of_their_own_are_all_counted(seed):
    rng = np.random.default_rng(seed)
    rows, cols = (np.linalg.qr(rng.standard_normal((p, 4)))[0] for p in (18, 22))
    series = lfilter([0.66], [1, -0.75], rng.standard_normal((250, 4)), axis=0) * [18, 15, 12, 10]
    values = rows * series[:, None] @ cols.T + rng.standard_normal((250, 18, 22))
    assert default_rank(values) == (4, 4)


def test_one_persistent_pattern_is_found_in_thirty_steps_and_none_is_invented():
    rng, found, invented = np.random.default_rng(0), 0, 0
    for _ in range(10):
        noise = blurred(rng, (30, 14, 16))
        signal = 4 * arma(rng, (30, 1, 1), (0.8,)) * np.outer(np.hanning(14), np.hanning(16))
        found += default_rank(signal + noise) != (0, 0)
        invented += default_rank(noise) != (0, 0)
    assert found >= 8
    assert not invented


@pytest.mark.parametrize("volatility", ["constant", "common", "per cell"])
def test_white_noise_has_no_factors(volatility):
    rng, ranks = np.random.default_rng(0), []
    for _ in range(10):
        shocks = rng.standard_normal((500, 6, 8))
        shape = (500, 1, 1) if volatility == "common" else shocks.shape
        spells = lfilter([0.25], [1, -0.95], rng.standard_normal(shape), axis=0)
        ranks.append(default_rank(shocks * np.exp(spells * (volatility != "constant"))))
    assert ranks.count((0, 0)) >= 9


def test_a_fit_without_factors_says_so_and_still_works():
    data = xmfactor.simulate(400, (8, 9), rank=(0, 0)).y
    fit = data.mfactor.fit()
    assert fit.rank == fit.noise_rank == (0, 0)
    assert "No serial dependence" in repr(fit)
    assert fit.factors.shape == fit.transform(data).shape == (400, 0, 0)
    xr.testing.assert_allclose(fit.reconstruct()[0].drop_vars("time"), data.mean("time"))
    assert fit.patterns().size == fit.rotate().loading_errors().row_lower.size == 0
    assert float(abs(fit.forecast(3).forecast - data.mean("time")).max()) < 0.2


def test_dependence_at_the_second_lag_alone_is_found():
    rng = np.random.default_rng(0)
    factor = lfilter([1], [1, 0, -0.7], rng.standard_normal(600))
    values = np.multiply.outer(factor, np.outer(rng.normal(size=9), rng.normal(size=11)))
    assert field(values + rng.standard_normal(values.shape)).mfactor.fit().rank == (1, 1)


def test_a_smooth_red_field_is_ranked_by_forecasts():
    rng = np.random.default_rng(0)
    rows, cols = (
        np.linalg.qr(rng.standard_normal((p, p)))[0] * 0.6 ** np.arange(p) for p in (20, 25)
    )
    values = rows @ lfilter([1], [1, -0.7], rng.standard_normal((400, 20, 25)), axis=0) @ cols.T
    fit = field(values).mfactor.fit()
    assert fit.diagnostics.attrs["rank_rule"] == "forecast"
    assert "red noise" in fit.diagnostics.attrs["rank_reason"]
    assert 3 <= min(fit.rank) <= max(fit.rank) <= 8
    assert fit.noise_rank == (0, 0)
    assert "ran out" in repr(
        field(values[:, :6, :6]).mfactor.fit(rank="white-noise", noise_rank=(0, 0))
    )


@pytest.mark.parametrize(
    "rule",
    [
        "white-noise",
        "ratio",
        "forecast",
        xmfactor.WhiteNoiseRule("ljung-box", lags=4, level=0.01),
        xmfactor.WhiteNoiseRule("chang-yao-zhou", lags=1, level=0.01),
        xmfactor.RatioRule(max_rank=(4, 4)),
        xmfactor.ForecastRule(folds=3, tolerance=0.05),
    ],
    ids=str,
)
@pytest.mark.parametrize("solver", ["exact", "streaming"])
def test_every_rule_finds_strong_factors(rule, solver):
    truth = xmfactor.simulate(1000, (7, 8), noise_rank=(0, 0), random_state=1)
    fit = truth.mfactor.fit(rank=rule, solver=solver)
    assert fit.rank == (2, 3)
    assert fit.diagnostics.attrs["rank_rule"] in str(rule).lower().replace(
        "whitenoise", "white-noise"
    )


@pytest.mark.parametrize("rank", [(0, 0), (1, 1), (2, 4), (4, 2), (3, 3), (5, 6), (5, 1), (1, 6)])
def test_the_diagonal_path_with_a_perfect_test(rank, monkeypatch):
    def oracle(_, series, *rest):
        return Whiteness(0.0, float(not np.any(series == 2)), series.shape[1])

    monkeypatch.setattr(rank_rules, "run_test", oracle)
    rotated = np.ones((100, 5, 6))
    rotated[:, : rank[0], : rank[1]] = 2
    lags, rule = Lags.of(np.arange(100), 2), xmfactor.WhiteNoiseRule()
    assert rank_rules.diagonal_path(rotated, lags, rule, 0, "")[0] == rank


def test_the_diagnostics_hold_both_of_the_papers_paths():
    truth = xmfactor.simulate(800, (7, 7), strength=(0.2, 0.4), random_state=2)
    diagnostics = truth.mfactor.fit(rank="white-noise").diagnostics
    assert set(diagnostics.path_stage.values) == {"initial", "final"}
    assert (diagnostics.path_rejected == (diagnostics.path_p_value < 0.05)).all()
    assert diagnostics.path_row_rank[0] == 0
    assert diagnostics.loading_change[-1] < 1e-10


@pytest.mark.parametrize("seed", range(5))
def test_the_automatic_noise_rank_is_about_as_good_as_the_true_one(seed):
    truth = xmfactor.simulate(400, (16, 20), random_state=seed)
    common = truth.common - truth.common.mean("time")
    estimates = common_components(truth.y, ["auto", (1, 2)], rank=(2, 3))
    automatic, true = (reference.relative_error(estimate, common) for estimate in estimates)
    assert automatic < 1.3 * true


def test_denoising_removes_noise_that_overlaps_the_loadings():
    truth = xmfactor.simulate(1000, (20, 20), strength=(0.6, 0.2))
    common = truth.common - truth.common.mean("time")
    fits = [truth.mfactor.fit(rank=(2, 3), noise_rank=k) for k in ("auto", "ratio", (0, 0))]
    automatic, _, plain = (reference.relative_error(f.common_component(), common) for f in fits)
    assert fits[0].noise_rank == (1, 2)
    assert fits[1].diagnostics.attrs["noise_rank_rule"] == "ratio"
    assert automatic < plain / 2


def test_a_noise_rank_that_inflates_is_obeyed_with_a_warning():
    with pytest.warns(xmfactor.FitWarning, match="inflates"):
        fit = xmfactor.simulate(400, (20, 30)).mfactor.fit(rank=(2, 3), noise_rank=(3, 5))
    assert fit.noise_rank == (3, 5)
