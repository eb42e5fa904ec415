"""Plants that tests and benchmarks share."""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from setreach import LinearSystem, Polytope, Zonotope

# The example of Attar and Lucia (2023).
W = Zonotope([0, 0], 0.005 * np.eye(2))
X, U = Polytope.box([-10, -10], [10, 10]), Polytope.box([-3], [3])
PLANT = LinearSystem([[0.7969, -0.2247], [0.1798, 0.9767]], [[0.1271], [0.0132]], W)
X0 = [-2, 1.1]

# Transitions and noise bound of the chain benchmark, by number of states.
CHAINS = {6: (500, 1e-3), 10: (1000, 1e-3), 20: (2000, 1e-4), 50: (5000, 1e-4)}


def box(*half_widths):
    return Polytope.box(np.negative(half_widths), half_widths)


def chain(states, noise=None, transitions=None, seed=0):
    """Unit masses between two walls, with a force on every other one: (plant, X, U, data)."""
    masses = states // 2
    springs = 2 * np.eye(masses) - np.eye(masses, k=1) - np.eye(masses, k=-1)
    forces = np.eye(masses)[:, ::2]
    inputs = forces.shape[1]
    flow = np.zeros((states + inputs, states + inputs))
    flow[:masses, masses:states] = np.eye(masses)
    flow[masses:states] = np.hstack([-springs, -0.1 * springs, forces])
    held = expm(0.5 * flow)[:states]
    transitions, noise = transitions or CHAINS[states][0], noise or CHAINS[states][1]
    disturbances = Zonotope(np.zeros(states), noise * np.eye(states))
    plant = LinearSystem(held[:, :states], held[:, states:], disturbances)
    X, U = box(*[4] * states), box(*[1] * inputs)
    return plant, X, U, plant.collect(X, U, trajectories=transitions // 10, steps=10, rng=seed)


# Ordinary plants from many fields, in their engineers' own units.
PLANTS = json.loads(Path(__file__).with_name("plants.json").read_text(encoding="utf-8"))


class Case(NamedTuple):
    plant: LinearSystem
    X: Polytope
    U: Polytope
    setpoint: np.ndarray


def named_plant(name, state_units=1.0, input_units=1.0):
    """A plant of plants.json, with its states and inputs multiplied by the given factors."""
    entry = {key: np.array(value) for key, value in PLANTS[name].items()}
    s = np.broadcast_to(state_units, entry["x_lower"].shape)
    t = np.broadcast_to(input_units, entry["u_lower"].shape)
    plant = LinearSystem(
        s[:, None] * entry["A"] / s,
        s[:, None] * entry["B"] / t,
        Zonotope(s * entry["w_center"], np.diag(s * entry["w_radius"])),
        s * entry["offset"] if entry["offset"].any() else None,
    )
    X = Polytope.box(s * entry["x_lower"], s * entry["x_upper"])
    U = Polytope.box(t * entry["u_lower"], t * entry["u_upper"])
    return Case(plant, X, U, s * entry["setpoint"])


def unit_scale(name):
    """The factors for `named_plant` that give X and U a half-width of one on every axis."""
    entry = PLANTS[name]
    return tuple(2 / np.subtract(entry[f"{v}_upper"], entry[f"{v}_lower"]) for v in "xu")
