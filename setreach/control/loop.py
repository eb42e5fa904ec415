"""A controller in service: one measurement in, one input out, whatever happens.

A `Loop` asks its `Monitor` whether the last step was one that the system allows, and then its
`RunningLaw` for the input. If no input is guaranteed, its `Recovery` steers the state back.
"""

from __future__ import annotations

import math
from array import array
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from ..errors import DataError, SolverError
from ..numerics.arguments import as_array, as_count, as_vector
from ..numerics.arrays import Array, Mask
from ..numerics.qp import WarmStart
from ..numerics.tolerance import ABSURD
from ..systems import InputOutputSystem, Trajectory
from .simulation import Run

if TYPE_CHECKING:
    from .controller import Controller

# By default the history holds this many numbers, which is 32 MB.
_HISTORY_ENTRIES = 4_000_000
_STEPS_OF_PAST_LOAD = 3


Check = Callable[[Array], str | None]
"""Given a load on each signal, why the system does not allow a step; None if it does."""


class RunningLaw:
    """What a loop asks of its controller. A controller that remembers something extends it."""

    def __init__(self, controller: Controller) -> None:
        self.controller = controller
        held = getattr(controller, "steady_input", None)
        held = controller._recovery.steady_input(controller._setpoint) if held is None else held
        self._steady: tuple[Array, Array] = controller._setpoint, held
        self._no_load = np.zeros(controller._sensing.size)

    @property
    def load(self) -> Array:
        return self._no_load

    @property
    def doubt(self) -> str | None:
        """Why the law gives no guarantee at present, even for a state that has an input."""
        return None

    def aim(self, setpoint: Array) -> None:
        """Steer to this set point from now on."""
        if (np.isfinite(setpoint) & (setpoint != self.controller._setpoint)).any():
            raise fixed_setpoint()

    def rests(self, u: Array, residual: Array, check: Check) -> None:
        """Learn from a plant that is at rest under u, and so has this residual at each step."""

    def notice(self, u: Array, residual: Array, check: Check) -> str | None:
        """Learn from the last step, and say why the guarantee does not cover it."""
        return check(self.load)

    def prepare(self, measured: Array, is_free: bool) -> None:
        """Get ready for a step under these measured inputs. Its move may be free of dU."""

    def filtered(self, x: Array, proposed: Array, own: Array) -> Array:
        return self.controller._filtered(x, proposed, own)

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


class _Step(NamedTuple):
    """What the law was given, and the input that followed."""

    x: Array
    u: Array
    measured: Array
    is_evidence: bool
    """Whether that state was known, so that the next sample tells something of the plant."""


class Loop:
    """A running controller, as `Controller.start` returns it. Call it once for each sample.

    It always gives an input in U and `dU`. It checks every step against W and the models, and
    says in `guaranteed` whether the controller's proof covers that step. If not, the loop goes on:

    - After a step that the system does not allow, it starts afresh from the measured state.
    - Entries of a sample that are NaN or infinite are replaced by their prediction.
    - Outside the domain, or if the solver fails, it steers back by an MPC in which X is soft.

    With ``tracking=True`` it learns a steady `load` that W lacks, and plans for it. A step is then
    checked against W about that load.

    For an `InputOutputSystem` it takes the outputs, once every ``system.every`` samples, and keeps
    their past. A step is not guaranteed while any of that past is a guess, as at the start.

    With ``method="lifted"`` it starts each step from its last plan. It finds the same index as the
    controller itself, but on a large plant may take another of the inputs that lower that index.

    The guarantee is taken up again at the first step that passes every check, or once a new load
    has settled. A loop serves one plant, from one thread at a time.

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
        self,
        controller: Controller,
        history: int | None = None,
        past: Trajectory | None = None,
        previous: ArrayLike | None = None,
    ) -> None:
        self.controller = controller
        self.steps = 0
        self.guaranteed = False
        self.reason = "No sample has been given yet."
        self._sensing = controller._sensing
        self._steering = controller._steering
        self._n_signals = self._sensing.size
        self._n_inputs = controller.U.dim
        entries = _HISTORY_ENTRIES // (self._n_signals + controller.system.n_inputs)
        self._history = entries if history is None else as_count(history, "history")
        self._y = array("d")
        self._u = array("d")
        self._known = array("d")
        self._guaranteed = bytearray()
        # The monitor and the recovery are built now, so that no step has to wait for them.
        self._monitor = controller._monitor
        self._recovery = controller._recovery
        self._warm_start = WarmStart()
        self._law = controller._running_law()
        nominal = self._steering.plant.nominal
        self._A = nominal.A
        self._B = nominal.B
        self._drift = nominal.offset + self._steering.extended(self._monitor.center)

        self._measured = np.full(len(self._steering.measured), np.nan)
        self._previous = None if previous is None else self._checked_previous(previous, past)
        self._has_past = past is not None
        self._expected = self._law.steady()[0].copy()
        """The next state by the nominal model, without the load."""
        if past is not None:
            self._expected[self._n_signals :] = self._sensing.state_after(past)[self._n_signals :]
        # For how many more steps the stacked past holds the assumption that the rig was at rest,
        # and for how many it holds a guess for a missing value.
        self._assumed_steps = 0 if self._has_past else self._sensing.memory
        self._predicted_steps = 0
        self._last: _Step | None = None
        if past is not None:
            self._begin_after(past)

    def _begin_after(self, past: Trajectory) -> None:
        """Take over the load that the last prediction errors of a rig's log show."""
        system = cast(InputOutputSystem, self.controller.system)
        if len(errors := system.residuals(past)[-_STEPS_OF_PAST_LOAD * system.every :]):
            step = _Step(self._expected, self._law.steady()[1], self._steering.usual, True)
            self._law.rests(*self._evidence(step, self._sensing.padded(errors.mean(axis=0), 0.0)))

    def _checked_previous(self, previous: ArrayLike, past: Trajectory | None) -> Array:
        if past is not None:
            raise DataError("past ends in the input in use, so leave out previous.")
        u = as_vector(previous, "previous", self._n_inputs).copy()
        move = self.controller._inputs.saturated(u) - u
        if not _is_usable(u) or (self._steering.move_gauge @ move > 1).any():
            raise DataError(
                f"No move in dU leads from previous={u} into U: bring the input into U first, or "
                "widen U."
            )
        return u

    @property
    def load(self) -> Array:
        """The estimate of the steady disturbance that each step adds to the state, or the outputs.

        Only a loop with ``tracking=True`` learns one. It does not include the measured inputs.
        """
        return self._law.load.copy()

    @property
    def target(self) -> Array:
        """The steady state, or outputs, that the loop is steering to.

        It is the nearest to the set point that can be held under the load.
        """
        return self._law.steady()[0][: self._n_signals].copy()

    def __call__(
        self,
        y: ArrayLike,
        setpoint: ArrayLike | None = None,
        proposed: ArrayLike | None = None,
        *,
        measured: ArrayLike | None = None,
        applied: ArrayLike | None = None,
    ) -> Array:
        """Take a measurement, and give the input to apply until the next.

        Args:
            y: The measurement. NaN or None stands for what is missing.
            setpoint: With ``tracking=True``, the set point from now on. NaN leaves a state free.
                One that is all NaN, or holds an infinity, is passed over.
            proposed: Another controller's input. The loop then gives the nearest safe one, as
                `Controller.filter` does. It gives its own if the proposal is not finite, or if the
                state is not known or is outside the domain.
            measured: The values of the measured inputs from now on. NaN stands for what is missing,
                and the last value then takes its place.
            applied: The input that really acted in the last step, if it was not the loop's own, as
                in a manual mode. NaN stands for what is not known, as does a value far outside U.

        Returns:
            An input in U. It is within `dU` of the last one, unless that was too far outside U.

        Raises:
            DimensionError: If an argument has the wrong length.
            DataError: If an argument holds no numbers, or a fixed set point is to be changed. Like
                a wrong length, that is a fault of the calling code, and leaves the loop as it was.

        Example:
            >>> from setreach import LinearSystem, Polytope, TubeMPC
            >>> plant, X = LinearSystem([[0.5]], [[1.0]]), Polytope.box([-5], [5])
            >>> loop, x = TubeMPC(plant, X, 0.4 * X, 5, tracking=True).start(), [0.0]
            >>> for _ in range(50):
            ...     x = plant.step(x, loop(x, setpoint=[2.0])) + 0.1  # a load that W lacks
            >>> x.round(4), loop.load.round(4), loop.guaranteed
            (array([2.]), array([0.1]), True)
        """
        y = _signal(y, "The measurement", self._n_signals)
        proposal = None if proposed is None else _signal(proposed, "proposed", self._n_inputs)
        applied = None if applied is None else _signal(applied, "applied", self._n_inputs)
        if measured is not None:
            self._steering.require_measured(measured)
            measured = _signal(measured, "measured", len(self._measured))
        if setpoint is not None:
            wanted = _signal(setpoint, "setpoint", self._n_signals)
            self._law.aim(self._sensing.padded(wanted, np.nan))

        # What happened since the last step?
        of_applied = None if applied is None else self._follow(applied)
        known, of_measured = self._measure(measured)
        is_free = not (self.steps or self._has_past) and self._previous is None
        if not (self.steps or self._has_past):
            self._begin_at_rest(y, known)
        x = np.concatenate([y, self._expected[len(y) :]]) if len(y) < len(self._expected) else y
        reason = None
        is_known = _is_usable(x)
        if not is_known:
            x, reason = self._predicted(x)
        elif self._last is not None and self._last.is_evidence:
            reason = self._law.notice(*self._evidence(self._last, x - self._expected))

        # What to do now?
        u = None
        try:
            self._law.prepare(known, is_free)
            u = self._law.input(x)
            if u is None:
                reason = _joined(reason, self._sensing.outside)
            elif proposal is not None and is_known and _is_usable(proposal):
                u = self._law.filtered(x, proposal, u)
        except Exception as error:
            reason = _joined(reason, f"The solver failed with {type(error).__name__}: {error}")
        if u is None:
            u = self._recovery(x, self._law.steady(), self._warm_start)
            with suppress(Exception):  # allocation needs a solver, and the input works without it
                u = self._law.allocated(u)

        # A prediction from an assumed past says nothing of the plant.
        self._last = _Step(x, u, known, is_known and not self._assumed_steps)
        self._expected = self._following(self._last)
        guessed = self._guessed_past(is_known) if self._sensing.memory else None
        reason = of_applied or of_measured or reason or guessed
        self.reason = reason or self._law.doubt or self.controller._caveat
        self.guaranteed = self.reason is None
        self._record(y, u, known)
        return u.copy()

    def _following(self, step: _Step) -> Array:
        """The next state, if the model is the nominal one and the disturbance is W's centre."""
        following: Array = self._A.dot(step.x)
        following += self._B.dot(step.u)
        following += self._drift
        if len(step.measured):
            following += self._steering.measured_B.dot(step.measured - self._steering.usual)
        return following

    def _follow(self, applied: Array) -> str | None:
        """Put the input that acted in the place of the loop's own. A sentence if it has gaps."""
        # A value further outside U than U is wide comes from a faulty sensor.
        lower, upper = self.controller._inputs.lower, self.controller._inputs.upper
        is_given = (2 * lower - upper <= applied) & (applied <= 2 * upper - lower)
        is_given &= np.abs(applied) < ABSURD / len(applied)
        if self._last is None:
            if is_given.all() and not self._has_past:
                self._previous = applied
            return None
        u = np.where(is_given, applied, self._last.u)
        self._last = self._last._replace(u=u)
        self._expected = self._following(self._last)
        self._u[len(self._u) - len(u) :] = array("d", u[: len(self._u)])
        if is_given.all():
            return None
        self._predicted_steps = max(self._predicted_steps, self._sensing.memory)
        return f"The applied {_listed(self._steering.names, ~is_given)} has no usable value."

    def _measure(self, measured: Array | None) -> tuple[Array, str | None]:
        """The values to plan with, and a sentence if the guarantee does not cover them."""
        steering = self._steering
        if not len(self._measured):
            return self._measured, None
        given = self._measured if measured is None else measured
        is_given = np.abs(given) < ABSURD / len(given)
        self._measured = np.where(is_given, given, self._measured)
        known = np.where(np.isnan(self._measured), steering.usual, self._measured)
        if is_given.all():
            return known, steering.uncovered(known)
        self._predicted_steps = max(self._predicted_steps, self._sensing.memory + 1)
        names = _listed(steering.measured_names, ~is_given)
        return known, f"The measured input {names} has no finite value: pass it as measured=."

    def _begin_at_rest(self, y: Array, measured: Array) -> None:
        """Take the rig to have been at rest at its first sample."""
        is_given = np.abs(y) < ABSURD / len(self._expected)
        signals = np.where(is_given, y, self._expected[: len(y)])
        x = self._sensing.at_rest(signals, self.controller.U, self._previous, measured)
        self._expected = x
        if self._previous is not None and is_given.all():
            rest = _Step(x, self._previous, measured, True)
            self._law.rests(*self._evidence(rest, x - self._following(rest)))

    def _evidence(self, step: _Step, residual: Array) -> tuple[Array, Array, Check]:
        """The step's input, the residual of its signals, and the monitor's check of it."""
        return step.u, residual[: self._n_signals], partial(self._violation, step, residual)

    def _violation(self, step: _Step, residual: Array, load: Array) -> str | None:
        x = step.x
        if len(x) == len(load):
            unexplained = residual - load
        else:  # the monitor knows the system's own state, and the load acts on its signals
            n = len(self._monitor.center)
            x = x[:n]
            unexplained = residual[:n].copy()
            unexplained[: len(load)] -= load
        inputs = self._steering.all_inputs(step.u, step.measured)
        try:
            return self._monitor.violation(x, inputs, unexplained)
        except Exception as error:  # the plant needs an input, whatever went wrong
            return f"The check of the last step failed with {type(error).__name__}: {error}"

    def _guessed_past(self, is_known: bool) -> str | None:
        """A sentence if the state of this step holds a guess. It also counts the step."""
        assumed = self._assumed_steps
        predicted = self._predicted_steps
        self._assumed_steps = max(assumed - 1, 0)
        self._predicted_steps = max(predicted - 1, 0 if is_known else self._sensing.sample_memory)
        if assumed:
            return (
                f"The loop is gathering its past, which takes {assumed} more "
                f"step{'s' * (assumed > 1)}. Until then it takes the rig to have been at rest."
            )
        return "The recent past holds a prediction for a missing sample." if predicted else None

    def _predicted(self, x: Array) -> tuple[Array, str]:
        """The state with its gaps filled, and a sentence that names them."""
        missing = ~(np.abs(x) < ABSURD / len(x))
        guess = self._expected + self._sensing.padded(self._law.load, 0.0)
        guess = guess if _is_usable(guess) else self._law.steady()[0]
        names = _listed(self.controller.system.state_names, missing)
        return np.where(missing, guess, x), f"The sample has no finite value for {names}."

    def _record(self, y: Array, u: Array, measured: Array) -> None:
        self.steps += 1
        self._y.frombytes(y.tobytes())
        self._u.frombytes(u.tobytes())
        self._known.frombytes(measured.tobytes())
        self._guaranteed.append(self.guaranteed)
        # Old steps go in batches, since dropping them moves all the others.
        if (extra := len(self._guaranteed) - self._history) > self._history // 8:
            del self._y[: extra * len(y)], self._u[: extra * len(u)], self._guaranteed[:extra]
            del self._known[: extra * len(measured)]

    @property
    def run(self) -> Run:
        """The run so far, as far back as the history goes.

        `x` holds the samples, with NaN where one was missing, and `u` the input that followed each.
        `w` holds the residual of the nominal model from each sample to the next.
        """
        count = len(self._guaranteed)
        first = max(0, count - self._history)
        x = np.array(self._y).reshape(count, self._n_signals)[first:]
        u = np.array(self._u).reshape(count, self._n_inputs)[first:]
        measured = np.array(self._known).reshape(count, len(self._measured))[first:]
        x[~(np.abs(x) < ABSURD)] = np.nan
        flags = np.array(self._guaranteed, dtype=bool)[first:]
        w = self._sensing.residuals(x, self._steering.all_inputs(u, measured))
        return Run(self.controller, x, u, w, None, flags, measured)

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


def _listed(names: Sequence[str], chosen: Mask) -> str:
    return ", ".join(name for name, is_chosen in zip(names, chosen, strict=False) if is_chosen)


def _joined(first: str | None, second: str) -> str:
    return second if first is None else f"{first} {second}"
