"""The projection of a polytope in general position, by a walk along the edges of its silhouette.

Near one of its vertices, the polytope is the cone of the edges that leave it, and so the projection
is the cone of their images. The outermost images lead to the next vertices of the projection. The
walk sees no other vertex, and needs neither a hull nor, after its start, an LP.
"""

from __future__ import annotations

import math
from functools import lru_cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ...numerics.arrays import Array, Indices, Mask, chunks, row_keys, unit_rows
from ...numerics.budget import checked
from ...numerics.limits import WITHOUT_LISTING, require
from ...numerics.program import Program
from ...numerics.tolerance import NEGLIGIBLE, RELATIVE, SOLVER

# With more variables, or more terms in the determinants of one vertex, tracing is quicker.
_MOST_VARIABLES, _MOST_TERMS = 30, 25_000
# Starting from many vertices at once makes the walk take few rounds.
_STARTS = 16
_WORK = "Listing this set's vertices"


class _Degenerate(Exception):
    """Round-off could decide which way the walk goes on."""


class _Step(NamedTuple):
    following: Indices
    """The bases of the next vertices."""
    vertices: Array
    """The images of the present ones."""
    names: Indices
    """For each facet at each vertex, the rows that hold with equality all over it."""
    spans: Array
    """For the same, the images of the edges that span it, of the sum of all, and of the vertex."""


def is_walkable(size: int, dim: int) -> bool:
    """Whether the walk suits a projection from `size` to `dim` dimensions."""
    return 2 <= dim < size <= _MOST_VARIABLES and _terms(size, dim) <= _MOST_TERMS


def _terms(size: int, dim: int) -> int:
    """About the most terms that the determinants of one vertex have at any stage."""
    return dim * math.comb(size, min(dim, size // 2))


def walk_silhouette(
    program: Program, axes: Array, roundoff: float
) -> tuple[Array, Array, Array] | None:
    """The vertices, and the facets as normals and offsets, of {axes y : y meets `program`}.

    The program is bounded and known to `roundoff`, and the rows of `axes` are orthonormal. None
    means that the polytope is not clearly in general position.
    """
    A, b = program.one_sided()
    A, lengths = unit_rows(A)
    b = b / lengths
    dim, size = axes.shape
    starts = program.maximize_each(_directions(dim) @ axes)[1]
    if np.isnan(starts).any():
        return None
    # A vertex is known by its basis, which lists the rows that meet in it.
    bases = np.argsort(b - starts @ A.T, axis=1)[:, :size]
    found: list[_Step] = []
    seen: set[bytes] = set()
    width = max(_terms(size, dim), size * len(b))
    clear = max(RELATIVE, 10 * roundoff)
    try:
        while len(bases := _unseen(bases, seen)):
            require("vertices", len(seen), _WORK, WITHOUT_LISTING)
            # The next round is about as large as the last, and in the end all is copied once.
            require("entries", 4 * sum(step.spans.size for step in found), _WORK, WITHOUT_LISTING)
            parts = checked(chunks(len(bases), width))
            steps = [_step(A, b, axes, bases[part], clear) for part in parts]
            bases = np.concatenate([step.following for step in steps])
            found += steps
        _, vertices, names, spans = map(np.concatenate, zip(*found, strict=True))
        return vertices, *_facets(names, spans)
    except (_Degenerate, np.linalg.LinAlgError):
        return None


@lru_cache
def _directions(dim: int) -> Array:
    """Directions that are spread evenly enough, and are level on no face that a user would give."""
    if dim == 2:
        angles = 2 * np.pi / _STARTS * np.arange(_STARTS) + 0.1
        return np.column_stack([np.cos(angles), np.sin(angles)])
    return np.random.default_rng(0).normal(size=(_STARTS, dim))


def _unseen(bases: Indices, seen: set[bytes]) -> Indices:
    """One of each basis that is not in `seen`, which then holds them too."""
    bases = np.sort(bases, axis=1)
    fresh = {key: i for i, key in enumerate(row_keys(bases).tolist()) if key not in seen}
    seen.update(fresh)
    return bases[list(fresh.values())]


def _step(A: Array, b: Array, axes: Array, bases: Indices, clear: float) -> _Step:
    """Look around the vertices of these bases, which all other rows must miss by `clear`."""
    active = A[bases]
    levels = b[bases, None]
    each = np.arange(len(bases))[:, None]
    inverse = np.linalg.inv(active)
    points = inverse @ levels
    points = (points + inverse @ (levels - active @ points))[:, :, 0]
    slack = b - points @ A.T
    is_exact = np.abs(slack[each, bases]).max() <= SOLVER
    slack[each, bases] = np.inf
    if not (is_exact and slack.min() > clear):
        raise _Degenerate
    # Edge j leaves row j of the basis, and stays on the others.
    edges = -inverse.transpose(0, 2, 1)
    lengths = np.sqrt(np.einsum("ijk,ijk->ij", edges, edges))
    edges /= lengths[:, :, None]
    images = edges @ axes.T
    vertices = points @ axes.T
    vertex, spanning, others = _facets_of_cones(images, lengths.max(axis=1))

    is_outermost: Mask = np.zeros(bases.shape, dtype=bool)
    is_outermost[vertex[:, None], spanning] = True
    start, edge = np.nonzero(is_outermost)
    following = bases[start]
    following[np.arange(len(start)), edge] = (edges[start, edge] @ A.T / slack[start]).argmax(1)
    ends = np.stack([images.sum(axis=1), vertices], axis=1)
    spans = np.concatenate([images[vertex[:, None], spanning], ends[vertex]], axis=1)
    return _Step(following, vertices, bases[vertex[:, None], others], spans)


def _facets(names: Indices, spans: Array) -> tuple[Array, Array]:
    """The normal and the offset of each facet, which the walk has met at all of its vertices."""
    _, first, facet = np.unique(row_keys(names), return_index=True, return_inverse=True)
    # The normal is level along the edges that span the facet, and falls along the sum of all.
    falls = np.zeros((len(first), spans.shape[2], 1))
    falls[:, -1] = -1.0
    across = np.asarray(np.linalg.solve(spans[first, :-1], falls), float)
    normals = unit_rows(across[:, :, 0])[0]
    heights = np.einsum("ij,ij->i", normals[facet], spans[:, -1])
    if np.abs(heights - heights[first][facet]).max() > RELATIVE / 10:
        raise _Degenerate
    return normals, heights[first]


def _facets_of_cones(edges: Array, condition: Array) -> tuple[Indices, Indices, Indices]:
    """For each facet of a stack of cones: its cone, the edges that span it, and the other edges.

    Some dim - 1 edges span a facet if all the others lie on one side of them, which the signs of
    determinants tell. Laplace's expansion gives all determinants at once, one coordinate at a time.
    `condition` is the factor by which finding each cone's edges has magnified round-off.
    """
    _, size, dim = edges.shape
    entries, stretch = _widened(edges.transpose(2, 1, 0).copy())
    blur = RELATIVE + NEGLIGIBLE * np.maximum(condition, stretch)
    minors = entries[0]
    for count in range(2, dim + 1):
        subsets, without = _subsets(size, count)
        terms = entries[count - 1][subsets.T] * minors[without.T]
        minors = terms[::2].sum(axis=0) - terms[1::2].sum(axis=0)
    spanning, others, joined, signs = _sides(size, dim)
    heights = minors[joined] * signs
    lowest = heights.min(axis=0)
    highest = heights.max(axis=0)
    is_facet = (lowest > blur) | (highest < -blur)
    is_crossed = (lowest < -blur) & (highest > blur)
    if not ((is_facet | is_crossed).all() and is_facet.any(axis=0).all()):
        raise _Degenerate
    facet, cone = np.nonzero(is_facet)
    return cone, spanning[facet], others[facet]


def _widened(entries: Array) -> tuple[Array, Array]:
    """Cones by coordinate, edge and cone, made round by Gram and Schmidt's method, and the most
    that each was stretched. The determinants of a narrow cone would drown in round-off."""
    stretch = np.ones(entries.shape[2])
    for i, row in enumerate(entries):
        factor = 1 / np.maximum(np.sqrt(np.einsum("jk,jk->k", row, row)), NEGLIGIBLE)
        row *= factor
        for later in entries[i + 1 :]:
            later -= row * np.einsum("jk,jk->k", row, later)
        stretch = np.maximum(stretch, factor)
    return entries, stretch


@lru_cache
def _subsets(size: int, count: int) -> tuple[Indices, Indices]:
    """The subsets of `count` edges, and the number of each without its first, second, ... edge."""
    smaller = {subset: i for i, subset in enumerate(combinations(range(size), count - 1))}
    subsets = list(combinations(range(size), count))
    without = [[smaller[s[:i] + s[i + 1 :]] for i in range(count)] for s in subsets]
    return np.array(subsets), np.array(without)


@lru_cache
def _sides(size: int, dim: int) -> tuple[Indices, Indices, Indices, Array]:
    """The subsets of dim - 1 edges and their other edges. Then, with one row for each other edge,
    the number of the subset that includes it, and the sign of moving it to the front."""
    subsets, without = _subsets(size, dim)
    joined, place = np.divmod(np.argsort(without.ravel(), kind="stable"), dim)
    joined, place = (part.reshape(-1, size - dim + 1) for part in (joined, place))
    spanning = _subsets(size, dim - 1)[0]
    return spanning, subsets[joined, place], joined.T, (-1.0) ** place.T[:, :, None]
