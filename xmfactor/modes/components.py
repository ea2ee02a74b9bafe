"""ALIAS: what cycles.py and frequency.py still import."""  # ALIAS

import numpy as np

from xmfactor.modes.validation import widening_lags as widening_lags
from xmfactor.numerics.types import Array


def regression(series: Array, present: Array, past: Array) -> Array:
    earlier = series[past]
    return np.linalg.lstsq(earlier.T @ earlier, earlier.T @ series[present], rcond=None)[0]
