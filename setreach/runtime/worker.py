"""A child process for compiled code that may run long, since only a process can be stopped.

The child is a plain Python that is started on first use and then kept. It is no fork, which is
unsafe with threads, and does not come from multiprocessing, which runs the user's script again.
Jobs and answers travel as pickles through its pipes. Threads that work at once get one child each.
"""

from __future__ import annotations

import atexit
import faulthandler
import math
import os
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from queue import SimpleQueue
from time import monotonic, process_time
from typing import IO, Any, TypeVar

from ..errors import SolverError
from .budget import charge, check_budget, seconds_left

Result = TypeVar("Result")

# Ctrl-C in a terminal reaches the child too, but what follows is for the parent to decide.
_PROGRAM = (
    "import sys; sys.path[:] = sys.argv[1:]; "
    "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN); "
    f"from {__name__} import serve; serve()"
)
_GREETING = b"setreach worker\n"
_SECONDS_BETWEEN_CHECKS = 0.1
# A timer on Windows counts milliseconds in 32 bits, which overflow after 49 days.
_LONGEST_TIMER = 4e6

_idle: list[Worker] = []
_busy: set[Worker] = set()


def run(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call a module-level function in the child, which is stopped at the limit or by Ctrl-C.

    The child's CPU time counts against the open budget. Where no Python can be started, as in a
    frozen program, the function runs in this process, and cannot be stopped.
    """
    seconds = seconds_left()
    job = pickle.dumps((function, arguments, seconds))
    worker = _take_worker()
    answer = None if worker is None else worker.ask(job, seconds)
    if answer is None:
        return function(*arguments)
    result: Result
    result, error, spent = answer
    if error is not None:
        raise error
    charge(spent)
    return result


def _take_worker() -> Worker | None:
    with suppress(IndexError):
        while not (worker := _idle.pop()).is_alive:
            worker.stop()
        return worker
    # In a program that embeds Python, sys.executable is that program, which must not start again.
    if hasattr(sys, "frozen") or not Path(sys.executable or "").name.lower().startswith("py"):
        return None
    try:
        return Worker()
    except OSError:
        return None


class Worker:
    """The parent's end of one child."""

    def __init__(self) -> None:
        paths = [os.path.abspath(path) for path in sys.path]
        home = str(Path(__file__).parents[2])  # the user may have left the folder since the import
        # The threads of BLAS spin while they wait, which would count as CPU time.
        one_thread = {f"{name}_NUM_THREADS": "1" for name in ("OPENBLAS", "OMP", "MKL")}
        self.process = subprocess.Popen(
            [sys.executable, "-c", _PROGRAM, *([] if home in paths else [home]), *paths],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env={**os.environ, **one_thread},
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
        assert self.process.stdin is not None and self.process.stdout is not None
        self._jobs = self.process.stdin
        self._answers = self.process.stdout
        self._has_greeted = False

    @property
    def is_alive(self) -> bool:
        return self.process.poll() is None

    def ask(self, job: bytes, seconds: float) -> Any:
        """The job's result, error and CPU time; None if the child could not start."""
        answers: list[Any] = []
        started = monotonic()
        # A thread waits on the pipes, since on Windows a wait on a pipe cannot be interrupted.
        courier = threading.Thread(target=self._exchange, args=(job, answers), daemon=True)
        try:
            _busy.add(self)
            courier.start()
            while courier.is_alive():
                courier.join(_SECONDS_BETWEEN_CHECKS)
                check_budget()
        finally:
            _busy.discard(self)
            if answers and len(_idle) < (os.cpu_count() or 1):
                _idle.append(self)
            else:
                self.stop()
        if answers or not self._has_greeted:
            return answers[0] if answers else None
        if _ran_out_of_time(self.process.returncode, monotonic() - started, seconds):
            charge(math.inf)  # all that was left, without round-off
        raise SolverError(
            f"The solver's process ended with code {self.process.returncode}, probably for lack "
            "of memory: use sets with fewer dimensions, facets or vertices."
        )

    def _exchange(self, job: bytes, answers: list[Any]) -> None:
        with suppress(OSError, EOFError, ValueError, pickle.UnpicklingError):  # the child has ended
            # Whatever the user's start-up hooks print comes before the greeting.
            if self._has_greeted or any(line.endswith(_GREETING) for line in self._answers):
                self._has_greeted = True
                self._jobs.write(job)
                self._jobs.flush()
                answers.append(pickle.load(self._answers))

    def stop(self) -> None:
        """End the child, whatever it is doing."""
        self.process.kill()
        self.process.wait()
        for pipe in (self._jobs, self._answers):
            with suppress(OSError):
                pipe.close()

    def disown(self) -> None:
        """In a fork, let go of the parent's child, without the locks that its threads may hold."""
        self.process.returncode = 0
        with open(os.devnull, "r+b") as nothing:
            for pipe in (self._jobs, self._answers):
                with suppress(ValueError):
                    os.dup2(nothing.fileno(), pipe.fileno())


def _ran_out_of_time(code: int, waited: float, seconds: float) -> bool:
    """Whether it was the timer of `_time_limit` that ended a child."""
    if sys.platform == "win32":  # its clocks are coarse, so the child's may be a tick ahead
        return waited + _SECONDS_BETWEEN_CHECKS >= seconds
    return code == -signal.SIGPROF


@atexit.register
def stop_all() -> None:
    """End every child. The next job starts a new one."""
    while _idle:
        _idle.pop().stop()
    for worker in list(_busy):
        worker.process.kill()


def _disown_all() -> None:
    for worker in (*_idle, *_busy):
        worker.disown()
    _idle.clear()
    _busy.clear()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_disown_all)


def serve() -> None:
    """The child's main loop."""
    # The pipes move to descriptors of their own, where nothing that a solver prints can get in.
    jobs = os.fdopen(os.dup(0), "rb")
    answers = os.fdopen(os.dup(1), "wb")
    with open(os.devnull, "r+b") as nothing:
        os.dup2(nothing.fileno(), 0)
        os.dup2(nothing.fileno(), 1)
    waiting: SimpleQueue[Any] = SimpleQueue()
    threading.Thread(target=_receive, args=(jobs, waiting), daemon=True).start()
    answers.write(_GREETING)
    while True:
        answers.flush()
        function, arguments, seconds = waiting.get()
        result = None
        error = None
        started = process_time()
        try:
            with _time_limit(seconds), _ending_with_parent(answers):
                result = function(*arguments)
        except Exception as raised:
            error = raised
        answers.write(pickle.dumps((result, error, process_time() - started)))
        del arguments, result, error


def _receive(jobs: IO[bytes], waiting: SimpleQueue[Any]) -> None:
    """Pass jobs on. The pipe closes when the parent ends, however it ends, and so do we."""
    try:
        while True:
            waiting.put(pickle.load(jobs))
    finally:
        os._exit(0)


@contextmanager
def _time_limit(seconds: float) -> Iterator[None]:
    """End this process after so long, even inside compiled code that never returns to Python."""
    seconds = min(seconds, _LONGEST_TIMER)
    try:
        if sys.platform == "win32":  # it has no CPU timer, so the wall clock must do
            faulthandler.dump_traceback_later(seconds, exit=True)
        else:
            signal.signal(signal.SIGPROF, signal.SIG_DFL)
            signal.setitimer(signal.ITIMER_PROF, seconds)
        yield
    finally:
        if sys.platform == "win32":
            faulthandler.cancel_dump_traceback_later()
        else:
            signal.setitimer(signal.ITIMER_PROF, 0)


@contextmanager
def _ending_with_parent(answers: IO[bytes]) -> Iterator[None]:
    """cddlib keeps `_receive` from running, so on Linux the closing pipe sends a fatal signal.

    So does any other use of its far end. That rules out the pipe of the jobs, where the parent's
    write can still be under way when the job has arrived.
    """
    if sys.platform != "linux":
        yield
        return
    import fcntl

    flags = fcntl.fcntl(answers, fcntl.F_GETFL)
    fcntl.fcntl(answers, fcntl.F_SETOWN, os.getpid())
    fcntl.fcntl(answers, fcntl.F_SETFL, flags | os.O_ASYNC)
    try:
        yield
    finally:
        fcntl.fcntl(answers, fcntl.F_SETFL, flags)
