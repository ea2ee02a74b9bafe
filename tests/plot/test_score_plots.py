"""What the figures of a backtest draw."""

import numpy as np
import pytest
import xarray as xr
from cartopy import crs
from figures import cells_of, field, legible_texts, line_of, mesh_of
from numpy.testing import assert_allclose, assert_array_equal

import xmfactor


@pytest.mark.parametrize(("row", "step"), [("lat", "step"), ("step", "step_")])
def test_backtest_plots(row, step):
    data = field().rename(lat=row)
    result = data.mfactor.backtest(steps=(1, 3), rank=(1, 2), refit_every=None)
    figure = xmfactor.plot.backtest(result, "rmse")
    styles = {(line.get_color(), line.get_marker()) for line in figure.axes[0].lines}
    assert all(len(set(each)) == result.model.size for each in zip(*styles, strict=True))
    for model, label in {"iterative": "xmfactor", "ar1": "AR(1)", "lim": "LIM"}.items():
        drawn = line_of(figure.axes[0], label).get_data()
        np.testing.assert_allclose(drawn, [(1, 3), result.rmse.sel(model=model)])
    assert "root mean squared error [K]" in legible_texts(figure)
    assert len(xmfactor.plot.backtest(result.sel(model="lim")).axes[0].lines) == 1
    figure = xmfactor.plot.skill_map(result, "persistence", 3)
    expected = result.skill_map.sel({"model": "persistence", step: 3})
    np.testing.assert_allclose(cells_of(figure.axes[0]), expected)
    assert mesh_of(figure.axes[0]).get_clim() == (-1, 1)
    assert "persistence, 3 steps ahead" in legible_texts(figure)
    with pytest.raises(xmfactor.InputError, match=r"no step 2: it has \[1, 3\]"):
        xmfactor.plot.skill_map(result, step=2)


def test_a_skill_map_places_stations_and_takes_a_projection():
    data = field(shape=(3, 4)).stack(station=("lat", "lon")).reset_index("station")
    result = data.mfactor.backtest(1, rank=(2, 1), baselines="climatology", refit_every=None)
    (panel,) = xmfactor.plot.skill_map(result, projection=crs.Robinson(), cmap="PuOr").axes
    points = panel.collections[0]
    assert isinstance(panel.projection, crs.Robinson)
    assert_allclose(points.get_offsets() % (360, 360), np.c_[data.lon, data.lat] % 360)
    assert_allclose(points.get_array(), result.skill_map.sel(model="iterative", step=1))
    assert points.cmap.name == "PuOr"
    nothing = result.assign(skill_map=result.skill_map * np.nan, skill=result.skill * np.nan)
    assert "xmfactor, 1 step ahead" in legible_texts(xmfactor.plot.skill_map(nothing))
    assert "xmfactor" in legible_texts(xmfactor.plot.backtest(nothing))


def test_reliability_pools_the_steps_by_their_counts():
    dims = ("model", "step", "category", "bin")
    coords = {"model": ["iterative"], "step": [1, 2], "bin": [0.25, 0.75], "method": ["iterative"]}
    tables = {
        "count": [[30, 4], [10, 0]],
        "forecast": [[0.2, 0.8], [0.4, np.nan]],
        "observed": [[0.1, 1.0], [0.5, np.nan]],
    }
    shares = {name: np.stack([values] * 3, axis=1)[None] for name, values in tables.items()}
    shares["observed"][:, :, 2] /= 2
    result = xr.Dataset({f"reliability_{k}": (dims, v) for k, v in shares.items()}, coords)
    figure = xmfactor.plot.reliability(result)
    curves, counts = figure.axes
    assert_allclose(line_of(curves, "below").get_xydata(), [[0.25, 0.2], [np.nan, np.nan]])
    assert_allclose(line_of(curves, "above").get_xydata()[0], [0.25, 0.1])
    assert_array_equal(counts.containers[0].datavalues, [40, 4])
    assert "xmfactor, 1 to 2 steps ahead" in legible_texts(figure)
    curves = xmfactor.plot.reliability(result, step=2).axes[0]
    assert_allclose(line_of(curves, "normal").get_xydata()[0], [0.4, 0.5])
