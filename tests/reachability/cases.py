"""Published problems, and a curved set.

The observer and the box are from CORA's tests. `rendezvous` is from pycvxset's examples, with its
ellipsoidal W boxed, and `six_states` from CORA's.
"""

import json
from pathlib import Path

import numpy as np

from setreach import ConvexSet, LinearSystem, Polytope, Zonotope
from tests.plants import box

HERE = Path(__file__).parent
PUBLISHED = json.loads((HERE / "published.json").read_text("utf-8"))
_BACKWARD = json.loads((HERE.parent / "sets" / "backward_problems.json").read_text("utf-8"))


class Ball(ConvexSet):
    def __init__(self, dim, radius):
        self.dim, self.radius = dim, radius

    def support(self, d):
        return self.radius * np.linalg.norm(d, axis=-1)


def supports(S, directions):
    return np.asarray(S.support(np.asarray(directions, dtype=float)))


def backward_problem(name):
    """The plant, and the arguments of its controllable sets."""
    p = _BACKWARD[name]
    plant, U = LinearSystem(p["A"], p["B"], box(*p["w_radius"])), box(*p["u_radius"])
    if "X_A" not in p:
        return plant, (box(*p["target_radius"]), U, p["steps"], None)
    target = Polytope.box(p["target_lower"], p["target_upper"])
    return plant, (target, U, p["steps"], Polytope(p["X_A"], p["X_b"]))


def double_integrator(d):
    """The plant of pycvxset's reachability example, whose input is disturbed by up to d."""
    B = np.array([[0.005], [0.1]])
    return LinearSystem([[1, 0.1], [0, 1]], B, Zonotope([0, 0], d * B))


def observed_plant():
    """The plant, C, V and X0 of CORA's observer."""
    p = PUBLISHED["observer"]
    return LinearSystem(p["A"], W=Zonotope([0, 0], p["w_generator"])), p["C"], box(0.2), box(3, 3)
