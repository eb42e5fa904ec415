"""Which inputs a law sets, and the plant that it then sees.

An input that is measured and not steered is taken at its usual value, and its distance from that is
a known load. Limits and weights on the moves u[k] - u[k-1] need the last input, so the state gains
it, unless a stacked past holds it already.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..errors import DataError
from ..numerics.arguments import as_vector
from ..numerics.arrays import Array, Indices, unit_rows
from ..numerics.tolerance import RELATIVE
from ..reachability.dynamics import Dynamics, checked_set, zonotope_if_box
from ..reachability.feedback import holding_input
from ..sets import ConvexSet, form_of
from ..systems import (
    DataDrivenSystem,
    InputOutputSystem,
    LinearSystem,
    UncertainSystem,
    dynamics_of,
)
from .sizes import input_box, state_box

# The error of learnt models is bounded for measured inputs in this multiple of their logged range.
_BEYOND_THE_LOGS = 2.0
_WELL_INSIDE = 0.8  # of the way from the middle of X or U to its edge


class Steering:
    """The inputs of a system, split into those that a law sets and those that it is told.

    Args:
        measured: The numbers of the measured inputs.
        dU: The allowed moves, if they are limited.
        weighs_moves: Whether the cost has a weight on them.
        usual: The values of the measured inputs that the design is about. By default they are the
            middle of their logged range, or else zero.
    """

    def __init__(
        self,
        system: UncertainSystem,
        measured: ArrayLike = (),
        dU: ConvexSet | None = None,
        weighs_moves: bool = False,
        usual: Array | None = None,
    ) -> None:
        self.system = system
        self.measured: Indices = np.array(measured, dtype=np.intp)
        self.steered: Indices = np.setdiff1d(np.arange(system.n_inputs), self.measured)
        self.names = tuple(system.input_names[j] for j in self.steered)
        self.measured_names = tuple(system.input_names[j] for j in self.measured)
        self.dU = None if dU is None else _checked_moves(dU, len(self.steered))
        self.usual, self.logged_radius = self._logged_range()
        if usual is not None:
            self.usual = usual

        self.last_input: Indices | None = None
        """The entries of the law's state that hold the last steered input."""
        self.n_states = system.n_states
        if isinstance(system, InputOutputSystem) and system.lags + system.delay > 1:
            self.last_input = system.n_outputs * system.lags + self.steered
        elif dU is not None or weighs_moves:
            self.last_input = system.n_states + np.arange(len(self.steered))
            self.n_states += len(self.steered)
        self.is_extended = self.n_states > system.n_states

    def _logged_range(self) -> tuple[Array, Array]:
        """The middle and the half-width of each measured input in the logs; zero without logs."""
        system = self.system
        q = len(self.measured)
        if not q:
            return np.zeros(0), np.zeros(0)
        if isinstance(system, DataDrivenSystem | InputOutputSystem):
            logged = np.vstack([log.u for log in system.data])[:, self.measured]
            lowest = np.nanmin(logged, axis=0)
            highest = np.nanmax(logged, axis=0)
            return (lowest + highest) / 2, (highest - lowest) / 2
        axes = np.eye(system.n_states + system.n_inputs)[:, system.n_states + self.measured]
        if np.any(self._error_from(axes) > self._error_from(0 * axes) * (1 + RELATIVE)):
            raise DataError(
                "The models differ in what the measured inputs do, and no log says how large those "
                "get: make these columns of B the same in all models, and add the rest to W."
            )
        return np.zeros(q), np.zeros(q)

    def _error_from(self, G: Array) -> Array:
        return dynamics_of(self.system).model_error(np.zeros(len(G)), G)

    @cached_property
    def covered_radius(self) -> Array:
        """How far the measured inputs may be from the usual, if the model error grows with them."""
        if isinstance(self.system, DataDrivenSystem):
            return _BEYOND_THE_LOGS * self.logged_radius
        return np.full(len(self.measured), np.inf)

    def uncovered(self, measured: Array) -> str | None:
        """A sentence if the design does not hold for these values of the measured inputs."""
        for j in np.flatnonzero(np.abs(measured - self.usual) > self.covered_radius):
            return (
                f"The measured input {self.measured_names[j]} is {measured[j]:.4g}, but the model "
                f"error is only bounded for {self.usual[j]:.4g} ± {self.covered_radius[j]:.4g}: "
                "record a log that covers it."
            )
        return None

    @cached_property
    def plant(self) -> UncertainSystem:
        """The system as the law sees it."""
        is_plain = not (self.is_extended or len(self.measured)) and self.dU is None
        return self.system if is_plain else SteeredSystem(self)

    @cached_property
    def measured_B(self) -> Array:
        """What the measured inputs add to the law's next state."""
        return self.extended(self.system.nominal.B[:, self.measured])

    def extended(self, rows: Array) -> Array:
        """Rows for the system's states, and zeros for a last input that the state has gained."""
        return np.eye(self.n_states, len(rows)) @ rows

    def all_inputs(self, u: Array, measured: Array) -> Array:
        """The system's inputs, in its own order. Both arguments may have a row for each step."""
        if not len(self.measured):
            return u
        inputs = np.empty((*u.shape[:-1], self.system.n_inputs))
        inputs[..., self.steered] = u
        inputs[..., self.measured] = measured
        return inputs

    def seen_model(self, model: Array) -> Array:
        """[A B offset] as the law sees it, from the system's [A B] or [A B offset]."""
        n = self.system.n_states
        A, B, offset = np.split(model, [n, n + self.system.n_inputs], axis=1)
        seen = np.zeros((self.n_states, self.n_states + len(self.steered) + 1))
        seen[:n, :n] = A
        seen[:n, self.n_states : -1] = B[:, self.steered]
        seen[:n, -1] = offset.sum(axis=1) + B[:, self.measured] @ self.usual
        seen[n:, self.n_states : -1] = np.eye(self.n_states - n, len(self.steered))
        return seen

    def limited(self, x: Array, u: Array) -> Array:
        """u, or the input furthest towards it that dU allows after the last one in the state x."""
        if self.dU is None:
            return u
        last = x[self.last_input]
        share = self.move_gauge.dot(u - last).max(initial=0.0)
        return u if share <= 1 else last + (u - last) / share

    @cached_property
    def move_gauge(self) -> Array:
        """dU as H move <= 1."""
        if self.dU is None:
            return np.zeros((0, len(self.steered)))
        H, h = form_of(self.dU).halfspaces.inequalities
        return H[H.any(axis=1)] / h[H.any(axis=1), None]

    def holding_input(self, x: Array, measured: Array) -> Array:
        """The steered input under which the system's state x is nearest to rest."""
        nominal = self.system.nominal
        drift = nominal.A @ x - x + nominal.B[:, self.measured] @ measured + nominal.offset
        B = nominal.B[:, self.steered]
        return holding_input(B, drift, unit_rows(B)[1], np.ones(len(self.steered)))

    def checked_measured(self, measured: ArrayLike | None) -> Array:
        """The values that a call gives for the measured inputs."""
        self.require_measured(measured)
        if measured is None and len(self.measured):
            raise DataError(
                f"The input depends on the present {', '.join(self.measured_names)}: pass "
                "measured=[...]."
            )
        return self.usual if measured is None else as_vector(measured, "measured", len(self.usual))

    def require_measured(self, measured: ArrayLike | None) -> None:
        if measured is not None and not len(self.measured) and np.size(measured):
            raise DataError(
                "This controller has no measured inputs: name them in "
                "TubeMPC(..., tracking=True, measured=[...])."
            )


def usual_without_logs(steering: Steering, X: ConvexSet, U: ConvexSet) -> Array:
    """Zero, if the plant then rests well inside X and U; else what lets it rest nearest the middle.

    Zero means nothing on a scale such as kelvins. The loop works for any value, but the gain and
    the tube have to be designed about one that leaves them room.
    """
    if X.is_empty() or U.is_empty():
        return steering.usual
    plant = steering.plant.nominal
    lower, upper = np.hstack([state_box(plant, X, U, np.zeros(X.dim)), input_box(plant, X, U)])
    middle = (lower + upper) / 2
    at_rest = np.hstack([plant.A - np.eye(X.dim), plant.B])
    drift = at_rest @ middle + plant.offset
    scaled, lengths = unit_rows(at_rest * (upper - middle))
    effects = np.column_stack([steering.measured_B, drift]) / lengths[:, None]
    # The nearest rest is this far from the middle, in half-widths: shift @ (measured, 1).
    shift = -np.linalg.pinv(scaled, RELATIVE) @ effects
    if np.abs(shift[:, -1]).max() <= _WELL_INSIDE:
        return steering.usual
    return np.linalg.lstsq(shift[:, :-1], -shift[:, -1], RELATIVE)[0].astype(float)


def _checked_moves(dU: object, inputs: int) -> ConvexSet:
    moves = checked_set(dU, "dU", inputs, "steered inputs")
    H, h = form_of(moves).halfspaces.inequalities
    if moves.is_empty() or (h[H.any(axis=1)] <= 0).any():
        raise DataError(
            "dU must have zero in its interior, so that an input can be held and moved either way: "
            "pass, say, Polytope.box(-largest_move, largest_move)."
        )
    return moves


class SteeredSystem(LinearSystem):
    """The nominal model of a `Steering`, with the model error of the whole system."""

    def __init__(self, steering: Steering) -> None:
        system = steering.system
        n = steering.n_states
        model = steering.seen_model(dynamics_of(system).nominal_model)
        W = np.eye(n, system.n_states) @ zonotope_if_box(system.W)
        super().__init__(model[:, :n], model[:, n:-1], W, model[:, -1])
        self._assign(steering=steering, _dynamics=_SteeredDynamics(self, steering))

    steering: Steering


class _SteeredDynamics(Dynamics):
    def __init__(self, nominal: LinearSystem, steering: Steering) -> None:
        super().__init__(nominal.models, nominal.W, True)
        self._steering = steering
        self._whole = dynamics_of(steering.system)
        self.is_known = self._whole.is_known
        self.learnt_as = self._whole.learnt_as

    def model_error(self, center: Array, G: Array, *, thorough: bool = False) -> Array:
        """It allows for all values of the measured inputs that the design covers."""
        steering = self._steering
        n = self._whole.n_states
        radius = np.nan_to_num(steering.covered_radius, posinf=0.0)
        q = len(radius)
        # Each row is a pair (x, u) of the law: the centre, and then the generators.
        pairs = np.vstack([center, G.T, np.zeros((q, len(center)))])
        measured = np.vstack([steering.usual, np.zeros((G.shape[1], q)), np.diag(radius)])
        whole = np.hstack([pairs[:, :n], steering.all_inputs(pairs[:, self.n_states :], measured)])
        return steering.extended(self._whole.model_error(whole[0], whole[1:].T, thorough=thorough))
