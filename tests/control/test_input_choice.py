"""The rarely taken branches that choose inputs, against closed forms and brute force."""

import numpy as np
import pytest

from setreach import (
    LinearSystem,
    MatPolytope,
    Polytope,
    SetTheoreticMPC,
    TubeMPC,
    UncertainSystem,
    Zonotope,
)
from tests.plants import box

A, B = np.array([[1, 0.5], [0, 1]]), np.array([[0.125], [0.5]])


def cheapest_split(total):
    """u >= 0 in the unit box with this sum, if u₁ is dear and u₂² + 4 u₃² comes second."""
    dear = max(total - 2, 0.0)
    second = min(0.8 * (total - dear), 1.0)
    return np.array([dear, second, total - dear - second])


@pytest.mark.parametrize("method", ["polytope", "lifted"])
def test_inputs_that_are_far_cheaper_than_another_share_the_load_as_r_says(method):
    plant = LinearSystem([[1.2]], [[1, 1, 1]], box(0.1))
    R = np.diag([1, 1e-14, 4e-14])
    mpc, totals = SetTheoreticMPC(plant, box(20), box(1, 1, 1), 4, R=R, method=method), []
    for x in np.linspace(0.1, 0.98, 30) * mpc.domain.bounds()[0][0]:
        # Of the inputs that lead into the next set, only the sum matters.
        allowed = mpc.augmented[mpc.index([x])].slice([0], [x])
        totals.append(-allowed.support(-np.ones(3)))
        assert mpc([x]) == pytest.approx(cheapest_split(max(totals[-1], 0.0)), abs=1e-4)
    # No input, one cheap input and both of them were at their limit.
    assert np.histogram(totals, [0.1, 1.25, 2, 3])[0].all()


def uncertain():
    models = [np.hstack([A, gain * B]) for gain in (0.95, 1.05)]
    return UncertainSystem(MatPolytope(models), box(0.05, 0.05)), models


def rounded_box():
    """W has too many vertices to try each."""
    angles = np.linspace(0, np.pi, 40, endpoint=False)
    W = Zonotope([0, 0], 1e-4 * np.array([np.cos(angles), np.sin(angles)]))
    W += Zonotope([0, 0], 0.08 * np.eye(2))
    return LinearSystem(A, B, W), [np.hstack([A, B])]


@pytest.mark.parametrize("case", [uncertain, rounded_box])
def test_a_tube_passes_more_than_one_plan_would_and_only_what_is_safe(case):
    system, models = case()
    mpc = TubeMPC(system, box(5, 3), box(1), 4, Q=1, R=1)
    domain = Polytope.from_vertices(mpc.domain.vertices())
    disturbances, beyond_one_plan = system.W.vertices(), 0
    for x in 0.97 * domain.vertices():
        for wish in np.linspace(-1, 1, 41)[:, None]:
            u = mpc.filter(x, wish)
            following = np.vstack([M @ np.append(x, u) + disturbances for M in models])
            assert (following @ domain.A.T <= domain.b + 1e-7).all()
            beyond_one_plan += (u == wish).all() and mpc._family._by_plans(x, wish) is not wish
    assert beyond_one_plan
