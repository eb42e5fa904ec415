"""The terminal set T: invariant under v = -K s, and within X and U.

A tube takes the largest such set, since its cost draws the state to the set point. In set-theoretic
MPC the state may roam all of T, so it takes the largest within a box just around R_∞. The paper
takes that set T^0 as given. A set of the user's is checked by `is_invariant`.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from ...errors import InfeasibleError, LimitError
from ...numerics.arrays import Array, unit_rows
from ...numerics.tolerance import INVARIANCE_MARGIN, LEAST_TERMINAL_SIZE, MARGIN, RELATIVE
from ...reachability.tube import maximal_invariant_rows, minimal_invariant_support
from ...runtime import limits
from ...runtime.budget import Progress
from ...sets import ConvexSet, form_of
from ...sets.forms import Halfspaces
from ..problem import Problem
from ..sizes import GENEROUS
from .gains import even_gains, scored
from .input_limits import Tail
from .scaled_problem import ScaledProblem

TIGHT = 1.25
"""The size of a small terminal set's box, as a multiple of the box of R_∞."""

WIDE = 2.5
"""The same multiple for methods that gain from a wider set. Inner zonotopes lose some of each set,
and the plans of the lifted method end in fewer rows."""

SIZE_WITHOUT_NOISE = 0.01
"""The share of X that a small terminal set gets if nothing disturbs the plant."""

_WIDE_UP_TO = 0.12  # a wide terminal set is cut back to this share of X, where it can be
_LEAST_ASPECT = 0.05  # an axis that the noise does not reach gets this share of the widest one
_MOST_SHARE = 0.99  # a gain must leave some of X and U for steering
_HOPELESS_SHARE = 100  # of a constraint, past which the series of a slow gain is given up
_MOST_ROUNDS = 50  # in which a box and its model error grow
_SAME_SHARE = 1.001  # as closely as the series of R_∞ is summed
_MOST_ROWS_WITH_TAIL = 3000


def largest_terminal_set(
    model: ScaledProblem, K: Array, basis: Array, steady_bounds: Array, tail: Tail, bar: Progress
) -> tuple[Array, Array]:
    """(T5): H_T and h_T of the set from which the gain keeps the constraints for ever.

    In plain regulation the rows act on s, and the `loop` below is A_K. In general they act on
    (s - s̄, φ, η): with tracking, the steady pair `basis` φ may be any within `steady_bounds`, and a
    `tail` corrects the gain from its own state η.
    """
    n = model.n
    order = len(tail.loop)
    tracking = bool(basis.size)
    A_K = model.A - model.B @ K
    loop = np.block([[A_K, model.B @ tail.gain], [np.zeros((order, n)), tail.loop]])
    H = np.hstack([model.closed_rows(K), model.rows[:, n:] @ tail.gain])
    radius = np.append(model.farthest * (2 if tracking else 1), np.full(order, np.inf))
    G = model.rows @ basis
    g = steady_bounds
    reserve, per_step = model.margins(tracking)

    def h_D(directions: Array) -> Array:
        return model.support(directions[:, :n]) + per_step

    def on_step(rows: int) -> None:
        bar.advance()
        if order and rows > _MOST_ROWS_WITH_TAIL:
            raise LimitError("The terminal set has too many rows with this tail.")

    h = model.bounds - reserve
    if not model.problem.U.is_bounded():
        # Limits on one side alone could take endless rows, so each gets a far twin on the other.
        far = GENEROUS * np.maximum(h, 1.0)
        H = np.vstack([H, -H])
        h = np.append(h, far)
        G = np.vstack([G, 0 * G])
        g = np.append(g, far / 2)
    steady = (G, g) if tracking else None
    found = maximal_invariant_rows(h_D, loop, H, h, radius, steady=steady, on_step=on_step)
    if found is None:
        raise model.problem.infeasible("No invariant set was found around the set point.")
    on_state, on_tail, on_steady = np.split(found[0], [n, n + order], axis=1)
    return np.hstack([on_state, on_steady, on_tail]), found[1]


class SmallTerminal(NamedTuple):
    """A small terminal set and its gain, in the plant's own coordinates."""

    rows: Halfspaces
    K: Array
    error: Array
    """The bound on the model error that it allows for."""


class Attempt(NamedTuple):
    """The outcome of a search for a small terminal set in the X of this problem."""

    problem: Problem
    terminal: SmallTerminal | None = None
    share: float = np.inf
    """The largest share of a constraint of X or U that R_∞ takes up under the best gain."""
    avoids_limits: bool = False
    """Whether the gain leaves some inputs unused, as they are too close to a bound of U."""


class _Box(NamedTuple):
    """A box around the R_∞ of the gain K."""

    K: Array
    radius: Array
    """Its half-widths, in units of X."""
    error: Array
    """A bound on the model error within it, in the user's units."""
    share: float


def small_terminal_set(
    problem: Problem, K: Array | None, error: Array | None, widening: float
) -> Attempt:
    """(S1): a small invariant set under K, or under the LQR gain that needs least of X and U.

    `error` bounds the model error; with None it is bounded over the set itself. `widening` is
    `TIGHT` or `WIDE`.
    """
    box_under = partial(_box_under, ScaledProblem.with_drift(problem), error, widening)
    try:
        boxes = list(scored(even_gains(problem) if K is None else [K], box_under))
    except LimitError:
        if K is not None:
            raise
        return Attempt(problem)
    # Shares tie when a mode that no input moves decides them. The most even weights then win.
    tie = _SAME_SHARE * min(box.share for box in boxes)
    boxes.sort(key=lambda box: max(box.share, tie))
    for box in boxes:
        if box.share < _MOST_SHARE and (rows := _invariant_part(problem, box)) is not None:
            return Attempt(problem, SmallTerminal(rows, box.K, box.error), box.share)
    return Attempt(problem, None, boxes[0].share)


def _box_under(model: ScaledProblem, given: Array | None, widening: float, gain: Array) -> _Box:
    """The box around R_∞. It and the model error within it enlarge each other until both fit."""
    n = model.n
    K = model.gain(gain)
    H = model.closed_rows(K)
    h = model.bounds
    A_K = model.A - model.B @ K
    h_R, G = minimal_invariant_support(model.support, A_K, H, _HOPELESS_SHARE * h)
    error = np.zeros(n) if given is None else given
    unfit = _Box(gain, np.full(n, np.inf), error, np.inf)
    if (h <= 0).any() or np.isinf(h_R).any():
        return unfit
    for _ in range(_MOST_ROUNDS):
        reach = h_R + G @ (error / model.units)  # the support of R_∞ along [I; -I; H], with E
        radius = _box_around(model.problem, np.maximum(reach[:n], reach[n : 2 * n]), widening)
        is_hopeless = (radius > 10).any()  # times X
        radius += 2 * G[:n] @ (INVARIANCE_MARGIN * radius)
        needed = model.problem.local_error(gain, radius * model.units) if given is None else given
        if (needed <= error).all():
            reach += G @ (INVARIANCE_MARGIN * radius)
            return _Box(gain, radius, error, float((reach[2 * n :] / h).max()))
        if is_hopeless:
            break
        error = 1.02 * np.maximum(needed, error)
    return unfit


def _box_around(problem: Problem, smallest: Array, widening: float) -> Array:
    """The half-widths of the terminal set's box, given those of R_∞."""
    radius = np.clip(_WIDE_UP_TO, TIGHT * smallest, widening * smallest)
    size = radius.max()
    is_disturbed = size > MARGIN / 2  # a smaller size comes from round-off alone
    least = max(_LEAST_ASPECT * size, LEAST_TERMINAL_SIZE) if is_disturbed else SIZE_WITHOUT_NOISE
    if problem.dynamics.is_known and not problem.disturbance_radius.any():
        least = max(least, SIZE_WITHOUT_NOISE)
    return np.maximum(radius, least)


def _invariant_part(problem: Problem, box: _Box) -> Halfspaces | None:
    """(T5) within the box: the largest set in it, X and U that is invariant with a margin."""
    margin = INVARIANCE_MARGIN * box.radius * problem.state_radius
    model = ScaledProblem.with_drift(problem, box.error + margin)
    K = model.gain(box.K)
    H = model.closed_rows(K)
    h = model.bounds * (1 - INVARIANCE_MARGIN)
    cuts_box = np.abs(H) @ box.radius > h
    H = np.vstack([np.eye(model.n), -np.eye(model.n), H[cuts_box]])
    h = np.concatenate([box.radius, box.radius, h[cuts_box]])
    A_K = model.A - model.B @ K
    found = maximal_invariant_rows(model.support, A_K, H, h, box.radius, prune=False)
    return None if found is None else unscaled_set(model, *found)


def require_setpoint_inside(problem: Problem) -> None:
    H, h = problem.state_rows
    if (H @ problem.setpoint >= h).any():
        raise InfeasibleError(
            f"The set point {problem.shown(problem.setpoint)} is not strictly inside X, so no "
            "terminal set fits around it: pass a setpoint inside X, or a terminal set."
        )


def unscaled_set(model: ScaledProblem, H_T: Array, h_T: Array) -> Halfspaces:
    """The set H_T s <= h_T in the plant's own coordinates."""
    A, lengths = unit_rows(H_T / model.units)
    return Halfspaces(A, h_T / lengths + A @ model.problem.setpoint)


def scaled_rows(model: ScaledProblem, terminal: ConvexSet) -> tuple[Array, Array]:
    """The inverse of `unscaled_set`, with unit rows."""
    A, b = form_of(terminal).halfspaces.inequalities
    H_T, lengths = unit_rows(A * model.units)
    return H_T, (b - A @ model.problem.setpoint) / lengths


def require_few_facets(terminal: ConvexSet, work: str = "A terminal set of this size") -> None:
    """Each facet of a given terminal set is a row of every online problem."""
    estimate = 10 * form_of(terminal).facet_estimate()
    limits.require("facets", estimate, work, "leave out `terminal` to have a simple one found")


def is_invariant(
    model: ScaledProblem, K: Array, terminal: ConvexSet, margin: float | None = None
) -> bool:
    """Whether the gain keeps the state in `terminal` and X, and the input in U.

    It must do so within the tolerance of X and U, or else with this `margin` to spare, which is a
    share of the terminal set's own size and of the bounds.
    """
    T = form_of(terminal - model.problem.setpoint)
    H_T, h_T = scaled_rows(model, terminal)
    H = np.vstack([model.closed_rows(K), H_T @ (model.A - model.B @ K)])
    h = np.append(model.bounds, h_T - model.support(H_T))
    if margin is None:
        h += 2 * RELATIVE
    else:
        radius = np.abs(T.bounds).max(axis=0) / model.units
        h -= margin * np.append(model.bounds, np.abs(H_T) @ radius)
    return bool((T.support(H / model.units) <= h).all())
