"""Refusals name their true cause, and the advice that they give is followed here."""

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.signal import lfilter

from setreach import (
    DataDrivenSystem,
    InfeasibleError,
    LimitError,
    LinearSystem,
    OutsideDomainError,
    SetTheoreticMPC,
    Trajectory,
    TubeMPC,
)
from tests.plants import box


def test_a_lost_plan_is_blamed_on_a_terminal_set_that_is_not_invariant():
    plant, X = LinearSystem([[1, 1], [0, 1]], [[1], [0.5]]), box(5, 5)
    with pytest.warns(UserWarning, match="guarantee is off"):
        plain = TubeMPC(plant, X, box(1), 1, Q=1, R=1000, P=0, terminal=X)
    start = [-2, 1.5]
    with pytest.raises(OutsideDomainError, match="not invariant.*Leave out `terminal`") as lost:
        plain.simulate(plant, start, 30)
    assert "W" not in str(lost.value) and "model" not in str(lost.value)
    advised = TubeMPC(plant, X, box(1), 1, Q=1, R=1000, P=0)
    assert X.contains(advised.simulate(plant, start, 30).x).all()


def test_a_lost_plan_is_blamed_on_the_plant_where_there_is_a_guarantee():
    plant = LinearSystem([[1.2]], [[1]], box(0.1))
    with pytest.raises(OutsideDomainError, match="not in W"):
        TubeMPC(plant, box(5), box(1), 3).simulate(plant, [0], 30, disturbance=[2])


def masses(count):
    """A chain of masses between two walls, with a force on every other one."""
    springs = 2 * np.eye(count) - np.eye(count, k=1) - np.eye(count, k=-1)
    A = np.block([[0 * springs, np.eye(count)], [-springs, -0.1 * springs]])
    B = np.eye(2 * count)[:, count::2]
    n, m = B.shape
    held = expm(0.5 * np.block([[A, B], [np.zeros((m, n + m))]]))
    return LinearSystem(held[:n, :n], held[:n, n:], box(*[1e-3] * n))


def test_the_methods_do_not_send_a_box_of_six_states_to_each_other():
    problem, terminal = (masses(3), box(*[4] * 6), box(1, 1), 3), box(*[0.5] * 6)
    with pytest.raises(InfeasibleError, match="Leave out `terminal`") as refusal:
        SetTheoreticMPC(*problem, terminal=terminal, method="lifted")
    assert "polytope" not in str(refusal.value)
    with pytest.raises(LimitError, match='method="lifted" without `terminal`'):
        SetTheoreticMPC(*problem, terminal=terminal, method="polytope")
    assert SetTheoreticMPC(*problem, method="lifted").band <= terminal


def test_polytopes_are_advised_for_few_states():
    problem, terminal = (masses(1), box(4, 4), box(1), 10), box(0.1, 0.1)
    with pytest.raises(InfeasibleError, match='try method="polytope"'):
        SetTheoreticMPC(*problem, terminal=terminal, method="lifted")
    assert [0.5, 0] in SetTheoreticMPC(*problem, terminal=terminal, method="polytope").domain


def learnt(w, v, stated_w, stated_v):
    """x+ = 0.9 x + 0.1 u + w, measured with the noise v."""
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(-4, 4, 20), 20)
    x = lfilter([0, 1], [1, -0.9], 0.1 * u + rng.uniform(-w, w, 400))
    return DataDrivenSystem(
        Trajectory(x + rng.uniform(-v, v, 400), u), box(stated_w), box(stated_v)
    )


@pytest.mark.parametrize("design", [TubeMPC, SetTheoreticMPC])
@pytest.mark.parametrize(
    ("name", "other", "stated"), [("V", "W", (1e-3, 0.12)), ("W", "V", (0.25, 1e-3))]
)
def test_the_noise_that_is_named_is_the_one_that_helps(design, name, other, stated):
    with pytest.raises(InfeasibleError, match=f"smaller {name}") as refusal:
        design(learnt(1e-3, 1e-3, *stated), box(1), box(1), 5)
    assert f"smaller {other}" not in str(refusal.value)
    assert design(learnt(1e-3, 1e-3, 1e-3, 1e-3), box(1), box(1), 5).band <= box(0.1)


def test_a_band_that_is_wide_for_its_sensor_noise_says_so():
    with pytest.warns(UserWarning, match="sensor noise: use a smaller V"):
        TubeMPC(learnt(1e-3, 1e-3, 1e-3, 0.1), box(0.6), box(4), 5)
    assert TubeMPC(learnt(1e-3, 1e-3, 1e-3, 0.01), box(0.6), box(4), 5).band <= box(0.1)
