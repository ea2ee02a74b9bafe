"""The regression of cells on series, against a line fitted to each pair."""

import numpy as np

from xmfactor.numerics.regression import RegressionSums


def test_sums_of_chunks_give_each_cells_line_over_its_observed_steps():
    rng = np.random.default_rng(0)
    series = rng.normal(0.5, 1, (40, 2))
    values = 1 + series[:, :1, None] * rng.normal(size=(3, 4)) + rng.normal(size=(40, 3, 4))
    values[rng.random(values.shape) < 0.3] = np.nan
    series[:5, 1] = np.nan
    chunks = (RegressionSums.of(series[part], values[part]) for part in np.s_[:15, 15:])
    sums = RegressionSums(*np.add(*chunks))
    for index in np.ndindex(2, 3, 4):
        x, y = series[:, index[0]], values[:, *index[1:]]
        x, y = x[np.isfinite(x + y)], y[np.isfinite(x + y)]
        slope = np.polyfit(x, y, 1)[0]
        found = sums.slope[index], sums.correlation[index], sums.explained[index]
        np.testing.assert_allclose(
            found, [slope, np.corrcoef(x, y)[0, 1], slope**2 * x.var() * len(x)]
        )


def test_a_line_needs_three_steps_and_a_series_that_varies():
    series = np.array([[0.1, 0.1, 0.1, 2, 3]]).T
    values = np.array(
        [[np.nan] * 5, [1, np.nan, np.nan, 2, np.nan], [1, 2, 3, np.nan, np.nan], [0] * 5]
    )
    sums = RegressionSums.of(series, values.T)
    np.testing.assert_array_equal(sums.slope, [[np.nan, np.nan, np.nan, 0]])
    assert np.isnan(sums.correlation).all()
