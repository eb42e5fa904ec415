"""Designs that are made only to check a remedy, and whose warnings the user must not see.

The filters of `warnings` are shared by all threads, so they cannot hide those.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_held_back: ContextVar[list[str] | None] = ContextVar("held_back", default=None)


@contextmanager
def trial() -> Iterator[list[str]]:
    """A block in which `warn` adds to the list that is given."""
    messages: list[str] = []
    token = _held_back.set(messages)
    try:
        yield messages
    finally:
        _held_back.reset(token)


def is_trial() -> bool:
    return _held_back.get() is not None


def warn(message: str, stacklevel: int) -> None:
    """`warnings.warn`, except in a trial."""
    if (messages := _held_back.get()) is None:
        warnings.warn(message, stacklevel=stacklevel + 1)
    else:
        messages.append(message)
