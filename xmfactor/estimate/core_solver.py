"""The default solver: one read into a small core, and a precision that follows the sampling error.

The variance of a climate field falls off steadily from its largest patterns to its smallest, and
its loadings differ by tenths between the halves of a record. A few dozen rows and columns of a
sample therefore hold all that the loadings can resolve.
"""

from __future__ import annotations

import numpy as np

from xmfactor.estimate.iteration import Stop
from xmfactor.estimate.options import ForecastRule, Options
from xmfactor.estimate.reduced import SIZE
from xmfactor.numerics.lags import Lags
from xmfactor.numerics.linalg import side_spectrum
from xmfactor.numerics.types import SIDES, Array, Pair
from xmfactor.passes.anomalies import Anomalies
from xmfactor.passes.principal import principal_patterns

_MARGIN = 16
"""Rows, and columns, beyond the largest rank. Tuned on the real grids of benchmarks/speed.py."""
_DECAY = 2.0
"""The variance must fall so many times across the margin. Tuned: a flat floor of white noise
falls by less, and the real grids by more."""
_LONG_VECTOR = 512
"""A budget: up to so many cells, the matrices of every cell against every other take no time."""
_PRECISION = 0.3
"""Of 1/sqrt(T), the relative sampling error of a covariance. Tuned on the same grids."""


def suits_core(options: Options) -> bool:
    """The other rules and methods look at whole spectra, and a given ``tol`` asks for digits."""
    by_reduced_field = options.rank is None or isinstance(options.rank, tuple | ForecastRule)
    plain = options.method == "iterative" and options.robust and options.tol is None
    return by_reduced_field and plain and options.noise_rank == "auto"


def is_long_vector(grid: tuple[int, ...]) -> bool:
    return min(grid) == 1 and max(grid) > _LONG_VECTOR


def core_bases(field: Anomalies, options: Options) -> Pair | None:
    """The leading rows and columns, or None if what they leave out could matter.

    A vector has only one series for each step, so its basis takes all steps, not a sample.
    """
    rank = options.rank.max_rank if isinstance(options.rank, ForecastRule) else options.rank
    sizes = [max(SIZE, rank[side] if isinstance(rank, tuple) else 0) + _MARGIN for side in SIDES]
    grid = field.shape[1:]
    if not is_long_vector(grid):
        return _sampled_bases(field.sample, sizes)
    patterns = principal_patterns(field, min(sizes[int(np.argmax(grid))], max(grid)))
    return (patterns, np.eye(1)) if grid[1] == 1 else (np.eye(1), patterns)


def _sampled_bases(sample: Array, sizes: list[int]) -> Pair | None:
    """None where the variance has stopped falling.

    The directions left out are then as strong as those kept. They may hide a weak factor, and a
    sample cannot tell the loadings from them precisely.
    """
    bases = []
    for side, size in enumerate(sizes):
        values, vectors = side_spectrum(sample, side, size)
        if size < len(vectors) and values[size - _MARGIN] < _DECAY * values[size - 1]:
            return None
        bases.append(vectors[:, :size])
    return bases[0], bases[1]


def sampling_stop(lags: Lags, options: Options) -> Stop:
    return Stop(_PRECISION / np.sqrt(len(lags)), options.max_iter, by_size=True)
