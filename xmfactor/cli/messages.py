"""The library's errors and warnings, in the command line's words."""

from __future__ import annotations

import re
import shlex
import sys

from xmfactor.errors import InputError, InputTypeError

_OPTIONS = (
    "var|row_dim|col_dim|time_dim|member_dim|noise_rank|max_rank|rank|lags|method|seasonal|period|"
    "weights|alpha|solver|tolerance|tol|max_iter|steps|dynamics|level|folds|history"
)
_VALUE = r"'[^']*'|\(\d+, \d+\)|-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
_IN_PYTHON = " That call is Python: apply it to the field in xarray, and save a new file."


def report(kind: str, message: str) -> None:
    print(f"xmfactor: {kind}: {reworded(message)}", file=sys.stderr)


def describe(error: Exception) -> str:
    text = " ".join(str(error).split())
    if isinstance(error, InputError | InputTypeError | ImportError):
        return text
    if isinstance(error, MemoryError):
        return "Out of memory. Try --solver streaming, or a part of the data with --sel."
    if isinstance(error, OSError):
        return f"{error.filename}: {error.strerror}." if error.filename else text
    # The readers of NetCDF and Zarr raise plain RuntimeErrors and ValueErrors at a bad block.
    return (
        f"{type(error).__name__}: {text.rstrip('.')}. An input may be damaged. "
        "Run again with --traceback to see where this arose."
    )


def reworded(message: str) -> str:
    """Turn ``rank=(2, 3)`` into ``--rank 2,3``, and so on."""
    for pattern, replacement in (
        (rf"data\.sel\((\w+)=({_VALUE})\)", lambda m: f"--sel {_word(m[2], m[1] + '=')}"),
        (r"data\.isel\(\{'([^']*)': 0\}\)", lambda m: f"--isel {_word('0', m[1] + '=')}"),
        (r"with \.sel\(\)", lambda _: "with --sel"),
        (
            rf"(?<![\w(=-])(?<!--sel )(?<!--isel )({_OPTIONS})=({_VALUE})?",
            lambda m: f"{_flag(m[1])} {_word(m[2])}" if m[2] else _flag(m[1]),
        ),
        (rf"^({_OPTIONS})(?= (must|has|is) )", lambda m: _flag(m[1])),
        (r"\b(max_iter|tol|(?:row|col|time|member)_dim)\b(?!-)", lambda m: _flag(m[1])),
    ):
        message = re.sub(pattern, replacement, message)
    return message + _IN_PYTHON * bool(re.search(r"\b(data|weights)\.\w+\(", message))


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _word(value: str, prefix: str = "") -> str:
    text = value[1:-1].replace(" ", "") if value.startswith("(") else value.strip("'")
    return shlex.quote(prefix + text)
