"""A progress bar that appears only if the work turns out to be slow."""

from __future__ import annotations

from time import monotonic
from typing import Any

_PATIENCE_SECONDS = 2.0


class Progress:
    """`show` is True for always, False for never, and None for after a couple of seconds."""

    def __init__(self, total: int, show: bool | None) -> None:
        wait = _PATIENCE_SECONDS if show is None else (0.0 if show else float("inf"))
        self._total, self._done, self._due = total, 0, monotonic() + wait
        self._bar: Any = None

    def __enter__(self) -> Progress:
        self.advance(0)
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def advance(self, sets: int = 1) -> None:
        """Count finished sets; 0 only shows that the work goes on."""
        self._done += sets
        if self._bar is not None and sets:
            self._bar.update(sets)
        elif self._bar is None and monotonic() >= self._due:
            from tqdm import tqdm

            self._bar = tqdm(total=self._total, initial=self._done, desc="Designing", unit="set")
