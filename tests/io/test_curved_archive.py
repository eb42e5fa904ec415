"""Curved sets and unions in saved files."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest

from setreach import (
    DataError,
    Ellipsoid,
    LinearSystem,
    Polytope,
    PolyUnion,
    SetTheoreticMPC,
    Zonotope,
    load,
    save,
)

SAVED = Path(__file__).parent / "saved_v2" / "curved_sets_and_unions.npz"
POINTS = np.random.default_rng(0).uniform(-2.5, 2.5, (60, 3))


def examples():
    E, F = Ellipsoid([0.5, 0], [[4, 1], [1, 2]]), Ellipsoid([0, 0], [[0.5, 0], [0, 0.1]])
    P, Z = Polytope.box([0, -1], [3, 1]), Zonotope([0, 0], [[0.2, 0.1], [0, 0.3]])
    return {
        "ellipsoid": E,
        "flat": Ellipsoid([0, 0], [[1, 1], [1, 1]]),
        "point": Ellipsoid([1], [[0]]),
        "sum": F + Z,
        "hull": F.convex_hull(P),
        "product": E * P[0],
        "difference": E - F,
        "its shadow": (E - F)[0],
        "quadrics": E & P,
        "image": (E & P)[1],
        "intersection": (F + Z) & P,
        "erosion": (E + F) - Z,
        "preimage": (E + F).slice([0], [1]),
        "union": P.difference(Z) | Z,
        "empty union": PolyUnion([], 2),
    }


@pytest.mark.parametrize("source", ["fresh", "kept", "pickle"])
def test_every_kind_comes_back(source, tmp_path):
    originals = examples()
    save(tmp_path / "sets.npz", originals)
    loaded = load(tmp_path / "sets.npz" if source == "fresh" else SAVED)
    loaded = pickle.loads(pickle.dumps(loaded)) if source == "pickle" else loaded
    for name, original in originals.items():
        points = POINTS[:, : original.dim]
        assert type(loaded[name]) is type(original) and repr(loaded[name]) == repr(original)
        assert (loaded[name].contains(points) == original.contains(points)).all(), name
    assert loaded["flat"] == originals["flat"] and loaded["union"] == originals["union"]


def test_a_controller_with_an_ellipsoid_as_w(tmp_path):
    plant = LinearSystem([[0.8, -0.2], [0.2, 1]], [[0.13], [0.01]], Ellipsoid.ball([0, 0], 0.005))
    mpc = SetTheoreticMPC(plant, Polytope.box(-2, [2, 2]), Polytope.box(-3, [3]), horizon=3)
    save(tmp_path / "mpc.npz", mpc)
    loaded = load(tmp_path / "mpc.npz")
    assert plant.W == loaded.system.W and loaded([0.02, 0.01]) == mpc([0.02, 0.01])


@pytest.mark.parametrize(
    ("name", "field", "value"),
    [
        ("ellipsoid", "generators", [[1.0]]),
        ("difference", "axes", [0.5, 2.0]),
        ("quadrics", "offsets", [1.0]),
        ("sum", "parts", []),
        ("sum", "operation", "xor"),
        ("image", "matrix", [[1.0]]),
        ("union", "dim", 3),
    ],
)
def test_damage_is_reported(name, field, value, tmp_path):
    path = tmp_path / "set.npz"
    save(path, examples()[name])
    with np.load(path) as archive:
        members = dict(archive)
    tree = json.loads(members["tree"].tobytes()) | {field: value}
    np.savez(path, **members | {"tree": np.frombuffer(json.dumps(tree).encode(), np.uint8)})
    with pytest.raises(DataError, match=r"set\.npz"):
        load(path)
