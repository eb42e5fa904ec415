"""A plant as the set computations see it: a model set, a disturbance set, and nothing else."""

from __future__ import annotations

from copy import copy
from decimal import ROUND_CEILING, Context
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import DataError, DimensionError
from ..matrix_sets import MatrixSet, matrix_form_of
from ..numerics.arguments import as_matrix, as_vector
from ..numerics.arrays import Array
from ..numerics.tolerance import ROUNDOFF, WELL_CONDITIONED, pulled_back_roundoff
from ..numerics.zeros import sum_without_roundoff
from ..runtime.limits import CHEAP
from ..sets import ConvexSet, PolyUnion, Zonotope, form_of, set_of
from ..sets.forms import Form, Generators, Halfspaces, as_zonotope
from ..sets.operations import cartesian_product
from ..sets.reduction import girard
from .robust import RobustRows, RobustSet


def checked_set(value: object, name: str, dim: int, what: str) -> ConvexSet:
    """`value`, which must be a set with one dimension for each of the plant's `what`."""
    if not isinstance(value, ConvexSet):
        if isinstance(value, PolyUnion):
            raise TypeError(
                f"{name} must be a convex set, but is a PolyUnion: pass one of its parts, or its "
                "convex_hull()."
            )
        raise TypeError(
            f"{name} must be a set, such as Polytope.box(lower, upper); got {type(value).__name__}."
        )
    if value.dim != dim:
        raise DimensionError(
            f"{name} has dimension {value.dim}, but the plant has {dim} {what}: pass a set of "
            f"dimension {dim}."
        )
    return value


def set_or_point(value: object, name: str, dim: int, what: str) -> ConvexSet:
    """The same, where a vector stands for the set of that one point."""
    if value is None:
        raise TypeError(f"{name} is missing: pass a set, or one value for each of the {what}.")
    if isinstance(value, ConvexSet | PolyUnion):
        return checked_set(value, name, dim, what)
    return Zonotope(as_vector(value, f"{name}, which is a set or one point,", dim), [])


def skipping_inputs(n_inputs: int, *arguments: Any) -> tuple[Any, ...]:
    """Arguments of which the first is U or K, each in its place.

    A plant without inputs needs neither, so its caller may have moved the others up by one.
    """
    missing = [i for i, argument in enumerate(arguments) if argument is None]
    if n_inputs or not missing:
        return arguments
    return None, *arguments[: missing[0]], *arguments[missing[0] + 1 :]


def checked_disturbances(W: object, states: int) -> ConvexSet:
    """The disturbance set; None means no disturbance."""
    if W is None:
        return Zonotope(np.zeros(states), [])
    W = checked_set(W, "W", states, "states")
    if W.is_empty() or not W.is_bounded():
        raise DataError("W must be bounded and not empty: pass, say, Zonotope.box(-w, w).")
    return W


def _has_no_entries(value: object) -> bool:
    return isinstance(value, list | tuple | np.ndarray) and not len(value)


def zonotope_if_box(region: ConvexSet) -> ConvexSet:
    form = as_zonotope(form_of(region))
    return region if form is None else set_of(form, Zonotope)


def rounded_up(sizes: Array) -> str:
    """The sizes as a list for an error message, each rounded up so that the advice holds."""
    digits = Context(prec=4, rounding=ROUND_CEILING)
    return f"[{', '.join(f'{float(digits.create_decimal(size)):g}' for size in sizes.tolist())}]"


class Dynamics:
    """x+ = M z + w for some M in `models` and w in `W`, which is the paper's equation (6).

    The regressor z is (x, u), or (x, u, 1) if the models have an offset as their last column.
    """

    learnt_as: str | None = None
    """The argument `models` of a `DataDrivenSystem`; None if the models were given."""

    def __init__(self, models: MatrixSet, W: ConvexSet, has_offset: bool) -> None:
        self.models, self.W, self.has_offset = models, W, has_offset
        self.model_form = matrix_form_of(models)
        self.n_states, self.n_inputs = W.dim, models.shape[1] - W.dim - has_offset
        self._last_roundoff: tuple[Halfspaces | None, bytes, Array, bool] = (
            None,
            b"",
            np.zeros(0),
            False,
        )

    @cached_property
    def is_known(self) -> bool:
        """Whether there is only one model."""
        return self.model_form.is_single

    @property
    def nominal_model(self) -> Array:
        """The central model, [A B] or [A B offset]."""
        return self.model_form.center

    @property
    def A(self) -> Array:
        return self.nominal_model[:, : self.n_states]

    @property
    def B(self) -> Array:
        return self.nominal_model[:, self.n_states : self.n_states + self.n_inputs]

    @property
    def offset(self) -> Array:
        return self.nominal_model @ self._open_loop_map[1]

    def with_input_added(self, constant: Array) -> Dynamics:
        """The plant that gets this constant on top of each input."""
        shifted, (lift, shift) = copy(self), self._open_loop_map
        shifted._open_loop_map = lift, shift + lift[:, self.n_states :] @ constant
        return shifted

    def checked_states(self, value: object, name: str) -> ConvexSet:
        return checked_set(value, name, self.n_states, "states")

    def checked_inputs(self, value: object) -> ConvexSet:
        self.require_inputs("leave U out")
        return checked_set(value, "U", self.n_inputs, "inputs")

    def require_inputs(self, remedy: str) -> None:
        if not self.n_inputs:
            raise DimensionError(f"The plant has no input: build it with a matrix B, or {remedy}.")

    def inputs_if_any(self, value: object) -> ConvexSet | None:
        """U, or None for a plant without inputs."""
        return self.checked_inputs(value) if self.n_inputs or value is not None else None

    def states_or_point(self, value: object, name: str) -> ConvexSet:
        return set_or_point(value, name, self.n_states, "states")

    def inputs_or_point(self, value: object, name: str = "U") -> ConvexSet | None:
        """A set of inputs or a single one; None for a plant without inputs."""
        if not self.n_inputs and (value is None or _has_no_entries(value)):
            return None
        self.require_inputs(f"leave {name} out")
        return set_or_point(value, name, self.n_inputs, "inputs")

    def checked_gain(self, K: ArrayLike | None) -> Array:
        if not self.n_inputs and (K is None or _has_no_entries(K)):
            return np.zeros((0, self.n_states))
        self.require_inputs("leave K out")
        if K is None:
            raise TypeError("K is missing: pass the gain of u = -K x, such as system.lqr().")
        return as_matrix(K, "K", self.n_inputs, self.n_states)

    def state_input_set(self, X: ConvexSet | None, U: ConvexSet | None) -> Halfspaces:
        """X × U: the first and the last rows of the paper's equation (29)."""
        states = Halfspaces.everything(self.n_states)
        if X is not None:
            states = form_of(self.checked_states(X, "X")).halfspaces
        if (inputs := self.inputs_if_any(U)) is None:
            return states
        return cartesian_product(states, form_of(inputs).halfspaces, implicit=False).halfspaces

    def regressor_map(self, K: Array | None = None) -> tuple[Array, Array]:
        """The matrix and the shift that take (x, u), or x under u = -K x, to the regressor z."""
        lift, shift = self._open_loop_map
        return lift if K is None else lift @ np.vstack([np.eye(self.n_states), -K]), shift

    @cached_property
    def _open_loop_map(self) -> tuple[Array, Array]:
        size = self.models.shape[1]
        return np.eye(size, self.n_states + self.n_inputs), np.eye(size)[-1] * self.has_offset

    def rows_into(self, H: Array, b: Array, K: Array | None = None) -> RobustRows:
        """The condition on (x, u), or on x under u = -K x, that the next state has H x <= b.

        The offsets are tightened by W as in the paper's equation (30).
        """
        tightened = sum_without_roundoff(b, -form_of(self.W).support(H))
        return RobustRows(self.models, H, tightened, *self.regressor_map(K))

    def restrict(self, base: Halfspaces, rows: RobustRows) -> Form:
        """The points of `base` that meet `rows` under every model: the paper's equation (28)."""
        of_W = self._roundoff_of_step
        A, b, roundoff = base.A, base.b, base.roundoff + self._roundoff_of(base, rows)
        if not self.is_known:
            return RobustSet(Halfspaces(A, b, base.Ae, base.be, roundoff), rows)
        more_A, more_b = rows.nominal()
        if not (is_needed := more_A.any(axis=1)).all():
            is_needed |= more_b < -np.abs(rows.H) @ of_W
            more_A, more_b = more_A[is_needed], more_b[is_needed]
        A, b = np.concatenate([A, more_A]), np.concatenate([b, more_b])
        return Halfspaces(A, b, base.Ae, base.be, roundoff)

    @property
    def _roundoff_of_step(self) -> Array:
        """The round-off of subtracting W and the offset from the next state."""
        return form_of(self.W).scale.roundoff + ROUNDOFF * np.abs(self.offset)

    def _roundoff_of(self, base: Halfspaces, rows: RobustRows) -> Array:
        """That round-off, on the axes of `base`. It can leave a flat set.

        An axis that hardly moves the disturbed states would get a huge share, which would then blur
        every other row. So no axis gets much more than the rows that hold it back can resolve.
        """
        of_W = self._roundoff_of_step
        key = rows.lift.tobytes()
        last_base, last_key, roundoff, is_held = self._last_roundoff
        if base is not last_base or key != last_key:  # an iteration asks the same many times
            roundoff = pulled_back_roundoff(self.nominal_model @ rows.lift, of_W)
            most = WELL_CONDITIONED * pulled_back_roundoff(base.A, ROUNDOFF * np.abs(base.b))
            roundoff, is_held = (
                np.where(most > 0, np.minimum(roundoff, most), roundoff),
                bool(most.all()),
            )
            self._last_roundoff = base, key, roundoff, is_held
        if is_held:
            return roundoff
        A, b = rows.nominal()
        most = WELL_CONDITIONED * pulled_back_roundoff(
            A, ROUNDOFF * np.abs(b) + np.abs(rows.H) @ of_W
        )
        return np.minimum(roundoff, most)

    def model_error(self, center: Array, G: Array, *, thorough: bool = False) -> Array:
        """For each state, at least the nominal model's error over the zonotope of pairs (x, u).

        `thorough` spends seconds on a closer bound, where the model set has one.
        """
        if self.is_known:
            return np.zeros(self.n_states)
        lift, shift = self.regressor_map()
        pairs = Generators(lift @ center + shift, lift @ G)
        if pairs.G.shape[1] > 4 * CHEAP // pairs.dim:
            pairs = Generators(pairs.center, girard(pairs.G, 4 * CHEAP // pairs.dim + pairs.dim))
        return self.model_form.close_deviation(pairs, thorough=thorough)
