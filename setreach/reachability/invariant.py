"""The largest invariant and control invariant subsets of a polyhedron."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..errors import LimitError
from ..numerics.arrays import Array
from ..numerics.limits import hull_size, limit, require
from ..numerics.tolerance import MARGIN, NEGLIGIBLE
from ..sets.algebra import cartesian_product
from ..sets.forms import Form, Halfspaces, Points
from ..sets.forms.outline import trace_outline
from .dynamics import Dynamics

_LIMIT_MARGIN = MARGIN / 10
_NEARLY_SETTLED = 1e-5


def largest_invariant(
    dynamics: Dynamics, K: Array, admissible: Halfspaces, margin: float
) -> Halfspaces:
    def pre(H: Array, b: Array) -> Form:
        states = dynamics.restrict(admissible, dynamics.rows_into(H, b, K))
        return states if dynamics.is_known else _listed(states, margin)

    return _settled(shrink_to_invariant(admissible, pre, limit("iterations"), margin))


def largest_control_invariant(
    dynamics: Dynamics, X: Halfspaces, U: Halfspaces, margin: float
) -> Halfspaces:
    exact_pre = controlled_pre(dynamics, X, U)

    def pre(H: Array, b: Array) -> Form:
        return _listed(exact_pre(H, b), margin)

    return _settled(shrink_to_invariant(X, pre, limit("iterations"), margin))


def _listed(states: Form, margin: float) -> Form:
    """The set with its facets listed: exactly, or from inside and losing less than the margin."""
    most, is_close = limit("iterate_facets"), True
    work = f"This invariant set in {states.dim} dimensions"
    require("vertices", 2 * hull_size(most, states.dim), work, "use a SetTheoreticMPC's sets")
    if (margin or states.dim > 2) and not states.is_empty and states.is_bounded:
        corners, is_close = trace_outline(states, margin / 4, most)
        states = Points(corners)
    if not is_close or len(states.halfspaces.b) > 2 * most:
        raise LimitError(
            f"A step towards this invariant set has more than the limit of {most:,} facets. Raise "
            "it with setreach.limits(iterate_facets=...), or pass "
            f"margin={max(0.02, 3 * margin):g} "
            "for a smaller invariant set with fewer. The sets of a SetTheoreticMPC are "
            "control invariant too, at any size."
        )
    return states


def controlled_pre(dynamics: Any, X: Halfspaces, U: Halfspaces) -> Callable[[Array, Array], Form]:
    """The map from a target's rows to its ROSC set, by the paper's equation (28)."""
    dynamics = getattr(dynamics, "_dynamics", dynamics)  # until control/ calls `dynamics_of`
    base, n = cartesian_product(X, U, implicit=False).halfspaces, dynamics.n_states

    def pre(H: Array, b: Array) -> Form:
        pairs: Form = dynamics.restrict(base, dynamics.rows_into(H, b))
        return pairs.image(np.eye(n, base.dim), np.zeros(n))

    return pre


def shrink_to_invariant(
    start: Halfspaces, pre: Callable[[Array, Array], Form], steps: int, margin: float = 0.0
) -> Halfspaces | None:
    """Apply `pre` until the set is invariant; None if that takes more than `steps`.

    The iterates approach from outside, so none of them is invariant unless the iteration ends
    exactly. Once it nearly has, the target is shrunk by a margin; the first result that holds its
    own shrunken target, with half the margin to spare, is then truly invariant.
    """
    current = start
    for _ in range(steps):
        if current.is_empty:
            return Halfspaces.empty(start.dim)
        H, b = current.inequalities
        target = Halfspaces(H, b - margin * current.half_widths(H)) if margin else current
        current = pre(*target.inequalities).halfspaces.minimal
        if current.is_empty:
            continue
        H, b = current.inequalities
        excess, widths = target.support(H) - b - current.scale.noise, current.half_widths(H)
        if (excess <= (NEGLIGIBLE - margin / 2) * widths).all():
            return current
        if not margin and (excess <= _NEARLY_SETTLED * widths).all():
            margin = _LIMIT_MARGIN
    return None


def _settled(result: Halfspaces | None) -> Halfspaces:
    if result is None:
        raise LimitError(
            f"The invariant-set iteration has not settled after the limit of {limit('iterations')} "
            "steps, and no iterate is invariant. Raise the limit with "
            "setreach.limits(iterations=...), bound X, or use a faster gain or slower sampling."
        )
    return result
