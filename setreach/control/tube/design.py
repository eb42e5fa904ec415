"""The offline part of tube MPC (Chisci, Rossiter and Zappa, 2001). Start at `_design`.

The labels (T1) to (T7) are those of docs/method.md.
"""

from __future__ import annotations

from contextlib import suppress
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from ...errors import InfeasibleError, LimitError
from ...numerics.arrays import Array
from ...numerics.tolerance import DECISIVE, RELATIVE
from ...reachability.feedback import cost_of_pairs, spectral_radius
from ...reachability.tube import polyhedron_support
from ...runtime.budget import Progress
from ...sets import ConvexSet
from ..design.gains import (
    Candidate,
    DesignOptions,
    Tuning,
    choose_gain,
    default_lqr_gain,
    fallback_gains,
    without_stabilising,
)
from ..design.input_limits import Tail, is_on_input_limit, tail_avoiding_input_limits
from ..design.redundant_inputs import split_input_null_space
from ..design.scaled_problem import ScaledProblem
from ..design.state_boxes import boxes_around_terminal, gain_in_widest_box, gains_in, retry
from ..design.steady_state import nearest_steady_pair
from ..design.terminal_set import (
    is_invariant,
    largest_terminal_set,
    require_few_facets,
    scaled_rows,
)
from ..design.tightening import tighten
from ..problem import Problem
from ..saved import Saved

_MOST_STATES_FOR_PRE = 4
_SPARE_ROOM = 0.1


class Design(NamedTuple):
    """All that the online step needs beside the problem, in the units of a `ScaledProblem`."""

    Q: Array
    R: Array
    dR: Array
    P: Array
    K: Array
    basis: Array
    """The steady pairs that a plan may end at are basis θ. It has no column without tracking."""
    steady_bounds: Array
    """The bounds of X ⊖ R_∞ and U ⊖ (-K R_∞) in (T4), on the problem's `rows`."""
    stage_bounds: Array
    """The bounds of X_k and U_k in (T7), for each k from 0 to N."""
    end_rows: Array
    """H_T, the rows of T in (T5). They act on s - s̄, and on the θ and η of qp.py."""
    end_on_load: Array
    """What the load adds to those rows. It has no column without tracking."""
    end_bounds: Array
    """The bounds of T, of T_N, and of T_(N+1) for the safety filter."""
    tail_loop: Array
    tail_gain: Array
    """These two are the `Tail`, whose η has no entry unless the steady input is cramped."""
    idle: Array
    """The null space of B, along which each input is made least."""
    invariant: bool
    """Whether the terminal set is, so that a state with a plan keeps having one."""
    is_lqr: bool
    """Whether K and P are those of LQR, so that the cost weighs just the corrections to K."""

    def to_saved(self) -> dict[str, Any]:
        values = {name: value for name, value in self._asdict().items() if np.size(value)}
        return values | {"horizon": len(self.stage_bounds) - 1}

    @classmethod
    def from_saved(cls, model: ScaledProblem, tracking: bool, saved: Saved) -> Design:
        n, m = model.B.shape
        count = len(model.bounds)
        shapes: dict[str, Any] = {"Q": [n, n], "R": [m, m], "P": [n, n], "K": [m, n]}
        shapes |= {"steady_bounds": [count], "stage_bounds": [None, count]}
        fields: dict[str, Any] = {name: saved[name].array(*shapes[name]) for name in shapes}
        steps = len(fields["stage_bounds"]) - 1
        saved["stage_bounds"].require(0 < steps == saved["horizon"].instance(int), "a row a step")
        basis = saved["basis"].array(n + m, m) if tracking else np.zeros((n + m, 0))
        loop, gain = Tail.none(m)
        idle = np.zeros((m, 0))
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
        rows = np.zeros((0, n + basis.shape[1] + len(loop)))
        bounds = np.zeros((3, 0))
        if "end_rows" in saved.instance(dict):
            rows = saved["end_rows"].array(None, rows.shape[1])
            bounds = saved["end_bounds"].array(3, len(rows))
        fields |= {name: saved[name].instance(bool) for name in ("invariant", "is_lqr")}
        fields["dR"] = saved["dR"].array(m, m) if "dR" in saved.instance(dict) else np.zeros((m, m))
        on_load = np.zeros((len(rows), model.L.shape[1] * tracking))
        design = cls(**fields, basis=basis, end_rows=rows, end_on_load=on_load, end_bounds=bounds)
        if "end_on_load" in saved.instance(dict):
            return design._replace(end_on_load=saved["end_on_load"].array(*on_load.shape))
        return _migrated(model, design) if tracking else design


def _migrated(model: ScaledProblem, design: Design) -> Design:
    """A tracking design of format version 2, whose terminal set knew of no load.

    Without a load it is the same set, and so the plans are the same.
    """
    steady_bounds = _with_spare_room(model, design.basis, design.steady_bounds)
    with Progress("Migrating a controller", None, cheaper="design it anew") as progress:
        migrated = rebuilt(model, design, steady_bounds, progress)
    return migrated._replace(stage_bounds=design.stage_bounds)


def rebuilt(
    model: ScaledProblem, design: Design, steady_bounds: Array, progress: Progress
) -> Design:
    """(T5) and (T7) anew, for the gain and the cost of a design."""
    tail = Tail(design.tail_loop, design.tail_gain)
    N = len(design.stage_bounds) - 1
    terminal = _invariant_set(model, design.K, design.basis, steady_bounds, tail, progress)
    stage_bounds, end_bounds = _bounds(model, design.K, terminal, N, progress)
    design = design._replace(steady_bounds=steady_bounds, stage_bounds=stage_bounds)
    return design._replace(end_rows=terminal.H, end_on_load=terminal.on_load, end_bounds=end_bounds)


class _Terminal(NamedTuple):
    """The set H (s - s̄, θ, η) + on_load ℓ <= h."""

    H: Array
    on_load: Array
    h: Array
    tail: Tail
    is_given: bool = False


def design_tube(
    problem: Problem, options: DesignOptions, progress: Progress
) -> tuple[ScaledProblem, Design]:
    """`_design`, after the rare case of redundant inputs has been taken out of the problem."""
    # Redundant inputs need care, unless the steady input is zero: plans then use the least anyway.
    if options.tracking or problem.steady_input.any() or is_on_input_limit(problem):
        reduced, null_space = split_input_null_space(problem)
        if not reduced.neglected_error.any():
            return _design(reduced, null_space, options, progress)
        with suppress(InfeasibleError):  # what it neglects of B may take the last of the room
            return _design(reduced, null_space, options, progress)
    return _design(problem, np.zeros((problem.system.n_inputs, 0)), options, progress)


def _design(
    problem: Problem, idle: Array, options: DesignOptions, progress: Progress
) -> tuple[ScaledProblem, Design]:
    """The problem about the steady state that is held, and the tube around it."""
    N = options.horizon

    # (T1) to (T4): the gain, and the nearest steady state that leaves room for R_∞.
    try:
        chosen = choose_gain(problem, options, progress)
    except InfeasibleError:
        if options.terminal is None or options.P is None:
            raise
        chosen = without_stabilising(problem, options)
    invariant = True
    if options.terminal is not None:
        chosen, invariant = _for_given_set(chosen, options.terminal, options, progress)
    elif not chosen.has_room:  # the rare case of a generous X
        chosen = gain_in_widest_box(chosen, options, progress)
    if chosen.steady is None:
        raise _no_room(chosen)
    Q, R, dR, K = chosen.tuning
    model = chosen.model.about(chosen.steady)  # the steady state becomes the origin
    n, m = model.B.shape
    basis = chosen.model.equilibria[1] if options.tracking else np.zeros((n + m, 0))
    steady_bounds = model.bounds - chosen.tightening - options.steady_margin
    steady_bounds = _with_spare_room(model, basis, steady_bounds)

    # (T5) and (T6): the terminal set {H_T s <= h_T} and the terminal weight.
    if options.terminal is None:
        terminal = _terminal_set(model, K, basis, steady_bounds, options, progress)
    else:
        H_T, h_T = scaled_rows(model, options.terminal)
        terminal = _Terminal(H_T, H_T[:, :0], h_T, Tail.none(m), is_given=True)
    P, is_lqr = _terminal_weight(model, chosen.tuning, options.P)

    # (T7): step k must leave room for R_k.
    stage_bounds, end_bounds = _bounds(model, K, terminal, N, progress)

    stages = basis, steady_bounds, stage_bounds
    end = terminal.H, terminal.on_load, end_bounds, *terminal.tail
    # A loaded controller must compute with arrays that are laid out alike, to give the same bits.
    arrays = map(np.ascontiguousarray, (Q, R, dR, P, K, *stages, *end, idle))
    return model, Design._make([*arrays, invariant, is_lqr])


def _with_spare_room(model: ScaledProblem, basis: Array, steady_bounds: Array) -> Array:
    """The bounds for steady pairs, of which those on states such as a speed are a little tighter.

    Only a load can make these rest near their limits, where the terminal set needs many rows.
    """
    if not basis.size:
        return steady_bounds
    rows = model.rows @ basis
    reach = polyhedron_support(rows, steady_bounds, rows[: model.state_count])
    is_still = np.flatnonzero(reach < _SPARE_ROOM * steady_bounds[: model.state_count])
    bounds = steady_bounds.copy()
    bounds[is_still] *= 1 - _SPARE_ROOM
    return bounds


def _bounds(
    model: ScaledProblem, K: Array, terminal: _Terminal, N: int, progress: Progress
) -> tuple[Array, Array]:
    """(T7): the `stage_bounds` and the `end_bounds`. The safety filter plans N + 1 steps."""
    h_T = terminal.h
    stage_bounds, end_bounds = tighten(model, K, terminal.H[:, : model.n], h_T, N + 1, progress)

    # Tiny margins absorb the solver's tolerance. They scale with a given T, which may be flat.
    reserve, per_step = model.margins(tracking=bool(terminal.on_load.shape[1]))
    margins = reserve + per_step * np.arange(N + 2)[:, None]
    stage_bounds[1:] -= margins[1:]
    end_bounds -= 2 * margins * h_T.clip(0, 1) if terminal.is_given else margins - reserve
    return stage_bounds[:-1], np.vstack([h_T, end_bounds[N:]])


def _terminal_set(
    model: ScaledProblem,
    K: Array,
    basis: Array,
    steady_bounds: Array,
    options: DesignOptions,
    progress: Progress,
) -> _Terminal:
    """(T5): the largest invariant set, with a tail if one is called for and needs few rows."""
    tail = tail_avoiding_input_limits(model, K, steady_bounds) if options.K is None else None
    if tail is not None:
        with suppress(LimitError):
            return _invariant_set(model, K, basis, steady_bounds, tail, progress)
    return _invariant_set(model, K, basis, steady_bounds, Tail.none(model.m), progress)


def _invariant_set(
    model: ScaledProblem,
    K: Array,
    basis: Array,
    steady_bounds: Array,
    tail: Tail,
    progress: Progress,
) -> _Terminal:
    """With tracking it is built about every pair that some load puts at rest, basis θ + Z ℓ."""
    pairs = model.loaded_equilibria() if basis.size else basis
    H_T, h_T = largest_terminal_set(model, K, pairs, steady_bounds, tail, progress)
    on_state, on_pair, on_tail = np.split(H_T, [model.n, model.n + pairs.shape[1]], axis=1)
    on_pair = on_pair @ pairs.T
    Z = model.load_response(K) if basis.size else basis
    return _Terminal(np.hstack([on_state, on_pair @ basis, on_tail]), on_pair @ Z, h_T, tail)


def _terminal_weight(
    model: ScaledProblem, tuning: Tuning, given: Array | None
) -> tuple[Array, bool]:
    """(T6): P, and whether it and K are LQR's. If there is no LQR gain, P is the cost under K."""
    Q, R, dR, K = tuning
    K_lqr = None
    with suppress(InfeasibleError):
        K_lqr = model.lqr_gain(Q, R, dR)
    if given is not None and K_lqr is None:
        return model.state_weight(given), False
    weight = model.stage_weight(Q, R, dR)
    riccati = cost_of_pairs(model.A, model.B, K if K_lqr is None else K_lqr, weight)
    P = riccati if given is None else model.state_weight(given)
    return P, K_lqr is not None and _agree(K, K_lqr) and _agree(P, riccati)


def _agree(first: Array, second: Array) -> bool:
    return bool(np.abs(first - second).max() <= DECISIVE / 100 * np.abs(second).max())


def _no_room(chosen: Candidate) -> InfeasibleError:
    model = chosen.model
    if nearest_steady_pair(model, chosen.tuning.Q, np.ones(model.n, dtype=bool)) is None:
        return InfeasibleError("No input in U holds the plant at rest inside X: widen U or X.")
    sizes = [model.problem.disturbance_radius, model.error]
    noise, error = 100 * np.max(sizes / model.units, axis=1)
    on_states, on_inputs = np.split(100 * chosen.tightening, [model.state_count])
    return model.problem.infeasible(
        "No steady state leaves room for the tube, as there is too much noise or model error for "
        f"the plant: with a disturbance of up to {noise:.3g}% of X and a model error of up to "
        f"{error:.3g}%, the tube takes up {on_states.max(initial=0.0):.3g}% of X and "
        f"{on_inputs.max(initial=0.0):.3g}% of U{' or dU' * bool(model.move_count)}."
    )


def _for_given_set(
    whole: Candidate, terminal: ConvexSet, options: DesignOptions, progress: Progress
) -> tuple[Candidate, bool]:
    """The gain and the steady state for the user's terminal set, and whether that is invariant.

    They are for the widest part of X whose model error leaves it so, or else for all of X.
    """
    require_few_facets(terminal)

    def adapted(found: Candidate) -> tuple[Candidate, bool]:
        pair = nearest_steady_pair(found.model, found.tuning.Q, options.named)
        if pair is None:
            raise _no_room(found)
        model = found.model.about(pair)
        others = chain(map(model.gain, default_lqr_gain(model.problem)), fallback_gains(model))
        for K in chain([found.tuning.K], others if options.K is None else []):
            if is_invariant(model, K, terminal):
                return found._replace(steady=pair, tuning=found.tuning._replace(K=K)), True
        return found._replace(steady=pair), _is_control_invariant(model, terminal)

    first, invariant = adapted(whole)
    if invariant or first.steady is None or not whole.model.error.any():
        return first, invariant
    parts = boxes_around_terminal(whole.model.about(first.steady).problem, terminal)
    in_parts = map(adapted, gains_in(whole.model.problem, parts, options, progress))
    return retry(in_parts, lambda found: found[1], (first, False))


def _is_control_invariant(model: ScaledProblem, terminal: ConvexSet) -> bool:
    """Whether nothing disturbs the plant, and some input keeps each state in `terminal` and X."""
    problem = model.problem
    if not model.is_disturbed and not model.move_count and model.n <= _MOST_STATES_FOR_PRE:
        with suppress(LimitError):
            return terminal <= problem.system.pre(terminal, problem.U, problem.X)
    return False
