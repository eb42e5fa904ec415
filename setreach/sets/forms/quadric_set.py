"""Intersections of ellipsoids, elliptic cylinders and polyhedra."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...errors import InexactError
from ...numerics import limits
from ...numerics.arrays import Array, Mask, chunks, distinct_rows, row_norms, unit_rows
from ...numerics.budget import checked
from ...numerics.linear import accurate_inverse, svd
from ...numerics.quadrics import Quadrics
from ...numerics.tolerance import NEGLIGIBLE, RELATIVE, ROUNDOFF, SOLVER, WELL_CONDITIONED
from .base import Form
from .curved import APPROXIMATE_IT, SupportForm
from .ellipsoidal import BallImage
from .frame import Frame
from .halfspaces import Halfspaces
from .lazy import Image
from .points import Points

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
