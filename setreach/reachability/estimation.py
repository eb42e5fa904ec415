"""The two steps of set-membership estimation, on constrained zonotopes (Scott et al., 2016)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..numerics.arrays import Array, unit_rows
from ..numerics.linalg import block_diagonal
from ..numerics.lp import Program
from ..numerics.tolerance import DECISIVE, RELATIVE, ROUNDOFF
from ..sets import ConstrainedZonotope, ConvexSet, form_of, set_of
from ..sets.forms import Generators, Projection, as_zonotope


class Coefficients(NamedTuple):
    """The set {center + G β : A β = b, |β| <= 1}."""

    center: Array
    G: Array
    A: Array
    b: Array

    @classmethod
    def of(cls, region: ConvexSet) -> Coefficients:
        """The arrays of a bounded polyhedron that is not empty."""
        if (zonotope := as_zonotope(form_of(region))) is not None:
            G = zonotope.G[:, zonotope.G.any(axis=0)]
            return cls(zonotope.center, G, np.zeros((0, G.shape[1])), np.zeros(0))
        form = _boxed(form_of(region).projection)
        if not form.is_boxed:
            form = _cut_box(*region.bounds(), *form_of(region).halfspaces.inequalities)
        made = set_of(form, ConstrainedZonotope)
        return cls(made.center, made.generators, made.Ae, made.be)

    @property
    def magnitude(self) -> Array:
        """A bound on the size of each coordinate."""
        return np.abs(self.center) + np.abs(self.G).sum(axis=1)

    def widened(self, box: Array) -> Coefficients:
        """The set plus a box, and a share of its own width that is well within the tolerance.

        Noise at its very bounds can leave a single point, which round-off must not turn into none.
        """
        G, box = self.G.copy(), box + RELATIVE / 100 * np.abs(self.G).sum(axis=1)
        # A free generator along an axis just grows, which spares a new one.
        for j in np.flatnonzero((np.count_nonzero(G, axis=0) == 1) & ~self.A.any(axis=0)):
            axis = np.flatnonzero(G[:, j])[0]
            G[axis, j], box[axis] = abs(G[axis, j]) + box[axis], 0.0
        more = np.diag(box)[:, box > 0]
        A = np.pad(self.A, ((0, 0), (0, more.shape[1])))
        return Coefficients(self.center, np.hstack([G, more]), A, self.b)

    def to_set(self, roundoff: Array) -> ConstrainedZonotope:
        (A, lengths), ones = unit_rows(self.A), np.ones(self.G.shape[1])
        program = Program(A, self.b / lengths, self.b / lengths, -ones, ones)
        return set_of(Projection(self.center, self.G, program, roundoff), ConstrainedZonotope)


def _boxed(form: Projection) -> Projection:
    """The same set, with the bounds that the rows put on its variables written out."""
    if form.is_boxed or form.feasible is None:
        return form
    rows, axes = form.feasible, np.eye(form.program.size)
    floor, ceiling = -rows.maximize_each(-axes)[0], rows.maximize_each(axes)[0]
    program = Program(
        rows.A,
        rows.upper,
        rows.lower,
        np.maximum(floor - RELATIVE, rows.floor),
        np.minimum(ceiling + RELATIVE, rows.ceiling),
    )
    return Projection(form.center, form.matrix, program, form.roundoff)


def _cut_box(lower: Array, upper: Array, H: Array, h: Array) -> Projection:
    box = Generators.between(lower, np.maximum(lower, upper)).projection
    return box.restricted(H, np.full(len(h), -np.inf), h)


def _sum_of_images(terms: Sequence[tuple[Array, Coefficients]]) -> Coefficients:
    return Coefficients(
        np.sum([matrix @ part.center for matrix, part in terms], axis=0),
        np.hstack([matrix @ part.G for matrix, part in terms]),
        block_diagonal([part.A for _, part in terms]),
        np.concatenate([part.b for _, part in terms]),
    )


def predicted(
    states: ConstrainedZonotope, A: Array, B: Array, U: Coefficients, W: Coefficients, error: Array
) -> ConstrainedZonotope:
    """A states + B U + W, plus a box of the half-widths `error`.

    The round-off so far becomes a part of the set. Kept beside it, it would grow without end under
    an unstable plant, whereas the measurements keep the set small.
    """
    present = Coefficients.of(states)
    sizes = np.abs(A) @ present.magnitude + np.abs(B) @ U.magnitude + W.magnitude
    W = W.widened(error + ROUNDOFF * sizes + np.abs(A) @ form_of(states).roundoff)
    following = _sum_of_images([(A, present), (B, U), (np.eye(len(A)), W)])
    return following.to_set(ROUNDOFF * sizes)


def corrected(
    states: ConstrainedZonotope, C: Array, V: Coefficients, y: Array
) -> ConstrainedZonotope | None:
    """The states with y - C x in V, where y is no NaN; None if there are none."""
    present, (p, n), inherited = Coefficients.of(states), C.shape, form_of(states).roundoff
    roundoff = ROUNDOFF * (np.abs(C) @ present.magnitude + V.magnitude) + np.abs(C) @ inherited
    axes = np.eye(n + p)
    center, G, A, b = _sum_of_images([(axes[:, :n], present), (axes[:, n:], V.widened(roundoff))])
    for sensor, value in zip(np.hstack([C, np.eye(p)]), y, strict=True):
        row, miss = sensor @ G, value - sensor @ center
        if abs(miss) > (1 + DECISIVE) * np.abs(row).sum():
            return None
        if np.isnan(value) or not row.any():
            continue
        (row,), (length,) = unit_rows(row[None])
        A, b = np.vstack([A, row]), np.append(b, miss / length)
        # Adding a multiple of a constraint leaves the set as it is. This one is Kalman's gain. It
        # keeps the generators about as small as the set, and with them its tolerance.
        gain = G @ row
        center, G = center + gain * b[-1], G - np.outer(gain, row)
    found = Coefficients(center[:n], G[:n], A, b).to_set(inherited + ROUNDOFF * present.magnitude)
    return None if found.is_empty() else found


def by_facets(states: ConstrainedZonotope) -> ConstrainedZonotope:
    """The same set as a box that its facets cut, which forgets the constraints that do not bind."""
    form = form_of(states)
    H = form.halfspaces.minimal.inequalities[0]
    # The listed vertices lie just inside, so the offsets are taken from the set itself.
    exact = form_of(Coefficients.of(states).to_set(form.roundoff))
    margin = form.scale.per_axis() / 10
    h, (lower, upper) = exact.support(H) + np.abs(H) @ margin, exact.bounds
    cut = set_of(_cut_box(lower - margin, upper + margin, H, h), ConstrainedZonotope)
    return Coefficients.of(cut).to_set(form.roundoff)
