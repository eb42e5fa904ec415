"""The linear benchmarks of ARCH-COMP, the competition of reachability tools."""

from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse

from setreach import Zonotope


class Benchmark(NamedTuple):
    A: object
    B: object
    C: np.ndarray
    X0: Zonotope
    U: Zonotope | None
    time: float
    dt: float
    peak: float
    """The largest output, from the adjoint on a grid of this dt."""
    limit: float
    """What the competition asks to prove."""


def space_station(folder):
    """SLICOT's model of 270 states, whose matrices are in this folder."""
    with np.load(folder / "space_station.npz") as file:
        A, B, C = (file[name] for name in "ABC")
    X0 = Zonotope(np.zeros(270), 1e-4 * np.eye(270))
    U = Zonotope.box([0, 0.8, 0.9], [0.1, 1, 1])
    return Benchmark(sparse.csr_array(A), B, C[2], X0, U, 20, 0.005, 5.9877e-4, 7e-4)


def second_differences(count, first, last):
    ones = np.ones(count - 1)
    return sparse.diags([ones, [first, *[-2.0] * (count - 2), last], ones], [-1, 0, 1])


def beam():
    """A clamped beam of 100 elements, pushed at its end. The output is the speed of node 70."""
    masses = 7.3e-4 * 2 * np.append(np.ones(99), 0.5)
    stiffness = sparse.diags(1 / masses) @ second_differences(100, -2, -1) * 30e6 / 2
    A = sparse.bmat([[None, sparse.eye(100)], [stiffness, 1e-6 * (stiffness - sparse.eye(100))]])
    axes = np.eye(200)
    X0, U = Zonotope(np.zeros(200), []), Zonotope.box([9900], [10100])
    return Benchmark(A, axes[-1] / masses[-1], axes[169], X0, U, 0.01, 1e-6, 73.78, 74)


def heat(k):
    """A cube of k³ cells with one hot corner. The output is the temperature in the middle."""
    along_x = second_differences(k, -1, -2 + 1 / (1 + 0.5 / (k + 1)))
    insulated = second_differences(k, -1, -1)
    A = 0.01 * (k + 1) ** 2 * reduce(sparse.kronsum, [along_x, insulated, insulated])
    z, y, x = np.indices((k, k, k)).reshape(3, -1)
    is_hot = (x <= 0.4 * k) & (y <= 0.2 * k) & (z <= 1)
    C = 1.0 * ((x == k // 2) & (y == k // 2) & (z == k // 2))
    peak, limit = {5: (0.10369885, 0.10379885), 10: (0.029664, 0.02976)}[k]
    return Benchmark(
        A, None, C, Zonotope.box(0.9 * is_hot, 1.1 * is_hot), None, 40, 0.02, peak, limit
    )
