"""Checks that turn what users pass into fresh float arrays."""

from __future__ import annotations

import operator
import sys
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..errors import DataError, DimensionError
from .arrays import Array, Indices
from .tolerance import RELATIVE, ROUNDOFF

Seed: TypeAlias = int | np.random.Generator | None


def as_array(value: Any, name: str, *, nan: bool = False, inf: bool = False) -> Array:
    """A float copy of `value`, which must be real, regular and (unless allowed) finite."""
    is_plain = type(value) is np.ndarray and value.dtype == np.float64
    array: Array = value.copy() if is_plain else _converted(value, name)
    if not np.isfinite(array).all():
        for allowed, found, what in ((nan, np.isnan, "NaN"), (inf, np.isinf, "an infinity")):
            if not allowed and found(array).any():
                where = np.argwhere(found(np.atleast_1d(array)))[0].tolist()
                raise DataError(f"{name} holds {what} at {where}: replace it by a finite number.")
    return array


def _converted(value: Any, name: str) -> Array:
    if hasattr(value, "toarray"):
        value = value.toarray()
    try:
        raw = np.asarray(value)
    except ValueError:
        raise DimensionError(f"{name} is ragged: give every row the same length.") from None
    if raw.dtype.kind == "c":
        raise DataError(
            f"{name} is complex, but must be real. If the imaginary part is round-off, pass .real."
        )
    try:
        if raw.dtype.kind not in "biufO" or value is None:
            raise TypeError
        array = np.array(raw, dtype=float, order="C")
    except (TypeError, ValueError):
        kind = type(value).__name__
        shown = f"{value!r:.60}"
        got = shown if shown.startswith(kind) or value is None else f"{kind} {shown}"
        raise DataError(
            f"{name} must hold real numbers, in a list or an array; got {got}."
        ) from None
    if isinstance(value, np.ma.MaskedArray):
        array[np.ma.getmaskarray(value)] = np.nan
    return array


def as_vector(value: Any, name: str, size: int | None = None, *, inf: bool = False) -> Array:
    """A 1-D array from a number, a list, a row or a column."""
    array = as_array(value, name, inf=inf)
    if array.ndim > 2 or (array.ndim == 2 and min(array.shape) > 1):
        raise DimensionError(
            f"{name} must be a vector, but has shape {array.shape}: pass one row or column."
        )
    if size is not None and array.size != size:
        raise DimensionError(
            f"{name} has {array.size} entries, but needs {size}: pass a vector of length {size}."
        )
    return array.ravel()


def as_matrix(
    value: Any, name: str, rows: int | None = None, cols: int | None = None, *, inf: bool = False
) -> Array:
    """A 2-D array. A 1-D one is read as the row or the column that fits."""
    array = as_array(value, name, inf=inf)
    given = array.shape
    if array.size == 0 and array.ndim <= 2 and (rows is None) != (cols is None):
        return np.zeros((rows or 0, cols or 0))
    if array.ndim < 2:
        is_row = rows in (None, 1) and cols in (None, array.size)
        array = array.reshape((1, -1) if is_row else (-1, 1))
    if array.ndim > 2 or rows not in (None, array.shape[0]) or cols not in (None, array.shape[1]):
        wanted = f"({'any' if rows is None else rows}, {'any' if cols is None else cols})"
        flipped = len(given) == 2 and rows in (None, given[1]) and cols in (None, given[0])
        remedy = "pass its transpose, .T" if flipped else "pass a matrix of that shape"
        raise DimensionError(f"{name} has shape {given}, but needs {wanted}: {remedy}.")
    return array


def as_points(value: Any, name: str, dim: int) -> tuple[Array, bool]:
    """Points as rows, and whether `value` was a single vector rather than a batch."""
    array = as_array(value, name)
    if array.size == dim and (array.ndim < 2 or (dim > 1 and array.shape == (dim, 1))):
        return array.reshape(1, dim), True
    if array.ndim == 2 and array.shape[1] == dim:
        return array, False
    if array.ndim == 1 and (dim == 1 or array.size == 0):
        return array.reshape(-1, dim), False
    flipped = array.ndim == 2 and array.shape[0] == dim
    remedy = "points are rows, so pass its transpose, .T" if flipped else f"pass {dim} numbers each"
    raise DimensionError(f"{name} has shape {array.shape}, but the dimension is {dim}: {remedy}.")


def as_count(value: Any, name: str, minimum: int = 0) -> int:
    """A whole number of at least `minimum`."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < minimum:
        raise DataError(f"{name} must be a whole number of at least {minimum}; got {value!r}.")
    return operator.index(value)


def as_positive(value: Any, name: str) -> float:
    """A finite number above zero."""
    is_plain = type(value) in (int, float) and abs(value) < sys.float_info.max
    number = float(value if is_plain else as_vector(value, name, 1)[0])
    if number <= 0:
        raise DataError(f"{name} must be above zero; got {number:g}.")
    return number


def as_dims(dims: Any, dim: int) -> Indices:
    """Coordinates, counted from 0, from a number, a list, a mask or a slice."""
    beyond = []
    try:
        key = dims if isinstance(dims, slice) else np.atleast_1d(np.asarray(dims))
        if isinstance(key, np.ndarray) and key.dtype.kind in "iu":
            beyond = key[(key >= dim) | (key < -dim)].tolist()
        chosen: Indices = np.arange(dim)[key]
    except (IndexError, TypeError, ValueError):
        chosen = np.zeros(0, dtype=np.intp)
    if chosen.ndim != 1 or chosen.size == 0:
        problem = f"{dims!r} picks no coordinates of"
        if beyond:
            problem = f"Coordinate {beyond[0]} is out of range for"
        raise DimensionError(
            f"{problem} a {dim}-dimensional set: pass whole numbers from 0 to {dim - 1}. "
            "Coordinates count from 0."
        )
    return chosen


def as_weight(value: ArrayLike, name: str, size: int) -> Array:
    """A symmetric positive semidefinite matrix from a number, a diagonal or a matrix."""
    array = as_array(value, name)
    if array.size == 1:
        array = array.item() * np.eye(size)
    elif array.size == size:
        array = np.diag(array.ravel())
    array = as_matrix(array, name, size, size)
    # Round-off, as in T' Q T, can leave tiny entries of either sign in a row that should be zero.
    sizes = np.abs(array)
    is_tiny = sizes.max(axis=1) <= ROUNDOFF * sizes.max()
    is_roundoff = is_tiny & (np.count_nonzero(array, axis=1) > (array.diagonal() != 0))
    for weight in (array, array * np.outer(~is_roundoff, ~is_roundoff)):
        if _is_semidefinite(weight):
            return weight / 2 + weight.T / 2
    raise DataError(f"{name} must be symmetric with no negative eigenvalue: check its entries.")


def _is_semidefinite(matrix: Array) -> bool:
    """Whether it is symmetric with no negative eigenvalue, judged on a diagonal scaled to one."""
    weighed = matrix.diagonal() > 0
    if matrix[~weighed].any() or matrix[:, ~weighed].any():
        return False
    roots = np.sqrt(np.where(weighed, matrix.diagonal(), 1.0))
    # No semidefinite matrix has such an entry, and scaling it might overflow.
    if (np.abs(matrix) / 2 > np.outer(roots, roots)).any():
        return False
    scaled = matrix / roots / roots[:, None]
    is_symmetric = np.abs(scaled - scaled.T).max() <= RELATIVE
    return bool(is_symmetric and np.linalg.eigvalsh(scaled)[0] >= -RELATIVE)


def as_choice(value: Any, name: str, choices: tuple[str, ...]) -> str:
    """One of a few words."""
    if not isinstance(value, str) or value not in choices:
        raise DataError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")
    return value


def as_rng(seed: Any) -> np.random.Generator:
    """A generator from a seed, a generator or None."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise DataError(
            f"rng must be a whole number of at least 0 or a numpy.random.Generator; got {seed!r}."
        ) from None
