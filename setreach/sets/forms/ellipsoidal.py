"""Ellipsoids, the Pontryagin difference of two, and their intersections with polyhedra."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ...errors import InexactError
from ...numerics.arrays import Array, Mask, chunks, distinct_rows, row_norms, unit_rows
from ...numerics.conic import Quadrics, farthest_point, shortened
from ...numerics.linalg import accurate_inverse, square_factor, svd
from ...numerics.tolerance import (
    NEGLIGIBLE,
    ONE_OPERATION,
    RELATIVE,
    ROUNDOFF,
    SOLVER,
    WELL_CONDITIONED,
    mapped_roundoff,
    no_roundoff,
)
from ...runtime import limits
from ...runtime.budget import checked
from .base import Form, fingerprint_of
from .frame import Frame
from .halfspaces import Halfspaces
from .lazy import Image
from .support import APPROXIMATE_IT, SupportForm
from .vertices import Points


class BallImage(SupportForm):
    """The ellipsoid {center + root z : |z| <= 1}. In its frame it is the unit ball."""

    def __init__(self, center: Array, root: Array, roundoff: Array | None = None) -> None:
        if root.shape[1] > len(root):
            root = square_factor(root)
        self.dim = len(center)
        self.center = center
        self.root = root
        self.roundoff = no_roundoff(self.dim) if roundoff is None else roundoff

    @property
    def is_empty(self) -> bool:
        return False

    @cached_property
    def radius(self) -> Array:
        return _lengths(self.root)

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        return self.center - self.radius, self.center + self.radius

    def fingerprint(self) -> Hashable:
        return fingerprint_of(BallImage, self.center, self.root, self.roundoff)

    def describe(self) -> str:
        return f"rank={self.frame.rank}"

    def support(self, directions: Array) -> Array:
        return directions @ self.center + _lengths(directions @ self.root)

    def maximize(self, directions: Array) -> tuple[Array, Array]:
        maximizers = self.center + unit_rows(directions @ self.root)[0] @ self.root.T
        return self.support(directions), maximizers

    def image(self, matrix: Array, shift: Array) -> BallImage:
        center = matrix @ self.center
        root = matrix @ self.root
        size = np.abs(self.center) + self.radius
        roundoff = mapped_roundoff(matrix, size, self.roundoff, np.abs(center) + _lengths(root))
        return BallImage(center + shift, root, roundoff)

    def shifted(self, shift: Array, roundoff: Array | float = 0.0) -> BallImage:
        roundoff = self.roundoff + roundoff + ONE_OPERATION * np.abs(shift)
        return BallImage(self.center + shift, self.root, roundoff)

    @cached_property
    def frame(self) -> Frame:
        tolerance = self.scale.per_axis()
        is_wide_axis = (self.radius > tolerance)[:, None]
        axes, spread, _ = svd(self.root / tolerance[:, None] * is_wide_axis)
        axes = (axes * is_wide_axis)[:, spread > 1]
        spread = spread[spread > 1]
        basis = tolerance[:, None] * axes * spread
        frame = Frame(self.center, basis, self.scale.roundoff, tolerance / RELATIVE)
        frame.dual = (axes / spread).T / tolerance
        return frame

    def contains(self, points: Array) -> Mask:
        frame = self.frame
        off_plane = np.abs((points - self.center) @ frame.normals.T)
        inside = (off_plane - self.scale.along(frame.normals)).max(axis=1, initial=0.0) <= 0
        local = frame.to_local(points)
        allowed = 1 + self.scale.along(unit_rows(local)[0] @ frame.dual)
        return inside & (_lengths(local) <= allowed)

    def holds(self, other: BallImage) -> bool:
        """Whether another ellipsoid lies in this one. Its farthest point decides."""
        frame = self.frame
        tip = farthest_point(frame.to_local(other.center), frame.dual @ other.root)
        normals = np.vstack([unit_rows(tip[None])[0] @ frame.dual, frame.normals, -frame.normals])
        excess = normals @ (other.center - self.center) + _lengths(normals @ other.root)
        excess[0] -= 1
        return bool((excess <= self.scale.along(normals) + other.scale.along(normals)).all())

    def ratio_to(self, other: BallImage) -> float | None:
        """The factor by which this ellipsoid is a scaled and shifted copy of another, if it is."""
        if not other.frame.rank:
            return None
        local = other.frame.dual @ self.root
        ratio = float(np.linalg.norm(local) / np.sqrt(len(local)))
        is_round = np.abs(local @ local.T - ratio**2 * np.eye(len(local))) <= NEGLIGIBLE * ratio**2
        off_plane = _lengths(self.root - other.frame.basis @ local)
        return ratio if is_round.all() and (off_plane <= self.scale.per_axis()).all() else None

    def nearest(self, point: Array) -> Array:
        basis = self.frame.basis
        if not basis.size:
            return self.center.copy()
        # Jacobi's method keeps the short axes accurate, however much longer the others are.
        spread, axes, turn, scaling, _, failed = lapack.dgejsv(basis, joba=2, jobr=0, jobp=0)
        spread = spread * scaling[0] / scaling[1]
        if failed:
            return super().nearest(point)
        offsets = (point - self.center) @ axes / spread.max()
        spread = spread / spread.max()
        return self.center + basis @ turn @ shortened(spread * offsets, spread**2)


def _lengths(rows: Array) -> Array:
    """The length of each row, even where its square would overflow or vanish."""
    return np.where(rows.any(axis=1), unit_rows(rows)[1], 0.0)


class BallDifference(SupportForm):
    """{center + root z : z + diag(axes) w is in the unit ball for all |w| <= 1}, for axes < 1.

    By the S-lemma, these z are the union of the ellipsoids with the squared semi-axes
    (1 - μ)(1 - axes² / μ), for μ from max(axes)² to max(axes).
    """

    def __init__(self, around: BallImage, axes: Array) -> None:
        self.dim, self.around, self.axes = around.dim, around, axes
        self.roundoff = around.roundoff + NEGLIGIBLE * around.radius

    def describe(self) -> str:
        return "difference of two ellipsoids"

    def _squares(self, share: Array | float) -> Array:
        return (1 - share) * np.maximum(1 - self.axes**2 / share, 0.0)

    def _member(self, share: float) -> BallImage:
        root = self.around.root * np.sqrt(self._squares(share))
        return BallImage(self.around.center, root, self.roundoff)

    def best_member(self, score: Callable[[BallImage], float]) -> BallImage:
        """The ellipsoid of the union with the highest score, which must have a single peak."""
        low = self.axes.max() ** 2
        high = self.axes.max()
        golden = (np.sqrt(5) - 1) / 2
        left = high - golden * (high - low)
        right = low + golden * (high - low)
        at_left = score(self._member(left))
        at_right = score(self._member(right))
        for _ in range(60):
            if at_left > at_right:
                high, right, at_right = right, left, at_left
                left = high - golden * (high - low)
                at_left = score(self._member(left))
            else:
                low, left, at_left = left, right, at_right
                right = low + golden * (high - low)
                at_right = score(self._member(right))
        return self._member(right)

    def maximize(self, directions: Array) -> tuple[Array, Array]:
        center, root = self.around.center, self.around.root
        local = unit_rows(directions @ root)[0]
        shares = np.maximum(row_norms(local * self.axes), self.axes.max() ** 2)
        semi_axes = np.sqrt(self._squares(shares[:, None]))
        maximizers = center + (unit_rows(local * semi_axes)[0] * semi_axes) @ root.T
        return np.einsum("ij,ij->i", directions, maximizers), maximizers

    def image(self, matrix: Array, shift: Array) -> Form:
        mapped = self.around.image(matrix, shift)
        mapped.root = matrix @ self.around.root  # one column for each of `axes`, even if too many
        return BallDifference(mapped, self.axes)


# Intersections of ellipsoids, elliptic cylinders and polyhedra.

# The box around a cylinder keeps this far off, since rows that touch it would slow the solvers.
_CLEARANCE = 1.25


class Cylinders(NamedTuple):
    """{x in cover : |maps[i] x + offsets[i]| <= 1 for each i}.

    The polyhedron `cover` includes a box around each cylinder. So it is bounded just where the set
    is, and the code for polyhedra finds the units, the equalities and a frame for both.
    """

    cover: Halfspaces
    maps: Array
    offsets: Array

    @classmethod
    def of_ellipsoid(cls, form: BallImage) -> Cylinders:
        frame = form.frame
        A, lengths = unit_rows(np.vstack([frame.dual, -frame.dual]))
        b = A @ form.center + _CLEARANCE / lengths
        Ae = frame.normals
        cover = Halfspaces(A, b, Ae, Ae @ form.center, form.scale.roundoff)
        return cls(cover, frame.dual[None], -(frame.dual @ form.center)[None])

    @classmethod
    def of_rows(cls, rows: Halfspaces) -> Cylinders:
        return cls(rows, np.zeros((0, 0, rows.dim)), np.zeros((0, 0)))

    @classmethod
    def joined(cls, cover: Halfspaces, parts: Sequence[Cylinders]) -> Cylinders:
        """The cylinders of all the parts, each once, within a new cover."""
        limits.require_few_terms(sum(len(part.maps) for part in parts), "combination")
        height = max(part.maps.shape[1] for part in parts)
        rows = (np.concatenate([part.maps, part.offsets[:, :, None]], axis=2) for part in parts)
        both = np.vstack([np.pad(r, ((0, 0), (0, height - r.shape[1]), (0, 0))) for r in rows])
        both = both[distinct_rows(both.reshape(len(both), height * (cover.dim + 1)))]
        return cls(cover, both[:, :, :-1], both[:, :, -1])

    def pulled_back(self, cover: Halfspaces, matrix: Array, offset: Array) -> Cylinders:
        """The cylinders' pre-images under matrix x + offset, within a new cover."""
        return Cylinders(cover, self.maps @ matrix, self.offsets + self.maps @ offset)

    def tolerances(self, sizes: Array) -> Array:
        """By how much each norm may exceed 1, at points whose entries have these sizes."""
        errors = np.abs(self.maps) @ (self.cover.roundoff + ROUNDOFF * sizes)
        return RELATIVE + row_norms(errors + ROUNDOFF * np.abs(self.offsets))

    def as_form(self) -> Form:
        """The set in the simplest form that holds it: a polyhedron or an ellipsoid if it is one."""
        cover = self.cover
        if cover.is_empty:
            return Halfspaces.empty(cover.dim)
        frame = cover.frame
        roots = self.maps @ frame.basis
        offsets = self.offsets + self.maps @ frame.origin
        allowed = self.tolerances(np.abs(frame.origin))
        varies = np.linalg.norm(roots, axis=(1, 2)) > allowed
        if (row_norms(offsets) > 1 + 2 * allowed)[~varies].any():
            return Halfspaces.empty(cover.dim)
        if not varies.any():
            return cover
        kept = Cylinders(cover, self.maps[varies], self.offsets[varies])
        roots, offsets, allowed = roots[varies], offsets[varies], allowed[varies]
        if len(roots) == 1 and (section := kept._section(roots[0], offsets[0], allowed[0])):
            return section
        inside, depth = kept._deepest_point(roots, offsets)
        if depth > max(SOLVER, (allowed - RELATIVE).max()):
            return QuadricSet(kept, inside)
        if depth >= -2 * allowed.max():
            return kept._where_they_touch(inside, allowed)
        if frame.has_rays and np.abs(inside).max() > WELL_CONDITIONED / 2:
            raise InexactError(f"These unbounded sets may meet far away only: {APPROXIMATE_IT}.")
        return Halfspaces.empty(cover.dim)

    def _section(self, root: Array, offset: Array, allowed: float) -> Form | None:
        """The section of one cylinder with the cover's affine hull, if no row cuts into it."""
        cover, frame = self.cover, self.cover.frame
        assert cover.interior is not None
        left, spread, right = svd(root)
        if not cover.is_bounded or (spread > NEGLIGIBLE * spread[0]).sum() < frame.rank:
            return None
        center = -(offset @ left / spread) @ right
        miss = float(np.linalg.norm(offset + root @ center))
        if miss > 1 + allowed:
            return Halfspaces.empty(cover.dim)
        is_tangent = miss >= 1 - (allowed - RELATIVE)
        axes = right.T / spread * (0.0 if is_tangent else np.sqrt(1 - miss**2))
        polar = cover.interior.polar
        if (polar @ center + row_norms(polar @ axes) > 1 + RELATIVE / 10).any():
            return None
        return BallImage(frame.to_world(center), frame.basis @ axes, frame.roundoff)

    def _deepest_point(self, roots: Array, offsets: Array) -> tuple[Array, float]:
        """A point of the cover's frame that leaves every constraint much slack, and that slack."""
        assert self.cover.interior is not None
        frame, polar, _ = self.cover.interior
        levels = 1 - row_norms(offsets) ** 2
        if levels.min() > 0.1:
            return np.zeros(frame.rank), float(levels.min())
        if frame.has_rays:
            far = np.eye(frame.rank) / WELL_CONDITIONED
            polar = np.vstack([polar, far, -far])
        # The last variable is the slack, counted from a value that the origin has to spare.
        start = levels.min() - 1
        slopes = np.vstack([2 * np.einsum("ik,ikj->ij", offsets, roots), polar])
        room = np.append(levels, np.ones(len(polar))) - start
        lifted = Quadrics(
            np.column_stack([slopes, np.ones(len(room))]) / room[:, None],
            np.pad(roots, ((0, 0), (0, 0), (0, 1))) / np.sqrt(room[: len(roots), None, None]),
        )
        best = lifted.maximize(np.eye(frame.rank + 1)[-1:])[1][0]
        return best[:-1], float(start + best[-1])

    def _where_they_touch(self, local: Array, allowed: Array) -> Form:
        """A cylinder that the set never enters meets it only along one of its straight lines."""
        cover, frame = self.cover, self.cover.frame
        point = frame.to_world(local)
        tight = row_norms(self.maps @ point + self.offsets) >= 1 - 10 * allowed.max()
        _, spread, right = svd(np.vstack(list(self.maps[tight])) @ frame.basis)
        fixed = right[spread > RELATIVE * spread[0]]
        roundoff = frame.roundoff + RELATIVE * row_norms(frame.basis)
        if len(fixed) == frame.rank and cover.is_bounded:
            return Points(point[None], roundoff=roundoff)
        Ae = np.vstack([frame.normals, frame.normals_to_world(fixed)[0]])
        line = Halfspaces(cover.A, np.maximum(cover.b, cover.A @ point), Ae, Ae @ point, roundoff)
        return Cylinders(line, self.maps[~tight], self.offsets[~tight]).as_form()


class QuadricSet(SupportForm):
    """Cylinders with a point strictly inside them all, given in the frame of their cover."""

    def __init__(self, cylinders: Cylinders, inside: Array) -> None:
        self.cylinders, self._inside = cylinders, inside
        self.dim, self.roundoff = cylinders.cover.dim, cylinders.cover.frame.roundoff

    @property
    def is_empty(self) -> bool:
        return False

    @property
    def is_bounded(self) -> bool:
        return self.cylinders.cover.is_bounded

    def describe(self) -> str:
        count = len(self.cylinders.maps)
        return f"{count} quadratic constraint{'s' * (count > 1)}"

    def contains(self, points: Array) -> Mask:
        cover, maps, offsets = self.cylinders
        inside = cover.contains(points)
        allowed = 1 + self.cylinders.tolerances(np.abs(cover.frame.origin))
        for part in chunks(len(points), offsets.size):
            norms = np.linalg.norm(maps @ points[part].T + offsets[:, :, None], axis=1)
            inside[part] &= (norms <= allowed[:, None]).all(axis=0)
        return inside

    @cached_property
    def _rounded(self) -> tuple[Frame, Quadrics]:
        self.require_bounded()
        cover, maps, offsets = self.cylinders
        assert cover.interior is not None
        outer, polar, _ = cover.interior
        point = outer.to_world(self._inside)
        roots = maps @ outer.basis
        offsets = offsets + maps @ point
        slack = np.append(1 - row_norms(offsets) ** 2, 1 - polar @ self._inside)
        slopes = np.vstack([2 * np.einsum("ik,ikj->ij", offsets, roots), polar])
        constraints = Quadrics(
            slopes / slack[:, None], roots / np.sqrt(slack[: len(roots), None, None])
        )
        center, axes = constraints.analytic_center()
        frame = Frame(point + outer.basis @ center, outer.basis @ axes, self.roundoff, outer.units)
        frame.dual = np.linalg.solve(axes, outer.dual).astype(float)
        return frame, constraints.about(center, axes)

    @cached_property
    def frame(self) -> Frame:
        return self._rounded[0]

    @property
    def constraints(self) -> Quadrics:
        """The constraints on the coordinates of `frame`."""
        return self._rounded[1]

    def sections(self) -> Iterator[BallImage]:
        """Each cylinder that is an ellipsoid on the set's affine hull. They all hold the set."""
        frame, (slopes, roots) = self._rounded
        for slope, root in checked(list(zip(slopes, roots, strict=False))):
            _, spread, right = svd(root)
            if (spread > RELATIVE * spread[0]).sum() == frame.rank:
                axes = right.T / spread
                offset = slope @ axes / 2
                center = frame.to_world(-axes @ offset)
                size = np.sqrt(1 + offset @ offset)
                yield BallImage(center, frame.basis @ axes * size, self.roundoff)

    def maximize(self, directions: Array) -> tuple[Array, Array]:
        frame = self.frame
        values, local = self.constraints.maximize(directions @ frame.basis)
        return values + directions @ frame.origin, frame.to_world(local)

    def image(self, matrix: Array, shift: Array) -> Form:
        inverse = accurate_inverse(matrix)
        cover = None if inverse is None else self.cylinders.cover.image(matrix, shift)
        if inverse is None or not isinstance(cover, Halfspaces):
            return Image(self, matrix, shift)
        return self.cylinders.pulled_back(cover, inverse, -inverse @ shift).as_form()
