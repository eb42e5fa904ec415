"""Matrix sets of every shape against brute force over their corner matrices."""

import itertools
import pickle

import numpy as np
import pytest

from setreach import (
    DataError,
    DimensionError,
    MatPolytope,
    MatZonotope,
    Polytope,
    UnboundedError,
    Zonotope,
)


@pytest.fixture(params=[(1, 1), (1, 3), (3, 1), (2, 2), (2, 3), (3, 2)], ids=str)
def shape(request):
    return request.param


@pytest.fixture(params=[MatZonotope, MatPolytope])
def members(request, shape):
    """A matrix set, and matrices whose hull it is."""
    rng = np.random.default_rng(0)
    center, generators = rng.normal(size=shape), rng.normal(size=(3, *shape))
    corners = center + np.tensordot(list(itertools.product([-1, 1], repeat=3)), generators, 1)
    if request.param is MatZonotope:
        return MatZonotope(center, generators), corners
    return MatPolytope(corners[1:]), corners[1:]


def assert_hull(found, matrices):
    directions = np.random.default_rng(1).normal(size=(20, *matrices.shape[1:]))
    expected = np.tensordot(directions, matrices, ((1, 2), (1, 2))).max(axis=1)
    assert found.shape == matrices.shape[1:]
    assert found.support(directions) == pytest.approx(expected)


def test_algebra(members, shape):
    S, corners = members
    rng = np.random.default_rng(2)
    M, L, R = (rng.normal(size=size) for size in (shape, (4, shape[0]), (shape[1], 2)))
    for operation in (
        lambda X: X + M,
        lambda X: M + X,
        lambda X: X - M,
        lambda X: M - X,
        lambda X: -2 * X,
        lambda X: X / 4,
        lambda X: L @ X,
        lambda X: X @ R,
    ):
        assert type(operation(S)) is type(S)
        assert_hull(operation(S), operation(corners))
    pair = MatPolytope([M, -2 * M])
    assert_hull(S + pair, np.concatenate([corners + M, corners - 2 * M]))
    assert (S + pair) - pair == S
    assert (S - 2 * S).is_empty()


def test_queries(members):
    S, corners = members
    middle = corners.mean(axis=0)
    assert np.array(S.bounds()) == pytest.approx(np.array([corners.min(0), corners.max(0)]))
    assert_hull(MatPolytope(S.vertices()), corners)
    assert S.contains(corners).all() and S.contains(S.sample(20, rng=0)).all() and middle in S
    assert not S.contains(middle + 1.001 * (S.vertices() - middle)).any()
    assert pickle.loads(pickle.dumps(S)) == MatPolytope(corners)
    last = (S.shape[0] - 1, S.shape[1] - 1)
    expected = (corners[:, -1, -1] - 2 * corners[:, 0, -1]).max()
    assert S.project([last, (0, last[1])]).support([1, -2]) == pytest.approx(expected)


@pytest.mark.parametrize("kind", [Zonotope, Polytope])
def test_product_with_a_set_encloses(members, shape, kind):
    S, corners = members
    lower = np.arange(shape[1]) - 1.0
    points = lower + np.array(list(itertools.product([0, 1], repeat=shape[1])))
    products = (points @ corners.transpose(0, 2, 1)).reshape(-1, shape[0])
    enclosure = S @ kind.box(lower, lower + 1)
    assert enclosure.contains(products).all()
    if isinstance(S, MatPolytope):
        assert enclosure == Polytope.from_vertices(products)
    else:
        assert isinstance(enclosure, Zonotope)
    assert S @ points[-1] == Polytope.from_vertices(corners @ points[-1])
    assert (S @ Polytope.empty(shape[1])).is_empty()


def test_matrix_zonotope_keeps_its_layout(shape):
    rng = np.random.default_rng(0)
    center, generators = rng.normal(size=shape), rng.normal(size=(7, *shape))
    S = MatZonotope(center, generators)
    assert np.array_equal(S.center, center) and np.array_equal(S.generators, generators)
    assert not S.center.flags.writeable and not S.generators.flags.writeable
    assert S.to_mat_polytope() == S <= S.reduce_outer(1)


@pytest.mark.parametrize(
    ("misuse", "error", "advice"),
    [
        (lambda S: np.eye(2) * S, TypeError, "write `@`"),
        (lambda S: S @ S, TypeError, "in turn"),
        (lambda S: S + np.ones((3, 2)), DimensionError, "transpose"),
        (lambda S: S + S @ np.ones((3, 1)), DimensionError, "one shape"),
        (lambda S: S @ Polytope.box([0], [1]), DimensionError, r"X \* U"),
        (lambda S: S @ Polytope([[1, 0, 0]], [1]), UnboundedError, "bound it"),
        (lambda S: S + np.full((2, 3), np.nan), DataError, "NaN"),
        (lambda S: MatZonotope(S.center, np.ones((2, 3, 4))), DimensionError, "moveaxis"),
        (lambda S: MatPolytope(S.center), DimensionError, "list of at least one matrix"),
    ],
)
def test_misuse(misuse, error, advice):
    with pytest.raises(error, match=advice):
        misuse(MatZonotope(np.ones((2, 3)), [np.eye(2, 3)]))


def test_an_interval_matrix_has_a_generator_for_each_uncertain_entry():
    lower, upper = [[0, 1, -2], [3, 4, 5]], [[2, 1, 2], [3, 5, 5]]
    intervals = MatZonotope.box(lower, upper)
    assert np.array_equal(intervals.bounds(), [lower, upper])
    assert intervals.generators.shape == (3, 2, 3) and len(intervals.vertices()) == 8
    assert np.array_equal(MatZonotope.box(-2, upper).bounds(), [np.full((2, 3), -2), upper])
    assert np.array_equal(MatZonotope.box(lower, lower).vertices(), [lower])
    with pytest.raises(DataError, match=r"entry \(0, 0\): swap"):
        MatZonotope.box(upper, lower)
    with pytest.raises(DimensionError, match="transpose"):
        MatZonotope.box(lower, np.transpose(upper))
