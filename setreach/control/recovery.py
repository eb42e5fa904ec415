"""The way back into the domain."""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..errors import InfeasibleError
from ..numerics.arrays import Array, unit_rows
from ..numerics.linalg import block_diagonal
from ..numerics.qp import ParametricQP, WarmStart
from ..reachability.feedback import (
    closed_weight,
    cost_of_pairs,
    holding_input,
    lqr_gain_of_pairs,
    time_constant,
)
from ..sets import ConvexSet, Polytope, form_of
from .sensing import Sensing
from .sizes import InputSet

# The plan has about this many corrections, within these numbers of blocks of steps.
_CORRECTIONS, _FEWEST_BLOCKS, _MOST_BLOCKS = 32, 8, 20
# It looks ahead for this many time constants of the gain, within these numbers of steps.
_TIME_CONSTANTS, _FEWEST_STEPS, _MOST_STEPS = 8.0, 40, 10_000
# Being outside X by its own size costs this many times as much as any signal of that size.
_PENALTY = 100.0
# A state that is more than this many sizes from the steady one is scaled back, for the solver.
FARTHEST_STATE = 1e3
_MOST_FACETS = 200
_LASTING = 0.95  # a mode whose pole is smaller than this dies out by itself


class Recovery:
    """LQ MPC with U and dU hard and X soft, for states outside the domain. It only promises those.

    To look far ahead with few variables, it holds each input over a block of steps, and the
    blocks grow (Cagienard et al., 2007).

    Args:
        sizes: The size of each state.
        weights: Q, R and dR in the user's units; by default identities in these sizes, and zero.
    """

    def __init__(
        self,
        sensing: Sensing,
        X: ConvexSet,
        inputs: InputSet,
        sizes: Array,
        weights: tuple[Array, Array, Array] | None,
    ) -> None:
        steering = sensing.steering
        nominal = steering.plant.nominal
        t = inputs.sizes
        n, m = nominal.B.shape
        self._steering = steering
        self._system = steering.plant
        self._inputs = inputs
        self.sizes = sizes
        A = nominal.A * sizes / sizes[:, None]
        B = nominal.B * t / sizes[:, None]
        self._last_input = np.zeros((m, n))
        if steering.last_input is not None:
            self._last_input = np.eye(n)[steering.last_input] * sizes / t[:, None]
        self._move_rows = steering.move_gauge * t
        choices = [np.eye(n + m)]
        if weights is not None:
            units = np.append(sizes, t)
            moves = t[:, None] * np.hstack([-self._last_input, np.eye(m)])
            Q, R, dR = weights
            choices.append(block_diagonal([Q, R]) * np.outer(units, units) + moves.T @ dR @ moves)
        # The last weight that gives an LQR gain is used. If none does, the gain is zero.
        weight = choices[0]
        K = np.zeros((m, n))
        P = np.eye(n)
        for choice in choices:
            with suppress(InfeasibleError):
                K = lqr_gain_of_pairs(A, B, choice)
                weight = choice
                P = cost_of_pairs(A, B, K, weight)

        if not form_of(X).is_polyhedral or form_of(X).facet_estimate() > _MOST_FACETS:
            X = Polytope.box(*X.bounds())
        H, h = form_of(X).halfspaces.inequalities
        on_signals = H[:, : sensing.size].any(axis=1)  # the past only repeats them
        self._state_rows, lengths = unit_rows(H[on_signals] * sizes)
        self.origin = np.clip(0.0, *X.bounds())
        state_bounds = (h - H @ self.origin)[on_signals] / lengths
        largest = weight.diagonal().max()
        blocks = _blocks(A, B, weight / largest, P / largest, _block_lengths(A, B, K))
        self.K = blocks[0].K
        self.qp = self._condensed(blocks, state_bounds)

    def _condensed(self, blocks: list[_Block], state_bounds: Array) -> ParametricQP:
        """The variables are each block's correction, and how far it ends outside X.

        The parameter is the distance from the steady state, and then that state and its input.
        """
        m, n = self.K.shape
        count = len(blocks)
        # Each signal is a map from the parameter, the corrections and the slacks.
        sizes = [n, n, m, *[m] * count, *[1] * count]
        s, x_s, u_s, *variables = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
        steps_to_move = 1
        rows = []
        bounds = []
        for block, c, slack in zip(blocks, variables[:count], variables[count:], strict=True):
            v = c - block.K @ s
            move = (v - self._last_input @ s) / steps_to_move
            s = block.model @ np.vstack([s, v])
            rows += [self._state_rows @ (x_s + s) - slack]
            rows += [self._inputs.rows @ (u_s + v), self._move_rows @ move]
            bounds += [state_bounds, self._inputs.bounds, np.ones(len(self._move_rows))]
            steps_to_move = block.length
        penalties = _PENALTY * np.diag([float(block.length) for block in blocks])
        hessian = block_diagonal([*(block.psi for block in blocks), penalties])
        on_parameter, on_variables = np.split(np.vstack(rows), [2 * n + m], axis=1)
        best = np.zeros((len(hessian), 2 * n + m))
        return ParametricQP(hessian, best, on_variables, on_parameter, np.concatenate(bounds))

    def steady_input(self, x: Array) -> Array:
        """The input that comes closest to holding x."""
        nominal, inputs = self._system.nominal, self._inputs
        center = np.mean(self._system.W.bounds(), axis=0)
        drift = nominal.A @ x + nominal.B @ inputs.center + nominal.offset + center - x
        return inputs.saturated(
            inputs.center + holding_input(nominal.B, drift, self.sizes, inputs.sizes)
        )

    def __call__(self, x: Array, steady: tuple[Array, Array], warm_start: WarmStart) -> Array:
        inputs = self._inputs
        distance = (x - steady[0]) / self.sizes
        distance /= max(1.0, np.abs(distance).max() / FARTHEST_STATE)
        step = -self.K @ distance
        x_s = (steady[0] - self.origin) / self.sizes
        u_s = (steady[1] - inputs.center) / inputs.sizes
        with suppress(Exception):  # if the solver fails, the saturated gain is left
            y = self.qp.step(np.concatenate([distance, x_s, u_s]), warm_start, persist=False)
            if y is not None:
                step = step + self.qp.root[: len(step)] @ y
        # If the last input was outside U, that comes before dU.
        u = inputs.saturated(steady[1] + inputs.sizes * step)
        return inputs.saturated(self._steering.limited(x, u))


class _Block(NamedTuple):
    """Some steps over which the input v = c - K s is held. The correction c costs c' psi c."""

    length: int
    model: Array
    """The map from (s, v) to the state at the end."""
    K: Array
    psi: Array


def _blocks(A: Array, B: Array, weight: Array, P: Array, lengths: list[int]) -> list[_Block]:
    """Riccati's recursion, backwards from the terminal weight P."""
    n, m = B.shape
    held = np.block([[A, B], [np.zeros((m, n)), np.eye(m)]])
    blocks = []
    for length in lengths[::-1]:
        model = np.linalg.matrix_power(held, length)[:n]
        cost = length * weight + model.T @ P @ model
        K = np.linalg.lstsq(cost[n:, n:], cost[n:, :n], None)[0].astype(float)
        P = closed_weight(cost, K)
        blocks.append(_Block(length, model, K, cost[n:, n:]))
    return blocks[::-1]


def _block_lengths(A: Array, B: Array, K: Array) -> list[int]:
    """They start at one step, and grow by a common factor until they cover the look-ahead."""
    count = int(np.clip(_CORRECTIONS // len(K), _FEWEST_BLOCKS, _MOST_BLOCKS))
    steps = np.clip(_TIME_CONSTANTS * time_constant(A - B @ K), _FEWEST_STEPS, _MOST_STEPS)
    growth = 1.0
    while (lengths := (growth ** np.arange(count)).astype(int)).sum() < steps:
        growth *= 1.01
    # Within a block, no mode may grow or turn by so much that a held input loses its grip on it.
    poles = np.linalg.eigvals(A)
    lasting = poles[np.abs(poles) > _LASTING]
    rates = np.hypot(np.log(np.abs(lasting)).clip(0.0), np.angle(lasting))
    longest = max(1, int(1 / max(rates.max(initial=0.0), 1 / _MOST_STEPS)))
    return [min(int(length), longest) for length in lengths]
