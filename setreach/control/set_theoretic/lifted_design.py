"""The offline part of method="lifted": a terminal set, a gain, and where their tube fits."""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...errors import InfeasibleError
from ...numerics.arrays import Array
from ...numerics.budget import Progress
from ...sets import ConvexSet, Polytope, set_of
from ..least_effort import is_on_edge, off_the_edge, sparing_gains
from ..parts import COMFORTABLE, narrowed, parts_around_terminal
from ..problem import Problem
from ..terminal import (
    WIDE,
    Terminal,
    require_setpoint_inside,
    require_stabilising,
    under_linear_gain,
)
from ..tightening import WORTH_A_CLOSER_BOUND, Tube, gain_that_holds, model_error, tightened
from .regions import Found, find_terminal


class TubeDesign(NamedTuple):
    """All that tubes of any length share."""

    problem: Problem
    """Its X is where plans must stay. That is a part of the user's, if the model error is too large
    over all of that."""
    terminal: ConvexSet
    K: Array
    error: Array
    """A bound on the model error over that X and U."""
    nested: bool

    def tube(self, horizon: int, progress: Progress) -> Tube:
        slack = tightened(self.problem, self.terminal, self.K, self.error, horizon, progress)
        return Tube(np.ascontiguousarray(self.K), *slack, self.nested)

    def fits(self, horizon: int) -> bool:
        """Whether a tube of this length leaves any room. A nested one always does."""
        with suppress(InfeasibleError):
            return self.nested or bool(self.tube(horizon, Progress("Tightening", None, False)))
        return False


def design_tube(
    problem: Problem, terminal: ConvexSet | None, K: Array | None, steps: int
) -> TubeDesign:
    """The terminal set, found if it is not given, and its gain, for at least so many `steps`."""
    require_stabilising(problem, K)
    require_setpoint_inside(problem)
    problem = off_the_edge(problem)
    if terminal is None:
        return _Search(problem).design(K)
    return _around(problem, terminal, K, steps)


def _around(problem: Problem, terminal: ConvexSet, K: Array | None, steps: int) -> TubeDesign:
    """The design for a given terminal set, in as much of X as the model error allows."""
    more = list(sparing_gains(problem)) if K is None else []
    error = model_error(problem, thorough=True)
    gain, nested = gain_that_holds(problem, terminal, K, error, more)
    whole = TubeDesign(problem, terminal, gain, error, nested)
    if nested or problem.dynamics.is_known or whole.fits(steps):
        return whole
    for part in parts_around_terminal(problem, terminal):
        error = model_error(part, thorough=False)
        with suppress(InfeasibleError):
            gain, nested = gain_that_holds(part, terminal, K, error, more)
            if (design := TubeDesign(part, terminal, gain, error, nested)).fits(steps):
                return design
    return whole


class _Search:
    """The search for a terminal set, with the bound on the model error of each region."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._errors: dict[Problem, Array] = {}
        self._refined: set[Problem] = set()

    def design(self, K: Array | None) -> TubeDesign:
        found = find_terminal(self._problem, K, self._attempt)
        if found.terminal is None and self._refine(found.region):
            terminal, share = self._attempt(found.region, K)
            found = Found(terminal, found.region, share)
        if found.terminal is None:
            raise self._refusal(found)
        region, terminal = self._widest(found, found.terminal)
        rows = set_of(terminal.rows, Polytope)
        return TubeDesign(region, rows, terminal.K, self._error(region), nested=True)

    def _error(self, region: Problem) -> Array:
        if region not in self._errors:
            self._errors[region] = model_error(region, thorough=False)
        return self._errors[region]

    def _refine(self, region: Problem) -> bool:
        """Seek a closer bound, which may take seconds, and say whether there is one."""
        if region in self._refined:
            return False
        self._refined.add(region)
        quick, self._errors[region] = self._error(region), model_error(region, thorough=True)
        return bool((self._errors[region] < quick).any())

    def _attempt(self, region: Problem, K: Array | None) -> tuple[Terminal | None, float]:
        terminal, share = under_linear_gain(region, K, self._error(region), WIDE)
        if region is self._problem and share > WORTH_A_CLOSER_BOUND and self._refine(region):
            return self._attempt(region, K)
        return terminal, share

    def _widest(self, found: Found, terminal: Terminal) -> tuple[Problem, Terminal]:
        """Plans may leave the part of X that sized the gain, as far as the model error allows."""
        problem, part = self._problem, found.region
        if part is problem or problem.dynamics.is_known:
            return problem, terminal
        radius = np.abs(np.array(part.state_box) - problem.setpoint).max(axis=0)
        for factor in (np.inf, 16.0, 4.0, 2.0):
            region = narrowed(problem, factor * radius)
            wider, share = under_linear_gain(part, terminal.K, self._error(region), WIDE)
            if wider is not None and share <= COMFORTABLE:
                return region, wider
        return part, terminal

    def _refusal(self, found: Found) -> Exception:
        problem = self._problem
        if is_on_edge(problem):
            return problem.infeasible(
                "No invariant set was found, as the steady input lies on the edge of U, and the "
                "plant does not stay within X without inputs beyond that edge."
            )
        sizes = [problem.disturbance_radius, self._error(problem)]
        noise, error = 100 * np.max(sizes / problem.state_radius, axis=1)
        need = f"{found.share:.3g} times the" if np.isfinite(found.share) else "more than the"
        return problem.infeasible(
            "No invariant set was found, as there is too much noise or model error for the plant: "
            f"with a disturbance of up to {noise:.3g}% of X and a model error of up to "
            f"{error:.3g}%, the best gain needs {need} room that X and U leave."
        )
