"""Which solver runs, and the solution that any of them gives."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from xmfactor.errors import check_choice
from xmfactor.estimate.algorithm import find_filters
from xmfactor.estimate.core_solver import core_bases, is_long_vector, sampling_stop, suits_core
from xmfactor.estimate.denoise import Denoising
from xmfactor.estimate.estimates import Loadings
from xmfactor.estimate.iteration import Stop
from xmfactor.estimate.methods import estimate_loadings
from xmfactor.estimate.options import SOLVERS, Options, Solver
from xmfactor.estimate.streaming import stream
from xmfactor.numerics.types import Array, Pair
from xmfactor.numerics.views import View, Whole
from xmfactor.passes.anomalies import Anomalies, filter_steps
from xmfactor.passes.exact import ExactCross, exact_bytes
from xmfactor.passes.memory import require_memory
from xmfactor.passes.scheduling import single_threaded_blas

_TINY_ELEMENTS = 2**17
"""A field up to this size is solved exactly, as that takes no time. This and the next three are
budgets."""
_SMALL_ELEMENTS = 2**22
_SMALL_PRODUCTS = 6e9
"""Up to these the exact solver stands in for the core, and beyond them the streaming one."""
_HELD_ELEMENTS = 2**23
"""A field up to this size is read once and kept."""
_SQUARES = 8
"""Derived: M, S and the covariance, their eigenvectors, and room to find them."""
_TOLERANCE = {"exact": 1e-10, "streaming": 3e-4}
"""Conventions: near rounding, and well under the sampling error of any loadings."""


class SolverPlan(NamedTuple):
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
    """Choose by size, and refuse at once what cannot fit."""
    check_choice("solver", solver, SOLVERS)
    steps, cells = shape[0] * shape[1], shape[2] * shape[3]
    size, automatic = steps * cells, solver == "auto"
    if automatic:
        small = size <= _SMALL_ELEMENTS and size * min(steps, cells) <= _SMALL_PRODUCTS
        solver = "exact" if small else "streaming"
    tries_core = automatic and size > _TINY_ELEMENTS and suits_core(options)
    if automatic and is_long_vector(shape[2:]) and suits_core(options):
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
    """Directions are in the coordinates of ``view``, whose ``lift`` puts them on the grid."""

    solver: str
    view: View
    loadings: Loadings
    denoising: Denoising
    factors: Array
    """Of the steps that hold data."""
    settled: bool

    @property
    def pair(self) -> Pair:
        return self.loadings.pair(self.view)

    def on_grid(self, pair: Pair) -> Pair:
        return self.view.lift(0, pair[0]), self.view.lift(1, pair[1])


def solve(field: Anomalies, plan: SolverPlan, options: Options, mean: Array) -> Solution:
    view: View
    solver, settled = plan.solver, True
    stop = Stop(_TOLERANCE[solver] if options.tol is None else options.tol, options.max_iter)
    if plan.tries_core and (bases := core_bases(field, options)):
        solver, view = "core", field.core(bases)
        # A core's products are too small to share out, and idle threads would spin.
        with single_threaded_blas():
            loadings = estimate_loadings(view, options, mean, sampling_stop(field.lags, options))
    elif plan.held and solver == "exact":
        view = Whole(field.gather(), field.lags)
        loadings = estimate_loadings(view, options, mean, stop)
    else:
        view, loadings, settled = stream(field, solver == "exact", options, mean, stop)
    denoising = find_filters(view, loadings.pair(view), options)
    if isinstance(view, ExactCross):
        factors = filter_steps(field.reader, field.preprocessor, denoising.filters)[field.valid]
    else:
        factors = view.core(*denoising.filters)
    return Solution(solver, view, loadings, denoising, factors, settled)
