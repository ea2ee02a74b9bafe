"""The default fit beside the true rank and EOFs, on designs unlike the paper's, and on real grids.

    python benchmarks/designs.py [tuning unseen] [--replications 20] [--only TEXT]

The error is that of the common component, relative to its size: 1 is no better than zero. The
real grids on which some settings were tuned are those of benchmarks/speed.py.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable

import numpy as np
import xarray as xr
from design_table import TUNING, UNSEEN, Draw, Generator
from threadpoolctl import threadpool_limits

import xmfactor

TABLES = {"tuning": TUNING, "unseen": UNSEEN}


def error(estimate: np.ndarray, truth: np.ndarray) -> float:
    truth = truth - truth.mean(axis=0)
    return float(np.linalg.norm(estimate - truth) / np.linalg.norm(truth))


def leading_eofs(field: np.ndarray, count: int) -> np.ndarray:
    flat = (field - field.mean(axis=0)).reshape(len(field), -1)
    tall = flat if len(flat) > flat.shape[1] else flat.T
    axes = np.linalg.eigh(tall.T @ tall)[1][:, -count:]
    kept = tall @ axes @ axes.T
    return (kept if tall is flat else kept.T).reshape(field.shape)


def scores(draw: Draw) -> list[float]:
    """Whether the rank is right, and the errors of the default, the true rank and EOFs."""
    field = xr.DataArray(draw.field, dims=("time", "lat", "lon"))
    fit = field.mfactor.fit(progress=False)
    if draw.rank == (0, 0):
        return [fit.rank == (0, 0), np.nan, np.nan, np.nan]
    ours = error(fit.common_component().values, draw.common)
    if draw.rank is None:
        return [fit.rank != (0, 0), ours, np.nan, error(leading_eofs(draw.field, 1), draw.common)]
    given = ours  # A rule chooses the rank and nothing else.
    if fit.rank != draw.rank:
        fit_given = field.mfactor.fit(rank=draw.rank, progress=False)
        given = error(fit_given.common_component().values, draw.common)
    eofs = leading_eofs(draw.field, draw.rank[0] * draw.rank[1])
    return [fit.rank == draw.rank, ours, given, error(eofs, draw.common)]


def row(name: str, make: Callable[[Generator], Draw], count: int) -> str:
    draws = (make(np.random.default_rng([seed, 2])) for seed in range(count))
    right, *errors = np.mean([scores(draw) for draw in draws], axis=0)
    missed = errors[0] > max(1.5 * errors[1], errors[1] + 0.05)
    cells = ["" if np.isnan(value) else f"{value:.2f}" for value in errors]
    return f"| {name} | {right:.0%} | {' | '.join(cells)} |" + " MISSED" * bool(missed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"any of {list(TABLES)}; by default both")
    parser.add_argument("--replications", type=int, default=20)
    parser.add_argument("--only", default="", help="only the designs whose name holds this text")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", xmfactor.FitWarning)
    with threadpool_limits(1):
        for table in arguments.tables or TABLES:
            print(f"\n| {table} design | right rank | default | true rank | EOFs |")
            for name, make in TABLES[table].items():
                if arguments.only in name:
                    print(row(name, make, arguments.replications), flush=True)


if __name__ == "__main__":
    main()
