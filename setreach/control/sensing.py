"""How the state that a law acts on relates to the user's signals.

Users give X, Q and the set point, and get bands and runs, in those signals. They are the state
itself, the true state behind a noisy measurement, or the outputs at the head of a stacked past.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import DataError, DimensionError, InfeasibleError
from ..numerics.arguments import as_array, as_vector, as_weight
from ..numerics.arrays import Array, Mask
from ..numerics.linalg import block_diagonal
from ..reachability.dynamics import checked_set
from ..sets import ConvexSet, Polytope, form_of
from ..systems import (
    DataDrivenSystem,
    InputOutputSystem,
    LinearSystem,
    Trajectory,
    UncertainSystem,
)
from ..systems.input_output import arx_of
from .sizes import InputSet
from .steering import SteeredSystem, Steering

# A stacked past may be anywhere within this multiple of the boxes of X and U. It was inside them
# when it was the present, so these bounds never bind. They give the designs a bounded set.
_ROOM_FOR_THE_PAST = 2.0
# Nothing keeps a measured input within its logged range, so that counts as this many times wider.
_ROOM_FOR_MEASURED = 5.0


class Sensing:
    """The whole state is measured, without error."""

    kind = "states"
    outside = "The state is outside the controller's domain."
    why_lost = (
        "the plant is not in the model set or a disturbance is not in W: design with a larger W"
    )
    V: ConvexSet | None = None
    """The noise between the true state and the measured one."""
    memory = sample_memory = 0
    """For how many further steps an input, and an output sample, stay part of the state."""
    every = 1
    """The number of logged samples in one control step."""

    def __init__(self, steering: Steering) -> None:
        self.steering = steering
        self.system = steering.system
        self.size = steering.system.n_states
        """The number of signals."""
        self.n_states = steering.n_states
        """The length of the law's state. The signals come first, and all the rest is their past."""

    @property
    def signals(self) -> Mask:
        """The entries of the state that are the user's signals."""
        return np.arange(self.n_states) < self.size

    def checked(self, X: object) -> ConvexSet:
        return checked_set(X, "X", self.size, self.kind)

    def constraint(self, X: ConvexSet, U: ConvexSet) -> ConvexSet:
        """The set that the law must keep its state in."""
        if self.n_states == self.size:
            return X
        if X.is_empty() or U.is_empty():
            return Polytope.empty(self.n_states)
        # The design reports a flat U. It must not show up here as a fault of X.
        inputs = np.array(U.bounds()) if U.is_full_dim() else np.outer([-1, 1], np.ones(U.dim))
        lower, upper = self._past_bounds(np.array(X.bounds()), inputs)
        spare = (_ROOM_FOR_THE_PAST - 1) * (upper - lower) / 2
        past = Polytope.box(lower - spare, upper + spare)
        H, h = form_of(X).halfspaces.inequalities
        return Polytope(block_diagonal([H, past.A]), np.append(h, past.b))

    def _past_bounds(self, signals: Array, inputs: Array) -> Array:
        """The lower and the upper ends of the past, from those of X and U."""
        return inputs

    def seen(self, states: ConvexSet) -> ConvexSet:
        """Where the signals are while the law's state is in this set."""
        return states[: self.size] if self.n_states > self.size else states

    def default_setpoint(self, X: ConvexSet) -> Array:
        return np.zeros(self.size)

    def at_rest(
        self, signals: Array, U: ConvexSet, u: Array | None = None, measured: Array | None = None
    ) -> Array:
        """The law's state, if the signals and the inputs have been at these values for long.

        By default u is the input in U that holds them best, and the measured inputs are as usual.
        """
        if self.n_states == self.size:
            return signals
        measured = self.steering.usual if measured is None else measured
        if u is None:
            u = self.holding_input(signals, measured)
            u = u if U.is_empty() else InputSet(U).saturated(u)
        past = self._past_at_rest(signals, self.steering.all_inputs(u, measured))
        return np.concatenate([signals, past, u if self.steering.is_extended else []])

    def holding_input(self, signals: Array, measured: Array) -> Array:
        return self.steering.holding_input(signals, measured)

    def _past_at_rest(self, signals: Array, inputs: Array) -> Array:
        """The part of the system's own state that follows the signals."""
        return np.zeros(0)

    def padded(self, signals: NDArray[Any], filler: float) -> NDArray[Any]:
        """A vector of the state's length."""
        extra = self.n_states - self.size
        return np.append(signals, np.full(extra, filler)) if extra else signals

    def weight(self, Q: ArrayLike, name: str = "Q") -> Array:
        """A weight on the signals, as one on the state."""
        return np.pad(as_weight(Q, name, self.size), (0, self.n_states - self.size))

    def terminal_weight(self, P: ArrayLike) -> Array:
        """P as a weight on the state, which it may be already."""
        n = self.n_states
        return as_weight(P, "P", n) if n in as_array(P, "P").shape else self.weight(P, "P")

    def terminal(self, region: ConvexSet, U: ConvexSet) -> ConvexSet:
        """A terminal set as one of states, which it may be already."""
        if isinstance(region, ConvexSet) and region.dim == self.size < self.n_states:
            return self.constraint(region, U)
        return checked_set(region, "terminal", self.n_states, "states")

    def checked_state(self, x: ArrayLike, previous: ArrayLike | None = None) -> Array:
        """The law's state, from the system's and the last input. It may hold that already."""
        steering = self.steering
        state = as_vector(x, "The state")
        if len(state) != self.n_states:
            state = steering.extended(as_vector(state, "The state", self.system.n_states))
            if previous is None:
                raise DataError(
                    "dU and dR concern the move from the last input, and a controller remembers "
                    "nothing: pass previous=u, or use the loop from start()."
                )
        if previous is not None:
            last = as_vector(previous, "previous", len(steering.steered))
            if steering.last_input is not None:
                state = state.copy()
                state[steering.last_input] = last
        return state

    def disturbances(self, plant: LinearSystem) -> ConvexSet:
        """What disturbs the law's state, if this is the true plant."""
        return plant.W

    def state_after(self, past: Trajectory) -> Array:
        """The state that follows a log, with zeros in place of the next sample."""
        raise DataError("Only the loop of an InputOutputSystem has use for a past: leave it out.")

    def residuals(self, x: Array, u: Array) -> Array:
        """The nominal model's errors from each row of the signals to the next, under all inputs."""
        nominal = self.system.nominal
        count = len(x) - 1 - self.memory
        errors = np.full((max(len(x) - 1, 0), self.size), np.nan)
        if count > 0:
            parts = [x[self.memory - lag :][:count] for lag in range(self.sample_memory + 1)]
            parts += [u[self.memory - lag :][:count] for lag in (*range(1, self.memory + 1), 0)]
            model = np.hstack([nominal.A, nominal.B])[: self.size]
            predicted = np.hstack(parts) @ model.T + nominal.offset[: self.size]
            errors[self.memory :] = x[self.memory + 1 :] - predicted
        return errors

    def as_logged(self, x: Array, u: Array) -> tuple[Array, Array]:
        """The signals of a run at the sample time of the system's logs."""
        count = max(len(x) - 1, len(u)) * self.every + len(x) - len(u)
        samples = np.full((count, self.size), np.nan)
        samples[:: self.every] = x
        return samples, np.repeat(u, self.every, axis=0)


class NoisySensing(Sensing):
    """The law sees the true state plus a v in V."""

    V: ConvexSet

    def __init__(self, steering: Steering, V: ConvexSet) -> None:
        super().__init__(steering)
        self.V = V

    def constraint(self, X: ConvexSet, U: ConvexSet) -> ConvexSet:
        measured = X - (-self.V)
        if X.is_full_dim() and not measured.is_full_dim():
            raise InfeasibleError(
                "The sensor noise V is as wide as X, so no measurement shows that the true state "
                "is in X: widen X, or use better sensors."
            )
        return super().constraint(measured, U)

    def seen(self, states: ConvexSet) -> ConvexSet:
        return super().seen(states) + (-self.V)

    def disturbances(self, plant: LinearSystem) -> ConvexSet:
        if plant is self.system.nominal:  # which describes the measured state already
            return plant.W
        return plant.W + self.V + (-plant.A) @ self.V


class OutputSensing(Sensing):
    """The law sees the outputs, stacked with their past and that of the inputs."""

    kind = "outputs"
    outside = "The outputs, with their recent past, are outside the controller's domain."
    why_lost = (
        "a prediction error is outside the box, as when the plant was not at rest at first: use "
        "the loop from start(), which goes on"
    )
    system: InputOutputSystem

    def __init__(self, steering: Steering) -> None:
        super().__init__(steering)
        system = self.system
        self.size = system.n_outputs
        self.memory = system.lags + system.delay - 1
        self.sample_memory = system.lags - 1
        self.every = system.every

    def _past_bounds(self, signals: Array, inputs: Array) -> Array:
        steering = self.steering
        if steering.is_extended:  # the system itself has no past
            return inputs
        measured = steering.usual + _ROOM_FOR_MEASURED * np.outer([-1, 1], steering.logged_radius)
        every_input = steering.all_inputs(inputs, measured)
        return np.hstack([np.tile(signals, self.sample_memory), np.tile(every_input, self.memory)])

    def default_setpoint(self, X: ConvexSet) -> Array:
        """The middle of X, since the zero of a sensor's scale means nothing."""
        lower, upper = X.bounds()
        logged = np.nanmean(np.vstack([log.x for log in self.system.data]), axis=0)
        is_bounded = np.isfinite(lower) & np.isfinite(upper)
        middle = (np.where(is_bounded, lower, logged) + np.where(is_bounded, upper, logged)) / 2
        return logged if X.is_empty() else X.nearest(middle)

    def holding_input(self, signals: Array, measured: Array) -> Array:
        steering = self.steering
        given = steering.all_inputs(np.full(len(steering.steered), np.nan), measured)
        return arx_of(self.system).steady_input(signals, given)[steering.steered]

    def _past_at_rest(self, signals: Array, inputs: Array) -> Array:
        return np.append(np.tile(signals, self.sample_memory), np.tile(inputs, self.memory))

    def checked_state(self, x: ArrayLike, previous: ArrayLike | None = None) -> Array:
        if self.memory and as_vector(x, "The state").size == self.size:
            raise DimensionError(
                "The input depends on past outputs and inputs too, and a controller remembers "
                "nothing. Give the outputs to the loop from start(), or pass system.state(y, u)."
            )
        return super().checked_state(x, previous)

    def state_after(self, past: Trajectory) -> Array:
        system, every = self.system, self.system.every
        sizes = self.size, system.n_inputs
        if not isinstance(past, Trajectory) or (past.n_states, past.n_inputs) != sizes:
            raise DimensionError("past must be a Trajectory of the system's outputs and inputs.")
        end = len(past.u)
        steps = self.memory + self.steering.is_extended
        span = steps * every
        if end >= span:
            y = past.x[end - (system.lags - 1) * every : end : every]
            held = past.u[end - span :].reshape(steps, every, system.n_inputs)
            u = np.where(arx_of(system).record.is_measured, held[:, 0], held.mean(axis=1))
            if self.steering.dU is not None:  # the first move starts from the input in use
                u[-1, self.steering.steered] = past.u[-1, self.steering.steered]
            u = u[:, self.steering.steered] if self.steering.is_extended else u
            if not np.isnan(y).any() and not np.isnan(u).any():
                return np.concatenate([np.zeros(self.size), y[::-1].ravel(), u[::-1].ravel()])
        raise DataError(
            f"The predictor looks back {span} samples, so past must end with that many, without a "
            "gap. Leave it out to have the loop gather its own."
        )


def sensing_of(system: UncertainSystem, steering: Steering | None = None) -> Sensing:
    """That of a user's system, or of the plant that a `Steering` has made of it."""
    if steering is None:
        steering = system.steering if isinstance(system, SteeredSystem) else Steering(system)
    system = steering.system
    if isinstance(system, InputOutputSystem):
        return OutputSensing(steering)
    if isinstance(system, DataDrivenSystem) and system.V is not None:
        return NoisySensing(steering, system.V)
    return Sensing(steering)
