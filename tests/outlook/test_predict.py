"""``fit.predict``, on planted links between a made-up ocean and a target."""

import numpy as np
import pytest
import xarray as xr
from scipy import signal, special, stats

import xmfactor
from tests.fixtures.reads import counted
from xmfactor.numerics.autoregression import ridge
from xmfactor.outlook import regression

YEARS = 40
TIME = xr.date_range("1971", periods=12 * YEARS, freq="MS")


def noise(seed, *shape):
    return np.random.default_rng(seed).standard_normal(shape)


@pytest.fixture(scope="module")
def index():
    """A slow series, which the ocean carries and the targets follow."""
    values = signal.lfilter([0.3], [1, -0.95], noise(0, len(TIME)))
    return xr.DataArray(values, {"time": TIME}, name="index", attrs={"units": "K"})


@pytest.fixture(scope="module")
def ocean(index):
    pattern = xr.DataArray(np.outer([1, 2, 2, 1], [1, 2, 3, 2, 1]), dims=("lat", "lon"))
    return (index * pattern + noise(1, len(TIME), 4, 5)).rename("sst")


@pytest.fixture(scope="module")
def fit(ocean):
    return ocean.mfactor.fit(seasonal="anomaly", rank=(2, 2))


@pytest.fixture(scope="module")
def rain(index):
    """Skewed, and wetter with the index in the first stations and drier in the last."""
    link = xr.DataArray(np.linspace(1, -1, 30), {"station": np.arange(30)})
    return np.exp(0.5 * (index * link + noise(2, len(TIME), 30))).rename("rain")


@pytest.fixture(scope="module")
def autumn(rain):
    return rain.resample(time="QS").mean()[3::4]


@pytest.fixture(scope="module")
def outlook(fit, autumn):
    return fit.predict(autumn, start=9)


def test_a_planted_link_has_skill_and_honest_chances(outlook, autumn):
    assert outlook.rpss[[0, 1, -2, -1]].min() > 0.1
    assert abs(outlook.rpss[13:17].mean()) < 0.06
    assert outlook.attrs["year"] == 2010
    xr.testing.assert_allclose(outlook.observed, autumn)
    assert outlook.hindcast.mean() == pytest.approx(float(autumn.mean()), rel=0.03)
    assert ((outlook.lower > 0) & (outlook.lower < outlook.forecast)).all()
    np.testing.assert_allclose(outlook.hindcast_probability.sum("category"), 1)
    # How often a category happens rises one for one with the chance that it was given.
    happened = [autumn < outlook.tercile[0], autumn > outlook.tercile[1]]
    line = stats.linregress(outlook.hindcast_probability[::2].values.ravel(), np.ravel(happened))
    assert line.slope == pytest.approx(1, abs=0.2)


def test_the_scores_are_those_of_the_hindcasts(outlook):
    y, chances = outlook.observed.values[:, 0], outlook.hindcast_probability.values[..., 0]
    score = reference = 0
    for year in range(YEARS):
        edges = np.quantile(y[abs(np.arange(YEARS) - year) > 2], [1 / 3, 2 / 3])
        score += np.sum((np.cumsum(chances[:2, year]) - (y[year] < edges)) ** 2)
        reference += np.sum(([1 / 3, 2 / 3] - 1.0 * (y[year] < edges)) ** 2)
    assert outlook.rpss[0] == pytest.approx(1 - score / reference)
    assert outlook.correlation[0] == pytest.approx(stats.spearmanr(outlook.hindcast[:, 0], y)[0])


def test_the_regression_agrees_with_plain_loops():
    x = noise(3, 21, 3) / 2
    x -= x[:20].mean(axis=0)
    y = x[:20] @ noise(4, 3, 4) + noise(5, 20, 4)

    def predicted(train, new, penalty):
        mean = x[train].mean(axis=0)
        design = x[train] - mean
        slopes = ridge(design.T @ design, design.T @ y[train], penalty * len(train))
        return y[train].mean(axis=0) + (x[new] - mean) @ slopes

    def errors(penalty):
        blocks = np.arange(20).reshape(4, 5)
        return y - np.vstack([predicted(np.delete(blocks, b), b, penalty) for b in blocks])

    best = min(regression._PENALTIES, key=lambda penalty: np.sum(errors(penalty) ** 2))
    centre, spread = regression._regress(x[:20], y, x[20], np.arange(20))
    np.testing.assert_allclose(centre, predicted(np.arange(20), 20, best))
    np.testing.assert_allclose(spread**2, np.mean(errors(best) ** 2, axis=0))


def test_no_hindcast_sees_its_year_or_the_two_on_either_side(fit, autumn, outlook):
    changed = autumn.copy()
    changed[18:23] = -5 * changed[18:23]
    other = fit.predict(changed, start=9)
    for name in ("hindcast", "hindcast_probability"):
        moved = abs(other[name] - outlook[name]).max(set(other[name].dims) - {"time"}) > 1e-12
        assert np.flatnonzero(~moved).tolist() == [20]


def test_no_hindcast_sees_its_own_season_of_the_modes():
    years, modes, target = (
        np.arange(20),
        noise(6, 2, 20, 3),
        noise(7, 20, 2) + noise(6, 20, 3)[:, :2],
    )
    known = np.ones((20, 2), bool)

    def hindcasts():
        return regression.OutlookRegression(
            years, *modes, np.ones(3), years, target, known, 0.9
        ).hindcasts()[0]

    before = hindcasts()
    modes[1, 8:13] *= -5
    assert np.flatnonzero(np.all(hindcasts() == before, axis=1)).tolist() == [10]


def test_the_forecast_does_not_see_its_own_year(fit, autumn, outlook):
    xr.testing.assert_allclose(fit.predict(autumn[:-1], start=9).probability, outlook.probability)


@pytest.mark.parametrize(
    ("start", "season", "ahead"),
    [(9, "OND", 0), (10, "OND", 1), (11, "DJF", 0), (12, "JFM", 1), (9, 10, 0)],
)
def test_each_season_follows_the_latest_start_month(fit, index, start, season, ahead):
    """The target is the start month's own index, so only the right pairing predicts it."""
    starts = index.where(index.time.dt.month == start).to_series().ffill().to_xarray()
    first = {"OND": 10, "DJF": 12, "JFM": 1, 10: 10}[season]
    copied = (
        starts.shift(time=1).where(index.time.dt.month == first).to_series().ffill().to_xarray()
    )
    outlook = fit.predict(copied, start=start, season=season)
    assert outlook.correlation > 0.9  # A year's slip would give 0.95^12 = 0.54.
    assert outlook.attrs["year"] == 2010 + ahead
    assert (outlook.time.dt.month == first).all()


def test_finer_steps_chunks_and_calendars_give_the_same(fit, rain, autumn, outlook):
    lazy, reads = counted(rain.transpose(), {"time": 50, "station": 20})
    other_days = xr.date_range("1971", periods=len(TIME), freq="ME", calendar="360_day")
    by_year = autumn.groupby("time.year").mean()
    for target in (lazy, rain.assign_coords(time=other_days).to_dataset(), autumn[::-1], by_year):
        other = fit.predict(target, start=9, season="OND")
        np.testing.assert_allclose(other.hindcast_probability, outlook.hindcast_probability)
    assert set(reads.values()) == {1}


def test_a_season_that_lacks_a_month_is_left_out(fit, index):
    winters = fit.predict(index.drop_isel(time=24), start=11, season="DJF").observed
    assert winters.time.dt.year.values.tolist() == [1971, *range(1973, 2010)]
    assert winters[0] == pytest.approx(index[11:14].mean())
    daily = index.resample(time="D").ffill()
    autumns = fit.predict(daily.where(daily.time.dt.day != 9), start=9, season="OND").observed
    assert autumns.time.dt.year.values.tolist() == list(range(1971, 2010))


def test_dry_constant_short_and_masked_cells(fit, autumn):
    target = autumn[:, :6].copy()
    target[:, 0], target[:, 1], target[14:, 2] = 0.1, np.nan, np.nan
    target[:, 3] = np.maximum(noise(8, YEARS) - 0.7, 0)
    outlook = fit.predict(target, start=9)
    np.testing.assert_allclose(outlook.probability[:, 0], [0, 1, 0], atol=1e-9)
    np.testing.assert_allclose(outlook.forecast[:3], [0.1, np.nan, np.nan])
    assert outlook.rpss[:3].isnull().all()
    chances = outlook.hindcast_probability[..., 3].mean("time")
    np.testing.assert_allclose(chances[[0, 2]], [0, (target[:, 3] > 0).mean()], atol=0.05)
    assert outlook.rpss[3] < 0.1


def test_a_signed_target_has_gaussian_chances_and_gaps_do_not_weaken_it(fit, index):
    target = (index[9::12] + xr.DataArray(0.2 * noise(9, YEARS, 40), dims=("time", "station"))) - 1
    holed = target.where(np.random.default_rng(0).random(target.shape) > 0.3)
    whole, outlook = (fit.predict(each, start=9) for each in (target, holed))
    assert outlook.hindcast.std("time").mean() == pytest.approx(
        float(whole.hindcast.std("time").mean()), 0.1
    )
    spread = (whole.upper - whole.lower) / 2 / stats.t.ppf(0.95, YEARS - 2)
    below = special.ndtr((whole.tercile[0] - whole.forecast) / spread)
    np.testing.assert_allclose(whole.probability[0], below, atol=1e-5)
    assert 0.85 < (abs(whole.hindcast - target) < 1.69 * spread).mean() < 0.95


def test_history_loaded_and_joint_fits(ocean, fit, autumn, outlook, tmp_path):
    fit.save(tmp_path / "fit.nc")
    xr.testing.assert_allclose(xmfactor.load(tmp_path / "fit.nc").predict(autumn, start=9), outlook)
    data = xr.Dataset({"sst": ocean, "wind": noise(10, *ocean.shape) - ocean})
    joint = data.isel(time=slice(360)).mfactor.fit(["sst", "wind"], seasonal="anomaly", rank=(2, 2))
    later = joint.predict(autumn, start=9, history=data)
    assert (later.attrs["year"], later.sizes["time"]) == (2010, 30)
    assert xr.corr(later.forecast, outlook.forecast) > 0.8
    earlier = fit.predict(autumn, start=9, history=ocean.sel(time=slice("1991-08")))
    assert earlier.attrs["year"] == 1990
    assert xr.corr(earlier.forecast, outlook.hindcast.sel(time="1990-10-01")) > 0.9


def test_a_fit_of_septembers_alone_predicts_too(ocean, autumn):
    assert ocean[8::12].mfactor.fit(rank=(1, 1)).predict(autumn, start=9).rpss[0] > 0.1


def test_terciles_refer_to_the_base_years(ocean, autumn):
    fit = ocean.mfactor.fit(seasonal="anomaly", rank=(1, 1), base=("1971", "1990"))
    expected = autumn[:20].quantile([1 / 3, 2 / 3], "time")
    np.testing.assert_allclose(fit.predict(autumn, start=9).tercile, expected)
    with pytest.warns(xmfactor.FitWarning, match="under 15 years in the base"):
        fit.predict(autumn[10:], start=9)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda r: r[: 14 * 12], {}, "share 14 years.*at least 15"),
        (lambda r: r, {"season": None}, "name the season"),
        (lambda r: r, {"season": "J"}, "no one season"),
        (lambda r: r, {"season": "ONJ"}, "no one season"),
        (lambda r: r, {"start": 13}, "from 1 to 12"),
        (lambda r: r[::12], {}, "in January, which is not in OND"),
        (lambda r: r[::3], {"season": "ON"}, "do not make up ON"),
        (lambda r: r.drop_vars("time"), {}, "Give it dates"),
        (lambda r: r.groupby("time.year").mean(), {"season": "DJF"}, "within one year"),
    ],
)
def test_bad_input_is_named(fit, rain, change, options, message):
    with pytest.raises(xmfactor.InputError, match=message):
        fit.predict(change(rain), **{"start": 9, "season": "OND"} | options)


def test_pacific_sst_predicts_australian_spring_rain(real_data):
    sst = xr.load_dataset(real_data / "outlooks/ersst_v5_pacific.nc")
    rain = xr.load_dataset(real_data / "outlooks/awap_australia_rain.nc")
    outlook = sst.mfactor.fit(seasonal="anomaly").predict(rain, season="SON", start=8)
    assert outlook.rpss.mean() > 0.04


def test_the_targets_grid_mapping_is_kept(fit, autumn):
    crs = xr.DataArray(0, attrs={"grid_mapping_name": "latitude_longitude"})
    target = autumn[:15].assign_coords(crs=crs).assign_attrs(grid_mapping="crs")
    rpss = fit.predict(target, start=9).rpss
    assert "crs" in rpss.coords
    assert (rpss.attrs | rpss.encoding)["grid_mapping"] == "crs"
