"""The second engine: cddlib through pypoman, on full-dimensional polytopes of size about 1.

Floating-point cddlib can lose facets, so every answer is checked and, if need be, recomputed in
other coordinates or in exact arithmetic.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from fractions import Fraction
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np

from ..errors import SolverError
from .arrays import Array, Mask, distinct_rows, unit_rows
from .tolerance import RELATIVE

HOW_TO_INSTALL = (
    "The cdd engine needs the library cddlib (on Debian: apt install libcdd-dev libgmp-dev) and "
    'then the extra "cdd" (in the source folder: pip install ".[cdd]").'
)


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


def facets(points: Array, noise: float = 0.0) -> tuple[Array, Array]:
    """Unit normals and offsets of the facets of the hull of `points`, known to `noise`."""
    allowed, dim = max(RELATIVE, 10 * noise), points.shape[1]
    for A in _attempts(points - points.mean(axis=0)):
        normals = unit_rows(A[A.any(axis=1)])[0]
        heights = normals @ points.T
        offsets = heights.max(axis=1)
        touching = heights >= offsets[:, None] - allowed
        kept = distinct_rows(touching)
        # Round-off splits a facet into pieces, each of which touches only some of its points.
        shared = touching[kept].astype(float) @ touching[kept].T
        kept = kept[(shared == np.diagonal(shared)[:, None]).sum(axis=1) == 1]
        if len(kept) > dim and _closes_up(points, touching[kept], allowed):
            return normals[kept], offsets[kept]
    raise SolverError(
        "cddlib lost facets of this set: use the default engine, or simplify the set."
    )


def _attempts(points: Array) -> Iterator[Array]:
    """Facet normals by floating point in a few coordinates, and at last by exact arithmetic."""
    pypoman, dim = _pypoman(), points.shape[1]
    rng, turn = np.random.default_rng(0), np.eye(dim)
    for _ in range(4):
        with suppress(RuntimeError, ValueError):  # cddlib noticed the inconsistency itself
            yield pypoman.compute_polytope_halfspaces(list(points @ turn))[0] @ turn.T
        turn = np.linalg.qr(rng.normal(size=(dim, dim)))[0] * rng.uniform(1, 100)
    yield _exact_normals(points)


def _exact_normals(points: Array) -> Array:
    gmp = import_module("cdd.gmp")
    rows = [[1, *map(Fraction, point)] for point in points.tolist()]
    matrix = gmp.matrix_from_array(rows, rep_type=import_module("cdd").RepType.GENERATOR)
    found = gmp.copy_inequalities(gmp.polyhedron_from_matrix(matrix)).array
    return np.array([[-x / max(map(abs, row)) for x in row[1:]] for row in found], float)


def _closes_up(points: Array, touching: Mask, allowed: float) -> bool:
    """Whether these facets are all: by Minkowski's theorem, their area vectors then sum to zero."""
    from .hull import boundary_simplices

    dim, center = points.shape[1], points.mean(axis=0)
    total, size = np.zeros(dim), 0.0
    for on_facet in touching:
        face = points[on_facet]
        middle = face.mean(axis=0)
        _, spread, axes = np.linalg.svd(face - middle)
        if dim > 1 and (len(face) < dim or spread[dim - 2] <= allowed):
            return False
        flat = (face - middle) @ axes[:-1].T
        area = np.abs(np.linalg.det(flat[boundary_simplices(flat)])).sum() if dim > 1 else 1.0
        total += area * axes[-1] * np.sign(axes[-1] @ (middle - center))
        size += area
    return bool(np.linalg.norm(total) <= allowed * size)
