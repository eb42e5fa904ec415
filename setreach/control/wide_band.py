"""The warning for a controller that keeps the state safe, but not near its set point."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ..numerics.arrays import Array
from ..numerics.tolerance import DECISIVE
from ..reachability.feedback import spectral_radius
from ..sets import ConvexSet
from .design.input_limits import is_on_input_limit
from .problem import Problem
from .sensing import OutputSensing
from .trials import warn

TOO_WIDE = 0.5
"""The share of an axis of X beyond which a band gets a warning."""

_STEPS_SUMMED = 500
_OVERSTATED = " If {0} is wider than the real noise, no data will help as much as a closer {0}."


def warn_if_wide(
    band: ConvexSet, X: ConvexSet, axis_names: Sequence[str], name: str, cause: Callable[[int], str]
) -> None:
    """Warn if `band` spans over half of an axis of X, with the `cause` for the widest axis."""
    widths = np.ptp(X.bounds(), axis=0)
    axes = np.flatnonzero((widths > 0) & (widths < np.inf))
    if not len(axes):
        return
    directions = np.eye(band.dim)[axes]
    shares = (band.support(directions) + band.support(-directions)) / widths[axes]
    if shares.max() > TOO_WIDE + DECISIVE:
        axis = int(axes[np.argmax(shares >= shares.max() - DECISIVE)])
        warn(
            f"The {name} spans {shares.max():.0%} of X along {axis_names[axis]}, "
            f"so the state may stay far from the set point. {cause(axis)}",
            stacklevel=3,
        )


def widest_cause(problem: Problem, K: Array | None, error: Array, axis: int) -> str:
    """What moves this state furthest under the gain, and the remedy. `error` is the model's."""
    A_K = problem.A if K is None else problem.A - problem.B @ K
    is_stable = K is not None and spectral_radius(A_K) < 1
    rows = impulse_response(A_K, axis, _STEPS_SUMMED if is_stable else 1)
    gains = np.abs(rows).sum(axis=0)
    drift = np.abs(problem.resting_error) * problem.drifts
    of_noise, of_model, of_drift = np.array([problem.disturbance_radius, error, drift]) @ gains
    if of_drift > max(of_noise, of_model):
        return "The cause is that no input in U holds the set point: choose one that can be held."
    if isinstance(problem.sensing, OutputSensing):
        return (
            "That is what the prediction errors add up to under the gain in use. Leave out any "
            "`K`, `P` or `terminal` to have a gain chosen, or else the cause looked for."
        )
    noise = problem.noise_to_blame(gains)
    if of_model > of_noise:
        return (
            "The main cause is the model error: record more data, spread over X and U, or narrow "
            f"the model set or X.{_OVERSTATED.format(noise) if problem.dynamics.learnt_as else ''}"
        )
    if noise == "V":
        return "The main cause is the sensor noise: use a smaller V if it is overstated."
    if K is not None and not (rows @ problem.B).any():
        return "The cause is the disturbance, as no input acts on this state: use a smaller W."
    if is_on_input_limit(problem):
        return (
            "The cause is the disturbance, which the input cannot correct from the edge of U: "
            "widen U, move the set point, or use a smaller W."
        )
    return (
        "The main cause is the disturbance, which the inputs correct too slowly: use a smaller W "
        "if it is overstated, a wider U, or a bolder gain K."
    )


def impulse_response(A: Array, axis: int, steps: int) -> Array:
    """Row k is the effect on this state of each state's disturbance k steps before."""
    rows = [np.eye(len(A))[axis]]
    while len(rows) < steps:
        rows.append(rows[-1] @ A)
    return np.array(rows)
