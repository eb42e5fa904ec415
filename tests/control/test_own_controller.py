"""A controller that is defined outside the package, by the documented interface alone."""

import numpy as np
import pytest

from setreach import Controller, OutsideDomainError, load, save
from tests.plants import PLANT, U, W, X


class Regulator(Controller):
    """u = -K x, on the largest set in which that keeps the constraints."""

    saved_as = "tests.regulator"

    def __init__(self, system, X, U):
        super().__init__(system, X, U)
        self._K = system.lqr()
        self._domain = system.maximal_invariant_set(self._K, X, U)

    @property
    def domain(self):
        return self._domain

    def law(self, x):
        return -self._K @ x if x in self._domain else None

    def to_saved(self):
        return super().to_saved() | {"K": self._K, "domain": self._domain}

    @classmethod
    def from_saved(cls, saved):
        made = super().from_saved(saved)
        n, m = made.system.n_states, made.system.n_inputs
        made._K, made._domain = saved["K"].array(m, n), saved["domain"].region(n)
        return made


def test_it_runs_verifies_and_saves(tmp_path):
    regulator = Regulator(PLANT, X, U)
    run = regulator.simulate(PLANT, [1, 1], 5, disturbance="none")
    loop = np.linalg.matrix_power(PLANT.A - PLANT.B @ PLANT.lqr(), 5)
    assert run.index is None and run.x[-1] == pytest.approx(loop @ [1, 1])
    assert regulator.verify(4, rng=0).ok and not regulator.verify(4, rng=0, W=1000 * W).ok
    with pytest.raises(OutsideDomainError):
        regulator([10, 10])
    save(tmp_path / "regulator.npz", regulator)
    back = load(tmp_path / "regulator.npz")
    assert type(back) is Regulator and back([1, 1]) == regulator([1, 1])
