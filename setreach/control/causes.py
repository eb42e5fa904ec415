"""Why a design from a log of outputs failed or came out wide, with remedies that were tried."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InfeasibleError, SetReachError
from ..numerics.arrays import Array
from ..numerics.tolerance import RELATIVE
from ..systems import InputOutputSystem, UncertainSystem
from ..systems.input_output import (
    error_in_words,
    has_outliers,
    idle_inputs,
    is_hand_picked,
    logged_inputs,
    logged_ranges,
    shortness_of_log,
)
from .problem import NoRoom

if TYPE_CHECKING:
    from .controller import Controller

Redesign = Callable[[UncertainSystem, Array], "Controller"]
"""The same design, for another system and set point."""

WIDE_BAND = 0.35
"""A band that takes up more of X than this gets a warning."""

_BARELY_TESTED = 0.2  # the share of U below which a log says little about the rest
_CLEARLY_BETTER = 0.75
_TOWARDS_THE_MIDDLE = (0.25, 0.5, 0.75, 1.0)

_is_trial: ContextVar[bool] = ContextVar("is_trial", default=False)


@contextmanager
def explained(mpc: Controller, redesign: Redesign, *, is_default: bool) -> Iterator[None]:
    """Around a design: add the causes to its refusal, or warn of them if its band is wide or
    rests on little evidence.

    `is_default` says that the user gave no gain or terminal set, which might be the cause instead.
    """
    system = mpc.system
    if not isinstance(system, InputOutputSystem) or _is_trial.get():
        yield
        return
    try:
        yield
    except NoRoom as refusal:
        if not is_default:
            raise InfeasibleError(f"{refusal} Leave out K and `terminal`.") from None
        causes = _held_elsewhere(mpc, system, redesign) or _causes(mpc, system, redesign, np.inf)
        raise InfeasibleError(
            "No controller was found, as X and U leave too little room for what prediction errors "
            f"of {error_in_words(system)} can add up to. {' '.join(causes)}"
        ) from None
    shares = _band_shares(mpc) if is_default else np.zeros(1)
    if shares.max() > WIDE_BAND:
        causes = _causes(mpc, system, redesign, shares.max())
        name = system.output_names[shares.argmax()]
        message = f"The band of {name} takes up {shares.max():.0%} of X. {' '.join(causes)}"
        warnings.warn(message, stacklevel=4)
    elif causes := _untested_inputs(mpc, system) + shortness_of_log(system):
        warnings.warn(f"The error box may prove too small. {' '.join(causes)}", stacklevel=4)


def _band_shares(mpc: Controller) -> Array:
    return np.asarray(np.ptp(mpc.band.bounds(), axis=0) / np.ptp(mpc.X.bounds(), axis=0))


def _tried(design: Callable[[], Controller], *, may_warn: bool = True) -> float:
    """The largest share of X that the design's band takes up; inf if it is refused."""
    token = _is_trial.set(True)
    try:
        with warnings.catch_warnings(), suppress(SetReachError, UserWarning):
            warnings.simplefilter("ignore" if may_warn else "error", UserWarning)
            return float(_band_shares(design()).max())
        return np.inf
    finally:
        _is_trial.reset(token)


def _causes(
    mpc: Controller, system: InputOutputSystem, redesign: Redesign, share: float
) -> list[str]:
    if is_hand_picked(system):
        better = _tried(lambda: redesign(_relearnt(system, system.coverage), mpc.setpoint))
        if better < _CLEARLY_BETTER * share:
            return [
                "The given step, lags or error box are the cause: with all of them left to be "
                f"chosen, the band takes up {better:.0%} of X."
            ]
    # Outliers also distort the fit, and with it all else that the log seems to show.
    faults = _outliers(mpc, system, redesign, share) or [
        *idle_inputs(system),
        *shortness_of_log(system),
    ]
    if causes := _untested_inputs(mpc, system) + faults:
        return causes
    return [
        "The log is long enough and has no outliers, so the errors come from noise, from "
        "disturbances that are not logged, or from a plant that is not linear; system.plot() shows "
        "when they occur. Widen X or U, or record only near the set point."
    ]


def _relearnt(system: InputOutputSystem, coverage: float) -> InputOutputSystem:
    return InputOutputSystem(system.data, coverage=coverage)


def _outliers(
    mpc: Controller, system: InputOutputSystem, redesign: Redesign, share: float
) -> list[str]:
    for coverage in (0.99, 0.98, 0.95) if has_outliers(system) else ():

        def design(coverage: float = coverage) -> Controller:
            return redesign(_relearnt(system, coverage), mpc.setpoint)

        if (better := _tried(design)) < _CLEARLY_BETTER * share:
            return [
                f"A few outliers set the size of the box: with InputOutputSystem(data, "
                f"coverage={coverage:g}) the band takes up {better:.0%} of X, and the guarantee "
                f"lapses in about {100 * (1 - coverage):.2g}% of the steps."
            ]
    return []


def _untested_inputs(mpc: Controller, system: InputOutputSystem) -> list[str]:
    lower, upper = logged_inputs(system)
    shares = (upper - lower) / np.ptp(mpc.U.bounds(), axis=0)
    return [
        f"The input {name} hardly moves in the log: from {low:.4g} to {high:.4g}, which is "
        f"{100 * share:.2g}% of U, and the box says nothing of the rest. Record it across U."
        for name, low, high, share in zip(system.input_names, lower, upper, shares, strict=True)
        if share < _BARELY_TESTED
    ]


def _held_elsewhere(mpc: Controller, system: InputOutputSystem, redesign: Redesign) -> list[str]:
    """A sentence if the design works for a set point that is nearer the middle of X or of U."""
    nominal, (lower, upper) = system.nominal, mpc._X.bounds()
    middles = [mpc._sensing.default_setpoint(mpc.X)]
    if np.isfinite(units := upper - lower).all():
        drift = (nominal.B @ np.mean(mpc.U.bounds(), axis=0) + nominal.offset) / units
        leak = np.eye(len(units)) - nominal.A * units / units[:, None]
        middles.insert(0, (units * np.linalg.lstsq(leak, drift, RELATIVE)[0])[: system.n_outputs])
    for share in _TOWARDS_THE_MIDDLE:
        for middle in middles:
            setpoint = _rounded(mpc.setpoint + share * (middle - mpc.setpoint), mpc, system)

            def design(setpoint: Array = setpoint) -> Controller:
                return redesign(system, setpoint)

            # A design that cannot hold its set point says so by a warning.
            if setpoint in mpc.X and _tried(design, may_warn=False) < np.inf:
                return [
                    f"The set point {mpc.setpoint.tolist()} is out of reach, or too near the "
                    f"limits of X or U: setpoint={setpoint.tolist()} works."
                ]
    return []


def _rounded(setpoint: Array, mpc: Controller, system: InputOutputSystem) -> Array:
    """With few digits, so that the very set point that was tried can be typed in."""
    widths = np.minimum(np.ptp(mpc.X.bounds(), axis=0), logged_ranges(system))
    digits = 2 - np.floor(np.log10(widths)).astype(int)
    return np.array([round(*pair) for pair in zip(setpoint.tolist(), digits.tolist(), strict=True)])
