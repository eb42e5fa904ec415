"""Plants known only by their logs."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import DataError, DimensionError
from ..matrix_sets import MatrixSet, matrix_set_of
from ..numerics.arrays import Array, as_choice
from ..reachability.dynamics import checked_disturbances
from ..sets import ConvexSet, Zonotope, form_of
from ..sets.approximation import polyhedral_cover
from ..sets.measure import as_zonotope
from .learning.consistent_models import ConsistentMatrices, ConsistentModels, smallest_box
from .learning.regression import Regression, regressors
from .learning.zonotope_models import FactoredMatrices, ZonotopeModels
from .trajectory import Trajectory, as_trajectories, stack_transitions
from .uncertain import UncertainSystem

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ..sets.queries import Dims

_SAFETY_FACTOR = 1.1
_SAMPLES_PER_UNKNOWN = 5  # with fewer, the fit swallows most of the noise


class DataDrivenSystem(UncertainSystem):
    """Every linear plant that fits the logs `data` with disturbances in `W`.

    ``models="consistent"`` is exactly the set of models that explain every transition; it shrinks
    as the data grow. ``models="zonotope"`` is the paper's matrix zonotope, which holds that set and
    does not shrink. ``offset=True`` learns a constant too, as the last column of each model.

    ``W=None`` takes 1.1 times the smallest box about 0 that explains the data. That is an estimate,
    not a bound: check it with `validate` on other data.

    Time and memory are linear in the number of samples.

    >>> from setreach import DataDrivenSystem, LinearSystem, Zonotope
    >>> W, box = Zonotope.box([-0.01], [0.01]), Zonotope.box([-1], [1])
    >>> data = LinearSystem([[0.9]], [[0.5]], W).collect(box, box, trajectories=2, steps=10, rng=0)
    >>> [[0.9, 0.5]] in DataDrivenSystem(data, W).models
    True
    """

    data: tuple[Trajectory, ...]
    """The logs."""

    def __init__(
        self,
        data: Trajectory | Iterable[Trajectory],
        W: ConvexSet | None = None,
        *,
        models: str = "consistent",
        offset: bool = False,
    ) -> None:
        as_choice(models, "models", ("consistent", "zonotope"))
        if not isinstance(offset, bool | np.bool_):
            raise DataError("offset must be True or False: it says whether to learn a constant.")
        logs = as_trajectories(data)
        W = None if W is None else checked_disturbances(W, logs[0].n_states)
        fit = Regression(logs, bool(offset))
        if W is None:
            if len(fit.whitened) == fit.whitened.shape[1]:
                raise DataError(
                    f"With only {len(fit.whitened)} transitions any log fits without noise, so W "
                    "cannot be estimated: pass W, or record many more."
                )
            if len(fit.whitened) < _SAMPLES_PER_UNKNOWN * fit.whitened.shape[1]:
                warnings.warn(
                    f"W is estimated from only {len(fit.whitened)} transitions, for "
                    f"{fit.whitened.shape[1]} unknowns a state, and is probably much too small: "
                    "pass W, or record more, and validate() on other data.",
                    stacklevel=2,
                )
            radius = _SAFETY_FACTOR * smallest_box(fit)
            W = Zonotope.box(-radius, radius)
        # Even for the paper's set: if no model is consistent, W is wrong and nothing would hold.
        residual_set = polyhedral_cover(form_of(W))
        form: ConsistentMatrices | FactoredMatrices = ConsistentMatrices(fit, residual_set)
        kind: type[MatrixSet] = ConsistentModels
        if models == "zonotope":
            zonotope = as_zonotope(residual_set)
            if zonotope is None:
                raise DataError(
                    'models="zonotope" needs W as a Zonotope or a box: pass '
                    "W.to_polytope().outer_zonotope(), or keep the default models."
                )
            form, kind = FactoredMatrices(fit, zonotope), ZonotopeModels
        super().__init__(matrix_set_of(form, kind), W, offset=offset)
        self._assign(data=logs, state_names=logs[0].state_names, input_names=logs[0].input_names)
        self._count, self._model_form = len(fit.whitened), form
        self._dynamics.learnt_as, form.learnt_by = models, self

    @property
    def n_transitions(self) -> int:
        """The number of transitions that the models rest on."""
        return self._count

    def __repr__(self) -> str:
        return (
            f"DataDrivenSystem(states={self.n_states}, inputs={self.n_inputs}, "
            f"transitions={self._count}, models={self._dynamics.learnt_as!r}, "
            f"offset={self._dynamics.has_offset})"
        )

    def _transitions(self, data: Trajectory | Iterable[Trajectory]) -> tuple[Array, Array]:
        """The regressors of `data`, and its residuals under the nominal model."""
        x, u, following = stack_transitions(as_trajectories(data))
        if (x.shape[1], u.shape[1]) != (self.n_states, self.n_inputs):
            raise DimensionError(
                f"The data have {x.shape[1]} states and {u.shape[1]} inputs, but the system has "
                f"{self.n_states} and {self.n_inputs}: pass logs of the same signals."
            )
        Z = regressors(x, u, self._dynamics.has_offset)
        return Z, following - Z @ self._dynamics.nominal_model.T

    def residuals(self, data: Trajectory | Iterable[Trajectory] | None = None) -> Array:
        """The nominal model's prediction errors, one row a transition; by default on own data."""
        return self._transitions(self.data if data is None else data)[1]

    def validate(self, data: Trajectory | Iterable[Trajectory]) -> float:
        """The share of the transitions in `data` that some model and some disturbance explain.

        Anything below 1 shows that W is too small or the plant is not linear, and that the
        guarantees do not cover such transitions.
        """
        Z, residuals = self._transitions(data)
        if not len(Z):
            raise DataError("The data hold no transition without a gap: pass a longer log.")
        doubtful = ~form_of(self.W).contains(residuals)
        explained = self._model_form.explains(Z[doubtful], residuals[doubtful])
        return 1 - int((~explained).sum()) / len(Z)

    def plot(
        self,
        dims: Dims | None = None,
        ax: Axes | None = None,
        *,
        data: Trajectory | Iterable[Trajectory] | None = None,
        **style: Any,
    ) -> Axes:
        """Draw the residuals against W, and those of other `data` if given; returns the axes."""
        from ..plotting import plot_residuals

        return plot_residuals(self, dims, ax, data=data, **style)
