import numpy as np
import pandas as pd
import pytest
import xarray as xr

from xmfactor.time.axis import TimeAxis
from xmfactor.time.seasons import Seasons


@pytest.fixture
def check_axis():
    """Check the axis that is read from the first ``known`` stamps, with no fit.

    Its steps must have no gaps, and go on to ``expected``, by default the other stamps. With a
    ``period``, the seasons must count up from the first stamp and repeat.
    """

    def check(times, known, attrs=None, expected=None, period=None):
        time = xr.Dataset(coords={"time": times}).time.assign_attrs(attrs or {})
        axis, steps = TimeAxis.of(time[:known]), np.arange(len(time))
        np.testing.assert_array_equal(axis.step_numbers, steps[:known])
        np.testing.assert_array_equal(axis.step_numbers_of(time), steps)
        following = pd.Index(axis.codec.labels(axis.numbers_at(steps[known:])))
        expected = time.to_index() if expected is None else expected
        assert list(following) == list(expected[known:])
        if period:
            np.testing.assert_array_equal(Seasons.of(axis).label(steps), steps % period + 1)

    return check
