"""The input that holds a plant at a set point."""

from __future__ import annotations

import warnings

import numpy as np

from ..numerics.arrays import Array, unit_rows
from ..numerics.tolerance import RELATIVE
from ..sets import ConvexSet, form_of
from ..sets.forms import Halfspaces
from ..sets.operations import intersection
from .dynamics import Dynamics

# A set point that is typed with a few digits misses its equilibrium by up to this share.
_ROUNDING = 1e-3


def steady_input(dynamics: Dynamics, setpoint: Array, U: ConvexSet | None) -> Array:
    """See `UncertainSystem.steady_input`."""
    B = dynamics.B
    lowest, highest = dynamics.W.bounds()
    terms = np.column_stack(
        [dynamics.A @ setpoint - setpoint, dynamics.offset, (lowest + highest) / 2]
    )
    drift = terms.sum(axis=1)
    u = np.zeros(dynamics.n_inputs)
    spread = (highest - lowest) / 2
    if B.size:
        sizes = np.abs(dynamics.A) @ np.abs(setpoint) + np.abs(terms).sum(axis=1)
        units = _units_of_states(B, spread if spread.all() else sizes)
        effects, lengths = unit_rows(B.T / units)
        fit, _, rank, _ = np.linalg.lstsq(effects.T, -drift / units, RELATIVE)
        u = fit / lengths + 0.0
        if U is not None and rank < len(u) and u not in U:
            flat = Halfspaces(B[:0], np.zeros(0), B, B @ u)
            same_effect = intersection(form_of(U), flat, implicit=False)
            u = u if same_effect.is_empty else same_effect.frame.origin
    pair = np.append(setpoint, u)
    explained = spread + dynamics.model_error(pair, 0 * pair[:, None])
    explained += _ROUNDING * (np.abs(terms).sum(axis=1) + np.abs(B) @ np.abs(u))
    explained += RELATIVE * np.abs(dynamics.A) @ np.abs(setpoint)
    if (np.abs(miss := drift + B @ u) > explained).any():
        warnings.warn(
            f"No input holds the set point {setpoint}: under the best one, the state moves off by "
            f"{miss} in one step, and will settle elsewhere. Choose an equilibrium of the plant.",
            stacklevel=4,
        )
    return u


def _units_of_states(B: Array, sizes: Array) -> Array:
    """Least squares compares the states. One without a size takes it from its inputs."""
    slopes = (np.abs(B[sizes > 0]) / sizes[sizes > 0, None]).max(axis=0, initial=0.0)
    moved = np.abs(B) @ np.divide(1.0, slopes, out=np.zeros(len(slopes)), where=slopes > 0)
    return np.where(sizes > 0, sizes, np.where(moved > 0, moved, 1.0))
