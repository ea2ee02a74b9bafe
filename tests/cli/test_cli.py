"""The command, run as a user would, in a folder that holds tas.nc."""

import inspect
import os
import re
import resource
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from fixtures.fields import assert_same_fit, clean, curvilinear, quick_fit, stamped

import xmfactor
from xmfactor.cli import arguments, commands, main
from xmfactor.prepare import on_disk

QUICK = "-o fit.nc --rank 2,2 --noise-rank 0,0"


@pytest.fixture(scope="module")
def sample(tmp_path_factory):
    path = tmp_path_factory.mktemp("sample") / "tas.nc"
    clean().to_netcdf(path)
    return path


@pytest.fixture(autouse=True)
def folder(sample, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(sample, "tas.nc")


@pytest.fixture
def run(capsys):
    def run(line, status=0):
        try:
            found = main(shlex.split(line))
        except SystemExit as stop:
            found = stop.code
        output = capsys.readouterr()
        assert found == status, output.err
        return output

    return run


@pytest.fixture
def fails(run):
    def fails(line, message, status=1):
        before = {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}
        output = run(line, status)
        assert output.err.startswith("xmfactor: error: ")
        assert output.err.count("\n") == 1
        assert message in output.err
        assert {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()} == before

    return fails


def assert_saved(field, **options):
    saved, expected = xmfactor.load("fit.nc"), quick_fit(field, **options)
    assert_same_fit(saved, expected)
    xr.testing.assert_allclose(saved.factors, expected.factors, atol=1e-8)


def test_fit_summary_and_forecast_equal_the_library(run):
    printed = run("fit tas.nc --seasonal anomaly -o fit.nc --plot fit.png --progress")
    fit = clean().mfactor.fit(seasonal="anomaly")
    assert printed.out == run("summary fit.nc").out == f"{fit.summary()}\n"
    assert "%" in printed.err
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")
    run("forecast fit.nc --steps 6 --level 0.8 --dynamics ar -o next.nc")
    expected = fit.forecast(6, level=0.8, dynamics="ar")
    xr.testing.assert_allclose(xr.load_dataset("next.nc"), expected)
    last_line = run("forecast fit.nc").out.splitlines()[-1].split()
    assert last_line[0] == "2007-01-01"
    assert float(last_line[1]) == pytest.approx(float(fit.forecast(1).forecast.mean()), 1e-5)


def test_every_argument_of_fit_is_an_option():
    options = vars(arguments.parse(["fit", "tas.nc", "-o", "fit.nc"]))
    assert inspect.signature(xmfactor.fit).parameters.keys() - options.keys() == {"data"}


@pytest.mark.parametrize(
    ("line", "options"),
    [
        (
            "--rank 1 2 --lags 3 --detrend --no-robust --row-dim lon --col-dim lat",
            {"rank": (1, 2), "lags": 3, "detrend": True, "robust": False}
            | {"row_dim": "lon", "col_dim": "lat"},
        ),
        (
            "--seasonal difference --period 6 --method alpha-pca --alpha -0.5",
            {"seasonal": "difference", "period": 6, "method": "alpha-pca", "alpha": -0.5},
        ),
        (
            "--weights coslat --standardize --rank ratio --max-rank 1,1",
            {"weights": "coslat", "standardize": True, "rank": xmfactor.RatioRule((1, 1))},
        ),
        ("--rank white-noise --test-lags 2", {"rank": xmfactor.WhiteNoiseRule(lags=2)}),
    ],
)
def test_options_reach_the_library(run, line, options):
    run(f"fit {QUICK} {line} tas.nc")
    assert_saved(clean(), **options)


def test_globs_of_files_in_any_order_and_packing(run):
    field = (clean() * 64).round() / 64
    for name, first, scale in (("c", 0, 1 / 64), ("a", 24, 1 / 128), ("b", 48, 1 / 256)):
        packing = {"dtype": "int16", "scale_factor": scale, "_FillValue": -32768}
        field[first : first + 24].to_netcdf(f"part_{name}.nc", encoding={"tas": packing})
    areas = (field.lat + 50) * field.lon
    areas.rename("area").to_netcdf("area.nc")
    run(f"fit 'part_*.nc' part_a.nc area.nc --weights area --sel lon=110..300 {QUICK}")
    assert_saved(field[:, :, 1:], weights=areas[:, 1:])


def test_files_of_one_step_each(run):
    for step, field in enumerate(clean()[:24]):
        field.to_netcdf(f"step{step}.nc")
    run(f"fit 'step*.nc' {QUICK}")
    assert_saved(clean()[:24])


def test_files_that_cross_the_last_year_of_datetime64(run):
    field = stamped(xr.date_range("2259", periods=72, freq="MS", use_cftime=True))
    field[:24].to_netcdf("a.nc")
    field[24:].to_netcdf("b.nc")
    run(f"fit a.nc b.nc {QUICK}")
    assert_saved(field)


@pytest.mark.parametrize("labelled", [True, False])
def test_members_in_files_of_their_own(run, labelled):
    members = [clean(), clean() + clean(seed=1) / 4]
    if labelled:
        members = [field.assign_coords(run=name) for field, name in zip(members, "ab", strict=True)]
    for number, field in enumerate(members):
        for first in (0, 36) if labelled else (0,):
            field[first : first + 36 if labelled else None].to_netcdf(f"run{number}_{first}.nc")
    run(f"fit 'run*.nc' --member-dim run {QUICK}")
    assert_saved(xr.concat(members, "run"), member_dim="run")


def test_zarr_in_and_out(run, fails):
    clean().to_dataset().to_zarr("tas.zarr", zarr_format=2)
    run(f"fit tas.zarr/ {QUICK}")
    run("forecast fit.nc -o next.zarr")
    xr.testing.assert_allclose(xr.load_dataset("next.zarr"), quick_fit(clean()).forecast(1))
    fails("fit tas.zarr -o tas.zarr/fit.nc", "would change the input")


@pytest.mark.parametrize("level", ["--sel plev=0.7", "--isel plev=1"])
def test_selecting_a_level_a_region_and_years(run, fails, level):
    levels = xr.concat([clean(seed=1), clean()], "plev").assign_coords(plev=np.float32([1, 0.7]))
    levels[:, :, ::-1].to_netcdf("levels.nc")
    fails(f"fit levels.nc {QUICK}", "Select one with --sel plev=1.0")
    fails(f"fit levels.nc {QUICK} --sel plev=5", "--sel plev=5: 'plev' has no such label")
    run(f"fit levels.nc {QUICK} {level} --sel lat=-20..70 --sel time=2002..2005")
    assert_saved(levels[1, 12:60, :0:-1])


def test_time_that_xarray_cannot_decode(run, fails):
    field = stamped(np.arange(72) + 0.5, {"units": "months since 1960-01-01"})
    field.to_netcdf("months.nc")
    run(f"fit months.nc --seasonal anomaly {QUICK}")
    assert_saved(field, seasonal="anomaly")
    run("forecast fit.nc --steps 2 -o next.nc")
    time = xr.load_dataset("next.nc", decode_times=False).time
    assert (list(time), time.units) == ([72.5, 73.5], field.time.units)
    stamped(np.arange(72) + 72.5, {"units": "months since 1970-01-01"}).to_netcdf("later.nc")
    fails("fit months.nc later.nc -o both.nc", "how 'time' is counted")


def end_stamped(field):
    edges = xr.date_range("2001", periods=len(field) + 1, freq="MS", calendar="noleap").values
    dataset = field.assign_coords(time=("time", edges[1:], {"bounds": "time_bnds"})).to_dataset()
    dataset["time_bnds"] = ("time", "nb"), np.stack([edges[:-1], edges[1:]], 1)
    dataset.time.encoding["units"] = "days since 2001-01-01"
    return dataset


def test_time_bounds_reach_the_fit_and_the_forecast(run):
    dataset = end_stamped(clean())
    dataset.isel(time=slice(30)).to_netcdf("a.nc")
    dataset.isel(time=slice(30, None)).to_netcdf("b.nc")
    run(f"fit a.nc b.nc --seasonal anomaly {QUICK}")
    january = xr.load_dataset("fit.nc").cell_level[0]
    np.testing.assert_allclose(january, clean()[::12].mean("time"))
    run("forecast fit.nc --history a.nc -o next.nc")
    assert [day.month for day in xr.load_dataset("next.nc").time_bnds.values[0]] == [7, 8]


def test_dates_beside_the_index_order_the_files(run):
    field = clean().drop_vars("time").rename(time="Time")
    dataset = field.to_dataset().assign(XTIME=("Time", clean().time.values))
    dataset.isel(Time=slice(30)).to_netcdf("b.nc")
    dataset.isel(Time=slice(30, None)).to_netcdf("a.nc")
    run(f"fit a.nc b.nc --seasonal anomaly {QUICK}")
    assert_saved(dataset, seasonal="anomaly")


def test_stations(run):
    stations = clean()[:, 0].drop_vars("lat").rename(lon="station")
    stations.to_netcdf("stations.nc")
    run("fit stations.nc --rank 2,1 -o fit.nc")
    run("forecast fit.nc --history stations.nc -o next.nc")
    expected = stations.mfactor.fit(rank=(2, 1)).forecast(1, history=stations)
    xr.testing.assert_allclose(xr.load_dataset("next.nc"), expected)


def test_forecast_from_newer_data(run):
    fit = quick_fit(clean()[:48], seasonal="anomaly")
    fit.save("fit.nc")
    run("forecast fit.nc --history tas.nc --sel time=..2006-06 --steps 2 -o next.nc")
    xr.testing.assert_allclose(xr.load_dataset("next.nc"), fit.forecast(2, history=clean()[:66]))


@pytest.mark.parametrize(
    ("line", "options"),
    [
        ("--window 3 --terciles", {"window": 3, "terciles": True}),
        ("--bounds 0..", {"bounds": (0, None)}),
        ("--bounds -0.5..0.25", {"bounds": (-0.5, 0.25)}),
        ("--bounds none -1 --anomaly", {"bounds": (None, -1), "anomaly": True}),
        (
            "--region lat=-20..20 lon=110..",
            {"region": {"lat": slice(-20, 20), "lon": slice(110, 300)}},
        ),
        (
            "--region lat=0.. --region lon=200..101",
            {"region": {"lat": slice(0, 90), "lon": [100.1, 200.7]}},
        ),
        ("--region basin=a,c", {"region": {"basin": ["a", "c"]}}),
    ],
)
def test_options_of_a_forecast_reach_the_library(run, line, options, basins):
    fit, path = basins
    run(f"forecast {path} --steps 2 -o next.nc {line}")
    found = xr.load_dataset("next.nc", decode_coords="all")
    xr.testing.assert_allclose(found, fit.forecast(2, **options))


@pytest.fixture(scope="module")
def basins(tmp_path_factory):
    """A fit with falling latitudes and a coordinate of names, and its file."""
    fit = quick_fit(clean()[:, ::-1].assign_coords(basin=("lon", list("aabbcc"))) + 1)
    path = tmp_path_factory.mktemp("basins") / "fit.nc"
    fit.save(path)
    return fit, path


@pytest.mark.parametrize(
    ("lon", "span", "kept", "labels"),
    [
        (range(0, 360, 60), "-70..70", [5, 0, 1], [-60, 0, 60]),
        (range(0, 360, 60), "290..70", [5, 0, 1], [-60, 0, 60]),
        (range(-180, 180, 60), "110..250", [5, 0, 1], [120, 180, 240]),
        (range(0, 361, 72), "-80..80", [4, 0, 1], [-72, 0, 72]),
        (range(0, 360, 60), "60,-60", [1, 5], [60, 300]),
    ],
)
def test_sel_knows_both_conventions_and_the_seam(run, lon, span, kept, labels):
    field = clean().assign_coords(lon=list(lon))
    areas = xr.DataArray(np.arange(1.0, 7), [field.lon])
    field.to_dataset().assign(area=areas).to_netcdf("globe.nc")
    run(f"fit globe.nc --sel lon={span} --weights area {QUICK}")
    field, areas = (x.isel(lon=kept).assign_coords(lon=labels) for x in (field, areas))
    assert_saved(field, weights=areas)


def test_sel_by_the_coordinates_of_stations_and_of_a_curvilinear_grid(run):
    stations = clean().stack(station=["lat", "lon"]).reset_index("station")
    stations.to_netcdf("stations.nc")
    run("fit stations.nc --sel lat=0.. --sel lon=-210..-150 --rank 2,1 --noise-rank 0,0 -o fit.nc")
    assert_saved(stations[:, (stations.lat > 0) & (stations.lon > 150)], rank=(2, 1))
    grid = curvilinear(clean())
    areas = (grid.nav_lat + 90).rename("area").drop_attrs()
    grid.to_dataset().assign(area=areas).to_netcdf("grid.nc")
    run(f"fit grid.nc --sel nav_lat=-12.. --weights area {QUICK} --overwrite")
    assert 0 < (grid.nav_lat[1] > -12).sum() < 6
    assert_saved(grid.where(grid.nav_lat > -12)[:, 1:], weights=areas[1:])


def test_advice_to_refit_is_given_as_flags(fails):
    quick_fit(clean(), seasonal="difference").save("fit.nc")
    fails("forecast fit.nc --terciles", "--seasonal anomaly")


def test_base_reaches_the_anomalies_and_the_chances_are_printed(run):
    run(f"fit tas.nc --seasonal anomaly --base 2002..2005 {QUICK}")
    line = "forecast fit.nc --region lat=-40.1 lon=100.1 --terciles"
    (header, raw), (_, anomaly) = (
        [row.split() for row in run(line + more).out.splitlines()[1:]]
        for more in ("", " --anomaly")
    )
    normal = clean()[12:60:12, 0, 0].mean().item()
    assert float(raw[1]) - float(anomaly[1]) == pytest.approx(normal, abs=1e-4)
    assert header[4:] == ["below", "normal", "above"]
    assert sum(map(float, raw[4:])) == pytest.approx(1, abs=0.016)


def test_a_backtest_equals_the_library(run, fails):
    line = "backtest tas.nc --rank 2,2 --noise-rank 0,0 --steps 2 --start 2005-12 --window 3"
    line += " --seasonal anomaly --base 2001..2004 --region lon=110.."
    options = {"seasonal": "anomaly", "base": ("2001", "2004"), "region": {"lon": slice(110, 210)}}
    expected = clean().mfactor.backtest(
        2, start=60, window=3, rank=(2, 2), noise_rank=(0, 0), **options
    )
    title, header, first, *_ = run(line).out.splitlines()
    assert "means over 3 steps" in title
    shown = dict(zip(header.split(), first.split(), strict=True))
    assert float(shown["rpss"]) == pytest.approx(expected.rpss[0, 0].item(), 0.01)
    run(f"{line} -o scores.csv")
    table = pd.read_csv("scores.csv")
    for name in ("skill", "rpss", "coverage"):
        np.testing.assert_allclose(table[name], expected[name].values.ravel(), atol=1e-12)
    fails("backtest tas.nc --start 0.01", "--start 0.01")


def test_a_backtest_of_two_variables_is_written_by_variable(run):
    data = xr.Dataset({"u": clean(), "v": clean(seed=1)})
    data.to_netcdf("uv.nc")
    run("backtest uv.nc --var u --var v --rank 1,1 --steps 1 --start 0.95 --terciles -o scores.nc")
    with xr.open_datatree("scores.nc", decode_timedelta=False) as scores:
        assert list(scores.children) == ["u", "v"]
        assert scores["v"].rpss_map.sizes["lat"] == 5


def test_a_regions_forecast_is_printed_with_its_own_interval(run, fails):
    fit = quick_fit(clean())
    fit.save("fit.nc")
    title, _, row = run("forecast fit.nc --region lat=-20..20").out.splitlines()
    expected = fit.forecast(1, region={"lat": slice(-20, 20)}).to_dataarray()
    assert title.endswith("area mean over lat -20 to 20 [K].")
    np.testing.assert_allclose(np.array(row.split()[1:], float), expected[:, 0], rtol=1e-5)
    fails("forecast fit.nc --region lat=70..", "selects nothing")
    fails("forecast fit.nc --region latt=0..9", "Did you mean 'lat'")
    fails("forecast fit.nc --region lat=north", "needs a number")
    fails("forecast fit.nc --region lat=0..9 lat=9..20", "twice")
    fails("forecast fit.nc --bounds 5", "such as 0..100", 2)
    fails("forecast fit.nc --bounds 5..1", "least value first")


def test_modes_equal_the_library(run, fails):
    fit = quick_fit(clean())
    fit.save("fit.nc")
    assert run("modes fit.nc -o modes.nc --n 3 --by variance --plot modes.png").out == ""
    xr.testing.assert_allclose(xr.load_dataset("modes.nc"), fit.modes(3, by="variance"))
    assert Path("modes.png").read_bytes().startswith(b"\x89PNG")
    rows = [row.replace("%", "").split() for row in run("modes fit.nc").out.splitlines()[2:]]
    modes = fit.modes()
    columns = modes.mode, 100 * modes.explained_variance_ratio, modes.skill[:, 0], modes.timescale
    np.testing.assert_allclose(np.array(rows, float).T[:4], columns, atol=0.051)
    fails("modes fit.nc -o modes.nc", "add --overwrite")
    fails("modes fit.nc -o fit.nc --overwrite", "would change the input")
    fails("modes fit.nc --n 0", "--n must be at least 1")
    fails("modes fit.nc --n 9", "4 modes")


def test_modes_of_a_fit_with_no_factors(run):
    quick_fit(clean(), rank=(0, 0)).save("fit.nc")
    assert "no modes" in run("modes fit.nc").out
    run("modes fit.nc -o modes.nc")
    assert xr.load_dataset("modes.nc").sizes["mode"] == 0


def test_forecast_of_a_fit_to_periods(run):
    quick_fit(stamped(clean().indexes["time"].to_period("M"))).save("fit.nc")
    run("forecast fit.nc -o next.nc")
    assert xr.load_dataset("next.nc").time == np.datetime64("2007-01-01")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("absent.nc", "There is no file absent.nc"),
        ("'absent*.nc'", "No file matches"),
        (".", "would change the input"),
        ("tas.nc --rank 9,2", "--rank 9,2 is larger than the grid"),
        ("tas.nc --rank best", "--rank best is not one of"),
        ("tas.nc --lags 0", "--lags must be at least 1"),
        ("tas.nc --max-iter 0", "error: --max-iter must be"),
        ("tas.nc --period 12", "--period needs --seasonal difference or --seasonal anomaly"),
        ("tas.nc --row-dim lat --col-dim lat", "--row-dim, --col-dim, --time-dim and"),
        ("tas.nc --folds 3", "--folds needs --rank forecast"),
        ("tas.nc --rank white-noise --test-level 2", "--test-level must"),
        ("tas.nc --var ta", "Did you mean 'tas'"),
        ("tas.nc --weights cos_lat", "Did you mean 'coslat'"),
        ("tas.nc --sel lev=1", "Cannot select along 'lev'"),
        ("tas.nc --sel lat=north", "needs a number"),
        ("tas.nc --isel lat=5", "from 0 to 4"),
        ("tas.nc --plot fit.txt", "picture format"),
        ("tas.nc --plot fit.nc", "Two outputs"),
        ("tas.nc --plot absent/fit.png", "does not exist"),
    ],
)
def test_mistakes_in_fit(fails, line, message):
    fails(f"fit -o fit.nc {line}", message)


def test_other_mistakes(fails):
    fails("fit tas.nc", "-o/--output", 2)
    fails("fit tas.nc -o fit.nc --rank 3", "such as 2,3", 2)
    fails("summary tas.nc", "not a saved fit")
    fails("forecast absent.nc", "There is no file")
    Path("text.nc").write_text("<html>Not found</html>")
    fails("fit text.nc -o fit.nc", "text.nc is not a NetCDF file")
    quick_fit(clean()).save("fit.nc")
    fails("forecast fit.nc --steps 0", "--steps must be")
    fails("forecast fit.nc -o fit.nc --overwrite", "would change the input")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.assign_coords(lat=f.lat + 1), "the coordinate 'lat'"),
        (lambda f: f[:, 1:], "their sizes"),
        (lambda f: f.assign_attrs(units="degC"), "their units"),
        (lambda f: f.convert_calendar("noleap"), "noleap dates"),
        (lambda f: f.rename("pr"), "Choose one: --var tas"),
        (lambda f: f, "duplicate stamps"),
    ],
)
def test_files_that_do_not_belong_together(fails, change, message):
    change(clean()).to_netcdf("other.nc")
    fails("fit tas.nc other.nc -o fit.nc", message)


@pytest.mark.parametrize(
    ("kind", "unlimited"), [("NETCDF3_CLASSIC", []), ("NETCDF3_64BIT", ["time"]), ("NETCDF4", [])]
)
def test_truncated_file(run, fails, kind, unlimited):
    clean().to_netcdf("whole.nc", format=kind, unlimited_dims=unlimited)
    run(f"fit whole.nc {QUICK}")
    for kept in (60, 5000, -4):
        Path("cut.nc").write_bytes(Path("whole.nc").read_bytes()[:kept])
        fails("fit cut.nc -o other.nc", "truncated")


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize("names", ["a", "ab"])
def test_records_that_netcdf3_pads_or_does_not(kind, names):
    path = Path("odd.nc")
    with netCDF4.Dataset(path, "w", format=kind) as file:
        file.createDimension("time", None)
        file.createDimension("x", 3)
        for name in names:
            file.createVariable(name, "i2", ("time", "x"))[:5] = np.ones((5, 3))
    on_disk.check_complete(path)
    path.write_bytes(path.read_bytes()[:-4])
    with pytest.raises(xmfactor.InputError, match="truncated"):
        on_disk.check_complete(path)


def test_outputs_are_checked_first_and_inputs_are_never_replaced(run, fails):
    Path("fit.nc").write_text("old")
    fails("fit tas.nc -o fit.nc --var absent", "add --overwrite")
    os.symlink("tas.nc", "soft.nc")
    os.link("tas.nc", "hard.nc")
    os.symlink(".", "here")
    for alias in ("tas.nc", "soft.nc", "hard.nc", "here/tas.nc"):
        fails(f"fit tas.nc -o {alias} --overwrite", "would change the input")
    run(f"fit tas.nc {QUICK} --overwrite")
    assert_saved(clean())


def test_warning_is_one_line_in_the_words_of_the_command(run):
    (clean() + 50 * np.cos(clean().time.dt.month * np.pi / 6)).rename("tas").to_netcdf("cycle.nc")
    warning = run("fit cycle.nc -o fit.nc --rank 1,1").err
    assert warning.startswith("xmfactor: warning: The annual cycle")
    assert warning.endswith("--seasonal anomaly or --seasonal difference.\n")


@pytest.mark.parametrize(
    ("data", "line", "advice"),
    [
        (xr.Dataset({"u": clean(), "v v": clean()}), "", "--var u"),
        (clean().expand_dims(plev=[850, 500]), "", "--sel plev=850"),
        (clean().expand_dims(run=2), "", "--isel run=0"),
        (clean().expand_dims(run=2), "", "--member-dim run"),
        (xr.DataArray(clean().values), "", "--time-dim dim_0"),
        (clean().drop_vars("time"), "--seasonal anomaly", "--period 12"),
        (clean(), "--period 12", "--seasonal anomaly"),
        (clean(), "--rank 9,2", "--rank 5,2"),
        (clean(), "--noise-rank 5,5", "--noise-rank 3,4"),
        (clean(), "--alpha 0", "--method alpha-pca"),
    ],
)
@pytest.mark.filterwarnings("ignore::xmfactor.FitWarning")
def test_the_librarys_advice_comes_out_as_flags_that_work(run, data, line, advice):
    data.to_netcdf("data.nc")
    message = run(f"fit data.nc {QUICK} {line}", 1).err
    assert advice in message
    assert not re.search(r"(?<!sel )\b\w+=", message)
    run(f"fit data.nc {QUICK} {line} {advice}")


@pytest.mark.parametrize("name", ["var=tas/rank=2/tol.nc", "lags=3.nc"])
def test_paths_are_not_taken_for_keywords(fails, name):
    fails(f"fit {name} {QUICK}", f"There is no file {name}.")


def test_control_codes_in_a_file_do_not_reach_the_terminal(run):
    clean().assign_attrs(units="K\x1b[2J", long_name="a\x9bb").to_netcdf("odd.nc")
    printed = [
        run(line).out for line in (f"fit odd.nc {QUICK}", "summary fit.nc", "forecast fit.nc")
    ]
    assert "K\\x1b[2J" in printed[-1]
    printed.append(run("summary \x1b[2J.nc", 1).err)
    assert all(line.isprintable() for text in printed for line in text.split("\n"))


@pytest.mark.slow
def test_a_full_disk_is_not_blamed_on_the_input():
    Path("fit.nc").write_text("old")
    result = subprocess.run(
        [sys.executable, "-m", "xmfactor", *shlex.split(f"fit tas.nc {QUICK} --overwrite")],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (8000, 8000)),
    )
    assert result.returncode == 1
    assert re.fullmatch(r"xmfactor: error: Cannot write fit.nc .*free space.*\n", result.stderr)
    assert (sorted(os.listdir()), Path("fit.nc").read_text()) == (["fit.nc", "tas.nc"], "old")


def test_each_file_has_its_own_valid_range(run):
    field = (clean() * 16).round() / 16
    field[[5, 50], 1, 1] = 90
    for name, first, scale in (("a", 0, 1 / 16), ("b", 36, 1 / 64)):
        part = field[first : first + 36].assign_attrs(valid_max=np.int16(80 / scale))
        packing = {"dtype": "int16", "scale_factor": scale, "_FillValue": -32768}
        part.to_netcdf(f"{name}.nc", encoding={"tas": packing})
    run(f"fit a.nc b.nc {QUICK}")
    assert_saved(field.where(field < 80))


def test_ctrl_c_is_quiet_and_leaves_nothing(run, monkeypatch):
    def interrupted(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(xr.Dataset, "dump_to_store", interrupted)
    assert tuple(run(f"fit tas.nc {QUICK}", 130)) == ("", "")
    assert os.listdir() == ["tas.nc"]


@pytest.mark.slow
def test_ctrl_c_does_not_wait_for_threads():
    code = (
        "import threading, xmfactor.cli as cli; cli.main = lambda: 130; "
        "threading.Thread(target=threading.Event().wait).start(); cli.program()"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, timeout=120)
    assert (result.returncode, result.stderr) == (-signal.SIGINT, b"")


@pytest.mark.parametrize("option", ["--plot fit.png", "--scheduler unused"])
def test_missing_extra_is_named(fails, monkeypatch, option):
    monkeypatch.setattr(commands, "find_spec", lambda name: None)
    fails(f"fit tas.nc {QUICK} {option}", "extra of xmfactor")


def test_scheduler_does_the_reading(run):
    from distributed import LocalCluster

    options = {
        "n_workers": 1,
        "processes": False,
        "protocol": "tcp",
        "dashboard_address": "127.0.0.1:0",
    }
    local = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(host="127.0.0.1", scheduler_kwargs=local, **options) as cluster:
        run(f"fit tas.nc {QUICK} --scheduler {cluster.scheduler_address}")
        assert cluster.workers[0].state.executed_count > 0
    assert_saved(clean())


@pytest.mark.parametrize("name", ["undecodable_time.nc", "cordex_rotated_pole/*", "empty_step.cdf"])
def test_real_files(run, real_data, name):
    run(f"fit {shlex.quote(str(real_data / 'awkward' / name))} {QUICK}")
    run("forecast fit.nc -o next.nc")
    with netCDF4.Dataset("next.nc") as file:
        assert np.isfinite(file["forecast"][:]).any()


def test_a_csv_file_holds_the_forecast_of_a_region(run):
    run(f"fit tas.nc {QUICK}")
    run("forecast fit.nc --steps 3 --region lat=.. -o next.CSV")
    table, expected = pd.read_csv("next.CSV"), xmfactor.load("fit.nc").forecast(3, region={})
    assert list(table.time) == ["2007-01-01", "2007-02-01", "2007-03-01"]
    for name in ("forecast", "lower", "upper"):
        np.testing.assert_allclose(table[name], expected[name])


def test_a_csv_file_of_stations_holds_no_formula(run):
    field = clean().isel(lon=0, drop=True).rename(lat="=dim")
    names = ["=1+1", " @x", "-y", *map("s{}".format, range(field.sizes["=dim"] - 3))]
    field = (field - 1000).assign_coords({"=dim": names}).assign_attrs(units="+K")
    xmfactor.fit(field, rank=1).save("fit.nc")
    run("forecast fit.nc -o next.csv")
    table = pd.read_csv("next.csv")
    assert list(table["'=dim"][:4]) == ["'=1+1", "' @x", "'-y", "s0"]
    assert set(table.units) == {"'+K"}
    np.testing.assert_allclose(table.forecast, xmfactor.load("fit.nc").forecast(1).forecast[0])


def test_maps_and_fits_are_not_written_as_csv(fails, basins):
    for line in ("fit tas.nc", f"forecast {basins[1]}", f"modes {basins[1]}"):
        fails(f"{line} -o out.csv", "ends in .nc")
