"""Linear feedback: LQR gains and their cost, the powers of a closed loop, and steady inputs."""

from __future__ import annotations

import warnings
from collections.abc import Iterator

import numpy as np
from scipy.linalg import solve_discrete_are

from ..errors import InfeasibleError, LimitError
from ..numerics.arrays import Array, unit_rows
from ..numerics.tolerance import RELATIVE, ROUNDOFF
from ..runtime.budget import check_budget
from ..runtime.limits import limit
from ..sets import ConvexSet, form_of
from ..sets.forms import Halfspaces
from ..sets.operations import intersection
from .dynamics import Dynamics

_MOST_DOUBLINGS = 48  # enough for the slowest loop that counts as stable


def spectral_radius(matrix: Array) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max())


def time_constant(loop: Array) -> float:
    """About how many steps the slowest mode takes to shrink by the factor e."""
    return 1 / max(1 - spectral_radius(loop), RELATIVE)


def lqr_gain(A: Array, B: Array, Q: Array, R: Array) -> Array:
    """The stabilising LQR gain for u = -K x."""
    try:
        with np.errstate(all="ignore"):
            x, u = _units_of_cost(A, B, Q, R)
            A = A * x / x[:, None]
            B = B * u / x[:, None]
            Q = Q * np.outer(x, x)
            R = R * np.outer(u, u)
            P = solve_discrete_are(A, B, Q, R)
            K = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
            if spectral_radius(A - B @ K) < 1 - RELATIVE:
                return np.asarray(K * u[:, None] / x, dtype=float)
    except ValueError:  # includes LinAlgError
        pass
    raise InfeasibleError(
        "No LQR gain stabilises the nominal model: an unstable mode is out of the inputs' reach, "
        "or Q does not weigh it. Check B and Q; with a learnt model, excite the inputs more."
    )


def _units_of_cost(A: Array, B: Array, Q: Array, R: Array) -> tuple[Array, Array]:
    """The size of each state and input that costs 1, since Riccati's equation mixes the axes.

    A signal without a weight takes its size from those that it moves, or else from those that move
    it.
    """
    weights = np.append(Q.diagonal(), R.diagonal())
    if not weights.all():
        n = len(A)
        squares = np.hstack([A, B]) ** 2
        for _ in weights:
            weights = np.where(weights > 0, weights, weights[:n] @ squares)
        for _ in A:
            inflow = squares @ np.where(weights > 0, 1 / weights, 0.0)
            weights[:n] = np.where((weights[:n] == 0) & (inflow > 0), 1 / inflow, weights[:n])
    sizes = np.where(weights > 0, weights, 1.0) ** -0.5
    return sizes[: len(A)], sizes[len(A) :]


def cost_to_go(A: Array, B: Array, K: Array, Q: Array, R: Array) -> Array:
    """The P for which x'Px is the cost of a stabilising u = -K x; Riccati's, if K is LQR's gain.

    Lyapunov's equation is solved by doubling the number of steps that P sums. Unlike a linear
    solver, that does not depend on the units, and has no condition number to warn of.
    """
    P = Q + K.T @ R @ K
    power = A - B @ K
    for _ in range(_MOST_DOUBLINGS):
        later = power.T @ P @ power
        P = P + later
        if (later.diagonal() <= ROUNDOFF * P.diagonal()).all():
            break
        power = power @ power
    return np.asarray((P + P.T) / 2, dtype=float)


def lqr_gain_of_pairs(A: Array, B: Array, weight: Array) -> Array:
    """LQR's gain for a weight on (x, u). The substitution u = u' - M x removes its cross term."""
    n = len(A)
    R = weight[n:, n:]
    if not weight[n:, :n].any():
        return lqr_gain(A, B, weight[:n, :n], R)
    M = np.linalg.lstsq(R, weight[n:, :n], None)[0].astype(float)
    return M + lqr_gain(A - B @ M, B, closed_weight(weight, M), R)


def cost_of_pairs(A: Array, B: Array, K: Array, weight: Array) -> Array:
    """`cost_to_go` for such a weight."""
    return cost_to_go(A, B, K, closed_weight(weight, K), np.zeros((len(K), len(K))))


def closed_weight(weight: Array, K: Array) -> Array:
    """The weight on x under u = -K x."""
    pairs = np.vstack([np.eye(K.shape[1]), -K])
    Q = pairs.T @ weight @ pairs
    return np.asarray((Q + Q.T) / 2, dtype=float)


def steady_state(loop: Array, drive: Array) -> Array:
    """The x with x = loop x + drive, for a stable loop."""
    # Elimination picks its pivots by size, which depends on the units. One step of refinement
    # makes it accurate entry by entry all the same (Skeel, 1980).
    system = np.eye(len(loop)) - loop
    first = np.linalg.solve(system, drive)
    return first + np.linalg.solve(system, drive - system @ first)


def require_stable(loop: Array) -> None:
    radius = spectral_radius(loop)
    if radius >= 1 - RELATIVE:
        raise InfeasibleError(
            f"K does not stabilise the nominal model: A - B K has spectral radius {radius:.4g}. "
            "Gains mean u = -K x here, so change the sign of one from MPT3, or use system.lqr()."
        )


def powers(loop: Array) -> Iterator[Array]:
    """I, F, F², ..., up to the limit on series."""
    for block in power_blocks(loop, 1):
        yield block[0]


def power_blocks(loop: Array, size: int) -> Iterator[Array]:
    """The same powers in stacks of `size`, since a long series is slow one term at a time."""
    first = [np.eye(len(loop))]
    most = limit("series")
    while len(first) < size:
        first.append(first[-1] @ loop)
    block = np.array(first)
    jump = first[-1] @ loop
    for done in range(0, most, size):
        check_budget()
        yield block[: most - done]
        block = block @ jump
    raise LimitError(
        f"The closed loop, of spectral radius {spectral_radius(loop):.6g}, has not died out after "
        f"the limit of {limit('series'):,} steps. Raise it with setreach.limits(series=...), or "
        "use a faster gain or a longer sample time."
    )


# A set point that is typed with a few digits misses its equilibrium by up to this share.
_ROUNDING = 1e-3


def steady_input(dynamics: Dynamics, setpoint: Array, U: ConvexSet | None) -> Array:
    """See `UncertainSystem.steady_input`."""
    B = dynamics.B
    lowest, highest = dynamics.W.bounds()
    terms = np.column_stack(
        [dynamics.A @ setpoint - setpoint, dynamics.offset, (lowest + highest) / 2]
    )
    drift = terms.sum(axis=1)
    u = np.zeros(dynamics.n_inputs)
    spread = (highest - lowest) / 2
    if B.size:
        sizes = np.abs(dynamics.A) @ np.abs(setpoint) + np.abs(terms).sum(axis=1)
        units = _units_of_states(B, spread if spread.all() else sizes)
        effects, lengths = unit_rows(B.T / units)
        u = holding_input(B, drift, units, 1 / lengths)
        is_redundant = np.linalg.matrix_rank(effects, RELATIVE) < len(u)
        if U is not None and is_redundant and u not in U:
            middle = with_same_effect(B, u, U)
            u = u if middle is None else middle
    pair = np.append(setpoint, u)
    explained = spread + dynamics.model_error(pair, 0 * pair[:, None])
    explained += _ROUNDING * (np.abs(terms).sum(axis=1) + np.abs(B) @ np.abs(u))
    explained += RELATIVE * np.abs(dynamics.A) @ np.abs(setpoint)
    if (np.abs(miss := drift + B @ u) > explained).any():
        warnings.warn(
            f"No input holds the set point {setpoint}: under the best one, the state moves off by "
            f"{miss} in one step, and will settle elsewhere. Choose an equilibrium of the plant.",
            stacklevel=4,
        )
    return u


def holding_input(B: Array, drift: Array, state_units: Array, input_units: Array) -> Array:
    """The least u that brings B u + drift nearest to zero, by least squares in these units."""
    scaled = B * input_units / state_units[:, None]
    return input_units * np.linalg.lstsq(scaled, -drift / state_units, RELATIVE)[0] + 0.0


def with_same_effect(B: Array, u: Array, U: ConvexSet) -> Array | None:
    """The middle of the inputs in U that do what u does; None if there is none."""
    same_effect = intersection(form_of(U), Halfspaces(B[:0], np.zeros(0), B, B @ u), implicit=False)
    return None if same_effect.is_empty else same_effect.frame.origin + 0.0


def _units_of_states(B: Array, sizes: Array) -> Array:
    """Least squares compares the states. One without a size takes it from its inputs."""
    slopes = (np.abs(B[sizes > 0]) / sizes[sizes > 0, None]).max(axis=0, initial=0.0)
    moved = np.abs(B) @ np.divide(1.0, slopes, out=np.zeros(len(slopes)), where=slopes > 0)
    return np.where(sizes > 0, sizes, np.where(moved > 0, moved, 1.0))
