"""The states that can be steered into a target in a given number of steps.

The inner sets hold the states that have a plan for the nominal model, under constraints that leave
room for a linear feedback to answer each disturbance (Chisci, Rossiter and Zappa, 2001). After one
step, the rest of a plan plus that answer is a plan of one step less. This holds for any gains, so
their choice decides only how large the sets are. The target need not be invariant, and so each step
gets a gain of its own. That is why the tightening here is not the one of tube.py.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..errors import InexactError, LimitError, UnboundedError
from ..numerics.arrays import Array, Mask, unit_rows
from ..numerics.linalg import accurate_inverse, parallel_rows
from ..numerics.lp import Program
from ..numerics.tolerance import DECISIVE, NEGLIGIBLE, RELATIVE, ROUNDOFF, UNSIZED, Scale
from ..numerics.zeros import without_roundoff
from ..runtime import limits
from ..runtime.budget import Progress, budget
from ..sets import ConvexSet, form_of
from ..sets.forms import Form, Halfspaces, Points, Projection, as_zonotope
from ..sets.forms.lazy import ready_for_maps
from ..sets.forms.projection import first_coordinates
from ..sets.operations import has_few_facets, intersection
from .dynamics import Dynamics
from .feedback import spectral_radius

_OR_INNER = "To step back without listing any facets, use inner_controllable_sets."
_SIMPLER = "use a target with fewer facets"
_MOST_LISTED_STATES = 3
# If every constraint keeps this share of its width, better gains could add little.
_AMPLE = 0.98
# Below this share, a row counts as used up when gains are compared and weights are renewed.
_SCARCE = 0.02
# A share of a row counts as at least this part of the largest share.
_SLIGHT = 1e-3
_INPUT_WEIGHTS = (1.0, 0.3, 0.1, 0.01, 3.0)
# The weights are renewed for as many rounds as this many products allow.
_WORK = 2 * 10**9
_WORK_OF_A_STEP = 10**6
_FEWEST_ROUNDS = 4
_MOST_ROUNDS = 40
# A plant that grows by more than this over the horizon gets its plans written about the feedback.
_MOST_GROWTH = 100.0
_BOUNDARY_POINTS = 200


def exact_sets(
    dynamics: Dynamics, target: ConvexSet, U: ConvexSet | None, X: ConvexSet | None, steps: int
) -> list[Form]:
    """The sets of 1 to `steps` steps. See `UncertainSystem.controllable_sets`."""
    n = dynamics.n_states
    forms = [form_of(S) for S in (target, U, X) if S is not None]
    is_certain = dynamics.is_known and not np.ptp(form_of(dynamics.W).bounds, axis=0).any()
    if not all(form.is_polyhedral for form in forms):
        raise InexactError(
            "A curved target, U or X has no exact controllable sets: use inner_controllable_sets, "
            "or replace it by its inner_polytope() or outer_polytope()."
        )
    if is_certain and n > _MOST_LISTED_STATES:
        return inner_sets(dynamics, target, U, X, steps)  # with nothing to answer, plans are exact
    sets = [form_of(target)]
    try:
        with Progress("Stepping back", steps, cheaper=_SIMPLER) as progress:
            base = dynamics.state_input_set(X, U)
            for _ in range(steps):
                states: Form = Halfspaces.empty(n)
                if not sets[-1].is_empty:
                    rows = dynamics.rows_into(*sets[-1].halfspaces.inequalities)
                    states = first_coordinates(dynamics.restrict(base, rows), n)
                sets.append(states.halfspaces.minimal)
                progress.advance()
    except LimitError as error:
        raise LimitError(f"At step {len(sets)} of {steps}: {error} {_OR_INNER}") from None
    return sets[1:]


def target_rows(target: ConvexSet) -> tuple[Array, Array]:
    """The inequalities of the target of one exact step back."""
    try:
        with budget("Listing the target's facets", _SIMPLER):
            return form_of(target).halfspaces.inequalities
    except LimitError as error:
        raise LimitError(f"{error} {_OR_INNER}") from None


def inner_sets(
    dynamics: Dynamics, target: ConvexSet, U: ConvexSet | None, X: ConvexSet | None, steps: int
) -> list[Form]:
    """The sets of 1 to `steps` steps. See `UncertainSystem.inner_controllable_sets`."""
    n = dynamics.n_states
    if not steps or any(S is not None and S.is_empty() for S in (target, U, X)):
        return [Halfspaces.empty(n)] * steps
    with budget("Preparing the constraints", "use simpler sets"):
        end = _inside(target)
        inputs = None if U is None else _inside(U)
        states = Halfspaces.everything(n) if X is None else _inside(X)
        search = _GainSearch(dynamics, end, inputs, states, steps)
    with Progress("Choosing gains", None, cheaper="use fewer steps") as progress:
        best = search.best(progress)
        # The model error grows with the sets. If it empties them, they are kept near the target.
        reach = len(best.gains) // 2
        while len(best.gains) < steps and reach and not dynamics.is_known:
            ends = np.vstack([end.bounds, *best.search.boxes[:reach]])
            box = Halfspaces.between(ends.min(axis=0), ends.max(axis=0))
            near = intersection(states, box, implicit=False)
            if not near.is_empty:
                other = _GainSearch(dynamics, end, inputs, near, steps).best(progress)
                best = other if len(other.gains) > len(best.gains) else best
            reach //= 2
    return best.sets() + [Halfspaces.empty(n)] * (steps - len(best.gains))


def _inside(region: ConvexSet) -> Form:
    """The set if it is a polyhedron, and otherwise a polytope inside it."""
    form = form_of(region)
    if form.is_polyhedral:
        return form
    if form.dim <= _MOST_LISTED_STATES:
        return form_of(region.inner_polytope())
    frame = form.frame
    spread = np.random.default_rng(0).normal(size=(_BOUNDARY_POINTS, frame.rank))
    directions = np.vstack([np.eye(frame.rank), spread]) @ frame.dual
    return Points(form.best_points(np.vstack([directions, -directions])))


class _GainSchedule(NamedTuple):
    """Gains for 1, 2, ... steps before the target, for as long as they leave every row room."""

    search: _GainSearch
    gains: list[Array]
    ends: list[Array]
    """For each length of a plan, the lower and the upper ends of its rows."""
    left: Array
    """The share of each row's width that the longest plan keeps; it may be negative."""
    shares: Array
    """For the disturbance of each step, the share of each row's width that it takes."""

    @property
    def merit(self) -> tuple[int, float]:
        """The steps that last, and then the logarithm of the product of what is left."""
        logs = np.log(np.maximum(self.left, _SCARCE)) + np.minimum(self.left / _SCARCE - 1, 0.0)
        # Rounding keeps round-off, and so the units, from breaking a tie.
        return len(self.gains), float(f"{logs.sum():.6g}")

    def sets(self) -> list[Form]:
        rows = self.search.rows
        steps = len(self.gains)
        grows = spectral_radius(rows.A) > _MOST_GROWTH ** (1 / max(steps, 1))
        boxes = self.search.boxes
        stages = [Stage(K * grows, box) for K, box in zip(self.gains, boxes, strict=False)]
        return [
            Deferred(len(rows.A), partial(_written_out, rows, stages, j + 1, ends))
            for j, ends in enumerate(self.ends)
        ]


def _written_out(
    rows: PlanConstraints, stages: Sequence[Stage], steps: int, ends: Array
) -> Projection:
    return rows.states(stages[:steps], ends[0], ends[1])


class _GainSearch:
    """The constraints of all plans, and the search for gains that leave most of them."""

    def __init__(self, dynamics: Dynamics, target: Form, U: Form | None, X: Form, steps: int):
        self._dynamics, self._steps = dynamics, steps
        W = as_zonotope(form_of(dynamics.W)) or form_of(dynamics.W)
        self._W = ready_for_maps(W)
        self._middle = W.frame.origin
        self.rows = rows = PlanConstraints(
            dynamics.A,
            dynamics.B,
            dynamics.offset + self._middle,
            SetRows.of(target),
            SetRows.of(X),
            SetRows.none(0) if U is None else SetRows.of(U),
            np.zeros((2, 0)) if U is None else np.array(U.bounds),
            _point_of(target),
        )
        count = len(rows.target.lower) + steps * (len(rows.X.lower) + len(rows.U.lower))
        entries = count * (5 * steps + 4 * dynamics.n_states)
        limits.require("entries", entries, f"Tightening {steps:,} steps", "use fewer steps")
        self.boxes = _boxes(rows, target, X, steps)
        self._is_movable = np.zeros(0, bool) if U is None else U.scale.radius > U.scale.roundoff
        of_inputs = np.zeros(0) if U is None else U.scale.radius
        # How far one step can move the state stands in where a set has no width of its own.
        moves = np.abs(rows.B) @ of_inputs + W.scale.radius + target.scale.radius
        moves += np.abs(rows.A) @ moves
        stage = np.append(_room(rows.X, rows.anchor, moves), _room(rows.U, None, of_inputs))
        self._room = np.append(_room(rows.target, None, moves), np.tile(stage, steps))
        is_input = np.arange(len(stage)) >= len(rows.X.lower)
        self._is_input = np.append(np.zeros(len(rows.target.lower), bool), np.tile(is_input, steps))

    def best(self, progress: Progress) -> _GainSchedule:
        """The best gains that a few weightings of the rows give."""
        errors = self._model_errors(progress, thorough=False)
        best = self._tightened(1 / self._room, errors, progress)
        if best.left.min(initial=1.0) >= _AMPLE:
            return best
        errors = np.minimum(errors, self._model_errors(progress, thorough=True))
        tried = (np.where(self._is_input, weight, 1.0) / self._room for weight in _INPUT_WEIGHTS)
        schedules = (self._tightened(weights, errors, progress) for weights in tried)
        best = last = max(schedules, key=lambda schedule: schedule.merit)
        left = np.ones(len(self._room))
        work = self._steps * (len(left) * len(self.rows.A) ** 2 + _WORK_OF_A_STEP)
        for _ in range(np.clip(_WORK // work, _FEWEST_ROUNDS, _MOST_ROUNDS)):
            # A row loses the sum of its shares, not of their squares. With these weights, least
            # squares has the slope of the merit. Each gain answers the disturbance just before it.
            shares = np.vstack([last.shares[1:], last.shares[-1:]])
            shares = np.maximum(shares, _SLIGHT * last.shares.max())
            # The mean with the last value keeps two scarce rows from taking turns for ever.
            left = np.sqrt(left * np.maximum(last.left, _SCARCE))
            last = self._tightened(1 / np.sqrt(left * shares) / self._room, errors, progress)
            best = last if last.merit > best.merit else best
        return best

    def _model_errors(self, progress: Progress, *, thorough: bool) -> Array:
        """For each step, a bound on the nominal model's error over its box of states, and U."""
        errors = np.zeros((self._steps, self._dynamics.n_states))
        known: dict[bytes, Array] = {}
        for j, box in enumerate([] if self._dynamics.is_known else self.boxes):
            lower, upper = pairs = np.hstack([box, self.rows.input_box])
            if not np.isfinite(pairs).all():
                raise UnboundedError(
                    "The model error grows with the state and the input, which nothing bounds "
                    "here: pass a bounded X and a bounded U."
                )
            if (key := pairs.tobytes()) not in known:
                center = (lower + upper) / 2
                G = np.diag(upper - lower) / 2
                known[key] = self._dynamics.model_error(center, G, thorough=thorough)
            errors[j] = known[key]
            progress.advance()
        return errors

    def _tightened(self, weights: Array, errors: Array, progress: Progress) -> _GainSchedule:
        """Go back from the target, and take from each row what each disturbance may do to it."""
        rows = self.rows
        steps = self._steps
        ends = np.array([rows.stacked("lower", steps), rows.stacked("upper", steps)])
        tolerance = rows.stacked("tolerance", steps)
        used = np.zeros(len(tolerance))
        shares = np.zeros((steps, len(tolerance)))
        weights = np.broadcast_to(weights, shares.shape)
        gains: list[Array] = []
        kept: list[Array] = []
        # How each later row moves with the present state, under the later gains.
        response = rows.target.response
        for step, error in enumerate(errors):
            count = len(response)
            of_error = np.abs(response) @ error
            level = response @ self._middle
            down = self._W.support(-response) + level + of_error
            up = self._W.support(response) - level + of_error
            ends[:, :count] += [down, -up]
            shares[step, :count] = (up + down) / 2 / self._room[:count]
            used += shares[step]
            if not used.max(initial=0.0) < 1 / NEGLIGIBLE:
                break  # a mode that no gain holds has run away
            K = self._gain(response, weights[step])
            closed_loop = rows.A - rows.B @ K
            response = np.vstack([response @ closed_loop, rows.X.response, -rows.U.response @ K])
            if len(gains) == step and (ends[0] - ends[1] <= tolerance).all():
                gains.append(K)
                kept.append(np.sort(ends[:, : len(response)], axis=0))
            progress.advance()
        return _GainSchedule(self, gains, kept, 1 - used, shares)

    def _gain(self, response: Array, weights: Array) -> Array:
        """The gain that moves the later rows, and this step's rows of U, least in the weights."""
        rows = self.rows
        count = len(response)
        K = np.zeros(rows.B.T.shape)
        first = count + len(rows.X.lower)
        later = weights[:count, None] * response
        own = weights[first : first + len(rows.U.lower), None] * rows.U.response
        effects, lengths = unit_rows(np.vstack([later @ rows.B, own]).T[self._is_movable])
        if effects.size:
            wanted = np.pad(later @ rows.A, ((0, len(own)), (0, 0)))
            K[self._is_movable] = np.linalg.lstsq(effects.T, wanted, NEGLIGIBLE)[0]
            K[self._is_movable] /= lengths[:, None]
        return K


def _point_of(form: Form) -> Array:
    """A point in or near the set, found without listing anything."""
    if form.is_bounded:
        return (form.bounds[0] + form.bounds[1]) / 2
    return form.projection.center


def _room(rows: SetRows, anchor: Array | None, moves: Array) -> Array:
    """A positive size for each row, against which its tightening is weighed."""
    stand_in = np.abs(rows.response) @ moves
    open_ended = stand_in
    if anchor is not None and not rows.on_hidden.size:
        open_ended = stand_in + np.abs(rows.upper - rows.on_signal @ anchor)
    room = np.where(np.isfinite(rows.half_width), rows.half_width, open_ended)
    room = np.where(room > rows.tolerance, room, DECISIVE * stand_in)
    return np.where(room > 0, room, np.inf)


def _boxes(rows: PlanConstraints, target: Form, X: Form, steps: int) -> list[Array]:
    """For 1, 2, ... steps, a box around the states that have a plan: within X, and within what the
    plant reaches when it runs backwards from the target."""
    within = np.array(X.bounds)
    inverse = accurate_inverse(rows.A)
    if inverse is None or not (target.is_bounded and np.isfinite(rows.input_box).all()):
        return [within] * steps
    lower, upper = target.bounds
    least, most = rows.input_box
    center = rows.anchor
    from_target = np.diag(upper - lower) / 2
    from_input = rows.B * (most - least) / 2
    radius = np.zeros(len(center))
    boxes = []
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(steps):
            center = inverse @ (center - rows.B @ (least + most) / 2 - rows.drift)
            from_target = inverse @ from_target
            from_input = inverse @ from_input
            radius = radius + np.abs(from_input).sum(axis=1)
            reach = 1.01 * (radius + np.abs(from_target).sum(axis=1)) + ROUNDOFF * np.abs(center)
            box = center + np.outer([-1, 1], reach)
            boxes.append(np.clip(box, *within) if np.isfinite(box).all() else within)
    return boxes


# The constraints on a plan of inputs, and the set of the states that have such a plan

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
