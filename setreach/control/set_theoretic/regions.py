"""A terminal set and its gain, also where X is far larger than the plant has any use for.

Gains and margins are sized by X, and the lifted method bounds the model error over X. A generous X
would thus spoil a design that a narrower one allows. So parts of X are tried as well, whose sizes
come from the plant and the data alone. A set that is invariant within such a part is so within X.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from ...errors import InfeasibleError, LimitError
from ...numerics.arrays import Array
from ...numerics.tolerance import LEAST_TERMINAL_SIZE, RELATIVE
from ...reachability.feedback import lqr_gain
from ..least_effort import is_on_edge, sparing_gains
from ..parts import COMFORTABLE, parts_of, time_constant_of
from ..problem import Problem
from ..terminal import Terminal, under_linear_gain

# Time constants in steps. If even a bold gain is slower than the first, the shape of X may be the
# cause, and a part of X in which it is as fast as the second is preferred.
_SLOW, _FAST = 200, 100
_BOLD = LEAST_TERMINAL_SIZE  # the weight on the inputs, in units of U
_CLEARLY_LESS = 0.9  # once a set is found, the search goes on only while the share falls like this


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
    if K is not None or time_constant_of(problem.A) <= _SLOW or _settling_time(problem) <= _SLOW:
        yield problem
        yield from parts_of(problem)
        return
    regions = [problem, *parts_of(problem)]
    times = np.array([_settling_time(region) for region in regions])
    is_fast = times <= max(_FAST, 2 * times.min())
    yield from (region for region, fast in zip(regions, is_fast, strict=True) if fast)
    yield from (regions[i] for i in np.argsort(times, kind="stable") if not is_fast[i])


def _settling_time(problem: Problem) -> float:
    A, B = problem.scaled_model
    with suppress(InfeasibleError):
        return time_constant_of(A - B @ lqr_gain(A, B, np.eye(len(A)), _BOLD * np.eye(len(B.T))))
    return np.inf
