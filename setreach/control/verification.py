"""An independent check of a controller's guarantee.

It looks only at what users see: the sets, the inputs that the controller gives, and the system.
"""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from ..errors import OutsideDomainError
from ..numerics.arrays import Array, Seed, as_count, as_rng
from ..numerics.limits import CHEAP
from ..numerics.tolerance import RELATIVE, ROUNDOFF
from ..reachability.dynamics import checked_noise
from ..sets import ConvexSet, Zonotope
from ..sets.forms import Halfspaces
from ..systems import LinearSystem
from .adversary import Adversary, adversary_of
from .explicit import ExplicitFamily

if TYPE_CHECKING:
    from .controller import SetTheoreticMPC

_STEPS_IN_TERMINAL = 8
_RUNS_PER_TASK = 8
_MOST_EXTREME_ENTRIES = 10_000


@dataclass(frozen=True)
class VerificationReport:
    """What `SetTheoreticMPC.verify` found: `ok`, the `failures`, and the worst margins.

    Margins are distances. Runs start on the edges of the sets, so a margin may be negative by
    round-off; beyond the tolerance it is a failure.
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
    """The least distance of any input that was given from the edge of U."""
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
        first = (
            f", failures={len(self.failures)}, first={self.failures[0]!r}" if self.failures else ""
        )
        return (
            f"VerificationReport(ok={self.ok}, runs={self.runs}{step}, "
            f"state_margin={self.state_margin:.3g}, input_margin={self.input_margin:.3g}{first})"
        )


class _Finding(NamedTuple):
    failures: list[str]
    state_margin: float
    input_margin: float
    step_margin: float = np.inf


class _Facets:
    """A set's unit rows, for plain distances to its edge."""

    def __init__(self, region: ConvexSet) -> None:
        polytope = region.to_polytope()
        A = np.vstack([polytope.A, polytope.Ae, -polytope.Ae])
        b = np.concatenate([polytope.b, polytope.be, -polytope.be])
        lengths = np.linalg.norm(A, axis=1)
        real = lengths > 0
        self.A, self.b = A[real] / lengths[real, None], b[real] / lengths[real]
        lower, upper = region.bounds()
        self.tolerance = float(
            RELATIVE * np.linalg.norm(upper - lower) + ROUNDOFF * np.linalg.norm([lower, upper])
        )

    def margin(self, points: Array) -> float:
        return float((self.b - points @ self.A.T).min(initial=np.inf))


def verify(
    mpc: SetTheoreticMPC,
    runs: int | None,
    rng: Seed,
    executor: Executor | None,
    plant: LinearSystem | None,
    W: ConvexSet | None,
) -> VerificationReport:
    """See `SetTheoreticMPC.verify`."""
    system = mpc.system if plant is None else plant
    if (
        not isinstance(plant, LinearSystem | None)
        or system.nominal.B.shape != mpc.system.nominal.B.shape
    ):
        raise TypeError("plant must be a LinearSystem with the controller's states and inputs.")
    W = system.W if W is None else checked_noise(W, system.n_states)
    runs = max(24, mpc.horizon + 1) if runs is None else as_count(runs, "runs", 1)
    rng, adversary = as_rng(rng), adversary_of(system)
    indices = range(mpc.horizon, mpc.terminal_index - 1, -1)
    # For a large plant each extreme model takes many LPs, so the runs share a few.
    rows, columns = system.models.shape
    count = min(runs, max(2, _MOST_EXTREME_ENTRIES // (rows * columns)))
    models = [adversary.extreme(rng.normal(size=(rows, columns))) for _ in range(count)]

    exact = [] if mpc.method == "lifted" else list(reversed(indices))
    tasks: list[Callable[[], _Finding]] = [
        partial(_check_step, mpc, adversary, columns, W, j) for j in exact
    ]
    starts = [
        (models[run % count], seed) for run, seed in enumerate(rng.integers(2**63, size=runs))
    ]
    for first, j in enumerate(indices[:runs]):
        # Runs from one set share a task, so that a worker writes that set out only once.
        from_here = starts[first :: len(indices)]
        for batch in range(0, len(from_here), _RUNS_PER_TASK):
            tasks.append(partial(_check_runs, mpc, W, j, from_here[batch : batch + _RUNS_PER_TASK]))
    findings = _gather(tasks, executor)
    margins = [finding.step_margin for finding in findings[: len(exact)]]
    overall = _joined(findings)
    return VerificationReport(
        failures=tuple(overall.failures),
        step_margins=(*[np.inf] * mpc.terminal_index, *margins) if exact else (),
        state_margin=overall.state_margin,
        input_margin=overall.input_margin,
        runs=runs,
    )


def _gather(tasks: list[Callable[[], _Finding]], executor: Executor | None) -> list[_Finding]:
    if executor is None:
        return [task() for task in tasks]
    return [future.result() for future in [executor.submit(task) for task in tasks]]


def _constraints(mpc: SetTheoreticMPC, x: Any, u: Any, where: str) -> _Finding:
    failures, margins = [], []
    for name, region, points in (("X", mpc.X, x), ("U", mpc.U, u)):
        facets = _Facets(region)
        margins.append(facets.margin(np.reshape(points, (-1, region.dim))))
        if margins[-1] < -facets.tolerance:
            failures.append(f"{name} is broken by {-margins[-1]:.3g} {where}.")
    return _Finding(failures, *margins)


def _check_step(
    mpc: SetTheoreticMPC, adversary: Adversary, columns: int, W: ConvexSet, j: int
) -> _Finding:
    """The worst case over T^j. The step is linear, so it is reached at a vertex."""
    n, goal = mpc.system.n_states, max(j - 1, mpc.terminal_index)
    states, pairs, stuck = mpc.sets[j].vertices(), [], 0
    for x in states:
        u = cast(ExplicitFamily, mpc._family).move(x, j)
        stuck += u is None
        pairs += [] if u is None else [np.append(x, u)]
    augmented = mpc.augmented[j] if j > goal else None
    is_listed = isinstance(augmented, Zonotope) or (
        augmented is not None and isinstance(augmented._form, Halfspaces) and augmented.dim <= 4
    )
    if augmented is not None and is_listed and augmented._form.vertex_estimate() <= CHEAP:
        pairs += list(augmented.vertices())
    Z = np.reshape(pairs, (-1, n + mpc.system.n_inputs))
    finding = _constraints(mpc, states, Z[:, n:], f"in T^{j}")
    if stuck:
        finding.failures.append(
            f"{stuck} vertices of T^{j} have no input that leads into T^{goal}."
        )
    target, margin = _Facets(mpc.sets[goal]), -np.inf
    if len(Z):
        Z = np.hstack([Z, np.ones((len(Z), columns - Z.shape[1]))])
        margin = adversary.least_slack(target.A, target.b - W.support(target.A), Z)
        if margin < -target.tolerance - ROUNDOFF * np.linalg.norm(mpc.X.bounds()):
            finding.failures.append(f"A step from T^{j} can miss T^{goal} by {-margin:.3g}.")
    return finding._replace(step_margin=-np.inf if stuck else margin)


def _check_runs(
    mpc: SetTheoreticMPC, W: ConvexSet, j: int, starts: list[tuple[Array, int]]
) -> _Finding:
    return _joined([_check_run(mpc, model, W, j, seed) for model, seed in starts])


def _joined(findings: list[_Finding]) -> _Finding:
    return _Finding(
        [failure for finding in findings for failure in finding.failures],
        min(finding.state_margin for finding in findings),
        min(finding.input_margin for finding in findings),
    )


def _check_run(mpc: SetTheoreticMPC, model: Array, W: ConvexSet, j: int, seed: int) -> _Finding:
    """One run from a vertex of T^j, under one model and disturbances at the vertices of W."""
    rng, n = np.random.default_rng(seed), mpc.system.n_states
    units = np.subtract(*mpc.X.bounds()[::-1])
    x = mpc.sets[j]._form.maximize(rng.normal(size=(1, n)) / units)[1][0]
    states, inputs, failures, where = [x], [], [], f"in a run from the edge of T^{j}"
    for step in range(j - mpc.terminal_index + _STEPS_IN_TERMINAL):
        try:
            index, u = mpc._locate_and_move(x)
        except OutsideDomainError:
            failures.append(f"The state is outside the domain at step {step} {where}.")
            break
        if index > j:
            failures.append(f"The index is {index}, not at most {j}, at step {step} {where}.")
            break
        x = model @ np.concatenate([x, u, np.ones(model.shape[1] - n - len(u))])
        # Half the disturbances push away from the set point, and half are random.
        push = (x - mpc.setpoint) / units if rng.random() < 0.5 else rng.normal(size=n)
        x = x + W._form.maximize((push / units)[None])[1][0]
        states.append(x)
        inputs.append(u)
        j = max(index - 1, mpc.terminal_index)
    finding = _constraints(mpc, states, inputs, where)
    return finding._replace(failures=failures + finding.failures)
