"""Work that could run for minutes gives its answer, or a LimitError whose advice works."""

import _thread
import json
import math
import pickle
import threading
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import linprog

from setreach import (
    ConstrainedZonotope,
    LimitError,
    LinearSystem,
    Polytope,
    Zonotope,
    limits,
    load,
    save,
)
from setreach.numerics import hull
from setreach.runtime import budget
from tests.plants import box

PROBLEMS = json.loads(Path(__file__).with_name("backward_problems.json").read_text())


def normal(*shape):
    return np.random.default_rng(shape).normal(size=shape)


def rotation(dim):
    return expm(0.3 * (np.eye(dim, k=1) - np.eye(dim, k=-1)))


def round_polytope(rows, dim):
    A = normal(rows, dim)
    return Polytope(A / np.linalg.norm(A, axis=1, keepdims=True), np.ones(rows))


def support_of_rows(A, b, directions):
    """By SciPy alone. Variables beyond the length of a direction are projected away."""
    costs = np.pad(directions, ((0, 0), (0, A.shape[1] - directions.shape[1])))
    return np.array([-linprog(-c, A, b, bounds=(None, None)).fun for c in costs])


def follow_the_advice(S):
    lower, upper = S.bounds()
    assert S.support(np.eye(S.dim)) == pytest.approx(upper)
    assert not S.contains(2 * upper - lower)
    assert S[:2].vertices().min(axis=0) == pytest.approx(lower[:2])


@pytest.mark.parametrize(("name", "easy_steps"), [("rendezvous", 2), ("six_states", 1)])
def test_repeated_pre_lists_facets_until_it_refuses(name, easy_steps):
    given = {key: np.array(value) for key, value in PROBLEMS[name].items()}
    plant, U = LinearSystem(given["A"], given["B"], box(*given["w_radius"])), given["u_radius"]
    if name == "rendezvous":
        X = Polytope(given["X_A"], given["X_b"])
        S = Polytope.box(given["target_lower"], given["target_upper"])
    else:
        X, S = None, box(*given["target_radius"])
    directions = normal(5, S.dim) / np.subtract(*S.bounds())
    for _ in range(easy_steps):
        pairs, S = plant.pre_augmented(S, box(*U), X), plant.pre(S, box(*U), X)
        expected = support_of_rows(pairs.A, pairs.b, directions)
        assert support_of_rows(S.A, S.b, directions) == pytest.approx(expected)
    with limits(seconds=0.3), pytest.raises(LimitError, match=r"use support\(\)"):
        for _ in range(given["steps"]):
            S = plant.pre(S, box(*U), X)
            assert len(S.b)
    follow_the_advice(S)


def test_the_facets_of_a_polytope_plus_a_box_are_refused_from_an_estimate():
    P = round_polytope(36, 6)
    S, directions = P + box(*[0.1] * 6), normal(5, 6)
    with pytest.raises(LimitError, match=r"estimated .* facets.*use support\(\)"):
        S.to_polytope()
    expected = support_of_rows(P.A, P.b, directions) + 0.1 * np.abs(directions).sum(axis=1)
    assert S.support(directions) == pytest.approx(expected)
    follow_the_advice(S)


def test_a_large_volume_is_refused_from_an_estimate():
    P = round_polytope(60, 6)
    with limits(terms=20_000), pytest.raises(LimitError, match=r"estimated .* terms.*bounds\(\)"):
        P.volume()
    assert math.pi**3 / 6 < Zonotope.box(*P.bounds()).volume() < math.inf  # it holds the unit ball


def test_a_large_hull_that_defeats_qhull_is_refused(monkeypatch):
    monkeypatch.setattr(hull, "_qhull", lambda *arguments: None)
    with pytest.raises(LimitError, match="2,000 nearly degenerate points"):
        hull.convex_hull(normal(2000, 6))


@pytest.mark.parametrize(("kind", "dim"), list(product([Polytope, Zonotope], [2, 3, 4])))
def test_the_textbook_loop_finds_the_invariant_set(kind, dim):
    F = 0.9 * rotation(dim) + 0.1 * np.eye(dim, k=1)
    S = kind.box(-np.ones(dim), np.ones(dim))
    for _ in range(60):
        S, before = S & S.preimage(F), S
        if before == S:
            break
    else:
        pytest.fail("The loop did not settle.")
    powers = np.vstack([np.linalg.matrix_power(F, k) for k in range(150)])
    A, directions = np.vstack([powers, -powers]), normal(8, dim)
    assert S.support(directions) == pytest.approx(support_of_rows(A, np.ones(len(A)), directions))


@pytest.mark.parametrize("rate", [0.5, 1.0])
def test_repeated_intersections_keep_few_rows(rate):
    F, directions = rate * rotation(8), normal(3, 8)
    S = T = round_polytope(100, 8)
    for _ in range(25):
        S = S & S.preimage(F)
    assert len(S.b) <= (2600 if rate == 1 else 1100)
    A = np.vstack([T.A @ np.linalg.matrix_power(F, k) for k in range(26)])
    assert S.support(directions) == pytest.approx(support_of_rows(A, np.ones(len(A)), directions))


def operand(kind, dim):
    if kind == "rows":
        return round_polytope(6 * dim, dim) & box(*[2] * dim)
    if kind == "points":
        return Polytope.from_vertices(normal(5 * dim, dim))
    if kind == "zonotope":
        return Zonotope(0.1 * normal(dim), normal(dim, 3 * dim))
    return ConstrainedZonotope(np.zeros(dim), normal(dim, 3 * dim), normal(1, 3 * dim), [0.1])


@pytest.mark.parametrize("kind", ["rows", "points", "zonotope", "constrained"])
@pytest.mark.parametrize("operation", ["sum", "hull"])
def test_long_chains_stay_usable(operation, kind, tmp_path):
    F, directions = rotation(6), normal(3, 6)
    S = T = operand(kind, 6)
    for _ in range(30):
        S = F @ S + T if operation == "sum" else (F @ S).convex_hull(T)
    terms = np.array([T.support(directions @ np.linalg.matrix_power(F, k)) for k in range(31)])
    expected = terms.sum(axis=0) if operation == "sum" else terms.max(axis=0)
    assert S.support(directions) == pytest.approx(expected)
    assert isinstance(S, Polytope) == isinstance(T, Polytope) and repr(S)
    longer = S * Zonotope.box([0], [1])
    assert longer.support(np.append(directions[0], 1)) == pytest.approx(expected[0] + 1)
    beyond = 1.001 * directions[0] * expected[0] / (directions[0] @ directions[0])
    assert S.contains([np.zeros(6), beyond]).tolist() == [True, False]
    assert pickle.loads(pickle.dumps(S)).support(directions) == pytest.approx(expected)
    save(tmp_path / "set.npz", S)
    assert load(tmp_path / "set.npz").support(directions[0]) == pytest.approx(expected[0])


@pytest.mark.parametrize("units", [np.ones(5), 10.0 ** np.array([-6, 6, 0, 3, -3])])
def test_membership_in_a_long_hull_is_sharp(units):
    # The hull of cubes that are moved along each axis is a cube plus a cross-polytope.
    cube = Zonotope(np.zeros(5), np.tile(np.diag(units), 32) / 32)
    S = cube
    for shift in np.vstack([np.diag(units), -np.diag(units)]):
        S = S.convex_hull(cube + shift)
    on_facet = units * (1 + np.array([0.1, 0.2, 0.3, 0.15, 0.25]))
    shares = np.array([0.5, 1 - 1e-7, 1, 1 + 1e-7, 1.5])
    assert S.contains(np.outer(shares, on_facet)).tolist() == (shares <= 1).tolist()
    assert len(S.vertices()) == 5 * 2**5


def test_hulls_and_sums_nest_without_end():
    T = operand("constrained", 4)
    S, d, expected = T, np.ones(4), (reach := T.support(np.ones(4)))
    for k in range(70):
        S = (S + 0.1 * Zonotope.box(-d, d)).convex_hull(T + k * d / 4)
        expected = max(expected + 0.4, reach + k)
    assert S.support(d) == pytest.approx(expected)


@pytest.mark.parametrize("kind", ["rows", "points", "zonotope", "constrained"])
def test_doubling(kind):
    S = T = operand(kind, 4)
    for _ in range(100):
        S = S + S
    assert S.support(np.ones(4)) == pytest.approx(2.0**100 * T.support(np.ones(4)))
    with limits(entries=10**6), pytest.raises(LimitError, match="enclose each in the box"):
        for _ in range(100):
            T = T + rotation(4) @ T


def test_a_large_program_gives_the_same_in_the_child(monkeypatch):
    monkeypatch.setattr("setreach.numerics.qp._MOST_WORK_IN_PROCESS", 0)
    P, directions = round_polytope(40, 8), normal(2, 8)
    assert P.support(directions) == pytest.approx(support_of_rows(P.A, P.b, directions))


LONG_WORK = {
    "a loop in Python": lambda: Zonotope(np.zeros(10), normal(10, 60)).volume(),
    "Qhull": lambda: Polytope.from_vertices(normal(500, 14)).to_polytope(),
}


@pytest.mark.parametrize("work", LONG_WORK)
def test_allowed_work_shows_progress_and_ctrl_c_stops_it(work, monkeypatch, capsys):
    def press_ctrl_c_once_shown(**settings):
        bar = new_bar(**settings)
        threading.Timer(0.05, _thread.interrupt_main).start()
        return bar

    new_bar = budget._new_bar
    monkeypatch.setattr(budget, "DEFAULT_SECONDS", 0)
    monkeypatch.setattr(budget, "_new_bar", press_ctrl_c_once_shown)
    with limits(seconds=600, terms=10**20, facets=10**20), pytest.raises(KeyboardInterrupt):
        LONG_WORK[work]()
    assert "s so far" in capsys.readouterr().err
