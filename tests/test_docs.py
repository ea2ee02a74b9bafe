"""The code in the README and the manual runs as written, and gives what the pages show and say."""

import re
import runpy

import pytest
from manual_pages import (
    NOTEBOOKS,
    PAGES,
    ROOT,
    assert_prints,
    code_cells,
    examples,
    name_of,
    read_notebook,
    run,
)

# What a page's prose says of its results, in terms of the page's own variables.
CLAIMS = {
    "docs/reading-a-fit.md": [
        "abs(red.modes(4).skill.sel(lead=1).mean() - 0.64) < 0.1",
        "red.modes(3).reproducibility.max() < 0.7",
        "red.oscillations().sizes['oscillation'] == 0",
    ],
}


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=name_of)
@pytest.mark.slow
def test_the_code_gives_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, shown = {}, examples(page)
    results = run([example["code"] for example in shown], names)
    for example, (printed, figures) in zip(shown, results, strict=True):
        if example["output"] is not None:
            assert_prints(printed, example["output"])
        if example["image"]:
            assert len(figures) == 1, example["image"]
    assert "xmfactor" in names
    for claim in CLAIMS.get(name_of(page), []):
        assert eval(claim, names), claim


def test_every_image_is_drawn_by_one_example():
    drawn = [
        (page.parent / each["image"]).resolve()
        for page in PAGES
        for each in examples(page)
        if each["image"]
    ]
    cells = [cell for path in NOTEBOOKS for cell in code_cells(read_notebook(path))]
    drawn += [ROOT / cell["metadata"]["image"] for cell in cells if "image" in cell["metadata"]]
    assert sorted(drawn) == sorted((ROOT / "docs" / "images").glob("*.png"))


def test_the_readme_links_to_every_page_and_to_nothing_missing():
    targets = set(re.findall(r"\]\((?!http)([^)#]+)", PAGES[0].read_text(encoding="utf-8")))
    assert all((ROOT / target).exists() for target in targets)
    assert set(map(name_of, PAGES[1:] + NOTEBOOKS)) <= targets


@pytest.mark.slow
def test_the_demo_shows_the_example_of_the_readme(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    readme = {}
    list(run([example["code"] for example in examples(PAGES[0])], readme))
    demo = runpy.run_path(str(ROOT / "examples" / "demo.py"))
    pytest.importorskip("matplotlib.pyplot").close("all")
    assert demo["index"].equals(readme["index"])
    assert str(readme["fit"]) in capsys.readouterr().out
    written = {path.name for path in (tmp_path / "demo").iterdir()}
    assert written == {"fit.nc", "fit.png", "forecast.png"}
