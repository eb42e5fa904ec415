"""Volumes and random points."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ..errors import LimitError
from ..numerics.arrays import Array, unit_rows
from ..numerics.hull import boundary_simplices
from ..numerics.linalg import svd
from ..numerics.scaling import linked_columns
from ..numerics.tolerance import NEGLIGIBLE, SMALLEST_SQUARABLE
from ..numerics.volume import recursion_size, volume_by_faces, walk
from ..runtime import limits
from ..runtime.budget import checked
from .forms import Form, Generators, Halfspaces, Points, Projection, as_zonotope
from .forms.frame import Frame
from .forms.generators import subsets

_MOST_TILED_DIMENSIONS = 6


def _generators(form: Form) -> Generators | None:
    """The set by generators, also if it is a parallelotope given by its pairs of facets."""
    zonotope = as_zonotope(form)
    if zonotope is not None or not isinstance(form, Halfspaces):
        return zonotope
    if len(form.b) != 2 * form.dim or not (form.frame.is_full and form.is_bounded):
        return None
    assert form.interior is not None
    frame, polar, _ = form.interior
    A, lengths = unit_rows(polar)
    opposite = (A @ A.T).argmin(axis=1)
    first = np.flatnonzero(np.arange(len(A)) < opposite)
    if len(first) != form.dim or np.abs(A + A[opposite]).max() > NEGLIGIBLE:
        return None
    upper = 1 / lengths[first]
    lower = -1 / lengths[opposite[first]]
    edges = frame.basis @ np.linalg.inv(A[first])
    center = frame.origin + edges @ (upper + lower) / 2
    return Generators(center, edges * (upper - lower) / 2, form.roundoff)


def volume(form: Form) -> float:
    if form.is_empty:
        return 0.0
    if (
        isinstance(form, Projection)
        and form.is_boxed
        and not 2 < form.dim <= _MOST_TILED_DIMENSIONS
    ):
        # The LPs that would find the frame are wasted on a polygon, and on a set that is refused.
        form = form.points
    zonotope = _generators(form)
    if not (zonotope or form).frame.is_full:
        return 0.0
    if zonotope is not None:
        blocks = (zonotope.merged[:, group] for group in linked_columns(zonotope.merged))
        return math.prod(_zonotope_volume(G[G.any(axis=1)]) for G in blocks)
    if not form.is_bounded:
        return math.inf
    listed = form.points
    if not listed.frame.is_full:
        return 0.0
    if form.dim == 2:  # the shoelace formula
        x, y = (listed.ordered - listed.ordered[0]).T
        return float((x[:-1] * y[1:] - x[1:] * y[:-1]).sum() / 2)
    if isinstance(form, Halfspaces) and (found := _volume_by_rows(form)) is not None:
        return found
    tiles = np.abs(np.linalg.det(_tiles(listed))).sum() / math.factorial(form.dim)
    return float(tiles * abs(np.linalg.det(listed.frame.basis)))


def _volume_by_rows(form: Halfspaces) -> float | None:
    """The volume by the faces; None if tiles are less work, or if round-off leaves a doubt."""
    assert form.interior is not None
    (frame, polar, _), listed = form.interior, form.points
    tiling = _tiling_size(listed)
    if form.dim <= 3 or recursion_size(len(listed.V), *polar.shape) > tiling:
        return None
    # With more rows than vertices, as in a cross-polytope, each vertex splits into very many.
    may_tile = tiling <= limits.limit("terms")
    if may_tile and len(polar) >= len(listed.V):
        return None
    try:
        found = volume_by_faces(polar, frame.to_local(listed.V))
    except LimitError:
        if may_tile:
            return None
        raise
    return found and found * abs(float(np.linalg.det(frame.basis)))


def _zonotope_volume(G: Array) -> float:
    """Shephard's formula: one parallelotope for each choice of dim generators."""
    dim, count = G.shape
    if dim == 1:  # NumPy's determinant goes by logarithms, which would blur a box's volume
        return float(2 * np.abs(G).sum())
    limits.require(
        "terms",
        math.comb(count, dim),
        f"The volume of a zonotope with {count} generators in {dim} dimensions",
        f"{limits.VOLUME_OF_BOX}. The volume of a Zonotope also lies between those of its "
        "reduce_inner(1) and reduce_outer(1)",
    )
    return float(sum(np.abs(np.linalg.det(2 * G.T[pick])).sum() for pick in subsets(count, dim)))


def _tiling_size(listed: Points) -> int:
    """The work of `_tiles`. A simplex of Qhull costs about as much as forty determinants."""
    return 40 * limits.hull_size(len(listed.V), listed.frame.rank)


def _tiles(listed: Points) -> Array:
    """Simplices that tile the set, each by its vertices other than the frame's origin."""
    limits.require(
        "terms",
        _tiling_size(listed),
        f"The volume of a polytope with {len(listed.V)} vertices in {listed.dim} dimensions",
        limits.VOLUME_OF_BOX,
    )
    local = listed.frame.to_local(listed.V)
    return local[boundary_simplices(local)]


def sample(form: Form, count: int, rng: np.random.Generator) -> Array:
    """Random points of a non-empty, bounded set; see `ConvexSet.sample`."""
    zonotope = _generators(form)
    form = zonotope or form
    rank = form.frame.rank
    tileable = rank <= _MOST_TILED_DIMENSIONS and form.vertex_estimate() <= limits.CHEAP
    if zonotope is not None and (zonotope.merged.shape[1] == rank or not tileable):
        G = zonotope.merged
        return zonotope.center + rng.uniform(-1, 1, (count, G.shape[1])) @ G.T
    if tileable and limits.hull_size(len(form.points.V), rank) <= 100 * limits.CHEAP:
        return _sample_tiles(form.points, count, rng)
    if isinstance(form, Halfspaces) and count:
        assert form.interior is not None
        return form.frame.to_world(walk(form.interior.polar, count, rng))
    listed = form.maximize(rng.normal(size=(2 * form.dim + 2, rank)) @ form.frame.dual)[1]
    return rng.dirichlet(np.full(len(listed), 2 / len(listed)), count) @ listed


def relative_sizes(forms: Sequence[Form]) -> Array:
    """The shares of bounded sets of one rank in the sum of their volumes within their own hulls."""
    if len(forms) == 1 or not forms[0].frame.rank:
        return np.full(len(forms), 1 / len(forms))
    units = np.max([form.units for form in forms], axis=0)
    logs = []
    for form in checked(forms):
        frame = form.frame
        local = form if frame.is_full else form.image(frame.dual, -frame.dual @ frame.origin)
        stretch = np.ones(1) if frame.is_full else svd(frame.basis / units[:, None])[1]
        logs.append(math.log(_rough_volume(local) or SMALLEST_SQUARABLE) + np.log(stretch).sum())
    sizes: Array = np.exp(np.array(logs) - max(logs))
    return sizes / float(sizes.sum())


def _rough_volume(form: Form) -> float:
    """The volume of a solid, bounded set; past the limits, that of a parallelotope around it.

    The points of such a set are not drawn uniformly either, so nothing is lost.
    """
    with suppress(LimitError):
        return volume(form)
    widths = 2 * form.half_widths(form.frame.dual)
    in_frame = abs(np.linalg.det(form.frame.basis * widths))
    return float(min(in_frame, np.ptp(form.bounds, axis=0).prod()))


def sample_ball(frame: Frame, count: int, rng: np.random.Generator) -> Array:
    """Uniform points of the frame's unit ball: those of a sphere with two more dimensions."""
    on_sphere = unit_rows(rng.normal(size=(count, frame.rank + 2)))[0]
    return frame.to_world(on_sphere[:, : frame.rank])


def _sample_tiles(listed: Points, count: int, rng: np.random.Generator) -> Array:
    if listed.frame.rank == 0:
        return np.tile(listed.V[0], (count, 1))
    tiles = _tiles(listed)
    sizes = np.abs(np.linalg.det(tiles))
    chosen = tiles[rng.choice(len(tiles), count, p=sizes / sizes.sum())]
    weights = rng.dirichlet(np.ones(listed.frame.rank + 1), count)[:, 1:]
    return listed.frame.to_world(np.einsum("ij,ijk->ik", weights, chosen))
