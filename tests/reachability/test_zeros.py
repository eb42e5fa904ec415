"""Backward and invariant sets with flat targets, and with bounds at zero."""

import numpy as np
import pytest

from setreach import LinearSystem, MatPolytope, MatZonotope, Polytope, SetEstimator, UncertainSystem
from tests.reachability.integrators import Case, box_rows, reach_of_plans, run_case


def box(*half_widths):
    return Polytope.box(np.negative(half_widths), half_widths)


def test_a_flat_target_of_a_triple_integrator():
    plant = LinearSystem([[1, 1, 0], [0, 1, 1], [0, 0, 1]], [0, 0, 1])
    last = plant.controllable_sets(box(0.5, 0, 0.5), box(1), 2, box(5, 5, 5))[2]
    assert last.bounds()[1] == pytest.approx([5, 4, 2.5])
    assert [-5, 4, 0] not in last


def test_bounds_at_zero():
    X, U = Polytope.box([0], [3]), Polytope.box([0], [1])
    sets = LinearSystem([[-0.3]], [-1]).controllable_sets(box(1), U, 2, X)
    assert sets[1] == X and [0] in sets[2] and sets[2].bounds()[1] == pytest.approx([0], abs=1e-12)


def test_sets_that_grow_long_and_thin():
    A, B = np.array([[1, 0.1, 0], [-0.5, 0.9, 0.1], [0.3, 0, 0.2]]), np.array([[0], [0], [1.0]])
    target = np.array([[-10, -1, -1], [10, 1, 1.0]])
    sets = LinearSystem(A, B).controllable_sets(Polytope.box(*target), box(1), 14)
    by_pre = Polytope.box(*target)
    everywhere, inputs = np.outer([-1, 1], np.full(3, 1e12)), np.array([[-1.0], [1]])
    case = Case(A, B, np.zeros(3), everywhere, inputs, target, np.zeros(3))
    for k in range(1, 15):
        by_pre = LinearSystem(A, B).pre(by_pre, box(1))
        directions = np.linalg.matrix_power(A, k // 2)
        expected = reach_of_plans(case, box_rows(target), k, directions)
        # From step 11 on, the sets are over 1e7 times longer than wide, and round-off shows.
        accuracy = 1e-8 if k < 11 else 1e-4
        for found in (sets[k], by_pre):
            assert found.support(directions) == pytest.approx(expected, rel=accuracy)


def test_the_control_invariant_set_keeps_an_equilibrium_on_its_edge():
    plant = LinearSystem([[0, 0.9], [0.5, 0.5]], [1, -1])
    assert [0, 0] in plant.maximal_control_invariant_set(Polytope.box([0, -5], [3, 3]), box(1))


def test_a_facet_that_only_tends_to_the_origin_ends_there():
    plant, U = LinearSystem([[1.05]], [-0.05]), Polytope.box([0], [1])
    lower, upper = plant.maximal_control_invariant_set(Polytope.box([-1], [2]), U).bounds()
    assert lower == 0 and upper == pytest.approx([1], abs=1e-6)


@pytest.mark.parametrize("zero", [6e-17, -6e-17])
def test_roundoff_in_the_zeros_of_a_model(zero):
    half_plane = Polytope.box([-1, 0], [1, 1])
    plant = LinearSystem([[0.5, 0], [zero, 0]])
    assert plant.maximal_invariant_set(half_plane) == half_plane

    center, spread = np.array([[-1, 0, 1], [0, zero, -1]]), np.array([[0, 0.05, 0], [0, 0, 0]])
    target, U = Polytope.box([-2, -2], [2, 0]), Polytope.box([0], [1])
    for models in (MatZonotope(center, [spread]), MatPolytope([center - spread, center + spread])):
        # |u - x + d y| <= 2 for all |d| <= 0.05, and x can cancel u.
        lower, upper = UncertainSystem(models, None).pre(target, U).bounds()
        assert [lower[1], upper[1]] == pytest.approx([-40, 40])


def test_a_weak_coupling_of_a_model_survives_between_axes_that_are_1e12_apart():
    states = LinearSystem([[1, 1e-16], [0, 0]], [0, 1]).pre(box(1e-6, 1e6), box(1e6))
    assert [1e-6, 1e6] not in states and [1e-6, -1e6] in states
    # Here no set gives the second state a size, and only W and U show how far it goes.
    disturbed = LinearSystem([[0.5, 1e-15], [0, 0.5]], None, box(4.995e-7, 1e6))
    assert disturbed.maximal_invariant_set(X=Polytope([[1, 0], [-1, 0]], [1e-6, 1e-6])).is_empty()
    states = LinearSystem([[1, 1e-15], [0, 1]], [0, 1]).pre(box(1e-6, 0), box(1e6))
    assert states.support([1e6, 0]) == pytest.approx(1.001)


@pytest.mark.parametrize("zero", [6e-17, -6e-17])
def test_an_estimator_allows_for_roundoff_in_its_matrices(zero):
    for A, C in ([[1, 0.5], [-0.5, 0]], [[1, zero]]), ([[1, zero], [-0.5, 1]], [[0, 1]]):
        estimator = SetEstimator(LinearSystem(A, [-1, zero]), C, None, box(0, 2))
        x = np.array([0, -2.0])
        for u in (0, 1, 1, 1):
            assert x in estimator.update(np.round(C) @ x)
            x = np.round(A, 3) @ x - [u, 0]
            assert x in estimator.predict([u])


def test_a_flat_invariant_set_away_from_the_origin():
    run_case(2943)


def test_a_weak_input_moves_a_state_in_small_units():
    following = LinearSystem(np.eye(2), [1e-10, 1e6]).post(box(1e-6, 1e6), box(1))
    assert following.support([1e6, 0]) == pytest.approx(1 + 1e-4, rel=1e-12)


@pytest.mark.parametrize("first", range(0, 100, 25))
def test_integrator_chains_and_positive_systems(first):
    for seed in range(first, first + 25):
        run_case(seed)
