"""A list of sets, one for each step or span of time, that can draw itself."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, SupportsIndex, overload

import numpy as np

from ..errors import DataError, DimensionError
from ..numerics.arguments import as_positive
from ..numerics.arrays import Array
from ..runtime.budget import Progress
from ..sets import ConvexSet

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ..sets.convex_set import Dims


class SetSequence(list[ConvexSet]):
    """A list of sets over time, as `reach` and `controllable_sets` return it.

    It is an ordinary list that can also be drawn. A slice, such as ``sets[::5]``, keeps the time of
    each of its sets. Build one yourself to draw the sets of a `SetEstimator`.

    Args:
        sets: Sets of one dimension.
        dt: If it is given, entry k stands for the times from k dt to (k + 1) dt, not for step k.
        backward: Whether entry k is k steps before the end, and not k steps after the start.
        state_names: A name for each coordinate, for plots.

    Raises:
        DimensionError: If the sets differ in dimension, or there is not one name for each.

    Example:
        >>> from setreach import Polytope, SetSequence
        >>> sets = SetSequence(Polytope.box([0], [k]) for k in range(5))
        >>> sets[::2].times, sets[::2].bounds()[1].ravel()
        (array([0., 2., 4.]), array([0., 2., 4.]))
    """

    dt: float | None
    """The time that each set spans; None if the sets belong to discrete steps."""
    backward: bool
    """Whether the steps count back from a target."""
    state_names: tuple[str, ...] | None
    """A name for each coordinate, or None."""

    def __init__(
        self,
        sets: Iterable[ConvexSet] = (),
        *,
        dt: float | None = None,
        backward: bool = False,
        state_names: Sequence[str] | None = None,
    ) -> None:
        super().__init__(sets)
        self.dt, self.backward = None if dt is None else as_positive(dt, "dt"), bool(backward)
        names = [state_names] if isinstance(state_names, str) else state_names
        self.state_names = None if names is None else tuple(map(str, names))
        self._first, self._stride = 0, 1
        if self:
            dimension_of(self)

    @overload
    def __getitem__(self, index: SupportsIndex, /) -> ConvexSet: ...

    @overload
    def __getitem__(self, index: slice, /) -> SetSequence: ...

    def __getitem__(self, index: SupportsIndex | slice, /) -> ConvexSet | SetSequence:
        if not isinstance(index, slice):
            return super().__getitem__(index)
        part = SetSequence(dt=self.dt, backward=self.backward, state_names=self.state_names)
        part.extend(super().__getitem__(index))
        return numbered(part, steps_of(self)[index])

    def copy(self) -> SetSequence:
        """A new list of the same sets, at the same times."""
        return self[:]

    def __repr__(self) -> str:
        dim = f", dim={self[0].dim}" if self and isinstance(self[0], ConvexSet) else ""
        span = "" if self.dt is None else f", dt={self.dt:g}"
        return f"SetSequence(sets={len(self)}{dim}{span}{', backward=True' * self.backward})"

    def _repr_html_(self) -> str | None:
        from ..plotting.cards import html_card

        return html_card(self)

    @property
    def times(self) -> Array:
        """For each set its step, or with `dt` the time at which its span begins."""
        return np.array(steps_of(self), dtype=float) * (self.dt or 1.0)

    def bounds(self) -> tuple[Array, Array]:
        """The least and the greatest value of each coordinate, with one row for each set.

        Raises:
            DataError: If the list is empty.
        """
        ends = np.empty((2, len(self), dimension_of(self)))
        cheaper = "project each set on the states that matter first"
        with Progress("Bounding", len(self), unit="set", cheaper=cheaper) as progress:
            for k, region in enumerate(self):
                ends[:, k] = region.bounds()
                progress.advance()
        return ends[0], ends[1]

    def plot(
        self, *runs: Any, dims: Dims | None = None, ax: Axes | None = None, **style: Any
    ) -> Axes:
        """Draw the sets as a tube in the state space, shaded by time, with runs over it.

        Args:
            *runs: Each is a `Run`, a `Trajectory`, an array with one state a row, a pair
                (times, states) or a result of SciPy's ``solve_ivp``.
            dims: One to three coordinates; by default the first two. One is drawn over time.
            ax: The axes to draw on; by default those of a new figure.
            **style: ``indices``, ``cmap`` and ``colorbar`` as for a controller's plot, and the
                keywords of a matplotlib patch. With ``color``, all sets get that one colour.

        Returns:
            The axes.

        Raises:
            DimensionError: If `dims` or a run does not fit the sets.
        """
        from ..plotting.families import plot_tube

        return plot_tube(self, runs, dims, ax, **style)

    def plot_over_time(
        self, *runs: Any, dims: Dims | None = None, ax: Any = None, **style: Any
    ) -> Any:
        """Draw the bounds of each state over time, on axes of its own, with runs on top.

        Args:
            *runs: As for `plot`. Without times, row k is drawn at step k, or at the time k dt.
                Over controllable sets, a run starts at the last set and moves towards the target.
            dims: The states to show; by default all, or the first six.
            ax: One axes for each of these states; by default those of a new figure.
            **style: ``indices`` picks some of the sets. The rest are keywords of matplotlib's
                ``fill_between``, such as ``color`` and ``label``.

        Returns:
            An array of the axes.

        Raises:
            DimensionError: If `dims`, `ax` or a run does not fit the sets.
        """
        from ..plotting.families import plot_over_time

        return plot_over_time(self, runs, dims, ax, **style)


def steps_of(sets: SetSequence) -> range:
    """The place that each set had in the list from which this one was sliced."""
    return range(sets._first, sets._first + sets._stride * len(sets), sets._stride)


def numbered(sets: SetSequence, steps: range) -> SetSequence:
    """The same list, which from now on has its sets at these steps."""
    sets._first, sets._stride = steps.start, steps.step
    return sets


def dimension_of(sets: SetSequence) -> int:
    """The dimension of all the sets. A list can change, so it is checked at each use."""
    if not sets:
        raise DataError("This list holds no set: add one first.")
    for item in sets:
        if not isinstance(item, ConvexSet):
            raise TypeError(f"A SetSequence holds convex sets, but got {type(item).__name__}.")
    dims = sorted({region.dim for region in sets})
    if len(dims) > 1:
        raise DimensionError(f"The sets have the dimensions {dims}: pass sets of one dimension.")
    if sets.state_names is not None and len(sets.state_names) != dims[0]:
        raise DimensionError(
            f"The sets have {dims[0]} coordinates but {len(sets.state_names)} names: give one each."
        )
    return dims[0]
