"""Small tube controllers, each awkward for a parametric solver in its own way."""

import warnings
from functools import cache

import numpy as np

from setreach import (
    DataDrivenSystem,
    InputOutputSystem,
    LinearSystem,
    MatZonotope,
    Polytope,
    TubeMPC,
    UncertainSystem,
)
from tests.plants import PLANT, U, X, box, named_plant
from tests.rigs import LinearRig, record

A, B = np.array([[1.0, 1], [0, 1]]), np.array([[1], [0.5]])
QUIET, NOISY = LinearSystem(A, B), LinearSystem(A, B, box(0.1, 0.05))
STABLE = LinearSystem([[0.7326, -0.0861], [0.1722, 0.9909]], [[0.0609], [0.0064]])
EVERYTHING, ORIGIN = Polytope(np.zeros((0, 2)), []), Polytope.from_vertices([[0, 0]])
# Each corner touches a redundant row, and one row comes twice.
DIAMOND = Polytope([[1, 1], [1, -1], [-1, 1], [-1, -1], [1, 0], [0, 1], [2, 2]], [1] * 6 + [2])
FIVE, ONE, LQ = box(5, 5), box(1), {"Q": 1, "R": 1}


def named(name, horizon, *units):
    case = named_plant(name, *units)
    return TubeMPC(case.plant, case.X, case.U, horizon, setpoint=case.setpoint)


def uncertain():
    models = np.hstack([A, B])
    system = UncertainSystem(MatZonotope.box(models - 0.003, models + 0.003), NOISY.W)
    return TubeMPC(system, FIVE, ONE, 4)


def from_outputs():
    log = record(LinearRig(0), 1000, state_names=["level"], input_names=["pump"])
    return TubeMPC(InputOutputSystem(log, every=2, lags=2), box(0.8), ONE, 3)


DESIGNS = {
    "noisy": lambda: TubeMPC(NOISY, FIVE, ONE, 5, **LQ),
    "no guarantee": lambda: TubeMPC(QUIET, FIVE, ONE, 5, **LQ, P=1, terminal=FIVE),
    "one state": lambda: TubeMPC(LinearSystem([[1.2]], [[1.0]], box(0.1)), box(4), ONE, 4, **LQ),
    # Full thrust for two steps just reaches the speed limit, so rows depend on each other.
    "dependent rows": lambda: TubeMPC(
        LinearSystem(A, [[0.5], [1]]), box(12, 2), ONE, 6, Q=1, R=0.01
    ),
    "repeated rows": lambda: TubeMPC(LinearSystem(A, np.eye(2)), box(3, 3), DIAMOND, 2, **LQ),
    # The second input is not worth using, and so rests on its limit with a zero multiplier.
    "weakly active": lambda: TubeMPC(
        LinearSystem(np.diag([1, 0.5]), [[1, 0], [0, 0]]),
        *(FIVE, Polytope.box([-1, 0], [1, 1]), 1),
        **LQ,
        terminal=FIVE,
    ),
    "ends in a point": lambda: TubeMPC(QUIET, FIVE, ONE, 4, **LQ, terminal=ORIGIN),
    "ends on a limit of U": lambda: TubeMPC(
        LinearSystem([[0.5]], [[1.0]]),
        *(box(2), Polytope.box([0], [1]), 3),
        **LQ,
        terminal=Polytope.from_vertices([[0]]),
    ),
    "always constrained": lambda: TubeMPC(
        QUIET, FIVE, ONE, 3, **LQ, terminal=Polytope.box([3, -0.1], [4, 0.1])
    ),
    "offset": lambda: TubeMPC(
        LinearSystem(0.9 * A, B, box(0.02, 0.02), [0.3, -0.1]), FIVE, ONE, 4, setpoint=[2, np.nan]
    ),
    "uncertain": uncertain,
    "learnt": lambda: TubeMPC(DataDrivenSystem(PLANT.collect(X, U, rng=0), PLANT.W), X, U, 5),
    "three states": lambda: named("hydraulic cylinder", 2),
    "outputs": from_outputs,
    "unbounded": lambda: TubeMPC(STABLE, EVERYTHING, box(2), 2, Q=1, R=0.01, terminal=EVERYTHING),
    "strip": lambda: TubeMPC(
        QUIET, Polytope([[0, 1], [0, -1]], [2, 2]), ONE, 3, **LQ, terminal=EVERYTHING
    ),
}
BOUNDED = [name for name in DESIGNS if name not in ("unbounded", "strip")]


@cache
def law_of(name):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The terminal set is not invariant|No input in U holds")
        return DESIGNS[name]().to_explicit()


@cache
def states_of(name):
    """States all over the domain, and the corners and the middle of each region."""
    law = law_of(name)
    window = box(*[50] * law.domain.dim) if name not in BOUNDED else None
    parts = [part if window is None else part & window for part in (law.domain, *law.regions)]
    corners = [part.vertices() for part in parts[1:]]
    middles = [points.mean(axis=0) for points in corners if len(points)]
    return np.vstack([parts[0].sample(100, rng=0), *corners, middles])
