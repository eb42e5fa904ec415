"""Families whose sets have listed facets: what the polytope and zonotope methods share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from ..numerics.arrays import Array
from ..numerics.tolerance import MARGIN, RELATIVE, ROUNDOFF
from ..sets import ConvexSet, Polytope, Zonotope
from ..sets.forms import Form
from ..systems.robust import RobustRows
from .laws import RobustLaw, RowLaw
from .problem import Family, Problem
from .terminal import SLACK

Law = Callable[[Array], Array | None]


def safety_margin(problem: Problem, terminal: Form) -> Array:
    """Half-widths of the box by which W is enlarged offline.

    Least effort drives the next state onto the edge of its target, where round-off would push it
    out. The box is the same for all steps, which keeps the sets nested.
    """
    if not terminal.frame.is_full:
        return np.zeros(terminal.dim)
    radius, noise = terminal.scale
    return np.clip(MARGIN / 10 * problem.state_radius, MARGIN * radius, SLACK / 2 * radius) + noise


class Target:
    """One set T^j as the rows H x <= b, with their tolerance, and the step that leads into it."""

    def __init__(
        self, problem: Problem, H: Array, b: Array, tolerance: Array, margin: Array
    ) -> None:
        self.problem, self.H, self.b, self.tolerance, self.margin = problem, H, b, tolerance, margin

    @classmethod
    def of(cls, problem: Problem, form: Form, margin: Array) -> Target:
        H, b = form.halfspaces.inequalities
        # A step from anywhere in X cannot aim more finely than this, even at a point.
        floor = ROUNDOFF * (np.abs(H) @ problem.state_radius)
        return cls(problem, H, b, form.scale.along(H) + floor, margin)

    @cached_property
    def _reserve(self) -> Array:
        return np.abs(self.H) @ self.margin

    @cached_property
    def rows(self) -> RobustRows:
        """The condition on (x, u) that the next state lands here, with the margin."""
        return self.problem.system._rows_into(self.H, self.b - self._reserve)

    @cached_property
    def pairs(self) -> Form:
        """All pairs in X × U that meet `rows`."""
        return self.problem.system._restrict(self.problem.pairs, self.rows)

    def _law(self, give: Array) -> Law:
        rows = self.rows.with_offsets(self.rows.b + give)
        if self.problem.system._is_known:
            return RowLaw(self.problem, *rows.nominal())
        return RobustLaw(self.problem, rows, np.maximum(self._reserve, self.tolerance) / 4)

    @cached_property
    def _usual_law(self) -> Law:
        return self._law(self._reserve / 2)

    @cached_property
    def _last_resort(self) -> Law:
        return self._law(self._reserve * 0.75 + self.tolerance / 2)

    def steer(self, x: Array) -> Array | None:
        """The cheapest input that leads here. It spends half the margin, so that it exists for
        states on the very edge; failing that, the rest of it and the tolerance."""
        u = self._usual_law(x)
        return self._last_resort(x) if u is None else u


class ExplicitFamily(Family):
    """`zonotopes`, if given, are the sets Xi^1, Xi^2, ...; else each is all of its target's pairs."""

    def __init__(
        self,
        sets: Sequence[ConvexSet],
        targets: Sequence[Target],
        terminal_index: int,
        *,
        zonotopes: Sequence[Zonotope] = (),
        simplified: Sequence[int] = (),
        holds_by_zonotope: bool = False,
    ) -> None:
        self.sets, self.targets, self.terminal_index = tuple(sets), tuple(targets), terminal_index
        self.zonotopes, self.simplified = tuple(zonotopes), tuple(simplified)
        self.holds_by_zonotope = holds_by_zonotope
        self.augmented = (None, *(zonotopes or (Polytope._of(t.pairs) for t in targets[:-1])))
        self._laws: dict[int, Law] = {}
        # A set that repeats its predecessor is never the first to hold a state.
        self._searched = [
            j
            for j in range(terminal_index, len(targets))
            if j == terminal_index
            or not np.array_equal(targets[j].b, targets[j - 1].b)
            or not np.array_equal(targets[j].H, targets[j - 1].H)
        ]
        searched = [targets[j] for j in self._searched]
        self._normals = np.asfortranarray(np.vstack([target.H for target in searched]))
        self._offsets = np.concatenate([target.b + target.tolerance for target in searched])
        self._starts = np.cumsum([0] + [len(target.b) for target in searched[:-1]])

    def index(self, x: Array) -> int | None:
        excess = np.maximum.reduceat(self._normals.dot(x) - self._offsets, self._starts)
        for j, worst in zip(self._searched, excess.tolist(), strict=False):
            if worst <= 0:
                return j
        return None

    def move(self, x: Array, j: int) -> Array | None:
        holding = j == self.terminal_index
        j += holding
        if self.zonotopes and (self.holds_by_zonotope or not holding):
            u = (self._laws.get(j) or self._zonotope_law(j))(x)
            if u is not None:
                return u
        return self.targets[j - 1].steer(x)

    def _zonotope_law(self, j: int) -> Law:
        form = self.zonotopes[j - 1]._form
        A, b = form.halfspaces.inequalities
        give = RELATIVE / 10 * (b - A @ form.center)  # at a vertex of T^j only one input is left
        return self._laws.setdefault(j, RowLaw(self.targets[0].problem, A, b + give))


def first_nested(sets: Sequence[ConvexSet]) -> int | None:
    """The first j with T^j inside T^(j+1)."""
    return next((j for j in range(len(sets) - 1) if sets[j] <= sets[j + 1]), None)


def not_invariant(problem: Problem) -> Exception:
    return problem.infeasible(
        "The terminal set is not invariant, and no later set lies inside its successor, so the "
        "state could not be kept anywhere. Leave out `terminal` to have one found, or pass a larger "
        "one or a longer horizon."
    )


def empty_step(problem: Problem, j: int) -> Exception:
    return problem.infeasible(
        f"No state can be steered into T^{j - 1} under every model and disturbance, so T^{j} is "
        "empty. If you passed `terminal`, pass a larger one, or leave it out to have one found."
    )
