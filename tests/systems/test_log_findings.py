"""What a log shows to be wrong with itself, whatever step was chosen for it."""

import numpy as np
import pytest
from scipy.signal import lfilter, max_len_seq

from setreach import InputOutputSystem, Trajectory
from tests.rigs import random_steps


def bent(u, seed=0):
    """x+ = 0.5 x + 0.5 u, seen through a sensor that is not linear."""
    x = lfilter([0, 0.5], [1, -0.5], u)
    return Trajectory(x + x**2 / 4 + np.random.default_rng(seed).uniform(-0.01, 0.01, len(u)), u)


@pytest.mark.parametrize("bits", [6, 7])
def test_an_input_that_repeats_is_pointed_out(bits):
    u = np.resize(2.0 * max_len_seq(bits)[0] - 1, 2000)
    fresh, other = np.random.default_rng(1).choice([-1, 1], (2, 2000))
    with pytest.warns(UserWarning, match=f"repeats every {2**bits - 1} samples"):
        assert InputOutputSystem(bent(u)).validate(bent(other, 1)) < 0.9
    assert InputOutputSystem(bent(fresh)).validate(bent(other, 1)) > 0.99


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("holds", [(1, 2), (3, 20), (100, 300)])
def test_random_steps_do_not_repeat(holds):
    for seed in range(10):
        u = random_steps(np.random.default_rng(seed), 1000, 1, -1, 1, holds)[:, 0]
        assert "repeats" not in InputOutputSystem(bent(u), every=1, lags=1, delay=3).summary()


def test_a_spike_is_seen_although_it_forces_a_long_step():
    rng = np.random.default_rng(0)
    u, w = np.repeat(rng.uniform(0, 1, 160), 50), rng.uniform(-0.001, 0.001, 8000)
    w[4000] = 0.3
    log = Trajectory(lfilter([0, 1], [1, -0.98], 0.02 * u + w), u)
    assert "outliers set the size of the box: at every=1, coverage=0.999 " in (
        InputOutputSystem(log, lags=1).summary()
    )
    assert InputOutputSystem(log, every=1, lags=1, coverage=0.999).error.bounds()[1] < 0.0015
