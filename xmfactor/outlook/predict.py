"""``fit.predict``: pair a target's seasons with a fit's start months, and label the outlook."""

from __future__ import annotations

from calendar import month_name
from typing import Any

import numpy as np
import xarray as xr

from xmfactor.errors import InputError, check_count, check_level, naming, warn
from xmfactor.model.base_period import CATEGORIES
from xmfactor.model.components import common_factors
from xmfactor.model.joint import Joint
from xmfactor.model.source import JointData, Source, sources_in
from xmfactor.modes.analysis import Analysis
from xmfactor.numerics.lags import locate
from xmfactor.numerics.regression import RegressionSums
from xmfactor.numerics.types import Array, Pair
from xmfactor.outlook.regression import FEWEST_YEARS, Outlook, OutlookRegression
from xmfactor.passes import lazy
from xmfactor.prepare.axes import Dims
from xmfactor.prepare.coordinates import with_own_index
from xmfactor.prepare.labels import Frame
from xmfactor.prepare.series import Season, months_at, open_series
from xmfactor.time.axis import EDGES, TimeAxis

_MODES = 12
"""How many modes are predictors. Tuned: six did worse, and twenty no better."""
_USUAL_LENGTH = 3
"""The months over which the modes are forecast, where the target does not name its season."""


def predict(
    joint: Joint,
    analysis: Analysis,
    target: xr.DataArray | xr.Dataset,
    start: int,
    season: str | int | None,
    history: JointData | None,
    level: float,
) -> xr.Dataset:
    """The outlook of ``target`` from a fit's modes. ``FactorFit.predict`` lists the arguments."""
    level = check_level("level", level)
    if check_count("start", start) > 12:
        raise InputError(f"start is the last month known, from 1 to 12, not {start}.")
    named = None if season is None else Season.named(season)
    shares, trained, latest = _mode_series(joint, analysis, history)
    with naming("target"):
        seasons, years, stamped = _seasonal_means(open_series(target), named)
    time_axis = joint.first.time_plan.time_axis
    mode_years, at_start = _start_months(*trained, time_axis, start, seasons)
    ahead, now = _start_months(*latest, time_axis, start, seasons)
    modelled, _, means = seasons.means(trained[0], time_axis, trained[1])
    in_season = np.vstack([means, np.full(len(shares), np.nan)])[locate(mode_years, modelled)]

    shared, cells = _shared(stamped.values.reshape(len(years), -1), years, mode_years)
    stamped, years = stamped[shared], years[shared]
    values = stamped.values.reshape(len(years), -1)[:, cells]
    in_base = _in_base(joint, 12 * years + seasons.first, ~np.isnan(values))
    regression = OutlookRegression(
        mode_years, at_start, in_season, shares, years, values, in_base, level
    )
    outlook = regression.outlook(now[-1], ahead[-1:])
    name = named or f"the season of {month_name[seasons.first + 1]}"
    when = f"for {name} {ahead[-1]}, from {month_name[start]}"
    result = _dataset(stamped, cells, regression, outlook, when)
    call = f"{joint.first.history if len(joint.parts) == 1 else joint.history}.predict"
    return result.assign_attrs(
        {"season": str(named or ""), "year": int(ahead[-1]), "start": int(start), "level": level},
        history=f"xmfactor: {call}(start={start}, season={season!r})",
    )


def _mode_series(
    joint: Joint, analysis: Analysis, history: JointData | None
) -> tuple[Array, Pair, Pair]:
    """The modes' shares of the variance, and their series in the fit and in the latest data.

    Each series is ``(step, mode)``, and comes with the numbers of its steps.
    """
    if not analysis.available:
        raise InputError("The fit has no factors to predict from. Refit with a rank, such as 3.")
    modes = analysis.modes("predictability", min(_MODES, analysis.available))

    def series(sources: list[Source] | None) -> Pair:
        common = common_factors(joint, sources)
        values = analysis.series(modes.weights, common.factors)
        if len(values) > 1:
            raise InputError(
                "An outlook needs one record, as the target has one value a year, but there are "
                f"{len(values)} members. Use one member, or their mean."
            )
        return values[0], common.step_numbers

    trained = series(None)
    return modes.shares, trained, trained if history is None else series(sources_in(history, joint))


def _seasonal_means(
    target: xr.DataArray, season: Season | None
) -> tuple[Season, Array, xr.DataArray]:
    """The target's season, the years in which it begins, and its values with one step a year."""
    time = target.dims[0]
    time_axis = TimeAxis.of(target[time])
    months = _stamped_months(target[time], time_axis, season)
    if np.diff(months).min() > 10:
        season = season or Season(int(months[0] % 12), _USUAL_LENGTH)
        years = season.years(months[:1]) + np.round((months - months[0]) / 12)
        if np.isnan(years[0]):
            raise InputError(
                f"It has one step a year, in {month_name[months[0] % 12 + 1]}, which is not in "
                f"{season}. Stamp each value within its season, or give the monthly record."
            )
        values = np.asarray(lazy.screened(target.data), float)
        return season, years.astype(int), target.copy(deep=False, data=values)
    if season is None:
        raise InputError(
            f"Its steps are {time_axis.frequency}, so name the season, such as season='OND'."
        )
    if season.length % max(time_axis.months, 1):
        raise InputError(f"Its steps of {time_axis.months} months do not make up {season}.")
    years, steps, means = season.means(target.data, time_axis, time_axis.step_numbers)
    if not len(years):
        raise InputError(f"It has no step in {season}.")
    return season, years, target[steps].copy(deep=False, data=means)


def _stamped_months(time: xr.DataArray, time_axis: TimeAxis, season: Season | None) -> Array:
    """The month of each step. Plain years, as ``groupby("time.year")`` gives, need a season."""
    if time.name != "year" or time.dtype.kind not in "iu" or time_axis.codec.calendar:
        return months_at(time_axis, time_axis.step_numbers)
    if season is None or season.first + season.length > 12:
        raise InputError(
            "Its years do not say when each season begins. Name a season that lies within one "
            "year, such as season='OND', or stamp each value with a date in its season."
        )
    return np.asarray(12 * time.values.astype(int) + season.first)


def _start_months(
    series: Array, step_numbers: Array, time_axis: TimeAxis, start: int, season: Season
) -> tuple[Array, Array]:
    """The modes in each whole ``start`` month, and the year of the season that follows each."""
    years = np.empty(0, int)
    if len(series):
        years, _, series = Season(start - 1, 1).means(series, time_axis, step_numbers)
    known = ~np.isnan(series).any(axis=1)
    if not known.any():
        raise InputError(
            f"The fit's data, or its history=, holds no whole {month_name[start]}. Give a start= "
            "month that it has."
        )
    return years[known] + (season.first < start), series[known]


def _shared(values: Array, years: Array, mode_years: Array) -> tuple[Array, Array]:
    """Masks of the target's years that follow a start month, and of its cells with enough."""
    known = ~np.isnan(values) & np.isin(years, mode_years)[:, None]
    cells = known.sum(axis=0) >= FEWEST_YEARS
    if not cells.any():
        raise InputError(
            f"The target and the fit share {known.sum(axis=0).max()} years with data, and an "
            f"outlook needs at least {FEWEST_YEARS}: fewer cannot both train a regression and "
            f"test it. The target's seasons run from {years[0]} to {years[-1]}, and those that "
            f"follow the fit's start months from {mode_years[0]} to {mode_years[-1]}. Use longer "
            "records."
        )
    return np.asarray(known[:, cells].any(axis=1)), cells


def _in_base(joint: Joint, months: Array, known: Array) -> Array:
    """``(year, cell)``: the known values whose season begins in the fit's base period.

    A cell with too few of those takes its terciles from all its years.
    """
    states = [part.state for part in joint.parts if "step_in_base" in part.state.arrays]
    if not states:
        return known
    time_plan, in_base = states[0].time_plan, states[0].arrays["step_in_base"] > 0
    first, last = months_at(time_plan.time_axis, time_plan.step_numbers[in_base][[0, -1]]) // 12
    chosen = known & ((first <= months // 12) & (months // 12 <= last))[:, None]
    short = chosen.sum(axis=0) < FEWEST_YEARS
    if short.any():
        warn(
            f"{short.sum()} of the target's {short.size} cells have under {FEWEST_YEARS} years in "
            f"the base period, {first} to {last}. Their terciles are of all their years."
        )
    return np.where(short, known, chosen)


def _spearman(first: Array, second: Array) -> Array:
    """The rank correlation of each pair of columns, over the rows that ``second`` has."""
    from scipy.stats import rankdata  # Slow to import.

    both = np.where(np.isnan(second), np.nan, [first, second])
    x, y = rankdata(both, axis=1, nan_policy="omit")
    terms = ~np.isnan(y), x, x * x, y, x * y, y * y
    return RegressionSums(*(np.nansum(term, axis=0) for term in terms)).correlation


def _dataset(
    target: xr.DataArray, cells: Array, regression: OutlookRegression, outlook: Outlook, when: str
) -> xr.Dataset:
    """The outlook and its hindcasts, on the labels of ``target``."""
    time = str(target.dims[0])
    frame = Frame.of(target, Dims(None, time, "", ""))
    category, edge, title = frame.own("category"), frame.own("edge"), frame.title
    mapping = {key: value for key, value in frame.attrs.items() if key == "grid_mapping"}

    def variable(values: Array, dims: tuple[str, ...], text: str, **attrs: Any) -> xr.Variable:
        whole = np.full((*values.shape[:-1], len(cells)), np.nan)
        whole[..., cells] = values
        whole = whole.reshape(values.shape[:-1] + target.shape[1:])
        attrs = {**attrs, **mapping, "long_name": f"{text} of {title}"}
        return xr.Variable((*dims, *target.dims[1:]), whole, attrs)

    hindcast, chances, rpss = regression.hindcasts()
    correlation = _spearman(hindcast, regression.target)
    bound, own = f"bound of the {100 * regression.level:.10g}% interval", frame.attrs
    variables = {
        "forecast": variable(outlook.forecast, (), "outlook", **own),
        "lower": variable(outlook.interval[0], (), f"lower {bound}", **own),
        "upper": variable(outlook.interval[1], (), f"upper {bound}", **own),
        "probability": variable(outlook.probability, (category,), "tercile chances", units="1"),
        "tercile": variable(outlook.edges, (edge,), "terciles", **own),
        "hindcast": variable(hindcast, (time,), "cross-validated hindcast", **own),
        "hindcast_probability": variable(chances, (category, time), "hindcast chances", units="1"),
        "observed": variable(regression.target, (time,), "observed value", **own),
        "correlation": variable(correlation, (), "rank correlation of the hindcasts", units="1"),
        "rpss": variable(rpss, (), "ranked probability skill score of the hindcasts", units="1"),
    }
    coords = with_own_index(frame.coords.drop_vars(EDGES, errors="ignore"), time)
    coords = coords.assign_coords({category: list(CATEGORIES), edge: ["lower", "upper"]})
    attrs = {"title": f"Outlook of {title} {when}", "time_dim": time}
    return xr.Dataset({frame.own(k): v for k, v in variables.items()}, coords.coords, attrs)
