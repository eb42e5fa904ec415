"""Why a design failed, or keeps the state safe but not near its set point.

For a model, the cause is what moves the state furthest. For a log of outputs, a message names a
remedy only if a trial design with it has worked, and a cause only if it was measured. Otherwise it
says what is known.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..errors import DataError, InfeasibleError, LimitError, SetReachError
from ..numerics.arrays import Array
from ..numerics.tolerance import DECISIVE, RELATIVE
from ..reachability.feedback import spectral_radius
from ..runtime.budget import budget, check_budget
from ..sets import ConvexSet, Polytope
from ..systems import InputOutputSystem
from ..systems.input_output import arx_of, relearnt
from ..systems.learning.arx import box_around
from ..systems.learning.log_checks import (
    idle_inputs,
    listed,
    outliers,
    short_log,
)
from .design.input_limits import is_on_input_limit
from .problem import NoRoom, Problem
from .sensing import OutputSensing
from .trials import is_trial, trial, warn

if TYPE_CHECKING:
    from .controller import Controller

# A design from a model


TOO_WIDE = 0.5
"""The share of an axis of X beyond which a band gets a warning."""

_STEPS_SUMMED = 500
_OVERSTATED = " If {0} is wider than the real noise, no data will help as much as a closer {0}."


def warn_if_wide(
    band: ConvexSet, X: ConvexSet, axis_names: Sequence[str], name: str, cause: Callable[[int], str]
) -> None:
    """Warn if `band` spans over half of an axis of X, with the `cause` for the widest axis."""
    widths = _widths(X)
    axes = np.flatnonzero((widths > 0) & (widths < np.inf))
    if not len(axes):
        return
    directions = np.eye(band.dim)[axes]
    shares = (band.support(directions) + band.support(-directions)) / widths[axes]
    if shares.max() > TOO_WIDE + DECISIVE:
        axis = int(axes[np.argmax(shares >= shares.max() - DECISIVE)])
        warn(
            f"The {name} spans {shares.max():.0%} of X along {axis_names[axis]}, "
            f"so the state may stay far from the set point. {cause(axis)}",
            stacklevel=3,
        )


def widest_cause(problem: Problem, K: Array | None, error: Array, axis: int) -> str:
    """What moves this state furthest under the gain, and the remedy. `error` is the model's."""
    A_K = problem.A if K is None else problem.A - problem.B @ K
    is_stable = K is not None and spectral_radius(A_K) < 1
    rows = _impulse_response(A_K, axis, _STEPS_SUMMED if is_stable else 1)
    gains = np.abs(rows).sum(axis=0)
    drift = np.abs(problem.resting_error) * problem.drifts
    of_noise, of_model, of_drift = np.array([problem.disturbance_radius, error, drift]) @ gains
    if of_drift > max(of_noise, of_model):
        return "The cause is that no input in U holds the set point: choose one that can be held."
    if isinstance(problem.sensing, OutputSensing):
        return (
            "That is what the prediction errors add up to under the gain in use. Leave out any "
            "`K`, `P` or `terminal` to have a gain chosen, or else the cause looked for."
        )
    noise = problem.noise_to_blame(gains)
    if of_model > of_noise:
        return (
            "The main cause is the model error: record more data, spread over X and U, or narrow "
            f"the model set or X.{_OVERSTATED.format(noise) if problem.dynamics.learnt_as else ''}"
        )
    if noise == "V":
        return "The main cause is the sensor noise: use a smaller V if it is overstated."
    if K is not None and not (rows @ problem.B).any():
        return "The cause is the disturbance, as no input acts on this state: use a smaller W."
    if is_on_input_limit(problem):
        return (
            "The cause is the disturbance, which the input cannot correct from the edge of U: "
            "widen U, move the set point, or use a smaller W."
        )
    return (
        "The main cause is the disturbance, which the inputs correct too slowly: use a smaller W "
        "if it is overstated, a wider U, or a bolder gain K."
    )


def _impulse_response(A: Array, axis: int, steps: int) -> Array:
    """Row k is the effect on this state of each state's disturbance k steps before."""
    rows = [np.eye(len(A))[axis]]
    while len(rows) < steps:
        rows.append(rows[-1] @ A)
    return np.array(rows)


# A design from a log of outputs


WIDE_BAND = 0.35
"""A band that takes up more of X than this gets a warning."""

_WITH_ESTIMATE = 1.5  # a tracking loop's estimate of the load widens a band by about this factor

_BARELY_TESTED = 0.2  # the share of U below which a log says little about the rest
_CLEARLY_BETTER = 0.75  # a trial's band over that of the design
_TOWARDS_THE_MIDDLE = (0.25, 0.5, 0.75, 1.0)
_COVERAGES = (0.99, 0.98, 0.95)
_MOST_SUSPECTS = 3  # outputs, for each of which the others are learnt anew
_WEAK = 2.0  # an input is weak if undoing the errors takes over half of it
_STEPS_COMPARED = 200


class _Outcome(NamedTuple):
    """How a trial ended."""

    share: float
    """The largest share of X that the band takes up; inf if the design was refused."""
    misses_setpoint: bool = False

    def __str__(self) -> str:
        if self == _REFUSED:
            return "there is no controller"
        but = ", though the set point is not held" if self.misses_setpoint else ""
        if not self.share:  # X is unbounded
            return f"there is a controller{but}"
        return f"the band takes up {_percent(self.share)} of X{but}"


_REFUSED = _Outcome(np.inf)
_Remedy = tuple[_Outcome, str]


@contextmanager
def explained(
    mpc: Controller, plain: partial[Any], tuning: Mapping[str, object], *, is_default: bool
) -> Iterator[None]:
    """Around a design: add the causes to its refusal, or warn of them if its band is wide or
    rests on little evidence.

    `plain` makes the same design from a system, X and U, without the optional arguments in
    `tuning`. `is_default` says that none of those keeps the band from being proven.
    """
    system = mpc.system
    if not isinstance(system, InputOutputSystem) or is_trial():
        yield
        return
    given = [name for name, value in tuning.items() if value is not None]

    def with_causes(finding: str, shares: Array | None) -> str:
        try:
            return " ".join([finding, *_Diagnosis(mpc, system, plain, shares).causes(given)])
        except LimitError as error:  # the design itself must not depend on the clock
            return f"{finding} The search for the cause was cut short. {error}"

    try:
        yield
    except NoRoom:
        errors = listed(system.output_names, _widths(system.error) / 2)
        finding = (
            "No controller was found, as X and U leave too little room for what prediction errors "
            f"of {errors} can add up to."
        )
        raise InfeasibleError(with_causes(finding, None)) from None
    except InfeasibleError as refusal:
        raise InfeasibleError(with_causes(str(refusal), None)) from None
    shares = _band_shares(mpc) if is_default else np.zeros(1)
    if shares.max() > _widest(mpc):
        name = system.output_names[shares.argmax()]
        finding = f"The band of {name} takes up {_percent(shares.max())} of X."
        warnings.warn(with_causes(finding, shares), stacklevel=4)
    elif causes := _untested_inputs(mpc, system) + short_log(arx_of(system)):
        warnings.warn(f"The error box may prove too small. {' '.join(causes)}", stacklevel=4)


class _Diagnosis:
    """The trials for one design. `shares` are those of its band, or None if it was refused."""

    def __init__(
        self, mpc: Controller, system: InputOutputSystem, plain: partial[Any], shares: Array | None
    ) -> None:
        self.mpc = mpc
        self.system = system
        self.arx = arx_of(system)
        self.plain = partial(plain, system=system, X=mpc.X, U=mpc.U, progress=False)
        self.before = _REFUSED if shares is None else _Outcome(float(shares.max()))
        # The outputs, from the likeliest to block the design.
        sizes = _widths(system.error) / _widths(mpc.X) if shares is None else shares
        self.suspects = np.argsort(-sizes, kind="stable")

    def causes(self, given: list[str]) -> list[str]:
        """Sentences on the `given` optional arguments, and then on the design without them."""
        if not given:
            return self._plain_causes()
        names = " and ".join(f"`{name}`" for name in given)
        outcome = self._tried()
        if outcome.share <= _widest(self.mpc):
            return [f"The cause is the given {names}: by default, {outcome}."]
        self.before = outcome
        return [f"Without the given {names}, {outcome}. Of that design:", *self._plain_causes()]

    def _plain_causes(self) -> list[str]:
        """The first remedy that makes the band narrow; else what was measured, and what helps."""
        untested = _untested_inputs(self.mpc, self.system)
        faults = untested + idle_inputs(self.arx)
        short = short_log(self.arx)
        helpful: list[_Remedy] = []
        for search in (self._faster_moves, self._free_choice, self._coverage, self._more_room):
            found = list(search())
            if cures := [sentence for outcome, sentence in found if self._cures(outcome)]:
                # The other remedies replace the predictor, by which the faults were judged.
                return faults + short + cures if search == self._more_room else cures
            helpful += found if search == self._more_room else sorted(found)[:1]
        blocking = self._blocking_outputs()
        j = next(iter(blocking), self.suspects[0])
        weak = [] if untested else self._weak_inputs(j)
        measured = _unvisited_outputs(self.mpc, self.system) + weak + faults
        return [
            *blocking.values(),
            *measured,
            *([] if weak else short),  # a longer log would not mend a weak input
            *(sentence for _, sentence in sorted(helpful)),
            *([] if measured else [self._what_is_known(j)]),
        ]

    def _tried(self, **changes: Any) -> _Outcome:
        """The plain design with these arguments."""
        outcome = _REFUSED
        with trial() as cautions, budget("A trial design", "pass fewer outputs or lags"):
            with suppress(SetReachError):
                share = _band_shares(self.plain(**changes)).max()
                outcome = _Outcome(float(share), misses_setpoint=bool(cautions))
            check_budget()  # a trial that ran out of time has shown nothing
        return outcome

    def _relearnt(
        self,
        coverage: float | None = None,
        outputs: list[int] | None = None,
        **changes: Any,
    ) -> _Outcome:
        """The same, for a system that is learnt anew from the logs."""
        outputs = outputs or list(range(self.system.n_outputs))
        try:
            other = relearnt(self.system, coverage or self.system.coverage, outputs)
        except DataError:
            return _REFUSED
        return self._tried(system=other, **changes)

    def _helps(self, outcome: _Outcome) -> bool:
        return outcome.share < _CLEARLY_BETTER * self.before.share

    def _cures(self, outcome: _Outcome) -> bool:
        # A design that misses the set point cures no refusal, whose cause may be that set point.
        is_evasion = outcome.misses_setpoint and self.before == _REFUSED
        return self._helps(outcome) and outcome.share <= _widest(self.mpc) and not is_evasion

    def _faster_moves(self) -> Iterator[_Remedy]:
        if self.mpc._steering.dU is not None and self._helps(outcome := self._tried(dU=None)):
            remedy = "Widen it, or take a longer step with InputOutputSystem(data, every=...)."
            yield outcome, f"dU leaves the gain no room: without it, {outcome}. {remedy}"

    def _free_choice(self) -> Iterator[_Remedy]:
        if not self.arx.is_chosen_freely and self._helps(outcome := self._relearnt()):
            cause = "The given step, lags or error box are a cause"
            yield outcome, f"{cause}: with all of them left to be chosen, {outcome}."

    def _coverage(self) -> Iterator[_Remedy]:
        has_outliers = bool(outliers(self.arx))
        cause = "A few outliers" if has_outliers else "The rarest errors"
        for coverage in _COVERAGES if has_outliers else _COVERAGES[:1]:
            if coverage < self.system.coverage and self._helps(outcome := self._relearnt(coverage)):
                sentence = (
                    f"{cause} set the size of the box: with InputOutputSystem(data, "
                    f"coverage={coverage:g}), {outcome}. The guarantee then lapses in about "
                    f"{1 - coverage:.0%} of the steps."
                )
                yield outcome, sentence
                if self._cures(outcome):
                    return

    def _more_room(self) -> Iterator[_Remedy]:
        wider = self._wider_inputs()
        yield from wider
        # A design that was made has room within X, so only U can make its set point matter.
        if wider or self.before == _REFUSED:
            yield from self._other_setpoint()

    def _wider_inputs(self) -> list[_Remedy]:
        """All limits of U moved out, past the logged inputs; or just one, if that does as well."""
        U = self.mpc.U
        names = self.mpc._steering.names
        ends = np.array(U.bounds())
        widths = _widths(U)
        lowest, highest = _logged_inputs(self.mpc, self.system)
        lower = _rounded(np.minimum(ends[0] - widths, lowest), widths)
        upper = _rounded(np.maximum(ends[1] + widths, highest), widths)
        if not self._helps(best := self._tried(U=Polytope.box(lower, upper))):
            return []
        is_box = Polytope.box(*ends) <= U
        for j, side in product(range(len(names) if is_box else 0), range(2)):
            moved = ends.copy()
            moved[side, j] = (lower, upper)[side][j]
            if self._cures(outcome := self._tried(U=Polytope.box(*moved))):
                cause = f"The {('lower', 'upper')[side]} limit of U leaves the gain no room"
                return [
                    (outcome, f"{cause}: with it at {moved[side, j]} on {names[j]}, {outcome}.")
                ]
        return [(best, f"U leaves the gain no room: with U from {lower} to {upper}, {best}.")]

    def _other_setpoint(self) -> list[_Remedy]:
        """One that is nearer the middle of U or of X."""
        mpc = self.mpc
        system = self.system
        nominal = mpc._steering.plant.nominal
        middles = [mpc._sensing.default_setpoint(mpc.X)]
        if np.isfinite(units := _widths(mpc._X)).all():
            drift = (nominal.B @ np.mean(mpc.U.bounds(), axis=0) + nominal.offset) / units
            leak = np.eye(len(units)) - nominal.A * units / units[:, None]
            at_rest = units * np.linalg.lstsq(leak, drift, RELATIVE)[0]
            middles.insert(0, at_rest[: system.n_outputs])
        widths = np.minimum(_widths(mpc.X), 2 * self.arx.record.y_radius)
        tried = [_rounded(mpc.setpoint, widths)]
        for part, middle in product(_TOWARDS_THE_MIDDLE, middles):
            setpoint = _rounded(mpc.setpoint + part * (middle - mpc.setpoint), widths)
            if setpoint in tried or setpoint not in mpc.X:
                continue
            tried.append(setpoint)
            outcome = self._tried(setpoint=setpoint)
            if self._helps(outcome) and not outcome.misses_setpoint:
                cause = f"The set point {tried[0]} is out of reach, or too near a limit of X or U"
                return [(outcome, f"{cause}: with setpoint={setpoint}, {outcome}.")]
        return []

    def _blocking_outputs(self) -> dict[int, str]:
        """A sentence for each of several outputs without which the band is narrow."""
        names = self.system.output_names
        setpoint = self.plain.keywords["setpoint"]
        sentences = {}
        for j in self.suspects[: _MOST_SUSPECTS if len(names) > 1 else 0]:
            others = [i for i in range(len(names)) if i != j]
            kept = None if setpoint is None else np.ravel(setpoint)[others]
            outcome = self._relearnt(outputs=others, X=self.mpc.X[others], setpoint=kept)
            if self._cures(outcome):
                cause = f"The output {names[j]} blocks the design"
                sentences[j] = f"{cause}: with it left out of the logs and of X, {outcome}."
        return sentences

    def _weak_inputs(self, j: int) -> list[str]:
        """A sentence if, over any number of steps, U hardly outweighs the errors in output `j`."""
        system = self.system
        A = system.nominal.A
        B = system.nominal.B[:, self.mpc._steering.steered]
        A = A / max(1.0, spectral_radius(A))  # an unstable mode is decided by the first steps
        rows = _impulse_response(A, j, _STEPS_COMPARED + 1)
        by_inputs = np.cumsum(np.abs(rows @ B) @ _widths(self.mpc.U) / 2)
        # Unlike the held-out errors, the fitted ones would not shrink with a longer log.
        errors = box_around(self.arx.fit.fitted, system.coverage) * self.arx.record.y_radius
        by_errors = np.cumsum(np.abs(rows)[:, : system.n_outputs] @ errors)
        if (ratio := (by_inputs / by_errors).max()) >= _WEAK:
            return []
        return [
            "The input is too weak for the disturbance: by the log, all of U moves "
            f"{system.output_names[j]} only {ratio:.2g} times as far as the prediction errors can. "
            "That takes a stronger input, or less disturbance and noise."
        ]

    def _what_is_known(self, j: int) -> str:
        return (
            f"The prediction errors of {self.system.output_names[j]} span "
            f"{_widths(self.system.error)[j]:.3g} in one step, and X spans "
            f"{_widths(self.mpc.X)[j]:.3g}. They may come from noise, from disturbances that are "
            "not logged, or from a plant that is not linear; system.plot() shows when they occur."
        )


def _unvisited_outputs(mpc: Controller, system: InputOutputSystem) -> list[str]:
    lowest, highest = arx_of(system).record.y_bounds
    lower, upper = mpc.X.bounds()
    return [
        f"The output {system.output_names[j]} never enters X in the log: it goes from "
        f"{lowest[j]:.4g} to {highest[j]:.4g}."
        for j in np.flatnonzero((highest < lower) | (upper < lowest))
    ]


def _untested_inputs(mpc: Controller, system: InputOutputSystem) -> list[str]:
    lower, upper = _logged_inputs(mpc, system)
    shares = (upper - lower) / _widths(mpc.U)
    return [
        f"The input {name} hardly moves in the log: from {low:.4g} to {high:.4g}, which is "
        f"{100 * share:.2g}% of U, and the box says nothing of the rest. Record it across U."
        for name, low, high, share in zip(mpc._steering.names, lower, upper, shares, strict=True)
        if share < _BARELY_TESTED
    ]


def _logged_inputs(mpc: Controller, system: InputOutputSystem) -> Array:
    """The lowest and the highest value of each steered input."""
    return np.array(arx_of(system).record.u_bounds)[:, mpc._steering.steered]


def _widths(region: ConvexSet) -> Array:
    return np.asarray(np.ptp(region.bounds(), axis=0))


def _widest(mpc: Controller) -> float:
    return WIDE_BAND * (_WITH_ESTIMATE if getattr(mpc, "tracking", False) else 1)


def _band_shares(mpc: Controller) -> Array:
    return _widths(mpc.band) / _widths(mpc.X)


def _percent(share: float) -> str:
    return f"{share:.0%}" if share > 0.005 else "under 1%"


def _rounded(values: Array, widths: Array) -> list[float]:
    """With few digits, so that the very numbers that were tried can be typed in."""
    digits = 2 - np.floor(np.log10(widths)).astype(int)
    return [round(*pair) + 0.0 for pair in zip(values.tolist(), digits.tolist(), strict=True)]
