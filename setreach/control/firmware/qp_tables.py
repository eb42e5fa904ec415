"""A `ParametricQP` as a `problem` of solver.c."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from ...numerics.arrays import Array, row_norms
from ...numerics.qp import ParametricQP
from ...numerics.tolerance import (
    FEASIBILITY_TOLERANCE,
    NEGLIGIBLE,
    SOLVER,
    UNSIZED,
)
from .source import Source

# A solve takes in or lets go of at most this many rows for each variable, and so many more.
_ITERATIONS_EACH = 10
_FURTHER_ITERATIONS = 20


class Shortest(NamedTuple):
    """The shortest y with lower <= shift p + normals y <= upper. The `answer` acts on (p, y)."""

    shift: Array
    normals: Array
    """Only for the rows that some y changes, which come first."""
    lower: Array
    upper: Array
    answer: Array

    @classmethod
    def of(cls, qp: ParametricQP, root: Array, on_p: Array, on_z: Array) -> Shortest:
        """With z = best p + root y, for the answer on_p p + on_z z."""
        shift = qp.by_parameter + qp.rows @ qp.best
        answer = np.hstack([on_p + on_z @ qp.best, on_z @ root])
        loose = FEASIBILITY_TOLERANCE * (np.arange(len(shift)) >= qp.movable)
        return cls(shift, qp.rows[: qp.movable] @ root, qp.lower - loose, qp.upper + loose, answer)

    @classmethod
    def none(cls) -> Shortest:
        return cls(np.zeros((0, 0)), np.zeros((0, 0)), np.zeros(0), np.zeros(0), np.zeros((0, 0)))

    def for_parameter(self, lift: Array) -> Shortest:
        """The same for a new parameter q, of which p = lift q."""
        on_p, on_y = np.split(self.answer, [len(lift)], axis=1)
        return self._replace(shift=self.shift @ lift, answer=np.hstack([on_p @ lift, on_y]))

    @property
    def most_iterations(self) -> int:
        return _ITERATIONS_EACH * self.normals.shape[1] + _FURTHER_ITERATIONS

    @property
    def most_products(self) -> int:
        """A bound on the multiplications of one solve and its check."""
        n = self.normals.shape[1]
        # An iteration goes through the rows once, and through Q and R some twenty times. That
        # counts each row that is let go with the iteration, or the guess, that took it in.
        each = self.normals.size + 3 * len(self.normals) + 20 * n * (n + 1)
        once = (2 * len(self.shift) + self.shift.shape[1]) * (self.shift.shape[1] + n + 2)
        return (self.most_iterations + n) * each + once + self.answer.size

    def write(self, source: Source, name: str) -> None:
        count, variables = self.normals.shape
        parameters = self.shift.shape[1]
        shift = self.shift[:count]
        mix = np.eye(parameters)
        if source.real is np.float32 and shift.size:  # beside whose round-off a mix's is nothing
            shift, mix = _fewest_columns(shift)
        # A plan's rows do not depend on later steps, so about half of the normals are not stored.
        lengths = len(mix) + ((self.normals != 0) * np.arange(1, variables + 1)).max(1, initial=0)
        rows = np.hstack([shift, self.normals])
        rows[np.abs(rows) < UNSIZED] = 0.0  # compilers warn of numbers that float cannot hold
        is_stored = np.arange(rows.shape[1]) < lengths[:, None]
        source.starts(f"{name}_starts", lengths)
        with np.errstate(over="ignore"):  # `array` refuses what overflows
            source.array(f"{name}_entries", rows[is_stored].astype(source.real))
            source.array(f"{name}_scales", (1 / row_norms(self.normals)).astype(source.real))
        source.array(f"{name}_lower", -source.rounded_down(-self.lower[:count]))
        source.array(f"{name}_upper", source.rounded_down(self.upper[:count]))
        ends = {"fixed_lower": self.lower[count:], "fixed_upper": self.upper[count:]}
        matrices = {"mix": mix, "fixed": self.shift[count:], "answer": self.answer}
        source.vectors(**{f"{name}_{key}": values for key, values in ends.items()})
        source.matrices(**{f"{name}_{key}": matrix for key, matrix in matrices.items()})
        arrays = ["starts", "entries", "lower", "upper", "scales", *ends]
        source.struct(
            "problem",
            name,
            parameters=parameters,
            mixes=len(mix),
            variables=variables,
            rows=count,
            most_iterations=self.most_iterations,
            tolerance=f"(real){max(SOLVER / 10, float(np.finfo(source.real).eps))!r}",
            largest_sum=float(np.abs(rows).sum(axis=1).max(initial=0.0)),
            **{key: f"{name}_{key}" for key in arrays},
            **{key: f"&{name}_{key}" for key in matrices},
        )
        needed = {"PARAMETERS": parameters, "VARIABLES": variables, "ROWS": count}
        source.room = {key: max(size, needed[key]) for key, size in source.room.items()}


def _fewest_columns(matrix: Array) -> tuple[Array, Array]:
    """Some columns of the matrix and the mix that gives back all, if these take less room."""
    _, R, order = qr(matrix, mode="economic", pivoting=True)
    rank = int((np.abs(R.diagonal()) > NEGLIGIBLE * np.abs(matrix).max()).sum())
    mix = np.zeros((rank, matrix.shape[1]))
    mix[:, order[:rank]] = np.eye(rank)
    mix[:, order[rank:]] = np.linalg.solve(R[:rank, :rank], R[:rank, rank:])
    mix[np.abs(mix) < NEGLIGIBLE] = 0.0
    # An entry of the mix is a double and an index, and so takes the room of 2.5 floats.
    if 2.5 * (np.count_nonzero(mix) - rank) >= len(matrix) * (matrix.shape[1] - rank):
        return matrix, np.eye(matrix.shape[1])
    return matrix[:, order[:rank]], mix


def causal_root(qp: ParametricQP) -> Array:
    """A triangular root of the same cost, with the variables in the order that rows need them."""
    is_used = np.abs(qp.rows) > NEGLIGIBLE
    first_use = np.vstack([is_used, np.ones(len(qp.root), dtype=bool)]).argmax(axis=0)
    order = np.argsort(first_use, kind="stable")
    root = np.empty_like(qp.root)
    root[order] = qr(qp.root[order].T)[1].T
    return root
