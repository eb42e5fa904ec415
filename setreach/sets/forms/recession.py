"""The hull of points and rays: lines are split off, and the rest is mapped onto a polytope."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...numerics.arrays import Array, Indices, Mask, row_norms, unit_rows
from ...numerics.hull import convex_hull
from ...numerics.nnls import nonnegative_fit
from ...numerics.tolerance import DECISIVE, NEGLIGIBLE, RELATIVE, ROUNDOFF


class UnboundedHull(NamedTuple):
    """Indices of the extreme points and rays; the lines and the facets' normals, as rows."""

    vertices: Indices
    rays: Indices
    lines: Array
    normals: Array


def unbounded_hull(points: Array, rays: Array, roundoff: float) -> UnboundedHull:
    """The hull of points of size about 1 and unit rays, which together span their space."""
    across, lines, kept, up = _split_lines(rays)
    if not len(across):
        return UnboundedHull(np.arange(1), kept, lines, across)
    points = points @ across.T
    rays = unit_rows(rays[kept] @ across.T)[0]
    # x -> x / (up . x + level) brings the ends of the rays in from infinity.
    level = 1 - (points @ up).min()
    ends = np.vstack([points / (points @ up + level)[:, None], rays / (rays @ up)[:, None]])
    middle = ends.mean(axis=0)
    even, spread, axes = np.linalg.svd(ends - middle, full_matrices=False)
    hull = convex_hull(even, (roundoff + ROUNDOFF * spread[0]) / spread[-1])
    normals = hull.normals / spread @ axes
    tilted = normals - np.outer(hull.offsets + normals @ middle, up)
    at_infinity = row_norms(tilted) <= max(RELATIVE, 10 * roundoff) * row_norms(normals)
    normals = unit_rows(tilted[~at_infinity])[0]
    is_point = hull.vertices < len(points)
    extreme_rays = kept[hull.vertices[~is_point] - len(points)]
    return UnboundedHull(hull.vertices[is_point], extreme_rays, lines, normals @ across)


def _split_lines(rays: Array) -> tuple[Array, Array, Indices, Array]:
    """Orthonormal rows across the cone's lines and along them, the rays that are left across
    them, and a direction there that makes an acute angle with all of these."""
    across = np.eye(rays.shape[1])
    lines = rays[:0]
    kept = np.arange(len(rays))
    while len(kept := kept[row_norms(rays[kept] @ across.T) > RELATIVE]):
        left = unit_rows(rays[kept] @ across.T)[0]
        system = np.vstack([left.T, np.ones(len(left))])
        weights = nonnegative_fit(system, np.eye(len(system))[-1])[0]
        shortest = weights @ left
        if np.linalg.norm(shortest) > RELATIVE:
            # The shortest convex combination makes the same angle with each ray in it.
            up = np.linalg.lstsq(left[weights > 0], np.sign(weights[weights > 0]), rcond=None)[0]
            return across, lines, kept, up / np.linalg.norm(up)
        cancelling = weights > DECISIVE * weights.max()
        _, spread, axes = np.linalg.svd(left[cancelling])
        rank = min(int((spread > RELATIVE).sum()), int(cancelling.sum()) - 1)
        lines = np.vstack([lines, axes[:rank] @ across])
        across = axes[rank:] @ across
        kept = kept[~cancelling]
    return across, lines, kept, np.zeros(len(across))


def aligned(normals: Array, rays: Array, along: Mask, units: Array) -> Array:
    """Unit normals, exactly across the rays `along` their facets; a tilt would close the set."""
    normals = unit_rows(normals * units)[0]
    rays = unit_rows(rays / units)[0]
    normals[np.abs(normals) <= RELATIVE] = 0.0
    slopes = normals @ rays.T
    for i in np.flatnonzero((along & (np.abs(slopes) > ROUNDOFF)).any(axis=1)):
        used = normals[i] != 0
        tilt = np.linalg.lstsq(rays[along[i]][:, used], slopes[i, along[i]], rcond=RELATIVE)[0]
        if np.abs(tilt).max() <= DECISIVE:
            normals[i, used] -= tilt
    normals[np.abs(normals) <= NEGLIGIBLE] = 0.0
    return unit_rows(normals / units)[0]


def is_unbounded_below_lp_tolerance(cone: Array, cost: Array, *, overlooked: bool = False) -> bool:
    """Whether the cost grows along a ray of {cone y <= 0} through its small entries alone.

    An LP solver takes those entries for zero, though in other units they are the large ones.
    `overlooked` says that the whole cost is below the solver's tolerance.
    """
    whole = cone, cost
    while cost.any():
        # Farkas: the cost is bounded iff it is a non-negative combination of the normals.
        normals = unit_rows(cone)[0].T
        direction = unit_rows(cost[None])[0][0]
        if overlooked and (not len(cone) or nonnegative_fit(normals, direction)[1] > DECISIVE):
            return not _is_conic_combination(*whole)
        is_small = np.abs(cost) <= DECISIVE * np.abs(cost).max()
        overlooked = True
        cone = np.vstack([cone, np.where(is_small, 0.0, -cost)])
        cost = np.where(is_small, cost, 0.0)
    return False


def _is_conic_combination(cone: Array, cost: Array) -> bool:
    """Whether each entry of the cost, however small, is met by a conic combination of rows.

    Small entries may be what is left where large ones cancel, and are then no slope of their own.
    """
    if not len(cone):
        return False
    normals = unit_rows(cone)[0].T
    direction = unit_rows(cost[None])[0][0]
    weights = nonnegative_fit(normals, direction)[0]
    missed = np.abs(normals @ weights - direction)
    return bool((missed <= NEGLIGIBLE * (np.abs(normals) @ weights)).all())
