"""method="zonotope": the paper's inner zonotopes of the augmented sets."""

from __future__ import annotations

import numpy as np

from ..numerics import limits
from ..numerics.arrays import Array, distinct_rows, unit_rows
from ..numerics.program import Program
from ..numerics.tolerance import RELATIVE
from ..sets import ConvexSet, Polytope, Zonotope, reduction
from ..sets.approximation import inner_zonotope
from ..sets.forms import Generators, Halfspaces
from ..sets.forms.arrangement import merge_parallel
from ..sets.measure import as_zonotope
from ..systems.robust import MOST_ROUNDS, not_settled, with_rows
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
        templates = [template] if template is not None else _templates(problem, sets[-1])
        found = [_inner_pairs(targets[-1], columns) for columns in templates]
        candidates = [Zonotope._of(pairs) for pairs in found if pairs is not None]
        if not candidates:
            raise empty_step(problem, j)
        zonotopes.append(max(candidates, key=lambda Z: reduction.log_volume(Z.generators[:n])))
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


def _inner_pairs(target: Target, template: Array) -> Generators | None:
    """Lemma 3 on the pairs that lead into `target`, with only the models that its vertices need."""
    problem, rows = target.problem, target.rows
    limits.require(
        "vertices",
        100 * limits.zonotope_size(*template.shape[::-1]),  # each meets every facet many times
        'method="zonotope" at this size',
        'use method="lifted"',
    )
    outer = with_rows(problem.pairs, *rows.nominal())
    for _ in range(MOST_ROUNDS):
        if outer.is_empty:
            return None
        pairs = _recentered(problem, inner_zonotope(outer, template), outer)
        if problem.system._is_known:
            return pairs
        A, b, *_ = rows.cuts(pairs.points.V, target.tolerance / 100)
        if not len(b):
            return pairs
        fresh = distinct_rows(np.column_stack([A, b]))
        outer = with_rows(outer, A[fresh], b[fresh])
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


def _templates(problem: Problem, previous: ConvexSet) -> list[Array]:
    """Templates from the dynamics, for the step back from `previous`.

    Pulled back through A, the previous generators span the states that drift into the set, and
    the columns (-inv(A) B u, u) those that an input brings there.
    """
    n, m = problem.B.shape
    x, u = problem.state_radius, problem.input_radius
    A, B = problem.A * x / x[:, None], problem.B * u / x[:, None]
    G, inputs = _generators(previous) / x[:, None], _generators(problem.U) / u[:, None]
    left, spread, right = np.linalg.svd(A)
    # A singular A forgets some directions; those are limited by X alone.
    inverse = (right.T / np.maximum(spread, 1e-2)) @ left.T
    moves = np.vstack([-inverse @ B @ inputs, inputs])
    if G.shape[1] > 3 * n - 1:
        G = reduction.inner(G, 3 * n - 1)
    drift = np.vstack([inverse @ G, np.zeros((m, G.shape[1]))])
    # These columns keep the previous shape, and let the input make up for what it can.
    steer = np.vstack([G, -np.linalg.pinv(B, rcond=RELATIVE) @ A @ G])
    chosen = [np.hstack([drift, moves]), np.hstack([steer, moves])]
    units = np.append(x, u)[:, None]
    return [units * _spanning(columns) for columns in chosen]


def _generators(shape: ConvexSet) -> Array:
    zonotope = as_zonotope(shape._form) or Polytope._of(shape._form).inner_zonotope()._form
    return zonotope.merged


def _spanning(columns: Array) -> Array:
    """The columns, merged where parallel, capped in length, and completed to span the space."""
    units, lengths = unit_rows(merge_parallel(columns, columns).T)
    _, spread, axes = np.linalg.svd(units)
    missing = axes[int((spread > 1e-6).sum()) :]
    return np.vstack([units * np.minimum(lengths, 1.0)[:, None], lengths.min() * missing]).T
