"""Objects as trees of dicts, lists, numbers, text and arrays, and back."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...control import Controller
from ...control.controller import SAVED_CONTROLLERS
from ...control.saved import Saved
from ...matrix_sets import MatrixSet, matrix_form_of, matrix_set_with
from ...numerics.arguments import as_count
from ...reachability.sequence import SetSequence, dimension_of, numbered, steps_of
from ...runtime import limits
from ...sets import ConvexSet, PolyUnion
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
from ...systems.input_output import arx_of, restored_system
from .sets import SET_DECODERS, Node, decode_set, encode_set


def encode(obj: Any) -> Node:
    """The tree of anything that can be saved."""
    match obj:
        case ConvexSet():
            return encode_set(obj)
        case PolyUnion():
            return {"type": "union", "dim": obj.dim, "parts": list(map(encode_set, obj.parts))}
        case MatrixSet():
            return _encode_matrix_set(obj)
        case Trajectory():
            return {"type": "trajectory", "x": obj.x, "u": obj.u, **_names(obj)}
        case InputOutputSystem():
            return _encode_input_output_system(obj)
        case UncertainSystem():
            return {**_encode_dynamics(obj), "W": encode(obj.W), **_names(obj)}
        case ContinuousSystem():
            offset = obj.offset if obj.offset.any() else None
            node = {"type": "continuous_system", "A": obj.A, "B": obj.B, "offset": offset}
            return node | {"W": encode(obj.W), **_names(obj)}
        case SetEstimator():
            parts = {name: encode(getattr(obj, name)) for name in ("system", "V", "estimate")}
            return {"type": "set_estimator", **parts, "C": obj.C, "order": obj.order}
        case SetSequence() if all(isinstance(item, ConvexSet) for item in obj):
            return _encode_sequence(obj)
        case Controller():
            return _encode_controller(obj)
        case np.ndarray() | np.generic() if obj.dtype.kind in "fiu":
            return {"type": "value", "value": np.asarray(obj) if obj.ndim else obj.item()}
        case None | str() | int() | float():
            return {"type": "value", "value": obj}
        case Sequence() if not isinstance(obj, bytes):
            return {"type": "list", "items": [encode(item) for item in obj]}
        case dict() if all(isinstance(key, str) for key in obj):
            return {"type": "dict", "keys": list(obj), "items": [encode(v) for v in obj.values()]}
    raise TypeError(
        f"A {type(obj).__name__} cannot be saved: call save(path, obj) with a set, a matrix set, a "
        "trajectory (such as run.to_trajectory()), a system, a controller or a real array, or with "
        "lists and text-keyed dicts of these."
    )


def decode(node: Node) -> Any:
    """The object of a tree. Its constructor checks the values, since the file may be damaged."""
    match node["type"]:
        case kind if kind in SET_DECODERS:
            return decode_set(node)
        case "union":
            dim = as_count(node["dim"], "dim", 1)
            limits.require("entries", dim, "This union", "save a smaller one")
            return PolyUnion([decode_set(part) for part in node["parts"]], dim)
        case "matrix_set":
            rows, columns = node["shape"]
            entries = decode_set(node["entries"])
            if entries.dim != rows * columns:
                raise ValueError("a matrix set has the wrong shape")
            return matrix_set_with(entries, (rows, columns))
        case "models":
            return decode(node["system"]).models
        case "trajectory":
            return Trajectory(node["x"], node["u"], **_saved_names(node))
        case "linear_system" | "continuous_system":
            plant = LinearSystem if node["type"] == "linear_system" else ContinuousSystem
            W = decode_set(node["W"])
            return plant(node["A"], node["B"], W, node["offset"], **_saved_names(node))
        case "uncertain_system":
            W = decode_set(node["W"])
            system = UncertainSystem(decode(node["models"]), W, offset=node["offset"])
            name_signals(system, node["state_names"], node["input_names"])
            return system
        case "data_driven_system":
            return _decode_data_driven_system(node)
        case "input_output_system":
            return _decode_input_output_system(node)
        case "set_estimator":
            V = decode_set(node["V"])
            estimate = decode_set(node["estimate"])
            return SetEstimator(decode(node["system"]), node["C"], V, estimate, node["order"])
        case "set_sequence":
            options = {key: node[key] for key in ("dt", "backward", "state_names")}
            sets = SetSequence(map(decode_set, node["items"]), **options)
            return numbered(sets, range(node["first"], node["first"], node["stride"]))
        case "value":
            return node["value"]
        case "list":
            return [decode(item) for item in node["items"]]
        case "dict":
            return dict(zip(node["keys"], map(decode, node["items"]), strict=True))
    return _decode_controller(node)


def _encode_matrix_set(matrices: MatrixSet) -> Node:
    learner = matrix_form_of(matrices).learnt_by
    if learner is not None:
        return {"type": "models", "system": encode(learner)}
    try:
        entries = encode_set(matrices.flatten())
    except TypeError as error:
        raise TypeError(
            f"This model set cannot be saved, since a saved file holds no code. {error} Python's "
            "pickle can store it as it is."
        ) from None
    return {"type": "matrix_set", "shape": matrices.shape, "entries": entries}


def _encode_sequence(sets: SetSequence) -> Node:
    if sets:
        dimension_of(sets)  # a list that would not load must not be saved
    # The sets share their numbers or are not yet written out, so the list may be far larger in a
    # file than in memory. It is refused as soon as that shows.
    items = []
    entries = 0
    for region in sets:
        items.append(encode_set(region))
        entries += _entries(items[-1])
        limits.require("entries", entries, "Saving these sets", "save a slice, such as sets[::10]")
    steps = steps_of(sets)
    node = {"type": "set_sequence", "dt": sets.dt, "backward": sets.backward}
    node |= {"first": steps.start, "stride": steps.step}
    return node | {"state_names": sets.state_names, "items": items}


def _entries(tree: Any) -> int:
    if isinstance(tree, dict | list):
        return sum(map(_entries, tree.values() if isinstance(tree, dict) else tree))
    return int(getattr(tree, "size", 0))


def _names(obj: Trajectory | UncertainSystem | ContinuousSystem) -> Node:
    return {"state_names": obj.state_names, "input_names": obj.input_names}


def _saved_names(node: Node) -> Node:
    return {key: node[key] for key in ("state_names", "input_names")}


def _encode_dynamics(system: UncertainSystem) -> Node:
    dynamics = dynamics_of(system)
    if isinstance(system, LinearSystem):
        offset = system.offset if dynamics.has_offset else None
        return {"type": "linear_system", "A": system.A, "B": system.B, "offset": offset}
    if not isinstance(system, DataDrivenSystem):
        models = encode(system.models)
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
    arx = arx_of(system)
    return {
        "type": "input_output_system",
        **{name: getattr(system, name) for name in ("every", "lags", "delay", "coverage")},
        "predictor": arx.coefficients,
        "error": encode_set(system.error),
        "table": arx.table,
        "measured": list(arx.measured),
        **_encode_logs(system.data),
        **_names(system.data[0]),
    }


def _encode_logs(logs: Sequence[Trajectory]) -> Node:
    return {
        "x": np.concatenate([log.x for log in logs]),
        "u": np.concatenate([log.u for log in logs]),
        "lengths": np.array([(len(log.x), len(log.u)) for log in logs]),
    }


def _decode_logs(node: Node) -> list[Trajectory]:
    names = tuple(node["state_names"]), tuple(node["input_names"])
    ends = np.cumsum(node["lengths"], axis=0)[:-1]
    pairs = zip(np.split(node["x"], ends[:, 0]), np.split(node["u"], ends[:, 1]), strict=True)
    return [trajectory_of(x, u, names) for x, u in pairs]


def _decode_data_driven_system(node: Node) -> DataDrivenSystem:
    W = decode_set(node["W"])
    system = DataDrivenSystem(_decode_logs(node), W, models=node["models"], offset=node["offset"])
    if "V" in node:  # W has the sensor noise in it already
        note_sensor_noise(system, decode_set(node["process_noise"]), decode_set(node["V"]))
    return system


def _decode_input_output_system(node: Node) -> InputOutputSystem:
    # Nothing is fitted on loading, so nothing else would notice a damaged log.
    logs = [Trajectory(log.x, log.u, **_saved_names(node)) for log in _decode_logs(node)]
    counts = node["every"], node["lags"], node["delay"]
    error = decode_set(node["error"])
    fit = node["predictor"], error, node["coverage"], node["table"]
    return restored_system(logs, counts, *fit, node.get("measured", ()))


def _encode_controller(controller: Controller) -> Node:
    """Lists, dicts, arrays and plain values stay bare. Sets and systems go through `encode`."""
    if controller.saved_as is None:
        raise TypeError(
            f"A {type(controller).__name__} cannot be saved yet: give its class a name in "
            "saved_as, and the methods to_saved and from_saved."
        )

    def tree(value: Any) -> Any:
        if isinstance(value, dict):
            if not all(isinstance(key, str) and key not in ("type", "array") for key in value):
                raise TypeError('to_saved must name its values by text, but not "type" or "array".')
            return {key: tree(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [tree(item) for item in value]
        if isinstance(value, np.ndarray) and value.dtype.kind in "fiu":
            return value
        node = encode(value.item() if isinstance(value, np.generic) else value)
        return node["value"] if node["type"] == "value" else node

    return {"type": controller.saved_as, **tree(controller.to_saved())}


def _decode_controller(node: Node) -> Controller:
    """Each class names its own values, and checks them on loading."""
    if node["type"] not in SAVED_CONTROLLERS:
        raise ValueError(f"unknown type {node['type']!r}; if it is your class, import it first")

    def value(tree: Any) -> Any:
        if isinstance(tree, dict):
            return decode(tree) if "type" in tree else {key: value(tree[key]) for key in tree}
        return [value(item) for item in tree] if isinstance(tree, list) else tree

    values = {key: value(node[key]) for key in node if key != "type"}
    return SAVED_CONTROLLERS[node["type"]].from_saved(Saved(values, node["type"]))
