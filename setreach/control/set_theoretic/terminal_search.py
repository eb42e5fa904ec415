"""The terminal set of the explicit methods, which need no linear gain to hold the state in it."""

from __future__ import annotations

from contextlib import suppress
from itertools import chain, islice

import numpy as np

from ...errors import InfeasibleError
from ...matrix_sets import MatPolytope
from ...numerics.arrays import Array
from ...reachability.dynamics import Dynamics
from ...reachability.invariant import controlled_pre, shrink_to_invariant
from ...runtime.limits import limit
from ...sets import ConvexSet, Polytope, form_of, set_of
from ...sets.forms import Form, Halfspaces, Points
from ...sets.forms.projection_methods import trace_outline
from ..design.gains import even_gains
from ..design.input_limits import inside_input_limits
from ..design.state_boxes import retry, shrinking_state_boxes, terminal_in_widest_box
from ..design.terminal_set import (
    SIZE_WITHOUT_NOISE,
    Attempt,
    require_setpoint_inside,
    small_terminal_set,
)
from ..diagnosis import TOO_WIDE
from ..problem import Problem
from .rosc import RoscOptions

# Sizes are shares of X. Up to this one, the set of a linear gain is taken without a search.
_SMALL_ENOUGH = 0.3
_ALL_OF_X = 2.0
_CLOSE_ENOUGH = 1.06  # the ratio of sizes at which the bisection stops

# The iteration aims inside each set by this share, so that it ends in a few dozen steps.
_MARGIN = 5e-3
_MOST_STEPS = 60
_SAMPLED_MODELS = 32
_MOST_PARTS = 3  # of X, in which the search is repeated


def terminal_set(options: RoscOptions, widening: float) -> tuple[ConvexSet, Array | None, Problem]:
    """(S1), offline line 1 of Algorithm 1: the given T^0 or a small control invariant one.

    Also returns a gain, and the problem in the part of X by which the set was sized.
    """
    problem = options.problem
    K = options.K
    if options.terminal is not None:
        return options.terminal, K, problem
    problem.require_stabilising(K)
    require_setpoint_inside(problem)

    def attempt(part: Problem, K: Array | None) -> Attempt:
        return small_terminal_set(part, K, None, widening)

    # Without a stabilising gain, the input may still hold a marginally stable plant.
    with suppress(InfeasibleError):
        # Usually this is just attempt(problem, K). The two calls deal with rare cases.
        found = terminal_in_widest_box(inside_input_limits(problem), K, attempt)
        if found.terminal is not None:
            T = found.terminal.rows.minimal
            is_wide = (T.scale.radius > _SMALL_ENOUGH * problem.state_radius).any()
            if K is None and (is_wide or found.avoids_limits):
                T = _narrower(T, problem, found.problem)
            return set_of(T, Polytope), found.terminal.K, found.problem
        K = next(even_gains(problem)) if K is None else K
    T, part = _without_gain(problem)
    return set_of(T, Polytope), K, part


def _narrower(T: Halfspaces, problem: Problem, part: Problem) -> Halfspaces:
    """A control invariant set in a smaller box than that of the gain's set T, or else T."""
    found = _in_smallest_box(part, float((T.scale.radius / part.state_radius).max()))
    if found is None or found.is_empty:
        return T
    # That box is alike on all axes, and must not narrow one state at the cost of others.
    before, after = ((S.scale.radius > TOO_WIDE * problem.state_radius).sum() for S in (T, found))
    return T if after > before else found


def _without_gain(problem: Problem) -> tuple[Halfspaces, Problem]:
    """A generous X may take too many steps to shrink to its invariant part, so boxes are tried."""
    parts = chain([problem], islice(shrinking_state_boxes(problem), 0, 2 * _MOST_PARTS, 2))
    searched = ((_in_smallest_box(part, _ALL_OF_X), part) for part in parts)
    T, part = retry(searched, lambda found: found[0] is not None, (None, problem))
    if T is None or T.is_empty:
        raise problem.infeasible(
            "No invariant set was found around the set point: the noise and the model error "
            "outweigh what the inputs can correct."
        )
    return T, part


def _in_smallest_box(problem: Problem, largest: float) -> Halfspaces | None:
    """The control invariant part of about the smallest box that has one around the set point.

    It is empty if there is none, and None if the iteration has left that open.
    """
    noise = float((problem.disturbance_radius / problem.state_radius).max())
    low = max(noise, SIZE_WITHOUT_NOISE / 2)
    high = largest
    # A set that is invariant for all models is so for any few of them. Those are far quicker to
    # try, and spare a hopeless problem the long iteration with all.
    for dynamics in (*_with_fewer_models(problem), problem.dynamics):
        best = _control_invariant_part(problem, dynamics, high)
        if best is None or best.is_empty:
            return best
    while high > _CLOSE_ENOUGH * low:
        middle = float(np.sqrt(low * high))
        found = _control_invariant_part(problem, problem.dynamics, middle)
        has_failed = found is None or found.is_empty
        low, high, best = (middle, high, best) if has_failed else (low, middle, found)
    return best


def _with_fewer_models(problem: Problem) -> list[Dynamics]:
    """The plant with only its nominal model, and with a few models that are worst somewhere."""
    full = problem.dynamics
    rng = np.random.default_rng(0)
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
    radius = size * problem.state_radius
    setpoint = problem.setpoint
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
    return found if found is None or found.is_empty or found.frame.is_full else None
