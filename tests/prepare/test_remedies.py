"""Every call that an error about time, axes or labels suggests is run, and must help."""

import ast
import warnings

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from fixtures.fields import clean, quick_fit, stamped

import xmfactor
from xmfactor import FitWarning, InputError

DATES = clean().indexes["time"]
WEEKS = pd.date_range("2010-01-04", periods=120, freq="7D")
QUARTERS = pd.date_range("2001", periods=72, freq="QS")


def suggested(message, start="data."):
    """The longest call at each ``start`` in a message, other than those within an earlier one."""
    calls = []
    while (first := message.find(start)) >= 0:
        ends = [end for end in range(len(message), first, -1) if message[end - 1] == ")"]
        call = next((c for end in ends if is_call(c := message[first:end])), None)
        calls += [call] * bool(call)
        message = message[first + len(call or start) :]
    return calls


def is_call(text):
    try:
        return isinstance(ast.parse(text, mode="eval").body, ast.Call)
    except SyntaxError:
        return False


def remedied(data, call=lambda data: quick_fit(data, rank=(1, 1))):
    """The data as each suggestion leaves it, once ``call`` has accepted that."""
    with pytest.raises((InputError, FitWarning)) as caught:
        call(data)
    results = [eval(code, {"data": data, "np": np}) for code in suggested(str(caught.value))]
    assert results, caught.value
    for result in results:
        call(result)
    return results


def beside(field):
    return field.rename(time="XTIME").swap_dims(XTIME="Time")


UNEVEN = DATES[0] + pd.to_timedelta(np.cumsum(1.1 ** np.arange(72)), "D")
OVERLAP = xr.concat([clean(), clean()[3:5]], "time")
MISTAKES = {
    "duplicates": lambda: OVERLAP,
    "duplicates beside the index": lambda: beside(OVERLAP),
    "duplicates with no index": lambda: OVERLAP.drop_indexes("time"),
    "missing stamps": lambda: stamped(DATES.where(DATES.year > 2001)),
    "filled stamps": lambda: stamped(np.append(np.arange(71.0), 9.97e36)),
    "uneven": lambda: stamped(UNEVEN),
    "uneven beside the index": lambda: beside(stamped(UNEVEN)),
    "uneven twice": lambda: stamped(UNEVEN).assign_coords(valid_time=("time", UNEVEN)),
    "day first": lambda: stamped(DATES.strftime("%d/%m/%Y")),
    "intervals": lambda: stamped(pd.interval_range(DATES[0], periods=72, freq="MS")),
    "no calendar": lambda: stamped([cftime.datetime(y, 1, 1, calendar="") for y in range(1, 73)]),
    "multiindex": lambda: (
        clean()
        .assign_coords(
            y=DATES.year[0] + xr.DataArray(np.arange(72) // 12, dims="time"),
            m=("time", DATES.month),
        )
        .drop_vars("time")
        .set_index(time=["y", "m"])
    ),
    "empty steps": lambda: clean().where(clean().time.dt.month % 2 == 0),
    "one series": lambda: clean()[:, 0, 0],
    "single series": lambda: xr.Dataset(
        {n: clean()[:, i, 0].reset_coords(drop=True) for i, n in enumerate("abc")}
    ),
    "levels": lambda: clean().expand_dims(plev=np.array([850.1, 500.1], "float32")),
    "lead times": lambda: clean().expand_dims(step=np.array([24, 48], "m8[h]").astype("m8[ns]")),
    "repeated labels": lambda: clean().expand_dims(model=["a", "a"]),
    "a label that is NaN": lambda: clean().expand_dims(depth=[np.nan, 5]),
    "a keyword": lambda: clean().expand_dims({"class": ["od", "ea"]}),
    "an option of sel": lambda: clean().expand_dims(method=["a", "b"]),
    "no labels": lambda: clean().expand_dims(number=3),
    "versions": lambda: xr.concat([clean(), clean()], "expver"),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_the_suggested_call_makes_the_data_fit(mistake):
    remedied(MISTAKES[mistake]())


@pytest.mark.parametrize(
    ("times", "codes"),
    [
        (WEEKS, WEEKS.strftime("%G%V").astype(int)),
        (WEEKS, WEEKS.strftime("%G.%V").astype("float32")),
        (QUARTERS, QUARTERS.year * 10 + QUARTERS.quarter),
        (QUARTERS, QUARTERS.year * 100 + QUARTERS.quarter),
        (QUARTERS, QUARTERS.year + QUARTERS.quarter / 10),
        (DATES, DATES.year + DATES.month / 100),
    ],
)
def test_codes_are_named_and_their_conversion_gives_the_dates(times, codes):
    with warnings.catch_warnings():
        warnings.simplefilter("error", FitWarning)
        converted = remedied(stamped(codes))[0]
    xr.testing.assert_allclose(
        quick_fit(converted).forecast(9), quick_fit(stamped(times)).forecast(9)
    )


@pytest.mark.parametrize(
    "numbers", [20191 + np.arange(72), 2001 + np.arange(72) / 4, 2001 + np.arange(72) / 10]
)
def test_plain_numbers_are_not_taken_for_codes(numbers):
    np.testing.assert_allclose(quick_fit(stamped(numbers[:70])).forecast(2).time, numbers[70:])


def test_suggestions_about_new_data():
    fit = quick_fit(clean())
    remedied(clean().assign_attrs(units="degrees K or so"), fit.transform)
    remedied(clean().expand_dims(depth=[1, 2]), fit.transform)
    vectors = quick_fit(clean()[:, 0], rank=(1, 1))
    remedied(clean(), vectors.transform)


def test_the_suggestion_for_a_single_step_keeps_the_dimension():
    with pytest.raises(InputError) as caught:
        xmfactor.fit(clean()[0])
    (call,) = suggested(str(caught.value))
    assert eval(call, {"data": clean()}).dims == clean().dims


def test_suggested_weights_and_options():
    areas = clean().lon.where(clean().lon > 110)
    with pytest.raises(InputError) as caught:
        quick_fit(clean(), weights=areas)
    (call,) = suggested(str(caught.value), "weights.")
    quick_fit(clean(), weights=eval(call, {"weights": areas}))
    for data, given, option in (
        (xr.Dataset({"u": clean(), "v": clean()}), {}, "var='u'"),
        (xr.DataArray(clean().values), {}, "time_dim='dim_0'"),
        (clean().expand_dims(number=3), {}, "member_dim='number'"),
        (clean().drop_vars("time"), {"seasonal": "anomaly"}, "period=12"),
    ):
        with pytest.raises(InputError, match=option):
            quick_fit(data, **given)
        quick_fit(data, **given, **eval(f"dict({option})"))
