"""Factorisations and inverses of dense matrices."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack, qr

from .arrays import Array, Indices, unit_rows
from .tolerance import ROUNDOFF, WELL_CONDITIONED
from .units import column_sizes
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
