"""Controllers as trees, and back. Each class names its own values, and checks them on loading."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ...control import Controller
from ...control.controller import SAVED_CONTROLLERS
from ...control.saved import Saved
from .tree import Node


def encode_controller(controller: Controller, encode: Callable[[Any], Node]) -> Node:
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


def decode_controller(node: Node, decode: Callable[[Node], Any]) -> Controller:
    if node["type"] not in SAVED_CONTROLLERS:
        raise ValueError(f"unknown type {node['type']!r}; if it is your class, import it first")

    def value(tree: Any) -> Any:
        if isinstance(tree, dict):
            return decode(tree) if "type" in tree else {key: value(tree[key]) for key in tree}
        return [value(item) for item in tree] if isinstance(tree, list) else tree

    values = {key: value(node[key]) for key in node if key != "type"}
    return SAVED_CONTROLLERS[node["type"]].from_saved(Saved(values, node["type"]))
