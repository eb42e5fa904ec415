"""Plants that tests and benchmarks share."""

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
