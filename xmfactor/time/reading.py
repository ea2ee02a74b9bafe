"""Reading the small variables that lie along time."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import xarray as xr

from xmfactor.passes.chunking import mend_chunks


def read_at_once(variable: xr.Variable, time: Hashable) -> xr.Variable:
    """Load a small variable along time, first merging chunks, as files often have one a step."""
    if variable.chunks is not None:
        mended: Any = mend_chunks(variable.data, {}, variable.get_axis_num(time))
        variable = variable.copy(deep=False, data=mended)
    return variable.compute()
