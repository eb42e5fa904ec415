"""method="polytope": the exact ROSC sets, simplified from inside past a facet count."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import count
from typing import NamedTuple

import numpy as np

from ...numerics.arrays import Array
from ...numerics.tolerance import DECISIVE
from ...runtime.budget import Progress
from ...runtime.limits import hull_size, limit, require
from ...sets import ConvexSet, Polytope, form_of, set_of
from ...sets.containment import is_subset
from ...sets.forms import Form, Points
from ...sets.forms.projection import first_coordinates, is_quick_to_list
from ...sets.forms.projection_methods import trace_outline
from ..design.terminal_set import TIGHT
from ..problem import Problem
from ..saved import Saved
from ..trials import warn
from .horizon import Growth, has_wider_facet, least_horizon
from .rosc import (
    ExplicitFamily,
    RoscOptions,
    Target,
    empty_step,
    not_invariant,
    safety_margin,
    saved_sets,
)
from .terminal_search import terminal_set

_SEEDED_SHARE = 0.65  # of a simplified set's vertices, which warm-start the next one


class PolytopeFamily(ExplicitFamily):
    """The sets of the paper's equation (28), with no zonotope fitted into them."""

    def __init__(
        self,
        sets: Sequence[ConvexSet],
        targets: Sequence[Target],
        terminal_index: int,
        simplified: Sequence[int],
    ) -> None:
        super().__init__(sets, targets, terminal_index)
        self.augmented = (None, *(set_of(target.pairs, Polytope) for target in targets[:-1]))
        self.simplified = tuple(simplified)

    @classmethod
    def build(cls, options: RoscOptions, progress: Progress) -> PolytopeFamily:
        problem = options.problem
        _require_few_vertices(options)
        terminal, K, _ = terminal_set(options, TIGHT)  # (S1)
        margin = safety_margin(problem, form_of(terminal))
        sets = [terminal]
        targets = [Target.of(problem, form_of(terminal), margin)]  # (S2)
        simplified: list[int] = []
        terminal_index = None
        has_converged = False
        warm_start = None
        growth = Growth(options.horizon, least_horizon(problem, K), has_wider_facet)
        for j in count(1):
            if not has_converged:
                previous = form_of(sets[-1]).points
                nested = terminal_index is not None
                step = _rosc_set(targets[-1], previous, nested, warm_start)  # (S3) and (S4)
                holds_previous = step is not None and (nested or is_subset(previous, step.states))
                if step is None or (j == 1 and not holds_previous):
                    # A set may be invariant with nothing to spare, so try it without the margin.
                    retried = _without_margin(problem, form_of(sets[-1]), nested, step is None)
                    if retried is not None:
                        step, targets[-1], holds_previous = retried
                if step is None:
                    raise empty_step(problem, j)
                states, is_exact, warm_start = step
                if holds_previous and not nested:
                    terminal_index = j - 1  # T^(j-1) lies in T^j, so it holds the state (Remark 6)
                has_converged = nested and _has_converged(problem, previous, states)
            if has_converged and options.horizon is None and j - 1 > (terminal_index or 0):
                break
            # Within the tolerance of its predecessor, a set can be replaced by it for good.
            sets.append(sets[-1] if has_converged else set_of(states, Polytope))
            targets.append(targets[-1] if has_converged else Target.of(problem, states, margin))
            simplified += [] if is_exact else [j]
            progress.advance()
            if growth.is_done(sets, _work(problem, len(targets[-1].b))):
                break
        if terminal_index is None:
            raise not_invariant(problem)
        family = cls(sets, targets, terminal_index, simplified)
        family.K = K
        return family

    @classmethod
    def from_saved(cls, problem: Problem, saved: Saved) -> PolytopeFamily:
        sets, targets, terminal_index = saved_sets(problem, saved)
        saved["zonotopes"].items(0)
        simplified = [item.index(len(sets)) for item in saved["simplified"].items()]
        return cls(sets, targets, terminal_index, simplified)


class _Step(NamedTuple):
    states: Points
    is_exact: bool
    warm_start: Array | None = None
    """The directions of the vertices that tracing found first. The next set's begins with them."""


def _without_margin(
    problem: Problem, last: Form, nested: bool, was_empty: bool
) -> tuple[_Step, Target, bool] | None:
    """A rare case: the step into all of `last`, its target, and whether the result holds `last`.

    None means that giving up the margin gains nothing.
    """
    target = Target.of(problem, last, np.zeros(last.dim))
    step = _rosc_set(target, last.points, nested)
    if step is None:
        return None
    holds_last = is_subset(last.points, step.states)
    return (step, target, holds_last) if was_empty or holds_last else None


def _rosc_set(
    target: Target, previous: Points, nested: bool, first: Array | None = None
) -> _Step | None:
    """(S4): T^j = Proj_x(Ξ^j), where Ξ^j leads into the `target` T^(j-1); None if it is empty."""
    pairs = target.pairs
    n = previous.dim
    most = limit("family_facets")
    if pairs.is_empty:
        return None
    projection = first_coordinates(pairs, n)
    # After a set of many facets, the next will hardly have few.
    may_have_few = isinstance(projection, Points) or len(target.b) < most
    if may_have_few and is_quick_to_list(projection):
        listed = projection.points
        if len(listed.halfspaces.b) <= most:
            return _Step(listed, True)
    vertices, is_exact = trace_outline(projection, most_facets=most, first=first)
    if is_exact:
        return _Step(_hull(vertices), True)
    return _simplified(vertices, target, previous, nested)


def _simplified(vertices: Array, target: Target, previous: Points, nested: bool) -> _Step:
    """An inner polytope on some `vertices` of T^j. It keeps T^(j-1), so that the sets nest."""
    most = limit("family_facets")
    if not nested:
        steerable = [target.steer(x) is not None for x in previous.V]
        return _Step(_hull(np.vstack([vertices, previous.V[steerable]])), False)
    for kept in (len(vertices) * eighths // 8 for eighths in (8, 6, 4, 2, 1)):
        joined = _hull(np.vstack([vertices[:kept], previous.V]))
        if len(joined.halfspaces.b) <= max(2 * most, len(target.b)):
            earliest = vertices[: min(kept, int(_SEEDED_SHARE * len(vertices)))]
            return _Step(joined, False, _directions_of(earliest, joined))
    warn(
        f"The family has stopped growing, as a larger polytope would need more than {2 * most} "
        'facets; a longer horizon will not help. Use method="lifted", or raise '
        "setreach.limits(family_facets=...).",
        stacklevel=6,
    )
    return _Step(previous, False)


def _directions_of(vertices: Array, states: Points) -> Array | None:
    """For each of these vertices of a polytope, the sum of the normals of the facets at it."""
    if states.dim <= 2 or not states.frame.is_full or len(vertices) <= states.dim:
        return None
    A, b = states.halfspaces.inequalities
    center = states.frame.origin
    polar = A / (b - A @ center)[:, None]
    return ((vertices - center) @ polar.T > 1 - DECISIVE) @ polar


def _work(problem: Problem, facets: int) -> float:
    """About how many milliseconds a set of so many facets takes."""
    n, m = problem.B.shape
    is_traced = not problem.dynamics.is_known or n + m > 3
    per_set = (8 + facets / 8 if is_traced else 2 + facets / 40) * 3 ** max(n - 2, 0)
    return float(per_set * (1 if problem.dynamics.is_known else 3))


def _hull(vertices: Array) -> Points:
    return Points(vertices).points


def _has_converged(problem: Problem, previous: Points, states: Points) -> bool:
    growth = np.abs(np.subtract(states.bounds, previous.bounds)) / problem.state_radius
    return bool(growth.max() < DECISIVE and is_subset(states, previous))


def _require_few_vertices(options: RoscOptions) -> None:
    """Refuse a size at which listing the polytopes' vertices would explode."""
    n = len(options.problem.A)
    require(
        "vertices",
        10 * hull_size(limit("family_facets"), n),  # over the rounds of a step
        f'method="polytope" with {n} states',
        options.by_lifting,
    )
