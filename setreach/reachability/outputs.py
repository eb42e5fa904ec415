"""Enclosures of the outputs y = C x of a known plant, which build no set of the states.

With the rows L_k = C A^k, or L(t) = C e^(A t), the outputs are

    L_k X0 + L_0 V + ... + L_(k-1) V,    or    L(t) X0 + ∫ L(s) V ds,  with s from 0 to t.

The rows solve the adjoint equation, so a step moves only as many vectors as there are outputs
(Girard et al., 2006). Between the samples they stay near their chords, by the bound that
`continuous` has for the states.

Steps are taken in batches, whose rows are stacked: row i p + j belongs to step i and output j of p.
A zonotope is the matrix [c G] of its centre and generators, and is stacked likewise.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..numerics.arrays import Array
from ..numerics.linalg import sparse_if_quicker
from ..numerics.tolerance import ROUNDOFF
from ..runtime import limits
from ..runtime.budget import check_budget
from ..sets.forms import Generators
from .continuous import (
    ACCURACY,
    Flow,
    Images,
    Piece,
    SharedGenerators,
    checked_flow,
    error_of_trapezoid,
    require_finite,
    with_constants,
    zonotope_around,
)

_ROWS_AT_ONCE = 128
_TRIAL_ERRORS = 4
_MATRICES_OF_A_FLOW = 20  # at a few lengths of time, with those that their series need


def discrete_outputs(A: Array, C: Array, X0: Images, V: Images, steps: int) -> Iterator[Generators]:
    """For k = 0, ..., `steps`, a zonotope around the outputs of x+ = A x + v at step k."""
    p = len(C)
    x_size = X0.center_terms + _spread(X0)
    v_size = V.center_terms + _spread(V)
    sums = _Sums(p, steps, X0, V)
    nothing = np.zeros((p, 1))
    of_X0 = _image(C, X0, X0.center, p)
    yield from sums.after(of_X0, ROUNDOFF * np.abs(C) @ x_size, nothing, nothing[:, 0])
    for batch in _adjoint(A, C, steps, 1.0):
        with np.errstate(over="ignore", invalid="ignore"):
            of_X0 = _image(batch.end, X0, X0.center, p)
            of_V = _image(batch.start, V, V.center, p)
            sets = sums.after(of_X0, batch.end_error @ x_size, of_V, batch.start_error @ v_size)
        yield from sets


def continuous_outputs(
    A: Array, C: Array, X0: Images, V: Images, dt: float, steps: int
) -> Iterator[Generators]:
    """For k = 0, 1, ..., a zonotope around the outputs of dx/dt = A x + v from k dt to (k + 1) dt.

    The state is measured from the centre of X0, so that a plant at rest there has nothing to bend.
    A last entry of each row adds up how far the centre's output has moved.
    """
    limits.require("entries", _MATRICES_OF_A_FLOW * A.size, "Following A", "reduce the model")
    sums = _Sums(len(C), steps, X0, V)
    rate = A @ X0.center + V.center
    rate_error = ROUNDOFF * (np.abs(A) @ X0.center_terms + V.center_terms)
    with np.errstate(over="ignore", invalid="ignore"):
        flow = checked_flow(with_constants(A, rate[:, None]).T, dt, steps * dt)
        F = flow.transition().T
    # Each squaring on the way to F doubles its round-off.
    for batch in _adjoint(F, np.pad(C, ((0, 0), (0, 1))), steps, 1 + flow.rate * dt):
        with np.errstate(over="ignore", invalid="ignore"):
            sets = _Span(flow, batch, C, X0, V, sums).sets(rate_error)
        yield from sets


def _spread(S: Images) -> Array:
    """On each axis, at least the distance of any point of the set from its centre."""
    return np.abs(S.columns) @ S.radii


def _image(L: Array, S: Images, center: Array, p: int) -> Array:
    """Zonotopes around L S, with S moved to this centre. They have the exact bounds.

    A term that is no zonotope gives the box around its image, so only its support is needed.
    """
    columns = L @ S.columns
    require_finite(columns)
    c = L @ center
    G = [columns[:, : S.n_generators]]
    for form, rows in S.others_with(columns):
        upper = form.support(rows)
        lower = -form.support(-rows)
        c = c + (upper + lower) / 2
        G.append(_boxes((upper - lower) / 2, p))
    return np.column_stack([c, *G])


def _boxes(half_widths: Array, p: int) -> Array:
    """The generators of one box for each step."""
    return (half_widths.reshape(-1, p, 1) * np.eye(p)).reshape(-1, p)


def _radius(Z: Array) -> Array:
    return np.abs(Z[:, 1:]).sum(axis=1)


class _Batch(NamedTuple):
    """The rows L before and after some steps, and the round-off in each of their entries."""

    steps: range
    start: Array
    end: Array
    start_error: Array
    end_error: Array


def _adjoint(F: Array, C: Array, steps: int, products: float) -> Iterator[_Batch]:
    """The rows L_k = C F^k. One step has as much round-off as this many products.

    Each step adds round-off in proportion to its terms, as for the states. But a mode that C does
    not see can carry that much further than it carries the rows. The worst case would compound even
    under a rotation, so a few random errors, far larger than the true one, are carried along.
    The round-off in F itself is the same at each step, so k steps add up k times as much. Random
    errors add up only to √k times as much, so they grow by that factor.
    """
    p, n = C.shape
    F_T = sparse_if_quicker(F.T.copy())  # stored by rows, it multiplies few columns twice as fast
    F_sizes = np.abs(F)
    rng = np.random.default_rng(0)
    L = C[None]
    errors = ROUNDOFF * np.abs(L)
    trials = np.zeros((1, n, p * _TRIAL_ERRORS))
    done = 0
    while done < steps:
        # The first batches are short, since their steps need the most pieces.
        count = min(max(1, min(done, _ROWS_AT_ONCE // p)), steps - done)
        with np.errstate(over="ignore", invalid="ignore"):
            L = _run(F_T, L[-1].T, np.zeros((count, n, p))).swapaxes(1, 2)
            start = L[:-1].reshape(-1, n)
            fresh = (ROUNDOFF * products * np.abs(start) @ F_sizes).reshape(count, p, n)
            drawn = rng.uniform(-2, 2, (count, _TRIAL_ERRORS, p, n))
            k = np.arange(done + 1, done + count + 1)[:, None, None]
            drawn *= (np.sqrt(k) * fresh)[:, None]
            trials = _run(F_T, trials[-1], drawn.reshape(count, -1, n).swapaxes(1, 2))
            carried = np.abs(trials[1:].swapaxes(1, 2), order="C").reshape(drawn.shape).max(axis=1)
            errors = np.concatenate([errors[-1:], k * fresh + carried])
        require_finite(errors)
        parts = (part.reshape(-1, n) for part in (L[1:], errors[:-1], errors[1:]))
        yield _Batch(range(done, done + count), start, *parts)
        done += count


def _run(F: Array, first: Array, inputs: Array) -> Array:
    """The solution of x+ = F x + u, with the first x included."""
    states = [first]
    for u in inputs:
        check_budget()
        states.append(F @ states[-1] + u)
    return np.array(states)


class _Span:
    """The outputs at all times within the steps of one batch, which are cut into the same pieces.

    As for the states, the image of X0 moves along chords, and the trapezoidal rule overestimates
    the integral of V less its centre.
    """

    def __init__(
        self, flow: Flow, batch: _Batch, C: Array, X0: Images, V: Images, sums: _Sums
    ) -> None:
        self._flow = flow
        self._batch = batch
        self._C = C
        self._X0 = X0
        self._V = V
        self._sums = sums
        # An error in the entries of a row moves its output by these factors.
        self._x_size = np.append(_spread(X0), 1.0)
        self._v_size = np.append(_spread(V), 0.0)
        self._first = self._of_X0(batch.start)
        self._last = self._of_X0(batch.end)
        terms = np.abs(batch.start) @ (self._x_size + np.abs(flow.transition().T) @ self._x_size)
        # Where the terms of an output cancel, it has no size of its own by which to judge.
        self._size = np.maximum(self._extent(self._first), self._extent(self._last))
        self._size += ACCURACY * terms
        # The integral within each step so far. Its half-width includes that of earlier batches.
        self._nodes = [self._of_V(batch.start)]
        self._weights = [0.0]
        self._area = np.tile(sums.radius, len(batch.steps))
        self._time = np.repeat(batch.steps, len(C)) * flow.dt
        self._error = np.zeros(len(batch.start))
        self._mass = np.zeros(batch.start.T.shape)  # at least the integral of |L|

    def _of_X0(self, L: Array) -> Array:
        """The image of X0 under these rows, measured from the first output of its centre."""
        Z = _image(L[:, :-1], self._X0, 0 * self._X0.center, len(self._C))
        Z[:, 0] += L[:, -1]
        return Z

    def _of_V(self, L: Array) -> Array:
        """The integrand: the image of V less its centre."""
        return _image(L[:, :-1], self._V, 0 * self._V.center, len(self._C))

    def _extent(self, Z: Array) -> Array:
        """About the half-width of what the image of X0 has swept on its way to Z."""
        return np.abs(Z[:, 0] - self._first[:, 0]) / 2 + _radius(Z)

    def _is_straight(self, piece: Piece) -> bool:
        """Whether the rows are close enough to their chords, by what that does to the outputs."""
        L = piece.end.T
        size = np.maximum(self._size, self._extent(self._of_X0(L))) + self._area
        height = (_radius(self._nodes[-1]) + _radius(self._of_V(L))) / 2
        level = height + self._area / (self._time + piece.length)
        level += ACCURACY * np.abs(L) @ self._v_size
        is_close = self._x_size @ piece.deviation <= ACCURACY * size
        is_close &= self._v_size @ piece.deviation <= ACCURACY * level
        return bool(is_close.all())

    def _pieces(self) -> Iterator[Piece]:
        """The pieces of the image of X0. Each also adds its trapezoid to the integral."""
        start = self._first
        for piece in self._flow.pieces(self._batch.start.T, None, self._is_straight):
            node = self._of_V(piece.end.T)
            self._sums.require_room(len(self._nodes) * node.size)
            self._area += piece.length * (_radius(self._nodes[-1]) + _radius(node)) / 2
            self._time += piece.length
            self._error += self._v_size @ error_of_trapezoid(piece)
            self._mass += piece.length * (np.abs(piece.start) + piece.deviation + np.abs(piece.end))
            self._weights[-1] += piece.length / 2
            self._weights.append(piece.length / 2)
            self._nodes.append(node)
            end = self._of_X0(piece.end.T)
            yield Piece(piece.length, start, end, self._x_size @ piece.deviation)
            start = end

    def sets(self, rate_error: Array) -> list[Generators]:
        """One set for each step, where the centre's rate is known to this error."""
        batch = self._batch
        C = self._C
        dt = self._flow.dt
        c, G, box = zonotope_around(self._pieces(), self._first, self._last, dt)
        c = c + np.tile(C @ self._X0.center, len(batch.steps))
        moving = np.column_stack([c, G])
        terms = [weight * node for weight, node in zip(self._weights, self._nodes, strict=True)]
        added = np.column_stack([sum(Z[:, 0] for Z in terms), *(Z[:, 1:] for Z in terms)])
        error = np.maximum(batch.start_error, batch.end_error)
        of_center = np.tile(ROUNDOFF * np.abs(C) @ self._X0.center_terms, len(batch.steps))
        roundoff = error @ self._x_size + of_center
        added_roundoff = dt * error @ self._v_size + rate_error @ self._mass[:-1]
        return self._sums.after(moving, roundoff, added, added_roundoff, box, self._error)


class _Sums:
    """The sum of the zonotopes that the steps add, whose generators all later sets share."""

    def __init__(self, p: int, steps: int, X0: Images, V: Images) -> None:
        self._p = p
        self._blocks: list[Array] = []
        self._entries = 0
        self._steps = 0
        self._totals = np.zeros((4, p))  # the centre, the half-widths, a box and the round-off
        if p > 1:
            self.require_room(steps * p * (len(X0.radii) + len(V.radii) + p))

    @property
    def radius(self) -> Array:
        """The half-widths of the sum so far."""
        return self._totals[1]

    def require_room(self, entries: int) -> None:
        """Refuse to keep so many more numbers, if that is too many."""
        cheaper = "use fewer steps, or one row of C at a time"
        limits.require("entries", self._entries + entries, "Keeping the outputs' sets", cheaper)

    def after(
        self,
        own: Array,
        own_roundoff: Array,
        added: Array,
        added_roundoff: Array,
        own_box: Array | float = 0.0,
        added_box: Array | float = 0.0,
    ) -> list[Generators]:
        """For each step, its own zonotope plus the sum up to and with what it adds.

        Either comes with the half-widths of its round-off, and of a box that belongs to it.
        """
        p = self._p
        count = len(own) // p
        news = np.broadcast_arrays(added[:, 0], _radius(added), added_box, added_roundoff)
        totals = self._totals[:, None] + np.reshape(news, (4, count, p)).cumsum(axis=1)
        self._totals = totals[:, -1]
        self._steps += count
        center, radius, box, roundoff = totals.reshape(4, -1)
        # Adding up has round-off too.
        size = np.abs(center) + radius + np.abs(own).sum(axis=1)
        roundoff = roundoff + own_roundoff + ROUNDOFF * self._steps * size
        center = center + own[:, 0]
        box = box + own_box + roundoff
        require_finite(size + box)
        if p == 1:  # an interval needs only one generator
            G = (radius + _radius(own) + box).reshape(count, 1, 1)
            return list(map(Generators, center[:, None], G, roundoff[:, None]))
        G = _by_step(np.hstack([own[:, 1:], _boxes(box, p)]), p)
        blocks = _by_step(added[:, 1:], p)
        self.require_room(G.size + blocks.size)
        self._entries += G.size + blocks.size
        owns = map(Generators, center.reshape(count, p), G, roundoff.reshape(count, p))
        sets: list[Generators] = []
        for zonotope, block, shared in zip(owns, blocks, radius.reshape(count, p), strict=True):
            self._blocks.append(block)
            sets.append(SharedGenerators(zonotope, self._blocks, len(self._blocks), shared))
        return sets


def _by_step(G: Array, p: int) -> Array:
    """One matrix of generators for each step, without those that are zero in all."""
    G = G[:, G.any(axis=0)]
    return G.reshape(len(G) // p, p, G.shape[1])
