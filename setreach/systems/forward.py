"""What the `reach` of discrete plants and that of continuous ones have in common."""

from __future__ import annotations

import warnings

import numpy as np
from numpy.typing import ArrayLike

from ..errors import DataError, DimensionError, UnboundedError
from ..numerics.arguments import as_matrix
from ..reachability import Dynamics, SetSequence
from ..reachability.continuous import Images
from ..reachability.outputs import continuous_outputs, discrete_outputs
from ..runtime import limits
from ..runtime.budget import Progress
from ..sets import ConvexSet, Polytope, Zonotope, form_of, set_of
from ..sets.operations import single_point
from .trajectory import default_names

PASS_C = "ask only for the outputs y = C x that matter, with reach(..., C=C)"

# Work is counted in the multiplications of a matrix product that would take as long.
_SLOW = 3e10  # about two seconds
_PRODUCTS_OF_A_SPAN = 20  # of square matrices, for the few pieces of a continuous step
_FOR_AN_ENTRY_OF_A = 3000  # which a discrete step checks for round-off
_FOR_AN_ENTRY_OF_A_SET = 100


def warn_if_slow(plant: Dynamics, steps: int, *, is_continuous: bool) -> None:
    """Say before the work starts that the sets of all states will take long."""
    n = plant.n_states
    if is_continuous:
        work = _PRODUCTS_OF_A_SPAN * n**3
    else:
        # Each step adds the generators of U and W to those of the step before.
        added = plant.n_inputs + n * (single_point(form_of(plant.W)) is None)
        generators = n + steps * added // 2
        work = n * generators * (n + _FOR_AN_ENTRY_OF_A_SET) + _FOR_AN_ENTRY_OF_A * n**2
    if steps * work > _SLOW:
        message = f"The sets of all states will be slow to build. It is far quicker to {PASS_C}."
        warnings.warn(message, stacklevel=3)


def driving_terms(plant: Dynamics, X0: ConvexSet, U: ConvexSet | None) -> Images | None:
    """V = B U + offset + W; None if X0 or U is empty, so that nothing is reached."""
    given = [X0] if U is None else [X0, U]
    if any(region.is_empty() for region in given):
        return None
    if not all(region.is_bounded() for region in given):
        raise UnboundedError("X0 and U must be bounded: intersect them with a box.")
    terms = [(np.eye(plant.n_states), form_of(plant.W + plant.offset))]
    terms += [] if U is None else [(plant.B, form_of(U))]
    return Images(plant.n_states, terms)


def output_sets(
    plant: Dynamics,
    C: ArrayLike,
    X0: ConvexSet,
    U: ConvexSet | None,
    steps: int,
    dt: float | None = None,
) -> SetSequence:
    """The sets of y = C x. With `dt`, the plant gives the rate of x and not its next value."""
    if not plant.is_known:
        raise DataError(
            "C needs a known model, since an uncertain one can change at every step. Leave C out, "
            "and map the sets of the states: SetSequence(C @ S for S in system.reach(...))."
        )
    n = plant.n_states
    C = as_matrix(C, "C", cols=n)
    if not len(C):
        raise DimensionError("C has no rows: pass one for each output.")
    count = steps + (dt is None)
    fewer = "use fewer steps" if dt is None else "use a longer dt"
    # A set takes as much memory as a few hundred numbers, besides its generators.
    limits.require("entries", 300 * count, "A tube of this many sets", fewer)
    sets = SetSequence(dt=dt, state_names=default_names("y", len(C)))
    if (V := driving_terms(plant, X0, U)) is None:
        sets.extend([Polytope.empty(len(C))] * count)
        if dt is None and not X0.is_empty():
            sets[0] = C @ X0  # no input has been needed yet
        return sets
    first = Images(n, [(np.eye(n), form_of(X0))])
    if dt is None:
        forms = discrete_outputs(plant.A, C, first, V, steps)
        cheaper = "use zonotopes or boxes"
    else:
        forms = continuous_outputs(plant.A, C, first, V, dt, steps)
        cheaper = "use a shorter dt, and zonotopes or boxes"
    with Progress("Reaching", count, cheaper=cheaper) as progress:
        for form in forms:
            sets.append(set_of(form, Zonotope))
            progress.advance()
    return sets
