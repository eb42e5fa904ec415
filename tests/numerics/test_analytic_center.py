"""The analytic centre, against the closed form for a simplex."""

import numpy as np
import pytest

from setreach.numerics.interior_point import analytic_center


@pytest.mark.parametrize("units", [[1, 1, 1], [1e-9, 1, 1e9]])
@pytest.mark.parametrize("weights", [None, np.array([1.0, 20, 3, 40])])
def test_the_slacks_of_a_simplex_are_shared_as_the_weights_are(units, weights):
    A, b = np.vstack([-np.eye(3), np.ones(3)]) / units, np.array([1e-9, 1e-3, 1e-6, 1])
    shares = np.full(4, 0.25) if weights is None else weights / weights.sum()
    slack = b - A @ analytic_center(A, b, weights)
    assert slack == pytest.approx(shares * b.sum(), rel=0.4)


@pytest.mark.parametrize("A", [[[1, 0], [-1, 0]], [[1, 1], [-1, -1]], [[1, 0], [-1, 0], [0, 1]]])
def test_the_point_is_inside_a_set_that_has_no_centre(A):
    A, b = np.array(A, dtype=float), np.arange(1.0, len(A) + 1) ** 4
    assert (A @ analytic_center(A, b) < b).all()
