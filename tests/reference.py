"""The paper's formulas as plain loops, and planted data. Nothing here uses xmfactor."""

import numpy as np
import pandas as pd
import xarray as xr


def consecutive(steps, lags=2):
    return {k: [(t, t - k) for t in range(k, steps)] for k in range(1, lags + 1)}


def matrix_m(y, pairs):
    """The sum over lags and pairs of columns of Sigma_ij(k) Sigma_ij(k)'."""
    steps, p1, p2 = y.shape
    total = np.zeros((p1, p1))
    for lag_pairs in pairs.values():
        present, past = (list(side) for side in zip(*lag_pairs, strict=True))
        for i in range(p2):
            for j in range(p2):
                sigma = y[present, :, i].T @ y[past, :, j] / steps
                total += sigma @ sigma.T
    return total


def matrix_s(y, rest_rows, rest_cols):
    """The sum over columns of [Omega_i (Q x B)][Omega_i (Q x B)]'."""
    steps, p1, p2 = y.shape
    stacked = np.array([step.flatten("F") for step in y])
    total = np.zeros((p1, p1))
    for i in range(p2):
        term = y[:, :, i].T @ stacked / steps @ np.kron(rest_cols, rest_rows)
        total += term @ term.T
    return total


def eigen(matrix):
    values, vectors = np.linalg.eigh(matrix)
    return values[::-1], vectors[:, ::-1]


def signed(vectors):
    return np.column_stack([v * np.sign(v[np.argmax(np.abs(v))]) for v in vectors.T])


def algorithm(y, rank, noise_rank, pairs=None):
    """Algorithm 1 with the ranks given."""
    y = y - y.mean(axis=0)
    pairs = pairs or consecutive(len(y))
    yt, (r1, r2) = y.transpose(0, 2, 1), rank
    m1, m2 = matrix_m(y, pairs), matrix_m(yt, pairs)
    gamma2 = eigen(m2)[1]
    for _ in range(1000):
        before = gamma2[:, :r2]
        gamma1 = eigen(matrix_m(y @ before, pairs))[1]
        gamma2 = eigen(matrix_m(yt @ gamma1[:, :r1], pairs))[1]
        if distance(before, gamma2[:, :r2]) < 1e-13:
            break
    a, p = signed(gamma1[:, :r1]), signed(gamma2[:, :r2])
    s1 = matrix_s(y, gamma1[:, r1:], gamma2[:, r2:])
    s2 = matrix_s(yt, gamma2[:, r2:], gamma1[:, r1:])
    stars = []
    for s, loadings, k in zip((s1, s2), (a, p), noise_rank, strict=True):
        b2 = eigen(s)[1][:, k:]
        stars.append(b2 @ eigen(b2.T @ loadings @ loadings.T @ b2)[1][:, : loadings.shape[1]])
    left, right = np.linalg.inv(stars[0].T @ a), np.linalg.inv(p.T @ stars[1])
    factors = np.array([left @ stars[0].T @ step @ stars[1] @ right for step in y])
    return {"m1": m1, "m2": m2, "s1": s1, "s2": s2, "a": a, "p": p, "factors": factors}


def distance(first, second):
    """D-bar for spaces of equal dimension, from their projectors."""
    one, two = (np.asarray(x) @ np.linalg.pinv(np.asarray(x)) for x in (first, second))
    return np.linalg.norm(one - two) / np.sqrt(2 * np.shape(first)[1])


def relative_error(estimate, truth):
    """Over the cells where the estimate exists."""
    difference = np.asarray(estimate) - np.asarray(truth)
    known = ~np.isnan(difference)
    return np.linalg.norm(difference[known]) / np.linalg.norm(np.asarray(truth)[known])


def planted(steps, shape, rank=(2, 2), seed=0):
    """Persistent factors, one strong white pattern and noise, about a mean."""
    rng = np.random.default_rng(seed)
    factors = rng.standard_normal((steps, *rank))
    for t in range(1, steps):
        factors[t] += 0.8 * factors[t - 1]
    rows, cols = (rng.standard_normal((p, r)) for p, r in zip(shape, rank, strict=True))
    pattern = np.outer(*(rng.standard_normal(p) for p in shape))
    white = rng.standard_normal((steps, 1, 1)) * pattern
    return rows @ factors @ cols.T + white + 0.3 * rng.standard_normal((steps, *shape)) + 5


def labelled(values, time=None):
    steps, p1, p2 = values.shape
    coords = {
        "time": pd.date_range("1990-01-01", periods=steps, freq="MS") if time is None else time,
        "lat": np.linspace(-60, 60, p1),
        "lon": np.linspace(0, 300, p2),
    }
    return xr.DataArray(values, coords, ("time", "lat", "lon"), "field", {"units": "K"})


def land(shape, share, seed):
    """Rectangles that cover ``share`` of the grid, and no whole row or column."""
    rng = np.random.default_rng(seed)
    mask = np.zeros(shape, bool)
    while mask.mean() < share:
        size = [rng.integers(n // 6, n // 2.5) for n in shape]
        i, j = (rng.integers(0, n - k + 1) for n, k in zip(shape, size, strict=True))
        trial = mask.copy()
        trial[i : i + size[0], j : j + size[1]] = True
        if max(trial.mean(axis=0).max(), trial.mean(axis=1).max()) < 0.9:
            mask = trial
    return xr.DataArray(mask, dims=("lat", "lon"))


def hidden_factor(steps, shape, n_white=30, seed=0, sizes=(10, 13), slope=0.9):
    """One weak persistent factor under many stronger white patterns, and its two loadings."""
    rng = np.random.default_rng(seed)
    rows, cols = (np.linalg.qr(rng.standard_normal((p, n_white + 1)))[0] for p in shape)
    series = rng.standard_normal((steps, n_white + 1))
    for t in range(1, steps):
        series[t, 0] = slope * series[t - 1, 0] + np.sqrt(1 - slope**2) * series[t, 0]
    series *= np.append(sizes[0], np.full(n_white, sizes[1]))
    values = rows * series[:, None] @ cols.T + rng.standard_normal((steps, *shape))
    return labelled(values, np.arange(steps)), rows[:, :1], cols[:, :1]
