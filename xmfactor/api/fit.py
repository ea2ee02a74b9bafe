"""``fit``: from an xarray object to a ``FactorFit``, or to a ``JointFit`` of several fields."""

from __future__ import annotations

from typing import TypedDict, Unpack, overload

import numpy as np
import xarray as xr

from xmfactor.api.fitting import fit_field, fit_parts
from xmfactor.api.joint import JointFit
from xmfactor.api.result import FactorFit
from xmfactor.estimate.options import Method, NoiseRankOption, Options, RankOption, Solver
from xmfactor.prepare.field import open_field
from xmfactor.prepare.layers import Names, open_stacks
from xmfactor.prepare.weights import Weights
from xmfactor.progress import Progress
from xmfactor.time.plan import BasePeriod, Seasonal


class FitOptions(TypedDict, total=False):
    """For type checkers: the keywords that do not decide the type of the result."""

    row_dim: str | None
    col_dim: str | None
    time_dim: str | None
    member_dim: str | None
    rank: RankOption
    lags: int
    noise_rank: NoiseRankOption
    seasonal: Seasonal
    period: int | None
    base: BasePeriod
    detrend: bool
    standardize: bool
    weights: Weights
    robust: bool
    solver: Solver
    tol: float | None
    max_iter: int
    progress: bool | None
    method: Method
    alpha: float
    random_state: int | np.random.Generator | None


@overload
def fit(
    data: xr.Dataset | xr.DataArray,
    var: str | None = None,
    *,
    layer_dim: None = None,
    **options: Unpack[FitOptions],
) -> FactorFit: ...
@overload
def fit(
    data: xr.Dataset | xr.DataArray,
    var: str | Names | None = None,
    *,
    layer_dim: str,
    **options: Unpack[FitOptions],
) -> JointFit: ...
@overload
def fit(
    data: xr.Dataset | xr.DataArray,
    var: Names,
    *,
    layer_dim: str | None = None,
    **options: Unpack[FitOptions],
) -> JointFit: ...
@overload
def fit(
    data: xr.Dataset | xr.DataArray,
    var: str | Names | None = None,
    *,
    layer_dim: str | None = None,
    **options: Unpack[FitOptions],
) -> FactorFit | JointFit: ...
def fit(
    data: xr.Dataset | xr.DataArray,
    var: str | Names | None = None,
    *,
    row_dim: str | None = None,
    col_dim: str | None = None,
    time_dim: str | None = None,
    member_dim: str | None = None,
    layer_dim: str | None = None,
    rank: RankOption = "auto",
    lags: int = 2,
    noise_rank: NoiseRankOption = "auto",
    method: Method = "iterative",
    seasonal: Seasonal = None,
    period: int | None = None,
    base: BasePeriod = None,
    detrend: bool = False,
    standardize: bool = False,
    weights: Weights = None,
    alpha: float = -1.0,
    robust: bool = True,
    solver: Solver = "auto",
    tol: float | None = None,
    max_iter: int = 300,
    progress: bool | None = None,
    random_state: int | np.random.Generator | None = 0,
) -> FactorFit | JointFit:
    """Find the predictable patterns of a field: fit Y_t = A X_t P' + E_t.

    The field is assumed stationary once each cell's mean, and any seasons and trend that you
    name, are removed. NaN is a gap. The input is never modified.

    Args:
        data: A Dataset or DataArray, in memory, in Dask chunks, or still on disk.
        var: The variable of a Dataset, where more than one is a field. Given a list, each is
            fitted with the same options, and the result is a ``JointFit``.
        row_dim: The dimension of the rows. Found from CF attributes and names by default.
        col_dim: The dimension of the columns, likewise.
        time_dim: The dimension of time, likewise.
        member_dim: Ensemble members, pooled as replicates. The factors gain this dimension.
        layer_dim: Levels, depths or the like. Each layer is fitted, and the result is a
            ``JointFit``. The layers keep their relative sizes, unless standardized or weighted.
        rank: ``(r1, r2)``, or the rule that chooses it: ``"auto"``, ``"white-noise"`` (the
            paper's), ``"ratio"``, ``"forecast"``, or a ``WhiteNoiseRule``, ``RatioRule`` or
            ``ForecastRule``. A vector's rank may be one number.
        lags: How many lags of covariance define the loadings.
        noise_rank: ``(k1, k2)``, ``"auto"`` or ``"ratio"`` (the paper's). ``(0, 0)`` is no
            denoising.
        method: ``"iterative"`` (the paper's), ``"one-step"``, ``"alpha-pca"`` or
            ``"projected-pca"``.
        seasonal: ``"anomaly"`` removes a climatology, and ``"difference"`` the value one period
            earlier. The fit remembers it, so that ``transform`` and ``forecast`` take raw data.
        period: The seasonal period in steps. By default a year.
        base: The base period, such as ``("1991", "2020")``, as in ``anomalies``. The anomalies
            and terciles of forecasts refer to it. By default the whole record.
        detrend: Remove each cell's linear trend.
        standardize: Divide each cell's anomaly by its standard deviation.
        weights: ``"coslat"``, or cell areas. The field is multiplied by their square root.
            With ``layer_dim`` they may also vary along it, as thicknesses or volumes do.
        alpha: For ``"alpha-pca"``: the mean field enters with the weight ``1 + alpha``.
        robust: ``False`` is the paper's estimator with none of our guards against strong noise.
            ``"auto"`` then means the paper's rules, for the rank and for the noise rank.
        solver: ``"exact"``, ``"streaming"``, or ``"auto"``: a small core of the field where
            that holds all that the record can resolve, and else one of the two by size.
        tol: The distance at which the loadings count as settled. By default 1e-10 for the exact
            solver and 3e-4 for the streaming one. Giving it rules out the core.
        max_iter: The most iterations, after which a warning is given.
        progress: Show a bar. By default, only once the fit has taken two seconds.
        random_state: Seeds the streaming solver's first directions and the bootstrap.

    Examples:
        >>> import xmfactor
        >>> truth = xmfactor.simulate(500, (20, 30), rank=(2, 3))
        >>> result = xmfactor.fit(truth)
        >>> result.rank, result.noise_rank
        ((2, 3), (1, 2))
        >>> xmfactor.subspace_distance(result.row_loadings, truth.row_loadings) < 0.05
        True
    """
    options = Options.among(locals())
    dims = row_dim, col_dim, time_dim, member_dim
    with Progress(progress) as bar:
        if layer_dim is None and not isinstance(var, list | tuple):
            return fit_field(open_field(data, var, *dims), weights, options, bar)
        return fit_parts(open_stacks(data, var, layer_dim, dims, weights), options, bar)
