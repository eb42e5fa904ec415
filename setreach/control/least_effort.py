"""Steady inputs on the edge of U, which is where opposed actuators come to rest.

A linear gain needs room on every side of the input that it acts about. So the sets are built about
a `steady_input` inside U, and the cost is taken about the `resting_input`, which may lie on its
edge. A tube instead exchanges each input that it has planned for the least with the same effect.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..errors import InfeasibleError
from ..numerics.arrays import Array, row_norms, unit_rows
from ..numerics.nonnegative import nonnegative_fit
from ..numerics.tolerance import DECISIVE, RELATIVE, ROUNDOFF
from ..reachability.feedback import lqr_gain, spectral_radius
from ..sets import Polytope, form_of
from .cost import Objective
from .problem import Problem

# Distances from the edge of U, in half-widths. Closer than the first, an input counts as on it.
_ON_THE_EDGE, _NEAR_THE_EDGE, _CRAMPED = 1e-3, 0.05, 0.3
# Only a mix of inputs that does less than this share of the strongest may be lost in model error.
_WEAK = 0.1


def without_fighting(problem: Problem) -> Problem:
    """The problem with its cost about the least input, in units of U, that holds the set point."""
    (H, h), radius = scaled_input_rows(problem), problem.input_radius
    if len(radius) == 1 or (not problem.steady_input.any() and (h > 0).all()):
        return problem
    B = problem.scaled_model[1]
    left, strengths, mixes = np.linalg.svd(B)
    rank = _effective_rank(problem, strengths, mixes)
    if not 0 < rank < len(radius):
        return problem
    drift = (problem.steady_error - problem.B @ problem.steady_input) / problem.state_radius
    holding = Polytope(H, h, mixes[:rank], -(left[:, :rank].T @ drift) / strengths[:rank])
    if holding.is_empty():
        return problem
    least = holding.nearest(np.zeros(len(radius)))
    least = np.clip(radius * least * (np.abs(least) > RELATIVE), *problem.input_box) + 0.0
    slack = h - H @ (least / radius)
    if slack.min() > _NEAR_THE_EDGE:
        is_same = np.abs((least - problem.steady_input) / radius).max() <= DECISIVE
        return problem if is_same else _about(problem, least)
    # The multipliers of the rows of U that stop the input from shrinking further. As a price, they
    # make easing off one actuator cheaper than working against it with another.
    binding, idle = H[slack <= DECISIVE], mixes[rank:]
    multipliers = nonnegative_fit(-idle @ binding.T, idle @ (radius * (problem.R @ least)))[0]
    objective = Objective(problem.Q, least, -(multipliers @ binding) / radius)
    return replace(_about(problem, radius * form_of(holding).frame.origin), objective=objective)


def with_idle_mixes(problem: Problem) -> tuple[Problem, Array]:
    """The mixes of inputs that do nothing, as orthonormal columns in units of U.

    If a mix does less than the model error explains, the problem that comes with them neglects it.
    """
    radius, middle = problem.input_radius, np.mean(problem.input_box, axis=0)
    _, strengths, mixes = np.linalg.svd(unit_rows(problem.B * radius)[0])
    rank = int((strengths > len(radius) * ROUNDOFF).sum())
    if rank > 1 and not problem.dynamics.is_known:
        _, strengths, ordered = np.linalg.svd(problem.scaled_model[1])
        if (effective := _effective_rank(problem, strengths, ordered)) < rank:
            idle, centered = ordered[effective:].T, _about(problem, middle)
            B = problem.B - (problem.B * radius) @ idle @ idle.T / radius
            return replace(centered, B=B), idle
    if not 0 < rank < len(radius):
        return problem, np.zeros((len(radius), 0))
    return _about(problem, middle) if is_on_edge(problem) else problem, mixes[rank:].T


def _effective_rank(problem: Problem, strengths: Array, mixes: Array) -> int:
    """How many of the `mixes` of inputs move the state by more than the model error explains."""
    rank, n = int((strengths > RELATIVE * strengths[0]).sum()), len(problem.A)
    center = np.append(problem.setpoint, np.mean(problem.input_box, axis=0))
    while rank > 1 and strengths[rank - 1] < _WEAK * strengths[0]:
        mix = mixes[rank - 1] * problem.input_radius
        error = problem.dynamics.model_error(center, np.append(np.zeros(n), mix)[:, None])
        if (np.abs(problem.B @ mix) > error + RELATIVE * problem.state_radius).any():
            break
        rank -= 1
    return rank


def is_on_edge(problem: Problem) -> bool:
    """Whether the steady input leaves a gain no room on some side."""
    return bool(_slack(problem).min() < _ON_THE_EDGE)


def off_the_edge(problem: Problem) -> Problem:
    """The problem about an input just inside U. What that input does counts as a disturbance."""
    if not is_on_edge(problem):
        return problem
    (H, h), slack, u = scaled_input_rows(problem), _slack(problem), problem.steady_input
    middle = form_of(Polytope(H, h)).frame.origin
    room = h - H @ middle
    short = slack < np.minimum(_ON_THE_EDGE, room / 2)
    # It stops halfway, so that the new input still counts as on the edge.
    share = min(0.5, float((_ON_THE_EDGE / 2 / (room - slack)[short]).min(initial=1.0)))
    inside = u + share * (problem.input_radius * middle - u)
    return replace(_about(problem, inside), objective=problem.full_objective)


def sparing_gains(problem: Problem) -> Iterator[Array]:
    """Stabilising gains that never push the input towards the nearest edges of U."""
    (A, B), H, slack = problem.scaled_model, scaled_input_rows(problem)[0], _slack(problem)
    counts = {int((slack < near).sum()) for near in (_ON_THE_EDGE, _NEAR_THE_EDGE, _CRAMPED)}
    for count in sorted(counts - {0}):
        _, spread, mixes = np.linalg.svd(H[np.argsort(slack)[:count]])
        free = mixes[int((spread > DECISIVE).sum()) :].T
        free *= np.abs(free) > RELATIVE
        for weight in (1.0, 0.01, 100.0) if free.size else ():
            with suppress(InfeasibleError):
                gain = free @ lqr_gain(A, B @ free, np.eye(len(A)), weight * np.eye(len(free.T)))
                yield gain * problem.input_radius[:, None] / problem.state_radius
    if counts != {0} and spectral_radius(A) < 1 - RELATIVE:
        yield np.zeros(B.T.shape)


def scaled_input_rows(problem: Problem) -> tuple[Array, Array]:
    """U as unit rows, in its own half-widths."""
    H, lengths = unit_rows(problem.input_rows[0] * problem.input_radius)
    return H, problem.input_rows[1] / lengths


def _slack(problem: Problem) -> Array:
    H, h = problem.input_rows
    return (h - H @ problem.steady_input) / row_norms(H * problem.input_radius)


def _about(problem: Problem, u: Array) -> Problem:
    error = problem.steady_error + problem.B @ (u - problem.steady_input)
    return replace(problem, steady_input=u, steady_error=error)
