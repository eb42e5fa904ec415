"""Invariant sets: the largest within a polyhedron, with or without a gain, and the smallest."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import reduce
from operator import add
from typing import TypeAlias

import numpy as np

from ..errors import InfeasibleError, LimitError, SolverError
from ..matrix_sets import MatZonotope
from ..numerics.arrays import Array
from ..numerics.tolerance import DECISIVE, MARGIN, NEARLY_SETTLED, NEGLIGIBLE, RELATIVE, SOLVER
from ..runtime.budget import budget, check_budget
from ..runtime.limits import CHEAP, hull_size, limit, require
from ..sets import ConvexSet, Polytope, Zonotope, form_of, set_of
from ..sets.forms import Form, Generators, Halfspaces, Points, as_zonotope
from ..sets.forms.projection import first_coordinates, is_quick_to_list
from ..sets.forms.projection_methods import trace_outline
from ..sets.operations import cartesian_product
from .dynamics import Dynamics, rounded_up
from .feedback import powers, require_stable, spectral_radius, steady_state

Step: TypeAlias = Callable[[Array, Array], Form]
"""The map from the rows of a target to the states that are kept in it for one step."""
Attempt: TypeAlias = Callable[[float], Halfspaces | None]
"""The map from a margin to the invariant set, or to None if the iteration does not settle."""

_WORK = "This invariant set in {} dimensions"
_LIMIT_MARGIN = MARGIN / 10
_MARGINS_TO_TRY = (0.02, 0.005)


class _TooLong(LimitError):
    """The iteration has met the limit on its facets, where a margin may help."""


def largest_invariant(
    dynamics: Dynamics, K: Array, admissible: Halfspaces, margin: float
) -> Halfspaces:
    """See `UncertainSystem.maximal_invariant_set`."""
    n = dynamics.n_states

    def pre(H: Array, b: Array) -> Form:
        return dynamics.restrict(admissible, dynamics.rows_into(H, b, K))

    if dynamics.is_known:
        other_way = "use a bounded X, a faster gain or a longer sample time"
    elif admissible.is_empty or not admissible.is_bounded:
        other_way = "use a bounded X"
    else:
        box = Generators.between(*admissible.bounds).image(
            np.vstack([np.eye(n), -K]), np.zeros(n + len(K))
        )
        other_way = (
            "count the model error as a disturbance, which gives a smaller invariant set at any "
            f"size: with e = np.array({rounded_up(dynamics.model_error(box.center, box.G))}) and "
            "N = system.nominal, call LinearSystem(N.A, N.B, N.W + Zonotope.box(-e, e), N.offset)"
            ".maximal_invariant_set(K, X, U)"
        )
    if not dynamics.is_known:
        return _iterate(_traced(dynamics, admissible, pre, other_way), n, margin, other_way)

    def attempt(share: float) -> Halfspaces | None:
        if share:
            return shrink_to_invariant(admissible, pre, limit("iterations"), share)
        return _follow_rows(admissible, pre, limit("iterations"))

    found = _iterate(attempt, n, margin, other_way)
    with budget(_WORK.format(n), other_way):
        if _leaks(found, pre) or (not margin and _lacks_rest(found, dynamics, K, admissible)):
            raise SolverError(
                "Round-off decides the shape of this invariant set, which is flat or pinched. That "
                "happens where the equilibrium lies on the very edge of X or U: move that limit "
                "outwards a little, or the set point inwards."
            )
    return found


def _leaks(states: Halfspaces, pre: Step) -> bool:
    """Whether a state can leave. The iteration rules that out, unless the set is flat or thin."""
    if states.interior is None or (states.frame.is_full and states.frame.local_roundoff < SOLVER):
        return False
    H, b = pre(*states.inequalities).halfspaces.inequalities
    return bool((states.support(H) > b + states.scale.along(H)).any())


def _lacks_rest(states: Halfspaces, dynamics: Dynamics, K: Array, admissible: Halfspaces) -> bool:
    """Whether the set lacks an admissible equilibrium of a loop that nothing disturbs."""
    W = form_of(dynamics.W)
    loop = dynamics.A - dynamics.B @ K
    if W.frame.rank or admissible.is_empty or spectral_radius(loop) >= 1 - DECISIVE:
        return False
    units = admissible.scale.units()
    drift = dynamics.offset + W.frame.origin
    rest = units * np.linalg.solve(np.eye(len(loop)) - loop * units / units[:, None], drift / units)
    return bool(admissible.contains(rest[None])[0] and not states.contains(rest[None])[0])


def _follow_rows(admissible: Halfspaces, pre: Step, steps: int) -> Halfspaces | None:
    """Follow each row into the future until the rows so far imply it.

    `pre` must append the successors of the rows to those of `admissible`. In the end, each row's
    successor is kept or implied, so the set is invariant, and no older row needs a second look.
    """
    current = admissible
    H, b = admissible.inequalities
    has_room = True
    for step in range(steps):
        check_budget()
        if current.interior is None:
            return Halfspaces.empty(current.dim)
        if not current.frame.is_full:  # flattening may have moved the older rows
            return shrink_to_invariant(current.minimal, pre, steps - step)
        later = pre(H, b).halfspaces
        frame = current.frame
        H, b = (part[len(admissible.b) : len(later.b)] for part in later.inequalities)
        reach = current.support(H)
        excess = reach - b - np.abs(H) @ np.maximum(frame.roundoff, later.roundoff)
        # The frame's origin is central, so this is about the half-width, and takes no further LP.
        widths = np.where(reach < np.inf, np.abs(reach - H @ frame.origin), 0.0)
        cuts = excess > NEGLIGIBLE * widths
        if not cuts.any():
            return current.minimal
        # The iteration may settle only in the limit, so it is finished with a margin.
        if has_room and (excess <= NEARLY_SETTLED * widths).all():
            found = shrink_to_invariant(current.minimal, pre, steps - step)
            # A set that is invariant with nothing to spare does not survive a margin.
            if has_room := found is None or not found.is_empty:
                return found
        H = H[cuts]
        b = b[cuts]
        A = np.vstack([current.A, H])
        offsets = np.append(current.b, b)
        current = Halfspaces(A, offsets, roundoff=later.roundoff)
    return None


def largest_control_invariant(
    dynamics: Dynamics, X: Halfspaces, U: Halfspaces, margin: float
) -> Halfspaces:
    """See `UncertainSystem.maximal_control_invariant_set`."""
    other_way = (
        'take SetTheoreticMPC(system, X, U, horizon=50, method="lifted").sets[-1], with a '
        "setpoint if the origin will not do: it is control invariant at any size, and grows with "
        "the horizon"
    )
    attempt = _traced(dynamics, X, controlled_pre(dynamics, X, U), other_way)
    return _iterate(attempt, X.dim, margin, other_way)


def _traced(dynamics: Dynamics, start: Halfspaces, pre: Step, other_way: str) -> Attempt:
    """The iteration with a `pre` whose facets have to be found, and may be very many."""
    most = 2 * hull_size(limit("iterate_facets"), start.dim)
    require("vertices", most, _WORK.format(start.dim), other_way)

    def attempt(share: float) -> Halfspaces | None:
        def step(H: Array, b: Array) -> Form:
            return _listed(pre(H, b), share, dynamics.model_form.is_polytope)

        return shrink_to_invariant(start, step, limit("iterations"), share)

    return attempt


def _iterate(attempt: Attempt, dim: int, margin: float, other_way: str) -> Halfspaces:
    """What `attempt` finds, or a LimitError that names `other_way` and any margin that works."""
    with budget(_WORK.format(dim), other_way):
        try:
            found = attempt(margin)
            if found is not None:
                return found
            cause = (
                "The invariant-set iteration has not settled after the limit of "
                f"{limit('iterations')} steps, which setreach.limits(iterations=...) raises"
            )
        except _TooLong as error:
            cause = str(error)
        # Whether a margin helps cannot be foreseen, so one is named only after it has been tried.
        advice = other_way[0].upper() + other_way[1:]
        with suppress(LimitError):
            for share in _MARGINS_TO_TRY:
                if share <= margin:
                    continue
                found = attempt(share)
                if found is None:  # a smaller margin would only take longer
                    break
                if not found.is_empty:
                    advice = f"Pass margin={share:g} for a smaller invariant set, or {other_way}"
                    break
    raise LimitError(f"{cause}. {advice}.")


def _listed(states: Form, margin: float, is_polytope: bool) -> Form:
    """The set with its facets listed: exactly, or from inside and losing less than the margin."""
    most = limit("iterate_facets")
    is_close = True
    is_traceable = not states.is_empty and states.is_bounded
    if is_traceable and is_quick_to_list(states):
        if margin:  # an inner polytope is of use only while it has fewer facets
            fewer = min(most, len(states.halfspaces.b))
            vertices, is_enough = trace_outline(states.points, margin / 4, fewer)
            states = Points(vertices) if is_enough else states
    elif is_traceable and (margin or states.dim > 2 or not is_polytope):
        vertices, is_close = trace_outline(states, margin / 4, most)
        states = Points(vertices)
    if not is_close or len(states.halfspaces.b) > 2 * most:
        raise _TooLong(
            f"A step towards this invariant set has more than the limit of {most:,} facets, which "
            "setreach.limits(iterate_facets=...) raises"
        )
    return states


def controlled_pre(dynamics: Dynamics, X: Halfspaces, U: Halfspaces) -> Step:
    """The map from a target's rows to its ROSC set, by the paper's equation (28)."""
    base = cartesian_product(X, U, implicit=False).halfspaces
    n = dynamics.n_states

    def pre(H: Array, b: Array) -> Form:
        return first_coordinates(dynamics.restrict(base, dynamics.rows_into(H, b)), n)

    return pre


def shrink_to_invariant(
    start: Halfspaces, pre: Step, steps: int, margin: float = 0.0
) -> Halfspaces | None:
    """Apply `pre` until the set is invariant; None if that takes more than `steps`.

    The iterates approach from outside, so none of them is invariant unless the iteration ends
    exactly. Once it nearly has, the target is shrunk by a margin; the first result that holds its
    own shrunken target, with half the margin to spare, is then truly invariant.
    """

    def reserves(b: Array, half_widths: Array) -> Array:
        if margin:
            return margin * half_widths
        # A margin that nobody asked for must not take away an equilibrium at the origin.
        return is_finishing * np.minimum(_LIMIT_MARGIN * half_widths, np.abs(b))

    current, is_finishing = start, False
    for _ in range(steps):
        check_budget()
        if current.is_empty:
            return Halfspaces.empty(start.dim)
        H, b = current.inequalities
        target = current
        if margin or is_finishing:
            target = Halfspaces(H, b - reserves(b, current.half_widths(H)))
        current = pre(*target.inequalities).halfspaces.minimal
        if current.is_empty:
            continue
        H, b = current.inequalities
        excess = target.support(H) - b - np.abs(H) @ current.scale.roundoff
        widths = current.half_widths(H)
        if (excess <= NEGLIGIBLE * widths - reserves(b, widths) / 2).all():
            return current
        is_finishing |= bool((excess <= NEARLY_SETTLED * widths).all())
    return None


# The smallest invariant set

# A bound on the model error that has grown this many times over is taken to grow for ever.
_DIVERGED = 1e3


def minimal_invariant_set(
    dynamics: Dynamics, K: Array, alpha: float, eps: float | None
) -> ConvexSet:
    """See `UncertainSystem.minimal_invariant_set`."""
    form = form_of(dynamics.W)
    loop = dynamics.A - dynamics.B @ K
    if not dynamics.n_inputs and spectral_radius(loop) >= 1 - RELATIVE:
        raise InfeasibleError(
            f"The plant has no input, and A has spectral radius {spectral_radius(loop):.4g}. Only "
            "a stable plant has a smallest invariant set: use reach() for a finite number of steps."
        )
    require_stable(loop)
    zonotope = as_zonotope(form)
    middle = (zonotope or form).frame.origin
    W = (dynamics.W if zonotope is None else set_of(zonotope, Zonotope)) - middle
    center = steady_state(loop, dynamics.offset + middle)
    pairs = np.vstack([np.eye(len(loop)), -K])

    # The model error grows with the set and the set with the error, so look for a fixed point.
    error = first = np.zeros(len(loop))
    for _ in range(100):
        disturbance = W + Zonotope(0 * error, np.diag(error)) if error.any() else W
        result = _rakovic(loop, disturbance, alpha, eps) + center
        if dynamics.is_known:
            return result
        cover = as_zonotope(form_of(result)) or Generators.between(*result.bounds())
        needed = dynamics.model_error(pairs @ cover.center, pairs @ cover.G)
        if (needed <= error).all():
            return result
        error = 1.01 * np.maximum(needed, error)
        first = np.where(first > 0, first, error)
        if (error >= _DIVERGED * first)[first > 0].all():
            break
    return _by_forward_hulls(dynamics, K, center, alpha)


def _rakovic(loop: Array, W: ConvexSet, alpha: float, eps: float | None) -> ConvexSet:
    """Algorithm 1 of Raković et al. (2005), for a W with the origin in its relative interior."""
    if not np.any(W.bounds()):
        return W
    if W.is_full_dim():
        H, h = _inner_facets(form_of(W)).halfspaces.inequalities
    else:
        # No power of the loop maps a flat W into itself, so W gets some thickness. That and the
        # tail of the series share the allowed excess.
        alpha = alpha / 2
        eps = eps and eps / 2
        thickness = _thickness(loop, form_of(W), alpha / 2, eps)
        W = W + Zonotope(0 * thickness, np.diag(thickness))
        if isinstance(thick := form_of(W), Generators):
            W = Zonotope(thick.center, thick.merged)
        H, h = Halfspaces.between(-thickness, thickness).inequalities
        H = H[h > 0]
        h = h[h > 0]
    axes = np.vstack([np.eye(W.dim), -np.eye(W.dim)])
    terms: list[Array] = []
    reach = np.zeros(len(axes))
    for power in powers(loop):
        contraction = float((form_of(W).support(H @ power) / h).max())
        if terms and contraction <= (alpha if eps is None else eps / (eps + reach.max())):
            break
        terms.append(power)
        reach += form_of(W).support(axes @ power)
    factor = 1 / (1 - (alpha if eps is None else contraction))
    if isinstance(W, Zonotope):
        return Zonotope(np.zeros(W.dim), factor * np.hstack([P @ W.generators for P in terms]))
    return reduce(add, ((factor * power) @ W for power in terms))


def _thickness(loop: Array, W: Form, share: float, eps: float | None) -> Array:
    """Half-widths of a box that, added to W, widens the smallest invariant set only slightly.

    On each axis the set grows by at most `share` of its own width, or by `eps` if that is given.
    """
    gain = np.zeros(loop.shape)
    width = np.zeros(W.dim)
    for power in powers(loop):
        gain += np.abs(power)
        width += (W.support(power) + W.support(-power)) / 2
        if (np.abs(power) <= DECISIVE * gain).all():
            break
    # An axis that the disturbance does not move takes its size from those that it is coupled to.
    inflow = gain @ width
    is_moved = width > DECISIVE**2 * inflow
    sizes = np.where(is_moved, width, DECISIVE * inflow)
    outflow = (gain[sizes > 0] / sizes[sizes > 0, None]).max(axis=0)
    sizes = np.divide(1.0, outflow, out=sizes, where=(sizes == 0) & (outflow > 0))
    sizes = np.where(sizes > 0, sizes, gain @ sizes)
    growth = 1.01 * gain @ sizes  # the hundredth covers the rest of the series
    scaling = eps / growth.max() if eps else share * (width[is_moved] / growth[is_moved]).min()
    return scaling * sizes


def _inner_facets(W: Form) -> Form:
    """W if its facets are few, else a parallelotope inside: mapping into that is enough."""
    if not W.is_polyhedral:
        edges = W.frame.basis
        while not W.contains(np.vstack([edges.T, -edges.T])).all():
            edges = edges / 2
        return Generators(np.zeros(W.dim), edges / W.dim)  # it lies in the hull of those points
    if isinstance(W, Generators) and W.facet_estimate() > CHEAP:
        return form_of(set_of(W, Zonotope).reduce_inner(1))
    return W


def _by_forward_hulls(dynamics: Dynamics, K: Array, start: Array, alpha: float) -> ConvexSet:
    """Hulls of all next states under a slightly larger W, until one holds its own next states.

    It is slower than a bound on the model error, but works whenever the loop is robustly stable.
    """
    lift, shift = dynamics.regressor_map(K)
    pair = np.append(start, -K @ start)
    # What one step adds to a point, carried to every axis that the loop couples, gives the sizes.
    size = form_of(dynamics.W).scale.radius + dynamics.model_error(pair, 0 * pair[:, None])
    coupling = np.abs(dynamics.models.bounds()).max(axis=0) @ np.abs(lift)
    for _ in start:
        size = np.where(size > 0, size, coupling @ size)
    extra = Zonotope(0 * start, alpha * np.diag(size))
    current: ConvexSet = Polytope.from_vertices([start])
    with suppress(LimitError):
        models = dynamics.models
        models = models.to_mat_polytope() if isinstance(models, MatZonotope) else models
        for _ in range(limit("iterations") if dynamics.n_states <= 4 else 0):
            following = models @ (lift @ current + shift) + dynamics.W
            if following <= current:
                return current
            current = set_of(Points((following + extra).vertices(), extreme=True), Polytope)
            has_diverged = (form_of(current).scale.radius > _DIVERGED**2 * size)[size > 0].any()
            if has_diverged or len(current.vertices()) > CHEAP:
                break
    raise InfeasibleError(
        "No invariant set was found under this gain: the model error grows with the set faster "
        "than the loop contracts it. Use a faster gain or more data, or subsample the log."
    )
