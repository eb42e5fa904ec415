"""The faces of a zonotope, from the directions of its generators alone.

Directions are unit rows that span their space, no two of them parallel.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain, combinations, islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...numerics.arrays import (
    Array,
    Indices,
    chunks,
    distinct_rows,
    row_norms,
    sign_patterns,
    unit_rows,
)
from ...numerics.budget import check_budget, checked
from ...numerics.parallel import parallel_rows
from ...numerics.tolerance import NEGLIGIBLE, RELATIVE

_COPLANAR = RELATIVE / 10
# Up to here, a factorisation for each facet costs little, and is the most accurate way.
_FEW_DIMENSIONS = 20


def merge_parallel(G: Array, local: Array) -> Array:
    """The columns of G, added up where their twins in `local`, of size 1, are parallel."""
    lengths = row_norms(local.T)
    real = lengths > NEGLIGIBLE / 10
    if not real.any():
        return G[:, :0]
    G = G[:, real]
    first, group, factors = parallel_rows(local[:, real].T, _COPLANAR)
    if len(first) == len(group):
        return G
    merged = np.zeros((len(first), len(G)))
    np.add.at(merged, group, (G * np.sign(factors)).T)
    return merged.T


def subsets(count: int, size: int) -> Iterator[Indices]:
    """All subsets of range(count) of this size, as rows, a few thousand at a time."""
    remaining = combinations(range(count), size)
    step = max(1, 1_000_000 // (size * size + count))
    while len(flat := np.fromiter(chain.from_iterable(islice(remaining, step)), np.intp)):
        check_budget()
        yield flat.reshape(-1, size)


def facet_normals(directions: Array) -> Array:
    """One unit normal for each pair of opposite facets."""
    count, dim = directions.shape
    if dim <= 1:
        return np.ones((dim, dim))
    if dim == 2:
        return directions[:, ::-1] * [1.0, -1.0]
    if count == dim > _FEW_DIMENSIONS:  # one inverse holds all the normals of a parallelotope
        return unit_rows(np.linalg.inv(directions).T[::-1].astype(float))[0]
    normals, firmness, in_plane = [], [], []
    for chosen in subsets(count, dim - 1):
        Q, R = np.linalg.qr(directions[chosen].transpose(0, 2, 1), mode="complete")
        firm = np.abs(np.diagonal(R, axis1=1, axis2=2)).min(axis=1)
        normals.append(Q[firm > _COPLANAR, :, -1])
        firmness.append(firm[firm > _COPLANAR])
        in_plane.append(np.packbits(np.abs(normals[-1] @ directions.T) <= _COPLANAR, axis=1))
    # Coplanar generators give one facet several times; keep its best-determined normal.
    order = np.argsort(-np.concatenate(firmness), kind="stable")
    return np.vstack(normals)[np.sort(order[distinct_rows(np.vstack(in_plane)[order])])]


def vertex_signs(directions: Array) -> Array:
    """For each vertex, the sign of each generator."""
    count, dim = directions.shape
    if count <= dim:
        return sign_patterns(count)
    if dim == 1:
        return np.sign(np.vstack([directions.T, -directions.T]))
    if dim == 2:
        flip = np.where(directions[:, 1] < 0, -1.0, 1.0)
        angles = np.arctan2(np.abs(directions[:, 1]), directions[:, 0] * flip)
        walk = np.where(np.argsort(np.argsort(angles)) < np.arange(count)[:, None], flip, -flip)
        return np.vstack([walk, -walk])
    # Every vertex lies on a facet, which is a zonotope of the generators in its plane.
    normals = facet_normals(directions)
    found = []
    vertices = sign_patterns(dim - 1) > 0
    for part in checked(chunks(len(normals), count * len(vertices) // 8)):
        heights = normals[part] @ directions.T
        in_plane = np.abs(heights) <= _COPLANAR
        simple = in_plane.sum(axis=1) == dim - 1
        signs = np.repeat(heights[simple, None] > 0, len(vertices), axis=1)
        free = np.nonzero(in_plane[simple])[1].reshape(-1, 1, dim - 1)
        np.put_along_axis(signs, np.repeat(free, len(vertices), axis=1), vertices[None], axis=2)
        found.append(_halved(signs.reshape(-1, count)))
        for height, plane in checked(zip(heights[~simple], in_plane[~simple], strict=True)):
            axes = np.linalg.svd(directions[plane])[2][: dim - 1]
            on_facet = vertex_signs(directions[plane] @ axes.T) > 0
            signs = np.tile(height > 0, (len(on_facet), 1))
            signs[:, plane] = on_facet
            found.append(_halved(signs))
    packed = np.vstack(found)
    half = np.unpackbits(packed[distinct_rows(packed)], axis=1, count=count) * 2.0 - 1.0
    return np.vstack([half, -half])


def _halved(signs: NDArray[Any]) -> NDArray[np.uint8]:
    """One packed row for each pair of opposite vertices."""
    packed = np.packbits(signs ^ signs[:, :1], axis=1)
    return packed[distinct_rows(packed)]
