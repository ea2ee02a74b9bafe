"""Fixtures for the tests of figures."""

import socket

import cartopy
import matplotlib
import matplotlib.pyplot as plt
import pytest
from figures import field, fitted

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def _offline_and_tidy(monkeypatch, tmp_path):
    # Coastlines are slow to draw, and have a test of their own.
    for key in ("data_dir", "pre_existing_data_dir"):
        monkeypatch.setitem(cartopy.config, key, tmp_path)
    monkeypatch.delattr(socket, "socket")
    yield
    plt.close("all")


@pytest.fixture
def ax():
    return plt.subplots()[1]


@pytest.fixture(scope="session")
def fit():
    return fitted(field())
