"""The cutting-plane method (Kelley, 1960), for problems with too many constraints to write down.

Solve the problem with only some of its constraints, look for constraints that the answer violates,
add them, and solve again. An answer that violates none solves the whole problem. If the relaxed
problem has no answer, the whole problem has none either.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..errors import SolverError

Rows: TypeAlias = tuple[NDArray[Any], ...]
"""Constraints, as arrays with one entry each along the first axis: (A, b) for A y <= b. Further
arrays may carry labels or weights, and the numbers of the constraints alone will do too."""

Answer = TypeVar("Answer")

# Most problems settle in ten rounds. A curved constraint in many variables may need some hundreds.
_MOST_ROUNDS = 300


def cutting_planes(
    solve: Callable[[Rows], Answer | None],
    violated: Callable[[Answer], Rows],
    start: Rows = (),
    *,
    prune: Callable[[Answer, Rows], Rows] | None = None,
    on_repeat: Literal["raise", "accept", "reject"] = "raise",
) -> Answer | None:
    """The first answer of `solve` that violates no constraint; None if `solve` finds none.

    Args:
        solve: Solves the problem under the given rows alone, or returns None if it is infeasible.
        violated: Some rows that an answer violates; arrays of length 0 if there are none.
        start: The rows of the first round. By default `solve` first gets the empty tuple.
        prune: The rows that are worth keeping after an answer, to keep the problem small.
        on_repeat: What to do if every violated row is there already, which means that the solver
            cannot aim any finer: raise an error, accept the answer, or reject it and return None.

    Raises:
        SolverError: If the rounds do not come to an end.
    """
    rows = start
    known: set[bytes] | None = None  # made on demand, since one round is often enough
    for _ in range(_MOST_ROUNDS):
        answer = solve(rows)
        if answer is None:
            return None
        cuts = violated(answer)
        if not len(cuts[0]):
            return answer
        if prune is not None:
            rows = prune(answer, rows)
            known = None
        if known is None:
            known = set(_keys(rows))
        fresh = {key: i for i, key in enumerate(_keys(cuts)) if key not in known}
        if not fresh:
            if on_repeat == "raise":
                break
            return answer if on_repeat == "accept" else None
        known.update(fresh)
        if len(fresh) < len(cuts[0]):
            cuts = tuple(part[list(fresh.values())] for part in cuts)
        rows = tuple(map(np.concatenate, zip(rows, cuts, strict=True))) if rows else cuts
    raise SolverError(
        "Adding the violated constraints one round after another did not settle. The problem is "
        "probably on the very edge of being feasible: loosen a constraint or shrink W slightly."
    )


def _keys(rows: Rows) -> list[bytes]:
    """One key a constraint, equal for identical ones."""
    return [b"".join([entry.tobytes() for entry in row]) for row in zip(*rows, strict=True)]
