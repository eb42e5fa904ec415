"""The causes that a rig's log is given. Each remedy is read from the message, and followed."""

import re
import warnings
from ast import literal_eval

import numpy as np
import pytest
from scipy.signal import lfilter

from setreach import (
    InfeasibleError,
    InputOutputSystem,
    Polytope,
    SetTheoreticMPC,
    Trajectory,
    TubeMPC,
)
from setreach.control import diagnosis
from setreach.runtime.budget import charge
from tests.plants import box
from tests.rigs import band_share

UNIT = Polytope.box([0], [1])

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def tube(system, Y=UNIT, U=UNIT, **options):
    return TubeMPC(system, Y, U, 20, progress=False, **options)


def set_theoretic(system, Y=UNIT, U=UNIT, **options):
    return SetTheoreticMPC(system, Y, U, 3, progress=False, **options)


def complaint(design, *arguments, **options):
    """The first warning or the refusal of a design."""
    with pytest.raises((UserWarning, InfeasibleError)) as caught:
        design(*arguments, **options)
    return str(caught.value)


def advised(pattern, message):
    return literal_eval(re.search(pattern, message)[1])


def check_promise(mpc, message):
    """The band is narrow, and is the one that the message gives."""
    promised = [float(n) for n in re.findall(r"the band takes up (?:under )?(\d+)%", message)]
    assert band_share(mpc) <= 0.35 and min(abs(100 * band_share(mpc) - n) for n in promised) <= 1


def lag(pole, u, w):
    """The log of a first-order plant of gain 1."""
    return Trajectory(lfilter([0, 1], [1, -pole], (1 - pole) * u + w), u)


def steps(pole, noise, hold=50, samples=4000):
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(0, 1, samples // hold), hold)
    return lag(pole, u, rng.normal(0, noise, samples))


def test_a_spike_that_forces_a_long_step_is_named():
    rng = np.random.default_rng(0)
    u, w = np.repeat(rng.uniform(0, 1, 160), 50), rng.normal(0, 0.001, 8000)
    w[4000] = 0.3
    log = lag(0.98, u, w)
    message = complaint(tube, InputOutputSystem(log))
    assert "outliers" in message and "coverage=0.99)" in message
    mpc = tube(InputOutputSystem(log, coverage=0.99))
    check_promise(mpc, message)
    assert band_share(mpc) < 0.015


def test_an_input_that_is_too_weak_is_not_taken_for_a_short_log():
    message = complaint(tube, InputOutputSystem(steps(0.995, 0.02, 10, 8000)))
    assert "too weak for the disturbance" in message and "too short" not in message
    assert band_share(tube(InputOutputSystem(steps(0.995, 0.0005, 10, 8000), lags=1))) < 0.1


def test_the_limit_of_U_that_leaves_no_room_is_named():
    rng = np.random.default_rng(0)
    log = lag(0.99, np.repeat(rng.random(400) < 0.1, 20), rng.uniform(-0.003, 0.003, 8000))
    system, Y = InputOutputSystem(log), Polytope.box([0], [0.4])
    message = complaint(tube, system, Y)
    assert "lower limit of U leaves the gain no room" in message and "noise" not in message
    check_promise(tube(system, Y, Polytope.box([advised(r"it at (\S+)", message)], [1])), message)
    check_promise(tube(system, Y, setpoint=advised(r"setpoint=(\[.*?\])", message)), message)


@pytest.mark.parametrize("design", [tube, set_theoretic])
def test_a_U_in_other_units_is_named(design):
    log = steps(0.9, 0.003)
    system = InputOutputSystem(Trajectory(log.x, 100 * log.u), every=1, lags=1)
    message = complaint(design, system, Polytope.box([0.2], [0.8]))
    assert "upper limit of U" in message
    U = Polytope.box([0], [advised(r"it at (\S+)", message)])
    check_promise(design(system, Polytope.box([0.2], [0.8]), U), message)


def test_an_X_that_the_log_never_enters_is_named():
    message = complaint(tube, InputOutputSystem(steps(0.9, 0.003)), UNIT + [273])
    assert "never enters X in the log" in message and "noise" not in message


@pytest.mark.parametrize("given", [{"R": 1e4, "Q": 1}, {"terminal": UNIT / 1e3}])
def test_the_users_own_arguments_are_named(given):
    system = InputOutputSystem(steps(0.98, 0.002), every=1, lags=1)
    message = complaint(tube, system, **given)
    assert "cause is the given" in message and "noise" not in message
    assert all(f"`{name}`" in message for name in given)
    check_promise(tube(system), message)


def test_a_rig_is_not_told_to_change_a_W_that_it_never_gave():
    system = InputOutputSystem(steps(0.98, 0.002), every=1, lags=1)
    message = complaint(set_theoretic, system, K=[[-0.1]])
    assert "Leave out any `K`" in message and "W" not in message
    assert band_share(set_theoretic(system)) < 0.35


def test_arguments_that_are_not_the_cause_are_not_blamed():
    system = InputOutputSystem(steps(0.98, 0.002), every=1, lags=1)
    Y = Polytope.box([0.2], [0.8])
    message = complaint(tube, system, Y, UNIT / 100, K=[[1]])
    assert "Without the given `K`, there is no controller" in message and "upper limit" in message
    check_promise(tube(system, Y, Polytope.box([0], [advised(r"it at (\S+)", message)])), message)


def test_a_long_past_is_taken_where_the_log_supports_it():
    rng = np.random.default_rng(0)
    u, echo = rng.uniform(-1, 1, 1500), np.r_[1, -0.05, np.zeros(17), -0.9]
    log = Trajectory(lfilter([0, 1], echo, u) + rng.uniform(-0.01, 0.01, 1500), u)
    system = InputOutputSystem(log)
    assert system.lags >= 19 and tube(system, box(3), box(1)).band <= box(0.1)


def test_the_output_that_blocks_the_design_is_named():
    good = steps(0.9, 0.003, 20, 1000)
    hum = np.random.default_rng(1).uniform(-1, 1, (1000, 1))
    log = Trajectory(np.hstack([hum, good.x]), good.u, state_names=["hum", "level"])
    Y = Polytope.box([-0.5, 0], [0.5, 1])
    message = complaint(tube, InputOutputSystem(log), Y, setpoint=[np.nan, 0.4])
    assert "output hum blocks the design" in message and "level blocks" not in message
    check_promise(tube(InputOutputSystem(good), setpoint=0.4), message)


def test_trials_leave_the_filters_of_other_threads_alone(monkeypatch):
    system, seen, shares = InputOutputSystem(steps(0.98, 0.002), lags=1), [], diagnosis._band_shares
    monkeypatch.setattr(
        diagnosis, "_band_shares", lambda mpc: seen.append(warnings.filters[:]) or shares(mpc)
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with pytest.raises(InfeasibleError, match="limit of U"):
            tube(system, Polytope.box([0.2], [0.8]), UNIT / 100)
        assert seen and all(filters == warnings.filters for filters in seen) and not caught


def test_a_trial_that_runs_out_of_time_is_no_evidence(monkeypatch):
    system, shares = InputOutputSystem(steps(0.98, 0.002), every=1, lags=1), diagnosis._band_shares
    monkeypatch.setattr(diagnosis, "_band_shares", lambda mpc: charge(1e9) or shares(mpc))
    with pytest.warns(UserWarning, match=r"band of .* takes up .* cut short.*limits\(seconds"):
        tube(system, Q=1, R=1e4)
