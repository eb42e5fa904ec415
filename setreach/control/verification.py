"""An independent check of a controller's guarantee.

It looks only at what users see: the sets, the inputs that the controller gives, and the system.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future
from contextvars import Context
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..numerics.arguments import Seed, as_count, as_rng, as_vector
from ..numerics.arrays import Array
from ..numerics.tolerance import RELATIVE, ROUNDOFF
from ..reachability.dynamics import checked_disturbances
from ..runtime.budget import Progress
from ..runtime.limits import CHEAP, require
from ..sets import ConvexSet, Polytope, Zonotope, form_of, set_of
from ..sets.forms import Halfspaces, Projection
from ..systems import LinearSystem, UncertainSystem
from .adversary import Adversary, adversary_of

if TYPE_CHECKING:
    from .controller import Controller

_LEAST_RUNS, _RUNS_PER_TASK = 24, 8
# A run goes on for this long in the set that it must never leave.
_STEPS_IN_TERMINAL, _STEPS_IN_DOMAIN = 8, 30
# For a large plant each extreme model takes many LPs, so the runs share only this many entries.
_MOST_EXTREME_ENTRIES = 10_000
# Along an axis that nothing bounds, runs start up to this many full steps from the set point.
_UNBOUNDED_STEPS = 100


@dataclass(frozen=True)
class VerificationReport:
    """What `Controller.verify` found: `ok`, the `failures`, and the worst margins.

    Margins are distances. Runs start on the edges of the sets, so a margin may be negative by
    round-off; it is a failure beyond the tolerance of the facet that it was measured to. A report
    is true if it is `ok`.

    Example:
        >>> from setreach import LinearSystem, Polytope, SetTheoreticMPC
        >>> plant, X = LinearSystem([[1.2]], [[1.0]]), Polytope.box([-5], [5])
        >>> report = SetTheoreticMPC(plant, X, 0.2 * X, horizon=3).verify(runs=2, rng=0)
        >>> report.ok, report.failures
        (True, ())
    """

    failures: tuple[str, ...]
    """One sentence for each check that failed."""
    step_margins: tuple[float, ...]
    """Entry j is the exact least distance to the edge of the set that the state must land in, from
    anywhere in T^j under any model and disturbance. It is ``inf`` for j below the terminal index,
    and the tuple is empty for implicit sets."""
    state_margin: float
    """The least distance of any state that was met from the edge of X."""
    input_margin: float
    """The least distance of any input that was given from the edge of U, or of its move from
    the edge of `dU`."""
    runs: int
    """The number of closed-loop runs."""

    @property
    def ok(self) -> bool:
        """Whether every check passed."""
        return not self.failures

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        step = f", step_margin={min(self.step_margins):.3g}" if self.step_margins else ""
        first = "" if self.ok else f", failures={len(self.failures)}, first={self.failures[0]!r}"
        return (
            f"VerificationReport(ok={self.ok}, runs={self.runs}{step}, "
            f"state_margin={self.state_margin:.3g}, input_margin={self.input_margin:.3g}{first})"
        )


_Advance = Callable[[], object]
"""A check calls this after each of its steps."""


class _Finding(NamedTuple):
    failures: list[str]
    state_margin: float
    input_margin: float
    step_margin: float = np.inf


class _Facets:
    """A set's unit rows, for plain distances to its edge, and each row's own tolerance."""

    def __init__(self, region: ConvexSet) -> None:
        polytope = region.to_polytope()
        A = np.vstack([polytope.A, polytope.Ae, -polytope.Ae])
        b = np.concatenate([polytope.b, polytope.be, -polytope.be])
        lengths = np.linalg.norm(A, axis=1)
        real = lengths > 0
        self.A = A[real] / lengths[real, None]
        self.b = b[real] / lengths[real]
        # Each row has its own tolerance, as the axes may be in very different units.
        self.tolerance = np.abs(self.A) @ (RELATIVE * _widths(region) + _roundoff(region))


def _widths(region: ConvexSet) -> Array:
    """The width along each axis; 0 where it is infinite."""
    lower, upper = region.bounds()
    return np.nan_to_num(upper - lower, posinf=0.0)


def _roundoff(region: ConvexSet) -> Array:
    """For each axis, what floating point cannot resolve within the set."""
    return ROUNDOFF * np.nan_to_num(np.abs(region.bounds()), posinf=0.0).sum(axis=0)


def verify(
    mpc: Controller,
    runs: int | None,
    rng: Seed,
    executor: Executor | None,
    plant: LinearSystem | None,
    W: ConvexSet | None,
) -> VerificationReport:
    """See `Controller.verify`."""
    system = _checked_plant(mpc, plant)
    if W is None:
        W = system.W if plant is None else mpc._sensing.disturbances(plant)
    elif isinstance(W, ConvexSet) and W.dim == mpc.X.dim < system.n_states:
        W = np.eye(system.n_states, W.dim) @ W  # errors of the outputs
    W = checked_disturbances(W, system.n_states)
    steering = mpc._steering
    checks = _Checks(mpc, np.eye(steering.n_states, W.dim) @ W if steering.is_extended else W)
    first = mpc._family.terminal_index
    count = len(mpc._public_sets)
    runs = max(_LEAST_RUNS, count) if runs is None else as_count(runs, "runs", 1)
    require("entries", runs, "This many runs", "make fewer")
    rng = as_rng(rng)
    shape = system.models.shape
    model_count = min(runs, max(2, _MOST_EXTREME_ENTRIES // (shape[0] * shape[1])))

    # The sets whose step is checked exactly; and the runs that start in each, outermost first.
    exact = range(first, count) if mpc._family.lists_vertices else range(0)
    runs_from = {j: range(count - 1 - j, runs, count - first) for j in range(first, count)[::-1]}
    steps = sum(checks.run_length(j) * len(numbers) for j, numbers in runs_from.items())

    cheaper = "design with a shorter horizon or fewer data"
    with Progress("Verifying", model_count + len(exact) + steps, cheaper=cheaper) as progress:
        adversary = adversary_of(system)
        directions = [checks.random_direction(shape, rng) for _ in range(model_count)]
        seeds = rng.integers(2**63, size=runs)

        @cache
        def model(number: int) -> Array:
            extreme = steering.seen_model(adversary.extreme(directions[number]))
            progress.advance()
            return extreme

        def tasks() -> Iterator[_Task]:
            """They are made one by one, so the workers start before all models are found."""
            for j in exact:
                yield _Task(partial(checks.step, adversary, shape[1], j), 1)
            # Runs from one set share a task, since each task builds that set's constraints anew.
            for j, numbers in runs_from.items():
                for start in range(0, len(numbers), _RUNS_PER_TASK):
                    batch = numbers[start : start + _RUNS_PER_TASK]
                    drawn = [(model(run % model_count), seeds[run]) for run in batch]
                    yield _Task(partial(checks.runs, j, drawn), len(batch) * checks.run_length(j))

        findings = _gather(tasks(), executor, progress)

    margins = [finding.step_margin for finding in findings[: len(exact)]]
    overall = _joined(findings)
    return VerificationReport(
        failures=tuple(overall.failures),
        step_margins=(*[np.inf] * first, *margins) if exact else (),
        state_margin=overall.state_margin,
        input_margin=overall.input_margin,
        runs=runs,
    )


def _checked_plant(mpc: Controller, plant: LinearSystem | None) -> UncertainSystem:
    if plant is None:
        return mpc.system
    if not isinstance(plant, LinearSystem) or plant.B.shape != mpc.system.nominal.B.shape:
        raise TypeError("plant must be a LinearSystem with the controller's states and inputs.")
    return plant


class _Task(NamedTuple):
    work: Callable[[_Advance], _Finding]
    steps: int


def _gather(
    tasks: Iterable[_Task], executor: Executor | None, progress: Progress
) -> list[_Finding]:
    if executor is None:
        return [task.work(progress.advance) for task in tasks]
    futures: dict[Future[_Finding], int] = {}
    try:
        for task in tasks:
            futures[executor.submit(_in_worker, task.work)] = task.steps
        for future, steps in futures.items():
            future.result()
            progress.advance(steps)
        return [future.result() for future in futures]
    finally:
        # After Ctrl-C or an error, the executor must not go on with the rest.
        for future in futures:
            if not future.done():
                future.cancel()


def _in_worker(work: Callable[[_Advance], _Finding]) -> _Finding:
    # A forked worker inherits the caller's clock and progress bar, which it must not use.
    return Context().run(work, lambda: None)


def _joined(findings: list[_Finding]) -> _Finding:
    return _Finding(
        [failure for finding in findings for failure in finding.failures],
        min(finding.state_margin for finding in findings),
        min(finding.input_margin for finding in findings),
    )


class _Checks:
    """The checks of one controller against the disturbances in W."""

    def __init__(self, mpc: Controller, W: ConvexSet) -> None:
        self.mpc, self.W = mpc, W
        self.sets, self.family = mpc._public_sets, mpc._family

    @cached_property
    def _units(self) -> Array:
        """A size for each state, by which random directions are the same in any units."""
        nominal = self.mpc._steering.plant.nominal
        units = _widths(self.mpc._X)
        step = _widths(self.W) + np.abs(nominal.B) @ _widths(self.mpc.U)
        for fallback in (step, np.abs(nominal.A) @ step, 1.0):
            units = np.where(units > 0, units, _UNBOUNDED_STEPS * fallback)
        return units

    def random_direction(self, shape: tuple[int, int], rng: np.random.Generator) -> Array:
        """A direction in the space of the models [A B] or [A B offset]."""
        steering = self.mpc._steering
        states = self._units[: shape[0]]
        inputs = steering.all_inputs(_widths(self.mpc.U), 2 * steering.logged_radius)
        columns = np.concatenate([states, inputs, [1.0]])[: shape[1]]
        return rng.normal(size=shape) * columns / states[:, None]

    def run_length(self, j: int) -> int:
        if not self.family.has_index:
            return _STEPS_IN_DOMAIN
        return j - self.family.terminal_index + _STEPS_IN_TERMINAL

    def _name(self, j: int) -> str:
        return f"T^{j}" if self.family.has_index else "the domain"

    def _constraints(self, x: Any, u: Any, where: str) -> _Finding:
        failures, margins, V = [], [], self.mpc._sensing.V
        steering = self.mpc._steering
        x = np.reshape(x, (-1, steering.n_states))
        u = np.reshape(u, (-1, self.mpc.U.dim))
        limited = [("X", self.mpc.X, x[:, : self.mpc.X.dim]), ("U", self.mpc.U, u)]
        if steering.dU is not None:
            limited.append(("dU", steering.dU, u - x[: len(u), steering.last_input]))
        for name, region, points in limited:
            facets = _Facets(region)
            slack = facets.b - points @ facets.A.T
            if name == "X" and V is not None:  # the true state is the measured one less v
                slack -= form_of(V).support(-facets.A)
            margins.append(float(slack.min(initial=np.inf)))
            is_broken = slack < -facets.tolerance - ROUNDOFF * np.abs(points) @ np.abs(facets.A.T)
            if is_broken.any():
                failures.append(f"{name} is broken by {-slack[is_broken].min():.3g} {where}.")
        return _Finding(failures, margins[0], min(margins[1:]))

    def step(self, adversary: Adversary, columns: int, j: int, advance: _Advance) -> _Finding:
        """The worst case over T^j. The step is linear, so it is reached at a vertex."""
        system = self.mpc.system
        goal = max(j - 1, self.family.terminal_index)
        states = self.sets[j].vertices()
        moves = [(x, self.family.move(x, j)) for x in states]
        pairs = [np.append(x, u) for x, u in moves if u is not None]
        stuck = len(states) - len(pairs)
        if j > goal and self.family.augmented:
            pairs += list(_listed_vertices(self.family.augmented[j]))
        Z = np.reshape(pairs, (-1, system.n_states + system.n_inputs))
        finding = self._constraints(states, Z[:, system.n_states :], f"in T^{j}")
        if stuck:
            finding.failures.append(
                f"{stuck} vertices of T^{j} have no input that leads into T^{goal}."
            )
        margin = -np.inf
        if len(Z):
            Z = np.hstack([Z, np.ones((len(Z), columns - Z.shape[1]))])
            margin, excess = self._step_margin(adversary, Z, self.sets[goal])
            if excess > 0:
                finding.failures.append(f"A step from T^{j} can miss T^{goal} by {excess:.3g}.")
        advance()
        return finding._replace(step_margin=-np.inf if stuck else margin)

    def _step_margin(self, adversary: Adversary, Z: Array, goal: ConvexSet) -> tuple[float, float]:
        """The least margin of the next states in `goal`, and their worst miss beyond tolerance."""
        target = _Facets(goal)
        b = target.b - form_of(self.W).support(target.A)
        margin = adversary.least_slack(target.A, b, Z)
        if margin >= 0:
            return margin, 0.0
        tolerance = target.tolerance + np.abs(target.A) @ _roundoff(self.mpc._X)
        return margin, -adversary.least_slack(target.A, b + tolerance, Z)

    def _boxed(self, region: ConvexSet) -> ConvexSet:
        """The set, cut to a box if X is unbounded: an LP may not find an edge that is far out."""
        form = form_of(region)
        if not isinstance(form, Projection) or form.is_boxed:
            return region
        ends = form.center - self._units, form.center + self._units
        near = form.restricted(np.eye(region.dim), *ends)
        return region if near.is_empty else set_of(near, Polytope)

    def runs(self, j: int, starts: list[tuple[Array, int]], advance: _Advance) -> _Finding:
        return _joined([self._run(j, model, seed, advance) for model, seed in starts])

    def _run(self, j: int, model: Array, seed: int, advance: _Advance) -> _Finding:
        """One run from a vertex of T^j, under one model and disturbances at the vertices of W."""
        rng = np.random.default_rng(seed)
        units = self._units
        n = len(model)
        x = self._boundary_state(self._boxed(self.sets[j]), rng.normal(size=n) / units)
        states = [x]
        inputs = []
        failures = []
        where = f"in a run from the edge of {self._name(j)}"
        for step in range(self.run_length(j)):
            found = self.family.step(x)
            # A law without an index may give an input outside its domain, so test the set too.
            if found is None or not (self.family.has_index or x in self.sets[0]):
                failures.append(f"The state is outside the domain at step {step} {where}.")
                break
            index = found[0]
            u = as_vector(found[1], "The input", self.mpc.U.dim)
            if index > j:
                failures.append(f"The index is {index}, not at most {j}, at step {step} {where}.")
                break
            x = model @ np.concatenate([x, u, [1.0]])
            # Half the disturbances point away from the set point, and half are random.
            away = (x - self.mpc._setpoint) / units if rng.random() < 0.5 else rng.normal(size=n)
            x = x + form_of(self.W).maximize((away / units)[None])[1][0]
            states.append(x)
            inputs.append(u)
            j = max(index - 1, self.family.terminal_index)
            advance()
        finding = self._constraints(states, inputs, where)
        return finding._replace(failures=failures + finding.failures)

    def _boundary_state(self, region: ConvexSet, direction: Array) -> Array:
        if not self.mpc._X.is_bounded() and not region.is_bounded():
            ends = np.array(region.bounds())
            center = region.nearest(self.mpc._setpoint)
            window = center - self._units, center + self._units
            region = region & Polytope.box(*np.where(np.isfinite(ends), ends, window))
        return form_of(region).maximize(direction[None])[1][0]


def _listed_vertices(pairs: ConvexSet | None) -> Array:
    """The vertices of an augmented set, or none if listing them would be slow."""
    is_listed = isinstance(pairs, Zonotope) or (
        pairs is not None and isinstance(form_of(pairs), Halfspaces) and pairs.dim <= 4
    )
    if pairs is not None and is_listed and form_of(pairs).vertex_estimate() <= CHEAP:
        return pairs.vertices()
    return np.zeros((0, 0))
