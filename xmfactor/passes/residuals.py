"""The read that compares the fit with the observed cells."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xmfactor.core.baseline import Recipe
from xmfactor.core.linalg import Array, Pair
from xmfactor.passes.layout import Region
from xmfactor.passes.reader import Reader


class ResidualSums(NamedTuple):
    """Per cell, in the weighted space."""

    squares: Array
    n: Array
    products: Array
    """Of each residual with the one a step earlier."""
    earlier_squares: Array
    """Of those earlier residuals."""
    last: Array
    """Each member's residual at the last step."""


def residual_sums(
    reader: Reader, recipe: Recipe, loadings: Pair, factors: Array, follows: Array
) -> ResidualSums:
    """``follows`` says of each time whether it comes one step after the time before it."""
    sums = np.zeros((4, *reader.shape[2:]))
    final = np.empty((reader.shape[0], *reader.shape[2:]))
    ends: dict[tuple[int, int, int], Array] = {}
    constants = recipe, loadings, np.nan_to_num(factors), follows
    for region, (tile, first, last) in reader.scan("residuals", _residuals, *constants):
        key = region.members.start, region.rows.start, region.cols.start
        if key in ends and follows[region.steps.start]:
            sums[2:, region.rows, region.cols] += _pair_sums(first, ends[key])
        sums[:, region.rows, region.cols] += tile
        ends[key] = final[region.members, region.rows, region.cols] = last
    return ResidualSums(sums[0], sums[1], sums[2], sums[3], final)


def _pair_sums(present: Array, past: Array) -> Array:
    """Over the first axis, where both values are known."""
    if np.isnan(present).any() or np.isnan(past).any():
        known = ~(np.isnan(present) | np.isnan(past))
        present, past = np.where(known, present, 0), np.where(known, past, 0)
    return np.stack([np.einsum("tij,tij->ij", series, past) for series in (present, past)])


def _residuals(
    values: Array, region: Region, recipe: Recipe, loadings: Pair, factors: Array, follows: Array
) -> tuple[Array, Array, Array]:
    rows = loadings[0][region.rows].astype(recipe.dtype)
    cols = loadings[1][region.cols].astype(recipe.dtype)
    factors = factors[region.members, region.steps].astype(recipe.dtype)
    sums = np.zeros((4, *values.shape[2:]))
    first, last = (np.empty((len(values), *values.shape[2:]), recipe.dtype) for _ in range(2))
    for member, local, steps, slab in region.slabs(values):
        residual = recipe.anomalies(slab, steps, region.cells)
        residual -= rows @ factors[member, local] @ cols.T
        if local.start:
            before = np.concatenate([last[member][None], residual[:-1]])
            linked = follows[steps]
        else:
            first[member], before = residual[0], np.roll(residual, 1, axis=0)
            linked = np.append(False, follows[steps][1:])
        last[member] = residual[-1]
        index = slice(None) if linked.all() else linked
        sums[2:] += _pair_sums(residual[index], before[index])
        missing = np.isnan(residual)
        np.copyto(residual, 0, where=missing)
        sums[0] += np.einsum("tij,tij->ij", residual, residual)
        sums[1] += len(slab) - missing.sum(axis=0)
    return sums, first, last
