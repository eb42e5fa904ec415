"""The check that a measured step is one that the system allows."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..numerics.arrays import Array, greatest
from ..numerics.limits import CHEAP
from ..numerics.tolerance import RELATIVE, ROUNDOFF
from ..sets import ConvexSet, Zonotope, form_of
from ..sets.measure import as_zonotope
from ..systems import InputOutputSystem, UncertainSystem, dynamics_of
from .sizes import state_sizes


class Monitor:
    """A step's residual is the next state less what the nominal model and W's centre predict."""

    def __init__(self, system: UncertainSystem, X: ConvexSet, U: ConvexSet) -> None:
        self._dynamics, self._names = dynamics_of(system), system.state_names
        self._has_box = isinstance(system, InputOutputSystem)
        nominal, W, n = system.nominal, form_of(system.W), system.n_states
        self.center: Array = (W.bounds[0] + W.bounds[1]) / 2
        self._A, self._B, self._drift = nominal.A, nominal.B, nominal.offset + self.center
        self._tolerance = RELATIVE * state_sizes(system, X, U, 1.0) + W.scale.per_axis()

        zonotope, normals = as_zonotope(W), np.vstack([np.eye(n), -np.eye(n)])
        is_box = zonotope is not None and (np.count_nonzero(zonotope.G, axis=0) <= 1).all()
        self._is_listed = bool(is_box or (W.is_polyhedral and W.facet_estimate() <= CHEAP))
        if self._is_listed and not is_box:
            normals = np.vstack([normals, W.halfspaces.inequalities[0]])
        self._normals, self._reach = normals, W.support(normals) - normals @ self.center
        self._limits = self._reach + np.abs(normals) @ self._tolerance

        # The worst of many learnt models takes seconds to find. A design then allows for a bound on
        # their error over X and U, and so does this check.
        dynamics, (lower, upper) = self._dynamics, np.hstack([X.bounds(), U.bounds()])
        self._is_boxed = bool(dynamics.learnt_as) and not dynamics.model_form.product_bound_is_exact
        self._usual = self._limits
        if self._is_boxed and np.isfinite(upper - lower).all():
            error = dynamics.model_error((lower + upper) / 2, np.diag(upper - lower) / 2)
            self._usual = self._limits + np.abs(normals) @ error

    def expected(self, x: Array, u: Array) -> Array:
        """The next state, if the model is the nominal one and the disturbance is W's centre."""
        following: Array = self._A.dot(x)
        following += self._B.dot(u)
        following += self._drift
        return following

    def objection(self, x: Array, u: Array, residual: Array) -> str | None:
        """None if a model and a disturbance explain the step from (x, u); else a sentence."""
        excess = self._normals.dot(residual) - self._usual
        is_usual = greatest(excess) <= 0
        if is_usual and (self._is_listed or self._is_boxed or self._is_in_W(residual)):
            return None
        dynamics, H = self._dynamics, self._normals
        lift, shift = dynamics.regressor_map()
        pair = np.append(x, u)
        z = lift @ pair + shift
        nominal = dynamics.nominal_model @ z
        roundoff = len(z) * ROUNDOFF * np.abs(dynamics.nominal_model) @ np.abs(z)
        if self._is_boxed:
            local = np.abs(H) @ dynamics.model_error(pair, 0 * pair[:, None])
            of_models = np.maximum(local, self._usual - self._limits)
        else:
            worst = dynamics.model_form.product_bound(H, z[None])[0]
            of_models = np.maximum(worst - H @ nominal, 0.0)
        excess = H @ residual - self._limits - of_models - np.abs(H) @ roundoff
        if (excess <= 0).all():
            # For learnt models these rows are all but exact, and anything finer takes many LPs.
            if dynamics.learnt_as or (dynamics.is_known and self._is_listed):
                return None
            slack = Zonotope(-nominal, np.diag(roundoff + self._tolerance))
            if residual in dynamics.models @ Zonotope(z, []) + slack + self._centred:
                return None
        return self._sentence(residual, excess, self._reach + of_models)

    @cached_property
    def _centred(self) -> ConvexSet:
        return self._dynamics.W - self.center

    def _is_in_W(self, residual: Array) -> bool:
        return bool(form_of(self._centred).contains(residual[None])[0])

    def _sentence(self, residual: Array, excess: Array, allowed: Array) -> str:
        n, causes = (
            len(residual),
            "W allows" if self._dynamics.is_known else "W and the models allow",
        )
        causes = "the error box allows" if self._has_box else causes
        row = int((excess[: 2 * n] / self._tolerance[np.arange(2 * n) % n]).argmax())
        if excess[row] <= 0:
            return (
                f"The last step missed its prediction by {residual}, which is more than {causes}."
            )
        return (
            f"The last step of {self._names[row % n]} missed its prediction by "
            f"{abs(residual[row % n]):.3g}, where {causes} {max(allowed[row], 0.0):.3g}."
        )
