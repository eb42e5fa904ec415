"""Our side of the tables in docs/matlab.md runs, and gives what was worked out by hand."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import setreach
from setreach import Ellipsoid, LinearSystem, MatZonotope, Polytope, TubeMPC, Zonotope

PAGE = (Path(__file__).parents[2] / "docs" / "matlab.md").read_text(encoding="utf-8")
TABLES = PAGE[PAGE.index("## Calls side by side") : PAGE.index("## Traps")]
CALLS = re.findall(r"\| `([^`]+)` \|$", TABLES, re.MULTILINE)

box, hull = Polytope.box, Polytope.from_vertices
S, T = box([0, 0], [4, 2]), box([0, 0], [1, 1])
UNIT = box([-1, -1], [1, 1])
A, B_ = np.vstack([np.eye(2), -np.eye(2)]), np.array([4, 2, 0, 0])
V = np.array([[0, 0], [4, 0], [4, 2], [0, 2]])
G = np.array([[1, 0, 1], [0, 1, 0]])
M = np.diag([2.0, 1.0])
GS = np.array([[[1, 0], [0, 0]], [[0, 1], [0, 0]]])
EXTREMES = [M + a * GS[0] + b * GS[1] for a in (-1, 1) for b in (-1, 1)]
# For x+ = x + u with Q = R = 1, the Riccati equation is p^2 = p + 1, and the gain is 1 / p.
GAIN = (np.sqrt(5) - 1) / 2


@pytest.fixture(scope="module")
def names(tmp_path_factory):
    plant = LinearSystem(np.eye(2), np.eye(2), Zonotope.box([-0.1, -0.1], [0.1, 0.1]))
    X, U = box([-5, -5], [5, 5]), box([-1, -1], [1, 1])
    Z, mpc = Zonotope([2, 1], G), TubeMPC(plant, X, U, 3, Q=1, R=1)
    yield {
        **{name: getattr(setreach, name) for name in setreach.__all__ if name[0].isupper()},
        **{"S": S, "T": T, "P": Polytope(A, B_), "Z": Z, "MZ": MatZonotope(M, GS), "Gs": GS},
        **{"A": A, "b": B_, "V": V, "R": [[1, 0]], "lo": [0, 0], "hi": [4, 2], "c": [2, 1]},
        **{"G": G, "M": M, "x": [1, 1], "v": [5, 1], "d": [1, 1], "X": X, "U": U, "W": plant.W},
        **{"F": np.eye(2), "B": np.eye(2), "models": [np.eye(2, 4), 2 * np.eye(2, 4)]},
        **{"sys": plant, "mpc": mpc, "be": [1]},
        **{"law": mpc.to_explicit(), "folder": tmp_path_factory.mktemp("c")},
        "E": Ellipsoid([0, 0], M),
    }
    plt.close("all")


def same_rows(found, expected):
    return sorted(np.round(found, 9).tolist()) == sorted(np.array(expected, dtype=float).tolist())


EXPECTED = {
    "Polytope(A, b)": S,
    "Polytope(A, b, Ae, be)": box([0, 1], [4, 1]),
    "Polytope.from_vertices(V)": S,
    "Polytope.from_vertices(V, rays=R)": box([0, 0], [np.inf, 2]),
    "Polytope.box(lo, hi)": hull(V),
    "Zonotope.box(lo, hi)": S,
    "Zonotope(c, G)": S,
    "ConstrainedZonotope(c, G, Ae, be)": box([0, 2], [4, 2]),
    "Ellipsoid(c, M)": lambda E: np.allclose(E.bounds()[1], [2 + 2**0.5, 2]),
    "PolyUnion([S, T])": lambda union: union == S and len(union.parts) == 2,
    "Polytope.from_vertices(V).outer_zonotope()": S,
    "S + T": box([0, 0], [5, 3]),
    "S + v": box([5, 1], [9, 3]),
    "S - T": box([0, 0], [3, 1]),
    "S & T": T,
    "S.difference(T)": lambda rest: rest == box([1, 0], [4, 2]) | box([0, 1], [1, 2]),
    "PolyUnion([S, T]).merge()": lambda union: union.parts == (S,),
    "M @ S": box([0, 0], [8, 2]),
    "S.preimage(M)": box([0, 0], [2, 2]),
    "2 * S": box([0, 0], [8, 4]),
    "2 * (Z - Z.center) + Z.center": box([-2, -1], [6, 3]),
    "S * T": box([0, 0, 0, 0], [4, 2, 1, 1]),
    "S.convex_hull(T)": S,
    "S.project([0])": box([0], [4]),
    "S.slice([1], [1])": box([0], [4]),
    "P.minimal()": S,
    "Z.to_polytope()": S,
    "P.outer_zonotope()": S,
    "P.inner_zonotope()": lambda inner: inner <= S and inner.volume() > 7.99,
    "P.outer_ellipsoid()": Ellipsoid([2, 1], np.diag([8, 2])),
    "P.inner_ellipsoid()": Ellipsoid([2, 1], np.diag([4, 1])),
    "(E + 2 * E).outer_ellipsoid()": Ellipsoid([0, 0], 9 * M),
    "Z.reduce_outer(1)": lambda outer: outer == S and outer.order == 1,
    "Z.reduce_inner(1)": lambda inner: inner <= S and inner.order == 1,
    "S.dim": 2,
    "Z.center": [2, 1],
    "Z.generators": G,
    "P.A, P.b": lambda pair: same_rows(np.column_stack(pair), np.column_stack([A, B_])),
    "x in S": True,
    "S.contains(V)": [True] * 4,
    "T <= S": True,
    "S == T": False,
    "not (S & T).is_empty()": True,
    "S.is_empty()": False,
    "S.is_bounded()": True,
    "S.is_full_dim()": True,
    "S.vertices()": lambda corners: same_rows(corners, V),
    "S.volume()": 8,
    "S.support(d)": 6,
    "S.bounds()": [[0, 0], [4, 2]],
    "P.chebyshev_ball()": lambda ball: np.allclose([ball[0][1], ball[1]], 1),
    "S.nearest(v)": [4, 1],
    "S.distance(v)": 1,
    "S.sample(10)": lambda points: points.shape == (10, 2) and (points @ A.T <= B_).all(),
    "S.plot([0, 1])": lambda axes: axes.has_data(),
    "MatZonotope(M, Gs)": lambda matrices: same_rows(matrices.vertices(), EXTREMES),
    "MatPolytope(Gs)": lambda matrices: GS.mean(axis=0) in matrices and M not in matrices,
    "MZ + M": MatZonotope(2 * M, GS),
    "MZ @ M": MatZonotope(M @ M, GS @ M),
    "MZ @ Z": lambda image: all(image.contains(V @ matrix.T).all() for matrix in EXTREMES),
    "M in MZ": True,
    "MZ.vertices()": lambda matrices: same_rows(matrices, EXTREMES),
    "MZ.bounds()": [[[1, -1], [0, 1]], [[3, 1], [0, 1]]],
    "MZ.to_mat_polytope()": lambda matrices: same_rows(matrices.vertices(), EXTREMES),
    "MZ.flatten()": box([1, -1, 0, 1], [3, 1, 0, 1]),
    "LinearSystem(F, B)": lambda plant: np.allclose(plant.step([1, 2], [3, 4]), [4, 6]),
    "ContinuousSystem(F, B)": lambda plant: plant.n_inputs == 2,
    "ContinuousSystem(F, B).discretize(0.1)": lambda plant: np.allclose(
        plant.B, np.expm1(0.1) * np.eye(2)
    ),
    "ContinuousSystem(F, B).reach(S, U, time=1, dt=0.1)": lambda sets: np.allclose(
        sets[9].bounds()[1], [5 * np.e - 1, 3 * np.e - 1], rtol=0.01
    ),
    "UncertainSystem(MatPolytope(models), W)": lambda plant: (
        plant.post(T, T) == box([-0.1, -0.1], [2.1, 2.1])
    ),
    # With Q = 4 and R = 3, p^2 = 4 p + 12 gives p = 6, and the gain is p / (p + 3).
    "sys.lqr(Q, R)": 2 / 3 * np.eye(2),
    "sys.reach(S, U, 1)": lambda sets: sets[-1] == box([-1.1, -1.1], [5.1, 3.1]),
    "sys.post(S, U)": box([-1.1, -1.1], [5.1, 3.1]),
    "sys.pre(S, U)": box([-0.9, -0.9], [4.9, 2.9]),
    "sys.controllable_sets(S, U, 2)": lambda sets: sets[2] == box([-1.8, -1.8], [5.8, 3.8]),
    "sys.inner_controllable_sets(S, U, 2)": lambda sets: sets[2] == box([-1.8, -1.8], [5.8, 3.8]),
    "sys.reach(S, U, 2).plot_over_time(dims=[0])": lambda axes: np.allclose(
        axes[0].dataLim.intervaly, [-2.2, 6.2]
    ),
    "SetEstimator(sys, M, T, S).update(v)": box([2, 0], [2.5, 1]),
    "sys.maximal_control_invariant_set(X, U)": box([-5, -5], [5, 5]),
    "sys.maximal_invariant_set(sys.lqr(Q, R), X, U)": box([-1.5, -1.5], [1.5, 1.5]),
    "TubeMPC(sys, X, U, 3, Q=1, R=1)": lambda mpc: np.allclose(mpc.P, np.eye(2) / GAIN),
    "mpc(x)": [-GAIN, -GAIN],
    "mpc.plan(x)": lambda plan: np.isclose(plan.cost, 2 / GAIN) and plan.u.shape == (3, 2),
    # Three steps back from p = 0 give p = 4, then 40 / 7, and the gain 40 / 61. The error is 1.
    "TubeMPC(sys, X, U, 3, Q=Q, R=R, setpoint=c, P=0, terminal=X)(x)": [40 / 61, 0],
    "TubeMPC(sys, X, U, 9, dU=0.2 * U).dU": box([-0.2, -0.2], [0.2, 0.2]),
    # Riccati's equation for (x, the last u), by iteration, gives the move -0.4805 x - 0.7691 u.
    "TubeMPC(sys, X, U, 3, Q=1, R=0, dR=1)(x, previous=d)": lambda u: np.allclose(
        u, 1 - 0.4805 - 0.7691, atol=1e-4
    ),
    "mpc.simulate(sys, x, 10)": lambda run: np.allclose(np.diff(run.x, axis=0), run.u + run.w),
    "mpc.to_explicit()": lambda law: np.allclose(law.F[0], -GAIN * np.eye(2)),
    # Each input saturates for up to three steps, either way.
    "law.plot()": lambda ax: len(ax.collections[1].get_paths()) == 7 * 7,
    "law.plot_input()": lambda ax: ax.get_zlabel() == "u[0]",
    'law.export_c(folder, "law")': lambda paths: "int law_step(" in paths[0].read_text(),
    "TubeMPC(sys, X, U, 3, Q=Q, R=R).plan(x).cost": 2 * 6,
    "mpc.plan(x).u": [[-GAIN * (1 - GAIN) ** k] * 2 for k in range(3)],
    "ContinuousSystem(F, B).discretize(0.1).pre(S, U)": np.exp(-0.1) * (S + np.expm1(0.1) * UNIT),
    "MZ @ (MZ @ Z)": lambda image: all(
        image.contains(V @ (left @ right).T).all() for left in EXTREMES for right in EXTREMES
    ),
}


def test_every_row_has_an_expected_result():
    assert list(EXPECTED) == CALLS


@pytest.mark.parametrize("call", CALLS)
def test_call(names, call):
    Ae = [[0, 1, 0]] if "Constrained" in call else [[0, 1]]
    weights = {"Q": 4, "R": 3} if "Q" in call else {}
    result, expected = eval(call, {**names, **weights, "Ae": Ae}), EXPECTED[call]
    if callable(expected):
        assert expected(result)
    elif isinstance(expected, setreach.ConvexSet | setreach.MatrixSet):
        assert result == expected
    else:
        assert_allclose(np.array(result, dtype=float), expected, atol=1e-9)


def test_traps():
    with pytest.raises(TypeError, match="M @ S"):
        M * S
    with pytest.raises(TypeError, match="preimage"):
        S @ M
    assert hull([[0, 0]]) == S - S
    assert box([-1, -1], [4, 2]) == S + (-T)
    assert S & T <= T
    rest = Zonotope([0, 0], [[2, 0, 1], [0, 2, 1]]) - Zonotope([0, 0], [[1], [-1]])
    assert isinstance(rest, Polytope)
    assert rest == hull([[2, 2], [2, 0], [0, -2], [-2, -2], [-2, 0], [0, 2]])
    with pytest.raises(TypeError, match=r"M @ \(N @ S\)"):
        MatZonotope(M, GS) @ MatZonotope(M, GS)


def test_traps_of_papers(names):
    X, Mw, Mv = np.zeros((1, 1)), MatZonotope([[0]], [[[3]]]), MatZonotope([[0]], [[[1]]])
    assert_allclose(np.ravel((X - Mw - Mv).bounds()), [-2, 2])
    assert_allclose(np.ravel((X + (-Mw) + (-Mv)).bounds()), [-4, 4])
    system = setreach.UncertainSystem(setreach.MatPolytope(names["models"]), names["W"])
    assert names["W"] == system.nominal.W
