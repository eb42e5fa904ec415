"""The tree that a file holds: dicts, lists, numbers, text and arrays."""

from typing import Any

Node = dict[str, Any]
