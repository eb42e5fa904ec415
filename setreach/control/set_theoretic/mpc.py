"""The set-theoretic model predictive controller."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from ...errors import DataError, InfeasibleError
from ...numerics.arguments import as_choice, as_count, as_matrix, as_weight
from ...numerics.arrays import Array, read_only
from ...runtime.budget import Progress
from ...sets import ConvexSet, Zonotope
from ...systems import InputOutputSystem, UncertainSystem
from ..controller import Controller
from ..design.redundant_inputs import with_minimum_norm_steady_input
from ..design.state_boxes import narrowing_in_words
from ..diagnosis import explained, warn_if_wide, widest_cause
from ..loop import RunningLaw
from ..problem import MOST_POLYTOPE_STATES, Problem, require_facets
from ..saved import Saved
from .lifted import LiftedFamily
from .polytope import PolytopeFamily
from .rosc import RoscFamily, RoscOptions
from .settling import Settling, with_riccati_weight
from .zonotope import ZonotopeFamily

METHODS: dict[str, type[RoscFamily]] = {
    "polytope": PolytopeFamily,
    "zonotope": ZonotopeFamily,
    "lifted": LiftedFamily,
}

_GIVEN_WIDE = "The cause is the `terminal` that was passed: leave it out to have a small one found."


class SetTheoreticMPC(Controller):
    """The set-theoretic MPC of Attar and Lucia (2023), their Algorithm 1.

    It keeps x in X and u in U for every model and disturbance of `system`. Offline it builds the
    robust one-step controllable (ROSC) sets T^0, ..., T^horizon, where every state of T^j has an
    input that leads into T^(j-1). Online, ``mpc(x)`` finds the state's set and the cheapest such
    input, so the state reaches the terminal set within `horizon` steps and stays there.

    The arguments come back as attributes, with the defaults filled in.

    Args:
        system: A `LinearSystem`, `UncertainSystem`, `DataDrivenSystem` or `InputOutputSystem`. For
            the last, X, Q, the set point and `band` are in outputs, and the sets are in the stacked
            past.
        X: The state constraints, bounded and with an interior.
        U: The input constraints, likewise.
        horizon: The number of sets beyond the terminal one. By default it grows until the domain
            stops growing, within a fixed amount of work; a warning says if that ran out.
        terminal: The set T^0. By default a small invariant set about the set point is found.
        K: The gain, for u = -K x about the set point, from which the terminal set is found and by
            which the lifted method tightens. By default the best of several LQR gains.
        setpoint: The state to steer to; the origin by default.
        method: ``"polytope"`` (exact, few states), ``"zonotope"`` (the paper), ``"lifted"`` (many
            states), or ``"auto"``: polytopes up to three states and lifted sets beyond, or
            zonotopes if there is a template. Without a horizon, three states get lifted sets too.
        template: For zonotopes, the generator directions of the augmented sets, with one row for
            each state and input. A column's length is its weight in the paper's Lemma 3. By default
            they are taken from the dynamics.
        Q: The weight on the state's distance from the set point. With it, the law is LQR where no
            constraint binds, and without noise the state converges to the set point. By default it
            is zero, and the law spends the least input, as in the paper.
        R: The weight on the input's distance from `steady_input`. The default is the identity,
            which weighs several inputs in their own units.
        progress: Whether to show a progress bar; by default only after a couple of seconds.

    Raises:
        InfeasibleError: If no terminal set is found, or the given one cannot be reached or held.
        LimitError: If the plant is too large for the method, or one set takes longer than the
            limit ``seconds``.
        DataError: If X or U is unbounded or flat, or a weight is not positive semidefinite.
        InexactError: If X or U is curved, as an ellipsoid is.

    Warns:
        UserWarning: If `band` spans over half of an axis of X, or no input holds the set point.

    Example:
        >>> from setreach import LinearSystem, Polytope, SetTheoreticMPC
        >>> plant = LinearSystem([[1.2]], [[1.0]], Polytope.box([-0.1], [0.1]))
        >>> X, U = Polytope.box([-5], [5]), Polytope.box([-1], [1])
        >>> mpc = SetTheoreticMPC(plant, X, U, horizon=6)
        >>> mpc.simulate(plant, [2.0], steps=5, rng=0).index
        array([4, 3, 2, 1, 0, 0])
    """

    saved_as = "controller"

    horizon: int
    """The index of the last set."""
    method: str
    """The method that was used; never ``"auto"``."""
    sets: Sequence[ConvexSet]
    """The ROSC sets T^0, ..., T^horizon."""
    augmented: Sequence[ConvexSet | None]
    """``augmented[j]`` is Ξ^j, the pairs (x, u) that lead into T^(j-1). Entry 0 is None."""
    terminal: ConvexSet
    """T^0."""
    terminal_index: int
    """The set that the state ends up in and never leaves; 0 unless T^0 is not inside T^1."""
    simplified: tuple[int, ...]
    """The indices of the polytopes that had too many facets and were replaced by inner ones."""
    steady_input: Array
    """The input in U that comes closest to holding the set point; of several, the least."""
    Q: Array
    """The weight on the state."""
    P: Array
    """The weight on the nominal next state in each step's cost: Riccati's for Q and R."""
    R: Array
    """The weight on the input."""

    def __init__(
        self,
        system: UncertainSystem,
        X: ConvexSet,
        U: ConvexSet,
        horizon: int | None = None,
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
        require_facets(X=X, U=U)
        super().__init__(system, X, U, setpoint)
        n = system.n_states
        m = system.n_inputs
        Q = np.zeros((n, n)) if Q is None else self._sensing.weight(Q)
        R = np.eye(m) if R is None else as_weight(R, "R", m)
        problem = Problem.of(system, self._X, U, self._setpoint, Q, R)
        problem = with_minimum_norm_steady_input(problem)
        problem = with_riccati_weight(problem) if Q.any() else problem  # the P of (S6)
        methods = _methods_to_try(method, n, template is not None, horizon is not None)
        options = RoscOptions(
            problem,
            None if horizon is None else as_count(horizon, "horizon", 1),
            None if terminal is None else _checked_terminal(problem, terminal),
            None if K is None else problem.dynamics.checked_gain(K),
            None if template is None else _checked_template(template, n + m),
        )

        # `explained` changes no result. It tries the `plain` design to tell why this one failed or
        # has a wide terminal set, which depends on neither the horizon nor the weights.
        plain = partial(SetTheoreticMPC, horizon=1, setpoint=setpoint)
        tuning = {"K": K, "terminal": terminal, "template": template}
        tuning["method"] = None if method == "auto" else method
        is_default = terminal is None and K is None
        with explained(self, plain, tuning, is_default=is_default):
            family, method = _build_family(options, methods, progress)  # (S1) to (S4)
            if terminal is None:
                problem.warn_of_drift()
            self._adopt(family, method, family.K)
        if not (is_default and isinstance(system, InputOutputSystem)):  # that has been explained
            cause = self._cause_of_width if terminal is None else lambda _: _GIVEN_WIDE
            warn_if_wide(self.band, X, system.state_names, "terminal set", cause)

    def _cause_of_width(self, axis: int) -> str:
        return widest_cause(self._problem, self._gain, self._rosc.model_error(), axis)

    def _adopt(self, family: RoscFamily, method: str, K: Array | None) -> None:
        problem = family.problem
        self._problem = problem
        self._rosc = family
        self._gain = K
        self._assign(
            horizon=len(family.sets) - 1,
            method=method,
            sets=family.sets,
            augmented=family.augmented,
            terminal=family.sets[0],
            terminal_index=family.terminal_index,
            simplified=family.simplified,
            steady_input=problem.resting_input,
            Q=problem.Q[: self.X.dim, : self.X.dim],
            P=problem.full_objective.P,
            R=problem.R,
        )

    @property
    def K(self) -> Array | None:
        """The terminal gain; an LQR gain if none was needed, and None if there is none."""
        with suppress(InfeasibleError):
            return read_only(self.system.lqr() if self._gain is None else self._gain)
        return None

    @property
    def domain(self) -> ConvexSet:
        """The last set. Inner zonotopes need not be nested, so earlier ones may reach beyond it."""
        return self.sets[-1]

    @property
    def band(self) -> ConvexSet:
        """The set at `terminal_index`, which the state reaches and never leaves."""
        return self._sensing.seen(self.sets[self.terminal_index])

    def index(self, x: ArrayLike) -> int | None:
        """The set membership index j_k of Algorithm 1.

        Args:
            x: A state.

        Returns:
            The smallest j >= `terminal_index` with x in ``sets[j]``, or None if there is none.

        Raises:
            DimensionError: If the state has the wrong length.

        Example:
            >>> from setreach import LinearSystem, Polytope, SetTheoreticMPC
            >>> plant, X = LinearSystem([[1.2]], [[1.0]]), Polytope.box([-5], [5])
            >>> mpc = SetTheoreticMPC(plant, X, 0.2 * X, horizon=3)
            >>> mpc.index([1.0]), mpc.index([4.0])
            (2, None)
        """
        return self._rosc.index(self._checked_state(x))

    def law(self, x: Array) -> Array | None:
        """The online part of Algorithm 1, for a checked state; None where `index` is None."""
        found = self._rosc.step(x)  # (S5) and (S6)
        return None if found is None else found[1]

    def to_saved(self) -> dict[str, Any]:
        """The arguments, the sets, and every number that the online step uses."""
        own: dict[str, Any] = {"method": self.method, "K": self.K}
        if self._rosc.settling is not None:
            own["settling"] = self._rosc.settling.to_saved()
        return super().to_saved() | own | self._problem.to_saved() | self._rosc.to_saved()

    @classmethod
    def from_saved(cls, saved: Saved) -> SetTheoreticMPC:
        """The controller that `to_saved` described, without its offline phase."""
        mpc = cast(SetTheoreticMPC, super().from_saved(saved))
        problem = Problem.from_saved(mpc.system, mpc._X, mpc.U, saved)
        method = saved["method"].instance(str)
        saved["method"].require(method in METHODS, f"one of {', '.join(METHODS)}")
        K = None if saved["K"].value is None else saved["K"].array(*problem.B.T.shape)
        family = METHODS[method].from_saved(problem, saved)
        if "settling" in saved.instance(dict):
            family.settling = Settling.from_saved(saved["settling"], len(problem.A))
        mpc._adopt(family, method, K)
        return mpc

    def __repr__(self) -> str:
        inner = f", simplified={len(self.simplified)}" if self.simplified else ""
        return (
            f"SetTheoreticMPC({self._sizes}, horizon={self.horizon}, method={self.method!r}{inner})"
        )

    def _facts(self) -> dict[str, str | Sequence[int]]:
        sets = f"0 to {self.horizon}; the state ends in set {self.terminal_index}"
        return {"method": self.method, "sets": sets, "simplified sets": self.simplified}

    @property
    def _family(self) -> RoscFamily:
        return self._rosc

    @property
    def _public_sets(self) -> Sequence[ConvexSet]:
        return self.sets

    def _running_law(self) -> RunningLaw:
        return self._rosc.running_law(self)

    def _domain_advice(self) -> str:
        if box := narrowing_in_words(self._problem, self._X):
            return (
                f"the model error over all of X is too large, so plans of {self.horizon} steps "
                f"stay {box}. More data widen that box, and a longer horizon "
                "enlarges the domain within it."
            )
        return (
            f"no input is guaranteed to bring it to the terminal set in {self.horizon} steps. A "
            "longer horizon or a wider U enlarges the domain, unless no input can keep this state "
            "in X."
        )


def _build_family(
    options: RoscOptions, methods: list[str], progress: bool | None
) -> tuple[RoscFamily, str]:
    """The family of the first method that finds one, and that method."""
    problem = options.problem
    unit = "step" if options.horizon is None else "set"
    for method in methods:
        kind = METHODS[method]
        bar = Progress("Designing", options.horizon, progress, unit=unit, cheaper=kind.cheaper)
        try:
            with bar:
                family = kind.build(options, bar)  # the offline part of Algorithm 1
                if problem.Q.any() and not problem.drifts:
                    family.settling = family.design_settling()
            break
        except InfeasibleError:
            if method == methods[-1]:
                raise
    return family, method


def _methods_to_try(method: str, states: int, has_template: bool, has_horizon: bool) -> list[str]:
    if as_choice(method, "method", ("auto", *METHODS)) != "auto":
        if has_template and not METHODS[method].takes_template:
            raise DataError(
                f'method={method!r} takes no template: drop it, or use method="zonotope".'
            )
        return [method]
    if has_template:
        return ["zonotope"]
    # Hundreds of polytopes in three dimensions take long, but they exist where no gain will do.
    if states == MOST_POLYTOPE_STATES and not has_horizon:
        return ["lifted", "polytope"]
    return ["polytope" if states <= MOST_POLYTOPE_STATES else "lifted"]


def _checked_template(template: ArrayLike | Zonotope, rows: int) -> Array:
    columns = template.generators if isinstance(template, Zonotope) else template
    matrix = as_matrix(columns, "template (one row for each state and input)", rows=rows)
    if not matrix.any():
        raise DataError("The template is zero: pass the directions of the generators as columns.")
    return matrix


def _checked_terminal(problem: Problem, terminal: ConvexSet) -> ConvexSet:
    if problem.dynamics.checked_states(terminal, "terminal").is_empty():
        raise InfeasibleError("The terminal set is empty: leave it out to have one found.")
    if not terminal <= problem.X:
        raise InfeasibleError(
            "The terminal set is not inside X: pass `terminal & X`, or leave it out to have one "
            "found."
        )
    return terminal
