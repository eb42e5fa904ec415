"""Families whose sets have listed facets: what the polytope and zonotope methods share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..numerics.arrays import Array
from ..numerics.tolerance import MARGIN, RELATIVE, ROUNDOFF
from ..reachability.robust import RobustRows
from ..sets import ConvexSet, Polytope, Zonotope
from ..sets.forms import Form
from .laws import RobustLaw, RowLaw, safest_input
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


@dataclass(frozen=True, eq=False)
class Target:
    """One set T^j as the unit rows H x <= b, and the step that leads into it."""

    problem: Problem
    H: Array
    b: Array
    tolerance: Array
    reserve: Array
    """What the safety margin takes off each row."""
    aim: Array
    """The offsets that are left for the undisturbed next state, after W and the reserve."""

    @classmethod
    def of(cls, problem: Problem, form: Form, margin: Array) -> Target:
        H, b = form.halfspaces.inequalities
        # A step from anywhere in X cannot aim more finely than this, even at a point.
        floor, reserve = ROUNDOFF * (np.abs(H) @ problem.state_radius), np.abs(H) @ margin
        aim = b - reserve - problem.system.W._form.support(H)
        return cls(problem, np.ascontiguousarray(H), b, form.scale.along(H) + floor, reserve, aim)

    @cached_property
    def rows(self) -> RobustRows:
        """The condition on (x, u) that the next state lands here, with the margin."""
        system = self.problem.system
        return RobustRows(system.models, self.H, self.aim, *system._lifting())

    @cached_property
    def pairs(self) -> Form:
        """All pairs in X × U that meet `rows`."""
        return self.problem.system._restrict(self.problem.pairs, self.rows)

    @cached_property
    def _law(self) -> Law:
        rows = self.rows.with_offsets(self.aim + self.reserve / 2)
        if self.problem.system._is_known:
            return RowLaw.of(self.problem, *rows.nominal())
        return RobustLaw(self.problem, rows, np.maximum(self.reserve, self.tolerance) / 4)

    def steer(self, x: Array) -> Array | None:
        """The cheapest input that leads here. It spends half the margin, so that it exists for
        states on the very edge; failing that, the input that misses least, if within tolerance."""
        u = self._law(x)
        if u is None:
            return safest_input(self.problem, self.rows, x, self.reserve + self.tolerance / 2)
        return u


class ExplicitFamily(Family):
    """`zonotopes`, if given, are Xi^1, Xi^2, ...; else each is all of its target's pairs."""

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
            if j == terminal_index or targets[j] is not targets[j - 1]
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

    def step(self, x: Array) -> tuple[int, Array] | None:
        j = self.index(x)
        if j is None:
            return None
        u = self.move(x, j)
        # A state that is in a set only by its tolerance may need the next one.
        if u is None and j + 1 < len(self.sets):
            u = self.move(x, j + 1)
        return None if u is None else (j, u)

    def move(self, x: Array, j: int) -> Array | None:
        """The input that the law of T^j gives."""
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
        return self._laws.setdefault(j, RowLaw.of(self.targets[0].problem, A, b + give))


def first_nested(sets: Sequence[ConvexSet]) -> int | None:
    """The first j with T^j inside T^(j+1)."""
    return next((j for j in range(len(sets) - 1) if sets[j] <= sets[j + 1]), None)


def not_invariant(problem: Problem) -> Exception:
    return problem.infeasible(
        "The terminal set is not invariant, and no later set lies inside the next, so the "
        "state could not be kept anywhere. Leave out `terminal` to have one found, or pass a "
        "larger one or a longer horizon."
    )


def empty_step(problem: Problem, j: int) -> Exception:
    return problem.infeasible(
        f"No state can be steered into T^{j - 1} under every model and disturbance, so T^{j} is "
        "empty. If you passed `terminal`, pass a larger one, or leave it out to have one found."
    )
