"""The gain of a tube, and the part of X that its plans stay in.

The model error is bounded over that part. It is all of X, unless X is so generous that the error
over it would leave the tube no room.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...errors import InfeasibleError, LimitError
from ...numerics.arrays import Array, Mask
from ...numerics.budget import Progress
from ..parts import COMFORTABLE, explored_radius, parts_around, parts_of
from ..problem import NOTICEABLE_OFFSET, Problem
from ..sizes import state_sizes
from ..tightening import WORTH_A_CLOSER_BOUND, model_error
from .gains import Candidate, Wishes, assessed, choose
from .scaled import ScaledProblem
from .steady import SteadyStates

if TYPE_CHECKING:
    from .design import Request

# A design that works in all of X gives way only to one in these multiples of what the logs cover.
_BEYOND_THE_LOGS = (256.0, 64.0, 16.0, 4.0)


class Fitted(NamedTuple):
    """The problem in some part of X, and the best gain there."""

    model: ScaledProblem
    chosen: Candidate

    @property
    def share(self) -> float:
        """The largest share of X or U that the tube takes up; inf if it does not fit."""
        return np.inf if self.chosen.steady is None else float(self.chosen.spread.max())

    @property
    def is_comfortable(self) -> bool:
        """Whether the set point can be held, with room to spare."""
        return self.share <= COMFORTABLE and self.chosen.miss <= NOTICEABLE_OFFSET


def fitted(problem: Problem, request: Request, progress: Progress, *, refine: bool) -> Fitted:
    """The gain for all of this X. With `refine`, seconds may go into bounding the model error."""
    units = state_sizes(problem.system, problem.X, problem.U)
    model = ScaledProblem(problem, units, _error(problem, thorough=False))
    wishes = Wishes(
        None if request.Q is None else model.state_weight(request.Q),
        None if request.R is None else model.input_weight(request.R),
        None if request.K is None else model.gain(request.K),
        request.named,
        request.margin,
        request.tracking,
    )
    chosen = choose(model, wishes, progress)
    is_tight = chosen.miss > 0 or chosen.spread.max() > WORTH_A_CLOSER_BOUND
    if refine and model.error.any() and is_tight:
        error = _error(problem, thorough=True)
        progress.advance()
        if (error < model.error).any():
            model = ScaledProblem(problem, units, error)
            chosen = choose(model, wishes, progress)
    return Fitted(model, chosen)


def _error(problem: Problem, *, thorough: bool) -> Array:
    return model_error(problem, thorough=thorough) + problem.neglected_error


def in_widest_part(whole: Fitted, request: Request, progress: Progress) -> Fitted:
    """The fit in all of X if it has room, else in the widest part that has, else the best fit."""
    if whole.share <= COMFORTABLE or not whole.model.error.any():
        return whole
    pair = held_pair(whole.model, whole.chosen.Q, request.named)
    if pair is None:
        return whole
    centered, is_refused = whole.model.about(pair).problem, whole.chosen.steady is None
    problem, explored, best = whole.model.problem, explored_radius(centered), whole
    wide = [] if explored is None else parts_around(centered, explored, _BEYOND_THE_LOGS)
    parts = chain(wide[-1:], parts_of(centered) if is_refused else [])
    for found in fitted_in(problem, parts, request, progress):
        if found.is_comfortable:
            wider = (_moved(found, _within(problem, part), request) for part in wide[:-1])
            return next((each for each in wider if each.is_comfortable), found)
        if is_refused and _rank(found) < _rank(best):
            best = found
    if best is whole or best.chosen.steady is not None:
        return best
    best = fitted(best.model.problem, request, progress, refine=True)
    return whole if best.chosen.steady is None else best


def _moved(found: Fitted, problem: Problem, request: Request) -> Fitted:
    """The same weights and gain in a wider X."""
    model = ScaledProblem(problem, found.model.units, _error(problem, thorough=False))
    wishes = Wishes(*found.chosen[:3], request.named, request.margin, request.tracking)
    return Fitted(model, assessed(model, wishes, *found.chosen[:3]))


def _within(problem: Problem, part: Problem) -> Problem:
    return replace(problem, X=part.X, state_rows=part.state_rows, state_box=part.state_box)


def _rank(found: Fitted) -> tuple[bool, bool, float]:
    """The less, the better. Round-off must not break a tie, which goes to the wider part."""
    chosen = found.chosen
    return chosen.steady is None, chosen.miss > NOTICEABLE_OFFSET, round(chosen.spread.max(), 6)


def fitted_in(
    problem: Problem, parts: Iterable[Problem], request: Request, progress: Progress
) -> Iterator[Fitted]:
    """The fit of the problem in the X of each of the `parts` that has a gain."""
    for part in parts:
        if (part.state_radius > 0).all():
            with suppress(InfeasibleError, LimitError):
                yield fitted(_within(problem, part), request, progress, refine=False)


def held_pair(model: ScaledProblem, Q: Array, named: Mask) -> Array | None:
    """The nearest steady pair within X and U, with no room for a tube; None if there is none."""
    origin, basis = model.equilibria
    found = SteadyStates(model, Q, named, model.bounds, basis).nearest(0 * model.units)
    return None if found is None else origin + basis @ found
