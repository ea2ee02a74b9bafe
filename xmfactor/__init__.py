"""The predictable patterns of a gridded record, by Gao and Tsay's matrix factor model.

Importing this package registers the ``mfactor`` accessor on xarray's Dataset and DataArray.
"""

from importlib import metadata

from xmfactor import accessor, datasets, plot
from xmfactor.api.fit import fit
from xmfactor.api.joint import JointFit, combine, load
from xmfactor.api.result import FactorFit
from xmfactor.errors import (
    ConvergenceWarning,
    FitWarning,
    InputError,
    InputTypeError,
    TooLargeError,
)
from xmfactor.estimate.options import ForecastRule, RatioRule, WhiteNoiseRule
from xmfactor.simulation import simulate, subspace_distance

__version__ = metadata.version("xmfactor")
__all__ = [
    "ConvergenceWarning",
    "FactorFit",
    "FitWarning",
    "ForecastRule",
    "InputError",
    "InputTypeError",
    "JointFit",
    "RatioRule",
    "TooLargeError",
    "WhiteNoiseRule",
    "accessor",
    "combine",
    "datasets",
    "fit",
    "load",
    "plot",
    "simulate",
    "subspace_distance",
]
