"""Plants whose model is known."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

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
from ..sets import ConvexSet, form_of, set_of
from ..sets.measure import as_zonotope
from .trajectory import Trajectory
from .uncertain import UncertainSystem, name_signals


class LinearSystem(UncertainSystem):
    """The plant x+ = A x + B u + offset + w, with w in `W`; ``W=None`` means no disturbance.

    The names label plots.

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
        B: ArrayLike,
        W: ConvexSet | None = None,
        offset: ArrayLike | None = None,
        *,
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
    ) -> None:
        A = as_matrix(A, "A")
        if A.shape[0] != A.shape[1] or not A.size:
            raise DimensionError(f"A has shape {A.shape}: pass a square matrix.")
        B = as_matrix(B, "B", rows=len(A))
        constant = np.zeros(len(A)) if offset is None else as_vector(offset, "offset", len(A))
        model = np.column_stack([A, B] if offset is None else [A, B, constant])
        super().__init__(MatPolytope(model[None]), W, offset=offset is not None)
        self._assign(A=A, B=B, offset=constant)
        name_signals(self, state_names, input_names)

    @classmethod
    def from_statespace(
        cls, model: Any, W: ConvexSet | None = None, *, dt: float | None = None
    ) -> LinearSystem:
        """The plant of a python-control or SciPy state-space model; its outputs are ignored.

        A continuous model is discretised with a zero-order hold at the sample time `dt`. `W`
        bounds the disturbance of one discrete step.
        """
        if not all(hasattr(model, name) for name in ("A", "B", "dt")):
            raise TypeError(
                f"A {type(model).__name__} is no state-space model: convert it with "
                "control.ss(...) or .to_ss(), or pass the matrices to LinearSystem(A, B)."
            )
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
            raise DataError("The model is continuous: pass the sample time, as in dt=0.1.")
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

    def step(self, x: ArrayLike, u: ArrayLike, w: ArrayLike | None = None) -> Array:
        """The next state; without `w`, the undisturbed one. Rows are stepped one by one."""
        given = {"x": (x, self.n_states), "u": (u, self.n_inputs)}
        given["w"] = (np.zeros(self.n_states) if w is None else w, self.n_states)
        rows, single = zip(
            *(as_points(v, name, dim) for name, (v, dim) in given.items()), strict=True
        )
        if len({len(part) for part in rows} - {1}) > 1:
            raise DimensionError("x, u and w have different numbers of rows: give one each a step.")
        following: Array = rows[0] @ self.A.T + rows[1] @ self.B.T + self.offset + rows[2]
        return following[0] if all(single) else following

    def collect(
        self, X: ConvexSet, U: ConvexSet, trajectories: int = 1, steps: int = 10, rng: Seed = None
    ) -> list[Trajectory]:
        """Simulated experiments, from random states in X, under random inputs in U and noise in W.

        All three are drawn by `ConvexSet.sample`. The states may leave X on the way.
        """
        count, steps = as_count(trajectories, "trajectories", 1), as_count(steps, "steps", 1)
        rng = as_rng(rng)
        x = np.empty((count, steps + 1, self.n_states))
        x[:, 0] = self._dynamics.checked_states(X, "X").sample(count, rng)
        u = self._dynamics.checked_inputs(U).sample(count * steps, rng).reshape(count, steps, -1)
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

    def post(self, S: ConvexSet, U: ConvexSet) -> ConvexSet:
        """Exactly the next states from S under inputs in U: A S + B U + offset + W."""
        sets = self._dynamics.checked_states(S, "S"), self._dynamics.checked_inputs(U), self.W
        states, inputs, W = map(_by_generators, sets)
        return self.A @ states + self.B @ inputs + W + self.offset


def _by_generators(region: ConvexSet) -> ConvexSet:
    """A box as a set of its own class that holds generators, whose sums need no vertices."""
    form = as_zonotope(form_of(region))
    return region if form is None or form is form_of(region) else set_of(form, type(region))
