"""Families of ROSC sets, and the online part of Algorithm 1 on those with listed facets.

`RoscFamily` is what a method of `SetTheoreticMPC` must provide; a new one goes into `mpc.METHODS`.
`Target` and `ExplicitFamily` are what the polytope and zonotope methods share.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...numerics.arrays import Array
from ...numerics.tolerance import INVARIANCE_MARGIN, MARGIN, RELATIVE, ROUNDOFF
from ...reachability.feedback import spectral_radius
from ...reachability.robust import RobustRows
from ...runtime.budget import Progress
from ...sets import ConvexSet, form_of
from ...sets.forms import Form
from ..design.gains import default_lqr_gain
from ..family import Family
from ..loop import RunningLaw
from ..problem import Problem
from ..saved import Saved
from .settling import Settling
from .step_qp import Law, RobustLaw, RowLaw, safest_input

if TYPE_CHECKING:
    from ..controller import Controller
_PER_ROW = ("b", "tolerance", "reserve", "aim")


class RoscOptions(NamedTuple):
    """The checked input of Algorithm 1. What is None is for the method to choose."""

    problem: Problem
    horizon: int | None
    terminal: ConvexSet | None
    K: Array | None
    template: Array | None

    @property
    def by_lifting(self) -> str:
        """The advice for a plant that is too large for the other methods."""
        # That method refuses a terminal set that no linear gain keeps invariant, as most boxes are.
        return 'use method="lifted"' + ("" if self.terminal is None else " without `terminal`")


class RoscFamily(Family):
    """The ROSC sets T^j and their augmented sets Ξ^j, as in the paper's equation (28).

    Ξ^j holds pairs (x, u) in X × U that lead into T^(j-1) under every model and disturbance, and
    T^j is its projection on x.
    """

    takes_template = False
    cheaper = 'use method="lifted"'
    """What to advise if a step of the design runs out of time."""

    problem: Problem
    """The problem that the online step solves."""
    settling: Settling | None = None
    """What makes the state converge in the terminal set; None leaves the paper's law as it is."""
    K: Array | None = None
    """The gain that the design was given or has chosen."""
    simplified: tuple[int, ...] = ()
    """The indices of the sets that were replaced by inner ones with fewer facets."""

    @classmethod
    @abstractmethod
    def build(cls, options: RoscOptions, progress: Progress) -> RoscFamily:
        """The offline part of Algorithm 1. It advances `progress` once for each set."""

    @abstractmethod
    def index(self, x: Array) -> int | None:
        """(S5), online line 1 of Algorithm 1: the least j >= `terminal_index` with x in T^j."""

    def running_law(self, controller: Controller) -> RunningLaw:
        """What a loop of this family's controller runs; by default `step`, without a memory."""
        return RunningLaw(controller)

    @abstractmethod
    def design_settling(self) -> Settling | None:
        """The `settling` for this family; None if its law needs none, or none would help."""

    @abstractmethod
    def model_error(self) -> Array:
        """The model error that the terminal set has to allow for."""

    @abstractmethod
    def to_saved(self) -> dict[str, Any]:
        """All that `from_saved` needs beside the problem."""

    @classmethod
    @abstractmethod
    def from_saved(cls, problem: Problem, saved: Saved) -> RoscFamily:
        """The same family, without any offline work."""


def safety_margin(problem: Problem, terminal: Form) -> Array:
    """Half-widths of the box by which W is enlarged offline.

    Least effort drives the next state onto the edge of its target, where round-off would push it
    out. The box is the same for all steps, which keeps the sets nested.
    """
    if not terminal.frame.is_full:
        return np.zeros(terminal.dim)
    radius = terminal.scale.radius
    roundoff = terminal.scale.roundoff
    least = MARGIN * radius
    most = INVARIANCE_MARGIN / 2 * radius
    return np.clip(MARGIN / 10 * problem.state_radius, least, most) + roundoff


@dataclass(frozen=True, eq=False)
class Target:
    """A set T^(j-1) = {x : H x <= b}, and the step from T^j that leads into it."""

    problem: Problem
    H: Array
    b: Array
    tolerance: Array
    reserve: Array
    """What the safety margin takes off each row."""
    aim: Array
    """h̃: what is left of b for the undisturbed next state, after W and the reserve."""

    @classmethod
    def of(cls, problem: Problem, form: Form, margin: Array) -> Target:
        """(S2): the set less W and the margin, by the paper's equation (30)."""
        H, b = form.halfspaces.inequalities
        reserve = np.abs(H) @ margin
        aim = b - reserve - form_of(problem.system.W).support(H)
        # A step from anywhere in X cannot aim more finely than this, even at a point.
        finest = ROUNDOFF * (np.abs(H) @ problem.state_radius)
        return cls(problem, np.ascontiguousarray(H), b, form.scale.along(H) + finest, reserve, aim)

    @cached_property
    def rows(self) -> RobustRows:
        """(S3): H (A x + B u) <= h̃ for every model, the middle rows of the paper's (29)."""
        dynamics = self.problem.dynamics
        return RobustRows(dynamics.models, self.H, self.aim, *dynamics.regressor_map())

    @cached_property
    def pairs(self) -> Form:
        """(S3): Ξ^j, all pairs in X × U that meet `rows`. It is the paper's equation (28)."""
        return self.problem.dynamics.restrict(self.problem.pairs, self.rows)

    @cached_property
    def _law(self) -> Law:
        # The law may spend half the margin, so that states on the very edge have an input too.
        rows = self.rows.with_offsets(self.aim + self.reserve / 2)
        if self.problem.dynamics.is_known:
            return RowLaw.of(self.problem, *rows.nominal())
        return RobustLaw(self.problem, rows, np.maximum(self.reserve, self.tolerance) / 4)

    def steer(self, x: Array) -> Array | None:
        """(S6): the cheapest input that leads here, by the paper's (26), or (10) for one model.

        If there is none, the input that misses least will do, as long as it is within tolerance.
        """
        u = self._law(x)
        if u is None:
            return safest_input(self.problem, self.rows, x, self.reserve + self.tolerance / 2)
        return u

    def is_reached(self, states: Array, inputs: Array) -> bool:
        """Whether each of these inputs is in U, and leads here from its state."""
        H, h = self.problem.input_rows
        if (inputs @ H.T > h + RELATIVE * np.abs(H) @ self.problem.input_radius).any():
            return False
        allowed = self.reserve + self.tolerance / 2
        return not len(self.rows.cuts(np.hstack([states, inputs]), allowed)[0])


class ExplicitFamily(RoscFamily):
    """Sets with listed facets, and the online part of Algorithm 1 on them."""

    lists_vertices = True

    def __init__(
        self, sets: Sequence[ConvexSet], targets: Sequence[Target], terminal_index: int
    ) -> None:
        self.sets = tuple(sets)
        self.targets = tuple(targets)
        self.terminal_index = terminal_index
        self.problem = targets[0].problem
        # A set that repeats its predecessor is never the first to hold a state.
        self._searched = [
            j
            for j in range(terminal_index, len(targets))
            if j == terminal_index or targets[j] is not targets[j - 1]
        ]
        # With the rows of all sets stacked, one product tests the state against every set.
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
        j = self.index(x)  # (S5)
        if j is None:
            return None
        u = self.move(x, j)  # (S6)
        if self.settling is not None and j == self.terminal_index and u is not None:
            return j, self._settled(self.settling, x, u)
        # A state that is in a set only by its tolerance may need the next one.
        if u is None and j + 1 < len(self.sets):
            u = self.move(x, j + 1)
        return None if u is None else (j, u)

    def move(self, x: Array, j: int) -> Array | None:
        """The cheapest input into T^(j-1). In the terminal set, where Algorithm 1 has u = -K x, it
        is the cheapest input that stays there, as in the paper's equation (34)."""
        return self.targets[j if j == self.terminal_index else j - 1].steer(x)

    def _settled(self, settling: Settling, x: Array, u: Array) -> Array:
        if settling.value is not None:
            return settling.descending(self.problem, x, u, self._steepest.steer)
        hold = self.targets[self.terminal_index].steer
        return settling.contracting(self.problem, x, u, self._gauge, hold)

    @cached_property
    def _steepest(self) -> Target:
        assert self.settling is not None
        problem = self.settling.steepest(self.problem)
        return replace(self.targets[self.terminal_index], problem=problem)

    @cached_property
    def _gauge(self) -> Array:
        held = self.targets[self.terminal_index]
        return held.H / (held.b - held.H @ self.problem.setpoint)[:, None]

    def model_error(self) -> Array:
        return self._error_under(np.zeros(self.problem.B.T.shape) if self.K is None else self.K)

    def _error_under(self, K: Array) -> Array:
        radius = self.problem.radius_around(self.sets[self.terminal_index].bounds())
        return self.problem.local_error(K, radius)

    def design_settling(self) -> Settling | None:
        problem = self.problem
        held = self.targets[self.terminal_index]
        is_inside = (held.H @ problem.setpoint < held.b - held.tolerance).all()
        if not is_inside or not held.is_reached(
            problem.setpoint[None], problem.resting_input[None]
        ):
            return None
        at_rest = problem.setpoint + problem.resting_error - problem.disturbance_center
        slack = held.aim - held.H @ at_rest - np.abs(held.H) @ self._error_under(-problem.cost.F)
        return Settling.of(problem, self._holding_gain(), held.H, slack)

    def _holding_gain(self) -> Array | None:
        """A stabilising gain that keeps the state in the terminal set, if a likely one does."""
        problem = self.problem
        held = self.targets[self.terminal_index]
        gains = [-problem.cost.F, *([] if self.K is None else [self.K]), *default_lqr_gain(problem)]
        vertices = self.sets[self.terminal_index].vertices()
        for K in gains:
            inputs = problem.steady_input - (vertices - problem.setpoint) @ K.T
            is_stable = spectral_radius(problem.A - problem.B @ K) < 1 - RELATIVE
            if is_stable and held.is_reached(vertices, inputs):
                return K
        return None

    def to_saved(self) -> dict[str, Any]:
        targets = [{name: getattr(t, name) for name in ("H", *_PER_ROW)} for t in self.targets]
        return {
            "sets": self.sets,
            "targets": targets,
            "terminal_index": self.terminal_index,
            "simplified": self.simplified,
            "zonotopes": [],
            "holds_by_zonotope": False,
        }


def saved_sets(problem: Problem, saved: Saved) -> tuple[list[ConvexSet], list[Target], int]:
    """The arguments of an `ExplicitFamily`, as its `to_saved` wrote them."""
    n = len(problem.A)
    sets = [item.region(n) for item in saved["sets"].items()]
    targets: list[Target] = []
    previous: list[int] = []
    for item in saved["targets"].items(len(sets)):
        H = item["H"].array(None, n)
        arrays = [H, *(item[name].array(len(H)) for name in _PER_ROW)]
        # The file holds the arrays of a repeated set only once.
        identities = [id(array) for array in arrays]
        targets.append(targets[-1] if identities == previous else Target(problem, *arrays))
        previous = identities
    return sets, targets, saved["terminal_index"].index(len(sets) - 1)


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
