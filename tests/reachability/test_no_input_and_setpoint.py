"""Plants without an input, points in place of sets, and invariant sets about a set point."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from setreach import (
    DataDrivenSystem,
    DimensionError,
    InfeasibleError,
    LinearSystem,
    MatPolytope,
    Polytope,
    SetTheoreticMPC,
    Trajectory,
    UncertainSystem,
    Zonotope,
)
from tests.plants import PLANT, U, X, box

A = np.array([[0.5, 0], [1, -0.5]])
FREE, DUMMY = LinearSystem(A, W=box(1, 1)), LinearSystem(A, [0, 0], box(1, 1))


def test_no_dummy_is_needed():
    assert FREE.n_inputs == 0 and FREE.B.shape == (2, 0)
    assert FREE.step([2, 2], w=[1, 0]).tolist() == [2, 1]
    for largest in (FREE.maximal_invariant_set(X), FREE.maximal_control_invariant_set(X)):
        assert largest.volume() == pytest.approx(328)
    assert FREE.maximal_invariant_set(X=X) == FREE.maximal_invariant_set(None, X)
    assert FREE.minimal_invariant_set() == DUMMY.minimal_invariant_set([0, 0])
    assert FREE.pre(X, X=X) == FREE.pre(X, X) == DUMMY.pre(X, U, X)
    assert FREE.reach(X, 3) == FREE.reach(X, steps=3) == DUMMY.reach(X, U, 3)
    assert FREE.controllable_sets(X, 2, X) == DUMMY.controllable_sets(X, U, 2, X)


def test_what_needs_an_input_says_so():
    for call in (
        FREE.lqr,
        lambda: FREE.post(X, U),
        lambda: FREE.step([0, 0], [1, 1]),
        lambda: FREE.minimal_invariant_set([[1, 1]]),
        lambda: SetTheoreticMPC(FREE, X, U, 3),
    ):
        with pytest.raises(DimensionError, match="has no input"):
            call()
    with pytest.raises(InfeasibleError, match="no input, and A has spectral radius 2"):
        LinearSystem(2, W=U).minimal_invariant_set()
    with pytest.raises(TypeError, match="W=W"):
        LinearSystem(A, X)
    with pytest.raises(TypeError, match="K is missing"):
        PLANT.minimal_invariant_set()


@pytest.mark.parametrize("models", ["consistent", "zonotope"])
def test_learning_without_inputs(models):
    plant = LinearSystem(A, W=box(0.01, 0.01), offset=[1, 0])
    logs = [Trajectory(log.x) for log in plant.collect(X, trajectories=4, steps=4, rng=0)]
    system = DataDrivenSystem(logs, plant.W, models=models, offset=True)
    assert np.column_stack([A, [1, 0]]) in system.models and system.validate(logs) == 1
    assert logs[0].subsample(2).n_transitions == 2
    assert plant.reach([1, 1], 3)[3] <= system.reach([1, 1], 3)[3]
    assert plant.minimal_invariant_set() <= system.minimal_invariant_set()
    assert system.maximal_invariant_set(X) <= plant.maximal_invariant_set(X)


AB = np.hstack([PLANT.A, PLANT.B])
UNCERTAIN = UncertainSystem(MatPolytope([0.99 * AB, 1.01 * AB]), PLANT.W)


def test_points_stand_for_sets():
    assert PLANT.post([1, 2], [3]) == PLANT.W + PLANT.step([1, 2], [3])
    assert UNCERTAIN.reach([1, 2], 3, 2) == UNCERTAIN.reach(Zonotope([1, 2], []), box(0) + [3], 2)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("system", [PLANT, UNCERTAIN], ids=["known", "uncertain"])
def test_invariant_sets_about_a_set_point(system):
    level, K = np.linalg.solve(np.eye(2) - PLANT.A, PLANT.B @ [2.0]), PLANT.lqr()
    assert_allclose(system.steady_input(level), [2])
    smallest = system.minimal_invariant_set(K, setpoint=level)
    largest = system.maximal_invariant_set(K, X, U, setpoint=level)
    assert level in smallest and [0, 0] not in smallest and smallest <= largest <= X
    for S in (smallest, largest):
        x = S.vertices()
        u = 2 - (x - level) @ K.T
        for model in system.models.vertices():
            for w in PLANT.W.vertices():
                assert S.contains(np.hstack([x, u]) @ model.T + w).all()
    assert u.min() >= -3 and u.max() == pytest.approx(3)
    if system is PLANT:
        assert largest == PLANT.maximal_invariant_set(K, X - level, U - [2]) + level


def test_the_steady_input():
    twins = LinearSystem([[0.5]], [[1, 1]])
    lopsided = Polytope.box([0, 0], [0.5, 4])
    u = twins.steady_input([6], lopsided)
    assert u in lopsided and u.sum() == pytest.approx(3)
    s, t = np.array([1e-6, 1e5]), 1e4
    scaled = LinearSystem(s[:, None] * PLANT.A / s, s[:, None] * PLANT.B / t)
    with pytest.warns(UserWarning, match="No input holds the set point"):
        plain = LinearSystem(PLANT.A, PLANT.B).steady_input([1, 1])
        assert_allclose(scaled.steady_input(s), t * plain)
