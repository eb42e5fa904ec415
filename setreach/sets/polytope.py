"""Polytopes, which may be flat, empty or unbounded."""

from __future__ import annotations

from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ..errors import DataError, DimensionError
from ..numerics.arguments import as_array, as_count, as_matrix, as_vector
from ..numerics.arrays import Array, read_only, unit_rows
from ..numerics.zeros import given_directions, given_vertices
from ..runtime.budget import timed
from ..runtime.limits import WITHOUT_LISTING
from . import approximation
from .convex_set import SIMPLER, ConvexSet, PolyhedralSet
from .forms import Halfspaces, Points
from .spellings import SPELLINGS
from .zonotope import Zonotope, box_bounds


class Polytope(PolyhedralSet):
    """The set {x : A x <= b, Ae x = be}. It may be flat, empty or unbounded.

    A polytope keeps the description that it was built from: half-spaces, vertices, or a sum or
    projection that has not been carried out. The others are computed when they are asked for, so
    `A` and `b` of a large implicit polytope can raise a `LimitError` while `support`, `bounds` and
    `contains` work.

    Args:
        A: The normals of the inequalities, as rows. Leave out `A` and `b` if there are none.
        b: One offset for each row. An offset of ``inf`` means that the row is no bound.
        Ae: The normals of the equalities, as rows.
        be: One right-hand side for each of those.

    Raises:
        DimensionError: If the shapes do not fit together.
        DataError: If an entry is NaN or not a real number.

    Example:
        >>> from setreach import Polytope
        >>> triangle = Polytope([[-1, 0], [0, -1], [1, 1]], [0, 0, 1])
        >>> triangle == Polytope.from_vertices([[0, 0], [1, 0], [0, 1]])
        True
    """

    _spellings: ClassVar[dict[str, str]] = {
        **SPELLINGS,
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
        rows, offsets = _rows(A, b, "A", "b")
        equal, levels = _rows(Ae, be, "Ae", "be")
        dim = rows.shape[1] or equal.shape[1]
        if dim == 0:
            raise DimensionError("A has no columns: for all of space, pass np.zeros((0, dim)), [].")
        rows = rows.reshape(-1, dim)
        equal = as_matrix(equal, "Ae", cols=dim) if len(equal) else rows[:0]
        if np.isfinite(offsets).all() and np.isfinite(levels).all():
            self._form = Halfspaces.given(rows, offsets, equal, levels)
        elif np.isneginf(offsets).any() or np.isinf(levels).any():
            self._form = Halfspaces.empty(dim)
        else:
            is_bound = offsets < np.inf
            self._form = Halfspaces.given(rows[is_bound], offsets[is_bound], equal, levels)

    @classmethod
    def from_vertices(cls, V: ArrayLike, rays: ArrayLike | None = None) -> Polytope:
        """The convex hull of points, extended along rays.

        Args:
            V: One point a row. Points inside the hull do no harm.
            rays: Directions in which the set goes on without end, as rows.

        Example:
            >>> from setreach import Polytope
            >>> quadrant = Polytope.from_vertices([[0, 0]], rays=[[1, 0], [0, 1]])
            >>> [5, 7] in quadrant
            True
        """
        points = as_array(V, "V")
        if points.ndim != 2 or points.shape[1] == 0:
            raise DimensionError(
                f"V has shape {points.shape}, but needs one point a row: pass [[x, y]] for a "
                "single point, or [[a], [b]] for an interval."
            )
        directions = as_matrix([] if rays is None else rays, "rays", cols=points.shape[1])
        directions = given_directions(directions, lambda: np.zeros(points.shape[1]))
        return cls._of(Points(given_vertices(points, unit_rows(directions)[0]), directions))

    @classmethod
    def box(cls, lower: ArrayLike, upper: ArrayLike) -> Polytope:
        """The box lower <= x <= upper.

        Args:
            lower: The least value on each axis, or one number for all. ``-inf`` leaves a side open.
            upper: The greatest value on each axis, likewise.

        Raises:
            DataError: If a lower bound is above its upper bound.

        Example:
            >>> from setreach import Polytope
            >>> Polytope.box(0, [2, 3]).volume()
            6.0
        """
        return cls._of(Halfspaces.between(*box_bounds(lower, upper, inf=True)))

    @classmethod
    def empty(cls, dim: int) -> Polytope:
        """The empty set.

        Args:
            dim: The dimension of the space that it lies in.
        """
        return cls._of(Halfspaces.empty(as_count(dim, "dim", 1)))

    @property
    @timed("Listing the facets", WITHOUT_LISTING)
    def A(self) -> Array:
        """The normals of the inequalities, as rows."""
        return read_only(self._form.halfspaces.A)

    @property
    @timed("Listing the facets", WITHOUT_LISTING)
    def b(self) -> Array:
        """The offsets of the inequalities."""
        return read_only(self._form.halfspaces.b)

    @property
    @timed("Listing the facets", WITHOUT_LISTING)
    def Ae(self) -> Array:
        """The normals of the equalities, as rows."""
        return read_only(self._form.halfspaces.Ae)

    @property
    @timed("Listing the facets", WITHOUT_LISTING)
    def be(self) -> Array:
        """The right-hand sides of the equalities."""
        return read_only(self._form.halfspaces.be)

    @timed("Listing the facets", WITHOUT_LISTING)
    def minimal(self) -> Polytope:
        """The same set with one row for each facet, and hidden equalities moved to `Ae`.

        It takes one convex hull of the rows in few dimensions, and one LP a row in many.

        Example:
            >>> from setreach import Polytope
            >>> Polytope([[1], [1], [-1]], [1, 2, 0]).minimal().b.size
            2
        """
        return self._of(self._form.halfspaces.minimal)

    @timed("Listing the vertices", WITHOUT_LISTING)
    def vertices_and_rays(self) -> tuple[Array, Array]:
        """The description that `from_vertices` turns back into this set.

        Returns:
            The points and the unit directions, each as rows. A line in the set appears as two
            opposite rays.

        Raises:
            LimitError: If there would be more than the limit ``vertices``.

        Example:
            >>> from setreach import Polytope
            >>> Polytope([[-1]], [-2]).vertices_and_rays()
            (array([[2.]]), array([[1.]]))
        """
        listed = self._form.points
        return read_only(listed.V), read_only(listed.rays)

    @timed("Finding the largest ball", SIMPLER)
    def chebyshev_ball(self) -> tuple[Array, float]:
        """A largest Euclidean ball inside the set.

        Returns:
            Its centre and its radius. A flat set gives a point of its relative interior and 0. A
            set that holds balls of every size gives one of its points and ``inf``.

        Raises:
            InfeasibleError: If the set is empty.

        Example:
            >>> from setreach import Polytope
            >>> round(Polytope([[-1, 0], [0, -1], [3, 4]], [0, 0, 12]).chebyshev_ball()[1], 9)
            1.0
        """
        self._require_nonempty("no ball fits")
        return approximation.chebyshev_ball(self._form.halfspaces)

    @timed("Finding a zonotope inside", SIMPLER)
    def inner_zonotope(
        self, template: ArrayLike | Zonotope | None = None, weights: ArrayLike | None = None
    ) -> Zonotope:
        """A zonotope inside, whose generators are the columns of `template`, each rescaled.

        This is Lemma 3 of Attar and Lucia (2023). The centre c and the scales β maximise
        Σ weights_l log β_l subject to A c + abs(A G) β <= b, where G is the template.

        Args:
            template: A matrix of directions as columns, or a zonotope whose generators are used. By
                default a few are taken from the polytope's own shape, and the largest result wins.
            weights: One for each column; only their ratios matter. The default is the columns'
                Euclidean lengths.

        Raises:
            InfeasibleError: If the set is empty.
            UnboundedError: If the set is unbounded.

        Example:
            >>> from setreach import Polytope
            >>> triangle = Polytope.from_vertices([[0, 0], [2, 0], [0, 2]])
            >>> round(triangle.inner_zonotope([[1, 0], [0, 1]]).volume(), 3)
            1.0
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


def _rows(
    A: ArrayLike | None, b: ArrayLike | None, name: str, offsets_name: str
) -> tuple[Array, Array]:
    """A matrix with one row for each offset."""
    if A is None:
        return np.zeros((0, 0)), np.zeros(0)
    offsets = as_vector(b, offsets_name, inf=True)
    matrix = as_array(A, name)
    if matrix.ndim == 2 and len(matrix) == len(offsets) and matrix.size:
        return matrix, offsets
    if matrix.size == 0 and offsets.size == 0:
        return np.zeros((0, matrix.shape[1] if matrix.ndim == 2 else 0)), offsets
    return as_matrix(
        matrix, f"{name} (one row for each entry of {offsets_name})", len(offsets)
    ), offsets
