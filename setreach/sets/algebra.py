"""Exact operations on two sets, each by the cheapest representation that the operands allow."""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag

from ..numerics.arrays import Array, Indices, Mask, row_norms, unit_rows
from ..numerics.limits import CHEAP
from ..numerics.program import Program
from ..numerics.tolerance import DECISIVE, NEGLIGIBLE, NOMINAL_SIZE, RELATIVE, Scale, roundoff
from .forms import Form, Generators, Halfspaces, Lifted, Points
from .forms.halfspaces import is_well_conditioned
from .forms.polygon import polygon_sum
from .measure import as_zonotope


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


def _lifted_pair(first: Form, second: Form) -> tuple[Lifted, Lifted]:
    """Both sets in variables that stay near 1 where the two interact."""
    left, right = first.lifted, second.lifted
    size = float(max(left.scale.radius.max(), right.scale.radius.max()))
    return left.sized_for(size), right.sized_for(size)


def minkowski_sum(first: Form, second: Form, *, implicit: bool) -> Form:
    noise = first.noise + second.noise
    if isinstance(first, Generators) and isinstance(second, Generators):
        G = np.concatenate((first.G, second.G), axis=1)
        return Generators(first.center + second.center, G, noise + roundoff(first.center) / 8)
    for form, other in ((first, second), (second, first)):
        point = single_point(other)
        if point is not None:
            return form.shifted(point, other.noise)
    if (
        isinstance(first, Halfspaces)
        and isinstance(second, Halfspaces)
        and first.box
        and second.box
    ):
        lower, upper = np.add(first.box, second.box)
        return Halfspaces.between(lower, upper, noise + roundoff(np.abs(first.box).max(axis=0)) / 8)
    if first.dim > 3 and (left_box := as_zonotope(first)) and (right_box := as_zonotope(second)):
        return minkowski_sum(left_box, right_box, implicit=implicit)
    planar = first.dim == 2 and not implicit and first.is_bounded and second.is_bounded
    if planar or (not implicit and _few_vertices(first, second)):
        one, two = first.points, second.points
        if planar and min(len(one.V), len(two.V)) > 8:
            sums = polygon_sum(one.ring, two.ring)
        else:
            sums = (one.V[:, None] + two.V).reshape(-1, first.dim)
        noise = one.noise + two.noise + roundoff(np.abs(one.V).max(axis=0, initial=0.0)) / 8
        return Points(sums, np.vstack([one.rays, two.rays]), noise)
    left, right = _lifted_pair(first, second)
    center, noise = left.center + right.center, noise + roundoff(left.center) / 8
    scale = Scale.of(center, left.scale.radius + right.scale.radius, noise)
    matrix = np.hstack([left.matrix, right.matrix])
    return Lifted(center, matrix, _side_by_side(left, right), noise, scale)


def pontryagin_difference(first: Form, second: Form) -> Form:
    point = single_point(second)
    if point is not None:
        return first.shifted(-point, second.noise)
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
    quick_hull = isinstance(form, Points) and form.dim <= 4
    return isinstance(form, Halfspaces) or form.facet_estimate() <= CHEAP * (
        20 if quick_hull else 1
    )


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
    # The smaller set's variables describe the result most accurately.
    for form, other in ((first, second), (second, first)):
        if isinstance(other, Halfspaces) and not _is_dwarfed(other, form.lifted):
            A, b = other.inequalities
            reach = float(np.median(np.abs(b - A @ form.lifted.center))) if len(b) else 0.0
            lifted = form.lifted.sized_for(reach)
            return lifted.restricted(A, np.full(len(b), -np.inf), b, other.noise)
    return _overlap(*sorted(_lifted_pair(first, second), key=lambda form: form.scale.radius.sum()))


def _is_dwarfed(form: Halfspaces, other: Lifted) -> bool:
    if form.is_empty or not form.is_bounded:
        return False
    return bool(form.lifted.scale.radius.max() < NOMINAL_SIZE * other.scale.radius.max())


def _overlap(first: Lifted, second: Lifted) -> Lifted:
    """The intersection, as the image of the first set's variables."""
    dim = first.dim
    rows = np.hstack([np.eye(dim), -np.eye(dim)]) / np.sqrt(2)
    both = _lifted_product(first, second).restricted(rows, np.zeros(dim), np.zeros(dim))
    return Lifted(both.center[:dim], both.matrix[:dim], both.program, first.noise, first.scale)


def _lifted_product(first: Lifted, second: Lifted) -> Lifted:
    center, noise = np.append(first.center, second.center), max(first.noise, second.noise)
    return Lifted(
        center,
        block_diag(first.matrix, second.matrix),
        _side_by_side(first, second),
        noise,
        Scale.of(center, np.append(first.scale.radius, second.scale.radius), noise),
    )


def cartesian_product(first: Form, second: Form, *, implicit: bool) -> Form:
    noise = max(first.noise, second.noise)
    if isinstance(first, Generators) and isinstance(second, Generators):
        center = np.concatenate([first.center, second.center])
        return Generators(center, block_diag(first.G, second.G), noise)
    if implicit or not (_few_facets(first) and _few_facets(second)):
        return _lifted_product(*_lifted_pair(first, second))
    one, two = first.halfspaces, second.halfspaces
    return Halfspaces(
        block_diag(one.A, two.A),
        np.concatenate([one.b, two.b]),
        block_diag(one.Ae, two.Ae),
        np.concatenate([one.be, two.be]),
        max(one.noise, two.noise),
    )


def convex_hull(first: Form, second: Form, *, implicit: bool) -> Form:
    """The closed hull of the union."""
    if first.is_empty or second.is_empty:
        return second if first.is_empty else first
    noise = max(first.noise, second.noise)
    if not implicit and _few_vertices(first, second):
        one, two = first.points, second.points
        noise = max(one.noise, two.noise)
        return Points(np.vstack([one.V, two.V]), np.vstack([one.rays, two.rays]), noise)
    # Balas: y1 in λ P1 and y2 in (1 - λ) P2.
    left, right = _lifted_pair(first, second)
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


def inverse_image(form: Form, matrix: Array, offset: Array) -> Form | None:
    """{x : matrix x + offset in the set} in the set's own form, if the matrix is invertible."""
    if isinstance(form, Halfspaces) or matrix.shape[0] != matrix.shape[1]:
        return None
    if not is_well_conditioned(matrix):
        return None
    return form.shifted(-offset).image(np.linalg.inv(matrix).astype(float), np.zeros(form.dim))


def preimage(form: Form, matrix: Array, offset: Array) -> Form:
    """{x : matrix x + offset in the set}."""
    if not _few_facets(form):
        return _lifted_preimage(form.lifted, matrix, offset)
    outer, dim = form.halfspaces, matrix.shape[1]
    A, b = outer.inequalities
    rows, noise = A @ matrix, outer.noise + roundoff(offset)
    lengths = row_norms(rows)
    varying = np.ones(len(b), dtype=bool)
    if (lengths <= DECISIVE * np.abs(matrix).max()).any():
        if form.is_empty:
            return Halfspaces.empty(dim)
        varying, inside = _varying_rows(form, A, matrix, offset)
        if (A @ inside - b > form.scale.along(A) + noise)[~varying].any():
            return Halfspaces.empty(dim)
    noise /= float(lengths[varying].max(initial=0.0)) or 1.0
    return Halfspaces(rows[varying], (b - A @ offset)[varying], noise=noise)


def _varying_rows(form: Form, A: Array, matrix: Array, offset: Array) -> tuple[Mask, Array]:
    """Which unit rows change by more than the tolerance while matrix x + offset crosses the set,
    and such a point near the set, at which to judge the others."""
    scale, middle = form.scale, form.frame.origin
    units = np.where(scale.radius > scale.noise / RELATIVE, scale.radius, scale.radius.max() or 1.0)
    columns = unit_rows((matrix / units[:, None]).T)[0].T
    span, spread, _ = np.linalg.svd(columns, full_matrices=False)
    span = span[:, spread > NEGLIGIBLE * spread[0]]
    inside = offset + units * (span @ (((middle - offset) / units) @ span))
    slopes = row_norms(A * units @ span)
    blur = min(scale.noise, DECISIVE * float(units.max()))
    return slopes > RELATIVE * (np.abs(A) @ units) + blur, inside


def _lifted_preimage(form: Lifted, matrix: Array, offset: Array) -> Form:
    """Keep the part of the set in the range of the matrix, map it back, and add the kernel."""
    dim = matrix.shape[1]
    left, spread, right = np.linalg.svd(matrix)
    rank = int((spread > NEGLIGIBLE * spread[0]).sum())
    across, inverse = left[:, rank:].T, (right[:rank].T / spread[:rank]) @ left[:, :rank].T
    part = form.shifted(-offset).restricted(across, np.zeros(len(across)), np.zeros(len(across)))
    back = part.image(inverse, np.zeros(dim))
    length = max(float(back.scale.radius.max()), back.scale.noise / RELATIVE) or 1.0
    free = Program(np.zeros((0, dim - rank)), np.zeros(0))
    return minkowski_sum(back, Lifted(np.zeros(dim), length * right[rank:].T, free), implicit=True)


def section(form: Form, dims: Indices, values: Array, *, implicit: bool) -> Form:
    """The set where the coordinates `dims` have these values, in the other coordinates."""
    axes = np.eye(form.dim)
    others = np.delete(axes, dims, axis=0)
    if implicit or not _few_facets(form):
        return form.lifted.restricted(axes[dims], values, values).image(
            others, np.zeros(len(others))
        )
    return preimage(form, others.T, values @ axes[dims])
