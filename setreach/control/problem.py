"""The checked data of a control problem, and the cost of one step."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..errors import DataError, InexactError, InfeasibleError
from ..numerics.arrays import Array, Mask, row_norms, unit_rows
from ..numerics.lp import Program
from ..numerics.tolerance import CHEAP_INPUT, DECISIVE, LEAST_CURVATURE, RELATIVE
from ..reachability.dynamics import Dynamics
from ..reachability.feedback import holding_input, require_stable, with_same_effect
from ..sets import ConvexSet, Polytope, form_of
from ..sets.forms import Halfspaces
from ..systems import UncertainSystem, dynamics_of
from ..systems.data_driven import HIDDEN_STATES, hints_at_hidden_states
from .saved import Saved
from .sensing import OutputSensing, Sensing, sensing_of
from .sizes import input_box
from .trials import warn

# A state that settles further from its set point than this share of X deserves a warning.
NOTICEABLE_OFFSET = 0.01

MOST_POLYTOPE_STATES = 3
"""Beyond this, method="polytope" is neither chosen nor advised."""


class NoRoom(InfeasibleError):
    """A design from a log of outputs has failed, and the causes are yet to be looked for."""


@dataclass(frozen=True, eq=False)
class Problem:
    """A plant, its constraints, a set point and the weights of the online cost.

    All that the online step takes from the sets and the plant is held as plain arrays, so that a
    saved controller computes with the very same numbers. They are in the user's units. Divide by
    `state_radius` and `input_radius` before taking any norm or applying any tolerance.
    """

    system: UncertainSystem
    X: ConvexSet
    U: ConvexSet
    setpoint: Array
    Q: Array
    R: Array
    A: Array
    B: Array
    state_rows: tuple[Array, Array]
    """X as H x <= h, which with `input_rows` is the paper's equation (12)."""
    input_rows: tuple[Array, Array]
    state_box: tuple[Array, Array]
    input_box: tuple[Array, Array]
    disturbance_center: Array
    steady_input: Array
    steady_error: Array
    """How far the nominal model moves off the set point in one step under the steady input."""
    objective: Objective | None = None
    """The cost of one step, unless that is just Q and R about the set point and steady input."""
    move_rows: tuple[Array, Array] | None = None
    """dU as H (u - the last input) <= h, if the moves are limited."""

    @classmethod
    def of(
        cls,
        system: UncertainSystem,
        X: ConvexSet,
        U: ConvexSet,
        setpoint: Array,
        Q: Array,
        R: Array,
        state_box: tuple[Array, Array] | None = None,
        dU: ConvexSet | None = None,
    ) -> Problem:
        """X and U may be unbounded if a `state_box` stands in for the bounding box of X."""
        for name, signal, constraint in (("X", "state", X), ("U", "input", U)):
            is_sized = constraint.is_bounded() or state_box is not None
            if not is_sized or not constraint.is_full_dim():
                needs = "have an interior" if is_sized else "be bounded and have an interior"
                raise DataError(
                    f"{name} must {needs}: give each {signal} a finite range of non-zero width."
                )
        nominal = system.nominal
        lowest, highest = system.W.bounds()
        center = (lowest + highest) / 2
        drift = nominal.A @ setpoint + nominal.offset + center - setpoint
        box = state_box or X.bounds()
        inputs = input_box(system, X, U)
        u = _steady_input(nominal.B, drift, _radius(box), _radius(inputs), U)
        constraints = _facets(X), _facets(U), box, inputs
        steady = center, u, drift + nominal.B @ u
        problem = cls(system, X, U, setpoint, Q, R, nominal.A, nominal.B, *constraints, *steady)
        return problem if dU is None else replace(problem, move_rows=_facets(dU))

    def to_saved(self) -> dict[str, Any]:
        """The arrays that a controller's file holds beside the system, X, U and the set point."""
        names = ["Q", "R", "A", "B", "steady_input", "steady_error"]
        names += ["state_rows", "input_rows", "state_box", "input_box"]
        arrays = {name: getattr(self, name) for name in names}
        if self.objective is not None:
            arrays["objective"] = self.objective._asdict()
        if self.move_rows is not None and len(self.move_rows[1]):
            arrays["move_rows"] = self.move_rows
        return arrays | {"noise_center": self.disturbance_center}

    @classmethod
    def from_saved(
        cls, system: UncertainSystem, X: ConvexSet, U: ConvexSet, saved: Saved
    ) -> Problem:
        n = system.n_states
        m = system.n_inputs
        shapes = {"setpoint": [n], "Q": [n, n], "R": [m, m], "A": [n, n], "B": [n, m]}
        shapes |= {"steady_input": [m], "steady_error": [n]}
        fields: dict[str, Any] = {name: saved[name].array(*shapes[name]) for name in shapes}
        for kind, dim in (("state", n), ("input", m)):
            H, h = saved[f"{kind}_rows"].items(2)
            count = None if len(H.instance(np.ndarray)) else 0  # X and U may be everything
            fields[f"{kind}_rows"] = H.array(count, dim), h.array(len(H.value))
            lower, upper = (end.array(dim) for end in saved[f"{kind}_box"].items(2))
            saved[f"{kind}_box"].require((lower < upper).all(), "a box with an interior")
            fields[f"{kind}_box"] = lower, upper
        if "objective" in saved.instance(dict):
            parts = zip(Objective._fields, ([n, n], [m], [m]), strict=True)
            fields["objective"] = Objective(*(saved["objective"][k].array(*s) for k, s in parts))
        if "move_rows" in saved.instance(dict):
            H, h = saved["move_rows"].items(2)
            fields["move_rows"] = H.array(None, m), h.array(len(H.value))
            is_sound = (h.value > 0).all() and sensing_of(system).steering.dU is not None
            saved["move_rows"].require(is_sound, "the rows of dU")
        return cls(system, X, U, disturbance_center=saved["noise_center"].array(n), **fields)

    @cached_property
    def dynamics(self) -> Dynamics:
        return dynamics_of(self.system)

    @cached_property
    def sensing(self) -> Sensing:
        return sensing_of(self.system)

    def shown(self, state: Array) -> Array:
        """The part of a state that messages speak of."""
        return state[: self.sensing.size]

    @cached_property
    def state_radius(self) -> Array:
        return _radius(self.state_box)

    @cached_property
    def input_radius(self) -> Array:
        return _radius(self.input_box)

    @cached_property
    def disturbance_radius(self) -> Array:
        return _radius(self.system.W.bounds())

    @cached_property
    def scaled_model(self) -> tuple[Array, Array]:
        """The nominal A and B in units of X and U."""
        x = self.state_radius
        return self.A * x / x[:, None], self.B * self.input_radius / x[:, None]

    @cached_property
    def scaled_input_rows(self) -> tuple[Array, Array]:
        """U as unit rows, in its own half-widths."""
        H, lengths = unit_rows(self.input_rows[0] * self.input_radius)
        return H, self.input_rows[1] / lengths

    def radius_around(self, box: tuple[Array, Array]) -> Array:
        """The half-widths of the smallest box about the set point that holds this one."""
        return np.asarray(np.abs(np.array(box) - self.setpoint).max(axis=0))

    def with_steady_input(self, u: Array) -> Problem:
        error = self.steady_error + self.B @ (u - self.steady_input)
        return replace(self, steady_input=u, steady_error=error)

    def require_stabilising(self, K: Array | None) -> None:
        if K is not None:
            require_stable(self.A - self.B @ K)

    @cached_property
    def quick_model_error(self) -> Array:
        """For each state, a bound on the error of A and B over the box around X × U."""
        return self._model_error(thorough=False)

    @cached_property
    def close_model_error(self) -> Array:
        """A closer bound, which may take seconds."""
        return self._model_error(thorough=True)

    def _model_error(self, *, thorough: bool) -> Array:
        lower, upper = np.hstack([self.state_box, self.input_box])
        G = np.diag(upper - lower) / 2
        error = self.dynamics.model_error((lower + upper) / 2, G, thorough=thorough)
        return error + self.neglected_error

    def local_error(self, K: Array, radius: Array, added: Array | None = None) -> Array:
        """The model error within this box about the set point, under the feedback.

        `added` holds the generators of what may be added to the feedback.
        """
        center = np.append(self.setpoint, self.steady_input)
        G = np.vstack([np.eye(len(radius)), -K]) * radius
        G = G if added is None else np.hstack([G, np.pad(added, ((len(radius), 0), (0, 0)))])
        return self.dynamics.model_error(center, G)

    @cached_property
    def neglected_B(self) -> Array:
        """What B leaves out of the nominal model's. It acts on u less the middle of U."""
        return self.system.nominal.B - self.B

    @cached_property
    def neglected_error(self) -> Array:
        """What that adds to the model error."""
        return np.abs(self.neglected_B) @ self.input_radius

    @cached_property
    def pairs(self) -> Halfspaces:
        """X × U."""
        return self.dynamics.state_input_set(self.X, self.U)

    @cached_property
    def full_objective(self) -> Objective:
        return self.objective or Objective(self.Q, self.steady_input, 0 * self.input_radius)

    @cached_property
    def resting_input(self) -> Array:
        """The input that costs nothing. Gains need room, but this one may be on the edge of U."""
        return self.full_objective.resting_input

    @cached_property
    def resting_error(self) -> Array:
        """The `steady_error` under the resting input."""
        if self.objective is None:
            return self.steady_error
        return self.steady_error + self.B @ (self.resting_input - self.steady_input)

    @cached_property
    def cost(self) -> StepCost:
        return StepCost(self)

    @cached_property
    def drifts(self) -> bool:
        """Whether the nominal model leaves the set point faster than its uncertainty explains."""
        if not self.resting_error.any():
            return False
        pair = np.append(self.setpoint, self.resting_input)
        uncertainty = self.disturbance_radius + self.dynamics.model_error(pair, 0 * pair[:, None])
        explained = uncertainty / 2 + RELATIVE * self.state_radius
        return bool((np.abs(self.resting_error) > explained).any())

    def nearest_equilibrium(self) -> Array | None:
        """The closest state, in units of X, that an input in U holds; None if none is found."""
        A, B = self.scaled_model
        n, m = B.shape
        x = self.state_radius
        at_rest, lengths = unit_rows(np.hstack([A - np.eye(n), B]))
        level = -self.steady_error / x / lengths
        H, h = self.scaled_input_rows
        within_U = np.pad(H, ((0, 0), (n, 0))), h - H @ (self.steady_input / self.input_radius)
        weights = np.diag(np.append(np.ones(n), np.full(m, DECISIVE)))
        step = Program(at_rest, level, level).with_rows(*within_U).minimize(weights)
        return None if step is None else x * (self.setpoint / x + step[:n]).round(7) + 0.0

    def warn_of_drift(self) -> None:
        """Say so if the state will settle noticeably far from the set point."""
        nearest = self.nearest_equilibrium() if self.drifts else self.setpoint
        noticeable = NOTICEABLE_OFFSET * self.state_radius
        if nearest is None or (np.abs(nearest - self.setpoint) > noticeable).any():
            warn(
                f"No input in U holds the set point {self.shown(self.setpoint)}, so the terminal "
                "set is wide and the state will settle elsewhere in it: "
                f"{self._better_setpoint()}.",
                stacklevel=3,
            )

    def _better_setpoint(self) -> str:
        nearest = self.nearest_equilibrium()
        nearest = None if nearest is None else self.shown(nearest)
        example = "" if nearest is None else f", such as [{', '.join(f'{v:.4g}' for v in nearest)}]"
        return f"choose a setpoint that an input in U can hold{example}"

    def noise_to_blame(self, weights: Array | None = None) -> str:
        """The argument, "W" or "V", that makes up most of the disturbance of the measured state.

        `weights` say how much each state counts; by default all count alike, in units of X.
        """
        if self.sensing.V is None:
            return "W"
        weights = 1 / self.state_radius if weights is None else weights
        v = _radius(self.sensing.V.bounds())
        of_V = v + np.abs(self.A) @ v
        return "V" if of_V @ weights > self.disturbance_radius @ weights / 2 else "W"

    def or_polytopes(self) -> str:
        """The advice to use that method, if it suits so many states."""
        if len(self.A) > MOST_POLYTOPE_STATES:
            return ""
        return ' Or try method="polytope", whose sets are exact and need no gain.'

    def infeasible(self, cause: str) -> InfeasibleError:
        """An error that gives `cause`, and the remedies that fit this problem, untried."""
        if isinstance(self.sensing, OutputSensing):
            return NoRoom(cause)
        remedies = ["widen U or X"]
        if self.dynamics.learnt_as:
            noise = self.noise_to_blame()
            cause += " Most of the disturbance is the sensor noise V." if noise == "V" else ""
            remedies = [
                "subsample the log, so that one step of input outweighs the noise",
                "record more data, spread over X and U",
                "shrink X to where the data are" if self.system.n_states > 3 else "widen U",
                f"use a smaller {noise} if it is overstated",
            ]
        elif self.disturbance_radius.any():
            remedies += ["use a smaller W", "use a longer sample time"]
        if self.move_rows is not None:
            remedies.insert(1, "widen dU")
        if not self.dynamics.is_known and not self.dynamics.learnt_as:
            remedies.append("narrow the model set with more data")
        if self.drifts:
            remedies.insert(0, self._better_setpoint())
        hint = f" {HIDDEN_STATES}" if hints_at_hidden_states(self.sensing.system) else ""
        return InfeasibleError(f"{cause} What may help: {'; '.join(remedies)}.{hint}")


def require_facets(**arguments: object) -> None:
    """Refuse a curved set by the name of its argument."""
    for name, value in arguments.items():
        if isinstance(value, ConvexSet) and not form_of(value).is_polyhedral:
            raise InexactError(
                f"{name} must be a polyhedron, as the controller needs its facets, and this "
                f"{type(value).__name__} is not known to be one: pass {name}.inner_polytope(), "
                "which lies inside it."
            )


def _radius(box: tuple[Array, Array]) -> Array:
    return (box[1] - box[0]) / 2


def _steady_input(B: Array, drift: Array, x: Array, radius: Array, U: ConvexSet) -> Array:
    """The input in U that comes closest to cancelling the drift, in units of X and U."""
    H, h = _facets(U)
    u = holding_input(B, drift, x, radius)
    if (H @ u < h).all():
        return u
    # With more inputs than needed, another input may do the same from inside U.
    middle = with_same_effect(B, u, U)
    return radius * Polytope(H * radius, h).nearest(u / radius) if middle is None else middle


def _facets(constraint: ConvexSet) -> tuple[Array, Array]:
    A, b = form_of(constraint).halfspaces.inequalities
    return A[row_norms(A) > 0], b[row_norms(A) > 0]


# A price may put the cheapest input this many half-widths outside U. More would cost accuracy.
_FARTHEST = 100


class Objective(NamedTuple):
    """The cost e'Pe + v'Rv + 2 price'v, for the next state's error e and v = u - resting_input."""

    P: Array
    resting_input: Array
    price: Array


class StepCost:
    """The cost of (S6): P on the nominal next state, and R on the input.

    For u = F x + g + S y the cost is a constant plus a multiple of |y|², so the cheapest input that
    meets some constraints is the one with the shortest y. S is scaled so that U has size about 1.
    """

    def __init__(self, problem: Problem) -> None:
        P, self._resting_input, price = problem.full_objective
        self._radius = problem.input_radius
        self._A = problem.A
        self._weighted_B = problem.B.T @ P
        self._drift = problem.resting_error - problem.A @ problem.setpoint
        self._hessian = self._weighted_B @ problem.B + problem.R

        free = np.ones(len(self._radius), dtype=bool)
        inverse, self.S, is_exact = self._factor(free)
        self.F = -inverse @ self._weighted_B @ problem.A
        self._price = price / max(1.0, np.abs(inverse @ price / self._radius).max() / _FARTHEST)
        self.g = self._resting_input - inverse @ self._weighted_B @ self._drift
        self.g -= inverse @ self._price

        # No solver can weigh inputs whose costs lie more than about ten digits apart. The costly
        # inputs are then settled first, and the cheap ones afterwards with the others held fixed.
        self.later_rounds: list[tuple[Array, Array]] = []
        weights = self._hessian.diagonal() * self._radius**2
        while not is_exact:
            free = weights < CHEAP_INPUT * weights[free].max()
            if not (weights[free] > 0).any():
                break
            inverse, S, is_exact = self._factor(free)
            self.later_rounds.append((inverse, S))

    def _factor(self, free: Mask) -> tuple[Array, Array, bool]:
        """The inverse Hessian and S for the `free` inputs, and whether no curvature was added."""
        radius = self._radius[free]
        values, axes = np.linalg.eigh(radius[:, None] * self._hessian[free][:, free] * radius)
        # Where the cost does not care, a little curvature keeps the input near the steady one.
        least = LEAST_CURVATURE * values[-1] if values[-1] > 0 else 1.0
        is_exact = bool(values[0] >= least)
        values = np.maximum(values, least)
        root = np.zeros((len(free), len(values)))
        root[free] = radius[:, None] * axes / np.sqrt(values)
        return root @ root.T, root * (values[0] * values[-1]) ** 0.25, is_exact

    def settle_cheap_inputs(
        self, x: Array, u: Array, nearest: Callable[[Array, Array, Array], Array | None]
    ) -> Array:
        """Improve the feasible input u in each of the `later_rounds`.

        ``nearest(u, best, S)`` returns the feasible best + S y with the shortest y, or None.
        """
        for inverse, S in self.later_rounds:
            gradient = self._weighted_B @ (self._A @ x + self._drift)
            gradient += self._hessian @ (u - self._resting_input) + self._price
            found = nearest(u, u - inverse @ gradient, S)
            u = u if found is None else found
        return u
