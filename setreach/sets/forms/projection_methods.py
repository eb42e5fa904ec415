"""Three ways to the vertices and facets of a projection.

- `trace_outline` needs only a support function. It takes an LP for each facet, and can stop early.
- `eliminate` drops one or two variables, and keeps the facets accurate over many steps.
- `walk_silhouette` needs general position. With many variables to drop, it is several times
  quicker than tracing or than the hull of the images of all vertices.
"""

from __future__ import annotations

import math
from functools import lru_cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ...numerics.arrays import Array, Indices, Mask, chunks, distinct_rows, row_keys, unit_rows
from ...numerics.hull import boundary_simplices, convex_hull, hull_of_rows
from ...numerics.lp import Program
from ...numerics.tolerance import DECISIVE, NEGLIGIBLE, RELATIVE, SOLVER
from ...runtime.budget import checked
from ...runtime.limits import WITHOUT_LISTING, require
from .base import Form
from .frame import Frame, spanning_points


def trace_outline(
    form: Form, gap: float = 0.0, most_facets: int | None = None, first: Array | None = None
) -> tuple[Array, bool]:
    """Vertices of a non-empty, bounded set, in the order found, and whether `gap` is met.

    The hull of the vertices so far is pushed outwards facet by facet (Lassez and Lassez's convex
    hull method), so it is always inside the set. It stops early once no facet is more than `gap`
    half-widths short, or before it would have more than `most_facets` facets. The directions
    `first`, such as those of a similar set's vertices, are a warm start.
    """
    # Where the search stops early, its path decides the result. So ties must not be left to
    # round-off, which differs with the units: a slight tilt picks one vertex of a level face.
    generic = np.cos(np.arange(1.0, form.dim + 1)) / form.scale.units()
    may_tie = most_facets is not None and form.dim > 2
    vertices, frame = _start(form, DECISIVE * generic if may_tie else None, first)
    if frame.rank == 0:
        return vertices[:1], True
    exact = max(RELATIVE / 10, frame.local_roundoff)
    answers: dict[bytes, Array] = {}
    waiting: set[bytes] = set()  # the facets that are known to fall short
    tilt = DECISIVE if may_tie and frame.rank > 2 else 0.0
    while True:
        hull = convex_hull(frame.to_local(vertices), frame.local_roundoff)
        vertices = vertices[np.sort(hull.vertices)]
        require("facets", len(hull.offsets), "Listing this set's vertices", WITHOUT_LISTING)
        keys = [row.tobytes() for row in hull.normals.round(12) + 0.0]
        growth = max(1.0, len(keys) / len(vertices), frame.rank - 1.0)
        room = len(keys) if most_facets is None else max(0, int((most_facets - len(keys)) / growth))
        if not room and not waiting.isdisjoint(keys):
            return vertices, False
        fresh = [i for i, key in enumerate(keys) if key not in answers]
        if fresh:
            found = form.maximize(hull.normals[fresh] @ frame.dual + tilt * generic)[1]
            answers.update(zip((keys[i] for i in fresh), found, strict=True))
        beyond = np.array([answers[key] for key in keys])
        local = frame.to_local(beyond)
        short = np.einsum("ij,ij->i", hull.normals, local) - hull.offsets
        ranks = short + RELATIVE * ((beyond - frame.origin) @ generic)
        order = np.flatnonzero(short > max(gap, exact))
        waiting = {keys[i] for i in order}
        if most_facets is not None:  # push only the facets that fall furthest short
            order = order[short[order] > short.max() / 4]
        order = order[np.argsort(-ranks[order])]
        order = order[distinct_rows(local[order].round(10))][:room]
        if not len(order) and tilt and not gap and short.max() <= exact:
            answers, tilt = {}, 0.0  # only true normals can show that nothing is missing
            continue
        if not len(order):
            return vertices, bool(short.max() <= max(gap, exact))
        # Each facet is pushed once, so that a point which Qhull merges away ends the search.
        answers.update((keys[i], vertices[0]) for i in order)
        vertices = np.vstack([vertices, beyond[order]])


def _start(form: Form, tilt: Array | None, first: Array | None = None) -> tuple[Array, Frame]:
    """Spanning points and their frame. A tilt could hide a width, so a flat set gets none."""

    def tilted(directions: Array) -> Array:
        assert tilt is not None
        return form.best_points(unit_rows(directions * units)[0] / units + tilt)

    units = form.scale.units()
    best_points = form.best_points if tilt is None else tilted
    vertices = spanning_points(best_points, form.scale) if first is None else best_points(first)
    frame = Frame.around(vertices, form.scale)
    is_sure = frame.is_full or (tilt is None and first is None)
    return (vertices, frame) if is_sure else _start(form, None)


# The facets of a projection, by Fourier and Motzkin's elimination among neighbouring rows.
#
# Each new row is a convex combination of two old ones, and so is as accurate as they are. A facet
# that is fitted to vertices is not: over many steps, its error grows until it splits in several.


# In the plane, trying this many pairs is quicker than asking Qhull which rows are neighbours.
_MOST_PAIRS_IN_PLANE = 4_000
_COMPASS = np.array([[math.cos(k * math.pi / 6), math.sin(k * math.pi / 6)] for k in range(12)])


def eliminate(polar: Array, dim: int, roundoff: float) -> tuple[Array, Array, Array]:
    """The vertices, and the facets as normals and offsets, of a projection onto the first axes.

    The polytope {y : polar y <= 1} is bounded and roughly round, and has more than `dim` axes.

    Raises:
        SolverError: If it is so nearly degenerate that Qhull gives up.
    """
    while polar.shape[1] > dim:
        polar, vertices = _without_last_axis(polar, roundoff)
    return vertices, polar, np.ones(len(polar))


def _without_last_axis(polar: Array, roundoff: float) -> tuple[Array, Array]:
    """The facets, again with offsets of 1, and the vertices of a projection of {y : polar y <= 1}.

    Its facets are the rows that lack the last coordinate, and combinations of an upper and a lower
    bound on it. All of these hold on the projection, but only those of neighbours can be facets.
    A pair of rows goes by the number upper * len(polar) + lower.
    """
    slopes = np.where(np.abs(polar[:, -1]) > NEGLIGIBLE / 10, polar[:, -1], 0.0)
    above = np.flatnonzero(slopes > 0)
    below = np.flatnonzero(slopes < 0)
    if polar.shape[1] == 3 and len(above) * len(below) <= _MOST_PAIRS_IN_PLANE:
        pairs = (above[:, None] * len(polar) + below).ravel()
        return _reduced(_outer_points(_combined_rows(polar, slopes, pairs)), roundoff)
    pairs = _neighbours(polar, slopes)
    allowed = 10 * max(NEGLIGIBLE, roundoff)
    while True:
        facets, vertices = _reduced(_combined_rows(polar, slopes, pairs), roundoff)
        # Round-off can hide that two rows are neighbours. A vertex then shows what is missing.
        violated = _violated_pairs(vertices, polar[:, :-1], slopes, allowed)
        if np.isin(violated, pairs).all():
            return facets, vertices
        pairs = np.union1d(pairs, violated)


def _combined_rows(polar: Array, slopes: Array, pairs: Indices) -> Array:
    """The rows without a slope, and for each pair the combination that has none."""
    upper, lower = (polar.take(rows, axis=0) for rows in np.divmod(pairs, len(polar)))
    share = upper[:, -1:] / (upper[:, -1:] - lower[:, -1:])
    return np.concatenate([polar[slopes == 0], (1 - share) * upper + share * lower])[:, :-1]


def _outer_points(points: Array) -> Array:
    """The points in the plane, less those within the polygon of a few extreme ones."""
    extreme = list(dict.fromkeys((_COMPASS @ points.T).argmax(axis=1).tolist()))
    ring = [*extreme, extreme[0]]
    normals = np.diff(points[ring], axis=0)[:, ::-1] * [1.0, -1.0]
    heights = normals @ points.T
    offsets = heights[np.arange(len(extreme)), extreme]
    return points.compress((heights >= offsets[:, None]).any(axis=0), axis=0)


def _reduced(polar: Array, roundoff: float) -> tuple[Array, Array]:
    """The facets and the vertices, by polarity the vertices and the facets of the rows' hull."""
    needed, normals, offsets = hull_of_rows(polar, roundoff, persist=False)
    return polar[np.sort(needed)], normals / offsets[:, None]


def _neighbours(polar: Array, slopes: Array) -> Indices:
    """The pairs of an upper and a lower bound that meet in a ridge.

    Two facets meet in a ridge if their rows, taken as points, span an edge of the hull of all.
    """
    simplices = boundary_simplices(polar)
    signs = np.sign(slopes)[simplices]
    simplex, upper, lower = np.nonzero((signs[:, :, None] > 0) & (signs[:, None, :] < 0))
    return np.unique(simplices[simplex, upper] * len(polar) + simplices[simplex, lower])


def _violated_pairs(points: Array, rest: Array, slopes: Array, allowed: float) -> Indices:
    """For each point that no last coordinate puts inside, its tightest upper and lower bound."""
    above = np.flatnonzero(slopes > 0)
    below = np.flatnonzero(slopes < 0)
    found = []
    # Row i bounds the last coordinate by bounds[i] . (point, 1).
    bounds = np.column_stack([-rest, np.full(len(rest), 1 + allowed)])
    bounds[slopes != 0] /= slopes[slopes != 0, None]
    points = np.column_stack([points, np.ones(len(points))])
    for part in checked(chunks(len(points), len(rest))):
        most = points[part] @ bounds[above].T
        least = points[part] @ bounds[below].T
        upper = most.argmin(axis=1)
        lower = least.argmax(axis=1)
        each = np.arange(len(most))
        is_outside = most[each, upper] < least[each, lower]
        found.append((above[upper] * len(rest) + below[lower])[is_outside])
    return np.concatenate(found)


# The projection of a polytope in general position, by a walk along the edges of its silhouette.
#
# Near one of its vertices, the polytope is the cone of the edges that leave it, and so the
# projection is the cone of their images. The outermost images lead to the next vertices of the
# projection. The walk sees no other vertex, and needs neither a hull nor, after its start, an LP.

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
