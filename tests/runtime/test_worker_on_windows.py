"""The worker's branches for Windows, on a platform that is made to lack what Windows lacks."""

import math
import os
import sys
import time
from types import SimpleNamespace

import pytest

from setreach import LimitError, SolverError, limits
from setreach.runtime import budget as clock
from setreach.runtime import worker
from setreach.runtime.budget import budget

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="test_worker.py runs the real ones")

CHILD = """
import sys; sys.path[:] = sys.argv[1:]
import faulthandler, importlib, os, signal
from setreach.runtime import worker

def in_32_bits_of_milliseconds(seconds, start=faulthandler.dump_traceback_later, **options):
    if 1000 * seconds >= 2**32 - 1:
        raise OverflowError("timeout value is too large")
    start(seconds, **options)

faulthandler.dump_traceback_later = in_32_bits_of_milliseconds
del os.register_at_fork, signal.SIGPROF, signal.ITIMER_PROF, signal.setitimer
sys.platform, sys.modules["fcntl"] = "win32", None
importlib.reload(worker).serve()
"""


@pytest.fixture(autouse=True)
def windows(monkeypatch):
    simulated = SimpleNamespace(platform="win32", path=sys.path, executable=sys.executable)
    monkeypatch.setattr(worker, "sys", simulated)
    monkeypatch.setattr(worker, "signal", None)
    monkeypatch.setattr(worker, "_PROGRAM", CHILD)
    monkeypatch.setattr(worker, "_idle", [])
    # The CPU clock there ticks 64 times a second, so a parent that only waits may see no tick.
    monkeypatch.setattr(clock, "thread_time", lambda: 1000.1)
    yield
    worker.stop_all()


def test_any_limit_gives_the_answer_and_a_crash_is_no_time_out():
    child = worker.run(os.getpid)
    assert child != os.getpid()
    for seconds in (math.inf, 1e300, 5e6, 10):
        with limits(seconds=seconds), budget("Work", "rest"):
            assert worker.run(os.getpid) == child
    with limits(seconds=0.3), budget("Work", "rest"):
        assert worker.run(abs, -2) == 2
    # The timer of that job must not end the next.
    assert worker.run(time.sleep, 0.4) is None
    with limits(seconds=1e3), budget("Work", "rest"), pytest.raises(SolverError, match="code 1"):
        worker.run(os._exit, 1)


def test_the_timer_stops_compiled_code():
    with limits(seconds=0.3), pytest.raises(LimitError, match="Work took"), budget("Work", "rest"):
        worker.run(sum, range(10**15))
    assert not worker._busy and not worker._idle


def test_a_timer_that_is_a_tick_early_is_still_a_time_out():
    assert worker._ran_out_of_time(1, 10 - 1 / 64, 10)
