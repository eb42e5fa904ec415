"""Backward and invariant sets of integrator chains and positive systems, against plain LPs.

These plants are full of zeros, their targets are often flat, and their bounds often lie at zero.
The suite runs a part; ``python -m tests.reachability.integrators 0 3000`` runs that many seeds.
"""

import sys
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import linprog

from setreach import LimitError, LinearSystem, Polytope, SolverError, Zonotope, limits
from tests.seeds import run_seeds

ACCURACY = 1e-6


class Case(NamedTuple):
    """x+ = A x + B u + w with |w| <= w_max. Each box is its lower and its upper corner.

    The library sees the same plant with its state counted from -rest, and the LPs see it as it is.
    """

    A: np.ndarray
    B: np.ndarray
    w_max: np.ndarray
    X: np.ndarray
    U: np.ndarray
    target: np.ndarray
    rest: np.ndarray

    @property
    def system(self):
        W = Zonotope.box(-self.w_max, self.w_max) if self.w_max.any() else None
        offset = self.rest - self.A @ self.rest if self.rest.any() else None
        return LinearSystem(self.A, self.B, W, offset)

    @property
    def limits(self):
        return Polytope.box(*self.X + self.rest), Polytope.box(*self.U)

    def support(self, S, directions):
        return S.support(directions) - directions @ self.rest

    def rows_of(self, S):
        P = S.to_polytope().minimal()
        H = np.vstack([P.A, P.Ae, -P.Ae])
        return H, np.concatenate([P.b, P.be, -P.be]) - H @ self.rest


def draw_plant(rng):
    n, kind = rng.choice([1, 2, 2, 2, 3, 3]), rng.choice(["chain", "sampled", "positive", "turn"])
    if kind == "chain":
        return np.eye(n) + rng.choice([1, 0.5, 0.1]) * np.eye(n, k=1), np.eye(n)[:, -1:]
    if kind == "sampled":
        held = expm(rng.choice([1, 0.5, 0.3]) * np.eye(n + 1, k=1))
        return held[:n, :n], held[:n, n:]
    B = rng.choice([0, 0, 0.5, 1], (n, rng.integers(1, 3)))
    B[rng.integers(n)] = rng.choice([-1, 1, 1])
    if kind == "turn" and n > 1:
        skew = np.zeros((n, n))
        skew[0, 1], skew[1, 0] = -np.pi / 2, np.pi / 2
        return rng.choice([1, 0.5]) * expm(skew), B
    A = rng.choice([0, 0, 0.1, 0.3, 0.5, 0.9], (n, n))
    return (-A if n == 1 and rng.random() < 0.5 else A), B


def draw_case(rng, disturbed=False):
    A, B = draw_plant(rng)
    n, m = B.shape

    def box(dim, lower, upper):
        return np.array([rng.choice(lower, dim), rng.choice(upper, dim)], float)

    half_widths = rng.choice([0, 0.5, 1], n)
    target = np.array([-half_widths * rng.choice([0, 1, 1], n), half_widths])
    w_max = rng.choice([0, 0, 0.05], n) * disturbed
    rest = rng.choice([0, 0.3, 1, 20], n) * (rng.random() < 0.3)
    return Case(A, B, w_max, box(n, [0, -5], [3, 5]), box(m, [0, -1], [1, 2]), target, rest)


def maximum(cost, A, b, bounds, Ae=None):
    """The largest cost @ y with A y <= b and Ae y = 0; -inf if there is no such y."""
    found = linprog(-cost, A, b, Ae, None if Ae is None else np.zeros(len(Ae)), bounds)
    assert found.status in (0, 2)
    return -found.fun if found.status == 0 else -np.inf


def box_rows(box):
    axes = np.eye(box.shape[1])
    return np.vstack([axes, -axes]), np.append(box[1], -box[0])


def reach_of_plans(case, end_rows, steps, directions):
    """How far the first states reach from which some inputs keep X, and end within the rows."""
    # The variables are all states and then all inputs, so that no power of A loses small entries.
    (n, m), (H, h) = case.B.shape, end_rows
    now, following = np.eye(steps, steps + 1), np.eye(steps, steps + 1, k=1)
    on_states = np.kron(now, case.A) - np.kron(following, np.eye(n))
    dynamics = np.hstack([on_states, np.kron(np.eye(steps), case.B)])
    at_end = np.pad(H, ((0, 0), (n * steps, m * steps)))
    anywhere = np.outer([-np.inf, np.inf], np.ones(n))
    bounds = np.hstack([np.tile(case.X, steps), anywhere, np.tile(case.U, steps)]).T
    costs = np.pad(directions, ((0, 0), (0, (n + m) * steps)))
    return np.array([maximum(cost, at_end, h, bounds, dynamics) for cost in costs])


def tightened(case, rows):
    return rows[0], rows[1] - np.abs(rows[0]) @ case.w_max


def some_directions(rng, n):
    return np.vstack([np.eye(n), -np.eye(n), rng.normal(size=(4, n))])


def check_backward_sets(rng):
    """Without disturbances, the set of k steps is the shadow of all plans of k steps."""
    case, steps = draw_case(rng), rng.integers(1, 5)
    system, (X, U) = case.system, case.limits
    target = [Polytope.box, Zonotope.box][rng.integers(2)](*case.target + case.rest)
    sets, by_pre = system.controllable_sets(target, U, steps, X), target
    directions = some_directions(rng, len(case.A))
    for k in range(1, steps + 1):
        by_pre = system.pre(by_pre, U, X)
        expected = reach_of_plans(case, box_rows(case.target), k, directions)
        for found in (sets[k], by_pre):
            assert case.support(found, directions) == pytest.approx(expected, abs=ACCURACY)
            assert case.rest in found


def check_robust_steps(rng):
    """With disturbances, each set is held against one step back from the one before."""
    case = draw_case(rng, disturbed=True)
    (X, U), target = case.limits, Polytope.box(*case.target + case.rest)
    sets, directions = case.system.controllable_sets(target, U, 3, X), some_directions(rng, X.dim)
    for before, after in pairwise(sets):
        expected = reach_of_plans(case, tightened(case, case.rows_of(before)), 1, directions)
        assert case.support(after, directions) == pytest.approx(expected, abs=ACCURACY)


def check_invariant_set(rng):
    """The largest invariant set is where all later states keep X and U, whatever disturbs them."""
    case = draw_case(rng, disturbed=rng.random() < 0.3)
    n, (X, U) = len(case.A), case.limits
    K = np.zeros(case.B.T.shape)
    if spectral_radius(case.A) > 0.9 or rng.random() < 0.5:
        K = stabilising_gain(case)
    if K is None:
        return
    # The input u = -K (x - rest) has a constant part, which goes into the plant's offset.
    constant, plant = K @ case.rest, case.system
    plant = LinearSystem(case.A, case.B, plant.W, plant.offset + case.B @ constant)
    found = plant.maximal_invariant_set(K, X, U - constant)
    (H, h), (G, g) = box_rows(case.X), box_rows(case.U)
    rows, A, b = (np.vstack([H, -G @ K]), np.append(h, g)), [], []
    for _ in range(200):
        A.append(rows[0])
        b.append(rows[1])
        rows = rows[0] @ (case.A - case.B @ K), tightened(case, rows)[1]
    A, b = np.vstack(A), np.concatenate(b)
    assert ((found.vertices() - case.rest) @ A.T <= b + ACCURACY).all()
    # Rows through the origin bind however short they get, so the LP sees them with length 1.
    lengths = np.maximum(np.linalg.norm(A, axis=1), 1e-300)
    A, b = A / lengths[:, None], np.clip(b, -1e3 * lengths, 1e3 * lengths) / lengths
    for d in some_directions(rng, n):
        assert case.support(found, d) >= maximum(d, A, b, case.X.T) - 100 * ACCURACY


def spectral_radius(A):
    return np.abs(np.linalg.eigvals(A)).max()


def stabilising_gain(case):
    """LQR's gain by Riccati's recursion; None unless it makes the loop quick."""
    A, B, P = case.A, case.B, np.eye(len(case.A))
    for _ in range(60):
        K = np.linalg.solve(np.eye(B.shape[1]) + B.T @ P @ B, B.T @ P @ A)
        P = np.eye(len(A)) + A.T @ P @ (A - B @ K)
    return K if spectral_radius(A - B @ K) <= 0.9 else None


def check_control_invariant_set(rng):
    """Each vertex has an input that stays inside, and no longer plan starts further out."""
    case = draw_case(rng)
    X, U = case.limits
    found, directions = case.system.maximal_control_invariant_set(X, U), some_directions(rng, X.dim)
    assert case.rest in found or (case.rest.any() and found.distance(case.rest) < ACCURACY)
    H, h = case.rows_of(found)
    for x in found.vertices() - case.rest:
        slack = h - H @ case.A @ x + ACCURACY
        assert maximum(np.zeros(U.dim), H @ case.B, slack, case.U.T) == 0
    if spectral_radius(case.A) <= 1:  # else the LP of a long plan is too badly scaled
        expected = reach_of_plans(case, box_rows(case.X), 80, directions)
        assert case.support(found, directions) == pytest.approx(expected, abs=0.01)


CHECKS = (check_backward_sets, check_robust_steps, check_invariant_set, check_control_invariant_set)


def run_case(seed):
    """Some largest invariant sets have endless facets, or are pinched. Only they may be refused."""
    check = CHECKS[seed % len(CHECKS)]
    refusals = [LimitError, SolverError] if "invariant" in check.__name__ else []
    with limits(iterations=60, iterate_facets=30), suppress(*refusals):
        check(np.random.default_rng([seed, 3]))


if __name__ == "__main__":
    sys.exit(run_seeds(run_case, *map(int, sys.argv[1:])) > 0)
