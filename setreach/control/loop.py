"""A controller in service: one measurement in, one input out, whatever happens."""

from __future__ import annotations

import math
from array import array
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..errors import DataError, SolverError
from ..numerics.arrays import Array, as_array, as_count, as_vector
from ..numerics.parametric import WarmStart
from ..numerics.tolerance import ABSURD
from ..systems import Trajectory
from .simulation import Run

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
