"""What a file holds of a controller. Each value is checked as it is taken out."""

from __future__ import annotations

from typing import Any, TypeVar

import numpy as np

from ..errors import DataError
from ..numerics.arrays import Array
from ..sets import ConvexSet

_Kind = TypeVar("_Kind")


class Saved:
    """One saved value. Index or iterate to get at its parts, then ask for what each should be.

    Whatever is missing, or has the wrong kind or shape, raises a `DataError` that names it.
    """

    def __init__(self, value: Any, name: str) -> None:
        self.value, self._name = value, name

    def require(self, condition: object, expected: str) -> None:
        """Report the value as damaged unless the condition holds."""
        if not condition:
            raise DataError(f"{self._name} should be {expected}")

    def __getitem__(self, key: str) -> Saved:
        self.require(key in self.instance(dict), f"a record that has {key}")
        return Saved(self.value[key], f"{self._name}.{key}")

    def items(self, count: int | None = None) -> list[Saved]:
        """The items of a list, of which there must be `count` if that is given."""
        self.require(count in (None, len(self.instance(list))), f"a list of {count} items")
        return [Saved(item, f"{self._name}[{i}]") for i, item in enumerate(self.value)]

    def instance(self, kind: type[_Kind]) -> _Kind:
        """An object of this class, such as `bool`, `str` or `UncertainSystem`."""
        self.require(isinstance(self.value, kind), f"a {kind.__name__}")
        return self.value

    def index(self, count: int) -> int:
        """A whole number from 0 to below `count`."""
        self.require(type(self.value) is int and 0 <= self.value < count, f"an index below {count}")
        return int(self.value)

    def array(self, *shape: int | None) -> Array:
        """A finite array of this shape, in which None stands for any length but zero."""
        array = np.asarray(self.instance(np.ndarray), dtype=float)
        fits = array.ndim == len(shape) and all(
            length > 0 if wanted is None else length == wanted
            for length, wanted in zip(array.shape, shape, strict=True)
        )
        self.require(fits, f"of shape {shape}, not {array.shape}".replace("None", "any"))
        self.require(np.isfinite(array).all(), "finite")
        return array

    def region(self, dim: int) -> ConvexSet:
        """A set of this dimension."""
        is_set = isinstance(self.value, ConvexSet)
        self.require(is_set and self.value.dim == dim, f"a set of dimension {dim}")
        return self.value
