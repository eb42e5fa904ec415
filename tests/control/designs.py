"""Designs for every plant of plants.json, each made in unit scale and in random units.

Each question gives its answers in unit scale, so they must agree, and so must any refusal. The
suite asks a few; ``python -m tests.control.designs 0 4`` asks all of them with the seeds 0 to 3.
Further arguments are a limit on seconds, and the names of the questions to ask.
"""

import sys
import warnings
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from setreach import (
    DataDrivenSystem,
    LimitError,
    LinearSystem,
    MatZonotope,
    Polytope,
    SetReachError,
    SetTheoreticMPC,
    Trajectory,
    UncertainSystem,
    limits,
)
from tests.plants import PLANTS, named_plant, unit_scale

DECADES, HORIZON = 6, 3
KNOWLEDGE = ("known", "consistent", "zonotope")
# Shares of X and U. Lemma 3 is solved to five digits, and each set builds on the one before.
TOLERANCE, ZONOTOPE_TOLERANCE = 1e-6, 1e-4


class Setting(NamedTuple):
    """A problem whose states are s times, and whose inputs are t times, those of unit scale."""

    system: UncertainSystem
    plant: LinearSystem
    X: Polytope
    U: Polytope
    setpoint: np.ndarray
    s: np.ndarray
    t: np.ndarray

    @property
    def near_setpoint(self):
        return Polytope.box(self.setpoint - 0.1 * self.s, self.setpoint + 0.1 * self.s)

    @property
    def gain(self):
        return self.system.lqr(self.s**-2, self.t**-2)

    def measured(self, region):
        """A set's support along the axes and some other directions, in unit scale."""
        axes, others = np.eye(len(self.s)), np.random.default_rng(0).normal(size=(6, len(self.s)))
        return region.support(np.vstack([axes[:4], -axes[:4], others]) / self.s)


@cache
def logs(name):
    plant, X, U, _ = named_plant(name, *unit_scale(name))
    return plant.collect(X, U, trajectories=4 * (plant.n_states + plant.n_inputs), steps=2, rng=0)


def setting(name, knowledge, seed):
    """The problem in the units of this seed, or in unit scale for None."""
    state_units, input_units = unit_scale(name)
    exponents = np.zeros(len(state_units) + len(input_units))
    if seed is not None:
        exponents = np.random.default_rng([seed, *name.encode()]).uniform(-1, 1, len(exponents))
        # Half the seeds take the extremes, where the ratios are largest.
        exponents = np.sign(exponents) if seed % 2 else exponents
    s, t = np.split(10.0 ** (DECADES * exponents), [len(state_units)])
    plant, X, U, setpoint = named_plant(name, s * state_units, t * input_units)
    system = plant
    if knowledge != "known":
        data = [rescaled(log, s, t) for log in logs(name)]
        system = DataDrivenSystem(data, plant.W, models=knowledge, offset=plant.offset.any())
    return Setting(system, plant, X, U, setpoint, s, t)


def rescaled(log, s, t):
    return Trajectory(log.x * s, log.u * t, state_names=log.state_names)


def models(case):
    system, s, t = case.system, case.s, case.t
    units = s[:, None] / np.concatenate([s, t, [1.0]])[: system.models.shape[1]]
    directions = np.random.default_rng(0).normal(size=(4, *units.shape))
    answers = {
        "support": system.models.support(directions / units),
        "nominal model": system.nominal.A / units[:, : len(s)],
        "gain": case.gain * s / t[:, None],
    }
    if isinstance(system, DataDrivenSystem):
        estimated = DataDrivenSystem(system.data, offset=case.plant.offset.any())
        noisier = [rescaled(log, 1.0, 1.001) for log in system.data]
        answers |= {"estimated W": case.measured(estimated.W), "fit": system.validate(noisier)}
    return answers


def pre(case):
    return {"set": case.measured(case.system.pre(case.near_setpoint, case.U, case.X))}


def unbounded_pre(case):
    """Without X, and towards a slab, the set has rays."""
    row = np.ones(len(case.s)) / case.s
    slab = Polytope([row, -row], [0.1 + row @ case.setpoint, 0.1 - row @ case.setpoint])
    return {"set": case.measured(case.system.pre_augmented(slab, case.U).to_polytope()[: len(row)])}


def reach(case):
    return {"sets": [case.measured(S) for S in case.system.reach(case.near_setpoint, case.U, 3)]}


def minimal_invariant(case):
    return {"set": case.measured(case.system.minimal_invariant_set(case.gain))}


def maximal_invariant(case):
    margin = 0.0 if case.system is case.plant else 0.005
    found = case.system.maximal_invariant_set(case.gain, case.X, case.U, margin=margin)
    return {"set": case.measured(found)}


def control_invariant(case):
    found = case.system.maximal_control_invariant_set(case.X, case.U, margin=0.005)
    return {"set": case.measured(found)}


def oblique(case):
    """A controller for a W, an X and a U that have facets across the axes."""
    (n, m), s, t, plant = case.plant.B.shape, case.s, case.t, case.plant
    shear = np.eye(n) + 0.2 * np.outer(s, 1 / s) * np.eye(n, k=1)
    plant = system = LinearSystem(plant.A, plant.B, shear @ plant.W, plant.offset)
    if isinstance(case.system, DataDrivenSystem):
        # The same experiments, with each disturbance sheared.
        x, u, following = map(
            np.vstack, zip(*(log.transitions() for log in case.system.data), strict=True)
        )
        following = plant.step(x, u, (following - case.plant.step(x, u)) @ shear.T)
        data = [
            Trajectory([a, b], [c], state_names=plant.state_names)
            for a, b, c in zip(x, following, u, strict=True)
        ]
        kind = "zonotope" if isinstance(case.system.models, MatZonotope) else "consistent"
        system = DataDrivenSystem(data, plant.W, models=kind, offset=plant.offset.any())
    X = case.X & Polytope([1 / s], [0.4 * n + (case.setpoint / s).sum()])
    U = case.U & Polytope([1 / t], [case.U.support(1 / t) - 0.2 * m])
    return controller("auto", Setting(system, plant, X, U, case.setpoint, s, t))


def controller(method, case):
    system, plant, X, U, setpoint, s, t = case
    weights = {"Q": s**-2, "R": t**-2, "progress": False}
    mpc = SetTheoreticMPC(system, X, U, HORIZON, setpoint=setpoint, method=method, **weights)
    answers = {
        "choices": f"{mpc.method}, {mpc.terminal_index}, {mpc.simplified}",
        "steady input": mpc.steady_input / t,
        "gain": mpc.K * s / t[:, None],
        "sets": [case.measured(region) for region in mpc.sets],
    }
    # States on rays from the set point, from deep inside the terminal set to outside the domain.
    rays = np.random.default_rng(0).normal(size=(40, len(s))) * np.geomspace(1e-4, 1, 40)[:, None]
    states = setpoint + rays * s
    answers["indices"] = str([mpc.index(x) for x in states])
    inside = [x for x in states if mpc.index(x) is not None]
    answers["inputs"] = [mpc(x) / t for x in inside]
    for kind in ("uniform", "vertex") if inside else ():
        run = mpc.simulate(plant, inside[-1], 5, disturbance=kind, rng=0)
        answers[f"{kind} run"] = np.hstack([run.x[1:] / s, run.u / t])
    answers["verdicts"] = f"{mpc.verify(2, 0).ok}, {mpc.verify(1, 0, plant=plant, W=X / 8).ok}"
    return answers


QUESTIONS = {
    **{f.__name__: f for f in (models, pre, unbounded_pre, reach)},
    **{f.__name__: f for f in (minimal_invariant, maximal_invariant, control_invariant)},
    **{method: partial(controller, method) for method in ("auto", "zonotope", "lifted")},
    "oblique": oblique,
}


class OutOfTime(Exception):
    """Whether the clock runs out is not the same from one run to the next, in any units."""


@cache
def answers_to(question, name, knowledge, seed):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            answers = QUESTIONS[question](setting(name, knowledge, seed))
        except SetReachError as error:
            if isinstance(error, LimitError) and "seconds=" in str(error):
                raise OutOfTime from None
            answers = {"refusal": f"{type(error).__name__}: {str(error)[:30]}"}
    return answers | {"warnings": str([str(warning.message)[:20] for warning in caught])}


def disagreements(question, name, knowledge, seed):
    """What differs between the units of this seed and unit scale, in words."""
    expected, found = (answers_to(question, name, knowledge, each) for each in (None, seed))
    if expected.keys() != found.keys():
        return [f"{found.get('refusal', 'an answer')} for {expected.get('refusal', 'an answer')}"]
    tolerance = ZONOTOPE_TOLERANCE if question == "zonotope" else TOLERANCE
    differences = ["verify fails"] if found.get("verdicts", "").startswith("False") else []
    for key, value in expected.items():
        if isinstance(value, str) or np.shape(value) != np.shape(found[key]):
            if str(value) != str(found[key]):
                differences.append(f"{key}: {found[key]} for {value}"[:200])
        elif not np.allclose(found[key], value, rtol=tolerance, atol=tolerance):
            differences.append(f"{key} by {np.abs(np.subtract(found[key], value)).max():.2g}")
    return differences


def main(first, last, seconds=10, *questions):
    counts = dict.fromkeys(("agree", "agree on a refusal", "disagree", "out of time"), 0)
    limits(seconds=float(seconds))
    for question in questions or QUESTIONS:
        for case in ((question, name, knowledge) for name in PLANTS for knowledge in KNOWLEDGE):
            for seed in range(int(first), int(last)):
                try:
                    differences = disagreements(*case, seed)
                except OutOfTime:
                    print(*case, "out of time", sep=", ", flush=True)
                    counts["out of time"] += int(last) - seed
                    break
                if differences:
                    print(*case, seed, *differences, sep=", ", flush=True)
                agreement = (
                    "agree on a refusal" if "refusal" in answers_to(*case, None) else "agree"
                )
                counts["disagree" if differences else agreement] += 1
    print(counts)
    return counts["disagree"]


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]) > 0)
