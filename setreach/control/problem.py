"""The checked data of a control problem, and the interface of a family of sets."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..errors import DataError, InfeasibleError
from ..numerics.arrays import Array, row_norms, unit_rows
from ..numerics.program import Program
from ..numerics.tolerance import RELATIVE
from ..sets import ConvexSet, Polytope
from ..sets.forms import Halfspaces
from ..systems import DataDrivenSystem, UncertainSystem


@dataclass(frozen=True, eq=False)
class Problem:
    """A plant, its constraints, a set point and the weights of the online cost.

    All that the online step takes from the sets and the plant is held as plain arrays, so that a
    saved controller computes with the very same numbers.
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
    input_rows: tuple[Array, Array]
    state_box: tuple[Array, Array]
    input_box: tuple[Array, Array]
    noise_center: Array
    steady_input: Array
    steady_error: Array
    """How far the nominal model moves off the set point in one step under the steady input."""

    @classmethod
    def of(
        cls,
        system: UncertainSystem,
        X: ConvexSet,
        U: ConvexSet,
        setpoint: Array,
        Q: Array,
        R: Array,
    ) -> Problem:
        for name, signal, constraint in (("X", "state", X), ("U", "input", U)):
            if not constraint.is_bounded() or not constraint.is_full_dim():
                raise DataError(
                    f"{name} must be bounded and have an interior: give each {signal} a finite "
                    "range of non-zero width."
                )
        nominal, (lowest, highest) = system.nominal, system.W.bounds()
        center = (lowest + highest) / 2
        drift = nominal.A @ setpoint + nominal.offset + center - setpoint
        u = _steady_input(nominal.B, drift, X, U)
        constraints = _facets(X), _facets(U), X.bounds(), U.bounds()
        steady = center, u, drift + nominal.B @ u
        return cls(system, X, U, setpoint, Q, R, nominal.A, nominal.B, *constraints, *steady)

    @cached_property
    def state_radius(self) -> Array:
        return (self.state_box[1] - self.state_box[0]) / 2

    @cached_property
    def input_radius(self) -> Array:
        return (self.input_box[1] - self.input_box[0]) / 2

    @cached_property
    def pairs(self) -> Halfspaces:
        """X × U."""
        return self.system._state_input_set(self.X, self.U)

    @cached_property
    def cost(self) -> tuple[Array, Array, Array]:
        """(F, g, S) such that the cost of u = F x + g + S y is a constant plus a multiple of |y|².

        S is scaled so that U has size about 1 in y.
        """
        scale = self.input_radius
        hessian = scale[:, None] * (self.B.T @ self.Q @ self.B + self.R) * scale
        values, axes = np.linalg.eigh(hessian)
        # Where the cost does not care, the input stays closest to the steady one.
        values = np.maximum(values, 1e-10 * values[-1]) if values[-1] > 0 else np.ones(len(values))
        root = scale[:, None] * axes / np.sqrt(values)
        pull = root @ root.T @ self.B.T @ self.Q
        g = self.steady_input - pull @ (self.steady_error - self.A @ self.setpoint)
        return -pull @ self.A, g, root * np.sqrt(np.sqrt(values[0] * values[-1]))

    @cached_property
    def drifts(self) -> bool:
        """Whether the nominal model leaves the set point faster than noise would explain."""
        if not self.steady_error.any():
            return False
        pair = np.append(self.setpoint, self.steady_input)
        blur = self.system.W._form.scale.radius + self.system._model_error(pair, 0 * pair[:, None])
        return bool((np.abs(self.steady_error) > blur / 2 + RELATIVE * self.state_radius).any())

    def nearest_equilibrium(self) -> Array | None:
        """The closest state, in units of X, that an input in U holds; None if none is found."""
        n, x, u = len(self.A), self.state_radius, self.input_radius
        rows, lengths = unit_rows(np.hstack([(self.A - np.eye(n)) * x, self.B * u]))
        (H, h), level = self.input_rows, -self.steady_error / lengths
        within_U = np.hstack([np.zeros((len(h), n)), H * u]), h - H @ self.steady_input
        weights = np.diag(np.append(np.ones(n), np.full(len(u), 1e-6)))
        step = Program(rows, level, level).with_rows(*within_U).minimize(weights)
        return None if step is None else x * (self.setpoint / x + step[:n]).round(7) + 0.0

    def warn_of_drift(self) -> None:
        """Say so if the state will settle noticeably far from the set point."""
        nearest = self.nearest_equilibrium() if self.drifts else self.setpoint
        if nearest is None or (np.abs(nearest - self.setpoint) > 0.01 * self.state_radius).any():
            warnings.warn(
                f"No input in U holds the set point {self.setpoint}, so the terminal set is wide "
                f"and the state will settle elsewhere in it: {self._better_setpoint()}.",
                stacklevel=3,
            )

    def _better_setpoint(self) -> str:
        nearest = self.nearest_equilibrium()
        example = "" if nearest is None else f", such as [{', '.join(f'{v:.4g}' for v in nearest)}]"
        return f"choose a setpoint that an input in U can hold{example}"

    def infeasible(self, cause: str) -> InfeasibleError:
        """An error that gives `cause`, and the remedies that fit this problem."""
        remedies = ["widen U or X"]
        if isinstance(self.system, DataDrivenSystem):
            remedies = [
                "subsample the log, so that one step of input outweighs the noise",
                "record more data, spread over X and U",
                "shrink X to where the data are" if self.system.n_states > 3 else "widen U",
                "use a smaller W if it is overstated",
            ]
        elif self.system.W._form.scale.radius.any():
            remedies += ["use a smaller W", "use a longer sample time"]
        if not self.system._is_known and not isinstance(self.system, DataDrivenSystem):
            remedies.append("narrow the model set with more data")
        if self.drifts:
            remedies.insert(0, self._better_setpoint())
        return InfeasibleError(f"{cause} What would help: {'; '.join(remedies)}.")


def _steady_input(B: Array, drift: Array, X: ConvexSet, U: ConvexSet) -> Array:
    """The input in U that comes closest to cancelling the drift."""
    x, u = X._form.scale.radius, U._form.scale.radius
    best = u * np.linalg.lstsq(B * u / x[:, None], -drift / x, RELATIVE)[0]
    H, h = _facets(U)
    if (H @ best < h).all():
        return best + 0.0
    # With more inputs than needed, another input may do the same from inside U.
    same_effect = Polytope(H, h, B, B @ best)
    return U.nearest(best) if same_effect.is_empty() else same_effect._form.frame.origin


def _facets(constraint: ConvexSet) -> tuple[Array, Array]:
    A, b = constraint._form.halfspaces.inequalities
    return A[row_norms(A) > 0], b[row_norms(A) > 0]


class Family(ABC):
    """The sets T^j and Xi^j, with the online search over them."""

    sets: Sequence[ConvexSet]
    augmented: Sequence[ConvexSet | None]
    terminal_index: int
    simplified: tuple[int, ...] = ()

    @abstractmethod
    def index(self, x: Array) -> int | None:
        """The smallest j >= terminal_index with x in T^j."""

    @abstractmethod
    def step(self, x: Array) -> tuple[int, Array] | None:
        """The index j, and the cheapest input that takes x into T^(j-1) or keeps it in the
        terminal set. None if no input can be guaranteed."""
