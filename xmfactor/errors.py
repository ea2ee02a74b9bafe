"""The errors and warnings that xmfactor raises."""

from __future__ import annotations

import contextlib
import difflib
import inspect
import os
import re
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from numbers import Integral
from types import FrameType
from typing import Any

import numpy as np


class InputError(ValueError):
    """The data or an option cannot be used. The message says what to do instead."""


class InputTypeError(TypeError):
    """An argument is of the wrong type."""


class TooLargeError(InputError, MemoryError):
    """The request would not fit in memory."""


class FitWarning(UserWarning):
    """The fit finished, but should be read with care."""


class ConvergenceWarning(FitWarning):
    """The loadings were still moving when the iteration stopped."""


_collected: ContextVar[list[Warning] | None] = ContextVar("collected_warnings", default=None)


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[Warning]]:
    """Gather this thread's calls of ``warn`` in a list, instead of showing them.

    Unlike ``warnings.catch_warnings``, it leaves other threads and the process's filters alone.
    """
    collected: list[Warning] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)


def warn(message: str, category: type[Warning] = FitWarning) -> None:
    """Warn at the first line outside the package, which is the user's."""
    if (collected := _collected.get()) is not None:
        collected.append(category(message))
        return
    # A warning from within a ``with`` statement also passes through contextlib.
    package = os.path.dirname(__file__) + os.sep, contextlib.__file__
    frame: FrameType | None = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextlib.contextmanager
def naming(subject: str, advice: str = "") -> Iterator[None]:
    """Say which of several variables or layers an error is about."""
    try:
        yield
    except (InputError, InputTypeError) as error:
        error.args = (f"{subject}: {error}{advice}",)
        raise


def suggestion(word: object, choices: Iterable[object]) -> str:
    """A "Did you mean" sentence for the choice nearest to ``word``, if one is near."""
    by_text = {str(choice).lower(): choice for choice in choices}
    near = difflib.get_close_matches(str(word).lower(), by_text, n=1)
    return f" Did you mean {by_text[near[0]]!r}?" if near else ""


def stamp(label: object) -> str:
    """A time label for a message. A date loses the parts of its time of day that are zero."""
    if not (parts := re.fullmatch(r"(-?\d+-\d\d-\d\d)[T ](\d\d:\d\d[\d:.]*)(.*)", str(label))):
        return str(label)
    day, time, zone = parts.groups()
    time = re.sub(r"(?<=\d\d:\d\d):00$", "", re.sub(r"\.0+$", "", time))
    return day if time == "00:00" and not zone else f"{day} {time}{zone}"


def time_span(labels: Any) -> str:
    """The first and the last of some time labels, for a message."""
    return f"{stamp(labels[0])} to {stamp(labels[-1])}"


def check_choice(name: str, value: object, choices: Iterable[object]) -> None:
    """Raise unless ``value`` is one of ``choices``."""
    allowed = list(choices)
    if not (value is None or isinstance(value, str)) or value not in allowed:
        listed = ", ".join(map(repr, allowed))
        raise InputError(f"{name}={value!r} is not one of {listed}.{suggestion(value, allowed)}")


def check_count(name: str, value: object, minimum: int = 1) -> int:
    """Return ``value`` as an int, if it is a whole number of at least ``minimum``."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise InputTypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < minimum:
        raise InputError(f"{name} must be at least {minimum}, not {value}.")
    if int(value) > sys.maxsize:
        raise InputError(f"{name} is too large to count: it must be at most {sys.maxsize}.")
    return int(value)


def check_flag(name: str, value: object) -> None:
    """Raise unless ``value`` is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise InputTypeError(f"{name} must be True or False, not {value!r}.")


def check_level(name: str, value: object) -> float:
    """Return ``value`` if it is a probability strictly between 0 and 1."""
    if not isinstance(value, float) or not 0 < value < 1:
        raise InputError(f"{name} must lie between 0 and 1, such as 0.9 or 0.05, not {value!r}.")
    return value
