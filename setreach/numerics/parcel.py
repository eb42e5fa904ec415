"""A function with large data that goes to the workers of an executor, in task after task."""

from __future__ import annotations

import pickle
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from hashlib import sha256
from typing import Any, Generic, TypeVar
from uuid import uuid4

import numpy as np
from numpy.typing import NDArray

Result = TypeVar("Result")


class Parcel(Generic[Result]):
    """A function that is pickled once for all its tasks, and unpickled once in each worker.

    So what it caches in one task serves the worker's next. A worker keeps its latest parcel.
    Threads call the function itself, which then need not be picklable.
    """

    def __init__(self, function: Callable[..., Result]) -> None:
        self._function, self._name = function, uuid4().hex

    def __call__(self, *arguments: Any) -> Result:
        return self._function(*arguments)

    def __dask_tokenize__(self) -> str:
        """Dask names each task by its content, and would otherwise hash all the data each time."""
        return self._name

    @cached_property
    def _sealed(self) -> _Sealed | None:
        """None if it may take the executor's own pickler, as a class from a notebook does."""
        if isinstance(self._function, _Sealed):
            return self._function
        try:
            pickled = pickle.dumps(self._function, pickle.HIGHEST_PROTOCOL)
        except (pickle.PicklingError, AttributeError, TypeError):
            return None
        if b"__main__" in pickled:
            return None
        return _Sealed(sha256(pickled).digest(), np.frombuffer(pickled, np.uint8))

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[Any]]:
        return Parcel, (self._sealed or self._function,)


@dataclass(frozen=True)
class _Sealed:
    """It is opened only when it is called, and so not by a scheduler that it passes through."""

    digest: bytes
    # Executors pass an array on without copying it.
    pickled: NDArray[np.uint8] = field(compare=False)

    def __call__(self, *arguments: Any) -> Any:
        return _opened(self)(*arguments)


@lru_cache(maxsize=1)
def _opened(sealed: _Sealed) -> Any:
    return pickle.loads(sealed.pickled.data)
