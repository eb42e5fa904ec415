"""Exact operations on two sets of which one is curved, each in the form that can answer most."""

from __future__ import annotations

from functools import reduce

import numpy as np

from ..numerics.arrays import Array, row_norms
from ..numerics.tolerance import NEGLIGIBLE, ONE_OPERATION, RELATIVE
from . import algebra, preimage
from .forms import (
    BallDifference,
    BallImage,
    Cylinders,
    Erosion,
    Form,
    Halfspaces,
    HullOfSets,
    Overlap,
    Points,
    Preimage,
    Product,
    QuadricSet,
    Sum,
)

MOST_SUBTRACTED_VERTICES = 256
"""Up to this many vertices, a polytope is subtracted from an ellipsoid vertex by vertex."""


def is_plainly_empty(form: Form) -> bool:
    """Whether the set is empty. An operation on curved sets that shows it gives a polyhedron."""
    return not form.is_pending and form.is_empty


def minkowski_sum(first: Form, second: Form) -> Form:
    if is_plainly_empty(first) or is_plainly_empty(second):
        return Halfspaces.empty(first.dim)
    if isinstance(first, BallImage) and isinstance(second, BallImage):
        for one, other in ((first, second), (second, first)):
            if (ratio := other.ratio_to(one)) is not None:
                roundoff = one.roundoff + other.roundoff + ONE_OPERATION * np.abs(one.center)
                return BallImage(one.center + other.center, one.root * (1 + ratio), roundoff)
    return Sum([first, second])


def cartesian_product(first: Form, second: Form) -> Form:
    if is_plainly_empty(first) or is_plainly_empty(second):
        return Halfspaces.empty(first.dim + second.dim)
    return Product(first, second)


def convex_hull(first: Form, second: Form) -> Form:
    return first if first is second else HullOfSets([first, second])


def as_cylinders(form: Form) -> Cylinders | None:
    """The set by linear and quadratic constraints, if it has few of them."""
    if isinstance(form, QuadricSet):
        return form.cylinders
    if isinstance(form, BallImage):
        return Cylinders.of_ellipsoid(form)
    if isinstance(form, Product):
        one, two = map(as_cylinders, form.factors)
        if one is None or two is None:
            return None
        cover = algebra.cartesian_product(one.cover, two.cover, implicit=False).halfspaces
        left, right = np.vsplit(np.eye(form.dim), [one.cover.dim])
        parts = [
            part.pulled_back(cover, rows, np.zeros(len(rows)))
            for part, rows in ((one, left), (two, right))
        ]
        return Cylinders.joined(cover, parts)
    if form.is_polyhedral and algebra.has_few_facets(form):
        return Cylinders.of_rows(form.halfspaces)
    return None


def intersection(first: Form, second: Form) -> Form:
    if first is second:
        return first
    if is_plainly_empty(first) or is_plainly_empty(second):
        return Halfspaces.empty(first.dim)
    if isinstance(first, BallImage) and isinstance(second, BallImage):
        for one, other in ((first, second), (second, first)):
            if other.holds(one):
                return one
    left = as_cylinders(first)
    right = as_cylinders(second)
    if left is None or right is None:
        return Overlap([first, second])
    cover = algebra.intersection(left.cover, right.cover, implicit=False).halfspaces
    return Cylinders.joined(cover, [left, right]).as_form()


def inverse_image(form: Form, matrix: Array, offset: Array) -> Form:
    """{x : matrix x + offset in the set}, for any matrix."""
    cylinders = as_cylinders(form)
    if cylinders is None:
        return Preimage(form, matrix, offset)
    cover = preimage.preimage(cylinders.cover, matrix, offset).halfspaces
    made = cylinders.pulled_back(cover, matrix, offset).as_form()
    is_point = not made.is_empty and made.is_bounded and not made.frame.rank
    if isinstance(form, BallImage) and is_point:  # a slice of an ellipsoid is always one
        return BallImage(made.frame.origin, np.zeros((made.dim, 0)), made.scale.roundoff)
    return made


def pontryagin_difference(first: Form, second: Form) -> Form:
    """For a curved first set and a second one that is not empty."""
    if isinstance(first, Erosion):  # (A - B) - C is A - (B + C)
        whole, margin = first.parts
        return algebra.pontryagin_difference(
            whole, algebra.minkowski_sum(margin, second, implicit=False)
        )
    if not second.is_bounded and first.is_bounded:
        return Halfspaces.empty(first.dim)
    if isinstance(first, BallImage) and isinstance(second, BallImage):
        return _difference_of_ellipsoids(first, second)
    if isinstance(first, Sum) and first.is_bounded:  # (A + B) - B is A
        for i, part in enumerate(first.parts):
            if part is second:
                others = first.parts[:i] + first.parts[i + 1 :]
                return reduce(lambda a, b: algebra.minkowski_sum(a, b, implicit=False), others)
    cylinders = as_cylinders(first)
    if cylinders is None or not second.is_bounded:
        return Erosion(first, second)
    if second.vertex_estimate() > MOST_SUBTRACTED_VERTICES:
        return Erosion(first, second)
    # A convex set holds x + T if it holds each x + vertex.
    cover = algebra.pontryagin_difference(cylinders.cover, second).halfspaces
    same = np.eye(first.dim)
    copies = [cylinders.pulled_back(cover, same, vertex) for vertex in second.points.V]
    return Cylinders.joined(cover, copies).as_form()


def _difference_of_ellipsoids(first: BallImage, second: BallImage) -> Form:
    center = first.center - second.center
    frame = first.frame
    if not first.holds(second.shifted(center)):
        return Halfspaces.empty(first.dim)
    # The result can be a point, whose tolerance must still cover the operands' round-off.
    roundoff = first.scale.roundoff + second.scale.roundoff + NEGLIGIBLE * first.radius
    local = frame.dual @ second.root
    turn = np.linalg.svd(local)[0] if local.size else np.eye(frame.rank)
    axes = row_norms(turn.T @ local)
    if axes.max(initial=1.0 * (not frame.rank)) >= 1 - RELATIVE / 10 - frame.local_roundoff:
        return Points(center[None], roundoff=roundoff)
    if np.ptp(axes) <= NEGLIGIBLE:
        return BallImage(center, first.root * (1 - axes.max()), roundoff)
    return BallDifference(BallImage(center, frame.basis @ turn, roundoff), axes)
