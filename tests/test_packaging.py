import ast
import re
import subprocess
import sys
import tomllib
from importlib import metadata
from pathlib import Path

import xmfactor.cli

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = PROJECT["optional-dependencies"]


def names(requirements):
    return {re.match(r"[\w-]+", line)[0].lower().replace("-", "_") for line in requirements}


def test_every_import_is_declared():
    imported = set()
    for path in (ROOT / "xmfactor").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                imported |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module.partition(".")[0])
    optional = [line for extra in ("plot", "maps", "distributed", "zarr") for line in EXTRAS[extra]]
    declared = names(PROJECT["dependencies"] + optional)
    assert {name.lower() for name in imported - sys.stdlib_module_names} <= declared


def test_every_requirement_has_a_lower_bound():
    lines = PROJECT["dependencies"] + [line for extra in EXTRAS.values() for line in extra]
    assert [line for line in lines if not re.search(r"^xmfactor|[>=]=", line)] == []


def test_console_script_is_the_command():
    script = metadata.EntryPoint("xmfactor", PROJECT["scripts"]["xmfactor"], "console_scripts")
    assert script.load() is xmfactor.cli.program
    assert xmfactor.__version__ == PROJECT["version"]


def test_an_old_python_is_named(tmp_path):
    old = tmp_path / "python"
    old.write_text('#!/bin/sh\n[ "$1" = --version ] && echo Python 3.9.2\n')
    old.chmod(0o755)
    command = ["bash", ROOT / "ci" / "make_venv.sh", old, tmp_path / "venv"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 1
    assert f"needs Python {PROJECT['requires-python'][2:]} or newer" in result.stderr
    assert "3.9.2" in result.stderr


def test_the_citation_and_the_changelog_name_this_version():
    citation, changes = ((ROOT / name).read_text() for name in ("CITATION.cff", "CHANGELOG.md"))
    assert re.findall(r"^version: (.*)", citation, re.MULTILINE) == [PROJECT["version"]]
    assert re.findall(r"^## (.*)", changes, re.MULTILINE)[0] == PROJECT["version"]
