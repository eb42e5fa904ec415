"""The facets of a projection, by Fourier and Motzkin's elimination among neighbouring rows.

Each new row is a convex combination of two old ones, and so is as accurate as they are. A facet
that is fitted to vertices is not: over many steps, its error grows until it splits in several.
"""

from __future__ import annotations

import numpy as np

from ...numerics.arrays import Array, Indices, chunks
from ...numerics.budget import checked
from ...numerics.hull import boundary_simplices, hull_of_rows
from ...numerics.tolerance import NEGLIGIBLE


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
