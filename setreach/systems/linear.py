"""Plants whose model is known."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import expm

from ..errors import DataError, DimensionError
from ..matrix_sets import MatPolytope
from ..numerics.arrays import (
    Array,
    Seed,
    as_count,
    as_matrix,
    as_points,
    as_positive,
    as_rng,
    as_vector,
)
from ..reachability.dynamics import checked_disturbances
from ..sets import ConvexSet, form_of, set_of
from ..sets.forms import as_zonotope
from .trajectory import Trajectory
from .uncertain import UncertainSystem, name_signals

_NEEDS_DT = "The model is continuous: pass the sample time, as in dt=0.1."


class LinearSystem(UncertainSystem):
    """The plant x+ = A x + B u + offset + w, whose matrices are known.

    Args:
        A: The square state matrix.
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
        from .continuous import ContinuousSystem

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
        following = self.A @ _by_generators(self._dynamics.states_or_point(S, "S"))
        if (inputs := self._dynamics.inputs_or_point(U)) is not None:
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
