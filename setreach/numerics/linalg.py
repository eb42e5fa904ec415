"""Factorisations, inverses and sparse forms of matrices, and the one test for parallel rows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
from scipy.linalg import lapack, qr
from scipy.sparse import csr_array

from .arrays import Array, Indices, row_norms, unit_rows
from .scaling import column_sizes
from .tolerance import NEGLIGIBLE, ROUNDOFF, WELL_CONDITIONED
from .zeros import without_roundoff


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin singular value decomposition."""
    return np.linalg.svd(matrix, full_matrices=False)


def square_factor(columns: Array) -> Array:
    """A triangular L with L L' = columns columns'. Each row keeps its own relative accuracy."""
    upper: Array = qr(columns.T, mode="r", check_finite=False)[0][: len(columns)].astype(float)
    return upper.T


def solve_definite(matrix: Array, right: Array) -> Array | None:
    """The solution for a positive definite matrix; None if it is not one."""
    _, solution, failed = lapack.dposv(matrix, right)
    return None if failed else solution


def accurate_inverse(matrix: Array) -> Array | None:
    """The inverse, with exact zeros where they belong; None if it would lose accuracy.

    The test is Bauer's condition number, which no rescaling of rows or columns changes.
    """
    if matrix.shape[0] != matrix.shape[1] or not matrix.any(axis=1).all():
        return None
    if np.count_nonzero(matrix) == len(matrix):
        if not matrix.any(axis=0).all():
            return None
        return np.divide(1.0, matrix.T, out=np.zeros(matrix.shape), where=matrix.T != 0)
    columns = column_sizes(matrix)
    even, lengths = unit_rows(matrix / columns)
    *_, inverse, singular = lapack.dgesv(even, np.eye(len(even)))
    if singular or not np.abs(inverse).max() < 1 / ROUNDOFF**2:
        return None
    inverse += inverse @ (np.eye(len(even)) - even @ inverse)
    growth = np.abs(inverse) @ np.abs(even)
    is_doubtful = growth.sum(axis=1).max() > WELL_CONDITIONED  # this norm is a quick upper bound
    if is_doubtful and np.abs(np.linalg.eigvals(growth)).max() > WELL_CONDITIONED:
        return None
    sizes = growth @ np.abs(inverse) + ROUNDOFF * np.abs(inverse).max()
    return without_roundoff(inverse, sizes, ROUNDOFF) / columns[:, None] / lengths


def echelon_basis(columns: Array) -> tuple[Array, Indices]:
    """A basis of the columns' span that is the identity on some rows, and those rows.

    Unlike an orthonormal basis, it keeps the zeros that the span allows.
    """
    if not columns.shape[1]:
        return columns, np.zeros(0, dtype=np.intp)
    even = np.linalg.qr(columns)[0]
    pivots = np.sort(qr(even.T, mode="r", pivoting=True, check_finite=False)[1][: even.shape[1]])
    basis = np.linalg.solve(even[pivots].T, even.T).T.astype(float)
    basis[pivots] = np.eye(len(pivots))
    return basis, pivots.astype(np.intp)


def block_diagonal(blocks: Sequence[Array]) -> Array:
    """The matrices along a diagonal. Unlike in SciPy, those without rows or columns count too."""
    joined = np.zeros((sum(len(part) for part in blocks), sum(part.shape[1] for part in blocks)))
    row = column = 0
    for part in blocks:
        joined[row : row + len(part), column : column + part.shape[1]] = part
        row = row + len(part)
        column = column + part.shape[1]
    return joined


class ParallelRows(NamedTuple):
    """Row i is ``factors[i]`` times row ``first[group[i]]``, the first of its group."""

    first: Indices
    group: Indices
    factors: Array

    def tightest(self, upper: Array) -> tuple[Array, Array]:
        """The lower and upper bound on each group's first row, from ``rows @ y <= upper``."""
        ends = np.full((2, len(self.first)), np.inf)
        np.minimum.at(ends, ((self.factors > 0) * 1, self.group), upper / np.abs(self.factors))
        return -ends[0], ends[1]


def parallel_rows(rows: Array, angle: float = NEGLIGIBLE / 10) -> ParallelRows:
    """Group the rows that are parallel or opposite to within `angle`, in the order they came.

    The columns must be in comparable units. Zero rows form one group.
    """
    directions, lengths = unit_rows(rows)
    # Sorted by their height along any generic direction, parallel rows are neighbours.
    heights = directions @ np.sin(np.arange(1.0, rows.shape[1] + 1) ** 2)
    order = np.argsort(np.abs(heights))
    signs = np.where(heights < 0, -1.0, 1.0)
    apart = row_norms(np.diff((directions * signs[:, None])[order], axis=0)) > angle
    if apart.all():
        return ParallelRows(np.arange(len(rows)), np.arange(len(rows)), np.ones(len(rows)))
    starts = np.append(True, apart)
    leader = np.empty(len(rows), dtype=np.intp)
    leader[order] = np.minimum.reduceat(order, np.flatnonzero(starts))[np.cumsum(starts) - 1]
    is_first = leader == np.arange(len(rows))
    signed = signs * lengths
    group = (np.cumsum(is_first) - 1)[leader]
    return ParallelRows(np.flatnonzero(is_first), group, signed / signed[leader])


def sparse_if_quicker(matrix: Array) -> Array:
    """The matrix for use in products: in SciPy's sparse form, if they are then quicker."""
    # A sparse product takes about as long for one entry as a dense one for 30.
    is_quicker = 30 * np.count_nonzero(matrix) < matrix.size and len(matrix) >= 100
    return cast(Array, csr_array(matrix)) if is_quicker else matrix
