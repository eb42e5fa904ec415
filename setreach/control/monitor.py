"""The check of each step of a loop against W and the models."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..matrix_sets.forms import MatrixForm
from ..numerics.arrays import Array
from ..numerics.tolerance import RELATIVE, ROUNDOFF
from ..runtime.limits import CHEAP
from ..sets import ConvexSet, Zonotope, form_of, set_of
from ..sets.forms import Form, Image, SupportForm, as_zonotope
from ..systems import InputOutputSystem, UncertainSystem, dynamics_of


class Monitor:
    """Checks that a measured step is one that the system allows.

    The residual is the next state less what the nominal model and W's centre predict. It must lie
    in W plus the errors of the models at the state and input of that step. Their error over all of
    X would be too lenient, since a band allows only for the error near it.

    Args:
        sizes: The size of each state, for the tolerance.
        is_boxed: Whether the design allowed for a box around the model error.
    """

    def __init__(self, system: UncertainSystem, sizes: Array, *, is_boxed: bool) -> None:
        self._dynamics = dynamics_of(system)
        self._names = system.state_names
        self._has_box = isinstance(system, InputOutputSystem)
        W = form_of(system.W)
        n = system.n_states
        self.center: Array = (W.bounds[0] + W.bounds[1]) / 2
        self.tolerance = RELATIVE * sizes + W.scale.per_axis()

        zonotope = as_zonotope(W)
        normals = np.vstack([np.eye(n), -np.eye(n)])
        is_box = zonotope is not None and (np.count_nonzero(zonotope.G, axis=0) <= 1).all()
        self.is_box = bool(is_box)
        self.has_facets = bool(is_box or (W.is_polyhedral and W.facet_estimate() <= CHEAP))
        if self.has_facets and not is_box:
            normals = np.vstack([normals, W.halfspaces.inequalities[0]])
        self.normals = normals
        self._reach = W.support(normals) - normals @ self.center
        self._limits = self._reach + np.abs(normals) @ self.tolerance

        # If the design boxed the model error and the worst model takes LPs, the box is used here.
        dynamics = self._dynamics
        self._is_boxed = is_boxed and not dynamics.model_form.product_bound_is_exact
        # The rows decide alone if W plus the errors has no other facets. That holds for a box plus
        # a box, and under a box W the errors of learnt models are a box too.
        is_plain = is_box and (self._is_boxed or bool(dynamics.learnt_as))
        self._rows_are_exact = is_plain or (dynamics.is_known and self.has_facets)
        # The first bound on learnt models can take seconds, which a running loop does not have.
        self._model_reach(np.ones(n + system.n_inputs), np.eye(n))

    def sides(self, size: int) -> tuple[Array, Array]:
        """The rows that bound the first entries of a residual, and how far W reaches along each."""
        is_kept = self.normals[:, :size].any(axis=1)
        return self.normals[is_kept, :size], self._limits[is_kept]

    def violation(self, x: Array, u: Array, residual: Array) -> str | None:
        """None if a model and a disturbance explain the step from (x, u); else a sentence."""
        H, dynamics = self.normals, self._dynamics
        excess = H.dot(residual) - self._limits
        # This runs in every step of a loop, where max() would take four times as long.
        if excess[excess.argmax()] <= 0 and (self.has_facets or self._is_in_W(residual)):
            return None
        pair = np.append(x, u)
        z = self._regressor(pair)
        roundoff = len(z) * ROUNDOFF * np.abs(dynamics.nominal_model) @ np.abs(z)
        of_models = np.zeros(len(H))
        is_past_W = excess > 0
        if is_past_W.any():
            of_models[is_past_W] = self._model_reach(pair, H[is_past_W])
        excess -= of_models + np.abs(H) @ roundoff
        if excess.max() <= 0:
            if self._rows_are_exact:
                return None
            slack = Zonotope(0 * residual, np.diag(roundoff + self.tolerance))
            if residual in self._model_errors(pair) + slack + self._centered_W:
                return None
        return self._describe(residual, excess, self._reach + of_models)

    def _regressor(self, pair: Array) -> Array:
        lift, shift = self._dynamics.regressor_map()
        return lift @ pair + shift

    def _error_bound(self, pair: Array) -> Array:
        # The thorough bound is at least as tight as that of any design.
        return self._dynamics.model_error(pair, 0 * pair[:, None], thorough=True)

    def _model_reach(self, pair: Array, H: Array) -> Array:
        """The support of `_model_errors` along the rows H."""
        if self._is_boxed:
            return np.abs(H) @ self._error_bound(pair)
        return _ModelErrors(self._dynamics.model_form, self._regressor(pair)).support(H)

    def _model_errors(self, pair: Array) -> ConvexSet:
        """What the models can add to the nominal prediction from this state and input."""
        dynamics = self._dynamics
        z = self._regressor(pair)
        if self._is_boxed:
            return Zonotope(np.zeros(dynamics.n_states), np.diag(self._error_bound(pair)))
        if dynamics.model_form.product_bound_is_exact:
            predictions: ConvexSet = dynamics.models @ Zonotope(z, [])
            return predictions - dynamics.nominal_model @ z
        return set_of(_ModelErrors(dynamics.model_form, z), ConvexSet)

    @cached_property
    def _centered_W(self) -> ConvexSet:
        return self._dynamics.W - self.center

    def _is_in_W(self, residual: Array) -> bool:
        return bool(form_of(self._centered_W).contains(residual[None])[0])

    def _describe(self, residual: Array, excess: Array, allowed: Array) -> str:
        n = len(residual)
        causes = "W allows" if self._dynamics.is_known else "W and the models allow"
        causes = "the error box allows" if self._has_box else causes
        row = int((excess[: 2 * n] / self.tolerance[np.arange(2 * n) % n]).argmax())
        if excess[row] <= 0:
            return (
                f"The last step missed its prediction by {residual}, which is more than {causes}."
            )
        return (
            f"The last step of {self._names[row % n]} missed its prediction by "
            f"{abs(residual[row % n]):.3g}, where {causes} {max(allowed[row], 0.0):.3g}."
        )


class _ModelErrors(SupportForm):
    """The points (M - center) z for all models M, which need not be listed."""

    def __init__(self, models: MatrixForm, z: Array) -> None:
        self._models = models
        self._z = z
        self.dim = models.shape[0]
        self.roundoff = ROUNDOFF * np.abs(models.center) @ np.abs(z)

    def describe(self) -> str:
        return "errors of a model set"

    def support(self, directions: Array) -> Array:
        worst = self._models.worst_rows(directions, np.tile(self._z, (len(directions), 1)))
        return (worst - directions @ self._models.center) @ self._z

    def maximize(self, directions: Array) -> tuple[Array, Array]:
        worst = self._models.maximize(directions[:, :, None] * self._z)[1]
        errors = (worst - self._models.center) @ self._z
        return (directions * errors).sum(axis=1), errors

    def image(self, matrix: Array, shift: Array) -> Form:
        return Image(self, matrix, shift)
