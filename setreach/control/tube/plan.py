"""What a tube controller predicts from one state."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

from ..._value import Value
from ...numerics.arrays import Array
from ...sets import ConvexSet

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ...sets.convex_set import Dims
    from .mpc import TubeMPC


class Plan(Value):
    """The best plan from one state, as `TubeMPC.plan` returns it. Time runs along the rows.

    Example:
        >>> from setreach import LinearSystem, Polytope, TubeMPC
        >>> plant, X = LinearSystem([[1.0]], [[1.0]]), Polytope.box([-5], [5])
        >>> plan = TubeMPC(plant, X, 0.2 * X, horizon=3, Q=1, R=1).plan([3.0])
        >>> plan.u.round(3).ravel(), round(plan.cost, 3)
        (array([-1.   , -1.   , -0.618]), 16.618)
    """

    x: Array
    """The states of the nominal model under the centre of W, one more than the horizon."""
    u: Array
    """The inputs. The controller applies the first."""
    cost: float
    """The cost under Q, R and P, about the steady state that is held for the set point."""
    controller: TubeMPC
    """The controller that made the plan."""

    def __init__(self, controller: TubeMPC, x: Array, u: Array, cost: float) -> None:
        self._assign(controller=controller, x=x[:, : controller.X.dim], u=u, cost=cost)

    @property
    def tube(self) -> list[ConvexSet]:
        """One set for each row of `x`, all inside X.

        Set k holds the true state k steps on, under every model and disturbance, if the inputs are
        ``u[k] - K (state - x[k])``. The controller plans anew at each step, and so may leave it.
        With redundant actuators, some input in U has the same effect as each of those.
        """
        return list(self._tube)

    @cached_property
    def _tube(self) -> list[ConvexSet]:
        spreads = self.controller._family.spreads
        return [
            self.controller._sensing.seen(spread) + state
            for spread, state in zip(spreads, self.x, strict=True)
        ]

    def plot(self, dims: Dims | None = None, ax: Axes | None = None, **style: Any) -> Axes:
        """Draw the predicted states inside their tube, and the limits of X that are in view.

        Args:
            dims: One to three states; by default the first two. One is drawn against the step.
            ax: The axes to draw on, such as those of ``mpc.plot()``; by default a new figure's.
            style: The keywords of a matplotlib patch, for the tube.

        Returns:
            The axes.

        Raises:
            DimensionError: If `dims` names a state that there is not, or more than three.

        Example:
            >>> from setreach import LinearSystem, Polytope, TubeMPC
            >>> plant, X = LinearSystem([[1.0]], [[1.0]]), Polytope.box([-5], [5])
            >>> TubeMPC(plant, X, 0.2 * X, horizon=3).plan([3.0]).plot().get_xlabel()
            'step'
        """
        from ...plotting.families import plot_plan

        return plot_plan(self, dims, ax, **style)

    def __repr__(self) -> str:
        return f"Plan(steps={len(self.u)}, cost={self.cost:.6g})"
