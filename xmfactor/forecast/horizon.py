"""The steps that a forecast covers, and how they add up to the values that were asked for.

A model forecasts single steps. A mean over a window is a weighted sum of those and of steps that
are already known, and so is a value whose seasonal differences were modelled. ``Horizon`` holds
the weights, which serve the forecast, its errors and its ensemble alike.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from xmfactor.cells.variability import REMEMBERED
from xmfactor.errors import InputError, check_count
from xmfactor.numerics.types import Array
from xmfactor.time.plan import TimePlan

LONGEST_MEMORY = 96
"""Errors further apart than this many steps count as independent. It bounds the cost."""
_ALWAYS_ALLOWED = 10_000
_RECORDS_AHEAD = 10


@dataclass(frozen=True)
class Horizon:
    """The targets of one forecast, as sums of coming steps and known ones.

    Attributes:
        origin: The number of the last known step.
        windows: ``(target, window)``: the steps that each target is the mean of. The target
            itself is the last.
        complete: False for a target whose window reaches into a season that the record skips.
            Its value means nothing.
        step_numbers: The steps after the origin that must be forecast.
        sums: Sparse ``(target, step)``: their weights.
        known: The steps up to the origin whose observed values are needed.
        known_sums: Sparse ``(target, known step)``: their weights.
    """

    origin: int
    windows: Array
    complete: Array
    step_numbers: Array
    sums: Any
    known: Array
    known_sums: Any

    @classmethod
    def of(
        cls,
        time_plan: TimePlan,
        origin: int,
        targets: Array,
        window: int = 1,
        observed: Array | None = None,
    ) -> Horizon:
        """The means of ``window`` steps that end at the step numbers ``targets``.

        ``observed`` lists the steps that seasonal differences can start from. Where it lacks the
        one a period earlier, an earlier period stands in. By default it lacks none.
        """
        windows = targets[:, None] + np.arange(1 - window, 1)
        complete: Any = np.ones(len(targets), bool)
        if window > 1:
            complete = time_plan.in_season(windows.ravel()).reshape(windows.shape).all(axis=1)
            windows[~complete] = targets[~complete, None]
        target, step = np.repeat(np.arange(len(targets)), window), windows.ravel()
        terms = [(target, step)]
        # A difference is added to the value a period earlier, which may be a forecast in turn.
        while time_plan.pairs and (ahead := step > origin).any():
            target, later = target[ahead], step[ahead]
            step = time_plan.before(later)
            if observed is not None and (past := step <= origin).any():
                found = time_plan.latest_before(later[past], observed)
                step[past] = np.where(found >= 0, observed[found], step[past])
            terms.append((target, step))
        target, step = np.hstack(terms)

        def gathered(chosen: Array) -> tuple[Array, Any]:
            numbers, column = np.unique(step[chosen], return_inverse=True)
            entries = np.full(len(column), 1 / window), (target[chosen], column)
            return numbers, sparse.csr_array(entries, (len(targets), len(numbers)))

        return cls(origin, windows, complete, *gathered(step > origin), *gathered(step <= origin))

    @property
    def targets(self) -> Array:
        return self.windows[:, -1]

    def combine(self, values: Array) -> Array:
        """The coming steps' share of the targets: from ``(step, ...)`` to ``(target, ...)``."""
        return weighted_sums(self.sums, values)

    def combine_known(self, values: Array) -> Array:
        """The known steps' share: from ``(known step, ...)`` to ``(target, ...)``."""
        return weighted_sums(self.known_sums, values)

    @cached_property
    def pairs(self) -> tuple[Array, Array, Any]:
        """The pairs of coming steps whose covariance enters the variance of some target.

        Returns:
            The positions of each pair's earlier and later step, which may be the same, and the
            sparse ``(target, pair)`` weights of the covariances.
        """
        columns, parts = self.sums.tocsc(), []
        # Many steps at a time would make a product that is dense, for long sums of differences.
        for start in range(0, len(self.step_numbers), LONGEST_MEMORY):
            near = columns[:, start : start + 2 * LONGEST_MEMORY]
            parts.append(start + np.stack((near[:, :LONGEST_MEMORY].T @ near).nonzero()))
        first, second = np.hstack(parts)
        apart = self.step_numbers[second] - self.step_numbers[first]
        first, second = (side[(apart >= 0) & (apart < LONGEST_MEMORY)] for side in (first, second))
        weights = columns[:, first].multiply(columns[:, second]) * np.where(first < second, 2, 1)
        return first, second, weights.tocsr()


def weighted_sums(weights: Any, values: Array) -> Array:
    """A sparse matrix times the first axis of ``values``, in their precision."""
    flat = values.reshape(len(values), int(np.prod(values.shape[1:])))
    return np.asarray(weights.astype(values.dtype, copy=False) @ flat).reshape(
        weights.shape[0], *values.shape[1:]
    )


def future_step_numbers(
    time_plan: TimePlan, origin: int, observed: Array | None, steps: int
) -> Array:
    """The next ``steps`` steps after ``origin``, leaving out any season that the record skips.

    ``observed`` lists the steps that seasonal differences can start from.
    """
    count, longest = steps, 2 * steps * int(np.ptp(time_plan.time_axis.step_numbers) + 1)
    while True:
        step_numbers = origin + 1 + np.arange(count)
        step_numbers = step_numbers[time_plan.in_season(step_numbers)]
        if observed is not None:
            step_numbers = step_numbers[time_plan.latest_before(step_numbers, observed) >= 0]
        if len(step_numbers) >= steps:
            return step_numbers[:steps]
        if count > longest:
            raise InputError(
                "The history has no step in a season that the fit observed, so its differences "
                "have nothing to start from. Give a whole period of history."
            )
        count *= 2


def check_steps(steps: object, n_known: int) -> int:
    """Refuse a horizon that can only be a mistake, before any memory is spent on it."""
    count, most = check_count("steps", steps), max(_ALWAYS_ALLOWED, _RECORDS_AHEAD * n_known)
    if count > most:
        raise InputError(
            f"steps={count} is far beyond what a record of {n_known} steps can tell. It counts "
            f"time steps ahead, and may be at most {most}."
        )
    return count


def check_window(window: object) -> int:
    """The number of steps in each mean."""
    count = check_count("window", window)
    if count > REMEMBERED:
        raise InputError(
            f"window={count} counts time steps, and may be at most {REMEMBERED}. For longer means, "
            "resample the data to longer steps, and fit that."
        )
    return count
