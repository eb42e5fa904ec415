"""Fixtures for outside data, which the tests use where it is there."""

import json
import os
import signal
import threading
from pathlib import Path

import pytest

# The tests run side by side, and their matrices are small.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(scope="session")
def shared_data():
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the outside data in ../shared/data is absent")
    return folder


@pytest.fixture(scope="session")
def authors(shared_data):
    """The run behind the figures of Attar and Lucia (2023)."""
    return json.loads((shared_data / "authors_run.json").read_text())


@pytest.fixture(autouse=True, scope="session")
def _ctrl_c_interrupts():
    """A run in the background of a script ignores Ctrl-C, and the tests of it would never end."""
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, signal.default_int_handler)
