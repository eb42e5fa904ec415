"""Pre-images under affine maps, and sections."""

from __future__ import annotations

import numpy as np

from ..numerics.arrays import Array, Indices, Mask, row_norms, unit_rows
from ..numerics.linear import accurate_inverse, echelon_basis
from ..numerics.program import Program
from ..numerics.tolerance import (
    DECISIVE,
    NEGLIGIBLE,
    RELATIVE,
    ROUNDOFF,
    UNSIZED,
    pulled_back_roundoff,
)
from ..numerics.units import column_sizes
from ..numerics.zeros import product_without_roundoff, without_roundoff
from . import algebra, curved_algebra
from .forms import Form, Halfspaces, Projection
from .forms.projection import implicit_sum


def inverse_image(form: Form, matrix: Array, offset: Array) -> Form | None:
    """{x : matrix x + offset in the set} in the set's own form, if the matrix is invertible."""
    inverse = None if isinstance(form, Halfspaces) else accurate_inverse(matrix)
    if inverse is None:
        return None
    made = form.shifted(-offset).image(inverse, np.zeros(form.dim))
    if isinstance(form, Projection) and isinstance(made, Projection) and form.listed is not None:
        made.listed = _preimage_of_rows(form.listed, matrix, offset)
    return made


def preimage(form: Form, matrix: Array, offset: Array) -> Form:
    """{x : matrix x + offset in the set}."""
    if not form.is_polyhedral:
        return curved_algebra.inverse_image(form, matrix, offset)
    if algebra.has_few_facets(form):
        return _preimage_of_rows(form.halfspaces, matrix, offset)
    return _implicit_preimage(form.projection, matrix, offset)


def _preimage_of_rows(form: Halfspaces, matrix: Array, offset: Array) -> Halfspaces:
    (A, b), (outputs, dim) = form.inequalities, matrix.shape
    # BLAS rounds a row by where it stands. Equal rows must stay equal for an intersection to merge
    # them, or the loop S = S & S.preimage(F) doubles its rows.
    products = np.einsum("ij,jk->ik", A, matrix)
    rows = without_roundoff(products, np.abs(A) @ np.abs(matrix), NEGLIGIBLE)
    fresh = ROUNDOFF * np.abs(offset)
    varying = np.ones(len(b), dtype=bool)
    if _may_be_constant(A, matrix, form.units):
        if form.is_empty:
            return Halfspaces.empty(dim)
        varying, inside = _varying_rows(form, A, matrix, offset)
        allowed = form.scale.along(A) + np.abs(A) @ (fresh + ROUNDOFF * np.abs(inside))
        if (A @ inside - b > allowed)[~varying].any():
            return Halfspaces.empty(dim)
    # A square matrix can be applied again and again, so there the round-off must not compound.
    roundoff = pulled_back_roundoff(matrix, form.roundoff)
    if outputs > dim or offset.any():
        lengths = np.abs(A[varying]) @ form.units
        errors = np.abs(A[varying]) @ (fresh + form.roundoff * (outputs > dim)) / lengths
        roundoff = np.maximum(roundoff, _roundoff_on_axes(rows[varying] / lengths[:, None], errors))
    return Halfspaces(rows[varying], (b - A @ offset)[varying], roundoff=roundoff)


def _roundoff_on_axes(rows: Array, errors: Array) -> Array:
    """For each axis, the step that best accounts for these errors in the rows' offsets."""
    slopes, lengths = unit_rows(np.abs(rows.T))
    return slopes @ errors / lengths


def _may_be_constant(A: Array, matrix: Array, units: Array) -> bool:
    """Whether some row hardly changes over the range of the matrix. It takes no LP."""
    columns = unit_rows((matrix / units[:, None]).T)[0].T
    return bool((row_norms(unit_rows(A * units)[0] @ columns) <= DECISIVE).any())


def _varying_rows(form: Form, A: Array, matrix: Array, offset: Array) -> tuple[Mask, Array]:
    """Which unit rows change by more than the tolerance while matrix x + offset crosses the set,
    and such a point near the set, at which to judge the others."""
    frame = form.frame
    is_wide = frame.basis.any(axis=1) | frame.lines.any(axis=1)
    changes = product_without_roundoff(A, matrix, RELATIVE) != 0
    if not form.is_bounded or not is_wide.all():
        # The set gives some axes no length, so only cancellation shows that a row is constant.
        return changes.any(axis=1), offset
    units = form.scale.radius
    columns = unit_rows((matrix / units[:, None]).T)[0].T
    span, spread, _ = np.linalg.svd(columns, full_matrices=False)
    span = span[:, spread > NEGLIGIBLE * spread[0]]
    inside = offset + units * (span @ (((frame.origin - offset) / units) @ span))
    roundoff = np.minimum(form.scale.roundoff, DECISIVE * units)
    varying = row_norms(A * units @ span) > np.abs(A) @ (RELATIVE * units + roundoff)
    return varying & changes.any(axis=1), inside


def _implicit_preimage(form: Projection, matrix: Array, offset: Array) -> Form:
    """Keep the part of the set in the range of the matrix, map it back, and add its null space."""
    dim = matrix.shape[1]
    columns = column_sizes(matrix)
    even, rows = unit_rows(matrix / columns)
    left, spread, right = np.linalg.svd(even)
    rank = int((spread > NEGLIGIBLE * spread[0]).sum())
    across, dependent = echelon_basis(left[:, rank:])
    null_space, free = echelon_basis(right[rank:].T)
    across, null_space = (
        without_roundoff(part, np.ones(1), RELATIVE) for part in (across, null_space)
    )
    # What is left of the matrix without the dependent rows and the free columns is invertible.
    kept = np.ix_(np.delete(np.arange(dim), free), np.delete(np.arange(form.dim), dependent))
    inverse = np.zeros((dim, form.dim))
    inverse[kept] = np.linalg.inv(even.T[kept].T)
    inverse = without_roundoff(inverse, np.abs(inverse).max(), ROUNDOFF) / columns[:, None] / rows
    zeros = np.zeros(len(dependent))
    part = form.shifted(-offset).restricted(across.T / rows, zeros, zeros)
    unconstrained = Program(np.zeros((0, len(free))), np.zeros(0))
    lines = Projection(np.zeros(dim), UNSIZED * null_space / columns[:, None], unconstrained)
    return implicit_sum([part.image(inverse, np.zeros(dim)), lines])


def section(form: Form, dims: Indices, values: Array, *, implicit: bool) -> Form:
    """The set where the coordinates `dims` have these values, in the other coordinates."""
    axes = np.eye(form.dim)
    others = np.delete(axes, dims, axis=0)
    if form.is_polyhedral and (implicit or not algebra.has_few_facets(form)):
        cut = form.projection.restricted(axes[dims], values, values)
        return cut.image(others, np.zeros(len(others)))
    return preimage(form, others.T, values @ axes[dims])
