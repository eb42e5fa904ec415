"""Logs of states and inputs."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._value import Value
from ..errors import DataError, DimensionError
from ..numerics.arguments import as_array, as_count
from ..numerics.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The states are cut where the inputs end, since nothing says that the last input was held.
_JOIN_BY_TIME = (
    "join them by time. Make each a pandas object with its times as the index, and run "
    "`x = x.loc[:u.index[-1]]; u = u.reindex(x.index, method='ffill')`"
)


class Trajectory(Value):
    """A log with time along the rows: input ``u[k]`` takes state ``x[k]`` to ``x[k + 1]``.

    This is one of the input-state trajectories in equation (13) of Attar and Lucia (2023). Arrays,
    lists and pandas objects all work. A NaN marks a gap in the log, and a transition that touches
    a gap is left out of every computation.

    The index of a pandas object is read as `read_log` reads a column of times. So a pause, or a
    hole that dropped rows have left in the row numbers, becomes an added row of NaN.

    Args:
        x: The states, with one row for each sample. A 1-D array is a single state over time.
        u: The inputs, with one row fewer than `x`, or as many. In that case the last is not used.
            Leave it out if the plant has none.
        state_names: A name for each column of `x`, to label plots and errors. By default these are
            the column names of a pandas object, or else ``x[0]``, ``x[1]`` and so on.
        input_names: The same for the columns of `u`.

    Raises:
        DimensionError: If the numbers of rows do not fit, the log looks transposed, or there is
            not one name for each column.
        DataError: If a value is text, a time stamp or infinite; or if `x` and `u` have different
            indexes, or times that do not advance.

    Warns:
        UserWarning: If the index is unevenly spaced.

    Example:
        >>> from setreach import Trajectory
        >>> Trajectory([0.0, 0.5, float("nan"), 0.9, 1.0], [1, 1, 1, 1])
        Trajectory(states=1, inputs=1, transitions=2)
    """

    x: Array
    """The states, one row a sample."""
    u: Array
    """The inputs, one row a sample."""
    state_names: tuple[str, ...]
    """A name for each column of `x`."""
    input_names: tuple[str, ...]
    """A name for each column of `u`."""

    def __init__(
        self,
        x: ArrayLike,
        u: ArrayLike | None = None,
        *,
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
    ) -> None:
        states = _signals(x, "x")
        has_none = u is None or (isinstance(u, np.ndarray) and u.shape[1:] == (0,))
        inputs = np.zeros((len(states) - 1, 0)) if has_none else _signals(u, "u")
        shapes = f"x has shape {states.shape} and u has shape {inputs.shape}"
        if len(states) - len(inputs) not in (0, 1):
            remedy = f"if they were logged at different rates or from other starts, {_JOIN_BY_TIME}"
            if max(states.shape) - max(inputs.shape) in (0, 1):
                remedy = "transpose the log that has time along its columns"
            raise DimensionError(
                f"{shapes}, but time runs along the rows, and x needs one row more than u or as "
                f"many: {remedy}."
            )
        samples = states.shape[1]
        fits_flipped = has_none or samples - inputs.shape[1] in (0, 1)
        wide = samples > max(2 * len(states), 5) and fits_flipped
        if wide and state_names is None:
            raise DimensionError(
                f"{shapes}, which looks transposed: time runs along the rows, so pass x.T and u.T. "
                f"If the plant does have {samples} states, pass state_names."
            )
        if (index := _shared_index(x, u)) is not None:
            from ..io.logs.times import with_gaps_of_index

            states, inputs = with_gaps_of_index(index, states, inputs)
        self._assign(
            x=states,
            u=inputs,
            state_names=checked_names(state_names, x, "x", states.shape[1]),
            input_names=checked_names(input_names, u, "u", inputs.shape[1]),
        )

    @classmethod
    def _of(cls, x: Array, u: Array, names: tuple[tuple[str, ...], tuple[str, ...]]) -> Trajectory:
        made = object.__new__(cls)
        made._assign(x=x, u=u, state_names=names[0], input_names=names[1])
        return made

    @property
    def n_states(self) -> int:
        """The number of states."""
        return int(self.x.shape[1])

    @property
    def n_inputs(self) -> int:
        """The number of inputs."""
        return int(self.u.shape[1])

    @property
    def n_transitions(self) -> int:
        """The number of transitions that no gap touches."""
        return len(self.transitions()[0])

    def transitions(self) -> tuple[Array, Array, Array]:
        """All transitions that no gap touches.

        Returns:
            The states, the inputs and the next states, with one row for each transition. They are
            the transposes of X₋, U₋ and X₊ in equations (15) to (17) of Attar and Lucia (2023).

        Example:
            >>> from setreach import Trajectory
            >>> x, u, x_next = Trajectory([0.0, 0.5, float("nan")], [1, 2]).transitions()
            >>> x, u, x_next
            (array([[0.]]), array([[1.]]), array([[0.5]]))
        """
        return stack_transitions([self])

    def subsample(self, every: int, start: int = 0) -> Trajectory:
        """The same experiment, as if it had been logged with a longer sample time.

        A longer step helps when the plant moves less in one sample than the noise does. A step
        that contains a gap becomes a gap itself.

        Args:
            every: How many of the present samples make up one new step.
            start: The row at which the first step begins.

        Returns:
            A trajectory of the rows ``start``, ``start + every``, ``start + 2 * every`` and so on.

        Raises:
            DataError: If no transition would be left.

        Warns:
            UserWarning: If the input changes within a step. A model assumes that it is held, so
                the step's first input is kept and the rest acts as a disturbance.

        Example:
            >>> from setreach import Trajectory
            >>> Trajectory([0, 1, 2, 4, 6], [1, 1, 2, 2]).subsample(2).x.ravel()
            array([0., 2., 6.])
        """
        every = as_count(every, "every", 1)
        start = as_count(start, "start")
        x = self.x[start::every].copy()
        u = self.u[start::every].copy()
        steps = len(x) - 1
        if steps < 1:
            raise DataError(
                f"every={every} leaves no transition of a log with {len(self.x)} samples: choose "
                "a smaller value."
            )
        held = self.u[start : start + steps * every].reshape(steps, every, self.n_inputs)
        passed = self.x[start : start + steps * every].reshape(steps, every, -1)[:, 1:]
        broken = np.isnan(held).any(axis=(1, 2)) | np.isnan(passed).any(axis=(1, 2))
        changing = int(((held != held[:, :1]).any(axis=(1, 2)) & ~broken).sum())
        if changing:
            warnings.warn(
                f"The input changes within {changing} of {steps} steps of {every} samples. The "
                "first value of each step is kept, and the rest acts as noise, so W must be "
                f"larger. {self._advice_on_steps(every)}",
                stacklevel=2,
            )
        u[:steps][broken] = np.nan
        return self._of(x, u, (self.state_names, self.input_names))

    def _advice_on_steps(self, every: int) -> str:
        changes = 1 + np.flatnonzero((np.abs(np.diff(self.u, axis=0)) > 0).any(axis=1))
        period = int(np.gcd.reduce(np.diff(changes))) or every
        if period == 1:
            return "This log has no longer step over which the input is held."
        step = every if period % every == 0 else period
        return f"The input is held over the steps of subsample({step}, start={changes[0] % step})."

    def __repr__(self) -> str:
        return (
            f"Trajectory(states={self.n_states}, inputs={self.n_inputs}, "
            f"transitions={self.n_transitions})"
        )

    def plot(self, ax: Sequence[Axes] | None = None, **style: Any) -> Any:
        """Draw the states and the inputs over time.

        Args:
            ax: Two axes, for the states and for the inputs. By default a new figure is made, in
                which signals of unlike sizes get panels of their own.
            **style: Matplotlib's keywords for lines, such as ``color`` and ``linewidth``.

        Returns:
            The two axes. Passed to the next plot, they stand for all the panels.

        Example:
            >>> import matplotlib.pyplot as plt
            >>> from setreach import Trajectory
            >>> states, inputs = Trajectory([0.0, 0.5, 0.9], [1, 1]).plot()
            >>> plt.close(states.figure)
        """
        from ..plotting.signals import plot_trajectory

        return plot_trajectory(self, ax, **style)


def _signals(value: Any, name: str) -> Array:
    if hasattr(value, "to_numpy"):
        columns = value.items() if hasattr(value, "columns") else [(value.name, value)]
        for label, column in columns:
            if column.dtype.kind in "mM":
                raise DataError(f"Column {label!r} of {name} holds times: leave it out.")
        try:
            value = value.to_numpy(dtype=float, na_value=np.nan)
        except (TypeError, ValueError) as error:
            raise DataError(f"{name} must hold numbers ({error}): leave out the text.") from None
    array = as_array(value, name, nan=True, inf=True)
    if array.ndim not in (1, 2) or not array.size:
        raise DimensionError(
            f"{name} has shape {array.shape}: pass one row a sample and one column a signal, and "
            "one Trajectory for each experiment."
        )
    array = array.reshape(len(array), -1)
    if np.isinf(array).any():
        row, column = np.argwhere(np.isinf(array))[0]
        raise DataError(
            f"{name} holds an infinity in row {row}, column {column}: replace it by NaN to mark a "
            "gap."
        )
    return array


def _shared_index(x: Any, u: Any) -> Any:
    """The index of whichever of the two are pandas objects, or None. That of u may stop short."""
    indexes = [value.index for value in (x, u) if hasattr(value, "iloc")]
    if len(indexes) == 2 and not indexes[0][: len(u)].equals(indexes[1]):
        raise DataError(
            "x and u have different indexes, so their rows may belong to different moments: "
            f"{_JOIN_BY_TIME}. To pair the rows as they stand, pass u.to_numpy()."
        )
    return indexes[0] if indexes else None


def checked_names(
    given: Sequence[str] | None, source: Any, prefix: str, count: int
) -> tuple[str, ...]:
    """The names given, else those of the pandas object `source`, else x[0], x[1], ..."""
    if given is None:
        labels = list(getattr(source, "columns", [getattr(source, "name", None)]))
        if len(labels) != count or not all(isinstance(label, str) for label in labels):
            return default_names(prefix, count)
        given = labels
    names = (given,) if isinstance(given, str) else tuple(map(str, given))
    if len(names) != count:
        raise DimensionError(f"{prefix} has {count} columns but {len(names)} names: give one each.")
    return names


def default_names(prefix: str, count: int) -> tuple[str, ...]:
    """x[0], x[1], ..."""
    return tuple(f"{prefix}[{i}]" for i in range(count))


def as_trajectories(data: Trajectory | Iterable[Trajectory]) -> tuple[Trajectory, ...]:
    """One trajectory or several, checked to be of one plant."""
    logs = tuple(data) if isinstance(data, Iterable) else (data,)
    if not logs or not all(isinstance(log, Trajectory) for log in logs):
        raise DataError(
            "data must be a Trajectory or a list of them: build one with Trajectory(x, u) or "
            "read_log(path, states, inputs)."
        )
    sizes = {(log.x.shape[1], log.u.shape[1]) for log in logs}
    if len(sizes) > 1:
        raise DimensionError(
            f"The trajectories have different numbers of (states, inputs): {sorted(sizes)}. Pass "
            "logs of one plant, with time along the rows."
        )
    return logs


def stack_transitions(logs: Sequence[Trajectory]) -> tuple[Array, Array, Array]:
    """The states, inputs and next states of all whole transitions."""
    x = np.concatenate([log.x[:-1] for log in logs])
    u = np.concatenate([log.u[: len(log.x) - 1] for log in logs])
    following = np.concatenate([log.x[1:] for log in logs])
    if any(np.isnan(part.sum()) for part in (x, u, following)):
        whole = ~np.isnan(np.hstack([x, u, following])).any(axis=1)
        return x[whole], u[whole], following[whole]
    return x, u, following


Signals = str | int | Iterable[str | int]
"""One or several signals, by name or by number."""


def measured_inputs(measured: Signals, names: Sequence[str]) -> list[int]:
    """The numbers of the inputs that the argument `measured` names, in its order."""
    is_one = isinstance(measured, str) or not isinstance(measured, Iterable)
    numbers = []
    for item in [measured] if is_one else measured:  # type: ignore[union-attr]
        is_number = isinstance(item, int | np.integer) and not isinstance(item, bool)
        if is_number and -len(names) <= item < len(names):  # type: ignore[operator]
            numbers.append(int(item) % len(names))  # type: ignore[arg-type]
        elif isinstance(item, str) and item in names:
            numbers.append(names.index(item))
        else:
            raise DataError(
                f"measured holds {item!r}, which is no input: pass names from {list(names)}, or "
                f"numbers below {len(names)}."
            )
    if len(set(numbers)) < len(numbers):
        raise DataError("measured names an input twice: name each once.")
    if numbers and len(numbers) == len(names):
        raise DataError("Every input is measured, so none is left to steer: name fewer.")
    return numbers
