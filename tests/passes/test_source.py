"""A fit is complete when it returns, and reads its source a bounded number of times."""

import pickle
import threading
from collections import Counter

import numpy as np
import pytest
import xarray as xr
from fixtures.fields import clean, quick_fit
from fixtures.reads import keep_nothing

import xmfactor
from xmfactor import InputError
from xmfactor.passes import blocks


class Disk:
    """Chunks of ``field`` that are read afresh each time, and counted."""

    def __init__(self, field, **chunks):
        self.values, self.reads, lock = field.values.copy(), Counter(), threading.Lock()

        def read(_, block_info=None):
            with lock:
                self.reads[block_info[0]["chunk-location"]] += 1
            return self.values[
                tuple(slice(*ends) for ends in block_info[0]["array-location"])
            ].copy()

        lazy = field.chunk(chunks).data
        chunked = lazy.map_blocks(read, meta=np.empty((0, 0, 0)), name=f"disk-{id(self)}")
        self.data = field.copy(data=chunked)


@pytest.fixture
def too_large_to_keep(monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 1000)
    keep_nothing(monkeypatch)


@pytest.mark.parametrize("seasonal", [None, "difference"])
@pytest.mark.parametrize("solver", ["exact", "streaming"])
def test_nothing_else_needs_the_source(solver, seasonal, tmp_path):
    disk = Disk(clean(84)[:72], time=30)
    fit = quick_fit(disk.data, solver=solver, seasonal=seasonal)
    expected = quick_fit(clean(84)[:72], solver=solver, seasonal=seasonal)
    disk.values = None
    for result in (
        lambda f: f.forecast(14),
        lambda f: f.common_component(),
        lambda f: f.rotate().loading_errors(),
        lambda f: f.inverse_transform(f.transform(clean(84)[72:])),
    ):
        xr.testing.assert_allclose(result(fit).compute(), result(expected), atol=1e-6)
    fit.save(tmp_path / "fit.nc")


CHANGES = {
    "units": lambda values: np.subtract(values, 273, out=values),
    "one value": lambda values: values.__setitem__((40, 2, 3), 0.5),
    "rolled": lambda values: np.copyto(values, np.roll(values, 1, axis=2)),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("seasonal", [None, "difference"])
@pytest.mark.parametrize("form", ["memory", "exact", "streaming"])
def test_a_changed_source_is_noticed(form, seasonal, change):
    # Whole numbers, so that a change of units leaves the differences exactly as they were.
    field = (10 * clean()).round()
    disk = Disk(field, time=30, lon=4)
    data = field.copy(data=disk.values) if form == "memory" else disk.data
    fit = quick_fit(data, seasonal=seasonal, solver="auto" if form == "memory" else form)
    before = fit.reconstruct().compute()
    np.testing.assert_allclose(fit.residuals(), field - before, atol=1e-9)
    CHANGES[change](disk.values)
    for call in (fit.residuals, fit.rotate().residuals, *[fit.reconstruct] * bool(seasonal)):
        with pytest.raises(InputError, match="has changed") as caught:
            call().compute()
    remedy = str(caught.value).rpartition(" as ")[2].removesuffix(".")
    np.testing.assert_allclose(eval(remedy, {"fit": fit, "data": field}), before, atol=1e-6)


def test_modes_and_figures_do_not_need_the_source():
    disk = Disk(clean(), time=30)
    fit = quick_fit(disk.data)
    disk.values = None
    xr.testing.assert_allclose(fit.modes(), quick_fit(clean()).modes())
    assert "mode" in fit._repr_html_().lower()
    pytest.importorskip("matplotlib.pyplot").close(fit.plot())


@pytest.mark.parametrize("fate", ["changed", "gone"])
def test_the_forecasts_figure_draws_no_observations_but_those_fitted(fate):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    disk = Disk(clean(), time=30)
    fit = quick_fit(disk.data)

    def labels():
        figure, ax = pyplot.subplots()
        fit.plot.forecast(2, ax=ax)
        pyplot.close(figure)
        return {line.get_label() for line in ax.lines} & {"observed", "reconstructed"}

    assert labels() == {"observed"}
    disk.values = disk.values - 273.15 if fate == "changed" else None
    assert labels() == {"reconstructed"}


@pytest.mark.usefixtures("too_large_to_keep")
def test_the_read_that_fills_the_last_period_is_counted():
    disk = Disk(clean(240), time=12)
    fit = quick_fit(disk.data.where(disk.data < 5), seasonal="difference", solver="streaming")
    assert fit.diagnostics.attrs["reads"] == round(np.mean(list(disk.reads.values())))


def test_a_pickled_fit_of_transposed_data_raises_no_false_alarm():
    field = clean().transpose("lat", "time", "lon")
    fit = quick_fit(field.copy(data=np.ascontiguousarray(field)))
    xr.testing.assert_allclose(pickle.loads(pickle.dumps(fit)).residuals(), fit.residuals())


def test_checking_costs_no_read():
    disk = Disk(clean(), time=30)
    fit = quick_fit(disk.data)
    assert set(disk.reads.values()) == {1}
    fit.residuals().compute()
    assert set(disk.reads.values()) == {2}


ARITHMETIC = {
    "none": lambda y: y,
    "centred": lambda y: y - y.mean("time"),
    "standardized": lambda y: (y - y.mean("time")) / y.std("time"),
    "anomalies": lambda y: y.mfactor.anomalies(),
    "rechunked": lambda y: y.chunk(time=-1, lat=1, lon=1),
    "running total": lambda y: y.cumsum("time").diff("time"),
}


@pytest.mark.parametrize("name", ARITHMETIC)
@pytest.mark.usefixtures("too_large_to_keep")
def test_reads_do_not_grow_with_what_chunks_share(name):
    change = ARITHMETIC[name]
    disk = Disk(clean(120), time=4)
    fit = quick_fit(change(disk.data), solver="streaming")
    made = np.mean(list(disk.reads.values()))
    assert made <= fit.diagnostics.attrs["reads"] <= 4
    expected = quick_fit(change(clean(120)), solver="streaming")
    np.testing.assert_allclose(fit.residuals(), expected.residuals(), atol=1e-4)


@pytest.mark.filterwarnings("ignore:Increasing number of chunks")
def test_only_the_whole_of_a_huge_covariance_is_refused():
    data = xmfactor.simulate(6, (500, 500), chunks=6, dtype="float32").y
    covariance = data.mfactor.lagged_covariance(1)
    with pytest.raises(xmfactor.TooLargeError, match=r"\.isel\(\)"):
        covariance.compute()
    cell = data[:, 0, 0].astype(float).values
    cell -= cell.mean()
    assert covariance[0, 0, 0, 0].values == pytest.approx(cell[1:] @ cell[:-1] / 6)
