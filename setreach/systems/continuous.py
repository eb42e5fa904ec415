"""Plants in continuous time."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._value import Value
from ..errors import DataError, UnboundedError
from ..numerics import limits
from ..numerics.arrays import Array, as_positive
from ..numerics.budget import Progress, budget
from ..numerics.tolerance import RELATIVE
from ..reachability import SetSequence
from ..reachability.continuous import Images, held_step, tube
from ..reachability.dynamics import skipping_inputs
from ..sets import ConvexSet, CurvedSet, Polytope, Zonotope, form_of, set_of
from ..sets.forms import Form, Generators
from .linear import LinearSystem, require_statespace
from .uncertain import dynamics_of

_CHEAPER = "use a shorter dt"


class ContinuousSystem(Value):
    """The plant dx/dt = A x + B u + offset + w, whose matrices are known.

    The disturbance w may be any signal with values in W. A may be singular, unstable or stiff. For
    a controller or an estimator, `discretize` the plant first.

    Args:
        A: The square state matrix.
        B: The input matrix, with one row for each state; None for a plant without inputs.
        W: The bounded set of the disturbances w, which are rates; by default there are none.
        offset: The constant term; zero by default.
        state_names: A name for each state, for plots.
        input_names: A name for each input.

    Raises:
        DimensionError: If the shapes do not fit together.
        DataError: If an entry is not finite, or W is empty or unbounded.

    Example:
        >>> from setreach import ContinuousSystem, Polytope
        >>> cart = ContinuousSystem([[0, 1], [0, 0]], [[0], [1]])
        >>> sets = cart.reach([0, 0], Polytope.box([-1], [1]), time=2, dt=0.1)
        >>> len(sets), sets[-1].bounds()[1].round(6)
        (20, array([2., 2.]))
    """

    A: Array
    """The state matrix."""
    B: Array
    """The input matrix."""
    W: ConvexSet
    """The set of the disturbances."""
    offset: Array
    """The constant term; zero if none was given."""
    n_states: int
    """The number of states."""
    n_inputs: int
    """The number of inputs."""
    state_names: tuple[str, ...]
    """A name for each state."""
    input_names: tuple[str, ...]
    """A name for each input."""

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike | None = None,
        W: ConvexSet | None = None,
        offset: ArrayLike | None = None,
        *,
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
    ) -> None:
        # The rate is the same function of x, u and w as the next state of a discrete plant.
        rate = LinearSystem(A, B, W, offset, state_names=state_names, input_names=input_names)
        names = "A B W offset n_states n_inputs state_names input_names"
        self._assign(**{name: getattr(rate, name) for name in names.split()})
        self._rate = dynamics_of(rate)

    @classmethod
    def from_statespace(cls, model: Any, W: ConvexSet | None = None) -> ContinuousSystem:
        """The plant of a continuous python-control or SciPy state-space model.

        Args:
            model: The model. Its outputs are ignored.
            W: The set of the disturbances, which are rates.

        Returns:
            The plant, with the model's names for its signals if it has any.

        Raises:
            DataError: If the model is discrete.
            TypeError: If it is not a state-space model.

        Example:
            >>> from scipy.signal import StateSpace
            >>> from setreach import ContinuousSystem
            >>> ContinuousSystem.from_statespace(StateSpace(-2.0, 1.0, 1.0, 0.0)).A
            array([[-2.]])
        """
        require_statespace(model, cls.__name__)
        if model.dt:
            raise DataError("The model is discrete: use LinearSystem.from_statespace(model).")
        states, inputs = (getattr(model, f"{kind}_labels", None) for kind in ("state", "input"))
        return cls(model.A, model.B, W, state_names=states, input_names=inputs)

    def __repr__(self) -> str:
        return f"ContinuousSystem(states={self.n_states}, inputs={self.n_inputs}, W={self.W!r})"

    def reach(
        self,
        X0: ConvexSet | ArrayLike,
        U: ConvexSet | ArrayLike | None = None,
        time: float | None = None,
        dt: float | None = None,
    ) -> SetSequence:
        """Sets that hold every state at every time, also between the samples.

        The input may be any signal with values in U; it need not be held. Errors do not build up
        from step to step (Girard et al., 2006). An entry exceeds the states of its
        span by a few thousandths of its width, plus some of the distance that they move in dt.

        Args:
            X0: The bounded set of the first states, or one state.
            U: The bounded set of the inputs, or one constant input. Leave it out if there are none.
            time: How long to follow the plant. It is rounded up to a multiple of `dt`.
            dt: The span of time of each set.

        Returns:
            A list whose entry k holds all states from the time k dt to (k + 1) dt. Each is a
            `Zonotope` if X0, U and W are zonotopes, boxes or points.

        Raises:
            DimensionError: If a set does not have the plant's dimension.
            UnboundedError: If X0 or U is unbounded.
            DataError: If the states overflow, or the time is more than about 5e11 times the
                plant's shortest time constant.
            LimitError: If there are too many steps, or one spans very many oscillations.

        Example:
            >>> from setreach import ContinuousSystem
            >>> spring = ContinuousSystem([[0, 1], [-1, 0]])
            >>> [0, -1] in spring.reach([1, 0], time=2, dt=1)[1]  # passed at the time π / 2
            True
        """
        U, time, dt = skipping_inputs(self.n_inputs, U, time, dt)
        first = self._rate.states_or_point(X0, "X0")
        inputs = self._rate.inputs_or_point(U)
        time = as_positive(time, "time")
        dt = as_positive(dt, "dt")
        steps = max(1, math.ceil(min(time / dt * (1 - RELATIVE), limits.COUNTLESS)))
        # Each set has generators of its own, and as much else as a few hundred numbers take.
        entries = steps * (5 * self.n_states**2 + 300)
        limits.require("entries", entries, "A tube of this many sets", "use a longer dt")
        sets = SetSequence(dt=dt, state_names=self.state_names)
        given = [first] if inputs is None else [first, inputs]
        if any(region.is_empty() for region in given):
            sets.extend([Polytope.empty(self.n_states)] * steps)
            return sets
        if not all(region.is_bounded() for region in given):
            raise UnboundedError("X0 and U must be bounded: intersect them with a box.")
        terms = [(np.eye(self.n_states), form_of(self.W + self.offset))]
        terms += [] if inputs is None else [(self.B, form_of(inputs))]
        with Progress("Reaching", steps, cheaper=_CHEAPER) as progress:
            for form in tube(self.A, form_of(first), Images(self.n_states, terms), dt, steps):
                sets.append(_as_set(form))
                progress.advance()
        return sets

    def discretize(self, dt: float) -> LinearSystem:
        """The plant at the times 0, dt, 2 dt, ..., under an input that is held in between.

        Args:
            dt: The sample time.

        Returns:
            The plant with the exact A, B and offset. Its W holds the effect of every disturbance
            signal over one step, held or not, and exceeds it by a few thousandths on each axis.

        Raises:
            DataError: If `dt` is not positive, or the plant overflows within it.

        Example:
            >>> from setreach import ContinuousSystem, Polytope
            >>> tank = ContinuousSystem([[0.0]], [[2.0]], Polytope.box([-1], [1])).discretize(0.1)
            >>> tank.B, tank.W.bounds()
            (array([[0.2]]), (array([-0.1]), array([0.1])))
        """
        dt = as_positive(dt, "dt")
        W = [(np.eye(self.n_states), form_of(self.W))]
        with budget("Discretizing", _CHEAPER):
            constants = np.column_stack([self.B, self.offset])
            A, held, effect = held_step(self.A, constants, Images(self.n_states, W), dt)
        if isinstance(effect, Generators):  # controllers ask for these generators very often
            effect = Generators(effect.center, effect.G, effect.roundoff)
        offset = held[:, -1] if self._rate.has_offset else None
        names = {"state_names": self.state_names, "input_names": self.input_names}
        return LinearSystem(A, held[:, :-1], _as_set(effect), offset, **names)


def _as_set(form: Form) -> ConvexSet:
    if isinstance(form, Generators):
        return set_of(form, Zonotope)
    return set_of(form, Polytope) if form.is_polyhedral else set_of(form, CurvedSet)
