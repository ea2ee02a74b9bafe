"""Fields with a known truth, and the distance between an estimate and that truth."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, DTypeLike

from xmfactor.errors import InputError, check_count
from xmfactor.estimate.options import check_pair
from xmfactor.memory import require_memory
from xmfactor.numerics.linalg import distance
from xmfactor.numerics.types import Array, Pair, Rank
from xmfactor.passes import blocks, lazy
from xmfactor.passes.blocks import Block

_BURN_IN = 200
"""The steps that the factors run before the first one, to forget their start."""
_SEGMENT_ELEMENTS = 2**17
"""The noise is drawn in segments of this size, each from its own seed."""


def simulate(
    n_time: int = 500,
    shape: Rank = (20, 30),
    *,
    rank: Rank = (2, 3),
    noise_rank: Rank = (1, 2),
    strength: tuple[float, float] = (0.0, 0.0),
    red_noise: float = 0.0,
    degrees_of_freedom: float | None = None,
    chunks: int | None = None,
    dtype: DTypeLike = "float64",
    random_state: int | np.random.Generator | None = 0,
) -> xr.Dataset:
    """Draw the paper's Example 1: autoregressive factors under strong white noise.

    Args:
        n_time: The number of steps, which are daily.
        shape: The number of rows (``lat``) and columns (``lon``).
        rank: The ranks of the factors.
        noise_rank: The ranks of the strong white noise.
        strength: The paper's (delta1, delta2), for the factors and the noise. 0 is strongest.
        red_noise: The AR(1) coefficient of the idiosyncratic noise, whose variance stays 1.
        degrees_of_freedom: Draw every innovation from Student's t, scaled to variance 1.
        chunks: Make the field lazily, so many steps at a time. The values do not depend on it.
        dtype: The type of the field.
        random_state: The seed.

    Returns:
        The field ``y``, and its truth: ``row_loadings``, ``col_loadings``, ``factors``,
        ``common``, ``row_noise_loadings`` and ``col_noise_loadings``. The truth is listed in
        the field's ``ancillary_variables``, so ``fit`` finds ``y`` by itself.
    """
    steps, shape = check_count("n_time", n_time), check_pair("shape", shape, 1)
    ranks = check_pair("rank", rank), check_pair("noise_rank", noise_rank)
    if any(pair[side] > shape[side] for pair in ranks for side in (0, 1)):
        raise InputError(f"rank={rank} and noise_rank={noise_rank} must fit within shape={shape}.")
    if not abs(red_noise) < 1 or (degrees_of_freedom is not None and degrees_of_freedom <= 2):
        raise InputError("red_noise must lie between -1 and 1, and degrees_of_freedom above 2.")
    series = steps * (1 + sum(rows * cols for rows, cols in ranks))
    require_memory(
        16 * (series + (chunks is None) * steps * shape[0] * shape[1]),
        "The simulation",
        "Draw fewer steps, or make the field lazily with chunks=.",
    )
    rng = np.random.default_rng(random_state)
    loadings = _draw_loadings(rng, shape, ranks[0], strength[0])
    noise_loadings = _draw_loadings(rng, shape, ranks[1], strength[1])
    persistence = np.outer(*(rng.uniform(0.5, 0.9, count) for count in ranks[0]))
    factors = _innovations(rng, (steps + _BURN_IN, *ranks[0]), degrees_of_freedom)
    for step in range(1, len(factors)):
        factors[step] += persistence * factors[step - 1]
    factors = factors[_BURN_IN:]
    white = _innovations(rng, (steps, *ranks[1]), degrees_of_freedom)
    common = partial(_product, loadings, factors)
    strong_noise = partial(_product, noise_loadings, white)
    noise = partial(_cell_noise, int(rng.integers(2**63)), shape, red_noise, degrees_of_freedom)
    sizes = None
    if chunks is not None:
        sizes = (1,), blocks.even(steps, check_count("chunks", chunks)), shape[:1], shape[1:]

    def field(*terms: Callable[[slice], Array]) -> tuple[tuple[str, ...], object]:
        values = lazy.generate(partial(_sum, terms, dtype), (1, steps, *shape), sizes, dtype)
        return ("time", "lat", "lon"), values[0]

    truth = {
        "common": field(common),
        "factors": (("time", "row_factor", "col_factor"), factors),
        "row_loadings": (("lat", "row_factor"), loadings[0]),
        "col_loadings": (("lon", "col_factor"), loadings[1]),
        "row_noise_loadings": (("lat", "row_noise"), noise_loadings[0]),
        "col_noise_loadings": (("lon", "col_noise"), noise_loadings[1]),
    }
    attrs = {"long_name": "simulated field", "units": "1", "ancillary_variables": " ".join(truth)}
    coords = {
        "time": pd.date_range("2000-01-01", periods=steps, unit="s"),
        "lat": (
            "lat",
            (np.arange(shape[0]) + 0.5) * 180 / shape[0] - 90,
            {"units": "degrees_north"},
        ),
        "lon": ("lon", np.arange(shape[1]) * 360 / shape[1], {"units": "degrees_east"}),
        "row_factor": np.arange(1, ranks[0][0] + 1),
        "col_factor": np.arange(1, ranks[0][1] + 1),
    }
    return xr.Dataset({"y": (*field(common, strong_noise, noise), attrs), **truth}, coords)


def _draw_loadings(rng: np.random.Generator, shape: Rank, rank: Rank, delta: float) -> Pair:
    rows, cols = (
        rng.uniform(1, 2, (size, n)) * rng.choice([-1, 1], (size, n)) / size ** (delta / 2)
        for size, n in zip(shape, rank, strict=True)
    )
    return rows, cols


def _innovations(rng: np.random.Generator, shape: tuple[int, ...], dof: float | None) -> Array:
    if dof is None:
        return rng.standard_normal(shape)
    return rng.standard_t(dof, shape) * np.sqrt((dof - 2) / dof)


def _product(loadings: Pair, factors: Array, steps: slice) -> Array:
    return loadings[0] @ factors[steps] @ loadings[1].T


def _cell_noise(seed: int, shape: Rank, slope: float, dof: float | None, steps: slice) -> Array:
    """AR(1) noise of variance 1 in each cell, the same to rounding however the steps are split."""
    memory = int(np.log(1e-15) / np.log(abs(slope))) + 1 if slope else 0
    length = max(1, _SEGMENT_ELEMENTS // (shape[0] * shape[1]))
    segments = [
        _innovations(np.random.default_rng([seed, segment]), (length, *shape), dof)
        for segment in range(steps.start // length, -(-(steps.stop + memory) // length))
    ]
    noise = np.concatenate(segments)[steps.start % length :][: steps.stop - steps.start + memory]
    if memory:
        noise *= np.sqrt(1 - slope**2)
        for step in range(1, len(noise)):
            noise[step] += slope * noise[step - 1]
    return noise[memory:]


def _sum(terms: tuple[Callable[[slice], Array], ...], dtype: DTypeLike, block: Block) -> Array:
    """One chunk of a field, as ``(member, time, row, column)``."""
    values = terms[0](block.steps)
    for term in terms[1:]:
        values += term(block.steps)
    return values.astype(dtype, copy=False)[None]


def subspace_distance(first: ArrayLike, second: ArrayLike) -> float:
    """The paper's D-bar between the spaces that two sets of columns span.

    It is 0 for equal spaces and 1 for orthogonal ones. The columns need not be orthonormal or
    equal in number. Two DataArrays are matched by the labels of the dimension that they share.

    Args:
        first: A matrix such as ``fit.row_loadings``, or one vector.
        second: Another, with as many rows.

    Returns:
        The distance, from 0 to 1.

    Examples:
        >>> round(subspace_distance([[1], [0], [0]], [[2, 0], [0, 3], [0, 0]]), 4)
        0.7071
    """
    if isinstance(first, xr.DataArray) and isinstance(second, xr.DataArray):
        first, second = _matched(first, second)
    bases = [_basis(np.asarray(side, float)) for side in (first, second)]
    if len(bases[0]) != len(bases[1]):
        raise InputError(
            f"The shapes {np.shape(first)} and {np.shape(second)} differ in their number of rows."
        )
    return distance(*bases)


def _matched(first: xr.DataArray, second: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """With the dimension that they share first, and its labels in one order."""
    dim = next((d for d in first.dims if d in second.dims and "factor" not in str(d)), None)
    if dim is None:
        return first, second
    if dim in first.indexes and dim in second.indexes:
        order = second.indexes[dim].get_indexer(first.indexes[dim])
        if first.sizes[dim] == second.sizes[dim] and order.min() >= 0:
            second = second.isel({dim: order})
    return first.transpose(dim, ...), second.transpose(dim, ...)


def _basis(columns: Array) -> Array:
    columns = columns[:, None] if columns.ndim == 1 else columns
    if columns.ndim != 2 or not np.isfinite(columns).all():
        raise InputError(f"Expected a finite matrix of columns, but got the shape {columns.shape}.")
    if not columns.size:
        return columns
    lengths = np.abs(columns).max(axis=0)
    vectors, values, _ = np.linalg.svd(columns / np.where(lengths, lengths, 1), full_matrices=False)
    return vectors[:, values > 1e-13 * values[0]]
