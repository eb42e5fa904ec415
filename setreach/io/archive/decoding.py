"""From the trees of `encoding` back to objects."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from ...control import SetTheoreticMPC
from ...control.explicit import ExplicitFamily, Target
from ...control.lifted_family import LiftedFamily
from ...control.problem import Family, Problem
from ...control.tube import Tube
from ...matrix_sets import MatrixSet
from ...numerics.program import Program
from ...sets import ConstrainedZonotope, ConvexSet, Polytope, Zonotope
from ...sets.forms import Lifted
from ...systems import DataDrivenSystem, LinearSystem, Trajectory, UncertainSystem
from .encoding import PROBLEM_ARRAYS, PROBLEM_PAIRS, TARGET_ARRAYS, TUBE_FIELDS, Node

_System = TypeVar("_System", bound=UncertainSystem)


def decode(node: Node) -> Any:
    made = _DECODERS[node["type"]](node)
    if isinstance(made, ConvexSet):
        made._form.noise = float(node["noise"])
    return made


def _names(node: Node) -> tuple[tuple[str, ...], tuple[str, ...]]:
    return tuple(node["state_names"]), tuple(node["input_names"])


def _named(system: _System, node: Node) -> _System:
    states, inputs = _names(node)
    system._assign(state_names=states, input_names=inputs)
    return system


def _projection(node: Node) -> Polytope:
    program = Program(node["A"], node["upper"], node["lower"], node["floor"], node["ceiling"])
    return Polytope._of(Lifted(node["center"], node["matrix"], program, node["noise"]))


def _matrix_set(node: Node) -> MatrixSet:
    rows, columns = node["shape"]
    entries = decode(node["entries"])
    if entries.dim != rows * columns:
        raise ValueError("a matrix set has the wrong shape")
    return MatrixSet._of(entries, (rows, columns))


def _data_driven_system(node: Node) -> DataDrivenSystem:
    names, ends = _names(node), np.cumsum(node["lengths"], axis=0)[:-1]
    pairs = zip(np.split(node["x"], ends[:, 0]), np.split(node["u"], ends[:, 1]), strict=True)
    logs = [Trajectory._of(x, u, names) for x, u in pairs]
    return DataDrivenSystem(logs, decode(node["W"]), models=node["models"], offset=node["offset"])


def _explicit_family(problem: Problem, node: Node) -> ExplicitFamily:
    targets: list[Target] = []
    for fields in node["targets"]:
        repeats = targets and all(fields[k] is getattr(targets[-1], k) for k in TARGET_ARRAYS)
        targets.append(targets[-1] if repeats else Target(problem, **fields))
    return ExplicitFamily(
        [decode(region) for region in node["sets"]],
        targets,
        node["terminal_index"],
        zonotopes=[decode(pairs) for pairs in node["zonotopes"]],
        simplified=node["simplified"],
        holds_by_zonotope=node["holds_by_zonotope"],
    )


def _controller(node: Node) -> SetTheoreticMPC:
    fields = {name: decode(node[name]) for name in ("system", "X", "U")}
    fields |= {name: node[name] for name in PROBLEM_ARRAYS}
    fields |= {name: (node[name][0], node[name][1]) for name in PROBLEM_PAIRS}
    problem = Problem(**fields)
    family: Family
    if node["method"] == "lifted":
        tube = Tube(*(node["tube"][name] for name in TUBE_FIELDS))
        family = LiftedFamily(problem, decode(node["terminal"]), tube)
    else:
        family = _explicit_family(problem, node)
    mpc = object.__new__(SetTheoreticMPC)
    mpc._adopt(problem, family, node["method"], node["K"])
    return mpc


_DECODERS: dict[str, Callable[[Node], Any]] = {
    "zonotope": lambda n: Zonotope(n["center"], n["generators"]),
    "constrained_zonotope": lambda n: ConstrainedZonotope(
        n["center"], n["generators"], n["Ae"], n["be"]
    ),
    "halfspaces": lambda n: Polytope(n["A"], n["b"], n["Ae"], n["be"]),
    "hull": lambda n: Polytope.from_vertices(n["points"], n["rays"]),
    "projection": _projection,
    "matrix_set": _matrix_set,
    "models": lambda n: decode(n["system"]).models,
    "trajectory": lambda n: Trajectory(
        n["x"], n["u"], state_names=n["state_names"], input_names=n["input_names"]
    ),
    "linear_system": lambda n: _named(LinearSystem(n["A"], n["B"], decode(n["W"]), n["offset"]), n),
    "uncertain_system": lambda n: _named(
        UncertainSystem(decode(n["models"]), decode(n["W"]), offset=n["offset"]), n
    ),
    "data_driven_system": _data_driven_system,
    "controller": _controller,
    "value": lambda n: n["value"],
    "list": lambda n: [decode(item) for item in n["items"]],
    "dict": lambda n: dict(zip(n["keys"], map(decode, n["items"]), strict=True)),
}
