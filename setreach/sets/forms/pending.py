"""Operations on curved sets whose results have no support function that can be computed.

They are kept as they were written. They answer membership exactly, and have inner and outer
ellipsoids, for which each operand is replaced by a simpler set.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NoReturn

import numpy as np

from ...errors import InexactError
from ...numerics.arrays import Array, Mask
from ...numerics.linalg import accurate_inverse
from ...numerics.tolerance import no_roundoff
from ...runtime import limits
from ...runtime.budget import checked
from .base import Form
from .lazy import Image, Sum
from .support import SupportForm


class Pending(SupportForm):
    """The result of an operation on the sets `parts`."""

    is_pending = True

    def __init__(self, dim: int, parts: Sequence[Form]) -> None:
        self.dim = dim
        self.parts = list(parts)
        self.roundoff = no_roundoff(dim)
        self.nest(parts)

    def _unknown(self, what: str) -> NoReturn:
        raise InexactError(
            f"{what} of this {self.describe()} cannot be computed exactly. Use its "
            "inner_ellipsoid() or outer_ellipsoid(), or first replace its curved operands by their "
            "inner_polytope() or outer_polytope()."
        )

    def _refuse(self, what: str) -> NoReturn:
        self._unknown(f"The {what}")

    def maximize(self, directions: Array) -> tuple[Array, Array]:
        self._unknown("The support")

    @cached_property
    def is_empty(self) -> bool:
        # These modules build on the forms, so they cannot be imported before those exist.
        from ..ellipsoid_fits import stand_in

        if not stand_in(self, inner=True).is_empty:
            return False
        return stand_in(self, inner=False).is_empty or self._is_empty_after_all()

    def _is_empty_after_all(self) -> bool:
        self._unknown("The emptiness")

    @cached_property
    def is_bounded(self) -> bool:
        from ..ellipsoid_fits import stand_in

        return stand_in(self, inner=False).is_bounded or self.is_empty

    def image(self, matrix: Array, shift: Array) -> Form:
        inverse = accurate_inverse(matrix)
        if inverse is None:
            return Image(self, matrix, shift)
        return self._under_invertible(matrix, inverse, shift)

    def _under_invertible(self, matrix: Array, inverse: Array, shift: Array) -> Form:
        return Preimage(self, inverse, -inverse @ shift)


class Overlap(Pending):
    """The intersection of the parts."""

    def __init__(self, parts: Sequence[Form]) -> None:
        flat = [p for part in parts for p in (part.parts if isinstance(part, Overlap) else [part])]
        cheaper = "replace each by its inner_ellipsoid() or outer_ellipsoid() as you build it"
        limits.require_few_terms(len(flat), "combination", cheaper)
        super().__init__(parts[0].dim, flat)

    def describe(self) -> str:
        return f"intersection of {len(self.parts)} sets"

    def contains(self, points: Array) -> Mask:
        inside = np.ones(len(points), dtype=bool)
        for part in checked(self.parts):
            if inside.any():
                inside[inside] = part.contains(points[inside])
        return inside

    def _under_invertible(self, matrix: Array, inverse: Array, shift: Array) -> Form:
        return Overlap([part.image(matrix, shift) for part in checked(self.parts)])

    def _is_empty_after_all(self) -> bool:
        if len(self.parts) > 2:
            return super()._is_empty_after_all()
        # Two sets meet if one of their differences x - y is zero.
        first, second = self.parts
        zero = np.zeros(self.dim)
        differences = Sum([first, second.image(-np.eye(self.dim), zero)])
        return not differences.contains(zero[None])[0]


class Erosion(Pending):
    """The Pontryagin difference of two sets."""

    def __init__(self, whole: Form, margin: Form) -> None:
        super().__init__(whole.dim, [whole, margin])

    def describe(self) -> str:
        return "Pontryagin difference"

    def _under_invertible(self, matrix: Array, inverse: Array, shift: Array) -> Form:
        whole, margin = self.parts
        return Erosion(whole.image(matrix, shift), margin.image(matrix, 0 * shift))

    def contains(self, points: Array) -> Mask:
        from ..containment import is_subset

        whole, margin = self.parts
        return np.array([is_subset(margin.shifted(x), whole) for x in checked(points)], dtype=bool)


class Preimage(Pending):
    """{x : matrix x + offset in the part}."""

    matrix: Array
    offset: Array

    def __init__(self, part: Form, matrix: Array, offset: Array) -> None:
        if isinstance(part, Preimage):
            matrix = part.matrix @ matrix
            offset = part.matrix @ offset + part.offset
            part = part.parts[0]
        super().__init__(matrix.shape[1], [part])
        self.matrix, self.offset = matrix, offset

    def describe(self) -> str:
        return "pre-image of a curved set"

    def contains(self, points: Array) -> Mask:
        return self.parts[0].contains(points @ self.matrix.T + self.offset)
