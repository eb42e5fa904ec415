"""Bounds on the model error that need no LP, for plants with many states."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...numerics.arrays import Array, unit_rows
from ...numerics.tolerance import RELATIVE, WELL_CONDITIONED

_SAMPLES_PER_UNKNOWN = 4  # about how many samples carry the weight of the tighter ellipsoid


class Ellipsoid(NamedTuple):
    """The rows middle + v root, for |v| <= 1."""

    middle: Array
    root: Array

    def reach(self, columns: Array) -> float:
        """At least the largest |row columns β| over the ellipsoid and |β| <= 1."""
        return float(np.abs(self.middle @ columns).sum()) + longest(self.root @ columns)


def longest(G: Array) -> float:
    """At least the largest Euclidean length of G β over |β| <= 1."""
    units, lengths = unit_rows(G.T[G.any(axis=0)])
    # |G β|² <= λmax(Σ l_i u_i u_i') Σ l_i β_i², for columns l_i u_i.
    square = np.linalg.eigvalsh((units.T * lengths) @ units)[-1] * lengths.sum()
    if G.shape[1] <= 4 * len(G):
        square = min(square, np.abs(G.T @ G).sum())
    return float(np.sqrt(square))


def ellipsoids_around(Z: Array, residuals: Array, bound: float) -> list[Ellipsoid]:
    """Ellipsoids that hold {δ : |residuals - Z δ| <= bound}, for a whitened Z.

    Every such δ has Σ λ (residuals - Z δ)² <= Σ λ bound², whatever the weights λ >= 0. Equal ones
    give about the paper's set. Those of an L_p fit with a large p favour the samples close to the
    bound, and give an ellipsoid that shrinks as the data grow.
    """
    count, size = Z.shape
    found = [_ellipsoid(Z, residuals, bound, np.ones(count), np.eye(size) / np.sqrt(count))]
    power = count / (_SAMPLES_PER_UNKNOWN * size)
    if power > 3 and residuals.any():
        closest = np.argsort(-np.abs(residuals))[: 5 * _SAMPLES_PER_UNKNOWN * size]
        Z, residuals = Z[closest], residuals[closest]
        weights = _weights_of_power_fit(Z, residuals / np.abs(residuals).max(), power)
        values, axes = np.linalg.eigh((Z.T * weights) @ Z)
        if values[0] > values[-1] / WELL_CONDITIONED**2:
            found.append(_ellipsoid(Z, residuals, bound, weights, axes / np.sqrt(values)))
    return found


def _weights_of_power_fit(Z: Array, residuals: Array, power: float) -> Array:
    """A few Newton steps on Σ |residual|^power. Any weights are sound, so it need not converge."""
    weights: Array = np.abs(residuals) ** (power - 2)
    for _ in range(4):
        rooted = Z * np.sqrt(weights)[:, None]
        gram = rooted.T @ rooted + RELATIVE * np.eye(Z.shape[1])
        change = Z @ np.linalg.solve(gram, (weights * residuals) @ Z) / (power - 1)
        # No weight may grow by more than a factor of about e in one step.
        residuals = residuals - change / max(1.0, power * float(np.abs(change).max()) / 2)
        weights = (np.abs(residuals) / np.abs(residuals).max()) ** (power - 2)
    return weights


def _ellipsoid(
    Z: Array, residuals: Array, bound: float, weights: Array, whitening: Array
) -> Ellipsoid:
    fit = ((weights * residuals) @ Z) @ whitening
    slack = float(weights @ ((bound - residuals) * (bound + residuals)) + fit @ fit)
    return Ellipsoid(whitening @ fit, 1.0001 * np.sqrt(slack) * whitening.T)
