"""A fit saved under the first edition of the time rules answers as it did then."""

import zipfile
from pathlib import Path

import numpy as np
import pytest
from fixtures.early_axes import answers, cases

import xmfactor

CASES = cases()


@pytest.mark.parametrize("name", CASES)
def test_an_early_fit_keeps_its_steps_and_seasons(name, tmp_path):
    with zipfile.ZipFile(Path(__file__).parents[1] / "fixtures" / "time_rules_1.zip") as archive:
        saved, given = (archive.extract(f"{name}.{kind}", tmp_path) for kind in ("nc", "npz"))
    fit = xmfactor.load(saved)
    if name in ("business days", "dekads"):
        fit.save(tmp_path / "again.nc")
        fit = xmfactor.load(tmp_path / "again.nc")
    found = answers(fit, CASES[name][0])
    with np.load(given) as expected:
        np.testing.assert_array_equal(found["stamps"], expected["stamps"])
        for part in ("known", "all"):
            np.testing.assert_allclose(found[part], expected[part], atol=1e-10, strict=True)
