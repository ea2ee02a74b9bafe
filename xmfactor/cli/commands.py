"""What each subcommand does."""

from __future__ import annotations

import inspect
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xmfactor.api.fit import fit as fit_field
from xmfactor.api.joint import JointFit, combine, load
from xmfactor.cli import output
from xmfactor.cli.inputs import (
    Choice,
    Files,
    expand,
    opened,
    parse_labels,
    read_field,
    read_weights,
)
from xmfactor.cli.output import check_outputs, show
from xmfactor.errors import InputError
from xmfactor.estimate.options import ForecastRule, RankOption, RatioRule, WhiteNoiseRule
from xmfactor.prepare.labels import Frame
from xmfactor.storage.conventions import write_result
from xmfactor.storage.files import is_csv, refuse_csv, writing

_RULES: dict[str, tuple[Callable[..., RankOption], tuple[str, ...]]] = {
    "white-noise": (WhiteNoiseRule, ("test", "test_lags", "test_level")),
    "ratio": (RatioRule, ("max_rank",)),
    "forecast": (ForecastRule, ("max_rank", "folds", "tolerance")),
}
"""Each rank rule that has settings, and the options that give them."""
_CONNECT_SECONDS = 15


def fit(args: Namespace) -> None:
    """Fit the files, save the fit, and print its summary."""
    inputs = expand(args.files)
    refuse_csv(args.output, "a fit")
    check_outputs([args.output, args.plot], inputs, args.overwrite)
    _check_picture(args.plot)
    with opened(inputs) as files, _cluster(args.scheduler):
        fields, options = _fields_and_options(files, args, fit_field)
        result = _fit_each(fields, options) if fields[1:] else fit_field(fields[0], **options)
        result.save(args.output, overwrite=args.overwrite)
    try:
        _draw(result.plot, args.plot)
    finally:
        # Last, so that a reader that closes the pipe early does not cost the picture.
        show(result.summary())


def backtest(args: Namespace) -> None:
    """Score forecasts of the files' later steps, and print or write the scores."""
    inputs = expand(args.files)
    check_outputs([args.output], inputs, args.overwrite)
    with opened(inputs) as files, _cluster(args.scheduler):
        fields, options = _fields_and_options(files, args, xr.DataArray().mfactor.backtest)
        data = _merged(fields)
        options["region"] = _region(args.region, data)
        names = list(data.data_vars)
        result = data.mfactor.backtest(var=names if names[1:] else names[0], **options)
    parts = _by_variable(result)
    if args.output is None:
        show("\n\n".join(map(output.score_table, parts.values())))
    elif is_csv(args.output):
        tables = {name: output.score_rows(part) for name, part in parts.items()}
        output.write_csv(tables, args.output, isinstance(result, xr.DataTree))
    else:
        write_result(result, "Backtest", args.output)


def forecast(args: Namespace) -> None:
    """Forecast from a saved fit, and print or write the forecast."""
    saved, inputs = load(args.fit), expand(args.history)
    check_outputs([args.output], [Path(args.fit).expanduser(), *inputs], args.overwrite)
    if not inputs and (args.var or args.sel or args.isel):
        raise InputError("--var, --sel and --isel choose from the files of --history. Give some.")
    frames = {each.name: each.states[0].input_frame for each in saved.joint.variables}
    if args.output and is_csv(args.output) and not args.region:
        output.check_tabular(frames, args.output)
    options = _options(args, saved.forecast)
    with opened(inputs) as files, _cluster(args.scheduler):
        regions = {name: _region(args.region, frame.coords) for name, frame in frames.items()}
        histories = _histories(files, args, frames) if files else {}
        options |= {"region": _for_fit(saved, regions), "history": _for_fit(saved, histories)}
        _put_forecast(saved.forecast(**options), frames, _title(saved), args.output)


def _put_forecast(
    result: xr.Dataset | xr.DataTree, frames: dict[str, Frame], title: str, path: str | None
) -> None:
    parts = zip(frames.items(), _by_variable(result).values(), strict=True)
    if path is None:
        show("\n\n".join(output.forecast_table(part, frame) for (_, frame), part in parts))
    elif is_csv(path):
        tables = {name: output.forecast_rows(part, frame) for (name, frame), part in parts}
        output.write_csv(tables, path, isinstance(result, xr.DataTree))
    else:
        write_result(result, f"Forecast of {title}", path)


def modes(args: Namespace) -> None:
    """Print, write or draw the modes of a saved fit."""
    saved = load(args.fit)
    refuse_csv(args.output or "", "a set of modes, with their maps,")
    check_outputs([args.output, args.plot], [Path(args.fit).expanduser()], args.overwrite)
    _check_picture(args.plot)
    found = saved.modes(args.n, by=args.by)
    if args.output is not None:
        write_result(found, f"Modes of {_title(saved)}", args.output)
    _draw(lambda: saved.plot.modes(args.n, by=args.by), args.plot)
    if args.output is None:
        if isinstance(found, xr.DataTree):
            show(output.modes_table(found.to_dataset(), saved.joint.frame, _title(saved)))
        else:
            show(output.modes_table(found, saved.joint.first.frame, _title(saved)))


def summary(args: Namespace) -> None:
    """Print what a saved fit found."""
    show(load(args.fit).summary())


COMMANDS = {command.__name__: command for command in (fit, backtest, forecast, modes, summary)}


def _options(args: Namespace, call: Callable[..., Any]) -> dict[str, Any]:
    """The options that were given and that ``call`` takes. The others keep its defaults."""
    keywords = inspect.signature(call).parameters.keys() - {"var"}
    return {
        key: value for key, value in vars(args).items() if key in keywords and value is not None
    }


def _fields_and_options(
    files: Files, args: Namespace, call: Callable[..., Any]
) -> tuple[list[xr.DataArray], dict[str, Any]]:
    """The variables to fit, and the arguments for ``call``, which is a fit or a backtest."""
    options, names = _options(args, call), args.var or [None]
    if (rank := _rank(args)) is not None:
        options["rank"] = rank
    dims = args.row_dim, args.col_dim, args.time_dim, args.member_dim
    fields = [read_field(files, var, names, args.isel + args.sel, dims) for var in names]
    if args.weights not in (None, "coslat"):
        options["weights"] = read_weights(files, args.weights, args.isel + args.sel)
    return fields, options


def _fit_each(fields: list[xr.DataArray], options: dict[str, Any]) -> JointFit:
    """A joint fit of variables that may lie on grids and steps that one Dataset cannot hold."""
    layers, fits = options.pop("layer_dim", None), []
    layered = [layers in field.dims for field in fields]
    for field, own in zip(fields, layered, strict=True):
        # If no variable has the dimension, it is passed on so that the library reports that.
        dim = layers if own or not any(layered) else None
        fits.append(fit_field(field.to_dataset(), [str(field.name)], layer_dim=dim, **options))
    return combine(fits)


def _merged(fields: list[xr.DataArray]) -> xr.Dataset:
    try:
        return xr.merge(fields, join="exact", compat="override", combine_attrs="override")
    except ValueError:
        raise InputError(
            "A backtest of several variables needs them on the same steps, and dimensions of the "
            "same name must have the same labels. Select what they share with --sel."
        ) from None


def _region(choices: list[Choice], coords: xr.Dataset) -> dict[str, Any] | None:
    """``--region`` as the value of ``region=``. A dimension with no coordinate is numbered."""
    if len({choice.dim for choice in choices}) < len(choices):
        raise InputError("--region names a coordinate twice. List its labels as NAME=A,B.")
    return {
        name: parse_labels(text, name, coords[name].values if name in coords else np.arange(0))
        for _, name, text in choices
    } or None


def _histories(files: Files, args: Namespace, frames: dict[str, Frame]) -> dict[str, xr.DataArray]:
    """Each variable's newer data, from the files of ``--history``."""
    if args.var and len(args.var) != len(frames):
        raise InputError(
            f"--var was given {len(args.var)} times. Give it once for each of the fit's "
            f"{len(frames)} variables, in their order, or not at all."
        )
    known = {name for dataset in files.values() for name in dataset.data_vars}
    # The only variable of a fit may have another name in the new files.
    names = args.var or [
        f.name if f.name in known else (n if len(frames) > 1 else None) for n, f in frames.items()
    ]
    histories = {}
    for (name, frame), var in zip(frames.items(), names, strict=True):
        row, col = (dim if dim in frame.order else None for dim in frame.dims[2:])
        dims = row, col, None, frame.dims.member
        histories[name] = read_field(files, var, names, args.isel + args.sel, dims)
    return histories


def _for_fit(saved: object, by_variable: dict[str, Any]) -> Any:
    """An argument as the fit takes it: by variable for a joint fit, and None if none was given."""
    values = [value for value in by_variable.values() if value is not None]
    return None if not values else by_variable if isinstance(saved, JointFit) else values[0]


def _by_variable(result: xr.Dataset | xr.DataTree) -> dict[str, xr.Dataset]:
    if isinstance(result, xr.Dataset):
        return {"": result}
    return {name: child.to_dataset() for name, child in result.children.items()}


def _title(saved: Any) -> str:
    return str((saved.joint if isinstance(saved, JointFit) else saved.joint.first.frame).title)


def _rank(args: Namespace) -> RankOption | None:
    """The rank, or its rule with any settings that were given."""
    every = {name for _, names in _RULES.values() for name in names}
    given = {name: value for name in sorted(every) if (value := getattr(args, name)) is not None}
    for name in given:
        owners = [rule for rule, (_, names) in _RULES.items() if name in names]
        if args.rank not in owners:
            raise InputError(f"--{name.replace('_', '-')} needs --rank {' or '.join(owners)}.")
    if not given:
        return args.rank
    try:
        return _RULES[args.rank][0](**{k.removeprefix("test_"): v for k, v in given.items()})
    except InputError as error:
        # The test's lags and level are --test-lags and --test-level, not --lags and --level.
        raise InputError(f"{'--test-' * (args.rank == 'white-noise')}{error}") from None


@contextmanager
def _cluster(address: str | None) -> Iterator[None]:
    """Send Dask's work to the scheduler at ``address``, if one was given."""
    if address is None:
        yield
        return
    if find_spec("distributed") is None:
        raise ImportError("--scheduler needs the 'distributed' extra of xmfactor.")
    from distributed import Client

    try:
        client = Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from error
    with client:
        if not client.nthreads():
            print("xmfactor: waiting for the cluster to get a worker", file=sys.stderr)
            client.wait_for_workers(1)
        yield


def _check_picture(name: str | None) -> None:
    if name is None:
        return
    if find_spec("matplotlib") is None:
        raise ImportError("--plot needs matplotlib: install the 'plot' extra of xmfactor.")
    from matplotlib.backend_bases import FigureCanvasBase

    if Path(name).suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"--plot {name} must end in a picture format, such as .png, .pdf or .svg.")


def _draw(plot: Callable[[], Any], name: str | None) -> None:
    if name is None:
        return
    from matplotlib import pyplot

    # A batch job has no display, even where DISPLAY was inherited.
    pyplot.switch_backend("agg")
    figure = plot()
    with writing(name) as draft:
        figure.savefig(draft, format=Path(name).suffix[1:].lower(), dpi=150)
    pyplot.close(figure)
