"""The limit on time, and progress bars, for work whose cost cannot be estimated beforehand.

A caller opens a scope with `budget` or `Progress`, and loops call `check_budget`, as every LP, QP
and hull does. The clock counts the CPU time of the calling thread and of the process that works
for it, so a busy machine causes no refusals. Each thread has its own scope.

The clock may refuse a result, but never change one. So a scope that has run out of time ends in a
LimitError, even if a search inside it has caught that error and gone on to its next candidate.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar, Token
from functools import wraps
from time import monotonic, thread_time
from typing import Any, ParamSpec, TypeVar

from ..errors import LimitError
from .limits import DEFAULT_SECONDS, seconds_limit

# Work that is done sooner than this needs no progress bar.
_PATIENCE_SECONDS = 2.0
# The CPU clock costs a system call, so it is read only this often, by the cheaper wall clock.
_SECONDS_BETWEEN_READINGS = 0.1

_outermost: ContextVar[budget | None] = ContextVar("budget", default=None)
Scope = TypeVar("Scope", bound="budget")
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Item = TypeVar("Item")


class budget:
    """A `with` block whose work may take as long as the limit ``seconds``.

    Scopes nest, and the outermost one owns the clock and the wording of the error. If the user has
    raised the limit, a bar shows the time used once the work passes the default.

    Args:
        work: What is being done, as the subject of a sentence: "Listing the facets".
        cheaper: A cheaper way, to follow the word "or": "use outer_box()".
    """

    _token: Token[budget | None] | None = None
    _bar: Any = None
    _refusal: str | None = None
    """The message of the time-out, once there has been one."""

    def __init__(self, work: str, cheaper: str) -> None:
        self._work = work
        self._cheaper = cheaper

    def __enter__(self: Scope) -> Scope:
        if _outermost.get() is None:
            self._token = _outermost.set(self)
            self._started = thread_time()
            self._opened = monotonic()
            self._next_reading = self._opened + min(_SECONDS_BETWEEN_READINGS, seconds_limit())
        return self

    def __exit__(self, error: type[BaseException] | None, *details: object) -> None:
        if self._token is not None:
            _outermost.reset(self._token)
            self._token = None
        if self._bar is not None:
            if error is not None:
                self._bar.leave = False
            self._bar.close()
            self._bar = None
        # Any other error may only be what the time-out led to. Ctrl-C is no Exception.
        is_lost = error is None or (
            issubclass(error, Exception) and not issubclass(error, LimitError)
        )
        if self._refusal is not None and is_lost:
            raise LimitError(self._refusal) from None

    def _read_clock(self) -> float:
        """The seconds that are left, or a LimitError if there are none."""
        spent = thread_time() - self._started
        allowed = seconds_limit()
        if spent >= allowed:
            self._refusal = (
                f"{self._work} took more than the limit of {allowed:g} seconds. Raise it with "
                f"setreach.limits(seconds=...), or {self._cheaper}."
            )
        if self._refusal is not None:
            self._next_reading = 0.0  # whoever catches the error meets it again at the next check
            raise LimitError(self._refusal)
        self._next_reading = monotonic() + min(_SECONDS_BETWEEN_READINGS, allowed - spent)
        self._draw()
        return allowed - spent

    def _draw(self) -> None:
        waited = int(monotonic() - self._opened)
        if self._bar is not None:
            self._bar.update(waited - self._bar.n)
        elif waited >= DEFAULT_SECONDS and seconds_limit() > DEFAULT_SECONDS:
            shape = f"{{desc}}: {{n}} s so far, with a limit of {seconds_limit():g} s of CPU time"
            self._bar = _new_bar(desc=self._work, initial=waited, bar_format=shape, leave=False)


class Progress(budget):
    """A budget for work whose length the user chose: the limit holds for each step by itself.

    Inside another scope, that one keeps the clock and the screen. Only ``show=True`` then draws a
    bar, and only if the outer scope has none.

    Args:
        description: What is being done, such as "Designing".
        total: The number of steps, or None if it is not known.
        show: True always shows a bar, False never, and None after two seconds.
        unit: What the bar calls one step.
        cheaper: A cheaper way, to follow the word "or" in the error.
    """

    def __init__(
        self,
        description: str,
        total: int | None,
        show: bool | None = None,
        *,
        unit: str = "step",
        cheaper: str = "use sets with fewer dimensions, facets or generators",
    ) -> None:
        super().__init__(f"{description}: one {unit}", cheaper)
        self._description = description
        self._total = total
        self._show = show
        self._unit = unit
        self._done = 0
        self._bar_due = math.inf

    def __enter__(self) -> Progress:
        outer = _outermost.get()
        super().__enter__()
        if self._show and (outer is None or outer._bar is None):
            self._open_bar()
        elif self._show is None and outer is None:
            self._bar_due = monotonic() + _PATIENCE_SECONDS
        return self

    def advance(self, steps: int = 1) -> None:
        """Count finished steps, and give the next one the full time. 0 only checks the budget."""
        self._done += steps
        if steps and self._token is not None and self._refusal is None:
            self._started = thread_time()
        else:
            check_budget()
        self._draw()

    def _draw(self) -> None:
        if self._bar is not None:
            self._bar.update(self._done - self._bar.n)
        elif monotonic() >= self._bar_due:
            self._open_bar()

    def _open_bar(self) -> None:
        self._bar = _new_bar(
            desc=self._description, total=self._total, initial=self._done, unit=self._unit
        )


def timed(
    work: str, cheaper: str
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """A decorator that gives each call of a function a `budget`."""

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @wraps(function)
        def within_budget(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            with budget(work, cheaper):
                return function(*args, **kwargs)

        return within_budget

    return decorate


def _new_bar(**settings: Any) -> Any:
    """A tqdm bar, or None in a program that has no screen to draw on."""
    if sys.stderr is None:
        return None
    from tqdm import tqdm

    # With miniters=0 the elapsed time moves on even while no step ends.
    return tqdm(miniters=0, **settings)


def check_budget() -> None:
    """Raise a LimitError if the open scope has run out of time. It is cheap enough for any loop."""
    scope = _outermost.get()
    if scope is not None and monotonic() >= scope._next_reading:
        scope._read_clock()


def checked(items: Iterable[Item]) -> Iterator[Item]:
    """The items, with a check of the budget before each."""
    for item in items:
        check_budget()
        yield item


def seconds_left() -> float:
    """The time that the open scope has left, or inf outside any; a LimitError if it has none."""
    scope = _outermost.get()
    return math.inf if scope is None else scope._read_clock()


def charge(seconds: float) -> None:
    """Count CPU time that another process spent for the open scope, and check the budget."""
    scope = _outermost.get()
    if scope is not None:
        scope._started -= seconds
        scope._read_clock()
