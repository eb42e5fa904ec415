"""Measuring a MAT-file before a library unpacks it.

The libraries allocate whatever a header claims, and their compiled parts trust its type codes. So
the headers are walked first, in constant memory.
"""

from __future__ import annotations

import math
import os
import struct
import zlib
from pathlib import Path
from typing import Any, BinaryIO

from ..guards import NUMBER_BYTES, require_size
from . import level5

_ARRAY_BYTES = 128  # what Python takes for an array, however small
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CONTAINERS = {level5.CELL, level5.STRUCT, level5.OBJECT, level5.FUNCTION, level5.OPAQUE}


def survey_level4(path: Path, order: str) -> None:
    """Check the size and the structure of a file of version 4."""
    with path.open("rb") as file:
        total, end = 0, path.stat().st_size
        while header := file.read(20):
            code, rows, columns, is_complex, name_bytes = struct.unpack(f"{order}5I", header)
            count = rows * columns * (2 if is_complex else 1)
            number_bytes = (8, 4, 4, 2, 2, 1)[code // 10 % 10]
            if file.seek(name_bytes + count * number_bytes, os.SEEK_CUR) > end:
                raise ValueError("it ends within a variable")
            total += _ARRAY_BYTES + NUMBER_BYTES * count
            require_size(path, total)


def survey_level5(path: Path, order: str, objects_at: int) -> None:
    """Check the size and the structure of a file of versions 5 to 7."""
    with path.open("rb") as file:
        variables, start, end = [], level5.HEADER_BYTES, path.stat().st_size
        while start < end:
            file.seek(start)
            kind, size = struct.unpack(f"{order}II", file.read(8))
            if start + 8 + size > end:
                raise ValueError("it ends within a variable")
            variables.append((start, kind == level5.COMPRESSED))
            start += 8 + size
        # The outer sizes alone refuse most large files, at no cost.
        claimed = (_Stream(file, *variable).read(8) for variable in variables)
        require_size(path, sum(struct.unpack(f"{order}II", tag)[1] for tag in claimed))
        walk = _Walk(path, order)
        for start, is_compressed in variables:
            walk.variable(_Stream(file, start, is_compressed), holds_objects=start == objects_at)


def survey_hdf5(path: Path, h5py: Any) -> None:
    """Check the size of a file of version 7.3."""
    total = 0

    def add(_: str, item: Any) -> None:
        nonlocal total
        total += _ARRAY_BYTES
        if isinstance(item, h5py.Dataset):
            if item.external or item.is_virtual:
                raise ValueError("it refers to other files")
            count = math.prod(map(int, item[()])) if _is_placeholder(item) else item.size or 0
            total += count * max(item.dtype.itemsize, NUMBER_BYTES)
        require_size(path, total)

    with h5py.File(path, "r") as file:
        file.visititems(add)


def _is_placeholder(dataset: Any) -> bool:
    """Whether a dataset holds just the shape of an array without content."""
    return bool(dataset.size <= 32 and dataset.attrs.get("MATLAB_empty", 0))


class _Stream:
    """The bytes of one variable, inflated as they are needed."""

    def __init__(self, file: BinaryIO, start: int, is_compressed: bool) -> None:
        file.seek(start + 8 if is_compressed else start)
        self.position = 0
        self._file, self._buffer = file, memoryview(b"")
        self._inflater = zlib.decompressobj() if is_compressed else None

    def read(self, count: int) -> bytes:
        data = b""
        while len(data) < count:
            data += self._take(count - len(data))
        return data

    def skip(self, count: int) -> None:
        while count > 0:
            count -= len(self._take(count))

    def _take(self, most: int) -> memoryview:
        while not self._buffer:
            inflater = self._inflater
            stored = (inflater and inflater.unconsumed_tail) or self._file.read(2**14)
            self._buffer = memoryview(inflater.decompress(stored, 2**16) if inflater else stored)
            if not self._buffer and (not stored or (inflater and inflater.eof)):
                raise ValueError("it ends within a variable")
        taken, self._buffer = self._buffer[:most], self._buffer[most:]
        self.position += len(taken)
        return taken


class _Walk:
    """Adds up what the arrays of a file take in memory. Doubles are often stored as bytes."""

    def __init__(self, path: Path, order: str) -> None:
        self._path, self._order, self._total = path, order, 0

    def variable(self, stream: _Stream, holds_objects: bool = False) -> None:
        kind, size, _ = self._tag(stream)
        if kind != level5.MATRIX:
            raise ValueError(f"a variable has the unknown type {kind}")
        self._matrix(stream, size, holds_objects)

    def _matrix(self, stream: _Stream, size: int, holds_objects: bool = False) -> None:
        self._add(_ARRAY_BYTES)
        if not size:
            return
        end = stream.position + size
        flags = self._integers(stream)[0]
        array_class, parts = flags & 0xFF, 2 if flags & level5.IS_COMPLEX else 1
        if not 1 <= array_class <= level5.OPAQUE:
            raise ValueError(f"an array has the unknown class {array_class}")
        count = 0 if array_class == level5.OPAQUE else math.prod(self._integers(stream))
        if array_class in _CONTAINERS and count > size:
            raise ValueError("a cell or struct array has more entries than bytes")
        if array_class == level5.SPARSE or holds_objects:
            self._add(0 if holds_objects else size)
        else:
            self._add(NUMBER_BYTES * count * parts)
        # The name and the data, with the two lists of indices that a sparse matrix has as well.
        needed = 0 if array_class in _CONTAINERS else 1 + parts + 2 * (array_class == level5.SPARSE)
        seen = 0
        while seen < needed or (array_class in _CONTAINERS and stream.position < end):
            if stream.position >= end:
                raise ValueError("an array lacks its data")
            kind, length, inline = self._tag(stream)
            following = stream.position + (0 if inline else length + -length % 8)
            if kind == level5.MATRIX and array_class in _CONTAINERS:
                self._matrix(stream, length)
            elif kind not in _PLAIN_TYPES or (not inline and stream.position + length > end):
                raise ValueError("an array has a damaged header")
            elif holds_objects and seen == 1:  # a MAT-file of its own, stored as bytes
                stream.skip(8)
                self.variable(stream)
            seen += 1
            if kind != level5.MATRIX:
                stream.skip(following - stream.position)

    def _tag(self, stream: _Stream) -> tuple[int, int, bytes]:
        """The type and the length of an element, and its data if they are packed into the tag."""
        tag = stream.read(8)
        kind, length = struct.unpack(f"{self._order}II", tag)
        return (kind & 0xFFFF, kind >> 16, tag[4:]) if kind >> 16 else (kind, length, b"")

    def _integers(self, stream: _Stream) -> tuple[int, ...]:
        _, length, inline = self._tag(stream)
        if not 4 <= length <= 256:
            raise ValueError("an array has a damaged header")
        data = inline or stream.read(length + -length % 8)
        return struct.unpack_from(f"{self._order}{length // 4}I", data)

    def _add(self, size: int) -> None:
        self._total += size
        require_size(self._path, self._total)
