"""Meshes and large station networks, whose cost must be linear in their cells."""

import numpy as np
import pytest
import xarray as xr
from fixtures.reads import keep_nothing
from scipy.signal import lfilter

import xmfactor
from xmfactor import memory
from xmfactor.estimate import solvers

DIMS = {"row_dim": "cell", "col_dim": "one"}
LAND = slice(50, 90)


def mesh(steps, cells, red=0.0, gaps=0.0):
    rng, place = np.random.default_rng(0), np.linspace(0, 1, cells)
    waves = np.stack([np.sin(2 * np.pi * (k + 1) * place + k) for k in range(3)], axis=1)
    waves[LAND] = 0
    series = [lfilter([0.5], [1, -a], rng.normal(size=steps)) for a in (0.9, 0.8, 0.7)]
    noise = lfilter([1], [1, -red], rng.normal(size=(steps, cells)), axis=0)
    values = np.stack(series, axis=1) @ waves.T + noise * rng.uniform(0.5, 1.5, cells)
    values[rng.random(values.shape) < gaps] = values[:, LAND] = np.nan
    return xr.DataArray(values[..., None], dims=("time", "cell", "one")), np.linalg.qr(waves)[0]


@pytest.mark.parametrize("design", [{}, {"red": 0.5}, {"gaps": 0.3}])
def test_the_planted_patterns_are_found_and_their_intervals_cover(design):
    data, truth = mesh(300, 1500, **design)
    fit = data.mfactor.fit(**DIMS)
    assert (fit.rank, fit.diagnostics.attrs["solver"]) == ((3, 1), "core")
    assert xmfactor.subspace_distance(fit.row_loadings, truth) < 0.25
    for each in (fit, fit.rotate()):
        found = each.row_loadings.values
        errors = np.delete(found - truth @ (truth.T @ found), LAND, axis=0)
        claimed = np.delete(each.loading_errors().row_standard_error.values, LAND, axis=0)
        assert 0.91 < np.mean(np.abs(errors) < 1.96 * claimed) < 0.98


def test_a_mesh_in_chunks_or_as_a_row_gives_the_same_fit(tmp_path, monkeypatch):
    monkeypatch.setattr(solvers, "_HELD_ELEMENTS", 0)
    keep_nothing(monkeypatch)
    data, _ = mesh(100, 22_000)
    whole = data.mfactor.fit(rank=3, **DIMS)
    chunked = data.chunk(time=30, cell=9000).mfactor.fit(rank=3, **DIMS)
    row = data.mfactor.fit(rank=3, row_dim="one", col_dim="cell")
    assert (chunked.diagnostics.attrs["reads"], row.rank) == (5, (1, 3))
    for series in (chunked.factors, row.factors, whole.transform(data)):
        np.testing.assert_allclose(series.squeeze(), whole.factors.squeeze(), atol=1e-2)
    whole.save(tmp_path / "fit.nc")
    xr.testing.assert_equal(
        xmfactor.load(tmp_path / "fit.nc").loading_errors(), whole.loading_errors()
    )


def test_options_that_compare_every_cell_with_every_other_are_refused_early(monkeypatch):
    monkeypatch.setattr(memory, "usable_memory", lambda: 2**30)
    data, _ = mesh(30, 20_000)
    with pytest.raises(MemoryError, match="linear in the cells"):
        data.mfactor.fit(rank="white-noise", **DIMS)


def test_one_number_is_a_rank_only_for_a_vector():
    with pytest.raises(TypeError, match="pair"):
        xmfactor.simulate(100, (5, 6)).mfactor.fit(rank=3)
