"""Closed-loop runs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._value import Value
from ..errors import DimensionError, OutsideDomainError
from ..numerics.arguments import Seed, as_choice, as_count, as_points, as_rng, as_vector
from ..numerics.arrays import Array, Indices, Mask
from ..runtime import limits
from ..runtime.budget import Progress
from ..sets import ConvexSet, form_of
from ..sets.forms import Form, as_zonotope
from ..systems import InputOutputSystem, LinearSystem, Trajectory, UncertainSystem, trajectory_of

if TYPE_CHECKING:
    from matplotlib.animation import Animation
    from matplotlib.axes import Axes

    from ..sets.convex_set import Dims
    from .controller import Controller
    from .steering import Steering

Plant = LinearSystem | InputOutputSystem | Callable[[Array, Array], ArrayLike]


class Run(Value):
    """A closed-loop run, as `Controller.simulate` returns it and a `Loop` records it.

    Time runs along the rows of the states `x`, the inputs `u`, the disturbances `w` and the set
    `index`.

    Example:
        >>> from setreach import LinearSystem, Polytope, SetTheoreticMPC
        >>> plant, X = LinearSystem([[1.2]], [[1.0]]), Polytope.box([-5], [5])
        >>> SetTheoreticMPC(plant, X, 0.2 * X, 3).simulate(plant, [1.0], steps=4)
        Run(steps=4, first_index=2, steps_to_terminal=2)
    """

    x: Array
    """The states or the outputs, one more than there are inputs; of a loop, just as many."""
    u: Array
    """The inputs."""
    w: Array
    """The disturbances, one between each state and the next."""
    index: Indices | None
    """The set index of each state; None if the controller has no numbered sets, and of a loop."""
    guaranteed: Mask | None
    """Of a loop, whether each step was guaranteed; else None."""
    measured: Array
    """The values of the controller's measured inputs, with a row for each of `u`."""
    controller: Controller
    """The controller that made the run."""

    def __init__(
        self,
        controller: Controller,
        x: Array,
        u: Array,
        w: Array,
        index: Indices | None,
        guaranteed: Mask | None = None,
        measured: Array | None = None,
    ) -> None:
        self._assign(measured=np.zeros((len(u), 0)) if measured is None else measured)
        self._assign(controller=controller, x=x, u=u, w=w, index=index, guaranteed=guaranteed)

    @property
    def steps_to_terminal(self) -> int | None:
        """The step at which the state first is in the terminal set; None if it never is."""
        if self.index is None:
            return None
        arrived = np.flatnonzero(self.index == self.controller._family.terminal_index)
        return int(arrived[0]) if len(arrived) else None

    def to_trajectory(self) -> Trajectory:
        """The states and inputs as a log, to save, to validate or to learn from.

        Returns:
            A `Trajectory` with the names of the controller's system. For an `InputOutputSystem` it
            has the sample time of that system's logs, with NaN for the outputs between two steps.

        Example:
            >>> from setreach import LinearSystem, Polytope, SetTheoreticMPC
            >>> plant, X = LinearSystem([[1.2]], [[1.0]]), Polytope.box([-5], [5])
            >>> mpc = SetTheoreticMPC(plant, X, 0.2 * X, horizon=3)
            >>> mpc.simulate(plant, [1.0], steps=4).to_trajectory().n_transitions
            4
        """
        system, sensing = self.controller.system, self.controller._sensing
        names = system.state_names[: sensing.size], system.input_names
        inputs = sensing.steering.all_inputs(self.u, self.measured)
        return trajectory_of(*sensing.as_logged(self.x, inputs), names)

    def __repr__(self) -> str:
        if self.guaranteed is not None:
            return f"Run(steps={len(self.u)}, guaranteed={self.guaranteed.sum()})"
        if self.index is None:
            return f"Run(steps={len(self.u)})"
        return (
            f"Run(steps={len(self.u)}, first_index={self.index[0]}, "
            f"steps_to_terminal={self.steps_to_terminal})"
        )

    def plot(self, ax: Sequence[Axes] | None = None, **style: Any) -> Any:
        """Draw the states and the inputs with their limits, and the index if there is one.

        Under `dU` the moves are drawn too, and so are any measured inputs. The steps of a loop
        that were not guaranteed are shaded.

        Args:
            ax: One axes for each of these. By default a new figure is made, in which signals of
                unlike sizes get panels of their own.
            style: The keywords of a matplotlib line.

        Returns:
            One axes for each of these. Passed to the next plot, they stand for all the panels.

        Raises:
            DimensionError: If `ax` does not have one axes for each panel.

        Example:
            >>> from setreach import LinearSystem, Polytope, SetTheoreticMPC
            >>> plant, X = LinearSystem([[1.2]], [[1.0]]), Polytope.box([-5], [5])
            >>> mpc = SetTheoreticMPC(plant, X, 0.2 * X, horizon=3)
            >>> len(mpc.simulate(plant, [1.0], steps=4).plot())
            3
        """
        from ..plotting.signals import plot_run

        return plot_run(self, ax, **style)

    def animate(self, dims: Dims | None = None, *, interval: int = 400) -> Animation:
        """The run moving through the controller's sets.

        Args:
            dims: One to three states; by default the first two.
            interval: The milliseconds for each step.

        Returns:
            An animation that plays as the last line of a notebook cell, and has matplotlib's
            ``save``.

        Raises:
            DataError: If `interval` is not positive.

        Example:
            >>> from setreach import LinearSystem, Polytope, SetTheoreticMPC
            >>> plant, X = LinearSystem([[1.2]], [[1.0]]), Polytope.box([-5], [5])
            >>> mpc = SetTheoreticMPC(plant, X, 0.2 * X, horizon=3)
            >>> film = mpc.simulate(plant, [1.0], steps=2).animate()
            >>> "<script" in film.to_jshtml()
            True
        """
        from ..plotting.animation import animate_run

        return animate_run(self, dims, interval=interval)


def simulate(
    controller: Controller,
    plant: Plant,
    x0: ArrayLike,
    steps: int,
    disturbance: str | ArrayLike,
    rng: Seed,
    previous: ArrayLike | None,
    measured: ArrayLike | None,
) -> Run:
    """See `Controller.simulate`."""
    sensing = controller._sensing
    steering = controller._steering
    n = controller.system.n_states
    m = controller.U.dim
    p = controller.X.dim  # of a stacked past, only these first entries are outputs
    plant = plant.nominal if isinstance(plant, InputOutputSystem) else plant
    _check_plant(plant, n, controller.system.n_inputs)
    steps = as_count(steps, "steps")
    limits.require("entries", (steps + 1) * max(n, m), "A run of this length", "take fewer steps")
    known = _measured_inputs(steering, measured, steps)
    x = np.empty((steps + 1, sensing.n_states))
    u = np.empty((steps, m))
    index = np.empty(steps + 1, dtype=np.intp)
    first = as_vector(x0, "x0")
    if len(first) == sensing.n_states:
        x[0] = sensing.checked_state(first, previous)
    else:
        last = None if previous is None else as_vector(previous, "previous", m)
        x[0] = sensing.at_rest(as_vector(first, "x0", p), controller.U, last, known[0])

    rng = as_rng(rng)
    nominal = controller.system.nominal
    W = (plant.W if p == n else plant.W[:p]) if isinstance(plant, LinearSystem) else None
    w = _disturbances(disturbance, W, steps, p, rng)
    # The nominal model describes the measured state, so its W has the sensor noise in it already.
    V = None if plant is nominal else sensing.V
    kind = disturbance if isinstance(disturbance, str) else "uniform"
    v = _disturbances(kind, V, steps + 1, n, rng)

    def step(state: Array, applied: Array) -> Array:
        if isinstance(plant, LinearSystem):
            return as_vector(plant.step(state, applied), "The plant's next state", n)
        following = as_vector(plant(state[:p].copy(), applied.copy()), "The plant's next state", p)
        return following if p == n else np.append(following, nominal.step(state, applied)[p:])

    with Progress("Simulating", steps, cheaper="use a shorter horizon") as progress:
        for k in range(steps + 1):
            sensed = np.append(x[k, :n] + v[k], x[k, n:])
            found = controller._step_under(known[k])(sensed)
            if found is None and k:
                has_jumped = (known[k] != known[k - 1]).any()
                raise _left_domain(controller, k, sensed[:p], has_jumped)
            if found is None:
                raise controller._outside_domain(sensed)
            index[k], applied = found
            if k < steps:
                u[k] = applied
                following = step(x[k, :n], steering.all_inputs(applied, known[k]))
                x[k + 1] = np.append(following, applied if steering.is_extended else [])
                x[k + 1, :p] += w[k]
                progress.advance()
    numbered = index if controller._family.has_index else None
    return Run(controller, x[:, :p], u, w, numbered, None, known[:steps])


def _measured_inputs(steering: Steering, measured: ArrayLike | None, steps: int) -> Array:
    """One row for each step, and the last again for the state at the end."""
    q = len(steering.measured)
    if measured is None or not q or np.size(measured) == q:
        return np.tile(steering.checked_measured(measured), (steps + 1, 1))
    rows = _one_row_a_step(measured, "measured", steps, q)
    return np.vstack([rows, rows[-1:] if steps else steering.usual])


def _one_row_a_step(rows: ArrayLike, name: str, steps: int, size: int) -> Array:
    given, single = as_points(rows, name, size)
    if len(given) < steps and not single:
        raise DimensionError(
            f"{name} has {len(given)} rows, but the run has {steps} steps: pass one row a step, or "
            "one vector for all."
        )
    return np.tile(given, (steps, 1)) if single else given[:steps]


def _check_plant(plant: object, n: int, m: int) -> None:
    if isinstance(plant, LinearSystem):
        if (plant.n_states, plant.n_inputs) != (n, m):
            raise DimensionError(
                f"The plant has {plant.n_states} states and {plant.n_inputs} inputs, but the "
                f"controller has {n} and {m}: pass the plant that it was designed for."
            )
    elif isinstance(plant, UncertainSystem) or not callable(plant):
        raise TypeError(
            "plant must be a LinearSystem or a function (x, u) -> next state; for a model set, "
            "pass system.nominal."
        )


def _left_domain(
    controller: Controller, step: int, x: Array, has_jumped: bool
) -> OutsideDomainError:
    # Only a controller that has a guarantee can blame the plant.
    why = controller._caveat or f"That can only happen if {controller._sensing.why_lost}."
    if has_jumped:
        why = "No plan answers this jump of the measured inputs: the loop from start() goes on."
    return OutsideDomainError(
        f"The state left the controller's domain at step {step}, at {x}. {why}"
    )


def _disturbances(
    kind: str | ArrayLike, W: ConvexSet | None, steps: int, n: int, rng: np.random.Generator
) -> Array:
    if not isinstance(kind, str):
        return _one_row_a_step(kind, "disturbance", steps, n)
    as_choice(kind, "disturbance", ("uniform", "vertex", "none"))
    if W is None or kind == "none" or not steps:
        return np.zeros((steps, n))
    if kind == "uniform":
        return W.sample(steps, rng)
    return _random_vertices(form_of(W), steps, rng)


def _random_vertices(W: Form, count: int, rng: np.random.Generator) -> Array:
    """Vertices of W along random directions, whitened so that a thin W shows all its vertices."""
    zonotope = as_zonotope(W)
    rank = W.frame.rank
    spread = (W.frame.basis if zonotope is None else zonotope.G) / W.units[:, None]
    axes, lengths, _ = np.linalg.svd(spread, full_matrices=False)
    axes = axes[:, :rank] * spread.any(axis=1, keepdims=True)
    # Round-off picks the axes of a round set, but this product is the same for any choice of them.
    whitening = axes / lengths[:rank] @ axes.T
    return W.maximize(rng.normal(size=(count, W.dim)) @ whitening / W.units)[1]


def input_signals(run: Run) -> dict[str, tuple[Array, Sequence[str], Array]]:
    """For plots: the values, the names and the limits of each kind of input that a run has."""
    steering = run.controller._steering
    signals: dict[str, tuple[Array, Sequence[str], Array]] = {}
    signals["inputs"] = run.u, steering.names, np.array(run.controller.U.bounds())
    if steering.dU is not None:
        moves = np.diff(run.u, axis=0, prepend=np.nan)
        names = [f"Δ{name}" for name in steering.names]
        signals["moves"] = moves, names, np.array(steering.dU.bounds())
    if len(steering.measured):
        no_limits = np.full((2, len(steering.measured)), np.inf)
        signals["measured"] = run.measured, steering.measured_names, no_limits
    return signals
