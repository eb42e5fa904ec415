"""`save_matlab`."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from ...errors import DataError, LimitError
from ...matrix_sets import MatPolytope, MatZonotope
from ...sets import ConstrainedZonotope, ConvexSet, Ellipsoid, Polytope, PolyUnion, Zonotope
from ...systems import ContinuousSystem, LinearSystem, SetEstimator, Trajectory
from ..guards import FilePath, as_path, replacing
from .matfile import encode
from .objects import MARKER

_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,62}")
_KEYWORDS = (
    "break case catch classdef continue else elseif end for function global if otherwise parfor "
    "persistent return spmd switch try while"
)
_LARGEST_EXACT_INTEGER = 2**53


def save_matlab(path: FilePath, variables: Mapping[str, Any]) -> None:
    """Write a MAT-file that MATLAB and GNU Octave load without any toolbox.

    Sets, matrix sets, a `LinearSystem` and a `Trajectory` become plain structs, with the fields
    that CORA's and MPT3's constructors take. `load_matlab` turns them back into our objects. A dict
    becomes a struct, a list of numbers an array, and any other list a cell. Vectors are written as
    columns, whole numbers as doubles, and ``None`` as an empty matrix.

    Args:
        path: The file to write, in MATLAB's version 7. A failed save leaves an older file whole.
        variables: The values, by the names that they will have in MATLAB.

    Raises:
        DataError: A name is not valid in MATLAB, or a value has no form there.
        LimitError: A variable takes more than 2 GB, or a polytope has too many facets to list.

    Example:
        >>> from tempfile import TemporaryDirectory
        >>> from setreach import Polytope, read_table, save_matlab
        >>> with TemporaryDirectory() as folder:
        ...     save_matlab(f"{folder}/design.mat", {"X": Polytope.box([-1], [1]), "K": [2, 3]})
        ...     read_table(f"{folder}/design.mat", "K").tolist()
        [[2.0], [3.0]]
    """
    if not isinstance(variables, Mapping):
        raise TypeError(
            f"variables must be a dict of names and values, as in {{'X': X}}; got "
            f"{type(variables).__name__}."
        )
    workspace = _struct(variables, "")
    for name in workspace.keys() & _KEYWORDS.split():
        raise DataError(f"{name!r} is a keyword in MATLAB: give the variable another name.")
    with replacing(as_path(path)) as file:
        file.writelines(encode(workspace))


def _struct(fields: Mapping[Any, Any], prefix: str) -> dict[str, Any]:
    for name in fields:
        if not isinstance(name, str) or not _NAME.fullmatch(name):
            raise DataError(
                f"{prefix}{name!r} is no name in MATLAB: start with a letter, and use at most 63 "
                "ASCII letters, digits and underscores."
            )
    return {name: _plain(value, prefix + name) for name, value in fields.items()}


def _plain(value: Any, place: str) -> Any:
    """The value in the types that `encode` takes."""
    if value is None:
        return np.zeros((0, 0))
    if isinstance(value, str):
        return value
    if scipy.sparse.issparse(value):
        return _sparse(value)
    try:
        fields = _fields(value)
    except LimitError as error:
        raise LimitError(
            f"{place} is too large to write out for MATLAB, and nothing was saved. {error}"
        ) from None
    if fields:
        return _struct(fields, f"{place}.")
    if isinstance(value, ConvexSet):
        raise DataError(
            f"{place} is a curved set that has no form in MATLAB: save its inner_polytope() or "
            "outer_polytope(), or its inner_ellipsoid() or outer_ellipsoid()."
        )
    if isinstance(value, Mapping):
        return _struct(value, f"{place}.")
    if isinstance(value, Sequence) and not isinstance(value, bytes):
        if _shape(value):
            return _array(value, place)
        return [_plain(entry, f"{place}[{i}]") for i, entry in enumerate(value)]
    if isinstance(value, np.ndarray) and value.dtype.kind in "OUT":
        return _plain(value.tolist(), place)
    if isinstance(value, int | float | complex) or hasattr(value, "__array__"):
        return _array(value, place)
    raise DataError(
        f"{place} is a {type(value).__name__}, which has no form in MATLAB: pass its sets and "
        "arrays, such as mpc.sets, system.models or run.to_trajectory()."
    )


def _fields(value: object) -> dict[str, Any] | None:
    """The fields for one of our objects, named as in CORA and MPT3; None for anything else."""
    match value:
        case Polytope():
            rows = {MARKER: "Polytope", "A": value.A, "b": value.b, "Ae": value.Ae, "be": value.be}
            if not (len(value.b) or len(value.be)):  # MPT3 takes a Polyhedron without rows as empty
                rows |= {"A": np.zeros((1, value.dim)), "b": np.ones(1)}
            return rows
        case Zonotope():
            return {MARKER: "Zonotope", "c": value.center, "G": value.generators}
        case ConstrainedZonotope():
            zonotope = {"c": value.center, "G": value.generators}
            return {MARKER: "ConstrainedZonotope", **zonotope, "A": value.Ae, "b": value.be}
        case Ellipsoid():
            return {MARKER: "Ellipsoid", "Q": value.shape, "q": value.center}
        case PolyUnion():
            parts = [part.to_polytope() for part in value.parts]
            return {MARKER: "PolyUnion", "Set": parts, "Dim": value.dim}
        case MatZonotope():
            return {MARKER: "MatZonotope", "C": value.center, "G": _pages(value.generators)}
        case MatPolytope():
            if value.is_empty():
                raise DataError("An empty MatPolytope has no form in MATLAB: leave it out.")
            return {MARKER: "MatPolytope", "V": _pages(value.vertices())}
        case SetEstimator():
            return _attributes("SetEstimator", value, "system", "C", "V", "estimate", "order")
        case LinearSystem():
            return _attributes("LinearSystem", value, "A", "B", "offset", "W")
        case ContinuousSystem():
            return _attributes("ContinuousSystem", value, "A", "B", "offset", "W")
        case Trajectory():
            return _attributes("Trajectory", value, "x", "u", "state_names", "input_names")
    return None


def _attributes(kind: str, value: object, *names: str) -> dict[str, Any]:
    return {MARKER: kind, **{name: getattr(value, name) for name in names}}


def _pages(stack: np.ndarray[Any, Any]) -> np.ndarray[Any, Any]:
    """MATLAB stacks matrices along the last axis, where we use the first."""
    return np.moveaxis(stack, 0, -1)


def _shape(value: Any) -> tuple[int, ...] | None:
    """The shape of a number or of regular lists of numbers; None for anything else."""
    if isinstance(value, int | float | complex | np.number | np.bool_):
        return ()
    if not isinstance(value, list | tuple | range):
        return None
    shapes = set(map(_shape, value))
    inner = shapes.pop() if len(shapes) == 1 else None
    return None if inner is None else (len(value), *inner)


def _sparse(value: Any) -> Any:
    """MATLAB's sparse matrices hold doubles, sorted by column and then by row."""
    matrix = value.reshape(-1, 1) if value.ndim == 1 else value
    columns = scipy.sparse.csc_array(matrix, dtype=np.result_type(value.dtype, float), copy=True)
    columns.sum_duplicates()
    return columns


def _array(value: Any, place: str) -> Any:
    array = np.asarray(value)
    if array.dtype.kind not in "biufc":
        raise DataError(f"{place} holds {array.dtype} values: convert them to floats first.")
    # MATLAB's integers round in arithmetic and refuse matrix products.
    if array.dtype.kind in "iu" and (np.abs(array.astype(float)) < _LARGEST_EXACT_INTEGER).all():
        array = array.astype(float)
    if isinstance(value, np.ma.MaskedArray):
        array = np.where(np.ma.getmaskarray(value), np.nan, array)
    return array.reshape(array.size, 1) if array.ndim < 2 else array
