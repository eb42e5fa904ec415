"""Reading the variables of NumPy files and MAT-files."""

from __future__ import annotations

import math
import zipfile
from pathlib import Path
from typing import IO, Any

from numpy.lib import format as npy

from ..guards import NUMBER_BYTES, reporting_damage, require_size
from ..matlab.matfile import Unusable, read_arrays
from .request import Request, Signals
from .variables import read_variables

_PICKLED = Unusable(
    "holds pickled Python objects, which could run code and are never loaded: save it as an array "
    "of floats."
)


def read_mat(request: Request) -> list[Signals]:
    """The signals of a MAT-file."""
    return read_variables(read_arrays(request.path), request)


def read_npy(request: Request) -> list[Signals]:
    """The columns of the one array in a .npy file."""
    path = request.path
    with reporting_damage(path, "a .npy file"), path.open("rb") as file:
        is_pickled = _survey(file, path, 0)[1]
        file.seek(0)
        array = _PICKLED if is_pickled else npy.read_array(file, allow_pickle=False)
    return read_variables({"": array}, request)


def read_npz(request: Request) -> list[Signals]:
    """The signals of a .npz file."""
    path = request.path
    variables: dict[str, Any] = {}
    with reporting_damage(path, "a .npz file"), zipfile.ZipFile(path) as archive:
        require_size(path, sum(member.file_size for member in archive.infolist()))
        members = [name for name in archive.namelist() if name.endswith(".npy")]
        if not members:
            raise ValueError("it holds no arrays")
        total, pickled = 0, {}
        for member in members:
            with archive.open(member) as file:
                total, pickled[member] = _survey(file, path, total)
        for member in members:
            with archive.open(member) as file:
                array = _PICKLED if pickled[member] else npy.read_array(file, allow_pickle=False)
            variables[member.removesuffix(".npy")] = array
    return read_variables(variables, request)


def _survey(file: IO[bytes], path: Path, total: int) -> tuple[int, bool]:
    """Add an array's size as floats to `total` from its header, and say if it is pickled."""
    is_first_version = npy.read_magic(file) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    total += math.prod(shape) * max(dtype.itemsize, NUMBER_BYTES * len(dtype.names or [None]))
    require_size(path, total)
    return total, dtype.hasobject
