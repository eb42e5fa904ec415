"""Model sets that are written outside the package, by the documented interface alone."""

import pickle
from dataclasses import dataclass

import numpy as np
import pytest
from matplotlib.figure import Figure

from setreach import (
    DataError,
    DimensionError,
    LimitError,
    MatrixSet,
    MatZonotope,
    Polytope,
    SetTheoreticMPC,
    UncertainSystem,
    Zonotope,
    limits,
    load,
    save,
)
from tests.plants import PLANT, U, W, box

MODEL = np.hstack([PLANT.A, PLANT.B])
X = box(2, 2)
RADIUS = 0.002


class Ball(MatrixSet):
    """The least that the interface asks for."""

    def __init__(self, middle, radius):
        super().__init__()
        self.middle, self.radius, self.shape = middle, radius, middle.shape

    def support_point(self, d):
        return self.middle + self.radius * d / np.linalg.norm(d)


@dataclass(frozen=True)
class Intervals(MatrixSet):
    """A polytope, with all that is optional."""

    center: np.ndarray
    radius: np.ndarray

    @property
    def shape(self):
        return self.center.shape

    def support_points(self, directions):
        return self.center + np.where(directions < 0, -self.radius, self.radius)

    def flatten(self):
        return Zonotope(self.center.ravel(), np.diag(self.radius.ravel()))


BALL, INTERVALS = Ball(MODEL, RADIUS), Intervals(MODEL, RADIUS * np.array([[1, 0, 1], [0, 1, 0.5]]))
BOTH = pytest.mark.parametrize("models", [BALL, INTERVALS], ids=["ball", "intervals"])


def worst_excess(models, target, Z):
    """How far the worst model and disturbance lead out of the target, in closed form."""
    P, Z = target.to_polytope(), np.atleast_2d(Z)
    if models is BALL:
        error = RADIUS * np.outer(np.linalg.norm(Z, axis=1), np.linalg.norm(P.A, axis=1))
    else:
        error = np.abs(Z) @ (np.abs(P.A) @ models.radius).T
    return (Z @ (P.A @ MODEL).T + error + 0.005 * np.abs(P.A).sum(axis=1) - P.b).max(axis=1)


@BOTH
@pytest.mark.parametrize("method", ["polytope", "zonotope", "lifted"])
def test_every_method_gives_a_controller_that_holds(models, method):
    with limits(family_facets=30):
        mpc = SetTheoreticMPC(UncertainSystem(models, W), X, U, 3, method=method)
    assert mpc.verify(4, rng=0).ok and not mpc.verify(4, rng=0, W=20 * W).ok
    for j in range(mpc.terminal_index, 4):
        pairs = np.array([np.append(x, mpc(x)) for x in mpc.sets[j].vertices()])
        goal = mpc.sets[max(j - 1, mpc.terminal_index)]
        assert worst_excess(models, goal, pairs).max() <= 1e-9
        assert np.abs(pairs[:, 2]).max() <= 3
    x = mpc.sets[-1].vertices()[0]
    assert pickle.loads(pickle.dumps(mpc))(x) == mpc(x)


@BOTH
def test_pre_is_exact(models):
    system, target = UncertainSystem(models, W), box(1, 0.5)
    pairs = system.pre_augmented(target, U, X)
    points = (X * U).sample(2000, rng=0)
    assert (pairs.contains(points) == (worst_excess(models, target, points) <= 0)).all()
    inputs = np.linspace(-3, 3, 20001)[:, None]
    states = system.pre(target, U, X)
    for x in X.sample(40, rng=0):
        excess = worst_excess(models, target, np.hstack([np.tile(x, (len(inputs), 1)), inputs]))
        assert (x in states) == (excess.min() <= 0)


@BOTH
def test_invariant_sets(models):
    system = UncertainSystem(models, W)
    K = system.lqr()
    for S in (system.minimal_invariant_set(K), system.maximal_invariant_set(K, X, U, margin=0.005)):
        V = S.vertices()
        assert len(V) and worst_excess(models, S, np.hstack([V, -V @ K.T])).max() <= 0
    S, inputs = system.maximal_control_invariant_set(X, U, margin=0.005), np.linspace(-3, 3, 601)
    assert S.volume() > 10
    for x in S.vertices():
        assert worst_excess(models, S, [[*x, u] for u in inputs]).min() <= 0


@BOTH
def test_reach_holds_runs_under_extreme_models(models):
    rng = np.random.default_rng(0)
    x = X.vertices()[rng.integers(4, size=200)]
    for S in UncertainSystem(models, W).reach(X, U, 4):
        assert S.contains(x).all()
        z = np.hstack([x, rng.choice([-3, 3], (200, 1))])
        M = models.support_points(rng.normal(size=(200, 2, 1)) * z[:, None])
        x = np.einsum("kij,kj->ki", M, z) + rng.choice([-0.005, 0.005], (200, 2))
    assert S.volume() < 1.2 * PLANT.reach(X, U, 4)[-1].volume()


def test_queries_of_a_ball():
    d = np.arange(6.0).reshape(2, 3) - 2
    assert BALL.support(d) == pytest.approx((d * MODEL).sum() + RADIUS * np.linalg.norm(d))
    assert BALL.support(0 * d) == 0
    np.testing.assert_allclose(BALL.bounds(), [MODEL - RADIUS, MODEL + RADIUS])
    np.testing.assert_allclose(UncertainSystem(BALL, W).nominal.A, PLANT.A, atol=1e-15)
    step = RADIUS * d / np.linalg.norm(d)
    shares = np.array([0, 0.9999, 1, 1.0001, 50])
    assert BALL.contains(MODEL + shares[:, None, None] * step).tolist() == list(shares <= 1)
    assert np.linalg.norm(BALL.sample(50, rng=0) - MODEL, axis=(1, 2)).max() <= RADIUS
    assert "Ball(shape=(2, 3)" in repr(UncertainSystem(BALL, W))
    limits_drawn = BALL.plot(ax=Figure().subplots()).dataLim.get_points()
    np.testing.assert_allclose(
        limits_drawn - MODEL[0, :2], [[-RADIUS] * 2, [RADIUS] * 2], rtol=0.01
    )
    with pytest.raises(AttributeError, match="immutable"):
        BALL.radius = 1


def test_what_needs_a_polytope_says_so(tmp_path):
    for work in (BALL.vertices, lambda: BALL + MODEL, lambda: BALL <= INTERVALS):
        with pytest.raises(TypeError, match=r"MatZonotope.box\(\*models.bounds\(\)\)"):
            work()
    with pytest.raises(TypeError, match="cannot be saved"):
        save(tmp_path / "ball", UncertainSystem(BALL, W))
    assert not list(tmp_path.iterdir())
    system = UncertainSystem(BALL, W)
    with limits(iterate_facets=50):
        with pytest.raises(LimitError, match="margin="):
            system.maximal_control_invariant_set(X, box(1))
        for curved in (system.pre(X, U, X), system.pre_augmented(X, U, X)):
            with pytest.raises(LimitError, match="curved"):
                curved.vertices()


def test_a_polytope_with_flatten_computes_and_saves(tmp_path):
    same = MatZonotope.box(*INTERVALS.bounds())
    assert same + MODEL == INTERVALS + MODEL and len(INTERVALS.vertices()) == 16
    mpc = SetTheoreticMPC(UncertainSystem(INTERVALS, W), X, U, 2)
    save(tmp_path / "design", mpc)
    loaded = load(tmp_path / "design")
    assert loaded.system.models == same and loaded.verify(2, rng=0).ok
    for x in mpc.sets[-1].sample(5, rng=0):
        assert loaded(x) == pytest.approx(mpc(x), abs=1e-9)


@pytest.mark.parametrize(
    ("members", "error", "words"),
    [
        ({"shape": (2, 3)}, TypeError, "needs a method support_point"),
        ({"support_point": BALL.support_point}, TypeError, "needs an attribute shape"),
        ({"shape": (2, 3), "support_point": lambda _, d: d.T}, DimensionError, "shape"),
        ({"shape": (2, 3), "support_point": lambda _, d: d * np.nan}, DataError, "NaN"),
        (
            {"shape": (2, 3), "support_point": lambda _, d: BALL.support_point(-d)},
            DataError,
            "not the furthest",
        ),
        (
            {"shape": (2, 3), "support_point": BALL.support_point, "center": 0 * MODEL},
            DataError,
            "center lies outside",
        ),
    ],
)
def test_mistakes_in_a_subclass_are_named(members, error, words):
    with pytest.raises(error, match=words):
        UncertainSystem(type("Mine", (MatrixSet,), members)(), W)


def test_the_built_in_sets_give_support_points_too():
    M = MatZonotope.box([[0, 2]], [[1, 3]])
    for models in (M, M.to_mat_polytope()):
        assert models.support_point([[1, -1]]).tolist() == [[1, 2]]
    assert (M @ Polytope.box([1, 1], [1, 1])).bounds() == ([2], [4])
