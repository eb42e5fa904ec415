"""Backward sets and invariant sets, against published figures and brute force."""

import re

import numpy as np
import pytest
from scipy.optimize import linprog

import setreach
from setreach import (
    DataDrivenSystem,
    DataError,
    InfeasibleError,
    LimitError,
    LinearSystem,
    MatPolytope,
    MatZonotope,
    Polytope,
    SolverError,
    UncertainSystem,
    Zonotope,
    limits,
)
from setreach.sets import form_of
from tests.plants import PLANT, U, W, X, box, chain, named_plant, unit_scale

MODEL = np.hstack([PLANT.A, PLANT.B])


def worst_excess(system, S, x, u):
    """How far any vertex model and disturbance takes (x, u) outside S."""
    P, models = S.to_polytope(), system.models.vertices()
    z = np.concatenate([x, u, np.ones(models.shape[2] - len(x) - len(u))])
    following = (models @ z)[:, None] + system.W.vertices()
    return (following @ P.A.T - P.b).max()


def assert_invariant(system, S, K):
    assert not S.is_empty()
    assert max(worst_excess(system, S, x, -np.dot(K, x)) for x in S.vertices()) <= 1e-12


def best_excess(system, S, x, u_max):
    """The same with the best single input, by one LP over all vertex models."""
    P, n = S.to_polytope(), len(x)
    rows = (P.A @ system.models.vertices()).reshape(-1, system.models.shape[1])
    room = np.tile(P.b - (system.W.vertices() @ P.A.T).max(axis=0), len(rows) // len(P.b))
    A_ub = np.column_stack([rows[:, n], -np.ones(len(rows))])
    u = linprog(
        [0, 1],
        1e4 * A_ub,
        1e4 * (room - rows[:, :n] @ x - rows[:, n + 1 :].sum(axis=1)),
        bounds=[(-u_max, u_max), (None, None)],
    ).x
    return worst_excess(system, S, x, u[:1])


@pytest.mark.parametrize(("d", "area"), [(0, 14.070), (0.2, 10.296), (0.4, 7.069), (0.8, 2.257)])
def test_double_integrator_of_pycvxsets_example(d, area):
    B = np.array([[0.005], [0.1]])
    plant, S = LinearSystem([[1, 0.1], [0, 1]], B, B @ Zonotope([0], [d])), box(0.75, 0.25)
    for _ in range(20):
        S = plant.pre(S, box(1))
    assert S.volume() == pytest.approx(area, abs=5e-4)


def test_minimal_invariant_set_of_rakovic_et_al():
    plant, K = LinearSystem([[1, 1], [0, 1]], [1, 1], box(1, 1)), [[1.17, 1.03]]
    S = plant.minimal_invariant_set(K, eps=5e-5)
    assert S.generators.shape == (2, 2 * 10)
    assert 1 - 1 / S.generators[0, 0] == pytest.approx(1.9e-5, abs=5e-7)
    assert S.bounds()[1] == pytest.approx([1.2987, 2.5974], abs=5e-5)
    assert_invariant(plant, S, K)


@pytest.mark.parametrize(("d", "area"), [(0, 64), (0.1, 53.8656), (1, 0)])
def test_maximal_control_invariant_set_of_borrelli_et_al(d, area):
    plant = LinearSystem([[1.5, 0], [1, -1.5]], [1, 0], box(d, d))
    S = plant.maximal_control_invariant_set(box(10, 10), box(5))
    assert S.volume() == pytest.approx(area, abs=5e-5) and S.is_empty() == (area == 0)
    assert all(best_excess(plant, S, x, 5) <= 0 for x in S.vertices())


@pytest.mark.parametrize(("d", "area"), [(0, 350), (1, 328)])
def test_maximal_invariant_set_of_borrelli_et_al(d, area):
    plant = LinearSystem([[0.5, 0], [1, -0.5]], [0, 0], box(d, d))
    S = plant.maximal_invariant_set([0, 0], box(10, 10))
    assert S.volume() == pytest.approx(area, rel=1e-12)
    assert_invariant(plant, S, [[0, 0]])


FEW = PLANT.collect(X, U, 5, 1, rng=0)
SYSTEMS = {
    "segment": LinearSystem(PLANT.A, PLANT.B, Zonotope([0, 0], [0.001, 0.01])),
    "triangle": LinearSystem(
        PLANT.A, PLANT.B, Polytope.from_vertices([[0, 0], [0.01, 0], [0, 0.01]]), offset=[0.02, 0]
    ),
    "vertex models": UncertainSystem(MatPolytope([0.97 * MODEL, MODEL + 0.01]), W),
    "matrix zonotope": UncertainSystem(MatZonotope(MODEL, [0.01 * MODEL, np.eye(2, 3) / 200]), W),
    "consistent": DataDrivenSystem(FEW, W),
    "paper": DataDrivenSystem(FEW, W, models="zonotope"),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_all_three_sets_are_invariant(name):
    system, states = SYSTEMS[name], box(2, 1)
    K = system.lqr()
    least, largest = (
        system.minimal_invariant_set(K),
        system.maximal_invariant_set(K, states, box(0.5)),
    )
    controlled = system.maximal_control_invariant_set(states, box(0.5))
    assert_invariant(system, least, K)
    assert_invariant(system, largest, K)
    assert (
        least <= largest <= (1 + 1e-6) * controlled
        and np.abs(largest.vertices() @ K.T).max() <= 0.5 + 1e-12
    )
    assert all(best_excess(system, controlled, x, 0.5) <= 1e-11 for x in controlled.vertices()[:20])
    assert not 1.001 * controlled <= system.pre(1.001 * controlled, box(0.5), states)


@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.parametrize("states", [X, None])
def test_pre_is_what_stacking_all_vertex_models_gives(name, states):
    system, target = SYSTEMS[name], Polytope.from_vertices([[-1, -1], [2, 0], [0, 1]])
    rows = (target.A @ system.models.vertices()).reshape(-1, system.models.shape[1])
    room = np.tile(target.b - system.W.support(target.A), len(rows) // 3) - rows[:, 3:].sum(axis=1)
    stacked = Polytope(rows[:, :3], room) & ((states or box(1e3, 1e3)) * U)
    assert system.pre(target, U, states) == stacked[:2]
    assert system.pre_augmented(target, U, states) == stacked
    points = box(3, 3, 3).sample(500, rng=0)
    assert (
        system.pre_augmented(target, U, states).contains(points) == stacked.contains(points)
    ).all()


def test_the_input_may_not_depend_on_the_model():
    either_sign = UncertainSystem(MatPolytope([[[1, 1]], [[1, -1]]]), None)
    assert either_sign.pre(box(1), box(5)) == box(1)


def test_pre_of_unbounded_and_empty_targets():
    system = UncertainSystem(MatPolytope([[[1, 1]], [[2, 1]]]), None)
    assert system.pre(Polytope([[1]], [2]), box(1)) == Polytope([[1]], [1.5])
    assert system.pre(Polytope.empty(1), box(1)).is_empty()
    assert SYSTEMS["consistent"].pre(box(1e-3, 1e-3), U, X).is_empty()


def test_eps_bounds_the_distance_even_for_a_flat_disturbance():
    system, K = SYSTEMS["segment"], PLANT.lqr()
    powers = [np.linalg.matrix_power(PLANT.A - PLANT.B @ K, k) for k in range(500)]
    smallest = sum(np.abs(P @ system.W.generators).sum(axis=1) for P in powers)
    excess = system.minimal_invariant_set(K, eps=1e-4).bounds()[1] - smallest
    assert (excess >= 0).all() and (excess <= 1e-4).all()


def test_minimal_set_where_a_bound_on_the_model_error_diverges():
    turn = 0.8 * np.array([[0.6, -0.8, 0], [0.8, 0.6, 0]])
    system = UncertainSystem(MatPolytope([turn, -turn]), box(0.1, 0.1))
    assert_invariant(system, system.minimal_invariant_set([0, 0]), [[0, 0]])


def test_many_states():
    plant, states, inputs, _ = chain(10)
    K = plant.lqr()
    loop, directions = plant.A - plant.B @ K, np.random.default_rng(0).normal(size=(30, 10))
    for S in (plant.minimal_invariant_set(K), plant.maximal_invariant_set(K, states, inputs)):
        following = S.support(directions @ loop) + plant.W.support(directions)
        assert (following <= S.support(directions)).all()


def test_a_rotation_settles_exactly_or_raises():
    quarter = LinearSystem([[0, -1], [1, 0]], [0, 0])
    assert quarter.maximal_invariant_set([0, 0], box(2, 1)) == box(1, 1)
    endless = LinearSystem([[0.6, -0.8], [0.8, 0.6]], [0, 0])
    with limits(iterations=40), pytest.raises(LimitError, match="not settled.*iterations="):
        endless.maximal_invariant_set([0, 0], box(1, 1))


def test_bad_arguments():
    with pytest.raises(InfeasibleError, match="u = -K x"):
        PLANT.minimal_invariant_set([-9, -9])
    with pytest.raises(InfeasibleError, match="more data"):
        UncertainSystem(MatPolytope([[[-0.5, 0]], [[1.5, 0]]]), box(1)).minimal_invariant_set([0])
    with pytest.raises(InfeasibleError, match="No LQR gain"):
        LinearSystem(2 * np.eye(2), [1, 0]).lqr()
    for options in ({"alpha": 1}, {"eps": 0}, {"alpha": 0.1, "eps": 0.1}):
        with pytest.raises(DataError):
            PLANT.minimal_invariant_set(PLANT.lqr(), **options)


def test_a_margin_gives_an_invariant_set_where_the_exact_one_is_refused():
    A, B = [[1, 0.3, 0], [0, 1, 0.3], [0, 0, 0.5]], [0, 0, 0.5]
    plant, cube = LinearSystem(A, B, box(1e-3, 1e-3, 1e-3)), box(1, 1, 1)
    system = DataDrivenSystem(plant.collect(cube, box(1), 30, 2, rng=0), plant.W)
    with limits(iterate_facets=100), pytest.raises(LimitError, match="margin=0.02"):
        system.maximal_control_invariant_set(cube, box(1))
    S = system.maximal_control_invariant_set(cube, box(1), margin=0.02)
    assert all(best_excess(plant, S, x, 1) <= 0 for x in S.vertices())
    assert S.volume() > 0.8 * plant.maximal_control_invariant_set(cube, box(1)).volume()
    K = system.lqr()
    assert_invariant(plant, system.maximal_invariant_set(K, cube, box(1), margin=0.02), K)


def test_a_gain_of_the_other_sign_is_pointed_out():
    with pytest.warns(UserWarning, match="u = -K x"):
        assert LinearSystem([[1.5]], [1], box(0.1)).maximal_invariant_set([-1], box(1)).is_empty()


def test_exact_sets_of_a_large_learnt_plant_are_refused():
    plant, states, inputs, data = chain(50)
    system = DataDrivenSystem(data, plant.W)
    for work in (
        lambda: system.maximal_invariant_set(system.lqr(), states, inputs),
        lambda: system.maximal_control_invariant_set(states, inputs),
        lambda: system.pre(states, inputs, states).is_empty(),
    ):
        with pytest.raises(LimitError, match="SetTheoreticMPC|as a disturbance"):
            work()


@pytest.mark.parametrize("states", [4, 6])
def test_a_simplex_of_disturbances_is_summed_without_vertices(states):
    corners = 1e-3 * np.vstack([np.eye(states), -np.ones(states)])
    plant = chain(states, 1e-3, 10)[0]
    plant = LinearSystem(plant.A, plant.B, Polytope.from_vertices(corners))
    K, directions = plant.lqr(), np.random.default_rng(0).normal(size=(20, states))
    loop = plant.A - plant.B @ K
    with limits(vertices=100, facets=100):
        S = plant.minimal_invariant_set(K)
        support, following = S.support(directions), S.support(directions @ loop)
    terms = [(directions @ np.linalg.matrix_power(loop, i) @ corners.T).max(1) for i in range(300)]
    assert (following + terms[0] <= support).all()
    assert (sum(terms) <= support).all() and (support <= 1.011 * sum(terms)).all()


@pytest.mark.parametrize("states", [3, 4, 5])
def test_reach_with_boxes_lists_no_vertices(states):
    rng = np.random.default_rng(states)
    A, B = 0.95 * np.linalg.qr(rng.normal(size=(states, states)))[0], rng.normal(size=(states, 1))
    with limits(vertices=1, facets=1):
        upper = LinearSystem(A, B).reach(box(*[1] * states), box(1), 100)[-1].bounds()[1]
    powers = [np.linalg.matrix_power(A, i) for i in range(101)]
    assert upper == pytest.approx(np.abs(np.hstack([powers[100], *(powers[:100] @ B)])).sum(axis=1))


def test_the_advice_for_the_cart_pole_works():
    plant, states, inputs, _ = named_plant("cart-pole")
    with limits(iterate_facets=100), pytest.raises(LimitError) as refusal:
        plant.maximal_control_invariant_set(states, inputs)
    assert "margin=" not in str(refusal.value)
    advice = re.search(r"SetTheoreticMPC\(.*?\]", str(refusal.value))[0]
    S = eval(advice, vars(setreach) | {"system": plant, "X": states, "U": inputs})
    mpc = setreach.SetTheoreticMPC(plant, states, inputs, 50, method="lifted")
    assert (S.bounds()[1] >= 0.3 * states.bounds()[1]).all()
    for direction in np.random.default_rng(0).normal(size=(4, 4)):
        x = form_of(S).maximize(direction[None])[1][0]
        assert x in states and S.contains(plant.step(x, mpc(x), plant.W.vertices())).all()


def test_roundoff_in_a_gain_does_not_flatten_the_largest_invariant_set():
    plant, states, inputs, _ = named_plant("quadrotor")
    hover = LinearSystem(plant.A, plant.B, plant.W)
    K = plant.lqr(*(np.ptp(S.bounds(), axis=0) ** -2 for S in (states, inputs))) + 1e-16
    S = hover.maximal_invariant_set(K, states, inputs - [9.81, 0, 0, 0])
    assert S.is_full_dim()
    for row, offset in zip(S.A, S.b, strict=True):
        reach = -linprog(-row @ (plant.A - plant.B @ K), S.A, S.b, bounds=(None, None)).fun
        assert reach + plant.W.support(row) <= offset + 1e-8


@pytest.mark.parametrize("coupling", [1e-18, 1e-16, 1e-13])
@pytest.mark.parametrize("states", [None, box(5, 5)])
def test_a_faint_coupling_to_a_disturbed_state_blurs_nothing(coupling, states):
    plant = LinearSystem([[1, 0], [coupling, 1]], [[0], [1]], box(0, 0.1))
    before = plant.pre(box(1e-3, 1), box(1), states)
    assert before.bounds()[1] == pytest.approx([1e-3, 1.9], rel=1e-9)
    assert [1e-3, 0] in before and [1.001e-3, 0] not in before


def test_roundoff_in_a_deadbeat_loop_blurs_nothing():
    plant = LinearSystem([[0.3]], [[0.1]], box(0.1))
    S = plant.maximal_invariant_set([[3.0]], box(1), box(0.6))
    assert S.bounds()[1] == pytest.approx([0.2], rel=1e-9) and [0.2001] not in S
    assert plant.maximal_invariant_set([[3.0]], box(1), box(0.29)).is_empty()


@pytest.mark.parametrize("name", ["cart-pole", "input delay", "quadruple tank", "servo"])
def test_the_largest_invariant_set_holds_the_states_whose_whole_future_is_admissible(name):
    rng = np.random.default_rng(0)
    s, t = (10 ** rng.uniform(-6, 6, len(size)) for size in unit_scale(name))
    plant, states, inputs, setpoint = named_plant(name, s, t)
    (low, high), (least, most) = states.bounds(), inputs.bounds()
    K = plant.lqr((high - low) ** -2, (most - least) ** -2)
    S = plant.maximal_invariant_set(K, states, inputs, setpoint=setpoint)
    # Points just inside and just outside the boundary, followed under the worst disturbances.
    rays = rng.normal(size=(200, len(s))) * (high - low)
    rays /= (rays @ S.A.T / (S.b - S.A @ setpoint)).max(axis=1)[:, None]
    x = setpoint + np.vstack([(1 - 1e-6) * rays, (1 + 1e-6) * rays])
    steady, seen = plant.steady_input(setpoint, inputs), np.vstack([np.eye(len(s)), -K])
    spread, is_kept = np.zeros(len(seen)), np.ones(len(x), dtype=bool)
    for _ in range(600):
        u = steady - (x - setpoint) @ K.T
        z = np.hstack([x, u])
        is_kept &= ((z - spread >= [*low, *least]) & (z + spread <= [*high, *most])).all(axis=1)
        x = plant.step(x, u, plant.W.center)
        spread += np.abs(seen @ plant.W.generators).sum(axis=1)
        seen = seen @ (plant.A - plant.B @ K)
    assert is_kept.tolist() == [True] * 200 + [False] * 200


def test_largest_invariant_sets_that_are_unbounded_flat_or_reached_only_in_the_limit():
    shift = LinearSystem(np.eye(6, k=1), np.zeros(6))
    slab = Polytope([[0, 1, 0, 0, 0, 0], [0, -1, 0, 0, 0, 0]], [1, 1])
    S = shift.maximal_invariant_set(np.zeros(6), slab)
    assert len(S.b) == 10 and S.bounds()[1].tolist() == pytest.approx([np.inf, 1, 1, 1, 1, 1])
    flip = LinearSystem(np.diag([-1, 0.5]), [0, 0])
    S = flip.maximal_invariant_set([0, 0], Polytope.box([0, -1], [1, 1]))
    assert Polytope.box([0, -1], [0, 1]) == S
    # The first state runs off upwards only from 0.5 on, which no finite number of steps shows.
    unstable = LinearSystem(np.diag([2, 0.5]), [0, 0], box(0.5, 0))
    S = unstable.maximal_invariant_set([0, 0], Polytope.box([-5, -1], [np.inf, 1]))
    assert 0.5 <= S.bounds()[0][0] <= 0.5 + 1e-6


def test_the_control_invariant_set_of_a_triple_integrator_keeps_its_symmetry():
    """Round-off that splits a facet would not split its mirror image."""
    A, B = [[1, 0.4, 0.08], [0, 1, 0.4], [0, 0, 1]], [0.4**3 / 6, 0.08, 0.4]
    plant = LinearSystem(A, B)
    S = plant.maximal_control_invariant_set(box(5, 5, 5), box(1))
    rows = S.A / S.b[:, None]
    assert np.abs(rows[:, None] + rows).max(axis=2).min(axis=1).max() < 1e-9
    assert all(best_excess(plant, S, x, 1) <= 1e-10 for x in S.vertices()[::10])
    assert not plant.pre(1.0001 * S, box(1), box(5, 5, 5)) >= 1.0001 * S


@pytest.mark.parametrize(("swing", "pole"), [(-0.9, 0.2), (-0.9, 0.22), (-0.8, 0.3), (-0.95, 0.5)])
def test_a_set_that_collapses_onto_a_line_stays_invariant(swing, pole):
    """The origin is on the edge of X, so only the mode that does not swing can stay."""
    plant = LinearSystem([[swing, 0.34], [0, pole]], [0, 0])
    try:
        S = plant.maximal_invariant_set([0, 0], Polytope.box([0, -0.9], [1.7, 1]))
    except SolverError as error:
        assert "Round-off decides" in str(error)
        return
    line = Polytope.from_vertices([[0, 0], [0.34 / (pole - swing), 1]])
    assert line + box(1e-6, 1e-6) >= S and S + box(1e-6, 1e-6) >= line
    assert S.contains(S.vertices() @ plant.A.T).all()


@pytest.mark.parametrize(
    "A",
    [
        [[0.5, -0.4], [0, 0.3]],
        [[0.3, 0.4], [0, 0.5]],
        [[0.043, -0.491, -0.547], [0, 0.351, -0.435], [0, 0, 0.5]],
        [
            [0.126, -0.2, -0.47, -0.7],
            [0, -0.3, -0.325, -0.083],
            [0, 0, 0.344, -0.755],
            [0, 0, 0, 0.5],
        ],
    ],
)
def test_a_level_that_cannot_be_negative_and_rests_at_zero(A):
    A, rng = np.array(A), np.random.default_rng(0)
    n = len(A)
    lower, upper, units = np.append(0, np.full(n - 1, -1.8)), np.full(n, 1.3), np.logspace(-3, 4, n)
    plant = LinearSystem(units[:, None] * A / units, np.ones((n, 1)))
    S = plant.maximal_invariant_set(np.zeros((1, n)), Polytope.box(units * lower, units * upper))
    assert np.zeros(n) in S and S.contains(S.vertices() @ plant.A.T).all()
    starts = x = rng.uniform(lower, upper, (3000, n))
    stays = np.ones(len(x), dtype=bool)
    for _ in range(200):
        x = x @ A.T
        stays &= ((lower <= x) & (x <= upper)).all(axis=1)
    assert stays.sum() > 50 and np.array_equal(S.contains(starts * units), stays)


@pytest.mark.parametrize("seed", [1, 2, 4, 5, 7, 9])
def test_an_equilibrium_on_the_edge_gives_a_right_set_or_an_error(seed):
    rng = np.random.default_rng(seed)
    A, rest = rng.normal(size=(3, 3)), rng.normal(size=3) * 100 * (seed % 2)
    A *= 0.6 / np.abs(np.linalg.eigvals(A)).max()
    plant = LinearSystem(A, np.ones((3, 1)), offset=rest - A @ rest)

    def largest(beyond):
        X = Polytope.box(rest - [beyond, 1, 1], rest + 1)
        return plant.maximal_invariant_set(np.zeros((1, 3)), X)

    try:
        S = largest(0.0)
    except SolverError as error:
        assert "edge of X or U: move that limit" in str(error)
        S = largest(1e-3)
    assert rest in S and S.contains(S.vertices() @ A.T + plant.offset).all()
