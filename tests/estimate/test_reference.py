"""The fit against the paper's formulas as plain loops."""

import numpy as np
import pandas as pd
import pytest
import reference
import xarray as xr
from fixtures.reads import keep_nothing
from numpy.testing import assert_allclose

import xmfactor
from xmfactor.estimate import algorithm, solvers, streaming
from xmfactor.numerics import moments
from xmfactor.numerics.lags import Lags
from xmfactor.passes import blocks

pytestmark = pytest.mark.filterwarnings("ignore:noise_rank=.* inflates")

CASES = [
    pytest.param(40, (8, 9), (2, 2), (1, 1), id="T<N"),
    pytest.param(200, (5, 6), (2, 3), (1, 2), id="T>N"),
    pytest.param(90, (6, 5), (2, 1), (2, 0), id="one-sided"),
    pytest.param(60, (1, 7), (1, 2), (0, 0), id="one row"),
    pytest.param(12, (15, 1), (2, 1), (0, 0), id="one column"),
]


def assert_matches(fit, expected, factors=None):
    assert_allclose(fit.row_loadings, expected["a"], atol=1e-8)
    assert_allclose(fit.col_loadings, expected["p"], atol=1e-8)
    scale = np.abs(expected["factors"]).max()
    assert_allclose(
        fit.factors if factors is None else factors, expected["factors"], atol=1e-8 * scale
    )
    names = {"m1": "row", "m2": "col", "s1": "row_noise", "s2": "col_noise"}
    for key, name in names.items():
        values = reference.eigen(expected[key])[0]
        actual = fit.diagnostics[f"{name}_eigenvalues"]
        assert_allclose(actual, values, atol=1e-8 * values[0] + 1e-20)


@pytest.fixture
def out_of_core(monkeypatch):
    """Make a small field count as too large to hold."""
    monkeypatch.setattr(solvers, "_HELD_ELEMENTS", 0)
    monkeypatch.setattr(streaming, "HELD_BYTES", 8000)
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 6000)
    keep_nothing(monkeypatch)


@pytest.mark.parametrize(("steps", "shape", "rank", "noise_rank"), CASES)
def test_matrices_equal_the_loops(steps, shape, rank, noise_rank):
    y = reference.planted(steps, shape, rank)
    expected = reference.algorithm(y, rank, noise_rank)
    y -= y.mean(axis=0)
    residual = moments.two_way_residual(y, (expected["a"], expected["p"]))
    lagged = moments.both_products(*moments.lagged_factors(y, Lags.of(np.arange(steps), 2)))
    noise = moments.both_products(*moments.noise_factors(y, residual))
    for actual, key in zip((*lagged, *noise), ("m1", "m2", "s1", "s2"), strict=True):
        assert_allclose(actual, expected[key], atol=1e-8 * np.abs(expected[key]).max() + 1e-20)


@pytest.mark.parametrize(("steps", "shape", "rank", "noise_rank"), CASES)
def test_fit_equals_the_loops(steps, shape, rank, noise_rank):
    y = reference.planted(steps, shape, rank)
    fit = reference.labelled(y).mfactor.fit(rank=rank, noise_rank=noise_rank)
    assert_matches(fit, reference.algorithm(y, rank, noise_rank))


@pytest.mark.parametrize(
    ("solver", "expected"), [("auto", "core"), ("exact", "exact"), ("streaming", "streaming")]
)
def test_the_default_call_runs_algorithm_1(solver, expected, monkeypatch):
    find_loadings, found = algorithm.find_loadings, []

    def watched(view, options, stop):
        loadings = find_loadings(view, options, stop)
        found.append((options.robust, view.lift(0, loadings.pair(view)[0])))
        return loadings

    monkeypatch.setattr(algorithm, "find_loadings", watched)
    fit = xmfactor.simulate(500, (16, 18)).mfactor.fit(solver=solver)
    assert fit.diagnostics.attrs["solver"] == expected
    ((robust, rows),) = found
    assert robust
    assert_allclose(fit.row_loadings, rows, atol=1e-14)


def test_without_guards_it_is_the_papers_estimator_even_where_that_fails():
    truth = xmfactor.simulate(300, (8, 9), strength=(0.6, 0.0), random_state=1)
    options = {"rank": (2, 3), "noise_rank": (1, 2)}
    literal = truth.mfactor.fit(robust=False, **options)
    assert_matches(literal, reference.algorithm(truth.y.values, (2, 3), (1, 2)))
    distances = [
        xmfactor.subspace_distance(fit.col_loadings, truth.col_loadings)
        for fit in (literal, truth.mfactor.fit(**options))
    ]
    assert distances[1] < 0.15 < 0.3 < distances[0]
    rules = truth.mfactor.fit(robust=False).diagnostics.attrs
    assert (rules["rank_rule"], rules["noise_rank_rule"]) == ("white-noise", "ratio")


@pytest.mark.parametrize(
    ("steps", "shape", "rank", "noise_rank"),
    [*CASES, pytest.param(30, (25, 26), (2, 2), (1, 1), id="wider than the blocks")],
)
@pytest.mark.usefixtures("out_of_core")
def test_exact_solver_needs_no_whole_field(steps, shape, rank, noise_rank, monkeypatch):
    y = reference.planted(steps, shape, rank)
    monkeypatch.setattr(blocks, "BLOCK_BYTES", y.nbytes // 2)
    monkeypatch.setattr(streaming, "HELD_BYTES", y.nbytes // 2)
    data = reference.labelled(y).chunk(time=steps // 3 + 1, lon=15)
    fit = data.mfactor.fit(rank=rank, noise_rank=noise_rank, solver="exact")
    assert fit.diagnostics.attrs["reads"] > 3
    assert_matches(fit, reference.algorithm(y, rank, noise_rank))


@pytest.mark.parametrize(
    ("chunks", "order", "solver", "gaps"),
    [
        ((13, 4, 7), ("lon", "time", "lat"), "exact", "land"),
        ((48, 3, 4), ("lat", "lon", "time"), "exact", "scattered"),
        ((20, 6, 5), ("time", "lon", "lat"), "streaming", "none"),
        ((25, 4, 4), ("lat", "time", "lon"), "streaming", "land"),
        ((7, 6, 7), ("lon", "lat", "time"), "streaming", "scattered"),
    ],
    ids=str,
)
def test_chunks_and_dimension_order_change_nothing(chunks, order, solver, gaps):
    y = reference.planted(48, (6, 7))
    y[:, :2, :2] += np.nan if gaps == "land" else 0
    y[::5, 3, 1::2] += np.nan if gaps == "scattered" else 0
    data = reference.labelled(y)
    options = {"rank": (2, 2), "noise_rank": (1, 1), "seasonal": "anomaly", "detrend": True}
    expected = data.mfactor.fit(solver=solver, **options)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(blocks, "BLOCK_BYTES", 6000)
        keep_nothing(patch)
        other = data.chunk(dict(zip(data.dims, chunks, strict=True))).transpose(*order)
        fit = other.mfactor.fit(solver=solver, **options)
        forecast = fit.forecast(2)
    assert fit.reconstruct().dims == tuple(order)
    xr.testing.assert_allclose(fit.factors, expected.factors, atol=1e-7)
    xr.testing.assert_allclose(fit.patterns(), expected.patterns(), atol=1e-8)
    xr.testing.assert_allclose(forecast.transpose(*data.dims), expected.forecast(2), atol=1e-7)


def pairs_by_stamp(months, n_members=1):
    position = {month: index for index, month in enumerate(months)}
    return {
        k: [
            (member * len(months) + t, member * len(months) + position[month - k])
            for member in range(n_members)
            for t, month in enumerate(months)
            if month - k in position
        ]
        for k in (1, 2)
    }


@pytest.mark.parametrize(
    "keep",
    [lambda m: np.isin(m % 12, (5, 6, 7)), lambda m: m % 17 != 3],
    ids=["summers", "missing steps"],
)
def test_no_lag_crosses_a_gap(keep):
    months = np.flatnonzero(keep(np.arange(240)))
    data = reference.labelled(reference.planted(240, (5, 6))).isel(time=months)
    expected = reference.algorithm(data.values, (2, 2), (1, 1), pairs_by_stamp(months))
    assert_matches(data.mfactor.fit(rank=(2, 2), noise_rank=(1, 1)), expected)
    emptied = data.reindex(time=pd.date_range("1990-01-01", periods=240, freq="MS"))
    fit = emptied.mfactor.fit(rank=(2, 2), noise_rank=(1, 1))
    assert_matches(fit, expected, fit.factors.dropna("time"))


@pytest.mark.parametrize("held", [True, False])
def test_members_are_pooled_in_any_order(held, request):
    if not held:
        request.getfixturevalue("out_of_core")
    y = reference.planted(180, (5, 6))
    runs = [reference.labelled(part) for part in np.split(y, 3)]
    data = xr.concat(runs, pd.Index(["a", "b", "c"], name="run")).chunk(run=2, time=25)
    options = {"rank": (2, 2), "noise_rank": (1, 1), "member_dim": "run"}
    fit = data.mfactor.fit(**options)
    assert fit.factors.dims == ("run", "time", "row_factor", "col_factor")
    expected = reference.algorithm(y, (2, 2), (1, 1), pairs_by_stamp(np.arange(60), 3))
    assert_matches(fit, expected, fit.factors.values.reshape(180, 2, 2))
    shuffled = (
        data.isel(run=[2, 0, 1]).transpose("lat", "time", "run", "lon").mfactor.fit(**options)
    )
    xr.testing.assert_allclose(shuffled.factors.sortby("run"), fit.factors, atol=1e-8)


def test_preparation_equals_doing_it_first():
    rng = np.random.default_rng(1)
    data = reference.labelled(reference.planted(72, (5, 6)) * rng.uniform(1, 9, (5, 6)))
    design = np.column_stack([np.eye(12)[np.arange(72) % 12], np.arange(72)])
    data += np.tensordot(design, rng.standard_normal((13, 5, 6)), 1)
    flat = data.values.reshape(72, -1)
    left = (flat - design @ np.linalg.lstsq(design, flat)[0]).reshape(data.shape)
    weighted = left / left.std(axis=0) * np.sqrt(np.cos(np.deg2rad(data.lat.values)))[:, None]
    fit = data.mfactor.fit(
        rank=(2, 2),
        noise_rank=(1, 1),
        seasonal="anomaly",
        detrend=True,
        standardize=True,
        weights="coslat",
    )
    assert_matches(fit, reference.algorithm(weighted, (2, 2), (1, 1)))
    assert_allclose(fit.reconstruct() - fit.common_component(), data - left, atol=1e-9)


@pytest.mark.parametrize("lag", [0, 1, 3])
def test_lagged_covariance_has_the_present_on_the_left(lag):
    data = reference.labelled(reference.planted(30, (3, 4)))
    y = data.values - data.values.mean(axis=0)
    expected = sum(np.multiply.outer(y[t], y[t - lag]) for t in range(lag, 30)) / 30
    for form in (data, data.chunk(time=7, lon=3).transpose("lon", "time", "lat")):
        covariance = form.mfactor.lagged_covariance(lag)
        assert covariance.dims == ("lat", "lon", "lat_lag", "lon_lag")
        assert covariance.chunks is not None
        assert_allclose(covariance, expected, atol=1e-10)
        assert_allclose(covariance.lon_lag, data.lon)


def test_subspace_distance_is_the_papers_formula():
    rng = np.random.default_rng(0)
    first, second = rng.standard_normal((9, 2)), rng.standard_normal((9, 4))
    overlap = np.trace(first @ np.linalg.pinv(first) @ second @ np.linalg.pinv(second))
    assert xmfactor.subspace_distance(first, second) == pytest.approx(np.sqrt(1 - overlap / 4))
    assert xmfactor.subspace_distance(first, first @ [[1, 2], [3, -1]]) < 1e-14
    assert xmfactor.subspace_distance(first[:, :0], first) == pytest.approx(1)
