"""The solutions of dx/dt = A x, cut into pieces that are provably close to straight lines.

Matrices are only multiplied and compared entry by entry, never measured by a norm, so no bound
depends on the units of the states. A is never inverted.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..errors import DataError
from ..numerics.arrays import Array
from ..numerics.tolerance import ONE_OPERATION, RELATIVE
from ..runtime.budget import check_budget
from .feedback import spectral_radius

ACCURACY = 0.002
"""Share of a set's half-width on each axis by which a piece of a curve may leave its chord."""

# These are lengths of time, as shares of the shortest time constant. Up to the first, Taylor's
# series has no cancellation. A piece below the second is not split again, if it is also an eighth
# of dt: a state that starts from rest like t² is never straight at its own scale.
_SHORT, _SHORTEST = 1 / 2, 1 / 32
_COARSEST_LAST_LEVEL = -3


class Piece(NamedTuple):
    """The curves e^(A s) start, for s from 0 to `length`. Each column is one curve."""

    length: float
    start: Array
    end: Array
    deviation: Array
    """On each axis, how far a mix of the curves can be from the same mix of their chords."""


class Flow:
    """The matrices e^(A h) for the lengths h = 2^level dt, and bounds on those in between."""

    def __init__(self, A: Array, dt: float) -> None:
        self.A, self.dt = A, dt
        self.rate = spectral_radius(np.abs(A))
        """One over the shortest time constant. It is the norm of A in the best of all units."""
        sizes = np.abs(A) * dt
        self._inflow = (sizes - np.diag(sizes.diagonal())) / (1 + sizes.diagonal())[:, None]
        self._levels: dict[int, tuple[Array, Array]] = {}

    def transition(self, level: int = 0) -> Array:
        """e^(A h)."""
        return self._at(level)[0]

    def _peak(self, level: int) -> Array:
        """A bound on each entry of |e^(A s)|, for all s from 0 to h."""
        return self._at(level)[1]

    def _at(self, level: int) -> tuple[Array, Array]:
        if level not in self._levels:
            length = self.dt * 2.0**level
            is_short = self.rate * length <= _SHORT
            self._levels[level] = _series(self.A * length) if is_short else self._doubled(level)
        return self._levels[level]

    def _doubled(self, level: int) -> tuple[Array, Array]:
        half, first_half = self._at(level - 1)
        # The plain product can grow with each doubling. Chords over the second half do not, once
        # the fast modes have died out.
        by_product, by_chords, node = np.abs(half) @ first_half, first_half, half
        eighth, peak = self._at(level - 3)
        for _ in range(4):
            bend = peak @ np.abs(self.A @ (self.A @ node)) * (self.dt * 2.0 ** (level - 3)) ** 2 / 8
            start, node = node, eighth @ node
            by_chords = np.maximum(by_chords, np.maximum(np.abs(start), np.abs(node)) + bend)
        return half @ half, np.maximum(first_half, np.fmin(by_product, by_chords))

    def piece(self, length: float, start: Array, end: Array, radii: Array) -> Piece:
        """The piece between these ends, for mixes whose weights are at most `radii` in size.

        A curve f is within length² / 8 times the largest |f''| of its chord, and f'' = A² f is
        itself a solution.
        """
        peak = self._peak(math.ceil(math.log2(length / self.dt)))
        bend = np.abs(self.A @ (self.A @ start)) @ radii
        return Piece(length, start, end, length**2 / 8 * peak @ bend)

    def is_straight(self, piece: Piece, size: Array) -> bool:
        """Whether the piece is close enough to its chord, for a set of these half-widths."""
        # Where the effects of other states cancel, an axis has no size by which to judge.
        is_still = size <= RELATIVE * self._inflow @ size
        is_close = (piece.deviation <= ACCURACY * size) | is_still
        return bool(is_close.all() and np.isfinite(piece.deviation).all())

    def pieces(self, start: Array, radii: Array, size: Callable[[Piece], Array]) -> Iterator[Piece]:
        """Straight pieces that follow the curves for the time dt, found by halving.

        They are short only while a fast mode lasts, so a stiff A adds few of them.
        """
        waiting = [0]
        while waiting:
            check_budget()
            level = waiting.pop()
            length = self.dt * 2.0**level
            piece = self.piece(length, start, self.transition(level) @ start, radii)
            require_finite(piece.end)
            is_last = level <= _COARSEST_LAST_LEVEL and self.rate * length <= _SHORTEST
            if is_last or self.is_straight(piece, size(piece)):
                require_finite(piece.deviation)
                yield piece
                start = piece.end
            else:
                waiting += [level - 1, level - 1]


def require_finite(values: Array) -> None:
    if not np.isfinite(values).all():
        raise DataError("The states of the unstable plant overflow: use a shorter time.")


def _series(matrix: Array) -> tuple[Array, Array]:
    """e^matrix and e^|matrix| by Taylor's series, until no entry changes any more.

    SciPy's expm is accurate only relative to the largest entry, which depends on the units.
    """
    factors = np.array([matrix, np.abs(matrix)])
    terms = np.array([np.eye(len(matrix))] * 2)
    totals, order = terms.copy(), 0
    while (terms[1] > ONE_OPERATION / 4 * totals[1]).any():
        check_budget()
        order += 1
        terms = terms @ factors / order
        totals += terms
    return totals[0], totals[1]
