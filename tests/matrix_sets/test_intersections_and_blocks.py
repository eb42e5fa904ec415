"""`&` and `[rows, columns]`, against LPs on the raw data and against brute force."""

import itertools
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog

from setreach import (
    DataDrivenSystem,
    DataError,
    DimensionError,
    LinearSystem,
    MatPolytope,
    MatrixSet,
    MatZonotope,
    Polytope,
    SetTheoreticMPC,
    Trajectory,
    TubeMPC,
    UnboundedError,
    UncertainSystem,
    Zonotope,
    load,
    save,
)
from setreach.matrix_sets import matrix_form_of
from setreach.sets.forms import Generators

INF = np.inf
TRUE = np.array([[0.8, 0.2, 0.0], [0.0, 0.9, 0.5]])
W = Zonotope.box([-0.02, -0.02], [0.02, 0.02])
X, U = Polytope.box([-5, -5], [5, 5]), Polytope.box([-2], [2])
PLANT = LinearSystem(TRUE[:, :2], TRUE[:, 2:], W)
LOGS = PLANT.collect(0.2 * X, 0.5 * U, steps=8, rng=0)
SIGNS = MatZonotope.box(0, np.where(TRUE == 0, 0, INF))


def largest(directions, Ae, be, bounds):
    """The supports of the first variables of {y within the bounds : Ae y = be}."""
    options = {"primal_feasibility_tolerance": 1e-10, "presolve": False}
    costs = [np.append(-d, np.zeros(len(bounds) - d.size)) for d in directions]
    return np.array([-linprog(c, None, None, Ae, be, bounds, options=options).fun for c in costs])


@pytest.mark.parametrize("seed", range(40))
def test_the_true_plant_stays_and_the_supports_are_those_of_an_lp(seed):
    rng = np.random.default_rng(seed)
    kind = ["box", "slanted", "hexagon", "on the edge", "zonotope"][seed % 5]
    n = rng.integers(1, 3) if kind == "hexagon" else rng.choice([1, 2, 3, 6])
    m, offset = rng.integers(1, 3), bool(rng.integers(2))
    cols = n + m + offset
    true = 0.4 * rng.normal(size=(n, cols)) * (rng.random((n, cols)) < 0.7)
    G = np.eye(n) + 0.3 * rng.normal(size=(n, n)) * (kind == "slanted" and n < 6)
    G = np.hstack([G, np.ones((n, 1))]) if kind == "hexagon" else G
    count, noise = cols + rng.choice([0, 3, 25]), 10 ** rng.uniform(-5, -1)
    Z = np.hstack([rng.uniform(-1, 1, (count, n + m)), np.ones((count, int(offset)))])
    draws = rng.uniform(-1, 1, (count, G.shape[1]))
    w = (np.sign(draws) if kind == "on the edge" else draws) @ G.T
    units = np.append(10 ** rng.uniform(-3, 3, n + m), [1.0] * offset)
    pairs = zip(Z * units, (Z @ true.T + noise * w) * units[:n], strict=True)
    logs = [Trajectory([z[:n], following], [z[n : n + m]]) for z, following in pairs]
    noise_set = Zonotope(np.zeros(n), noise * units[:n, None] * G)
    method = "zonotope" if kind == "zonotope" else "consistent"
    models = DataDrivenSystem(logs, noise_set, offset=offset, models=method).models

    # The prior's bounds touch the plant, come very or fairly close, or stand for none.
    far = rng.choice([INF, 1e8, 1e35])
    below, above = rng.choice([0, 1e-7, 0.1, 1, far, far], (2, n, cols)) * (seed % 4 > 0 or 1e3)
    below[true == 0] = above[true == 0] = 0 if seed % 4 else far
    scale = units[:n, None] / units
    prior = MatZonotope.box((true - noise * below) * scale, (true + noise * above) * scale)
    both = models & prior if seed % 2 else prior & models
    assert true * scale in both

    # The unknowns are (M - true) / noise, and each sample's share of each generator of W.
    if kind == "zonotope":
        P = np.linalg.pinv(Z)
        Ae, be = np.hstack([np.eye(true.size), np.kron(G, P)]), (P @ w).T.ravel()
    else:
        Ae, be = np.hstack([np.kron(np.eye(n), Z), np.kron(G, np.eye(count))]), w.T.ravel()
    bounds = [*np.clip([-below.ravel(), above.ravel()], -1e7, 1e7).T, *[(-1, 1)] * draws.size]

    def errors(directions):
        return noise * largest(directions, Ae, be, bounds)

    close = {"rtol": 1e-6, "atol": 1e-6 * noise}
    D = rng.normal(size=(3, n, cols))
    assert_allclose(both.support(D / scale) - (D * true).sum(axis=(1, 2)), errors(D), **close)

    # What a design asks of the set: its centre, the worst h'M z, and the worst model error.
    form = matrix_form_of(both)
    shift = (form.center / scale - true) / noise
    assert form.center in both and (np.maximum(shift - above, -shift - below) < 1e-6).all()
    h, z = rng.normal(size=(1, n)), rng.normal(size=(1, cols))
    (worst,) = errors([h.T @ z])
    H, point, nominal = h / units[:n], z * units, (h @ true @ z.T).item()
    assert_allclose((form.worst_rows(H, point) @ point.T).item() - nominal, worst, **close)
    slack = form.product_bound(H, point).item() - nominal - worst
    assert slack > -1e-6 * noise and (slack < 1e-6 * noise or not form.product_bound_is_exact)
    first = np.outer(np.eye(n)[0], z)
    reach = errors([first, -first]) + np.array([1, -1]) * ((true - form.center / scale)[0] @ z[0])
    for region in (Generators(point[0], np.zeros((cols, 0))), Generators(0 * point[0], point.T)):
        assert form.deviation(region)[0] / units[0] >= reach.max() - 1e-6 * noise


class Cube(MatrixSet):
    shape = TRUE.shape

    def support_point(self, d):
        return TRUE + 0.01 * np.where(d < 0, -1, 1)


class FlattenedCube(Cube):
    def flatten(self):
        return Polytope.box(TRUE.ravel() - 0.01, TRUE.ravel() + 0.01)


@pytest.fixture(scope="module")
def kinds():
    """For each kind, a set, and its entries as c + G y with Ae y = be and bounds on y."""
    rng = np.random.default_rng(0)
    x, u, following = LOGS[0].transitions()
    Z = np.hstack([x, u])
    P = np.linalg.pinv(Z)
    G = 0.02 * rng.normal(size=(7, 2, 3))
    V = TRUE + G - G.mean(axis=0)

    def zonotope(center, generators):
        count = generators.shape[1]
        return center.ravel(), generators, np.zeros((0, count)), [], [(-1, 1)] * count

    residuals = np.hstack([np.kron(np.eye(2), Z), 0.02 * np.eye(16)]), following.T.ravel()
    tied = np.array([[[1, 0, 0], [0, 1, 0]], [[0, 1, 0], [0, 0, 1]]])
    return {
        "learnt": (
            DataDrivenSystem(LOGS, W).models,
            (np.zeros(6), np.eye(6, 22), *residuals, [(None, None)] * 6 + [(-1, 1)] * 16),
        ),
        "learnt zonotope": (
            DataDrivenSystem(LOGS, W, models="zonotope").models,
            zonotope((P @ following).T, np.kron(0.02 * np.eye(2), P)),
        ),
        "box": (
            MatZonotope.box(TRUE - 0.005, TRUE + 0.015),
            zonotope(TRUE + 0.005, np.eye(6) / 100),
        ),
        "zonotope": (MatZonotope(TRUE, G), zonotope(TRUE, G.reshape(7, 6).T)),
        "huge and flat": (
            MatZonotope(TRUE, 1e4 * tied),
            zonotope(TRUE, 1e4 * tied.reshape(2, 6).T),
        ),
        "polytope": (
            MatPolytope(V),
            (np.zeros(6), V.reshape(7, 6).T, np.ones((1, 7)), [1], [(0, 1)] * 7),
        ),
        "own": (FlattenedCube(), zonotope(TRUE, np.eye(6) / 100)),
    }


def test_every_pair_of_kinds(kinds):
    D = np.random.default_rng(1).normal(size=(2, 2, 3))
    for (first, one), (second, two) in itertools.product(kinds.values(), repeat=2):
        (c1, G1, A1, b1, box1), (c2, G2, A2, b2, box2) = one, two
        zeros = np.zeros
        Ae = np.block(
            [
                [np.eye(6), -G1, zeros(G2.shape)],
                [np.eye(6), zeros(G1.shape), -G2],
                [zeros((len(A1), 6)), A1, zeros((len(A1), len(box2)))],
                [zeros((len(A2), 6 + len(box1))), A2],
            ]
        )
        expected = largest(
            D, Ae, np.concatenate([c1, c2, b1, b2]), [(None, None)] * 6 + box1 + box2
        )
        assert_allclose((first & second).support(D), expected, rtol=1e-9, atol=1e-9)


KEYS = [
    (np.s_[:, :2], [0, 1], [0, 1]),
    (np.s_[:, -1], [0, 1], [2]),
    (np.s_[1], [1], [0, 1, 2]),
    (np.s_[0, 1], [0], [1]),
    (np.s_[[1, 0], [2, 0]], [1, 0], [2, 0]),
    (np.s_[::-1, [True, False, True]], [1, 0], [0, 2]),
]


@pytest.mark.parametrize(("key", "rows", "cols"), KEYS)
def test_a_block_has_the_supports_of_its_entries(kinds, key, rows, cols):
    D = np.random.default_rng(2).normal(size=(4, len(rows), len(cols)))
    padded = np.zeros((4, 2, 3))
    padded[np.ix_(range(4), rows, cols)] = D
    for whole in [*(pair[0] for pair in kinds.values()), kinds["learnt"][0] & SIGNS, Cube(), SIGNS]:
        block = whole[key]
        assert block.shape == (len(rows), len(cols))
        assert isinstance(block, MatZonotope) or not isinstance(whole, MatZonotope)
        assert_allclose(block.support(D), whole.support(padded), atol=1e-9)
        assert TRUE[np.ix_(rows, cols)] in block


def test_vertices_and_products_of_an_intersection():
    triangle = MatPolytope([[[0, 0]], [[2, 0]], [[0, 2]]])
    cut = triangle & MatZonotope.box(-INF, [[1, INF]])
    corners = np.array([[0, 0], [0, 2], [1, 0], [1, 1]])
    assert sorted(cut.vertices()[:, 0].round(9).tolist()) == corners.tolist()
    assert cut @ Polytope.box([1, -1], [3, 1]) == Polytope.box([-2], [4])
    assert cut @ Zonotope([1, 2], []) == Polytope.box([0], [4])
    assert cut.sample(20, rng=0) in triangle and cut <= triangle and not triangle <= cut


def test_a_thin_intersection_keeps_its_vertices():
    rng = np.random.default_rng(3)
    Z = rng.uniform(-1, 1, (10, 7))
    logs = [Trajectory([z[:1], [0]], [z[1:]]) for z in Z]
    limit = np.array([[3e-8, *[INF] * 6]])
    both = DataDrivenSystem(logs, Zonotope.box([-1], 1)).models & MatZonotope.box(-limit, limit)
    D = rng.normal(size=(100, 7))
    bounds = [*zip(-limit[0], limit[0], strict=True), *[(-1, 1)] * 10]
    expected = largest(D, np.hstack([Z, np.eye(10)]), np.zeros(10), bounds)
    assert_allclose((both.vertices()[:, 0] @ D.T).max(axis=0), expected, rtol=1e-6)


@pytest.mark.parametrize("noise", [1e-6, 1e-8])
def test_precise_data_and_a_wide_prior_by_vertices(noise):
    quiet = Zonotope.box([-noise, -noise], noise)
    logs = LinearSystem(PLANT.A, PLANT.B, quiet).collect(0.2 * X, 0.5 * U, steps=12, rng=0)
    tied = np.array([[[1, 0, 0], [0, 1, 0]], [[0, 1, 0], [0, 0, 1]]])
    both = DataDrivenSystem(logs, quiet).models & MatPolytope(TRUE + 0.3 * np.vstack([tied, -tied]))
    x, u, following = logs[0].transitions()
    Z = np.hstack([x, u])
    Ae = np.hstack([(tied @ Z.T).reshape(2, -1).T, np.eye(24)])
    be = (following.T - TRUE @ Z.T).ravel() / noise
    D = np.random.default_rng(0).normal(size=(6, 2, 3))
    expected = largest(
        np.tensordot(D, tied.T.swapaxes(0, 1)), Ae, be, [(-99, 99)] * 2 + [(-1, 1)] * 24
    )
    assert_allclose((both.support(D) - np.tensordot(D, TRUE)) / noise, expected, atol=1e-4)


@pytest.mark.parametrize("size", [1e7, 1e12])
def test_a_set_too_wide_to_resolve_is_refused(size):
    # Its tolerance would swallow the short generator, and so lose models.
    wide = MatZonotope(TRUE, [[[size, 0, 0], [0, size, 0]], [[0.003, 0, 0], [0, 0, 0]]])
    for other in (DataDrivenSystem(LOGS, W).models, MatZonotope.box(TRUE - 0.01, TRUE + 0.01)):
        for first, second in ((wide, other), (other, wide)):
            with pytest.raises(DataError, match="too wide.*MatZonotope.box"):
                first & second


def test_a_learnt_offset_does_not_silently_become_an_input():
    models = DataDrivenSystem(LOGS, W, offset=True).models
    prior = MatZonotope.box(np.full((2, 4), -1), INF)
    for given in (models, models & prior, prior & models & prior):
        with pytest.warns(UserWarning, match="offset=True"):
            UncertainSystem(given, W)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert UncertainSystem(models & prior, W, offset=True).n_inputs == 1
        assert UncertainSystem(models[:, :3], W).n_inputs == 1


def test_interval_matrices_keep_their_bounds_exactly():
    both = MatZonotope.box([[0.1, -1e20]], [[1e20, 0.3]]) & MatZonotope.box([[-INF, 0]], [[1, INF]])
    assert isinstance(both, MatZonotope)
    assert_allclose(both.bounds(), [[[0.1, 0]], [[1, 0.3]]], rtol=1e-15)
    assert (both & MatZonotope.box([[2, 0]], INF)).is_empty()


@pytest.mark.parametrize("controller", [TubeMPC, SetTheoreticMPC])
def test_a_prior_designs_verifies_saves_and_loads(controller, tmp_path):
    learnt = DataDrivenSystem(LOGS, W)
    system = UncertainSystem(learnt.models & SIGNS, W)
    assert_array_equal(np.hstack([system.nominal.A, system.nominal.B]) == 0, TRUE == 0)
    assert system.pre(0.5 * X, U, X).volume() > 1.01 * learnt.pre(0.5 * X, U, X).volume()
    mpc = controller(system, X, U, 4)
    save(tmp_path / "design.npz", [mpc, SIGNS])
    loaded, prior = load(tmp_path / "design.npz")
    assert loaded.system.models == system.models == learnt.models & prior
    assert loaded.verify(runs=3, rng=0).ok
    start = 0.99 * mpc.domain.nearest([5, 5])
    assert_array_equal(loaded(start), mpc(start))
    run = mpc.simulate(PLANT, start, 20, rng=0)
    assert X.contains(run.x).all() and U.contains(run.u).all()


@pytest.mark.parametrize("knows_zeros", [False, True])
def test_many_states_with_an_offset_list_no_vertices(knows_zeros):
    n = 8
    A, B, rest = 0.8 * np.eye(n) + 0.1 * np.eye(n, k=1), 0.5 * np.eye(n)[:, -2:], np.full(n, 50)
    true = np.column_stack([A, B, rest - A @ rest])
    noise, inputs = Zonotope.box([-0.01] * n, 0.01), Polytope.box([-1, -1], 1)
    plant, states = LinearSystem(A, B, noise, true[:, -1]), Polytope.box(rest - 3, rest + 3)
    learnt = DataDrivenSystem(plant.collect(states, inputs, 16, 10, rng=0), noise, offset=True)
    prior = MatZonotope.box(0, np.where(knows_zeros & (true == 0), 0, INF))
    system = UncertainSystem(learnt.models & prior, noise, offset=True)
    mpc = TubeMPC(system, states, inputs, 4, setpoint=rest)
    assert mpc.verify(runs=2, rng=0).ok
    loop, x = mpc.start(), rest + 2
    for w in noise.vertices()[::32]:
        x = plant.step(x, loop(x)) + w
        assert loop.guaranteed and x in states
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        loop(x + 1)
    assert not loop.guaranteed


def test_refusals_name_the_remedy():
    models = DataDrivenSystem(LOGS, W).models
    wrong = models & MatZonotope.box(-INF, np.zeros((2, 3)))
    assert wrong.is_empty() and (wrong & models).is_empty() and wrong[0].is_empty()
    with pytest.raises(DataError, match="the data contradict the prior"):
        UncertainSystem(wrong, W)
    with pytest.raises(DataError, match="unbounded.*as a prior"):
        UncertainSystem(SIGNS, W)
    with pytest.raises(UnboundedError, match="matrix set is unbounded"):
        SIGNS @ (X * U)
    with pytest.raises(DimensionError, match="-inf and inf"):
        models & SIGNS[:, 2]
    with pytest.raises(TypeError, match="MatZonotope.box"):
        (TRUE != 0) & models
    with pytest.raises(TypeError, match="flatten"):
        models & Cube()
    with pytest.raises(TypeError, match="not iterable"):
        list(models)
    for key in (2, np.s_[:, 3:], np.s_[0, 0, 0], 0.5):
        with pytest.raises(DimensionError, match="picks no block"):
            models[key]


def test_the_card_of_an_open_prior_shows_its_bounds():
    text = SIGNS._repr_html_().split("<table>")[1]
    assert "inf" in text and "nan" not in text
