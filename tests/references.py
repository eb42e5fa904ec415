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


def attained_model_error(data, noise, nominal, radius, row):
    """An error of the nominal model in this row, which some consistent model has in the box
    |z| <= radius. It is found by climbing from corner to corner."""
    Z = np.vstack([np.hstack([log.x[:-1], log.u]) for log in data])
    residuals = (np.concatenate([log.x[1:, row] for log in data]) - Z @ nominal[row]) / noise
    A, b = np.vstack([Z, -Z]), np.append(1 + residuals, 1 - residuals)
    used, largest = np.argsort(b)[: 8 * len(radius)], 0.0

    def worst_model(z):
        nonlocal used
        while True:
            error = linprog(-z, A[used], b[used], bounds=(None, None)).x
            broken = np.setdiff1d(np.flatnonzero(A @ error > b), used)
            if not len(broken):
                return error
            used = np.append(used, broken)

    for z in np.random.default_rng(0).choice([-1, 1], (4, len(radius))) * radius:
        for _ in range(5):
            error = worst_model(z)
            z = np.sign(error) * radius
        largest = max(largest, noise * error @ z)
    return largest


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
