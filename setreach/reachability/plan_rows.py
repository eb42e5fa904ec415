"""The constraints on a plan of inputs, and the set of the states that have such a plan."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..errors import UnboundedError
from ..numerics.arrays import Array, Mask, unit_rows
from ..numerics.linalg import parallel_rows
from ..numerics.lp import Program
from ..numerics.tolerance import NEGLIGIBLE, RELATIVE, ROUNDOFF, UNSIZED, Scale
from ..numerics.zeros import without_roundoff
from ..runtime import limits
from ..sets.forms import Form, Projection
from ..sets.operations import has_few_facets

# The tolerance of a set of plans may take up this share of a constraint's width, and no more.
_MOST_BLUR = 1e-3


class SetRows(NamedTuple):
    """A polyhedron, as the s with lower <= on_signal s + on_hidden y <= upper for some y.

    A set with few facets has no hidden y. For any other, y are the variables of its implicit form.
    """

    on_signal: Array
    on_hidden: Array
    lower: Array
    upper: Array
    response: Array
    """How each row changes with s, if y follows s by a fixed linear rule."""
    half_width: Array
    """Half the range of each row over the set; infinite if that has no end."""
    tolerance: Array

    @classmethod
    def none(cls, dim: int) -> SetRows:
        """No constraint at all."""
        rows = np.zeros((0, dim))
        ends = np.zeros(0)
        return cls(rows, np.zeros((0, 0)), ends, ends, rows, ends, ends)

    @classmethod
    def of(cls, form: Form) -> SetRows:
        """The rows of a polyhedron that is not empty."""
        return cls._by_facets(form) if has_few_facets(form) else cls._implicit(form.projection)

    @classmethod
    def _by_facets(cls, form: Form) -> SetRows:
        H, b = form.halfspaces.inequalities
        H, b = H[H.any(axis=1)], b[H.any(axis=1)]
        if not len(b):
            return cls.none(form.dim)
        even, lengths = unit_rows(H * form.units)
        parallel = parallel_rows(even)
        lower, upper = (end * lengths[parallel.first] for end in parallel.tightest(b / lengths))
        H = H[parallel.first]
        widths = np.maximum(form.support(H) + form.support(-H), 0.0)
        return cls(H, np.zeros((len(H), 0)), lower, upper, H, widths / 2, form.scale.along(H) / 10)

    @classmethod
    def _implicit(cls, form: Projection) -> SetRows:
        program = form.feasible or form.program
        dim = form.dim
        on_hidden = np.vstack([-form.matrix, program.A, np.eye(program.size)])
        on_signal = np.eye(len(on_hidden), dim)
        lower = np.concatenate([form.center, program.lower, program.floor])
        upper = np.concatenate([form.center, program.upper, program.ceiling])
        # The hidden variables make the least move that keeps the equalities.
        equal = lower == upper
        even, lengths = unit_rows(on_hidden[equal])
        follow = -np.linalg.pinv(even, RELATIVE) @ (on_signal[equal] / lengths[:, None])
        sizes = on_signal + np.outer(np.abs(on_hidden).sum(axis=1), np.abs(follow).max(axis=0))
        response = without_roundoff(on_signal + on_hidden @ follow, sizes, NEGLIGIBLE)
        reach = np.abs(on_hidden).sum(axis=1)
        tolerance = RELATIVE / 10 * reach + on_signal @ form.scale.roundoff
        half_width = np.minimum((upper - lower) / 2, reach)
        return cls(on_signal, on_hidden, lower, upper, response, half_width, tolerance)


class Stage(NamedTuple):
    """What one step of a plan needs beside the constraints."""

    K: Array
    """A plan corrects the feedback -K x, which keeps the rows of an unstable plant small."""
    box: Array
    """The lower and upper ends of a box that holds the state, infinite where none is known."""


class PlanConstraints(NamedTuple):
    """Plans for x+ = A x + B u + drift within X and U that end in the target.

    The rows come in the order in which a longer plan adds them: those of the target, those of X and
    of U one step before it, those two steps before it, and so on.
    """

    A: Array
    B: Array
    drift: Array
    target: SetRows
    X: SetRows
    U: SetRows
    input_box: Array
    anchor: Array
    """A point of the target."""

    def stacked(self, field: str, steps: int) -> Array:
        """One of the vectors of `SetRows`, for all the rows of a plan."""
        stage = np.append(getattr(self.X, field), getattr(self.U, field))
        return np.append(getattr(self.target, field), np.tile(stage, steps))

    def states(self, stages: Sequence[Stage], lower: Array, upper: Array) -> Projection:
        """The first states of the plans whose rows lie between these ends."""
        n, m = self.B.shape
        steps = len(stages)
        hidden = sum(part.on_hidden.shape[1] for part in (self.X, self.U)) * steps
        size = n + m * steps + hidden + self.target.on_hidden.shape[1]
        work = f"Writing out the set of {steps} steps"
        limits.require("entries", 4 * size * (len(lower) + size), work, "use fewer steps")
        rows, levels, box = self._written_out(stages, size)
        lower = lower - levels
        upper = upper - levels

        # A row on one variable is a bound, which costs a solver nothing and gives it its size.
        counts = np.count_nonzero(rows, axis=1)
        row, column = np.nonzero(rows * (counts == 1)[:, None])
        ends = np.sort(np.array([lower[row], upper[row]]) / rows[row, column], axis=0)
        np.maximum.at(box[0], column, ends[0])
        np.minimum.at(box[1], column, ends[1])
        # Bounds that cross stay rows too, which tell an empty set from round-off.
        kept = (counts != 1) | rows[:, box[0] > box[1]].any(axis=1)
        widths = self.stacked("half_width", steps)[kept]
        variables = self._variables(np.sort(box, axis=0), rows[kept], widths)
        tolerance = RELATIVE * np.abs(rows[kept]) @ variables.scale.radius
        if (tolerance > _MOST_BLUR * widths)[widths > self.stacked("tolerance", steps)[kept]].any():
            raise UnboundedError(
                f"The set of {steps} steps is so much longer than it is wide that floating point "
                "cannot resolve it, as happens where a mode dies out fast: pass an X that bounds "
                "the states more closely, or use fewer steps."
            )
        plans = variables.restricted(rows[kept], lower[kept], upper[kept])
        return plans.image(np.eye(n, size), np.zeros(n))

    def _written_out(self, stages: Sequence[Stage], size: int) -> tuple[Array, Array, Array]:
        """The rows on the first state, the corrections and the hidden variables; the constant in
        each row; and a box that holds these variables."""
        n, m = self.B.shape
        blocks = []
        levels = []
        state = np.eye(n, size)
        level = np.zeros(n)
        used = n + m * len(stages)
        box = np.outer([-np.inf, np.inf], np.ones(size))
        box[:, :n] = stages[-1].box

        def add(part: SetRows, signal: Array, constant: Array) -> None:
            nonlocal used
            rows = part.on_signal @ signal
            count = part.on_hidden.shape[1]
            rows[:, used : used + count] = part.on_hidden
            used = used + count
            blocks.append(rows)
            levels.append(part.on_signal @ constant)

        for k, (K, around) in enumerate(reversed(stages)):
            columns = slice(n + m * k, n + m * (k + 1))
            is_boxed = np.isfinite(around).all()
            middle = around.mean(axis=0) if is_boxed else self.anchor
            if is_boxed or not K.any():
                spread = np.abs(K) @ (around[1] - middle) if is_boxed else np.zeros(m)
                box[:, columns] = self.input_box + np.outer([-1, 1], spread)
            inputs = -K @ state
            constant = K @ (middle - level)
            inputs[:, columns] += np.eye(m)
            add(self.U, inputs, constant)
            add(self.X, state, level)
            state = self.A @ state + self.B @ inputs
            level = self.A @ level + self.B @ constant + self.drift
        add(self.target, state, level)
        return np.vstack(blocks[::-1]), np.concatenate(levels[::-1]), box

    def _variables(self, box: Array, rows: Array, half_widths: Array) -> Projection:
        """The box, as the image of variables of size about 1."""
        is_free: Mask = np.isinf(box[1] - box[0])
        ends = np.where(is_free, 0.0, box)
        anchor = np.clip(np.pad(self.anchor, (0, len(is_free) - len(self.anchor))), *box)
        center = np.where(is_free, anchor, ends.mean(axis=0))
        # A variable without bounds is as large as it takes to move some row across its set.
        wide = half_widths > 0
        slopes = (np.abs(rows[wide]) / half_widths[wide, None]).max(axis=0, initial=0.0)
        guess = np.divide(1.0, slopes, out=np.full(len(slopes), UNSIZED), where=slopes > 0)
        units = np.where(is_free, guess, (ends[1] - ends[0]) / 2)
        floor, ceiling = np.where(is_free, (box - center) / guess, [[-1.0], [1.0]])
        program = Program(np.zeros((0, len(units))), np.zeros(0), floor=floor, ceiling=ceiling)
        roundoff = ROUNDOFF * np.abs(center)
        return Projection(center, np.diag(units), program, roundoff, unbounded=is_free)


class Deferred(Projection):
    """A projection that is written out when it is first used. `build` must pickle.

    All the sets of a horizon together would take memory that grows with its cube.
    """

    def __init__(self, dim: int, build: Callable[[], Projection]) -> None:
        self.dim, self._build = dim, build

    @cached_property
    def _built(self) -> Projection:
        return self._build()

    @cached_property
    def center(self) -> Array:  # type: ignore[override]
        return self._built.center

    @cached_property
    def matrix(self) -> Array:  # type: ignore[override]
        return self._built.matrix

    @cached_property
    def program(self) -> Program:  # type: ignore[override]
        return self._built.program

    @cached_property
    def roundoff(self) -> Array:  # type: ignore[override]
        return self._built.roundoff

    @cached_property
    def scale(self) -> Scale:
        return self._built.scale

    @cached_property
    def unbounded(self) -> Mask:
        return self._built.unbounded
