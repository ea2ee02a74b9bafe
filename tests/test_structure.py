"""The layers, and what importing the package may do."""

import ast
import inspect
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr
from radon.complexity import cc_visit

import xmfactor

PACKAGE = Path(xmfactor.__file__).parent
LAYERS = [
    "errors",
    "memory",
    "progress",
    "numerics",
    "cells",
    "passes",
    "time",
    "prepare",
    "estimate",
    "model",
    "modes",
    "forecast",
    "backtest",
    "outlook",
    "storage",
    "report",
    "plot",
    "api",
]
MODULES = sorted(PACKAGE.rglob("*.py"))


def layer(name):
    return LAYERS.index(name) if name in LAYERS else len(LAYERS)


def imports(node):
    """What a module imports, at any depth and for types too."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        assert not node.level, "imports are absolute"
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    else:
        for child in ast.iter_child_nodes(node):
            yield from imports(child)


@pytest.mark.parametrize("module", MODULES, ids=lambda path: str(path.relative_to(PACKAGE)))
def test_a_layer_imports_only_from_those_below(module):
    own = module.relative_to(PACKAGE).parts[0].removesuffix(".py")
    for name in imports(ast.parse(module.read_text())):
        top, _, rest = name.partition(".")
        if top == "xmfactor":
            assert layer(rest.split(".")[0]) <= layer(own), name
        assert not name.startswith(("dask.array", "dask.delayed")) or own == "passes", name
        assert top not in ("xarray", "pandas") or layer(own) >= layer("time"), name
        if own in ("numerics", "cells"):
            assert top in ("numpy", "scipy", "xmfactor") or top in sys.stdlib_module_names, name


def test_no_function_is_too_complex():
    """Radon also counts the branches of comprehensions and conditions, which ruff does not."""
    tangled = [
        f"{module.name}: {block.name} ({block.complexity})"
        for module in MODULES
        for block in cc_visit(module.read_text())
        if block.letter != "C" and block.complexity > 12
    ]
    assert not tangled


def test_importing_is_light_and_changes_no_global_state():
    script = """
import sys, warnings, dask, dask.array, numpy, scipy.special, xarray
def state():
    numeric = numpy.geterr(), numpy.get_printoptions()
    return dict(xarray.get_options()), repr(dask.config.config), numeric
before = state()
import xmfactor, xmfactor.cli
assert state() == before
assert not {"matplotlib", "cartopy", "distributed"} & set(sys.modules)
assert hasattr(xarray.Dataset, "mfactor") and hasattr(xarray.DataArray, "mfactor")
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_the_accessors_have_the_signature_of_fit():
    def parameters(function):
        return [
            (p.name, p.kind, p.default) for p in inspect.signature(function).parameters.values()
        ]

    expected = parameters(xmfactor.fit)
    assert parameters(xr.Dataset().mfactor.fit) == expected[1:]
    assert parameters(xr.DataArray().mfactor.fit) == expected[2:]
