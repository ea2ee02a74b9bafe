"""The notebooks in examples/ run on the test data, and give what they show and say."""

import manual_pages as manual
import nbformat
import pytest
from nbclient import NotebookClient

# What each notebook's prose says of its results, in terms of its own variables.
CLAIMS = {
    "el-nino": [
        "xr.corr(series, observed) > 0.9",
        "modes.reproducibility.sel(mode=1) > 0.9",
        "24 < fit.oscillations().period[0] < 84",
        "observed[-1] < plume.forecast[-1] < 0",
        "(skill := scores.skill).sel(model='iterative').min() > 0",
        "(skill.sel(model='iterative') > skill.sel(model='persistence')).all()",
        "abs(skill.sel(model='iterative') - skill.sel(model='seasonal_lim')).mean() < 0.08",
    ],
    "qbo": [
        "26 < found.period.item() < 30",
        "found.decay_time > found.period",
        "found.explained_variance_ratio > 0.8",
    ],
    "nao": [
        "iceland * azores < 0",
        "nao.reproducibility > 0.9",
        "nao.skill.sel(lead=1) < 0.3",
        "abs(xr.corr(nao.series, iceland_minus_azores)) > 0.8",
    ],
    "el-nino-and-rain": [
        "(east := links.sel(lag=0, lat=slice(-25, -10), lon=slice(140, 160))).slope.max() < 0",
        "east.significant.mean() > 0.5",
        "links.significant.sel(lag=3).sum() < links.significant.sel(lag=0).sum()",
        "(inland := spring.sel(lat=slice(-35, -20), lon=slice(140, 150))).slope.max() < 0",
        "inland.significant.any()",
    ],
    "tercile-outlook": [
        "outlook.probability.sel(box).mean(['lat', 'lon']).idxmax() == 'above'",
        "outlook.rpss.sel(box).mean() > max(0, outlook.rpss.mean())",
        "fell > regional.tercile.max()",
    ],
    "cluster": [
        "(first := fit.modes().series.sel(mode=1))[-120:].mean() > first[:120].mean() + 2",
        "abs(fit.modes().pattern.sel(mode=2)).max('lon').idxmax() ** 2 < 100",
    ],
}
each_notebook = pytest.mark.parametrize("path", manual.NOTEBOOKS, ids=lambda path: path.stem)


@each_notebook
def test_a_notebook_is_small_and_has_its_outputs(path):
    nbformat.validate(nbformat.read(path, as_version=4))
    cells = manual.code_cells(manual.read_notebook(path))
    assert path.stat().st_size < 400_000
    assert any(map(manual.images_of, cells))
    assert not any(folder in "".join(map(manual.printed_by, cells)) for folder in ("/tmp", "/home"))


@each_notebook
def test_the_code_gives_what_the_notebook_shows(path, real_data, tmp_path, monkeypatch):
    notebook, names = manual.read_notebook(path), {}
    manual.link_data(notebook, real_data, tmp_path)
    monkeypatch.chdir(tmp_path)
    cells = manual.code_cells(notebook)
    results = manual.run(map(manual.source_of, cells), names)
    for cell, (printed, figures) in zip(cells, results, strict=True):
        manual.assert_prints(printed, manual.printed_by(cell))
        assert len(figures) == len(manual.images_of(cell))
    assert [claim for claim in CLAIMS[path.stem] if not eval(claim, names)] == []


def test_jupyter_shows_each_figure_once(real_data, tmp_path, monkeypatch):
    """One notebook stands for all, as a kernel is slow to start."""
    notebook = nbformat.read(manual.ROOT / "examples" / "qbo.ipynb", as_version=4)
    manual.link_data(notebook, real_data, tmp_path)
    stored = [len(cell.outputs) for cell in manual.code_cells(notebook)]
    monkeypatch.delenv("MPLBACKEND", raising=False)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    assert [len(cell.outputs) for cell in manual.code_cells(notebook)] == stored
