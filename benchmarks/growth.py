"""How the offline phase, the learning included, grows with samples, horizon and states.

The plant is the paper's unless the chain is named. Its polytopes stop growing after about 20 steps,
and the later ones cost nothing. A million samples come as 100,000 trajectories, which the memory
includes.
"""

from setreach import DataDrivenSystem, SetTheoreticMPC
from tests.plants import PLANT, U, W, X, chain

from .measure import duration, megabytes, race, resident, row, table, times


def papers_plant(samples=20, horizon=8, models="consistent", method="auto"):
    data = PLANT.collect(X, U, samples // 10, 10, rng=0)
    return lambda: SetTheoreticMPC(
        DataDrivenSystem(data, W, models=models), X, U, horizon, method=method, progress=False
    )


def known_plant(horizon):
    return lambda: SetTheoreticMPC(PLANT, X, U, horizon, progress=False)


def masses(states, horizon=20):
    plant, states, inputs, data = chain(states, noise=1e-4, transitions=100 * states)
    return lambda: SetTheoreticMPC(
        DataDrivenSystem(data, plant.W), states, inputs, horizon, progress=False
    )


CASES = [
    ("Samples, the paper's plant", 100_000, lambda size: papers_plant(samples=size)),
    (
        "Samples, the paper's model set and zonotopes",
        10_000,
        lambda size: papers_plant(size, models="zonotope", method="zonotope"),
    ),
    ("Horizon, known model", 20, known_plant),
    ("Horizon, 20 samples", 20, lambda size: papers_plant(horizon=size)),
    (
        "Horizon, 20 samples, zonotopes",
        20,
        lambda size: papers_plant(horizon=size, method="zonotope"),
    ),
    ("Horizon, chain of 10 states", 20, lambda size: masses(10, size)),
    ("States, chain with 100 samples a state", 10, masses),
]

if __name__ == "__main__":
    table(
        "Ten times the size",
        "What grows",
        "From",
        "Time",
        "To",
        "Time",
        "Growth",
        "Peak memory so far",
    )
    for name, size, design in CASES:
        small, large = race(design(size), design(10 * size))[1]
        sizes = f"{size:,}", duration(small), f"{10 * size:,}", duration(large)
        row(name, *sizes, times(large / small), megabytes(resident()))
