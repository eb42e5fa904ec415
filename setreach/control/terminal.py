"""A terminal set that a linear gain keeps invariant, found from the system alone.

The paper takes its robust control invariant (RCI) set T^0 as given. Here the feedback is
u = steady input - K (x - setpoint). Sets are built about the set point, and returned in the plant's
own coordinates.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..errors import InfeasibleError, LimitError
from ..numerics.arrays import Array, unit_rows
from ..numerics.limits import limit
from ..numerics.tolerance import (
    BOLDEST_WEIGHT,
    DIED_OUT,
    INVARIANCE_MARGIN,
    LEAST_TERMINAL_SIZE,
    MARGIN,
)
from ..reachability.feedback import lqr_gain, power_blocks, powers, require_stable, spectral_radius
from ..sets import form_of
from ..sets.forms import Halfspaces
from .problem import Problem

TIGHT = 1.25
"""The size of a terminal set's box, as a multiple of the box of the smallest invariant set."""

WIDE = 2.5
"""The same multiple for methods that gain from a wider set. Inner zonotopes lose some of each set,
and the plans of the lifted method end in fewer rows."""

SIZE_WITHOUT_NOISE = 0.01
"""The share of X that the terminal set gets if nothing disturbs the plant."""

_WIDE_UP_TO = 0.12  # a wide terminal set is cut back to this share of X, where it can be
_LEAST_ASPECT = 0.05  # an axis that the noise does not reach gets this share of the widest one
_LONG_SERIES = 300  # steps, after which it pays to look at the spectral radius
_ENTRIES_AT_ONCE = 20_000  # of the terms of a series; more would outgrow the cache
_MOST_SHARE = 0.99  # a gain must leave some of X and U for steering
_INPUT_WEIGHTS = (1.0, 0.1, 10.0, 0.01, 100.0, 1e-3, BOLDEST_WEIGHT)


class Terminal(NamedTuple):
    """A terminal set in the plant's own coordinates, and the gain that keeps it invariant."""

    rows: Halfspaces
    K: Array


class Candidate(NamedTuple):
    """What a terminal set under the gain K would need."""

    K: Array
    box: Array
    """The half-widths of a box about the set point that holds the smallest invariant set."""
    error: Array
    """A bound on the model error within that box."""
    share: float
    """The largest share of a constraint of X or U that the disturbance takes up."""


def disturbance_support(problem: Problem, error: Array, directions: Array) -> Array:
    """The support of all that moves the state off the nominal step about the set point."""
    of_W = form_of(problem.system.W).support(directions) - directions @ problem.disturbance_center
    return of_W + np.abs(directions) @ (error + np.abs(problem.steady_error))


def feedback_rows(problem: Problem, K: Array) -> tuple[Array, Array]:
    """The constraints X and U under the feedback, as rows (x - setpoint) <= slack."""
    (Hx, hx), (Hu, hu) = problem.state_rows, problem.input_rows
    slack = np.concatenate([hx - Hx @ problem.setpoint, hu - Hu @ problem.steady_input])
    return np.vstack([Hx, -Hu @ K]), slack


def local_error(problem: Problem, K: Array, radius: Array) -> Array:
    """The model error within this box about the set point, under the feedback."""
    center = np.append(problem.setpoint, problem.steady_input)
    return problem.dynamics.model_error(center, np.vstack([np.eye(len(radius)), -K]) * radius)


def candidate_gains(problem: Problem, K: Array | None) -> Iterator[Array]:
    """The given gain; else LQR gains from cautious to bold, in units of X and U."""
    if K is not None:
        yield K
        return
    (A, B), refusals = problem.scaled_model, []
    for weight in _INPUT_WEIGHTS:
        try:
            gain = lqr_gain(A, B, np.diag(1.0 * problem.sensing.signals), weight * np.eye(len(B.T)))
        except InfeasibleError as refusal:
            refusals.append(refusal)
        else:
            yield gain * problem.input_radius[:, None] / problem.state_radius
    if len(refusals) == len(_INPUT_WEIGHTS):
        raise refusals[0]


def require_stabilising(problem: Problem, K: Array | None) -> None:
    if K is not None:
        require_stable(problem.A - problem.B @ K)


def require_setpoint_inside(problem: Problem) -> None:
    H, h = problem.state_rows
    if (H @ problem.setpoint >= h).any():
        raise InfeasibleError(
            f"The set point {problem.shown(problem.setpoint)} is not strictly inside X, so no "
            "terminal set fits around it: pass a setpoint inside X, or a terminal set."
        )


def under_linear_gain(
    problem: Problem, K: Array | None, error: Array | None, spread: float
) -> tuple[Terminal | None, float]:
    """An invariant set under the gain that takes up least of X and U, and that share.

    `error` bounds the model error; with None it is bounded over the set itself. `spread` is `TIGHT`
    or `WIDE`.
    """
    candidates = []
    for gain in candidate_gains(problem, K):
        # If the series of one gain is too long, another gain may be faster.
        with suppress(*([LimitError] if K is None else [])):
            candidates.append(_candidate(problem, gain, error, spread))
    # Shares tie when a mode that no input moves decides them, and round-off must not break the tie.
    candidates.sort(key=lambda candidate: float(f"{candidate.share:.8g}"))
    for candidate in candidates:
        if candidate.share < _MOST_SHARE:
            rows = _largest_invariant_set(problem, candidate)
            if not rows.is_empty:
                return Terminal(rows, candidate.K), candidate.share
    return None, candidates[0].share if candidates else np.inf


def _candidate(problem: Problem, K: Array, error: Array | None, spread: float) -> Candidate:
    """A larger box has a larger model error, which needs a larger box. Grow both until they fit."""
    n, (rows, slack) = len(problem.A), feedback_rows(problem, K)
    reach, amplification = _accumulated_disturbance(problem, K, rows, slack)
    assumed = np.zeros(n) if error is None else error
    for _ in range(50):
        total = reach + amplification @ assumed
        box = _terminal_box(problem, np.maximum(total[:n], total[n : 2 * n]), spread)
        is_hopeless = (box > 10 * problem.state_radius).any()
        box += 2 * amplification[:n] @ (INVARIANCE_MARGIN * box)
        needed = local_error(problem, K, box) if error is None else error
        if (needed <= assumed).all():
            used = (total + amplification @ (INVARIANCE_MARGIN * box))[2 * n :]
            share = float((used / slack).max()) if (slack > 0).all() else np.inf
            return Candidate(K, box, assumed, share)
        if is_hopeless:
            break
        assumed = 1.02 * np.maximum(needed, assumed)
    return Candidate(K, box, assumed, np.inf)


def _accumulated_disturbance(
    problem: Problem, K: Array, rows: Array, slack: Array
) -> tuple[Array, Array]:
    """The support of W + F W + F² W + ... with F = A - B K, along ± each axis and then `rows`.

    The second result is the matrix that gives the same sum for a box, from its half-widths.
    """
    n, units = len(problem.A), problem.state_radius
    directions = np.vstack([np.eye(n), -np.eye(n), rows])
    reach, amplification = np.zeros(len(directions)), np.zeros(directions.shape)
    W, drift, most = form_of(problem.system.W), np.abs(problem.steady_error), 100 * slack
    loop, size = problem.A - problem.B @ K, max(1, _ENTRIES_AT_ONCE // directions.size)
    size = min(size, _LONG_SERIES // 10)
    for count, block in enumerate(power_blocks(loop, size)):
        if count == _LONG_SERIES // size:
            _require_dying_out(loop)
        has_died = (np.abs(block) @ units <= DIED_OUT * units).all(axis=1)
        moved = directions @ (block[: has_died.argmax() + 1] if has_died.any() else block)
        gains = np.abs(moved).sum(axis=0)
        of_W = W.support(moved.reshape(-1, n)).reshape(len(moved), -1).sum(axis=0)
        reach += of_W - moved.sum(axis=0).dot(problem.disturbance_center) + gains.dot(drift)
        amplification += gains
        if has_died.any() or (reach[2 * n :] > most).any():
            break
    return reach, amplification


def _require_dying_out(loop: Array) -> None:
    """Give up at once on a series that would run into its limit."""
    radius, most = spectral_radius(loop), limit("series")
    if radius**most > DIED_OUT:
        raise LimitError(
            f"The closed loop, of spectral radius {radius:.6g}, would not die out within the limit "
            f"of {most:,} steps. Raise it with setreach.limits(series=...), or use a faster gain "
            "or a longer sample time."
        )


def _terminal_box(problem: Problem, smallest: Array, spread: float) -> Array:
    """The half-widths of the terminal set's box, given those of the smallest invariant set."""
    units = problem.state_radius
    box = np.clip(_WIDE_UP_TO * units, TIGHT * smallest, spread * smallest)
    size = (box / units).max()
    is_disturbed = size > MARGIN / 2  # a smaller size comes from round-off alone
    least = max(_LEAST_ASPECT * size, LEAST_TERMINAL_SIZE) if is_disturbed else SIZE_WITHOUT_NOISE
    if problem.dynamics.is_known and not problem.disturbance_radius.any():
        least = max(least, SIZE_WITHOUT_NOISE)
    return np.maximum(box, least * units)


def _largest_invariant_set(problem: Problem, candidate: Candidate) -> Halfspaces:
    """The largest invariant set within the box, X and U (Kolmanovsky and Gilbert, 1998).

    The constraints on each later step are added, until the box alone implies them.
    """
    (K, box, error, _), n = candidate, len(problem.A)
    rows, slack = feedback_rows(problem, K)
    rows = np.vstack([np.eye(n), -np.eye(n), rows])
    slack = np.concatenate([box, box, slack * (1 - INVARIANCE_MARGIN)])
    kept = []
    for step, power in enumerate(powers(problem.A - problem.B @ K)):
        later = rows @ power
        binding = np.abs(later) @ box > slack
        binding[: 2 * n] |= step == 0
        if not binding.any():
            break
        if (slack <= 0).any():
            return Halfspaces.empty(n)
        kept.append(np.column_stack([later, slack])[binding])
        slack = slack - disturbance_support(problem, error + INVARIANCE_MARGIN * box, later)
    stacked = np.vstack(kept)
    A, lengths = unit_rows(stacked[:, :-1])
    return Halfspaces(A, stacked[:, -1] / lengths + A @ problem.setpoint)
