"""The checked data of a control problem, and the interface of a family of sets."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..errors import DataError, InfeasibleError
from ..numerics.arrays import Array, row_norms
from ..numerics.tolerance import RELATIVE
from ..sets import ConvexSet, Polytope
from ..sets.forms import Halfspaces
from ..systems import DataDrivenSystem, UncertainSystem


class Problem:
    """A plant, its constraints, a set point and the weights of the online cost."""

    def __init__(
        self,
        system: UncertainSystem,
        X: ConvexSet,
        U: ConvexSet,
        setpoint: Array,
        Q: Array,
        R: Array,
    ) -> None:
        self.system, self.X, self.U, self.setpoint, self.Q, self.R = system, X, U, setpoint, Q, R
        for name, constraint in (("X", X), ("U", U)):
            if not constraint.is_bounded() or not constraint.is_full_dim():
                raise DataError(
                    f"{name} must be bounded and have an interior: give each "
                    f"{'state' if name == 'X' else 'input'} a finite range of non-zero width."
                )
        self.A, self.B = system.nominal.A, system.nominal.B
        self.state_rows, self.input_rows = _unit_rows(X), _unit_rows(U)
        self.state_radius, self.input_radius = X._form.scale.radius, U._form.scale.radius
        self.noise_center = sum(system.W.bounds()) / 2 + np.zeros(len(setpoint))
        self._drift = self.A @ setpoint + system.nominal.offset + self.noise_center - setpoint

    @cached_property
    def pairs(self) -> Halfspaces:
        """X × U."""
        return self.system._state_input_set(self.X, self.U)

    @cached_property
    def steady_input(self) -> Array:
        """The input in U that comes closest to holding the set point."""
        B = self.B * self.input_radius / self.state_radius[:, None]
        u = self.input_radius * np.linalg.lstsq(B, -self._drift / self.state_radius, RELATIVE)[0]
        H, h = self.input_rows
        if (H @ u < h).all():
            return u + 0.0
        # With more inputs than needed, another input may do the same from inside U.
        same_effect = Polytope(H, h, self.B, self.B @ u)
        if not same_effect.is_empty():
            return same_effect._form.frame.origin
        return self.U.nearest(u)

    @cached_property
    def steady_error(self) -> Array:
        """How far the nominal model moves off the set point in one step under that input."""
        return self._drift + self.B @ self.steady_input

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
            remedies += ["use a smaller W", "use a longer sample time (subsample)"]
        if not self.system._is_known and not isinstance(self.system, DataDrivenSystem):
            remedies.append("narrow the model set with more data")
        off = np.abs(self.steady_error)
        if (off > 0.5 * self.system.W._form.scale.radius + RELATIVE * self.state_radius).any():
            remedies.insert(
                0,
                "choose a setpoint that an input in U can hold (the nominal model drifts off this "
                f"one by up to {off.max():.3g} a step)",
            )
        return InfeasibleError(f"{cause} What would help: {'; '.join(remedies)}.")


def _unit_rows(constraint: ConvexSet) -> tuple[Array, Array]:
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
    def move(self, x: Array, j: int) -> Array | None:
        """The cheapest input that takes x from T^j into T^(j-1), or keeps it in the terminal set.

        None if no input can be guaranteed.
        """
