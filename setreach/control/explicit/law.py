"""The explicit form of a tube controller."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ...errors import DataError
from ...numerics.arguments import as_array
from ...numerics.arrays import Array, read_only, unit_rows
from ...numerics.tolerance import ABSURD, DECISIVE, FEASIBILITY_TOLERANCE, NEGLIGIBLE
from ...runtime.budget import budget, checked
from ...sets import ConvexSet, Polytope, set_of
from ...sets.forms import Halfspaces
from ..controller import Controller
from ..loop import RunningLaw
from ..monitor import Monitor
from ..saved import Saved
from ..simulation import Run
from ..sizes import GENEROUS
from ..tube.mpc import TubeMPC
from ..tube.qp import Planner
from ..tube.running import RunningTube
from .regions import CHEAPER, WORK, Table, allocated_table, partition

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ...sets.convex_set import Dims


class ExplicitLaw(Controller):
    """The law of a `TubeMPC` as a table, as `TubeMPC.to_explicit` returns it.

    In ``regions[i]`` the input is ``F[i] @ x + g[i]``, so a step needs no solver. The regions are
    the critical regions of the controller's QP (Borrelli, Bemporad and Morari, 2017), and tile its
    domain. The inputs and the guarantee are those of the controller. For an `InputOutputSystem`, x
    is the stacked past.

    Args:
        online: The controller, which must have a fixed set point.

    Raises:
        LimitError: If there are too many regions to find within the limit ``seconds``.
        DataError: If the controller has ``tracking=True``.
        InfeasibleError: If its domain has no interior.
        SolverError: If round-off defeats the proof that the regions tile the domain.

    Example:
        >>> from setreach import LinearSystem, Polytope, TubeMPC
        >>> plant, X = LinearSystem([[1.2]], [[1.0]]), Polytope.box([-4], [4])
        >>> law = TubeMPC(plant, X, X / 4, horizon=1, Q=1, R=1).to_explicit()
        >>> len(law.regions), law.F[0].round(3), law([0.5]).round(3), law([1.8])
        (3, array([[-0.794]]), array([-0.397]), array([-1.]))
    """

    saved_as = "explicit_law"

    online: TubeMPC
    """The controller that solves the same QP at each step."""

    def __init__(self, online: TubeMPC) -> None:
        if not isinstance(online, TubeMPC):
            raise TypeError(f"Only a TubeMPC has an explicit law; got {type(online).__name__}.")
        if online.tracking:
            raise DataError(
                "An explicit law takes the state alone, so its set point is fixed. Design the "
                "controller with setpoint=... in place of tracking=True, once for each set point."
            )
        if online.dU is not None or online._steering.is_extended:
            raise DataError(
                "An explicit law takes the state alone, and dU and dR need the last input too: "
                "design without them, or use export_c of the TubeMPC itself."
            )
        with budget(WORK, CHEAPER):
            table = partition(online._planner, online.domain)
            if (allocation := online._planner.allocation) is not None:
                table = allocated_table(table, online._planner, allocation)
            self._adopt(online, table)

    def _adopt(self, online: TubeMPC, table: Table) -> None:
        self._constrain(online._steering, online.X, online.U, online.setpoint)
        self._assign(online=online)
        self._table, self._planner = table, online._planner
        self._setpoint, self._caveat = online._setpoint, online._caveat

    def _polytope(self, rows: Array) -> Polytope:
        A, lengths = unit_rows(rows[:, :-1] / self._planner.units)
        is_real = A.any(axis=1)
        b = rows[is_real, -1] / lengths[is_real] + A[is_real] @ self._planner.center
        return set_of(Halfspaces(A[is_real], b), Polytope)

    @cached_property
    def regions(self) -> tuple[Polytope, ...]:
        """The polytopes on which the law is affine. They share only their boundaries."""
        return tuple(map(self._polytope, self._table.regions()))

    @cached_property
    def F(self) -> Array:
        """The slope of the law in each region, of shape (regions, inputs, states)."""
        planner = self._planner
        return read_only(planner.radius[:, None] * self._table.laws[:, :, :-1] / planner.units)

    @cached_property
    def g(self) -> Array:
        """The constant of the law in each region, of shape (regions, inputs)."""
        planner = self._planner
        at_center = planner.steady_input + planner.radius * self._table.laws[:, :, -1]
        return read_only(at_center - self.F @ planner.center)

    @cached_property
    def domain(self) -> Polytope:
        """The states that have a plan: the union of the regions, by its facets."""
        return self._polytope(self._table.edges)

    @property
    def band(self) -> ConvexSet:
        """A set that the state converges to; see `TubeMPC.band`."""
        return self.online.band

    def law(self, x: Array) -> Array | None:
        """The input of the region that holds a checked state; None outside the domain."""
        planner = self._planner
        region, p = self._located(x)
        if region < 0:
            return None
        law = self._table.laws[region]
        scaled = law[:, :-1].dot(p) + law[:, -1]
        return self._inputs.saturated(planner.steady_input + planner.radius * scaled)

    def locate(self, x: ArrayLike) -> int:
        """The number of the region that holds a state, as the exported C function returns it.

        Args:
            x: The state.

        Returns:
            An index into `regions`, `F` and `g`; or -1 if x is outside the domain or not finite.

        Raises:
            DimensionError: If the state has the wrong length.

        Example:
            >>> from setreach import LinearSystem, Polytope, TubeMPC
            >>> plant, X = LinearSystem([[1.2]], [[1.0]]), Polytope.box([-4], [4])
            >>> law = TubeMPC(plant, X, X / 4, horizon=3).to_explicit()
            >>> law.locate([0.1]), law.locate([5.0])
            (0, -1)
        """
        given = as_array(x, "The state", nan=True, inf=True)
        state = self._checked_state(np.where(np.isfinite(given), given, 2 * ABSURD))
        return self._located(state)[0]

    def _located(self, x: Array) -> tuple[int, Array]:
        if math.hypot(*x.tolist()) > ABSURD:
            return -1, x
        p = (x - self._planner.center) / self._planner.units
        return self._table.locate(p), p

    def export_c(self, folder: str | os.PathLike[str], name: str) -> tuple[Path, Path]:
        """Write the law as ``name.h`` and ``name.c``, in C99 with no library and no allocation.

        They define ``int name_step(const double *x, double *u)``, which writes the input to u and
        returns the number of the region. Outside the domain, and for NaN or an infinity, it returns
        -1 and leaves u as it was. The header also serves C++ and Arduino sketches.

        Args:
            folder: Where to write. It is created if it is missing. Files of these names are
                replaced, and stay as they were if the export fails.
            name: A C identifier that is no keyword of C or C++.

        Returns:
            The paths of the header and of the source.

        Raises:
            DataError: If the name is not allowed.
            OSError: If the files cannot be written.

        Example:
            >>> from tempfile import TemporaryDirectory
            >>> from setreach import LinearSystem, Polytope, TubeMPC
            >>> plant, X = LinearSystem([[1.2]], [[1.0]]), Polytope.box([-4], [4])
            >>> law = TubeMPC(plant, X, X / 4, horizon=3).to_explicit()
            >>> with TemporaryDirectory() as folder:
            ...     [path.name for path in law.export_c(folder, "heater")]
            ['heater.h', 'heater.c']
        """
        from .c_code import export

        return export(self, Path(folder), name)

    def plot(
        self,
        *runs: Run,
        dims: Dims | None = None,
        ax: Axes | None = None,
        input: int = 0,
        at: ArrayLike | None = None,
        **style: Any,
    ) -> Axes:
        """Draw the regions, shaded by one input, with runs over them.

        Of more than two states it shows a section, and the runs are projected on it. Over one state
        it draws the input's graph. An unbounded domain is cut at the frame.

        Args:
            runs: Results of `simulate`.
            dims: One or two states; by default the first two.
            ax: The axes to draw on; by default those of a new figure.
            input: The number of the input to show.
            at: A state that the section passes through; by default the steady state.
            style: ``cmap=`` and ``colorbar=`` set the shading. Other keywords go to the lines.

        Returns:
            The axes.

        Raises:
            DataError: If there is no such input, or the section misses the domain.

        Example:
            >>> from setreach import LinearSystem, Polytope, TubeMPC
            >>> plant = LinearSystem([[1, 1], [0, 1]], [[1], [0.5]])
            >>> X, U = Polytope.box([-5, -5], [5, 5]), Polytope.box([-1], [1])
            >>> TubeMPC(plant, X, U, horizon=3).to_explicit().plot().get_xlabel()
            'x[0]'
        """
        from ...plotting.explicit import plot_partition

        return plot_partition(self, self._section, runs, dims, at, input, ax, **style)

    def plot_input(
        self,
        input: int = 0,
        *,
        dims: Dims | None = None,
        ax: Axes | None = None,
        at: ArrayLike | None = None,
        **style: Any,
    ) -> Axes:
        """Draw the graph of one input: a surface over two states, or a line over one.

        Args:
            input: The number of the input.
            dims: One or two states; by default the first two.
            ax: The axes to draw on, which must be 3-D for a surface.
            at: A state that gives the other states their values; by default the steady state.
            style: ``cmap=`` shades the surface. Other keywords go to the lines.

        Returns:
            The axes.

        Raises:
            DataError: If there is no such input, or the section misses the domain.

        Example:
            >>> from setreach import LinearSystem, Polytope, TubeMPC
            >>> plant, X = LinearSystem([[1.2]], [[1.0]]), Polytope.box([-4], [4])
            >>> TubeMPC(plant, X, X / 4, horizon=3).to_explicit().plot_input().get_ylabel()
            'u[0]'
        """
        from ...plotting.explicit import plot_law

        return plot_law(self, self._section, dims, at, input, ax, **style)

    def _section(self, dims: list[int], at: ArrayLike | None, seen: Array) -> Section:
        through = self._planner.center if at is None else self._checked_state(at)
        return Section.of(self._table, self._planner, dims, through, seen)

    def to_saved(self) -> dict[str, Any]:
        """The controller, and the table of regions."""
        return {"online": self.online, "table": self._table.to_saved()}

    @classmethod
    def from_saved(cls, saved: Saved) -> ExplicitLaw:
        """The law that `to_saved` described, without a new search."""
        law = object.__new__(cls)
        online = saved["online"].instance(TubeMPC)
        saved["online"].require(not online.tracking, "a controller without tracking")
        sizes = online._planner.model.B.shape
        law._adopt(online, Table.from_saved(saved["table"], *sizes))
        return law

    def __repr__(self) -> str:
        return f"ExplicitLaw({self._sizes}, regions={len(self._table.laws)})"

    def _repr_html_(self) -> str | None:
        from ...plotting.cards import explicit_card

        table = self._table
        numbers = table.rows.size + table.laws.size + table.edges.size
        return explicit_card(self, self._section, len(table.laws), numbers, self._caveat)

    @property
    def _weights(self) -> tuple[Array, Array, Array]:
        return self.online._weights

    @cached_property
    def _monitor(self) -> Monitor:
        return self.online._monitor

    def _filtered(self, x: Array, proposed: Array, own: Array) -> Array:
        return self.online._sets.filtered(x, proposed, own, self._planner.default_aim)

    def _running_law(self) -> RunningLaw:
        return _RunningTable(self)

    def _domain_advice(self) -> str:
        return self.online._domain_advice()


class _RunningTable(RunningTube):
    """The online controller's loop, with the table in place of its QP."""

    def __init__(self, law: ExplicitLaw) -> None:
        super().__init__(law.online)
        self.controller = law

    def input(self, x: Array) -> Array | None:
        return self.controller.law(x)


# The law along a line or in a plane of the states, for pictures


# Where the domain is as good as unbounded, the picture shows a vertex of each region that has one
# within this many state sizes. If none has, it goes this far out.
_WIDEST_VIEW, _OPEN_VIEW = 30.0, 3.0


class Section(NamedTuple):
    """The regions that the line or the plane meets, in the user's units."""

    vertices: list[Array]
    """The ends of each interval, or the vertices of each polygon in order."""
    inputs: list[Array]
    """The inputs at those vertices."""
    through: Array
    """A state in the section."""
    is_cut: bool
    """Whether the domain goes on beyond what is shown."""

    @classmethod
    def of(
        cls, table: Table, planner: Planner, dims: list[int], through: Array, seen: Array
    ) -> Section:
        """The section along `dims`. If it has to be cut, it still covers the points `seen`."""
        center = planner.center[dims]
        units = planner.units[dims]
        fixed = (through - planner.center) / planner.units
        fixed[dims] = 0.0

        def restricted(rows: Array) -> Array:
            return np.column_stack([rows[:, dims], rows[:, -1] - rows[:, :-1] @ fixed])

        edges = restricted(table.edges)
        everything = _box(np.full((2, len(dims)), 2 * GENEROUS))
        whole = _clipped(everything, edges)
        if not len(whole):
            raise DataError("This section misses the domain: pass a state in the domain as `at`.")
        reach = np.array([(-whole).max(axis=0), whole.max(axis=0)])
        is_open = reach > GENEROUS
        shown = np.zeros(len(dims))
        for rows in checked(table.regions() if is_open.any() else []):
            piece = np.abs(_clipped(everything, restricted(rows)))
            if len(piece) and (distances := piece.max(axis=1)).min() <= _WIDEST_VIEW:
                shown = np.maximum(shown, piece[distances.argmin()])
        shown = np.where(shown > DECISIVE, 1.5 * shown, _OPEN_VIEW)
        shown = np.fmax.reduce(np.vstack([shown, 1.1 * np.abs(seen - center) / units]))
        nearest = np.maximum(-reach[::-1], 0.0)
        reach = np.where(is_open, np.maximum(1.5 * nearest, shown), reach)
        frame = _box(reach)

        vertices = []
        inputs = []
        drawn = set()
        for rows, law in checked(zip(table.regions(), table.laws, strict=True)):
            piece = _clipped(frame, restricted(rows))
            # A section along a facet meets the regions on both sides in the same piece.
            key = (piece / np.ptp(frame, axis=0)).round(6) + 0.0
            name = frozenset(map(tuple, key.tolist()))
            if len(name) > len(dims) and name not in drawn:
                drawn.add(name)
                scaled = piece @ law[:, dims].T + law[:, :-1] @ fixed + law[:, -1]
                vertices.append(center + units * piece)
                inputs.append(planner.steady_input + planner.radius * scaled)
        if not vertices:
            raise DataError("This section only grazes the domain: pass another state as `at`.")
        return cls(vertices, inputs, through, bool(is_open.any()))

    def bands(self, number: int, levels: Array) -> list[Array]:
        """The polygons, cut where this input passes a level. It is each vertex's last entry."""
        pieces = []
        for vertices, inputs in zip(self.vertices, self.inputs, strict=True):
            # As a share of the levels' range, the input is of size 1 in any units.
            heights = (inputs[:, number] - levels[0]) / np.ptp(levels)
            marks = (levels - levels[0]) / np.ptp(levels)
            crossed = marks[(marks > heights.min() + DECISIVE) & (marks < heights.max() - DECISIVE)]
            rest = np.column_stack([vertices, heights])
            for mark in crossed.tolist():
                pieces.append(_below(rest, rest[:, 2] - mark))
                rest = _below(rest, mark - rest[:, 2])
            pieces.append(rest)
        return [piece * [1, 1, np.ptp(levels)] + [0, 0, levels[0]] for piece in pieces]


Sectioning: TypeAlias = Callable[[list[int], ArrayLike | None, Array], Section]
"""From the states to draw, a state to pass through and points to cover, to the section."""


def _box(reach: Array) -> Array:
    """The vertices of the interval or the rectangle from -reach[0] to reach[1]."""
    lower = -reach[0]
    upper = reach[1]
    if len(lower) == 1:
        return np.array([lower, upper])
    return np.array([lower, [upper[0], lower[1]], upper, [lower[0], upper[1]]])


def _clipped(vertices: Array, rows: Array) -> Array:
    """What the rows leave of an interval or a convex polygon."""
    # A row that is constant in the section must not be broken by round-off alone.
    is_constant = np.abs(rows[:, :-1]).max(axis=1) <= NEGLIGIBLE
    A = rows[:, :-1]
    b = rows[:, -1] + np.where(is_constant, FEASIBILITY_TOLERANCE, 0.0)
    for _ in range(len(rows)):
        excess = vertices @ A.T - b
        heights = excess[:, excess.max(axis=0).argmax()]
        if heights.max() <= NEGLIGIBLE * np.abs(vertices).max():
            break
        if heights.min() > 0:
            return vertices[:0]
        vertices = _below(vertices, heights)
    return vertices


def _below(vertices: Array, heights: Array) -> Array:
    """The part on which an affine function, with these values at the vertices, is at most 0."""
    kept = []
    for i, (vertex, height) in enumerate(zip(vertices, heights, strict=True)):
        before = heights[i - 1]
        if (before > 0) != (height > 0) and (i or vertices.shape[1] > 1):
            kept.append(vertex + height / (height - before) * (vertices[i - 1] - vertex))
        if height <= 0:
            kept.append(vertex)
    return np.array(kept)
