"""Results as tables: printed where no output file is named, or written as CSV."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import pandas as pd
import xarray as xr

from xmfactor.errors import InputError
from xmfactor.prepare.labels import Frame
from xmfactor.report.summary import stamp
from xmfactor.storage.files import writing

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
"""A spreadsheet runs text that starts with one of these."""


def forecast_tables(result: xr.Dataset | xr.DataTree, frames: Mapping[str, Frame]) -> str:
    """A table of each variable's forecast, averaged over any cells and members."""
    return "\n\n".join(_forecast_table(_part(result, name), f) for name, f in frames.items())


def _part(result: xr.Dataset | xr.DataTree, name: str) -> xr.Dataset:
    return result if isinstance(result, xr.Dataset) else result.children[name].to_dataset()


def _forecast_table(result: xr.Dataset, frame: Frame) -> str:
    columns, first = _columns(result, frame), result[frame.own("forecast")]
    rows = _rows(columns.mean(set(first.dims) & set(frame.dims) - {frame.dims.time}), frame)
    for name in rows.columns:
        rows[name] = rows[name].map("{:.6g}".format if name in columns.data_vars else str)
    units = f" [{first.attrs['units']}]" if "units" in first.attrs else ""
    averaged = ", averaged over the members." if frame.dims.member else "."
    if "region" not in result.attrs:
        averaged = ", averaged over the cells. -o writes the maps."
    title = f"The {first.attrs['long_name']}{units}{averaged}"
    return _table(title, list(map(str, rows.columns)), rows.values.tolist())


def _columns(result: xr.Dataset, frame: Frame) -> xr.Dataset:
    """The forecast, its interval, and the chance of each tercile if there is one."""
    columns = result[[frame.own(name) for name in ("forecast", "lower", "upper")]]
    if (chances := result.get(frame.own("probability"))) is not None:
        by_category = chances.to_dataset(frame.own("category"))
        columns = columns.assign({frame.own(str(k)): v for k, v in by_category.data_vars.items()})
    return columns.reset_coords(drop=True)


def _rows(columns: xr.Dataset, frame: Frame) -> pd.DataFrame:
    """A row for each step, and for each label of any other dimension."""
    rows = columns.to_dataframe(columns[frame.own("forecast")].dims).reset_index()
    if not pd.api.types.is_numeric_dtype(rows[frame.dims.time]):
        rows[frame.dims.time] = [stamp(label) for label in rows[frame.dims.time].astype(object)]
    return rows


def check_tabular(frames: Mapping[str, Frame], path: str) -> None:
    """Raise unless each field is a set of stations or a panel, whose cells have names."""
    for frame in frames.values():
        sides = [dim for dim in frame.dims[2:] if dim in frame.order]
        named = [d for d in sides if d in frame.coords and frame.coords[d].dtype.kind not in "fiu"]
        if len(sides) == 2 and not named:
            raise InputError(
                f"Cannot write {path}: the forecast of a grid is a set of maps, not a table. Give "
                "a --region to write its mean as CSV, or use a name that ends in .nc or .zarr."
            )


def write_csv(result: xr.Dataset | xr.DataTree, frames: Mapping[str, Frame], path: str) -> None:
    """Write a forecast with a row for each value. A joint one has a column ``variable``."""
    tables = []
    for name, frame in frames.items():
        part = _part(result, name)
        rows = _rows(_columns(part, frame), frame)
        if name:
            rows.insert(0, frame.own("variable"), name)
        if "units" in frame.attrs:
            rows[frame.own("units")] = frame.attrs["units"]
        tables.append(rows)
    table = pd.concat(tables).map(_inert).rename(columns=_inert)
    with writing(path) as draft:
        table.to_csv(draft, index=False)


def _inert(value: object) -> object:
    """Text gets an apostrophe first if a spreadsheet would take it for a formula."""
    text = value.decode(errors="replace") if isinstance(value, bytes) else value
    if isinstance(text, str) and text.lstrip(" ").startswith(_FORMULA_STARTS):
        return f"'{text}"
    return text


def modes_table(modes: xr.Dataset, frame: Frame, subject: str) -> str:
    if not modes.sizes[frame.own("mode")]:
        return "The fit has no factors, and so no modes."
    columns = {
        "mode": (modes[frame.own("mode")], "d"),
        "variance": (modes[frame.own("explained_variance_ratio")], ".1%"),
        "one-step skill": (modes[frame.own("skill")].isel({frame.own("lead"): 0}), ".2f"),
        "timescale": (modes[frame.own("timescale")], ".1f"),
        "reproducibility": (modes[frame.own("reproducibility")], ".2f"),
    }
    texts = [[format(value, form) for value in array.values] for array, form in columns.values()]
    title = (
        f"The modes of {subject}, by {modes.attrs['by']}. Timescales are in steps. "
        "-o writes the patterns and series."
    )
    return _table(title, list(columns), list(zip(*texts, strict=True)))


def _table(title: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """The first column to the left, and the numbers to the right."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = [
        "   ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
        for row in (header, *rows)
    ]
    return "\n".join([title, *lines])
