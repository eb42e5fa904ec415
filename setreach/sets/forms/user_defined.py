"""A set that a user has defined by its support function."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ...errors import DataError
from ...numerics.arrays import Array, unit_rows
from ...numerics.tolerance import ONE_OPERATION, ROUNDOFF
from ...runtime.budget import check_budget
from .base import Form
from .frame import Frame, spanning_points
from .lazy import Image
from .support import SupportForm

# Each try at leaving a kink of the support function goes this much further than the last.
_GROWTH, _TRIES = 8.0, 5
# Difference quotients count as smooth if they follow Taylor's formula to within this share.
_SMOOTH = 0.01


class UserSet(SupportForm):
    """The set whose support along a unit vector d is ``ask(d)``.

    The point that attains a support is the gradient of the support function, wherever that has one
    (Rockafellar, 1970). Difference quotients give it to about ten digits.
    """

    def __init__(self, name: str, dim: int, ask: Callable[[Array], Any]) -> None:
        self.name, self.dim, self._ask = name, dim, ask

    def describe(self) -> str:
        return "known by its support function"

    def support(self, directions: Array) -> Array:
        check_budget()
        # Unit vectors also suit a formula that was written for those alone.
        units, lengths = unit_rows(directions)
        is_zero = ~units.any(axis=1)
        values = np.full(len(units), -np.inf if is_zero.any() and self.is_empty else 0.0)
        values[~is_zero] = [self._checked(direction) for direction in units[~is_zero]]
        values *= lengths
        return values

    def _checked(self, direction: Array) -> float:
        answer = self._ask(direction.copy())
        if isinstance(answer, float) and not math.isnan(answer):
            return answer
        value = np.asarray(answer)
        if value.size != 1 or value.dtype.kind not in "fiu" or np.isnan(value).any():
            raise DataError(
                f"{self.name}.support(d) must return one number, the largest d @ x over the set, "
                f"but for d = {direction.tolist()} it returned {answer!r}."
            )
        return float(value.item())

    @cached_property
    def _in_box(self) -> _Differences:
        """Differences along the axes. They are good enough to find the set's frame."""
        ends = np.where(np.isfinite(self.bounds).all(axis=0), self.bounds, 0.0)
        center = ends.mean(axis=0)
        radius = (ends[1] - ends[0]) / 2
        if (radius < -ROUNDOFF * np.abs(center)).any():
            raise _not_convex(self.name)
        edges = np.diag(radius)[:, radius > ROUNDOFF * np.abs(center)]
        units = np.where(radius > 0, radius, 1.0)
        return _Differences(self, Frame(center, edges, 0 * center, units))

    @cached_property
    def _in_frame(self) -> _Differences:
        """Differences in coordinates where the set is round, and so has no sharp bends."""
        return _Differences(self, self.frame)

    @cached_property
    def roundoff(self) -> Array:  # type: ignore[override]
        radius: Array = np.abs(self._in_box.frame.basis).sum(axis=1)
        return 16 * self._in_box.step**2 * radius

    def maximize(self, directions: Array) -> tuple[Array, Array]:
        if self.is_empty:
            return self.support(directions), np.full(directions.shape, np.nan)
        self.require_bounded()
        return self.support(directions), self._in_frame.best_points(directions)

    @cached_property
    def frame(self) -> Frame:
        self.require_bounded()
        return Frame.around(spanning_points(self._in_box.best_points, self.scale), self.scale)

    def image(self, matrix: Array, shift: Array) -> Form:
        return Image(self, matrix, shift)


class _Differences:
    """Gradients of a set's support function, by difference quotients in the given coordinates."""

    def __init__(self, region: UserSet, frame: Frame) -> None:
        self._region, self.frame = region, frame
        sizes = np.abs(frame.origin) + np.abs(frame.basis).sum(axis=1)
        error = ONE_OPERATION * (np.abs(frame.dual) @ sizes).max(initial=1.0)
        self.step = float(error ** (1 / 3))
        """The step at which the round-off of a quotient and its Taylor error balance."""

    def best_points(self, directions: Array) -> Array:
        """For each row, a point of the set that lies furthest along it, or very nearly."""
        local = unit_rows(directions @ self.frame.basis)[0]
        if self.frame.rank:
            local[~local.any(axis=1), 0] = 1.0
            local = np.reshape([self._best_point(direction) for direction in local], local.shape)
        return self.frame.to_world(local)

    def _best_point(self, direction: Array) -> Array:
        if (point := self._gradient(direction)) is not None:
            return point
        # At a kink the support is attained on a whole face. A slight turn picks one vertex.
        rng = np.random.default_rng(0)
        for size in self.step * _GROWTH ** np.arange(1, _TRIES + 1):
            turns = size * unit_rows(rng.normal(size=(2, len(direction))))[0]
            found = (self._gradient(direction + turn) for turn in np.vstack([turns, -turns]))
            if points := [point for point in found if point is not None]:
                return max(points, key=direction.dot)
        raise _not_convex(self._region.name)

    def _gradient(self, direction: Array) -> Array | None:
        """The gradient, or None where the support function is not smooth."""
        steps = self.step * np.array([1.0, 0.25])[:, None]
        moves = steps[:, :, None] * np.eye(len(direction))
        around = (
            np.vstack([direction, *(direction + moves), *(direction - moves)]) @ self.frame.dual
        )
        values = self._region.support(around) - around @ self.frame.origin
        ahead, behind = (values[1:] - values[0]).reshape(2, 2, -1) / steps
        coarse, fine = (ahead - behind) / 2
        wide_bend, bend = ahead + behind
        allowed = _SMOOTH * wide_bend + 32 * self.step**2
        if (np.maximum(np.abs(wide_bend - 4 * bend) / 4, np.abs(coarse - fine)) > allowed).any():
            return None
        # Richardson's extrapolation removes the leading error of the central difference.
        return fine + (fine - coarse) / 15


def _not_convex(name: str) -> DataError:
    return DataError(
        f"{name}.support is not the support function of a convex set, or is not exact to "
        "round-off. It must return the largest d @ x over the set, for a direction d."
    )
