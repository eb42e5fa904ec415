"""Plants whose model is known to lie in a set."""

from __future__ import annotations

import warnings
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .._value import Value
from ..errors import DataError, DimensionError
from ..matrix_sets import MatPolytope, MatrixSet, MatZonotope
from ..numerics.arrays import Array, as_count, as_matrix, as_positive, as_vector, as_weight
from ..numerics.limits import CHEAP
from ..sets import ConvexSet, Polytope, Zonotope
from ..sets.algebra import cartesian_product
from ..sets.forms import Form, Generators, Halfspaces
from ..sets.measure import as_zonotope
from ..sets.reduction import girard
from . import invariant
from .feedback import lqr_gain, spectral_radius
from .minimal_invariant import minimal_invariant_set
from .robust import RobustRows, RobustSet, with_rows
from .trajectory import default_names

if TYPE_CHECKING:
    from .linear import LinearSystem

_FORWARD_ORDER = 50


def checked_set(value: object, name: str, dim: int, what: str) -> ConvexSet:
    """`value`, which must be a set with one dimension for each of the plant's `what`."""
    if not isinstance(value, ConvexSet):
        raise TypeError(
            f"{name} must be a set, such as Polytope.box(lower, upper); got {type(value).__name__}."
        )
    if value.dim != dim:
        raise DimensionError(
            f"{name} has dimension {value.dim}, but the plant has {dim} {what}: pass a set of "
            f"dimension {dim}."
        )
    return value


def checked_noise(W: object, states: int) -> ConvexSet:
    """The disturbance set; None means no disturbance."""
    if W is None:
        return Zonotope(np.zeros(states), [])
    W = checked_set(W, "W", states, "states")
    if W.is_empty() or not W.is_bounded():
        raise DataError("W must be bounded and not empty: pass, say, Zonotope.box(-w, w).")
    return W


def _checked_margin(margin: float) -> float:
    share = float(as_vector(margin, "margin", 1)[0])
    if not 0 <= share < 1:
        raise DataError(f"margin is a share of the set's size, from 0 to below 1; got {share:g}.")
    return share


def _zonotope_if_box(region: ConvexSet) -> ConvexSet:
    form = as_zonotope(region._form)
    return region if form is None else Zonotope._of(form)


class UncertainSystem(Value):
    """The plant x+ = A x + B u + w, with w in `W` and [A B] somewhere in the matrix set `models`.

    With ``offset=True`` each model has a constant as a last column. All results hold for every
    model, even if it changes from step to step.

    >>> from setreach import MatPolytope, Polytope, UncertainSystem
    >>> system = UncertainSystem(MatPolytope([[[1, 1]], [[2, 1]]]), Polytope.box([-0.5], [0.5]))
    >>> target, U = Polytope.box([-2], [2]), Polytope.box([-1], [1])
    >>> system.pre(target, U) == Polytope.box([-1.25], [1.25])
    True
    """

    models: MatrixSet
    """The set of the matrices [A B], or [A B offset]."""
    W: ConvexSet
    """The set of the disturbances."""
    n_states: int
    """The number of states."""
    n_inputs: int
    """The number of inputs."""
    state_names: tuple[str, ...]
    """A name for each state."""
    input_names: tuple[str, ...]
    """A name for each input."""

    def __init__(self, models: MatrixSet, W: ConvexSet | None, *, offset: bool = False) -> None:
        if not isinstance(models, MatrixSet):
            raise TypeError(
                "models must be a MatZonotope or a MatPolytope of matrices [A B]; for one known "
                "model, use LinearSystem(A, B, W)."
            )
        states, columns = models.shape
        inputs = columns - states - bool(offset)
        if inputs < 1:
            raise DimensionError(
                f"The models have shape {models.shape}, which leaves no column for B: pass "
                "matrices [A B], with a zero column if there is no input."
            )
        if models.is_empty():
            raise DataError("The model set is empty: pass one that holds the plant.")
        self._assign(
            models=models,
            W=checked_noise(W, states),
            n_states=states,
            n_inputs=inputs,
            state_names=default_names("x", states),
            input_names=default_names("u", inputs),
            _has_offset=bool(offset),
        )

    _has_offset: bool

    def __repr__(self) -> str:
        sizes = f"states={self.n_states}, inputs={self.n_inputs}"
        return f"{type(self).__name__}({sizes}, models={self.models!r})"

    @property
    def nominal(self) -> LinearSystem:
        """A central model, with the same `W`."""
        return self._nominal

    @cached_property
    def _nominal(self) -> LinearSystem:
        from .linear import LinearSystem

        middle, n, m = self.models._middle, self.n_states, self.n_inputs
        offset = middle[:, -1] if self._has_offset else None
        nominal = LinearSystem(middle[:, :n], middle[:, n : n + m], self.W, offset)
        nominal._assign(state_names=self.state_names, input_names=self.input_names)
        return nominal

    def pre_augmented(
        self, target: ConvexSet, U: ConvexSet, X: ConvexSet | None = None
    ) -> Polytope:
        """The pairs (x, u) in X × U from which every model and disturbance leads into `target`.

        It is exact, and needs the facets of `target`. For an uncertain model the result is
        implicit: each query adds only the worst-case models that it runs into.
        """
        target = self._states(target, "target")
        base = self._state_input_set(X, U)
        if target.is_empty():
            return Polytope.empty(base.dim)
        return Polytope._of(
            self._restrict(base, self._rows_into(*target._form.halfspaces.inequalities))
        )

    def pre(self, target: ConvexSet, U: ConvexSet, X: ConvexSet | None = None) -> Polytope:
        """The states in X from which one input in U leads into `target`, whatever the model and
        the disturbance.

        This is the projection of `pre_augmented`, so the input does not depend on the model.
        """
        return self.pre_augmented(target, U, X)[: self.n_states]

    def post(self, S: ConvexSet, U: ConvexSet) -> ConvexSet:
        """A set that holds every next state from S under inputs in U.

        It is exact for a known model, the convex hull for a `MatPolytope`, and otherwise an
        enclosure (Alanwar et al., 2021), of order at most 50 if it is a zonotope.
        """
        pairs = _zonotope_if_box(self._states(S, "S")) * _zonotope_if_box(self._inputs(U))
        if self._has_offset:
            pairs = pairs * Zonotope([1.0], [])
        following = self._products(pairs) + _zonotope_if_box(self.W)
        if isinstance(following, Zonotope):
            return following.reduce_outer(_FORWARD_ORDER)
        return following

    def _products(self, pairs: ConvexSet) -> ConvexSet:
        """A set that holds every model times every point of `pairs`."""
        models = self.models
        is_direct = isinstance(models, MatZonotope) and isinstance(pairs, Zonotope)
        if is_direct or type(models) is MatPolytope or pairs.is_empty() or not pairs.is_bounded():
            products: ConvexSet = models @ pairs
            return products
        # The nominal image is exact, and only the model error is enclosed.
        cover = as_zonotope(pairs._form) or Generators.between(*pairs.bounds())
        error = models._deviation(cover)
        return models._middle @ pairs + Zonotope.box(-error, error)

    def reach(self, X0: ConvexSet, U: ConvexSet, steps: int) -> list[ConvexSet]:
        """X0 and the `post` of each set in turn: ``steps + 1`` sets."""
        sets = [self._states(X0, "X0")]
        for _ in range(as_count(steps, "steps")):
            sets.append(self.post(sets[-1], U))
        return sets

    def lqr(self, Q: ArrayLike | None = None, R: ArrayLike | None = None) -> Array:
        """The LQR gain of the nominal model, for u = -K x. The weights default to identities."""
        Q = as_weight(1.0 if Q is None else Q, "Q", self.n_states)
        R = as_weight(1.0 if R is None else R, "R", self.n_inputs)
        return lqr_gain(self.nominal.A, self.nominal.B, Q, R)

    def minimal_invariant_set(
        self, K: ArrayLike, *, alpha: float | None = None, eps: float | None = None
    ) -> ConvexSet:
        """An invariant set under u = -K x that closely holds the smallest one.

        Raković et al. (2005): with F = A - B K, sum W, F W, ... until F^s W ⊆ alpha W, and
        enlarge by 1 / (1 - alpha). Give `alpha` (0.01 by default), or `eps`, the distance to the
        smallest set on each axis. A flat W is first thickened slightly. For an uncertain model, W
        also takes in a bound on the model error over the set, and `alpha` and `eps` refer to that.
        """
        if alpha is not None and eps is not None:
            raise DataError("alpha and eps set the same accuracy: pass only one of them.")
        if alpha is not None and (alpha := as_positive(alpha, "alpha")) >= 1:
            raise DataError(f"alpha must lie between 0 and 1; got {alpha:g}.")
        eps = None if eps is None else as_positive(eps, "eps")
        return minimal_invariant_set(self, self._gain(K), alpha or 0.01, eps)

    def maximal_invariant_set(
        self, K: ArrayLike, X: ConvexSet, U: ConvexSet | None = None, *, margin: float = 0.0
    ) -> Polytope:
        """The states from which u = -K x keeps x in X and u in U for ever; it may be empty.

        If the iteration converges only in the limit, the result is the set for a W that is larger
        by 2e-8 of the set's size, so it is always invariant. One that does not settle raises a
        `LimitError`. A `margin`, such as 0.02, enlarges W by that share instead: the result is
        smaller, but has far fewer facets, which uncertain models of three or more states need.
        It must stay below the share by which one step can shrink the set, or nothing is left.
        """
        K, margin = self._gain(K), _checked_margin(margin)
        A, B = self.nominal.A, self.nominal.B
        if spectral_radius(A + B @ K) < 1 < spectral_radius(A - B @ K):
            message = "Only -K stabilises the plant: gains mean u = -K x here, unlike in MPT3."
            warnings.warn(message, stacklevel=2)
        admissible = self._states(X, "X")
        if U is not None:
            admissible = admissible.to_polytope() & self._inputs(U).to_polytope().preimage(-K)
        return Polytope._of(
            invariant.largest_invariant(self, K, admissible._form.halfspaces, margin)
        )

    def maximal_control_invariant_set(
        self, X: ConvexSet, U: ConvexSet, *, margin: float = 0.0
    ) -> Polytope:
        """The states from which some inputs in U keep x in X for ever; it may be empty.

        The limit and `margin` are as in `maximal_invariant_set`.
        """
        start, inputs = self._states(X, "X")._form.halfspaces, self._inputs(U)._form.halfspaces
        return Polytope._of(
            invariant.largest_control_invariant(self, start, inputs, _checked_margin(margin))
        )

    def _states(self, value: object, name: str) -> ConvexSet:
        return checked_set(value, name, self.n_states, "states")

    def _inputs(self, value: object) -> ConvexSet:
        return checked_set(value, "U", self.n_inputs, "inputs")

    def _gain(self, K: ArrayLike) -> Array:
        return as_matrix(K, "K", self.n_inputs, self.n_states)

    def _state_input_set(self, X: ConvexSet | None, U: ConvexSet) -> Halfspaces:
        states = Halfspaces.everything(self.n_states)
        if X is not None:
            states = self._states(X, "X")._form.halfspaces
        return cartesian_product(
            states, self._inputs(U)._form.halfspaces, implicit=False
        ).halfspaces

    @cached_property
    def _is_known(self) -> bool:
        if type(self.models) is MatPolytope:
            return len(self.models._members) == 1
        return type(self.models) is MatZonotope and not self.models.generators.any()

    def _lifting(self, K: Array | None = None) -> tuple[Array, Array]:
        """The map from (x, u), or from x under u = -K x, to what the models multiply."""
        n, size = self.n_states, self.models.shape[1]
        lift = np.eye(size, n + self.n_inputs)
        if K is not None:
            lift = lift @ np.vstack([np.eye(n), -K])
        return lift, np.eye(size)[-1] * self._has_offset

    def _rows_into(self, H: Array, b: Array, K: Array | None = None) -> RobustRows:
        """The condition that the next state has H x <= b."""
        return RobustRows(self.models, H, b - self.W._form.support(H), *self._lifting(K))

    def _restrict(self, base: Halfspaces, rows: RobustRows) -> Form:
        # Subtracting W can leave a flat set, whose tolerance must cover that round-off.
        noise = base.noise + self.W._form.scale.noise
        base = Halfspaces(base.A, base.b, base.Ae, base.be, noise)
        return with_rows(base, *rows.nominal()) if self._is_known else RobustSet(base, rows)

    def _model_error(self, center: Array, G: Array, *, thorough: bool = False) -> Array:
        """For each state, at least the nominal model's error over the zonotope of pairs (x, u).

        `thorough` spends seconds on a closer bound, where the model set has one.
        """
        if self._is_known:
            return np.zeros(self.n_states)
        lift, shift = self._lifting()
        pairs = Generators(lift @ center + shift, lift @ G)
        if pairs.G.shape[1] > 4 * CHEAP // pairs.dim:
            pairs = Generators(pairs.center, girard(pairs.G, 4 * CHEAP // pairs.dim + pairs.dim))
        error = (self.models._close_deviation if thorough else self.models._deviation)(pairs)
        if isinstance(self.models, MatZonotope) and pairs.vertex_estimate() <= 256:
            axes, corners = np.eye(self.n_states), pairs.points.V
            exact = self.models._bound(axes, corners) - corners @ self.models._middle.T
            error = np.minimum(error, exact.max(axis=0))
        return error
