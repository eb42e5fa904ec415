"""From objects to trees of dicts, lists, numbers, text and arrays."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...control import SetTheoreticMPC
from ...control.explicit import ExplicitFamily
from ...control.lifted_family import LiftedFamily
from ...matrix_sets import MatrixSet
from ...sets import ConstrainedZonotope, ConvexSet, Zonotope
from ...sets.forms import Generators, Lifted, Points
from ...systems import DataDrivenSystem, LinearSystem, Trajectory, UncertainSystem

Node = dict[str, Any]

PROBLEM_ARRAYS = ("setpoint", "Q", "R", "A", "B", "noise_center", "steady_input", "steady_error")
PROBLEM_PAIRS = ("state_rows", "input_rows", "state_box", "input_box")
TARGET_ARRAYS = ("H", "b", "tolerance", "reserve", "aim")
TUBE_FIELDS = ("K", "end_rows", "stage_room", "end_room", "nested")


def encode(obj: Any) -> Node:
    if isinstance(obj, ConvexSet):
        return _set(obj)
    if isinstance(obj, MatrixSet):
        if hasattr(obj, "_learnt_by"):
            return {"type": "models", "system": encode(obj._learnt_by)}
        return {"type": "matrix_set", "shape": obj.shape, "entries": _set(obj.flatten())}
    if isinstance(obj, Trajectory):
        return {"type": "trajectory", "x": obj.x, "u": obj.u, **_names(obj)}
    if isinstance(obj, UncertainSystem):
        return {**_system(obj), "W": _set(obj.W), **_names(obj)}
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


def _names(obj: Trajectory | UncertainSystem) -> Node:
    return {"state_names": obj.state_names, "input_names": obj.input_names}


def _set(region: ConvexSet) -> Node:
    form = region._form
    node: Node = {"noise": form.noise}
    if isinstance(region, Zonotope | ConstrainedZonotope):
        node |= {"type": "zonotope", "center": region.center, "generators": region.generators}
        if isinstance(region, ConstrainedZonotope):
            node |= {"type": "constrained_zonotope", "Ae": region.Ae, "be": region.be}
        return node
    if isinstance(form, Points):
        return node | {"type": "hull", "points": form.V, "rays": form.rays}
    if isinstance(form, Lifted | Generators):
        form = form.lifted
        node |= {"type": "projection", "center": form.center, "matrix": form.matrix}
        parts = ("A", "upper", "lower", "floor", "ceiling")
        return node | {name: getattr(form.program, name) for name in parts}
    rows = form.halfspaces
    return node | {"type": "halfspaces", "A": rows.A, "b": rows.b, "Ae": rows.Ae, "be": rows.be}


def _system(system: UncertainSystem) -> Node:
    if isinstance(system, LinearSystem):
        offset = system.offset if system._has_offset else None
        return {"type": "linear_system", "A": system.A, "B": system.B, "offset": offset}
    if not isinstance(system, DataDrivenSystem):
        models = encode(system.models)
        return {"type": "uncertain_system", "models": models, "offset": system._has_offset}
    return {
        "type": "data_driven_system",
        "models": system._models_name,
        "offset": system._has_offset,
        "x": np.concatenate([log.x for log in system.data]),
        "u": np.concatenate([log.u for log in system.data]),
        "lengths": np.array([(len(log.x), len(log.u)) for log in system.data]),
    }


def _controller(mpc: SetTheoreticMPC) -> Node:
    problem, family = mpc._problem, mpc._family
    node = {
        "type": "controller",
        "method": mpc.method,
        "system": encode(mpc.system),
        "X": _set(mpc.X),
        "U": _set(mpc.U),
        "K": mpc.K,
        **{name: getattr(problem, name) for name in PROBLEM_ARRAYS + PROBLEM_PAIRS},
    }
    if isinstance(family, LiftedFamily):
        tube = {name: getattr(family.tube, name) for name in TUBE_FIELDS}
        return node | {"terminal": _set(family.terminal), "tube": tube}
    assert isinstance(family, ExplicitFamily)
    return node | {
        "sets": [_set(region) for region in family.sets],
        "targets": [{name: getattr(t, name) for name in TARGET_ARRAYS} for t in family.targets],
        "zonotopes": [_set(pairs) for pairs in family.zonotopes],
        "terminal_index": family.terminal_index,
        "holds_by_zonotope": family.holds_by_zonotope,
        "simplified": family.simplified,
    }
