"""Zonotopes as a centre and generators."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator
from functools import cached_property
from itertools import chain, combinations, islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...numerics.arrays import (
    Array,
    Indices,
    Mask,
    chunks,
    distinct_rows,
    row_norms,
    sign_patterns,
    unit_rows,
)
from ...numerics.linalg import parallel_rows, solve_definite
from ...numerics.lp import Program
from ...numerics.scaling import linked_columns
from ...numerics.tolerance import NEGLIGIBLE, ONE_OPERATION, RELATIVE, mapped_roundoff, no_roundoff
from ...numerics.zeros import sum_without_roundoff
from ...runtime import limits
from ...runtime.budget import check_budget, checked
from .base import Form, fingerprint_of
from .frame import Frame
from .halfspaces import Halfspaces
from .projection import Projection
from .vertices import Points

_FEWER_FACETS = f"{limits.WITHOUT_LISTING}. The reduce_outer(1) of a Zonotope also has few facets"
# Fewer numbers than this are not worth a look at the limit on entries.
_FEW_ENTRIES = 100_000
_MOST_NEWTON_STEPS = 60


class Generators(Form):
    """{center + G β : |β| <= 1}."""

    reduced_from: Array | None = None
    """Generators, about the same centre, of a zonotope that holds this one by construction."""

    def __init__(self, center: Array, G: Array, roundoff: Array | None = None) -> None:
        self.dim = len(center)
        self.center = center
        self.G = G
        self.roundoff = no_roundoff(self.dim) if roundoff is None else roundoff

    @classmethod
    def between(cls, lower: Array, upper: Array, roundoff: Array | None = None) -> Generators:
        return cls((lower + upper) / 2, np.diag((upper - lower) / 2), roundoff)

    @property
    def is_empty(self) -> bool:
        return False

    @property
    def is_bounded(self) -> bool:
        return True

    @cached_property
    def radius(self) -> Array:
        return np.abs(self.G).sum(axis=1)

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        return self.center - self.radius, self.center + self.radius

    def support(self, directions: Array) -> Array:
        parts = chunks(len(directions), self.G.shape[1])
        if len(parts) > 1:
            return np.concatenate([self.support(directions[part]) for part in checked(parts)])
        return directions @ self.center + np.abs(directions @ self.G).sum(axis=1)

    def maximize(self, directions: Array) -> tuple[Array, Array]:
        signs = np.where(directions @ self.G < 0, -1.0, 1.0)
        return self.support(directions), self.center + signs @ self.G.T

    def image(self, matrix: Array, shift: Array) -> Generators:
        made = Generators(matrix.dot(self.center) + shift, matrix.dot(self.G))
        made.roundoff = mapped_roundoff(
            matrix,
            np.abs(self.center) + self.radius,
            self.roundoff,
            np.abs(made.center - shift) + made.radius,
        )
        return made

    def shifted(self, shift: Array, roundoff: Array | float = 0.0) -> Generators:
        roundoff = self.roundoff + roundoff + ONE_OPERATION * np.abs(shift)
        return Generators(sum_without_roundoff(self.center, shift), self.G, roundoff)

    @cached_property
    def frame(self) -> Frame:
        return Frame.spanning(self.center, self.G.T, self.scale, additive=True)

    @cached_property
    def merged(self) -> Array:
        """The generators, with parallel ones added up and zero ones left out."""
        return merge_parallel(self.G, self.frame.dual @ self.G)

    @cached_property
    def _directions(self) -> Array:
        """The merged generators in the frame, as unit rows."""
        return unit_rows((self.frame.dual @ self.merged).T)[0]

    def contains(self, points: Array) -> Mask:
        if "halfspaces" in self.__dict__ and len(self.halfspaces.b) <= 10 * self.G.shape[1]:
            return self.halfspaces.contains(points)
        inside, outside = self._by_least_squares(points)
        doubtful = inside == outside
        if doubtful.any():
            inside[doubtful] = self._contains(points[doubtful])
        return inside

    def _by_least_squares(self, points: Array) -> tuple[Mask, Mask]:
        """The points that least squares proves to be inside, and those that it separates."""
        offsets = points - self.center
        normals = solve_definite(self.G @ self.G.T, offsets.T) if offsets.size else None
        if normals is None or len(points) * self.G.shape[1] > limits.limit("entries") // 10:
            return np.zeros(len(points), dtype=bool), np.zeros(len(points), dtype=bool)
        coefficients = normals.T @ self.G
        sizes = np.abs(coefficients)
        reached = np.abs(coefficients @ self.G.T - offsets) <= RELATIVE / 10 * self.radius
        inside = reached.all(axis=1) & (sizes.max(axis=1) <= 1)
        if inside.all():
            return inside, ~inside
        gap = np.einsum("ij,ji->i", offsets, normals) - sizes.sum(axis=1)
        return inside, gap > 2 * self.scale.per_axis() @ np.abs(normals)

    def _contains(self, points: Array) -> Mask:
        facets = self.facet_estimate()

        def suits_facets(count: int) -> bool:
            return facets <= min(200 + 50 * count, limits.limit("facets"))

        if facets <= limits.CHEAP and suits_facets(len(points)):
            return self.halfspaces.contains(points)
        inside, decided = self.certify(points)
        if len(left := points[~decided]):
            form = self.halfspaces if suits_facets(len(left)) else self.projection
            inside[~decided] = form.contains(left)
        return inside

    def certify(self, points: Array) -> tuple[Mask, Mask]:
        """Membership where Newton's method finds coefficients or a separating direction.

        The least-norm coefficients in the unit box are clip(G'λ) for the λ that solves
        G clip(G'λ) = x. If there are none, λ runs off along a direction that separates.
        """
        frame = self.frame
        G = frame.dual @ self.G
        local = frame.to_local(points)
        off_plane = np.abs((points - self.center) @ frame.normals.T)
        on_plane = (off_plane - self.scale.along(frame.normals)).max(axis=1, initial=0.0) <= 0
        inside = np.zeros(len(points), dtype=bool)
        decided = ~on_plane
        for part in chunks(len(points), G.size):
            chosen = np.arange(len(points))[part][on_plane[part]]
            inside[chosen], decided[chosen] = self._by_newton(G, local[chosen])
        return inside, decided

    def _by_newton(self, G: Array, targets: Array) -> tuple[Mask, Mask]:
        """`certify` in the frame. All points step together, and each leaves once it is decided."""
        inside, decided = np.zeros((2, len(targets)), dtype=bool)
        gram = G @ G.T
        left = np.arange(len(targets))
        multipliers = np.linalg.solve(gram, targets.T).T
        for _ in checked(range(_MOST_NEWTON_STEPS)):
            slopes = multipliers @ G
            residuals = targets - np.clip(slopes, -1, 1) @ G.T
            gaps = np.einsum("ij,ij->i", multipliers, targets) - np.abs(slopes).sum(axis=1)
            is_reached = np.abs(residuals).max(axis=1, initial=0.0) <= RELATIVE / 100
            is_done = is_reached | (gaps > self.scale.along(multipliers @ self.frame.dual))
            inside[left], decided[left] = is_reached, is_done
            if is_done.all():
                break
            left, targets, multipliers, slopes, residuals = (
                rows[~is_done] for rows in (left, targets, multipliers, slopes, residuals)
            )
            is_free = np.abs(slopes) < 1
            used = is_free.any(axis=0)
            hessians = (G[:, used] * is_free[:, None, used]) @ G[:, used].T
            # Near the boundary too few coefficients are free, and an undamped step would be wild.
            damping = row_norms(residuals) / row_norms(multipliers @ gram) / 10
            hessians += np.maximum(damping, NEGLIGIBLE)[:, None, None] * gram
            steps = np.linalg.solve(hessians, residuals[:, :, None])[:, :, 0]
            lengths = _step_lengths(slopes, steps @ G, np.einsum("ij,ij->i", steps, targets))
            multipliers = multipliers + lengths[:, None] * steps
        return inside, decided

    @cached_property
    def halfspaces(self) -> Halfspaces:
        """The paper's Lemma 1: each facet is normal to dim - 1 generators."""
        limits.require("facets", self.facet_estimate(), self._work("facets"), _FEWER_FACETS)
        frame = self.frame
        normals = frame.normals_to_world(facet_normals(self._directions))[0]
        A = np.vstack([normals, 0.0 - normals])
        return Halfspaces.facets_of(self, A, self.support(A), frame.normals)

    @cached_property
    def points(self) -> Points:
        limits.require(
            "vertices", self.vertex_estimate(), self._work("vertices"), limits.WITHOUT_LISTING
        )
        offsets = np.zeros((1, self.dim))
        for block in self._blocks:
            vertices = block.signs() @ block.merged.T
            offsets = (offsets[:, None] + vertices).reshape(-1, self.dim)
        return Points(self.center + offsets, roundoff=self.roundoff, extreme=True)

    def signs(self) -> Array:
        """For each vertex, the signs of the merged generators."""
        return vertex_signs(self._directions)

    @cached_property
    def _blocks(self) -> list[Generators]:
        """Zonotopes on disjoint sets of axes whose product this is."""
        if self.frame.rank <= 2:
            return [self]
        groups = linked_columns(self.merged)
        if len(groups) == 1:
            return [self]
        return [Generators(np.zeros(self.dim), self.merged[:, group]) for group in groups]

    def _work(self, what: str) -> str:
        count = self.G.shape[1]
        return f"Listing the {what} of a zonotope with {count} generators in {self.dim} dimensions"

    @cached_property
    def projection(self) -> Projection:
        G = self.G[:, row_norms(self.G.T) > 0]
        ones = np.ones(G.shape[1])
        box = Program(np.zeros((0, len(ones))), np.zeros(0), floor=-ones, ceiling=ones)
        return Projection(self.center, G, box, self.roundoff)

    def vertex_estimate(self) -> int:
        sizes = (limits.zonotope_size(b.merged.shape[1], b.frame.rank) for b in self._blocks)
        return math.prod(sizes)

    def facet_estimate(self) -> int:
        return 2 * math.comb(self.merged.shape[1], max(self.frame.rank - 1, 0))

    def fingerprint(self) -> Hashable:
        return fingerprint_of(Generators, self.center, self.G, self.roundoff)

    def describe(self) -> str:
        return f"generators={self.G.shape[1]}"


def _step_lengths(slopes: Array, changes: Array, gains: Array) -> Array:
    """For each row, about the t at which changes . clip(slopes + t changes) has risen to gains.

    That is the exact line search of the Newton step.
    """

    def excess(lengths: Array) -> Array:
        moved = np.minimum(np.maximum(slopes + lengths[:, None] * changes, -1.0), 1.0)
        total: Array = np.einsum("ij,ij->i", moved, changes)
        return total - gains

    # Bisect for the powers of four on either side, and draw a straight line between those.
    short = np.full(len(gains), 4.0**-13)
    for factor in (4.0**8, 4.0**4, 4.0**2, 4.0):
        short = np.where(excess(factor * short) < 0, factor * short, short)
    before = excess(short)
    after = excess(4 * short)
    share = np.divide(before, before - after, out=np.ones(len(short)), where=after > before)
    return short * (1 + 3 * np.clip(share, -1 / 3, 1.0))


def sum_of_generators(first: Generators, second: Generators) -> Generators:
    if (entries := first.G.size + second.G.size) > _FEW_ENTRIES:
        if first is second:
            return Generators(2 * first.center, 2 * first.G, 2 * first.roundoff)
        limits.require("entries", entries, "Joining the generators", limits.ENCLOSE_OPERANDS)
    roundoff = first.roundoff + second.roundoff + ONE_OPERATION * np.abs(first.center)
    G = np.hstack([first.G, second.G])
    return Generators(first.center + second.center, G, roundoff)


def as_zonotope(form: Form) -> Generators | None:
    """The set by generators, if it is given so or is plainly a box."""
    if isinstance(form, Halfspaces) and form.box is not None:
        return Generators.between(*form.box, form.roundoff)
    return form if isinstance(form, Generators) else None


# The faces of a zonotope, from the directions of its generators alone.
#
# Directions are unit rows that span their space, no two of them parallel.

_COPLANAR = RELATIVE / 10
# Up to here, a factorisation for each facet costs little, and is the most accurate way.
_FEW_DIMENSIONS = 20


def merge_parallel(G: Array, local: Array) -> Array:
    """The columns of G, added up where their twins in `local`, of size 1, are parallel."""
    lengths = row_norms(local.T)
    real = lengths > NEGLIGIBLE / 10
    if not real.any():
        return G[:, :0]
    G = G[:, real]
    first, group, factors = parallel_rows(local[:, real].T, _COPLANAR)
    if len(first) == len(group):
        return G
    merged = np.zeros((len(first), len(G)))
    np.add.at(merged, group, (G * np.sign(factors)).T)
    return merged.T


def subsets(count: int, size: int) -> Iterator[Indices]:
    """All subsets of range(count) of this size, as rows, a few thousand at a time."""
    remaining = combinations(range(count), size)
    step = max(1, 1_000_000 // (size * size + count))
    while len(flat := np.fromiter(chain.from_iterable(islice(remaining, step)), np.intp)):
        check_budget()
        yield flat.reshape(-1, size)


def facet_normals(directions: Array) -> Array:
    """One unit normal for each pair of opposite facets."""
    count, dim = directions.shape
    if dim <= 1:
        return np.ones((dim, dim))
    if dim == 2:
        return directions[:, ::-1] * [1.0, -1.0]
    if count == dim > _FEW_DIMENSIONS:  # one inverse holds all the normals of a parallelotope
        return unit_rows(np.linalg.inv(directions).T[::-1].astype(float))[0]
    normals, firmness, in_plane = [], [], []
    for chosen in subsets(count, dim - 1):
        Q, R = np.linalg.qr(directions[chosen].transpose(0, 2, 1), mode="complete")
        firm = np.abs(np.diagonal(R, axis1=1, axis2=2)).min(axis=1)
        normals.append(Q[firm > _COPLANAR, :, -1])
        firmness.append(firm[firm > _COPLANAR])
        in_plane.append(np.packbits(np.abs(normals[-1] @ directions.T) <= _COPLANAR, axis=1))
    # Coplanar generators give one facet several times; keep its best-determined normal.
    order = np.argsort(-np.concatenate(firmness), kind="stable")
    return np.vstack(normals)[np.sort(order[distinct_rows(np.vstack(in_plane)[order])])]


def vertex_signs(directions: Array) -> Array:
    """For each vertex, the sign of each generator."""
    count, dim = directions.shape
    if count <= dim:
        return sign_patterns(count)
    if dim == 1:
        return np.sign(np.vstack([directions.T, -directions.T]))
    if dim == 2:
        flip = np.where(directions[:, 1] < 0, -1.0, 1.0)
        angles = np.arctan2(np.abs(directions[:, 1]), directions[:, 0] * flip)
        walk = np.where(np.argsort(np.argsort(angles)) < np.arange(count)[:, None], flip, -flip)
        return np.vstack([walk, -walk])
    # Every vertex lies on a facet, which is a zonotope of the generators in its plane.
    normals = facet_normals(directions)
    found = []
    vertices = sign_patterns(dim - 1) > 0
    for part in checked(chunks(len(normals), count * len(vertices) // 8)):
        heights = normals[part] @ directions.T
        in_plane = np.abs(heights) <= _COPLANAR
        simple = in_plane.sum(axis=1) == dim - 1
        signs = np.repeat(heights[simple, None] > 0, len(vertices), axis=1)
        free = np.nonzero(in_plane[simple])[1].reshape(-1, 1, dim - 1)
        np.put_along_axis(signs, np.repeat(free, len(vertices), axis=1), vertices[None], axis=2)
        found.append(_halved(signs.reshape(-1, count)))
        for height, plane in checked(zip(heights[~simple], in_plane[~simple], strict=True)):
            axes = np.linalg.svd(directions[plane])[2][: dim - 1]
            on_facet = vertex_signs(directions[plane] @ axes.T) > 0
            signs = np.tile(height > 0, (len(on_facet), 1))
            signs[:, plane] = on_facet
            found.append(_halved(signs))
    packed = np.vstack(found)
    half = np.unpackbits(packed[distinct_rows(packed)], axis=1, count=count) * 2.0 - 1.0
    return np.vstack([half, -half])


def _halved(signs: NDArray[Any]) -> NDArray[np.uint8]:
    """One packed row for each pair of opposite vertices."""
    packed = np.packbits(signs ^ signs[:, :1], axis=1)
    return packed[distinct_rows(packed)]
