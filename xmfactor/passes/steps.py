"""The read that hands over a field's anomalies in time order, a few whole steps at a time."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from xmfactor.cells.screening import screen
from xmfactor.numerics.types import Array, Pair
from xmfactor.passes import regions
from xmfactor.passes.anomalies import Preprocessor
from xmfactor.passes.reader import Reader, Values
from xmfactor.passes.regions import Region


def anomaly_blocks(
    values: Values, preprocessor: Preprocessor, filters: Pair | None, dtype: type
) -> Iterator[tuple[slice, Array, Array]]:
    """Runs of steps, with all their members' anomalies (NaN in gaps) and factors.

    The factors are NaN at a step that holds no data, and empty if there are no ``filters``.
    """
    if isinstance(values, np.ndarray):
        length = regions.REGION_BYTES // (8 * values[:, 0].size)
        for steps in regions.slices(regions.even(values.shape[1], length)):
            region = Region.covering(values.shape)._replace(steps=steps)
            yield steps, *_prepared(values[:, steps], region, preprocessor, filters, dtype)
        return
    for region, block in Reader(values.rechunk({0: -1})).scan(
        "anomalies",
        _prepared,
        *(preprocessor, filters, dtype),
        whole_steps=True,
        yields=lambda region: 8.0 * math.prod(region.shape),
    ):
        yield region.steps, *block


def _prepared(
    values: Array, region: Region, preprocessor: Preprocessor, filters: Pair | None, dtype: type
) -> tuple[Array, Array]:
    rank = (filters[0].shape[1], filters[1].shape[1]) if filters else (0, 0)
    anomalies: Array = np.empty(values.shape, dtype)
    factors = np.empty((*values.shape[:2], *rank))
    for member, local, steps, slab in region.slabs(screen(values)):
        anomalies[member, local] = preprocessor.recipe.anomalies(slab, steps)
        if filters:
            factors[member, local] = filters[0].T @ preprocessor.filled(slab, steps) @ filters[1]
    factors[np.isnan(anomalies).all(axis=(2, 3))] = np.nan
    return anomalies, factors
