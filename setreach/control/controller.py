"""The set-theoretic model predictive controller."""

from __future__ import annotations

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._value import Value
from ..errors import DataError, InfeasibleError, OutsideDomainError
from ..numerics.arrays import (
    Array,
    Seed,
    as_choice,
    as_count,
    as_matrix,
    as_vector,
    as_weight,
    read_only,
)
from ..reachability.feedback import require_stable
from ..sets import ConvexSet, Polytope, Zonotope
from ..systems import LinearSystem, UncertainSystem
from .lifted_family import LiftedFamily
from .polytope_family import polytope_family, require_few_vertices
from .problem import Family, Problem
from .progress import Progress
from .simulation import Plant, Run, simulate
from .terminal import ROOMY, TIGHT, find_terminal
from .tube import design_tube
from .verification import VerificationReport, verify
from .zonotope_family import require_few_facets, zonotope_family

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ..sets.convex_set import Dims

_MOST_POLYTOPE_STATES = 3


class SetTheoreticMPC(Value):
    """A controller that keeps x in X and u in U for every model and disturbance of `system`.

    Offline it builds the sets T^0, ..., T^horizon, where every state of T^j has an input that
    leads into T^(j-1). Online, ``mpc(x)`` finds the state's set and the cheapest such input, so the
    state reaches the terminal set within `horizon` steps and stays there.

    The arguments come back as attributes, with the defaults filled in. Besides, ``sets[j]`` is T^j,
    ``augmented[j]`` holds the pairs (x, u) that lead into T^(j-1), `terminal_index` names the set
    that is never left, `steady_input` is the input at the set point, and `simplified` lists the
    polytopes that were replaced by inner ones.

    Args:
        system: A `LinearSystem`, `UncertainSystem` or `DataDrivenSystem`.
        X: The state constraints, bounded and with an interior.
        U: The input constraints, likewise.
        horizon: The number of sets beyond the terminal one.
        terminal: The set T^0. By default a small invariant set about the set point is found.
        K: The gain, for u = -K x about the set point, from which the terminal set is found and by
            which the lifted method tightens. By default the best of several LQR gains.
        setpoint: The state to steer to; the origin by default.
        method: ``"polytope"`` (exact, few states), ``"zonotope"`` (the paper), ``"lifted"`` (many
            states), or ``"auto"``: polytopes up to three states and lifted sets beyond, or
            zonotopes if there is a template.
        template: For zonotopes, the generator directions of the sets Xi^j, with one row for each
            state and input. By default they are taken from the dynamics.
        Q: The weight on the nominal next state's distance from the set point; zero by default.
        R: The weight on the input's distance from `steady_input`; the identity by default.
        progress: Whether to show a progress bar; by default only after a couple of seconds.

    >>> from setreach import LinearSystem, Polytope, SetTheoreticMPC
    >>> plant = LinearSystem([[1.2]], [[1.0]], Polytope.box([-0.1], [0.1]))
    >>> mpc = SetTheoreticMPC(plant, Polytope.box([-5], [5]), Polytope.box([-1], [1]), horizon=6)
    >>> mpc.simulate(plant, [2.0], steps=5, rng=0).index
    array([4, 3, 2, 1, 0, 0])
    """

    system: UncertainSystem
    """The plant that the guarantee covers."""
    X: ConvexSet
    """The state constraints."""
    U: ConvexSet
    """The input constraints."""
    horizon: int
    """The index of the last set."""
    method: str
    """The method that was used; never ``"auto"``."""
    sets: Sequence[ConvexSet]
    """T^0, ..., T^horizon."""
    augmented: Sequence[ConvexSet | None]
    """``augmented[j]`` is Xi^j, the pairs (x, u) that lead into T^(j-1). Entry 0 is None."""
    terminal: ConvexSet
    """T^0."""
    terminal_index: int
    """The set that the state ends up in and never leaves; 0 unless T^0 is not inside T^1."""
    simplified: tuple[int, ...]
    """The indices of the polytopes that had too many facets and were replaced by inner ones."""
    setpoint: Array
    """The state to steer to."""
    steady_input: Array
    """The input in U that comes closest to holding the set point."""
    Q: Array
    """The weight on the next state."""
    R: Array
    """The weight on the input."""

    def __init__(
        self,
        system: UncertainSystem,
        X: ConvexSet,
        U: ConvexSet,
        horizon: int,
        *,
        terminal: ConvexSet | None = None,
        K: ArrayLike | None = None,
        setpoint: ArrayLike | None = None,
        method: str = "auto",
        template: ArrayLike | Zonotope | None = None,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        progress: bool | None = None,
    ) -> None:
        if not isinstance(system, UncertainSystem):
            raise TypeError(
                "system must be a LinearSystem, an UncertainSystem or a DataDrivenSystem; got "
                f"{type(system).__name__}. For logs, pass DataDrivenSystem(data, W)."
            )
        n, m = system.n_states, system.n_inputs
        horizon = as_count(horizon, "horizon", 1)
        problem = Problem.of(
            system,
            system._states(X, "X"),
            system._inputs(U),
            np.zeros(n) if setpoint is None else as_vector(setpoint, "setpoint", n),
            as_weight(0.0 if Q is None else Q, "Q", n),
            as_weight(1.0 if R is None else R, "R", m),
        )
        method = _chosen_method(method, n, template is not None)
        columns = None if template is None else _checked_template(template, n + m)
        if method == "zonotope":
            require_few_facets(problem, columns)
        elif method == "polytope":
            require_few_vertices(problem)
        gain = None if K is None else system._gain(K)
        if gain is not None and (terminal is None or method == "lifted"):
            require_stable(problem.A - problem.B @ gain)
        if terminal is not None:
            _check_terminal(system._states(terminal, "terminal"), X)

        family: Family
        is_found = terminal is None
        with Progress(horizon, progress) as bar:
            if method == "lifted":
                terminal, tube = design_tube(problem, terminal, gain, horizon)
                family, gain = LiftedFamily(problem, terminal, tube), tube.K
                bar.advance(horizon)
            else:
                if terminal is None:
                    spread = TIGHT if method == "polytope" else ROOMY
                    rows, gain = find_terminal(problem, gain, spread, bar)
                    terminal = Polytope._of(rows)
                if method == "polytope":
                    family = polytope_family(problem, terminal, horizon, bar)
                else:
                    family = zonotope_family(
                        problem, terminal, horizon, columns, bar, is_invariant=is_found
                    )
        if is_found:
            problem.warn_of_drift()
        self._adopt(problem, family, method, gain)

    def _adopt(self, problem: Problem, family: Family, method: str, K: Array | None) -> None:
        self._problem, self._family = problem, family
        self._assign(
            system=problem.system,
            X=problem.X,
            U=problem.U,
            horizon=len(family.sets) - 1,
            method=method,
            sets=family.sets,
            augmented=family.augmented,
            terminal=family.sets[0],
            terminal_index=family.terminal_index,
            simplified=family.simplified,
            _gain=K,
            setpoint=problem.setpoint,
            steady_input=problem.steady_input,
            Q=problem.Q,
            R=problem.R,
        )

    _gain: Array | None

    @property
    def K(self) -> Array | None:
        """The terminal gain; the LQR gain if none was needed, and None if there is none."""
        with suppress(InfeasibleError):
            return read_only(self.system.lqr() if self._gain is None else self._gain)
        return None

    def __repr__(self) -> str:
        inner = f", simplified={len(self.simplified)}" if self.simplified else ""
        return (
            f"SetTheoreticMPC(states={self.system.n_states}, inputs={self.system.n_inputs}, "
            f"horizon={self.horizon}, method={self.method!r}{inner})"
        )

    def _state(self, x: ArrayLike) -> Array:
        # A plain state skips the general checks, which would take as long as the step itself.
        is_plain = type(x) is np.ndarray and x.dtype == float and x.shape == self.setpoint.shape
        if is_plain and math.isfinite(sum(x.tolist())):  # type: ignore[union-attr]
            return x  # type: ignore[return-value]
        return as_vector(x, "The state", self.system.n_states)

    def index(self, x: ArrayLike) -> int | None:
        """The smallest j >= `terminal_index` with x in ``sets[j]``; None outside the domain."""
        return self._family.index(self._state(x))

    def __call__(self, x: ArrayLike) -> Array:
        """The input for the state x. Raises `OutsideDomainError` where `index` is None."""
        return self._locate_and_move(self._state(x))[1]

    def _locate_and_move(self, x: Array) -> tuple[int, Array]:
        found = self._family.step(x)
        if found is not None:
            return found
        if x not in self.X:
            raise OutsideDomainError(
                f"The state {x} is outside X, so no input is guaranteed: start in X, or widen X."
            )
        raise OutsideDomainError(
            f"The state {x} is outside the controller's domain: no input is guaranteed to bring it "
            f"to the terminal set in {self.horizon} steps. A longer horizon or a wider U enlarges "
            "the domain, unless no input can keep this state in X."
        )

    def simulate(
        self,
        plant: Plant,
        x0: ArrayLike,
        steps: int,
        *,
        disturbance: str | ArrayLike = "uniform",
        rng: Seed = None,
    ) -> Run:
        """Run the closed loop on `plant` from `x0`.

        `plant` is a `LinearSystem`, or a function ``(x, u) -> next state`` that brings its own
        noise. `disturbance` is ``"uniform"`` or ``"vertex"``, drawn from the plant's W, ``"none"``,
        or an array with one row a step.
        """
        return simulate(self, plant, x0, steps, disturbance, rng)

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
        every method it makes closed-loop `runs` (by default at least 24, and one a set) from the
        edges of the sets, under extreme models and disturbances.

        The work is spread over `executor`, if given; the same `rng` gives the same report either
        way. `plant` checks against that model and its W instead of the design's, and `W` against
        another disturbance set.
        """
        return verify(self, runs, rng, executor, plant, W)

    def plot(
        self, *runs: Run, dims: Dims | None = None, ax: Axes | None = None, **style: Any
    ) -> Axes:
        """Draw the family, shaded by index, with `runs` over it; returns the axes.

        ``indices=`` picks the sets, and ``cmap=`` and ``colorbar=`` style them. Of a lifted family,
        only as many sets are drawn as are quick; the colour bar says which.
        """
        from ..plotting import plot_family

        return plot_family(self, runs, dims, ax, **style)


def _chosen_method(method: str, states: int, has_template: bool) -> str:
    as_choice(method, "method", ("auto", "polytope", "zonotope", "lifted"))
    if has_template and method not in ("auto", "zonotope"):
        raise DataError(f'method={method!r} takes no template: drop it, or use method="zonotope".')
    if method != "auto":
        return method
    if has_template:
        return "zonotope"
    return "polytope" if states <= _MOST_POLYTOPE_STATES else "lifted"


def _checked_template(template: ArrayLike | Zonotope, rows: int) -> Array:
    columns = template.generators if isinstance(template, Zonotope) else template
    matrix = as_matrix(columns, "template (one row for each state and input)", rows=rows)
    if not matrix.any():
        raise DataError("The template is zero: pass the directions of the generators as columns.")
    return matrix


def _check_terminal(terminal: ConvexSet, X: ConvexSet) -> None:
    if terminal.is_empty():
        raise InfeasibleError("The terminal set is empty: leave it out to have one found.")
    if not terminal <= X:
        raise InfeasibleError(
            "The terminal set is not inside X: pass `terminal & X`, or leave it out to have one "
            "found."
        )
