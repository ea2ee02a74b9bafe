"""Whether a field has any serial dependence."""

from __future__ import annotations

import numpy as np
from scipy import special

from xmfactor.estimate.reduced import ReducedField, winsorized
from xmfactor.numerics.linalg import flatten, principal_scores
from xmfactor.numerics.types import Rank
from xmfactor.numerics.whiteness import tsay

LEVEL = 0.01
"""The chance that white noise is taken for dependence. A convention."""
_COMPONENTS = 16
"""Tested by Tsay's test. A budget."""


def shows_dependence(reduced: ReducedField) -> bool:
    """Test for white noise at every lag of the fit, in two ways that share ``LEVEL``.

    Tsay's test on the leading principal components finds one strong correlation, also between two
    series. A t-test of the mean autocorrelation over all entries finds many weak ones. Both
    assume only that white steps are uncorrelated given the past, not that they are normal.
    """
    series, lags = flatten(reduced.values), reduced.lags
    scores = principal_scores(series)[:, : max(1, min(_COMPONENTS, len(series) // 4))]
    if tsay(scores, lags).p_value < LEVEL / 2:
        return True
    entries = winsorized(series)[0]
    critical = -special.ndtri(LEVEL / 4 / lags.order)
    for present, past in lags:
        products = np.mean(entries[present] * entries[past], axis=1)
        # Removing the mean and a trend lowers the autocorrelation by up to 2/T.
        excess = abs(products.mean()) - 2 / len(series)
        if excess * len(products) > critical * np.linalg.norm(products):
            return True
    return False


def is_one_colour(reduced: ReducedField, rank: Rank) -> bool:
    """Whether a test cannot reject that all entries outside ``rank`` are equally persistent.

    It is a chi-squared test of their held-out slopes at lag 1. It assumes independent AR(1)
    entries, whose slopes have Bartlett's variance (1 - slope^2) / T.
    """
    held, outside = reduced.balanced, np.ones(reduced.shape, bool)
    outside[: rank[0], : rank[1]] = False
    squares = np.maximum(held.squares[:, 0].sum(axis=0)[outside], 1)
    slopes = held.products[:, 0].sum(axis=0)[outside] / squares
    if len(slopes) < 2:
        return False
    scatter = np.sum(squares * (slopes - slopes.mean()) ** 2)
    return bool(scatter < special.chdtri(len(slopes) - 1, LEVEL) * (1 - slopes.mean() ** 2))
