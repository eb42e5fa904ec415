"""Polytopes, which may be flat, empty or unbounded."""

from __future__ import annotations

from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ..errors import DataError, DimensionError
from ..numerics.arrays import Array, as_array, as_count, as_matrix, as_vector, read_only
from . import approximation
from .convex_set import ConvexSet
from .forms import Halfspaces, Points
from .zonotope import Zonotope, box_bounds


class Polytope(ConvexSet):
    """The set {x : A x <= b, Ae x = be}. Either pair may be left out.

    A polytope keeps the description that it was built from: half-spaces, vertices, or a
    projection that has not been carried out. The others are computed when they are asked for, so
    `A` and `b` of a large implicit polytope can raise a `LimitError` while `support`, `bounds` and
    `contains` work.

    >>> from setreach import Polytope
    >>> triangle = Polytope([[-1, 0], [0, -1], [1, 1]], [0, 0, 1])
    >>> triangle == Polytope.from_vertices([[0, 0], [1, 0], [0, 1]])
    True
    """

    _generality = 2
    _spellings: ClassVar[dict[str, str]] = {
        **ConvexSet._spellings,
        **dict.fromkeys(("c", "center"), "S.chebyshev_ball()[0] for the centre of a largest ball"),
        **dict.fromkeys(
            ("G", "generators"), "S.outer_zonotope().generators or S.inner_zonotope().generators"
        ),
    }

    def __init__(
        self,
        A: ArrayLike | None = None,
        b: ArrayLike | None = None,
        Ae: ArrayLike | None = None,
        be: ArrayLike | None = None,
    ) -> None:
        if isinstance(A, ConvexSet):
            raise TypeError(
                "Polytope takes A and b, not a set: to convert S, write S.to_polytope()."
            )
        is_named = isinstance(A, str) and A in ("A", "Ae", "H", "He", "V", "R", "lb", "ub")  # MPT3
        if is_named or (A is None) != (b is None) or (A is None and Ae is None and be is None):
            raise TypeError(
                "Write Polytope(A, b) for A x <= b, Polytope(Ae=Ae, be=be) for Ae x = be, "
                "Polytope.from_vertices(V) for points as rows, or Polytope.box(lower, upper)."
            )
        if (Ae is None) != (be is None):
            raise DataError("Ae and be describe Ae x = be together: pass both or neither.")
        rows, offsets = _rows([] if A is None else A, [] if b is None else b, "A", "b")
        equal, levels = _rows([] if Ae is None else Ae, [] if be is None else be, "Ae", "be")
        dim = rows.shape[1] or equal.shape[1]
        if dim == 0:
            raise DimensionError("A has no columns: for all of space, pass np.zeros((0, dim)), [].")
        rows, equal = rows.reshape(-1, dim), as_matrix(equal, "Ae", cols=dim)
        if np.isneginf(offsets).any() or np.isinf(levels).any():
            self._form = Halfspaces.empty(dim)
        else:
            is_bound = offsets < np.inf
            self._form = Halfspaces(rows[is_bound], offsets[is_bound], equal, levels)

    @classmethod
    def from_vertices(cls, V: ArrayLike, rays: ArrayLike | None = None) -> Polytope:
        """The convex hull of the rows of `V`, extended along the rows of `rays`."""
        points = as_array(V, "V")
        if points.ndim != 2 or points.shape[1] == 0:
            raise DimensionError(
                f"V has shape {points.shape}, but needs one point a row: pass [[x, y]] for a "
                "single point, or [[a], [b]] for an interval."
            )
        directions = None if rays is None else as_matrix(rays, "rays", cols=points.shape[1])
        return cls._of(Points(points, directions))

    @classmethod
    def box(cls, lower: ArrayLike, upper: ArrayLike) -> Polytope:
        """The box lower <= x <= upper. An infinite bound leaves that side open.

        A single number bounds every axis.
        """
        return cls._of(Halfspaces.between(*box_bounds(lower, upper, inf=True)))

    @classmethod
    def empty(cls, dim: int) -> Polytope:
        """The empty set in `dim` dimensions."""
        return cls._of(Halfspaces.empty(as_count(dim, "dim", 1)))

    @property
    def A(self) -> Array:
        """The normals of the inequalities, as rows."""
        return read_only(self._form.halfspaces.A)

    @property
    def b(self) -> Array:
        """The offsets of the inequalities."""
        return read_only(self._form.halfspaces.b)

    @property
    def Ae(self) -> Array:
        """The normals of the equalities, as rows."""
        return read_only(self._form.halfspaces.Ae)

    @property
    def be(self) -> Array:
        """The right-hand sides of the equalities."""
        return read_only(self._form.halfspaces.be)

    def minimal(self) -> Polytope:
        """The same set with one row for each facet, and hidden equalities moved to `Ae`.

        It takes one convex hull of the rows in few dimensions, and one LP a row in many.
        """
        return self._of(self._form.halfspaces.minimal)

    def vertices_and_rays(self) -> tuple[Array, Array]:
        """Points and unit directions, as rows, that `from_vertices` turns back into this set.

        A line in the set appears as two opposite rays.
        """
        corners = self._form.points
        return read_only(corners.V), read_only(corners.rays)

    def chebyshev_ball(self) -> tuple[Array, float]:
        """The centre and the radius of a largest ball inside.

        A flat set gives a point of its relative interior and radius 0. A set that holds balls of
        every size gives one of its points and ``inf``.
        """
        self._require_nonempty("no ball fits")
        return approximation.chebyshev_ball(self._form.halfspaces)

    def inner_zonotope(
        self, template: ArrayLike | Zonotope | None = None, weights: ArrayLike | None = None
    ) -> Zonotope:
        """A zonotope inside, whose generators are the columns of `template`, each rescaled.

        The paper's Lemma 3: the centre c and the scales β maximise Σ weights_l log β_l subject to
        A c + abs(A G) β <= b. The weights default to the columns' lengths, and matter only
        through their ratios. Without a template, a few are taken from the polytope's own shape and
        the largest result is returned.
        """
        self._require_nonempty("no zonotope fits inside")
        self._require_bounded("no inner zonotope is largest")
        form = self._form.halfspaces
        if template is None:
            if weights is not None:
                raise DataError("weights belong to a template's columns: pass a template too.")
            return Zonotope._of(approximation.best_inner_zonotope(form))
        columns = template.generators if isinstance(template, Zonotope) else template
        G = as_matrix(columns, "template", rows=self.dim)
        if weights is not None:
            weights = as_vector(weights, "weights", G.shape[1])
            if (weights < 0).any() or not weights.any():
                raise DataError("weights must be at least zero, and not all zero.")
        return Zonotope._of(approximation.inner_zonotope(form, G, weights))

    def outer_zonotope(self) -> Zonotope:
        """A parallelotope that holds the set, and is no larger than its bounding box."""
        self._require_nonempty("no zonotope around it is smallest")
        self._require_bounded("no zonotope holds it")
        return Zonotope._of(approximation.outer_parallelotope(self._form))


def _rows(A: ArrayLike, b: ArrayLike, name: str, offsets_name: str) -> tuple[Array, Array]:
    """A matrix with one row for each offset."""
    offsets, matrix = as_vector(b, offsets_name, inf=True), as_array(A, name)
    if matrix.size == 0 and offsets.size == 0:
        return np.zeros((0, matrix.shape[1] if matrix.ndim == 2 else 0)), offsets
    return as_matrix(
        matrix, f"{name} (one row for each entry of {offsets_name})", len(offsets)
    ), offsets
