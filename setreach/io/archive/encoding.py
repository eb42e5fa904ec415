"""From objects to trees of dicts, lists, numbers, text and arrays."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...control import SetTheoreticMPC
from ...control.explicit import ExplicitFamily
from ...control.lifted_family import LiftedFamily
from ...matrix_sets import MatrixSet
from ...sets import ConvexSet
from ...systems import Trajectory, UncertainSystem
from .sets import encode_set
from .systems import encode_matrix_set, encode_system, encode_trajectory
from .tree import Node

PROBLEM_ARRAYS = ("setpoint", "Q", "R", "A", "B", "noise_center", "steady_input", "steady_error")
PROBLEM_PAIRS = ("state_rows", "input_rows", "state_box", "input_box")
TARGET_ARRAYS = ("H", "b", "tolerance", "reserve", "aim")
TUBE_FIELDS = ("K", "end_rows", "stage_room", "end_room", "nested")


def encode(obj: Any) -> Node:
    if isinstance(obj, ConvexSet):
        return encode_set(obj)
    if isinstance(obj, MatrixSet):
        return encode_matrix_set(obj)
    if isinstance(obj, Trajectory):
        return encode_trajectory(obj)
    if isinstance(obj, UncertainSystem):
        return encode_system(obj)
    if isinstance(obj, SetTheoreticMPC):
        return _controller(obj)
    if isinstance(obj, np.ndarray | np.generic) and obj.dtype.kind in "fiu":
        return {"type": "value", "value": np.asarray(obj) if obj.ndim else obj.item()}
    if obj is None or isinstance(obj, str | int | float):
        return {"type": "value", "value": obj}
    if isinstance(obj, Sequence) and not isinstance(obj, bytes):
        return {"type": "list", "items": [encode(item) for item in obj]}
    if isinstance(obj, dict) and all(isinstance(key, str) for key in obj):
        return {"type": "dict", "keys": list(obj), "items": [encode(v) for v in obj.values()]}
    raise TypeError(
        f"A {type(obj).__name__} cannot be saved: call save(path, obj) with a set, a matrix set, a "
        "trajectory (such as run.to_trajectory()), a system, a controller or a real array, or with "
        "lists and text-keyed dicts of these."
    )


def _controller(mpc: SetTheoreticMPC) -> Node:
    problem, family = mpc._problem, mpc._family
    node = {
        "type": "controller",
        "method": mpc.method,
        "system": encode(mpc.system),
        "X": encode_set(mpc.X),
        "U": encode_set(mpc.U),
        "K": mpc.K,
        **{name: getattr(problem, name) for name in PROBLEM_ARRAYS + PROBLEM_PAIRS},
    }
    if isinstance(family, LiftedFamily):
        tube = {name: getattr(family.tube, name) for name in TUBE_FIELDS}
        return node | {"terminal": encode_set(family.terminal), "tube": tube}
    assert isinstance(family, ExplicitFamily)
    return node | {
        "sets": [encode_set(region) for region in family.sets],
        "targets": [{name: getattr(t, name) for name in TARGET_ARRAYS} for t in family.targets],
        "zonotopes": [encode_set(pairs) for pairs in family.zonotopes],
        "terminal_index": family.terminal_index,
        "holds_by_zonotope": family.holds_by_zonotope,
        "simplified": family.simplified,
    }
