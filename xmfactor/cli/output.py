"""The command's output: tables, CSV files, and the library's messages in the command's words."""

from __future__ import annotations

import re
import shlex
import sys
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from itertools import permutations
from pathlib import Path

import pandas as pd
import xarray as xr

from xmfactor.errors import InputError, InputTypeError, stamp
from xmfactor.prepare.labels import Frame
from xmfactor.storage.files import check_target, writing

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
"""A spreadsheet runs text that starts with one of these."""
_SCORES = ("skill", "rpss", "anomaly_correlation", "rmse", "crps", "coverage")
_VALUE = r"'[^']*'|\(\d+, \d+\)|-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
"""A Python value in a message: quoted text, a pair of ranks, or a number."""
_IN_PYTHON = " That call is Python: apply it to the field in xarray, and save a new file."


def check_outputs(names: Sequence[str | None], inputs: Sequence[Path], overwrite: bool) -> None:
    """Raise if an output cannot be written, or would replace an input or another output."""
    outputs = [Path(name).expanduser() for name in names if name is not None]
    for index, output in enumerate(outputs):
        for source in inputs:
            if _overlap(output, source):
                raise InputError(
                    f"Writing {output} would change the input {source}. Choose another name."
                )
        if any(_overlap(output, other) for other in outputs[:index]):
            raise InputError(f"Two outputs would be written to {output}. Give each its own name.")
        check_target(output, overwrite=True)
        if output.exists() and not overwrite:
            raise InputError(f"{output} exists already. Choose another name, or add --overwrite.")


def _overlap(first: Path, second: Path) -> bool:
    """Whether the two are one file, by any links, or one is a store that holds the other."""
    for outer, inner in permutations((first.resolve(), second.resolve())):
        places = (place for place in (inner, *inner.parents) if place.exists())
        if inner.is_relative_to(outer) or (outer.exists() and any(map(outer.samefile, places))):
            return True
    return False


def check_tabular(frames: Mapping[str, Frame], path: str) -> None:
    """Raise unless each field is a set of stations, or a panel whose cells have names."""
    for frame in frames.values():
        named = [d for d in frame.grid if frame.coords[d].dtype.kind not in "fiu"]
        if len(frame.grid) == 2 and not named:
            raise InputError(
                f"Cannot write {path}: the forecast of a grid is a set of maps, not a table. Give "
                "a --region to write its mean as CSV, or use a name that ends in .nc or .zarr."
            )


def forecast_rows(result: xr.Dataset, frame: Frame, averaged: bool = False) -> pd.DataFrame:
    """One variable's forecast as a table, with its interval and any chances of the terciles.

    Args:
        result: The forecast.
        frame: The labels of the field that was fitted.
        averaged: Take the plain mean over cells and members, instead of a row for each.
    """
    columns = result[[frame.own(name) for name in ("forecast", "lower", "upper")]]
    if (chances := result.get(frame.own("probability"))) is not None:
        by_category = chances.to_dataset(frame.own("category"))
        columns = columns.assign({frame.own(str(k)): v for k, v in by_category.data_vars.items()})
    if averaged:
        spread = set(columns.dims) & set(frame.dims) - {frame.dims.time}
        columns = columns.reset_coords(drop=True).mean(spread)
    columns = columns.drop_vars([name for name, c in columns.coords.items() if not c.ndim])
    rows = columns.to_dataframe(columns[frame.own("forecast")].dims).reset_index()
    if not pd.api.types.is_numeric_dtype(rows[frame.dims.time]):
        rows[frame.dims.time] = [stamp(label) for label in rows[frame.dims.time].astype(object)]
    if "units" in frame.attrs and not averaged:
        rows[frame.own("units")] = frame.attrs["units"]
    return rows


def forecast_table(result: xr.Dataset, frame: Frame) -> str:
    """One variable's forecast as text, averaged over any cells and members."""
    attrs = result[frame.own("forecast")].attrs
    units = f" [{attrs['units']}]" if "units" in attrs else ""
    averaged = ", averaged over the members." if frame.dims.member else "."
    if "region" not in result.attrs:
        averaged = ", averaged over the cells. -o writes the maps."
    rows = forecast_rows(result, frame, averaged=True)
    # The columns that the result does not have by name are the chances of the terciles.
    formats = {
        name: ".6g" if name in result else ".2f" for name in rows if name not in result.coords
    }
    return _table(f"The {attrs['long_name']}{units}{averaged}", rows, formats)


def score_rows(result: xr.Dataset) -> pd.DataFrame:
    """One variable's backtest as a table, with a row for each model and step ahead."""
    # A score has a trailing underscore if the input uses its name.
    own = {str(name).rstrip("_"): name for name in result.data_vars}
    scores = result[[own[name] for name in _SCORES if name in own]].reset_coords(drop=True)
    return scores.to_dataframe(scores[own["skill"]].dims).reset_index()


def score_table(result: xr.Dataset) -> str:
    """One variable's backtest as text."""
    rows, window = score_rows(result), result.attrs.get("window", 1)
    means = f", in means over {window} steps" if window > 1 else ""
    title = f"{result.attrs['title']}{means}. Climatology has a skill and an RPSS of 0."
    return _table(title, rows, {name: ".3g" for name in rows.columns if name in result.data_vars})


def modes_table(modes: xr.Dataset, frame: Frame, subject: str) -> str:
    """The modes of the fit of ``subject`` as text, a row for each."""
    if not modes.sizes[frame.own("mode")]:
        return "The fit has no factors, and so no modes."
    columns = {
        "mode": modes[frame.own("mode")],
        "variance": modes[frame.own("explained_variance_ratio")],
        "one-step skill": modes[frame.own("skill")].isel({frame.own("lead"): 0}),
        "timescale": modes[frame.own("timescale")],
        "reproducibility": modes[frame.own("reproducibility")],
    }
    title = (
        f"The modes of {subject}, by {modes.attrs['by']}. Timescales are in steps. "
        "-o writes the patterns and series."
    )
    formats = dict(zip(columns, ("d", ".1%", ".2f", ".1f", ".2f"), strict=True))
    return _table(title, pd.DataFrame({name: c.values for name, c in columns.items()}), formats)


def _table(title: str, rows: pd.DataFrame, formats: Mapping[str, str]) -> str:
    """Aligned columns under a title: labels to the left, and those in ``formats`` to the right."""
    columns = []
    for name, values in rows.items():
        texts = [str(name), *(format(value, formats.get(name, "")) for value in values)]
        align = str.rjust if name in formats else str.ljust
        columns.append([align(text, max(map(len, texts))) for text in texts])
    return "\n".join([title, *("   ".join(row) for row in zip(*columns, strict=True))])


def write_csv(tables: Mapping[str, pd.DataFrame], path: str, joint: bool) -> None:
    """Write each variable's table. Those of a joint fit are told apart by a column ``variable``."""
    table = pd.concat(tables).droplevel(1).map(_inert).rename(columns=_inert, index=_inert)
    with writing(path) as draft:
        table.to_csv(draft, index=joint, index_label="variable" if joint else None)


def _inert(value: object) -> object:
    """Text gets an apostrophe first if a spreadsheet would take it for a formula."""
    text = value.decode(errors="replace") if isinstance(value, bytes) else value
    if isinstance(text, str) and text.lstrip(" ").startswith(_FORMULA_STARTS):
        return f"'{text}"
    return text


def show(text: object) -> None:
    """Print a result on standard output."""
    print(_printable(str(text)))


def report(kind: str, message: str, options: Collection[str] = ()) -> None:
    """Print a warning or an error as one line. Keywords among ``options`` are spelt as flags."""
    line = " ".join(_reworded(message, options).split())
    print(f"xmfactor: {kind}: {_printable(line)}", file=sys.stderr)


def _printable(text: str) -> str:
    """``text`` with control codes escaped: a terminal would obey those in a file's names."""
    return "".join(
        repr(c)[1:-1] if c != "\n" and unicodedata.category(c) in ("Cc", "Cf", "Cs") else c
        for c in text
    )


def describe(error: Exception) -> str:
    """What went wrong, for a user who will see no traceback."""
    text = str(error)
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


def _reworded(message: str, options: Collection[str]) -> str:
    """Turn ``rank=(2, 3)`` into ``--rank 2,3``, and so on.

    This is the only code that reads the text of the library's messages. The command's tests
    provoke each form below, and run the flags that come out.
    """
    names = "|".join(options) or "(?!)"
    # A word inside a path, a call or a flag is not a keyword.
    alone = r"(?<![\w(=/'.-])(?<!--sel )(?<!--isel )"
    for pattern, replacement in (
        (rf"data\.sel\((\w+)=({_VALUE})\)", lambda m: f"--sel {_word(m[2], m[1] + '=')}"),
        (r"data\.isel\(\{'([^']*)': 0\}\)", lambda m: f"--isel {_word('0', m[1] + '=')}"),
        (r"var=\[('[^']*'), ('[^']*')]", lambda m: f"--var {_word(m[1])} --var {_word(m[2])}"),
        (r"with \.sel\(\)", lambda _: "with --sel"),
        (r"base=\('([^']*)', '([^']*)'\)", lambda m: f"--base {m[1]}..{m[2]}"),
        (rf"{alone}({names})=True", lambda m: _flag(m[1])),
        (
            rf"{alone}({names})=({_VALUE})?(?=[.,:;)]*(?:\s|$))",
            lambda m: f"{_flag(m[1])} {_word(m[2])}" if m[2] else _flag(m[1]),
        ),
        (rf"^({names})(?= (must|has|is) )", lambda m: _flag(m[1])),
        (
            rf"{alone}(max_iter|tol|(?:row|col|time|member|layer)_dim)(?=[.,]?(\s|$))",
            lambda m: _flag(m[1]),
        ),
    ):
        message = re.sub(pattern, replacement, message)
    return message + _IN_PYTHON * bool(re.search(r"\b(data|weights)\.\w+\(", message))


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _word(value: str, prefix: str = "") -> str:
    text = value[1:-1].replace(" ", "") if value.startswith("(") else value.strip("'")
    return shlex.quote(prefix + text)
