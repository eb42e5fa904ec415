"""The terminal set of the explicit methods, which need no linear gain to hold the state in it."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from ...errors import InfeasibleError
from ...matrix_sets import MatPolytope
from ...numerics.arrays import Array
from ...numerics.limits import limit
from ...reachability.dynamics import Dynamics
from ...reachability.invariant import controlled_pre, shrink_to_invariant
from ...sets import ConvexSet, Polytope, form_of, set_of
from ...sets.forms import Form, Halfspaces, Points
from ...sets.forms.outline import trace_outline
from ..problem import Problem
from ..terminal import (
    SIZE_WITHOUT_NOISE,
    candidate_gains,
    require_setpoint_inside,
    require_stabilising,
    under_linear_gain,
)
from .family import Design

# Sizes are shares of X. Up to this one, the set of a linear gain is taken without a search.
_SMALL_ENOUGH = 0.3
_ALL_OF_X = 2.0
_CLOSE_ENOUGH = 1.06  # the ratio of sizes at which the bisection stops

# The iteration aims inside each set by this share, so that it ends in a few dozen steps.
_MARGIN, _MOST_STEPS = 5e-3, 60
_SAMPLED_MODELS = 32


def terminal_set(design: Design, spread: float) -> tuple[ConvexSet, Array | None]:
    """Offline line 1 of Algorithm 1: the given T^0 or a small control invariant one, and a gain."""
    problem, K = design.problem, design.K
    if design.terminal is not None:
        return design.terminal, K
    require_stabilising(problem, K)
    require_setpoint_inside(problem)
    linear, best, size = None, None, _ALL_OF_X
    # Without a stabilising gain, the input may still hold a marginally stable plant.
    with suppress(InfeasibleError):
        linear = under_linear_gain(problem, design.K, None, spread)[0]
        K = next(candidate_gains(problem, K)) if linear is None else linear.K
    if linear is not None:
        best = linear.rows.minimal
        size = float((best.scale.radius / problem.state_radius).max())
    if linear is None or (size > _SMALL_ENOUGH and design.K is None):
        best = _in_smallest_box(problem, size) or best
    if best is None:
        raise problem.infeasible(
            "No invariant set was found around the set point: the noise and the model error "
            "outweigh what the inputs can correct."
        )
    return set_of(best, Polytope), K


def _in_smallest_box(problem: Problem, largest: float) -> Halfspaces | None:
    """The control invariant part of about the smallest box that has one around the set point."""
    noise = float((problem.disturbance_radius / problem.state_radius).max())
    low, high = max(noise, SIZE_WITHOUT_NOISE / 2), largest
    # A set that is invariant for all models is so for any few of them. Those are far quicker to
    # try, and spare a hopeless problem the long iteration with all.
    for dynamics in (*_with_fewer_models(problem), problem.dynamics):
        best = _control_invariant_part(problem, dynamics, high)
        if best is None:
            return None
    while high > _CLOSE_ENOUGH * low:
        middle = float(np.sqrt(low * high))
        found = _control_invariant_part(problem, problem.dynamics, middle)
        low, high, best = (middle, high, best) if found is None else (low, middle, found)
    return best


def _with_fewer_models(problem: Problem) -> list[Dynamics]:
    """The plant with only its nominal model, and with a few models that are worst somewhere."""
    full, rng = problem.dynamics, np.random.default_rng(0)
    if full.is_known or full.model_form.product_bound_is_exact:
        return []
    lift, shift = full.regressor_map()
    lower, upper = np.hstack([problem.state_box, problem.input_box])
    Z = rng.uniform(lower, upper, (_SAMPLED_MODELS, len(lower))) @ lift.T + shift
    H = rng.normal(size=(_SAMPLED_MODELS, full.n_states)) / problem.state_radius
    extreme = full.model_form.maximize(H[:, :, None] * Z[:, None, :])[1]
    stacks = full.nominal_model[None], extreme
    return [Dynamics(MatPolytope(M), full.W, full.has_offset) for M in stacks]


def _control_invariant_part(problem: Problem, dynamics: Dynamics, size: float) -> Halfspaces | None:
    radius, setpoint = size * problem.state_radius, problem.setpoint
    box = Halfspaces.between(setpoint - radius, setpoint + radius).with_rows(*problem.state_rows)
    exact_pre = controlled_pre(dynamics, box, form_of(problem.U).halfspaces)

    def pre(H: Array, b: Array) -> Form:
        exact = exact_pre(H, b)
        if exact.is_empty:
            return Halfspaces.empty(len(setpoint))
        # An inner polytope is enough, as long as it loses less than the margin.
        inner = Points(trace_outline(exact, _MARGIN / 4, limit("family_facets"))[0])
        return inner if inner.contains(setpoint[None])[0] else Halfspaces.empty(len(setpoint))

    found = shrink_to_invariant(box, pre, _MOST_STEPS, _MARGIN)
    return None if found is None or found.is_empty or not found.frame.is_full else found
