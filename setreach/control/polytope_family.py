"""method="polytope": the exact robust one-step sets, simplified from inside past a facet count."""

from __future__ import annotations

import warnings

import numpy as np

from ..numerics.arrays import Array
from ..numerics.limits import hull_size, limit, require
from ..numerics.tolerance import DECISIVE
from ..sets import ConvexSet, Polytope
from ..sets.forms import Form, Points
from ..sets.forms.outline import trace_outline
from ..sets.subset import is_subset
from .explicit import ExplicitFamily, Target, empty_step, not_invariant, safety_margin
from .problem import Problem
from .progress import Progress


def require_few_vertices(problem: Problem) -> None:
    """Refuse a size at which listing the polytopes' vertices would explode."""
    require(
        "vertices",
        10 * hull_size(limit("family_facets"), len(problem.A)),  # over the rounds of a step
        f'method="polytope" with {len(problem.A)} states',
        'use method="lifted"',
    )


def polytope_family(
    problem: Problem, terminal: ConvexSet, horizon: int, progress: Progress
) -> ExplicitFamily:
    margin = safety_margin(problem, terminal._form)
    sets, targets = [terminal], [Target.of(problem, terminal._form, margin)]
    simplified: list[int] = []
    terminal_index, converged, exact = None, False, True
    for j in range(1, horizon + 1):
        previous = sets[-1]._form.points
        if not converged:
            nested = terminal_index is not None
            step = _step(targets[-1], previous, nested)
            if step is None or (j == 1 and not is_subset(previous, step[0])):
                # A set may be invariant with nothing to spare.
                tight = Target.of(problem, sets[-1]._form, 0 * margin)
                retry = _step(tight, previous, nested)
                if retry and (step is None or is_subset(previous, retry[0])):
                    step, targets[-1] = retry, tight
            if step is None:
                raise empty_step(problem, j)
            form, exact = step
            if not nested and is_subset(previous, form):
                terminal_index = j - 1
            growth = np.abs(np.subtract(form.bounds, previous.bounds)) / problem.state_radius
            converged = nested and growth.max() < DECISIVE and is_subset(form, previous)
        # Within the tolerance of its predecessor, a set can be replaced by it for good.
        sets.append(sets[-1] if converged else Polytope._of(form))
        targets.append(targets[-1] if converged else Target.of(problem, form, margin))
        simplified += [] if exact else [j]
        progress.advance()
    if terminal_index is None:
        raise not_invariant(problem)
    return ExplicitFamily(sets, targets, terminal_index, simplified=simplified)


def _step(target: Target, previous: Points, nested: bool) -> tuple[Points, bool] | None:
    """The next set and whether it is exact; None if it is empty."""
    pairs, n, most = target.pairs, previous.dim, limit("family_facets")
    if pairs.is_empty:
        return None
    shadow: Form = pairs.image(np.eye(n, pairs.dim), np.zeros(n))
    if isinstance(shadow, Points) and len(shadow.points.halfspaces.b) <= most:
        return shadow.points, True
    corners, exact = trace_outline(shadow, most_facets=most)
    if exact:
        return _hull(corners), True
    # Simplifying must not cut off the previous set, or the family would stop being nested.
    if not nested:
        steerable = [target.steer(x) is not None for x in previous.V]
        return _hull(np.vstack([corners, previous.V[steerable]])), False
    for count in (len(corners) * eighths // 8 for eighths in (8, 6, 4, 2, 1)):
        joined = _hull(np.vstack([corners[:count], previous.V]))
        if len(joined.halfspaces.b) <= max(2 * most, len(target.b)):
            return joined, False
    warnings.warn(
        f"The family has stopped growing, as a larger polytope would need more than {2 * most} "
        'facets; a longer horizon will not help. Use method="lifted", or raise '
        "setreach.limits(family_facets=...).",
        stacklevel=4,
    )
    return previous, False


def _hull(corners: Array) -> Points:
    return Points(corners).points
