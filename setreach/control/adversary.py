"""The worst models of a system, found afresh for `verify`.

Nothing here uses the model-set code that the design rests on: a data-driven system's models are
rebuilt from its raw transitions, and each worst case is a plain sum or LP. A model set that was
given is asked only for its public support function.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from ..errors import SolverError
from ..matrix_sets import MatrixSet, matrix_form_of
from ..numerics.arrays import Array, Indices
from ..numerics.cutting_planes import Rows, cutting_planes
from ..numerics.linalg import parallel_rows
from ..numerics.lp import Program
from ..numerics.tolerance import LEAST_ALLOWANCE, RELATIVE, ROUNDOFF
from ..runtime import limits
from ..sets import ConvexSet, Zonotope, form_of, set_of
from ..sets.approximation import polyhedral_cover
from ..systems import DataDrivenSystem, UncertainSystem, dynamics_of

_PAIRS_AT_ONCE = 256


class Adversary(ABC):
    """Picks models, as matrices that multiply z = (x, u) or (x, u, 1)."""

    @abstractmethod
    def extreme(self, direction: Array) -> Array:
        """The model M with the largest Σ direction_ij M_ij."""

    @abstractmethod
    def least_slack(self, H: Array, b: Array, Z: Array) -> float:
        """The least b_i - H_i M z over all models M, rows i and rows z of Z."""


def adversary_of(system: UncertainSystem) -> Adversary:
    learner = matrix_form_of(system.models).learnt_by
    if learner is None:
        return _GivenModels(system.models)
    x, u, following = map(np.vstack, zip(*(log.transitions() for log in learner.data), strict=True))
    Z = np.hstack([x, u, np.ones((len(x), system.models.shape[1] - x.shape[1] - u.shape[1]))])
    kind = _ZonotopeModels if dynamics_of(learner).learnt_as == "zonotope" else _ConsistentModels
    return kind(Z, following, learner)


class _GivenModels(Adversary):
    """Any model set, by its public support function."""

    def __init__(self, models: MatrixSet) -> None:
        self._models = models

    def extreme(self, direction: Array) -> Array:
        return np.asarray(self._models.support_point(direction / np.abs(direction).max()), float)

    def least_slack(self, H: Array, b: Array, Z: Array) -> float:
        # The interval matrix around the models bounds each slack from below. The pairs of a point
        # and a row are tried in that order, until the bound rules out all the rest.
        lower, upper = self._models.bounds()
        bounds = b - (Z @ (H @ (upper + lower)).T + np.abs(Z) @ (np.abs(H) @ (upper - lower)).T) / 2
        order = np.argsort(bounds, None)
        least = np.inf
        for start in range(0, len(order), _PAIRS_AT_ONCE):
            point, row = np.divmod(order[start : start + _PAIRS_AT_ONCE], len(H))
            if bounds[point[0], row[0]] >= least:
                break
            reach = self._models.support(H[row, :, None] * Z[point, None, :])
            least = min(least, float((b[row] - reach).min()))
        return least


def _residual_set(system: DataDrivenSystem) -> ConvexSet:
    """The set in which the learnt models keep their residuals: W, or a cover of a curved W."""
    form = form_of(system.W)
    return system.W if form.is_polyhedral else set_of(polyhedral_cover(form), Zonotope)


class _ZonotopeModels(Adversary):
    """The matrix zonotope (X₊ - M_w) pinv([X₋; U₋]) of the paper's Lemma 2."""

    def __init__(self, Z: Array, following: Array, system: DataDrivenSystem) -> None:
        W = _residual_set(system)
        peaks = np.abs(Z).max(axis=0)
        self._W = W if isinstance(W, Zonotope) else Zonotope.box(*W.bounds())
        self._inverse = np.linalg.pinv(Z / peaks).T / peaks
        self._center = (following - self._W.center).T @ self._inverse

    def extreme(self, direction: Array) -> Array:
        G = self._W.generators
        return self._center + G @ np.sign(G.T @ direction @ self._inverse.T) @ self._inverse

    def least_slack(self, H: Array, b: Array, Z: Array) -> float:
        reach = np.abs(H @ self._W.generators).sum(axis=1)
        spread = np.outer([np.abs(self._inverse @ z).sum() for z in Z], reach)
        return float((b - Z @ (H @ self._center).T - spread).min())


class _ConsistentModels(Adversary):
    """The models whose residuals lie in W, by LPs: one an axis if W is a parallelotope."""

    def __init__(self, Z: Array, following: Array, system: DataDrivenSystem) -> None:
        self._nominal = np.array(dynamics_of(system).nominal_model)
        residuals = following - Z @ self._nominal.T
        polytope = _residual_set(system).to_polytope()
        F = np.vstack([polytope.A, polytope.Ae, -polytope.Ae])
        f = np.concatenate([polytope.b, polytope.be, -polytope.be])
        roundoff = 8 * ROUNDOFF * np.abs(self._nominal) @ np.abs(Z).max(axis=0)
        lower, upper = system.W.bounds()
        f = f + np.abs(F) @ (RELATIVE * (upper - lower) / 2 + roundoff) + LEAST_ALLOWANCE
        # Angles between facets mean something only in units that the data give each state.
        units = (upper - lower) / 2 + roundoff / RELATIVE + LEAST_ALLOWANCE
        directions = F[parallel_rows(F * units).first]
        n = len(lower)
        is_parallelotope = len(directions) == n
        # The columns of `_axes` are the axes of W, along which the residuals may be independent.
        self._axes = np.linalg.inv(directions if is_parallelotope else np.eye(n)).astype(float)
        self._groups = list(np.eye(n, dtype=bool)) if is_parallelotope else [np.ones(n, bool)]
        self._problems = []
        local = F @ self._axes
        for group in self._groups:
            facets = group[np.abs(local).argmax(axis=1)]
            slack = f[facets, None] - F[facets] @ residuals.T
            if (slack <= 0).any():
                raise SolverError(
                    "The nominal model does not explain the data: enlarge W a little."
                )
            self._problems.append(_ConstraintGeneration(-local[facets][:, group], Z, slack))

    def _change(self, direction: Array) -> Array:
        """The furthest change to the nominal model, both with their rows along W's axes."""
        change = np.zeros(direction.shape)
        for group, problem in zip(self._groups, self._problems, strict=True):
            if direction[group].any():
                change[group] = problem.maximize(direction[group])
        return change

    def extreme(self, direction: Array) -> Array:
        return self._nominal + self._axes @ self._change(self._axes.T @ direction)

    def least_slack(self, H: Array, b: Array, Z: Array) -> float:
        def reach(h: Array, z: Array) -> float:
            return float(h @ self._change(np.outer(h, z)) @ z)

        # The range along each axis alone bounds every row, exactly so if the axes are independent.
        local = H @ self._axes
        axes = np.eye(H.shape[1])
        nominal = b - Z @ (H @ self._nominal).T
        up, down = (np.array([[reach(sign * h, z) for h in axes] for z in Z]) for sign in (1, -1))
        bounds = nominal - up @ np.maximum(local, 0).T - down @ np.maximum(-local, 0).T
        if len(self._groups) == len(axes):
            return float(bounds.min())
        least = np.inf
        for point, row in np.transpose(np.unravel_index(np.argsort(bounds, None), bounds.shape)):
            if bounds[point, row] >= least:
                break
            least = min(least, nominal[point, row] - reach(local[row], Z[point]))
        return least


class _ConstraintGeneration:
    """LPs over {Δ : F_i Δ z_t <= slack_it for all i, t}, on the samples that prove to matter."""

    def __init__(self, F: Array, Z: Array, slack: Array) -> None:
        self._F, self._Z, self._slack = F, Z, slack
        size = F.shape[1] * Z.shape[1]
        limits.require("entries", slack.size * size, "Verifying on these data", "use less data")
        # Dividing by the slack and whitening makes the set round, however thin it is.
        self._root = np.linalg.inv(np.linalg.qr(self._rows(np.arange(slack.size)), mode="r"))
        self._start = np.argsort(slack, None)[: 20 * size]

    def _rows(self, chosen: Indices) -> Array:
        facet, sample = np.divmod(chosen, len(self._Z))
        rows = (self._F[facet, :, None] * self._Z[sample, None, :]).reshape(len(chosen), -1)
        return rows / self._slack[facet, sample, None]

    def maximize(self, direction: Array) -> Array:
        cost = direction.ravel() @ self._root

        def solve(rows: Rows) -> tuple[Array, Indices]:
            (chosen,) = rows
            program = Program(self._rows(chosen) @ self._root, np.ones(len(chosen)))
            return (self._root @ program.maximize(cost).point).reshape(direction.shape), chosen

        def violated(answer: tuple[Array, Indices]) -> Rows:
            change, chosen = answer
            if np.isnan(change).any():  # these samples alone leave the set unbounded
                if len(chosen) == self._slack.size:
                    raise SolverError("The model set seems unbounded: record richer data.")
                return (np.argsort(self._slack, None)[: 4 * len(chosen)],)
            levels = (self._F @ change @ self._Z.T / self._slack).ravel()
            levels[chosen] = 0.0
            broken = np.flatnonzero(levels > 1 + RELATIVE)
            return (broken[np.argsort(-levels[broken])[: 5 * len(cost)]],)

        answer = cutting_planes(solve, violated, (self._start,))
        assert answer is not None
        return answer[0]
