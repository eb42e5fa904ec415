"""Templates G for the paper's Lemma 3, where the user gives none."""

from __future__ import annotations

import numpy as np

from ...numerics.arrays import Array, unit_rows
from ...numerics.tolerance import DECISIVE, RELATIVE
from ...sets import ConvexSet, Polytope, form_of, reduction, set_of
from ...sets.forms import Generators, Halfspaces, as_zonotope
from ...sets.forms.generators import merge_parallel
from ..problem import Problem

_EXTRA_COLUMNS = 3  # carried over from the previous set, beyond one for each state
_FORGOTTEN = 0.05  # a singular value of A, in units of X, below which a direction counts as lost
_LEAST_WEIGHT = 0.02  # Lemma 3 would shrink a column without weight to nothing
_LEAST_LEFT = 0.001  # the share of a set that counts as left, however much W takes off it


def most_columns(states: int, inputs: int) -> int:
    """About how many columns a template from here has."""
    return states + max(_EXTRA_COLUMNS, states) + inputs


def candidate_templates(
    problem: Problem, previous: ConvexSet, pairs: Halfspaces
) -> list[tuple[Array, Array | None]]:
    """A few templates, with weights, for the nominal `pairs` that lead into `previous`."""
    n = len(problem.A)
    units = np.append(problem.state_radius, problem.input_radius)[:, None]
    axes = _along_ellipsoid(pairs.frame.basis / units, n)
    # These have the shape of W, which the set must hold, with the inputs of the ellipsoid.
    noise = np.diag(problem.disturbance_radius) / units[:n]
    like_noise = axes[:, :n] @ np.linalg.pinv(axes[:n, :n]) @ noise
    like_noise *= np.abs(axes[:n]).sum(axis=1).min() / (noise.max() or 1.0)
    candidates = [
        *_preimages(problem, previous),
        axes,
        np.hstack([like_noise, axes[:, n:]]),
        np.hstack([like_noise, axes]),
    ]
    spanning = [_spanning(columns) for columns in candidates]
    weighted = [(G, _weights(G[:n])) for G in spanning]
    return [(units * G, w) for G, w in [*weighted, (spanning[-1], np.ones(len(spanning[-1].T)))]]


def merit(problem: Problem, G: Array) -> float:
    """About the logarithm of the volume that is left of a set of states once W is taken off it."""
    states = Generators(problem.disturbance_center, G)
    if not states.frame.is_full:
        return -np.inf
    normals = states.halfspaces.A
    taken = float(
        (form_of(problem.system.W).half_widths(normals) / states.half_widths(normals)).max()
    )
    # A set that W does not fit into still gets a finite merit, so that such sets can be ranked.
    left = max(1 - taken, _LEAST_LEFT / (1 + taken))
    return reduction.log_volume(G / problem.state_radius[:, None]) + len(G) * float(np.log(left))


def _preimages(problem: Problem, previous: ConvexSet) -> list[Array]:
    """Templates in units of X and U.

    The preimages of the previous generators under A span the states that drift into the set,
    and the columns (-inv(A) B u, u) those that an input brings there.
    """
    n, m = problem.B.shape
    A, B = problem.scaled_model
    G = _generators(previous, problem.state_radius)
    inputs = _generators(problem.U, problem.input_radius)
    if G.shape[1] > n + _EXTRA_COLUMNS:
        G = reduction.inner(G, n + _EXTRA_COLUMNS)
    left, spread, right = np.linalg.svd(A)
    kept = spread > _FORGOTTEN
    inverse = (right[kept].T / spread[kept]) @ left[:, kept].T
    # What A forgets is limited by X alone.
    drift = np.hstack([inverse @ G, right[~kept].T])
    moves = np.vstack([-inverse @ B @ inputs, inputs])
    # These columns keep the previous shape, and let the input make up for what it can.
    steered = np.vstack([G, -np.linalg.pinv(B, rcond=RELATIVE) @ A @ G])
    unsteered = np.vstack([drift, np.zeros((m, drift.shape[1]))])
    return [np.hstack([unsteered, moves]), np.hstack([steered, moves])]


def _along_ellipsoid(basis: Array, n: int) -> Array:
    """Conjugate axes of an ellipsoid, turned so that only the first n move the state."""
    turned: Array = basis @ np.linalg.svd(basis[:n])[2].T
    # The other axes move the input alone. Any rotation of them would do, so take principal axes.
    turned[:, n:] = turned[:, n:] @ np.linalg.svd(turned[n:, n:])[2].T
    return turned


def _generators(region: ConvexSet, units: Array) -> Array:
    """The generators, in these units, of the set or else of a zonotope inside it."""
    scaled = form_of(np.diag(1 / units) @ region)
    zonotope = as_zonotope(scaled) or as_zonotope(
        form_of(set_of(scaled, Polytope).inner_zonotope())
    )
    assert zonotope is not None
    return zonotope.merged


def _spanning(columns: Array) -> Array:
    """The columns, merged where parallel, capped in length, and completed to span the space."""
    units, lengths = unit_rows(merge_parallel(columns, columns).T)
    _, spread, axes = np.linalg.svd(units)
    missing = axes[int((spread > DECISIVE).sum()) :]
    return np.vstack(
        [units * np.minimum(lengths, 1.0)[:, None], lengths.min(initial=1) * missing]
    ).T


def _weights(G: Array) -> Array:
    """Each column's leverage, which is about its share in the logarithm of the volume."""
    leverage: Array = (np.linalg.qr(G.T)[0] ** 2).sum(axis=1)
    return leverage + _LEAST_WEIGHT
