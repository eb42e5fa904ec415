"""Small factorisations, straight from LAPACK: NumPy's checks take longer than they do."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from .arrays import Array, row_norms


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin singular value decomposition."""
    if matrix.size:
        left, spread, right, failed = lapack.dgesvd(matrix, full_matrices=0)
        if not failed:
            return left, spread, right
    return np.linalg.svd(matrix, full_matrices=False)


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues and eigenvectors of a symmetric matrix."""
    values, axes, failed = lapack.dsyev(matrix)
    return np.linalg.eigh(matrix) if failed else (values, axes)


def solve_definite(matrix: Array, right: Array) -> Array | None:
    """The solution for a positive definite matrix; None if it is not one."""
    _, solution, failed = lapack.dposv(matrix, right)
    return None if failed else solution


def orthonormal_completion(columns: Array) -> Array:
    """An orthogonal matrix whose first columns span these. It is accurate on each axis by itself,
    since Householder's method is when the largest rows come first."""
    order = np.argsort(-row_norms(columns), kind="stable")
    turn: Array = np.linalg.qr(columns[order], mode="complete")[0][np.argsort(order)]
    return turn
