"""From objects to trees of dicts, lists, numbers, text and arrays."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...control import Controller
from ...matrix_sets import MatrixSet
from ...reachability import SetSequence
from ...sets import ConvexSet, PolyUnion
from ...systems import ContinuousSystem, SetEstimator, Trajectory, UncertainSystem
from .controllers import encode_controller
from .sets import encode_set, encode_union
from .systems import (
    encode_continuous_system,
    encode_estimator,
    encode_matrix_set,
    encode_sequence,
    encode_system,
    encode_trajectory,
)
from .tree import Node


def encode(obj: Any) -> Node:
    if isinstance(obj, ConvexSet):
        return encode_set(obj)
    if isinstance(obj, PolyUnion):
        return encode_union(obj)
    if isinstance(obj, MatrixSet):
        return encode_matrix_set(obj)
    if isinstance(obj, Trajectory):
        return encode_trajectory(obj)
    if isinstance(obj, UncertainSystem):
        return encode_system(obj)
    if isinstance(obj, ContinuousSystem):
        return encode_continuous_system(obj)
    if isinstance(obj, SetEstimator):
        return encode_estimator(obj)
    if isinstance(obj, SetSequence) and all(isinstance(item, ConvexSet) for item in obj):
        return encode_sequence(obj)
    if isinstance(obj, Controller):
        return encode_controller(obj, encode)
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
