"""The gain K: LQR gains for a range of weights are scored, and the best is taken.

`lqr_gains` and `scored` make up the search. `TubeMPC` scores a gain by the width of its band, in
`assess`. `SetTheoreticMPC` scores it by the room that its terminal set needs, in terminal_set.py.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import chain
from typing import NamedTuple, TypeVar

import numpy as np

from ...errors import InfeasibleError, LimitError
from ...numerics.arrays import Array, Mask
from ...numerics.tolerance import BOLDEST_WEIGHT, RELATIVE, STEADY_MARGIN
from ...reachability.feedback import lqr_gain, spectral_radius
from ...runtime.budget import Progress
from ...sets import ConvexSet
from ...systems.input_output import arx_of
from ..problem import NOTICEABLE_OFFSET, Problem
from ..sensing import OutputSensing
from ..sizes import state_sizes
from .prediction import matrix_powers
from .scaled_problem import ScaledProblem
from .steady_state import SteadyStates
from .tightening import limit_tightening

_Item = TypeVar("_Item")
_Score = TypeVar("_Score")

MAX_TIGHTENING = 0.5
"""A gain under which the disturbances take at most this share of X and U leaves ample room."""

WORTH_A_CLOSER_BOUND = 0.05
"""Past this share, seconds may go into a closer bound on the model error."""

# In units of X and U, from even to lopsided, since the first of equally good gains is taken.
_INPUT_WEIGHTS = (1.0, 0.1, 10.0, 0.01, 100.0, 1e-3, BOLDEST_WEIGHT)
_MOST_CAUTIOUS_WEIGHT = 1e3  # only for a tube, whose score keeps its band from growing wide
# The score is the band's share of X, plus this much of the tube's share of U. A gain that spends
# all of U on the noise would leave none for steering.
_PRICE_OF_INPUT = 0.2
# Scores within this factor and this difference of the best count as equally good.
_NEARLY = 1.05
_UNNOTICED = 0.005
_GENEROUS = 0.1  # X is generous where the plant moves less than this share of it
_TIGHTER = 10.0  # a state without a limit is also tried with a size this many times smaller
# With tracking, a band below this share of the outputs' range matters less than the room that U
# keeps for set points.
_NARROW_ENOUGH = 0.05
_DISCOUNT = 0.99  # a step, under which a mode that only lasts does not count
_MOVES_OVER_INPUTS = 100.0  # where both are chosen, dR is this many times R
# A rig's weights on a move, as multiples of the peak cost of its response within so many steps.
_RIG_WEIGHTS = (0.2, 0.6, 2.0)
_RESPONSE_STEPS = 20


class Tuning(NamedTuple):
    """The weights of the cost and a gain, in scaled units."""

    Q: Array
    R: Array
    dR: Array
    K: Array


def lqr_gains(A: Array, B: Array, weights: Iterable[tuple[Array, Array]]) -> Iterator[Array]:
    """The LQR gain of each (Q, R) that has one; an InfeasibleError if none has."""
    return scored(weights, lambda pair: lqr_gain(A, B, *pair), InfeasibleError)


def scored(
    candidates: Iterable[_Item],
    score: Callable[[_Item], _Score],
    skip: type[Exception] = LimitError,
) -> Iterator[_Score]:
    """The score of each candidate. One that raises `skip` is passed over, unless all do.

    By default that is a gain which is too slow for the series of R_∞, as another may be faster.
    """
    failures: list[Exception] = []
    has_one = False
    for candidate in candidates:
        try:
            result = score(candidate)
        except skip as failure:
            failures.append(failure)
        else:
            has_one = True
            yield result
    if failures and not has_one:
        raise failures[0]


def even_gains(problem: Problem) -> Iterator[Array]:
    """LQR gains that weigh all states alike in units of X. They are in the user's units."""
    A, B = problem.scaled_model
    Q = np.diag(problem.sensing.signals).astype(float)
    for K in lqr_gains(A, B, ((Q, r * np.eye(len(B.T))) for r in _INPUT_WEIGHTS)):
        yield K * problem.input_radius[:, None] / problem.state_radius


def default_lqr_gain(problem: Problem) -> list[Array]:
    """``system.lqr()`` if there is one. Users often build their terminal set for this gain."""
    with suppress(InfeasibleError):
        return [problem.system.lqr()]
    return []


# The gain of a TubeMPC


class DesignOptions(NamedTuple):
    """The checked arguments of a `TubeMPC`, in the user's units. What is None is to be chosen."""

    horizon: int
    Q: Array | None
    R: Array | None
    dR: Array | None
    P: Array | None
    K: Array | None
    terminal: ConvexSet | None
    named: Mask
    """The states that the set point names."""
    tracking: bool

    @property
    def steady_margin(self) -> float:
        """How far inside the tightened constraints a steady state must be, as a share of X and U.

        On their edge the terminal set would need endless rows. With tracking, every steady state
        near that edge adds some.
        """
        return 10 * STEADY_MARGIN if self.tracking else STEADY_MARGIN


class Candidate(NamedTuple):
    """A tuning, and what the tube under its gain takes up in the long run."""

    model: ScaledProblem
    tuning: Tuning
    tightening: Array
    """The support of R_∞ along each row of X and U."""
    steady: Array | None
    """The nearest equilibrium (s, v) that leaves room for that; None if there is none."""
    offset: float
    """How much further from the set point that is than it would be without constraints."""
    score: float
    """The less, the better."""

    @property
    def has_room(self) -> bool:
        return self.steady is not None and self.tightening.max(initial=0.0) <= MAX_TIGHTENING


def choose_gain(
    problem: Problem, options: DesignOptions, progress: Progress, *, refine: bool = True
) -> Candidate:
    """(T1) to (T4) in all of X. With `refine`, a tight fit is redone with a closer bound on E."""
    units = state_sizes(problem.system, problem.X, problem.U)
    model = ScaledProblem(problem, units, problem.quick_model_error)  # (T1)
    best = _best_tuning(model, options, progress)
    is_tight = best.offset > 0 or best.tightening.max(initial=0.0) > WORTH_A_CLOSER_BOUND
    if refine and model.error.any() and is_tight:
        error = problem.close_model_error
        progress.advance()
        if (error < model.error).any():
            return _best_tuning(ScaledProblem(problem, units, error), options, progress)
    return best


def _best_tuning(model: ScaledProblem, options: DesignOptions, progress: Progress) -> Candidate:
    """(T2): the weights and their LQR gain; or the given K; or another if LQR's leaves no room."""
    Q, R, dR = _scaled_weights(model, options)
    K = None if options.K is None else model.gain(options.K)
    weights = partial(_weights, model, options.tracking)
    is_tracking_rig = _is_tracking_rig(model, options.tracking)
    score = partial(assess, model, options)

    def best_lqr(*given: Array | None) -> Candidate:
        found = []
        for candidate in scored(_lqr_tunings(model, weights(*given)), score):
            found.append(candidate)
            progress.advance()
            if found[0].offset <= RELATIVE and found[0].score <= _UNNOTICED:
                break
            # The narrowest band would take a gain that wears out the actuators.
            if is_tracking_rig and candidate.has_room and candidate.offset <= RELATIVE:
                return candidate
        return _best(found)

    try:
        own = best_lqr(Q, R, dR)
    except (InfeasibleError, LimitError):
        # The weights may be to blame. If the plant is, this raises as well.
        gain = best_lqr().tuning.K if K is None else K
        own = score(Tuning(*next(weights(Q, R, dR)), gain))
    if K is not None:
        return score(own.tuning._replace(K=K))
    if own.offset <= NOTICEABLE_OFFSET:
        return own  # the usual case: LQR's gain leaves room at the set point
    candidates = [own]
    for gain in fallback_gains(model):
        with suppress(LimitError):
            candidates.append(score(own.tuning._replace(K=gain)))
        progress.advance()
    other = _best(candidates)
    return other if own.steady is None or other.offset <= NOTICEABLE_OFFSET else own


def without_stabilising(problem: Problem, options: DesignOptions) -> Candidate:
    """For a given terminal set and weight, under which a plan needs no end to the gain's series.

    The gain only keeps the predictions from growing where it can: it is that of a discounted LQR.
    """
    units = state_sizes(problem.system, problem.X, problem.U)
    model = ScaledProblem(problem, units, problem.quick_model_error)
    Q, R, dR = next(_weights(model, False, *_scaled_weights(model, options)))
    # The least discount that hides the modes which no input reaches.
    growths = np.unique(np.abs(np.linalg.eigvals(model.A)).clip(1.0))

    def discounted(growth: float) -> Array:
        share = _DISCOUNT / growth
        return lqr_gain(share * model.A, share * model.B, np.eye(model.n), np.eye(model.m))

    K = next(scored(growths, discounted, InfeasibleError))
    return Candidate(model, Tuning(Q, R, dR, K), 0 * model.bounds, None, 0.0, 0.0)


def _scaled_weights(
    model: ScaledProblem, options: DesignOptions
) -> tuple[Array | None, Array | None, Array | None]:
    Q = None if options.Q is None else model.state_weight(options.Q)
    R = None if options.R is None else model.input_weight(options.R)
    dR = None if options.dR is None else model.input_weight(options.dR)
    return Q, R, dR


def assess(model: ScaledProblem, options: DesignOptions, tuning: Tuning) -> Candidate:
    """(T3) and (T4): what R_∞ takes off the constraints, and the steady state that fits in."""
    n = model.n
    band, tightening = limit_tightening(model, tuning.K)
    weighted = options.named & (tuning.Q.diagonal() > 0)
    watched = weighted if weighted.any() else options.named
    of_U = tightening[model.state_count :].max(initial=0.0)
    score = _score(model, band, watched, of_U, options.tracking)

    origin, basis = model.equilibria
    bounds = model.bounds - tightening - options.steady_margin
    steady_states = SteadyStates(model, tuning.Q, options.named, bounds, basis)
    theta = steady_states.nearest(np.zeros(n))
    if theta is None:
        return Candidate(model, tuning, tightening, None, np.inf, score)
    offset = np.abs(basis[:n] @ (theta - steady_states.ideal(np.zeros(n))))[watched].max()
    return Candidate(model, tuning, tightening, origin + basis @ theta, offset, score)


def _score(model: ScaledProblem, band: Array, watched: Mask, of_U: float, tracking: bool) -> float:
    """The price of a band of these half-widths, under a gain that needs the share `of_U`."""
    if isinstance(sensing := model.problem.sensing, OutputSensing):
        # The measure by which such a system chose its step. Its log says when X is generous.
        logged = sensing.padded(arx_of(sensing.system).record.y_radius, np.inf) / model.units
        shares = (band / np.minimum(logged, 1.0))[watched]
        return float((shares.mean() + _NARROW_ENOUGH * tracking) / max(1 - of_U, RELATIVE))
    # Without a limit to compare it with, a band is held against how far the plant can move.
    relative = np.minimum(_TIGHTER * band / model.moving, _PRICE_OF_INPUT)
    shares = np.where(model.is_unlimited, relative, band)[watched]
    return float((shares.max() + shares.mean()) / 2 + _PRICE_OF_INPUT * of_U)


def _best(candidates: list[Candidate]) -> Candidate:
    """Among those that come nearest to the set point, the first with about the least score."""
    least = min(candidate.offset for candidate in candidates)
    # A set point that no gain can hold says little about which gain is good.
    allowed = least + NOTICEABLE_OFFSET / 10 if least <= NOTICEABLE_OFFSET else 2 * least
    near = [candidate for candidate in candidates if candidate.offset <= allowed]
    score = min(candidate.score for candidate in near)
    return next(candidate for candidate in near if candidate.score <= _NEARLY * score + _UNNOTICED)


def _lqr_tunings(
    model: ScaledProblem, weights: Iterable[tuple[Array, Array, Array]]
) -> Iterator[Tuning]:
    return scored(weights, lambda each: Tuning(*each, model.lqr_gain(*each)), InfeasibleError)


def _weights(
    model: ScaledProblem,
    tracking: bool = False,
    Q: Array | None = None,
    R: Array | None = None,
    dR: Array | None = None,
) -> Iterator[tuple[Array, Array, Array]]:
    """The given weights, with those that are missing tried from even to lopsided."""
    is_tracking_rig = _is_tracking_rig(model, tracking)
    minds_moves = (model.move_count > 0 or is_tracking_rig) and (dR is None or dR.any())
    pairs = _state_and_input_weights(model, Q, R)
    if is_tracking_rig and R is None:
        pairs = chain(_rig_weights(model, Q), pairs)
    for each_Q, each_R in pairs:
        if minds_moves and R is None:
            yield each_Q, each_R / _MOVES_OVER_INPUTS, each_R if dR is None else dR
        else:
            yield each_Q, each_R, 0 * each_R if dR is None else dR


def _is_tracking_rig(model: ScaledProblem, tracking: bool) -> bool:
    """Whether a rig is to follow set points, and its moves can be weighed."""
    sensing = model.problem.sensing
    has_moves = sensing.steering.last_input is not None
    return tracking and isinstance(sensing, OutputSensing) and has_moves


def _rig_weights(model: ScaledProblem, Q: Array | None) -> Iterator[tuple[Array, Array]]:
    """A move is weighed by what it does to the outputs, after Shridhar and Cooper (1998)."""
    Q = np.diag(1.0 * model.problem.sensing.signals) if Q is None else Q
    steps = _RESPONSE_STEPS + model.problem.sensing.memory  # which covers any dead time
    responses = np.cumsum(matrix_powers(model.A, steps) @ model.B, axis=0)
    effects = (responses * (Q @ responses)).sum(axis=1).max(axis=0)
    yield from ((Q, weight * np.diag(effects)) for weight in _RIG_WEIGHTS)


def _state_and_input_weights(
    model: ScaledProblem, Q: Array | None, R: Array | None
) -> Iterator[tuple[Array, Array]]:
    if Q is not None and R is not None:
        yield Q, R
        return
    state_scales = [np.ones(model.n)]
    if model.moving.min() < _GENEROUS:  # how far the plant can move then says more than X does
        state_scales.append(model.moving)
    if model.is_unlimited.any():
        state_scales.append(np.where(model.is_unlimited, model.moving / _TIGHTER, 1.0))
    ratios = [*_INPUT_WEIGHTS, _MOST_CAUTIOUS_WEIGHT]
    if isinstance(model.problem.sensing, OutputSensing):  # noisy outputs make the choice delicate
        ratios += [ratio / 10**0.5 for ratio in ratios]
    for sizes in state_scales:
        diagonal = np.diag(model.problem.sensing.signals / sizes**2)
        for ratio in ratios:
            if R is not None:
                yield diagonal * (R.diagonal().max() or 1.0) / ratio, R
            elif Q is not None:
                yield Q, ratio * ((Q.diagonal() * sizes**2).max() or 1.0) * np.eye(model.m)
            else:
                yield diagonal, ratio * np.eye(model.m)


def fallback_gains(model: ScaledProblem) -> Iterator[Array]:
    """Gains that owe nothing to the user's weights. For a stable plant, zero is one of them."""
    with suppress(InfeasibleError):
        yield from (each.K for each in _lqr_tunings(model, _weights(model)))
    if spectral_radius(model.A) < 1 - RELATIVE:
        yield np.zeros((model.m, model.n))
