"""Matrix sets, trajectories and systems as trees, and back."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...matrix_sets import MatrixSet, matrix_form_of, matrix_set_with
from ...numerics import limits
from ...reachability.sequence import SetSequence, dimension_of, numbered, steps_of
from ...systems import (
    ContinuousSystem,
    DataDrivenSystem,
    InputOutputSystem,
    LinearSystem,
    SetEstimator,
    Trajectory,
    UncertainSystem,
    dynamics_of,
    name_signals,
    trajectory_of,
)
from ...systems.data_driven import note_sensor_noise
from ...systems.input_output import learnt_arrays, restored_system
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
    if isinstance(system, InputOutputSystem):
        return _encode_input_output_system(system)
    return {**_dynamics(system), "W": encode_set(system.W), **_encode_names(system)}


def encode_continuous_system(system: ContinuousSystem) -> Node:
    offset = system.offset if system.offset.any() else None
    node = {"type": "continuous_system", "A": system.A, "B": system.B, "offset": offset}
    return node | {"W": encode_set(system.W), **_encode_names(system)}


def encode_estimator(estimator: SetEstimator) -> Node:
    sets = {"V": encode_set(estimator.V), "estimate": encode_set(estimator.estimate)}
    node = {"type": "set_estimator", "system": encode_system(estimator.system), **sets}
    return node | {"C": estimator.C, "order": estimator.order}


def encode_sequence(sets: SetSequence) -> Node:
    steps = steps_of(sets)
    node = {"type": "set_sequence", "dt": sets.dt, "backward": sets.backward}
    node |= {"first": steps.start, "stride": steps.step}
    if sets:
        dimension_of(sets)  # a list that would not load must not be saved
    return node | {"state_names": sets.state_names, "items": _encode_each(sets)}


def _encode_each(sets: SetSequence) -> list[Node]:
    """The sets of a list share their numbers or are not yet written out, so it may be far larger
    in a file than in memory. It is refused as soon as that shows."""
    nodes, entries = [], 0
    for region in sets:
        nodes.append(encode_set(region))
        entries += _entries(nodes[-1])
        limits.require("entries", entries, "Saving these sets", "save a slice, such as sets[::10]")
    return nodes


def _entries(tree: Any) -> int:
    if isinstance(tree, dict | list):
        return sum(map(_entries, tree.values() if isinstance(tree, dict) else tree))
    return int(getattr(tree, "size", 0))


def decode_system(node: Node) -> Any:
    """The system, matrix set or trajectory that the node describes."""
    return SYSTEM_DECODERS[node["type"]](node)


def _encode_names(obj: Trajectory | UncertainSystem | ContinuousSystem) -> Node:
    return {"state_names": obj.state_names, "input_names": obj.input_names}


def _dynamics(system: UncertainSystem) -> Node:
    dynamics = dynamics_of(system)
    if isinstance(system, LinearSystem):
        offset = system.offset if dynamics.has_offset else None
        return {"type": "linear_system", "A": system.A, "B": system.B, "offset": offset}
    if not isinstance(system, DataDrivenSystem):
        models = encode_matrix_set(system.models)
        return {"type": "uncertain_system", "models": models, "offset": dynamics.has_offset}
    sensors = {}
    if system.V is not None:
        sensors = {"V": encode_set(system.V), "process_noise": encode_set(system.process_noise)}
    return {
        "type": "data_driven_system",
        "models": dynamics.learnt_as,
        "offset": dynamics.has_offset,
        **_encode_logs(system.data),
        **sensors,
    }


def _encode_input_output_system(system: InputOutputSystem) -> Node:
    predictor, table = learnt_arrays(system)
    return {
        "type": "input_output_system",
        **{name: getattr(system, name) for name in ("every", "lags", "delay", "coverage")},
        "predictor": predictor,
        "error": encode_set(system.error),
        "table": table,
        **_encode_logs(system.data),
        **_encode_names(system.data[0]),
    }


def _encode_logs(logs: Sequence[Trajectory]) -> Node:
    return {
        "x": np.concatenate([log.x for log in logs]),
        "u": np.concatenate([log.u for log in logs]),
        "lengths": np.array([(len(log.x), len(log.u)) for log in logs]),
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


def _logs(node: Node) -> list[Trajectory]:
    names = tuple(node["state_names"]), tuple(node["input_names"])
    ends = np.cumsum(node["lengths"], axis=0)[:-1]
    pairs = zip(np.split(node["x"], ends[:, 0]), np.split(node["u"], ends[:, 1]), strict=True)
    return [trajectory_of(x, u, names) for x, u in pairs]


def _data_driven_system(node: Node) -> DataDrivenSystem:
    W = decode_set(node["W"])
    system = DataDrivenSystem(_logs(node), W, models=node["models"], offset=node["offset"])
    if "V" in node:  # W has the sensor noise in it already
        note_sensor_noise(system, decode_set(node["process_noise"]), decode_set(node["V"]))
    return system


def _input_output_system(node: Node) -> InputOutputSystem:
    # Nothing is fitted on loading, so nothing else would notice a damaged log.
    logs = [_trajectory({**node, "x": log.x, "u": log.u}) for log in _logs(node)]
    counts = node["every"], node["lags"], node["delay"]
    error = decode_set(node["error"])
    return restored_system(logs, counts, node["predictor"], error, node["coverage"], node["table"])


def _continuous_system(node: Node) -> ContinuousSystem:
    names = {key: node[key] for key in ("state_names", "input_names")}
    return ContinuousSystem(node["A"], node["B"], decode_set(node["W"]), node["offset"], **names)


def _estimator(node: Node) -> SetEstimator:
    V, estimate = decode_set(node["V"]), decode_set(node["estimate"])
    return SetEstimator(decode_system(node["system"]), node["C"], V, estimate, node["order"])


def _sequence(node: Node) -> SetSequence:
    options = {key: node[key] for key in ("dt", "backward", "state_names")}
    sets = SetSequence(map(decode_set, node["items"]), **options)
    return numbered(sets, range(node["first"], node["first"], node["stride"]))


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
    "input_output_system": _input_output_system,
    "continuous_system": _continuous_system,
    "set_estimator": _estimator,
    "set_sequence": _sequence,
}
