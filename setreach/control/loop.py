"""A controller in service: one measurement in, one input out, whatever happens.

A `Loop` asks its `Monitor` whether the last step was one that the system allows, and then its
`RunningLaw` for the input. If no input is guaranteed, its `Recovery` steers the state back.
"""

from __future__ import annotations

import math
from array import array
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..errors import DataError, InfeasibleError, SolverError
from ..matrix_sets.forms import MatrixForm
from ..numerics.arguments import as_array, as_count, as_vector
from ..numerics.arrays import Array, unit_rows
from ..numerics.qp import ParametricQP, WarmStart
from ..numerics.tolerance import ABSURD, RELATIVE, ROUNDOFF
from ..reachability.feedback import cost_to_go, lqr_gain
from ..runtime.limits import CHEAP
from ..sets import ConvexSet, Polytope, Zonotope, form_of, set_of
from ..sets.forms import Form, Image, SupportForm, as_zonotope
from ..systems import InputOutputSystem, Trajectory, UncertainSystem, dynamics_of
from .design.prediction import condensed_constraints
from .simulation import Run
from .sizes import InputSet, state_sizes

if TYPE_CHECKING:
    from .controller import Controller

# By default the history holds this many numbers, which is 32 MB.
_HISTORY_ENTRIES = 4_000_000


class RunningLaw:
    """What a loop asks of its controller. A controller that remembers something extends it."""

    def __init__(self, controller: Controller) -> None:
        self.controller = controller
        held = getattr(controller, "steady_input", None)
        held = controller._recovery.steady_input(controller._setpoint) if held is None else held
        self._steady: tuple[Array, Array] = controller._setpoint, held

    def aim(self, setpoint: Array) -> None:
        """Steer to this set point from now on."""
        if (np.isfinite(setpoint) & (setpoint != self.controller._setpoint)).any():
            raise fixed_setpoint()

    def notice(self, u: Array, residual: Array, is_explained: bool) -> None:
        """Learn from the input and the residual of the last step."""

    def allocated(self, u: Array) -> Array:
        """The input to apply for one that steers back; it has the same effect."""
        return u

    def input(self, x: Array) -> Array | None:
        """An input in U that is guaranteed, or None if the state has none."""
        controller = self.controller
        # A law without an index may give an input outside its domain, so test the set too.
        if not controller._family.has_index and x not in controller.domain:
            return None
        found = controller.law(x.copy())
        if found is None:
            return None
        u = as_vector(found, "The law's input", controller.system.n_inputs)
        if not controller._inputs.holds(u):
            raise SolverError(f"The law's input {u} is outside U.")
        return controller._inputs.saturated(u)

    def steady(self) -> tuple[Array, Array]:
        """The state and the input to steer back to."""
        return self._steady


def fixed_setpoint() -> DataError:
    return DataError(
        "This controller has one fixed set point. To change it from step to step, use "
        "TubeMPC(..., tracking=True)."
    )


class Loop:
    """A running controller, as `Controller.start` returns it. Call it once for each sample.

    It always gives an input in U. It checks every step against W and the models, and says in
    `guaranteed` whether the controller's proof covers that step. If it does not, the loop goes on:

    - After a step that the system does not allow, it starts afresh from the measured state.
    - Entries of a sample that are NaN or infinite are replaced by their prediction.
    - Outside the domain, or if the solver fails, it steers back by an MPC in which X is soft.

    For an `InputOutputSystem` it takes the outputs, once every ``system.every`` samples, and keeps
    their past. A step is not guaranteed while any of that past is a guess, as at the start.

    With ``method="lifted"`` it starts each step from its last plan. It finds the same index as the
    controller itself, but on a large plant may take another of the inputs that lower that index.

    The guarantee is taken up again at the first step that passes every check. A loop serves one
    plant, from one thread at a time.

    Example:
        >>> from setreach import LinearSystem, Polytope, TubeMPC
        >>> plant = LinearSystem([[0.9]], [[1.0]], Polytope.box([-0.1], [0.1]))
        >>> loop = TubeMPC(plant, Polytope.box([-5], [5]), Polytope.box([-1], [1]), 5).start()
        >>> loop([4.0]), loop.guaranteed
        (array([-1.]), True)
        >>> loop([3.6]), loop.guaranteed
        (array([-1.]), False)
        >>> loop.reason
        'The last step of x[0] missed its prediction by 1, where W allows 0.1.'
    """

    controller: Controller
    """The controller that was started."""
    guaranteed: bool
    """Whether the proof covers the last step. It is False before the first."""
    reason: str | None
    """Why the last step is not guaranteed; None if it is."""
    steps: int
    """The number of inputs given so far."""

    def __init__(
        self, controller: Controller, history: int | None = None, past: Trajectory | None = None
    ) -> None:
        system, self._sensing = controller.system, controller._sensing
        self.controller, self.steps = controller, 0
        self.guaranteed, self.reason = False, "No sample has been given yet."
        self._n_signals, self._n_inputs = self._sensing.size, system.n_inputs
        entries = _HISTORY_ENTRIES // (self._n_signals + self._n_inputs)
        self._history = entries if history is None else as_count(history, "history")
        self._y = array("d")
        self._u = array("d")
        self._guaranteed = bytearray()
        # The monitor and the recovery are built now, so that no step has to wait for them.
        self._monitor = controller._monitor
        self._recovery = controller._recovery
        self._warm_start = WarmStart()
        self._law = controller._running_law()
        self._expected = self._law.steady()[0]
        # For how many more steps the stacked past holds the assumption that the rig was at rest,
        # and for how many it holds the prediction of a missing sample.
        self._assumed_steps, self._predicted_steps = self._sensing.memory, 0
        if past is not None:
            self._expected = self._expected.copy()
            self._assumed_steps = 0
            self._expected[self._n_signals :] = self._sensing.state_after(past)[self._n_signals :]
        self._last: tuple[Array, Array] | None = None

    def __call__(
        self, y: ArrayLike, setpoint: ArrayLike | None = None, proposed: ArrayLike | None = None
    ) -> Array:
        """Take a measurement, and give the input to apply until the next.

        Args:
            y: The measurement. NaN or None stands for what is missing.
            setpoint: With ``tracking=True``, the set point from now on. NaN leaves a state free.
                One that is all NaN, or holds an infinity, is passed over.
            proposed: Another controller's input. The loop then gives the nearest safe one, as
                `Controller.filter` does. It gives its own if the proposal is not finite, or if the
                state is not known or is outside the domain.

        Returns:
            An input in U.

        Raises:
            DimensionError: If an argument has the wrong length.
            DataError: If an argument holds no numbers, or a fixed set point is to be changed. Like
                a wrong length, that is a fault of the calling code, and leaves the loop as it was.

        Example:
            >>> from setreach import LinearSystem, Polytope, TubeMPC
            >>> plant, X = LinearSystem([[0.5]], [[1.0]]), Polytope.box([-5], [5])
            >>> loop, x = TubeMPC(plant, X, 0.4 * X, 5, tracking=True).start(), [0.0]
            >>> for _ in range(500):
            ...     x = plant.step(x, loop(x, setpoint=[2.0])) + 0.1  # an offset that W lacks
            >>> x.round(4)
            array([2.])
        """
        y = _signal(y, "The measurement", self._n_signals)
        proposal = None if proposed is None else _signal(proposed, "proposed", self._n_inputs)
        if setpoint is not None:
            wanted = _signal(setpoint, "setpoint", self._n_signals)
            self._law.aim(self._sensing.padded(wanted, np.nan))

        x = self._state_from(y)
        reason = u = None
        is_known = _is_usable(x)
        is_assumed = self._assumed_steps > 0
        if not is_known:
            x, reason = self._predicted(x)
        elif self._last is not None:
            reason = self._checked_step(*self._last, x - self._expected)
        try:
            u = self._law.input(x)
            if u is None:
                reason = _joined(reason, self._sensing.outside)
            elif proposal is not None and is_known and _is_usable(proposal):
                u = self.controller._filtered(x, proposal, u)
        except Exception as error:
            reason = _joined(reason, f"The solver failed with {type(error).__name__}: {error}")
        if u is None:
            u = self._recovery(x, self._law.steady(), self._warm_start)
            with suppress(Exception):  # allocation needs a solver, and the input works without it
                u = self._law.allocated(u)

        guessed = self._guessed_past(is_known) if self._sensing.memory else None
        self.reason = reason or guessed or self.controller._caveat
        self.guaranteed = self.reason is None
        self._expected = self._monitor.expected(x, u)
        # A prediction from an assumed past says nothing of the plant.
        self._last = (x, u) if is_known and not is_assumed else None
        self._record(y, u)
        return u.copy()

    def _state_from(self, y: Array) -> Array:
        """The state that the measurement shows, with NaN for what it does not."""
        if not self._sensing.memory:
            return y
        if self._assumed_steps < self._sensing.memory:
            return np.concatenate([y, self._expected[len(y) :]])
        known = np.where(np.abs(y) < ABSURD / len(self._expected), y, self._expected[: len(y)])
        return np.concatenate([y, self._sensing.at_rest(known, self.controller.U)[len(y) :]])

    def _guessed_past(self, is_known: bool) -> str | None:
        """A sentence if the state of this step holds a guess. It also counts the step."""
        assumed, predicted = self._assumed_steps, self._predicted_steps
        self._assumed_steps = max(assumed - 1, 0)
        self._predicted_steps = max(predicted - 1, 0) if is_known else self._sensing.sample_memory
        if assumed:
            return (
                f"The loop is gathering its past, which takes {assumed} more "
                f"step{'s' * (assumed > 1)}. Until then it takes the rig to have been at rest."
            )
        return "The recent past holds a prediction for a missing sample." if predicted else None

    def _checked_step(self, x: Array, u: Array, residual: Array) -> str | None:
        """Why the system does not allow the last step; None if it does."""
        try:
            reason = self._monitor.violation(x, u, residual)
        except Exception as error:  # the plant needs an input, whatever went wrong
            reason = f"The check of the last step failed with {type(error).__name__}: {error}"
        self._law.notice(u, residual, reason is None)
        return reason

    def _predicted(self, x: Array) -> tuple[Array, str]:
        """The state with its gaps filled, and a sentence that names them."""
        missing = ~(np.abs(x) < ABSURD / len(x))
        guess = self._expected if _is_usable(self._expected) else self._law.steady()[0]
        names = ", ".join(np.array(self.controller.system.state_names)[missing])
        return np.where(missing, guess, x), f"The sample has no finite value for {names}."

    def _record(self, y: Array, u: Array) -> None:
        self.steps += 1
        self._y.frombytes(y.tobytes())
        self._u.frombytes(u.tobytes())
        self._guaranteed.append(self.guaranteed)
        # Old steps go in batches, since dropping them moves all the others.
        if (extra := len(self._guaranteed) - self._history) > self._history // 8:
            del self._y[: extra * len(y)], self._u[: extra * len(u)], self._guaranteed[:extra]

    @property
    def run(self) -> Run:
        """The run so far, as far back as the history goes.

        `x` holds the samples, with NaN where one was missing, and `u` the input given for each.
        `w` holds the residual of the nominal model from each sample to the next.
        """
        first = max(0, len(self._guaranteed) - self._history)
        x = np.array(self._y).reshape(-1, self._n_signals)[first:]
        u = np.array(self._u).reshape(-1, self._n_inputs)[first:]
        x[~(np.abs(x) < ABSURD)] = np.nan
        flags = np.array(self._guaranteed, dtype=bool)[first:]
        return Run(self.controller, x, u, self._sensing.residuals(x, u), None, flags)

    def __repr__(self) -> str:
        state = "guaranteed=True" if self.guaranteed else f"reason={self.reason!r}"
        return f"Loop({type(self.controller).__name__}, steps={self.steps}, {state})"


def _signal(value: ArrayLike | None, name: str, size: int) -> Array:
    """A copy as a vector, which need not be finite."""
    if type(value) is np.ndarray and value.dtype == float and value.shape == (size,):
        return value.copy()
    if value is None:
        return np.full(size, np.nan)
    numbers = as_array(value, name, nan=True, inf=True)
    if numbers.ndim == 0 and np.isnan(numbers):
        return np.full(size, np.nan)
    as_vector(np.zeros(numbers.shape), name, size)  # checks the shape alone
    return numbers.ravel()


def _is_usable(vector: Array) -> bool:
    return math.hypot(*vector.tolist()) < ABSURD


def _joined(first: str | None, second: str) -> str:
    return second if first is None else f"{first} {second}"


# The check of each step


class Monitor:
    """Checks that a measured step is one that the system allows.

    The residual is the next state less what the nominal model and W's centre predict. It must lie
    in W plus the errors of the models at the state and input of that step. Their error over all of
    X would be too lenient, since a band allows only for the error near it.

    Args:
        is_boxed: Whether the design allowed for a box around the model error.
    """

    def __init__(
        self, system: UncertainSystem, X: ConvexSet, U: ConvexSet, *, is_boxed: bool
    ) -> None:
        self._dynamics = dynamics_of(system)
        self._names = system.state_names
        self._has_box = isinstance(system, InputOutputSystem)
        nominal = system.nominal
        W = form_of(system.W)
        n = system.n_states
        self.center: Array = (W.bounds[0] + W.bounds[1]) / 2
        self._A = nominal.A
        self._B = nominal.B
        self._drift = nominal.offset + self.center
        self._tolerance = RELATIVE * state_sizes(system, X, U, 1.0) + W.scale.per_axis()

        zonotope = as_zonotope(W)
        normals = np.vstack([np.eye(n), -np.eye(n)])
        is_box = zonotope is not None and (np.count_nonzero(zonotope.G, axis=0) <= 1).all()
        self._has_facets = bool(is_box or (W.is_polyhedral and W.facet_estimate() <= CHEAP))
        if self._has_facets and not is_box:
            normals = np.vstack([normals, W.halfspaces.inequalities[0]])
        self._normals = normals
        self._reach = W.support(normals) - normals @ self.center
        self._limits = self._reach + np.abs(normals) @ self._tolerance

        # If the design boxed the model error and the worst model takes LPs, the box is used here.
        dynamics = self._dynamics
        self._is_boxed = is_boxed and not dynamics.model_form.product_bound_is_exact
        # The rows decide alone if W plus the errors has no other facets. That holds for a box plus
        # a box, and under a box W the errors of learnt models are a box too.
        is_plain = is_box and (self._is_boxed or bool(dynamics.learnt_as))
        self._rows_are_exact = is_plain or (dynamics.is_known and self._has_facets)
        # The first bound on learnt models can take seconds, which a running loop does not have.
        self._model_reach(np.ones(n + system.n_inputs), np.eye(n))

    def expected(self, x: Array, u: Array) -> Array:
        """The next state, if the model is the nominal one and the disturbance is W's centre."""
        following: Array = self._A.dot(x)
        following += self._B.dot(u)
        following += self._drift
        return following

    def violation(self, x: Array, u: Array, residual: Array) -> str | None:
        """None if a model and a disturbance explain the step from (x, u); else a sentence."""
        H, dynamics = self._normals, self._dynamics
        excess = H.dot(residual) - self._limits
        # This runs in every step of a loop, where max() would take four times as long.
        if excess[excess.argmax()] <= 0 and (self._has_facets or self._is_in_W(residual)):
            return None
        pair = np.append(x, u)
        z = self._regressor(pair)
        roundoff = len(z) * ROUNDOFF * np.abs(dynamics.nominal_model) @ np.abs(z)
        of_models = np.zeros(len(H))
        is_past_W = excess > 0
        if is_past_W.any():
            of_models[is_past_W] = self._model_reach(pair, H[is_past_W])
        excess -= of_models + np.abs(H) @ roundoff
        if excess.max() <= 0:
            if self._rows_are_exact:
                return None
            slack = Zonotope(0 * residual, np.diag(roundoff + self._tolerance))
            if residual in self._model_errors(pair) + slack + self._centered_W:
                return None
        return self._describe(residual, excess, self._reach + of_models)

    def _regressor(self, pair: Array) -> Array:
        lift, shift = self._dynamics.regressor_map()
        return lift @ pair + shift

    def _error_bound(self, pair: Array) -> Array:
        # The thorough bound is at least as tight as that of any design.
        return self._dynamics.model_error(pair, 0 * pair[:, None], thorough=True)

    def _model_reach(self, pair: Array, H: Array) -> Array:
        """The support of `_model_errors` along the rows H."""
        if self._is_boxed:
            return np.abs(H) @ self._error_bound(pair)
        return _ModelErrors(self._dynamics.model_form, self._regressor(pair)).support(H)

    def _model_errors(self, pair: Array) -> ConvexSet:
        """What the models can add to the nominal prediction from this state and input."""
        dynamics = self._dynamics
        z = self._regressor(pair)
        if self._is_boxed:
            return Zonotope(np.zeros(dynamics.n_states), np.diag(self._error_bound(pair)))
        if dynamics.model_form.product_bound_is_exact:
            predictions: ConvexSet = dynamics.models @ Zonotope(z, [])
            return predictions - dynamics.nominal_model @ z
        return set_of(_ModelErrors(dynamics.model_form, z), ConvexSet)

    @cached_property
    def _centered_W(self) -> ConvexSet:
        return self._dynamics.W - self.center

    def _is_in_W(self, residual: Array) -> bool:
        return bool(form_of(self._centered_W).contains(residual[None])[0])

    def _describe(self, residual: Array, excess: Array, allowed: Array) -> str:
        n = len(residual)
        causes = "W allows" if self._dynamics.is_known else "W and the models allow"
        causes = "the error box allows" if self._has_box else causes
        row = int((excess[: 2 * n] / self._tolerance[np.arange(2 * n) % n]).argmax())
        if excess[row] <= 0:
            return (
                f"The last step missed its prediction by {residual}, which is more than {causes}."
            )
        return (
            f"The last step of {self._names[row % n]} missed its prediction by "
            f"{abs(residual[row % n]):.3g}, where {causes} {max(allowed[row], 0.0):.3g}."
        )


class _ModelErrors(SupportForm):
    """The points (M - center) z for all models M, which need not be listed."""

    def __init__(self, models: MatrixForm, z: Array) -> None:
        self._models = models
        self._z = z
        self.dim = models.shape[0]
        self.roundoff = ROUNDOFF * np.abs(models.center) @ np.abs(z)

    def describe(self) -> str:
        return "errors of a model set"

    def support(self, directions: Array) -> Array:
        worst = self._models.worst_rows(directions, np.tile(self._z, (len(directions), 1)))
        return (worst - directions @ self._models.center) @ self._z

    def maximize(self, directions: Array) -> tuple[Array, Array]:
        worst = self._models.maximize(directions[:, :, None] * self._z)[1]
        errors = (worst - self._models.center) @ self._z
        return (directions * errors).sum(axis=1), errors

    def image(self, matrix: Array, shift: Array) -> Form:
        return Image(self, matrix, shift)


# The way back into the domain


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
