import gc
import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("XMFACTOR_TEST_DATA")
    if not folder:
        pytest.skip("XMFACTOR_TEST_DATA does not name a folder of real files")
    return Path(folder)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "real_data" in getattr(item, "fixturenames", ()) or item.path.match("tests/plot/*"):
            item.add_marker("slow")


def pytest_collection_finish():
    """Spare the garbage collector all that has been imported, and run it less often."""
    gc.freeze()
    gc.set_threshold(20_000, 5, 5)


def pytest_sessionfinish(session):
    """In a full run nothing may skip: a skip there hides a missing file or package."""
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if os.environ.get("XMFACTOR_NO_SKIPS") and reporter and reporter.stats.get("skipped"):
        reporter.write_line("\nXMFACTOR_NO_SKIPS is set, but tests were skipped.", red=True)
        session.exitstatus = pytest.ExitCode.TESTS_FAILED
