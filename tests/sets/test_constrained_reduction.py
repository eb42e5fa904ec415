"""Enclosures of constrained zonotopes, judged by SciPy's LPs on the arrays."""

import numpy as np
import pytest
from scipy.optimize import linprog

from setreach import ConstrainedZonotope, DataError, InfeasibleError, Polytope, Zonotope


def supports(S, directions):
    rows = {"A_eq": S.Ae, "b_eq": S.be} if len(getattr(S, "be", [])) else {}
    best = [linprog(-d @ S.generators, bounds=(-1, 1), **rows).fun for d in directions]
    return directions @ S.center - np.array(best)


def random_set(rng, dim, count, constraints, kind="plain"):
    G, Ae = rng.normal(size=(dim, count)), rng.normal(size=(constraints, count))
    inside = rng.uniform(-1, 1, count)
    if kind == "flat":
        G[-1] = G[0]
    if kind == "repeated":
        Ae[-1], G[:, -1] = 2 * Ae[0], 0
    if kind == "pinned":  # the constraints fix the first coordinate
        Ae[0] = G[0]
    if kind == "corner":  # a single point, on the edge of the unit box
        inside = np.sign(Ae[0])
    return ConstrainedZonotope(rng.normal(size=dim), G, Ae, Ae @ inside)


@pytest.mark.parametrize("kind", ["plain", "flat", "repeated", "pinned", "corner"])
@pytest.mark.parametrize(("dim", "order"), [(1, 1), (2, 1), (2, 2), (3, 2.5), (5, 3)])
def test_the_result_is_small_and_holds_the_set(kind, dim, order):
    rng = np.random.default_rng(dim)
    S, directions = random_set(rng, dim, 6 * dim, 2 * dim, kind), rng.normal(size=(8, dim))
    exact = supports(S, directions)
    for outer in (S.reduce_outer(order), S.reduce_outer(order, 1), S.outer_zonotope(order)):
        assert outer.generators.shape[1] <= order * dim
        assert len(getattr(outer, "be", [])) <= (order - 1) * dim
        assert (outer.support(directions) >= exact - 1e-8).all()
    assert len(S.reduce_outer(order, constraints=1).be) <= 1


def test_units_only_rescale_the_result():
    rng = np.random.default_rng(0)
    S, units = random_set(rng, 3, 20, 7), np.array([1e-6, 1.0, 1e6])
    directions = rng.normal(size=(20, 3))
    for reduce in (lambda T: T.reduce_outer(3), lambda T: T.outer_zonotope()):
        scaled = reduce(np.diag(units) @ S).support(directions / units)
        assert scaled == pytest.approx(reduce(S).support(directions), rel=1e-6)


def estimates(A, steps, order):
    """The sets of an estimator whose plant rests at zero, and whose sensor errs at random."""
    rng, S = np.random.default_rng(0), Zonotope.box([-3] * len(A), [3] * len(A))
    W = Zonotope(np.zeros(len(A)), 0.05 * np.eye(len(A)))
    for y in rng.uniform(-0.2, 0.2, steps):
        S &= Zonotope(y * np.eye(len(A))[0], np.diag([0.2] + [50] * (len(A) - 1)))
        S = S.reduce_outer(order) if order else S
        yield S
        S = A @ S + W


def test_an_estimator_stays_close_to_the_exact_one():
    A = np.array([[0.8, 0.5, 0], [-0.5, 0.8, 0.3], [0.2, 0, 0.9]])
    *_, exact = estimates(A, 9, None)
    *_, reduced = estimates(A, 9, 5)
    directions = np.random.default_rng(1).normal(size=(10, 3))
    directions = np.vstack([directions, -directions])
    inner, outer = supports(exact, directions), supports(reduced, directions)
    assert (outer >= inner - 1e-9).all() and outer.sum() <= 1.05 * inner.sum()


def test_roundoff_does_not_grow_under_an_unstable_plant():
    *_, last = estimates(np.array([[1.5, 1], [0, 1.5]]), 150, 3)
    assert [0, 0] in last and (np.abs(last.bounds()) < 2).all()
    assert [last.bounds()[1][0] + 1e-6, 0] not in last and last.is_full_dim()


def test_a_large_set_is_reduced_at_once():
    rng = np.random.default_rng(0)
    G, Ae = rng.normal(size=(4, 400)), rng.normal(size=(120, 400))
    inside = rng.uniform(-1, 1, 400)
    reduced = ConstrainedZonotope(np.zeros(4), G, Ae, Ae @ inside).reduce_outer(4)
    assert reduced.generators.shape[1] <= 16 and G @ inside in reduced


def test_small_empty_and_wrong_input():
    box = Zonotope.box([0, 0], [1, 1])
    small, empty = box & (box + [0.5, 0.5]), box & (box + [3, 0])
    assert small.reduce_outer(10) is small and box.outer_zonotope() is box
    assert small.outer_zonotope() == Polytope.box([0.5, 0.5], [1, 1])
    assert empty.reduce_outer(1).is_empty()
    with pytest.raises(InfeasibleError, match="empty"):
        empty.outer_zonotope()
    with pytest.raises(DataError, match="at least 1"):
        small.reduce_outer(0.5)
    with pytest.raises(DataError, match="constraints"):
        small.reduce_outer(2, "girard")
