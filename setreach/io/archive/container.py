"""The .npz file: a version, a JSON tree, and the arrays that the tree refers to."""

from __future__ import annotations

import json
import math
import zipfile
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from ...errors import DataError, DimensionError
from ...numerics.zeros import taken_literally
from ..guards import (
    NUMBER_BYTES,
    FilePath,
    as_path,
    npy_header,
    readable_file,
    replacing,
    reporting_damage,
    require_size,
    require_zip_size,
)
from .encoding import decode, encode

FORMAT_VERSION = 3
_VERSION_KEY = "setreach_version"
# About the memory that Python takes for an item of the tree, and for a set apart from its numbers.
_ITEM_BYTES = 100
_OBJECT_BYTES = 4_000


def save(path: FilePath, obj: Any) -> None:
    """Write a set, matrix set, trajectory, system or controller, or a list or dict of them.

    Real arrays, numbers, text and None may go along.
    The file is one .npz without pickles, under exactly the name given. It replaces an older file
    only once it is complete.
    """
    file = as_path(path)
    if file.suffix.lower() == ".mat":
        raise DataError(f"save writes .npz, not {file.name}: for MATLAB, use save_matlab.")
    arrays: dict[str, Any] = {}
    names: dict[int, str] = {}

    def set_aside(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        name = names.setdefault(id(value), f"a{len(names)}")
        arrays[name] = value
        return {"array": name}

    tree = json.dumps(encode(obj), default=set_aside).encode()
    arrays |= {_VERSION_KEY: np.array(FORMAT_VERSION), "tree": np.frombuffer(tree, np.uint8)}
    # A file that could not be loaded again must not replace one that can.
    require_size(file, sum(array.nbytes for array in arrays.values()))
    _require_room(file, lambda name: arrays[name].shape, arrays.__getitem__)
    with replacing(file) as stream:
        np.savez(stream, **arrays)


def load(path: FilePath) -> Any:
    """Read what `save` wrote. A controller comes back ready to use, with no offline phase."""
    file = readable_file(path)
    with (
        reporting_damage(file, "a file that setreach.save wrote"),
        zipfile.ZipFile(file) as archive,
    ):
        if f"{_VERSION_KEY}.npy" not in archive.namelist():
            raise DataError(
                f"{file} was not written by setreach.save: read logs with read_log or read_table, "
                "and MATLAB workspaces with load_matlab."
            )
        require_zip_size(file, archive)
        read = cache(partial(_read_array, archive))
        version = int(read(_VERSION_KEY))
        if not 1 <= version <= FORMAT_VERSION:
            raise DataError(
                f"{file} has format version {version}, but this release reads versions up to "
                f"{FORMAT_VERSION}: upgrade setreach."
            )
        _require_room(file, cache(partial(_read_shape, archive)), read)

        def put_back(node: dict[str, Any]) -> Any:
            return read(node["array"]) if node.keys() == {"array"} else node

        try:
            with taken_literally():
                return decode(json.loads(read("tree").tobytes(), object_hook=put_back))
        except (DataError, DimensionError) as error:
            raise ValueError(str(error)) from None  # reported as damage, with the file's name


def _require_room(
    file: Path, shape_of: Callable[[str], tuple[int, ...]], read: Callable[[str], Any]
) -> None:
    """Refuse a file whose objects pass the limit, before any is built or any array is read."""
    require_size(file, NUMBER_BYTES * math.prod(shape_of("tree")))
    tree = read("tree").tobytes()
    size = _ITEM_BYTES * sum(map(tree.count, b",[{"))
    require_size(file, size)

    def measure(node: dict[str, Any]) -> tuple[int, ...] | None:
        nonlocal size
        if node.keys() == {"array"}:
            size += _as_floats(shape_of(node["array"]))  # each set or system makes its own copy
            return shape_of(node["array"])
        if node.get("type", "value") != "value":
            size += _OBJECT_BYTES
        elif node.keys() == {"type", "value"} and isinstance(node["value"], tuple):
            size -= _as_floats(node["value"])  # a plain array is handed back as it is
        return None

    json.loads(tree, object_hook=measure)
    require_size(file, size)


def _as_floats(shape: tuple[int, ...]) -> int:
    """The bytes of an array of floats. One with no rows counts too, as it gives a set its axes."""
    return NUMBER_BYTES * math.prod(side or 1 for side in shape)


def _read_shape(archive: zipfile.ZipFile, name: str) -> tuple[int, ...]:
    member = archive.getinfo(f"{name}.npy")
    with archive.open(member) as stream:
        shape, dtype = npy_header(stream)
    fits = min(shape, default=0) >= 0 and math.prod(shape) * dtype.itemsize <= member.file_size
    if dtype.kind not in "fiu" or not fits:
        raise ValueError(f"the array {name} has a wrong header")
    return shape


def _read_array(archive: zipfile.ZipFile, name: str) -> Any:
    _read_shape(archive, name)
    with archive.open(f"{name}.npy") as stream:
        return npy.read_array(stream, allow_pickle=False)
