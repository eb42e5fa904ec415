"""Round-off in zeros: the one rule, which docs/tolerances.md states.

The segment from (0, 0) to (6e-17, 1) is upright with round-off, or a diagonal in units that are
1e16 apart. Users meet the first daily and the second never. So an entry is set to zero

- where a sum of products cancels, if it is round-off beside the terms, and
- where numbers come in, if it is round-off beside the largest of its row or point.

An entry that comes in is kept all the same if it shows against the set's own size on its axis. That
is what lets a weak coupling survive between axes that are 1e12 apart. Finding that size can take
LPs, so it is passed as a function, which is called only if there is an entry to judge.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeAlias

import numpy as np

from ..errors import DataError
from .arrays import Array, Mask, distinct_rows, reciprocals
from .scaling import units_of_rows
from .tolerance import LARGEST_RESIDUE, ROUNDOFF, SOLVER, UNSIZED

Sizes: TypeAlias = Callable[[], Array]
"""How large a set's coordinates get on each axis; 0 where it has no size."""

_is_literal: ContextVar[bool] = ContextVar("is_literal", default=False)


@contextmanager
def taken_literally() -> Iterator[None]:
    """A block in which numbers come in as they are.

    A saved set must open bit for bit. And the entries of a model, as the coordinates of a matrix
    set, can be 1e24 apart.
    """
    token = _is_literal.set(True)
    try:
        yield
    finally:
        _is_literal.reset(token)


def without_roundoff(values: Array, sizes: Array, share: float) -> Array:
    """The values, with zero for those that are at most this share of `sizes`."""
    return np.where(np.abs(values) > share * sizes, values, 0.0)


def sum_without_roundoff(first: Array, second: Array) -> Array:
    """first + second, with zero where the two cancel."""
    return without_roundoff(first + second, np.abs(first), 2 * ROUNDOFF)


def moved_offsets(A: Array, b: Array, shift: Array) -> Array:
    """The offsets of A x <= b once the set is moved by `shift`, with zero where terms cancel."""
    return without_roundoff(b + A @ shift, np.abs(A) @ np.abs(shift), 2 * ROUNDOFF)


def product_without_roundoff(left: Array, right: Array, share: float) -> Array:
    """left @ right, with zero where the terms of an entry cancel down to this share."""
    return without_roundoff(left @ right, np.abs(left) @ np.abs(right), share)


def rows_without_roundoff(rows: Array, units: Array, share: float) -> Array:
    """Normals, with zero for the entries that are at most this share of their row in `units`."""
    terms = np.abs(rows) * units
    return np.where(terms > share * terms.max(axis=1, keepdims=True, initial=0.0), rows, 0.0)


def telling_sizes(sizes: Array) -> Array:
    """The sizes of a set's axes, with zero for the tiny ones that only stand in for a size."""
    return np.where(sizes > UNSIZED / ROUNDOFF, sizes, 0.0)


def given_points(points: Array, sizes: Sizes) -> Array:
    """Points or shifts, as rows, for use with a set of these sizes."""
    entries = np.abs(points)
    if not _has_entry_up_to(entries, LARGEST_RESIDUE):
        return points
    of_axes = sizes()
    largest = np.maximum(entries.max(axis=1, keepdims=True), of_axes.max())
    is_faint = (entries <= ROUNDOFF * largest) & (entries < LARGEST_RESIDUE)
    return np.where(is_faint & ~_shows(entries, of_axes), 0.0, points)


def given_vertices(vertices: Array, rays: Array) -> Array:
    """The points, as rows, that describe a set together with these rays of length 1."""
    if not _has_faint_entry(np.abs(vertices)):
        return vertices
    points = np.vstack([vertices, np.abs(vertices).max() * rays])
    entries = np.abs(points)
    of_axes = entries.max(axis=0)
    is_tiny = of_axes <= ROUNDOFF * of_axes.max()
    # Axes that alone tell two points apart are meant, as in a very thin rectangle.
    if is_tiny.any() and len(distinct_rows(points[:, ~is_tiny])) < len(distinct_rows(points)):
        is_tiny[:] = False
    is_faint = entries <= ROUNDOFF * entries.max(axis=1, keepdims=True)
    _require_one_reading(of_axes[is_tiny & is_faint.all(axis=0)])
    is_flat = is_tiny & (of_axes < LARGEST_RESIDUE)
    return given_points(vertices, lambda: of_axes * ~is_flat)


def given_directions(rows: Array, sizes: Sizes) -> Array:
    """Normals or directions, of any lengths, for use with a set of these sizes."""
    plain = _without_faint_entries(rows)
    return rows if plain is rows else _unless_they_show(rows, plain, sizes())


def given_inequalities(A: Array, b: Array) -> tuple[Array, Array]:
    """The rows and the offsets of A x <= b, which describe a set and so give it its sizes."""
    # Only the sign of a zero row's offset counts, so it is at no distance from the origin.
    distances = np.abs(b) * reciprocals(np.abs(A).max(axis=1))
    if _has_faint_entry(distances):
        largest = units_of_rows(A, np.abs(b)).max()  # a redundant row far away does not count
        is_faint = (distances <= ROUNDOFF * largest) & (distances < LARGEST_RESIDUE)
        nearest = distances.min(where=~is_faint, initial=np.inf)
        b = np.where(is_faint & ~_shows(distances, nearest) & A.any(axis=1), 0.0, b)
    plain = _without_faint_entries(A)
    if plain is not A:
        # Divided by their offsets, the rows are the vertices of the polar set.
        _require_one_reading(np.abs(A[:, ~plain.any(axis=0)].T * reciprocals(b)))
        A = _unless_they_show(A, plain, telling_sizes(units_of_rows(plain, np.abs(b))))
    return A, b


def given_matrix(matrix: Array, sizes: Sizes, *, may_refuse: bool = True) -> Array:
    """The matrix of a map that is applied to a set of these sizes.

    Without `may_refuse`, a term that is too large to be plainly round-off is judged by its own row
    alone, and the caller allows for what is dropped.
    """
    entries = np.abs(matrix)
    if not _has_faint_entry(entries) or _only_rescales(matrix):
        return matrix
    # The entries of a change of units span 1e24. So beyond its own row and column, an entry is
    # compared only with numbers of ordinary size.
    largest = np.maximum(entries.max(axis=1, keepdims=True), entries.max(axis=0))
    is_faint = entries <= ROUNDOFF * np.maximum(largest, min(entries.max(), 1.0))
    if not matrix[is_faint].any():
        return matrix
    of_axes = sizes()
    plain = np.where(is_faint, 0.0, matrix)
    if not may_refuse:
        is_large = entries * of_axes >= LARGEST_RESIDUE
        plain = np.where(is_large, _without_faint_entries(matrix), plain)
    return _unless_they_show(matrix, plain, of_axes, may_refuse)


def doubtful_terms(matrix: Array, sizes: Sizes) -> Array:
    """For each row, by how much the round-off in the matrix's zeros can move the set's image."""
    plain = given_matrix(matrix, sizes, may_refuse=False)
    return np.zeros(len(matrix)) if plain is matrix else np.abs(matrix - plain) @ sizes()


def _has_entry_up_to(entries: Array, size: float) -> bool:
    """Whether there is anything to judge. This quick look spares most arrays the rest."""
    is_found = np.count_nonzero(entries > size) < np.count_nonzero(entries)
    return bool(is_found) and not _is_literal.get()


def _has_faint_entry(entries: Array) -> bool:
    return _has_entry_up_to(entries, ROUNDOFF * entries.max(initial=0.0))


def _without_faint_entries(rows: Array) -> Array:
    """The rows without what is round-off beside their largest entries; the same array if none."""
    entries = np.abs(rows)
    if not _has_faint_entry(entries):
        return rows
    is_faint = entries <= ROUNDOFF * entries.max(axis=1, keepdims=True)
    return np.where(is_faint, 0.0, rows) if rows[is_faint].any() else rows


def _unless_they_show(rows: Array, plain: Array, sizes: Array, may_refuse: bool = True) -> Array:
    """The plain rows, but with the faint entries whose terms show on a set of these sizes."""
    terms = np.abs(rows) * sizes
    rest = np.abs(plain) @ sizes
    if may_refuse:
        _require_one_reading(terms[rest == 0])
    return np.where(_shows(terms, rest[:, None]), rows, plain)


def _shows(entries: Array, sizes: Array) -> Mask:
    """Whether each entry makes a difference to an axis of this size, if that has a size at all."""
    return (sizes > 0) & (entries > SOLVER * sizes)


def _only_rescales(matrix: Array) -> bool:
    """Whether no entry shares a row or a column with another. Each then states a unit by itself."""
    return all(np.count_nonzero(matrix, axis=axis).max() <= 1 for axis in (0, 1))


def _require_one_reading(residues: Array) -> None:
    """Refuse to flatten an axis whose entries are too large to be plainly round-off."""
    if (residues >= LARGEST_RESIDUE).any():
        raise DataError(
            "This set or map has an axis that is over 1e14 times smaller than another, and its "
            "tiny entries may be round-off or may be meant. If they are round-off, set them to "
            "zero. If not, choose units that bring the axes within 1e12 of each other."
        )
