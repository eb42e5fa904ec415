"""Guards against size, damage, missing libraries and half-written files."""

from __future__ import annotations

import os
import shutil
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import IO, Any, BinaryIO, TypeAlias

from numpy.lib import format as npy

from ..errors import DataError, LimitError, SetReachError
from ..runtime.limits import limit

FilePath: TypeAlias = str | os.PathLike[str]

NUMBER_BYTES = 8


def as_path(path: FilePath) -> Path:
    """The path, with ``~`` expanded."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file name or a Path; got {type(path).__name__}.")
    return Path(path).expanduser()


def readable_file(path: FilePath) -> Path:
    """The path of a file that exists, has content and is within the size limit as stored."""
    file = as_path(path)
    if file.is_dir():
        raise IsADirectoryError(f"{file} is a folder: name one file in it.")
    if not file.exists():
        raise FileNotFoundError(f"There is no file {file.absolute()}: check the name and folder.")
    if not file.is_file():
        raise DataError(f"{file} is a pipe or a device: copy its content to a file first.")
    # Opening it here keeps a PermissionError from being reported as damage later.
    with file.open("rb") as stream:
        if not stream.read(1):
            raise DataError(f"{file} is empty: export or copy it again.")
    require_size(file, file.stat().st_size)
    return file


def require_size(path: Path, unpacked_bytes: int, remedy: str = "save a part of the data") -> None:
    """Refuse a file that takes more room than the `entries` limit allows."""
    entries = limit("entries")
    if unpacked_bytes > NUMBER_BYTES * entries:
        raise LimitError(
            f"{path} takes at least {unpacked_bytes:,} bytes once unpacked, past the limit of "
            f"{NUMBER_BYTES * entries:,} bytes ({entries:,} entries of {NUMBER_BYTES} bytes). "
            f"Raise it with setreach.limits(entries=...), or {remedy}."
        )


class SizeCount:
    """Adds up the bytes that a file unpacks to, and refuses it once they pass the limit."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.total = 0

    def add(self, size: int, remedy: str = "save a part of the data") -> None:
        """Count further bytes."""
        self.total += size
        require_size(self.path, self.total, remedy)


def require_zip_size(path: Path, archive: zipfile.ZipFile) -> None:
    """Refuse a zip archive whose members unpack to more than the limit."""
    require_size(path, sum(member.file_size for member in archive.infolist()))


def npy_header(stream: IO[bytes]) -> tuple[tuple[int, ...], Any]:
    """The shape and the type that a .npy file claims. NumPy reserves that much before it reads."""
    is_first_version = npy.read_magic(stream) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    return shape, dtype


@contextmanager
def reporting_damage(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged or foreign file into a `DataError`."""
    try:
        yield
    except (SetReachError, ImportError, MemoryError, Warning):
        raise
    except BaseException as error:
        # A panic in a Rust library does not derive from Exception.
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        raise DataError(
            f"{path} is cut off, damaged or not {kind} ({str(error) or type(error).__name__:.120})"
            ": check that its extension fits its format, or copy or save it again."
        ) from None


def from_extra(module: str, extra: str, purpose: str, note: str = "") -> Any:
    """A module that an optional extra installs."""
    try:
        return import_module(module)
    except ImportError as error:
        advice = f'{purpose} needs the extra "{extra}": in the source, pip install ".[{extra}]".'
        raise ImportError(f"{advice} {note}".strip()) from error


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A new file that takes the place of `path` once the block has ended without an error."""
    target = path.resolve()  # write through a link, as a plain open would
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist: create it first.")
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
