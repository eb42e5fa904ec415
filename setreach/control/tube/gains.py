"""The weights and the tube's gain, where the user leaves them open. All is in scaled units."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...errors import InfeasibleError, LimitError
from ...numerics.arrays import Array, Mask
from ...numerics.budget import Progress
from ...numerics.tolerance import BOLDEST_WEIGHT, DIED_OUT, RELATIVE
from ...reachability.feedback import lqr_gain, power_blocks, spectral_radius
from ...systems.input_output import logged_ranges
from ..problem import NOTICEABLE_OFFSET
from ..sensing import OutputSensing
from .scaled import ScaledProblem
from .steady import SteadyStates

_INPUT_WEIGHTS = (1.0, 0.1, 10.0, 0.01, 100.0, 1e-3, 1e3, BOLDEST_WEIGHT)
# Default weights make the band's share of X, plus this much of the tube's share of U, small. A
# gain that spends all of U on the noise would leave none for steering.
_PRICE_OF_INPUT = 0.2
# Of the weights that come this close to the best, by a factor and a share, the most even are taken.
_NEARLY, _UNNOTICED = 1.05, 0.005
# X is generous where the plant moves less than this share of it.
_GENEROUS, _TIGHTER = 0.1, 10.0
# With tracking, a band below this share of the outputs' range matters less than the room that U
# keeps for set points.
_NARROW_ENOUGH = 0.05
_POWERS_AT_ONCE = 32


class Wishes(NamedTuple):
    """What the user has asked for. What is None is to be chosen."""

    Q: Array | None
    R: Array | None
    K: Array | None
    named: Mask
    """The states that the set point names."""
    margin: float
    """How far inside the tightened constraints a steady state must be."""
    tracking: bool


class Candidate(NamedTuple):
    """Weights, a gain, and what the tube under that gain takes up in the long run."""

    Q: Array
    R: Array
    K: Array
    spread: Array
    """How far the disturbances can move each row of X and U."""
    steady: Array | None
    """The nearest steady pair that leaves room for that; None if there is none."""
    miss: float
    """How much further from the set point that is than it would be without constraints."""
    score: float
    """The less, the better."""


def tube_support(model: ScaledProblem, K: Array, rows: Array) -> Array:
    """At least the support of D + F D + ..., for F = A - B K, along ± each axis and `rows`."""
    n, series = model.n, power_blocks(model.A - model.B @ K, _POWERS_AT_ONCE)
    directions = np.vstack([np.eye(n), -np.eye(n), rows])
    total = np.zeros(len(directions))
    if not model.support(directions).any():
        return total
    while True:
        block = next(series)
        moved = directions @ block
        total += model.support(moved.reshape(-1, n)).reshape(len(block), -1).sum(axis=0)
        # The rest of the series is at most the last power's image of the whole.
        shrink = np.abs(block[-1]).sum(axis=1).max()
        if shrink <= DIED_OUT:
            rest: Array = np.abs(moved[-1]).sum(axis=1) * total[: 2 * n].max() / (1 - shrink)
            return total + rest


def assessed(model: ScaledProblem, wishes: Wishes, Q: Array, R: Array, K: Array) -> Candidate:
    n, named = model.n, wishes.named
    total = tube_support(model, K, model.closed_rows(K))
    band, spread = (total[:n] + total[n : 2 * n]) / 2, total[2 * n :]
    origin, basis = model.equilibria
    states = SteadyStates(model, Q, named, model.bounds - spread - wishes.margin, basis)
    found = states.nearest(np.zeros(n))
    watched = named & (Q.diagonal() > 0) if (named & (Q.diagonal() > 0)).any() else named
    # Without a limit to compare it with, a band is held against how far the plant can move.
    relative = np.minimum(_TIGHTER * band / model.moving, _PRICE_OF_INPUT)
    shares = np.where(model.is_unlimited, relative, band)[watched]
    score = (shares.max() + shares.mean()) / 2 + _PRICE_OF_INPUT * spread[model.state_count :].max()
    if isinstance(sensing := model.problem.sensing, OutputSensing):
        # The measure by which such a system chose its step. Its log says when X is generous.
        logged = sensing.padded(logged_ranges(sensing.system), np.inf) / 2 / model.units
        shares = (band / np.minimum(logged, 1.0))[watched]
        left = max(1 - spread[model.state_count :].max(), RELATIVE)
        score = (shares.mean() + _NARROW_ENOUGH * wishes.tracking) / left
    if found is None:
        return Candidate(Q, R, K, spread, None, np.inf, score)
    miss = np.abs(basis[:n] @ (found - states.ideal(np.zeros(n))))[watched].max()
    return Candidate(Q, R, K, spread, origin + basis @ found, miss, score)


def _weights(
    model: ScaledProblem, Q: Array | None, R: Array | None
) -> Iterator[tuple[Array, Array]]:
    """The given weights, with those that are missing tried from even to lopsided."""
    if Q is not None and R is not None:
        yield Q, R
        return
    # Where X is merely generous, how far the plant can move says more about a state's size.
    even, moving = np.ones(model.n), model.moving
    shapes = [even, moving] if moving.min() < _GENEROUS else [even]
    # A state without a limit has only a guess for a size, so a tighter guess is tried too.
    if model.is_unlimited.any():
        shapes.append(np.where(model.is_unlimited, moving / _TIGHTER, 1.0))
    weights = [*_INPUT_WEIGHTS]
    if isinstance(model.problem.sensing, OutputSensing):  # noisy outputs make the choice delicate
        weights += [weight / 10**0.5 for weight in _INPUT_WEIGHTS]
    for sizes in shapes:
        diagonal = np.diag(model.problem.sensing.signals / sizes**2)
        for weight in weights:
            if R is not None:
                yield diagonal * (R.diagonal().max() or 1.0) / weight, R
            elif Q is not None:
                yield Q, weight * ((Q.diagonal() * sizes**2).max() or 1.0) * np.eye(model.m)
            else:
                yield diagonal, weight * np.eye(model.m)


def _lqr_candidates(
    model: ScaledProblem, wishes: Wishes, Q: Array | None, R: Array | None, progress: Progress
) -> list[Candidate]:
    found, refusals = [], []
    for weights in _weights(model, Q, R):
        try:
            found.append(assessed(model, wishes, *weights, lqr_gain(model.A, model.B, *weights)))
        except (InfeasibleError, LimitError) as refusal:  # another gain may exist, or be faster
            refusals.append(refusal)
        progress.advance()
        if found and found[0].miss <= RELATIVE and found[0].score <= _UNNOTICED:
            break
    if not found:
        raise refusals[0]
    return found


def _best(candidates: list[Candidate]) -> Candidate:
    """Among those that come nearest to the set point, the first with about the least score."""
    least = min(candidate.miss for candidate in candidates)
    # A set point that no gain can hold says little about which gain is good.
    allowed = least + NOTICEABLE_OFFSET / 10 if least <= NOTICEABLE_OFFSET else 2 * least
    near = [candidate for candidate in candidates if candidate.miss <= allowed]
    score = min(candidate.score for candidate in near)
    return next(candidate for candidate in near if candidate.score <= _NEARLY * score + _UNNOTICED)


def other_gains(model: ScaledProblem) -> Iterator[Array]:
    """Gains that owe nothing to the user's weights. For a stable plant, zero is one of them."""
    for weights in _weights(model, None, None):
        with suppress(InfeasibleError):
            yield lqr_gain(model.A, model.B, *weights)
    if spectral_radius(model.A) < 1 - RELATIVE:
        yield np.zeros((model.m, model.n))


def choose(model: ScaledProblem, wishes: Wishes, progress: Progress) -> Candidate:
    """The weights and their LQR gain; or the given gain; or another, if LQR's leaves no room."""
    try:
        own = _best(_lqr_candidates(model, wishes, wishes.Q, wishes.R, progress))
    except (InfeasibleError, LimitError):
        # The weights may be to blame. If the plant is, this raises as well.
        K = wishes.K
        K = _best(_lqr_candidates(model, wishes, None, None, progress)).K if K is None else K
        own = assessed(model, wishes, *next(_weights(model, wishes.Q, wishes.R)), K)
    if wishes.K is not None:
        return assessed(model, wishes, own.Q, own.R, wishes.K)
    if own.miss <= NOTICEABLE_OFFSET:
        return own
    others = []
    for gain in other_gains(model):
        with suppress(LimitError):
            others.append(assessed(model, wishes, own.Q, own.R, gain))
        progress.advance()
    other = _best([own, *others])
    return other if own.steady is None or other.miss <= NOTICEABLE_OFFSET else own
