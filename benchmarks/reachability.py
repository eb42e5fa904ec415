"""Continuous tubes, controllable sets and the estimator, on published problems.

Times are CPU seconds of one run, and memory is that of the whole process.

- The continuous plant is the 5-state example of CORA's tests, followed to the time 5. The goal is a
  last box, over the times 4.96 to 5, of at most 1.05 times CORA's.
- The double integrator is that of pycvxset's example, whose input of ±1 is disturbed by ±d. The
  areas are those of the controllable sets of 20 steps.
- `rendezvous` is from pycvxset's examples and `six_states` from CORA's. The width is the least over
  five random directions, divided by that of the exact set without noise, which no robust set can
  reach.
- The estimator runs the 2-state observer of CORA's tests. A time is the median of one `update` and
  one `predict`.
"""

from itertools import islice
from statistics import median
from time import process_time

import numpy as np
from scipy.linalg import block_diag

from setreach import ContinuousSystem, LinearSystem, SetEstimator, Zonotope, limits
from tests.plants import box, chain
from tests.reachability.cases import PUBLISHED, backward_problem, double_integrator, observed_plant

from .measure import duration, goal, megabytes, resident, row, table, times


def cpu(work, *arguments):
    start = process_time()
    return work(*arguments), process_time() - start


def continuous():
    A = block_diag([[-1, -4], [4, -1]], [[-3, 1], [-1, -3]], -2)
    X0 = Zonotope(np.ones(5), 0.1 * np.eye(5))
    U = Zonotope([1, 0, 0, 0.5, -0.5], np.diag([0.1, 0.25, 0.1, 0.25, 0.25]))
    table("Continuous time", "dt", "Sets", "Time", "Last box over CORA's, on the worst axis")
    for dt in (0.04, 0.004):
        sets, seconds = cpu(ContinuousSystem(A, np.eye(5)).reach, X0, U, 5, dt)
        lower, upper = sets[-round(0.04 / dt) :].bounds()
        widths = upper.max(axis=0) - lower.min(axis=0)
        ratio = (widths / np.ptp(PUBLISHED["continuous_last_box"], axis=0)).max()
        row(dt, f"{len(sets):,}", duration(seconds), goal(f"{ratio:.3f}", ratio <= 1.05))


def areas():
    table("The double integrator", "d", "Published area", "Exact", "Inner")
    for d, published in ((0, 14.070), (0.2, 10.296), (0.4, 7.069), (0.8, 2.257)):
        plant = double_integrator(d)
        methods = plant.controllable_sets, plant.inner_controllable_sets
        found = [method(box(0.75, 0.25), box(1), 20)[20].volume() for method in methods]
        row(d, *(f"{area:.3f}" for area in (published, *found)))


def backward():
    plant, X, U, _ = chain(100, noise=1e-4, transitions=10)
    problems = {name: backward_problem(name) for name in ("rendezvous", "six_states")}
    headings = "States", "Steps", "All sets", "One support", "Width over noise-free", "Peak memory"
    table("Inner controllable sets", "Problem", *headings)
    for name, (system, arguments) in {**problems, "chain": (plant, (X / 4, U, 20, X))}.items():
        sets, seconds = cpu(system.inner_controllable_sets, *arguments)
        free = LinearSystem(system.A, system.B).controllable_sets(*arguments)[-1]
        D = np.random.default_rng(0).normal(size=(5, system.n_states))
        D = np.vstack([D, -D]) / np.ptp(arguments[0].bounds(), axis=0)
        reach, query = cpu(sets[-1].support, D)
        ratio = (
            reach.reshape(2, -1).sum(axis=0) / free.support(D).reshape(2, -1).sum(axis=0)
        ).min()
        sizes = system.n_states, len(sets) - 1
        costs = duration(seconds), duration(query / len(D))
        row(name, *sizes, *costs, f"{ratio:.4f}", megabytes(resident()))


def estimates(order, steps):
    """For each step, its CPU time and whether the estimate holds the true state."""
    (plant, C, V, X0), rng = observed_plant(), np.random.default_rng(0)
    observer, x = SetEstimator(plant, C, V, X0, order), np.array([1.0, -2.0])
    for v, w in zip(V.sample(steps, rng), plant.W.sample(steps, rng), strict=True):
        S, first = cpu(observer.update, C @ x + v)
        yield first + cpu(observer.predict)[1], x in S
        x = plant.step(x, w=w)


def estimator(steps=10_000):
    headings = "First 1,000 steps", "Last 1,000", "Growth", "True state held"
    table("The estimator", "Order", *headings)
    for order in (5, None):
        old = estimates(order, steps)
        before = list(islice(old, steps - 1000))
        # The last steps take turns with the first of a new run, so drift hits both.
        first, last = zip(*zip(estimates(order, 1000), old, strict=True), strict=True)
        early, late = (median(seconds for seconds, _ in part) for part in (first, last))
        held = sum(is_held for _, is_held in (*before, *last))
        row(order, duration(early), duration(late), times(late / early), f"{held:,} of {steps:,}")


if __name__ == "__main__":
    continuous()
    areas()
    with limits(seconds=600):  # ten supports of the 100-state chain are one call
        backward()
    estimator()
