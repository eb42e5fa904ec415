"""From the trees of `encoding` back to objects."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .controllers import decode_controller
from .sets import SET_DECODERS, decode_set, decode_union
from .systems import SYSTEM_DECODERS
from .tree import Node


def decode(node: Node) -> Any:
    decoder = _DECODERS.get(node["type"])
    return decoder(node) if decoder else decode_controller(node, decode)


_DECODERS: dict[str, Callable[[Node], Any]] = {
    **dict.fromkeys(SET_DECODERS, decode_set),
    **SYSTEM_DECODERS,
    "union": decode_union,
    "value": lambda n: n["value"],
    "list": lambda n: [decode(item) for item in n["items"]],
    "dict": lambda n: dict(zip(n["keys"], map(decode, n["items"]), strict=True)),
}
