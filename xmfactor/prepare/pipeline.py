"""From a raw field to anomalies: learnt once, then applied to any data on the same grid."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from xmfactor.cells.climatology import CellFit, Climatology
from xmfactor.cells.gaps import learn_filler
from xmfactor.cells.preprocessor import Preprocessor
from xmfactor.cells.screening import NoCellsError
from xmfactor.errors import InputError
from xmfactor.numerics.lags import Lags, as_index, spread_out
from xmfactor.numerics.types import Array
from xmfactor.passes import lazy
from xmfactor.passes.reader import Reader, Values
from xmfactor.passes.scheduling import single_threaded_blas
from xmfactor.prepare.anomalies import Anomalies
from xmfactor.prepare.first_read import cell_statistics, means_under_gaps
from xmfactor.prepare.weights import root_weights
from xmfactor.time.plan import TimePlan

_SAMPLE_ELEMENTS = 2**21
_FEWEST_SAMPLED = 8


def covering(time_plan: TimePlan, reader: Reader) -> Reader:
    """Have ``reader`` read what the fit covers: the input itself, or its seasonal differences."""
    if time_plan.pairs:
        reader.replace(differences(reader.values, *time_plan.pairs))
    return reader


def differences(values: Values, later: Array, earlier: Array) -> Values:
    if isinstance(values, np.ndarray) and values.nbytes > lazy.LAZY_BYTES:
        values = lazy.as_lazy(values)
    values = lazy.screened(values)
    return lazy.take(values, later, 1) - lazy.take(values, earlier, 1)


@single_threaded_blas()
def prepare(
    reader: Reader,
    time_plan: TimePlan,
    lags: Lags,
    weights: Array,
    standardize: bool,
    dtype: type,
) -> tuple[Climatology, Anomalies]:
    """Read the field once, or twice if its gaps move, and learn how to make it anomalies."""
    regressors = time_plan.own_regressors
    wanted = _spread(np.ones(reader.shape[:2], bool), reader.shape)
    # In double precision, summing a constant errs by more than storing it does.
    precision = max(2 * float(np.finfo(reader.values.dtype).eps), 1e-12)
    found = cell_statistics(
        reader, regressors, time_plan.n_seasons, wanted, precision, time_plan.smoothing
    )
    valid, observed = found.counts > 0, found.cells.n > 0
    if not valid.any():
        raise NoCellsError("The field is all NaN. Check the selection and the mask that made it.")
    if valid[*wanted.T].mean() < 0.5:
        wanted = _spread(valid, reader.shape)
        found = cell_statistics(
            reader, regressors, time_plan.n_seasons, wanted, precision, time_plan.smoothing
        )
    climatology = _climatology(found.cells, weights, standardize, time_plan.detrend)
    total = float(np.sum(found.cells.squares * climatology.gain**2))
    if not total > 0:
        removed = " once its seasons or trend are removed" if time_plan.follows_time else ""
        raise InputError(f"The field has no variance: every cell is constant in time{removed}.")
    size = np.sqrt(total / found.cells.n.sum())
    unit = 1.0 if 1e-3 < size < 1e3 else float(2 ** np.round(np.log2(size)))
    fixed = bool(np.all(found.counts[valid] == observed.sum()))
    present = valid[*wanted.T]
    raw, steps = found.sample[as_index(np.flatnonzero(present))], wanted[present, 1]

    def learnt(climatology: Climatology) -> tuple[Preprocessor, Array, Array]:
        """The preprocessor, the sample's anomalies with zeros in gaps, and those gaps."""
        preprocessor = Preprocessor(climatology, regressors, dtype, unit, size=size)
        preprocessor.mask = ~observed if fixed else None
        sample = preprocessor.anomalies(raw, steps)
        gaps = np.isnan(sample[0] if fixed else sample)
        np.copyto(sample, 0, where=gaps)
        # A cell of a vector that is never observed has no row or column to be filled from.
        if not (fixed and (observed.all() or min(observed.shape) == 1)):
            preprocessor.filler = learn_filler(sample, gaps)
        return preprocessor, sample, gaps

    preprocessor, sample, gaps = learnt(climatology)
    if not fixed:
        net = means_under_gaps(reader, preprocessor, climatology.inverse_gain)
        slope = net.slope if time_plan.detrend else None
        climatology = replace(climatology, levels=net.levels, slope=slope, cycle=net.cycle)
        preprocessor, sample, gaps = learnt(climatology)
    if preprocessor.filler:
        np.copyto(sample, preprocessor.filler.model(sample, gaps), where=gaps)
    kept = lags.subset(valid.ravel())
    return climatology, Anomalies(reader, preprocessor, valid, kept, sample, total / unit**2)


def _climatology(cells: CellFit, weights: Array, standardize: bool, detrend: bool) -> Climatology:
    gain, inverse = root_weights(weights, cells.n > 0)
    if standardize:
        deviation = np.sqrt(cells.squares / np.maximum(cells.n, 1))
        gain = np.divide(gain, deviation, out=np.zeros(gain.shape), where=deviation > 0)
        inverse = inverse * deviation
    return Climatology(cells.levels, cells.slope if detrend else None, gain, inverse, cells.cycle)


def _spread(valid: Array, shape: tuple[int, ...]) -> Array:
    """Rows of (member, step), spread over the record, whatever its chunks or members' order."""
    budget = max(_FEWEST_SAMPLED, _SAMPLE_ELEMENTS // (shape[2] * shape[3]))
    if valid.sum() <= budget:
        return np.argwhere(valid)
    # Every member of a chosen step is taken, unless a few such steps would be too large.
    whole = 2 * len(valid) <= budget
    pool = np.flatnonzero(valid.any(axis=0) if whole else valid)
    count = budget // len(valid) if whole else budget
    chosen = spread_out(pool, count)
    picked = np.zeros(valid.shape, bool)
    if whole:
        picked[:, chosen] = True
    else:
        picked.flat[chosen] = True
    return np.argwhere(picked & valid)
