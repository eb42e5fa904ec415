"""The least-squares fit of logged transitions, and the models that it leaves open."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property, partial, reduce

import numpy as np
from scipy.linalg import qr, solve_triangular

from ...errors import DataError
from ...matrix_sets import MatPolytope, MatZonotope
from ...matrix_sets.forms import GeneratorMatrices, MatrixForm, VertexMatrices
from ...numerics.arrays import Array, Indices, Mask, chunks, read_only, sign_patterns
from ...numerics.tolerance import LEAST_ALLOWANCE, RELATIVE, ROUNDOFF, WELL_CONDITIONED
from ...reachability.dynamics import rounded_up
from ...runtime import limits
from ...runtime.budget import Progress, check_budget
from ...sets import ConvexSet, Polytope, Zonotope, form_of, set_of
from ...sets.forms import Form, Generators, Points, Projection, as_zonotope
from ...sets.forms.projection import require_room
from ...sets.operations import cartesian_product
from ..trajectory import Trajectory, stack_transitions
from .error_bounds import ResidualBlock, norm_bound


def regressors(x: Array, u: Array, offset: bool) -> Array:
    """The rows z = [x, u], with a 1 appended if the models have an offset."""
    return np.hstack([x, u, np.ones((len(x), int(offset)))])


class Regression:
    """x+ = estimate z + residual, by least squares over all transitions.

    `whitened` holds the rows z' `whitening`, whose columns are orthogonal with mean square 1.
    """

    def __init__(self, logs: Sequence[Trajectory], offset: bool) -> None:
        x, u, following = stack_transitions(logs)
        Z = regressors(x, u, offset)
        count, size = Z.shape
        names = [*logs[0].state_names, *logs[0].input_names, *["the constant offset"] * offset]
        if count < size:
            raise DataError(
                f"The data have rank at most {count}, their number of transitions, but {size} is "
                f"needed to tell apart {', '.join(names)}: record at least {size} transitions "
                "without gaps."
            )
        peaks = np.array([np.abs(column).max() for column in Z.T])
        Q, R = qr(Z / np.where(peaks > 0, peaks, 1.0), mode="economic", check_finite=False)
        _require_full_rank(R.astype(float), names)
        self.whitened: Array = Q * np.sqrt(count)
        self.whitening: Array = solve_triangular(R, np.eye(size)) * np.sqrt(count) / peaks[:, None]
        self.estimate: Array = np.zeros((x.shape[1], size))
        self.residuals = following
        for _ in range(2):  # the second pass removes the first one's round-off
            self.estimate += self.to_models(self.residuals.T @ self.whitened / count)
            self.residuals = following - Z @ self.estimate.T
        self.state_sizes: Array = peaks[: x.shape[1]]
        self.roundoff: Array = 8 * ROUNDOFF * (np.abs(self.estimate) @ peaks)
        """For each state, how much of a residual may be round-off."""

    def to_models(self, coefficients: Array) -> Array:
        """Rows that multiply z, from rows that multiply the whitened z."""
        return coefficients @ self.whitening.T


def _require_full_rank(R: Array, names: list[str]) -> None:
    _, spread, axes = np.linalg.svd(R)
    lost = spread <= RELATIVE * spread[0]
    if not lost.any():
        return
    involved = np.flatnonzero(np.abs(axes[lost]).max(axis=0) > 1 / WELL_CONDITIONED)
    silent = [names[i] for i in involved if not R[:, i].any()]
    tied = [names[i] for i in involved if R[:, i].any()]
    causes = [f"{', '.join(silent)} never left zero"] if silent else []
    if tied:
        causes.append(f"{', '.join(tied)} moved only together")
    raise DataError(
        f"The data do not excite the plant: [x u] has rank {int((~lost).sum())}, but needs "
        f"{len(names)}, because {' and '.join(causes)}. Vary each input at random and apart "
        "from the state (under feedback, add a dither), or drop a redundant signal."
    )


# The consistent set: every model whose residuals all lie in W


_INTERVAL = np.array([[1.0], [-1.0]])


class Misfit(DataError):
    """No model explains the data within W."""


def smallest_box(fit: Regression) -> Array:
    """The half-widths of the smallest box about 0 that explains the data."""
    columns = np.ascontiguousarray(fit.residuals.T)[:, :, None]
    return np.array(
        [block.tightest for block in _blocks(fit, list(columns), [_INTERVAL] * len(columns))]
    )


def _blocks(fit: Regression, residuals: list[Array], facets: list[Array]) -> list[ResidualBlock]:
    """One fit for each factor of W, given its residuals and its facets."""
    blocks = []
    with Progress("Learning", len(facets), unit="fit", cheaper="use a box for W") as progress:
        for part, rows in zip(residuals, facets, strict=True):
            blocks.append(ResidualBlock(fit.whitened, part, rows))
            progress.advance()
    return blocks


class ConsistentModels(MatPolytope):
    """The `MatPolytope` whose form is `ConsistentMatrices`."""

    _form: ConsistentMatrices

    def __repr__(self) -> str:
        return f"MatPolytope(shape={self.shape}, {self._form.describe()})"


class ConsistentMatrices(MatrixForm):
    """{M : x+ - M z lies in W for every transition}. Nothing is enumerated until it is needed.

    W is written as center + axes v, where groups of entries of v vary independently: for a box,
    one entry each. The set is then a product of one small polytope a group.
    """

    def __init__(self, fit: Regression, W: Form) -> None:
        center, axes, inverse, facets = _factors(W, fit.state_sizes)
        self.shape = fit.estimate.shape
        ends = np.cumsum([part.shape[1] for part in facets])
        groups = [slice(end - f.shape[1], end) for f, end in zip(facets, ends, strict=True)]
        residuals = inverse @ (fit.residuals - center).T
        bounds = [float(group.start < W.frame.rank) for group in groups]
        blocks = _blocks(fit, [residuals[group].T for group in groups], facets)
        roundoff = np.abs(inverse) @ (fit.roundoff + W.scale.roundoff) + LEAST_ALLOWANCE
        unmet = []
        for block, bound, group, rows in zip(blocks, bounds, groups, facets, strict=True):
            # Data on the very edge of W must not be rejected for round-off.
            allowance = RELATIVE * bound + float((np.abs(rows) @ roundoff[group]).max())
            if not block.limit_to(bound, allowance):
                unmet.append(block.tightest if bound else np.inf)
        if unmet:
            raise _misfit(fit, W, max(unmet) if max(unmet) < np.inf else None)
        # For a hundred states this takes seconds, too many to leave to one step of a design.
        with Progress("Enclosing", len(blocks), unit="fit", cheaper="use fewer states") as progress:
            for block in blocks:
                block.enclose()
                progress.advance()
        self._blocks, self._groups, self._axes, self._inverse = blocks, groups, axes, inverse
        self._whitening = fit.whitening
        self.count = len(fit.whitened)
        self._W_center = center
        centers = np.vstack([block.center for block in blocks])
        self._center = fit.estimate + fit.to_models(axes @ centers)

    def describe(self) -> str:
        return f"consistent with {self.count} transitions"

    @property
    def center(self) -> Array:
        return read_only(self._center)

    def _assemble(self, parts: list[Array]) -> Array:
        """Models from the same number of points of each block."""
        local = np.hstack(parts).reshape(-1, *self.shape)
        return self._center + self._axes @ local @ self._whitening.T

    def _split(self, local: Array) -> list[Array]:
        pairs = zip(self._groups, self._blocks, strict=True)
        return [local[:, group].reshape(len(local), block.size) for group, block in pairs]

    def _flattened(self, *, implicit: bool) -> Form:
        rows = sum(len(block.polytope.b) for block in self._blocks)
        require_room(rows, self.size, "Flattening this model set", "use support() or project()")
        parts: list[Form] = [block.polytope.projection for block in self._blocks]
        product = reduce(partial(cartesian_product, implicit=implicit), parts)
        to_entries = np.kron(self._axes, self._whitening).astype(float)
        return product.image(to_entries, self._center.ravel())

    @cached_property
    def entries(self) -> ConvexSet:
        return set_of(self._flattened(implicit=False), Polytope)

    @property
    def by_rows(self) -> Projection:
        return self._flattened(implicit=True).projection

    def vertices(self) -> Array:
        work, cheaper = "Listing the vertex models", "use support(), bounds() or sample()"
        least = math.prod(limits.hull_size(2 * block.size, block.size) for block in self._blocks)
        if not all(block.is_listed for block in self._blocks):
            limits.require("vertices", least, work, cheaper)
        vertices = [block.polytope.points.V for block in self._blocks]
        counts = [len(part) for part in vertices]
        limits.require("vertices", math.prod(counts), work, cheaper)
        choices = np.indices(counts).reshape(len(counts), -1)
        parts = [part[choice] for part, choice in zip(vertices, choices, strict=True)]
        return read_only(self._assemble(parts))

    def contains(self, matrices: Array) -> Mask:
        local = self._inverse @ (matrices - self._center) @ np.linalg.inv(self._whitening).T
        pairs = list(zip(self._groups, self._blocks, strict=True))
        return np.array([all(block.holds(M[group]) for group, block in pairs) for M in local], bool)

    def maximize(self, directions: Array) -> tuple[Array, Array]:
        parts = self._split(self._axes.T @ directions @ self._whitening)
        pairs = zip(self._blocks, parts, strict=True)
        matrices = self._assemble([block.maximize(part)[1] for block, part in pairs])
        return np.einsum("kij,kij->k", directions, matrices), matrices

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        return self._assemble(
            [set_of(b.polytope, Polytope).sample(count, rng) for b in self._blocks]
        )

    def times(self, region: ConvexSet) -> ConvexSet:
        rows = self.shape[0]
        if len(self._blocks) < rows:
            return VertexMatrices.of(self.vertices()).times(region)
        # For each z, the products M z fill a box along the axes of W.
        limits.require(
            "vertices",
            form_of(region).vertex_estimate() * 2**rows,
            "The hull of these products",
            "use the system's post(), which encloses them",
        )
        Z = form_of(region).points.V
        both = np.vstack([Z, -Z]) @ self._whitening
        reach = np.column_stack([block.maximize(both)[0] for block in self._blocks])
        errors = np.where(sign_patterns(rows)[:, None] > 0, reach[: len(Z)], -reach[len(Z) :])
        return set_of(
            Points((Z @ self._center.T + errors @ self._axes.T).reshape(-1, rows)), Polytope
        )

    @cached_property
    def product_bound_is_exact(self) -> bool:
        return all(block.is_listed for block in self._blocks)

    @cached_property
    def _row_vertices(self) -> Array | None:
        """The vertices of each row, if the rows vary independently and are listed.

        They are repeated to one length, in an array of shape (rows, vertices, columns). An online
        step is then over twice as fast as with one block at a time.
        """
        if len(self._blocks) < self.shape[0] or not self.product_bound_is_exact:
            return None
        vertices = [block.polytope.points.V @ self._whitening.T for block in self._blocks]
        shape = max(map(len, vertices)), self.shape[1]
        return np.array([np.resize(part, shape) for part in vertices])

    def listed_rows(self) -> list[Array] | None:
        vertices = self._row_vertices
        if vertices is None or np.count_nonzero(self._axes) > len(vertices):
            return None
        return [np.unique(np.tensordot(axis, vertices, 1), axis=0) for axis in self._axes]

    def product_bound(self, H: Array, Z: Array) -> Array:
        bound: Array = Z.dot(H.dot(self._center).T)
        local = H.dot(self._axes)
        vertices = self._row_vertices
        if vertices is None:
            for group, block in zip(self._groups, self._blocks, strict=True):
                bound += block.bound_products(local[:, group], Z @ self._whitening)
            return bound
        upwards = np.maximum(local, 0.0)
        for part in chunks(len(Z), vertices.size):
            heights = Z[part] @ vertices.transpose(0, 2, 1)
            bound[part] += heights.max(axis=2).T.dot(upwards.T)
            bound[part] += heights.min(axis=2).T.dot((local - upwards).T)
        return bound

    def worst_rows(self, H: Array, Z: Array) -> Array:
        vertices = self._row_vertices
        if vertices is None:
            return super().worst_rows(H, Z)
        rows: Array = H.dot(self._center)
        for weights, row in zip(H.dot(self._axes).T, vertices, strict=True):
            for part in chunks(len(Z), len(row)):
                worst = (Z[part] * weights[part, None]).dot(row.T).argmax(axis=1)
                rows[part] += weights[part, None] * row[worst]
        return rows

    def close_deviation(self, Z: Generators, *, thorough: bool) -> Array:
        quick = self.deviation(Z)
        return np.minimum(quick, self.deviation(Z, thorough=True)) if thorough else quick

    def deviation(self, Z: Generators, *, thorough: bool = False) -> Array:
        columns = self._whitening.T @ np.column_stack([Z.center, Z.G])
        local: Array = np.concatenate([b.deviation(columns, thorough) for b in self._blocks])
        return np.abs(self._axes) @ local

    def explains(self, Z: Array, residuals: Array) -> Mask:
        """For each transition, whether some model leaves a residual in W."""
        local = (residuals - self._W_center) @ self._inverse.T
        whitened = Z @ self._whitening
        explained = np.ones(len(Z), dtype=bool)
        for group, block in zip(self._groups, self._blocks, strict=True):
            explained[explained] = block.explains(whitened[explained], local[explained, group])
        return explained


def _factors(W: Form, state_sizes: Array) -> tuple[Array, Array, Array, list[Array]]:
    """W as center + axes v: returns the centre, the axes, their inverse, and each group's facets.

    The groups within W's affine hull come first and have bound 1; those across it have bound 0.
    """
    frame = W.frame
    zonotope = as_zonotope(W)
    if zonotope is None and frame.rank == 1:
        low, high = W.points.V
        zonotope = Generators((low + high) / 2, (high - low)[:, None] / 2)
    if zonotope is not None and zonotope.merged.shape[1] == frame.rank:
        center = zonotope.center
        along = zonotope.merged
        facets = [_INTERVAL] * frame.rank
    elif frame.rank == 0:
        center, along, facets = frame.origin, frame.basis, []
    else:
        rows = W.halfspaces.minimal
        center, along = frame.origin, frame.basis
        facets = [rows.A @ along / (rows.b - rows.A @ center)[:, None]]
    # Angles between the axes mean something only once each is divided by its own size.
    is_touched = np.abs(along).sum(axis=1) > W.scale.per_axis()
    units = np.where(is_touched, np.abs(along).sum(axis=1), state_sizes)[:, None]
    across = np.eye(W.dim)[:, ~is_touched]
    if is_touched.sum() > frame.rank:
        oblique = np.zeros((W.dim, is_touched.sum() - frame.rank))
        completed = np.linalg.qr((along / units)[is_touched], mode="complete")[0]
        oblique[is_touched] = completed[:, frame.rank :]
        across = np.hstack([across, oblique])
    axes = np.hstack([along / units, across])
    inverse = np.linalg.inv(axes) / units.T
    return center, units * axes, inverse, facets + [_INTERVAL] * across.shape[1]


def _misfit(fit: Regression, W: Form, scaling: float | None) -> Misfit:
    """The error for a W that no model fits. `scaling` would mend it; None if none would."""
    outliers = "If that seems too much, look for outliers, or try offset=True."
    if scaling is None:
        around = np.maximum(smallest_box(fit), np.abs(W.bounds).max(axis=0))
        return Misfit(
            "W is flat, but under every linear model some residuals leave its line or plane, so no "
            "scaling of W fits the data. Give W some width in every direction: the box about 0 "
            f"with half-widths {rounded_up(around)} holds W and fits. {outliers}"
        )
    return Misfit(
        "W is too small for the data: no linear model keeps every residual inside it. The smallest "
        f"that fits is the box about 0 with half-widths {rounded_up(smallest_box(fit))}, or W "
        f"scaled by {rounded_up(np.array([scaling]))[1:-1]} about its centre. Enlarge W or pass "
        f"W=None. {outliers}"
    )


# The paper's model set (X+ - M_w) pinv(D), kept in factored form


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
    def is_bounded(self) -> bool:
        return True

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
