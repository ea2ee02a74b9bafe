"""The code in the README, the manual and the notebooks: how to find it, run it and show it.

In a page, a ``python`` block may be followed by a ``text`` block, which is what it prints, and
then by an image, which is the figure that it draws. A notebook keeps both as a cell's outputs.
``make figures`` writes them all, and the tests check them.
"""

from __future__ import annotations

import contextlib
import io
import json
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
NOTEBOOKS = sorted((ROOT / "examples").glob("*.ipynb"))
EXAMPLE = re.compile(
    r"^```python\n(?P<code>.*?)^```\n"
    r"(?:\n```text\n(?P<output>.*?)^```\n)?"
    r"(?:\n!\[[^\]]*\]\((?P<image>[^)]+)\)\n)?",
    re.DOTALL | re.MULTILINE,
)
NUMBER = re.compile(r"(?<![\w.])-?\d+\.\d+")

Json = dict[str, Any]


def name_of(page: Path) -> str:
    return page.relative_to(ROOT).as_posix()


def examples(page: Path) -> list[re.Match[str]]:
    return list(EXAMPLE.finditer(page.read_text(encoding="utf-8")))


def read_notebook(path: Path) -> Json:
    return json.loads(path.read_text(encoding="utf-8"))


def code_cells(notebook: Json) -> list[Json]:
    return [cell for cell in notebook["cells"] if cell["cell_type"] == "code"]


def source_of(cell: Json) -> str:
    return "".join(cell["source"])


def printed_by(cell: Json) -> str:
    return "".join("".join(output.get("text", "")) for output in cell.get("outputs", []))


def images_of(cell: Json) -> list[str]:
    """A cell's figures, as PNG files in base 64."""
    shown = (output.get("data", {}) for output in cell.get("outputs", []))
    return ["".join(data["image/png"]) for data in shown if "image/png" in data]


def link_data(notebook: Json, data: Path, folder: Path) -> None:
    """Put the test data in ``folder``, under the names that the notebook tells a reader to use."""
    for name, copy in notebook["metadata"]["test_data"].items():
        (folder / name).symlink_to(data.resolve() / copy)


def run(blocks: Iterable[str], names: Json) -> Iterator[tuple[str, list[Figure]]]:
    """Run blocks of code in turn with their variables in ``names``: what each prints and draws."""
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    plt.close("all")
    names["__name__"] = "__main__"
    for number, code in enumerate(blocks, 1):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(code, f"block {number}", "exec"), names)
        lines = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        yield lines, [plt.figure(n) for n in plt.get_fignums()]
        plt.close("all")


def assert_prints(printed: str, shown: str) -> None:
    """The same words, and decimals that agree but for two units of the last digit."""
    advice = f"The code now prints this. Run `make figures`, and reread the page.\n{printed}"
    assert NUMBER.sub("#", printed).split() == NUMBER.sub("#", shown).split(), advice
    for now, then in zip(NUMBER.findall(printed), NUMBER.findall(shown), strict=True):
        assert abs(float(now) - float(then)) < 2.5 * 0.1 ** len(then.partition(".")[2]), advice
