"""The estimator on a NumPy field, for tests that need many draws and nothing else of a fit."""

import inspect

import numpy as np

import xmfactor
from xmfactor.estimate.algorithm import choose_rank, find_filters, find_loadings
from xmfactor.estimate.iteration import Stop
from xmfactor.estimate.options import Options
from xmfactor.numerics.lags import Lags
from xmfactor.numerics.views import Whole

DEFAULTS = {name: p.default for name, p in inspect.signature(xmfactor.fit).parameters.items()}


def prepared(values, **options):
    """The centred field as the estimator sees it, and the checked options."""
    values = np.asarray(values)
    view = Whole(values - values.mean(axis=0), Lags.of(np.arange(len(values)), DEFAULTS["lags"]))
    return view, Options.among(DEFAULTS | options).checked(view.shape)


def default_rank(values):
    view, options = prepared(values)
    return choose_rank(view, None, options).rank


def loadings_of(values, **options):
    view, options = prepared(values, **options)
    return view, find_loadings(view, options, Stop(1e-4, 50)), options


def common_components(values, noise_ranks, **options):
    """The common component under each of ``noise_ranks``."""
    view, loadings, _ = loadings_of(values, **options)
    rows, cols = pair = loadings.pair(view)
    for noise_rank in noise_ranks:
        filters = find_filters(view, pair, prepared(values, noise_rank=noise_rank, **options)[1])
        yield rows @ view.core(*filters.filters) @ cols.T
