"""Saving and loading sets, systems and controllers. docs/format.md describes the format."""

from .container import load, save

__all__ = ["load", "save"]
