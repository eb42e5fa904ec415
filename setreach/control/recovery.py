"""The input for a state that has no guaranteed one: LQ MPC with U hard and X soft."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from ..errors import InfeasibleError
from ..numerics.arrays import Array, unit_rows
from ..numerics.parametric import ParametricQP, WarmStart
from ..numerics.tolerance import RELATIVE
from ..reachability.feedback import cost_to_go, lqr_gain
from ..sets import ConvexSet, Polytope, form_of
from ..systems import UncertainSystem
from .design.prediction import condensed_constraints
from .input_set import InputSet

# The plan looks as far ahead as this many variables reach, within these numbers of steps.
_VARIABLES, _FEWEST_STEPS, _MOST_STEPS = 120, 5, 40
# Being outside X by its own size costs this many times as much as any signal of that size.
_PENALTY = 100.0
# A state that is more than this many sizes from the steady one is scaled back, for the solver.
_FARTHEST = 1e3
_MOST_FACETS = 200


class Recovery:
    """LQ MPC with U hard and X soft, for states outside the domain. It only promises u in U.

    Args:
        sizes: The size of each state.
        weights: Q and R in the user's units; by default identities in these sizes.
    """

    def __init__(
        self,
        system: UncertainSystem,
        X: ConvexSet,
        inputs: InputSet,
        sizes: Array,
        weights: tuple[Array, Array] | None,
    ) -> None:
        nominal, t = system.nominal, inputs.sizes
        n, m = nominal.B.shape
        self._system, self._inputs, self._sizes = system, inputs, sizes
        A = nominal.A * sizes / sizes[:, None]
        B = nominal.B * t / sizes[:, None]
        choices = [(np.eye(n), np.eye(m))]
        if weights is not None:
            choices.append((weights[0] * np.outer(sizes, sizes), weights[1] * np.outer(t, t)))
        # The last weights that give an LQR gain are used. If none does, the gain is zero.
        Q, R = choices[0]
        self._K = np.zeros((m, n))
        P = np.eye(n)
        for choice in choices:
            with suppress(InfeasibleError):
                self._K = lqr_gain(A, B, *choice)
                Q, R = choice
                P = cost_to_go(A, B, self._K, Q, R)
        largest_weight = max(Q.diagonal().max(), R.diagonal().max())

        if not form_of(X).is_polyhedral or form_of(X).facet_estimate() > _MOST_FACETS:
            X = Polytope.box(*X.bounds())
        H, h = form_of(X).halfspaces.inequalities
        self._state_rows, lengths = unit_rows(H * sizes)
        self._origin = np.clip(0.0, *X.bounds())
        steps = int(np.clip(_VARIABLES // m, _FEWEST_STEPS, _MOST_STEPS))
        weight = (R + B.T @ P @ B) / largest_weight
        state_bounds = (h - H @ self._origin) / lengths
        self._qp = self._condensed(A - B @ self._K, B, weight, state_bounds, steps)

    def _condensed(
        self, A_K: Array, B: Array, weight: Array, state_bounds: Array, steps: int
    ) -> ParametricQP:
        """The variables are the corrections to the gain, and how far each state is outside X.

        The parameter is the distance from the steady state, and then that state and its input.
        """
        n, m = B.shape
        Hx = self._state_rows
        Hu = self._inputs.rows
        stage = np.vstack([Hx @ np.hstack([A_K, B]), Hu @ np.hstack([-self._K, np.eye(m)])])
        by_state, by_plan = condensed_constraints(A_K, B, stage, np.zeros((0, n)), steps)
        steady = np.block([[Hx, np.zeros((len(Hx), m))], [np.zeros((len(Hu), n)), Hu]])
        is_soft = np.arange(len(stage)) < len(Hx)
        hessian = _PENALTY * np.eye(steps * (m + 1))
        hessian[: steps * m, : steps * m] = np.kron(np.eye(steps), weight)
        return ParametricQP(
            hessian,
            np.zeros((len(hessian), 2 * n + m)),
            np.hstack([by_plan, np.kron(np.eye(steps), -1.0 * is_soft[:, None])]),
            np.hstack([by_state, np.tile(steady, (steps, 1))]),
            np.tile(np.append(state_bounds, self._inputs.bounds), steps),
        )

    def steady_input(self, x: Array) -> Array:
        """The input that comes closest to holding x."""
        nominal, inputs = self._system.nominal, self._inputs
        center = np.mean(self._system.W.bounds(), axis=0)
        drift = nominal.A @ x + nominal.B @ inputs.center + nominal.offset + center - x
        B = nominal.B * inputs.sizes / self._sizes[:, None]
        step = np.linalg.lstsq(B, -drift / self._sizes, RELATIVE)[0]
        return inputs.saturated(inputs.center + inputs.sizes * step)

    def __call__(self, x: Array, steady: tuple[Array, Array], warm_start: WarmStart) -> Array:
        inputs = self._inputs
        distance = (x - steady[0]) / self._sizes
        distance /= max(1.0, np.abs(distance).max() / _FARTHEST)
        step = -self._K @ distance
        x_s = (steady[0] - self._origin) / self._sizes
        u_s = (steady[1] - inputs.center) / inputs.sizes
        with suppress(Exception):  # if the solver fails, the saturated gain is left
            y = self._qp.step(np.concatenate([distance, x_s, u_s]), warm_start, persist=False)
            if y is not None:
                step = step + self._qp.root[: len(step)] @ y
        return inputs.saturated(steady[1] + inputs.sizes * step)
