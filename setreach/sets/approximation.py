"""Zonotopes, balls and polytopes inside and around sets."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from ..errors import LimitError
from ..numerics.arrays import Array, Mask, row_norms, unit_rows
from ..numerics.hull import convex_hull
from ..numerics.interior_point import largest_scales
from ..numerics.lp import Program
from ..numerics.tolerance import DECISIVE, NEGLIGIBLE, RELATIVE, WELL_CONDITIONED
from ..runtime import limits
from ..runtime.limits import CHEAP
from .forms import Form, Generators, Halfspaces, Points, as_zonotope
from .forms.frame import Frame
from .forms.generators import merge_parallel
from .forms.projection_methods import trace_outline
from .reduction import log_volume

_MOST_FITTED_GENERATORS = 100


def inner_zonotope(form: Halfspaces, template: Array, weights: Array | None = None) -> Generators:
    """Lemma 3, on a non-empty, bounded polytope. Columns that leave a flat set get scale 0."""
    assert form.interior is not None
    frame, polar, _ = form.interior
    lengths = row_norms(template.T)
    weights = lengths if weights is None else weights
    usable = (lengths > 0) & ~_leaves(frame, template)
    G = np.zeros(template.shape)
    if frame.rank == 0 or not weights[usable].any():
        return Generators(frame.origin, G, form.roundoff)
    local = unit_rows(template[:, usable].T @ frame.dual.T)[0].T
    center, scales = largest_scales(
        polar, np.abs(polar @ local), np.ones(len(polar)), weights[usable]
    )
    G[:, usable] = frame.basis @ (local * scales)
    return Generators(frame.to_world(center), G, form.roundoff)


def _leaves(frame: Frame, columns: Array) -> Mask:
    """Whether each column points out of the frame's affine hull."""
    directions = unit_rows(columns.T / frame.units)[0]
    return row_norms(directions @ unit_rows(frame.normals * frame.units)[0].T) > RELATIVE


def best_inner_zonotope(form: Halfspaces) -> Generators:
    """The largest result of Lemma 3 over a few templates taken from the polytope's shape."""
    frame = form.frame
    if form.box is not None or frame.rank == 0:
        return as_zonotope(form) or Generators(frame.origin, frame.basis, form.roundoff)
    templates = [_facet_aligned(form), np.eye(frame.rank)]
    templates.append(np.hstack(templates))
    if frame.rank in (2, 3) and form.vertex_estimate() <= CHEAP // 5:
        edges = _longest_edges(form)
        templates += [edges[:, :count] for count in {frame.rank + 1, 2 * frame.rank, 12}]
    results = [inner_zonotope(form, frame.basis @ G, row_norms(G.T)) for G in templates]
    return max(results, key=lambda result: log_volume(frame.dual @ result.G))


def _facet_aligned(form: Halfspaces) -> Array:
    """The edges, in the frame, of a parallelotope that shares the closest independent facets."""
    assert form.interior is not None
    polar = form.interior.polar
    chosen = qr(polar.T, mode="r", pivoting=True)[1][: polar.shape[1]]
    return np.linalg.inv(polar[chosen]).astype(float)


def _longest_edges(form: Halfspaces) -> Array:
    """The polytope's edge directions in the frame, parallel ones joined, the longest first."""
    A, b = form.minimal.inequalities
    vertices = form.points.V
    facets = len(form.minimal.b)
    touching = (b - vertices @ A.T <= form.scale.along(A))[:, :facets] * 1.0
    first, second = np.nonzero(np.triu(touching @ touching.T >= form.frame.rank - 1, 1))
    edges = form.frame.dual @ (vertices[first] - vertices[second]).T
    edges = merge_parallel(edges, edges)
    return edges[:, np.argsort(-row_norms(edges.T))]


def outer_parallelotope(form: Form) -> Generators:
    """The smallest of a few parallelotopes around a non-empty, bounded set."""
    frame = form.frame
    if frame.rank == 0 or as_zonotope(form) is not None:
        return Generators.between(*form.bounds, _roundoff_of_enclosure(form))
    bases = [frame.basis]
    if isinstance(form, Halfspaces) or form.facet_estimate() <= CHEAP:
        rows = form.halfspaces
        bases.append(rows.frame.basis @ _facet_aligned(rows))
    return _smallest(form, _touching(form, bases))


def outer_zonotope(form: Form, count: int) -> Generators:
    """A zonotope of at most `count` generators around a non-empty, bounded set.

    The generators' directions fix the facets' normals, so one LP finds the shortest that will do.
    """
    parallelotope = outer_parallelotope(form)
    frame = form.frame
    rank = frame.rank
    count = min(count, _MOST_FITTED_GENERATORS)
    while count > rank > 1 and math.comb(count, rank - 1) > CHEAP // 10:
        count -= 1
    if not count > rank > 1 or as_zonotope(form) is not None:
        return parallelotope
    template = Generators(np.zeros(rank), _spread_directions(rank, count).T)
    normals = template.halfspaces.A
    world = normals @ frame.dual
    needed = form.support(world) - world @ frame.origin
    rows = np.hstack([normals, np.abs(normals @ template.G)])
    floor = np.append(np.full(rank, -np.inf), np.zeros(count))
    best = Program(-rows, -needed, floor=floor).maximize(-1.0 * (floor == 0)).point
    center = best[:rank]
    lengths = np.maximum(best[rank:], RELATIVE)
    lengths *= ((needed - normals @ center) / (rows[:, rank:] @ lengths)).max()
    G = frame.basis @ template.G * lengths
    fitted = Generators(frame.to_world(center), G, _roundoff_of_enclosure(form))
    return _smallest(form, [parallelotope, fitted])


def _spread_directions(dim: int, count: int) -> Array:
    """Unit rows, no two of which are close to parallel."""
    if dim == 2:
        angles = np.pi * np.arange(count) / count
        return np.column_stack([np.cos(angles), np.sin(angles)])
    rows = unit_rows(np.random.default_rng(0).normal(size=(count, dim)))[0]
    for _ in range(50):  # each row is pushed away from those that it is most aligned with
        rows = unit_rows(rows - 0.3 * ((rows @ rows.T - np.eye(count)) ** 5) @ rows)[0]
    return rows


def smallest_zonotope(form: Form, around: Generators) -> Generators:
    """The smallest of a zonotope `around` the set and of a few parallelotopes. It lists nothing."""
    frame = form.frame
    if frame.rank == 0:
        return around
    bases = [frame.basis]
    local = frame.dual @ around.G
    longest = qr(local, mode="r", pivoting=True)[1][: frame.rank]
    if len(longest) == frame.rank and np.linalg.cond(local[:, longest]) < WELL_CONDITIONED:
        bases.insert(0, frame.basis @ local[:, longest])
    return _smallest(form, [*_touching(form, bases), around])


def _touching(form: Form, bases: list[Array]) -> list[Generators]:
    """The bounding box of a solid set, and the smallest parallelotope with each set of edges."""
    frame = form.frame
    roundoff = _roundoff_of_enclosure(form)
    box = Generators.between(*form.bounds, roundoff)
    results = [box] if frame.is_full else []
    centered = form.shifted(-frame.origin)
    for basis in bases:
        dual = np.linalg.solve(frame.dual @ basis, frame.dual).astype(float)
        upper = centered.support(dual)
        lower = -centered.support(-dual)
        middle = (upper + lower) / 2
        radius = (upper - lower) / 2
        results.append(Generators(frame.origin + basis @ middle, basis * radius, roundoff))
    return results


def _roundoff_of_enclosure(form: Form) -> Array:
    """A set that counts as flat may have a slight width, which a flat enclosure must allow for."""
    across = np.vstack([form.frame.normals, -form.frame.normals])
    if not len(across):
        return form.scale.roundoff
    widths = form.support(across) - across @ form.frame.origin
    share = np.abs(widths / (np.abs(across) @ form.scale.per_axis())).max()
    share += NEGLIGIBLE / RELATIVE  # the LPs that find the set's level err by that much
    return form.scale.roundoff + share * form.scale.per_axis() * across.any(axis=0)


def _smallest(form: Form, zonotopes: list[Generators]) -> Generators:
    """The first of the smallest, so that round-off does not decide a tie."""
    scores = np.array([log_volume(form.frame.dual @ zonotope.G) for zonotope in zonotopes])
    return zonotopes[int((scores <= scores.min() + DECISIVE).argmax())]


def polyhedral_cover(form: Form) -> Form:
    """The set itself if it is a polyhedron, and otherwise a parallelotope around it."""
    return form if form.is_polyhedral else outer_parallelotope(form)


def chebyshev_ball(form: Halfspaces) -> tuple[Array, float]:
    """The centre and the radius of a largest ball in a non-empty polyhedron."""
    assert form.interior is not None
    frame, polar, rows = form.interior
    if not frame.is_full or not len(rows):
        return frame.origin.copy(), np.inf if frame.is_full else 0.0
    A, b = (part[rows] for part in form.inequalities)
    # The centre moves in the frame, where the set is round; only the radius is a true length.
    distances = b - A @ frame.origin
    unit = distances.min()
    ball = Program(np.column_stack([polar, unit / distances]), np.ones(len(rows)))
    radius, solution, _ = ball.maximize(np.eye(frame.rank + 1)[-1])
    if radius > 1 / RELATIVE and not form.is_bounded:
        return frame.origin.copy(), np.inf
    step = frame.basis @ solution[:-1]
    # Along a far longer axis, the ball is below the solver's tolerance, and may stick out.
    if (distances - A @ step).min() < (1 - RELATIVE) * unit * radius:
        step *= 1 - RELATIVE
    return frame.origin + step, float((distances - A @ step).min())


# A polytope inside a convex set and one around it, as close to each other as is asked.

COARSER = "pass a larger accuracy, or use inner_ellipsoid(), outer_ellipsoid() or bounds()"
"""The cheaper way. In many dimensions no accuracy is coarse enough, but ellipsoids will do."""

# The share of the accuracy that is spent on pulling the inner vertices clear of the boundary.
_RESERVE = 0.01
_MOST_REFINEMENTS = 6


class Sandwich(NamedTuple):
    inner: Points
    outer: Halfspaces


def sandwich(form: Form, accuracy: float) -> Sandwich:
    """Polytopes with inner ⊆ set ⊆ outer ⊆ inner scaled by 1 + accuracy about a point of it.

    The inner one is the hull of points of the set, which is bounded and not empty. The outer one
    has the same normals, and the set's supports as its offsets.
    """
    frame = form.frame
    flat = frame.normals, frame.normals @ frame.origin
    if frame.rank == 0:
        point = Points(frame.origin[None], roundoff=frame.roundoff)
        return Sandwich(point, point.halfspaces)
    # A cap of a ball that is `accuracy` deep has this angle, and each facet covers about one cap.
    with np.errstate(over="ignore", divide="ignore"):
        caps = (np.pi / 2 / np.arccos(1 / (1 + accuracy))) ** (frame.rank - 1)
    facets = int(min(caps, form.facet_estimate()))
    limits.require("facets", facets, "A polytope of this accuracy", COARSER)
    gap = min(accuracy, 1.0) / 2
    for _ in range(_MOST_REFINEMENTS):
        local = frame.to_local(trace_outline(form, gap)[0])
        hull = convex_hull(local, frame.local_roundoff)
        center = local.mean(axis=0)
        normals = frame.normals_to_world(hull.normals)[0]
        reach = form.support(normals)
        middle = frame.to_world(center)
        spokes = (local[hull.vertices] - center) @ frame.basis.T / (1 + _RESERVE * accuracy)
        inner = Points(middle + spokes, roundoff=frame.roundoff)
        excess = (
            (reach - normals @ middle) / (inner.support(normals) - normals @ middle)
        ).max() - 1
        if excess <= accuracy:
            return Sandwich(inner, Halfspaces(normals, reach, *flat, frame.roundoff))
        gap *= min(accuracy / excess, 0.5)
    raise LimitError(
        f"Round-off keeps the polytope from an accuracy of {accuracy:g}: pass a larger one."
    )
