"""What the figures of modes and oscillations draw."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from cartopy import crs
from figures import cells_of, legible_texts, line_of, mesh_of, title_of
from fixtures.planted import plain_fit, two_modes, wave

import xmfactor


@pytest.fixture(scope="module")
def fit():
    return plain_fit(wave())


def test_the_overview_is_the_modes_beside_their_series():
    fit = plain_fit(two_modes())
    figure, modes = fit.plot(), fit.modes()
    assert len(figure.axes) == 2 * modes.sizes["mode"] == 4
    for index, (left, right) in enumerate(np.reshape(figure.axes, (2, 2))):
        np.testing.assert_allclose(cells_of(left), modes.pattern[index])
        np.testing.assert_allclose(right.lines[0].get_ydata(), modes.series[:, index])
        assert title_of(left).startswith(f"Mode {index + 1}: ")
    assert {"Modes of sea temperature, by predictability", "°C per s.d."} <= set(
        legible_texts(figure)
    )
    axes = plt.subplots(1, 2)[1]
    fit.plot.modes(1, by="variance", ax=axes)
    np.testing.assert_allclose(cells_of(axes[0]), fit.modes(by="variance").pattern[0])


def test_an_oscillation_is_its_stages_and_its_phase_diagram(fit):
    figure, found = fit.plot.oscillations(), fit.oscillations().sel(oscillation=1)
    start, eighth, quarter, _, diagram, series = figure.axes
    np.testing.assert_allclose([cells_of(start), cells_of(quarter)], found.pattern, atol=1e-12)
    np.testing.assert_allclose(cells_of(eighth), found.pattern.sum("stage") / np.sqrt(2))
    assert mesh_of(start).get_clim() == mesh_of(quarter).get_clim()
    path = (found.amplitude * np.exp(1j * found.phase)).values
    np.testing.assert_allclose(diagram.lines[0].get_data(), [path.real, path.imag], atol=1e-12)
    assert line_of(series, "1/4-cycle pattern").get_ydata()[-1] == pytest.approx(path[-1].imag)
    assert any(f"Period {found.period:.0f} months" in text for text in legible_texts(figure))


def test_with_no_oscillation_the_figure_says_so():
    (text,) = legible_texts(plain_fit(two_modes()).plot.oscillations())
    assert "stands out from red noise" in " ".join(text.split())


def test_levels_are_a_profile_and_their_cycle_a_section():
    levels = xr.Variable("level", np.arange(10, 110, 10), {"units": "hPa"})
    field = wave().isel(lat=4, drop=True).rename(lon="level").assign_coords(level=levels)
    fit = plain_fit(field, (3, 1))
    figure = fit.plot.modes(1)
    profile = figure.axes[0]
    np.testing.assert_allclose(profile.lines[0].get_data(), [fit.modes().pattern[0], levels])
    assert profile.yaxis_inverted()
    assert {"level [hPa]", "°C per s.d."} <= set(legible_texts(figure))
    assert "time in the cycle [months]" in legible_texts(fit.plot.oscillations())
    assert line_of(fit.plot.forecast(2, at={"level": 32}).axes[0], "observed")


def test_stations_are_points_in_one_piece_across_the_dateline():
    field = wave().stack(station=("lat", "lon")).reset_index("station")
    fit = plain_fit(field.assign_coords(lon=(field.lon + 180) % 360 - 180), (3, 1))
    figure = fit.plot.modes(1)
    points = figure.axes[0].collections[0]
    np.testing.assert_allclose(points.get_offsets(), np.column_stack([field.lon, field.lat]))
    np.testing.assert_allclose(points.get_array(), fit.modes().pattern[0])
    assert "180°" in legible_texts(figure)
    assert len(fit.plot.oscillations().axes) == 6


def test_a_standardized_panel_is_drawn_in_each_cells_own_deviations():
    labels = {"country": list("abcdefgh"), "good": list("ABCDEFGHIJ")}
    field = two_modes().rename(lat="country", lon="good").assign_coords(labels)
    field = field * 10.0 ** np.arange(10)
    fit = plain_fit(field, standardize=True)
    drawn = cells_of(fit.plot.modes(1).axes[0])
    np.testing.assert_allclose(drawn, fit.modes().pattern[0] / field.std("time"), rtol=0.01)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda plot: plot.oscillations(2), "no oscillation 2"),
        (lambda plot: plot.modes(1, ax=plt.gca()), "2 panels, but ax holds 1"),
        (lambda plot: plot(projection="polar"), "one of cartopy's"),
        (lambda plot: plot.patterns(1, projection=crs.Robinson(), ax=plt.gca()), "not both"),
        (lambda plot: plot(projection=crs.Orthographic(15, 0)), "shows none of the field"),
    ],
)
def test_mistakes_are_named(fit, draw, message):
    with pytest.raises((xmfactor.InputError, xmfactor.InputTypeError), match=message):
        draw(fit.plot)
