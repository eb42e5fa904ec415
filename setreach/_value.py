"""The base of every public object: immutable, picklable and drawn in notebooks."""

from __future__ import annotations

from typing import Any

import numpy as np


class Value:
    """An object whose public attributes are set once, by `_assign`, and whose arrays are read-only.

    Attributes that start with an underscore are caches and stay free.
    """

    def _assign(self, **attributes: Any) -> None:
        for name, value in attributes.items():
            if isinstance(value, np.ndarray) and not name.startswith("_"):
                value = value.view()
                value.flags.writeable = False
            self.__dict__[name] = value

    def __setattr__(self, name: str, value: Any) -> None:
        self._refuse_public(name)
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        self._refuse_public(name)
        super().__delattr__(name)

    def _refuse_public(self, name: str) -> None:
        if not name.startswith("_"):
            raise AttributeError(
                f"A {type(self).__name__} is immutable: build a new one instead of changing {name}."
            )

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickle hands arrays back writeable.
        self._assign(**state)

    def _repr_html_(self) -> str | None:
        from .plotting.cards import html_card

        return html_card(self)
