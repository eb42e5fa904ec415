"""method="zonotope": the paper's inner zonotopes of the augmented sets."""

from __future__ import annotations

import numpy as np

from ..numerics import limits
from ..numerics.arrays import Array, distinct_rows, unit_rows
from ..numerics.program import Program
from ..numerics.tolerance import RELATIVE
from ..reachability.robust import MOST_ROUNDS, not_settled, with_rows
from ..sets import ConvexSet, Zonotope
from ..sets.approximation import inner_zonotope
from ..sets.forms import Generators, Halfspaces
from .explicit import (
    ExplicitFamily,
    Target,
    empty_step,
    first_nested,
    not_invariant,
    safety_margin,
)
from .problem import Problem
from .progress import Progress
from .templates import candidate_templates, merit, most_columns


def require_few_facets(problem: Problem, template: Array | None) -> None:
    """Refuse a size at which listing the zonotopes' facets would explode."""
    n, m = problem.B.shape
    count = most_columns(n, m) if template is None else template.shape[1]
    limits.require(
        "facets",
        10 * limits.zonotope_size(count, n + m),  # each is met by many worst-case models
        f'method="zonotope" with {n} states and {m} inputs',
        'use method="lifted"',
    )


def zonotope_family(
    problem: Problem,
    terminal: ConvexSet,
    horizon: int,
    template: Array | None,
    progress: Progress,
    *,
    is_invariant: bool,
) -> ExplicitFamily:
    """`is_invariant` says that the terminal set is already known to be control invariant."""
    n, margin = terminal.dim, safety_margin(problem, terminal._form)
    sets, targets = [terminal], [Target.of(problem, terminal._form, margin)]
    zonotopes: list[Zonotope] = []
    for j in range(1, horizon + 1):
        pairs = _inner_pairs(targets[-1], sets[-1], template)
        if pairs is None and j == 1:
            raise empty_step(problem, j)
        if pairs is None:
            raise problem.infeasible(
                f"The inner zonotope T^{j - 1} is too thin to be hit under every model and "
                'disturbance. Use method="polytope", another template or a larger terminal set.'
            )
        zonotopes.append(Zonotope(pairs.center, pairs.G))
        sets.append(zonotopes[-1][:n])
        targets.append(Target.of(problem, sets[-1]._form, margin))
        progress.advance()
    index = first_nested(sets[:2] if is_invariant else sets)
    # Where the zonotopes are too small to hold the state, the exact pairs may still do it.
    if index is None and not is_invariant:
        for reserve in (margin, 0 * margin):
            targets[0] = Target.of(problem, terminal._form, reserve)
            if all(targets[0].steer(x) is not None for x in terminal.vertices()):
                break
        else:
            raise not_invariant(problem)
    return ExplicitFamily(
        sets, targets, index or 0, zonotopes=zonotopes, holds_by_zonotope=index is not None
    )


def _inner_pairs(target: Target, previous: ConvexSet, template: Array | None) -> Generators | None:
    """Lemma 3 on the pairs that lead into `target`, with only the models that its vertices need."""
    problem, rows = target.problem, target.rows
    outer = with_rows(problem.pairs, *rows.nominal())
    if outer.is_empty:
        return None
    templates = (
        candidate_templates(problem, previous, outer) if template is None else [(template, None)]
    )
    merits, fitted = np.full(len(templates), np.inf), dict[int, Generators]()
    for _ in range(MOST_ROUNDS * len(templates)):
        # Further rows only shrink a zonotope, so it is enough to refit the one that looks best.
        best = int(merits.argmax())
        if best not in fitted:
            fitted[best] = _recentered(problem, inner_zonotope(outer, *templates[best]), outer)
            if len(templates) > 1:
                merits[best] = merit(problem, fitted[best].G[: previous.dim])
            continue
        if problem.system._is_known:
            return fitted[best]
        A, b, *_ = rows.cuts(fitted[best].points.V, target.tolerance / 100)
        if not len(b):
            return fitted[best]
        fitted.clear()
        fresh = distinct_rows(np.column_stack([A, b]))
        outer = with_rows(outer, A[fresh], b[fresh])
        if outer.is_empty:
            return None
    raise not_settled()


def _recentered(problem: Problem, pairs: Generators, outer: Halfspaces) -> Generators:
    """The same zonotope, as close to the set point as it fits.

    Lemma 3 fixes the scales but often not the centre, which would drift from step to step.
    """
    G, (A, b) = pairs.G * (1 - RELATIVE), outer.inequalities
    wanted = np.append(problem.setpoint, problem.steady_input)
    units = np.where(pairs.radius > 0, pairs.radius, 1.0)
    rows, lengths = unit_rows(A * units)
    step = Program(rows, (b - A @ wanted - np.abs(A @ G).sum(axis=1)) / lengths).minimize()
    return pairs if step is None else Generators(wanted + units * step, G, pairs.noise)
