"""What the default adds to the paper, against plain loops and planted truths."""

from functools import partial

import numpy as np
import pytest
import reference
from design_table import arma, blurred, separable
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz
from shortcuts import loadings_of, prepared

from xmfactor.estimate.automatic_rank import _persistence_p_value
from xmfactor.estimate.denoise import _may_cost_skill
from xmfactor.estimate.iteration import Balance, Stop, iterate
from xmfactor.estimate.reduced import ReducedField
from xmfactor.estimate.uncertainty import cell_errors, side_errors
from xmfactor.numerics.lags import Lags

VIEW = prepared(reference.planted(60, (4, 5)))[0]


def test_a_reduced_field_that_drops_nothing_has_the_papers_m():
    for actual, y in zip(
        ReducedField.of(VIEW).lagged(), (VIEW.values, VIEW.values.mT), strict=True
    ):
        expected = reference.matrix_m(y, reference.consecutive(60))
        rebuilt = actual.vectors * actual.values @ actual.vectors.T
        assert_allclose(rebuilt, expected, atol=1e-9 * expected.max())


@pytest.mark.parametrize(("fold", "lag", "row", "col"), [(0, 1, 0, 0), (2, 2, 1, 0), (4, 2, 0, 3)])
def test_held_out_gains_are_the_squared_error_saved(fold, lag, row, col):
    reduced = ReducedField.of(VIEW)
    rows, cols = (side.vectors for side in reduced.plain_orders[fold])
    x = np.array([rows[:, row] @ step @ cols[:, col] for step in reduced.values])
    x = np.clip(x, -2.5 * x.std(), 2.5 * x.std())
    x = (x - x.mean()) / x.std()
    test = [t for t in range(lag, 60) if t // 12 == fold]
    train = [t for t in range(lag, 60) if t // 12 != fold]
    # Adding x[t - lag] / T to each value undoes the bias from removing the mean.
    target = {t: x[t] + x[t - lag] / 60 for t in range(lag, 60)}
    slope = sum(target[t] * x[t - lag] for t in train) / sum(x[t - lag] ** 2 for t in train)
    saved = sum(target[t] ** 2 - (target[t] - slope * x[t - lag]) ** 2 for t in test)
    held, where = reduced.plain, (fold, lag - 1, row, col)
    assert held.slopes[where] == pytest.approx(slope, abs=1e-5)
    assert held.gain(held.slopes)[where] == pytest.approx(saved, abs=1e-4)


def test_balancing_is_the_papers_iteration_on_the_scaled_field():
    left, right = np.array([0.3, 1, 0.5, 1]), np.array([1, 0.2, 1, 1, 0.6])
    balance = Balance((np.eye(4), np.eye(5)), (left, right))
    rows, cols = iterate(VIEW, VIEW.lagged, (2, 2), Stop(1e-12, 300), balance).spectra
    scaled = reference.algorithm(VIEW.values * np.outer(left, right), (2, 2), (0, 0))
    assert reference.distance(rows.vectors[:, :2], scaled["a"] / left[:, None]) < 1e-8
    assert reference.distance(cols.vectors[:, :2], scaled["p"] / right[:, None]) < 1e-8


@pytest.mark.parametrize(("steps", "in_doubt"), [(40, True), (20_000, False)])
def test_only_a_long_record_can_show_that_a_filter_costs_no_skill(steps, in_doubt):
    rng = np.random.default_rng(0)
    for _ in range(3):
        filtered, plain = arma(rng, (steps, 1, 1), (0.8,)) + rng.normal(0, 0.5, (2, steps, 1, 1))
        assert _may_cost_skill(filtered, plain, Lags.of(np.arange(steps), 2)) == in_doubt


@pytest.mark.parametrize("spells", [0, 1.5])
def test_the_test_of_persistence_keeps_its_level_when_volatility_comes_in_spells(spells):
    rng, lags = np.random.default_rng(0), Lags.of(np.arange(300), 1)
    noise = rng.standard_normal((300, 400)) * np.exp(spells * arma(rng, (300, 400), (0.95,)))
    noise = (noise - noise.mean(axis=0)) / noise.std(axis=0)
    assert 0.02 < np.mean([_persistence_p_value(x, lags) < 0.05 for x in noise.T]) < 0.11


def test_the_estimated_bias_of_red_noise_has_the_size_of_the_true_one():
    ratios = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        truth = separable(
            rng, 2000, (12, 14), variance=2, noise=partial(blurred, ar=(0.7,), cells=1)
        )
        view, found, options = loadings_of(truth.field, rank=(2, 3), robust=False)
        rows, true = found.pair(view)[0], np.linalg.svd(np.hstack(truth.common[:5]))[0][:, :2]
        claimed = np.einsum(
            "iaa->", side_errors(view, found, found.pair(view), options, 0).covariance[1]
        )
        ratios.append(np.sqrt(claimed) / np.linalg.norm(rows - true @ true.T @ rows))
    assert 0.6 < np.mean(ratios) < 1.5


def test_a_long_vectors_errors_are_those_of_a_mean_of_ar1_noise():
    weights = arma(np.random.default_rng(0), (80, 2), (0.7,))
    sizes, shapes = cell_errors(weights, np.full(3, 2.0), np.full(3, 0.45))
    for model, slope in enumerate((0.0, 0.45)):
        expected = 2 * weights.T @ toeplitz(slope ** np.arange(80)) @ weights / 80**2
        assert_allclose(sizes[model, 0] * shapes[model], expected, rtol=1e-6)


def test_the_balanced_filter_is_least_squares_on_the_scaled_field():
    rng = np.random.default_rng(0)
    axes, loadings = (np.linalg.qr(rng.normal(size=(9, count)))[0] for count in (4, 2))
    scales, values = np.array([0.1, 0.3, 0.5, 0.9]), rng.normal(size=9)
    scaling = np.eye(9) + axes @ np.diag(scales - 1) @ axes.T
    expected = np.linalg.lstsq(scaling @ loadings, scaling @ values)[0]
    found = Balance((axes, axes), (scales, scales)).filter(0, loadings).T @ values
    np.testing.assert_allclose(found, expected)
