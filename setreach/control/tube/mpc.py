"""The tube model predictive controller, and the plans that it shows."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import ArrayLike

from ..._value import Value
from ...errors import DataError, InfeasibleError, LimitError, OutsideDomainError
from ...numerics.arguments import as_array, as_count, as_matrix, as_vector, as_weight
from ...numerics.arrays import Array, Mask
from ...numerics.tolerance import ABSURD
from ...reachability.feedback import spectral_radius
from ...runtime import limits
from ...runtime.budget import Progress, budget
from ...sets import ConvexSet
from ...systems import InputOutputSystem, UncertainSystem, dynamics_of
from ...systems.trajectory import Signals, measured_inputs
from ..controller import Controller, require_system
from ..design.gains import DesignOptions
from ..design.scaled_problem import ScaledProblem
from ..design.state_boxes import narrowing_in_words
from ..diagnosis import TOO_WIDE, explained, warn_if_wide, widest_cause
from ..loop import RunningLaw, fixed_setpoint
from ..problem import NOTICEABLE_OFFSET, Problem, require_facets
from ..saved import Saved
from ..sensing import sensing_of
from ..sizes import state_box
from ..steering import Steering, usual_without_logs
from ..trials import warn
from .design import Design, design_tube
from .qp import Planner
from .running import RunningTracker, RunningTube
from .sets import TubeFamily

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ...sets.convex_set import Dims
    from ..explicit import ExplicitLaw

_NOT_INVARIANT = (
    "The terminal set is not invariant within X and U, so the guarantee is off: a state that has a "
    "plan may lead to one that has none. Leave out `terminal` to have an invariant one found."
)
_NOT_LQR = (
    "The cause is that LQR's gain for Q and R leaves the tube no room, or that there is none. "
    "Under another gain, no band smaller than the domain is proven: change Q and R, or leave "
    "them out."
)


class TubeMPC(Controller):
    """Linear quadratic MPC that keeps its constraints under every model and disturbance.

    At each step it minimises the sum over k < `horizon` of x'Qx + u'Ru, plus x'Px at the end, all
    about the set point. The constraints along the plan are tightened by what the gain K leaves of
    the disturbances and the model error, and the plan ends in an invariant set (Chisci, Rossiter
    and Zappa, 2001). Without noise it is ordinary constrained MPC. With `tracking`, the steady
    state is a variable of the plan (Limon et al., 2008), so the set point may jump at any step.

    Of several inputs in U with the same effect, the least by R is applied, so opposed actuators do
    not fight. If the model error over all of X leaves the tube no room, plans stay in a part of X.

    The arguments come back as attributes, with the defaults filled in.

    Args:
        system: A `LinearSystem`, `UncertainSystem`, `DataDrivenSystem` or `InputOutputSystem`. For
            the last, X, Q, the set point, `band` and plans are in outputs, while P, K, `terminal`
            and `domain` are in the stacked past. The default set point is then the middle of X.
        X: The state constraints, with an interior. It may be unbounded if the model is known.
        U: The input constraints, likewise. An `InputOutputSystem` needs them bounded.
        horizon: The number of inputs in a plan.
        Q: The weight on the state: a matrix, its diagonal or a number. It may be semidefinite.
        R: The weight on the input. A weight that is left out is diagonal in units of X or U, and of
            a size that gives a narrow `band`.
        P: The weight on the last state; by default the solution of Riccati's equation.
        K: The tube's gain, for u = -K x about the set point. By default it is LQR's for Q and R,
            or another where that leaves no room within X and U.
        terminal: The set that plans end in; by default the largest invariant one. One that is not
            invariant, such as X, works with a warning that the guarantee is off. Given this and
            P, the plant need not be stabilisable, so a state may hold a reference.
        setpoint: The state to steer to; the origin by default. NaN leaves a state free. One that
            cannot be held gives the nearest that can, as Q measures distance.
        tracking: Whether the set point may be changed in each call.
        dU: The allowed moves u[k] - u[k-1], with zero in the interior. They are as hard as U.
        dR: The weight on the moves. If R is left out too, it is chosen for limited moves, and for
            tracking on an `InputOutputSystem`; otherwise it is zero. With `dU` or `dR`, the state
            of P, K, `terminal` and `domain` ends in the last input, unless a stacked past holds it.
        measured: The names or numbers of the inputs that are measured and not steered; by default
            the system's own. U, R, `dU` and all results cover the others. It needs `tracking`.
        progress: Whether to show a progress bar; by default only after a couple of seconds.

    Raises:
        InfeasibleError: If no gain stabilises the plant, the tube does not fit into X and U, or a
            fixed set point is outside X.
        DataError: If X or U is flat or unbounded where it must not be, a weight is not positive
            semidefinite, or `terminal` is given together with `tracking`. Also if `dU` lacks zero
            in its interior, or `measured` names no input.
        LimitError: If the horizon is too long, or the closed loop is too slow for its series.
        InexactError: If X, U or `terminal` is curved, as an ellipsoid is.

    Warns:
        UserWarning: If `band` spans over half of an axis of X, or the set point cannot be held.

    Example:
        >>> from setreach import LinearSystem, Polytope, TubeMPC
        >>> plant = LinearSystem([[1.2]], [[1.0]], Polytope.box([-0.1], [0.1]))
        >>> X, U = Polytope.box([-5], [5]), Polytope.box([-1], [1])
        >>> mpc = TubeMPC(plant, X, U, horizon=10, Q=1, R=1)
        >>> mpc([0.5]).round(3), mpc([3.0])
        (array([-0.397]), array([-1.]))
        >>> mpc.band.bounds()[1].round(2)
        array([0.17])
    """

    saved_as = "tube_mpc"

    horizon: int
    """The number of inputs in a plan."""
    tracking: bool
    """Whether the set point may be changed in each call."""
    Q: Array
    """The weight on the state."""
    R: Array
    """The weight on the input."""
    dR: Array
    """The weight on the moves of the input."""
    dU: ConvexSet | None
    """The allowed moves, if they are limited."""
    measured: tuple[str, ...]
    """The names of the inputs that are measured and not steered."""
    P: Array
    """The weight on the last state of a plan."""
    K: Array
    """The tube's gain."""
    steady_state: Array
    """The state that is held: the set point, or the nearest that can be held."""
    steady_input: Array
    """The input that holds it; of several with the same effect, the least."""

    def __init__(
        self,
        system: UncertainSystem,
        X: ConvexSet,
        U: ConvexSet,
        horizon: int,
        *,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        P: ArrayLike | None = None,
        K: ArrayLike | None = None,
        terminal: ConvexSet | None = None,
        setpoint: ArrayLike | None = None,
        tracking: bool = False,
        dU: ConvexSet | None = None,
        dR: ArrayLike | None = None,
        measured: Signals | None = None,
        progress: bool | None = None,
    ) -> None:
        require_facets(X=X, U=U, terminal=terminal, dU=dU)
        self._constrain(_steering(system, measured, dU, dR, tracking), X, U, None)
        if len(self._steering.measured) and not hasattr(system, "data"):
            usual = usual_without_logs(self._steering, self._X, U)
            self._constrain(_steering(system, measured, dU, dR, tracking, usual), X, U, None)
        plant = self._steering.plant
        n = plant.n_states
        m = plant.n_inputs
        wanted, named = self._steady_state_guess(setpoint)
        terminal = None if terminal is None else self._sensing.terminal(terminal, U)
        options = DesignOptions(
            as_count(horizon, "horizon", 1),
            None if Q is None else self._sensing.weight(Q),
            None if R is None else as_weight(R, "R", m),
            None if dR is None else as_weight(dR, "dR", m),
            None if P is None else self._sensing.terminal_weight(P),
            None if K is None else self._checked_gain(K),
            terminal,
            named,
            bool(tracking),
        )
        _check_options(options, n, m)
        problem = _problem(plant, self._X, U, wanted, options)
        problem.require_stabilising(options.K)

        # `explained` changes no result. It tries the `plain` design to word errors and warnings.
        plain = partial(TubeMPC, horizon=horizon, setpoint=setpoint, tracking=tracking)
        plain = partial(plain, dU=dU, measured=self._steering.measured.tolist())
        tuning = {"Q": Q, "R": R, "dR": dR, "P": P, "K": K, "terminal": terminal}
        is_default = K is None and P is None and terminal is None
        with explained(self, plain, tuning, is_default=is_default):
            cheaper = "pass Q, R and K, and as X a set with fewer facets"
            with Progress("Designing", None, progress, cheaper=cheaper) as bar:
                self._assign(setpoint=problem.shown(wanted))
                model, tube = design_tube(problem, options, bar)  # (T1) to (T7)
                self._setpoint = np.where(named, wanted, model.problem.setpoint)
                self._assign(setpoint=problem.shown(self._setpoint))
                given = options.Q, options.R, options.dR, options.P, options.K
                self._build_qp(model, tube, terminal, named, given)  # (T8) to (T10)
            if terminal is not None and self.domain.is_empty():
                raise problem.infeasible(
                    "No plan ends in this terminal set under every model and disturbance. Pass a "
                    "larger one, or leave it out to have one found."
                )

        # The design is done. The rest only warns.
        if not tube.invariant:
            warnings.warn(_NOT_INVARIANT, stacklevel=2)
        if setpoint is not None or not tracking:
            self._warn_of_offset(problem)
        if tracking and (box := narrowing_in_words(model.problem, self._X)):
            warnings.warn(
                "The model error over all of X is too large, so set points are only followed "
                f"{box}. More data widen that box.",
                stacklevel=2,
            )
        if is_default and isinstance(system, InputOutputSystem):  # that has been explained
            return
        if is_default and not self._sets.converges:
            warn_if_wide(self.band, X, system.state_names, "band", lambda _: _NOT_LQR)
        elif tube.invariant and spectral_radius(self._planner.A_K) < 1:
            # A given terminal set needs no end to the gain's series, so that limit is passed over.
            with budget("Sizing the band", cheaper), suppress(LimitError):
                if self._may_be_wide():
                    name = "band" if self._sets.converges else "tube"
                    limit_set = self._sets.limit_set
                    warn_if_wide(limit_set, X, system.state_names, name, self._cause_of_width)

    def _checked_gain(self, K: ArrayLike) -> Array:
        """K on the law's state. One on the system's own state passes over the last input."""
        steering = self._steering
        m = len(steering.steered)
        if steering.is_extended and as_array(K, "K").size == m * self.system.n_states:
            return steering.extended(as_matrix(K, "K", m, self.system.n_states).T).T
        return dynamics_of(steering.plant).checked_gain(K)

    def _may_be_wide(self) -> bool:
        """A cheap bound, which spares most designs from building their band."""
        widths = self._sets.outer_widths()[: self.X.dim]
        V = self._sensing.V
        noise = 0.0 if V is None else np.ptp(V.bounds(), axis=0)
        return bool((widths + noise > TOO_WIDE * np.ptp(self.X.bounds(), axis=0)).any())

    def _cause_of_width(self, axis: int) -> str:
        model = self._planner.model
        cause = widest_cause(model.problem, self._sets.K, model.error, axis)
        return cause + " A loop's estimate of the load widens it further." * self.tracking

    def _build_qp(
        self,
        model: ScaledProblem,
        tube: Design,
        terminal: ConvexSet | None,
        named: Mask,
        given: Sequence[Any],
    ) -> None:
        """Set the planner and attributes. `given` is the user's Q, R, dR, P and K, or Nones."""
        self._planner = Planner(model, tube, self._inputs)
        self._sets = TubeFamily(self._planner, terminal, named)
        self._named = named
        self._given_terminal = terminal
        self._caveat = None if tube.invariant else _NOT_INVARIANT
        of_states, of_inputs = (np.outer(sizes, sizes) for sizes in (model.units, model.radius))
        weights = tube.Q / of_states, tube.R / of_inputs, tube.dR / of_inputs, tube.P / of_states
        chosen = *weights, self._sets.K
        Q, R, dR, P, K = (b if a is None else a for a, b in zip(given, chosen, strict=True))
        self._assign(
            Q=Q[: self.X.dim, : self.X.dim],
            R=R,
            dR=dR,
            dU=self._steering.dU,
            measured=self._steering.measured_names,
            P=P,
            K=K,
            horizon=self._planner.horizon,
            tracking=bool(tube.basis.size),
            steady_state=model.problem.shown(model.problem.setpoint),
            steady_input=self._planner.allocated(model.problem.steady_input),
        )

    def _warn_of_offset(self, problem: Problem) -> None:
        model = self._planner.model
        tube = self._planner.design
        noticeable = NOTICEABLE_OFFSET * problem.shown(model.units)
        is_off = np.abs(self.steady_state - self.setpoint) > noticeable
        is_cramped = (tube.steady_bounds <= NOTICEABLE_OFFSET).any()
        # A learnt model may miss the set point by no more than its own uncertainty explains.
        if (is_off & (self.Q.diagonal() > 0)).any() and (is_cramped or problem.drifts):
            room = " with room for the disturbances" if is_cramped else ""
            held = ", ".join(f"{value:.4g}" for value in self.steady_state.round(12) + 0.0)
            warn(
                f"No input in U holds the set point {self.setpoint}{room}, so the state is steered "
                f"to [{held}], the nearest that can be held. Choose that as the setpoint, or give "
                "NaN for the states that do not matter.",
                stacklevel=3,
            )

    @property
    def domain(self) -> ConvexSet:
        """The states that have a plan. It is the same for every set point, and is never listed."""
        return self._sets.sets[0]

    @property
    def terminal(self) -> ConvexSet:
        """The set that plans end in. With tracking, it covers every steady state."""
        return self._sets.terminal

    @property
    def band(self) -> ConvexSet:
        """A set that the state converges to under every model and disturbance.

        It is the smallest invariant set of the gain K about `steady_state`, to within 1%. The proof
        needs K and P to be LQR's, and a given terminal set to be invariant under K. Otherwise no
        set smaller than `domain` is known to hold the state, and that is given. With `tracking` it
        also holds the same set for a loop, whose estimate of the load follows the noise. That part
        of the proof assumes that no limit binds there.

        Raises:
            InfeasibleError: If the terminal set is not invariant, so that nothing is promised.
        """
        if self._caveat is not None:
            raise InfeasibleError(f"There is no band. {self._caveat}")
        return self._sets.band

    def law(self, x: Array) -> Array | None:
        """The first input of the best plan from a checked state; None if there is no plan."""
        return self._planner.input(x)

    def __call__(
        self,
        x: ArrayLike,
        setpoint: ArrayLike | None = None,
        *,
        previous: ArrayLike | None = None,
        measured: ArrayLike | None = None,
    ) -> Array:
        """The input for the state `x`. The controller remembers nothing between calls.

        Args:
            x: The measured state.
            setpoint: With `tracking`, the set point for this call. NaN leaves a state free.
            previous: The last input, which `dU` and `dR` need unless `x` holds it.
            measured: The present values of the measured inputs, which are taken to stay.

        Returns:
            An input in U.

        Raises:
            OutsideDomainError: If the state has no plan.
            DataError: If the state is not finite, a set point is given without `tracking`, or
                `previous` or `measured` is missing.

        Example:
            >>> from setreach import LinearSystem, Polytope, TubeMPC
            >>> plant, X = LinearSystem([[0.5]], [[1.0]]), Polytope.box([-5], [5])
            >>> TubeMPC(plant, X, 0.4 * X, 5, tracking=True)([2.0], setpoint=[2.0]).round(6)
            array([1.])
        """
        return self._input(self._checked_state(x, previous), self._aim(setpoint, measured))

    def _input(self, state: Array, aim: Array) -> Array:
        u = self._planner.input(state, aim)  # (T11)
        if u is None:
            raise self._outside_domain(state)
        return u

    def filter(
        self,
        x: ArrayLike,
        u: ArrayLike,
        *,
        previous: ArrayLike | None = None,
        measured: ArrayLike | None = None,
    ) -> Array:
        """A safety filter, as `Controller.filter` describes it. Its input keeps `dU` too.

        Args:
            x: The measured state.
            u: The proposed input, from any other controller. It need not lie in U.
            previous: The last input, which `dU` and `dR` need unless `x` holds it.
            measured: The present values of the measured inputs, which are taken to stay.

        Returns:
            An input in U.

        Raises:
            OutsideDomainError: If no input is guaranteed from this state.
            DataError: If the state or the proposal is not finite.

        Example:
            >>> from setreach import LinearSystem, Polytope, TubeMPC
            >>> plant, X = LinearSystem([[0.5]], [[1.0]]), Polytope.box([-5], [5])
            >>> TubeMPC(plant, X, X, 5, dU=X / 10).filter([0.0], [2.0], previous=[0.2]).round(6)
            array([0.7])
        """
        state = self._checked_state(x, previous)
        aim = self._aim(None, measured)
        proposed = as_vector(u, "u", self.U.dim)
        return self._sets.filtered(state, proposed, self._input(state, aim), aim)

    def plan(
        self,
        x: ArrayLike,
        setpoint: ArrayLike | None = None,
        *,
        previous: ArrayLike | None = None,
        measured: ArrayLike | None = None,
    ) -> Plan:
        """The whole prediction from the state `x`, of which ``mpc(x)`` is the first input.

        Args:
            x: The measured state.
            setpoint: With `tracking`, the set point for this call.
            previous: The last input, which `dU` and `dR` need unless `x` holds it.
            measured: The present values of the measured inputs, which are taken to stay.

        Returns:
            The states, the inputs, the cost and the tube.

        Raises:
            OutsideDomainError: If the state has no plan.

        Example:
            >>> from setreach import LinearSystem, Polytope, TubeMPC
            >>> plant = LinearSystem([[1.0]], [[1.0]], Polytope.box([-0.1], [0.1]))
            >>> X, U = Polytope.box([-5], [5]), Polytope.box([-1], [1])
            >>> TubeMPC(plant, X, U, horizon=4).plan([3.0]).tube[1].bounds()
            (array([1.9]), array([2.1]))
        """
        state = self._checked_state(x, previous)
        found = self._planner.plan(state, self._aim(setpoint, measured))
        if found is None:
            raise self._outside_domain(state)
        return Plan(self, *found)

    def to_explicit(self) -> ExplicitLaw:
        """The same law as a table of regions, which needs no solver and can be written as C.

        Returns:
            A piecewise affine law with `regions`, `plot` and `export_c`.

        Raises:
            LimitError: If there are too many regions to find within the limit ``seconds``.
            DataError: With ``tracking=True``, since the table is for one set point.
            InfeasibleError: If the domain has no interior.
            SolverError: If round-off defeats the proof that the regions tile the domain.

        Example:
            >>> from setreach import LinearSystem, Polytope, TubeMPC
            >>> plant, X = LinearSystem([[1.2]], [[1.0]]), Polytope.box([-4], [4])
            >>> TubeMPC(plant, X, X / 4, horizon=1, Q=1, R=1).to_explicit()
            ExplicitLaw(states=1, inputs=1, regions=3)
        """
        from ..explicit import ExplicitLaw

        return ExplicitLaw(self)

    def export_c(
        self, folder: str | os.PathLike[str], name: str, precision: str = "double"
    ) -> tuple[Path, Path]:
        """Write the loop of `start` as ``name.h`` and ``name.c``, in C99 with no allocation.

        They define the struct ``name_loop``, which holds all memory, ``name_start`` and
        ``name_step``. A step always writes an input in U, and returns 1 if it is guaranteed. The
        header lists the signals, and the flash, RAM and work that the loop needs.

        Args:
            folder: Where to write. It is created if it is missing. Files of these names are
                replaced, and stay as they were if the export fails.
            name: A C identifier that is no keyword of C or C++.
            precision: The type of the signals and the QPs. ``"float"`` halves the memory, and gets
                slightly tighter constraints, under which the guarantee survives its round-off.

        Returns:
            The paths of the header and of the source.

        Raises:
            DataError: If the name or the precision is not allowed. Also for ``"float"`` with an
                unbounded X or U, or a given `terminal`.
            InfeasibleError: If the round-off of ``"float"`` would take a noticeable part of X or U.
            InexactError: If W is curved.
            LimitError: If the controller is too large.
            OSError: If the files cannot be written.

        Example:
            >>> from tempfile import TemporaryDirectory
            >>> from setreach import LinearSystem, Polytope, TubeMPC
            >>> plant, X = LinearSystem([[0.5]], [[1.0]]), Polytope.box([-5], [5])
            >>> mpc = TubeMPC(plant, X, 0.4 * X, 5, tracking=True)
            >>> with TemporaryDirectory() as folder:
            ...     [path.name for path in mpc.export_c(folder, "tank", precision="float")]
            ['tank.h', 'tank.c']
        """
        from ..firmware.export import export

        return export(self, Path(folder), name, precision)

    def _aim(self, setpoint: ArrayLike | None, measured: ArrayLike | None) -> Array:
        """The parameter of the plan beside the state, for a call with these arguments."""
        planner = self._planner
        values = self._steering.checked_measured(measured)
        if setpoint is None and not len(values):
            return planner.default_aim
        wanted = self._setpoint
        named = self._named
        if setpoint is not None:
            wanted, named = _checked_setpoint(setpoint, self._sensing.size)
            wanted = self._sensing.padded(wanted, 0.0)
            named = self._sensing.padded(named, False)
        if not self.tracking:
            if (wanted != self._setpoint)[named].any():
                raise fixed_setpoint()
            return planner.default_aim
        if (reason := self._steering.uncovered(values)) is not None:
            raise OutsideDomainError(reason)
        no_load = np.zeros(self._sensing.size)
        return planner.aim(planner.wish(wanted, named), named, no_load, no_load, values)

    def _step_under(self, measured: Array) -> Callable[[Array], tuple[int, Array] | None]:
        return partial(self._sets.step, aim=self._aim(None, measured))

    def _steady_state_guess(self, setpoint: ArrayLike | None) -> tuple[Array, Mask]:
        """A first guess of the steady state, and the entries of it that the set point names."""
        given = self.setpoint if setpoint is None else setpoint
        wanted, named = _checked_setpoint(given, self._sensing.size)
        guess = self._sensing.at_rest(np.where(named, wanted, self.setpoint), self.U)
        return guess, self._sensing.padded(named, False)

    def to_saved(self) -> dict[str, Any]:
        """The arguments, and every number that the online step uses."""
        model = self._planner.model
        own = {name: getattr(self, name) for name in ("P", "K", "tracking")}
        own |= {"terminal": self._given_terminal, "named": self._named.astype(float)}
        own |= {"units": model.units, "error": model.error, "tube": self._planner.design.to_saved()}
        if self._steering.last_input is not None:
            own |= {"dU": self.dU, "dR": self.dR, "holds_input": self._steering.is_extended}
        if self.measured:
            own |= {"measured": self._steering.measured.tolist(), "usual": self._steering.usual}
        problem = replace(model.problem, Q=self._weights[0], R=self.R).to_saved()
        return super().to_saved() | own | {"held": problem | {"setpoint": self._planner.center}}

    @classmethod
    def from_saved(cls, saved: Saved) -> TubeMPC:
        """The controller that `to_saved` described, without its offline phase."""
        mpc = cast(TubeMPC, super().from_saved(saved))
        problem = Problem.from_saved(mpc._steering.plant, mpc._X, mpc.U, saved["held"])
        n, m = problem.B.shape
        named = saved["named"].array(len(problem.A)) != 0
        units = saved["units"].array(n)
        error = saved["error"].array(n)
        saved["named"].require(named.any(), "true for some state")
        saved["units"].require((units > 0).all(), "positive")
        saved["error"].require((error >= 0).all(), "at least 0")
        model = ScaledProblem(problem, units, error)
        tube = Design.from_saved(model, saved["tracking"].instance(bool), saved["tube"])
        terminal = None if saved["terminal"].value is None else saved["terminal"].region(n)
        is_stable = spectral_radius(model.A - model.B @ tube.K) < 1
        saved["tube"].require(is_stable or terminal is not None, "a stable loop")
        dR = saved["dR"].array(m, m) if "dR" in saved.instance(dict) else None
        given = problem.Q, problem.R, dR, saved["P"].array(n, n), saved["K"].array(m, n)
        mpc._build_qp(model, tube, terminal, named, given)
        return mpc

    @classmethod
    def _saved_steering(cls, system: UncertainSystem, saved: Saved) -> Steering:
        fields = saved.instance(dict)
        holds_input = "holds_input" in fields and saved["holds_input"].instance(bool)
        measured = saved["measured"].instance(list) if "measured" in fields else []
        usual = saved["usual"].array(len(measured)) if measured else None
        tracking = saved["tracking"].instance(bool)
        return _steering(system, measured, fields.get("dU"), holds_input or None, tracking, usual)

    def __repr__(self) -> str:
        return f"TubeMPC({self._sizes}, horizon={self.horizon}{', tracking=True' * self.tracking})"

    def _facts(self) -> dict[str, str | Sequence[int]]:
        return {
            "horizon": str(self.horizon),
            "tracking": "any set point, at any step" if self.tracking else "",
            "measured": ", ".join(self.measured),
            "moves within": "" if self.dU is None else " to ".join(map(str, self.dU.bounds())),
            "guarantee": "off: the terminal set is not invariant" if self._caveat else "",
        }

    @property
    def _family(self) -> TubeFamily:
        return self._sets

    @property
    def _weights(self) -> tuple[Array, Array, Array]:
        return self._sensing.weight(self.Q), self.R, self.dR

    def _running_law(self) -> RunningLaw:
        return (RunningTracker if self.tracking else RunningTube)(self)

    def _domain_advice(self) -> str:
        if box := narrowing_in_words(self._planner.model.problem, self._X):
            return (
                f"the model error over all of X is too large, so plans of {self.horizon} steps "
                f"stay {box}. More data widen that box, and a longer horizon enlarges the domain "
                "within it."
            )
        return (
            f"no plan of {self.horizon} steps keeps the constraints and ends in the terminal set. "
            f"A longer horizon or a wider U{' or dU' * (self.dU is not None)} enlarges the domain, "
            "unless no input can keep this state in X. The loop from start() gives an input "
            "for any state."
        )


def _steering(
    system: UncertainSystem,
    measured: Signals | None,
    dU: ConvexSet | None,
    dR: ArrayLike | None,
    tracking: bool,
    usual: Array | None = None,
) -> Steering:
    require_system(system)
    names = getattr(system, "measured", ()) if measured is None else measured
    numbers = measured_inputs(names, system.input_names)
    if len(numbers) and not tracking:
        raise DataError(
            "A measured input moves the steady state, so it needs tracking=True: pass that, or "
            "measured=[] to steer every input."
        )
    return Steering(system, numbers, dU, dR is not None, usual)


def _checked_setpoint(setpoint: ArrayLike, states: int) -> tuple[Array, Mask]:
    """The set point with zeros for the states that it leaves free, and those that it names."""
    given = as_array(setpoint, "setpoint", nan=True)
    wanted = as_vector(np.nan_to_num(given), "setpoint", states)
    named = ~np.isnan(given).ravel()
    if not named.any():
        raise DataError("The setpoint is NaN for every state: give a number for at least one.")
    return wanted / max(1.0, np.abs(wanted).max() / ABSURD), named


def _check_options(options: DesignOptions, states: int, inputs: int) -> None:
    entries = options.horizon**2 * inputs * (states + inputs)
    limits.require("entries", 2 * entries, "A plan of this length", "use a shorter horizon")
    if options.terminal is not None and options.tracking:
        raise DataError(
            "With tracking=True the terminal set moves with the set point, so it cannot be given: "
            "leave out `terminal`."
        )
    if options.terminal is not None and options.terminal.is_empty():
        raise InfeasibleError("The terminal set is empty: leave it out to have one found.")


def _problem(
    system: UncertainSystem, X: ConvexSet, U: ConvexSet, wanted: Array, options: DesignOptions
) -> Problem:
    """The problem about a first guess of the steady state. Its Q and R are only placeholders."""
    sensing = sensing_of(system)
    box = None
    Q = np.eye(system.n_states)
    R = np.eye(system.n_inputs)
    if not X.is_empty() and not U.is_empty():
        lower, upper = X.bounds()
        named = options.named
        start = np.clip(wanted, lower, upper)
        if not options.tracking and (start != wanted)[named].any():
            shown = np.where(named, wanted, np.nan)[: sensing.size]
            noise = "" if sensing.V is None else ", once the sensor noise is allowed for"
            raise InfeasibleError(
                f"The set point {shown} is outside X{noise}: pass a setpoint inside X."
            )
        if not U.is_bounded() and isinstance(sensing.system, InputOutputSystem):
            raise DataError(
                "U must be bounded for an InputOutputSystem, whose error box holds only for inputs "
                "like those in its log: give each input a finite range."
            )
        for name, signal, region in (("U", "input", U), ("X", "state", X)):
            if not region.is_bounded() and not dynamics_of(system).is_known:
                raise DataError(
                    f"{name} must be bounded unless the model is known, since the model error "
                    f"grows with the {signal}: give each {signal} a finite range."
                )
        if not (X.is_bounded() and U.is_bounded()):
            box = state_box(system, X, U, start)
    return Problem.of(system, X, U, wanted, Q, R, box, sensing.steering.dU)


class Plan(Value):
    """The best plan from one state, as `TubeMPC.plan` returns it. Time runs along the rows.

    Example:
        >>> from setreach import LinearSystem, Polytope, TubeMPC
        >>> plant, X = LinearSystem([[1.0]], [[1.0]]), Polytope.box([-5], [5])
        >>> plan = TubeMPC(plant, X, 0.2 * X, horizon=3, Q=1, R=1).plan([3.0])
        >>> plan.u.round(3).ravel(), round(plan.cost, 3)
        (array([-1.   , -1.   , -0.618]), 16.618)
    """

    x: Array
    """The states of the nominal model under the centre of W, one more than the horizon."""
    u: Array
    """The inputs. The controller applies the first."""
    cost: float
    """The cost under Q, R and P, about the steady state that is held for the set point."""
    controller: TubeMPC
    """The controller that made the plan."""

    def __init__(self, controller: TubeMPC, x: Array, u: Array, cost: float) -> None:
        self._assign(controller=controller, x=x[:, : controller.X.dim], u=u, cost=cost)

    @property
    def tube(self) -> list[ConvexSet]:
        """One set for each row of `x`, all inside X.

        Set k holds the true state k steps on, under every model and disturbance, if the inputs are
        ``u[k] - K (state - x[k])``. The controller plans anew at each step, and so may leave it.
        With redundant actuators, some input in U has the same effect as each of those.
        """
        return list(self._tube)

    @cached_property
    def _tube(self) -> list[ConvexSet]:
        spreads = self.controller._family.spreads
        return [
            self.controller._sensing.seen(spread) + state
            for spread, state in zip(spreads, self.x, strict=True)
        ]

    def plot(self, dims: Dims | None = None, ax: Axes | None = None, **style: Any) -> Axes:
        """Draw the predicted states inside their tube, and the limits of X that are in view.

        Args:
            dims: One to three states; by default the first two. One is drawn against the step.
            ax: The axes to draw on, such as those of ``mpc.plot()``; by default a new figure's.
            style: The keywords of a matplotlib patch, for the tube.

        Returns:
            The axes.

        Raises:
            DimensionError: If `dims` names a state that there is not, or more than three.

        Example:
            >>> from setreach import LinearSystem, Polytope, TubeMPC
            >>> plant, X = LinearSystem([[1.0]], [[1.0]]), Polytope.box([-5], [5])
            >>> TubeMPC(plant, X, 0.2 * X, horizon=3).plan([3.0]).plot().get_xlabel()
            'step'
        """
        from ...plotting.families import plot_plan

        return plot_plan(self, dims, ax, **style)

    def __repr__(self) -> str:
        return f"Plan(steps={len(self.u)}, cost={self.cost:.6g})"
