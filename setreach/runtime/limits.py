"""Limits on work that grows exponentially, and the estimates that are held against them."""

from __future__ import annotations

import math
from contextlib import suppress
from functools import lru_cache
from typing import Any

from ..errors import DataError, LimitError
from ..numerics.arguments import as_count, as_positive

DEFAULT_SECONDS = 10

_DEFAULTS = {
    "vertices": 500_000,
    "facets": 500_000,
    "terms": 20_000_000,
    "entries": 100_000_000,
    "iterations": 500,
    "iterate_facets": 1_000,
    "series": 20_000,
    "family_facets": 200,
    "seconds": DEFAULT_SECONDS,
}
# For each limit, the values that have been set and by whom. The last is in force. A block takes out
# its own, wherever that is by then, since the blocks of two threads need not nest.
_settings: dict[str, list[tuple[Any, limits | None]]] = {
    name: [(value, None)] for name, value in _DEFAULTS.items()
}

CHEAP = 5_000
"""Up to this many vertices or facets, listing them is quicker than working around them."""

WITHOUT_LISTING = (
    "use support(), bounds(), contains() or a 2-D projection, which need no facets or vertices"
)
"""The cheaper way, wherever facets or vertices are too many to list."""

ENCLOSE_OPERANDS = (
    "keep the sets simple as you build them: enclose each in the box that its bounds() give"
)
"""The cheaper way, where repeated operations have made a description too large."""

VOLUME_OF_BOX = "bound the volume from above by that of the box that bounds() gives"
"""The cheaper way to a volume."""

COUNTLESS = 10**30
"""Estimates stop here, far past any limit, so that they take no time for any arguments."""


class limits:
    """Change the limits on time and size, within a ``with`` block or for the rest of the program.

    Listing the vertices or facets of a set can take longer than anyone would wait. Work that would
    pass a limit raises a `LimitError`, which names the limit and a cheaper way. Raising that limit
    lets the work go on: it then shows its progress, and Ctrl-C stops it. The limits take effect at
    the call, and are shared by all threads. The end of a block undoes only its own changes.

    ================== =========== ===============================================================
    Name               Default     Bounds
    ================== =========== ===============================================================
    ``seconds``        10          CPU time of one call, or of one step of a horizon or a run
    ``vertices``       500,000     vertices that one call may list
    ``facets``         500,000     facets that one call may list
    ``terms``          20,000,000  terms in the sum for a volume, or steps of a hard hull
    ``entries``        100,000,000 numbers in one array that is built on demand, or in one file
    ``iterations``     500         steps of an invariant-set iteration
    ``iterate_facets`` 1,000       facets of one step of such an iteration, where it is traced
    ``series``         20,000      powers of a closed loop that are summed
    ``family_facets``  200         facets of a controller's set before an inner one replaces it
    ================== =========== ===============================================================

    Args:
        **changes: New values, by the names in the table. ``seconds`` is any positive number, or
            ``math.inf`` for no limit. The others are whole numbers of at least 1.

    Raises:
        DataError: If a name is no limit, or a value is not allowed. Nothing is changed then.

    Example:
        >>> from setreach import Polytope, limits
        >>> cube = Polytope.box([0, 0, 0], [1, 1, 1])
        >>> with limits(vertices=7):
        ...     cube.vertices()  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        setreach.errors.LimitError: ... 8 vertices, past the limit of 7. ...
        >>> len(cube.vertices())
        8
    """

    def __init__(self, **changes: float) -> None:
        for name in changes.keys() - _DEFAULTS.keys():
            raise DataError(f"There is no limit {name!r}: choose from {', '.join(_DEFAULTS)}.")
        self._changes = {name: _checked(value, name) for name, value in changes.items()}
        for name, value in self._changes.items():
            _settings[name].append((value, self))

    def __enter__(self) -> limits:
        return self

    def __exit__(self, *exception: object) -> None:
        for name, value in self._changes.items():
            with suppress(ValueError):  # it has served a block before
                _settings[name].remove((value, self))

    @staticmethod
    def current() -> dict[str, float]:
        """The limits in force.

        Returns:
            A new dictionary with the value of each limit under its name.

        Example:
            >>> from setreach import limits
            >>> with limits(seconds=60):
            ...     limits.current()["seconds"]
            60.0
        """
        return {name: limit(name) for name in _DEFAULTS}


def _checked(value: Any, name: str) -> float:
    if name != "seconds":
        return as_count(value, name, 1)
    return math.inf if isinstance(value, float) and value == math.inf else as_positive(value, name)


def limit(name: str) -> int:
    """The limit of this name, which is a count."""
    return _settings[name][-1][0]


def seconds_limit() -> float:
    """The limit on time, which `budget` enforces."""
    return _settings["seconds"][-1][0]


def require(name: str, estimate: int, work: str, cheaper: str) -> None:
    """Refuse `work` if `estimate` is past the limit `name`."""
    if estimate > limit(name):
        shown = f"{estimate:,}" if estimate < 10**9 else f"{min(estimate, COUNTLESS):.1e}"
        amount = ("more than " if estimate >= COUNTLESS else "") + f"an estimated {shown}"
        raise LimitError(
            f"{work} would take {amount} {name.replace('_', ' ')}, past the limit of "
            f"{limit(name):,}. Raise it with setreach.limits({name}=...), or {cheaper}."
        )


def require_few_terms(count: int, kind: str, cheaper: str = ENCLOSE_OPERANDS) -> None:
    """Refuse a sum or a hull whose terms have doubled again and again."""
    # With all that it caches, a set takes about as much memory as 5,000 numbers.
    require("entries", 5_000 * count, f"Keeping a {kind} of {count:,} sets", cheaper)


@lru_cache(maxsize=1024)
def hull_size(count: int, dim: int) -> int:
    """Estimated facets of the hull of `count` points; equally, vertices of `count` half-spaces.

    McMullen's upper bound, or what points on a sphere typically give if that is less.
    """
    count = int(count)
    dim = int(dim)
    if dim <= 1 or count <= dim + 1:
        return min(count, dim + 1, COUNTLESS)
    low = dim // 2
    high = (dim + 1) // 2
    most = min(_choose(count - high, low) + _choose(count - low - 1, high - 1), COUNTLESS)
    if dim > 30:  # one point alone then typically has countless facets
        return most
    per_point = -(-math.factorial(dim - 1) * 3**dim // (2**dim * 5))
    return min(most, count * int(per_point))


def zonotope_size(count: int, dim: int) -> int:
    """The most vertices of a zonotope with `count` generators."""
    if count == 0:
        return 1
    total = 0
    for i in range(min(dim, count)):
        total += 2 * _choose(int(count) - 1, i)
        if total >= COUNTLESS:
            return COUNTLESS
    return total


def _choose(count: int, chosen: int) -> int:
    """The binomial coefficient, or COUNTLESS if that is less."""
    ways = 1
    # Each factor is at least 2 in the first half, so this ends within a hundred steps.
    for i in range(min(chosen, count - chosen)):
        ways = ways * (count - i) // (i + 1)
        if ways >= COUNTLESS:
            return COUNTLESS
    return ways
