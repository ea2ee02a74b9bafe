"""Several variables and layers in one fit: its modes, its weights and its errors."""

import numpy as np
import pytest
import xarray as xr
from fixtures.coupled import QUICK, coupled, layered, on_grid
from fixtures.planted import correlation, red, turning, wave

import xmfactor
from xmfactor import FactorFit, FitWarning, InputError, InputTypeError, JointFit, combine

BOTH = ["sst", "slp"]


def fit(data, *names, **options):
    return xmfactor.fit(data, *names, **{**QUICK, **options})


@pytest.fixture(scope="module")
def joint():
    return fit(coupled(), BOTH)


def test_modes_by_variance_are_the_eofs_of_the_scaled_fields_side_by_side(joint):
    data = coupled()
    sizes = {name: float(np.sqrt(data[name].var("time").sum())) for name in BOTH}
    parts = [joint.fits[n].common_component().values.reshape(300, -1) / sizes[n] for n in BOTH]
    left = np.linalg.svd(np.hstack(parts), full_matrices=False)[0]
    modes = joint.modes(3, by="variance")
    np.testing.assert_allclose(abs(modes["series"]), abs(left[:, :3]) * np.sqrt(300), atol=1e-7)
    shares = 0
    for name in BOTH:
        regression = (data[name] * modes["series"]).mean("time").transpose("mode", ...)
        np.testing.assert_allclose(modes[name].pattern, regression, atol=1e-8 * sizes[name])
        shares += np.sum(regression.values**2, axis=(1, 2)) / sizes[name] ** 2 / 2
    np.testing.assert_allclose(modes["explained_variance_ratio"], shares)
    assert modes["slp"].pattern.attrs["units"] == "Pa"


def test_units_and_order_change_no_result(joint):
    data = coupled()
    other = fit(data.assign(sst=1000 * data.sst), BOTH[::-1])
    xr.testing.assert_allclose(other.modes().to_dataset(), joint.modes().to_dataset())
    for name, unit in (("sst", 1000), ("slp", 1)):
        for result in (lambda f: f.modes(), lambda f: f.forecast(3), lambda f: f.ensemble(2, 4)):
            found, expected = (result(each)[name].to_dataset() for each in (other, joint))
            xr.testing.assert_allclose(found / unit, expected, atol=1e-7)


@pytest.mark.parametrize("seasonal", ["anomaly", "difference"])
def test_a_joint_fit_of_one_part_is_that_part(seasonal):
    data = wave().rename("w")
    alone = fit(data, rank=(4, 4), seasonal=seasonal)
    joint = combine({"w": alone})
    assert alone.oscillations().sizes["oscillation"]
    for call in (lambda f: f.modes(), lambda f: f.oscillations(), lambda f: f.forecast(3)):
        tree = call(joint)
        merged = xr.merge([tree.to_dataset(), tree["w"].to_dataset()], compat="equals")
        xr.testing.assert_allclose(merged, call(alone))
    np.testing.assert_allclose(joint.ensemble(2, 3)["w"].forecast, alone.ensemble(2, 3))


def test_an_oscillation_is_found_whose_stages_lie_in_different_variables():
    rng = np.random.default_rng(1)
    cycle = turning(rng, 480, 20, 40)
    pair = cycle.real, cycle.imag
    fields = [
        on_grid(name, np.column_stack([stage / stage.std(), red(rng, 480, 0.4)]), (5, 6), rng)
        for name, stage in zip("ab", pair, strict=True)
    ]
    joint = fit(xr.merge(fields), ["a", "b"])
    found = joint.oscillations()
    assert found["period_lower"][0] < 20 < found["period_upper"][0]
    assert found["a"].pattern.dims == ("oscillation", "stage", "lat", "lon")
    assert len(joint.plot.oscillations().axes) == 10


def test_weights_set_each_variables_share(joint):
    heavy = combine(joint, weights={"slp": 1e8})
    own = joint.fits["slp"].modes(1, by="variance").series
    np.testing.assert_allclose(heavy.modes(1, by="variance")["series"], own, atol=1e-5)
    assert "75.0%" in combine(joint.fits, weights={"sst": 3}).summary()


def test_layers_keep_their_sizes_unless_standardized_or_weighted():
    data = layered()
    variance = data.var("time").sum(["lat", "lon"])
    joint = fit(data, layer_dim="level")
    np.testing.assert_allclose(joint.joint.shares, variance / variance.sum())
    np.testing.assert_allclose(fit(data, layer_dim="level", standardize=True).joint.shares, 1 / 3)
    weighted = fit(data, layer_dim="level", weights=(1 / variance)[::-1])
    np.testing.assert_allclose(weighted.joint.shares, 1 / 3)
    pattern = weighted.modes(1)["hgt"].pattern
    assert pattern.dims == ("mode", "level", "lat", "lon")
    xr.testing.assert_identical(pattern.level, data.level)
    np.testing.assert_allclose(pattern.mean(["lat", "lon"])[0], [1, 10, 100], 0.2)
    xr.testing.assert_equal(joint.fits["hgt", 500].factors, fit(data.sel(level=500)).factors)


@pytest.mark.parametrize(
    "labels", [None, np.float32([0.1, 0.2, 0.3]), np.array([1, 2, 3], "m8[D]")]
)
def test_layers_of_any_labels_stand_beside_a_plain_variable(labels, tmp_path):
    hgt = layered().drop_vars("level")
    hgt = hgt if labels is None else hgt.assign_coords(level=labels)
    data = xr.Dataset({"hgt": hgt, "sst": coupled(120).sst}).assign_coords(dz=("level", [3, 2, 1]))
    fit(data, ["hgt", "sst"], layer_dim="level", time_dim="time").save(tmp_path / "fit.nc")
    joint = xmfactor.load(tmp_path / "fit.nc")
    np.testing.assert_allclose(joint.joint.shares[-1], 0.5)
    shuffled = data if labels is None else data.isel(level=[2, 0, 1])
    xr.testing.assert_allclose(joint.modes(data=shuffled)["series"], joint.modes()["series"])
    assert joint.modes(1)["hgt"].pattern.dz.values.tolist() == [3, 2, 1]


def test_a_forecast_keeps_the_layers_coordinates():
    hgt = layered(48).assign_coords(level=["a", "b", "c"])
    data = xr.Dataset({"hgt": hgt, "sst": coupled(48).sst}).assign_coords(dz=("level", [3, 2, 1]))
    ahead = fit(data, ["hgt", "sst"], layer_dim="level").forecast(2)
    assert ahead["hgt"].forecast.dims == data.hgt.dims
    assert ahead["hgt"].dz.values.tolist() == [3, 2, 1]
    assert "level" not in ahead["sst"].coords


def test_fits_share_the_steps_that_they_have_in_common():
    data = coupled()
    slp = data.slp[40:].where(data.time != data.time[100])
    middle = slp.assign_coords(time=slp.time + np.timedelta64(14, "D"))
    fits = [fit(data.sst[:260], seasonal="difference"), fit(middle, seasonal="anomaly")]
    modes = combine(fits).modes(1)
    xr.testing.assert_equal(modes["time"], data.time[40:260])
    assert np.flatnonzero(modes["series"].isnull()).tolist() == [60]
    np.testing.assert_allclose(combine(fits[::-1]).modes(1)["series"], modes["series"], atol=1e-9)
    plain = combine([fit(data.sst[:260]), fit(middle)]).modes(1)["series"].dropna("time")
    assert abs(correlation(plain, data.sst.mean(["lat", "lon"]).sel(time=plain.time))) > 0.95


def test_other_data_gives_its_own_series(joint):
    data = coupled()
    expected = joint.modes()["series"][50:80]
    renamed = combine({"ocean": joint.fits["sst"], "air": joint.fits["slp"]})
    for each, given in (
        (joint, data.isel(time=slice(50, 80))),
        (renamed, data.isel(time=slice(50, 80))),
        (renamed, {"ocean": data.sst[:80], "air": data.slp[50:]}),
    ):
        xr.testing.assert_allclose(each.modes(data=given)["series"], expected)
    with pytest.raises(InputError, match="slp: The new data lacks"):
        joint.modes(data=data[["sst"]])
    with pytest.raises(InputTypeError, match="Dataset with sst and slp"):
        joint.forecast(1, history=data.sst)


def test_members_and_parts_without_factors():
    data = xr.concat([coupled(100, seed) for seed in (0, 1)], "run")
    joint = fit(data, BOTH, member_dim="run")
    assert joint.modes()["series"].dims == ("run", "time", "mode")
    assert joint.ensemble(2, 3)["slp"].forecast.dims == ("sample", "run", "time", "y", "x")
    empty = fit(data.slp, member_dim="run", rank=(0, 0))
    half = combine([joint.fits["sst"], empty])
    assert half.modes()["slp"].pattern[0].max() < 0
    assert half.forecast(2)["slp"].upper.notnull().all()
    nothing = combine({"a": empty, "b": empty})
    assert nothing.modes().sizes["mode"] == nothing.oscillations().sizes["oscillation"] == 0
    assert nothing.ensemble(2, 3)["a"].forecast.notnull().all()
    assert "no factors" in nothing.summary()


def test_our_names_give_way_to_the_variables(joint):
    named = combine({"series": joint.fits["sst"], "mode": joint.fits["slp"]})
    modes = named.modes()
    np.testing.assert_allclose(modes["series_"], joint.modes()["series"])
    assert modes["mode"].pattern.dims == ("mode_", "y", "x")
    leads = fit(layered().rename(level="lead"), layer_dim="lead").modes()
    assert leads["skill"].dims == ("mode", "lead_")


def test_stacked_dimensions_can_be_the_layers():
    data = xr.concat([layered(), layered(seed=1)], "kind").stack(both=["kind", "level"])
    pattern = fit(data, layer_dim="both").modes(1)["hgt"].pattern
    assert pattern.level.values.tolist() == [850, 500, 200] * 2


MISMATCHES = {
    "calendars differ": lambda f: f.convert_calendar("noleap"),
    "monthly, and the other's quarterly": lambda f: f[::3],
    "overlap too little: 10 steps": lambda f: f[140:],
    "overlap too little: 0 steps": lambda f: f[200:],
    "time coordinate on both": lambda f: f.drop_vars("time"),
}


@pytest.mark.parametrize("message", MISMATCHES)
def test_fits_on_other_steps_are_refused(message):
    data = coupled()
    fits = [fit(data.sst[:150]), fit(MISMATCHES[message](data.slp))]
    with pytest.raises(InputError, match=message):
        combine(fits)
    with pytest.raises(InputError, match=message.split(",")[0]):
        combine(fits[::-1])


def test_bad_arguments_are_named(joint):
    data, sst, hgt = coupled(), joint.fits["sst"], layered()
    for message, call in {
        "at least one": lambda: combine({}),
        "takes fits": lambda: combine({"a": data.sst}),
        "names must differ": lambda: combine([sst, sst]),
        "cannot name a node": lambda: combine({"a/b": sst}),
        "Did you mean 'sst'": lambda: combine(joint, weights={"ssta": 1}),
        "above 0": lambda: combine(joint, weights={"sst": 0}),
        "each variable once": lambda: fit(data, ["sst", "sst"]),
        "no variable 'u'": lambda: fit(data, ["sst", "u"]),
        "no dimension 'lev'": lambda: fit(hgt, layer_dim="lev"),
        "label of their own": lambda: fit(hgt.assign_coords(level=[1, 1, 2]), layer_dim="level"),
        "layer_dim='level'.*member_dim='level'": lambda: fit(hgt),
        "pass their JointFit": lambda: combine(fit(hgt, layer_dim="level").fits),
        "bounds names 'rain'": lambda: joint.forecast(1, bounds={"rain": (0, None)}),
        "var must be the name": lambda: fit(data, [["sst"]]),
    }.items():
        with pytest.raises((InputError, InputTypeError), match=message):
            call()


def test_the_layers_share_one_warning():
    data = layered()
    with pytest.warns(FitWarning, match=", level 850: The annual.*Likewise") as caught:
        fit(data + 3 * data.std("time") * np.cos(data.time.dt.month * np.pi / 6), layer_dim="level")
    assert len(caught) == 1


def test_reports_and_figures_name_the_parts():
    data = xr.Dataset({"hgt": layered(), "<b>$x$": coupled(120).sst})
    joint = fit(data, list(data), layer_dim="level")
    assert isinstance(joint, JointFit)
    assert isinstance(joint.fits["<b>$x$"], FactorFit)
    assert "hgt, level 500" in repr(joint)
    assert "&lt;b&gt;" in joint._repr_html_()
    assert "<b>$x$" not in joint._repr_html_()
    figure = joint.plot.modes(1, layers=[200])
    figure.canvas.draw()
    titles = [ax.get_title("left") for ax in figure.axes]
    assert titles[:2] == ["Mode 1: hgt, level 200", r"Mode 1: <b>\$x\$"]
    drawn = figure.axes[0].collections[0].get_array()
    np.testing.assert_allclose(drawn.ravel(), joint.modes(1)["hgt"].pattern[0, 2].values.ravel())
    assert "level 500" in joint.plot.forecast(2, layer=500, history=data).get_suptitle()
    assert joint.plot.plume(2, var="<b>$x$", members=3).axes
    with pytest.raises(InputError, match="labels of 'level'"):
        joint.plot(layers=[300])
    pytest.importorskip("matplotlib.pyplot").close("all")


def test_el_nino_goes_with_the_southern_oscillation(real_data):
    data = xr.load_dataset(real_data / "records/pacific_sst_slp.nc")
    nino = xr.load_dataset(real_data / "records/climate_indices.nc").nino34
    modes = data.mfactor.fit(["ssta", "slp"], seasonal="anomaly").modes(1)
    assert xr.corr(modes["series"], nino, "time") > 0.9
    assert modes["slp"].pattern.sel(lat=-17.5, lon=212.5) < -0.2  # Tahiti


def test_the_ocean_helps_to_forecast_the_air(joint):
    """The air's weather hides the slow series that the ocean shows plainly."""
    data, errors = coupled(), np.zeros(2)
    future = coupled(480, seed=1)
    for end in range(24, 480, 24):
        known = future.isel(time=slice(end - 24, end))
        together = joint.forecast(1, history=known)["slp"].forecast
        alone = joint.fits["slp"].forecast(1, history=known.slp).forecast
        # The best forecast of the air's mean follows from the ocean's last mean.
        best = data.slp.mean() - 93 * (known.sst[-1].mean() - data.sst.mean())
        errors += [(each.mean() - best).item() ** 2 for each in (together, alone)]
    assert errors[0] < 0.5 * errors[1]
