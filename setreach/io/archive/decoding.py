"""From the trees of `encoding` back to objects."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ...control import SetTheoreticMPC
from ...control.explicit import ExplicitFamily, Target
from ...control.lifted_family import LiftedFamily
from ...control.problem import Family, Problem
from ...control.tube import Tube
from .encoding import PROBLEM_ARRAYS, PROBLEM_PAIRS, TARGET_ARRAYS, TUBE_FIELDS
from .sets import SET_DECODERS, decode_set
from .systems import SYSTEM_DECODERS
from .tree import Node


def decode(node: Node) -> Any:
    return _DECODERS[node["type"]](node)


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
    **dict.fromkeys(SET_DECODERS, decode_set),
    **SYSTEM_DECODERS,
    "controller": _controller,
    "value": lambda n: n["value"],
    "list": lambda n: [decode(item) for item in n["items"]],
    "dict": lambda n: dict(zip(n["keys"], map(decode, n["items"]), strict=True)),
}
