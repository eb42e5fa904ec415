"""The offline phase of method="lifted": a gain, a terminal set, and tightened constraints."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..errors import InfeasibleError
from ..numerics import limits
from ..numerics.arrays import Array
from ..numerics.tolerance import MARGIN, RELATIVE
from ..sets import ConvexSet, Polytope
from .problem import Problem
from .terminal import (
    ROOMY,
    SLACK,
    candidate_gains,
    feedback_rows,
    local_error,
    noise_support,
    require_setpoint_inside,
    under_linear_gain,
)

_WORTH_A_CLOSER_BOUND = 0.05  # share of X or U that the disturbance takes up


class Tube(NamedTuple):
    """What the disturbances leave of the constraints along a plan, under the gain K."""

    K: Array
    end_rows: Array
    """The terminal set, as end_rows (x - setpoint) <= 1."""
    stage_room: Array
    """For each step of a plan, the share that is left of each row of X and then of U."""
    end_room: Array
    """For each length of a plan, the share that is left of each row of the terminal set."""
    nested: bool
    """Whether each set is known to hold the one before."""


def design_tube(
    problem: Problem, terminal: ConvexSet | None, K: Array | None, horizon: int
) -> tuple[ConvexSet, Tube]:
    """The terminal set, found if it is not given, and the tube that ends in it."""
    require_setpoint_inside(problem)
    lower, upper = np.hstack([problem.state_box, problem.input_box])
    pairs = (lower + upper) / 2, np.diag(upper - lower) / 2
    if terminal is not None:
        error = problem.system._model_error(*pairs, thorough=True)
        K, nested = _gain_that_holds(problem, terminal, K, error)
        return terminal, _tightened(problem, terminal, K, error, horizon, nested)
    error = problem.system._model_error(*pairs)
    found, share = under_linear_gain(problem, K, error, ROOMY)
    if share > _WORTH_A_CLOSER_BOUND:
        quick, error = error, problem.system._model_error(*pairs, thorough=True)
        if (error < quick).any():
            found, share = under_linear_gain(problem, K, error, ROOMY)
    if found is None or found.K is None:
        noise = problem.system.W._form.scale.radius
        need = f"{share:.3g} times the" if np.isfinite(share) else "more than the"
        raise problem.infeasible(
            "No invariant set was found, as there is too much noise or model error for the plant: "
            f"with a disturbance of up to {noise.max():.3g} and a model error of up to "
            f"{error.max():.3g} over X and U, the best gain needs {need} room that X and U leave."
        )
    terminal = Polytope._of(found.rows)
    return terminal, _tightened(problem, terminal, found.K, error, horizon, True)


def _gain_that_holds(
    problem: Problem, terminal: ConvexSet, K: Array | None, error: Array
) -> tuple[Array, bool]:
    """A gain under which `terminal` is invariant, and whether the family will be nested."""
    form = (terminal - problem.setpoint)._form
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
            '`setpoint` that it surrounds, or use method="polytope".'
        )
    radius = np.abs(form.bounds).max(axis=0)
    gains = [*candidate_gains(problem, K), *([problem.system.lqr()] if K is None else [])]
    for nested in (True, False):
        for gain in gains:
            rows, room = feedback_rows(problem, gain)
            slack = SLACK if nested else -RELATIVE
            bound = error if nested else local_error(problem, gain, radius)
            following = form.support(H @ (problem.A - problem.B @ gain))
            following += noise_support(problem, bound + slack * radius, H)
            if (following <= b).all() and (form.support(rows) <= room * (1 - slack)).all():
                return gain, nested
    raise InfeasibleError(
        'method="lifted" needs a terminal set that u = -K x keeps invariant within X and U, and '
        "this one is not. Pass the gain K that it was built for, leave out `terminal` to have one "
        'found, or use method="polytope".'
    )


def _tightened(
    problem: Problem, terminal: ConvexSet, K: Array, error: Array, horizon: int, nested: bool
) -> Tube:
    (stage, room), (H, b) = feedback_rows(problem, K), terminal._form.halfspaces.inequalities
    end_rows = np.ascontiguousarray(H / (b - H @ problem.setpoint)[:, None])
    rows, loop = np.vstack([stage / room[:, None], end_rows]), problem.A - problem.B @ K
    # Each step frees a margin, which absorbs the solver's tolerance in the one before.
    margin = min(MARGIN / 10, SLACK / 2 / (horizon + 1))
    left = np.ones((horizon + 1, len(rows)))
    left[0, len(problem.state_rows[1]) : len(room)] -= margin
    for step in range(horizon):
        left[step + 1] = left[step] - noise_support(problem, error, rows) - margin
        rows = rows @ loop
    if (left <= 0).any():
        raise problem.infeasible(
            "The model error over X and U does not fit into this terminal set. Pass a larger one, "
            "or leave it out to have one found."
        )
    return Tube(
        np.ascontiguousarray(K), end_rows, left[:, : len(room)], left[:, len(room) :], nested
    )
