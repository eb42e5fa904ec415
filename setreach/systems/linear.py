"""Plants whose model is known, in discrete and in continuous time."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import expm
from scipy.sparse import issparse

from .._value import Value
from ..errors import DataError, DimensionError
from ..matrix_sets import MatPolytope
from ..numerics.arguments import (
    Seed,
    as_count,
    as_matrix,
    as_points,
    as_positive,
    as_rng,
    as_vector,
)
from ..numerics.arrays import Array
from ..numerics.tolerance import RELATIVE
from ..numerics.zeros import taken_literally
from ..reachability import SetSequence
from ..reachability.continuous import Images, held_step, tube
from ..reachability.dynamics import checked_disturbances, skipping_inputs
from ..runtime import limits
from ..runtime.budget import Progress, budget
from ..sets import ConvexSet, CurvedSet, Polytope, Zonotope, form_of, set_of
from ..sets.forms import Form, Generators, as_zonotope
from .forward import PASS_C, driving_terms, output_sets, warn_if_slow
from .trajectory import Trajectory
from .uncertain import UncertainSystem, dynamics_of, name_signals

_NEEDS_DT = "The model is continuous: pass the sample time, as in dt=0.1."


class LinearSystem(UncertainSystem):
    """The plant x+ = A x + B u + offset + w, whose matrices are known.

    Args:
        A: The square state matrix. It may be a SciPy sparse matrix, of which a dense copy is kept.
        B: The input matrix, with one row for each state; None for a plant without inputs.
        W: The bounded set of the disturbances w; by default there are none.
        offset: The constant term; zero by default.
        state_names: A name for each state, for plots.
        input_names: A name for each input.

    Raises:
        DimensionError: If the shapes do not fit together.
        DataError: If an entry is not finite, or W is empty or unbounded.

    Example:
        >>> from setreach import LinearSystem
        >>> LinearSystem([[1, 1], [0, 1]], [[0], [1]]).step([0, 1], [-1])
        array([1., 0.])
    """

    A: Array
    """The state matrix."""
    B: Array
    """The input matrix."""
    offset: Array
    """The constant term; zero if none was given."""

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
        if issparse(A):
            entries = math.prod(np.shape(A))
            limits.require("entries", entries, "Keeping A as a dense matrix", "reduce the model")
        A = as_matrix(A, "A")
        if A.shape[0] != A.shape[1] or not A.size:
            raise DimensionError(f"A has shape {A.shape}: pass a square matrix.")
        if isinstance(B, ConvexSet):
            raise TypeError("B is a set: for a plant without inputs, name the argument, as in W=W.")
        B = as_matrix([] if B is None else B, "B", rows=len(A))
        constant = np.zeros(len(A)) if offset is None else as_vector(offset, "offset", len(A))
        model = np.column_stack([A, B] if offset is None else [A, B, constant])
        super().__init__(MatPolytope(model[None]), W, offset=offset is not None)
        self._assign(A=A, B=B, offset=constant)
        name_signals(self, state_names, input_names)

    @classmethod
    def from_statespace(
        cls, model: Any, W: ConvexSet | None = None, *, dt: float | None = None
    ) -> LinearSystem:
        """The plant of a python-control or SciPy state-space model.

        Args:
            model: The model, or a `ContinuousSystem`. Its outputs are ignored, since the whole
                state is measured here.
            W: The set of the disturbances of one discrete step. It is added to the effect of those
                that a `ContinuousSystem` has.
            dt: The sample time at which a continuous model is discretised by a zero-order hold.

        Returns:
            The discrete plant, with the model's names for its signals if it has any.

        Raises:
            DataError: If the model is continuous or has no time base and `dt` is missing, or if it
                is discrete with another sample time.
            TypeError: If it is not a state-space model.

        Example:
            >>> from scipy.signal import StateSpace
            >>> from setreach import LinearSystem
            >>> LinearSystem.from_statespace(StateSpace(0.0, 1.0, 1.0, 0.0), dt=0.1).B
            array([[0.1]])
        """

        if isinstance(model, ContinuousSystem):
            if dt is None:
                raise DataError(_NEEDS_DT)
            plant = model.discretize(dt)
            W = plant.W + checked_disturbances(W, plant.n_states)
            plant = cls(plant.A, plant.B, W, plant.offset if plant.offset.any() else None)
            name_signals(plant, model.state_names, model.input_names)
            return plant
        require_statespace(model, cls.__name__)
        plant = cls(model.A, model.B, W)
        dt = None if dt is None else as_positive(dt, "dt")
        if model.dt:
            if dt is not None and model.dt is not True and not np.isclose(dt, model.dt, atol=0):
                raise DataError(
                    f"The model is already discrete, with sample time {model.dt:g}: leave out dt."
                )
        elif dt is None:
            # SciPy's None means continuous time; python-control's means that it was left open.
            if model.dt is None and hasattr(model, "isdtime"):
                raise DataError(
                    "The model has no time base (dt=None), so say which is meant. If it is in "
                    "continuous time, pass the sample time, as in dt=0.1. If it is in discrete "
                    "time, use LinearSystem(model.A, model.B, W)."
                )
            raise DataError(_NEEDS_DT)
        else:
            n, m = plant.B.shape
            held = expm(dt * np.block([[plant.A, plant.B], [np.zeros((m, n + m))]]))
            plant = cls(held[:n, :n], held[:n, n:], W)
        if hasattr(model, "state_labels"):
            name_signals(plant, model.state_labels, model.input_labels)
        return plant

    def __repr__(self) -> str:
        return f"LinearSystem(states={self.n_states}, inputs={self.n_inputs}, W={self.W!r})"

    @property
    def nominal(self) -> LinearSystem:
        """The system itself."""
        return self

    def step(self, x: ArrayLike, u: ArrayLike | None = None, w: ArrayLike | None = None) -> Array:
        """The next state, A x + B u + offset + w.

        Args:
            x: A state, or several as rows.
            u: An input, or one row for each state. A plant without inputs needs none.
            w: A disturbance, or one row for each state; zero by default.

        Returns:
            The next state, or one row for each if any argument has rows.

        Raises:
            DimensionError: If a length or the number of rows does not fit.

        Example:
            >>> from setreach import LinearSystem
            >>> LinearSystem([[1, 1], [0, 1]], [[0], [1]]).step([[0, 1], [2, 0]], [1])
            array([[1., 2.],
                   [2., 1.]])
        """
        x, is_one_x = as_points(x, "x", self.n_states)
        w, is_one_w = as_points(np.zeros(self.n_states) if w is None else w, "w", self.n_states)
        inputs = np.zeros((1, 0))
        is_one_u = True
        if self.n_inputs or (u is not None and np.size(u)):
            self._dynamics.require_inputs("leave u out and name the disturbance, as in w=w")
            inputs, is_one_u = as_points(cast(ArrayLike, u), "u", self.n_inputs)
        if len({len(x), len(inputs), len(w)} - {1}) > 1:
            raise DimensionError("x, u and w have different numbers of rows: give one each a step.")
        following = x @ self.A.T + inputs @ self.B.T + self.offset + w
        return following[0] if is_one_x and is_one_u and is_one_w else following

    def collect(
        self,
        X: ConvexSet,
        U: ConvexSet | None = None,
        trajectories: int = 1,
        steps: int = 10,
        rng: Seed = None,
    ) -> list[Trajectory]:
        """Simulate experiments with random first states, inputs and disturbances.

        All three are drawn by `ConvexSet.sample`.

        Args:
            X: The set of the first states. Later states may leave it.
            U: The set of the inputs, or None for a plant without any.
            trajectories: The number of experiments.
            steps: The number of transitions in each.
            rng: A seed or a generator.

        Returns:
            One `Trajectory` for each experiment.

        Raises:
            DataError: If an unstable plant overflows.
            UnboundedError: If X or U is unbounded.

        Example:
            >>> from setreach import LinearSystem, Polytope
            >>> plant = LinearSystem([[0.5]], [[1.0]], Polytope.box([-0.1], [0.1]))
            >>> plant.collect(Polytope.box([-5], [5]), Polytope.box([-1], [1]), steps=4)[0].x.shape
            (5, 1)
        """
        count = as_count(trajectories, "trajectories", 1)
        steps = as_count(steps, "steps", 1)
        rng = as_rng(rng)
        x = np.empty((count, steps + 1, self.n_states))
        x[:, 0] = self._dynamics.checked_states(X, "X").sample(count, rng)
        u = np.zeros((count, steps, 0))
        if (inputs := self._dynamics.inputs_if_any(U)) is not None:
            u = inputs.sample(count * steps, rng).reshape(count, steps, -1)
        x[:, 1:] = self.W.sample(count * steps, rng).reshape(count, steps, -1)
        x[:, 1:] += u @ self.B.T + self.offset
        with np.errstate(over="ignore", invalid="ignore"):
            for k in range(steps):
                x[:, k + 1] += x[:, k] @ self.A.T
        if not np.isfinite(x).all():
            raise DataError(
                "The unstable plant overflowed: collect more trajectories of fewer steps."
            )
        names = self.state_names, self.input_names
        return [Trajectory._of(states, inputs, names) for states, inputs in zip(x, u, strict=True)]

    def post(self, S: ConvexSet | ArrayLike, U: ConvexSet | ArrayLike | None = None) -> ConvexSet:
        """Exactly the next states from S under the inputs in U.

        Args:
            S: The set of the present states, or one state.
            U: The set of the inputs, or one input.

        Returns:
            The set A S + B U + offset + W. Sums of boxes and zonotopes need no vertices.

        Raises:
            DimensionError: If a set does not have the plant's dimension.

        Example:
            >>> from setreach import LinearSystem, Polytope
            >>> plant = LinearSystem([[2.0]], [[1.0]], Polytope.box([-0.1], [0.1]))
            >>> plant.post(Polytope.box([1], [2]), Polytope.box([0], [1])).bounds()
            (array([1.9]), array([5.1]))
        """
        states = self._dynamics.states_or_point(S, "S")
        inputs = self._dynamics.inputs_or_point(U)
        plant = self._without_roundoff(states, inputs, states)
        # A row of B that is faint beside the others is no round-off if it shows against its state.
        with taken_literally() if plant is self._dynamics else nullcontext():
            following = self.A @ _by_generators(states)
            if inputs is not None:
                following = following + self.B @ _by_generators(inputs)
        return following + _by_generators(self.W) + self.offset


def require_statespace(model: object, kind: str) -> None:
    """Refuse what is no state-space model of python-control or SciPy."""
    if not all(hasattr(model, name) for name in ("A", "B", "dt")):
        raise TypeError(
            f"A {type(model).__name__} is no state-space model: convert it with "
            f"control.ss(...) or .to_ss(), or pass the matrices to {kind}(A, B)."
        )


def _by_generators(region: ConvexSet) -> ConvexSet:
    """A box in generator form, so that its sums need no vertices. Its class stays the same."""
    form = as_zonotope(form_of(region))
    return region if form is None or form is form_of(region) else set_of(form, type(region))


# Continuous time


_CHEAPER = "use a shorter dt"


class ContinuousSystem(Value):
    """The plant dx/dt = A x + B u + offset + w, whose matrices are known.

    The disturbance w may be any signal with values in W. A may be singular, unstable or stiff. For
    a controller or an estimator, `discretize` the plant first.

    Args:
        A: The square state matrix. It may be a SciPy sparse matrix, of which a dense copy is kept.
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
        *,
        C: ArrayLike | None = None,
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
            C: A matrix with one row for each output y = C x. The sets are then those of the
                outputs, and none of the states is built, which suits large plants. Their excess is
                the same, plus about 1e-4 of the terms of an output where these cancel. If X0, U or
                W is no zonotope, box or point, that holds for the bounds of each output alone.

        Returns:
            A list whose entry k holds all states from the time k dt to (k + 1) dt. Each is a
            `Zonotope` if `C` is given, or if X0, U and W are zonotopes, boxes or points.

        Raises:
            DimensionError: If a set or `C` does not have the plant's dimension.
            UnboundedError: If X0 or U is unbounded.
            DataError: If the states overflow, or the time is more than about 5e11 times the
                plant's shortest time constant.
            LimitError: If there are too many steps, or one spans very many oscillations.

        Warns:
            UserWarning: If the plant is so large that this will be slow without `C`.

        Example:
            >>> from setreach import ContinuousSystem
            >>> spring = ContinuousSystem([[0, 1], [-1, 0]])
            >>> [0, -1] in spring.reach([1, 0], time=2, dt=1)[1]  # passed at the time π / 2
            True
            >>> speeds = spring.reach([1, 0], time=2, dt=0.01, C=[0, 1])
            >>> round(float(speeds.bounds()[0].min()), 3)
            -1.0
        """
        U, time, dt = skipping_inputs(self.n_inputs, U, time, dt)
        first = self._rate.states_or_point(X0, "X0")
        inputs = self._rate.inputs_or_point(U)
        time = as_positive(time, "time")
        dt = as_positive(dt, "dt")
        steps = max(1, math.ceil(min(time / dt * (1 - RELATIVE), limits.COUNTLESS)))
        if C is not None:
            return output_sets(self._rate, C, first, inputs, steps, dt)
        # Each set has generators of its own, and as much else as a few hundred numbers take.
        entries = steps * (5 * self.n_states**2 + 300)
        limits.require(
            "entries", entries, "A tube of this many sets", f"use a longer dt, or {PASS_C}"
        )
        sets = SetSequence(dt=dt, state_names=self.state_names)
        if (V := driving_terms(self._rate, first, inputs)) is None:
            sets.extend([Polytope.empty(self.n_states)] * steps)
            return sets
        warn_if_slow(self._rate, steps, is_continuous=True)
        with Progress("Reaching", steps, cheaper=_CHEAPER) as progress:
            for form in tube(self.A, form_of(first), V, dt, steps):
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
