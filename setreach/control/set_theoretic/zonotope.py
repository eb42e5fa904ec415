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
from ...sets import ConvexSet, Polytope, Zonotope, form_of, reduction, set_of
from ...sets.approximation import inner_zonotope
from ...sets.forms import Generators, Halfspaces, as_zonotope
from ...sets.forms.generators import merge_parallel
from ..design.terminal_set import WIDE
from ..problem import Problem
from ..saved import Saved
from .horizon import Growth, has_more_volume
from .rosc import (
    ExplicitFamily,
    RoscOptions,
    Target,
    empty_step,
    not_invariant,
    safety_margin,
    saved_sets,
)
from .step_qp import Law, RowLaw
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


# Templates G for the paper's Lemma 3, where the user gives none

_EXTRA_COLUMNS = 3  # carried over from the previous set, beyond one for each state
_FORGOTTEN = 0.05  # a singular value of A, in units of X, below which a direction counts as lost
_LEAST_WEIGHT = 0.02  # Lemma 3 would shrink a column without weight to nothing
_LEAST_LEFT = 0.001  # the share of a set that counts as left, however much W takes off it


def most_columns(states: int, inputs: int) -> int:
    """About how many columns a template from here has."""
    return states + max(_EXTRA_COLUMNS, states) + inputs


def candidate_templates(
    problem: Problem, previous: ConvexSet, pairs: Halfspaces
) -> list[tuple[Array, Array | None]]:
    """A few templates, with weights, for the nominal `pairs` that lead into `previous`."""
    n = len(problem.A)
    units = np.append(problem.state_radius, problem.input_radius)[:, None]
    axes = _along_ellipsoid(pairs.frame.basis / units, n)
    # These have the shape of W, which the set must hold, with the inputs of the ellipsoid.
    noise = np.diag(problem.disturbance_radius) / units[:n]
    like_noise = axes[:, :n] @ np.linalg.pinv(axes[:n, :n]) @ noise
    like_noise *= np.abs(axes[:n]).sum(axis=1).min() / (noise.max() or 1.0)
    candidates = [
        *_preimages(problem, previous),
        axes,
        np.hstack([like_noise, axes[:, n:]]),
        np.hstack([like_noise, axes]),
    ]
    spanning = [_spanning(columns) for columns in candidates]
    weighted = [(G, _weights(G[:n])) for G in spanning]
    return [(units * G, w) for G, w in [*weighted, (spanning[-1], np.ones(len(spanning[-1].T)))]]


def merit(problem: Problem, G: Array) -> float:
    """About the logarithm of the volume that is left of a set of states once W is taken off it."""
    states = Generators(problem.disturbance_center, G)
    if not states.frame.is_full:
        return -np.inf
    normals = states.halfspaces.A
    taken = float(
        (form_of(problem.system.W).half_widths(normals) / states.half_widths(normals)).max()
    )
    # A set that W does not fit into still gets a finite merit, so that such sets can be ranked.
    left = max(1 - taken, _LEAST_LEFT / (1 + taken))
    return reduction.log_volume(G / problem.state_radius[:, None]) + len(G) * float(np.log(left))


def _preimages(problem: Problem, previous: ConvexSet) -> list[Array]:
    """Templates in units of X and U.

    The preimages of the previous generators under A span the states that drift into the set,
    and the columns (-inv(A) B u, u) those that an input brings there.
    """
    n, m = problem.B.shape
    A, B = problem.scaled_model
    G = _generators(previous, problem.state_radius)
    inputs = _generators(problem.U, problem.input_radius)
    if G.shape[1] > n + _EXTRA_COLUMNS:
        G = reduction.inner(G, n + _EXTRA_COLUMNS)
    left, spread, right = np.linalg.svd(A)
    kept = spread > _FORGOTTEN
    inverse = (right[kept].T / spread[kept]) @ left[:, kept].T
    # What A forgets is limited by X alone.
    drift = np.hstack([inverse @ G, right[~kept].T])
    moves = np.vstack([-inverse @ B @ inputs, inputs])
    # These columns keep the previous shape, and let the input make up for what it can.
    steered = np.vstack([G, -np.linalg.pinv(B, rcond=RELATIVE) @ A @ G])
    unsteered = np.vstack([drift, np.zeros((m, drift.shape[1]))])
    return [np.hstack([unsteered, moves]), np.hstack([steered, moves])]


def _along_ellipsoid(basis: Array, n: int) -> Array:
    """Conjugate axes of an ellipsoid, turned so that only the first n move the state."""
    turned: Array = basis @ np.linalg.svd(basis[:n])[2].T
    # The other axes move the input alone. Any rotation of them would do, so take principal axes.
    turned[:, n:] = turned[:, n:] @ np.linalg.svd(turned[n:, n:])[2].T
    return turned


def _generators(region: ConvexSet, units: Array) -> Array:
    """The generators, in these units, of the set or else of a zonotope inside it."""
    scaled = form_of(np.diag(1 / units) @ region)
    zonotope = as_zonotope(scaled) or as_zonotope(
        form_of(set_of(scaled, Polytope).inner_zonotope())
    )
    assert zonotope is not None
    return zonotope.merged


def _spanning(columns: Array) -> Array:
    """The columns, merged where parallel, capped in length, and completed to span the space."""
    units, lengths = unit_rows(merge_parallel(columns, columns).T)
    _, spread, axes = np.linalg.svd(units)
    missing = axes[int((spread > DECISIVE).sum()) :]
    return np.vstack(
        [units * np.minimum(lengths, 1.0)[:, None], lengths.min(initial=1) * missing]
    ).T


def _weights(G: Array) -> Array:
    """Each column's leverage, which is about its share in the logarithm of the volume."""
    leverage: Array = (np.linalg.qr(G.T)[0] ** 2).sum(axis=1)
    return leverage + _LEAST_WEIGHT
