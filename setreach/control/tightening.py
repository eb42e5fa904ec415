"""A gain, a terminal set, and constraints tightened along a plan (Chisci et al., 2001)."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..errors import InfeasibleError
from ..numerics import limits
from ..numerics.arrays import Array
from ..numerics.budget import Progress
from ..numerics.tolerance import INVARIANCE_MARGIN, MARGIN, RELATIVE
from ..sets import ConvexSet, form_of
from .problem import Problem
from .saved import Saved
from .terminal import (
    candidate_gains,
    disturbance_support,
    feedback_rows,
    local_error,
)

# A closer bound on the model error takes seconds. It is sought once the disturbance takes up this
# share of X or U.
WORTH_A_CLOSER_BOUND = 0.05


class Tube(NamedTuple):
    """What the disturbances leave of the constraints along a plan, under the gain K."""

    K: Array
    end_rows: Array
    """The terminal set, as end_rows (x - setpoint) <= 1."""
    stage_slack: Array
    """For each step of a plan, the share that is left of each row of X and then of U."""
    end_slack: Array
    """For each length of a plan, the share that is left of each row of the terminal set."""
    nested: bool
    """Whether a state that has a plan is known to have a longer one too."""

    def to_saved(self) -> dict[str, Any]:
        return dict(zip(("K", "end_rows", "stage_room", "end_room", "nested"), self, strict=True))

    @classmethod
    def from_saved(cls, problem: Problem, saved: Saved) -> Tube:
        n, m = problem.B.shape
        constraints = len(problem.state_rows[1]) + len(problem.input_rows[1])
        end_rows = saved["end_rows"].array(None, n)
        stage_slack = saved["stage_room"].array(None, constraints)
        end_slack = saved["end_room"].array(len(stage_slack), len(end_rows))
        saved.require(len(stage_slack) > 1, "at least one step long")
        nested = saved["nested"].instance(bool)
        return cls(saved["K"].array(m, n), end_rows, stage_slack, end_slack, nested)


def model_error(problem: Problem, *, thorough: bool) -> Array:
    """A bound on the nominal model's error over the box around X × U."""
    lower, upper = np.hstack([problem.state_box, problem.input_box])
    center, generators = (lower + upper) / 2, np.diag(upper - lower) / 2
    return problem.dynamics.model_error(center, generators, thorough=thorough)


def gain_that_holds(
    problem: Problem, terminal: ConvexSet, K: Array | None, error: Array, more: list[Array]
) -> tuple[Array, bool]:
    """A gain under which `terminal` is invariant, and whether it is so for the whole `error`.

    The gains in `more` are tried after the usual ones.
    """
    form = form_of(terminal - problem.setpoint)
    limits.require(
        "facets",
        10 * form.facet_estimate(),  # each is a row of every online problem
        'A terminal set of this size, with method="lifted",',
        "leave out `terminal` to have a simple one found",
    )
    H, b = form.halfspaces.inequalities
    if (b <= 0).any():
        raise InfeasibleError(
            'method="lifted" needs the set point strictly inside the terminal set: pass the '
            f"`setpoint` that it surrounds.{problem.or_polytopes()}"
        )
    radius = np.abs(form.bounds).max(axis=0)
    gains = list(candidate_gains(problem, K))
    if K is None:
        with suppress(InfeasibleError):  # users often build their terminal set for this gain
            gains.append(problem.system.lqr())
    for nested in (True, False):
        for gain in gains + more:
            rows, slack = feedback_rows(problem, gain)
            margin = INVARIANCE_MARGIN if nested else -RELATIVE
            bound = error if nested else local_error(problem, gain, radius)
            following = form.support(H @ (problem.A - problem.B @ gain))
            following += disturbance_support(problem, bound + margin * radius, H)
            if (following <= b).all() and (form.support(rows) <= slack * (1 - margin)).all():
                return gain, nested
    raise InfeasibleError(
        'method="lifted" needs a terminal set that u = -K x keeps invariant within X and U, and '
        "no gain that was tried does so. Leave out `terminal` to have one found, or pass the gain "
        f"K that it was built for.{problem.or_polytopes()}"
    )


def tightened(
    problem: Problem, terminal: ConvexSet, K: Array, error: Array, horizon: int, progress: Progress
) -> tuple[Array, Array, Array]:
    """The `end_rows`, `stage_slack` and `end_slack` of a tube."""
    (stage, slack), (H, b) = feedback_rows(problem, K), form_of(terminal).halfspaces.inequalities
    end_rows = np.ascontiguousarray(H / (b - H @ problem.setpoint)[:, None])
    rows, closed_loop = np.vstack([stage / slack[:, None], end_rows]), problem.A - problem.B @ K
    entries = (horizon + 1) * max(len(rows), closed_loop.size)
    limits.require("entries", entries, "A tube of this length", "use a shorter horizon")
    margin, support = _margin(horizon), partial(disturbance_support, problem, error)
    left = 1 - accumulated(support, closed_loop, rows, horizon, progress)
    left -= margin * np.arange(horizon + 1)[:, None]
    left[:, len(problem.state_rows[1]) : len(slack)] -= margin
    if (left <= 0).any():
        raise problem.infeasible(
            "The model error over X and U does not fit into this terminal set. Pass a larger one, "
            "or leave it out to have one found."
        )
    return end_rows, left[:, : len(slack)], left[:, len(slack) :]


def _margin(horizon: int) -> float:
    """What each step frees, to absorb the solver's tolerance in the one before."""
    return min(MARGIN / 10, INVARIANCE_MARGIN / 2 / (horizon + 1))


def accumulated(
    support: Callable[[Array], Array], loop: Array, rows: Array, steps: int, progress: Progress
) -> Array:
    """Entry k, from 0 to `steps`, is how far k disturbances with this `support` move each row."""
    total = np.zeros((steps + 1, len(rows)))
    for step in range(steps):
        total[step + 1] = total[step] + support(rows)
        rows = rows @ loop
        progress.advance()
    return total


def one_step_longer(problem: Problem, tube: Tube) -> Array:
    """The row of `end_slack` for a plan that is one step longer than the horizon."""
    horizon = len(tube.end_slack) - 1
    rows = tube.end_rows @ np.linalg.matrix_power(problem.A - problem.B @ tube.K, horizon)
    taken = disturbance_support(problem, model_error(problem, thorough=True), rows)
    return tube.end_slack[-1] - taken - _margin(horizon)
