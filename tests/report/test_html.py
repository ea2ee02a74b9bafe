"""The HTML repr of a fit."""

from xml.etree import ElementTree

import dask
import numpy as np
import pytest

import xmfactor


@pytest.fixture(scope="module")
def data():
    return xmfactor.simulate(200, (8, 10)).y


def parsed(fit):
    """A strict parser, which fails on any tag that is left open."""
    return ElementTree.fromstring(fit._repr_html_().replace("<details open>", '<details open="">'))


def text_of(element):
    return "".join(element.itertext())


def sections(fit):
    return {details.findtext("summary"): details for details in parsed(fit).iter("details")}


def test_sections_fold_and_show_the_summary(data):
    fit = data.mfactor.fit(rank=(3, 3))
    found = sections(fit)
    opened = [title for title, details in found.items() if "open" in details.attrib]
    assert opened == ["Data", "Modes", "Method"]
    first_mode = text_of(found["Modes"].find("table[2]/tbody/tr"))
    assert f"{fit.modes().explained_variance_ratio[0]:.1%}" in first_mode
    assert "(3, 3) in (lat, lon)" in text_of(found["Method"])
    first = found["Leading factors (8 of 9)"].find("table/tbody/tr")
    assert f"{fit.explained_variance_ratio.max().item():.1%}" in text_of(first)
    assert "(time: 200, row_factor: 3, col_factor: 3)" in text_of(found["Arrays (4)"])


def test_users_text_stays_text(data):
    named = data.rename("<script>").rename(lat="<img>&")
    page = parsed(named.assign_attrs(long_name="</b><i>", units="$a$").mfactor.fit(rank=(2, 3)))
    assert not {"script", "img", "i"} & {element.tag for element in page.iter()}
    for text in ("<script> [$a$]", "<img>&: 8", "</b><i>"):
        assert text in text_of(page)
    assert max(piece.count("$") for piece in page.itertext()) == 1


def test_nothing_is_computed(data):
    fit = data.chunk(time=50).mfactor.fit(rank=(2, 3), solver="streaming")
    graphs = []
    with dask.config.set(scheduler=lambda graph, *_, **__: graphs.append(graph)):
        assert "streaming solver" in fit._repr_html_()
    assert graphs == []


def test_a_fit_with_no_factors_says_so(data):
    found = sections(data.copy(data=np.random.default_rng(0).normal(size=data.shape)).mfactor.fit())
    assert "No serial dependence" in text_of(found["Method"])
    assert not any(title.startswith("Leading") for title in found)


def test_a_loaded_fit_looks_the_same(data, tmp_path):
    fit = data.mfactor.fit(rank=(2, 3))
    fit.save(tmp_path / "fit.nc")
    assert xmfactor.load(tmp_path / "fit.nc")._repr_html_() == fit._repr_html_()
