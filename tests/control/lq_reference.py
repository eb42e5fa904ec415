"""LQR and constrained LQ MPC in plain NumPy and SciPy, to hold the controllers against."""

import numpy as np
from scipy.linalg import solve_discrete_are
from scipy.optimize import nnls

from setreach import DataDrivenSystem
from tests.plants import named_plant


def least_squares_within(F, g, G, h):
    """The z with G z <= h and the least |F z - g|, or None (Lawson and Hanson, chapter 23)."""
    orthogonal, triangle = np.linalg.qr(F)
    root = np.linalg.inv(triangle)
    free = root @ orthogonal.T @ g
    rows, slack = G @ root, h - G @ free
    if (slack >= 0).all():
        return free
    lengths = np.linalg.norm(np.column_stack([rows, slack]), axis=1)
    system = np.vstack([rows.T, slack]) / lengths
    target = -np.eye(len(system))[-1]
    weights, miss = nnls(system, target, maxiter=50 * len(h))
    if miss < 1e-7:
        return None
    active = weights > 0
    return free + root @ np.linalg.lstsq(rows[active], slack[active], rcond=None)[0]


class Textbook:
    """A plant of plants.json about its set point, with X and U as boxes of half-width 1."""

    def __init__(self, name, horizon=20):
        self.plant, self.X, self.U, self.setpoint = named_plant(name)
        plant, self.horizon = self.plant, horizon
        self.sx, self.su, w = (np.ptp(S.bounds(), axis=0) / 2 for S in (self.X, self.U, plant.W))
        drift = plant.A @ self.setpoint + plant.offset + plant.W.center - self.setpoint
        self.steady = np.linalg.lstsq(plant.B / self.sx[:, None], -drift / self.sx, rcond=None)[0]
        A, B = plant.A * self.sx / self.sx[:, None], plant.B * self.su / self.sx[:, None]
        self.A, self.B, self.w, (n, m) = A, B, w / self.sx, B.shape
        self.P = solve_discrete_are(A, B, np.eye(n), np.eye(m))
        self.K = np.linalg.solve(np.eye(m) + B.T @ self.P @ B, B.T @ self.P @ A)
        self.x_ends = (np.array(self.X.bounds()) - self.setpoint) / self.sx
        self.u_ends = (np.array(self.U.bounds()) - self.steady) / self.su
        # Each predicted state as a map of the first state and all inputs.
        maps = [np.eye(n, n + horizon * m)]
        for k in range(horizon):
            maps.append(A @ maps[-1] + B @ np.eye(m, n + horizon * m, n + k * m))
        self.maps = np.array(maps)

    @property
    def weights(self):
        return {"Q": self.sx**-2, "R": self.su**-2, "setpoint": self.setpoint}

    def learnt(self, samples=600):
        logs = self.plant.collect(self.X, self.U, trajectories=samples // 3, steps=3, rng=0)
        return DataDrivenSystem(logs, self.plant.W, offset=bool(self.plant.offset.any()))

    def plan(self, x, terminal=None, hold_states=True):
        """The inputs of nominal MPC, which ends in the polytope `terminal` if there is one."""
        (n, m), N, s = self.B.shape, self.horizon, (x - self.setpoint) / self.sx
        inputs, states = np.eye(N * m, n + N * m, n), np.vstack(self.maps[1:])
        cost = np.vstack([*self.maps[:-1], np.linalg.cholesky(self.P).T @ self.maps[-1], inputs])
        rows, ends = [inputs, -inputs], [np.tile(self.u_ends[1], N), -np.tile(self.u_ends[0], N)]
        if hold_states:
            rows += [states, -states]
            ends += [np.tile(self.x_ends[1], N), -np.tile(self.x_ends[0], N)]
        if terminal is not None:
            rows.append(terminal[0] @ self.maps[-1])
            ends.append(terminal[1])
        G, h = np.vstack(rows), np.concatenate(ends)
        v = least_squares_within(cost[:, n:], -cost[:, :n] @ s, G[:, n:], h - G[:, :n] @ s)
        return None if v is None else self.steady + self.su * v.reshape(N, m)

    def nominal_mpc(self, x):
        """Where noise has made X impossible to keep, it keeps U alone."""
        plan = self.plan(x)
        return (self.plan(x, hold_states=False) if plan is None else plan)[0]

    def safe_region(self, noise=True, steps=1500):
        """The rows and bounds, on the scaled state, within which LQR keeps X and U for ever."""
        rows = np.vstack([np.eye(len(self.A)), -self.K])
        rows = np.vstack([rows, -rows])
        ends = np.concatenate([self.x_ends[1], self.u_ends[1], -self.x_ends[0], -self.u_ends[0]])
        stacked = []
        for _ in range(steps):
            stacked.append(np.column_stack([rows, ends]))
            ends, rows = ends - noise * np.abs(rows) @ self.w, rows @ (self.A - self.B @ self.K)
        stacked = np.vstack(stacked)
        stacked = stacked[
            np.abs(stacked[:, :-1]) @ np.abs(self.x_ends).max(axis=0) >= stacked[:, -1]
        ]
        return stacked[:, :-1], stacked[:, -1]

    def lqr_is_safe(self, states):
        rows, ends = self.safe_region()
        return ((states - self.setpoint) / self.sx @ rows.T <= ends).all(axis=1)

    def cost(self, law, x, disturbances):
        total = 0.0
        for w in disturbances:
            u = law(x)
            total += np.sum(((x - self.setpoint) / self.sx) ** 2)
            total += np.sum(((u - self.steady) / self.su) ** 2)
            x = self.plant.step(x, u) + w
        return total

    def compared(self, mpc, samples, runs, steps):
        """The controller's cost over nominal MPC's, and the counts of sampled states that its
        domain and LQR's safe region hold."""
        states = self.X.sample(samples, rng=0)
        inside = np.array([mpc.law(x) is not None for x in states])
        costs = np.zeros(2)
        for seed, x in enumerate(states[inside][:runs]):
            w = self.plant.W.sample(steps, rng=seed)
            costs += [self.cost(law, x, w) for law in (mpc, self.nominal_mpc)]
        return costs[0] / costs[1], int(inside.sum()), int(self.lqr_is_safe(states).sum())
