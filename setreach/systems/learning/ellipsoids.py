"""Bounds on the model error that need no LP, for plants with many states.

A model row δ is consistent with the data if every slack sᵢ(δ) = bᵢ - aᵢ'δ is at least 0. For any
weights λᵢⱼ >= 0 it then meets Σ λᵢⱼ sᵢ(δ) sⱼ(δ) >= 0. That is one quadratic inequality in δ, and
with suitable weights an ellipsoid. Any weights are sound; they only decide how tight it is.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...numerics.arrays import Array, row_norms, unit_rows
from ...numerics.barrier import analytic_center
from ...numerics.tolerance import WELL_CONDITIONED

_FACETS_PER_UNKNOWN = 6  # how many of the nearest facets are multiplied in pairs
_MOST_PAIRED = 3000  # facets, since the weights of their pairs fill a square matrix
_WIDENING = 1.0001  # far more than the round-off of a well-conditioned whitening


class Ellipsoid(NamedTuple):
    """The rows middle + v root, for |v| <= 1."""

    middle: Array
    root: Array

    def reach(self, columns: Array) -> float:
        """At least the largest |row columns β| over the ellipsoid and |β| <= 1."""
        return float(np.abs(self.middle @ columns).sum()) + norm_bound(self.root @ columns)


def norm_bound(G: Array) -> float:
    """At least the largest Euclidean length of G β over |β| <= 1."""
    units, lengths = unit_rows(G.T[G.any(axis=0)])
    if len(lengths) == 1:
        return float(lengths[0])
    # |G β|² <= λmax(Σ l_i u_i u_i') Σ l_i β_i², for columns l_i u_i.
    square = np.linalg.eigvalsh((units.T * lengths) @ units)[-1] * lengths.sum()
    if G.shape[1] <= 4 * len(G):
        square = min(square, np.abs(G.T @ G).sum())
    return float(np.sqrt(square))


def ellipsoids_around(Z: Array, residuals: Array, bound: float) -> list[Ellipsoid]:
    """Ellipsoids that hold {δ : |residuals - Z δ| <= bound}, for a whitened Z.

    The first multiplies the upper slack of each sample by its own lower one, and is about the
    paper's set. The second multiplies the slacks of different samples. Where the noise comes close
    to the bound, it shrinks as the set itself does, with 1 / samples.
    """
    first = _from_samples(Z, residuals, bound)
    second = _from_pairs(*_nearest_facets(Z, residuals, bound))
    return [first] if second is None else [first, second]


def _whitening(gram: Array) -> Array | None:
    """T with T' gram T = I; None unless `gram` is positive definite well beyond round-off."""
    values, axes = np.linalg.eigh(gram)
    return axes / np.sqrt(values) if values[0] > abs(values[-1]) / WELL_CONDITIONED**2 else None


def _from_samples(Z: Array, residuals: Array, bound: float) -> Ellipsoid:
    """The δ whose mean of (residuals - Z δ)² is at most bound². As Z is whitened, it is a ball."""
    least_squares = residuals @ Z / len(Z)
    square = np.mean((bound - residuals) * (bound + residuals)) + least_squares @ least_squares
    return Ellipsoid(least_squares, _WIDENING * np.sqrt(square) * np.eye(Z.shape[1]))


def _nearest_facets(Z: Array, residuals: Array, bound: float) -> tuple[Array, Array]:
    """The constraints A δ <= b that pass closest to δ = 0, the closest first."""
    lengths = np.tile(row_norms(Z), 2)
    slack = np.append(bound + residuals, bound - residuals)
    distances = np.divide(slack, lengths, out=np.full(len(slack), np.inf), where=lengths > 0)
    count = min(_FACETS_PER_UNKNOWN * Z.shape[1], _MOST_PAIRED, np.count_nonzero(lengths))
    nearest = np.argpartition(distances, count - 1)[:count]
    nearest = nearest[np.argsort(distances[nearest])]
    return np.where(nearest < len(Z), 1.0, -1.0)[:, None] * Z[nearest % len(Z)], slack[nearest]


def _from_pairs(A: Array, b: Array) -> Ellipsoid | None:
    """An ellipsoid around {δ : A δ <= b}, from products of the slacks of its rows.

    About its analytic centre, and with each row divided by its slack there, the set is C v <= 1.
    With weights Λ >= 0 on the pairs, (1 - C v)' Λ (1 - C v) >= 0 is an ellipsoid if C' Λ C is
    negative definite. So the weight goes to pairs of rows whose normals are opposed.
    """
    if b.min() <= 0:
        return None
    importance = np.linspace(1.0, 0.0, len(b), endpoint=False)
    center = analytic_center(A, b, 10 * importance)  # larger weights make it converge further
    C = A / (b - A @ center)[:, None]
    if (rounding := _whitening((C.T * importance) @ C)) is None:
        return None
    C = C @ rounding
    normals = unit_rows(C)[0]
    cosines = normals @ normals.T
    # Random directions have cosines of about 1 / √size. Fewer pairs are tighter, and more are surer
    # to give an ellipsoid.
    for widest in np.array([0.75, 1.5, 4.0]) / np.sqrt(A.shape[1]):
        weights = np.maximum(widest - cosines, 0.0) * np.outer(importance, importance)
        if (whitening := _whitening(-C.T @ weights @ C)) is not None:
            shift = weights.sum(axis=1) @ C @ whitening
            radius = np.sqrt(weights.sum() + shift @ shift)
            back = rounding @ whitening
            return Ellipsoid(center - back @ shift, _WIDENING * radius * back.T)
    return None
