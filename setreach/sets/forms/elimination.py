"""The facets of a projection, by Fourier and Motzkin's elimination among neighbouring rows.

Each new row is a mix of two old ones, and so is as accurate as they are. A facet that is fitted to
corners is not: over many steps, its error grows until it splits in several.
"""

from __future__ import annotations

import numpy as np

from ...numerics.arrays import Array, Indices, chunks
from ...numerics.budget import checked
from ...numerics.hull import boundary_simplices, convex_hull
from ...numerics.tolerance import DECISIVE, NEGLIGIBLE, Scale
from .frame import Frame
from .halfspaces import Halfspaces
from .points import Points

# The steps between have ever more facets, so beyond this many it is quicker to map the corners.
_MOST_ELIMINATED = 2


def listed_image(
    polar: Array, center: Array, matrix: Array, scale: Scale, roundoff: Array
) -> Points:
    """{center + matrix y : polar y <= 1}, where the y fill a roughly round polytope.

    `scale` is that of the data, and `roundoff` what the result carries.
    """
    dim, units = len(center), scale.units()
    _, spread, axes = np.linalg.svd(matrix / units[:, None])
    if 0 < len(axes) - dim <= _MOST_ELIMINATED and spread[-1] > DECISIVE:
        # Along these axes, the map drops the last coordinates and is invertible on the others.
        frame = Frame(center, matrix @ axes[:dim].T, scale.roundoff, units)
        facets = polar @ axes.T
        while facets.shape[1] > dim:
            facets, corners = _without_last_axis(facets, frame.local_roundoff)
        image = Points(frame.to_world(corners), roundoff=roundoff, extreme=True)
        A, lengths = frame.normals_to_world(facets)
        image.halfspaces = Halfspaces.facets_of(image, A, 1 / lengths + A @ center, A[:0])
        return image
    _, normals, offsets = convex_hull(polar)
    return Points(center + normals / offsets[:, None] @ matrix.T, roundoff=roundoff).points


def _without_last_axis(polar: Array, roundoff: float) -> tuple[Array, Array]:
    """The facets, again with offsets of 1, and the corners of a projection of {y : polar y <= 1}.

    Its facets are the rows that lack the last coordinate, and mixes of an upper and a lower bound
    on it. Any such mix holds on the projection, but only those of neighbours can be facets.
    """
    slopes = np.where(np.abs(polar[:, -1]) > NEGLIGIBLE / 10, polar[:, -1], 0.0)
    rest, pairs = polar[:, :-1], _neighbours(polar, slopes)
    while True:
        upper, lower = np.divmod(pairs, len(polar))
        share = (slopes[upper] / (slopes[upper] - slopes[lower]))[:, None]
        rows = np.vstack([rest[slopes == 0], (1 - share) * rest[upper] + share * rest[lower]])
        needed, normals, offsets = convex_hull(rows, roundoff)
        corners = normals / offsets[:, None]
        # Round-off can hide that two rows are neighbours. A corner then shows what is missing.
        clashing = _clashing(corners, rest, slopes, 10 * max(NEGLIGIBLE, roundoff))
        if np.isin(clashing, pairs).all():
            return rows[np.sort(needed)], corners
        pairs = np.union1d(pairs, clashing)


def _neighbours(polar: Array, slopes: Array) -> Indices:
    """The upper and lower bounds that meet in a ridge, each pair as upper * len(polar) + lower.

    Two facets meet in a ridge if their rows, taken as points, span an edge of the hull of all.
    """
    simplices = boundary_simplices(polar)
    signs = np.sign(slopes)[simplices]
    simplex, upper, lower = np.nonzero((signs[:, :, None] > 0) & (signs[:, None, :] < 0))
    return np.unique(simplices[simplex, upper] * len(polar) + simplices[simplex, lower])


def _clashing(points: Array, rest: Array, slopes: Array, allowed: float) -> Indices:
    """For each point that no last coordinate puts inside, its tightest upper and lower bound."""
    above, below, found = np.flatnonzero(slopes > 0), np.flatnonzero(slopes < 0), []
    # Row i bounds the last coordinate by bounds[i] . (point, 1).
    bounds = np.column_stack([-rest, np.full(len(rest), 1 + allowed)])
    bounds[slopes != 0] /= slopes[slopes != 0, None]
    points = np.column_stack([points, np.ones(len(points))])
    for part in checked(chunks(len(points), len(rest))):
        most, least = points[part] @ bounds[above].T, points[part] @ bounds[below].T
        upper, lower, each = most.argmin(axis=1), least.argmax(axis=1), np.arange(len(most))
        is_outside = most[each, upper] < least[each, lower]
        found.append((above[upper] * len(rest) + below[lower])[is_outside])
    return np.concatenate(found)
