"""What ``fit``, ``forecast``, ``modes`` and ``summary`` do."""

from __future__ import annotations

import inspect
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import xarray as xr

from xmfactor.api.fit import fit as fit_field
from xmfactor.api.joint import JointFit, combine
from xmfactor.api.loading import load
from xmfactor.api.result import FactorFit
from xmfactor.cli.messages import show
from xmfactor.cli.paths import check_outputs, expand
from xmfactor.cli.reading import Files, opened, read_field, read_weights, selection_for
from xmfactor.cli.selection import Selection, region_of
from xmfactor.cli.tables import check_tabular, forecast_tables, modes_table, write_csv
from xmfactor.errors import InputError
from xmfactor.estimate.options import ForecastRule, RankOption, RatioRule, WhiteNoiseRule
from xmfactor.prepare.labels import Frame
from xmfactor.storage.files import is_csv, refuse_csv, writing
from xmfactor.storage.results import write_result

_RULES: dict[str, tuple[Callable[..., RankOption], tuple[str, ...]]] = {
    "white-noise": (WhiteNoiseRule, ("test", "test_lags", "test_level")),
    "ratio": (RatioRule, ("max_rank",)),
    "forecast": (ForecastRule, ("max_rank", "folds", "tolerance")),
}
_CONNECT_SECONDS = 15


def fit(args: Namespace) -> None:
    inputs = expand(args.files)
    refuse_csv(args.output, "a fit")
    check_outputs([args.output, args.plot], inputs, args.overwrite)
    if args.plot is not None:
        _check_picture(args.plot)
    keywords = inspect.signature(fit_field).parameters.keys() - {"var"}
    given: dict[str, Any] = vars(args) | {"rank": _rank(args)}
    options = {key: value for key, value in given.items() if key in keywords and value is not None}
    selection = Selection(args.sel, args.isel)
    with opened(inputs) as files, _cluster(args.scheduler):
        dims = args.time_dim, args.member_dim, (args.row_dim, args.col_dim)
        names = args.var or [None]
        fields = [
            read_field(files, n, selection_for(files, selection, n, names), *dims) for n in names
        ]
        if args.weights not in (None, "coslat"):
            options["weights"] = read_weights(files, args.weights, selection)
        result = _fit_each(fields, options) if fields[1:] else fit_field(fields[0], **options)
        result.save(args.output, overwrite=args.overwrite)
    try:
        if args.plot is not None:
            _draw(result.plot, args.plot)
    finally:
        # Last, so that a reader that closes the pipe early does not cost the picture.
        show(result.summary())


def _fit_each(fields: list[xr.DataArray], options: dict[str, Any]) -> JointFit:
    """Variables may come from different files, on grids and steps that one Dataset cannot hold."""
    layers, fits = options.pop("layer_dim", None), []
    layered = [layers in field.dims for field in fields]
    for field, own in zip(fields, layered, strict=True):
        # If none has the layers, the library says so.
        dim = layers if own or not any(layered) else None
        fits.append(fit_field(field.to_dataset(), [str(field.name)], layer_dim=dim, **options))
    return combine(fits)


def forecast(args: Namespace) -> None:
    saved = load(args.fit)
    inputs = expand(args.history)
    check_outputs([args.output], [Path(args.fit).expanduser(), *inputs], args.overwrite)
    if not inputs and (args.var or args.sel or args.isel):
        raise InputError("--var, --sel and --isel choose from the files of --history. Give some.")
    frames = _frames(saved)
    as_csv = args.output is not None and is_csv(args.output)
    if as_csv and not args.region:
        check_tabular(frames, args.output)
    regions = {n: region_of(args.region, f.coords) for n, f in frames.items() if args.region}
    with opened(inputs) as files, _cluster(args.scheduler):
        history: Any = _histories(files, args, frames) if files else None
        region: Any = regions or None
        if isinstance(saved, FactorFit):
            history, region = history and history[""], regions.get("")
        result = saved.forecast(
            args.steps,
            history=history,
            dynamics=args.dynamics,
            level=args.level,
            region=region,
            anomaly=args.anomaly,
            bounds=args.bounds,
        )
        if args.output is None:
            show(forecast_tables(result, frames))
        elif as_csv:
            write_csv(result, frames, args.output)
        else:
            write_result(result, f"Forecast of {_title(saved)}", args.output)


def _frames(saved: FactorFit | JointFit) -> dict[str, Frame]:
    """Each variable's labels, by its name in a joint fit."""
    if isinstance(saved, FactorFit):
        return {"": saved.state.input_frame}
    return {each.name: each.states[0].input_frame for each in saved.joint.variables}


def _title(saved: FactorFit | JointFit) -> str:
    return saved.state.frame.title if isinstance(saved, FactorFit) else saved.joint.title


def _histories(files: Files, args: Namespace, frames: dict[str, Frame]) -> dict[str, xr.DataArray]:
    if args.var and len(args.var) != len(frames):
        raise InputError(
            f"--var was given {len(args.var)} times. Give it once for each of the fit's "
            f"{len(frames)} variables, in their order, or not at all."
        )
    known = {name for dataset in files.values() for name in dataset.data_vars}
    # Only a lone variable can do without a name.
    usual = [
        f.name if f.name in known else (n if len(frames) > 1 else None) for n, f in frames.items()
    ]
    selection, names, histories = Selection(args.sel, args.isel), args.var or usual, {}
    for (name, frame), var in zip(frames.items(), names, strict=True):
        row, col = (dim if dim in frame.order else None for dim in frame.dims[2:])
        own = selection_for(files, selection, var, names)
        histories[name] = read_field(files, var, own, None, frame.dims.member, (row, col))
    return histories


def modes(args: Namespace) -> None:
    result = load(args.fit)
    check_outputs([args.output, args.plot], [Path(args.fit).expanduser()], args.overwrite)
    if args.plot is not None:
        _check_picture(args.plot)
    found = result.modes(args.n, by=args.by)
    if args.output is not None:
        write_result(found, f"Modes of {_title(result)}", args.output)
    if args.plot is not None:
        _draw(lambda: result.plot.modes(args.n, by=args.by), args.plot)
    if args.output is None:
        frame = result.state.frame if isinstance(result, FactorFit) else result.joint.frame
        shared = found if isinstance(found, xr.Dataset) else found.to_dataset()
        show(modes_table(shared, frame, _title(result)))


def summary(args: Namespace) -> None:
    show(load(args.fit).summary())


COMMANDS = {"fit": fit, "forecast": forecast, "modes": modes, "summary": summary}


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
        # The test's own lags and level are not the fit's.
        raise InputError(f"{'--test-' * (args.rank == 'white-noise')}{error}") from None


@contextmanager
def _cluster(address: str | None) -> Iterator[None]:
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


def _check_picture(name: str) -> None:
    if find_spec("matplotlib") is None:
        raise ImportError("--plot needs matplotlib: install the 'plot' extra of xmfactor.")
    from matplotlib.backend_bases import FigureCanvasBase

    if _format(name) not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"--plot {name} must end in a picture format, such as .png, .pdf or .svg.")


def _format(name: str) -> str:
    return Path(name).suffix.lower().removeprefix(".")


def _draw(plot: Callable[[], Any], name: str) -> None:
    from matplotlib import pyplot

    # A batch job has no display, even where DISPLAY was inherited.
    pyplot.switch_backend("agg")
    figure = plot()
    with writing(name) as draft:
        figure.savefig(draft, format=_format(name), dpi=150)
    pyplot.close(figure)
