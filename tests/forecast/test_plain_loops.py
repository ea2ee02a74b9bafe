"""The default forecast, its errors and the joint forecast, written again as plain loops.

The loops take a fit's factors and loadings as given, and also its statistics of single cells, which
have tests of their own. They agree to about 1e-3, as a fit keeps its sampled cells in two bytes.
"""

import numpy as np
import pytest
import reference
import xarray as xr
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.linalg import sqrtm
from scipy.ndimage import uniform_filter
from scipy.signal import lfilter

import xmfactor
from xmfactor.cells.variability import cell_persistence
from xmfactor.model.schema import BYTE_UNIT

DECAYS, LEADS, GRID = np.array([0, 0.5, 0.85, 0.96])[:, None], (1, 2, 3), (5, 6)
PRIOR = np.array([0.5, 0, 0, 0, 0, 0, 0.5])


def running_means(x):
    """(step, mean, series)"""
    means, now = [], 0
    for value in x:
        now = DECAYS * now + (1 - DECAYS) * value
        means.append(now)
    return np.array(means)


def neighbours(y):
    total = uniform_filter(y.reshape(-1, *GRID), (1, 3, 3), mode="constant")
    return (total / uniform_filter(np.ones(GRID), 3, mode="constant")).reshape(y.shape)


def seasonal_var(z, pairs):
    """Train on the steps ``pairs`` and those after them. Returns ``forecast(origin, lead)``."""
    means, now, following, count = running_means(z), z[pairs], z[pairs + 1], len(pairs)
    shared, own = np.sum(now * following) / np.sum(now**2), sum(now * following) / sum(now**2)
    own = shared + (own - shared) * count / (count + 100)
    usual = np.abs(now[:, :3]).mean(axis=0)

    def predictors(m, t):
        waves = np.cos(t * np.pi / 6) * m[0], np.sin(t * np.pi / 6) * m[0]
        return np.concatenate([*m, *waves, np.abs(m[0, :3]) - usual])

    x = np.array([predictors(means[t], t) for t in pairs])
    unit = np.mean(now**2, axis=0) * np.arange(1, z.shape[1] + 1)
    penalty = np.concatenate([*(p * unit for p in (2, 20, 20, 20, 3, 3)), 5 * unit[:3]])
    slopes = np.linalg.solve(x.T @ x + np.diag(penalty), x.T @ (following - own * now))

    def forecast(origin, lead):
        m = means[origin]
        for t in range(origin, origin + lead):
            m = DECAYS * m + (1 - DECAYS) * (own * m[0] + predictors(m, t) @ slopes)
        return m[0]

    return forecast


def held_out_cases(y, z, patterns, period):
    """For each lead and origin: the predictors and the outcome, of the cells and of the series."""
    steps, cases = np.arange(len(y)), {lead: {} for lead in LEADS}
    shares = patterns**2 / np.sum(patterns**2, axis=1, keepdims=True)
    for block in np.split(steps, 5):
        train = np.setdiff1d(steps, block)
        pairs = train[np.isin(train + 1, train)]
        ys, zs = (
            x - [x[train[train % period == t % period]].mean(axis=0) for t in steps] for x in (y, z)
        )
        product, square = np.mean(ys[pairs] * ys[pairs + 1], 0), np.mean(ys[train] ** 2, 0)
        slope, dynamics = cell_persistence(product, square, len(pairs)), seasonal_var(zs, pairs)
        of_y, of_z, around = running_means(ys), running_means(zs), neighbours(ys)
        for lead in LEADS:
            for t in block[block >= lead] - lead:
                path, kept = dynamics(t, lead), slope**lead
                cells = [path @ patterns, *of_y[t], around[t], kept * ys[t]]
                series = [path, *of_z[t], zs[t], shares @ kept * zs[t]]
                cases[lead][t] = cells, ys[t + lead], series, zs[t + lead]
    return cases


def stacked(cases, n_independent):
    """The weights of the predictors, and the errors of the series and of the cells by origin."""
    cells, actual, series, truth = map(np.array, zip(*cases.values(), strict=True))
    x, target = cells.swapaxes(1, 2).reshape(-1, 7), actual.ravel()
    ridge = 25 / n_independent * np.linalg.lstsq(x, target)[1][0] / (target @ target)
    ridge = np.sqrt(ridge * (np.sum(x**2, axis=0) + 1e-3 * target @ target))
    weights = optimize.nnls(np.vstack([x, np.diag(ridge)]), np.append(target, ridge * PRIOR))[0]
    return weights, truth - weights @ series, actual - weights @ cells


def default_forecast(fit, y, z, patterns, period):
    """The anomalies at ``LEADS``, and the held-out errors. ``z`` covers the last steps of ``y``."""
    arrays, shared = fit.state.arrays, y[-len(z) :]
    cases, square = held_out_cases(shared, z, patterns, period), shared.T @ shared
    n_independent = len(z) * np.trace(square) ** 2 / np.sum(square**2)
    dynamics, forecasts, errors = seasonal_var(z, np.arange(len(z) - 1)), [], []
    for lead in LEADS:
        weights, of_series, of_cells = stacked(cases[lead], n_independent / lead)
        ar1 = arrays["anomaly_persistence"].ravel() ** lead * y[-1]
        path = dynamics(len(z) - 1, lead) @ patterns
        value = weights @ [path, *running_means(y)[-1], neighbours(y)[-1], ar1]
        ratio = in_season(fit, "spread", lead) / in_season(fit, "spread", 0)
        forecasts.append(value * np.minimum(ratio, 1))
        errors.append((of_series, of_cells - of_series @ patterns))
    return np.array(forecasts), errors


def in_season(fit, name, lead):
    return fit.state.arrays[f"season_{name}"][
        (fit.state.time_plan.step_numbers[-1] + lead) % 12
    ].ravel()


def components(fit):
    """The flattened factors, their principal axes, and each factor's map."""
    x = fit.factors.values.reshape(len(fit.factors), -1)
    axes = np.linalg.svd(x, full_matrices=False)[2].T
    return x, axes, np.kron(fit.row_loadings.values, fit.col_loadings.values).T


def field(seed, memory):
    """Factors in skewed red noise. It varies more in some seasons, and more at its end."""
    rng, steps = np.random.default_rng(seed), np.arange(120)[:, None, None]
    rows, cols = rng.normal(size=(GRID[0], 2)), rng.normal(size=(GRID[1], 2))
    shocks = np.random.default_rng(9).normal(size=(120, 2, 2)) + rng.normal(size=(120, 2, 2))
    factors = lfilter([0.3], [1, -memory], shocks * (1 + (steps > 90)), axis=0)
    noise = lfilter([0.5], [1, -0.6], rng.gamma(3, size=(120, *GRID)) - 3, axis=0)
    sizes = 1 + 0.4 * np.cos((steps + 2) * np.pi / 6 + np.arange(GRID[1]))
    return reference.labelled((rows @ factors @ cols.T + noise) * sizes)


@pytest.fixture(scope="module")
def single():
    data = field(0, 0.7)
    fit = data.mfactor.fit(rank=(2, 2), noise_rank=(0, 0), seasonal="anomaly")
    y = (data.values.reshape(10, 12, -1) - data.values.reshape(10, 12, -1).mean(0)).reshape(120, -1)
    x, axes, maps = components(fit)
    z, patterns = x @ axes, axes.T @ maps
    return fit, y, z, patterns, *default_forecast(fit, y, z, patterns, 12)


def test_the_default_forecast(single):
    fit, *_, expected, _ = single
    assert_allclose(fit.forecast(3, anomaly=True).forecast.values.reshape(3, -1), expected, 0, 2e-3)


def error_loads(fit, y, z, patterns, errors):
    """``(lead, source, cell)``: the errors for one unit of each source, and their skewness."""
    variances, remainder = np.mean(z**2, axis=0), np.mean((y - z @ patterns) ** 2, axis=0)
    climate = np.sqrt(remainder + variances @ patterns**2)
    recency = 0.99 ** np.arange(len(z))[::-1]
    memory = (np.mean(z[1:] * z[:-1], axis=0) / variances) ** 2
    evidence = 2 * recency.sum() * (1 - memory) / (1 + memory)
    excess = np.maximum(np.average(z**2, 0, recency) / variances - 1, 0)
    volatility = np.sqrt(1 + excess * evidence / (10 + evidence))
    assert volatility.max() > 1.03
    loads, skews = [], []
    for lead, (of_series, left) in zip(LEADS, errors, strict=True):
        root = sqrtm(of_series.T @ of_series / len(of_series)) * volatility
        grown = remainder * (1 - fit.state.arrays["residual_persistence"].ravel() ** (2 * lead))
        load = np.vstack([root @ patterns, np.sqrt(grown * np.mean(left**2) / grown.mean())])
        share = np.minimum(np.linalg.norm(load, axis=0) / climate, 1)
        skews.append(share * in_season(fit, "skew", lead) * BYTE_UNIT)
        loads.append(load * y.std(axis=0) / climate * in_season(fit, "spread", lead))
    return np.array(loads), np.array(skews)


def lognormal(deviation, skew):
    """The 5% and 95% quantiles of a shifted lognormal of mean zero, by SciPy."""
    shapes = np.linspace(1e-4, 1, 2000)
    law = stats.lognorm(np.interp(abs(skew), stats.lognorm.stats(shapes, moments="s"), shapes))
    ends = [np.sign(skew + 1e-9) * (law.ppf(q) - law.mean()) / law.std() for q in (0.05, 0.95)]
    return deviation * np.sort(ends, axis=0)


def interval(result):
    ends = np.array([result.lower - result.forecast, result.upper - result.forecast])
    return ends.reshape(2, 3, -1)


def test_the_intervals_of_single_steps(single):
    fit, y, z, patterns, _, errors = single
    loads, skews = error_loads(fit, y, z, patterns, errors)
    assert np.abs(skews).mean() > 0.1
    assert_allclose(
        interval(fit.forecast(3)), lognormal(np.linalg.norm(loads, axis=1), skews), 3e-3
    )


def test_the_interval_of_a_mean_of_three_steps(single):
    fit, y, z, patterns, _, errors = single
    loads, skews = error_loads(fit, y, z, patterns, errors)
    responses = []
    for of_series, left in errors:
        first, first_left = (each[: len(left)] for each in errors[0])
        slopes = np.sum(first * of_series, axis=0) / np.sum(first**2, axis=0)
        responses.append([*slopes, np.sum(first_left * left) / np.sum(first_left**2)])
    # The effect on the mean of each source's shock at each step.
    effects = np.zeros(loads.shape)
    for step in range(3):
        length = np.linalg.norm(responses[: step + 1], axis=0)
        for shock in range(step + 1):
            effects[shock] += loads[step] * (responses[step - shock] / length)[:, None] / 3
    deviation, sizes = np.sqrt(np.sum(effects**2, axis=(0, 1))), np.linalg.norm(loads, axis=1)
    skew = np.average(skews, 0, sizes) * deviation / sizes.mean(axis=0)
    assert_allclose(interval(fit.forecast(3, window=3))[:, -1], lognormal(deviation, skew), 3e-3)


@pytest.mark.filterwarnings("ignore:.*annual cycle")
def test_the_joint_forecast_of_records_that_begin_apart():
    fields, weights = {"a": field(0, 0.8), "b": 50 * field(1, 0.4)[5:]}, {"a": 1, "b": 3}
    fits = {name: each.mfactor.fit(rank=(2, 2), noise_rank=(0, 0)) for name, each in fields.items()}
    ys = {name: (each - each.mean("time")).values.reshape(-1, 30) for name, each in fields.items()}
    terms = []
    for name, fit in fits.items():
        x, axes, _ = components(fit)
        own = x @ axes
        memory = np.abs(np.mean(own[1:] * own[:-1], axis=0) / np.mean(own**2, axis=0))
        terms.append(own[-115:] * np.sqrt(memory * weights[name] / ys[name].var(axis=0).sum()))
    joined = np.hstack(terms)
    z = joined @ np.linalg.svd(joined, full_matrices=False)[2].T
    found = xmfactor.combine(fits, weights=weights).forecast(3, anomaly=True)
    for name, fit in fits.items():
        x, _, maps = components(fit)
        patterns = np.linalg.lstsq(z, x[-115:])[0] @ maps
        expected = default_forecast(fit, ys[name], z, patterns, 1)[0]
        assert_allclose(
            found[name].forecast.values.reshape(3, -1), expected, 0, 2e-3 * ys[name].std()
        )
    xr.testing.assert_equal(found["a"].time, found["b"].time)
