"""method="zonotope": the paper's own family, of zonotopes inside the augmented ROSC sets."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import count, pairwise
from typing import Any

import numpy as np

from ...numerics.arrays import Array, unit_rows
from ...numerics.cutting_planes import Rows, cutting_planes
from ...numerics.lp import Program
from ...numerics.tolerance import DECISIVE, RELATIVE
from ...runtime import limits
from ...runtime.budget import Progress
from ...sets import ConvexSet, Zonotope, form_of
from ...sets.approximation import inner_zonotope
from ...sets.forms import Generators, Halfspaces
from ..design.terminal_set import WIDE
from ..laws import Law, RowLaw
from ..problem import Problem
from ..saved import Saved
from .explicit import ExplicitFamily, Target, empty_step, not_invariant, safety_margin, saved_sets
from .family import RoscOptions
from .horizon import Growth, has_more_volume
from .templates import candidate_templates, merit, most_columns
from .terminal_search import terminal_set

_LEAST_SETS = 10  # without a horizon; the first few may shrink while their shape settles
_SAME_VOLUME = 0.005


class ZonotopeFamily(ExplicitFamily):
    """The sets of the paper's equation (32), and its online problem (33).

    `holds_by_zonotope` says whether the terminal set lies inside the next one. If it does not, the
    state is held by the exact pairs instead.
    """

    takes_template = True

    def __init__(
        self,
        sets: Sequence[ConvexSet],
        targets: Sequence[Target],
        terminal_index: int,
        zonotopes: Sequence[ConvexSet],
        holds_by_zonotope: bool,
    ) -> None:
        super().__init__(sets, targets, terminal_index)
        self.zonotopes = tuple(zonotopes)
        self.augmented = (None, *zonotopes)
        self.holds_by_zonotope = holds_by_zonotope
        self._laws: dict[int, Law] = {}
        # A zonotope lies about the steady input, where opposed actuators both work, and it may lack
        # the inputs that converge. The exact pairs around it are as safe, and have neither fault.
        problem = self.problem
        on_the_way = np.array_equal(problem.resting_input, problem.steady_input)
        self._uses_zonotope = on_the_way, holds_by_zonotope and problem.objective is None

    @classmethod
    def build(cls, options: RoscOptions, progress: Progress) -> ZonotopeFamily:
        problem = options.problem
        _require_few_facets(options)
        terminal, K, region = terminal_set(options, WIDE)  # Algorithm 1, offline line 1
        margin = safety_margin(problem, form_of(terminal))
        sets = [terminal]
        targets = [Target.of(problem, form_of(terminal), margin)]
        zonotopes = []
        growth = Growth(options.horizon, _LEAST_SETS, has_more_volume)
        for j in count(1):  # offline line 2, which is equation (32)
            # Ξ^j is a zonotope of pairs (x, u) that lead into T^(j-1), less W.
            pairs = _inner_pairs(targets[-1], sets[-1], options.template, region)
            if pairs is None and options.horizon is None and j > 1:
                break
            if pairs is None:
                raise empty_step(problem, j) if j == 1 else _too_thin(problem, j - 1)
            zonotopes.append(Zonotope(pairs.center, pairs.G))
            # T^j is its projection on x, which for a zonotope just drops the rows of u.
            sets.append(zonotopes[-1][: terminal.dim])
            # The facets of T^j (Lemma 1), less W (equation (30)), are the next step's target.
            targets.append(Target.of(problem, form_of(sets[-1]), margin))
            progress.advance()
            if growth.is_done(sets, _work(problem, options.template)):
                break
        if options.horizon is None:  # these sets may shrink again, so the largest ends the family
            volumes = np.array([S.volume() for S in sets[1:]])
            last = 1 + int(np.argmax(volumes >= (1 - _SAME_VOLUME) * volumes.max()))
            sets = sets[: last + 1]
            targets = targets[: last + 1]
            zonotopes = zonotopes[:last]

        # By the paper's Remark 6, the state can be held in a set that lies inside the next one.
        is_given = options.terminal is not None
        steps = enumerate(pairwise(sets if is_given else sets[:2]))
        index = next((j for j, (this, following) in steps if this <= following), None)
        if index is None and is_given:
            targets[0] = _holding_target(problem, terminal, margin)
        family = cls(sets, targets, index or 0, zonotopes, holds_by_zonotope=index is not None)
        family.K = K
        return family

    def move(self, x: Array, j: int) -> Array | None:
        """The cheapest u with (x, u) in Ξ^j: equation (33), or (34) in the terminal set."""
        is_holding = j == self.terminal_index
        u = None
        if self._uses_zonotope[is_holding]:
            chosen = j + is_holding
            u = (self._laws.get(chosen) or self._new_law(chosen))(x)
        return super().move(x, j) if u is None else u

    def _new_law(self, j: int) -> Law:
        form = form_of(self.zonotopes[j - 1])
        A, b = form.halfspaces.inequalities
        # At a vertex of T^j only one input is left, which round-off must not rule out.
        tolerance = RELATIVE / 10 * (b - A @ form.center)  # type: ignore[attr-defined]
        return self._laws.setdefault(j, RowLaw.of(self.targets[0].problem, A, b + tolerance))

    def to_saved(self) -> dict[str, Any]:
        own = {"zonotopes": self.zonotopes, "holds_by_zonotope": self.holds_by_zonotope}
        return super().to_saved() | own

    @classmethod
    def from_saved(cls, problem: Problem, saved: Saved) -> ZonotopeFamily:
        sets, targets, terminal_index = saved_sets(problem, saved)
        items = saved["zonotopes"].items(len(sets) - 1)
        zonotopes = [item.region(sum(problem.B.shape)) for item in items]
        holds = saved["holds_by_zonotope"].instance(bool)
        return cls(sets, targets, terminal_index, zonotopes, holds)


def _inner_pairs(
    target: Target, previous: ConvexSet, template: Array | None, region: Problem
) -> Generators | None:
    """In_z(Ξ^j) of equation (32): a zonotope of pairs that lead into `target`; None if none do.

    Equation (28) intersects the rows (29) of every vertex model, which are far too many. So the
    zonotope is fitted into the rows of the nominal model, then the rows of the models that one of
    its vertices violates are added, and so on until there are none. The X of `region` gives the
    states their sizes.
    """
    problem = target.problem
    nominal = problem.pairs.with_rows(*target.rows.nominal())
    if nominal.is_empty:
        return None
    templates = (
        candidate_templates(region, previous, nominal) if template is None else [(template, None)]
    )
    merits = np.full(len(templates), np.inf)

    def fit(cuts: Rows) -> Generators | None:
        outer = nominal.with_rows(*cuts) if cuts else nominal
        fitted = dict[int, Generators]()
        if outer.is_empty:
            return None
        # Further rows only shrink a zonotope, so it is enough to refit the one that looks best.
        # Of templates that tie, the first is taken, so that round-off has no say.
        while (best := int(np.argmax(merits >= merits.max() - DECISIVE))) not in fitted:
            largest = inner_zonotope(outer, *templates[best])  # Lemma 3, equation (31)
            fitted[best] = _recentered(problem, largest, outer)
            if len(templates) > 1:
                merits[best] = merit(region, fitted[best].G[: previous.dim])
        return fitted[best]

    def violated(pairs: Generators) -> Rows:
        return target.rows.cuts(pairs.points.V, target.tolerance / 100)[:2]

    return fit(()) if problem.dynamics.is_known else cutting_planes(fit, violated)


def _recentered(problem: Problem, pairs: Generators, outer: Halfspaces) -> Generators:
    """The same zonotope, as close to the set point as it fits.

    Lemma 3 fixes the scales but often not the centre, which would drift from step to step.
    """
    G = pairs.G * (1 - RELATIVE)
    A, b = outer.inequalities
    wanted = np.append(problem.setpoint, problem.steady_input)
    slack = b - A @ wanted - np.abs(A @ G).sum(axis=1)
    if slack.min() >= 0:
        return Generators(wanted, G, pairs.roundoff)
    whole = np.append(problem.state_radius, problem.input_radius)
    units = np.where(pairs.radius > 0, pairs.radius, whole)
    rows, lengths = unit_rows(A * units)
    step = Program(rows, slack / lengths).minimize()
    return pairs if step is None else Generators(wanted + units * step, G, pairs.roundoff)


def _holding_target(problem: Problem, terminal: ConvexSet, margin: Array) -> Target:
    """The terminal set as a target that each of its own vertices can be steered into."""
    for reserve in (margin, 0 * margin):
        target = Target.of(problem, form_of(terminal), reserve)
        if all(target.steer(x) is not None for x in terminal.vertices()):
            return target
    raise not_invariant(problem)


def _work(problem: Problem, template: Array | None) -> float:
    """About how many milliseconds a set takes."""
    per_fit = 3.0 * 2 ** max(sum(problem.B.shape) - 3, 0) * (1 if problem.dynamics.is_known else 3)
    return float(per_fit * (8 if template is None else 1))


def _too_thin(problem: Problem, j: int) -> Exception:
    return problem.infeasible(
        f"The inner zonotope T^{j} is too thin to be hit under every model and disturbance. Use "
        f"another template or a larger terminal set.{problem.or_polytopes()}"
    )


def _require_few_facets(options: RoscOptions) -> None:
    """Refuse a size at which listing the zonotopes' facets would explode."""
    n, m = options.problem.B.shape
    columns = most_columns(n, m) if options.template is None else options.template.shape[1]
    limits.require(
        "facets",
        10 * limits.zonotope_size(columns, n + m),  # each is met by many worst-case models
        f'method="zonotope" with {n} states and {m} inputs',
        options.by_lifting,
    )
