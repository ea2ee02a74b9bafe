"""Saved fits and forecasts pass the IOOS compliance checker's CF test with no errors."""

import netCDF4
import numpy as np
import pytest
import xarray as xr
from compliance_checker.base import BaseCheck
from compliance_checker.runner import CheckSuite
from fixtures.fields import clean, curvilinear, quick_fit

import xmfactor
from xmfactor.cli import main

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:The ioos_sos checker is deprecated"),
]


@pytest.fixture(scope="module")
def errors_in():
    suite = CheckSuite()
    suite.load_all_available_checkers()

    def failures(result):
        if result.weight == BaseCheck.HIGH and result.value[0] != result.value[1]:
            yield from result.msgs
        for child in result.children or ():
            yield from failures(child)

    def errors_in(path):
        with netCDF4.Dataset(path) as file:
            # With this attribute the checker would download a table, instead of using its own.
            assert "standard_name_vocabulary" not in file.ncattrs()
            name = file.Conventions.lower().replace("-", ":")
            results, crashes = suite.run_all(file, [name], skip_checks=[])[name]
        return [*crashes, *(message for result in results for message in failures(result))]

    return errors_in


def panel():
    field = clean().rename(lat="country", lon="indicator")
    return field.assign_coords(country=list("abcdé"), indicator=["x", "yy", *"pqrs"])


def bounded():
    edges = xr.date_range("2001", periods=73, freq="MS", calendar="noleap").values
    middles = ("time", edges[:-1] + np.diff(edges) / 2, {"bounds": "time_bnds"})
    dataset = curvilinear(clean()).assign_coords(time=middles).to_dataset()
    return dataset.assign(time_bnds=(("time", "nb"), np.stack([edges[:-1], edges[1:]], 1)))


KINDS = {
    "winds": (lambda: xmfactor.datasets.load_winds().uwnd, {"seasonal": "anomaly"}),
    "panel": (panel, {"seasonal": "difference"}),
    "model": (bounded, {"detrend": True}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_fit_and_forecast_conform(kind, errors_in, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    make, options = KINDS[kind]
    fit = quick_fit(make(), **options)
    fit.save("fit.nc")
    assert main(["forecast", "fit.nc", "--steps", "2", "-o", "next.nc"]) == 0
    assert errors_in("next.nc") == []
    # The checker takes seconds over a fit's many variables, so it is given just one fit.
    assert kind != "model" or errors_in("fit.nc") == []
    xr.testing.assert_allclose(xr.load_dataset("next.nc", decode_coords="all"), fit.forecast(2))


@pytest.mark.parametrize("line", ["modes", "forecast --anomaly --region lat=-20..20"])
def test_other_results_conform(line, errors_in, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    quick_fit(clean()).save("fit.nc")
    command, *options = line.split()
    assert main([command, "fit.nc", "-o", "result.nc", *options]) == 0
    assert errors_in("result.nc") == []


def test_a_forecast_written_by_xarray_conforms(errors_in, tmp_path):
    fit = quick_fit(xmfactor.datasets.load_winds().uwnd, seasonal="anomaly")
    fit.forecast(2).to_netcdf(tmp_path / "next.nc")
    assert errors_in(tmp_path / "next.nc") == []


def test_the_checker_finds_errors_in_a_plain_file(errors_in, tmp_path):
    clean().to_dataset().assign_attrs(Conventions="CF-1.11").to_netcdf(tmp_path / "plain.nc")
    assert any("_FillValue" in message for message in errors_in(tmp_path / "plain.nc"))
