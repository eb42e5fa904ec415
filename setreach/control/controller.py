"""The base of every controller."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from .._value import Value
from ..errors import DataError, OutsideDomainError
from ..numerics.arguments import Seed, as_vector
from ..numerics.arrays import Array
from ..reachability.dynamics import checked_set
from ..sets import ConvexSet
from ..systems import LinearSystem, Trajectory, UncertainSystem, dynamics_of
from .family import Family, SingleSet
from .filter import FacetFilter, SafetyFilter
from .loop import Loop, RunningLaw
from .monitor import Monitor
from .recovery import Recovery
from .saved import Saved
from .sensing import sensing_of
from .simulation import Plant, Run, simulate
from .sizes import InputSet, closed_input_sizes, state_sizes
from .steering import Steering
from .verification import VerificationReport, verify

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ..sets.convex_set import Dims

SAVED_CONTROLLERS: dict[str, type[Controller]] = {}
"""The class that `load` makes for each name in a file."""


def require_system(system: object) -> None:
    if not isinstance(system, UncertainSystem):
        raise TypeError(
            "system must be a LinearSystem, an UncertainSystem or a DataDrivenSystem; got "
            f"{type(system).__name__}. For logs, pass DataDrivenSystem(data, W) or "
            "InputOutputSystem(data)."
        )


class Controller(Value, ABC):
    """A state feedback that keeps x in X and u in U for every model and disturbance of `system`.

    A subclass defines `domain` and `law`, and promises that under the law a state in the domain
    never leaves it. It can then be called, started, simulated, verified and plotted, and can filter
    other inputs. To be saved as well, it sets `saved_as`, extends `to_saved` and defines
    `from_saved`. Controllers are immutable, so a subclass keeps its own data under names that start
    with an underscore.

    Args:
        system: A `LinearSystem`, `UncertainSystem`, `DataDrivenSystem` or `InputOutputSystem`. For
            the last, X, the set point, `band` and runs are in outputs, while `domain` and the law
            are in the stacked past, and the default set point is the middle of X.
        X: The state constraints.
        U: The input constraints.
        setpoint: The state to steer to; the origin by default.

    Raises:
        DimensionError: If X, U or the set point does not fit the system.

    Example:
        >>> from setreach import Controller, LinearSystem, Polytope
        >>> class Deadbeat(Controller):
        ...     domain = Polytope.box([-0.5], [0.5])
        ...     def law(self, x):
        ...         return -2 * x if x in self.domain else None
        >>> plant = LinearSystem([[2.0]], [[1.0]], Polytope.box([-0.1], [0.1]))
        >>> Deadbeat(plant, Polytope.box([-5], [5]), Polytope.box([-1], [1])).verify(2, rng=0).ok
        True
    """

    system: UncertainSystem
    """The plant that the guarantee covers."""
    X: ConvexSet
    """The state constraints."""
    U: ConvexSet
    """The input constraints."""
    setpoint: Array
    """The state to steer to."""
    saved_as: ClassVar[str | None] = None
    """The name of this class in saved files, which must be its own and must never change."""
    _caveat: str | None = None
    """Why the design gives no guarantee at all, if it does not."""

    def __init__(
        self,
        system: UncertainSystem,
        X: ConvexSet,
        U: ConvexSet,
        setpoint: ArrayLike | None = None,
    ) -> None:
        require_system(system)
        if names := getattr(system, "measured", ()):
            raise DataError(
                f"The system's input {names[0]} is measured, and only TubeMPC(..., tracking=True) "
                "takes measured inputs: use that, or learn the system without `measured`."
            )
        self._constrain(Steering(system), X, U, setpoint)

    def _constrain(
        self, steering: Steering, X: ConvexSet, U: ConvexSet, setpoint: ArrayLike | None
    ) -> None:
        system = steering.system
        self._steering = steering
        sensing = self._sensing = sensing_of(system, steering)
        X = sensing.checked(X)
        dynamics_of(system).require_inputs("leave U out")
        kind = "steered inputs" if len(steering.measured) else "inputs"
        U = checked_set(U, "U", len(steering.steered), kind)
        setpoint = sensing.default_setpoint(X) if setpoint is None else setpoint
        setpoint = as_vector(setpoint, "setpoint", sensing.size)
        self._assign(system=system, X=X, U=U, setpoint=setpoint)
        # X and the set point in terms of the state that the law acts on.
        self._X = sensing.constraint(X, U)
        self._setpoint = sensing.at_rest(setpoint, U)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if (name := vars(cls).get("saved_as")) is not None:
            # A notebook cell that runs again defines the same class anew, which is no clash.
            owner = SAVED_CONTROLLERS.get(name, cls)
            if (owner.__module__, owner.__qualname__) != (cls.__module__, cls.__qualname__):
                raise TypeError(f"saved_as={name!r} belongs to {owner.__name__}: choose another.")
            SAVED_CONTROLLERS[name] = cls

    @property
    @abstractmethod
    def domain(self) -> ConvexSet:
        """A set of states that have a guaranteed input."""

    @property
    def band(self) -> ConvexSet:
        """A set that the state ends up in under every disturbance; by default the whole domain."""
        return self._sensing.seen(self.domain)

    @abstractmethod
    def law(self, x: Array) -> Array | None:
        """The control law, which subclasses define. To apply it, call the controller itself.

        Args:
            x: A finite state of the right length.

        Returns:
            The input, or None if none is guaranteed. It must depend on `x` alone.
        """

    def __call__(self, x: ArrayLike) -> Array:
        """The input for the state `x`. The controller remembers nothing between calls.

        Args:
            x: The measured state.

        Returns:
            An input in U, with one entry for each input of the plant.

        Raises:
            OutsideDomainError: If no input is guaranteed from this state.
            DataError: If the state is not finite.

        Example:
            >>> from setreach import LinearSystem, Polytope, SetTheoreticMPC
            >>> plant, X = LinearSystem([[1.2]], [[1.0]]), Polytope.box([-5], [5])
            >>> mpc = SetTheoreticMPC(plant, X, 0.2 * X, horizon=3)
            >>> mpc([1.0]).round(2)
            array([-0.32])
        """
        state = self._checked_state(x)
        u = self.law(state)
        if u is None:
            raise self._outside_domain(state)
        return u

    def filter(self, x: ArrayLike, u: ArrayLike) -> Array:
        """A safety filter: the input nearest to `u`, in units of U, that keeps the state safe.

        The next state lies in `domain` under every model and disturbance, so the constraints hold
        for ever whatever is proposed. An input that is safe comes back unchanged. Where the domain
        is implicit, the inputs to choose from are those that start a plan, which may be a few less
        than all safe ones.

        Args:
            x: The measured state.
            u: The proposed input, from any other controller. It need not lie in U.

        Returns:
            An input in U.

        Raises:
            OutsideDomainError: If no input is guaranteed from this state.
            DataError: If the state or the proposal is not finite.

        Example:
            >>> from setreach import LinearSystem, Polytope, TubeMPC
            >>> plant = LinearSystem([[1.0]], [[1.0]], Polytope.box([-0.1], [0.1]))
            >>> mpc = TubeMPC(plant, Polytope.box([-5], [5]), Polytope.box([-1], [1]), horizon=10)
            >>> mpc.filter([0.0], [0.8]), mpc.filter([4.5], [0.8]).round(6)
            (array([0.8]), array([0.4]))
        """
        state = self._checked_state(x)
        proposed = as_vector(u, "u", self.system.n_inputs)
        return self._filtered(state, proposed, self(state))

    def start(
        self,
        history: int | None = None,
        *,
        past: Trajectory | None = None,
        previous: ArrayLike | None = None,
    ) -> Loop:
        """A loop to run on a real plant, which checks each step and never stops giving inputs.

        Args:
            history: How many of the latest steps ``loop.run`` keeps; by default what fits in 32 MB.
            past: For an `InputOutputSystem`, a log at its own sample time whose last input leads to
                the loop's first sample. Without it, the loop takes the rig to have been at rest,
                and is not guaranteed until it has gathered a past of its own.
            previous: The input in use, under which the rig is taken to be at rest. The first move
                then keeps `dU`, and a tracking loop starts from the load that explains this rest,
                so that it takes over without a bump. Without it, the first move is free.

        Returns:
            A new `Loop`. The controller itself stays as it is, and may start any number of them.

        Raises:
            DataError: If `history` is negative, `past` is too short, or no move leads from
                `previous` into U.

        Example:
            >>> from setreach import LinearSystem, Polytope, SetTheoreticMPC
            >>> plant, X = LinearSystem([[1.2]], [[1.0]]), Polytope.box([-5], [5])
            >>> loop = SetTheoreticMPC(plant, X, 0.2 * X, horizon=3).start()
            >>> loop([4.0]).round(6), loop.reason
            (array([-1.]), "The state is outside the controller's domain.")
        """
        return Loop(self, history, past, previous)

    def simulate(
        self,
        plant: Plant,
        x0: ArrayLike,
        steps: int,
        *,
        disturbance: str | ArrayLike = "uniform",
        rng: Seed = None,
        previous: ArrayLike | None = None,
        measured: ArrayLike | None = None,
    ) -> Run:
        """Run the closed loop.

        Args:
            plant: A `LinearSystem`, or a function ``(x, u) -> next state`` that brings its own
                noise. An `InputOutputSystem` serves as its own plant, and a function then maps
                outputs to outputs, one control step on, and keeps the hidden states to itself.
            x0: The first state; or the outputs of a rig that is at rest.
            steps: The number of inputs to apply.
            disturbance: ``"uniform"`` or ``"vertex"``, drawn from the plant's W, ``"none"``, or an
                array with one row a step. Sensor noise in a system's V is drawn likewise, and the
                run holds the true states.
            rng: A seed or a generator for the disturbances.
            previous: The input before the first; by default the one that comes closest to holding
                `x0`. It matters for `dU`, `dR` and a stacked past.
            measured: The values of the measured inputs: one row a step, or one for all. The plant
                gets all inputs, in the system's order.

        Returns:
            The states, inputs and disturbances of the run.

        Raises:
            OutsideDomainError: If `x0` has no guaranteed input, or if the plant leaves the domain,
                which it cannot do while the controller's system describes it.

        Example:
            >>> from setreach import LinearSystem, Polytope, SetTheoreticMPC
            >>> plant, X = LinearSystem([[1.2]], [[1.0]]), Polytope.box([-5], [5])
            >>> SetTheoreticMPC(plant, X, 0.2 * X, 3).simulate(plant, [1.0], steps=4).x.shape
            (5, 1)
        """
        return simulate(self, plant, x0, steps, disturbance, rng, previous, measured)

    def verify(
        self,
        runs: int | None = None,
        rng: Seed = None,
        executor: Executor | None = None,
        *,
        plant: LinearSystem | None = None,
        W: ConvexSet | None = None,
    ) -> VerificationReport:
        """Check the guarantee by means that share no construction code with the design.

        Where the sets are explicit, it computes the exact worst-case margin of every step. For
        every controller it makes closed-loop runs from the edges of the sets, under extreme models
        and disturbances. Runs can expose a fault, but cannot prove that there is none.

        Args:
            runs: The number of runs; by default one for each set, and at least 24.
            rng: A seed or a generator.
            executor: Spreads the work. The same `rng` gives the same report with and without it.
            plant: Check against this model and its W instead of the design's.
            W: Check against this disturbance set.

        Returns:
            The failures, if any, and the worst margins.

        Raises:
            LimitError: If one step of the check takes longer than the limit ``seconds``.

        Example:
            >>> from setreach import LinearSystem, Polytope, SetTheoreticMPC
            >>> W = Polytope.box([-0.1], [0.1])
            >>> mpc = SetTheoreticMPC(LinearSystem([[1.2]], [[1.0]], W), 50 * W, 10 * W, 2)
            >>> mpc.verify(2, rng=0).ok, mpc.verify(2, rng=0, W=2 * W).ok
            (True, False)
        """
        return verify(self, runs, rng, executor, plant, W)

    def plot(
        self, *runs: Run, dims: Dims | None = None, ax: Axes | None = None, **style: Any
    ) -> Axes:
        """Draw the controller's sets, shaded by index, with runs over them.

        Of a large implicit family only as many sets are drawn as are quick, and the colour bar
        says which.

        Args:
            runs: Results of `simulate`.
            dims: One to three states; by default the first two.
            ax: The axes to draw on; by default those of a new figure.
            style: ``indices=`` picks the sets, and ``cmap=`` and ``colorbar=`` shade them. Other
                keywords are those of a matplotlib patch.

        Returns:
            The axes.

        Raises:
            DataError: If `indices` names a set that the controller does not have.
            LimitError: If one outline takes longer than the limit ``seconds``.

        Example:
            >>> from setreach import LinearSystem, Polytope, SetTheoreticMPC
            >>> plant, X = LinearSystem([[1.2]], [[1.0]]), Polytope.box([-5], [5])
            >>> mpc = SetTheoreticMPC(plant, X, 0.2 * X, horizon=3)
            >>> mpc.plot(mpc.simulate(plant, [1.0], steps=4)).get_ylabel()
            'set index'
        """
        from ..plotting.families import plot_family

        return plot_family(self, self._family, runs, dims, ax, **style)

    def to_saved(self) -> dict[str, Any]:
        """What `save` writes: the system, X, U and the set point, to which a subclass adds.

        Returns:
            Arrays, sets, systems, numbers and text by name, which may be nested in lists and dicts.
            The names ``"type"`` and ``"array"`` are taken.
        """
        return {"system": self.system, "X": self.X, "U": self.U, "setpoint": self._setpoint}

    @classmethod
    def from_saved(cls, saved: Saved) -> Controller:
        """The controller that `to_saved` described, for `load`. It should repeat no offline work.

        Args:
            saved: The values by name, each checked as it is taken out: ``saved["K"].array(m, n)``,
                ``saved["X"].region(n)``, ``saved["system"].instance(UncertainSystem)``.

        Raises:
            DataError: If a value is missing or damaged.
        """
        system = saved["system"].instance(UncertainSystem)
        steering = cls._saved_steering(system, saved)
        controller = object.__new__(cls)
        size = sensing_of(system).size
        setpoint = saved["setpoint"].array(steering.n_states)
        X = saved["X"].region(size)
        U = saved["U"].region(len(steering.steered))
        controller._constrain(steering, X, U, setpoint[:size])
        controller._setpoint = setpoint
        return controller

    @classmethod
    def _saved_steering(cls, system: UncertainSystem, saved: Saved) -> Steering:
        return Steering(system)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._sizes})"

    @property
    def _sizes(self) -> str:
        return f"{self._sensing.kind}={self._sensing.size}, inputs={self.U.dim}"

    def _repr_html_(self) -> str | None:
        from ..plotting.cards import controller_card

        return controller_card(self, self._family, self._facts())

    def _facts(self) -> dict[str, str | Sequence[int]]:
        """What a notebook shows of this kind of controller, beside what all have."""
        return {}

    @property
    def _family(self) -> Family:
        return SingleSet(self.domain, self.law)

    @property
    def _public_sets(self) -> Sequence[ConvexSet]:
        """The sets as users see them, which are the ones that `verify` must check."""
        return (self.domain,)

    def _step_under(self, measured: Array) -> Callable[[Array], tuple[int, Array] | None]:
        """The family's `step`, for these values of the measured inputs."""
        return self._family.step

    def _running_law(self) -> RunningLaw:
        return RunningLaw(self)

    @cached_property
    def _inputs(self) -> InputSet:
        return InputSet(self.U, closed_input_sizes(self._steering.plant, self._X, self.U))

    @property
    def _weights(self) -> tuple[Array, Array, Array] | None:
        """Q, R and dR of a cost over a horizon, for steering back into the domain."""
        return None

    @cached_property
    def _monitor(self) -> Monitor:
        sizes = state_sizes(self._steering.plant, self._X, self.U, 1.0)[: self.system.n_states]
        return Monitor(self.system, sizes, is_boxed=self._family.boxes_model_error)

    @cached_property
    def _recovery(self) -> Recovery:
        sizes = state_sizes(self._steering.plant, self._X, self.U)
        return Recovery(self._sensing, self._X, self._inputs, sizes, self._weights)

    @cached_property
    def _safety_filter(self) -> SafetyFilter:
        return self._family.safety_filter() or FacetFilter(self.system, self.domain, self._inputs)

    def _filtered(self, x: Array, proposed: Array, own: Array) -> Array:
        """The safe input nearest to `proposed`; the controller's `own` if the filter finds none."""
        if np.array_equal(proposed, own):
            return own
        u = self._safety_filter(x, self._inputs.within_reach(proposed))
        return own if u is None else self._inputs.saturated(u)

    def _checked_state(self, x: ArrayLike, previous: ArrayLike | None = None) -> Array:
        # A plain state skips the general checks, which would take as long as the step itself.
        is_plain = type(x) is np.ndarray and x.dtype == float and x.shape == self._setpoint.shape
        if is_plain and previous is None and math.isfinite(sum(x.tolist())):  # type: ignore[union-attr]
            return x  # type: ignore[return-value]
        return self._sensing.checked_state(x, previous)

    def _outside_domain(self, x: Array) -> OutsideDomainError:
        sensing = self._sensing
        past = x[sensing.size :]
        x = x[: sensing.size]
        if x not in self.X:
            subject = f"The state {x} is" if sensing.kind == "states" else f"The outputs {x} are"
            return OutsideDomainError(
                f"{subject} outside X, so no input is guaranteed: start in X, or widen X."
            )
        if sensing.V is not None and x not in self.X - (-sensing.V):
            return OutsideDomainError(
                f"The measured state {x} is so near the edge of X that, with noise in V, the true "
                "one may be outside: start further inside, or widen X."
            )
        subject = f"The state {x} is"
        if sensing.memory:
            subject = f"The outputs {x}, with their past, are"
        elif len(past):
            subject = f"The state {x}, after the input {past}, is"
        return OutsideDomainError(
            f"{subject} outside the controller's domain: {self._domain_advice()}"
        )

    def _domain_advice(self) -> str:
        return "no input is guaranteed there. Start closer to the set point, or widen U."
