"""Reads of the anomalies: the steps themselves, and their projections onto rows and columns."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from xmfactor.cells.preprocessor import Preprocessor
from xmfactor.cells.screening import screen
from xmfactor.numerics.lags import Lags, as_index
from xmfactor.numerics.linalg import flatten
from xmfactor.numerics.types import Array, Pair
from xmfactor.numerics.views import Core, Cross
from xmfactor.passes.blocks import Block
from xmfactor.passes.reader import BlockResults, Over, Reader, Task, join_runs

_NO_CELLS = np.empty(0, int), np.empty(0, int)
_STEPS_AT_ONCE = 256
"""A budget: the fill is added to so many steps at a time, to spare a large temporary array."""


@dataclass(frozen=True)
class Anomalies:
    """The preprocessed field. Its steps are those that hold data, member after member."""

    reader: Reader
    preprocessor: Preprocessor
    valid: Array
    """(member, time): the steps that hold data."""
    lags: Lags
    sample: Array
    """(step, row, column): a few steps, spread over the record."""
    total: float
    """The sum of squares over the observed cells."""

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.lags), self.reader.shape[2], self.reader.shape[3]

    @property
    def has_gaps(self) -> bool:
        """Whether a cell that is ever observed lacks some step."""
        return self.preprocessor.gaps == "moving" or not self.valid.all()

    def positions(self, block: Block) -> tuple[Array, Array]:
        """Which steps of a block hold data, and where they come among all such steps."""
        where = block.members, block.steps
        numbers = np.cumsum(self.valid).reshape(self.valid.shape) - 1
        return self.valid[where], numbers[where][self.valid[where]]

    def read(self, label: str, task: Task, *constants: object, over: Over) -> BlockResults:
        """Run ``task(values, block, preprocessor, *constants)``, on whole steps if gaps move."""
        constants, moving = (self.preprocessor, *constants), self.preprocessor.mask is None
        return self.reader.read(label, task, *constants, over=over, whole_steps=moving)

    def runs(self, label: str) -> Iterator[tuple[Array, Array]]:
        """The positions and values of the steps, a run at a time."""
        for block, values in self.reader.in_order(label, _filled, self.preprocessor):
            kept, positions = self.positions(block)
            yield positions, values[kept]

    def gather(self) -> Array:
        """``(step, row, column)``: the whole field."""
        whole = np.empty(self.shape)
        for positions, values in self.runs("anomalies"):
            whole[positions] = values
        return whole

    def core(self, bases: Pair) -> Core:
        """Project every step onto both bases."""
        filler, mask = self.preprocessor.filler, self.preprocessor.mask
        runs = self.read("projections", _project_both, bases, over="cells")
        values, seen = (part[self.valid] for part in join_runs(runs))
        if filler and mask is not None:
            shape = -1, bases[0].shape[1], len(bases[1])
            strips = filler.strip_of_fill(1, bases[0], mask).reshape(shape)
            _add_product(values, filler.core(seen.astype(float), mask), strips @ bases[1])
        return Core(values, bases, self.lags)

    def cross(self, bases: Pair, dtype: type) -> Cross:
        """Project every step onto the row basis and, separately, onto the column basis."""
        filler, mask = self.preprocessor.filler, self.preprocessor.mask
        runs = self.read("projections", _project, bases, dtype, over="cells")
        n_steps, n_rows, n_cols = self.shape
        rows: Array = np.zeros((n_steps, bases[1].shape[1], n_rows), dtype)
        cols: Array = np.zeros((n_steps, bases[0].shape[1], n_cols), dtype)
        seen = np.zeros((n_steps, *(basis.shape[1] for basis in self.preprocessor.deferred_bases)))
        while runs:
            block, (row_strips, col_strips, on_filler) = runs.pop()
            kept, positions = self.positions(block)
            steps = as_index(positions)
            seen[steps] = on_filler[kept]
            for whole, strips in ((rows, row_strips), (cols, col_strips)):
                for (first, last), strip in strips.items():
                    whole[steps, :, first:last] = strip[kept]
        if filler and mask is not None:
            coefficients = filler.core(seen, mask)
            for side, strip in enumerate((rows, cols)):
                _add_product(strip, coefficients, filler.strip_of_fill(side, bases[1 - side], mask))
        return Cross((rows, cols), bases, self.lags)


def _add_product(target: Array, coefficients: Array, effects: Array) -> None:
    """Add to each step of ``target`` the sum of its ``coefficients`` times their ``effects``."""
    flat, left, right = flatten(target), flatten(coefficients), flatten(effects)
    right = right.astype(target.dtype)
    for first in range(0, len(flat), _STEPS_AT_ONCE):
        steps = slice(first, first + _STEPS_AT_ONCE)
        flat[steps] += left[steps].astype(target.dtype) @ right


def _filled(values: Array, block: Block, preprocessor: Preprocessor) -> Array:
    result = np.empty(values.shape, preprocessor.dtype)
    for member, local, steps, slab in block.slabs(values):
        result[member, local] = preprocessor.filled(slab, steps)
    return result


def prepared_slabs(
    values: Array, block: Block, preprocessor: Preprocessor
) -> Iterator[tuple[int, slice, Array]]:
    """A chunk's anomalies a few steps at a time, each with its member and steps in the chunk.

    Gaps that move are filled, and a fixed mask is zero. The array is reused from one to the next.
    """
    anomalies, is_masked = None, preprocessor.gaps == "fixed"
    # fmax takes the number out of a number and NaN, and is faster than copying through a mask.
    zeros = np.where(preprocessor.observed[block.cells], np.nan, 0).astype(preprocessor.dtype)
    for member, local, steps, slab in block.slabs(values):
        if preprocessor.mask is None:
            anomalies = preprocessor.filled(slab, steps)
        else:
            spare = anomalies if local.start else None
            anomalies = preprocessor.anomalies(slab, steps, block.cells, spare)
            if is_masked:
                np.fmax(anomalies, zeros, out=anomalies)
        yield member, local, anomalies


def _project(
    values: Array, block: Block, preprocessor: Preprocessor, bases: Pair, kept_as: type
) -> tuple[dict[tuple[int, int], Array], dict[tuple[int, int], Array], Array]:
    """Both strips, each under the rows or columns that it covers, and the fill's projection."""
    dtype, count, extra = preprocessor.dtype, bases[0].shape[1], preprocessor.deferred_bases
    left = np.hstack([bases[0], extra[0]])[block.rows].T.astype(dtype, "C")
    right = bases[1][block.cols].astype(dtype, "C")
    rows = np.empty((*values.shape[:3], right.shape[1]), dtype)
    cols = np.empty((*values.shape[:2], len(left), values.shape[3]), dtype)
    for member, local, anomalies in prepared_slabs(values, block, preprocessor):
        np.matmul(anomalies, right, out=rows[member, local])
        np.matmul(left, anomalies, out=cols[member, local])
    down: Any = {(block.rows.start, block.rows.stop): rows.mT.astype(kept_as, "C")}
    strip: Array = cols[:, :, :count].astype(kept_as, "C", copy=False)
    across = {(block.cols.start, block.cols.stop): strip}
    return down, across, cols[:, :, count:] @ extra[1][block.cols]


def _project_both(values: Array, block: Block, preprocessor: Preprocessor, bases: Pair) -> Pair:
    """Each step's projections onto ``bases`` and onto those of the fill."""
    dtype, extra = preprocessor.dtype, preprocessor.deferred_bases
    left = np.vstack([bases[0][block.rows].T, extra[0][block.rows].T], dtype=dtype)
    right = np.hstack([bases[1][block.cols], extra[1][block.cols]], dtype=dtype)
    both = np.empty((*values.shape[:2], len(left), right.shape[1]), dtype)
    for member, local, anomalies in prepared_slabs(values, block, preprocessor):
        # The columns go first, as one large product for all the steps.
        np.matmul(left, np.tensordot(anomalies, right, 1), out=both[member, local])
    rows, cols = bases[0].shape[1], bases[1].shape[1]
    return both[:, :, :rows, :cols].copy(), both[:, :, rows:, cols:].copy()


def anomalies_and_factors(
    values: Array, block: Block, preprocessor: Preprocessor, filters: Sequence[Pair] = ()
) -> tuple[Array, list[Array]]:
    """A chunk of whole steps as weighted anomalies, and as the factors of each pair of filters.

    Returns:
        The ``(member, step, row, column)`` anomalies, with NaN in gaps, and for each pair the
        factors ``W1' Y_t W2`` as ``(member, step, ., .)``, with NaN at steps that hold no data.
    """
    dtype = preprocessor.dtype
    anomalies = np.empty(values.shape, dtype)
    factors = [np.empty((*values.shape[:2], len(rows.T), len(cols.T))) for rows, cols in filters]
    for member, local, steps, slab in block.slabs(screen(values)):
        own = preprocessor.anomalies(slab, steps, out=anomalies[member, local])
        if filters:
            filled, is_empty = preprocessor.fill(own.copy()), np.isnan(own).all(axis=(1, 2))
            for found, (rows, cols) in zip(factors, filters, strict=True):
                found[member, local] = rows.T.astype(dtype) @ filled @ cols.astype(dtype)
                found[member, local][is_empty] = np.nan
    return anomalies, factors


def read_factors(
    reader: Reader, preprocessor: Preprocessor, filters: Pair, cells: Pair = _NO_CELLS
) -> Pair:
    """The factors of every step, and the ``(member, time, cell)`` anomalies of some cells."""
    constants = preprocessor, filters, cells
    runs = reader.read("factors", _factors, *constants, over="cells", whole_steps=True)
    factors, series = join_runs(runs)
    return factors, series


def _factors(
    values: Array, block: Block, preprocessor: Preprocessor, filters: Pair, cells: Pair
) -> Pair:
    anomalies, (factors,) = anomalies_and_factors(values, block, preprocessor, [filters])
    return factors, anomalies[:, :, *cells]
