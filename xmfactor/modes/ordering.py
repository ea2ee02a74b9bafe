"""Which combinations of the principal components are the modes."""

from __future__ import annotations

from typing import Literal, TypeAlias

import numpy as np
from scipy.linalg import block_diag

from xmfactor.numerics.autoregression import ridge_var
from xmfactor.numerics.lags import Lags
from xmfactor.numerics.linalg import spectrum, whitening
from xmfactor.numerics.types import Array

Order: TypeAlias = Literal["predictability", "persistence", "variance"]
ORDERS: tuple[Order, ...] = ("predictability", "persistence", "variance")

LEADS = 6
"""The steps over which predictability is summed. Tuned on monthly SST and winds."""


def propagator(white: Array, lags: Lags) -> Array:
    """The autoregression of uncorrelated series of variance 1, made stable.

    Its singular values are canonical correlations, so any above 1 is sampling error.
    """
    left, values, right = np.linalg.svd(ridge_var(white, lags))
    return (left * np.minimum(values, 1)) @ right


def mode_weights(scores: Array, lags: Lags, searched: int, by: Order) -> Array:
    """Weights on the centred ``scores`` that give uncorrelated series of variance 1, in order.

    Let w be the first ``searched`` principal components scaled to variance 1, V their variances
    before, and w_t = w_{t-1} G + noise. The modes are the eigenvectors of a sum over the leads
    h = 1 to ``LEADS``:

    - ``"predictability"``: of S V S, with S = G^h + G^h'. The first mode is the series that
      explains most variance in the sum of the field h steps later and h steps earlier. The later
      field alone would pick a precursor of El Niño, and the earlier one its aftermath.
    - ``"persistence"``: of C_h' C_h, where C_h is the covariance of w_{t-h} with w_t. The first
      mode is the series that can be forecast best, whatever its size. These are the components of
      average predictability time. Unlike G^h, C_h shows a slow pattern half hidden in noise.
    - ``"variance"``: the principal components themselves.

    The other components follow by variance. It assumes stationary, linear dynamics.

    References:
        DelSole and Tippett (2009), "Average Predictability Time. Part II: Seamless Diagnoses
        of Predictability on Multiple Time Scales", Journal of the Atmospheric Sciences 66,
        doi:10.1175/2008JAS2869.1.
    """
    weights, variances = whitening(scores)
    if by == "variance":
        return weights
    size, white = variances[:searched], scores @ weights[:, :searched]
    leads = range(1, LEADS + 1)
    if by == "persistence":
        lagged = (white[past].T @ white[present] for present, past in map(lags.pairs, leads))
        terms = [products.T @ products for products in lagged]
    else:
        step = propagator(white, lags)
        powers = (np.linalg.matrix_power(step, lead) for lead in leads)
        terms = [((power + power.T) * size) @ (power + power.T) for power in powers]
    turn = spectrum(np.sum(terms, axis=0)).vectors
    return weights @ block_diag(turn, np.eye(len(variances) - len(size)))
