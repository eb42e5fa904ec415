"""Enclosures of the states of dx/dt = A x + v, for every signal v in a set V.

With c a point of V, the states at the time t are

    e^(A t) X0 + ∫ e^(A s) c ds  +  ∫ e^(A s) (V - c) ds,    with s from 0 to t.

The first part is a bundle of curves, which stay near their chords. The second part only grows with
t, and the trapezoidal rule overestimates it, as support functions are convex. No enclosure is ever
mapped or enclosed again, so the errors do not compound (Girard et al., 2006).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from scipy.sparse import issparse

from ..errors import DataError
from ..numerics.arrays import Array
from ..numerics.linalg import sparse_if_quicker
from ..numerics.tolerance import DECISIVE, ONE_OPERATION, RELATIVE, ROUNDOFF
from ..runtime import limits
from ..runtime.budget import check_budget
from ..sets.forms import Form, Generators, as_zonotope
from ..sets.forms.lazy import ready_for_maps
from ..sets.operations import convex_hull, minkowski_sum
from .feedback import spectral_radius

# A chord describes an axis only if it is at most this much wider than the plain range.
_WIDEST_CHORD = 1.1


class Images:
    """A sum of images of bounded sets, as a point in it and matrices that act on the rest.

    The matrices stand side by side in `columns`, so that one product moves them all. Generators of
    zonotopes come first. `radii` bounds the number that each column is multiplied by, and
    `center_terms` the products that were added up to the point.
    """

    def __init__(self, dim: int, terms: Iterable[tuple[Array, Form]]) -> None:
        self.center, self._others = np.zeros(dim), []
        self.center_terms = np.zeros(dim)
        generators, maps, radii = [np.zeros((dim, 0))], [], []
        for matrix, form in terms:
            zonotope = as_zonotope(form)
            middle = form.frame.origin if zonotope is None else zonotope.center
            self.center = self.center + matrix @ middle
            self.center_terms = self.center_terms + np.abs(matrix) @ np.abs(middle)
            if zonotope is not None:
                G = matrix @ zonotope.G
                generators.append(G[:, G.any(axis=0)])
            else:
                self._others.append(ready_for_maps(form).shifted(-middle))
                maps.append(matrix)
                radii.append(np.abs(np.array(form.bounds) - middle).max(axis=0))
        self.columns: Array = np.hstack(generators + maps)
        self.n_generators = sum(G.shape[1] for G in generators)
        self.radii: Array = np.concatenate([np.ones(self.n_generators), *radii])

    def others_under(self, columns: Array) -> list[Form]:
        """The terms that are no zonotopes, once their matrices have become these columns."""
        return [form.image(M, np.zeros(len(M))) for form, M in self.others_with(columns)]

    def others_with(self, columns: Array) -> list[tuple[Form, Array]]:
        """Each set that is no zonotope, with its part of these columns."""
        ends = self.n_generators + np.cumsum([form.dim for form in self._others], dtype=int)
        return [
            (form, columns[:, end - form.dim : end])
            for form, end in zip(self._others, ends, strict=True)
        ]


class SharedGenerators(Generators):
    """A zonotope whose first generators are the first `count` blocks of a list that others share.

    Each set of a tube has all the generators of the one before. Copies would take memory that grows
    with the square of the time, so the matrix is put together only while it is in use.
    """

    def __init__(
        self, own: Generators, blocks: Sequence[Array], count: int, their_radius: Array
    ) -> None:
        self.dim, self.center, self.roundoff = own.dim, own.center, own.roundoff
        self._own, self._shared, self._count = own.G, blocks, count
        self.radius = their_radius + own.radius

    @property
    def G(self) -> Array:  # type: ignore[override]
        return np.concatenate([*self._shared[: self._count], self._own], axis=1)


class _Integral:
    """An enclosure of ∫ e^(A s) (V - c) ds from 0 to a time that grows by dt at each `advance`.

    The last piece stays open, and is stretched for as long as it is straight. So the number of
    generators follows from the plant, however small dt is.
    """

    def __init__(self, flow: Flow, V: Images) -> None:
        self._flow, self._V, self._dim = flow, V, len(V.center)
        self._node = np.pad(V.columns, ((0, len(flow.A) - self._dim), (0, 0)))
        self._time = self._weight = 0.0
        self._open: Piece | None = None
        self._blocks: list[Array] = []
        self._others: list[Form] = []
        self._block_radius = np.zeros(self._dim)
        self._error, self._radius = np.zeros((2, len(flow.A)))

    def advance(self) -> None:
        flow, radii = self._flow, self._V.radii
        if not len(radii):
            return
        if (last := self._open) is not None:
            longer = flow.piece(
                last.length + flow.dt, last.start, flow.transition() @ last.end, radii
            )
            if self._is_straight(longer):
                self._open = longer
                return
            self._close(last)
        for piece in flow.pieces(self._node, radii, self._is_straight):
            if piece.length == flow.dt:
                self._open = piece
            else:
                self._close(piece)

    def _height(self, piece: Piece) -> Array:
        return (np.abs(piece.start) + np.abs(piece.end)) @ self._V.radii / 2

    def _is_straight(self, piece: Piece) -> bool:
        """It is judged by the half-widths of the integrand on it, plus their mean so far."""
        level = self._height(piece) + self._radius / (self._time + piece.length)
        return self._flow.is_straight(piece, level)

    @property
    def radius(self) -> Array:
        """About the half-widths of the integral."""
        last = self._open
        return self._radius if last is None else self._radius + last.length * self._height(last)

    def _close(self, piece: Piece) -> None:
        columns = (self._weight + piece.length / 2) * piece.start[: self._dim]
        block = columns[:, : self._V.n_generators]
        entries = len(self._blocks) * columns.size
        limits.require("entries", entries, "Enclosing the inputs' effect", "use a shorter time")
        self._blocks.append(block)
        self._block_radius = self._block_radius + np.abs(block).sum(axis=1)
        if others := self._V.others_under(columns):
            self._others = [_total(self._others + others)]
        self._radius = self._radius + piece.length * self._height(piece)
        self._error = self._error + error_of_trapezoid(piece)
        self._node, self._weight, self._open = piece.end, piece.length / 2, None
        self._time += piece.length

    def plus(self, center: Array, G: Array, box: Array, roundoff: Array) -> Form:
        """The integral so far, plus a zonotope, a box with these half-widths and round-off."""
        last, dim = self._open, self._dim
        nodes, error = [self._weight * self._node[:dim]], self._error
        if last is not None:
            half = last.length / 2
            nodes = [(self._weight + half) * last.start[:dim], half * last.end[:dim]]
            error = error + error_of_trapezoid(last)
        generators = [node[:, : self._V.n_generators] for node in nodes]
        G = np.hstack([*generators, G, np.diag(box + error[:dim] + roundoff)])
        require_finite(G)
        own = Generators(center, G[:, G.any(axis=0)], roundoff)
        zonotope = SharedGenerators(own, self._blocks, len(self._blocks), self._block_radius)
        others = [form for node in nodes for form in self._V.others_under(node)]
        return _total([*self._others, *others, zonotope])


def error_of_trapezoid(piece: Piece) -> Array:
    """The bound on the deviation is a parabola, whose mean is two thirds of its peak."""
    return 2 / 3 * piece.length * piece.deviation


def _total(forms: Sequence[Form]) -> Form:
    return reduce(partial(minkowski_sum, implicit=False), forms)


def with_constants(A: Array, constant: Array) -> Array:
    """The A of the state with further entries that stay constant, and act by these columns."""
    return np.pad(np.hstack([A, constant]), ((0, constant.shape[1]), (0, 0)))


def checked_flow(A: Array, dt: float, time: float) -> Flow:
    """The flow of A, if floating point can follow it for this time."""
    flow = Flow(A, dt)
    if ROUNDOFF * flow.rate * time > ACCURACY:
        raise DataError(
            f"The time is {flow.rate * time:.1e} times the plant's shortest time constant, so "
            "round-off would swamp the result: use a shorter time, or replace the fastest states "
            "by their steady values."
        )
    return flow


def _roundoff(flow: Flow, steps: int, magnitude: Array) -> Array:
    """Each product adds round-off, and each squaring on the way to e^(A dt) doubles it."""
    products = steps * (1 + flow.rate * flow.dt)
    return ROUNDOFF * products * magnitude


def held_step(A: Array, B: Array, V: Images, dt: float) -> tuple[Array, Array, Form]:
    """The exact A and B of one step under a held input, and an enclosure of the effect of V."""
    dim = len(A)
    with np.errstate(over="ignore", invalid="ignore"):
        flow = checked_flow(with_constants(A, np.column_stack([B, V.center])), dt, dt)
        held = flow.transition()[:dim]
        require_finite(held)
        integral = _Integral(flow, V)
        integral.advance()
        roundoff = _roundoff(flow, 1, integral.radius[:dim])
        effect = integral.plus(held[:, -1], np.zeros((dim, 0)), np.zeros(dim), roundoff)
    return held[:, :dim], held[:, dim:-1], effect


def tube(A: Array, X0: Form, V: Images, dt: float, steps: int) -> Iterator[Form]:
    """For k = 0, 1, ..., a set that holds all states from the time k dt to (k + 1) dt."""
    dim, first = len(A), Images(len(A), [(np.eye(len(A)), X0)])
    flow = checked_flow(with_constants(A, V.center[:, None]), dt, steps * dt)
    integral, radii = _Integral(flow, V), np.append(1.0, first.radii)
    # The first column is the path of the centre, and carries the constant 1 that c acts by.
    start = np.vstack([np.column_stack([first.center, first.columns]), np.eye(1, len(radii))])
    for step in range(steps):
        with np.errstate(over="ignore", invalid="ignore"):
            integral.advance()
            end = flow.transition() @ start
            pieces = _pieces(flow, start, end, radii, integral.radius)
            before = np.abs(start) @ radii
            magnitude = np.maximum(before, np.abs(flow.transition()) @ before) + integral.radius
            roundoff = _roundoff(flow, step + 1, magnitude[:dim])
            if first.n_generators == len(first.radii):
                center, G, box = zonotope_around(pieces, start, end, dt)
                form = integral.plus(center[:dim], G[:dim], box[:dim], roundoff)
            else:
                hull, box = _hull_around(pieces, start, first)
                rest = integral.plus(np.zeros(dim), np.zeros((dim, 0)), box, roundoff)
                form = _total([hull, rest])
        yield form
        start = end


def _pieces(flow: Flow, start: Array, end: Array, radii: Array, beside: Array) -> Iterator[Piece]:
    """The pieces of one step, judged by how far the curves are known to spread during it."""
    low, high = np.minimum(start[:, 0], end[:, 0]), np.maximum(start[:, 0], end[:, 0])
    width = np.maximum(np.abs(start[:, 1:]) @ radii[1:], np.abs(end[:, 1:]) @ radii[1:])

    def is_straight(piece: Piece) -> bool:
        nonlocal low, high, width
        low, high = np.minimum(low, piece.end[:, 0]), np.maximum(high, piece.end[:, 0])
        width = np.maximum(width, np.abs(piece.end[:, 1:]) @ radii[1:])
        return flow.is_straight(piece, (high - low) / 2 + width + beside + DECISIVE * np.abs(high))

    return flow.pieces(start, radii, is_straight)


def zonotope_around(
    pieces: Iterable[Piece], start: Array, end: Array, dt: float
) -> tuple[Array, Array, Array]:
    """The centre, the generators and the added box of a zonotope that holds the moving one.

    Each entry of each column is a middle, plus a slope times a number that runs from -1 to 1 over
    the step, plus a rest. This is the hull of Girard (2005) if there is only one piece.
    """
    slope, place, deviation = (end - start) / 2, -1.0, np.zeros(len(start))
    low = high = np.array([start + slope, start])  # what is left with the slope, and without it
    for piece in pieces:
        place += 2 * piece.length / dt
        rest = np.array([piece.end - place * slope, piece.end])
        low, high = np.minimum(low, rest), np.maximum(high, rest)
        deviation = np.maximum(deviation, piece.deviation)
    middles, rests = (high + low) / 2, (high - low) / 2
    is_sloped = np.abs(slope) + rests[0] <= _WIDEST_CHORD * rests[1]
    middle, rest = np.where(is_sloped, *middles), np.where(is_sloped, *rests)
    G = np.hstack([middle[:, 1:], slope * is_sloped])
    return middle[:, 0], G, rest.sum(axis=1) + deviation


def _hull_around(pieces: Iterable[Piece], start: Array, first: Images) -> tuple[Form, Array]:
    """The hull of the moving set at the ends of the pieces, and the box to be added to it."""
    nodes, deviation = [start], np.zeros(len(start))
    for piece in pieces:
        nodes.append(piece.end)
        limits.require_few_terms(len(nodes), "hull")
        deviation = np.maximum(deviation, piece.deviation)
    sets = (first.others_under(node[:-1, 1:])[0].shifted(node[:-1, 0]) for node in nodes)
    return reduce(partial(convex_hull, implicit=False), sets), deviation[:-1]


# The solutions of dx/dt = A x, cut into pieces that are provably close to straight lines. Matrices
# are only multiplied and compared entry by entry, never measured by a norm, so no bound depends on
# the units of the states. A is never inverted.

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
        self._A = sparse_if_quicker(A)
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
            bend = (
                peak @ np.abs(self._A @ (self._A @ node)) * (self.dt * 2.0 ** (level - 3)) ** 2 / 8
            )
            start, node = node, eighth @ node
            by_chords = np.maximum(by_chords, np.maximum(np.abs(start), np.abs(node)) + bend)
        return half @ half, np.maximum(first_half, np.fmin(by_product, by_chords))

    def piece(self, length: float, start: Array, end: Array, radii: Array | None) -> Piece:
        """The piece between these ends, for mixes whose weights are at most `radii` in size.

        A curve f is within length² / 8 times the largest |f''| of its chord, and f'' = A² f is
        itself a solution. Without `radii` nothing is mixed, and each curve has its own deviation.
        """
        peak = self._peak(math.ceil(math.log2(length / self.dt)))
        bend = np.abs(self._A @ (self._A @ start))
        if radii is not None:
            bend = bend @ radii
        return Piece(length, start, end, length**2 / 8 * peak @ bend)

    def is_straight(self, piece: Piece, size: Array) -> bool:
        """Whether the piece is close enough to its chord, for a set of these half-widths."""
        # Where the effects of other states cancel, an axis has no size by which to judge.
        is_still = size <= RELATIVE * self._inflow @ size
        is_close = (piece.deviation <= ACCURACY * size) | is_still
        return bool(is_close.all() and np.isfinite(piece.deviation).all())

    def pieces(
        self, start: Array, radii: Array | None, is_straight: Callable[[Piece], bool]
    ) -> Iterator[Piece]:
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
            if is_last or is_straight(piece):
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
    factor = sparse_if_quicker(matrix)
    # Products with a sparse factor come by columns, and sums across two layouts are slow.
    term = term_bound = np.eye(len(matrix), order="F" if issparse(factor) else "C")
    total = np.copy(term)
    total_bound = np.copy(term)
    order = 0
    while (term_bound > ONE_OPERATION / 4 * total_bound).any():
        check_budget()
        order += 1
        term = term @ factor / order
        term_bound = term_bound @ abs(factor) / order
        total += term
        total_bound += term_bound
    return total, total_bound
