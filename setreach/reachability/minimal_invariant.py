"""Invariant sets close to the smallest one."""

from __future__ import annotations

from contextlib import suppress
from functools import reduce
from operator import add

import numpy as np

from ..errors import InfeasibleError, LimitError
from ..matrix_sets import MatZonotope
from ..numerics.arrays import Array
from ..numerics.tolerance import DECISIVE, RELATIVE
from ..runtime.limits import CHEAP, limit
from ..sets import ConvexSet, Polytope, Zonotope, form_of, set_of
from ..sets.forms import Form, Generators, Halfspaces, Points, as_zonotope
from .dynamics import Dynamics
from .feedback import powers, require_stable, spectral_radius, steady_state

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
