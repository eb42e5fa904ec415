"""Linear constraints, and the checks that a solver's answer about them has to pass.

Callers scale their problems to size 1, so the tolerances here are absolute.
"""

from __future__ import annotations

from typing import NamedTuple, TypeVar

import numpy as np

from .arrays import Array, Mask
from .linalg import parallel_rows
from .tolerance import ACCEPTED, RELATIVE

INFINITE = 1e30
"""DAQP's spelling of "no bound". Unlike inf, it gives zero when a zero multiplier meets it."""

Kind = TypeVar("Kind", bound="Constraints")


class Solution(NamedTuple):
    """`value` is inf if unbounded and -inf if infeasible; the arrays are then NaN."""

    value: float
    point: Array
    duals: Array


class Constraints:
    """The constraints lower <= A y <= upper and floor <= y <= ceiling.

    `low` and `high` hold all the ends in one array, those of y first if there is a box. Multipliers
    come in that order too, and are positive at an upper end and negative at a lower one.
    """

    def __init__(
        self,
        A: Array,
        upper: Array,
        lower: Array | None = None,
        floor: Array | None = None,
        ceiling: Array | None = None,
    ) -> None:
        self.size = int(A.shape[1])
        self.A = A if A.flags.carray and A.dtype == float else np.array(A, float, order="C")
        self.upper = upper
        self.lower = np.full(len(A), -np.inf) if lower is None else lower
        self.has_box = floor is not None or ceiling is not None
        self.floor = np.full(self.size, -np.inf) if floor is None else floor
        self.ceiling = np.full(self.size, np.inf) if ceiling is None else ceiling
        high = self.upper
        low = self.lower
        if self.has_box:
            high = np.concatenate([self.ceiling, high])
            low = np.concatenate([self.floor, low])
        self.high = np.minimum(high, INFINITE)
        self.low = np.maximum(low, -INFINITE)

    @classmethod
    def paired(cls: type[Kind], A: Array, upper: Array, floor: Array, ceiling: Array) -> Kind:
        """A y <= upper, with parallel rows joined, which can halve a solver's work."""
        parallel = parallel_rows(A)
        lower, upper = parallel.tightest(upper)
        return cls(A[parallel.first], upper, lower, floor, ceiling)

    def with_rows(self: Kind, A: Array, upper: Array, lower: Array | None = None) -> Kind:
        """These constraints and further rows."""
        lower = np.full(len(A), -np.inf) if lower is None else lower
        return self.with_same_box(
            np.vstack([self.A, A]),
            np.concatenate([self.upper, upper]),
            np.concatenate([self.lower, lower]),
        )

    def relaxed(self: Kind, amount: float) -> Kind:
        """These constraints with every row loosened by `amount`."""
        return self.with_same_box(self.A, self.upper + amount, self.lower - amount)

    def with_same_box(self: Kind, A: Array, upper: Array, lower: Array) -> Kind:
        """Other rows on the same variables."""
        box = (self.floor, self.ceiling) if self.has_box else (None, None)
        return type(self)(A, upper, lower, *box)

    def with_shortfall(self: Kind, soft: slice = slice(None)) -> Kind:
        """The constraints on (y, t) in which t >= 0 loosens the rows `soft`."""
        loosening = np.zeros((len(self.A), 1))
        loosening[soft] = 1.0
        most = np.inf
        if np.isfinite(self.ceiling - self.floor).all():  # the interior-point method needs a box
            ends = np.nan_to_num([self.upper[soft], -self.lower[soft]], posinf=0.0)
            reach = np.abs(self.A[soft]) @ np.maximum(-self.floor, self.ceiling)
            most = 1 + float((reach - ends).max(initial=0.0))
        above = self.upper < np.inf
        below = self.lower > -np.inf
        rows = [np.hstack([self.A, -loosening])[above], np.hstack([-self.A, -loosening])[below]]
        return type(self)(
            np.vstack(rows),
            np.concatenate([self.upper[above], -self.lower[below]]),
            floor=np.append(self.floor, 0.0),
            ceiling=np.append(self.ceiling, most),
        )

    def recession_cone(self: Kind) -> Kind:
        """The directions in which y can move without end, cut off at the unit box."""
        return type(self)(
            self.A,
            np.where(self.upper < np.inf, 0.0, np.inf),
            np.where(self.lower > -np.inf, 0.0, -np.inf),
            np.where(self.floor > -np.inf, 0.0, -1.0),
            np.where(self.ceiling < np.inf, 0.0, 1.0),
        )

    def one_sided(self) -> tuple[Array, Array]:
        """The same constraints as A y <= b."""
        rows = [self.A, -self.A]
        ends = [self.upper, -self.lower]
        if self.has_box:
            rows += [np.eye(self.size), -np.eye(self.size)]
            ends += [self.ceiling, -self.floor]
        b = np.concatenate(ends)
        real = np.flatnonzero(b < np.inf)
        return np.concatenate(rows).take(real, axis=0), b[real]

    def in_unit_box(self) -> tuple[Array, Array]:
        """These constraints, which must bound every y, as Ae β = be with |β| <= 1.

        The first entries of β are the y, rescaled; each inequality adds one as its slack.
        """
        rows = self.A * ((self.ceiling - self.floor) / 2)
        level = self.A @ (self.ceiling + self.floor) / 2
        reach = np.abs(rows).sum(axis=1)
        upper = self.upper - level
        lower = self.lower - level
        lower, upper = np.clip([-reach, reach], lower, upper)
        slack = np.diag((upper - lower) / 2)[:, upper > lower]
        return np.hstack([rows, slack]), (upper + lower) / 2

    def without_point(self, value: float) -> Solution:
        """The solution of an unbounded (inf) or infeasible (-inf) program."""
        return Solution(value, np.full(self.size, np.nan), np.full(len(self.A), np.nan))

    def times(self, points: Array) -> Array:
        """What `low` and `high` bound, for one point or for each row."""
        values: Array = points.dot(self.A.T)
        return np.concatenate([points, values], axis=-1) if self.has_box else values

    def transpose_times(self, multipliers: Array) -> Array:
        """The constraints' normals, added up with one set of multipliers or with each row."""
        if not self.has_box:
            return multipliers.dot(self.A)
        return multipliers[..., self.size :].dot(self.A) + multipliers[..., : self.size]

    def violation(self, point: Array) -> float:
        """How far `point` is outside; 0 inside."""
        values = self.times(point)
        return float(np.maximum(values - self.high, self.low - values).max(initial=0.0))

    def is_optimal(self, costs: Array, points: Array, multipliers: Array) -> Mask:
        """Whether each point is feasible and its multipliers prove it best; rows or one of each."""
        values = self.times(points)
        residual = costs - self.transpose_times(multipliers)
        above = values - self.high
        below = self.low - values
        gap = (np.abs(multipliers * np.where(multipliers > 0, above, below))).sum(axis=-1)
        error = np.maximum(np.maximum(above, below).max(axis=-1), gap)
        optimal: Mask = error <= ACCEPTED * (1 + np.abs(points).max(axis=-1))
        # A point that has run off along a ray must not loosen the proof that it is best.
        optimal &= np.abs(residual).max(axis=-1) <= RELATIVE
        return optimal
