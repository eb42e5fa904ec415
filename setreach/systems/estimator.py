"""Sets that hold the state of a plant of which only noisy outputs are measured."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ..errors import DataError, DimensionError, InexactError, UnboundedError
from ..numerics.arguments import as_array, as_matrix, as_positive
from ..numerics.arrays import Array, read_only
from ..numerics.zeros import doubtful_terms
from ..reachability.dynamics import checked_set, set_or_point
from ..reachability.estimation import Coefficients, by_facets, corrected, predicted
from ..runtime import limits
from ..runtime.budget import budget
from ..sets import ConstrainedZonotope, ConvexSet, Polytope, Zonotope, form_of, set_of
from ..sets.approximation import polyhedral_cover
from .data_driven import DataDrivenSystem
from .uncertain import UncertainSystem, dynamics_of

_CHEAPER = "pass an order, such as order=5, or a lower one"
# Beyond this dimension, a close polytope around a curved set has too many facets.
_MOST_TRACED_DIMENSIONS = 3
# An exact set in the plane is rewritten by its edges once it has this many generators. In more
# dimensions, a set has more facets than it has measurements.
_MANY_GENERATORS = 40


class SetEstimator:
    """A set that holds the state of a plant, given its inputs and the outputs y = C x + v.

    At each step, call `update` with the measurement and then `predict` with the input. If the first
    state is in X0, each disturbance in W and each sensor error v in V, then every set that they
    return holds the true state. The sets are constrained zonotopes (Scott et al., 2016). Unlike the
    other objects here, an estimator changes as it is used; ``copy.copy`` gives an independent one.

    Args:
        system: The plant. If its model is uncertain or learnt, each prediction also takes in a box
            around the model error over the present set.
        C: The output matrix, with one row for each sensor.
        V: The bounded set of the sensor errors, or None if there are none.
        X0: A bounded set that holds the first state, or that state itself.
        order: The most generators for each state. Every step then takes about the same time, and
            the sets enclose the exact ones. By default the sets of a known plant are exact, and
            their description may grow with each step.

    Raises:
        DimensionError: If the shapes do not fit together.
        DataError: If V or X0 is empty, or the order is below 1.
        UnboundedError: If V or X0 is unbounded.
        InexactError: If X0, V or W is curved and no order is given.

    Example:
        >>> from setreach import LinearSystem, Polytope, SetEstimator
        >>> cart = LinearSystem([[1, 1], [0, 1]], [[0], [1]])
        >>> V, X0 = Polytope.box([-0.1], [0.1]), Polytope.box([-5, -5], [5, 5])
        >>> estimator = SetEstimator(cart, [[1, 0]], V, X0)
        >>> _ = estimator.update([0.0]), estimator.predict([0.0])
        >>> estimator.update([1.0]).bounds()  # two positions also give the speed
        (array([0.9, 0.8]), array([1.1, 1.2]))
    """

    def __init__(
        self,
        system: UncertainSystem,
        C: ArrayLike,
        V: ConvexSet | None,
        X0: ConvexSet | ArrayLike,
        order: float | None = None,
    ) -> None:
        if not isinstance(system, UncertainSystem):
            raise TypeError(
                f"system must be a plant in discrete time, but got {type(system).__name__}: pass "
                "LinearSystem(A, B, W), or the discretize(dt) of a ContinuousSystem."
            )
        self._system = system
        self._C = as_matrix(C, "C", cols=system.n_states)
        if not len(self._C):
            raise DimensionError("C has no rows: pass one for each sensor.")
        self._order = None if order is None else as_positive(order, "order")
        if self._order is not None and self._order < 1:
            raise DataError(f"order must be at least 1; got {order:g}.")
        V = Zonotope(np.zeros(len(self._C)), []) if V is None else V
        self._V = checked_set(V, "V", len(self._C), "outputs")
        X0 = set_or_point(X0, "X0", system.n_states, "states")
        with budget("Preparing the estimator", "use simpler sets"):
            self._sensor_errors = self._coefficients(self._V, "V")
            # With noisy logs, the attribute W also holds what disturbs only the measured state.
            noise = system.process_noise if isinstance(system, DataDrivenSystem) else system.W
            W = self._coefficients(noise, "W")
            self._disturbances = W._replace(center=W.center + dynamics_of(system).offset)
            first = self._coefficients(X0, "X0").to_set(form_of(X0).roundoff)
            self._estimate = first if self._order is None else first.reduce_outer(self._order)
        self._rewritten_size = 0

    def _coefficients(self, region: ConvexSet, name: str) -> Coefficients:
        if region.is_empty():
            raise DataError(f"{name} is empty: pass a set that holds the true value.")
        if not region.is_bounded():
            raise UnboundedError(f"{name} must be bounded: pass a wide box if little is known.")
        if form_of(region).is_polyhedral:
            return Coefficients.of(region)
        if self._order is None:
            raise InexactError(
                f"{name} is curved, so the estimator's sets cannot be exact: pass an order, such "
                f"as order=5, to have them enclosed, or replace {name} by its outer_polytope()."
            )
        cover = polyhedral_cover(form_of(region))
        if region.dim <= _MOST_TRACED_DIMENSIONS:
            cover = form_of(region.outer_polytope(0.05))
        around = Coefficients.of(set_of(cover, Polytope)).to_set(cover.roundoff)
        return Coefficients.of(around.reduce_outer(2 * self._order))

    @property
    def system(self) -> UncertainSystem:
        """The plant."""
        return self._system

    @property
    def C(self) -> Array:
        """The output matrix."""
        return read_only(self._C)

    @property
    def V(self) -> ConvexSet:
        """The set of the sensor errors."""
        return self._V

    @property
    def order(self) -> float | None:
        """The most generators for each state, or None if there is no limit."""
        return self._order

    @property
    def estimate(self) -> ConstrainedZonotope:
        """The set that holds the present state: the last one returned, or at first X0."""
        return self._estimate

    def __repr__(self) -> str:
        order = "None" if self._order is None else f"{self._order:g}"
        return (
            f"SetEstimator(states={self._system.n_states}, outputs={len(self._C)}, order={order})"
        )

    def _repr_html_(self) -> str | None:
        from ..plotting.cards import html_card

        return html_card(self)

    def update(self, y: ArrayLike | None) -> ConstrainedZonotope:
        """Keep the states that explain a measurement.

        Args:
            y: One value for each sensor. A NaN marks a missing value, and None a missing sample.

        Returns:
            A set that holds the present state.

        Raises:
            DataError: If no state of the set explains the measurement. The estimator is then as it
                was, so the sample can be skipped.
            DimensionError: If there is not one value for each sensor.
        """
        values = np.full(len(self._C), np.nan) if y is None else as_array(y, "y", nan=True)
        if values.size != len(self._C) or values.squeeze().ndim > 1:
            raise DimensionError(
                f"y has shape {values.shape}, but C has {len(self._C)} rows: pass one sample at a "
                "time, with one value for each sensor and NaN for a missing one."
            )
        if np.isnan(values).all():
            return self._estimate
        with budget("This update", _CHEAPER):
            errors = self._sensor_errors
            if (doubt := doubtful_terms(self._C, form_of(self._estimate).sizes)).any():
                errors = errors.widened(doubt)
            found = corrected(self._estimate, self._C, errors, values.ravel())
            if found is None:
                raise self._contradiction(values.ravel())
            return self._keep(found)

    def _contradiction(self, y: Array) -> DataError:
        lower, upper = np.add((self._C @ self._estimate).bounds(), self._V.bounds())
        cause = "Each value is possible by itself, but no state explains them together"
        for i in np.flatnonzero((y < lower) | (y > upper))[:1]:
            cause = f"y[{i}] is {y[i]:.6g}, but can only be from {lower[i]:.6g} to {upper[i]:.6g}"
        return DataError(
            f"The measurement contradicts the set of the possible states. {cause}. The estimator "
            "is unchanged, so if this sample is an outlier, go on with predict(u). Otherwise V, W "
            "or X0 is too small, or the model is wrong: start a new estimator with wider sets."
        )

    def predict(self, u: ConvexSet | ArrayLike | None = None) -> ConstrainedZonotope:
        """Move on by one step.

        Args:
            u: The input that is applied, or a set that holds it. A plant without inputs needs none.

        Returns:
            A set that holds the next state.

        Raises:
            DimensionError: If the input does not fit the plant.
        """
        plant = dynamics_of(self._system)
        states = self._estimate
        given = plant.inputs_or_point(u, "u")
        with budget("This prediction", _CHEAPER):
            inputs = _NO_INPUT if given is None else self._coefficients(given, "u")
            error = doubtful_terms(plant.A, form_of(states).sizes)
            error += doubtful_terms(plant.B, lambda: inputs.magnitude)
            if not plant.is_known:
                ends = [states.bounds()] if given is None else [states.bounds(), given.bounds()]
                lower, upper = np.hstack(ends)
                error += plant.model_error((lower + upper) / 2, np.diag(upper - lower) / 2)
            with np.errstate(over="ignore", invalid="ignore"):
                following = predicted(states, plant.A, plant.B, inputs, self._disturbances, error)
                if not np.isfinite(form_of(following).scale.radius ** 2).all():
                    raise DataError(
                        "The set has grown until its numbers overflow: the outputs must show every "
                        "unstable mode, and an order must be high enough to keep what they show."
                    )
            return self._keep(following)

    def _keep(self, states: ConstrainedZonotope) -> ConstrainedZonotope:
        """Make the set the estimate. Nothing changes before this, so an error loses nothing."""
        constraints, generators = states.Ae.shape
        if self._order is not None:
            states = states.reduce_outer(self._order)
        elif states.dim > 2 or not constraints:
            entries = 10 * generators * (constraints + states.dim)
            limits.require("entries", entries, "The exact set of this step", _CHEAPER)
        elif generators >= max(_MANY_GENERATORS, 2 * self._rewritten_size):
            states = min(states, by_facets(states), key=lambda each: each.Ae.size)
            self._rewritten_size = states.Ae.shape[1]
        self._estimate = states
        return states


_NO_INPUT = Coefficients(np.zeros(0), np.zeros((0, 0)), np.zeros((0, 0)), np.zeros(0))
