"""Parts of a generous X, whose sizes come from the plant and the data alone."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..numerics.arrays import Array
from ..numerics.tolerance import RELATIVE
from ..reachability.feedback import spectral_radius
from ..sets import ConvexSet, Polytope
from ..systems import DataDrivenSystem
from .problem import Problem

COMFORTABLE = 0.5
"""A gain under which the disturbance takes at most this share of X and U ends the search."""

_LONGEST_REACH = 2048  # steps
_ROOM_FOR_NOISE = 8  # times as far as the disturbance can move a state
_DISTINCT = 0.7  # a part is worth trying if it is this much narrower than the last on some axis


def time_constant_of(loop: Array) -> float:
    return 1 / max(1 - spectral_radius(loop), RELATIVE)


def parts_of(problem: Problem) -> Iterator[Problem]:
    """The problem in ever smaller boxes about the set point."""
    whole = np.abs(np.array(problem.state_box) - problem.setpoint).max(axis=0)
    by_input, by_noise = map(np.array, zip(*_reaches(problem, whole), strict=True))
    reaches = list(by_input + _ROOM_FOR_NOISE * by_noise)[::-1]
    boxes = [*reaches, *(reaches[-1] / 4**k for k in (1, 2, 3))]
    # A state that no input moves needs room for all that the disturbance ever does to it.
    unsteered = np.where(by_noise[-1] > 0, _ROOM_FOR_NOISE * by_noise[-1], np.inf)
    boxes = [np.where(by_input[0] > 0, box, unsteered) for box in boxes]
    # A stable plant may start much further away than its inputs could ever take it.
    if time_constant_of(problem.A) < _LONGEST_REACH:
        boxes = [16 * boxes[0], 4 * boxes[0], *boxes]
    if (explored := explored_radius(problem)) is not None:
        boxes = [4 * explored, explored, explored / 2, *(np.minimum(b, explored) for b in boxes)]
    tried = [whole]
    for box in boxes:
        radius = np.minimum(box, whole)
        if all((np.minimum(radius / old, old / radius) < _DISTINCT).any() for old in tried):
            tried.append(radius)
            yield narrowed(problem, radius)


def _reaches(problem: Problem, whole: Array) -> Iterator[tuple[Array, Array]]:
    """How far U, and how far W, can move each state in n, 2 n, 4 n ... steps."""
    (A, B), units = problem.scaled_model, problem.state_radius
    effects, steps = [B, np.diag(problem.disturbance_radius / units)], 1
    while True:
        by_input, by_noise = (units * np.abs(each).sum(axis=1) for each in effects)
        if steps >= len(A):
            yield by_input, by_noise
            # An unstable mode ends the list before it overflows.
            is_done = (by_input >= whole).all() or ((by_input + by_noise) * RELATIVE > whole).any()
            if is_done or steps >= _LONGEST_REACH:
                return
        effects, A, steps = [np.hstack([each, A @ each]) for each in effects], A @ A, 2 * steps


def narrowed(problem: Problem, radius: Array) -> Problem:
    """The problem with X cut down to a box of these half-widths about the set point."""
    lower = np.maximum(problem.state_box[0], problem.setpoint - radius)
    upper = np.minimum(problem.state_box[1], problem.setpoint + radius)
    if np.array_equal((lower, upper), problem.state_box):
        return problem
    (H, h), axes = problem.state_rows, np.eye(len(radius))
    slanted = np.count_nonzero(H, axis=1) > 1
    rows = np.vstack([axes, -axes, H[slanted]]), np.concatenate([upper, -lower, h[slanted]])
    return replace(problem, X=Polytope(*rows), state_rows=rows, state_box=(lower, upper))


def explored_radius(problem: Problem) -> Array | None:
    """How far from the set point the logs go; None if the model was not learnt from any."""
    if not isinstance(problem.system, DataDrivenSystem):
        return None
    logged = np.vstack([log.x for log in problem.system.data]) - problem.setpoint
    return np.asarray(np.nanmax(np.abs(logged), axis=0))


def parts_around(problem: Problem, radius: Array, factors: tuple[float, ...]) -> list[Problem]:
    """The problem in these multiples of a box about the set point, where they cut X at all."""
    parts = [narrowed(problem, factor * radius) for factor in factors]
    return [part for part in parts if part is not problem]


def parts_around_terminal(problem: Problem, terminal: ConvexSet) -> list[Problem]:
    """The problem in ever smaller boxes that hold a given terminal set."""
    radius = np.abs(np.array(terminal.bounds()) - problem.setpoint).max(axis=0)
    return parts_around(problem, radius, (256, 64, 16, 4, 2)) if radius.all() else []


def narrowing_in_words(problem: Problem, X: ConvexSet) -> str | None:
    """The box that plans stay in, if the model error has kept them from a part of X."""
    (lower, upper), widths = problem.state_box, np.ptp(X.bounds(), axis=0)
    if problem.dynamics.is_known or np.allclose((upper - lower) / widths, 1):
        return None
    return f"between {problem.shown(lower)} and {problem.shown(upper)}"
