"""The three solvers. Each gives Algorithm 1 its own view of the field.

- The core solver, the default, reads the field once into a few dozen leading rows and columns.
  A climate field's variance falls off steadily from its largest patterns, and its loadings differ
  by tenths between the halves of a record, so these hold all that the record can resolve.
- The exact solver takes the whole field, and forms M and S exactly.
- The streaming solver reads projections until the loadings settle: see ``streaming``.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xmfactor.errors import check_choice
from xmfactor.estimate.algorithm import Loadings, estimate_loadings, find_filters
from xmfactor.estimate.denoise import Denoising
from xmfactor.estimate.iteration import Stop
from xmfactor.estimate.options import SOLVERS, ForecastRule, Options, Solver
from xmfactor.estimate.pca import principal_patterns
from xmfactor.estimate.reduced import SIZE
from xmfactor.estimate.streaming import ExactCross, exact_bytes, stream
from xmfactor.memory import require_memory
from xmfactor.numerics.linalg import side_spectrum
from xmfactor.numerics.types import SIDES, Array, Pair
from xmfactor.numerics.views import View, Whole
from xmfactor.passes.scheduling import in_threads, single_threaded_blas
from xmfactor.prepare.anomalies import Anomalies, read_factors

_TINY_ELEMENTS = 2**17
"""A field up to this size is always solved exactly, as that takes no time. A budget."""
_SMALL_ELEMENTS, _SMALL_PRODUCTS = 2**22, 6e9
"""Where the core does not suit, the exact solver runs up to these sizes. Budgets."""
_HELD_ELEMENTS = 2**23
"""A field up to this size is read once and kept. A budget."""
_LONG_VECTOR = 512
"""A vector of more cells is too long to compare every cell with every other. A budget."""
_SQUARES = 8
"""Such matrices in memory. Derived: M, S, the covariance, their eigenvectors, and working room."""
_TOLERANCE = {"exact": 1e-10, "streaming": 3e-4}
"""Conventions: near rounding, and well under the sampling error of any loadings."""
_CORE_TOLERANCE = 0.3
"""In units of 1/sqrt(T), the sampling error of a correlation. Tuned on benchmarks/speed.py."""
_CORE_MARGIN = 16
"""The core's rows, and columns, beyond the largest rank. Tuned on the same real grids."""
_DECAY = 2.0
"""The core needs the variance to fall so many times across that margin. Tuned: white noise falls
by less, and the real grids by more."""


class SolverPlan(NamedTuple):
    """How a field will be read, which is known from its shape alone."""

    solver: str
    """``"exact"`` or ``"streaming"``: the one that runs unless the core does."""
    tries_core: bool
    held: bool
    """The field is small enough to read once and keep."""

    @property
    def needs_double(self) -> bool:
        return self.solver == "exact" and not self.tries_core


def plan_solver(
    solver: Solver, options: Options, shape: tuple[int, ...], order: int, in_memory: bool
) -> SolverPlan:
    """Choose a solver by size, and refuse at once what cannot fit in memory.

    ``shape`` is ``(member, time, row, column)``, and ``order`` is the number of lags.
    """
    check_choice("solver", solver, SOLVERS)
    steps, cells = shape[0] * shape[1], shape[2] * shape[3]
    size, automatic = steps * cells, solver == "auto"
    if automatic:
        small = size <= _SMALL_ELEMENTS and size * min(steps, cells) <= _SMALL_PRODUCTS
        solver = "exact" if small else "streaming"
    tries_core = automatic and size > _TINY_ELEMENTS and _suits_core(options)
    if automatic and is_long_vector(shape[2:]) and _suits_core(options):
        return SolverPlan("streaming", True, size <= _HELD_ELEMENTS)
    require_memory(
        _SQUARES * 8 * max(shape[2:]) ** 2 if min(shape[2:]) == 1 else 0,
        f"Comparing each of {cells} cells with every other",
        "Leave solver, method, robust, tol and noise_rank at their defaults, and rank too or "
        "give it as a number: that cost is linear in the cells.",
    )
    if solver == "streaming":
        strips = 4 * 12 * steps * (shape[2] + shape[3])
        require_memory(2 * strips, "The streaming solver", "Fit fewer steps, or average in time.")
        return SolverPlan(solver, tries_core, False)
    needed = exact_bytes((steps, shape[2], shape[3]), order)
    require_memory(needed, "solver='exact'", "Use solver='streaming', which is linear in size.")
    return SolverPlan(solver, tries_core, size <= _HELD_ELEMENTS * (4 if in_memory else 1))


@dataclass(frozen=True)
class Solution:
    """What a solver finds. Directions are in the coordinates of ``view``: see ``on_grid``."""

    solver: str
    view: View
    loadings: Loadings
    denoising: Denoising
    factors: Array
    """``(step, row factor, column factor)``, for the steps that hold data."""
    settled: bool
    """False if the streaming solver ran out of reads."""

    @cached_property
    def pair(self) -> Pair:
        return self.loadings.pair(self.view)

    def on_grid(self, pair: Pair) -> Pair:
        return self.view.lift(0, pair[0]), self.view.lift(1, pair[1])


def solve(field: Anomalies, plan: SolverPlan, options: Options, mean: Array) -> Solution:
    """Estimate the loadings, filters and factors. Only alpha-PCA uses the ``mean`` field."""
    view: View
    solver, settled = plan.solver, True
    stop = Stop(_TOLERANCE[solver] if options.tol is None else options.tol, options.max_iter)
    if plan.tries_core and (bases := _core_bases(field, options)):
        solver, view = "core", field.core(bases)
        stop = Stop(_CORE_TOLERANCE / np.sqrt(len(field.lags)), options.max_iter, by_size=True)
        with single_threaded_blas():
            loadings = estimate_loadings(view, options, mean, stop)
    elif plan.held and solver == "exact":
        view = Whole(field.gather(), field.lags)
        loadings = estimate_loadings(view, options, mean, stop)
    else:
        view, loadings, settled = stream(field, solver == "exact", options, mean, stop)
    denoising = find_filters(view, loadings.pair(view), options)
    if isinstance(view, ExactCross):
        factors = read_factors(field.reader, field.preprocessor, denoising.filters)[0][field.valid]
    else:
        factors = view.core(*denoising.filters)
    return Solution(solver, view, loadings, denoising, factors, settled)


def is_long_vector(grid: tuple[int, ...]) -> bool:
    """Whether the field is one long row or column, such as a mesh."""
    return min(grid) == 1 and max(grid) > _LONG_VECTOR


def _suits_core(options: Options) -> bool:
    """The other rules and methods need whole spectra, and a given ``tol`` asks for precision."""
    by_reduced_field = options.rank is None or isinstance(options.rank, tuple | ForecastRule)
    plain = options.method == "iterative" and options.robust and options.tol is None
    return by_reduced_field and plain and options.noise_rank == "auto"


@single_threaded_blas()
def _core_bases(field: Anomalies, options: Options) -> Pair | None:
    """The leading rows and columns of a sample, or None where the variance has stopped falling.

    The directions left out are then as strong as those kept, and may hide a weak factor.
    """
    rank = options.rank.max_rank if isinstance(options.rank, ForecastRule) else options.rank
    sizes = [max(SIZE, rank[s] if isinstance(rank, tuple) else 0) + _CORE_MARGIN for s in SIDES]
    if is_long_vector(grid := field.shape[1:]):
        # A vector has only one series for each step, so its basis needs all steps, not a sample.
        patterns = principal_patterns(field, min(sizes[int(np.argmax(grid))], max(grid)))
        return (patterns, np.eye(1)) if grid[1] == 1 else (np.eye(1), patterns)
    bases, spectra = [], in_threads(lambda s: side_spectrum(field.sample, s, sizes[s]), SIDES)
    for size, (values, vectors) in zip(sizes, spectra, strict=True):
        if size < len(vectors) and values[size - _CORE_MARGIN] < _DECAY * values[size - 1]:
            return None
        bases.append(vectors[:, :size])
    return bases[0], bases[1]
