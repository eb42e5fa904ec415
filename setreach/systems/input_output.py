"""Plants of unknown order, known only by logs of their noisy outputs."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..errors import DataError, DimensionError
from ..matrix_sets import MatPolytope
from ..numerics.arguments import as_count, as_points, as_vector
from ..numerics.arrays import Array, Indices
from ..reachability.dynamics import checked_set, rounded_up
from ..sets import ConvexSet, Zonotope, form_of
from ..sets.forms import as_zonotope
from .learning import log_checks, order_selection
from .learning.arx import (
    LEAST_STEPS,
    ArxModel,
    Record,
    Structure,
    fit_all_samples,
    in_logged_units,
    share_in_box,
    stacked_model,
)
from .trajectory import Signals, Trajectory, as_trajectories, measured_inputs
from .uncertain import UncertainSystem, name_signals

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_STATES = 1_000


class Predictions(NamedTuple):
    """Outputs beside the errors of their predictions, for plots."""

    samples: Indices
    """The number of each predicted sample, counted through all logs."""
    measured: Array
    errors: Array


class InputOutputSystem(UncertainSystem):
    """A predictor of a rig's outputs from their past, and a box that holds its errors.

    It suits what rigs give: some noisy outputs of a plant of unknown order, logged faster than it
    should be controlled. One control step is `every` samples, over which the input is held. With k
    counting steps, the model is fitted by least squares::

        y[k+1] = a1 y[k] + ... + aL y[k-L+1] + b1 u[k] + ... + bL u[k-L+1] + c + e,   e in `error`

    Controllers take X, Q and the set point in outputs, and give their `band` in outputs. Their
    guarantee holds at the control steps, and rests on one assumption: that each error e lies in the
    box. That is weaker than the guarantee of a `DataDrivenSystem`, so the loop checks it at every
    step. The box is sized on errors that are held out in blocks of time.

    The methods of `UncertainSystem` work on the stacked past that `state` builds.

    Args:
        data: A `Trajectory`, or several of one rig, whose ``x`` holds the measured outputs.
        lags: The number L of past outputs and inputs. By default it is chosen with `every`.
        every: The number of samples in a control step. By default it is the shortest whose closed
            loop would do nearly best, by its band and its answer to a load. See `summary`.
        error: The box, as a set or by its half-widths; by default the held-out errors size it.
        coverage: The share of the held-out errors that the box must hold. Below 1 it leaves out
            outliers, and the assumption will then fail about that often.
        delay: The number of further past inputs, for a dead time of that many steps. By default it
            is chosen with `lags`, and 0 if `lags` is given.
        measured: The names or numbers of the inputs that are measured and not steered, such as a
            feed. The step is chosen without counting on them, and a `TubeMPC` is told their values.

    Raises:
        DataError: If the logs are too short, a signal never moves, inputs move only together, or
            `error` holds too few of the held-out errors.

    Warns:
        UserWarning: If the logged inputs follow from the past, as under feedback without a dither,
            or if they repeat so soon that the predictor can learn their pattern.

    Example:
        >>> import numpy as np
        >>> from scipy.signal import lfilter
        >>> from setreach import InputOutputSystem, Trajectory
        >>> rng = np.random.default_rng(0)
        >>> u = rng.uniform(0, 1, 300)
        >>> y = lfilter([0, 0.5], [1, -1.2, 0.5], u)  # two states, of which one is measured
        >>> InputOutputSystem(Trajectory(y, u))
        InputOutputSystem(outputs=1, inputs=1, every=1, lags=2)
    """

    data: tuple[Trajectory, ...]
    """The logs."""
    every: int
    """The number of logged samples in one control step."""
    lags: int
    """The number of outputs, the present one included, that a prediction uses."""
    delay: int
    """A prediction uses this many more past inputs than outputs."""
    error: Zonotope
    """The box that each prediction error is assumed to lie in."""
    coverage: float
    """The box holds at least this share of the held-out errors."""
    measured: tuple[str, ...]
    """The names of the inputs that are measured and not steered."""
    n_outputs: int
    """The number of outputs."""
    output_names: tuple[str, ...]
    """A name for each output."""

    def __init__(
        self,
        data: Trajectory | Iterable[Trajectory],
        *,
        lags: int | None = None,
        every: int | None = None,
        error: ConvexSet | ArrayLike | None = None,
        coverage: float = 1.0,
        delay: int | None = None,
        measured: Signals | None = None,
    ) -> None:
        logs = as_trajectories(data)
        known = measured_inputs(() if measured is None else measured, logs[0].input_names)
        self._adopt(_learn(logs, lags, every, error, coverage, delay, tuple(known)))
        for caution in log_checks.cautions(self._arx):
            warnings.warn(caution, stacklevel=2)

    def _adopt(self, arx: ArxModel) -> None:
        self._arx, structure = arx, arx.structure
        outputs = arx.logs[0].state_names
        inputs = arx.logs[0].input_names
        model = stacked_model(arx.coefficients, structure, len(inputs))
        W = np.eye(len(model), len(outputs)) @ arx.error
        super().__init__(MatPolytope(model[None]), W, offset=True)
        past = [(outputs, lag) for lag in range(structure.lags)]
        past += [(inputs, lag + 1) for lag in range(structure.past_inputs)]
        names = [f"{name}[k-{lag}]" if lag else name for group, lag in past for name in group]
        name_signals(self, names, inputs)
        self._assign(data=arx.logs, error=arx.error, coverage=arx.coverage, **structure._asdict())
        self._assign(n_outputs=len(outputs), output_names=outputs)
        self._assign(measured=tuple(inputs[j] for j in arx.measured))

    def __repr__(self) -> str:
        delay = f", delay={self.delay}" if self.delay else ""
        measured = f", measured={list(self.measured)}" if self.measured else ""
        return (
            f"InputOutputSystem(outputs={self.n_outputs}, inputs={self.n_inputs}, "
            f"every={self.every}, lags={self.lags}{delay}{measured})"
        )

    def state(self, y: ArrayLike, u: ArrayLike | None = None) -> Array:
        """The stacked past, which is the state that ``mpc(x)`` takes. A loop keeps it for you.

        Args:
            y: The outputs at the last `lags` control steps or more, oldest first, up to the present
                one. A single row stands for a rig that has been at rest there.
            u: The inputs at the last ``lags + delay - 1`` steps or more, oldest first, up to the
                one that led to the present output. A single row stands for an input that has been
                held. By default it is the one that comes closest to holding `y`. Measured inputs
                are among them, as in the logs, and by default in the middle of their logged range.

        Returns:
            The outputs and then the inputs, each newest first, as `state_names` lists them.

        Raises:
            DimensionError: If there are several rows but too few, or several of `y` and no `u`.

        Example:
            >>> import numpy as np
            >>> from scipy.signal import lfilter
            >>> from setreach import InputOutputSystem, Trajectory
            >>> u = np.random.default_rng(0).uniform(0, 1, 300)
            >>> log = Trajectory(lfilter([0, 0.5], [1, -1.2, 0.5], u), u)
            >>> system = InputOutputSystem(log, every=1, lags=2)
            >>> system.state([1.0, 2.0], [0.5]), system.state([1.0]).round(3)
            (array([2. , 1. , 0.5]), array([1. , 1. , 0.6]))
        """
        outputs = as_points(y, "y", self.n_outputs)[0]
        counts = self.lags, self._arx.structure.past_inputs
        if u is None and len(outputs) > 1 and counts[1]:
            raise DimensionError("Past outputs need the inputs that led to them: pass u too.")
        held = u
        if u is None and len(outputs):
            record = self._arx.record
            given = np.where(record.is_measured, record.u_center, np.nan)
            held = self._arx.steady_input(outputs[-1], given)
        signals = outputs, as_points([] if held is None else held, "u", self.n_inputs)[0]
        parts = []
        for name, rows, count in zip("yu", signals, counts, strict=True):
            if len(rows) != 1 and len(rows) < count:
                raise DimensionError(
                    f"{name} has {len(rows)} rows, but the predictor looks at {count}: pass that "
                    "many, or one for a rig at rest."
                )
            parts.append(np.resize(rows[::-1], (count, rows.shape[1])).ravel())
        return np.concatenate(parts)

    def _predictions(self, data: Trajectory | Iterable[Trajectory] | None) -> Predictions:
        arx = self._arx
        if data is None:
            record, starts = arx.record, arx.fit.starts
            errors = arx.fit.held_out * record.y_radius
        else:
            logs = as_trajectories(data)
            if (logs[0].n_states, logs[0].n_inputs) != (self.n_outputs, self.n_inputs):
                raise DimensionError(
                    f"The data have {logs[0].n_states} outputs and {logs[0].n_inputs} inputs, but "
                    f"the system has {self.n_outputs} and {self.n_inputs}: pass logs of the same "
                    "signals."
                )
            record = Record(logs, arx.measured)
            starts = record.starts(arx.structure)
            errors = arx.errors(record, starts)
        rows = starts + self.every
        gaps_before = np.searchsorted(record.firsts, rows, side="right") - 1
        measured = record.y_center + record.y_radius * record.y[rows]
        return Predictions(rows - gaps_before, measured, errors)

    def residuals(self, data: Trajectory | Iterable[Trajectory] | None = None) -> Array:
        """The errors of the predictions one control step ahead.

        Args:
            data: Logs of the same signals, at the same sample time. By default the result is the
                held-out errors on the system's own logs.

        Returns:
            One row for each sample that has enough of a past, and one column for each output.

        Raises:
            DimensionError: If the logs have other numbers of outputs or inputs.

        Example:
            >>> import numpy as np
            >>> from setreach import InputOutputSystem, Trajectory
            >>> y, u = np.random.default_rng(0).normal(size=(2, 100))
            >>> InputOutputSystem(Trajectory(y, u), every=1, lags=2).residuals().shape
            (98, 1)
        """
        return self._predictions(data).errors

    def validate(self, data: Trajectory | Iterable[Trajectory]) -> float:
        """The share of the prediction errors on `data` that lie in the box.

        Args:
            data: Logs of the same signals, at the same sample time, that were not learnt from.

        Returns:
            A number from 0 to 1: how often the guarantee's assumption holds on such data.

        Raises:
            DimensionError: If the logs have other numbers of outputs or inputs.
            DataError: If they are too short for one prediction.

        Example:
            >>> import numpy as np
            >>> from setreach import InputOutputSystem, Trajectory
            >>> y, u = np.random.default_rng(0).uniform(-1, 1, (2, 300))
            >>> system = InputOutputSystem(Trajectory(y, u), every=1, lags=1)
            >>> system.validate(Trajectory(y / 2, u)), system.validate(Trajectory(y + 9, u))
            (1.0, 0.0)
        """
        errors = self.residuals(as_trajectories(data))
        if not len(errors):
            span = self.every * (self.lags + self.delay) + 1
            raise DataError(
                f"One prediction spans {span} samples without a gap, and the data hold none: pass "
                "a longer log."
            )
        return share_in_box(errors, *self.error.bounds())

    def summary(self) -> str:
        """Why this step and these lags were chosen, and what the log lacks.

        Returns:
            A table with the best predictor of each step: its held-out error, and the band that a
            closed loop would have, with the share of the inputs' logged range that it uses. The
            choice adds what a load does before such a loop can answer it, and weighs the sum
            against the share that is left for steering.

        Example:
            >>> import numpy as np
            >>> from setreach import InputOutputSystem, Trajectory
            >>> y, u = np.random.default_rng(0).uniform(-1, 1, (2, 300))
            >>> "hardly moves the plant" in InputOutputSystem(Trajectory(y, u)).summary()
            True
        """
        rows = choice_table(self)
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.rjust, row, widths)).rstrip() for row in rows]
        return "\n".join([repr(self), *lines, *findings(self)])

    def plot(
        self,
        ax: Sequence[Axes] | None = None,
        *,
        data: Trajectory | Iterable[Trajectory] | None = None,
        **style: Any,
    ) -> Any:
        """Draw each output with its held-out predictions, and their errors against the box.

        Args:
            ax: Two axes for each output; by default those of a new figure.
            data: Other logs to draw instead of the system's own.
            style: The keywords of a matplotlib line, for the predictions and their errors.

        Returns:
            An array of the axes.

        Raises:
            DimensionError: If `ax` or the logs do not fit the system.

        Example:
            >>> import numpy as np
            >>> from setreach import InputOutputSystem, Trajectory
            >>> y, u = np.random.default_rng(0).normal(size=(2, 100))
            >>> log = Trajectory(y, u, state_names=["level"])
            >>> [ax.get_ylabel() for ax in InputOutputSystem(log, every=1, lags=1).plot()]
            ['level', 'error']
        """
        from ..plotting.signals import plot_predictions

        return plot_predictions(self, self._predictions(data), data is None, ax, **style)


def arx_of(system: InputOutputSystem) -> ArxModel:
    """What a system has learnt: the one door to it for other packages."""
    return system._arx


def _system_of(arx: ArxModel) -> InputOutputSystem:
    system = object.__new__(InputOutputSystem)
    system._adopt(arx)
    return system


def _learn(
    logs: tuple[Trajectory, ...],
    lags: int | None,
    every: int | None,
    error: ConvexSet | ArrayLike | None,
    coverage: float,
    delay: int | None,
    measured: tuple[int, ...],
) -> ArxModel:
    """Check the arguments, choose those that are None, and fit the chosen predictor."""
    every = None if every is None else as_count(every, "every", 1)
    lags = None if lags is None else as_count(lags, "lags", 1)
    delay = None if delay is None else as_count(delay, "delay")
    coverage = _checked_coverage(coverage)
    box = None if error is None else _checked_error(error, logs[0].n_states)
    smallest = Structure(every or 1, lags or 1, delay or 0)
    _require_few_states(smallest, logs[0])
    record = Record(logs, measured)
    if len(record.y) <= LEAST_STEPS:
        raise log_checks.too_few_samples(record, smallest)
    log_checks.require_movement(record, logs[0].state_names, logs[0].input_names)

    ends = None if box is None else np.array(box.bounds()) / record.y_radius
    trials = order_selection.search(record, every, lags, delay, coverage, ends)
    # If the given box suits no predictor, the best one is still needed, to name a box that does.
    trials = trials or order_selection.search(record, every, lags, delay, coverage, None)
    if not trials:
        raise log_checks.too_few_samples(record, smallest)
    structure = order_selection.chosen_step(trials).structure

    fit = fit_all_samples(record, structure, coverage)
    radius = fit.half_widths(coverage) * record.y_radius
    if box is None:
        box = Zonotope.box(-radius, radius)
    elif (share := share_in_box(fit.held_out * record.y_radius, *box.bounds())) < coverage:
        raise DataError(
            f"The box `error` holds only {np.floor(1e4 * share) / 100:g}% of the held-out "
            f"prediction errors. Pass the half-widths {rounded_up(radius)} or a lower "
            "coverage, or leave error out."
        )
    units = record.y_radius
    table = np.array([[*t.structure, t.effort, *t.error * units, *t.band * units] for t in trials])
    coefficients = in_logged_units(fit.coefficients, record, structure)
    is_free = all(given is None for given in (lags, every, error, delay))
    arx = ArxModel(logs, structure, coefficients, box, coverage, table, measured, is_free)
    arx.record, arx.fit = record, fit
    return arx


def relearnt(system: InputOutputSystem, coverage: float, outputs: list[int]) -> InputOutputSystem:
    """A system for some of the outputs of the same logs, without its warnings."""
    names = tuple(system.output_names[i] for i in outputs), system.input_names
    logs = tuple(Trajectory._of(log.x[:, outputs], log.u, names) for log in system.data)
    return _system_of(_learn(logs, None, None, None, coverage, None, system._arx.measured))


def choice_table(system: InputOutputSystem) -> list[list[str]]:
    """The cells of the table in `summary`, with the headings first."""
    table = system._arx.table
    has_delay = bool(table[:, 2].any())
    sizes = [f"{kind} {name}" for kind in ("error", "band") for name in system.output_names]
    rows = [["every", "lags", *["delay"] * has_delay, *sizes, "input used", ""]]
    for every, lags, delay, effort, *widths in table.tolist():
        counts = [f"{count:.0f}" for count in (every, lags, delay)[: 2 + has_delay]]
        cells = [f"±{width:.3g}" if np.isfinite(width) else "none" for width in widths]
        used = f"{effort:.0%}" if effort < 1 else "all"
        rows.append([*counts, *cells, used, "chosen" if every == system.every else ""])
    return rows


def findings(system: InputOutputSystem) -> list[str]:
    """The sentences below the table in `summary`."""
    return log_checks.findings(system._arx)


def restored_system(
    logs: Sequence[Trajectory],
    counts: Sequence[int],
    predictor: Array,
    error: ConvexSet,
    coverage: float,
    table: Array,
    measured: Signals,
) -> InputOutputSystem:
    """A saved system, without the search. `counts` are its `every`, `lags` and `delay`."""
    logs = as_trajectories(logs)
    every, lags, delay = counts
    p = logs[0].n_states
    m = logs[0].n_inputs
    structure = Structure(
        as_count(every, "every", 1), as_count(lags, "lags", 1), as_count(delay, "delay")
    )
    _require_few_states(structure, logs[0])
    if predictor.shape != (p, structure.unknowns(p, m)) or table.shape[1:] != (4 + 2 * p,):
        raise DimensionError("the predictor does not fit its lags and signals")
    box = _checked_error(error, p)
    known = tuple(measured_inputs(measured, logs[0].input_names))
    share = _checked_coverage(coverage)
    return _system_of(ArxModel(logs, structure, predictor, box, share, table, known))


def _checked_coverage(coverage: float) -> float:
    share = float(as_vector(coverage, "coverage", 1)[0])
    if not 0 < share <= 1:
        raise DataError(f"coverage is a share above 0 and up to 1, such as 0.99; got {share:g}.")
    return share


def _checked_error(error: ConvexSet | ArrayLike, outputs: int) -> Zonotope:
    if not isinstance(error, ConvexSet):
        radius = as_vector(error, "error")
        radius = np.tile(radius, outputs) if radius.size == 1 else radius
        radius = as_vector(radius, "error", outputs)
        if (radius < 0).any():
            raise DataError("error holds the half-widths of a box, so none may be negative.")
        return Zonotope.box(-radius, radius)
    form = as_zonotope(form_of(checked_set(error, "error", outputs, "outputs")))
    if form is None or (np.count_nonzero(form.G, axis=0) > 1).any():
        raise DataError("error must be a bounded box: pass Zonotope.box(*error.bounds()).")
    return error if isinstance(error, Zonotope) else Zonotope.box(*error.bounds())


def _require_few_states(structure: Structure, log: Trajectory) -> None:
    states = structure.states(log.n_states, log.n_inputs)
    if states > _MOST_STATES:
        raise DataError(
            f"These lags stack {states:,} past values, and at most {_MOST_STATES:,} can be fitted: "
            "take fewer lags and a longer step, or leave both to be chosen."
        )
