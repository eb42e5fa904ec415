"""Plants known only by logs of their states, which may be measured with noise."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import DataError, DimensionError
from ..matrix_sets import MatrixSet, matrix_set_of
from ..numerics.arguments import as_choice
from ..numerics.arrays import Array
from ..numerics.tolerance import DECISIVE
from ..reachability.dynamics import checked_disturbances, checked_set, zonotope_if_box
from ..runtime.budget import budget
from ..sets import ConvexSet, Zonotope, form_of
from ..sets.approximation import polyhedral_cover
from ..sets.forms import as_zonotope
from .learning.error_bounds import ResidualBlock
from .learning.log_checks import past_explains_residuals
from .learning.model_sets import (
    ConsistentMatrices,
    ConsistentModels,
    FactoredMatrices,
    Misfit,
    Regression,
    ZonotopeModels,
    regressors,
    smallest_box,
)
from .trajectory import Trajectory, as_trajectories, stack_transitions
from .uncertain import UncertainSystem

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ..sets.convex_set import Dims

HIDDEN_STATES = (
    "Past samples explain much of the residuals, so the plant has states that are not measured, or "
    "its sensors are noisy: use InputOutputSystem(data), which allows for both."
)

_SAFETY_FACTOR = 1.1
_SAMPLES_PER_UNKNOWN = 5  # with fewer, the fit swallows most of the noise


class DataDrivenSystem(UncertainSystem):
    """Every linear plant that fits the logs `data` with disturbances in `W`.

    If W holds the true disturbances, the true plant is among the models. Time and memory are
    linear in the number of samples.

    Args:
        data: A `Trajectory`, or several of one plant.
        W: The bounded set of the disturbances. By default it is 1.1 times the smallest box about 0
            that explains the data. That is an estimate and no bound, so `validate` it on other
            data.
        V: The bounded set of the sensor noise on the states, in the logs and later. The models
            then still hold the true plant, and a controller's X and `band` hold the true state.
            The attribute `W` becomes a bound on all that disturbs the measured state, w + v+ - A v,
            and methods such as `pre` speak of measured states.
        models: ``"consistent"`` is exactly the set of the models that explain every transition,
            and it shrinks as the data grow. ``"zonotope"`` is the matrix zonotope of Attar and
            Lucia (2023), their Lemma 2, which holds that set and does not shrink.
        offset: Whether to learn a constant term too, as the last column of each model.

    Raises:
        DataError: If the data do not excite the plant, or no model fits them within W. The message
            then names a W that fits. Also if the states move too little to stand out from V.
        LimitError: If one fit takes longer than the limit ``seconds``, as it may for many states
            and a W that is no box.

    Example:
        >>> from setreach import DataDrivenSystem, LinearSystem, Zonotope
        >>> W, box = Zonotope.box([-0.01], [0.01]), Zonotope.box([-1], [1])
        >>> plant = LinearSystem([[0.9]], [[0.5]], W)
        >>> system = DataDrivenSystem(plant.collect(box, box, steps=20, rng=0), W)
        >>> [[0.9, 0.5]] in system.models
        True
    """

    data: tuple[Trajectory, ...]
    """The logs."""
    V: ConvexSet | None
    """The set of the sensor noise; None if the states are measured exactly."""
    process_noise: ConvexSet
    """The disturbances of the true state: the argument `W`, or the estimate if none was given."""

    def __init__(
        self,
        data: Trajectory | Iterable[Trajectory],
        W: ConvexSet | None = None,
        V: ConvexSet | None = None,
        *,
        models: str = "consistent",
        offset: bool = False,
    ) -> None:
        as_choice(models, "models", ("consistent", "zonotope"))
        if not isinstance(offset, bool | np.bool_):
            raise DataError("offset must be True or False: it says whether to learn a constant.")
        logs = as_trajectories(data)
        W = None if W is None else checked_disturbances(W, logs[0].n_states)
        V = None if V is None else _checked_sensor_noise(V, logs[0].n_states)
        fit = Regression(logs, bool(offset))
        process_noise = W
        if W is None:
            W = _estimated_disturbances(fit, V)
        # The paper's set needs this fit too: if no model is consistent, W is wrong.
        with _advice_on_misfit(logs, V):
            if V is not None and process_noise is not None:
                W = _measured_disturbances(fit, W, V)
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
            form = FactoredMatrices(fit, zonotope)
            kind = ZonotopeModels
        super().__init__(matrix_set_of(form, kind), W, offset=offset)
        self._assign(data=logs, state_names=logs[0].state_names, input_names=logs[0].input_names)
        note_sensor_noise(self, W if process_noise is None else process_noise, V)
        self._count = len(fit.whitened)
        self._model_form = form
        self._dynamics.learnt_as, form.learnt_by = models, self
        form.has_learnt_offset = bool(offset)

    @property
    def n_transitions(self) -> int:
        """The number of transitions that the models rest on."""
        return self._count

    def __repr__(self) -> str:
        return (
            f"DataDrivenSystem(states={self.n_states}, inputs={self.n_inputs}, "
            f"transitions={self._count}, models={self._dynamics.learnt_as!r}, "
            f"offset={self._dynamics.has_offset}{'' if self.V is None else f', V={self.V!r}'})"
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
        """The errors of the nominal model's predictions one step ahead.

        Args:
            data: Logs of the same signals; by default those that the system was learnt from.

        Returns:
            One row for each transition without a gap, and one column for each state.

        Raises:
            DimensionError: If the logs have other numbers of states or inputs.

        Example:
            >>> from setreach import DataDrivenSystem, LinearSystem, Zonotope
            >>> W, box = Zonotope.box([-0.01], [0.01]), Zonotope.box([-1], [1])
            >>> plant = LinearSystem([[0.9]], [[0.5]], W)
            >>> system = DataDrivenSystem(plant.collect(box, box, steps=20, rng=0), W)
            >>> system.residuals().shape
            (20, 1)
        """
        return self._transitions(self.data if data is None else data)[1]

    def validate(self, data: Trajectory | Iterable[Trajectory]) -> float:
        """The share of the transitions in `data` that some model and some disturbance explain.

        Args:
            data: Logs of the same signals that the system was not learnt from.

        Returns:
            A number from 0 to 1. Anything below 1 shows that W is too small or the plant is not
            linear, and the guarantees do not cover such transitions.

        Raises:
            DimensionError: If the logs have other numbers of states or inputs.
            DataError: If they hold no transition without a gap.
            LimitError: If so many residuals lie outside W that their LPs pass the limit
                ``seconds``.

        Example:
            >>> from setreach import DataDrivenSystem, LinearSystem, Zonotope
            >>> W, box = Zonotope.box([-0.01], [0.01]), Zonotope.box([-1], [1])
            >>> plant = LinearSystem([[0.9]], [[0.5]], W)
            >>> system = DataDrivenSystem(plant.collect(box, box, steps=20, rng=0), W)
            >>> system.validate(plant.collect(box, box, steps=50, rng=1))
            1.0
        """
        Z, residuals = self._transitions(data)
        if not len(Z):
            raise DataError("The data hold no transition without a gap: pass a longer log.")
        doubtful = ~form_of(self.W).contains(residuals)
        with budget("Validating these data", "validate on a shorter log"):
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
        """Draw the residuals of the nominal model against W.

        Args:
            dims: One to three states; by default the first two.
            ax: The axes to draw on; by default those of a new figure.
            data: Other logs, whose residuals are drawn as crosses.
            style: The keywords of a matplotlib line.

        Returns:
            The axes.

        Raises:
            DimensionError: If `dims` or the logs do not fit the system.

        Example:
            >>> from setreach import DataDrivenSystem, LinearSystem, Zonotope
            >>> W, box = Zonotope.box([-0.01], [0.01]), Zonotope.box([-1], [1])
            >>> plant = LinearSystem([[0.9]], [[0.5]], W)
            >>> system = DataDrivenSystem(plant.collect(box, box, steps=20, rng=0), W)
            >>> system.plot().get_xlabel()
            'transition'
        """
        from ..plotting.signals import plot_residuals

        return plot_residuals(self, dims, ax, data=data, **style)


def note_sensor_noise(
    system: DataDrivenSystem, process_noise: ConvexSet, V: ConvexSet | None
) -> None:
    """Record what the W of a system that is still being built is made of."""
    n = system.n_states
    system._assign(
        process_noise=checked_disturbances(process_noise, n),
        V=None if V is None else _checked_sensor_noise(V, n),
    )


def hints_at_hidden_states(system: UncertainSystem) -> bool:
    """Whether the system is learnt, and `HIDDEN_STATES` is true of its logs."""
    return isinstance(system, DataDrivenSystem) and past_explains_residuals(system.data)


def _estimated_disturbances(fit: Regression, V: ConvexSet | None) -> Zonotope:
    """A box a little larger than the smallest one that explains the data."""
    count, unknowns = fit.whitened.shape
    if count == unknowns:
        raise DataError(
            f"With only {count} transitions any log fits without noise, so W cannot be estimated: "
            "pass W, or record many more."
        )
    if count < _SAMPLES_PER_UNKNOWN * unknowns:
        warnings.warn(
            f"W is estimated from only {count} transitions, for {unknowns} unknowns a state, and "
            "is probably much too small: pass W, or record more, and validate() on other data.",
            stacklevel=3,
        )
    radius = _SAFETY_FACTOR * smallest_box(fit)
    if V is not None:  # the residuals hold the sensor noise, but need not show all of it
        noise = _largest_values(V)
        radius = np.maximum(radius, noise + np.abs(fit.estimate[:, : V.dim]) @ noise)
    return Zonotope.box(-radius, radius)


def _checked_sensor_noise(V: object, states: int) -> ConvexSet:
    V = checked_set(V, "V", states, "states")
    if V.is_empty() or not V.is_bounded():
        raise DataError("V must be bounded and not empty: pass, say, Zonotope.box(-v, v).")
    return V


@contextmanager
def _advice_on_misfit(logs: tuple[Trajectory, ...], V: ConvexSet | None) -> Iterator[None]:
    """Add what else the logs show to the error for a W that no model fits."""
    try:
        yield
    except Misfit as misfit:
        parts = [str(misfit)]
        if V is not None:
            parts.append("Here W stands for all that disturbs the measured state: W + V + |A| V.")
        elif past_explains_residuals(logs):
            parts.append(HIDDEN_STATES)
        raise DataError(" ".join(parts)) from None


# Sensor noise


_WORTH_ANOTHER_ROUND, _MOST_ROUNDS = 1.02, 6
_MOST_REFINED_STATES = 8  # a round takes two LPs for each entry of A
_WORTH_THE_LPS = 0.3


def _measured_disturbances(fit: Regression, W: ConvexSet, V: ConvexSet) -> ConvexSet:
    """A set that holds w + v+ - A v for the true A, if W and V hold the true w and v.

    With y = x + v, the measurement obeys y+ = A y + B u + (w + v+ - A v). The last term lies in
    W + V + |A| V, but A is what the data must tell. So |A| V is first bounded by an argument that
    needs no bound to start from, and each bound then gives a model set that gives a closer one.
    """
    n = V.dim
    noise = _largest_values(V)
    direct = zonotope_if_box(W) + zonotope_if_box(V)
    size = _largest_values(direct)
    nominal = np.abs(fit.estimate[:, :n]) @ noise
    carried = _first_bound(fit, size, nominal, noise)  # at least |A| V
    for _ in range(_MOST_ROUNDS if n <= _MOST_REFINED_STATES else 0):
        if (size + carried <= _WORTH_ANOTHER_ROUND * (size + nominal)).all():
            break
        models = ConsistentMatrices(fit, polyhedral_cover(form_of(_widened(direct, carried))))
        closer = np.minimum(carried, np.abs(models.bounds).max(axis=0)[:, :n] @ noise)
        carried, before = closer, carried
        if (size + before <= _WORTH_ANOTHER_ROUND * (size + carried)).all():
            break
    return _widened(direct, carried)


def _largest_values(region: ConvexSet) -> Array:
    """The largest absolute value on each axis."""
    return np.asarray(np.abs(region.bounds()).max(axis=0))


def _first_bound(fit: Regression, size: Array, nominal: Array, noise: Array) -> Array:
    """At least s = |A| noise.

    Row i of the true model leaves residuals of at most size_i + s_i. It therefore lies so near the
    least-squares row that s_i <= nominal_i + gain (size_i + s_i), which bounds s_i if gain < 1.
    """
    n = len(noise)
    count = len(fit.whitened)
    gain = float(noise @ np.abs(fit.whitening[:n] @ fit.whitened.T).sum(axis=1)) / count
    bound = _fixed_point(nominal, gain, size)
    if gain > _WORTH_THE_LPS:
        # Least squares weighs all samples. The LP's bound, from the extreme ones, is smaller.
        unit = ResidualBlock(fit.whitened, np.zeros((count, 1)), np.array([[1.0], [-1.0]]))
        unit.limit_to(1.0, DECISIVE)
        lp_gain = float(noise @ unit.polytope.maximize(fit.whitening[:n])[0])
        gain = min(gain, lp_gain)
        misfit = np.abs(fit.residuals).max(axis=0)
        bound = np.minimum(bound, _fixed_point(nominal, lp_gain, size + misfit))
    if gain >= 1:
        raise DataError(
            "The states move too little, apart from each other and from the inputs, to tell the "
            f"plant from the sensor noise in V: that needs {gain:.3g} times as much movement, or a "
            "V that much smaller. Record larger moves, or use InputOutputSystem(data)."
        )
    return bound


def _fixed_point(nominal: Array, gain: float, size: Array) -> Array:
    return (nominal + gain * size) / (1 - gain) if gain < 1 else np.full(len(size), np.inf)


def _widened(region: ConvexSet, radius: Array) -> ConvexSet:
    radius = radius * (1 + DECISIVE)  # the bounds come from LPs
    total = region + Zonotope.box(-radius, radius)
    # A sum of boxes is a box, for which the rows of the model are fitted one by one.
    form = as_zonotope(form_of(total))
    is_box = form is not None and (np.count_nonzero(form.G, axis=0) <= 1).all()
    return Zonotope.box(*total.bounds()) if is_box else total
