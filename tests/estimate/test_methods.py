"""The methods that the paper compares with, against a peer and against their formulas."""

import numpy as np
import pytest
import reference

import xmfactor
from xmfactor import subspace_distance

TRUTH = xmfactor.simulate(300, (12, 15), strength=(0.2, 0.4))
Y = TRUTH.y.values - TRUTH.y.values.mean(axis=0)


@pytest.mark.parametrize("method", ["one-step", "alpha-pca", "projected-pca"])
@pytest.mark.parametrize("chunks", [None, {"time": 70, "lon": 4}])
def test_agreement_with_mavats(method, chunks):
    mavats = pytest.importorskip("mavats")
    # At further lags mavats divides by T - k, and the paper by T.
    peer = {
        "one-step": lambda: mavats.fit_tensor_factor(Y[::-1], (2, 3), method="topup", lags=1),
        "alpha-pca": lambda: mavats.fit_alpha_pca(Y, (2, 3), alpha=-1),
        "projected-pca": lambda: mavats.fit_projected_pca(Y, (2, 3)),
    }[method]()
    fit = (TRUTH.chunk(chunks) if chunks else TRUTH).mfactor.fit(rank=(2, 3), method=method, lags=1)
    assert subspace_distance(fit.row_loadings, peer.loadings[0]) < 1e-6
    assert subspace_distance(fit.col_loadings, peer.loadings[1]) < 1e-6


def test_one_step_takes_the_eigenvectors_of_m():
    expected = reference.eigen(reference.matrix_m(Y, reference.consecutive(300)))[1][:, :2]
    fit = TRUTH.mfactor.fit(rank=(2, 3), method="one-step")
    np.testing.assert_allclose(fit.row_loadings, reference.signed(expected), atol=1e-9)


@pytest.mark.parametrize("alpha", [-1.0, 0.0, 1.0])
def test_alpha_weighs_the_mean(alpha):
    data = TRUTH.y + np.random.default_rng(0).normal(0, 4, (12, 15))
    mean = data.values.mean(axis=0)
    moment = (1 + alpha) * mean @ mean.T + sum(step @ step.T for step in Y) / 300
    fit = data.mfactor.fit(rank=(2, 3), method="alpha-pca", alpha=alpha)
    assert reference.distance(fit.row_loadings, reference.eigen(moment)[1][:, :2]) < 1e-9


@pytest.mark.parametrize("method", ["one-step", "alpha-pca", "projected-pca"])
@pytest.mark.parametrize("solver", ["exact", "streaming"])
def test_each_method_has_its_own_rank_rule(method, solver):
    truth = xmfactor.simulate(400, (30, 40), noise_rank=(0, 0))
    fit = truth.mfactor.fit(method=method, solver=solver)
    assert fit.rank == (2, 3)
    assert fit.diagnostics.attrs["rank_rule"] == ("ratio" if "pca" in method else "scale-free")
    assert subspace_distance(fit.col_loadings, truth.col_loadings) < 0.01
