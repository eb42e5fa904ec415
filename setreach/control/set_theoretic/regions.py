"""A terminal set and its gain, also where X is far larger than the plant has any use for.

Gains and margins are sized by X, and the lifted method bounds the model error over X. A generous X
would thus spoil a design that a narrower one allows. So parts of X are tried as well, whose sizes
come from the plant and the data alone. A set that is invariant within such a part is so within X.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from ...errors import InfeasibleError, LimitError
from ...numerics.arrays import Array
from ...numerics.budget import check_budget
from ...numerics.tolerance import LEAST_TERMINAL_SIZE, RELATIVE
from ...reachability.feedback import lqr_gain, spectral_radius
from ...sets import Polytope
from ...systems import DataDrivenSystem
from ..least_effort import is_on_edge, sparing_gains
from ..problem import Problem
from ..terminal import Terminal, under_linear_gain

COMFORTABLE = 0.5
"""A gain under which the disturbance takes at most this share of X and U ends the search."""

# Time constants in steps. If even a bold gain is slower than the first, the shape of X may be the
# cause, and a part of X in which it is as fast as the second is preferred.
_SLOW, _FAST = 200, 100
_BOLD = LEAST_TERMINAL_SIZE  # the weight on the inputs, in units of U
_LONGEST_REACH = 2048  # steps
_ROOM_FOR_NOISE = 8  # times as far as the disturbance can move a state
_CLEARLY_LESS = 0.9  # once a set is found, the search goes on only while the share falls like this
_DISTINCT = 0.7  # a part is worth trying if it is this much narrower than the last on some axis


class Found(NamedTuple):
    """A terminal set or None, the problem in whose X it was sought, and the share that it needs."""

    terminal: Terminal | None
    region: Problem
    share: float
    is_sparing: bool = False
    """Whether the gain leaves some inputs unused, as they are too close to the edge of U."""


def find_terminal(
    problem: Problem,
    K: Array | None,
    attempt: Callable[[Problem, Array | None], tuple[Terminal | None, float]],
) -> Found:
    """The result of `attempt` in all of X if that works, or else in the best part of X."""
    best, too_slow = Found(None, problem, np.inf), None
    for region in _regions(problem, K):
        # On the edge of U, a gain that uses every input could hold only a sliver of states.
        usual = [K] if K is not None or not is_on_edge(problem) else []
        # One of the others will do in a part of X, or a refusal would take long.
        others = islice(sparing_gains(region), None if region is problem else 1)
        for i, gain in enumerate(chain(usual, others if K is None else [])):
            try:
                terminal, share = attempt(region, gain)
            except LimitError as error:
                check_budget()
                too_slow = error if K is not None and region is problem else too_slow
                continue
            if best.terminal is not None and share > _CLEARLY_LESS * best.share:
                return best
            if (terminal is None, share * (1 + RELATIVE)) < (best.terminal is None, best.share):
                best = Found(terminal, region, share, i >= len(usual))
            if terminal is not None and (region is problem or share <= COMFORTABLE):
                return best
    if best.terminal is None and too_slow is not None:
        raise too_slow
    return best


def in_any_region(problem: Problem, K: Array | None, spread: float) -> Found:
    """`find_terminal`, with the model error bounded over the terminal set itself."""
    return find_terminal(problem, K, lambda part, K: under_linear_gain(part, K, None, spread))


def _regions(problem: Problem, K: Array | None) -> Iterator[Problem]:
    """X and its parts from wide to narrow, except that those which make a gain slow come last."""
    if K is not None or _time_constant(problem.A) <= _SLOW or _settling_time(problem) <= _SLOW:
        yield problem
        yield from parts_of(problem)
        return
    regions = [problem, *parts_of(problem)]
    times = np.array([_settling_time(region) for region in regions])
    is_fast = times <= max(_FAST, 2 * times.min())
    yield from (region for region, fast in zip(regions, is_fast, strict=True) if fast)
    yield from (regions[i] for i in np.argsort(times, kind="stable") if not is_fast[i])


def _time_constant(loop: Array) -> float:
    return 1 / max(1 - spectral_radius(loop), RELATIVE)


def _settling_time(problem: Problem) -> float:
    A, B = problem.scaled_model
    with suppress(InfeasibleError):
        return _time_constant(A - B @ lqr_gain(A, B, np.eye(len(A)), _BOLD * np.eye(len(B.T))))
    return np.inf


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
    if _time_constant(problem.A) < _LONGEST_REACH:
        boxes = [16 * boxes[0], 4 * boxes[0], *boxes]
    if isinstance(problem.system, DataDrivenSystem):
        logged = np.vstack([log.x for log in problem.system.data]) - problem.setpoint
        explored = np.nanmax(np.abs(logged), axis=0)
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
