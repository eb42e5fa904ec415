"""A rare case: X is so generous that a design only works in a part of it.

Gains and margins are sized by X, and a tube bounds the model error over X. A generous X would thus
spoil a design that a narrower one allows. So a design that fails is tried again in boxes about the
set point, whose sizes come from the plant and the data alone. What is invariant within such a box
is so within X.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain, islice
from typing import TypeVar

import numpy as np

from ...errors import InfeasibleError, LimitError
from ...numerics.arrays import Array
from ...numerics.tolerance import BOLDEST_WEIGHT, RELATIVE
from ...reachability.feedback import lqr_gain, time_constant
from ...runtime.budget import Progress
from ...sets import ConvexSet, Polytope
from ...systems import DataDrivenSystem
from ..problem import NOTICEABLE_OFFSET, Problem
from .gains import MAX_TIGHTENING, Candidate, DesignOptions, assess, choose_gain
from .input_limits import gains_avoiding_active_input_limits, is_on_input_limit
from .scaled_problem import ScaledProblem
from .steady_state import nearest_steady_pair
from .terminal_set import WIDE, Attempt, small_terminal_set

_Result = TypeVar("_Result")

_LONGEST_REACH = 2048  # steps
_ROOM_FOR_NOISE = 8  # times as far as the disturbance can move a state
_DISTINCT = 0.7  # a box is worth trying if it is this much narrower than the last on some axis
# A tube that works in all of X gives way only to one in these multiples of what the logs cover.
_BEYOND_THE_LOGS = (256.0, 64.0, 16.0, 4.0)
# Time constants in steps. If even a bold gain is slower than the first, the shape of X may be the
# cause, and a box in which it is as fast as the second is preferred.
_SLOW = 200
_FAST = 100
_CLEARLY_LESS = 0.9  # once a set is found, the search goes on only while the share falls like this


def retry(
    results: Iterable[_Result],
    is_enough: Callable[[_Result], bool],
    fallback: _Result,
    rank: Callable[[_Result], tuple[float, ...]] = lambda _: (),
) -> _Result:
    """The first of the lazy `results` that is enough; else the one of least `rank`.

    They come from wide boxes to narrow ones. A tie goes to the `fallback`, and then to the wider.
    """
    best = fallback
    for result in results:
        if is_enough(result):
            return result
        best = min(best, result, key=rank)
    return best


# The boxes


def shrinking_state_boxes(problem: Problem) -> Iterator[Problem]:
    """The problem in ever smaller boxes about the set point."""
    whole = problem.radius_around(problem.state_box)
    by_input, by_noise = map(np.array, zip(*_reaches(problem, whole), strict=True))
    reaches = list(by_input + _ROOM_FOR_NOISE * by_noise)[::-1]
    boxes = [*reaches, *(reaches[-1] / 4**k for k in (1, 2, 3))]
    # A state that no input moves needs room for all that the disturbance ever does to it.
    unsteered = np.where(by_noise[-1] > 0, _ROOM_FOR_NOISE * by_noise[-1], np.inf)
    boxes = [np.where(by_input[0] > 0, box, unsteered) for box in boxes]
    # A stable plant may start much further away than its inputs could ever take it.
    if time_constant(problem.A) < _LONGEST_REACH:
        boxes = [16 * boxes[0], 4 * boxes[0], *boxes]
    if (logged := _logged_radius(problem)) is not None:
        boxes = [4 * logged, logged, logged / 2, *(np.minimum(box, logged) for box in boxes)]
    tried = [whole]
    for box in boxes:
        radius = np.minimum(box, whole)
        if all((np.minimum(radius / old, old / radius) < _DISTINCT).any() for old in tried):
            tried.append(radius)
            yield _narrowed(problem, radius)


def _reaches(problem: Problem, whole: Array) -> Iterator[tuple[Array, Array]]:
    """How far U, and how far W, can move each state in n, 2 n, 4 n ... steps."""
    A, B = problem.scaled_model
    units = problem.state_radius
    effects = [B, np.diag(problem.disturbance_radius / units)]
    steps = 1
    while True:
        by_input, by_noise = (units * np.abs(each).sum(axis=1) for each in effects)
        if steps >= len(A):
            yield by_input, by_noise
            # An unstable mode ends the list before it overflows.
            is_done = (by_input >= whole).all() or ((by_input + by_noise) * RELATIVE > whole).any()
            if is_done or steps >= _LONGEST_REACH:
                return
        effects = [np.hstack([each, A @ each]) for each in effects]
        A = A @ A
        steps *= 2


def _logged_radius(problem: Problem) -> Array | None:
    """How far from the set point the logs go; None if the model was not learnt from any."""
    system = problem.sensing.system
    if not isinstance(system, DataDrivenSystem):
        return None
    logged = np.vstack([log.x for log in system.data]) - problem.shown(problem.setpoint)
    return problem.sensing.padded(np.nanmax(np.abs(logged), axis=0), np.inf)


def _narrowed(problem: Problem, radius: Array) -> Problem:
    """The problem with X cut down to a box of these half-widths about the set point."""
    if problem.sensing.steering.is_extended:  # to cut the last input would be to cut U
        radius = np.where(problem.sensing.signals, radius, np.inf)
    lower = np.maximum(problem.state_box[0], problem.setpoint - radius)
    upper = np.minimum(problem.state_box[1], problem.setpoint + radius)
    if np.array_equal((lower, upper), problem.state_box):
        return problem
    H, h = problem.state_rows
    axes = np.eye(len(radius))
    slanted = np.count_nonzero(H, axis=1) > 1
    H = np.vstack([axes, -axes, H[slanted]])
    h = np.concatenate([upper, -lower, h[slanted]])
    return replace(problem, X=Polytope(H, h), state_rows=(H, h), state_box=(lower, upper))


def _multiples(problem: Problem, radius: Array, factors: tuple[float, ...]) -> list[Problem]:
    """The problem in these multiples of a box about the set point, where they cut X at all."""
    parts = [_narrowed(problem, factor * radius) for factor in factors]
    return [part for part in parts if part is not problem]


def boxes_around_terminal(problem: Problem, terminal: ConvexSet) -> list[Problem]:
    """The problem in ever smaller boxes that hold a given terminal set."""
    radius = problem.radius_around(terminal.bounds())
    return _multiples(problem, radius, (256, 64, 16, 4, 2)) if radius.all() else []


def narrowing_in_words(problem: Problem, X: ConvexSet) -> str | None:
    """The box that plans stay in, if the model error has kept them from a part of X."""
    lower, upper = problem.state_box
    if problem.dynamics.is_known or np.allclose((upper - lower) / np.ptp(X.bounds(), axis=0), 1):
        return None
    return f"between {problem.shown(lower)} and {problem.shown(upper)}"


# The gain of a TubeMPC


def gain_in_widest_box(whole: Candidate, options: DesignOptions, progress: Progress) -> Candidate:
    """For a tube that lacks room in all of X: the widest box with room, or else the best box."""
    pair = nearest_steady_pair(whole.model, whole.tuning.Q, options.named)
    if pair is None or not whole.model.error.any():
        return whole
    problem = whole.model.problem
    centered = whole.model.about(pair).problem
    logged = _logged_radius(centered)
    wide = [] if logged is None else _multiples(centered, logged, _BEYOND_THE_LOGS)

    def is_enough(found: Candidate) -> bool:
        return found.has_room and found.offset <= NOTICEABLE_OFFSET

    def rank(found: Candidate) -> tuple[float, ...]:
        share = round(found.tightening.max(), 6)  # round-off must not break a tie
        return found.steady is None, found.offset > NOTICEABLE_OFFSET, share

    if whole.steady is None:
        parts = chain(wide[-1:], shrinking_state_boxes(centered))
        best = retry(gains_in(problem, parts, options, progress), is_enough, whole, rank)
    else:
        best = retry(gains_in(problem, wide[-1:], options, progress), is_enough, whole)
    if is_enough(best):  # the same tuning may do in a wider box
        wider = (_within(problem, part) for part in wide[:-1])
        models = (ScaledProblem(each, best.model.units, each.quick_model_error) for each in wider)
        return retry((assess(model, options, best.tuning) for model in models), is_enough, best)
    if best.steady is None and best is not whole:  # a closer bound on the error is the last hope
        best = choose_gain(best.model.problem, options, progress)
    return whole if best.steady is None else best


def gains_in(
    problem: Problem, parts: Iterable[Problem], options: DesignOptions, progress: Progress
) -> Iterator[Candidate]:
    """The best tuning of the problem in the X of each of the `parts` that has one."""
    for part in parts:
        if (part.state_radius > 0).all():
            with suppress(InfeasibleError, LimitError):
                yield choose_gain(_within(problem, part), options, progress, refine=False)


def _within(problem: Problem, part: Problem) -> Problem:
    return replace(problem, X=part.X, state_rows=part.state_rows, state_box=part.state_box)


# The terminal set of a SetTheoreticMPC


def terminal_in_widest_box(
    problem: Problem, K: Array | None, attempt: Callable[[Problem, Array | None], Attempt]
) -> Attempt:
    """The result of `attempt` in all of X if that works, or else in the best box."""
    too_slow: list[LimitError] = []

    def attempts() -> Iterator[Attempt]:
        least = np.inf  # the share of the best set so far
        for part in _fast_boxes_first(problem, K):
            # On a bound of U, a gain that uses every input could hold only a sliver of states.
            usual = [K] if K is not None or not is_on_input_limit(problem) else []
            # In a box, one of the other gains will do, or a refusal would take long.
            most = None if part is problem else 1
            others = islice(gains_avoiding_active_input_limits(part), most)
            for i, gain in enumerate(chain(usual, others if K is None else [])):
                try:
                    found = attempt(part, gain)._replace(avoids_limits=i >= len(usual))
                except LimitError as error:
                    too_slow.extend([error] if K is not None and part is problem else [])
                    continue
                if found.share > _CLEARLY_LESS * least:
                    return
                least = least if found.terminal is None else found.share
                yield found

    def rank(found: Attempt) -> tuple[float, ...]:
        return found.terminal is None, float(f"{found.share:.8g}")

    def is_enough(found: Attempt) -> bool:
        return _has_room(found) or (found.terminal is not None and found.problem is problem)

    best = retry(attempts(), is_enough, Attempt(problem), rank)
    if best.terminal is None and too_slow:
        raise too_slow[0]
    return best


def widest_box_for_plans(problem: Problem, found: Attempt) -> Attempt:
    """Lifted plans may leave the box that sized the gain, as far as the model error allows."""
    part = found.problem
    if found.terminal is None or part is problem or problem.dynamics.is_known:
        return found._replace(problem=problem)
    K = found.terminal.K

    def within(wider: Problem) -> Attempt:
        error = wider.close_model_error if wider is problem else wider.quick_model_error
        return small_terminal_set(part, K, error, WIDE)._replace(problem=wider)

    boxes = _multiples(problem, problem.radius_around(part.state_box), (16.0, 4.0, 2.0))
    return retry(map(within, [problem, *boxes]), _has_room, found)


def _has_room(found: Attempt) -> bool:
    return found.terminal is not None and found.share <= MAX_TIGHTENING


def _fast_boxes_first(problem: Problem, K: Array | None) -> Iterator[Problem]:
    """X and its boxes from wide to narrow, except that those which make a gain slow come last."""
    if K is not None or time_constant(problem.A) <= _SLOW or _settling_time(problem) <= _SLOW:
        yield problem
        yield from shrinking_state_boxes(problem)
        return
    parts = [problem, *shrinking_state_boxes(problem)]
    times = np.array([_settling_time(part) for part in parts])
    is_fast = times <= max(_FAST, 2 * times.min())
    yield from (parts[i] for i in np.argsort(np.where(is_fast, 0.0, times), kind="stable"))


def _settling_time(problem: Problem) -> float:
    """The time constant under a bold gain."""
    A, B = problem.scaled_model
    with suppress(InfeasibleError):
        K = lqr_gain(A, B, np.eye(len(A)), BOLDEST_WEIGHT * np.eye(len(B.T)))
        return time_constant(A - B @ K)
    return np.inf
