"""Sets whose answers are known in closed form, chosen where floating point tends to fail."""

import itertools
import math

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.stats import kstest

from setreach import ConstrainedZonotope, Polytope, Zonotope
from tests.sets.operands import DISGUISES, Coordinates


def turn(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def regular(count, phase=0.0):
    angles = phase + 2 * np.pi * np.arange(count) / count
    return np.column_stack([np.cos(angles), np.sin(angles)])


SQUARES = {
    "halfspaces": Polytope.box([-1, -1], [1, 1]) + np.array([3, 0]),
    "vertices": Polytope.from_vertices([[2, -1], [4, -1], [4, 1], [2, 1]]),
    "zonotope": Zonotope.box([2, -1], [4, 1]),
    "constrained": Zonotope.box([2, -1], [5, 1]) & Zonotope.box([1, -1], [4, 1]),
}


@pytest.mark.parametrize("units", [[1, 1], [1e3, 1e-3]])
@pytest.mark.parametrize("kind", SQUARES)
def test_tolerance_survives_a_long_chain_of_maps(kind, units):
    D = np.diag(units)
    S, step = D @ SQUARES[kind], D @ turn(2 * np.pi / 9) @ np.linalg.inv(D)
    for _ in range(180):
        S = step @ S
    assert S.contains(np.array([[3.999, 0.999], [4.001, 0], [3, 1.001]]) @ D).tolist() == [1, 0, 0]
    assert S.volume() == pytest.approx(4)


def test_a_map_that_cancels_a_set_leaves_a_point():
    along, across = turn(0.3).T
    segment = Polytope.from_vertices(1e6 + np.array([-along, along])) - [1e6, 1e6]
    assert not (across @ segment).is_full_dim()
    assert [0] in across @ segment


@pytest.mark.parametrize("disguise", ["plain", "far rotated", "units rotated"])
@pytest.mark.parametrize("dim", [4, 5])
def test_degenerate_hulls(dim, disguise):
    coordinates = Coordinates.draw(np.random.default_rng(dim), dim, **DISGUISES[disguise])
    cube = np.array(list(itertools.product([-1, 1], repeat=dim)))
    cross = np.vstack([np.eye(dim), -np.eye(dim)])
    # The cube's faces of codimension k each carry a corner of a k-dimensional cross-polytope.
    mixed = 2**dim * sum(math.comb(dim, k) / math.factorial(k) for k in range(dim + 1))
    for first, second, expected in [
        (cube, cube, (2**dim, 2 * dim, 4**dim)),
        (cross, cross, (2 * dim, 2**dim, 4**dim / math.factorial(dim))),
        (cube, cross, (dim * 2**dim, 3**dim - 1, mixed)),
    ]:
        S = Polytope.from_vertices(coordinates.points(first[:, None] + second))
        for P in (S, Polytope(S.A, S.b)):
            volume = P.volume() / abs(np.linalg.det(coordinates.matrix))
            assert (len(P.vertices()), len(P.minimal().b), volume) == pytest.approx(expected)


@pytest.mark.parametrize("width", [1, 1e-4, 1e-7])
def test_vertices_of_a_thin_polygon_run_counter_clockwise(width):
    M = turn(0.7) @ np.diag([1, width])
    corners = np.random.default_rng(0).permutation(regular(12))
    x, y = np.linalg.solve(M, Polytope.from_vertices(corners @ M.T).vertices().T)
    assert np.diff(np.unwrap(np.arctan2(y, x))) == pytest.approx(np.full(11, np.pi / 6), abs=1e-6)


@pytest.mark.parametrize(("phase", "count"), [(0, 1000), (np.pi / 1000, 2000)])
def test_sum_of_large_polygons(phase, count):
    first, second = regular(1000), 2 * regular(1000, phase)
    S, directions = Polytope.from_vertices(first) + Polytope.from_vertices(second), regular(777, 1)
    expected = (directions @ first.T).max(axis=1) + (directions @ second.T).max(axis=1)
    assert len(S.vertices()) == count
    assert S.support(directions) == pytest.approx(expected, rel=1e-12)


def test_long_wedge_seen_from_its_blunt_end():
    wedge = Polytope([[-1, 0], [1e-6, 1], [1e-6, -1], [1, 0]], [1e-3, 1e-3, 1e-3, 999])
    assert np.sort(wedge.vertices()[:, 0]) == pytest.approx([-1e-3, -1e-3, 999, 999])


def test_remote_rows_change_nothing():
    strip = Polytope([[0, 1], [0, -1], [-1, 0], [-1, 1], [0, 1]], [1, 0, 0, 1e9, 1e12])
    corners, rays = strip.vertices_and_rays()
    assert np.sort(corners, axis=0) == pytest.approx(np.array([[0, 0], [0, 1]]))
    assert rays == pytest.approx(np.array([[1, 0]]))
    assert [-1e-7, 0.5] not in strip


def test_flat_unbounded_set_with_a_remote_row_is_not_empty():
    A = [[2, -2, 2, 1, 2], [-2, 2, -2, -1, -2], [2, 1, -1, -2, 1], [-2, -1, -1, 2, 0]]
    A += [[2, 0, 2, 2, -1], A[2], A[3]]
    assert Polytope(A, [2, -2, 2, 4, -1, 1e6, 1e6]).support(A[0]) == pytest.approx(2)


def test_the_empty_set_outlasts_any_round_off():
    assert (Zonotope([1e30], [[1e30]]).to_polytope() & Polytope.empty(1)).is_empty()


def test_remote_row_of_a_cone_in_mixed_units_is_no_facet():
    A = [[-8.6072e-7, -1], [-8.6072e-7, -1], [1.1618e-6, -1]]
    assert Polytope(A, [659.7, 6.597e-4, 3.8323e-3]).minimal().b.tolist() == [6.597e-4, 3.8323e-3]


def test_slice_along_a_flat_set_adds_no_constraint_from_round_off():
    segment = turn(-0.3) @ (turn(0.3) @ Zonotope([0, 0], [[1], [0]]))
    C = segment.slice([1], [0])
    assert np.ravel(
        ConstrainedZonotope(C.center, C.generators, C.Ae, C.be).bounds()
    ) == pytest.approx([-1, 1])


def test_round_off_in_a_row_is_not_taken_for_a_unit():
    strip = Polytope([[-3e-16, -1, 1], [3e-16, 1, -1]], [8, 8], [[2, -1, -1]], [0])
    assert strip.support([[2, -1, -1], [0, 1, -1], [1, 1, 1]]) == pytest.approx([0, 8, np.inf])


def test_hull_inherits_the_round_off_of_computed_corners():
    Q = turn(0.8)
    cone = Polytope(np.array([[0, 1], [0, -1], [-1, 0], [-1, 0]]) @ Q.T, [0, 0, 0, 1e6])
    S = cone.convex_hull(Polytope.from_vertices(np.array([[1, 0], [2, 0], [0, 1]]) @ Q.T))
    assert len(S.minimal().b) == 3


def test_far_half_space_keeps_a_sharp_edge():
    assert Polytope([[0.6, 0.8]], [1e6]).contains([[6e5, 8e5], [6e5, 8e5 + 1e-4]]).tolist() == [
        1,
        0,
    ]


@pytest.mark.parametrize("length", [1e-200, 1e200])
def test_rows_of_extreme_length(length):
    interval = Polytope([[length], [-length]], [2 * length, length])
    assert np.ravel(interval.bounds()) == pytest.approx([-1, 2])


def test_tiny_polytope_in_a_huge_implicit_set():
    huge = Zonotope(np.zeros(8), 1e6 * np.random.default_rng(0).normal(size=(8, 30)))
    tiny = Polytope.box(np.zeros(8), np.full(8, 1e-6))
    assert (huge & tiny).bounds()[1] == pytest.approx(np.full(8, 1e-6), rel=1e-9, abs=0)


def test_boxes_stay_explicit_in_many_dimensions():
    box = Polytope.box(np.zeros(40), np.ones(40))
    M = np.random.default_rng(0).normal(size=(40, 40))
    assert (box + box).volume() == 2.0**40
    assert box + Zonotope.box(np.zeros(40), np.ones(40)) == 2 * box
    assert box[:20].A.shape == (40, 20)
    assert (M @ box).volume() == pytest.approx(abs(np.linalg.det(M)))


@pytest.mark.parametrize(
    "triangle",
    [
        Polytope([[-1, 0], [0, -1], [1, 1]], [0, 0, 1]),
        Polytope.from_vertices([[0, 0, 1], [1, 0, 0], [0, 1, 0]]),
        ConstrainedZonotope([0.5, 0.5], np.eye(2, 3) / 2, [[1, 1, 1]], [-1]),
    ],
)
def test_samples_of_a_triangle_are_uniform(triangle):
    x, y = triangle.sample(3000, rng=0).T[:2]
    for uniform in ((1 - x) ** 2, (1 - y) ** 2, (x + y) ** 2, x / (x + y)):
        assert kstest(uniform, "uniform").pvalue > 1e-3


def test_samples_of_a_hexagon_are_uniform():
    x, y = Zonotope([0, 0], [[1, 0, 1], [0, 1, 1]]).sample(6000, rng=0).T
    assert np.mean((abs(x) < 1) & (abs(y) < 1)) == pytest.approx(4 / 12, abs=0.02)


def test_samples_of_a_parallelotope_are_uniform():
    M = np.random.default_rng(0).normal(size=(12, 12))
    points = (M @ Polytope.box(np.zeros(12), np.ones(12))).sample(500, rng=0)
    assert kstest(np.linalg.solve(M, points.T).ravel(), "uniform").pvalue > 1e-3


@pytest.mark.parametrize("dim", [1, 2, 5, 12])
def test_chebyshev_ball_and_minimal_agree_with_linprog(dim):
    rng = np.random.default_rng(dim)
    A = np.vstack([rng.normal(size=(30, dim)), np.eye(dim), -np.eye(dim)])
    b = rng.uniform(1, 4, len(A)) + A @ np.full(dim, 5)
    lengths, free = np.linalg.norm(A, axis=1), (None, None)
    center, radius = Polytope(A, b).chebyshev_ball()
    best = linprog(-np.eye(dim + 1)[-1], np.column_stack([A, lengths]), b, bounds=free)
    assert [radius, ((b - A @ center) / lengths).min()] == pytest.approx([-best.fun] * 2)
    loosened = b + np.eye(len(b))
    needed = [-linprog(-A[i], A, loosened[i], bounds=free).fun > b[i] + 1e-7 for i in range(len(b))]
    assert np.array_equal(Polytope(A, b).minimal().A, A[needed])


def test_tight_reduction_beats_girard_on_a_skew_set():
    Z = turn(0.7) @ Zonotope([0, 0], np.random.default_rng(0).normal(size=(2, 30)) * [[1], [0.01]])
    assert Z.reduce_outer(2, "tight").volume() < 1.3 * Z.volume() < Z.reduce_outer(2).volume()
