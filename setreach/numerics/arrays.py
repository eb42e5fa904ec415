"""The types of arrays, and small operations on their rows."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .tolerance import SMALLEST_SQUARABLE

Array: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.intp]


def read_only(array: Array) -> Array:
    """A view that cannot be written to."""
    view = array.view()
    view.setflags(write=False)
    return view


def row_norms(matrix: Array) -> Array:
    """Euclidean length of each row."""
    return np.sqrt(np.einsum("ij,ij->i", matrix, matrix))


def unit_rows(matrix: Array) -> tuple[Array, Array]:
    """Rows scaled to length 1, and the divisors. A zero row stays, with divisor 1."""
    norms = row_norms(matrix)
    if len(norms) and not SMALLEST_SQUARABLE < norms.min() <= norms.max() < np.inf:
        largest = np.abs(matrix).max(axis=1, initial=0.0)  # squares would overflow or vanish
        largest[largest == 0] = 1.0
        norms = largest * np.maximum(row_norms(matrix / largest[:, None]), 1.0)
    return matrix / norms[:, None], norms


def reciprocals(values: Array) -> Array:
    """1 / values, with zero for a zero."""
    return np.divide(1.0, values, out=np.zeros(values.shape), where=values != 0)


def distinct_rows(matrix: NDArray[Any]) -> Indices:
    """Index of the first of each group of identical rows, in the original order."""
    if matrix.shape[1] == 0:
        return np.arange(min(len(matrix), 1))
    return np.sort(np.unique(row_keys(matrix), return_index=True)[1])


def row_keys(matrix: NDArray[Any]) -> NDArray[Any]:
    """One sortable item a row, equal for identical rows."""
    packed = np.ascontiguousarray(matrix + 0)  # adding zero turns -0.0 into 0.0
    return packed.view(f"V{packed.itemsize * packed.shape[1]}").ravel()


def sign_patterns(count: int) -> Array:
    """All 2^count rows of ±1."""
    return np.where((np.arange(2**count)[:, None] >> np.arange(count)) & 1, 1.0, -1.0)


def chunks(count: int, width: int) -> list[slice]:
    """Slices of `count` rows such that a block with `width` columns stays near 16 MB."""
    step = max(1, 2_000_000 // max(width, 1))
    if count <= step:
        return [slice(0, step)]
    return [slice(start, start + step) for start in range(0, count, step)]
