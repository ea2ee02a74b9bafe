"""What the summary says, and in which order."""

import re

import numpy as np
import pytest
from fixtures.planted import BLOB, TILTED, plain_fit, planted, red, two_modes, wave

import xmfactor
from xmfactor.modes import validation


def words(fit):
    return " ".join(fit.summary().split())


def test_it_leads_with_the_modes_and_their_numbers():
    fit = plain_fit(two_modes())
    text, mode = words(fit), fit.modes().sel(mode=1)
    places = [text.index(heading) for heading in ("Modes:", "Oscillation:", "Rank:", "Method:")]
    assert places == sorted(places)
    months = int((mode.skill < 0.25).argmax("lead"))
    row = f"1 {mode.explained_variance_ratio:.1%} {months} months {mode.skill[0]:.2f} "
    assert row in text
    assert "None stands out from red noise" in text
    assert "need not be physical" in text
    assert max(map(len, fit.summary().splitlines())) <= 88


@pytest.mark.parametrize(
    ("freq", "period"),
    [
        ("MS", "20 months"),
        ("QS", "60 months"),
        ("D", "20 days"),
        ("B", "20 business days"),
        ("6h", "120 hours"),
        (None, "20 steps"),
    ],
)
def test_periods_are_in_the_records_own_units(freq, period):
    field = wave(200, 20, np.inf, freq=freq or "D")
    assert f"Period {period} (90%" in words(plain_fit(field if freq else field.drop_vars("time")))


@pytest.mark.filterwarnings("ignore::xmfactor.FitWarning")
@pytest.mark.parametrize(
    ("field", "options", "caution"),
    [
        (wave(240, 12, np.inf), {}, "annual cycle.*seasonal='anomaly'"),
        (wave(), {"seasonal": "difference"}, "shift periods.*seasonal='anomaly'"),
        (wave(200, 50, np.inf), {}, "only 4.0 cycles of 50 months.*longer record"),
        (two_modes() + np.linspace(-3, 3, 360)[:, None, None] * BLOB, {}, "trend.*detrend=True"),
    ],
    ids=["annual", "differences", "few_cycles", "trend"],
)
def test_cautions_say_what_to_do(field, options, caution):
    assert re.search(f"Caution: .*{caution}", words(plain_fit(field, **options)))


def test_a_small_trend_is_named_once_and_the_larger_mode_is_pointed_to():
    rng, ramp = np.random.default_rng(0), np.linspace(-1, 1, 300)
    field = planted(rng, (3 * red(rng, 300, 0.5), BLOB), (0.4 * ramp, TILTED), noise=0.05)
    text = words(plain_fit(field, (3, 3)))
    assert "2 (trend)" in text
    assert "Mode 2 is mostly a trend" in text
    assert "Largest" not in text
    assert "trend:" not in words(plain_fit(field, (3, 3), detrend=True))

    field = planted(rng, (2 * red(rng, 300, 0.3), BLOB), (2 * ramp, TILTED), freq="YS")
    text = words(plain_fit(field, (3, 3)))
    assert text.count("detrend=True") == 1
    assert re.search(r'Largest: Mode 2 explains .*fit.modes\(by="variance"\)', text)


def test_a_sound_fit_has_no_caution():
    rng = np.random.default_rng(0)
    assert "Caution" not in words(plain_fit(planted(rng, (red(rng, 600, 0.7), TILTED))))


def test_white_noise_of_a_given_rank_is_not_called_predictable():
    text = words(plain_fit(planted(np.random.default_rng(0), (np.zeros(200), BLOB), noise=1)))
    assert "No mode can be forecast better than chance" in text
    assert "unproven" in text
    assert "give different maps for mode 1" in text


def test_rules_of_a_later_release_are_shown_as_they_are():
    record = plain_fit(two_modes()).state
    later = {"rank_rule": "new", "noise_rank_rule": "newer", "loadings_from": "elsewhere"}
    fit = xmfactor.FactorFit(record.updated({}, **later, noise_rank_reason="Because."))
    assert "Rule: newer. Because." in words(fit)
    assert "Rule: newer. Method:" in words(
        xmfactor.FactorFit(record.updated({}, **later, noise_rank_reason=""))
    )


def test_the_modes_are_worked_out_once(monkeypatch):
    fit = plain_fit(two_modes())
    fit.modes()
    monkeypatch.delattr(validation, "held_out_skill")
    assert "Modes:" in repr(fit)
    assert "Modes" in fit._repr_html_()
