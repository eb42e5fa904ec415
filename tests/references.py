"""Checks in plain NumPy and SciPy, which share no code with what they check."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog


def best_possible_support(plant, lower, upper, steps, direction, x_max=4, u_max=1):
    """The support of the states from which the true plant, without noise, reaches a box."""
    n, m = plant.B.shape
    shift = sparse.eye(steps, steps + 1, k=1), sparse.eye(steps, steps + 1)
    dynamics = sparse.hstack(
        [
            sparse.kron(shift[0], np.eye(n)) - sparse.kron(shift[1], plant.A),
            -sparse.kron(sparse.eye(steps), plant.B),
        ]
    )
    bounds = [(-x_max, x_max)] * (steps * n) + list(zip(lower, upper, strict=True))
    bounds += [(-u_max, u_max)] * (steps * m)
    cost = np.append(-direction, np.zeros(steps * (n + m)))
    result = linprog(
        cost, A_eq=dynamics, b_eq=np.zeros(steps * n), bounds=bounds, method="highs-ipm"
    )
    assert result.status == 0
    return -result.fun


def reach_ratio(mpc, plant, steps, directions):
    """The mean support of sets[steps] over that of the best possible set, on the chain."""
    lower, upper = mpc.sets[0].bounds()
    best = [best_possible_support(plant, lower, upper, steps, d) for d in directions]
    return float(np.mean(mpc.sets[steps].support(directions) / best))


def assert_guarantee(mpc, plant, x0, rng, state_rows, input_rows, noise_vertices, extra_steps=6):
    """Run the true plant from x0 under vertex disturbances, and check every promise."""
    x, index = np.array(x0), mpc.index(x0)
    assert index is not None
    for _ in range(index + extra_steps):
        u = mpc(x)
        assert (input_rows[0] @ u <= input_rows[1] + 1e-12).all()
        x = plant.A @ x + plant.B @ u + plant.offset + noise_vertices(rng)
        assert (state_rows[0] @ x <= state_rows[1]).all()
        index, before = mpc.index(x), index
        assert index is not None and index <= max(before - 1, mpc.terminal_index)
        if mpc.method != "lifted" or index == 0:
            landed = mpc.sets[index].to_polytope()
            assert (landed.A @ x <= landed.b + 1e-9 * np.abs(landed.b).max()).all()
    assert index == mpc.terminal_index


def box_rows(lower, upper):
    axes = np.eye(len(lower))
    return np.vstack([axes, -axes]), np.concatenate([upper, np.negative(lower)])


def box_corners(half_widths):
    return lambda rng: rng.choice([-1.0, 1.0], len(half_widths)) * half_widths
