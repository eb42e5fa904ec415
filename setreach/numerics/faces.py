"""The volume of {y : polar y <= 1}, of size about 1, by a recursion over its faces.

In a simple polytope, each face is where a set S of the rows holds with equality, and lies in no
other row. Cut into pyramids from any of its points p, a face of dimension k measures

    m(S) = Σ slack_j(p) m(S and j) / k,

over its own facets, and a vertex measures 1 / |det S|. Then m of no row at all is the volume. This
is Lasserre's recursion, with each face visited once. No term is negative, and there are far fewer
than the simplices of a triangulation.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from .arrays import Array, Indices, chunks, row_keys
from .budget import checked
from .limits import VOLUME_OF_BOX, require
from .qhull import boundary_simplices
from .tolerance import JOGGLE, NOMINAL_SIZE, ONE_OPERATION, RELATIVE


def recursion_size(vertices: int, count: int, dim: int) -> int:
    """The most work for a simple polytope with `count` rows, counted in determinants."""
    terms = 0
    for size in range(1, dim + 1):
        # A vertex lies in each face that some of its rows give, and no face has fewer vertices
        # than a simplex.
        faces = vertices * math.comb(dim, size) // (dim - size + 1)
        terms += size * min(faces, math.comb(count, size))
    return terms // 4


def volume_by_faces(polar: Array, vertices: Array) -> float | None:
    """The volume of a bounded set with these vertices; None where round-off leaves it in doubt."""
    count, dim = polar.shape
    for bases in _candidate_bases(polar, vertices):
        work = f"The volume of a polytope with {count} rows in {dim} dimensions"
        require("terms", recursion_size(len(bases), count, dim), work, VOLUME_OF_BOX)
        found = _vertices(polar, bases)
        if found is not None and (volume := _recursion(polar, bases, *found)) is not None:
            return volume
    return None


def _candidate_bases(polar: Array, vertices: Array) -> Iterator[Indices]:
    """Candidates for the bases of a simple polytope: the sorted rows that meet in each vertex."""
    count, dim = polar.shape
    bases = []
    for part in checked(chunks(len(vertices), count)):
        touches = vertices[part] @ polar.T > 1 - RELATIVE
        if not (touches.sum(axis=1) == dim).all():
            break
        bases.append(np.nonzero(touches)[1].reshape(-1, dim))
    else:
        yield np.concatenate(bases)
    # Moving each row by another share of its offset splits a vertex of many rows into simple ones.
    # The moved rows only say which rows meet; all numbers come from the true ones.
    shares = np.random.default_rng(0).random((count, 1))
    for shift in (JOGGLE, NOMINAL_SIZE):
        yield np.sort(boundary_simplices(polar * (1 + shift * shares)), axis=1)


def _vertices(polar: Array, bases: Indices) -> tuple[Array, Array] | None:
    """The point in which each set of rows meets, and its measure; None unless all are vertices."""
    points = np.empty(bases.shape)
    measures = np.empty(len(bases))
    for part in checked(chunks(len(bases), max(len(polar), polar.shape[1] ** 2))):
        rows = polar[bases[part]]
        determinants = np.abs(np.linalg.det(rows))
        if not determinants.min() > 0:
            return None
        points[part] = np.linalg.solve(rows, np.ones_like(rows[:, :, :1]))[:, :, 0]
        measures[part] = 1 / determinants
        if not (points[part] @ polar.T).max() <= 1 + RELATIVE / 10:
            return None
    return points, measures


def _recursion(polar: Array, faces: Indices, points: Array, measures: Array) -> float | None:
    """The volume from the vertices upwards; None if it fails one of two checks."""
    # Beside each measure runs what it would be if round-off had made every slack too small.
    at_most = measures
    blurs = ONE_OPERATION * (1 + np.abs(points).sum(axis=1))
    apexes = np.arange(len(faces))
    for rank in checked(range(1, polar.shape[1] + 1)):
        if faces.shape[1] == 1 and not _is_closed(polar[faces[:, 0]], measures):
            return None
        # Leaving out one row of a face gives a face that is one dimension larger.
        first, larger = _without_each_row(faces, len(polar))
        owner, left_out = np.divmod(first, faces.shape[1])
        apexes = apexes[owner]
        slack = 1 - _heights(polar, faces, points, apexes[larger])
        terms = slack * measures[:, None]
        bounds = (np.abs(slack) + blurs[apexes][larger]) * at_most[:, None]
        measures, at_most = (np.bincount(larger.ravel(), t.ravel()) / rank for t in (terms, bounds))
        kept = np.arange(faces.shape[1]) != left_out[:, None]
        faces = faces[owner][kept].reshape(len(owner), -1)
    return float(measures[0]) if at_most[0] <= (1 + RELATIVE) * measures[0] else None


def _is_closed(normals: Array, measures: Array) -> bool:
    """Minkowski's relation: the normals of a closed surface, weighted by area, add up to zero."""
    return bool(np.abs(measures @ normals).max() <= RELATIVE * (measures @ np.abs(normals)).max())


def _heights(polar: Array, rows: Indices, points: Array, chosen: Indices) -> Array:
    """polar[rows] . points[chosen], entry by entry."""
    heights = np.zeros(rows.shape)
    for entries, coordinates in checked(zip(polar.T, points.T, strict=True)):
        heights += entries.take(rows) * coordinates.take(chosen)
    return heights


def _without_each_row(faces: Indices, count: int) -> tuple[Indices, Indices]:
    """Number the distinct sets that are left when one entry of a sorted row is dropped.

    Returns one entry that gives each set, by its flat index, and the set that each entry gives.
    """
    size = faces.shape[1]
    places = np.arange(size)
    if count ** (size - 1) < 2**63:  # a set is then one number, with its entries as digits
        powers = np.array([count**place for place in range(size - 1)], dtype=np.int64)
        digits = np.array([np.insert(powers, place, 0) for place in places])
        keys = (faces @ digits.T).ravel()
    else:
        others = np.array([np.delete(places, place) for place in places])
        keys = row_keys(faces.astype(np.min_scalar_type(count))[:, others].reshape(-1, size - 1))
    _, first, numbers = np.unique(keys, return_index=True, return_inverse=True)
    return first, numbers.reshape(faces.shape)
