"""The model sets, against their definitions."""

import re
import tracemalloc

import numpy as np
import pytest
from scipy.optimize import linprog

from setreach import (
    DataDrivenSystem,
    DataError,
    DimensionError,
    LimitError,
    LinearSystem,
    MatPolytope,
    MatZonotope,
    Polytope,
    Trajectory,
    UncertainSystem,
    Zonotope,
    limits,
)
from setreach.sets import form_of
from setreach.systems import dynamics_of
from tests.plants import PLANT, U, W, X, box, chain

MODEL = np.hstack([PLANT.A, PLANT.B])
DATA = PLANT.collect(X, U, 2, 10, rng=0)
NOISES = {
    "box": W,
    "off-centre": Zonotope([0.01, -0.02], [[0.004, 0.002], [-0.001, 0.003]]),
    "hexagon": Zonotope([0, 0], [[0.004, 0, 0.002], [0, 0.004, 0.002]]),
    "segment": Zonotope([0, 0], [0.001, 0.008]),
}


def stacked(data, offset=False):
    x, u, following = map(np.vstack, zip(*((t.x[:-1], t.u, t.x[1:]) for t in data), strict=True))
    return np.hstack([x, u, np.ones((len(x), int(offset)))]), following


def consistent_support(Z, following, noise, direction):
    """One LP over the model and the coefficients of every disturbance."""
    G, n = noise.generators, len(direction)
    equations = np.hstack([np.kron(np.eye(n), Z), np.kron(G, np.eye(len(Z)))])
    bounds = [(None, None)] * direction.size + [(-1, 1)] * (len(Z) * G.shape[1])
    cost = np.append(-direction.ravel(), np.zeros(len(bounds) - direction.size))
    levels = (following - noise.center).T.ravel()
    return -linprog(cost, A_eq=1e3 * equations, b_eq=1e3 * levels, bounds=bounds).fun


@pytest.mark.parametrize("offset", [False, True])
@pytest.mark.parametrize("name", NOISES)
def test_both_model_sets_match_their_definitions(name, offset):
    noise = NOISES[name]
    plant = LinearSystem(PLANT.A, PLANT.B, noise, [0.3, -0.1] if offset else None)
    data, true = plant.collect(X, U, 3, 8, rng=1), plant.models.vertices()[0]
    Z, following = stacked(data, offset)
    consistent = DataDrivenSystem(data, noise, offset=offset).models
    paper = DataDrivenSystem(data, noise, models="zonotope", offset=offset).models
    inverse = np.linalg.pinv(Z.T)
    literal = MatZonotope(
        (following - noise.center).T @ inverse,
        [np.outer(g, row) for g in noise.generators.T for row in inverse],
    )
    directions = np.random.default_rng(0).normal(size=(6, *true.shape))
    expected = [consistent_support(Z, following, noise, d) for d in directions]
    assert consistent.support(directions) == pytest.approx(expected, abs=1e-8)
    assert paper.support(directions) == pytest.approx(literal.support(directions), abs=1e-12)
    np.testing.assert_allclose(paper.bounds(), literal.bounds(), atol=1e-12)
    assert true in consistent and true in paper and true + 0.1 not in consistent
    drawn = consistent.sample(10, rng=0)
    assert consistent.contains(drawn).all() and paper.contains(paper.sample(5, rng=0)).all()
    assert (consistent.support(directions) <= paper.support(directions) + 1e-9).all()
    for models in (consistent, paper):
        pair = models.project([(0, 1), (1, 2)]).bounds()
        np.testing.assert_allclose(pair, np.array(models.bounds())[:, [0, 1], [1, 2]], atol=1e-10)
        moved = (np.eye(2)[::-1] @ (models - true)).support(directions[0])
        assert moved == pytest.approx(
            models.support(directions[0, ::-1]) - np.sum(directions[0, ::-1] * true)
        )


def test_more_data_shrink_only_the_consistent_set():
    def widest(samples, models):
        data = PLANT.collect(X, U, samples // 10, 10, rng=0)
        lower, upper = DataDrivenSystem(data, W, models=models).models.bounds()
        assert (lower <= MODEL).all() and (upper >= MODEL).all()
        return (upper - lower).max() / 2

    assert widest(200_000, "consistent") < 1e-6 < widest(2000, "consistent") < 3e-5
    assert widest(20, "consistent") > 2e-4 and 2e-3 < widest(200_000, "zonotope") < 3e-3


@pytest.mark.parametrize("models", ["consistent", "zonotope"])
def test_memory_is_linear(models):
    def peak(samples):
        data = PLANT.collect(X, U, 10, samples // 10, rng=0)
        tracemalloc.start()
        DataDrivenSystem(data, W, models=models).pre(box(1, 1), U, X).bounds()
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used

    assert peak(50_000) < 12 * peak(5_000)


@pytest.mark.parametrize("models", ["consistent", "zonotope"])
def test_large_model_sets_are_never_listed(models):
    plant, _, _, data = chain(20)
    learnt = DataDrivenSystem(data, plant.W, models=models).models
    assert np.hstack([plant.A, plant.B]) in learnt and "(20, 25)" in repr(learnt)
    with pytest.raises(LimitError):
        learnt.vertices()


def test_noise_on_the_very_edge_and_no_noise_at_all():
    rng = np.random.default_rng(0)
    x, u = [np.array([3.0, -2.0])], rng.uniform(-3, 3, (200, 1))
    for move in u:
        x.append(PLANT.step(x[-1], move, rng.choice([-0.005, 0.005], 2)))
    clean = LinearSystem(PLANT.A, PLANT.B).collect(X, U, 2, rng=0)
    for system in (DataDrivenSystem(Trajectory(x, u), W), DataDrivenSystem(clean)):
        assert MODEL in system.models
        np.testing.assert_allclose(system.models.bounds(), [MODEL, MODEL], atol=1e-9)


def test_many_samples_without_noise_leave_few_vertices():
    rng = np.random.default_rng(0)
    plant, cube = LinearSystem(rng.normal(size=(3, 3)), rng.normal(size=(3, 3))), box(1, 1, 1)
    system = DataDrivenSystem(plant.collect(cube, cube, 3000, 2, rng), plant.W)
    assert system.pre(cube, cube, cube).volume() == pytest.approx(
        plant.pre(cube, cube, cube).volume()
    )


def smallest_half_widths(data):
    Z, following = stacked(data)
    rows = np.column_stack([np.vstack([Z, -Z]), -np.ones(2 * len(Z))])
    return [
        linprog([0, 0, 0, 1], rows, np.append(y, -y), bounds=(None, None)).fun for y in following.T
    ]


def test_noise_is_estimated_as_the_smallest_box_and_a_tenth():
    upper = DataDrivenSystem(DATA).W.bounds()[1]
    assert upper == pytest.approx(1.1 * np.array(smallest_half_widths(DATA)), rel=1e-6)


@pytest.mark.parametrize("models", ["consistent", "zonotope"])
def test_too_small_a_noise_set_names_the_smallest_that_fits(models):
    with pytest.raises(DataError, match="W is too small") as error:
        DataDrivenSystem(DATA, 0.1 * W, models=models)
    named = [float(n) for n in re.search(r"\[(.*)\]", str(error.value))[1].split(",")]
    assert named == pytest.approx(smallest_half_widths(DATA), rel=1e-3)
    factor = float(re.search(r"scaled by ([\d.]*\d)", str(error.value))[1])
    for fitting in (box(*named), factor * 0.1 * W):
        assert DataDrivenSystem(DATA, fitting, models=models).validate(DATA) == 1


@pytest.mark.parametrize("name", NOISES)
@pytest.mark.parametrize("models", ["consistent", "zonotope"])
def test_validate(models, name):
    plant = LinearSystem(PLANT.A, PLANT.B, NOISES[name])
    system = DataDrivenSystem(plant.collect(X, U, 2, 10, rng=0), plant.W, models=models)
    other = plant.collect(X, U, 1, 100, rng=1)[0]
    assert system.validate(other) == 1
    x = other.x.copy()
    x[50] += 1  # spoils the transitions into and out of this sample
    assert system.validate(Trajectory(x, other.u)) == 0.98


MODELS = {
    "consistent": DataDrivenSystem(DATA, W),
    "paper": DataDrivenSystem(DATA, W, models="zonotope"),
    "offset": DataDrivenSystem(DATA, W, offset=True),
    "matrix zonotope": UncertainSystem(MatZonotope(MODEL, [0.01 * MODEL, np.eye(2, 3) / 99]), W),
    "vertex models": UncertainSystem(MatPolytope([0.99 * MODEL, 1.02 * MODEL]), W),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("start", [Zonotope([1, 2], [[0.5, 0.1], [0, 0.3]]), box(1, 1) + [1, 0]])
def test_reach_holds_the_true_plants_sets_closely(name, start):
    directions = np.random.default_rng(0).normal(size=(40, 2))
    powers = [directions @ np.linalg.matrix_power(PLANT.A, k) for k in range(7)]
    exact = PLANT.reach(start, U, 6)
    for k, S in enumerate(MODELS[name].reach(start, U, 6)):
        true = start.support(powers[k]) + sum(
            U.support(d @ PLANT.B) + W.support(d) for d in powers[:k]
        )
        assert exact[k].support(directions) == pytest.approx(true)
        assert (S.support(directions) >= true - 1e-12).all() and S.volume() < 2 * exact[k].volume()


def test_product_with_the_consistent_set_is_the_hull_over_its_vertices():
    models, pairs = DataDrivenSystem(DATA[0], W).models, box(1, 2, 3) + [1, 0, 0]
    products = np.einsum("kij,vj->kvi", models.vertices(), pairs.vertices()).reshape(-1, 2)
    assert models @ pairs == Polytope.from_vertices(products)


@pytest.mark.parametrize(
    ("states", "models"), [(10, "consistent"), (28, "consistent"), (28, "zonotope")]
)
def test_the_bound_on_the_model_error_holds_for_many_states(states, models):
    plant, _, _, data = chain(states, noise=1e-4, transitions=600)
    system = DataDrivenSystem(data, plant.W, models=models)
    radius = np.append([4] * states, [1] * plant.n_inputs)
    dynamics = dynamics_of(system)
    bound, nominal = dynamics.model_error(0 * radius, np.diag(radius)), dynamics.nominal_model
    rng = np.random.default_rng(0)
    for row in (0, states - 1):
        z = rng.choice([-1, 1], len(radius)) * radius
        for _ in range(5):  # climb to a corner with a large error
            error = system.models.support_point(np.outer(np.eye(states)[row], z)) - nominal
            z = np.sign(error[row]) * radius
        assert 0.1 * bound[row] < error[row] @ z <= bound[row]


def logged(u_of, steps=20):
    x, u = [np.array([3.0, -2.0])], []
    for _ in range(steps):
        u.append(u_of(x[-1]))
        x.append(PLANT.step(x[-1], u[-1]))
    return Trajectory(x, u, state_names=["level", "flow"], input_names=["pump"])


@pytest.mark.parametrize(
    ("data", "options", "error", "words"),
    [
        (logged(lambda x: 0), {}, DataError, "rank 2.*pump never left zero"),
        (logged(lambda x: -x[0]), {}, DataError, "rank 2.*level, pump moved only together"),
        (logged(lambda x: 1), {"offset": True}, DataError, "rank.*pump, the constant offset"),
        (logged(np.sum, steps=2), {}, DataError, "rank.*at least 3 transitions"),
        (PLANT.collect(X, U, 3, 1, rng=0), {"W": None}, DataError, "cannot be estimated"),
        ([], {}, DataError, "Trajectory"),
        (DATA[0].x, {}, DataError, "Trajectory"),
        ([DATA[0], Trajectory([1, 2], [1])], {}, DimensionError, "different numbers"),
        (DATA, {"W": box(1)}, DimensionError, "2 states"),
        (DATA, {"W": 0.005}, TypeError, "must be a set"),
        (DATA, {"W": Polytope([[1, 0]], [1])}, DataError, "bounded"),
        (DATA, {"models": "paper"}, DataError, "'zonotope'"),
        (DATA, {"offset": [1, 2]}, DataError, "True or False"),
        (DATA, {"W": X & Polytope([[1, 1]], [1]), "models": "zonotope"}, DataError, "Zonotope"),
    ],
)
def test_bad_data(data, options, error, words):
    with pytest.raises(error, match=words):
        DataDrivenSystem(data, **{"W": W, **options})


@pytest.mark.parametrize("generator", [[1, 0], [1, 1]])
def test_a_flat_set_that_does_not_fit_is_not_called_too_small(generator):
    flat = Zonotope([0, 0], generator)
    with pytest.raises(DataError, match="W is flat") as refusal:
        DataDrivenSystem(DATA, flat)
    assert "too small" not in str(refusal.value)
    advised = box(
        *map(float, re.search(r"half-widths \[(.*?)\]", str(refusal.value))[1].split(","))
    )
    assert flat <= advised and DataDrivenSystem(DATA, advised).validate(DATA) == 1


def test_pre_is_exact_where_each_worst_model_takes_an_lp():
    noise = NOISES["hexagon"]
    plant = LinearSystem(PLANT.A, [[0.13, 0.02], [0.01, 0.2]], noise)
    data, rng = plant.collect(X, box(3, 3), 2, 6, rng=0), np.random.default_rng(0)
    angles = np.linspace(0, 2 * np.pi, 24, endpoint=False)
    H = np.column_stack([np.cos(angles), np.sin(angles)])
    pairs = DataDrivenSystem(data, noise).pre_augmented(Polytope(H, np.ones(24)), box(3, 3), X)
    for z in form_of(pairs).maximize(rng.normal(size=(4, 4)))[1]:
        reach = [consistent_support(*stacked(data), noise, np.outer(h, z)) for h in H]
        assert (reach + noise.support(H)).max() == pytest.approx(1, abs=1e-7)


def test_the_papers_worst_case_reads_all_of_a_long_log():
    data = PLANT.collect(X, U, 5, 1000, rng=0)
    Z, following = stacked(data)
    inverse, target = np.linalg.pinv(Z.T), box(1, 1)
    corners = DataDrivenSystem(data, W, models="zonotope").pre_augmented(target, U, X)
    z = form_of(corners).maximize(np.random.default_rng(0).normal(size=(300, 3)))[1]
    reach = np.abs(z @ (following.T @ inverse).T).max(axis=1)
    assert reach + 0.005 * (1 + np.abs(z @ inverse.T).sum(axis=1)) == pytest.approx(1, abs=1e-8)


def test_the_model_error_is_bounded_without_lps_where_a_large_W_couples_the_rows():
    plant, states, inputs, _ = chain(6, transitions=10)
    simplex = Polytope.from_vertices(1e-3 * np.vstack([np.eye(6), -np.ones(6)]))
    data = LinearSystem(plant.A, plant.B, simplex).collect(states, inputs, 8, 10, rng=0)
    system, z = DataDrivenSystem(data, simplex), np.random.default_rng(0).normal(size=8)
    with limits(entries=1000):
        bound = dynamics_of(system).model_error(z, np.zeros((8, 1)))
    directions = np.vstack([np.eye(6), -np.eye(6)])[:, :, None] * z
    center = np.hstack([system.nominal.A, system.nominal.B])
    exact = system.models.support(directions) - (directions * center).sum(axis=(1, 2))
    assert (exact.reshape(2, 6) <= bound).all() and (bound <= 0.01).all()
