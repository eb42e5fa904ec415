"""Matrix sets, trajectories and systems as trees, and back."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ...matrix_sets import MatrixSet, matrix_form_of, matrix_set_with
from ...systems import (
    DataDrivenSystem,
    LinearSystem,
    Trajectory,
    UncertainSystem,
    dynamics_of,
    name_signals,
    trajectory_of,
)
from .sets import decode_set, encode_set
from .tree import Node


def encode_matrix_set(matrices: MatrixSet) -> Node:
    learner = matrix_form_of(matrices).learnt_by
    if learner is not None:
        return {"type": "models", "system": encode_system(learner)}
    try:
        entries = encode_set(matrices.flatten())
    except TypeError as error:
        raise TypeError(
            f"This model set cannot be saved, since a saved file holds no code. {error} Python's "
            "pickle can store it as it is."
        ) from None
    return {"type": "matrix_set", "shape": matrices.shape, "entries": entries}


def encode_trajectory(log: Trajectory) -> Node:
    return {"type": "trajectory", "x": log.x, "u": log.u, **_encode_names(log)}


def encode_system(system: UncertainSystem) -> Node:
    return {**_dynamics(system), "W": encode_set(system.W), **_encode_names(system)}


def decode_system(node: Node) -> Any:
    """The system, matrix set or trajectory that the node describes."""
    return SYSTEM_DECODERS[node["type"]](node)


def _encode_names(obj: Trajectory | UncertainSystem) -> Node:
    return {"state_names": obj.state_names, "input_names": obj.input_names}


def _dynamics(system: UncertainSystem) -> Node:
    dynamics = dynamics_of(system)
    if isinstance(system, LinearSystem):
        offset = system.offset if dynamics.has_offset else None
        return {"type": "linear_system", "A": system.A, "B": system.B, "offset": offset}
    if not isinstance(system, DataDrivenSystem):
        models = encode_matrix_set(system.models)
        return {"type": "uncertain_system", "models": models, "offset": dynamics.has_offset}
    return {
        "type": "data_driven_system",
        "models": dynamics.learnt_as,
        "offset": dynamics.has_offset,
        "x": np.concatenate([log.x for log in system.data]),
        "u": np.concatenate([log.u for log in system.data]),
        "lengths": np.array([(len(log.x), len(log.u)) for log in system.data]),
    }


def _named(system: UncertainSystem, node: Node) -> UncertainSystem:
    name_signals(system, node["state_names"], node["input_names"])
    return system


def _trajectory(node: Node) -> Trajectory:
    states, inputs = node["state_names"], node["input_names"]
    return Trajectory(node["x"], node["u"], state_names=states, input_names=inputs)


def _matrix_set(node: Node) -> MatrixSet:
    rows, columns = node["shape"]
    entries = decode_set(node["entries"])
    if entries.dim != rows * columns:
        raise ValueError("a matrix set has the wrong shape")
    return matrix_set_with(entries, (rows, columns))


def _data_driven_system(node: Node) -> DataDrivenSystem:
    names = tuple(node["state_names"]), tuple(node["input_names"])
    ends = np.cumsum(node["lengths"], axis=0)[:-1]
    pairs = zip(np.split(node["x"], ends[:, 0]), np.split(node["u"], ends[:, 1]), strict=True)
    logs = [trajectory_of(x, u, names) for x, u in pairs]
    return DataDrivenSystem(
        logs, decode_set(node["W"]), models=node["models"], offset=node["offset"]
    )


SYSTEM_DECODERS: dict[str, Callable[[Node], Any]] = {
    "matrix_set": _matrix_set,
    "models": lambda n: decode_system(n["system"]).models,
    "trajectory": _trajectory,
    "linear_system": lambda n: _named(
        LinearSystem(n["A"], n["B"], decode_set(n["W"]), n["offset"]), n
    ),
    "uncertain_system": lambda n: _named(
        UncertainSystem(decode_system(n["models"]), decode_set(n["W"]), offset=n["offset"]), n
    ),
    "data_driven_system": _data_driven_system,
}
