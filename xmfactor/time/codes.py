"""Numeric stamps that could be misread: codes for weeks or quarters, and ages."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xmfactor.errors import InputError, warn
from xmfactor.numerics.types import Array
from xmfactor.time.codec import TimeCodec
from xmfactor.time.numeric import holds_ages, is_named_age

_LAYOUTS = (
    # What the numbers are multiplied by, what then divides off the year, and the last period.
    (1, 10, 4, "quarters", "Q{c % 10}"),
    (1, 100, 53, "weeks", "W{c % 100:02d}"),
    (10, 10, 4, "quarters", "Q{c % 10}"),
    (100, 100, 12, "months", "M{c % 100:02d}"),
    (100, 100, 53, "weeks", "W{c % 100:02d}"),
)


def check_not_coded(time: xr.DataArray, codec: TimeCodec) -> None:
    """Refuse codes such as 201952 or 2019.4: as numbers, each new year would be a long gap."""
    if time.dtype.kind not in "iuf" or " since " in str(time.attrs.get("units")):
        return
    values, name = time.values.astype(float), time.name
    if codec.calendar is not None:
        if _are_codes(values, 100, 4) and np.any(values % 100 == 4):
            quarters = _conversion(name, 1, 100, "Q{c % 100}")
            warn(
                f"The numbers on {name!r}, such as {values[0]:.0f}, are read as the months January "
                f"to April. If they are quarters, say so with {quarters}."
            )
        return
    for scale, base, last, periods, label in _LAYOUTS:
        if _are_codes(values * scale, base, last):
            raise InputError(
                f"The numbers on {name!r}, from {values[0]:.10g} to {values[-1]:.10g}, look like "
                f"years and {periods}. If they are, say so with "
                f"{_conversion(name, scale, base, label)}. If not, count them from zero with "
                f"data.assign_coords({{{name!r}: data[{name!r}].values - {values[0]:.10g}}})."
            )


def warn_of_doubtful_ages(time: xr.DataArray) -> None:
    """An age may count forwards from a birth, or backwards from the present."""
    is_positive = time.dtype.kind in "iuf" and np.median(time.values) > 0
    has_origin = " since " in str(time.attrs.get("units"))
    if is_positive and is_named_age(time) and not (has_origin or holds_ages(time)):
        warn(
            f"The ages on {time.name!r} are taken to rise with time. If they count back from the "
            f"present, say so with data[{time.name!r}].attrs['units'] = 'years before present'. "
            "If they do rise, units such as 'years since birth' end this warning."
        )


def _are_codes(values: Array, base: int, last: int) -> bool:
    """Whole numbers that count up by one within each of several years."""
    codes = np.round(values)
    years, periods = np.divmod(codes, base)
    # Single precision holds 2019.52 to within a hundredth of its last digit.
    whole = np.all(np.abs(values - codes) < 0.02)
    plausible = 1000 <= years[0] < years[-1] < 3000 and periods.min() >= 1 and periods.max() <= last
    return bool(whole and plausible and np.mean(np.diff(codes) == 1) >= 0.4)


def _conversion(name: object, scale: int, base: int, label: str) -> str:
    codes = f"data[{name!r}].values" if scale == 1 else f"data[{name!r}].values * {scale}"
    labels = f'[f"{{c // {base}}}-{label}" for c in map(round, {codes})]'
    return f"data.assign_coords({{{name!r}: {labels}}})"
