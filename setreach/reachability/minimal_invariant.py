"""Invariant sets close to the smallest one."""

from __future__ import annotations

from functools import reduce
from itertools import takewhile
from operator import add

import numpy as np

from ..errors import InfeasibleError, LimitError
from ..matrix_sets import MatZonotope
from ..numerics.arrays import Array
from ..numerics.limits import CHEAP, limit
from ..sets import ConvexSet, Polytope, Zonotope
from ..sets.forms import Form, Generators, Points
from ..sets.measure import as_zonotope
from .dynamics import Dynamics
from .feedback import powers, require_stable


def minimal_invariant_set(
    dynamics: Dynamics, K: Array, alpha: float, eps: float | None
) -> ConvexSet:
    """See `UncertainSystem.minimal_invariant_set`."""
    form = dynamics.W._form
    loop = dynamics.A - dynamics.B @ K
    require_stable(loop)
    zonotope = as_zonotope(form)
    middle = (zonotope or form).frame.origin
    W = (dynamics.W if zonotope is None else Zonotope._of(zonotope)) - middle
    center = np.linalg.solve(np.eye(len(loop)) - loop, dynamics.offset + middle).astype(float)
    pairs = np.vstack([np.eye(len(loop)), -K])

    # The model error grows with the set and the set with the error, so look for a fixed point.
    error, first_size = np.zeros(len(loop)), 0.0
    for _ in range(100):
        noise = W + Zonotope(0 * error, np.diag(error)) if error.any() else W
        result = _rakovic(loop, noise, alpha, eps) + center
        if dynamics.is_known:
            return result
        cover = as_zonotope(result._form) or Generators.between(*result.bounds())
        needed = dynamics.model_error(pairs @ cover.center, pairs @ cover.G)
        if (needed <= error).all():
            return result
        error, first_size = 1.01 * np.maximum(needed, error), first_size or needed.max()
        if error.max() > 1e3 * first_size:
            break
    return _by_forward_hulls(dynamics, K, center, alpha)


def _rakovic(loop: Array, W: ConvexSet, alpha: float, eps: float | None) -> ConvexSet:
    """For a W that has the origin in its relative interior."""
    radius = np.abs(W.bounds()).max(axis=0)
    if not radius.any():
        return W
    if not W.is_full_dim():  # no power of the loop would map a flat W into itself
        thickness = 1e-2 * alpha * radius.max()
        if eps is not None:
            gain = sum(np.abs(P) for P in takewhile(lambda P: abs(P).max() > 1e-9, powers(loop)))
            eps, thickness = eps / 2, eps / (2.01 * np.sum(gain, axis=1).max())
        W = W + Zonotope(0 * radius, thickness * np.eye(W.dim))
    H, h = _inner_facets(W._form).halfspaces.inequalities
    axes = np.vstack([np.eye(W.dim), -np.eye(W.dim)])
    terms: list[Array] = []
    reach = np.zeros(len(axes))
    for power in powers(loop):
        contraction = float((W._form.support(H @ power) / h).max())
        if terms and contraction <= (alpha if eps is None else eps / (eps + reach.max())):
            break
        terms.append(power)
        reach += W._form.support(axes @ power)
    factor = 1 / (1 - (alpha if eps is None else contraction))
    if isinstance(W, Zonotope):
        return Zonotope(np.zeros(W.dim), factor * np.hstack([P @ W.generators for P in terms]))
    total: ConvexSet = reduce(add, ((factor * power) @ W for power in terms))
    return total


def _inner_facets(W: Form) -> Form:
    """W if its facets are few, else a parallelotope inside: mapping into that is enough."""
    if isinstance(W, Generators) and W.facet_estimate() > CHEAP:
        return Zonotope._of(W).reduce_inner(1)._form
    return W


def _by_forward_hulls(dynamics: Dynamics, K: Array, start: Array, alpha: float) -> ConvexSet:
    """Hulls of all next states under a slightly larger W, until one holds its own next states.

    It is slower than a bound on the model error, but works whenever the loop is robustly stable.
    """
    lift, shift = dynamics.regressor_map(K)
    pair = np.append(start, -K @ start)
    size = float(
        (dynamics.W._form.scale.radius + dynamics.model_error(pair, 0 * pair[:, None])).max()
    )
    extra = Zonotope(0 * start, alpha * size * np.eye(len(start)))
    current: ConvexSet = Polytope.from_vertices([start])
    try:
        models = dynamics.models
        models = models.to_mat_polytope() if isinstance(models, MatZonotope) else models
        for _ in range(limit("iterations") if dynamics.n_states <= 4 else 0):
            following = models @ (lift @ current + shift) + dynamics.W
            if following <= current:
                return current
            current = Polytope._of(Points((following + extra).vertices(), extreme=True))
            if current._form.scale.radius.max() > 1e6 * size or len(current.vertices()) > CHEAP:
                break
    except LimitError:
        pass
    raise InfeasibleError(
        "No invariant set was found under this gain: the model error grows with the set faster "
        "than the loop contracts it. Use a faster gain or more data, or subsample the log."
    )
