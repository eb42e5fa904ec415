"""`setreach.paper` against the fast path, the paper's figures and plain arithmetic."""

import itertools
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import minimize

from setreach import (
    DataDrivenSystem,
    DataError,
    DimensionError,
    InfeasibleError,
    LimitError,
    MatPolytope,
    OutsideDomainError,
    Polytope,
    SetTheoreticMPC,
    Trajectory,
    UncertainSystem,
    Zonotope,
    paper,
)
from tests.plants import PLANT, X0, U, W, X, box

MODEL = np.hstack([PLANT.A, PLANT.B])
K = PLANT.lqr()
INVARIANT = PLANT.minimal_invariant_set(K, alpha=0.6)
TEMPLATE = np.array([[-2, -2, 3.7], [0.5, 1, -4.5], [5.5, -0.1, 1]])
T_0 = Zonotope([0, 0], [[0.105894, -0.0106], [-0.106, -0.106]])
DATA = PLANT.collect(X, U, 5, 1, rng=0)
V_AB = paper.lemma_2(DATA, W).vertices()


def test_it_loads_on_first_use():
    script = (
        "import sys, setreach; assert 'setreach.paper' not in sys.modules; "
        "first = setreach.paper; from setreach import paper; assert paper is first; paper.lemma_1"
    )
    subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[1], check=True)


@pytest.mark.parametrize(("n", "p"), [(1, 1), (1, 3), (2, 2), (2, 5), (3, 5), (4, 6)])
def test_lemma_1_is_the_hull_of_all_sign_patterns(n, p):
    rng = np.random.default_rng(n + p)
    units = np.logspace(-6, 6, n)
    c, G = units * rng.normal(size=n), units[:, None] * rng.normal(size=(n, p))
    corners = c + np.array(list(itertools.product([-1, 1], repeat=p))) @ G.T
    assert paper.lemma_1(Zonotope(c, G)) == Polytope.from_vertices(corners) == Zonotope(c, G)


def test_lemma_1_with_dependent_generators():
    G = np.column_stack([np.eye(3), [2, 0, 0], [0, 0, 0]])
    assert paper.lemma_1(Zonotope([0, 0, 0], G)) == box(3, 1, 1)
    with pytest.raises(DataError, match="span the space"):
        paper.lemma_1(Zonotope([0, 0], [[1, 2], [1, 2]]))


def test_without_noise_the_data_give_the_plant():
    x, u = np.random.default_rng(0).normal(size=(4, 2)), [[1], [-2], [0], [3]]
    data = [Trajectory([x_k, MODEL @ [*x_k, *u_k]], [u_k]) for x_k, u_k in zip(x, u, strict=True)]
    X_minus, U_minus, X_plus = paper.data_matrices(data)
    assert X_plus @ np.linalg.pinv(np.vstack([X_minus, U_minus])) == pytest.approx(MODEL)  # (17)
    assert paper.lemma_2(data, Zonotope([0, 0], [])).center == pytest.approx(MODEL)


@pytest.mark.parametrize("Z_w", [W, Zonotope([0.001, 0], [[0.007, 0, 0.001], [0, 0.005, 0.002]])])
def test_lemma_2_is_the_fast_model_set(Z_w):
    data = PLANT.collect(X, U, 2, 10, rng=0)
    ours, fast = paper.lemma_2(data, Z_w), DataDrivenSystem(data, Z_w, models="zonotope").models
    directions = np.random.default_rng(0).normal(size=(50, 2, 3))
    assert ours.support(directions) == pytest.approx(fast.support(directions), abs=1e-10)
    assert len(ours.generators) == 20 * Z_w.generators.shape[1] and MODEL in ours


def test_equation_20_gives_the_papers_model_based_sets():
    T, fast = INVARIANT, INVARIANT
    for _ in range(5):
        projected = paper.rosc_set([MODEL], T, X, U, W)
        T, fast = paper.model_based_rosc_set(PLANT.A, PLANT.B, T, X, U, W), PLANT.pre(fast, U, X)
        assert projected == T and fast == T
    assert round(T.volume(), 4) == 6.2275 and X0 in T


@pytest.mark.parametrize("target", [T_0, Polytope.from_vertices([[0, 0], [2, 0.5], [0.3, 1]])])
def test_the_rosc_sets_are_the_fast_ones(target):
    system, inputs = DataDrivenSystem(DATA, W, models="zonotope"), Polytope.box([-1], [3])
    Xi = paper.augmented_rosc_set(V_AB, target, X, inputs, W)
    assert Xi.is_full_dim() and Xi == system.pre_augmented(target, inputs, X)
    assert paper.rosc_set(V_AB, target, X, inputs, W) == system.pre(target, inputs, X)


def test_a_flat_target():
    point, none = Polytope.from_vertices([[0]]), Zonotope([0], [])
    assert paper.rosc_set([[[2, 1]]], point, box(9), box(1), none) == box(0.5)


def test_equation_22_is_too_large_as_printed():
    # x+ = x + b u with b = 1 or -1: every input moves one of the two models the wrong way.
    T, none = box(1), Zonotope([0], [])
    each = [paper.model_based_rosc_set([[1]], [[b]], T, box(9), box(1), none) for b in (1, -1)]
    assert each[0] & each[1] == box(2)
    assert paper.rosc_set([[[1, 1]], [[1, -1]]], T, box(9), box(1), none) == box(1)


@pytest.mark.parametrize("d", [None, [1, 5, 2]])
def test_lemma_3_solves_equation_31(d):
    Xi = Polytope.from_vertices([[1, 1], [9, 2], [7, 8], [2, 6], [0, 3]])
    G = np.array([[1, 0, 1], [0, 2, 1]])
    weights = np.linalg.norm(G, axis=0) if d is None else np.array(d)
    rows = np.hstack([Xi.A, np.abs(Xi.A @ G)])
    best = minimize(
        lambda y: -weights @ np.log(y[2:]),
        [4, 4, 0.1, 0.1, 0.1],
        bounds=[(None, None)] * 2 + [(1e-6, None)] * 3,
        constraints={"type": "ineq", "fun": lambda y: Xi.b - rows @ y},
        tol=1e-12,
    ).x
    Z = paper.lemma_3(Xi, G, d)
    assert Z.generators == pytest.approx(G * best[2:], abs=1e-4)
    assert (Z.vertices() @ Xi.A.T <= Xi.b).all()


@pytest.mark.parametrize(
    ("models", "terminal", "N", "G"),
    [(V_AB, T_0, 20, TEMPLATE), (V_AB, INVARIANT, 2, None), ([MODEL], INVARIANT, 5, None)],
    ids=["zonotopes", "polytopes", "model-based"],
)
def test_algorithm_1_is_the_fast_controller(models, terminal, N, G):
    ours = paper.Algorithm1(models, terminal, X, U, W, N, G)
    system = PLANT if len(models) == 1 else DataDrivenSystem(DATA, W, models="zonotope")
    fast = SetTheoreticMPC(system, X, U, N, terminal=terminal, template=G)
    assert ours.terminal_index == fast.terminal_index
    # The fast sets keep a margin of about 1e-6 against round-off, which adds up over the steps.
    close = 2e-4 if G is not None else 1e-5
    for j in range(1, N + 1):
        assert (1 - close) * ours.T[j] <= fast.sets[j] <= (1 + close) * ours.T[j]
        assert (1 - close) * ours.Xi[j] <= fast.augmented[j] <= (1 + close) * ours.Xi[j]
        for x in ours.T[j].sample(3, rng=j):
            assert ours.index(x) == fast.index(x)
            assert ours(x) == pytest.approx(fast(x), abs=10 * close)


def test_the_papers_figures(authors):
    models = authors["vertex_models"]
    controller = paper.Algorithm1(models, T_0, X, U, W, 15, TEMPLATE)
    assert controller.terminal_index == 1 and controller.index(X0) == 15
    assert controller(X0) == pytest.approx([2.26], abs=0.01)
    assert steps_to_terminal(controller) == 8
    fast = SetTheoreticMPC(
        UncertainSystem(MatPolytope(models), W), X, U, 15, terminal=T_0, template=TEMPLATE
    )
    assert controller.T[15].volume() == pytest.approx(fast.sets[15].volume(), rel=5e-4)


def test_the_papers_model_based_run():
    controller = paper.Algorithm1([MODEL], INVARIANT, X, U, W, 5, None, K=K)
    assert controller.index(X0) == 5 and steps_to_terminal(controller) == 5
    assert controller([0.01, 0.02]) == pytest.approx(-K @ [0.01, 0.02])
    assert pickle.loads(pickle.dumps(controller))(X0) == controller(X0)


def steps_to_terminal(controller):
    x, disturbances = np.array(X0), W.sample(20, rng=0)
    for k, w in enumerate(disturbances):
        if controller.index(x) == controller.terminal_index:
            return k
        x = MODEL @ [*x, *controller(x)] + w


@pytest.mark.parametrize("units", [[1, 1, 1], [1e-6, 1e6, 1e3], [1e6, 1e-6, 1e-6]])
@pytest.mark.parametrize("G", [TEMPLATE, None], ids=["zonotopes", "polytopes"])
def test_property_1_from_the_corners_in_any_units(units, G):
    units, N = np.array(units), 4
    S, R = np.diag(units[:2]), np.diag(units[2:])
    lopsided = Polytope.box([-2.5], [3])
    states, inputs, disturbances = S @ X, R @ lopsided, S @ W

    def design(S, R):
        data = [Trajectory(log.x @ S, log.u @ R) for log in DATA]
        models = paper.lemma_2(data, S @ W).vertices()
        template = None if G is None else np.append(S.diagonal(), R)[:, None] * G
        sets = S @ T_0, S @ X, R @ lopsided, S @ W
        return models, paper.Algorithm1(models, *sets, N, template, d=[6, 2, 6])

    (models, controller), (_, plain) = design(S, R), design(np.eye(2), np.eye(1))
    assert controller.T[N].volume() == pytest.approx(plain.T[N].volume(), rel=1e-5)
    rng = np.random.default_rng(0)
    for x in controller.T[N].vertices()[:6]:
        for _ in range(N + 2):
            j, u = controller.index(x), controller(x)
            assert x in states and u in inputs
            following = (models @ [*x, *u])[:, None] + disturbances.vertices()
            following = following.reshape(-1, 2)
            assert controller.T[max(j - 1, controller.terminal_index)].contains(following).all()
            x = rng.choice(Polytope.from_vertices(following).vertices())


@pytest.mark.parametrize("G", [TEMPLATE, None], ids=["zonotopes", "polytopes"])
def test_a_state_that_is_inside_only_by_the_tolerance_has_an_input(G):
    controller = paper.Algorithm1([MODEL], T_0, X, U, W, 4, G)
    for x in controller.T[4].vertices() * (1 + 5e-10):
        u = controller(x)
        assert u in U and MODEL @ [*x, *u] + W <= (1 + 1e-8) * controller.T[3]


def test_a_terminal_law_that_cannot_hold_the_state_is_refused():
    with pytest.raises(InfeasibleError, match="sign of K"):  # the paper's K, as it is printed
        paper.Algorithm1([MODEL], INVARIANT, X, U, W, 2, None, K=[[-0.47, -0.19]])
    with pytest.raises(InfeasibleError, match="sign of K"):
        paper.Algorithm1([MODEL], INVARIANT, X, U / 1000, W, 2, None, K=K)
    with pytest.raises(InfeasibleError, match="No T.j lies inside"):
        paper.Algorithm1(V_AB, T_0, X, U, W, 1, TEMPLATE)


def test_bad_input():
    with pytest.raises(InfeasibleError, match="T.1 is empty"):
        paper.Algorithm1(V_AB, W / 2, X, U, W, 3, TEMPLATE)
    with pytest.raises(OutsideDomainError, match="larger N"):
        paper.Algorithm1([MODEL], INVARIANT, X, U, W, 1, None)(X0)
    with pytest.raises(TypeError, match="vertices"):
        paper.rosc_set(paper.lemma_2(DATA, W), T_0, X, U, W)
    with pytest.raises(DimensionError, match="For one model"):
        paper.rosc_set(MODEL, T_0, X, U, W)
    with pytest.raises(DimensionError, match="W"):
        paper.rosc_set([MODEL], T_0, X, U, U)
    with pytest.raises(DataError, match="W must be bounded"):
        paper.rosc_set([MODEL], T_0, X, U, Polytope.box([0, 0], [1, np.inf]))
    with pytest.raises(TypeError, match="Zonotope.box"):
        paper.lemma_2(DATA, box(1, 1))
    with pytest.raises(DataError, match="rank condition"):
        paper.lemma_2(DATA[:2], W)
    with pytest.raises(DataError, match="rank condition"):
        paper.lemma_2(Trajectory(np.arange(9.0), np.zeros(8)), Zonotope([0], [[1]]))
    with pytest.raises(LimitError, match="DataDrivenSystem"):
        paper.lemma_2(Trajectory(*np.random.default_rng(0).normal(size=(2, 10**5, 2))), W)
    with pytest.raises(LimitError, match="Lemma 1"):
        paper.lemma_1(Zonotope(np.zeros(20), np.random.default_rng(0).normal(size=(20, 60))))
