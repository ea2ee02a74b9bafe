"""Every call and command line that a release accepted is still accepted. Additions are free."""

import ast
import inspect
from operator import attrgetter
from pathlib import Path

import pytest

import xmfactor.cli
from xmfactor.cli import arguments

LISTS = sorted((Path(__file__).parents[1] / "fixtures").glob("released_*.txt"))
LINES = sorted({line for path in LISTS for line in path.read_text().splitlines()[1:]})
LATEST = LISTS[-1].read_text().splitlines()
NAMES = [line for line in LINES if not line.startswith("$")]
FLAGS = [line.split()[1:] for line in LINES if line.startswith("$ ") and "--version" not in line]
REQUIRED = {"fit": ["in.nc", "-o", "fit.nc"]}
VALUES = {
    "--region": "a=1",
    "--base": "1991..2020",
    "--bounds": "0..",
    "--sel": "a=1",
    "--isel": "a=1",
    "--rank": "1,1",
    "--noise-rank": "1,1",
    "--max-rank": "1,1",
}


def assert_accepts(function, released):
    """The longest call, by position and by keyword, and the shortest one still bind."""
    old = ast.parse(f"def f({released}: ...").body[0].args
    positional, keywords = [a.arg for a in old.args], [a.arg for a in old.kwonlyargs]
    now = inspect.signature(function)
    now = now.replace(parameters=[p for p in now.parameters.values() if p.name != "self"])
    assert list(now.bind_partial(*positional).arguments) == positional
    now.bind(**dict.fromkeys(positional + keywords))
    required = [name for name, value in zip(keywords, old.kw_defaults, strict=True) if not value]
    now.bind(*positional[: len(positional) - len(old.defaults)], **dict.fromkeys(required))


@pytest.mark.parametrize("line", NAMES, ids=lambda line: line.partition("(")[0])
def test_name(line):
    name, called, signature = line.partition("(")
    name, _, bases = name.partition(" < ")
    found = attrgetter(name)(xmfactor)
    assert set(bases.split()) <= {base.__name__ for base in getattr(found, "__mro__", ())}
    if called:
        assert_accepts(found, signature)


@pytest.mark.parametrize(
    "changed", [lambda b, a=1, *, c=2: 0, lambda a, b, *, c=2: 0, lambda a, b=1, *, d=2: 0]
)
def test_a_break_would_be_noticed(changed):
    assert_accepts(lambda a, b=1, c=2, *, d=3: 0, "a, b=1, *, c=2)")
    with pytest.raises((AssertionError, TypeError)):
        assert_accepts(changed, "a, b=1, *, c=2)")


@pytest.mark.parametrize("words", FLAGS, ids=" ".join)
def test_flag(words):
    command, flag, *takes = words
    values = takes[0].strip("{}").replace("VALUE", VALUES.get(flag, "1")) if takes else ""
    for value in values.split(",") if takes and takes[0].startswith("{") else [values]:
        arguments.parse([command, *REQUIRED.get(command, ["fit.nc"]), flag, *filter(None, [value])])


@pytest.mark.parametrize("line", [x for x in LATEST if "=" in x], ids=lambda x: x.partition("(")[0])
def test_defaults(line):
    name, _, signature = line.partition("(")
    released = inspect.signature(eval(f"lambda {signature[:-1]}: 0")).parameters.values()
    now = inspect.signature(attrgetter(name)(xmfactor)).parameters
    for old in released:
        assert old.default is old.empty or now[old.name].default == old.default, old.name


def test_the_defaults_of_the_command():
    forecast, modes = (arguments.parse([command, "fit.nc"]) for command in ("forecast", "modes"))
    assert (forecast.steps, forecast.level, forecast.dynamics) == (1, 0.9, "auto")
    assert (forecast.anomaly, forecast.bounds, forecast.overwrite) == (False, None, False)
    assert (modes.n, modes.by) == (None, "predictability")


def test_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        xmfactor.cli.main(["--version"])
    assert capsys.readouterr().out == f"xmfactor {xmfactor.__version__}\n"
