"""The QP that is set up once, on problems whose answer is plain."""

import numpy as np
import pytest

from setreach.numerics.parametric import ParametricQP, WarmStart


def between(lower, upper):
    """Minimise (z - p)² with z between the ends."""
    rows = np.array([[1.0], [-1.0]])
    return ParametricQP(np.eye(1), np.eye(1), rows, 0 * rows, np.array([upper, -lower]))


@pytest.mark.parametrize("parameter", [-1e9, -3.0, 0.5, 3.0, 1e9])
def test_ends_that_cross_leave_no_answer(parameter):
    qp = between(1.0, 0.0)
    assert qp.solve(np.array([parameter])) is None
    assert qp.step(np.array([parameter]), WarmStart(), persist=False) is None


def test_no_constraint_is_active_within_the_free_radius():
    qp = between(-2.0, 3.0)
    assert qp.free_radius == pytest.approx(2) and between(1.0, 3.0).free_radius < 0
    assert [qp.solve(np.array([p]))[0] for p in (-5.0, -1.9, 7.0)] == pytest.approx([-2, -1.9, 3])
