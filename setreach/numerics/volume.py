"""The volume of {y : polar y <= 1}, of size about 1, and uniform samples of it."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy.linalg.blas import sger

from ..runtime.budget import checked
from ..runtime.limits import VOLUME_OF_BOX, require
from .arrays import Array, Indices, chunks, row_keys
from .qhull import boundary_simplices
from .tolerance import CHORD_MARGIN, JOGGLE, NOMINAL_SIZE, ONE_OPERATION, RELATIVE

# With this many walks for each dimension, their spread shows the set's shape. In coordinates that
# make the spread round, few rounds are enough.
_WALKS_PER_DIMENSION = 10
_ROUNDS_WITH_SHAPE = 4
_ROUNDS_WITHOUT = 10
# Larger groups of walks outgrow the processor's cache.
_GROUP = 1_000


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
    """The volume of a bounded set with these vertices; None where round-off leaves it in doubt.

    In a simple polytope, each face is where a set S of the rows holds with equality, and lies in no
    other row. Cut into pyramids from any of its points p, a face of dimension k measures

        m(S) = Σ slack_j(p) m(S and j) / k,

    over its own facets, and a vertex measures 1 / |det S|. Then m of no row at all is the volume.
    This is Lasserre's recursion, with each face visited once. No term is negative, and there are
    far fewer than the simplices of a triangulation.
    """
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


def walk(polar: Array, count: int, rng: np.random.Generator) -> Array:
    """`count` nearly uniform points, as rows, of a set that is bounded and roughly round.

    Each point has a walk of its own, and all walks step together. Three moves leave the uniform
    distribution as it is: along an axis to a random point of the chord, which is hit-and-run; to
    the mirror image in the chord's middle, which crosses the set sooner than chance does; and to a
    random distance along the ray from the centre.
    """
    groups = max(1, count // max(_GROUP, _WALKS_PER_DIMENSION * polar.shape[1]))
    sizes = [(count + i) // groups for i in range(groups)]
    return np.vstack([_walk_together(polar, size, rng) for size in sizes])


def _walk_together(polar: Array, count: int, rng: np.random.Generator) -> Array:
    dim = polar.shape[1]
    origin = np.zeros(dim)
    basis = np.eye(dim)
    shows_shape = count >= _WALKS_PER_DIMENSION * dim
    points = _along_rays(polar, rng.normal(size=(dim, count)), rng)  # one a column
    for done in range(_ROUNDS_WITH_SHAPE if shows_shape else _ROUNDS_WITHOUT):
        if done and shows_shape:
            mean = points.mean(axis=1)
            root = np.linalg.cholesky(np.atleast_2d(np.cov(points)))
            points = np.linalg.inv(root) @ (points - mean[:, None])
            polar = polar @ root / (1 - polar @ mean)[:, None]
            origin = origin + basis @ mean
            basis = basis @ root
        for mirrors in (True, True, False):
            points = _along_rays(polar, _along_axes(polar, points, rng, mirrors), rng)
    return origin + points.T @ basis.T


def _along_rays(polar: Array, points: Array, rng: np.random.Generator) -> Array:
    """The points, each at a new distance from the centre. They end inside, wherever they were."""
    shares = rng.random(points.shape[1]) ** (1 / len(points))
    return points * (shares / (polar @ points).max(axis=0))


def _along_axes(polar: Array, points: Array, rng: np.random.Generator, mirrors: bool) -> Array:
    """The points after one step along each axis. Single precision halves the time of that."""
    slack = np.maximum(1 - polar @ points, CHORD_MARGIN).astype(np.float32)
    rates = np.empty_like(slack)
    steps = np.empty(points.shape)
    for axis, slopes in checked(enumerate(polar.T.astype(np.float32, order="C"))):
        np.divide(slopes[:, None], slack, out=rates)
        back = 1 / rates.min(axis=0)
        ahead = 1 / rates.max(axis=0)
        step = back + (ahead if mirrors else (ahead - back) * rng.random(len(back), np.float32))
        step *= 1 - CHORD_MARGIN
        slack = sger(-1.0, step, slopes, a=slack.T, overwrite_a=True).T  # less slopes step'
        steps[axis] = step
    return points + steps
