"""Terminal sets and gains, found from the system alone.

The feedback is u = steady input - K (x - setpoint). Sets are built about the set point, and
returned in the plant's own coordinates.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..errors import InfeasibleError, LimitError
from ..numerics.arrays import Array, unit_rows
from ..numerics.limits import limit
from ..reachability.feedback import lqr_gain, powers
from ..reachability.invariant import controlled_pre, shrink_to_invariant
from ..reachability.robust import with_rows
from ..sets.forms import Form, Halfspaces, Points
from ..sets.forms.outline import trace_outline
from .problem import Problem
from .progress import Progress

SLACK = 1e-5
"""Share of its own size by which a terminal set that is found here is more than invariant."""

TIGHT = 1.25
"""The box of a terminal set, over that of the smallest invariant set."""

ROOMY = 2.5
"""The same where room pays: inner zonotopes lose some of each set, and the plans of the lifted
method end in fewer rows. It applies up to a share `_ROOMY_UP_TO` of X."""

_ROOMY_UP_TO = 0.12
_SIZE_WITHOUT_NOISE = 0.01
_ROUNDOFF_SIZE = 1e-7
_LEAST_SIZE = 1e-4  # a smaller set's margins would drown in the round-off of states across X
_SMALL_ENOUGH = 0.3


class Terminal(NamedTuple):
    """A terminal set in the plant's own coordinates, and the gain that keeps it invariant."""

    rows: Halfspaces
    K: Array | None


def noise_support(problem: Problem, error: Array, directions: Array) -> Array:
    """The support of all that moves the state off the nominal step about the set point."""
    about_center = problem.system.W._form.support(directions) - directions @ problem.noise_center
    return about_center + np.abs(directions) @ (error + np.abs(problem.steady_error))


def feedback_rows(problem: Problem, K: Array) -> tuple[Array, Array]:
    """The constraints X and U under the feedback."""
    (Hx, hx), (Hu, hu) = problem.state_rows, problem.input_rows
    room = np.concatenate([hx - Hx @ problem.setpoint, hu - Hu @ problem.steady_input])
    return np.vstack([Hx, -Hu @ K]), room


def local_error(problem: Problem, K: Array, radius: Array) -> Array:
    """The model error within this box about the set point, under the feedback."""
    center = np.append(problem.setpoint, problem.steady_input)
    return problem.system._model_error(center, np.vstack([np.eye(len(radius)), -K]) * radius)


def candidate_gains(problem: Problem, K: Array | None) -> Iterator[Array]:
    """The given gain; else LQR gains from cautious to bold, in units of X and U."""
    if K is not None:
        yield K
        return
    x, u = problem.state_radius, problem.input_radius
    A, B = problem.A * x / x[:, None], problem.B * u / x[:, None]
    found = False
    for weight in (1.0, 0.1, 10.0, 0.01, 100.0, 1e-3, 1e-4):
        with suppress(InfeasibleError):
            gain = lqr_gain(A, B, np.eye(len(x)), weight * np.eye(len(u)))
            found = True
            yield gain * u[:, None] / x
    if not found:
        yield problem.system.lqr()


class _Loop:
    """How much of X and U the disturbance takes up under one gain."""

    def __init__(self, problem: Problem, K: Array, error: Array | None, spread: float) -> None:
        """`error` bounds the model error; None means to bound it over the set itself."""
        self.problem, self.K, self.F = problem, K, problem.A - problem.B @ K
        n, (rows, room) = len(self.F), feedback_rows(problem, K)
        self.rows = np.vstack([np.eye(n), -np.eye(n), rows])
        self.error = np.zeros(n) if error is None else error
        reach, gain, units = np.zeros(len(self.rows)), 0 * self.rows, problem.state_radius
        for power in powers(self.F):
            moved = self.rows @ power
            reach += noise_support(problem, np.zeros(n), moved)
            gain += np.abs(moved)
            hopeless = (reach[2 * n :] > 100 * room).any()
            if hopeless or (np.abs(power) @ units <= 1e-4 * units).all():
                break
        self.share, self.box = np.inf, units
        for _ in range(50):
            total = reach + gain @ self.error
            least = np.maximum(total[:n], total[n : 2 * n])
            box = np.clip(_ROOMY_UP_TO * units, TIGHT * least, spread * least)
            # Axes that the noise does not reach need some width too.
            size = (box / units).max()
            floor = max(0.05 * size, _LEAST_SIZE) if size > _ROUNDOFF_SIZE else _SIZE_WITHOUT_NOISE
            box = np.maximum(box, floor * units)
            box += 2 * gain[:n] @ (SLACK * box)
            needed = self.error if error is not None else local_error(problem, K, box)
            if (needed <= self.error).all():
                self.box, self.room = box, room * (1 - SLACK)
                used = (total + gain @ (SLACK * box))[2 * n :]
                self.share = float((used / room).max()) if (room > 0).all() else np.inf
                return
            if size > 10:
                return
            self.error = 1.02 * np.maximum(needed, self.error)

    def invariant_set(self) -> Halfspaces:
        """The largest invariant set within the box, X and U (Kolmanovsky and Gilbert, 1998).

        Step by step the constraints are pulled back, until the box alone implies them.
        """
        n, kept = len(self.F), []
        room = np.concatenate([self.box, self.box, self.room])
        for step, power in enumerate(powers(self.F)):
            rows = self.rows @ power
            binding = np.abs(rows) @ self.box > room
            binding[: 2 * n] |= step == 0
            if not binding.any():
                break
            if (room <= 0).any():
                return Halfspaces.empty(n)
            kept.append(np.column_stack([rows, room])[binding])
            room = room - noise_support(self.problem, self.error + SLACK * self.box, rows)
        stacked = np.vstack(kept)
        A, lengths = unit_rows(stacked[:, :-1])
        return Halfspaces(A, stacked[:, -1] / lengths + A @ self.problem.setpoint)


def under_linear_gain(
    problem: Problem, K: Array | None, error: Array | None, spread: float
) -> tuple[Terminal | None, float]:
    """An invariant set under the gain that takes up least of X and U, and that share."""
    loops = []
    for gain in candidate_gains(problem, K):
        with suppress(*([LimitError] if K is None else [])):  # another gain may be faster
            loops.append(_Loop(problem, gain, error, spread))
    loops.sort(key=lambda loop: loop.share)
    for loop in loops:
        if loop.share < 0.99 and not (rows := loop.invariant_set()).is_empty:
            return Terminal(rows, loop.K), loop.share
    return None, loops[0].share if loops else np.inf


def require_setpoint_inside(problem: Problem) -> None:
    H, h = problem.state_rows
    if (H @ problem.setpoint >= h).any():
        raise InfeasibleError(
            f"The set point {problem.setpoint} is not strictly inside X, so no terminal set fits "
            "around it: pass a setpoint inside X, or a terminal set."
        )


def find_terminal(problem: Problem, K: Array | None, spread: float, progress: Progress) -> Terminal:
    """A small control invariant set about the set point, for the explicit methods."""
    require_setpoint_inside(problem)
    linear, largest = None, 2.0
    # Without a stabilising gain, the input may still hold a marginally stable plant.
    with suppress(InfeasibleError):
        linear = under_linear_gain(problem, K, None, spread)[0]
    if linear is not None:
        linear = Terminal(linear.rows.minimal, linear.K)
        largest = float((linear.rows.scale.radius / problem.state_radius).max())
        if largest <= _SMALL_ENOUGH or K is not None:
            return linear
    saturated = _smallest_box_that_works(problem, largest, progress)
    if saturated is not None:
        return Terminal(saturated, K)
    if linear is not None:
        return linear
    raise problem.infeasible(
        "No invariant set was found around the set point: the noise and the model error outweigh "
        "what the inputs can correct."
    )


def _smallest_box_that_works(
    problem: Problem, largest: float, progress: Progress
) -> Halfspaces | None:
    """The control invariant part of about the smallest box that has one around the set point."""
    noise = float((problem.system.W._form.scale.radius / problem.state_radius).max())
    low, high = max(noise, _SIZE_WITHOUT_NOISE / 2), largest
    best = _control_invariant_part(problem, high, progress)
    while best is not None and high > 1.06 * low:
        middle = float(np.sqrt(low * high))
        found = _control_invariant_part(problem, middle, progress)
        low, high, best = (middle, high, best) if found is None else (low, middle, found)
    return best


def _control_invariant_part(problem: Problem, size: float, progress: Progress) -> Halfspaces | None:
    radius, setpoint = size * problem.state_radius, problem.setpoint
    box = with_rows(Halfspaces.between(setpoint - radius, setpoint + radius), *problem.state_rows)
    exact_pre = controlled_pre(problem.system, box, problem.U._form.halfspaces)
    margin = 5e-3

    def pre(H: Array, b: Array) -> Form:
        progress.advance(0)
        exact = exact_pre(H, b)
        if exact.is_empty:
            return Halfspaces.empty(len(setpoint))
        # An inner polytope is enough, as long as it loses less than the margin.
        inner = Points(trace_outline(exact, margin / 4, limit("family_facets"))[0])
        return inner if inner.contains(setpoint[None])[0] else Halfspaces.empty(len(setpoint))

    found = shrink_to_invariant(box, pre, 60, margin)
    return None if found is None or found.is_empty or not found.frame.is_full else found
