"""The Dask graph of a backtest: a running state along time, and scores that are merged."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph

from xmfactor.numerics.types import Array
from xmfactor.passes import blocks, scheduling
from xmfactor.passes.blocks import Values
from xmfactor.passes.reader import Reader, add


def score_chunks(
    values: Values, hindcasts: Any, groups: Sequence[object], report: Callable[[int], None]
) -> list[Any]:
    """Score the forecasts that start in each chunk of steps, on the user's scheduler.

    Only ``advance``, which is cheap, runs on one chunk after another. All tasks share one copy of
    ``hindcasts``.

    Args:
        values: ``(member, time, row, column)``. Each chunk is read once.
        hindcasts: Has the methods of ``backtest.hindcasts.Hindcasts`` that are named here.
        groups: The sets of models that each take a task of their own.
        report: Called with the number of origins that a task has scored.

    Returns:
        The merged scores of each group.
    """
    local, array = isinstance(values, np.ndarray), Reader(values).whole_steps()
    if array.numblocks[0] > 1:
        array = array.rechunk({0: -1, 1: max(1, array.chunksize[1] // array.numblocks[0])})
    runs = blocks.slices(array.chunks[1])
    shared = scheduling.shared(hindcasts, scheduling.active_client(local))
    names = "anomalies", "initial", "scores", "total"
    prepared, state, scored, merged = map(scheduling.unique, names)
    tasks: dict[Any, Any] = {(state, 0): (partial(_call, "start", ()), shared.key)}
    on_done = {}
    for n, steps in enumerate(runs):
        chunk = array.name, 0, n, 0, 0
        tasks[prepared, n] = partial(_call, "prepare", (steps,)), shared.key, chunk
        tasks[state, n + 1] = partial(_call, "advance", ()), shared.key, (state, n), (prepared, n)
        origins, needed = hindcasts.starting_in(steps)
        inputs = [(prepared, other) for other in dict.fromkeys([n, *_holding(needed, runs)])]
        for index, group in enumerate(groups):
            score = partial(_call, "score", (group, origins))
            tasks[scored, index, n] = score, shared.key, (state, n), *inputs
            # A chain holds one running total, where a tree would hold one for each level.
            tasks[merged, index, n] = add, (merged, index, n - 1) if n else None, (scored, index, n)
        on_done[scored, 0, n] = partial(report, len(origins))
    roots = [(merged, index, len(runs) - 1) for index in range(len(groups))]
    sources: list[Any] = [array, shared]
    graph = HighLevelGraph.from_collections(scored, tasks, sources)
    return list(scheduling.compute(da.optimize(graph, [*roots, *on_done]), roots, local, on_done))


def _holding(positions: Array, runs: list[slice]) -> list[int]:
    return list(np.searchsorted([run.stop for run in runs], positions, "right").tolist())


def _call(method: str, arguments: tuple[object, ...], hindcasts: object, *inputs: object) -> Any:
    with scheduling.single_threaded_blas():
        return getattr(hindcasts, method)(*arguments, *inputs)
