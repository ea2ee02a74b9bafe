"""The default solver on fields like real ones: its reads, and its distance from the exact one."""

import numpy as np
import pytest
import reference
import xarray as xr
from climate_field import climate_field
from fixtures.reads import counted, keep_nothing
from numpy.testing import assert_allclose

import xmfactor
from xmfactor.estimate import solvers
from xmfactor.passes import blocks

OPTIONS = {"seasonal": "anomaly", "weights": "coslat"}


@pytest.fixture(scope="module")
def field():
    return climate_field(180, 36, 48).compute()


@pytest.fixture(scope="module")
def fit(field):
    return field.mfactor.fit(**OPTIONS)


def assert_near_exact(data, core):
    assert core.diagnostics.attrs["solver"] == "core"
    exact = data.mfactor.fit(rank=core.rank, solver="exact", tol=1e-3, **OPTIONS)
    shares = [float(f.explained_variance_ratio.sum()) for f in (core, exact)]
    assert shares[0] == pytest.approx(shares[1], abs=0.003)
    assert np.corrcoef([f.modes(1).series[:, 0] for f in (core, exact)])[0, 1] > 0.999


def test_the_core_is_near_the_exact_solver(field, fit):
    assert_near_exact(field, fit)
    assert_allclose(fit.transform(field), fit.factors, atol=1e-4 * float(fit.factors.std()))
    loadings = fit.col_loadings.values
    assert_allclose(loadings.T @ loadings, np.eye(fit.rank[1]), atol=1e-9)


@pytest.mark.parametrize("name", ["grids/oisst_pacific.nc", "records/ncep_slp_nh.nc"])
def test_the_core_is_near_the_exact_solver_on_real_grids(real_data, name):
    data = xr.load_dataset(real_data / name).isel(time=slice(-240, None))
    assert_near_exact(data, data.mfactor.fit(**OPTIONS))


@pytest.mark.parametrize("chunks", [{"time": 50}, {"time": 100, "lat": 20, "lon": 25}], ids=str)
def test_three_reads_in_any_chunks_give_the_same_fit(field, fit, chunks, monkeypatch):
    monkeypatch.setattr(solvers, "_SMALL_ELEMENTS", 0)
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 2**19)
    keep_nothing(monkeypatch)
    data, reads = counted(field, chunks)
    lazy = data.mfactor.fit(**OPTIONS)
    lazy.forecast(3)
    assert max(reads.values()) == lazy.diagnostics.attrs["reads"] == 3
    assert lazy.rank == fit.rank
    assert reference.relative_error(lazy.common_component(), fit.common_component()) < 1e-4


@pytest.mark.parametrize("option", [{"tol": 1e-4}, {"robust": False, "rank": (2, 2)}], ids=str)
def test_asking_for_precision_rules_out_the_core(field, option):
    options = {"rank": (3, 3), "noise_rank": (0, 0)} | option
    assert field.mfactor.fit(**OPTIONS, **options).diagnostics.attrs["solver"] == "exact"


@pytest.mark.parametrize("steps", [1100, 1500], ids=["in memory", "streamed"])
def test_a_flat_spectrum_rules_it_out_so_that_a_weak_factor_is_found(steps):
    data, rows, _ = reference.hidden_factor(steps, (50, 70), 40)
    found = data.mfactor.fit()
    assert found.diagnostics.attrs["solver"] != "core"
    assert found.rank == (1, 1)
    assert xmfactor.subspace_distance(found.row_loadings, rows) < 0.05


def test_a_weak_factor_is_found_far_down_the_core():
    rng = np.random.default_rng(0)
    rows, cols = (np.linalg.qr(rng.standard_normal((p, 30)))[0] for p in (32, 34))
    series = rng.standard_normal((1500, 30))
    for step in range(1, 1500):
        series[step, 15] = 0.9 * series[step - 1, 15] + 0.436 * series[step, 15]
    values = rows * (series * 20 * 0.96 ** np.arange(30))[:, None] @ cols.T
    found = reference.labelled(values + 0.3 * rng.standard_normal(values.shape), np.arange(1500))
    found = found.mfactor.fit()
    assert (found.diagnostics.attrs["solver"], found.rank) == ("core", (1, 1))
    assert xmfactor.subspace_distance(found.row_loadings, rows[:, 15]) < 0.05
