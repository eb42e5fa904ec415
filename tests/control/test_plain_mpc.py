"""What MPT3 takes: inputs without limits, and plants that no gain stabilises."""

import warnings

import numpy as np
import pytest

from setreach import (
    DataDrivenSystem,
    DataError,
    InfeasibleError,
    InputOutputSystem,
    LinearSystem,
    Polytope,
    SetTheoreticMPC,
    TubeMPC,
    load,
    save,
)
from tests.control.lq_reference import least_squares_within
from tests.plants import box
from tests.rigs import LinearRig, record

A, B = np.array([[1, 0.5], [0, 1]]), np.array([[0.125], [0.5]])
FREE, AT_LEAST = Polytope.box([-np.inf], [np.inf]), Polytope.box([-0.3], [np.inf])
X = box(5, 1)


def plain_plan(A, B, C, R, X, U, x, steps):
    """The inputs of MPC with Q = C'C and no terminal cost, by least squares."""
    n, m = B.shape
    state = np.column_stack([np.zeros((n, steps * m)), x])
    one = np.eye(steps * m + 1)[-1]
    residuals, rows = [], []
    for k in range(steps):
        u = np.eye(m, steps * m + 1, k * m)
        residuals += [C @ state, np.sqrt(R) * u]
        state = A @ state + B @ u
        rows += [X.A @ state - np.outer(X.b, one), U.A @ u - np.outer(U.b, one)]
    F, G = np.vstack(residuals), np.vstack(rows)
    G = G[G[:, :-1].any(axis=1)]
    return least_squares_within(F[:, :-1], -F[:, -1], G[:, :-1], -G[:, -1]).reshape(steps, m)


def plain(plant, X, U, steps, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # that X is not invariant
        return TubeMPC(plant, X, U, steps, P=0, terminal=X, **options)


@pytest.mark.parametrize("U", [FREE, AT_LEAST])
@pytest.mark.parametrize("X", [X, Polytope([[0, 1]], [1])])
def test_plans_under_an_unbounded_u(X, U):
    mpc = plain(LinearSystem(A, B), X, U, 6, Q=1, R=0.01)
    for x in ([-4, -1], [3, 0.2], [-2, 0.9]):
        expected = plain_plan(A, B, np.eye(2), 0.01, X, U, x, 6)
        assert mpc.plan(x).u == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("U", [FREE, AT_LEAST])
@pytest.mark.parametrize("options", [{}, {"tracking": True}, {"dU": box(2)}])
def test_all_else_works_under_an_unbounded_u(U, options, tmp_path):
    plant = LinearSystem(A, B, box(0.01, 0.01))
    save(tmp_path / "mpc", TubeMPC(plant, X, U, 8, **options))
    mpc = load(tmp_path / "mpc")
    assert mpc.verify(4, rng=0).ok and mpc.band <= box(0.2, 0.2) and "TubeMPC" in mpc._repr_html_()
    run = mpc.simulate(plant, [-4, -1], 40, disturbance="vertex", rng=0)
    assert X.contains(run.x).all() and len(run.plot()) >= 2 and mpc.plot(run).has_data()
    # The speed may rise to its limit less W, whatever input that takes.
    if U is FREE and "dU" not in options:
        assert mpc.filter([0, 0], [1e3]) == pytest.approx(1.98, abs=1e-6)
    loop, x = mpc.start(), np.array([-40.0, 9])
    for _ in range(200):
        x = plant.step(x, loop(x))
    assert loop.guaranteed and U.contains(loop.run.u).all() and np.abs(x).max() < 0.01


def test_the_domain_under_an_unbounded_u_is_exact():
    # Any state of X can be taken anywhere in one step, however weak the input is.
    mpc = TubeMPC(LinearSystem([[50.0]], [[1e-6]]), box(1), FREE, 1)
    assert mpc.domain == box(1) and abs(50 + 1e-6 * mpc([1])) < 1
    assert mpc.to_explicit()([0.5]) == pytest.approx(mpc([0.5]))


def test_the_explicit_law_under_an_unbounded_u_is_shaded():
    law = TubeMPC(LinearSystem(A, B), X, AT_LEAST, 2).to_explicit()
    norm = law.plot_input().collections[0].norm
    assert norm.vmin == -0.3 and 1 < norm.vmax < np.inf


def test_without_any_limit_it_is_lqr():
    plant = LinearSystem(A, B, box(0.01, 0.01))
    mpc = TubeMPC(plant, FREE * FREE, FREE, 5, Q=1, R=1)
    assert mpc([300, -20]) == pytest.approx(-plant.lqr() @ [300, -20])


def test_a_model_that_is_not_known_needs_a_bounded_u():
    plant = LinearSystem(A, B, box(0.01, 0.01))
    learnt = DataDrivenSystem(plant.collect(X, box(1), rng=0), plant.W)
    rig = InputOutputSystem(record(LinearRig(0), 300), every=1, lags=2)
    for design, system, limits in (
        (TubeMPC, learnt, X),
        (TubeMPC, rig, box(1)),
        (SetTheoreticMPC, plant, X),
    ):
        with pytest.raises(DataError, match="U must be bounded"):
            design(system, limits, AT_LEAST, 5)


@pytest.mark.parametrize("pole", [0.5, 1.5])
@pytest.mark.parametrize("W", [None, box(0.01, 0)])
def test_a_reference_held_as_a_state(pole, W, tmp_path):
    A, B, Q = np.diag([pole, 1]), np.array([[1.0], [0]]), np.array([[1.0, -1], [-1, 1]])
    save(tmp_path / "mpc", plain(LinearSystem(A, B, W), box(5, 5), box(1), 5, Q=Q, R=0.1))
    mpc = load(tmp_path / "mpc")
    for x in ([0, 1], [1, -0.5]):
        expected = plain_plan(A, B, np.array([[1, -1]]), 0.1, box(5, 5), box(1), x, 5)
        assert mpc(x) == pytest.approx(expected[0], abs=1e-6)
    assert mpc.start()([0, 1]) == pytest.approx(mpc([0, 1]))


def test_a_growing_reference_over_a_long_horizon():
    A, B, Q = np.diag([1.5, 1.02]), np.array([[1.0], [0]]), np.array([[1.0, -1], [-1, 1]])
    mpc, P = plain(LinearSystem(A, B), box(5, 5), box(1), 50, Q=Q, R=0.1), 0 * Q
    for _ in range(50):  # no limit binds, so Riccati's recursion gives the input
        K = B.T @ P @ A / (0.1 + B.T @ P @ B)
        P = Q + A.T @ P @ (A - B @ K)
    assert mpc([0.1, 0.2]) == pytest.approx(-K @ [0.1, 0.2], abs=1e-9)


@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_the_unit_of_an_unbounded_input_changes_nothing(unit):
    def design(unit):
        return TubeMPC(LinearSystem(A, B * unit, box(0.01, 0.01)), Polytope([[0, 1]], [1]), FREE, 8)

    scaled, mpc = design(unit), design(1)
    assert unit * scaled([-3, 0.5]) == pytest.approx(mpc([-3, 0.5]))
    assert unit * scaled.start()([0, 9]) == pytest.approx(mpc.start()([0, 9]))


def test_loads_and_measured_inputs_under_open_limits():
    plant = LinearSystem([[0.9]], [[0.1, 1]], box(0.01))
    above_zero, below_five = Polytope([[-1]], [0]), Polytope([[1]], [5])
    loop, x = TubeMPC(plant, above_zero, FREE, 9, tracking=True, measured=1).start(), [300.0]
    for _ in range(300):
        x = plant.step(x, [*loop(x, [300], measured=[0]), 0]) - 5
    assert x == pytest.approx(300) and loop.guaranteed
    mpc = TubeMPC(plant, Polytope.box([288], [298]), below_five, 9, tracking=True, measured=1)
    assert mpc([293], [293], measured=[29]) == pytest.approx(3)


def test_a_state_that_never_rests_is_refused():
    ramp = LinearSystem(np.diag([0.5, 1]), [[1], [0]], offset=[0, 0.1])
    with pytest.raises(InfeasibleError, match="at rest"):
        plain(ramp, box(5, 5), box(1), 5)
    with pytest.raises(InfeasibleError, match="No LQR gain"):
        TubeMPC(LinearSystem(ramp.A, ramp.B), box(5, 5), box(1), 5)
