"""The arguments of a backtest, its layers and its warnings."""

import warnings

import numpy as np
import pytest
import xarray as xr
from fixtures.coupled import QUICK, coupled, layered
from numpy.testing import assert_allclose

import xmfactor
from xmfactor import InputError
from xmfactor.passes import caching

SHORT = {"rank": (1, 1), "baselines": [], "dynamics": "ar"}


def test_a_backtest_takes_members_masks_methods_and_a_date(seasonal_data):
    data = seasonal_data
    runs = xr.concat([data, -data], "run").where(data.lat + data.lon > -60)
    methods = ["one-step", "projected-pca"]
    result = runs.mfactor.backtest(
        2,
        start="1999-12",
        member_dim="run",
        rank=(2, 2),
        methods=methods,
        baselines="ar1",
        seasonal="anomaly",
    )
    assert result.model.values.tolist() == [*methods, "ar1"]
    assert result.n_forecasts.values.tolist() == [48, 46]
    assert (result.skill > 0.1).all()
    assert int(result.skill_map[0, 0].isnull().sum()) == 1


def test_a_backtest_passes_robust_to_its_fits():
    sst = coupled(120).sst
    options = {"baselines": [], "start": 110, "keep_forecasts": True}
    plain = sst.mfactor.backtest(1, robust=False, **options).forecast[0, 0]
    np.testing.assert_allclose(plain, sst[:110].mfactor.fit(robust=False).forecast(1).forecast)
    assert not np.allclose(plain, sst.mfactor.backtest(1, **options).forecast[0, 0])


def test_cautions_are_given_once_and_the_filters_are_never_touched(data, monkeypatch):
    cycle = data + 20 * np.sin(np.arange(144) * np.pi / 6)[:, None, None]
    monkeypatch.setattr(warnings, "simplefilter", _refusing(warnings.simplefilter))
    with pytest.warns(xmfactor.FitWarning) as caught:
        cycle.mfactor.backtest(1, start=140, refit_every=1, rank=(2, 2))
    assert sum("In a refit" in str(w.message) and "cycle" in str(w.message) for w in caught) == 1


def _refusing(simplefilter):
    def checked(action, category=Warning, *others):
        assert category is not xmfactor.FitWarning
        simplefilter(action, category, *others)

    return checked


def test_a_warning_keeps_its_category(data):
    with pytest.warns(xmfactor.ConvergenceWarning, match="In a refit"):
        data.mfactor.backtest(1, start=142, rank=(2, 2), max_iter=1, baselines=[])


@pytest.mark.parametrize(
    "stamps",
    [
        lambda dates: ("time", np.arange(144), {"units": "months since 1970-01-01"}),
        lambda dates: dates.year * 100 + dates.month,
        lambda dates: list(dates.strftime("%b %Y")),
    ],
)
def test_a_date_starts_it_however_time_is_written(data, stamps):
    dated = data.assign_coords(time=stamps(xr.date_range("1970", periods=144, freq="MS")))
    assert dated.mfactor.backtest(1, start="1981-09", **SHORT).sizes["origin"] == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 10**9}, "nothing could verify"),
        ({"steps": [1, 10**7]}, "nothing could verify"),
        ({"steps": range(1, 10**9)}, "nothing could verify"),
        ({"start": 144}, "nothing to forecast"),
        ({"start": "spring"}, "not a share"),
        ({"start": np.nan}, "not a share"),
        ({"baselines": ["persistance"]}, "mean 'persistence'"),
        ({"base": ("1990", "2000")}, "would leak"),
        ({"base": ("1990", None)}, "would leak"),
        ({"window": 0}, "at least 1"),
        ({"steps": 1, "start": 142, "window": 200, **SHORT}, "No forecast can be verified"),
        ({"terciles": True, "seasonal": "difference"}, "no terciles"),
    ],
)
def test_mistakes_are_named(data, options, message):
    with pytest.raises(InputError, match=message):
        data.mfactor.backtest(**options)


def test_layers_keep_their_dimension_and_one_without_data_is_nan():
    data = layered()
    data = data["hgt"] if isinstance(data, xr.Dataset) else data
    data = xr.concat([(data.isel(level=[0]) * np.nan).assign_coords(level=[1]), data], "level")
    options = {"layer_dim": "level", "start": 0.97, "baselines": "ar1", **QUICK}
    result = data.mfactor.backtest(2, **options)["hgt"].to_dataset()
    assert result.skill_map.dims == ("model", "step", "level", "lat", "lon")
    assert result.skill.sel(level=1).isnull().all()
    others = data.drop_sel(level=1).mfactor.backtest(2, **options)["hgt"]
    assert_allclose(result.skill.drop_sel(level=1), others.skill)
    south = {"lat": slice(None, data.lat.item(1))}
    data.loc[{"level": 500, **south}] = np.nan
    skill = data.mfactor.backtest(1, region=south, **options)["hgt"].skill
    assert skill.level[skill.isnull().any(["model", "step"])].values.tolist() == [1, 500]


def test_layers_that_do_not_fit_in_memory_together_are_not_held(data, monkeypatch):
    layers = xr.concat([data, -data, data[:, ::-1].assign_coords(lat=data.lat), 2 * data], "level")
    monkeypatch.setattr(caching, "room", lambda: 3 * data.nbytes)
    monkeypatch.setattr("dask.persist", lambda *_, **__: pytest.fail("held in memory"))
    result = (
        layers.rename("z").chunk(level=2).mfactor.backtest(1, layer_dim="level", start=140, **SHORT)
    )
    assert result["z"].skill.notnull().all()
