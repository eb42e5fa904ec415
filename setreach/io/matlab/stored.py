"""The properties of a MATLAB object, as a MAT-file stores them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ...numerics.arrays import Array, as_array
from ..guards import NUMBER_BYTES, require_size
from .matfile import check_sparse


class NoCounterpart(Exception):
    """The object's class is known, but this one stands for nothing here.

    The message says why, in words that follow the name of the class: "that is empty".
    """


class Stored:
    """The properties of one object, or the fields of one struct.

    Toolboxes rename properties between versions, so most methods take several names for one.
    """

    def __init__(self, properties: Mapping[str, Any], path: Path) -> None:
        self._properties, self.path = properties, path

    @classmethod
    def of(cls, value: Any, path: Path) -> Stored:
        """The properties of an object or a struct; none for anything else."""
        while isinstance(value, np.ndarray) and value.dtype == object and value.size == 1:
            value = value.item()  # a cell around it
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            return cls({name: value[name].item() for name in value.dtype.names}, path)
        return cls(_properties(value), path)

    @property
    def names(self) -> list[str]:
        """The names of all properties."""
        return list(self._properties)

    def raw(self, *names: str) -> Any:
        """The first of these properties that has content, or else the first that exists."""
        found = [_unboxed(self._properties[name]) for name in names if name in self._properties]
        filled = (value for value in found if 0 not in getattr(value, "shape", ()))
        return next(filled, found[0] if found else None)

    def require(self, *names: str) -> None:
        """Insist on one of these properties, since other toolboxes use the same class names."""
        if self.raw(*names) is None:
            raise NoCounterpart("in an unknown layout")

    def array(self, *names: str, nan: bool = False) -> Array:
        """A numeric property; 0 x 0 if it is absent."""
        return self._dense(self.raw(*names), names[0], nan)

    def arrays(self, *names: str, nan: bool = False) -> list[Array]:
        """The arrays in a cell, or the one array of a property that is no cell."""
        value = self.raw(*names)
        cells = value.ravel() if _is_cell(value) else [value]
        return [self._dense(cell, names[0], nan) for cell in cells]

    def matrices(self, stacked: str, cells: str) -> Array:
        """Matrices along the first axis, from a 3-D array or from the cells of older versions."""
        if _is_cell(self.raw(stacked, cells)):
            return as_array(self.arrays(stacked, cells), cells)
        return np.moveaxis(np.atleast_3d(self.array(stacked, cells)), -1, 0)

    def dimension(self, name: str) -> int:
        """A number of coordinates; 0 if it is absent."""
        count = int(self.array(name).sum())
        require_size(self.path, NUMBER_BYTES * count)
        return count

    def flag(self, name: str) -> bool | None:
        """A logical property; None if it is absent or not yet known."""
        value = self.array(name)
        return bool(value.all()) if value.size else None

    def texts(self, *names: str) -> list[str]:
        """The entries of a char array, a string array or a cell of texts."""
        value = self.raw(*names)
        if _is_cell(value):
            return ["".join(_texts(cell)) for cell in value.ravel()]
        return _texts(value)

    def inner(self, *names: str) -> Stored:
        """The object or the struct in a property."""
        return Stored.of(self.raw(*names), self.path)

    def members(self, name: str) -> list[Stored]:
        """The objects or structs in a property, which holds one, an array or a cell of them."""
        value = self.raw(name)
        if not isinstance(value, np.ndarray):
            return [Stored.of(value, self.path)] if _properties(value) else []
        entries = value.ravel()
        return [Stored.of(entries[i : i + 1], self.path) for i in range(len(entries))]

    def _dense(self, value: Any, name: str, nan: bool) -> Array:
        shape = getattr(value, "shape", None)
        if shape is None and hasattr(value, "properties"):
            raise NoCounterpart(f"whose {name} is an object, not a matrix")
        if shape is None or (0 in shape and value.dtype == object):
            return np.zeros((0, 0))
        # A sparse or an empty matrix takes no room in the file, however long its sides are.
        require_size(self.path, NUMBER_BYTES * math.prod(max(side, 1) for side in shape))
        check_sparse(value, self.path)
        return np.atleast_2d(as_array(value, name, nan=nan, inf=True))


def is_undecoded(value: Any) -> bool:
    """Whether mat-io failed on an object, and left its reference where the properties belong."""
    return isinstance(getattr(value, "properties", None), np.ndarray)


def _properties(value: Any) -> dict[str, Any]:
    if is_undecoded(value):
        raise ValueError(f"the properties of its {value.classname or 'object'} are unreadable")
    properties = getattr(value, "properties", None)
    return properties if isinstance(properties, dict) else {}


def _unboxed(value: Any) -> Any:
    """CORA keeps what it computes on demand in a handle with the one property `val`."""
    properties = _properties(value)
    if getattr(value, "classname", None) == "setproperty" or "val" in properties:
        return properties.get("val", np.zeros((0, 0)))
    return value


def _is_cell(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def _texts(value: Any) -> list[str]:
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "UT":
        return []
    return [text.strip() if isinstance(text, str) else "" for text in value.ravel().tolist()]
