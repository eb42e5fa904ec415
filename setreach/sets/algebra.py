"""Exact operations on two sets, each by the cheapest representation that the operands allow."""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag

from ..numerics.arrays import Array, Indices, row_norms, unit_rows
from ..numerics.limits import CHEAP
from ..numerics.program import Program
from ..numerics.tolerance import NEGLIGIBLE, roundoff
from .forms import Form, Generators, Halfspaces, Lifted, Points
from .forms.halfspaces import is_well_conditioned


def shifted(form: Form, shift: Array) -> Form:
    if isinstance(form, Generators):
        return Generators(form.center + shift, form.G, form.noise + roundoff(shift) / 8)
    return form.image(np.eye(form.dim), shift)


def single_point(form: Form) -> Array | None:
    """The set's only point, if its representation shows that it has only one."""
    if isinstance(form, Generators) and not form.G.any():
        return form.center
    if isinstance(form, Points) and len(form.V) == 1 and form.is_bounded:
        point: Array = form.V[0]
        return point
    return None


def _few_vertices(first: Form, second: Form) -> bool:
    if first.dim > 5 and not (isinstance(first, Points) and isinstance(second, Points)):
        return False
    counts = first.vertex_estimate(), second.vertex_estimate()
    return max(counts) <= 4 * CHEAP and counts[0] * counts[1] <= 100 * CHEAP


def _side_by_side(first: Lifted, second: Lifted) -> Program:
    one, two = first.program, second.program
    return Program(
        block_diag(one.A, two.A),
        np.concatenate([one.upper, two.upper]),
        np.concatenate([one.lower, two.lower]),
        np.concatenate([one.floor, two.floor]),
        np.concatenate([one.ceiling, two.ceiling]),
    )


def minkowski_sum(first: Form, second: Form, *, implicit: bool) -> Form:
    noise = first.noise + second.noise
    if isinstance(first, Generators) and isinstance(second, Generators):
        G = np.concatenate((first.G, second.G), axis=1)
        return Generators(first.center + second.center, G, noise + roundoff(first.center) / 8)
    for form, other in ((first, second), (second, first)):
        point = single_point(other)
        if point is not None and not (isinstance(form, Generators) and not implicit):
            return shifted(form, point)
    if not implicit and _few_vertices(first, second):
        one, two = first.points, second.points
        sums = (one.V[:, None] + two.V).reshape(-1, first.dim)
        noise += roundoff(np.abs(one.V).max(axis=0, initial=0.0)) / 8
        return Points(sums, np.vstack([one.rays, two.rays]), noise)
    left, right = first.lifted, second.lifted
    matrix, noise = np.hstack([left.matrix, right.matrix]), noise + roundoff(left.center) / 8
    return Lifted(left.center + right.center, matrix, _side_by_side(left, right), noise)


def pontryagin_difference(first: Form, second: Form) -> Form:
    point = single_point(second)
    if point is not None:
        return shifted(first, -point)
    if second.is_empty:
        return Halfspaces.everything(first.dim)
    outer = first.halfspaces
    Ae, lengths = unit_rows(outer.Ae)
    reach, above, below = second.support(outer.A), second.support(Ae), second.support(-Ae)
    if first.is_empty or np.isinf(reach).any():
        return Halfspaces.empty(first.dim)
    if len(Ae) and (above + below > 2 * (first.scale.along(Ae) + second.scale.along(Ae))).any():
        return Halfspaces.empty(first.dim)
    # The result can be a point, whose tolerance must still cover the operands' round-off.
    noise = outer.noise + second.scale.noise + NEGLIGIBLE * float(second.scale.radius.max())
    return Halfspaces(outer.A, outer.b - reach, Ae, outer.be / lengths - (above - below) / 2, noise)


def _few_facets(form: Form) -> bool:
    return isinstance(form, Halfspaces) or form.facet_estimate() <= CHEAP


def intersection(first: Form, second: Form, *, implicit: bool) -> Form:
    if not implicit and _few_facets(first) and _few_facets(second):
        one, two = first.halfspaces, second.halfspaces
        return Halfspaces(
            np.vstack([one.A, two.A]),
            np.concatenate([one.b, two.b]),
            np.vstack([one.Ae, two.Ae]),
            np.concatenate([one.be, two.be]),
            max(one.noise, two.noise),
        )
    for form, other in ((first, second), (second, first)):
        if isinstance(other, Halfspaces):
            A, b = other.inequalities
            return form.lifted.restricted(A, np.full(len(b), -np.inf), b, other.noise)
    # The smaller set's variables describe the result most accurately.
    small, large = sorted((first.lifted, second.lifted), key=lambda form: form.scale.radius.sum())
    return _coupled(small, large, np.eye(first.dim), np.zeros(first.dim))


def _coupled(first: Lifted, second: Lifted, matrix: Array, offset: Array) -> Lifted:
    """{x in first : matrix x + offset in second}."""
    pairs = _lifted_product(first, second)
    rows, lengths = unit_rows(np.hstack([-matrix, np.eye(second.dim)]))
    both = pairs.restricted(rows, offset / lengths, offset / lengths)
    return Lifted(both.center[: first.dim], both.matrix[: first.dim], both.program, first.noise)


def _lifted_product(first: Lifted, second: Lifted) -> Lifted:
    return Lifted(
        np.concatenate([first.center, second.center]),
        block_diag(first.matrix, second.matrix),
        _side_by_side(first, second),
        max(first.noise, second.noise),
    )


def cartesian_product(first: Form, second: Form, *, implicit: bool) -> Form:
    noise = max(first.noise, second.noise)
    if isinstance(first, Generators) and isinstance(second, Generators):
        center = np.concatenate([first.center, second.center])
        return Generators(center, block_diag(first.G, second.G), noise)
    if implicit or not (_few_facets(first) and _few_facets(second)):
        return _lifted_product(first.lifted, second.lifted)
    one, two = first.halfspaces, second.halfspaces
    return Halfspaces(
        block_diag(one.A, two.A),
        np.concatenate([one.b, two.b]),
        block_diag(one.Ae, two.Ae),
        np.concatenate([one.be, two.be]),
        noise,
    )


def convex_hull(first: Form, second: Form, *, implicit: bool) -> Form:
    """The closed hull of the union."""
    if first.is_empty or second.is_empty:
        return second if first.is_empty else first
    noise = max(first.noise, second.noise)
    if not implicit and _few_vertices(first, second):
        one, two = first.points, second.points
        return Points(np.vstack([one.V, two.V]), np.vstack([one.rays, two.rays]), noise)
    # Balas: y1 in λ P1 and y2 in (1 - λ) P2.
    left, right = first.lifted, second.lifted
    assert left.feasible is not None and right.feasible is not None
    (A1, b1), (A2, b2) = left.feasible.one_sided(), right.feasible.one_sided()
    box = _side_by_side(left, right)
    program = Program(
        np.column_stack([block_diag(A1, A2), np.concatenate([-b1, b2])]),
        np.concatenate([np.zeros(len(b1)), b2]),
        floor=np.append(np.minimum(box.floor, 0.0), 0.0),
        ceiling=np.append(np.maximum(box.ceiling, 0.0), 1.0),
    )
    matrix = np.column_stack([left.matrix, right.matrix, left.center - right.center])
    return Lifted(right.center, matrix, program, noise)


def preimage(form: Form, matrix: Array, offset: Array) -> Form:
    """{x : matrix x + offset in the set}."""
    rows, dim = matrix.shape
    if rows == dim and not isinstance(form, Halfspaces) and is_well_conditioned(matrix):
        return shifted(form, -offset).image(np.linalg.inv(matrix), np.zeros(dim))
    if not _few_facets(form):
        # Keep the part of the set in the range of the matrix, map it back, and add the kernel.
        left, spread, right = np.linalg.svd(matrix)
        rank = int((spread > NEGLIGIBLE * spread[0]).sum())
        across, inverse = left[:, rank:].T, (right[:rank].T / spread[:rank]) @ left[:, :rank].T
        part = form.lifted.restricted(across, across @ offset, across @ offset)
        back = part.image(inverse, -inverse @ offset)
        length = float(back.scale.radius.max()) or 1.0
        free = Program(np.zeros((0, dim - rank)), np.zeros(0))
        return minkowski_sum(
            back, Lifted(np.zeros(dim), length * right[rank:].T, free), implicit=True
        )
    outer = form.halfspaces
    A, b = outer.inequalities
    rows_in_x, b = A @ matrix, b - A @ offset
    constant = row_norms(rows_in_x) <= NEGLIGIBLE * row_norms(np.abs(A) @ np.abs(matrix))
    # A normal that should be an axis carries round-off in its other entries.
    constant |= row_norms(rows_in_x) <= NEGLIGIBLE / 100 * np.abs(matrix).max()
    if (b[constant] < 0).any():
        allowed = form.scale.along(A[constant]) + roundoff(offset)
        if (b[constant] < -allowed).any():
            return Halfspaces.empty(dim)
    lengths = row_norms(rows_in_x[~constant])
    noise = (outer.noise + roundoff(offset)) / float(lengths.max(initial=0.0) or 1.0)
    return Halfspaces(rows_in_x[~constant], b[~constant], noise=noise)


def section(form: Form, dims: Indices, values: Array, *, implicit: bool) -> Form:
    """The set where the coordinates `dims` have these values, in the other coordinates."""
    axes = np.eye(form.dim)
    others = np.delete(axes, dims, axis=0)
    if implicit or not _few_facets(form):
        return form.lifted.restricted(axes[dims], values, values).image(
            others, np.zeros(len(others))
        )
    return preimage(form, others.T, values @ axes[dims])
