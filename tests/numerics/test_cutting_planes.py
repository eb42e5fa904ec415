import numpy as np
import pytest

from setreach import SolverError
from setreach.numerics.cutting_planes import cutting_planes
from setreach.numerics.lp import Program

SQUARE = np.vstack([np.eye(2), -np.eye(2)]), np.ones(4)


def tangent(point):
    """The tangent of the unit disc that cuts the point off, if it is outside."""
    length = np.linalg.norm(point)
    count = int(length > 1 + 1e-9)
    return (point / length)[None][:count], np.ones(count)


@pytest.mark.parametrize("prune", [None, lambda _, rows: tuple(part[-12:] for part in rows)])
def test_a_linear_cost_over_a_disc_gives_its_length(prune):
    cost = np.array([3.0, 4.0])
    best = cutting_planes(
        lambda rows: Program(*rows).maximize(cost).point, tangent, SQUARE, prune=prune
    )
    assert cost @ best == pytest.approx(5, abs=1e-7)


def test_an_infeasible_relaxation_ends_the_search():
    assert cutting_planes(lambda rows: None if rows else np.array([2.0, 0]), tangent) is None


def test_a_solver_that_cannot_meet_a_row_is_not_asked_for_ever():
    stuck = np.array([2.0, 0])
    with pytest.raises(SolverError, match="did not settle"):
        cutting_planes(lambda _: stuck, tangent)
    assert cutting_planes(lambda _: stuck, tangent, on_repeat="accept") is stuck
    assert cutting_planes(lambda _: stuck, tangent, on_repeat="reject") is None


def test_endless_fresh_rows_raise():
    rng = np.random.default_rng(0)
    with pytest.raises(SolverError, match="did not settle"):
        cutting_planes(lambda _: 2 + rng.random(2), tangent)
