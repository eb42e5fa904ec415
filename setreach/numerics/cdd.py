"""The second engine: cddlib through pypoman, on full-dimensional polytopes of size about 1.

Floating-point cddlib can lose facets, so every answer is checked and, if need be, recomputed in
other coordinates or in exact arithmetic.
"""

from __future__ import annotations

from collections.abc import Iterator
from fractions import Fraction
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np

from ..errors import SolverError
from ..runtime import worker
from ..runtime.budget import budget, check_budget, checked
from ..runtime.limits import WITHOUT_LISTING, hull_size
from .arrays import Array, Indices, Mask, chunks, distinct_rows, unit_rows
from .qhull import boundary_simplices
from .tolerance import RELATIVE

HOW_TO_INSTALL = (
    "The cdd engine needs the library cddlib (on Debian: apt install libcdd-dev libgmp-dev) and "
    'then the extra "cdd" (in the source folder: pip install ".[cdd]").'
)

# cddlib compares all pairs of facets for each point. Up to so many, that takes under a second.
_MOST_FACETS_IN_PROCESS = 1_000


def is_installed() -> bool:
    """Whether the extra is there."""
    return find_spec("pypoman") is not None


def _pypoman() -> Any:
    try:
        import pypoman
    except ImportError:
        raise ImportError(HOW_TO_INSTALL) from None
    return pypoman


def require_installed() -> None:
    """Raise an ImportError that says how to install the extra, unless it is there."""
    _pypoman()


def facets(points: Array, roundoff: float = 0.0) -> tuple[Array, Array]:
    """Unit normals and offsets of the facets of the hull of `points`, known to `roundoff`."""
    allowed = max(RELATIVE, 10 * roundoff)
    count, dim = points.shape
    with budget(
        f"The convex hull of {count:,} points in {dim} dimensions by cddlib",
        WITHOUT_LISTING,
    ):
        for A in _attempts(points - points.mean(axis=0)):
            normals = unit_rows(A[A.any(axis=1)])[0]
            offsets, touching = _touching(points, normals, allowed)
            kept = _largest_faces(touching)
            if len(kept) > dim and _closes_up(points, touching[kept], allowed):
                return normals[kept], offsets[kept]
    raise SolverError(
        "cddlib lost facets of this set: use the default engine, or simplify the set."
    )


def _touching(points: Array, normals: Array, allowed: float) -> tuple[Array, Mask]:
    """The offset of each normal's plane, and which points lie on it."""
    offsets = np.empty(len(normals))
    touching = np.empty((len(normals), len(points)), dtype=bool)
    for part in checked(chunks(len(normals), len(points))):
        heights = normals[part] @ points.T
        offsets[part] = heights.max(axis=1)
        touching[part] = heights >= offsets[part, None] - allowed
    return offsets, touching


def _largest_faces(touching: Mask) -> Indices:
    """Round-off splits a facet into pieces, each of which touches only some of its points."""
    kept = distinct_rows(touching)
    faces = touching[kept].astype(np.float32)
    is_largest = np.empty(len(kept), dtype=bool)
    for part in chunks(len(kept), max(faces.shape)):
        check_budget()
        holds = faces[part] @ faces.T == faces[part].sum(axis=1, keepdims=True)
        is_largest[part] = holds.sum(axis=1) == 1
    return kept[is_largest]


def _attempts(points: Array) -> Iterator[Array]:
    """Facet normals by floating point in a few coordinates, and at last by exact arithmetic."""
    require_installed()
    count, dim = points.shape
    small = max(count, hull_size(count, dim)) <= _MOST_FACETS_IN_PROCESS
    rng = np.random.default_rng(0)
    turn = np.eye(dim)
    for _ in range(4):
        check_budget()
        turned = points @ turn
        normals = _rounded_normals(turned) if small else worker.run(_rounded_normals, turned)
        if normals is not None:
            yield normals @ turn.T
        turn = np.linalg.qr(rng.normal(size=(dim, dim)))[0] * rng.uniform(1, 100)
    yield _exact_normals(points)


def _rounded_normals(points: Array) -> Array | None:
    try:
        normals: Array = _pypoman().compute_polytope_halfspaces(list(points))[0]
    except (RuntimeError, ValueError, IndexError):  # cddlib gave up, or found no facet at all
        return None
    return normals


def _exact_normals(points: Array) -> Array:
    """The fractions can grow long on any input, so this always runs where it can be stopped."""
    return worker.run(_normals_by_fractions, points)


def _normals_by_fractions(points: Array) -> Array:
    gmp = import_module("cdd.gmp")
    rows = [[1, *map(Fraction, point)] for point in points.tolist()]
    matrix = gmp.matrix_from_array(rows, rep_type=import_module("cdd").RepType.GENERATOR)
    found = gmp.copy_inequalities(gmp.polyhedron_from_matrix(matrix)).array
    return np.array([[-x / max(map(abs, row)) for x in row[1:]] for row in found], float)


def _closes_up(points: Array, touching: Mask, allowed: float) -> bool:
    """Whether these facets are all: by Minkowski's theorem, their area vectors then sum to zero."""
    dim = points.shape[1]
    center = points.mean(axis=0)
    total = np.zeros(dim)
    size = 0.0
    for on_facet in touching:
        check_budget()
        face = points[on_facet]
        middle = face.mean(axis=0)
        _, spread, axes = np.linalg.svd(face - middle, full_matrices=len(face) < dim)
        if dim > 1 and (len(face) < dim or spread[dim - 2] <= allowed):
            return False
        flat = (face - middle) @ axes[:-1].T
        area = np.abs(np.linalg.det(flat[boundary_simplices(flat)])).sum() if dim > 1 else 1.0
        total += area * axes[-1] * np.sign(axes[-1] @ (middle - center))
        size += area
    return bool(np.linalg.norm(total) <= allowed * size)
