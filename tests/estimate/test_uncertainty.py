"""The errors of the loadings, North's rule and the window of their sums."""

import numpy as np
import pytest
from design_table import arma
from shortcuts import loadings_of

import xmfactor
from xmfactor.estimate.uncertainty import andrews_width, side_errors, unresolved


@pytest.mark.parametrize(
    ("ratio", "squared", "close"),
    [(1.25, True, True), (1.25, False, False), (1.5, True, False), (1.1, False, True)],
)
def test_norths_rule_doubles_the_error_of_a_squared_covariance(ratio, squared, close):
    """With a relative error of 0.05, equal ones lie within 2.45 sqrt(2) 0.05 = 0.17 in logs."""
    signs = np.resize([1.0, -1.0], 400)[:, None]
    terms = np.array([ratio, 1.0]) * (1 + signs)
    assert unresolved(terms, 0.0, 1, squared).tolist() == [close, close]


def test_equal_factors_are_flagged_and_distinct_ones_are_not():
    def flagged(sizes, seed):
        rng = np.random.default_rng(seed)
        rows = np.linalg.qr(rng.standard_normal((6, 2)))[0]
        values = (arma(rng, (300, 2), (0.7,)) * sizes @ rows.T)[:, :, None] * np.ones(4)
        values += 0.3 * rng.standard_normal(values.shape)
        view, found, options = loadings_of(values, rank=(2, 1), robust=False)
        return bool(side_errors(view, found, found.pair(view), options, 0).unresolved[0])

    assert np.mean([flagged([1, 1], seed) for seed in range(30)]) >= 0.85
    assert not any(flagged([3, 1], seed) for seed in range(5))


@pytest.mark.parametrize("slope", [0.5, 0.8])
def test_the_window_is_andrews_bandwidth(slope):
    factors = arma(np.random.default_rng(0), (5000, 4, 4), (slope,))
    product = slope**2
    expected = 1.1447 * (4 * product**2 / (1 - product**2) ** 2 * 5000) ** (1 / 3)
    assert andrews_width(factors) == pytest.approx(expected, abs=1.5)


@pytest.mark.parametrize("strength", [(0, 0), (0.6, 0.2)], ids=["plain", "balanced"])
def test_intervals_cover_on_the_papers_design(strength):
    shares = []
    for seed in range(10):
        truth = xmfactor.simulate(400, (10, 12), strength=strength, random_state=seed)
        view, found, options = loadings_of(truth.y, rank=(2, 3))
        cols, true = found.pair(view)[1], truth.col_loadings.values
        variance = np.einsum(
            "iaa->ia", side_errors(view, found, found.pair(view), options, 1).covariance[1]
        )
        target = true @ np.linalg.lstsq(true, cols)[0]
        shares.append(np.mean(np.abs(cols - target) < 1.96 * np.sqrt(variance)))
    assert 0.85 < np.mean(shares) < 0.995


def test_the_core_gives_the_errors_of_the_exact_solver():
    truth = xmfactor.simulate(800, (14, 16), strength=(0.2, 0.4))
    core, exact = (truth.mfactor.fit(rank=(2, 3), solver=s) for s in ("auto", "exact"))
    assert core.diagnostics.attrs["solver"] == "core"
    errors = [fit.loading_errors().row_standard_error for fit in (core, exact)]
    np.testing.assert_allclose(*errors, rtol=0.03)
