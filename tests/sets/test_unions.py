"""Unions, set differences and distances, against grids of cells and plain inequalities."""

import itertools
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from setreach import (
    DimensionError,
    Ellipsoid,
    InexactError,
    InfeasibleError,
    LimitError,
    Polytope,
    PolyUnion,
    UnboundedError,
    Zonotope,
    limits,
)

box, hull, INF = Polytope.box, Polytope.from_vertices, np.inf
L_SHAPE = box([0, 0], [4, 1]) | Zonotope.box([0, 0], [1, 3])


def disguise(rng, dim):
    """An affine map into other units, at a slant in every other case."""
    units = 10 ** rng.uniform(-6, 6, dim)
    slant = np.eye(dim) + rng.integers(2) * 0.3 * rng.normal(size=(dim, dim))
    return units[:, None] * slant, units * rng.normal(size=dim) * rng.integers(2)


@pytest.mark.parametrize("seed", range(12))
def test_boxes_on_a_grid_against_their_cells(seed):
    """Whole-numbered boxes touch, share facets and are flat all the time."""
    rng, dim = np.random.default_rng(seed), 1 + seed % 3
    M, shift = disguise(rng, dim)
    cells = np.array(list(itertools.product(np.arange(0.5, 4), repeat=dim)))

    def draw(count):
        ends = np.sort(rng.integers(0, 5, (count, 2, dim)), axis=1)
        makers = rng.choice([box, Zonotope.box], count)
        union = PolyUnion(
            [M @ make(*pair) + shift for make, pair in zip(makers, ends, strict=True)]
        )
        return union, ((ends[:, :1] < cells) & (cells < ends[:, 1:])).all(axis=2).any(axis=0)

    (S, in_S), (T, in_T) = draw(4), draw(3)
    for made, expected in [
        (S | T, in_S | in_T),
        (S & T, in_S & in_T),
        (S.difference(T), in_S & ~in_T),
        ((S | T).merge(), in_S | in_T),
    ]:
        assert (made.contains(cells @ M.T + shift) == expected).all()
        assert made.volume() / abs(np.linalg.det(M)) == pytest.approx(expected.sum(), abs=1e-7)
    assert S.difference(T) | (S & T) == S == S.merge() and S.difference(S | T).is_empty()


@pytest.mark.parametrize("seed", range(40))
def test_a_set_is_its_overlap_and_its_difference(seed):
    rng, dim = np.random.default_rng(seed), 2 + seed % 2
    M, shift = disguise(rng, dim)

    def draw(kind):
        if kind == "unbounded":
            return Polytope(rng.integers(-2, 3, (2, dim)), rng.integers(0, 3, 2))
        count = {"solid": 3 * dim, "flat": dim, "point": 1, "empty": 0}[kind]
        return hull(rng.integers(-2, 3, (count, dim))) if count else Polytope.empty(dim)

    kinds = ["solid", "solid", "flat", "point", "empty", "unbounded"]
    S, T = M @ draw(rng.choice(kinds[:4])) + shift, M @ draw(rng.choice(kinds)) + shift
    rest = S.difference(T)
    assert S.volume() == pytest.approx((S & T).volume() + rest.volume(), rel=1e-8, abs=0)
    assert sum(part.volume() for part in rest.parts) == pytest.approx(rest.volume(), 1e-8, 0)
    assert rest <= S <= rest | T and rest.is_empty() == (S <= T)
    points = S.sample(50, rng)
    assert rest.contains(points[~T.contains(points)]).all()


def test_degenerate_differences():
    square, diagonal = box([0, 0], [2, 2]), hull([[-1, -1], [3, 3]])
    assert square.difference(diagonal).parts[0] == square == square.difference(square + [2, 0])
    assert diagonal.difference(square) == hull([[-1, -1], [0, 0]]) | hull([[2, 2], [3, 3]])
    assert diagonal.difference(hull([[0, 2], [2, 0]])) == diagonal
    plane = Polytope(np.zeros((0, 2)), [])
    outside = plane.difference(square)
    assert [1, 1] not in outside and [1e9, -5] in outside and outside.volume() == INF
    assert plane.difference(outside) == square and (outside | square).merge().parts == (plane,)
    speck = box([1, 1], [1 + 1e-6, 1 + 1e-6])
    assert square.difference(speck).volume() == pytest.approx(4 - 1e-12, abs=1e-13)
    assert speck.difference(box([-1e3, -1e3], [1 + 5e-7, 1e3])).volume() == pytest.approx(5e-13)


def test_operators_from_both_sides():
    small, far = box([0, 0], [1, 1]), box([9, 9], [10, 10])
    assert small <= L_SHAPE and L_SHAPE > small and small in L_SHAPE and small != L_SHAPE  # noqa: SIM300
    assert L_SHAPE in box([0, 0], [4, 3]) and not box([0, 0], [2, 2]) <= L_SHAPE
    assert small & L_SHAPE == small and (L_SHAPE & far).is_empty()
    assert small + L_SHAPE == box([0, 0], [5, 2]) | box([0, 0], [2, 4])
    assert np.diag([2, 1]) @ L_SHAPE == box([0, 0], [8, 1]) | box([0, 0], [2, 3])
    assert np.ones(2) - L_SHAPE == -(L_SHAPE - np.ones(2)) == (-2 * L_SHAPE) / 2 + np.ones(2)
    assert (box([0], [2]) * L_SHAPE).volume() == pytest.approx(12)
    assert L_SHAPE[1] == box([0], [3]) and L_SHAPE.slice([1], [2]) == box([0], [1])
    assert L_SHAPE.preimage([[1], [1]]) == box([0], [1])
    assert small.convex_hull(L_SHAPE) == hull([[0, 0], [4, 0], [4, 1], [1, 3], [0, 3]])
    assert box([0, 0], [5, 5]) - L_SHAPE == box([0, 0], [1, 2])
    assert_allclose(L_SHAPE.bounds(), [[0, 0], [4, 3]])
    assert L_SHAPE.support([1, 1]) == 5 and pickle.loads(pickle.dumps(L_SHAPE)) == L_SHAPE
    assert L_SHAPE <= L_SHAPE.outer_ellipsoid()  # noqa: SIM300
    assert Ellipsoid.ball([0.55, 0.55], 0.54) <= L_SHAPE
    assert not Ellipsoid.ball([0.7, 0.7], 0.6) <= L_SHAPE


def test_a_pontryagin_difference_may_straddle_parts():
    bar = box([0, 0], [2, 1]) | box([2, 0], [4, 1])
    assert bar - box([0, 0], [3, 0.5]) == box([0, 0], [1, 0.5])
    assert L_SHAPE - box([0, 0], [0.5, 1]) == box([0, 0], [0.5, 2]) | box([0, 0], [3.5, 0])


def test_merging():
    tiles = PolyUnion([box([i, j], [i + 1, j + 1]) for i in range(3) for j in range(3)])
    assert tiles.merge().parts == (box([0, 0], [3, 3]),)
    ring = PolyUnion(tiles.parts[:4] + tiles.parts[5:])
    assert len(ring.merge().parts) == 4 and ring.merge() == ring
    assert len((L_SHAPE | box([0, 0], [1, 1])).merge().parts) == 2


def test_samples_are_uniform_over_overlaps():
    points = L_SHAPE.sample(6000, rng=0)
    assert L_SHAPE.contains(points).all()
    assert (points < 1).all(axis=1).mean() == pytest.approx(1 / 6, abs=0.02)
    lines = hull([[0, 0], [3, 0]]) | hull([[5, 0], [6, 0]]) | hull([[9, 9]])
    assert (lines.sample(2000, rng=0)[:, 0] > 4).mean() == pytest.approx(1 / 4, abs=0.04)


def test_distances():
    square, disc = box([0, 0], [1, 1]), Ellipsoid.ball([4, 5], 2)
    assert_allclose(square.distance([[4, 5], [0.5, 1], [-2, 0]]), [5, 0, 2])
    for first, second, expected in [
        (square, Zonotope.box([4, 5], [6, 6]), 5),
        (square, box([1, 1], [2, 2]), 0),
        (square, disc, 3),
        (disc, Ellipsoid.ball([-2, -3], 1), 7),
        (disc, Polytope([[3, 4]], [2]), 4),
        (disc, Polytope([[3, 4]], [22]), 0),
        (disc & box([4, 5], [9, 9]), square, 5),
        (Polytope([[1, 1]], [0]), Polytope(Ae=[[1, 1]], be=[2]), 2**0.5),
        (hull([[0, 0, 0], [2, 0, 0]]), hull([[1, -1, 3], [1, 1, 3]]), 3),
        (L_SHAPE, box([2, 2.5], [3, 3]), 1),
        (L_SHAPE, L_SHAPE + np.array([7, 0]), 3),
        (square, Polytope.empty(2), INF),
        (PolyUnion([], 2), square, INF),
    ]:
        for unit in (1e-6, 1e6):
            for one, other in ((first, second), (second, first)):
                assert (unit * one).distance(unit * other) / unit == pytest.approx(expected, 1e-8)
    assert_allclose(L_SHAPE.nearest([[2, 2.5], [3, 2]]), [[1, 2.5], [3, 1]])


def test_the_empty_union_and_wrong_input():
    nothing = PolyUnion([Polytope.empty(2)])
    assert nothing.parts == () and nothing.volume() == 0 and nothing == Polytope.empty(2)
    assert nothing[0].dim == 1 and nothing | L_SHAPE == L_SHAPE and nothing < L_SHAPE
    for call, error, advice in [
        (lambda: PolyUnion([]), DimensionError, "dimension"),
        (lambda: L_SHAPE | box([0], [1]), DimensionError, "project"),
        (lambda: L_SHAPE.difference([1, 1]), TypeError, "from_vertices"),
        (lambda: L_SHAPE | Ellipsoid.ball([0, 0], 1), InexactError, "outer_polytope"),
        (lambda: nothing.sample(1), InfeasibleError, "empty"),
        (lambda: (L_SHAPE | box([0, 0], INF)).sample(1), UnboundedError, "bound it"),
        (lambda: L_SHAPE.Set, AttributeError, "U.parts"),
    ]:
        with pytest.raises(error, match=advice):
            call()


def test_long_work_is_refused():
    rng = np.random.default_rng(0)
    holes = PolyUnion([hull(rng.normal(size=(12, 5))) for _ in range(10)])
    with limits(seconds=0.1), pytest.raises(LimitError, match="fewer parts"):
        box(-np.ones(5), np.ones(5)).difference(holes)
    with limits(entries=10**5), pytest.raises(LimitError, match="union of 100"):
        holes + holes
