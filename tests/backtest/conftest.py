import numpy as np
import pytest
import reference


@pytest.fixture(scope="module")
def data():
    return reference.labelled(reference.planted(144, (6, 7)))


@pytest.fixture(scope="module")
def seasonal_data(data):
    return data + 4 * np.sin(np.arange(144) * np.pi / 6)[:, None, None]
