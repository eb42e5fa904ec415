"""Sets that are written outside the package, by the documented interface alone."""

import pickle
from dataclasses import dataclass

import numpy as np
import pytest
from matplotlib.figure import Figure

from setreach import (
    ConvexSet,
    DataDrivenSystem,
    DataError,
    InexactError,
    LimitError,
    LinearSystem,
    Polytope,
    SetReachError,
    SetTheoreticMPC,
    Zonotope,
    save,
    save_matlab,
)
from tests.plants import PLANT, U, box

ANGLES = np.linspace(0, 2 * np.pi, 37)[:-1]
COMPASS = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])


class Disc(ConvexSet):
    """The least that the interface asks for."""

    dim = 2

    def __init__(self, radius=1.0, center=(0, 0)):
        self.radius, self.center = radius, np.array(center, float)

    def support(self, d):
        return self.center @ d + self.radius * np.linalg.norm(d)


@dataclass(frozen=True, eq=False)
class Formula(ConvexSet):
    dim: int
    function: object

    def support(self, d):
        return self.function(d)


def ellipsoid(center, L):
    return Formula(len(L), lambda d: center @ d + np.linalg.norm(d @ L))


def test_maps_sums_products_and_hulls_have_the_supports_of_their_definitions():
    M, square = np.array([[2.0, 1], [0, 1]]), box(1, 1)
    ends, corners = np.linalg.norm(COMPASS @ M, axis=1), np.abs(COMPASS).sum(axis=1)
    assert (M @ Disc()).support(COMPASS) == pytest.approx(ends)
    assert (square + M @ Disc() + [1, 0]).support(COMPASS) == pytest.approx(
        ends + corners + COMPASS[:, 0]
    )
    assert (Zonotope.box(-1, [1, 1]) + Disc()).support(COMPASS) == pytest.approx(corners + 1)
    assert Disc(1.2).convex_hull(square).support(COMPASS) == pytest.approx(np.maximum(corners, 1.2))
    assert (Disc() * box(2)).support([3, 4, -1]) == pytest.approx(7)
    assert Disc().preimage(M, [1, 0]).support([1, 0]) == pytest.approx(np.sqrt(0.5) - 0.5)
    assert np.ravel((-2 * Disc(1, [1, 0]))[0].bounds()) == pytest.approx([-4, 0])
    assert (Disc() + Polytope.empty(2)).is_empty()
    assert not (Disc() + Polytope([[1, 0]], [0])).is_bounded()


def test_is_subtracted_from_a_box_and_compared_with_it():
    assert box(3, 2) - Disc(0.5) == box(2.5, 1.5)
    assert (box(3, 0.4) - Disc(0.5)).is_empty()
    assert Disc() <= box(1, 1) and Disc() < box(1, 1) and Disc() != box(1, 1)
    assert not Disc() <= box(1, 1 - 1e-8)
    inscribed = np.sqrt(0.5)
    assert box(inscribed, inscribed) <= Disc()
    assert not box(inscribed + 1e-7, inscribed) <= Disc()
    assert not Polytope([[1, 0]], [0]) <= Disc()


def test_two_curved_sets_are_compared_or_the_doubt_is_reported():
    assert Disc(1, [0.3, 0.4]) <= Disc(1.501)
    assert not Disc(1, [0.3, 0.4]) <= Disc(1.499)
    disc = Disc()
    assert disc == disc
    with pytest.raises(InexactError, match="outer_polytope"):
        assert Disc() <= Disc()


@pytest.mark.parametrize("seed", range(12))
def test_membership_and_polytopes_match_the_quadratic_form_in_any_units(seed):
    rng = np.random.default_rng(seed)
    dim = 2 + (seed % 4 == 0) + (seed == 0)
    units = 10.0 ** rng.uniform(-6, 6, dim)
    L, center = units[:, None] * rng.normal(size=(dim, dim)), units * rng.normal(size=dim) * 10
    region = ellipsoid(center, L)

    def gauge(points):
        return np.linalg.norm(np.linalg.solve(L, (points - center).T), axis=0)

    rim = rng.normal(size=(3, dim))
    rim = rim / np.linalg.norm(rim, axis=1)[:, None] @ L.T
    assert region.contains(center + rim * (1 - 1e-6)).all()
    assert not region.contains(center + rim * (1 + 1e-5)).any()
    assert (gauge(region.sample(50, rng)) <= 1).all()
    inner, outer = region.inner_polytope(0.2), region.outer_polytope(0.2)
    assert gauge(inner.vertices()).max() <= 1
    assert (
        outer.A @ center + np.linalg.norm(outer.A @ L, axis=1) <= outer.b + 1e-12 * abs(outer.b)
    ).all()
    assert outer.volume() <= 1.2**dim * inner.volume()


def test_polytopes_of_a_disc_have_the_stated_accuracy():
    for accuracy in (0.1, 1e-2, 1e-4):
        inner, outer = Disc().inner_polytope(accuracy), Disc().outer_polytope(accuracy)
        assert (inner.b / np.linalg.norm(inner.A, axis=1)).min() >= 1 / (1 + accuracy)
        assert np.linalg.norm(outer.vertices(), axis=1).max() <= 1 + accuracy
        assert inner.volume() < np.pi < outer.volume()
    with pytest.raises(LimitError, match="larger accuracy"):
        Formula(20, np.linalg.norm).outer_polytope()


def test_a_support_with_kinks_gives_points_of_the_set():
    corners = np.vstack([np.eye(3), np.zeros(3)])
    simplex, exact = Formula(3, lambda d: (corners @ d).max()), Polytope.from_vertices(corners)
    points = np.random.default_rng(0).uniform(-0.2, 1, (300, 3))
    assert (simplex.contains(points) == exact.contains(points)).all()
    assert simplex == exact and simplex.inner_polytope() <= exact
    assert simplex.nearest([1, 1, 1]) == pytest.approx([1 / 3] * 3)


def test_flat_sets_points_and_empty_sets():
    segment = ellipsoid(np.array([1.0, 2]), np.array([[1.0], [2]]))
    assert not segment.is_full_dim() and segment.volume() == 0
    assert [1.5, 3] in segment and [1.5, 3.001] not in segment
    assert segment.outer_polytope() == Polytope.from_vertices([[0, 0], [2, 4]])
    assert Disc(0, [1, 2]).inner_polytope() == Polytope.from_vertices([[1, 2]])
    nothing = Formula(2, lambda d: -np.inf)
    assert nothing.is_empty() and nothing <= Disc() and [0, 0] not in nothing


def test_nearest_point():
    assert Disc(2, [1, 1]).nearest([4, 5]) == pytest.approx([2.2, 2.6], abs=1e-5)


@pytest.mark.parametrize(
    "operation",
    [
        lambda S: (S & box(1, 1)).support([1, 1]),
        lambda S: (box(1, 1) & S).to_polytope(),
        lambda S: (S - box(0.1, 0.1)).bounds(),
        lambda S: S.slice([0], [0]).bounds(),
        lambda S: S.preimage([[1], [1]]).volume(),
        lambda S: S.vertices(),
        lambda S: S.volume(),
        lambda S: S.to_polytope(),
        lambda S: save("never.npz", S),
        lambda S: save_matlab("never.mat", {"S": S}),
    ],
)
def test_what_is_not_exact_names_the_approximation(operation):
    with pytest.raises(SetReachError, match=r"outer_polytope\(\)"):
        operation(Disc())


def test_mistakes_in_a_subclass_are_named():
    class Bare(ConvexSet):
        dim = 2

    with pytest.raises(TypeError, match="support"):
        Bare().bounds()
    for wrong in (lambda d: d, lambda d: None, lambda d: np.nan):
        with pytest.raises(DataError, match="one number"):
            Formula(2, wrong).bounds()
    with pytest.raises(DataError, match="convex"):
        Formula(2, lambda d: -1.0).sample(1)


def test_is_frozen_once_it_has_been_used_and_pickles():
    disc = Disc()
    disc.radius = 2.0
    total = pickle.loads(pickle.dumps(disc + disc))
    assert total.support([1, 0]) == 4
    with pytest.raises(AttributeError, match="immutable"):
        disc.radius = 3.0


def test_plots():
    ax = Disc(2, [1, 0]).plot(ax=Figure().subplots())
    outline = ax.patches[0].get_xy()
    assert len(outline) > 30 and np.linalg.norm(outline - [1, 0], axis=1) == pytest.approx(2)
    assert "<img" in (Disc() + box(1, 1))._repr_html_()


@pytest.mark.parametrize("method", ["polytope", "zonotope", "lifted"])
@pytest.mark.parametrize("learnt", [False, True])
def test_serves_as_the_disturbance_of_a_design(method, learnt):
    W, X = Disc(0.005), box(2, 2)
    plant = LinearSystem(PLANT.A, PLANT.B, W)
    system = DataDrivenSystem(plant.collect(X, U, 6, 10, rng=0), W) if learnt else plant
    mpc = SetTheoreticMPC(system, X, U, horizon=3, method=method)
    assert mpc.verify(5, rng=0).ok
    x = mpc.sets[-1].sample(1, 0)[0]
    for w in 0.005 * COMPASS[::3]:
        u = mpc(x)
        assert x in X and u in U
        x = PLANT.A @ x + PLANT.B @ u + w
    assert x in mpc.sets[0]
    assert len(mpc.simulate(plant, x, 5, rng=0).x) == 6


def test_its_minimal_invariant_set_is_the_series():
    plant = LinearSystem(np.diag([0.5, 0.8]), np.eye(2), Disc())
    found = plant.minimal_invariant_set(np.zeros((2, 2)))
    series = sum(np.linalg.norm(COMPASS * [0.5**k, 0.8**k], axis=1) for k in range(200))
    assert (series <= found.support(COMPASS)).all()
    assert (found.support(COMPASS) <= 1.02 * series).all()
    assert ((plant.A @ found + Disc()).support(COMPASS) <= found.support(COMPASS)).all()
