"""Measuring a MAT-file before a library unpacks it.

The libraries allocate whatever a header claims, and their compiled parts trust its type codes. So
the headers are walked first, in constant memory.
"""

from __future__ import annotations

import math
import os
import struct
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO

from ..guards import NUMBER_BYTES, require_size
from . import level5

_ARRAY_BYTES = 128  # what Python takes for an array, however small
_STRING_BYTES = 64  # and for the string that each row of a char array becomes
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
            is_text = code % 10 == 1
            total += _ARRAY_BYTES + NUMBER_BYTES * count + is_text * _row_bytes((rows, columns))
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
        # Each variable starts with its unpacked size, which refuses most large files at once.
        claimed = (_Stream(file, *variable).read(8) for variable in variables)
        require_size(path, sum(struct.unpack(f"{order}II", tag)[1] for tag in claimed))
        walk = _Walk(path, order)
        for start, is_compressed in variables:
            walk.variable(_Stream(file, start, is_compressed), holds_objects=start == objects_at)


def survey_hdf5(path: Path, h5py: Any) -> None:
    """Check the size of a file of version 7.3, and that all its data lie within it."""
    with h5py.File(path, "r") as file:
        _Hdf5Walk(path, h5py, file).visit(file)


def _row_bytes(shape: Sequence[int]) -> int:
    """What the rows of a char array take, even if they have no letters."""
    return _STRING_BYTES * math.prod([*shape[:1], *shape[2:]])


class _Hdf5Walk:
    """Adds up what a file of version 7.3 takes in memory, by following what the reader follows.

    Cells hold references to arrays, and the reader makes a new copy for each reference. So an
    array counts as often as it is referred to, though it is measured only once.
    """

    def __init__(self, path: Path, h5py: Any, file: Any) -> None:
        self._path, self._h5py, self._file, self._total = path, h5py, file, 0
        # The bytes of each item by its address in the file; None while it is being measured.
        self._sizes: dict[int, int | None] = {}

    def visit(self, item: Any) -> None:
        address = self._h5py.h5o.get_info(item.id).addr
        if address in self._sizes:
            if (size := self._sizes[address]) is None:
                raise ValueError("a cell or a struct holds itself")
            self._add(size)
            return
        self._sizes[address], before = None, self._total
        self._add(_ARRAY_BYTES)
        if isinstance(item, self._h5py.Dataset):
            self._dataset(item)
        else:
            self._group(item)
        self._sizes[address] = self._total - before

    def _group(self, group: Any) -> None:
        # Links are checked first, because merely looking one up opens the file that it names.
        if any(
            not isinstance(group.get(name, getlink=True), self._h5py.HardLink) for name in group
        ):
            raise ValueError("it holds links, which may lead to other files")
        for name in group:
            if name != "#refs#":  # the contents of all cells, which count where they are used
                self.visit(group[name])
        if isinstance(fields := group.attrs.get("MATLAB_fields"), self._h5py.Reference):
            self.visit(self._file[fields])

    def _dataset(self, dataset: Any) -> None:
        if dataset.external or dataset.is_virtual:
            raise ValueError("it refers to other files")
        # A compressed chunk is unpacked whole, however little of it the array uses.
        require_size(self._path, math.prod(dataset.chunks or ()) * dataset.dtype.itemsize)
        shape = (dataset.shape or ())[::-1]
        if len(shape) <= 2 and math.prod(shape) <= 32 and dataset.attrs.get("MATLAB_empty", 0):
            shape = tuple(map(int, dataset[()].flat))  # an empty array is stored as its shape
        if dataset.attrs.get("MATLAB_class") == b"char":
            self._add(_row_bytes(shape))
        if self._h5py.check_ref_dtype(dataset.dtype):
            require_size(self._path, self._total + _ARRAY_BYTES * math.prod(shape))
            for reference in filter(None, dataset[...].flat):
                self.visit(self._file[reference])
        else:
            self._add(math.prod(shape) * max(dataset.dtype.itemsize, NUMBER_BYTES))

    def _add(self, size: int) -> None:
        self._total += size
        require_size(self._path, self._total)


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
    """Adds up what the arrays of a file of version 5 take in memory.

    Every number counts as a double, because MATLAB stores small whole doubles as single bytes.
    """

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
        shape = (0,) if array_class == level5.OPAQUE else self._integers(stream)
        count = math.prod(shape)
        if array_class == level5.CHAR:
            self._add(_row_bytes(shape))
        if array_class in _CONTAINERS and count > size:
            raise ValueError("a cell or struct array has more entries than bytes")
        if array_class == level5.SPARSE or holds_objects:
            self._add(0 if holds_objects else size)
        else:
            self._add(NUMBER_BYTES * count * parts)
        # A plain array goes on with its name and its real and imaginary parts. A sparse matrix
        # has two lists of indices as well.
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
