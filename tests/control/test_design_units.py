"""Rescaling the states and inputs rescales every design. designs.py has the long run."""

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

from setreach import LinearSystem, Polytope, SetTheoreticMPC, Zonotope
from tests.control.designs import KNOWLEDGE, answers_to, disagreements
from tests.plants import PLANTS, box, named_plant, unit_scale


@pytest.mark.parametrize(("seed", "name"), list(enumerate(PLANTS)))
@pytest.mark.parametrize("question", ["models", "reach", "minimal_invariant", "lifted"])
def test_every_plant(question, seed, name):
    knowledge = "known" if name == "quadrotor" else KNOWLEDGE[(seed + len(question)) % 3]
    assert disagreements(question, name, knowledge, seed) == []


@pytest.mark.parametrize(
    ("question", "name", "knowledge"),
    [
        ("pre", "hydraulic cylinder", "consistent"),
        ("pre", "building", "zonotope"),
        ("maximal_invariant", "cart-pole", "known"),
        ("maximal_invariant", "DC motor", "consistent"),
        ("control_invariant", "DC motor", "known"),
        ("auto", "DC motor", "consistent"),
        ("auto", "hydraulic cylinder", "known"),
        ("zonotope", "DC motor", "zonotope"),
    ],
)
def test_listed_sets(question, name, knowledge):
    assert disagreements(question, name, knowledge, 1) == []
    assert "refusal" not in answers_to(question, name, knowledge, None)


@pytest.mark.parametrize("R", [[1, 1, 1, 1], [1, 0, 1, 1]])
def test_a_gain_that_weighs_only_some_signals(R):
    state_units, input_units = unit_scale("quadrotor")
    unit = named_plant("quadrotor", state_units, input_units).plant
    Q = np.array([1.0, 1, 1, 0, 0, 1, 0, 0, 0, 1, 0, 0])
    P = solve_discrete_are(unit.A, unit.B, np.diag(Q), np.diag(R))
    expected = np.linalg.solve(np.diag(R) + unit.B.T @ P @ unit.B, unit.B.T @ P @ unit.A)
    # Leaving any other input free puts a pole on the unit circle, and then there is no such gain.
    assert np.abs(np.linalg.eigvals(unit.A - unit.B @ expected)).max() < 0.99
    s, t = np.split(10.0 ** np.random.default_rng(0).choice([-6, 6], 16), [12])
    plant = named_plant("quadrotor", s * state_units, t * input_units).plant
    K = plant.lqr(Q / s**2, R / t**2)
    np.testing.assert_allclose(K * s / t[:, None], expected, atol=1e-7)


def test_the_smallest_invariant_set_of_the_hydraulic_cylinder():
    plant, X, U, _ = named_plant("hydraulic cylinder")
    K = plant.lqr(X.bounds()[1] ** -2, U.bounds()[1] ** -2)
    least, power = np.zeros(3), np.eye(3)
    for _ in range(20_000):
        least += np.abs(power) @ plant.W.bounds()[1]
        power = power @ (plant.A - plant.B @ K)
    ratio = plant.minimal_invariant_set(K).bounds()[1] / least
    assert (ratio >= 1).all() and (ratio <= 1.01).all()


def test_pascals_excuse_no_miss_in_metres():
    plant, X, U, _ = named_plant("hydraulic cylinder")
    mpc = SetTheoreticMPC(plant, X, U, 4)
    assert mpc.verify(1, rng=0).ok
    assert not any(mpc.verify(1, rng=seed, W=box(1e-6, 1e-3, 1e4)).ok for seed in range(4))


@pytest.mark.parametrize("kind", [Zonotope, Polytope])
def test_vertex_disturbances_reach_every_corner_of_a_thin_set(kind):
    W = Zonotope([0, 0], [[1e-2, 1e-7], [1e-2, -1e-7]])
    corners = W.vertices()
    plant = LinearSystem(0.5 * np.eye(2), np.eye(2), W if kind is Zonotope else W.to_polytope())
    mpc = SetTheoreticMPC(plant, box(1, 1), box(1, 1), 1, method="lifted")
    w = mpc.simulate(plant, [0, 0], 60, disturbance="vertex", rng=0).w
    hits = np.abs(w[:, None] - corners).max(axis=2) < 1e-12
    assert hits.any(axis=1).all() and hits.sum(axis=0).min() >= 5


@pytest.mark.parametrize(
    "case",
    [("oblique", "building", "zonotope", 2), ("auto", "triple integrator", "zonotope", 0)],
    ids=["level face", "symmetric facets"],
)
def test_round_off_breaks_no_tie_in_a_simplified_polytope(case):
    assert disagreements(*case) == []
