"""Reading the variables of NumPy files and MAT-files."""

from __future__ import annotations

import math
import zipfile
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import IO, Any

from numpy.lib import format as npy

from ..guards import NUMBER_BYTES, SizeCount, npy_header, reporting_damage, require_zip_size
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
    with reporting_damage(path, "a .npy file"):
        variables = _load_arrays({"": lambda: path.open("rb")}, path)
    return read_variables(variables, request)


def read_npz(request: Request) -> list[Signals]:
    """The signals of a .npz file."""
    path = request.path
    with reporting_damage(path, "a .npz file"), zipfile.ZipFile(path) as archive:
        require_zip_size(path, archive)
        members = [name for name in archive.namelist() if name.endswith(".npy")]
        if not members:
            raise ValueError("it holds no arrays")
        variables = _load_arrays({name[:-4]: partial(archive.open, name) for name in members}, path)
    return read_variables(variables, request)


def _load_arrays(openers: Mapping[str, Callable[[], IO[bytes]]], path: Path) -> dict[str, Any]:
    """The array in each .npy stream, once the headers show that all of them fit as floats."""
    size = SizeCount(path)
    variables: dict[str, Any] = {}
    for name, opener in openers.items():
        with opener() as stream:
            shape, dtype = npy_header(stream)
        size.add(math.prod(shape) * max(dtype.itemsize, NUMBER_BYTES * len(dtype.names or [None])))
        variables[name] = _PICKLED if dtype.hasobject else None
    for name in [name for name, value in variables.items() if value is None]:
        with openers[name]() as stream:
            variables[name] = npy.read_array(stream, allow_pickle=False)
    return variables
