"""The offline part of method="lifted": a terminal set, its gain, and the tightened constraints."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ...errors import InfeasibleError
from ...numerics.arrays import Array
from ...numerics.tolerance import INVARIANCE_MARGIN, MARGIN, RELATIVE
from ...runtime import limits
from ...runtime.budget import Progress
from ...sets import ConvexSet, Polytope, set_of
from ..design.gains import WORTH_A_CLOSER_BOUND, default_lqr_gain, even_gains
from ..design.input_limits import (
    gains_avoiding_active_input_limits,
    inside_input_limits,
    is_on_input_limit,
)
from ..design.scaled_problem import ScaledProblem
from ..design.state_boxes import (
    boxes_around_terminal,
    retry,
    terminal_in_widest_box,
    widest_box_for_plans,
)
from ..design.terminal_set import (
    WIDE,
    Attempt,
    is_invariant,
    require_few_facets,
    require_setpoint_inside,
    scaled_rows,
    small_terminal_set,
)
from ..design.tightening import tighten
from ..problem import Problem
from ..saved import Saved


class PlanBounds(NamedTuple):
    """(T7) under the gain K, with each row scaled so that its bound was 1 before tightening."""

    K: Array
    end_rows: Array
    """The terminal set, as end_rows (x - setpoint) <= 1."""
    stage_slack: Array
    """Row k holds the bounds of X_k and then of U_k."""
    end_slack: Array
    """Row j holds the bounds of T^0 ⊖ R_j, in which a plan of j steps ends."""
    nested: bool
    """Whether a state that has a plan is known to have a longer one too."""

    def one_step_longer(self, problem: Problem) -> Array:
        """The row of `end_slack` for a plan that is one step longer than the horizon."""
        horizon = len(self.end_slack) - 1
        model = ScaledProblem.with_drift(problem, problem.close_model_error)
        rows = self.end_rows @ np.linalg.matrix_power(problem.A - problem.B @ self.K, horizon)
        return self.end_slack[-1] - model.support(rows * model.units) - _margin(horizon)

    def to_saved(self) -> dict[str, Any]:
        return dict(zip(("K", "end_rows", "stage_room", "end_room", "nested"), self, strict=True))

    @classmethod
    def from_saved(cls, problem: Problem, saved: Saved) -> PlanBounds:
        n, m = problem.B.shape
        constraints = len(problem.state_rows[1]) + len(problem.input_rows[1])
        end_rows = saved["end_rows"].array(None, n)
        stage_slack = saved["stage_room"].array(None, constraints)
        end_slack = saved["end_room"].array(len(stage_slack), len(end_rows))
        saved.require(len(stage_slack) > 1, "at least one step long")
        nested = saved["nested"].instance(bool)
        return cls(saved["K"].array(m, n), end_rows, stage_slack, end_slack, nested)


class TerminalLaw(NamedTuple):
    """T^0 and the gain that keeps the state in it: all that plans of any length share."""

    problem: Problem
    """Its X is where plans must stay. That is a part of the user's, if the model error is too large
    over all of that."""
    terminal: ConvexSet
    K: Array
    error: Array
    """A bound on the model error over that X and U."""
    nested: bool
    """Whether T^0 is invariant under all of that error, and not just under the error within it."""

    def bounds(self, horizon: int, progress: Progress) -> PlanBounds:
        """(T7): the tightened constraints for plans of up to `horizon` steps."""
        model = ScaledProblem.with_drift(self.problem, self.error)
        H_T, h_T = scaled_rows(model, self.terminal)
        entries = (horizon + 1) * max(len(model.bounds) + len(h_T), model.A.size)
        limits.require("entries", entries, "A tube of this length", "use a shorter horizon")
        stage_bounds, end_bounds = tighten(model, model.gain(self.K), H_T, h_T, horizon, progress)
        margins = _margin(horizon) * np.arange(horizon + 1)[:, None]
        stage_slack = stage_bounds / model.bounds - margins
        stage_slack[:, model.state_count :] -= _margin(horizon)
        end_slack = end_bounds / h_T - margins
        if (stage_slack <= 0).any() or (end_slack <= 0).any():
            raise self.problem.infeasible(
                "The model error over X and U does not fit into this terminal set. Pass a larger "
                "one, or leave it out to have one found."
            )
        # A loaded controller must compute with arrays that are laid out alike, for the same bits.
        K, end_rows = map(np.ascontiguousarray, (self.K, H_T / h_T[:, None] / model.units))
        return PlanBounds(K, end_rows, stage_slack, end_slack, self.nested)

    def fits(self, horizon: int) -> bool:
        """Whether plans of this length have any room left. Nested ones always do."""
        with suppress(InfeasibleError):
            return self.nested or bool(self.bounds(horizon, Progress("Tightening", None, False)))
        return False


def _margin(horizon: int) -> float:
    """What each step frees, to absorb the solver's tolerance in the one before."""
    return min(MARGIN / 10, INVARIANCE_MARGIN / 2 / (horizon + 1))


def terminal_law(
    problem: Problem, terminal: ConvexSet | None, K: Array | None, steps: int
) -> TerminalLaw:
    """(S1): T^0, found if it is not given, and its gain, for plans of at least `steps` steps."""
    problem.require_stabilising(K)
    require_setpoint_inside(problem)
    problem = inside_input_limits(problem)
    if terminal is not None:
        return _for_given_set(problem, terminal, K, steps)

    def attempt(part: Problem, K: Array | None) -> Attempt:
        found = small_terminal_set(part, K, part.quick_model_error, WIDE)
        is_tight = part is problem and found.share > WORTH_A_CLOSER_BOUND
        return _with_closer_bound(found, K) if is_tight else found

    found = terminal_in_widest_box(problem, K, attempt)  # usually just attempt(problem, K)
    if found.terminal is None and found.problem is not problem:
        found = _with_closer_bound(found, K)
    found = widest_box_for_plans(problem, found)
    if found.terminal is None:
        raise _no_terminal_set(problem, found.share)
    rows, K, error = found.terminal
    return TerminalLaw(found.problem, set_of(rows, Polytope), K, error, nested=True)


def _with_closer_bound(found: Attempt, K: Array | None) -> Attempt:
    """The same search with a closer bound on the model error, if there is one."""
    part = found.problem
    if (part.close_model_error < part.quick_model_error).any():
        return small_terminal_set(part, K, part.close_model_error, WIDE)
    return found


def _no_terminal_set(problem: Problem, share: float) -> InfeasibleError:
    if is_on_input_limit(problem):
        return problem.infeasible(
            "No invariant set was found, as the steady input lies on the edge of U, and the "
            "plant does not stay within X without inputs beyond that edge."
        )
    sizes = [problem.disturbance_radius, problem.close_model_error]
    noise, error = 100 * np.max(sizes / problem.state_radius, axis=1)
    need = f"{share:.3g} times the" if np.isfinite(share) else "more than the"
    return problem.infeasible(
        "No invariant set was found, as there is too much noise or model error for the plant: "
        f"with a disturbance of up to {noise:.3g}% of X and a model error of up to "
        f"{error:.3g}%, the best gain needs {need} room that X and U leave."
    )


def _for_given_set(
    problem: Problem, terminal: ConvexSet, K: Array | None, steps: int
) -> TerminalLaw:
    """The gain for the user's terminal set, in as much of X as the model error allows."""
    require_few_facets(terminal, 'A terminal set of this size, with method="lifted",')
    if (scaled_rows(ScaledProblem.with_drift(problem), terminal)[1] <= 0).any():
        raise InfeasibleError(
            'method="lifted" needs the set point strictly inside the terminal set: pass the '
            f"`setpoint` that it surrounds.{problem.or_polytopes()}"
        )
    others = [*default_lqr_gain(problem), *gains_avoiding_active_input_limits(problem)]

    def laws(part: Problem, error: Array) -> Iterator[TerminalLaw]:
        """One for each gain that keeps the set invariant, the nested ones first."""
        gains = [*even_gains(part), *others] if K is None else [K]
        radius = part.radius_around(terminal.bounds())
        for nested in (True, False):
            for gain in gains:
                bound = error if nested else part.local_error(gain, radius)
                model = ScaledProblem.with_drift(part, bound)
                margin = INVARIANCE_MARGIN if nested else -RELATIVE
                if is_invariant(model, model.gain(gain), terminal, margin):
                    yield TerminalLaw(part, terminal, gain, error, nested)

    whole = next(laws(problem, problem.close_model_error), None)
    if whole is None:
        raise InfeasibleError(
            'method="lifted" needs a terminal set that u = -K x keeps invariant within X and U, '
            "and no gain that was tried does so. Leave out `terminal` to have one found, or pass "
            f"the gain K that it was built for.{problem.or_polytopes()}"
        )
    if problem.dynamics.is_known or whole.fits(steps):
        return whole
    parts = boxes_around_terminal(problem, terminal)
    in_parts = (next(laws(part, part.quick_model_error), whole) for part in parts)
    return retry(in_parts, lambda law: law.fits(steps), whole)
