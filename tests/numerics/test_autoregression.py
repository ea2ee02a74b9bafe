"""The shared autoregressions and folds, against plain loops."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from xmfactor.numerics.autoregression import ar1, ridge_var, time_folds
from xmfactor.numerics.lags import Lags

STEPS = np.delete(np.arange(40), [7, 20, 21])
LAGS = Lags.of(STEPS, 1, n_members=2)
SERIES = np.random.default_rng(0).standard_normal((len(LAGS), 3)).cumsum(axis=0)
PAIRS = [
    (t, t - 1) for t in range(1, len(LAGS)) if LAGS.step_numbers[t] == LAGS.step_numbers[t - 1] + 1
]


@pytest.mark.parametrize("least_squares", [False, True])
def test_ar1_skips_gaps_members_and_missing_values(least_squares):
    series = SERIES.copy()
    series[[3, 30], 0], series[:, 2] = np.nan, 0
    x = series[:, 0]
    known = [(t, s) for t, s in PAIRS if not np.isnan(x[t] + x[s])]
    square = np.nanmean(x[[s for _, s in known] if least_squares else slice(None)] ** 2)
    found = ar1(series, LAGS, least_squares=least_squares)
    assert_allclose(found[[0, 2]], [np.mean([x[t] * x[s] for t, s in known]) / square, 0])


def test_pooled_ar1_weights_by_variance():
    product = np.mean([SERIES[t] @ SERIES[s] for t, s in PAIRS])
    square = np.mean([step @ step for step in SERIES])
    assert_allclose(ar1(SERIES, LAGS, pooled=True), product / square)


def test_ridge_var_is_least_squares_with_imaginary_steps():
    penalty = np.array([5.0, 50, 500])
    present, past = np.transpose(PAIRS)
    root = np.diag(np.sqrt(penalty))
    design, targets = np.vstack([SERIES[past], root]), np.vstack([SERIES[present], 0 * root])
    found = ridge_var(SERIES, LAGS, penalty)
    assert_allclose(found, np.linalg.lstsq(design, targets)[0])


def test_ridge_var_shares_a_slope_between_identical_predictors():
    twice = ridge_var(SERIES, LAGS, predictors=np.hstack([SERIES, SERIES]))
    assert_allclose(twice, np.vstack([ridge_var(SERIES, LAGS) / 2] * 2), atol=1e-9)


@pytest.mark.parametrize("buffer", [0, 3])
def test_folds_hold_out_each_step_once_and_keep_their_distance(buffer):
    folds, steps = time_folds(LAGS, 4, buffer), LAGS.step_numbers
    assert_array_equal(np.sum([fold.test for fold in folds], axis=0), 1)
    for train, test in folds:
        assert_array_equal(train, np.abs(steps[:, None] - steps[test]).min(axis=1) > buffer)
