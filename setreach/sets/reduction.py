"""Order reduction: fewer generators for a zonotope around, or inside, a given one."""

from __future__ import annotations

import math
import sys

import numpy as np
from scipy.linalg import qr

from ..numerics.arrays import Array, row_norms, unit_rows
from ..numerics.limits import CHEAP
from ..numerics.tolerance import NEGLIGIBLE
from .forms.arrangement import subsets


def girard(G: Array, count: int) -> Array:
    """Keep the generators that a box fits worst, in units of the set's widths, and box the rest."""
    # The sums are written as products with a vector, which NumPy does several times quicker.
    sizes = np.abs(G)
    is_boxed = np.empty(G.shape[1])
    is_boxed.fill(1.0)
    weights = np.reciprocal(sizes.dot(is_boxed) + sys.float_info.min)
    misfits = weights.dot(sizes) - np.maximum.reduce(sizes * weights[:, None])
    kept = misfits.argsort(kind="stable")[G.shape[1] - count + len(G) :]
    kept.sort()
    is_boxed[kept] = 0.0
    reduced = np.zeros((len(G), count))
    reduced[:, : len(kept)] = G.take(kept, axis=1)
    reduced.flat[len(kept) :: count + 1] = sizes.dot(is_boxed)
    return reduced


def tightest(G: Array, count: int) -> Array:
    """The smallest of three enclosures, found within the span of the generators."""
    widths = np.abs(G).sum(axis=1)
    widths[widths == 0] = 1.0
    axes, spread, _ = np.linalg.svd(G / widths[:, None], full_matrices=False)
    rank = int((spread > NEGLIGIBLE / 100 * spread[0]).sum())
    if rank == 0:
        return G[:, :0]
    local = (axes[:, :rank] / spread[:rank]).T @ (G / widths[:, None])
    back = widths[:, None] * axes[:, :rank] * spread[:rank]
    if local.shape[1] <= count:
        return G
    candidates = [girard(local, count), _fold_into_basis(local, count)]
    if rank == len(G):
        candidates.append(np.linalg.solve(back, girard(G, count)))
    return back @ min(candidates, key=log_volume)


def _fold_into_basis(G: Array, count: int) -> Array:
    """Write the generators in a basis of long ones, and box those that add the least volume."""
    dim = len(G)
    order = qr(G, mode="r", pivoting=True)[1]
    basis = G[:, order[:dim]]
    rest = np.linalg.solve(basis, G[:, order[dim:]])
    while rest.shape[1] > count - dim:
        sizes = np.abs(rest)
        added = np.expm1(np.log1p(sizes).sum(axis=0)) - sizes.sum(axis=0)
        going = np.argsort(added)[: max(1, (rest.shape[1] - count + dim) // 8)]
        growth = 1 + sizes[:, going].sum(axis=1)
        basis = basis * growth
        rest = np.delete(rest, going, axis=1) / growth[:, None]
    return np.hstack([basis, basis @ rest])


def log_volume(G: Array) -> float:
    """A score that ranks zonotopes by volume: exact where that is cheap, else by an ellipsoid."""
    dim, count = G.shape
    if count < dim:
        return -np.inf
    if count == dim:
        return float(np.linalg.slogdet(G)[1])
    if math.comb(count, dim) <= 4 * CHEAP:
        logs = [np.linalg.slogdet(G.T[pick])[1] for pick in subsets(count, dim)]
        return float(np.logaddexp.reduce(np.concatenate(logs)))
    units, lengths = unit_rows(G.T)
    return float(np.linalg.slogdet((units.T * lengths) @ units)[1])


def inner(G: Array, count: int) -> Array:
    """Keep a basis and the longest others; add each remaining generator to its closest match."""
    even = G / (np.abs(G).sum(axis=1, keepdims=True) + sys.float_info.min)
    basis = qr(even, mode="r", pivoting=True)[1][: len(G)]
    priority = row_norms(even.T)
    priority[basis] = np.inf
    kept = np.argsort(-priority, kind="stable")[:count]
    cosines = unit_rows(even[:, kept].T)[0] @ even
    match = np.abs(cosines).argmax(axis=0)
    match[kept] = np.arange(count)
    columns = np.arange(G.shape[1])
    signs = np.zeros((G.shape[1], count))
    signs[columns, match] = np.where(cosines[match, columns] < 0, -1.0, 1.0)
    return G @ signs
