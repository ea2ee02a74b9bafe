"""The example notebooks run as they stand, and show what their text says."""

from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

EXAMPLES = Path(__file__).parents[1] / "examples"
CLAIMS = {
    "climate_grid": [
        "fit.diagnostics.attrs['rank_rule'] == 'forecast'",
        "0 < scores.skill.sel(model='iterative', step=1) < 0.4",
        "abs(scores.skill.sel(model='iterative') - scores.skill.sel(model='ar1')).max() < 0.1",
    ],
    "many_files": ["fit.rank == (2, 3)", "max(distances.values()) < 0.1", "residuals.chunks"],
    "panel_from_pandas": [
        "fit.rank == (1, 1)",
        "correlation['leading EOF'] < 0.2",
        "correlation['xmfactor'] > 0.95",
    ],
}


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path, tmp_path, monkeypatch):
    notebook = nbformat.read(path, as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells), "commit it without outputs"
    notebook.cells += [nbformat.v4.new_code_cell(f"assert {claim}") for claim in CLAIMS[path.stem]]
    monkeypatch.delenv("MPLBACKEND", raising=False)
    client = NotebookClient(notebook, timeout=120, resources={"metadata": {"path": tmp_path}})
    client.execute()
    outputs = [cell.get("outputs", []) for cell in notebook.cells]
    images = [sum("image/png" in output.get("data", {}) for output in cell) for cell in outputs]
    assert max(images) == 1, "each figure is shown, and only once"
    assert not any("FitWarning" in output.get("text", "") for cell in outputs for output in cell)
    assert list(tmp_path.iterdir()) == []
