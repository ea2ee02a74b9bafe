"""The options of a fit, checked before any data is read."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from typing import Any, Literal, TypeAlias

import numpy as np

from xmfactor.errors import (
    InputError,
    InputTypeError,
    check_choice,
    check_count,
    check_flag,
    check_level,
)
from xmfactor.numerics.types import Rank
from xmfactor.numerics.whiteness import TESTS, TestName
from xmfactor.time.plan import BasePeriod, Seasonal

Method: TypeAlias = Literal["iterative", "one-step", "alpha-pca", "projected-pca"]
Solver: TypeAlias = Literal["auto", "exact", "streaming"]
METHODS: tuple[Method, ...] = ("iterative", "one-step", "alpha-pca", "projected-pca")
SOLVERS: tuple[Solver, ...] = ("auto", "exact", "streaming")


def check_pair(name: str, value: object, minimum: int = 0) -> Rank:
    if not isinstance(value, tuple | list | np.ndarray) or len(value) != 2:
        raise InputTypeError(
            f"{name} must be a pair (rows, columns), such as (2, 3), not {value!r}."
        )
    return check_count(name, value[0], minimum), check_count(name, value[1], minimum)


@dataclass(frozen=True)
class WhiteNoiseRule:
    """The paper's diagonal path: drop rows and columns until the rest passes as white noise.

    Attributes:
        test: ``"tsay"``, ``"ljung-box"`` or ``"chang-yao-zhou"``.
        lags: The lags that each test looks at, the paper's m.
        level: The significance level of each test.
    """

    test: TestName = "tsay"
    lags: int = 10
    level: float = 0.05

    def __post_init__(self) -> None:
        check_choice("test", self.test, TESTS)
        check_count("lags", self.lags)
        check_level("level", self.level)


@dataclass(frozen=True)
class RatioRule:
    """The ranks after which the method's eigenvalues drop by the greatest ratio.

    Attributes:
        max_rank: The largest ranks to consider. By default half the rows and half the columns.
    """

    max_rank: Rank | None = None

    def __post_init__(self) -> None:
        if self.max_rank is not None:
            check_pair("max_rank", self.max_rank, 1)


@dataclass(frozen=True)
class ForecastRule:
    """The smallest ranks that forecast held-out blocks of time nearly as well as the best.

    Attributes:
        folds: The number of blocks.
        tolerance: The share of the best skill that a smaller rank may give up.
        max_rank: The largest ranks to consider.
    """

    folds: int = 5
    tolerance: float = 0.01
    max_rank: Rank = (12, 12)

    def __post_init__(self) -> None:
        check_count("folds", self.folds, 2)
        check_pair("max_rank", self.max_rank, 1)
        if not 0 <= self.tolerance < 1:
            raise InputError(f"tolerance must be from 0 to below 1, not {self.tolerance!r}.")


RankRule: TypeAlias = WhiteNoiseRule | RatioRule | ForecastRule
RankOption: TypeAlias = Rank | int | Literal["auto", "white-noise", "ratio", "forecast"] | RankRule
NoiseRankOption: TypeAlias = Rank | Literal["auto", "ratio"]

_RULES: dict[str, RankRule] = {
    "white-noise": WhiteNoiseRule(),
    "ratio": RatioRule(),
    "forecast": ForecastRule(),
}


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of a fit, as ``xmfactor.fit`` describes them. All parts of a fit share them."""

    rank: RankOption | None
    lags: int
    noise_rank: NoiseRankOption
    method: Method = "iterative"
    seasonal: Seasonal
    period: int | None
    base: BasePeriod = None
    detrend: bool
    standardize: bool
    alpha: float = -1.0
    robust: bool
    solver: Solver
    tol: float | None
    max_iter: int
    random_state: int | np.random.Generator | None
    seed: int = 0
    """Drawn from ``random_state`` by ``checked``."""

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Options:
        """The options among all the arguments of a call."""
        return cls(**{f.name: arguments[f.name] for f in fields(cls) if f.name in arguments})

    @property
    def uses_lags(self) -> bool:
        return self.method in ("iterative", "one-step")

    def checked(self, grid: tuple[int, ...]) -> Options:
        """These options as the estimator takes them, or an error if they do not suit ``grid``.

        ``rank`` becomes a pair, a rule, or None for the automatic rule.
        """
        check_flag("robust", self.robust)
        check_flag("standardize", self.standardize)
        check_choice("method", self.method, METHODS)
        tol, alpha, noise_rank = self.tol, self.alpha, self.noise_rank
        if tol is not None and not (isinstance(tol, Real) and tol >= 0):
            raise InputError(f"tol must be a small positive number, not {tol!r}.")
        is_allowed = alpha == -1 or self.method == "alpha-pca"
        if not (isinstance(alpha, Real) and alpha >= -1 and is_allowed):
            raise InputError(f"alpha={alpha!r} needs method='alpha-pca', and must be at least -1.")
        rule = _rank_rule(self.rank, self.method, grid, self.robust)
        if isinstance(noise_rank, str):
            check_choice("noise_rank", noise_rank, ("auto", "ratio"))
        else:
            noise_rank = check_pair("noise_rank", noise_rank)
            check_noise_room(noise_rank, rule if isinstance(rule, tuple) else (0, 0), grid)
        return replace(
            self,
            rank=rule,
            lags=check_count("lags", self.lags),
            noise_rank=noise_rank,
            robust=bool(self.robust),
            max_iter=check_count("max_iter", self.max_iter),
            seed=int(np.random.default_rng(self.random_state).integers(2**32)),
        )


def _rank_rule(
    rank: RankOption | None, method: Method, shape: tuple[int, ...], robust: bool
) -> Rank | RankRule | None:
    """The option ``rank`` as a pair, a rule, or None for the default rule."""
    if isinstance(rank, str):
        check_choice("rank", rank, ("auto", *_RULES))
        # The two contemporaneous methods come with a ratio rule of their own.
        if method.endswith("pca"):
            return _RULES.get(rank, RatioRule())
        return _RULES.get(rank, None if robust else WhiteNoiseRule())
    if isinstance(rank, RankRule):
        return rank
    if min(shape) == 1 and isinstance(rank, Integral):
        count = check_count("rank", rank, 0)
        rank = (count, min(count, 1)) if shape[1] == 1 else (min(count, 1), count)
    pair = check_pair("rank", rank)
    if pair[0] > shape[0] or pair[1] > shape[1]:
        raise InputError(
            f"rank={pair} is larger than the grid, which has {shape[0]} rows and {shape[1]} "
            f"columns. Use at most rank={(min(pair[0], shape[0]), min(pair[1], shape[1]))}."
        )
    if (pair[0] == 0) != (pair[1] == 0):
        raise InputError(f"rank={pair} has no factors: use (0, 0), or two positive ranks.")
    return pair


def check_noise_room(noise_rank: Rank, rank: Rank, shape: tuple[int, ...]) -> None:
    """Refuse a noise rank that exceeds the rows or columns that ``rank`` leaves."""
    room = shape[0] - rank[0], shape[1] - rank[1]
    room = room if min(room) > 0 else (0, 0)
    if noise_rank[0] > room[0] or noise_rank[1] > room[1]:
        raise InputError(
            f"noise_rank={noise_rank} is too large: beside rank {rank}, a grid of "
            f"{shape[0]} x {shape[1]} has room for at most noise_rank={room}."
        )
