"""The offline part of tube MPC (Chisci, Rossiter and Zappa, 2001)."""

from __future__ import annotations

from contextlib import suppress
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from ...errors import InfeasibleError, LimitError
from ...numerics.arrays import Array, Mask
from ...numerics.budget import Progress
from ...numerics.tolerance import DECISIVE, RELATIVE, STEADY_MARGIN
from ...reachability.feedback import lqr_gain, spectral_radius
from ...sets import ConvexSet
from ..least_effort import is_on_edge, with_idle_mixes
from ..parts import parts_around_terminal
from ..plans import cost_to_go
from ..problem import Problem
from ..saved import Saved
from ..tightening import accumulated
from .gains import Candidate, other_gains
from .region import Fitted, fitted, fitted_in, held_pair, in_widest_part
from .scaled import ScaledProblem
from .tail import Tail, sparing_tail
from .terminal import is_control_invariant, is_invariant, largest_invariant_set, rows_of

# A steady state stays this share of X and U inside the tightened constraints, or the terminal set
# would need endless rows. With tracking, every steady state on that edge adds rows.
_STEADY_MARGIN, _TRACKING_MARGIN = STEADY_MARGIN, 10 * STEADY_MARGIN


class Request(NamedTuple):
    """The checked arguments of a `TubeMPC`, in the user's units. What is None is to be chosen."""

    horizon: int
    Q: Array | None
    R: Array | None
    P: Array | None
    K: Array | None
    terminal: ConvexSet | None
    named: Mask
    tracking: bool

    @property
    def margin(self) -> float:
        """How far inside the tightened constraints a steady state must be."""
        return _TRACKING_MARGIN if self.tracking else _STEADY_MARGIN


class Design(NamedTuple):
    """All that the online step needs beside the problem, in the units of a `ScaledProblem`."""

    Q: Array
    R: Array
    P: Array
    K: Array
    basis: Array
    """The steady pairs that a plan may end at are basis θ. It has no column without tracking."""
    steady_bounds: Array
    """The bounds on the rows of X and U that such a pair must meet."""
    stage_bounds: Array
    """Those bounds for each step of a plan, from 0 to the horizon."""
    end_rows: Array
    """The rows of the terminal set, on the distance from the steady state, on θ and on η."""
    end_bounds: Array
    """Their bounds for the set itself, at the end of a plan, and for a plan one step longer."""
    tail_loop: Array
    tail_gain: Array
    """These two are the `Tail`, whose η has no entry unless the steady input is cramped."""
    idle: Array
    """The mixes of inputs that do nothing, along which each input is made least."""
    invariant: bool
    """Whether the terminal set is, so that a state with a plan keeps having one."""
    is_lqr: bool
    """Whether K and P are those of LQR, so that the cost weighs just the corrections to K."""

    def to_saved(self) -> dict[str, Any]:
        values = {name: value for name, value in self._asdict().items() if np.size(value)}
        return values | {"horizon": len(self.stage_bounds) - 1}

    @classmethod
    def from_saved(cls, model: ScaledProblem, tracking: bool, saved: Saved) -> Design:
        n, m, count = model.n, model.m, len(model.bounds)
        shapes: dict[str, Any] = {"Q": [n, n], "R": [m, m], "P": [n, n], "K": [m, n]}
        shapes |= {"steady_bounds": [count], "stage_bounds": [None, count]}
        fields: dict[str, Any] = {name: saved[name].array(*shapes[name]) for name in shapes}
        steps = len(fields["stage_bounds"]) - 1
        saved["stage_bounds"].require(0 < steps == saved["horizon"].instance(int), "a row a step")
        basis = saved["basis"].array(n + m, m) if tracking else np.zeros((n + m, 0))
        (loop, gain), idle = Tail.none(m), np.zeros((m, 0))
        if "tail_gain" in saved.instance(dict):
            gain = saved["tail_gain"].array(m, None)
            loop = saved["tail_loop"].array(len(gain.T), len(gain.T))
            saved["tail_loop"].require(spectral_radius(loop) < 1, "a stable loop")
        if "idle" in saved.instance(dict):
            idle = saved["idle"].array(m, None)
            is_unit = np.abs(idle).max() <= 2 and _agree(idle.T @ idle, np.eye(len(idle.T)))
            is_idle = is_unit and np.abs(model.B @ idle).max() <= RELATIVE * np.abs(model.B).max()
            saved["idle"].require(is_idle, "orthonormal mixes of inputs that have no effect")
        fields |= {"tail_loop": loop, "tail_gain": gain, "idle": idle}
        rows, bounds = np.zeros((0, n + basis.shape[1] + len(loop))), np.zeros((3, 0))
        if "end_rows" in saved.instance(dict):
            rows = saved["end_rows"].array(None, rows.shape[1])
            bounds = saved["end_bounds"].array(3, len(rows))
        fields |= {name: saved[name].instance(bool) for name in ("invariant", "is_lqr")}
        return cls(**fields, basis=basis, end_rows=rows, end_bounds=bounds)


def design(problem: Problem, request: Request, progress: Progress) -> tuple[ScaledProblem, Design]:
    """The problem about the steady state that is held, and the tube around it."""
    none = np.zeros((problem.system.n_inputs, 0))
    # About an input of zero, the best plan has the least inputs as it is.
    if not (request.tracking or problem.steady_input.any() or is_on_edge(problem)):
        return _design(problem, none, request, progress)
    simpler, idle = with_idle_mixes(problem)
    if simpler.neglected_error.any():
        with suppress(InfeasibleError):  # what it neglects may take the last of the room
            return _design(simpler, idle, request, progress)
        simpler, idle = problem, none
    return _design(simpler, idle, request, progress)


def _design(
    problem: Problem, idle: Array, request: Request, progress: Progress
) -> tuple[ScaledProblem, Design]:
    whole = fitted(problem, request, progress, refine=True)
    horizon, given = request.horizon, request.terminal
    if given is None:
        model, chosen = in_widest_part(whole, request, progress)
        if chosen.steady is None:
            raise _no_room(model, chosen)
        K, held, invariant = chosen.K, chosen.steady, True
    else:
        (model, chosen), held, K, invariant = _around(whole, given, request, progress)
    basis = model.equilibria[1] if request.tracking else np.zeros((model.n + model.m, 0))
    model, tail = model.about(held), Tail.none(model.m)
    steady_bounds = model.bounds - chosen.spread - request.margin

    reserve, each = model.margins
    margins = reserve + each * np.arange(horizon + 2)[:, None]
    if given is None:
        sparing = sparing_tail(model, K, steady_bounds) if request.K is None else None
        tail, end_rows, ends = _terminal_set(model, K, basis, steady_bounds, sparing, progress)
        end_margins = margins[horizon:] - reserve
    else:  # in proportion, since it may be flat
        end_rows, ends = rows_of(model, given)
        end_margins = 2 * margins[horizon:] * np.clip(ends, 0.0, 1.0)
    margins[0] = 0.0
    rows = np.vstack([model.closed_rows(K), end_rows[:, : model.n]])
    spread = accumulated(model.support, model.A - model.B @ K, rows, horizon + 1, progress)
    on_stages, on_end = np.split(spread, [len(model.bounds)], axis=1)
    stage_bounds = (model.bounds - on_stages - margins)[:-1]
    end_bounds = np.vstack([ends, ends - on_end[horizon:] - end_margins])

    P, is_lqr = _terminal_weight(model, chosen.Q, chosen.R, K, request.P)
    arrays = chosen.Q, chosen.R, P, K, basis, steady_bounds, stage_bounds, end_rows, end_bounds
    # A loaded controller must compute with arrays that are laid out alike, to give the same bits.
    laid_out: list[Any] = [np.ascontiguousarray(array) for array in (*arrays, *tail, idle)]
    return model, Design._make([*laid_out, invariant, is_lqr])


def _terminal_set(
    model: ScaledProblem,
    K: Array,
    basis: Array,
    steady_bounds: Array,
    tail: Tail | None,
    progress: Progress,
) -> tuple[Tail, Array, Array]:
    """The largest invariant set, with the `tail` unless that takes too many rows."""
    if tail is not None:
        with suppress(LimitError):
            return tail, *largest_invariant_set(model, K, basis, steady_bounds, tail, progress)
    tail = Tail.none(model.m)
    return tail, *largest_invariant_set(model, K, basis, steady_bounds, tail, progress)


def _no_room(model: ScaledProblem, chosen: Candidate) -> InfeasibleError:
    problem = model.problem
    if held_pair(model, chosen.Q, np.ones(model.n, dtype=bool)) is None:
        return InfeasibleError("No input in U holds the plant at rest inside X: widen U or X.")
    noise, error = 100 * np.max([problem.disturbance_radius, model.error] / model.units, axis=1)
    on_states, on_inputs = np.split(100 * chosen.spread, [model.state_count])
    return problem.infeasible(
        "No steady state leaves room for the tube, as there is too much noise or model error for "
        f"the plant: with a disturbance of up to {noise:.3g}% of X and a model error of up to "
        f"{error:.3g}%, the tube takes up {on_states.max(initial=0.0):.3g}% of X and "
        f"{on_inputs.max():.3g}% of U."
    )


def _around(
    whole: Fitted, terminal: ConvexSet, request: Request, progress: Progress
) -> tuple[Fitted, Array, Array, bool]:
    """For a given terminal set: the fit, the steady pair, the gain, and whether it is invariant.

    The fit is in the widest part of X whose model error leaves it so, or else in all of X.
    """

    def tried(found: Fitted) -> tuple[Fitted, Array, Array, bool]:
        model, chosen = found
        if (pair := held_pair(model, chosen.Q, request.named)) is None:
            raise _no_room(model, chosen)
        gain = _gain_that_holds(model.about(pair), chosen.K, terminal, request.K is None)
        return found, pair, *gain

    first = _, pair, _, invariant = tried(whole)
    if not invariant and whole.model.error.any():
        parts = parts_around_terminal(whole.model.about(pair).problem, terminal)
        for found in fitted_in(whole.model.problem, parts, request, progress):
            if (other := tried(found))[-1]:
                return other
    return first


def _gain_that_holds(
    model: ScaledProblem, K: Array, terminal: ConvexSet, may_change: bool
) -> tuple[Array, bool]:
    """A gain under which `terminal` is invariant, or else K; and whether the set is invariant."""
    usual = []
    with suppress(InfeasibleError):  # users often build their terminal set for this gain
        usual.append(model.gain(model.problem.system.lqr()))
    for gain in chain([K], usual, other_gains(model)) if may_change else [K]:
        if is_invariant(model, gain, terminal):
            return gain, True
    return K, is_control_invariant(model, terminal)


def _terminal_weight(
    model: ScaledProblem, Q: Array, R: Array, K: Array, given: Array | None
) -> tuple[Array, bool]:
    """P, and whether it and K are LQR's. If there is no LQR gain, it is the cost under K."""
    best = None
    with suppress(InfeasibleError):
        best = lqr_gain(model.A, model.B, Q, R)
    riccati = cost_to_go(model.A, model.B, K if best is None else best, Q, R)
    P = riccati if given is None else model.state_weight(given)
    return P, best is not None and _agree(K, best) and _agree(P, riccati)


def _agree(first: Array, second: Array) -> bool:
    return bool(np.abs(first - second).max() <= DECISIVE / 100 * np.abs(second).max())
