"""Inputs on which other set libraries went wrong, each in every disguise of its kind.

The expected answers were computed in exact arithmetic.
"""

import json
from pathlib import Path

import numpy as np
import pytest

from setreach import Polytope, Zonotope

CASES = json.loads((Path(__file__).parent / "hard_sets.json").read_text())
DISGUISES = {
    "plain": {},
    "shifted": {"shift": 1e6},
    "tiny": {"scale": 1e-6},
    "huge": {"scale": 1e6},
    "rotated": {"rotate": True},
    "rows": {"shuffle": True},
    "rotated rows": {"rotate": True, "shuffle": True},
    "tiny rotated rows": {"scale": 1e-6, "rotate": True, "shuffle": True},
    "huge rotated rows": {"scale": 1e6, "rotate": True, "shuffle": True},
    "shifted rotated rows": {"shift": 1e6, "rotate": True, "shuffle": True},
}


class Disguise:
    """The change of coordinates x -> scale Q x + shift, and a rewriting of the rows."""

    def __init__(self, dim, seed, scale=1.0, shift=0.0, rotate=False, shuffle=False):
        self.rng = np.random.default_rng(seed)
        self.Q = np.linalg.qr(self.rng.normal(size=(dim, dim)))[0] if rotate else np.eye(dim)
        self.scale, self.shift, self.shuffle = scale, np.full(dim, shift), shuffle
        self.plain = not (rotate or shuffle or shift or scale != 1)

    def points(self, x, shifts=1):
        return self.scale * np.asarray(x) @ self.Q.T + shifts * self.shift

    def repeated(self, count):
        return self.rng.permutation(np.tile(np.arange(count), 2 if self.shuffle else 1))

    def build(self, spec):
        if spec["type"] == "Zonotope":
            if self.plain:
                return Zonotope(spec["c"], spec["G"])
            G = self.scale * self.Q @ np.array(spec["G"])
            order = self.repeated(G.shape[1])
            return Zonotope(self.points(spec["c"]), G[:, order] * G.shape[1] / len(order))
        if "V" in spec:
            V = spec["V"] if self.plain else self.points(spec["V"])[self.repeated(len(spec["V"]))]
            return Polytope.from_vertices(V)
        if self.plain:
            return Polytope(spec["A"], spec["b"])
        A = np.array(spec["A"]) @ self.Q.T
        b = self.scale * np.array(spec["b"]) + A @ self.shift
        order = self.repeated(len(b))
        factors = 10 ** self.rng.uniform(-6, 6, len(order)) if self.shuffle else np.ones(len(order))
        return Polytope(A[order] * factors[:, None], b[order] * factors)


def assert_same_points(found, expected):
    assert found.shape == expected.shape
    # Far from the origin, the inputs themselves are rounded to the floating-point grid.
    allowed = 1e-6 * np.ptp(expected, axis=0) + 32 * np.spacing(np.abs(expected).max())
    close = (np.abs(found[:, None] - expected) <= allowed).all(axis=2)
    assert close.any(axis=0).all() and close.any(axis=1).all()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("disguise", DISGUISES)
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["id"])
def test_hard_case(case, disguise, seed):
    inputs, expected, op = case["inputs"], case["expected"], case["op"]
    spec = inputs["P"]
    dim = len(spec["c"]) if "c" in spec else len(spec.get("A", spec.get("V"))[0])
    change = Disguise(dim, seed, **DISGUISES[disguise])
    P = change.build(spec)
    Q = change.build(inputs["Q"]) if "Q" in inputs else None

    if op == "support":
        direction = change.Q @ inputs["direction"]
        value = change.scale * expected["value"] + direction @ change.shift
        allowed = 1e-9 * change.scale + 32 * np.spacing(change.shift[0])
        assert P.support(direction) == pytest.approx(value, rel=0, abs=allowed)
    elif op == "min_hrep":
        assert len(P.to_polytope().minimal().b) == expected["n_facets"]
    elif "value" in expected:
        answer = {
            "volume": lambda: str(P.volume()),
            "equals": lambda: P == Q,
            "contains_point": lambda: change.points(inputs["x"]) in P,
            "contains_set": lambda: P.contains(Q),
            "is_empty": P.is_empty,
            "is_bounded": P.is_bounded,
        }[op]()
        assert answer == expected["value"]
    else:
        result, shifts = {
            "vertices": lambda: (P, 1),
            "intersection": lambda: (P & Q, 1),
            "minkowski_sum": lambda: (P + Q, 2),
            "pontryagin_diff": lambda: (P - Q, 0),
            "linear_map": lambda: ((inputs["M"] @ change.Q.T) @ P, None),
        }[op]()
        assert result.is_empty() == ("empty" in expected)
        if result.is_empty():
            assert result.vertices().shape == (0, dim)
        elif shifts is None:
            moved = inputs["M"] @ change.Q.T @ change.shift
            assert_same_points(
                result.vertices(), change.scale * np.array(expected["vertices"]) + moved
            )
        else:
            assert_same_points(result.vertices(), change.points(expected["vertices"], shifts))
