"""The disturbance that a state measured with noise is subject to.

With y = x + v, the measurement obeys y+ = A y + B u + (w + v+ - A v). The last term lies in
W + V + |A| V, but A is what the data must tell. So |A| V is first bounded from above by an argument
that needs no bound to start from, and each bound then gives a model set that gives a closer one.
"""

from __future__ import annotations

import numpy as np

from ...errors import DataError
from ...numerics.arrays import Array
from ...numerics.tolerance import DECISIVE
from ...reachability.dynamics import zonotope_if_box
from ...sets import ConvexSet, Zonotope, form_of
from ...sets.approximation import polyhedral_cover
from ...sets.forms import as_zonotope
from .consistent_models import ConsistentMatrices
from .regression import Regression
from .residual_block import ResidualBlock

_WORTH_ANOTHER_ROUND, _MOST_ROUNDS = 1.02, 6
_MOST_REFINED_STATES = 8  # a round takes two LPs for each entry of A
_WORTH_THE_LPS = 0.3


def measured_disturbances(fit: Regression, W: ConvexSet, V: ConvexSet) -> ConvexSet:
    """A set that holds w + v+ - A v for the true A, if W and V hold the true w and v."""
    n = V.dim
    noise = largest_values(V)
    direct = zonotope_if_box(W) + zonotope_if_box(V)
    size = largest_values(direct)
    nominal = np.abs(fit.estimate[:, :n]) @ noise
    carried = _first_bound(fit, size, nominal, noise)  # at least |A| V
    for _ in range(_MOST_ROUNDS if n <= _MOST_REFINED_STATES else 0):
        if (size + carried <= _WORTH_ANOTHER_ROUND * (size + nominal)).all():
            break
        models = ConsistentMatrices(fit, polyhedral_cover(form_of(_widened(direct, carried))))
        closer = np.minimum(carried, np.abs(models.bounds).max(axis=0)[:, :n] @ noise)
        carried, before = closer, carried
        if (size + before <= _WORTH_ANOTHER_ROUND * (size + carried)).all():
            break
    return _widened(direct, carried)


def largest_values(region: ConvexSet) -> Array:
    """The largest absolute value on each axis."""
    return np.asarray(np.abs(region.bounds()).max(axis=0))


def _first_bound(fit: Regression, size: Array, nominal: Array, noise: Array) -> Array:
    """At least s = |A| noise.

    Row i of the true model leaves residuals of at most size_i + s_i. It therefore lies so near the
    least-squares row that s_i <= nominal_i + gain (size_i + s_i), which bounds s_i if gain < 1.
    """
    n = len(noise)
    count = len(fit.whitened)
    gain = float(noise @ np.abs(fit.whitening[:n] @ fit.whitened.T).sum(axis=1)) / count
    bound = _fixed_point(nominal, gain, size)
    if gain > _WORTH_THE_LPS:
        # Least squares weighs all samples. The LP's bound, from the extreme ones, is smaller.
        unit = ResidualBlock(fit.whitened, np.zeros((count, 1)), np.array([[1.0], [-1.0]]))
        unit.limit_to(1.0, DECISIVE)
        lp_gain = float(noise @ unit.polytope.maximize(fit.whitening[:n])[0])
        gain = min(gain, lp_gain)
        misfit = np.abs(fit.residuals).max(axis=0)
        bound = np.minimum(bound, _fixed_point(nominal, lp_gain, size + misfit))
    if gain >= 1:
        raise DataError(
            "The states move too little, apart from each other and from the inputs, to tell the "
            f"plant from the sensor noise in V: that needs {gain:.3g} times as much movement, or a "
            "V that much smaller. Record larger moves, or use InputOutputSystem(data)."
        )
    return bound


def _fixed_point(nominal: Array, gain: float, size: Array) -> Array:
    return (nominal + gain * size) / (1 - gain) if gain < 1 else np.full(len(size), np.inf)


def _widened(region: ConvexSet, radius: Array) -> ConvexSet:
    radius = radius * (1 + DECISIVE)  # the bounds come from LPs
    total = region + Zonotope.box(-radius, radius)
    # A sum of boxes is a box, for which the rows of the model are fitted one by one.
    form = as_zonotope(form_of(total))
    is_box = form is not None and (np.count_nonzero(form.G, axis=0) <= 1).all()
    return Zonotope.box(*total.bounds()) if is_box else total
