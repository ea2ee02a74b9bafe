"""What the figures of eigenvalues and of the ranks tried draw."""

from dataclasses import replace

import numpy as np
from figures import cells_of, field, fitted, legible_texts, line_of

import xmfactor


def test_eigenvalues_with_their_ratios_and_the_chosen_ranks():
    fit = xmfactor.simulate(300, (10, 12)).mfactor.fit(rank=(2, 3), noise_rank=(1, 2))
    figure, values = fit.plot.eigenvalues(6), fit.diagnostics.col_eigenvalues.values[:6]
    np.testing.assert_allclose(line_of(figure.axes[1], "M").get_ydata(), values)
    np.testing.assert_allclose(figure.axes[3].lines[0].get_ydata(), values[1:] / values[:-1])
    marks = [panel.lines[-1].get_xdata()[0] for panel in figure.axes]
    assert marks == [2.5, 3.5, 2.5, 3.5, 1.5, 2.5, 1.5, 2.5]
    assert {"rank 3", "noise rank 1"} <= set(legible_texts(figure))


def test_eigenvalues_leave_out_what_was_not_computed(fit):
    arrays = {k: v for k, v in fit.state.arrays.items() if not ("noise" in k or "projected" in k)}
    arrays["row_eigenvalues"] = np.array([4, 2, 0, np.nan, np.nan, np.nan])
    figure = xmfactor.FactorFit(replace(fit.state, arrays=arrays)).plot.eigenvalues()
    assert len(figure.axes) == 4
    np.testing.assert_array_equal(line_of(figure.axes[0], "M").get_ydata()[:3], [4, 2, np.nan])


def test_rank_path_has_a_mark_for_every_rank_tested():
    fit = fitted(field(300), rank="white-noise")
    figure, path = fit.plot.rank_path(), fit.diagnostics
    for stage, panel in zip(("initial", "final"), figure.axes, strict=True):
        tried = np.c_[path.path_col_rank, path.path_row_rank][path.path_stage == stage]
        marks = np.vstack([line.get_xydata() for line in panel.lines if line.get_marker() == "o"])
        np.testing.assert_array_equal(np.unique(marks, axis=0), np.unique(tried, axis=0))
    chosen = line_of(figure.axes[-1], f"chosen: {fit.rank}")
    assert tuple(chosen.get_xydata()[0, ::-1]) == fit.rank
    assert "<0.001" in legible_texts(figure)


def test_rank_path_of_the_forecast_rule_is_a_table_of_skill():
    fit = fitted(field(), rank="forecast")
    figure, path = fit.plot.rank_path(), fit.diagnostics
    drawn = cells_of(figure.axes[0])[path.path_row_rank - 1, path.path_col_rank - 1]
    np.testing.assert_allclose(drawn, 100 * path.path_statistic)
    assert f"chosen: {fit.rank}" in legible_texts(figure)


def test_rank_path_of_the_default_rule_is_a_table_of_scores():
    fit = fitted(field(300), rank="auto")
    path = fit.diagnostics.isel(path_step=fit.diagnostics.path_stage == "scale-free")
    drawn = cells_of(fit.plot.rank_path().axes[0])[path.path_row_rank - 1, path.path_col_rank - 1]
    np.testing.assert_allclose(drawn, path.path_statistic)
    assert drawn.size
