"""The paper's model set (X+ - M_w) pinv(D), kept in factored form."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ...matrix_sets import MatZonotope
from ...matrix_sets.forms import GeneratorMatrices
from ...numerics import limits
from ...numerics.arrays import Array, Indices, Mask, chunks, read_only
from ...numerics.budget import check_budget
from ...numerics.tolerance import RELATIVE
from ...sets import ConvexSet, Zonotope, set_of
from ...sets.forms import Generators
from .ellipsoids import norm_bound
from .regression import Regression

# With 100,000 samples, tiles and `worst_rows` together make a design three times as fast.
_TILE_SIDE = 200


class ZonotopeModels(MatZonotope):
    """The `MatZonotope` whose form is `FactoredMatrices`."""

    _form: FactoredMatrices

    def __repr__(self) -> str:
        return f"MatZonotope(shape={self.shape}, {self._form.describe()})"


class FactoredMatrices(GeneratorMatrices):
    """The matrix zonotope of the paper's Lemma 2 and equation (19), with generators g p' for each
    generator g of W and each row p of P = pinv(D).

    Its worst case along h at z is h'C z + |h'G_w|_1 |P z|_1, so neither the generators nor the
    vertices are ever needed.
    """

    def __init__(self, fit: Regression, W: Generators) -> None:
        self.shape = fit.estimate.shape
        self._P = fit.to_models(fit.whitened) / len(fit.whitened)
        self._center = fit.estimate - np.outer(W.center, self._P.sum(axis=0))
        self._W, self._roundoff = W, fit.roundoff

    def describe(self) -> str:
        return f"generators={self.count}"

    @property
    def count(self) -> int:
        return int(self._W.G.shape[1]) * len(self._P)

    @property
    def center(self) -> Array:
        return read_only(self._center)

    @cached_property
    def entries(self) -> Zonotope:
        limits.require(
            "entries",
            self.count * self.size,
            "Listing this model set's generators",
            "use support(), bounds(), contains() or sample(), which need none",
        )
        roundoff = np.outer(self._roundoff, np.abs(self._P).sum(axis=0)).ravel()
        G = np.kron(-self._W.G, self._P.T).astype(float)
        return set_of(Generators(self._center.ravel(), G, roundoff), Zonotope)

    def vertices(self) -> Array:
        # The estimate of the general method would first build all the generators.
        estimate = limits.zonotope_size(*self._P.shape) ** self._W.frame.rank
        limits.require(
            "vertices", estimate, "Listing the vertex models", "use support(), bounds() or sample()"
        )
        return super().vertices()

    @property
    def is_empty(self) -> bool:
        return False

    @property
    def is_single(self) -> bool:
        return False

    def contains(self, matrices: Array) -> Mask:
        G = self._W.merged
        if G.shape != (self.shape[0],) * 2 or self._W.frame.rank < len(G):
            return super().contains(matrices)
        # With independent noise generators, each row is a small zonotope of its own.
        rows = np.linalg.solve(G, matrices - self._center).reshape(-1, self.shape[1]).astype(float)
        roundoff = RELATIVE * np.abs(self._P).max(axis=0)
        inside = Generators(np.zeros(self.shape[1]), self._P.T, roundoff).contains(rows)
        return np.asarray(inside.reshape(len(matrices), len(G)).all(axis=1))

    def maximize(self, directions: Array) -> tuple[Array, Array]:
        G = self._W.G
        matrices = np.empty(directions.shape)
        for part in chunks(len(directions), self.count):
            signs = np.where(G.T @ directions[part] @ self._P.T < 0, -1.0, 1.0)
            matrices[part] = self._center + G @ (signs @ self._P)
        return np.einsum("kij,kij->k", directions, matrices), matrices

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        radius = np.outer(self._W.radius, np.abs(self._P).sum(axis=0))
        return self._center - radius, self._center + radius

    def project(self, chosen: Indices) -> ConvexSet:
        rows, cols = np.divmod(chosen, self.shape[1])
        G = self._W.G[rows]
        G = G[:, G.any(axis=0), None] * self._P.T[cols, None, :]
        return Zonotope(self._center[rows, cols], G.reshape(len(rows), -1))

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        G = self._W.G
        draws = (rng.uniform(-1, 1, (G.shape[1], len(self._P))) for _ in range(count))
        errors: Array = np.reshape([G @ (draw @ self._P) for draw in draws], (count, *self.shape))
        return self._center + errors

    def _lengths(self, Z: Array) -> Array:
        """|P z|_1 for each row z."""
        lengths = np.zeros(len(Z))
        for part, rows, products in self._products(Z):
            lengths[part] += np.abs(products, out=products).dot(np.ones(len(rows)))
        return lengths

    def _gradients(self, Z: Array) -> Array:
        """The gradient of |P z|_1 at each row z."""
        gradients = np.zeros(Z.shape)
        for part, rows, products in self._products(Z):
            gradients[part] += np.copysign(1.0, products, out=products).dot(rows)
        return gradients

    def _products(self, Z: Array) -> Iterator[tuple[slice, Array, Array]]:
        """Z P' in tiles that fit the processor's cache, each with its part of Z and rows of P."""
        samples = min(len(self._P), max(_TILE_SIDE, _TILE_SIDE**2 // max(len(Z), 1)))
        points = _TILE_SIDE**2 // samples
        for first in range(0, len(Z), points):
            part = slice(first, first + points)
            for start in range(0, len(self._P), samples):
                rows = self._P[start : start + samples]
                yield part, rows, Z[part].dot(rows.T)
            if samples < len(self._P):
                check_budget()

    def error_generators(self, columns: Array) -> Array:
        # The generators g p'z of the general product are all parallel to g, and add up.
        by_cauchy_schwarz = np.sqrt(len(self._P)) * norm_bound(self._root @ columns)
        return self._W.G * min(self._lengths(columns.T).sum(), by_cauchy_schwarz)

    @cached_property
    def _root(self) -> Array:
        return np.asarray(np.linalg.qr(self._P, mode="r"))

    def product_bound(self, H: Array, Z: Array) -> Array:
        reach = np.abs(H @ self._W.G).sum(axis=1)
        return Z @ (H @ self._center).T + np.outer(self._lengths(Z), reach)

    def worst_rows(self, H: Array, Z: Array) -> Array:
        # A point comes once for each of its rows, and a long log should be read once for them all.
        is_new = np.append(True, (Z[1:] != Z[:-1]).any(axis=1))[: len(Z)]
        gradients = self._gradients(Z[is_new])[np.cumsum(is_new) - 1]
        return H @ self._center + np.abs(H @ self._W.G).sum(axis=1)[:, None] * gradients

    def explains(self, Z: Array, residuals: Array) -> Mask:
        """For each transition, whether some model leaves a residual in W."""
        W = self._W
        # The errors at z fill W scaled by |P z|_1, so together with W they fill a larger copy.
        shrunk = (residuals - W.center) / (1 + self._lengths(Z))[:, None]
        return Generators(0 * W.center, W.G, self._roundoff).contains(shrunk)
