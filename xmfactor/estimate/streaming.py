"""The solvers that read a large field in strips: the streaming one, and the exact one."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from xmfactor.estimate.algorithm import Loadings, estimate_loadings
from xmfactor.estimate.iteration import Stop, iterate
from xmfactor.estimate.options import Options
from xmfactor.estimate.reduced import SIZE
from xmfactor.numerics import moments
from xmfactor.numerics.lags import locate
from xmfactor.numerics.linalg import (
    Spectra,
    flatten,
    merge_bases,
    share_outside,
    side_spectrum,
    spectrum,
)
from xmfactor.numerics.types import SIDES, Array, Pair
from xmfactor.numerics.views import Cross
from xmfactor.prepare.anomalies import Anomalies

_STRIP_BYTES = 3.8e8
"""The memory for the projections. This and the next four are budgets."""
_SMALL_ELEMENTS = 2**22
"""A field up to this size is projected onto twice as many directions."""
_RANDOM = 6
"""Random directions in the first read: they see weak patterns that the sample does not."""
_MOST_READS = {True: 60, False: 12}
"""The most reads of the exact solver, and of the streaming one."""
_ROUGH = 0.05
"""The tolerance after a first read, which another may follow."""


def stream(
    field: Anomalies, is_exact: bool, options: Options, mean: Array, stop: Stop
) -> tuple[Cross, Loadings, bool]:
    """Read until the loadings settle. Return the last view, its loadings, and whether they did.

    1. Project onto the sample's leading directions and some random ones, and estimate roughly.
    2. Project onto those loadings and on what the random directions found, and estimate afresh.
    3. Project onto the new loadings and iterate on, until they lie within the projection.

    The first read is the last where its loadings already do, and no factor can be hidden.
    """
    reads = _Reads(field, is_exact, options)
    inner = stop if is_exact else stop._replace(tol=max(stop.tol / 3, reads.rounding))
    view = reads.first()
    if view.is_complete:
        return view, estimate_loadings(view, options, mean, inner), True
    loadings = estimate_loadings(view, options, mean, inner._replace(tol=max(inner.tol, _ROUGH)))
    outside, tol = _outside(view, loadings), max(stop.tol, inner.tol)
    if _settled(outside, 1, tol) and reads.one_may_do and not reads.may_hide_a_factor(loadings):
        return view, _iterate_on(view, loadings, inner), True
    for read in range(1, _MOST_READS[is_exact]):
        bases = reads.next_bases(view, loadings, read == 1)
        del view
        view = reads.onto(bases)
        if read > 1 and options.method == "iterative" and loadings.choice.rank != (0, 0):
            loadings = _iterate_on(view, loadings, inner)
        else:
            loadings = estimate_loadings(view, options, mean, inner)
        before, outside = outside, _outside(view, loadings)
        if view.is_complete or _settled(outside, before, tol):
            return view, loadings, True
    return view, loadings, False


def _iterate_on(view: Cross, loadings: Loadings, stop: Stop) -> Loadings:
    """Continue the iteration from ``loadings``, at their rank and under their scaling."""
    basis = iterate(view, loadings.basis.spectra, loadings.choice.rank, stop, loadings.balance)
    return replace(loadings, basis=basis)


def _settled(outside: float, before: float, tol: float) -> bool:
    """Whether the next read would move the loadings by under ``tol``, at the last read's rate."""
    return outside * min(1, 3 * outside / before) < tol


def _outside(view: Cross, loadings: Loadings) -> float:
    """How far the loadings lie outside the bases that they were estimated from."""
    pair = loadings.pair(view)
    return max(1e-300, *(share_outside(pair[s], view.bases[s]) for s in SIDES))


class _Reads:
    """Chooses the bases of each read, and makes it."""

    def __init__(self, field: Anomalies, is_exact: bool, options: Options) -> None:
        self._field, self._options = field, options
        self._exact = ExactMoments(field) if is_exact else None
        steps, *lengths = field.shape
        roomy = is_exact or 8 * 16 * steps * sum(lengths) < _STRIP_BYTES / 4
        self._dtype = field.preprocessor.dtype.type if roomy else np.float32
        self.rounding = 10 * float(np.finfo(self._dtype).eps)
        self._left_out = 0.0
        """The most variance in any direction of the sample that the first read leaves out."""
        given = isinstance(options.rank, tuple) and options.method == "iterative"
        self.one_may_do = given and not is_exact

    def _sizes(self, rank: object) -> list[int]:
        """The number of directions on each side: more where that is cheap, and enough for ranks."""
        steps, *lengths = self._field.shape
        per_column = steps * sum(lengths) * np.dtype(self._dtype).itemsize
        wanted = SIZE + _RANDOM * (not isinstance(self._options.rank, tuple))
        wanted = 2 * SIZE if np.prod(self._field.shape) <= _SMALL_ELEMENTS else wanted
        size = max(SIZE, min(wanted, int(_STRIP_BYTES / per_column)))
        ranks = [r for r in (rank, self._options.noise_rank) if isinstance(r, tuple)]
        return [min(lengths[s], max(size, 8 + sum(r[s] for r in ranks))) for s in SIDES]

    def onto(self, bases: Pair, dtype: type | None = None) -> Cross:
        view = self._field.cross(bases, dtype or self._dtype)
        return ExactCross(view, self._exact) if self._exact else view

    def first(self) -> Cross:
        """Project onto the leading directions of a sample of steps, and onto random ones."""
        rng, bases = np.random.default_rng(self._options.seed), []
        sample, sizes = self._field.sample, self._sizes(self._options.rank)
        sample = sample[:: max(1, min(round(sample.size / 2**20), len(sample) // 32))]
        for side in SIDES:
            count = max(sizes[side] - _RANDOM, 1)
            values, vectors = side_spectrum(sample, side, count + 1)
            random = rng.standard_normal((len(vectors), sizes[side]))
            bases.append(merge_bases([vectors[:, :count], random], sizes[side]))
            self._left_out = max(self._left_out, values[count:].max(initial=0))
        # Where a second read must follow, single precision is enough for the first.
        partial = all(basis.shape[1] < len(basis) for basis in bases)
        rough = partial and self._exact is None and not self.one_may_do
        return self.onto((bases[0], bases[1]), np.float32 if rough else None)

    def may_hide_a_factor(self, loadings: Loadings) -> bool:
        """False if the rank is given, and all that was left out is far below the last factor."""
        options = self._options
        if not (options.uses_lags and isinstance(options.rank, tuple) and min(options.rank)):
            return options.uses_lags
        weakest = min(loadings.basis.spectra[s].values[options.rank[s] - 1] for s in SIDES)
        return bool(weakest < self._field.lags.order * (3 * self._left_out) ** 2)

    def next_bases(self, view: Cross, loadings: Loadings, has_random: bool) -> Pair:
        """The loadings, the directions of most variance, and any that the random ones found."""
        search = has_random and self.may_hide_a_factor(loadings)
        sizes, pair, bases = self._sizes(loadings.choice.rank), loadings.pair(view), []
        for side in SIDES:
            rank, strong = loadings.choice.rank[side], view.variance[side].vectors
            hidden = [view.persistent_directions(side, _RANDOM, 3)] if search else []
            spare = loadings.basis.spectra[side].vectors[:, : rank + 2]
            initial = loadings.initial[side].vectors[:, :rank]
            wanted = [pair[side], strong[:, : rank + 3], *hidden, initial, spare]
            # First what is new, then the small corrections to what is there already.
            basis = merge_bases([*wanted, strong[:, : sizes[side] - 2]], sizes[side], 0.1)
            bases.append(merge_bases([basis, *wanted, strong, view.bases[side]], sizes[side]))
        return bases[0], bases[1]


HELD_BYTES = 2**27
"""How much of the field is kept in memory while the rest is read past it."""


def exact_bytes(shape: tuple[int, int, int], order: int) -> int:
    """The memory for the Gram matrix or the covariances, with their working copies."""
    steps, cells = shape[0], shape[1] * shape[2]
    return 8 * 3 * min(steps**2, order * cells**2) + 8 * 4 * (shape[1] ** 2 + shape[2] ** 2)


class ExactMoments:
    """The spectra that a ``Cross`` can only approximate."""

    def __init__(self, field: Anomalies) -> None:
        self.field = field
        self.steps, self.cells = field.shape[0], field.shape[1] * field.shape[2]

    @cached_property
    def variance(self) -> Spectra:
        runs = self.field.runs("variance")
        return _summed(moments.both_products(run, run / self.steps) for _, run in runs)

    @cached_property
    def lagged(self) -> Spectra:
        if self.steps <= self.cells * self.field.lags.order:
            return self._through(moments.lag_kernel(self._gram(lambda run: run), self.field.lags))
        return _summed(moments.both_products(stack, stack) for stack in self._lagged_covariances())

    def noise(self, loadings: Pair) -> Spectra:
        def residual(run: Array) -> Array:
            return moments.two_way_residual(run, loadings)

        if self.steps <= self.cells:
            return self._through(self._gram(residual) / self.steps**2)
        covariance = np.zeros((self.cells, self.cells))
        for _, run in self.field.runs("noise covariance"):
            covariance += flatten(residual(run)).T @ flatten(run) / self.steps
        stack = covariance.reshape(-1, *self.field.shape[1:])
        return _summed(iter([moments.both_products(stack, stack)]))

    def _pairs_of_runs(self, label: str) -> Iterator[tuple[Array, Array, Array, Array]]:
        """Every run of steps against every other, one held group at a time."""
        group: list[tuple[Array, Array]] = []
        done = 0
        for run in self.field.runs(label):
            group.append(run)
            done += len(run[0])
            if done == self.steps or sum(values.nbytes for _, values in group) >= HELD_BYTES:
                positions, held = (np.concatenate(part) for part in zip(*group, strict=True))
                group = []
                for others, values in self.field.runs(label):
                    yield positions, held, others, values

    def _gram(self, transform: Callable[[Array], Array]) -> Array:
        """``transform`` is a projection, so applying it to one of the two runs is enough."""
        gram = np.zeros((self.steps, self.steps))
        for positions, held, others, values in self._pairs_of_runs("Gram matrix"):
            gram[np.ix_(positions, others)] = flatten(held) @ flatten(transform(values)).T
        return gram

    def _through(self, kernel: Array) -> Spectra:
        return _summed(
            moments.both_products(values, np.tensordot(kernel[np.ix_(others, positions)], held, 1))
            for positions, held, others, values in self._pairs_of_runs("lagged covariances")
        )

    def _lagged_covariances(self) -> Array:
        lags = self.field.lags
        covariances = np.zeros((lags.order, self.cells, self.cells))
        earlier = np.full((lags.order, self.steps), -1)
        for lag in range(lags.order):
            present, past = lags.pairs(lag + 1)
            earlier[lag, present] = past
        # Runs come in order of time, so only the last few steps of each member are needed again.
        kept, recent = np.empty(0, int), np.empty((0, self.cells))
        for positions, values in self.field.runs("lagged covariances"):
            order = np.argsort(np.concatenate([kept, positions]))
            kept = np.concatenate([kept, positions])[order]
            recent = np.concatenate([recent, flatten(values)])[order]
            for lag in range(lags.order):
                found = locate(earlier[lag, positions], kept)
                covariances[lag] += recent[found[found >= 0]].T @ flatten(values)[found >= 0]
            members = np.append(lags.members[kept], np.full(lags.order, -1))
            last = members[: len(kept)] != members[lags.order :]
            kept, recent = kept[last], recent[last]
        covariances /= self.steps
        return covariances.reshape(lags.order, -1, *self.field.shape[1:])


def _summed(pairs: Iterator[Pair]) -> Spectra:
    rows, cols = next(pairs)
    for more in pairs:
        rows, cols = rows + more[0], cols + more[1]
    return spectrum(rows), spectrum(cols)


class ExactCross(Cross):
    """A cross for the projections, which converge, with exact moments beside it."""

    sees_all = True

    def __init__(self, cross: Cross, exact: ExactMoments) -> None:
        super().__init__(cross.strips, cross.bases, cross.lags)
        self._exact = exact

    @cached_property
    def variance(self) -> Spectra:
        return self._exact.variance

    @cached_property
    def lagged(self) -> Spectra:
        return self._exact.lagged

    def noise(self, loadings: Pair) -> Spectra:
        return self._exact.noise(loadings)

    def exact_filters(self, filters: Pair, loadings: Pair) -> Pair:
        return filters
