"""The largest invariant and control invariant subsets of a polyhedron."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ..errors import LimitError
from ..numerics.arrays import Array
from ..numerics.budget import budget, check_budget
from ..numerics.limits import hull_size, limit, require
from ..numerics.tolerance import MARGIN, NEARLY_SETTLED, NEGLIGIBLE
from ..sets.algebra import cartesian_product
from ..sets.forms import Form, Generators, Halfspaces, Points
from ..sets.forms.outline import trace_outline
from .dynamics import Dynamics, rounded_up

_LIMIT_MARGIN = MARGIN / 10
_MARGINS_TO_TRY = (0.02, 0.005)


class _TooLong(LimitError):
    """The iteration has met a limit on its steps or facets, where a margin may help."""


def largest_invariant(
    dynamics: Dynamics, K: Array, admissible: Halfspaces, margin: float
) -> Halfspaces:
    """See `UncertainSystem.maximal_invariant_set`."""

    def pre(H: Array, b: Array) -> Form:
        return dynamics.restrict(admissible, dynamics.rows_into(H, b, K))

    if dynamics.is_known:
        other_way = "use a bounded X, a faster gain or a longer sample time"
    elif admissible.is_empty or not admissible.is_bounded:
        other_way = "use a bounded X"
    else:
        box = Generators.between(*admissible.bounds).image(
            np.vstack([np.eye(dynamics.n_states), -K]), np.zeros(dynamics.n_states + len(K))
        )
        other_way = (
            "count the model error as a disturbance, which gives a smaller invariant set at any "
            f"size: with e = np.array({rounded_up(dynamics.model_error(box.center, box.G))}) and "
            "N = system.nominal, call LinearSystem(N.A, N.B, N.W + Zonotope.box(-e, e), N.offset)"
            ".maximal_invariant_set(K, X, U)"
        )
    return _iterate(dynamics, admissible, pre, margin, other_way, traced=not dynamics.is_known)


def largest_control_invariant(
    dynamics: Dynamics, X: Halfspaces, U: Halfspaces, margin: float
) -> Halfspaces:
    """See `UncertainSystem.maximal_control_invariant_set`."""
    other_way = (
        'take SetTheoreticMPC(system, X, U, horizon=50, method="lifted").sets[-1], with a '
        "setpoint if the origin will not do: it is control invariant at any size, and grows with "
        "the horizon"
    )
    return _iterate(dynamics, X, controlled_pre(dynamics, X, U), margin, other_way, traced=True)


def _iterate(
    dynamics: Dynamics,
    start: Halfspaces,
    pre: Callable[[Array, Array], Form],
    margin: float,
    other_way: str,
    *,
    traced: bool,
) -> Halfspaces:
    """The limit of `pre`, or a LimitError that names `other_way` and any margin that works."""
    work = f"This invariant set in {start.dim} dimensions"
    if traced:
        require("vertices", 2 * hull_size(limit("iterate_facets"), start.dim), work, other_way)

    def attempt(share: float) -> Halfspaces:
        def step(H: Array, b: Array) -> Form:
            states = pre(H, b)
            return _listed(states, share, dynamics.model_form.is_polytope) if traced else states

        found = shrink_to_invariant(start, step, limit("iterations"), share)
        if found is None:
            raise _TooLong(
                "The invariant-set iteration has not settled after the limit of "
                f"{limit('iterations')} steps, which setreach.limits(iterations=...) raises"
            )
        return found

    with budget(work, other_way):
        try:
            return attempt(margin)
        except _TooLong as error:
            cause = str(error)
        # Whether a margin helps cannot be foreseen, so one is named only after it has been tried.
        advice = other_way[0].upper() + other_way[1:]
        with suppress(LimitError):
            for share in _MARGINS_TO_TRY:
                if share > margin and not attempt(share).is_empty:
                    advice = f"Pass margin={share:g} for a smaller invariant set, or {other_way}"
                    break
    raise LimitError(f"{cause}. {advice}.")


def _listed(states: Form, margin: float, is_polytope: bool) -> Form:
    """The set with its facets listed: exactly, or from inside and losing less than the margin."""
    most, is_close = limit("iterate_facets"), True
    may_be_long = margin or states.dim > 2 or not is_polytope
    if may_be_long and not states.is_empty and states.is_bounded:
        corners, is_close = trace_outline(states, margin / 4, most)
        states = Points(corners)
    if not is_close or len(states.halfspaces.b) > 2 * most:
        raise _TooLong(
            f"A step towards this invariant set has more than the limit of {most:,} facets, which "
            "setreach.limits(iterate_facets=...) raises"
        )
    return states


def controlled_pre(
    dynamics: Dynamics, X: Halfspaces, U: Halfspaces
) -> Callable[[Array, Array], Form]:
    """The map from a target's rows to its ROSC set, by the paper's equation (28)."""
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
        check_budget()
        if current.is_empty:
            return Halfspaces.empty(start.dim)
        H, b = current.inequalities
        target = Halfspaces(H, b - margin * current.half_widths(H)) if margin else current
        current = pre(*target.inequalities).halfspaces.minimal
        if current.is_empty:
            continue
        H, b = current.inequalities
        excess, widths = (
            target.support(H) - b - np.abs(H) @ current.scale.roundoff,
            current.half_widths(H),
        )
        if (excess <= (NEGLIGIBLE - margin / 2) * widths).all():
            return current
        if not margin and (excess <= NEARLY_SETTLED * widths).all():
            margin = _LIMIT_MARGIN
    return None
