"""The child process: it gives the same answers, can be stopped, and leaves nothing behind."""

import _thread
import math
import os
import select
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from setreach import LimitError, SolverError, limits
from setreach.numerics import lp, qhull
from setreach.numerics.constraints import Constraints
from setreach.numerics.hull import boundary_simplices, convex_hull
from setreach.runtime import worker
from setreach.runtime.budget import budget, seconds_left

# Compiled code that, like cddlib, lets no other thread of its process run and heeds no signal.
ENDLESS = (sum, range(10**15))
ROOT = Path(worker.__file__).parents[2]
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it needs Linux's process handles")


def test_one_child_serves_many_jobs_and_passes_errors_on():
    child = worker.run(os.getpid)
    with pytest.raises(ValueError):
        worker.run(math.sqrt, -1)
    worker.run(print, "What a solver prints stays out of the answers.")
    assert worker.run(os.getpid) == child != os.getpid()


def test_the_childs_time_counts_and_its_waiting_does_not():
    with limits(seconds=5), budget("Work", "rest"):
        assert worker.run(sum, range(10**7)) == math.comb(10**7, 2) and seconds_left() < 4.98
    if sys.platform != "win32":
        with limits(seconds=0.2), budget("Work", "rest"):
            assert worker.run(select.select, [], [], [], 0.4) == ([], [], [])


def test_hulls_and_programs_give_the_same_in_the_child(monkeypatch):
    points = np.random.default_rng(0).normal(size=(40, 4)) / 3
    program = Constraints(points, np.ones(40))

    def answers():
        return (
            *convex_hull(points),
            boundary_simplices(points),
            *lp.maximize_by_highs(program, points[0]),
        )

    jobs, run = [], worker.run
    monkeypatch.setattr(worker, "run", lambda *job: jobs.append(job) or run(*job))
    here = answers()
    assert not jobs
    monkeypatch.setattr(qhull, "_MOST_FACETS_IN_PROCESS", 0)
    monkeypatch.setattr(lp, "_MOST_SECONDS_IN_PROCESS", 0.0)
    for first, second in zip(here, answers(), strict=True):
        np.testing.assert_allclose(first, second, atol=1e-12)
    assert len(jobs) == 3


def test_a_long_hull_is_stopped_at_the_limit():
    points = np.random.default_rng(0).normal(size=(500, 12))
    advice = r"hull of 500 points in 12 dim.*limits\(seconds=...\), or use support"
    with limits(seconds=0.2), pytest.raises(LimitError, match=advice):
        convex_hull(points)
    assert not worker._busy


def test_ctrl_c_ends_the_job():
    worker.run(os.getpid)
    child = worker._idle[-1]
    threading.Timer(0.2, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        worker.run(*ENDLESS)
    assert not child.is_alive


def test_a_crash_is_an_error_and_an_idle_death_is_none():
    with pytest.raises(SolverError, match="ended with code 3"):
        worker.run(os._exit, 3)
    worker.run(os.getpid)
    worker._idle[-1].stop()
    assert worker.run(abs, -2) == 2


def test_threads_get_their_own_answers():
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(lambda n: worker.run(abs, -n), range(20))) == list(range(20))


@pytest.mark.parametrize(
    ("where", "name", "value"),
    [(sys, "frozen", True), (sys, "executable", "python-absent"), (worker, "_PROGRAM", "")],
)
def test_without_a_child_the_job_runs_here(where, name, value, monkeypatch):
    monkeypatch.setattr(worker, "_idle", [])
    monkeypatch.setattr(where, name, value, raising=False)
    assert worker.run(os.getpid) == os.getpid()


@on_linux
def test_a_script_runs_once_may_fork_and_leaves_no_orphan_when_killed(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import os, threading\n"
        "from setreach.runtime import worker\n"
        "child = worker.run(os.getpid)\n"
        "if not os.fork():\n"
        "    os._exit(len(worker._idle))\n"
        "assert os.wait()[1] == 0 and worker.run(os.getpid) == child\n"
        "threading.Timer(0.3, print, [child], {'flush': True}).start()\n"
        f"worker.run(sum, {ENDLESS[1]})\n"
    )
    settings = {"stdout": subprocess.PIPE, "env": {**os.environ, "PYTHONPATH": str(ROOT)}}
    with subprocess.Popen([sys.executable, script], **settings) as parent:
        try:
            handle = os.pidfd_open(int(parent.stdout.readline()))
        finally:
            parent.kill()
    ended = select.select([handle], [], [], 30)[0]
    if not ended:
        signal.pidfd_send_signal(handle, signal.SIGKILL)
    os.close(handle)
    assert ended
