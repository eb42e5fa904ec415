"""Ellipsoids and what is built from them, against closed forms and dense samples of boundaries."""

import pickle
from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose

from setreach import (
    ConstrainedZonotope,
    ConvexSet,
    DataError,
    DimensionError,
    Ellipsoid,
    InexactError,
    InfeasibleError,
    LimitError,
    LinearSystem,
    Polytope,
    SetTheoreticMPC,
    UnboundedError,
    Zonotope,
)

box, ball = Polytope.box, Ellipsoid.ball
ANGLES = np.linspace(0, 2 * np.pi, 4000, endpoint=False)
CIRCLE = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])
E = Ellipsoid([1, -1], [[4, 1], [1, 2]])


def rim(ellipse):
    return ellipse.center + CIRCLE @ np.linalg.cholesky(ellipse.shape).T


def levels(ellipsoid, points):
    offsets = points - ellipsoid.center
    return (offsets * np.linalg.solve(ellipsoid.shape, offsets.T).T).sum(axis=1)


def test_operations_that_give_an_ellipsoid():
    M, Q = np.array([[1.0, 2], [0, -1]]), E.shape
    for made, center, shape in [
        (M @ E, M @ E.center, M @ Q @ M.T),
        (E + np.array([1, 1]), [2, 0], Q),
        (-2 * E, [-2, 2], 4 * Q),
        (E[1], [-1], [[2]]),
        ((M @ E).preimage(M), E.center, Q),
        (E + 2 * E, [3, -3], 9 * Q),
        (3 * E - E, [2, -2], 4 * Q),
        (E & box([-9, -9], [9, 9]), E.center, Q),
        (E.slice([1], [0]), [1.5], [[1.75]]),  # Schur's complement 3.5, of which half is left
        (E & Polytope(Ae=[[0, 1]], be=[0]), [1.5, 0], [[1.75, 0], [0, 0]]),
        (Ellipsoid([0, 0], np.ones((2, 2))).slice([0], [0.5]), [0.5], [[0]]),
        ([[1, 0], [1, 0], [0, 0]] @ E, [1, 1, 0], [[4, 4, 0], [4, 4, 0], [0, 0, 0]]),
    ]:
        assert type(made) is Ellipsoid and made == Ellipsoid(center, shape)
        assert_allclose(made.center, center, atol=1e-12)
        assert_allclose(made.shape, shape, atol=1e-12)
    assert E.slice([1], [1]).is_empty() and (E - 2 * E).is_empty()
    assert ball([0, 0], 1).slice([0], [1]) == box([0], [0]) and ball([0, 0], 0) == E - E


def test_volume_and_uniform_samples():
    assert E.volume() == pytest.approx(np.pi * np.sqrt(7), rel=1e-12)
    assert ball(np.zeros(5), 2).volume() == pytest.approx(32 * 8 * np.pi**2 / 15, rel=1e-12)
    points = E.sample(20_000, rng=0)
    assert levels(E, points).max() <= 1
    assert_allclose(np.cov(points.T), E.shape / 4, atol=0.02)
    segment = Ellipsoid([0, 0], [[1, 2], [2, 4]])
    along = segment.sample(5000, rng=0)
    assert segment.volume() == 0 and segment.contains(along).all()
    assert along[:, 0].var() == pytest.approx(1 / 3, abs=0.02)


@pytest.mark.parametrize("units", [[1, 1, 1], [1e-6, 1, 1e6]])
def test_flat_ellipsoids_compare_exactly(units):
    L = np.diag(units) @ [[1, 0.3], [0.7, 1], [0.1, -0.9]]
    flat, center = Ellipsoid(units, L @ L.T), np.array(units)
    assert repr(flat) == "Ellipsoid(dim=3, rank=2)" and not flat.is_full_dim()
    assert flat == L @ ball([0, 0], 1) + center
    assert center + L[:, 0] in flat and center + (1 + 1e-7) * L[:, 0] not in flat
    assert center * [1, 1, 1 + 1e-7] not in flat
    # This disc touches the rim from inside, away from the axes.
    assert L @ ball([0.3, 0.4], 0.5) + center < flat
    assert not L @ ball([0.3, 0.4], 0.5 + 1e-7) + center <= flat
    assert not flat + center * [0, 0, 1e-7] <= 2 * (flat - center) + center


def test_subsets_agree_with_the_rim():
    rng = np.random.default_rng(0)
    for _ in range(30):
        inner = 0.3 * rng.normal(size=(2, 2)) @ ball([0, 0], 1) + E.center + rng.normal(size=2)
        factor = np.sqrt(levels(E, rim(inner)).max())
        grown = [(factor * slack) * (E - E.center) + E.center for slack in (1 - 1e-8, 1 + 1e-6)]
        assert [inner <= outer for outer in grown] == [False, True]


@pytest.mark.parametrize("units", [[1, 1, 1], [1e-6, 1, 1e6], [1e6, 1e-6, 1e-6]])
def test_the_nearest_point_is_found_in_any_units(units):
    root = np.diag(units) @ [[1, 0.3, 0.2], [0.7, 1, -0.5], [0.1, -0.9, 1]]
    solid = root @ ball(np.zeros(3), 1)
    inverse = np.linalg.inv(root / np.array(units)[:, None]) / units
    for z in ([0.6, 0.8, 0], [0, -0.6, 0.8]):
        # Every point on the normal at a point of the surface has that point as its nearest.
        on_surface, normal = root @ z, z @ inverse
        outside = on_surface + normal / np.abs(normal / units).max()
        assert_allclose(solid.nearest(outside) / units, on_surface / units, atol=1e-8)


@pytest.mark.parametrize("units", [[1, 1], [1e-6, 1e6]])
def test_a_triangle_has_steiners_ellipses(units):
    corners = np.array([[0, 0], [5, 1], [2, 3]]) * units
    triangle, center = Polytope.from_vertices(corners), corners.mean(axis=0)
    around = 2 / 3 * (corners - center).T @ (corners - center)
    for found, shape, share in [
        (triangle.outer_ellipsoid(), around, 4),
        (triangle.inner_ellipsoid(), around / 4, 1),
    ]:
        assert_allclose(found.center, center, rtol=1e-5)
        assert_allclose(found.shape, shape, rtol=1e-4)
        assert found.volume() == pytest.approx(share * np.pi / 27**0.5 * triangle.volume(), 1e-8)


def test_known_best_ellipsoids():
    cube = box(-np.ones(30), np.ones(30))
    assert cube.inner_ellipsoid() == ball(np.zeros(30), 1)
    assert cube.outer_ellipsoid() == ball(np.zeros(30), 30**0.5)
    wide, tall = Ellipsoid([0, 0], np.diag([9, 1])), Ellipsoid([0, 0], np.diag([1, 9]))
    assert (wide + tall).inner_ellipsoid() == ball([0, 0], 4)
    assert (wide + tall).outer_ellipsoid() == ball([0, 0], 20**0.5)
    half = ball([0, 0], 1) & Polytope([[-1, 0]], [0])
    for found, area, accuracy in [
        ((wide & tall).inner_ellipsoid(), 1, 1e-7),
        ((wide & tall).outer_ellipsoid(), 1.8, 1e-7),
        (wide.convex_hull(tall).outer_ellipsoid(), 9, 1e-7),
        (half.outer_ellipsoid(), 4 / 27**0.5, 1e-3),  # one step of the ellipsoid method
        (half.inner_ellipsoid(), 2 / 27**0.5, 1e-7),
    ]:
        assert found.volume() == pytest.approx(np.pi * area, rel=accuracy)


class Blob(ConvexSet):
    def __init__(self, root):
        self.root, self.dim = root, len(root)

    def support(self, d):
        return np.linalg.norm(d @ self.root, 3)


def operands(rng, M):
    """Random sets of the dimension that M takes, mapped by M."""
    n = M.shape[1]
    zero, ones = np.zeros(n), np.ones(n)

    def oval(size=1.0):
        root = size * (np.eye(n) + 0.3 * rng.normal(size=(n, n)) / n**0.5)
        return M @ root @ ball(0.1 * rng.normal(size=n) / n, 1)

    def zonotope(size=1.0):
        return M @ Zonotope(zero, size * rng.normal(size=(n, 3 * n)) / n)

    def rows():
        return M @ (Polytope(rng.normal(size=(3 * n, n)), np.ones(3 * n)) & box(-ones, ones))

    G, Ae = rng.normal(size=(n, 3 * n)), rng.normal(size=(1, 3 * n))
    return {
        "rows": rows,
        "points": lambda: Polytope.from_vertices(G.T @ M.T),
        "zonotope": zonotope,
        "constrained": lambda: M @ ConstrainedZonotope(zero, G, Ae, [0.3]),
        "own": lambda: Blob(M),
        "E + E + Z": lambda: oval() + oval() + zonotope(),
        "hull": lambda: oval().convex_hull(oval(0.5) + M @ ones),
        "E - E": lambda: oval(3) - oval(0.5),
        "E - box": lambda: oval(3) - M[:, :4] @ box(-ones[:4] / n, ones[:4] / n),
        "E & E": lambda: oval() & oval(),
        "E & P": lambda: oval() & rows(),
    }


@pytest.mark.parametrize(("dim", "rank"), [(1, 1), (2, 2), (3, 2), (5, 4), (10, 10)])
@pytest.mark.parametrize("kind", operands(np.random.default_rng(0), np.eye(1)))
def test_inner_set_outer_in_random_units(kind, dim, rank):
    rng = np.random.default_rng([dim, len(kind)])
    units = 10 ** rng.uniform(-6, 6, dim)
    M = units[:, None] * (np.eye(dim, rank) + 0.3 * rng.normal(size=(dim, rank)))
    S = operands(rng, M)[kind]() + units * rng.normal(size=dim)
    inner, outer = S.inner_ellipsoid(), S.outer_ellipsoid()
    directions = rng.normal(size=(40, dim)) / units
    low, middle, high = (region.support(directions) for region in (inner, S, outer))
    assert (low <= middle + 1e-8).all() and (middle <= high + 1e-8).all()
    widths = [region.support(directions) + region.support(-directions) for region in (inner, outer)]
    assert widths[1].mean() <= 1.5 * rank * widths[0].mean()  # John's theorem has the factor rank
    assert np.linalg.matrix_rank(inner.generators / units[:, None], 1e-7) == rank
    if dim <= 2:
        assert inner <= S <= outer


def test_a_zonotope_with_too_many_facets_to_list():
    G = np.random.default_rng(0).normal(size=(30, 200))
    Z = Zonotope(np.ones(30), G)
    inner, outer = Z.inner_ellipsoid(), Z.outer_ellipsoid()
    directions = np.random.default_rng(1).normal(size=(500, 30))
    assert (inner.support(directions) <= Z.support(directions)).all()
    assert (Z.support(directions) <= outer.support(directions)).all()
    assert inner != Z and not 6 * (inner - Z.center) + Z.center <= Z
    assert inner <= Z <= outer and (outer.volume() / inner.volume()) ** (1 / 30) <= 30**0.5 + 1e-6


GRID = E.center + np.random.default_rng(0).uniform(-2.2, 2.2, (300, 2))


@pytest.mark.parametrize(
    "W", [Ellipsoid([0.1, 0], [[0.5, -0.2], [-0.2, 0.1]]), box([-0.3, -0.1], [0.5, 0.2])]
)
def test_a_difference_against_its_definition(W):
    edge = rim(W) if isinstance(W, Ellipsoid) else W.vertices()
    rest = E - W
    worst = np.array([levels(E, x + edge).max() for x in GRID])
    assert (rest.contains(GRID) == (worst <= 1)).all()
    tips = rest.inner_polytope(0.001).vertices()
    assert all(0.999 < levels(E, x + edge).max() <= 1 for x in tips[::5])
    inner = rest.inner_ellipsoid()
    assert inner + W <= E and not 1.001 * (inner - inner.center) + inner.center + W <= E
    assert inner.volume() >= Polytope.from_vertices(tips).inner_ellipsoid().volume()


def test_a_difference_with_too_many_vertices_for_the_conic_solver():
    ones = np.ones(8)
    whole, W = ball(0 * ones, 1), box(-0.02 * ones, 0.02 * ones)
    inner = (whole - W).inner_ellipsoid()
    assert inner + W <= whole and inner == ball(0 * ones, 1 - 0.02 * 8**0.5)


def test_an_intersection_against_its_definition():
    other, P = ball([2, 0], 1.5), Polytope([[1, 1]], [1.5])
    both = E & other & P
    rims = np.vstack([rim(E), rim(other)])
    is_member = (levels(E, GRID) <= 1) & (levels(other, GRID) <= 1) & (GRID.sum(axis=1) <= 1.5)
    assert (both.contains(GRID) == is_member).all()
    reach = (rims[both.contains(rims)] @ CIRCLE[::100].T).max(axis=0)
    assert_allclose(both.support(CIRCLE[::100]), reach, atol=4e-3)
    assert both <= E and both <= P and not E <= both  # noqa: SIM300
    assert both[0] <= E[0] and pickle.loads(pickle.dumps(both)).support([1, 1]) <= 1.5 + 1e-9


def test_touching_and_unbounded_operands():
    disc = ball([0, 0], 1)
    for other in (ball([1.2, 1.6], 1), Polytope([[-3, -4]], [-5])):
        assert_allclose((disc & other).bounds(), [[0.6, 0.8]] * 2, atol=1e-7)
        assert (disc & (other + np.array([1e-7, 0]))).is_empty()
        assert (disc & (other - np.array([1e-7, 0]))).inner_ellipsoid().is_full_dim()
    tube = disc.preimage(np.eye(2, 3))
    assert [1, 0, 1e9] in tube and [1, 0.1, 0] not in tube and not tube.is_bounded()
    can = (tube & box([-np.inf, -np.inf, 0], [np.inf, np.inf, 4])).inner_ellipsoid()
    assert_allclose(can.shape, np.diag([1, 1, 4]), atol=1e-4)
    assert (tube & (tube + np.array([2, 0, 0]))) == Polytope(Ae=np.eye(2, 3), be=[1, 0])
    assert (disc - Polytope([[1, 0]], [0])).is_empty()
    with pytest.raises(UnboundedError, match="bound it"):
        tube.outer_ellipsoid()
    with pytest.raises(InfeasibleError, match="empty"):
        (disc & ball([3, 0], 1)).inner_ellipsoid()


def test_sets_that_only_know_their_members():
    rounded, P = box([-1, -1], [1, 1]) + ball([0, 0], 1), box([0, 0], [3, 3])
    quarter = rounded & P
    assert quarter.contains([[1.7, 1.7], [1.71, 1.71], [-0.1, 0]]).tolist() == [True, False, False]
    assert not quarter.is_empty() and (rounded & (P + np.array([1.7072, 1.7072]))).is_empty()
    assert quarter.inner_ellipsoid() <= quarter <= quarter.outer_ellipsoid()
    assert quarter.inner_ellipsoid().volume() == pytest.approx(np.pi, rel=1e-3)
    with pytest.raises(InexactError, match="inner_ellipsoid"):
        quarter.support([1, 0])
    ones = np.ones(10)
    rest = ball(0 * ones, 1) - box(-0.1 * ones, 0.1 * ones)
    assert 0.21 * ones in rest and 0.22 * ones not in rest
    assert rest.inner_ellipsoid() == ball(0 * ones, 1 - 0.1**0.5)
    with pytest.raises(LimitError, match="inner_ellipsoid"):
        for _ in range(100):
            quarter = (quarter + ball([0, 0], 1)) & P


A, B = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])


@pytest.mark.parametrize("in_pairs", [False, True])
def test_the_ellipsoidal_backward_recursion(in_pairs):
    X, U, W = box([-2, -0.6], [2, 0.6]), ball([0], 1), ball([0, 0], 0.005)
    sets = [ball([0, 0], 0.3)]
    for _ in range(4):
        aim = (sets[-1] - W).inner_ellipsoid()
        if in_pairs:  # as in Angeli et al. (2008)
            sets.append((aim.preimage(np.hstack([A, B])) & (X * U)).inner_ellipsoid()[:2])
        else:
            sets.append(((aim + (-B) @ U).inner_ellipsoid().preimage(A) & X).inner_ellipsoid())
    landings = (np.linspace(-1, 1, 201)[:, None, None] * B.T + rim(W)[::100]).reshape(-1, 2)
    for target, source in pairwise(sets):
        assert source <= X
        for x in rim(source)[::200]:
            assert levels(target, A @ x + landings).reshape(201, -1).max(axis=1).min() <= 1.001
    assert sets[-1].volume() > sets[0].volume()


def test_an_ellipsoid_is_a_disturbance_but_no_constraint():
    plant = LinearSystem([[0.8, -0.2], [0.2, 1.0]], [[0.13], [0.01]], ball([0, 0], 0.005))
    X, U = box([-2, -2], [2, 2]), box([-3], [3])
    assert SetTheoreticMPC(plant, X, U, horizon=3).verify(runs=3, rng=0).ok
    for call in (
        lambda: SetTheoreticMPC(plant, ball([0, 0], 2), U, horizon=3),
        lambda: SetTheoreticMPC(plant, X, ball([0], 3), horizon=3),
        lambda: plant.pre(ball([0, 0], 1), U),
    ):
        with pytest.raises(InexactError, match=r"inner_polytope\(\)"):
            call()


def test_zonotopes_around_an_ellipsoid():
    assert E.outer_zonotope().volume() == pytest.approx(4 / np.pi * E.volume())
    solid = Ellipsoid([0, 0, 0], np.diag([1e-12, 1, 1e12]))
    zonotopes = [solid.outer_zonotope(order) for order in (1, 2, 5)]
    assert all(solid <= Z for Z in zonotopes)
    assert zonotopes[0].volume() > zonotopes[1].volume() > zonotopes[2].volume()


def test_wrong_input_names_the_remedy():
    for arguments, error, advice in [
        ((np.eye(2), [0, 0]), TypeError, r"Ellipsoid\(q, Q\)"),
        ((box([0], [1]),), TypeError, "outer_ellipsoid"),
        (([0, 0], [1, 2]), DimensionError, "semi_axes"),
        (([0, 0], np.eye(3)), DimensionError, "shape"),
        (([0, 0], [[1, 2], [2, 1]]), DataError, "negative eigenvalue"),
        (([0, 0], [[1, 1], [0, 1]]), DataError, "symmetric"),
        (([0, np.nan], np.eye(2)), DataError, "NaN"),
    ]:
        with pytest.raises(error, match=advice):
            Ellipsoid(*arguments)
    with pytest.raises(DataError, match="radius"):
        ball([0], -1)
    with pytest.raises(AttributeError, match=r"E\.shape"):
        _ = E.Q
    with pytest.raises(InexactError, match="inner_polytope"):
        E.vertices()
