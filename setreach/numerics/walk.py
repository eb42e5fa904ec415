"""Nearly uniform points of {y : polar y <= 1}, bounded and roughly round, by random walks.

Each point has a walk of its own, and all walks step together. Three moves leave the uniform
distribution as it is: along an axis to a random point of the chord, which is hit-and-run; to the
mirror image in the chord's middle, which crosses the set sooner than chance does; and to a random
distance along the ray from the centre.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg.blas import sger

from .arrays import Array
from .budget import checked
from .tolerance import CHORD_MARGIN

# With this many walks for each dimension, their spread shows the set's shape. In coordinates that
# make the spread round, few rounds are enough.
_WALKS_PER_DIMENSION = 10
_ROUNDS_WITH_SHAPE = 4
_ROUNDS_WITHOUT = 10
# Larger groups of walks outgrow the processor's cache.
_GROUP = 1_000


def walk(polar: Array, count: int, rng: np.random.Generator) -> Array:
    """`count` points, as rows."""
    groups = max(1, count // max(_GROUP, _WALKS_PER_DIMENSION * polar.shape[1]))
    sizes = [(count + i) // groups for i in range(groups)]
    return np.vstack([_walk_together(polar, size, rng) for size in sizes])


def _walk_together(polar: Array, count: int, rng: np.random.Generator) -> Array:
    dim = polar.shape[1]
    origin = np.zeros(dim)
    basis = np.eye(dim)
    shows_shape = count >= _WALKS_PER_DIMENSION * dim
    points = _along_rays(polar, rng.normal(size=(dim, count)), rng)  # one a column
    for done in range(_ROUNDS_WITH_SHAPE if shows_shape else _ROUNDS_WITHOUT):
        if done and shows_shape:
            mean = points.mean(axis=1)
            root = np.linalg.cholesky(np.atleast_2d(np.cov(points)))
            points = np.linalg.inv(root) @ (points - mean[:, None])
            polar = polar @ root / (1 - polar @ mean)[:, None]
            origin = origin + basis @ mean
            basis = basis @ root
        for mirrors in (True, True, False):
            points = _along_rays(polar, _along_axes(polar, points, rng, mirrors), rng)
    return origin + points.T @ basis.T


def _along_rays(polar: Array, points: Array, rng: np.random.Generator) -> Array:
    """The points, each at a new distance from the centre. They end inside, wherever they were."""
    shares = rng.random(points.shape[1]) ** (1 / len(points))
    return points * (shares / (polar @ points).max(axis=0))


def _along_axes(polar: Array, points: Array, rng: np.random.Generator, mirrors: bool) -> Array:
    """The points after one step along each axis. Single precision halves the time of that."""
    slack = np.maximum(1 - polar @ points, CHORD_MARGIN).astype(np.float32)
    rates = np.empty_like(slack)
    steps = np.empty(points.shape)
    for axis, slopes in checked(enumerate(polar.T.astype(np.float32, order="C"))):
        np.divide(slopes[:, None], slack, out=rates)
        back = 1 / rates.min(axis=0)
        ahead = 1 / rates.max(axis=0)
        step = back + (ahead if mirrors else (ahead - back) * rng.random(len(back), np.float32))
        step *= 1 - CHORD_MARGIN
        slack = sger(-1.0, step, slopes, a=slack.T, overwrite_a=True).T  # less slopes step'
        steps[axis] = step
    return points + steps
