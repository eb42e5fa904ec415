"""LQR's robustly safe region, by sampling, in plain NumPy and SciPy."""

import numpy as np
from scipy.linalg import solve_discrete_are

from tests.plants import PLANTS


def sampled_states(name, count):
    """Uniform states of X, and which of them LQR keeps within X and U under every disturbance.

    Q and R are identities in units of X and U.
    """
    entry = {key: np.array(value) for key, value in PLANTS[name].items()}
    A, B, w = entry["A"], entry["B"], entry["w_radius"]
    x_radius, u_radius = ((entry[f"{v}_upper"] - entry[f"{v}_lower"]) / 2 for v in "xu")
    R = np.diag(u_radius**-2.0)
    scaled = A * x_radius / x_radius[:, None], B * u_radius / x_radius[:, None]
    P = solve_discrete_are(*scaled, np.eye(len(A)), np.eye(len(R))) / np.outer(x_radius, x_radius)
    K = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)

    center = np.append(entry["setpoint"], entry["steady_input"])
    above = np.append(entry["x_upper"], entry["u_upper"]) - center
    below = center - np.append(entry["x_lower"], entry["u_lower"])
    states = np.random.default_rng(0).uniform(entry["x_lower"], entry["x_upper"], (count, len(A)))
    rows, safe = np.vstack([np.eye(len(A)), -K]), np.ones(count, dtype=bool)
    while (np.abs(rows[: len(A)]) @ x_radius > 1e-4 * x_radius).any():
        values = (states - entry["setpoint"]) @ rows.T
        safe &= ((values <= above) & (-values <= below)).all(axis=1)
        above, below = above - np.abs(rows) @ w, below - np.abs(rows) @ w
        rows = rows @ (A - B @ K)
    return states, safe
