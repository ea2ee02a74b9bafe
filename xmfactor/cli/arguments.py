"""The command's options. Those that are left out take the library's defaults."""

from __future__ import annotations

import argparse
import re
from collections.abc import Sequence
from functools import partial
from importlib import metadata
from typing import NoReturn

from xmfactor.cli.inputs import Choice
from xmfactor.estimate.options import METHODS, SOLVERS, ForecastRule
from xmfactor.forecast.dynamics import KINDS
from xmfactor.modes.ordering import ORDERS
from xmfactor.numerics.types import Rank
from xmfactor.numerics.whiteness import TESTS

_PAIRED = ("--rank", "--noise-rank", "--max-rank")
_END = r"(?:[-+]?(?:\d*\.?\d+(?:e[-+]?\d+)?|inf)|[Nn]one)"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """Exit with a single line, as the usage of ``fit`` is long enough to hide the message."""
        self.exit(2, f"xmfactor: error: {message}. See '{self.prog} --help'.\n")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """The subcommand and its options. A line that cannot be parsed exits with status 2."""
    parser = _Parser(prog="xmfactor", description="The predictable patterns of a gridded record.")
    parser.add_argument(
        "--version", action="version", version=f"xmfactor {metadata.version('xmfactor')}"
    )
    commands = parser.add_subparsers(dest="command", required=True)
    for name, purpose, add_arguments in (
        ("fit", "fit the matrix factor model to NetCDF files or Zarr stores", _add_fit),
        ("forecast", "forecast from a saved fit", _add_forecast),
        ("backtest", "score forecasts of the files' later steps", _add_backtest),
        ("modes", "the modes of a saved fit: their patterns, series and skill", _add_modes),
        ("summary", "print what a saved fit found", _add_saved_fit),
    ):
        # An abbreviation in a batch script would break when an option is added.
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        add_arguments(command)
        if name != "summary":
            command.add_argument("--overwrite", action="store_true", help="replace old outputs")
        command.add_argument("--traceback", action="store_true", help="show where an error arose")
    return parser.parse_args(_with_pairs_joined(argv))


def _with_pairs_joined(argv: Sequence[str]) -> list[str]:
    """Turn ``--rank 2 3`` into ``--rank 2,3``, and ``--bounds -1 1`` into ``--bounds=-1,1``.

    argparse's ``nargs`` would take a file's name after ``--rank auto`` as a second value, and it
    would take a negative bound for an option.
    """
    words: list[str] = []
    for word in argv:
        if len(words) > 1 and words[-2] in _PAIRED and words[-1].isdigit() and word.isdigit():
            words[-1] += f",{word}"
        elif words[-1:] == ["--bounds"] and not word.startswith("--"):
            words[-1] += f"={word}"
        elif words and re.fullmatch(f"--bounds={_END}", words[-1]) and re.fullmatch(_END, word):
            words[-1] += f",{word}"
        else:
            words.append(word)
    return words


def _pair(text: str) -> Rank:
    if not (match := re.fullmatch(r"\(?(\d+)\s*[,x ]\s*(\d+)\)?", text)):
        raise argparse.ArgumentTypeError(f"expected rows and columns, such as 2,3, not {text!r}")
    return int(match[1]), int(match[2])


def _pair_or_rule(text: str) -> Rank | str:
    return text if text[:1].isalpha() else _pair(text)


def _bounds(text: str) -> tuple[float | None, ...]:
    if not (match := re.fullmatch(rf"({_END})?(?:\.\.|,)({_END})?", text)):
        raise argparse.ArgumentTypeError(f"expected LOW..HIGH, such as 0..100 or 0.., not {text!r}")
    return tuple(None if end in (None, "none", "None") else float(end) for end in match.groups())


def _years(text: str) -> tuple[str | None, str | None]:
    first, is_range, last = text.partition("..")
    if not is_range:
        raise argparse.ArgumentTypeError(f"expected FIRST..LAST, such as 1991..2020, not {text!r}")
    return first or None, last or None


def _choice(flag: str, text: str) -> Choice:
    name, _, value = text.partition("=")
    if not (name and value):
        raise argparse.ArgumentTypeError(f"expected DIM=VALUE, such as plev=85000, not {text!r}")
    return Choice(flag, name, value)


def _seed(text: str) -> int:
    if not text.isdigit():
        raise argparse.ArgumentTypeError(f"expected a whole number from 0, not {text!r}")
    return int(text)


def _start(text: str) -> float | str:
    """A share of the record, a count of steps, or a date. Four digits are a year."""
    if text.isdigit() and len(text) != 4:
        return int(text)
    return float(text) if re.fullmatch(r"0?\.\d+", text) else text


def _add_saved_fit(command: argparse.ArgumentParser) -> None:
    command.add_argument("fit", metavar="FIT", help="a file that 'xmfactor fit' wrote")


def _add_shared(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    variables = "the variable, where more than one is a field; repeat it for a joint fit"
    add("--var", action="append", help=variables)
    for flag, metavar, purpose in (
        ("--sel", "DIM=LABEL", "select a label, or a range such as time=1991..2020; repeatable"),
        ("--isel", "DIM=INDEX", "select a position, counted from 0; repeatable"),
    ):
        kind = partial(_choice, flag)
        add(flag, action="append", default=[], type=kind, metavar=metavar, help=purpose)
    add("--scheduler", metavar="ADDRESS", help="read the data on a running Dask cluster")


def _add_fit(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("-o", "--output", required=True, metavar="FIT", help="NetCDF, or Zarr if it ends in .zarr")
    add("--plot", metavar="PICTURE", help="also draw the overview, such as fit.png or fit.pdf")
    add("--method", choices=METHODS, help="the estimator (default: iterative)")
    add("--alpha", type=float, help="for alpha-pca: the mean has weight 1 + ALPHA (default: -1)")
    _add_fitting(command)


def _add_backtest(command: argparse.ArgumentParser) -> None:
    _add_forecasting(command, steps=6)
    add = command.add_argument
    add("--start", type=_start, help="the first fit's end: a date, count or share (default: 0.7)")
    add("--refit-every", type=int, metavar="N", help="refit after so many steps (default: never)")
    add("--method", dest="methods", action="append", choices=METHODS, help="repeat it to compare")
    _add_fitting(command)


def _add_fitting(command: argparse.ArgumentParser) -> None:
    """The files and the options that ``fit`` and ``backtest`` share."""
    add = command.add_argument
    add("files", nargs="+", metavar="FILES", help="NetCDF files, Zarr stores or quoted globs")
    _add_shared(command)
    add("--progress", action=argparse.BooleanOptionalAction, help="default: on a terminal")

    add = command.add_argument_group("dimensions, found from the file by default").add_argument
    for role, purpose in (
        ("row", "the rows, such as latitude"),
        ("col", "the columns, such as longitude"),
        ("time", "time"),
        ("member", "ensemble members to pool; if no file has it, each file is one member"),
        ("layer", "levels or depths, each fitted, and all joined"),
    ):
        add(f"--{role}-dim", metavar="DIM", help=purpose)

    add = command.add_argument_group("preparation").add_argument
    add("--seasonal", choices=("anomaly", "difference"), help="how to remove the seasons")
    add("--period", type=int, metavar="STEPS", help="the seasonal period (default: a year)")
    add("--base", type=_years, metavar="FIRST..LAST", help="the base period, such as 1991..2020")
    add("--detrend", action="store_true", help="remove each cell's linear trend")
    add("--standardize", action="store_true", help="give each cell's anomaly variance 1")
    add("--weights", metavar="NAME", help="coslat, or a variable of cell areas in any of FILES")

    add = command.add_argument_group("model").add_argument
    add("--rank", type=_pair_or_rule, help="R1,R2, or auto (default), white-noise, ratio, forecast")
    add("--noise-rank", type=_pair_or_rule, metavar="RANK", help="K1,K2, or auto (default), ratio")
    add("--lags", type=int, help="the lags of covariance that define the loadings (default: 2)")
    add("--robust", action=argparse.BooleanOptionalAction, help="off: the paper's plain estimator")
    add("--solver", choices=SOLVERS, help="default: auto, by size")
    add("--tol", type=float, help="the distance at which the loadings count as settled")
    add("--max-iter", type=int, metavar="N", help="the most iterations (default: 300)")
    add("--random-state", type=_seed, metavar="SEED", help="default: 0")

    add = command.add_argument_group("settings of the rule that --rank names").add_argument
    add("--test", choices=TESTS, help="white-noise: the test (default: tsay)")
    add("--test-lags", type=int, metavar="N", help="white-noise: its lags (default: 10)")
    add("--test-level", type=float, metavar="P", help="white-noise: its level (default: 0.05)")
    add("--max-rank", type=_pair, metavar="R1,R2", help="ratio, forecast: the largest rank to try")
    add("--folds", type=int, metavar="N", help="forecast: held-out blocks (default: 5)")
    spare = f"forecast: skill to spare (default: {ForecastRule.tolerance})"
    add("--tolerance", type=float, metavar="SHARE", help=spare)


def _add_forecasting(command: argparse.ArgumentParser, steps: int) -> None:
    """The options that ``forecast`` and ``backtest`` share."""
    add = command.add_argument
    add("-o", "--output", metavar="FILE", help="NetCDF, Zarr or CSV; without it, print a table")
    add("--steps", type=int, default=steps, help="how many steps ahead (default: %(default)s)")
    add("--window", type=int, metavar="N", help="means over N steps, such as 3 for seasons")
    terciles = "add each cell's chances of below, near and above normal, or a map of their RPSS"
    add("--terciles", action="store_true", default=None, help=terciles)
    add("--level", type=float, default=0.9, help="the coverage of the intervals (default: 0.9)")
    add("--dynamics", choices=KINDS, default="auto", help="the factors' model (default: auto)")
    add(
        "--region",
        action="extend",
        nargs="+",
        default=[],
        type=partial(_choice, "--region"),
        metavar="NAME=RANGE",
        help="forecast the area mean over a region, such as lat=-5..5 lon=190..240",
    )


def _add_forecast(command: argparse.ArgumentParser) -> None:
    _add_saved_fit(command)
    _add_forecasting(command, steps=1)
    add = command.add_argument
    add("--anomaly", action="store_true", help="leave out the mean, climatology and trend")
    add("--bounds", type=_bounds, metavar="LOW..HIGH", help="possible values, such as 0.. for rain")
    add("--history", nargs="+", default=[], metavar="FILES", help="newer data to start from")
    _add_shared(command)


def _add_modes(command: argparse.ArgumentParser) -> None:
    _add_saved_fit(command)
    add = command.add_argument
    add("-o", "--output", metavar="FILE", help="NetCDF or Zarr; without it, print a table")
    add("-n", "--n", type=int, help="how many (default: those that forecast held-out steps)")
    add("--by", choices=ORDERS, default="predictability", help="default: predictability")
    add("--plot", metavar="PICTURE", help="also draw each mode's map and series")
