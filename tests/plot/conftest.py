"""Fixtures for the tests of figures."""

import socket

import matplotlib
import matplotlib.pyplot as plt
import pytest
from figures import field, fitted

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def _offline_and_tidy(monkeypatch):
    monkeypatch.delattr(socket, "socket")
    yield
    plt.close("all")


@pytest.fixture
def ax():
    return plt.subplots()[1]


@pytest.fixture(scope="session")
def fit():
    return fitted(field())
