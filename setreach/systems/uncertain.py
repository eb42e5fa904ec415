"""Plants whose model is known to lie in a set."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from .._value import Value
from ..errors import DataError, DimensionError
from ..matrix_sets import MatrixSet, matrix_form_of
from ..numerics.arrays import Array, as_count, as_positive, as_vector, as_weight
from ..numerics.budget import Progress, budget
from ..reachability import Dynamics, invariant
from ..reachability.dynamics import checked_disturbances
from ..reachability.feedback import lqr_gain, spectral_radius
from ..reachability.minimal_invariant import minimal_invariant_set
from ..sets import ConvexSet, Polytope, Zonotope, form_of, set_of
from ..sets.measure import as_zonotope
from .trajectory import checked_names, default_names

if TYPE_CHECKING:
    from .linear import LinearSystem

_FORWARD_ORDER = 50


def _checked_margin(margin: float) -> float:
    share = float(as_vector(margin, "margin", 1)[0])
    if not 0 <= share < 1:
        raise DataError(f"margin is a share of the set's size, from 0 to below 1; got {share:g}.")
    return share


def _zonotope_if_box(region: ConvexSet) -> ConvexSet:
    form = as_zonotope(form_of(region))
    return region if form is None else set_of(form, Zonotope)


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
                "models must be a MatrixSet of matrices [A B], such as a MatZonotope; for one "
                "known model, use LinearSystem(A, B, W)."
            )
        states, columns = matrix_form_of(models).shape
        inputs = columns - states - bool(offset)
        if inputs < 1:
            raise DimensionError(
                f"The models have shape {models.shape}, which leaves no column for B: pass "
                "matrices [A B], with a zero column if there is no input."
            )
        if models.is_empty():
            raise DataError("The model set is empty: pass one that holds the plant.")
        W = checked_disturbances(W, states)
        self._assign(
            models=models,
            W=W,
            n_states=states,
            n_inputs=inputs,
            state_names=default_names("x", states),
            input_names=default_names("u", inputs),
            _dynamics=Dynamics(models, W, bool(offset)),
        )

    _dynamics: Dynamics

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

        plant = self._dynamics
        nominal = LinearSystem(plant.A, plant.B, self.W, plant.offset if plant.has_offset else None)
        name_signals(nominal, self.state_names, self.input_names)
        return nominal

    def pre_augmented(
        self, target: ConvexSet, U: ConvexSet, X: ConvexSet | None = None
    ) -> Polytope:
        """The pairs (x, u) in X × U from which every model and disturbance leads into `target`.

        It is exact, and needs the facets of `target`. For an uncertain model the result is
        implicit: each query adds only the worst-case models that it runs into.
        """
        target = self._dynamics.checked_states(target, "target")
        base = self._dynamics.state_input_set(X, U)
        if target.is_empty():
            return Polytope.empty(base.dim)
        return set_of(
            self._dynamics.restrict(
                base, self._dynamics.rows_into(*form_of(target).halfspaces.inequalities)
            ),
            Polytope,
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
        pairs = _zonotope_if_box(self._dynamics.checked_states(S, "S")) * _zonotope_if_box(
            self._dynamics.checked_inputs(U)
        )
        if self._dynamics.has_offset:
            pairs = pairs * Zonotope([1.0], [])
        is_plain = not pairs.is_empty() and pairs.is_bounded()
        products = (
            self._dynamics.model_form.times_quickly(pairs) if is_plain else self.models @ pairs
        )
        following = products + _zonotope_if_box(self.W)
        if isinstance(following, Zonotope):
            return following.reduce_outer(_FORWARD_ORDER)
        return following

    def reach(self, X0: ConvexSet, U: ConvexSet, steps: int) -> list[ConvexSet]:
        """X0 and the `post` of each set in turn: ``steps + 1`` sets."""
        sets = [self._dynamics.checked_states(X0, "X0")]
        count, cheaper = as_count(steps, "steps"), "use zonotopes or boxes, and a MatZonotope"
        with Progress("Reaching", count, cheaper=cheaper) as progress:
            for _ in range(count):
                sets.append(self.post(sets[-1], U))
                progress.advance()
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
        with budget("This invariant set", "use a larger alpha or eps, or a faster gain"):
            gain = self._dynamics.checked_gain(K)
            return minimal_invariant_set(self._dynamics, gain, alpha or 0.01, eps)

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
        K, margin = self._dynamics.checked_gain(K), _checked_margin(margin)
        A, B = self.nominal.A, self.nominal.B
        if spectral_radius(A + B @ K) < 1 < spectral_radius(A - B @ K):
            message = "Only -K stabilises the plant: gains mean u = -K x here, unlike in MPT3."
            warnings.warn(message, stacklevel=2)
        admissible = self._dynamics.checked_states(X, "X")
        if U is not None:
            admissible = admissible.to_polytope() & self._dynamics.checked_inputs(
                U
            ).to_polytope().preimage(-K)
        return set_of(
            invariant.largest_invariant(self._dynamics, K, form_of(admissible).halfspaces, margin),
            Polytope,
        )

    def maximal_control_invariant_set(
        self, X: ConvexSet, U: ConvexSet, *, margin: float = 0.0
    ) -> Polytope:
        """The states from which some inputs in U keep x in X for ever; it may be empty.

        The limit and `margin` are as in `maximal_invariant_set`.
        """
        start, inputs = (
            form_of(self._dynamics.checked_states(X, "X")).halfspaces,
            form_of(self._dynamics.checked_inputs(U)).halfspaces,
        )
        return set_of(
            invariant.largest_control_invariant(
                self._dynamics, start, inputs, _checked_margin(margin)
            ),
            Polytope,
        )


def name_signals(
    system: UncertainSystem, states: Sequence[str] | None, inputs: Sequence[str] | None
) -> None:
    """Name the states and inputs of a system that is still being built; None numbers them."""
    system._assign(
        state_names=checked_names(states, None, "x", system.n_states),
        input_names=checked_names(inputs, None, "u", system.n_inputs),
    )


def dynamics_of(system: UncertainSystem) -> Dynamics:
    """The inner workings of a plant: the one door to them for other packages."""
    return system._dynamics
