"""The transitions of a log as a regression, in well-scaled coordinates."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg import qr, solve_triangular

from ...errors import DataError
from ...numerics.arrays import Array
from ...numerics.tolerance import RELATIVE, ROUNDOFF, WELL_CONDITIONED
from ..trajectory import Trajectory, stack_transitions


def regressors(x: Array, u: Array, offset: bool) -> Array:
    """The rows z = [x, u], with a 1 appended if the models have an offset."""
    return np.hstack([x, u, np.ones((len(x), int(offset)))])


class Regression:
    """x+ = estimate z + residual, by least squares over all transitions.

    `whitened` holds the rows z' `whitening`, whose columns are orthogonal with mean square 1.
    """

    def __init__(self, logs: Sequence[Trajectory], offset: bool) -> None:
        x, u, following = stack_transitions(logs)
        Z = regressors(x, u, offset)
        count, size = Z.shape
        names = [*logs[0].state_names, *logs[0].input_names, *["the constant offset"] * offset]
        if count < size:
            raise DataError(
                f"The data have rank at most {count}, their number of transitions, but {size} is "
                f"needed to tell apart {', '.join(names)}: record at least {size} transitions "
                "without gaps."
            )
        peaks = np.array([np.abs(column).max() for column in Z.T])
        Q, R = qr(Z / np.where(peaks > 0, peaks, 1.0), mode="economic", check_finite=False)
        _require_full_rank(R.astype(float), names)
        self.whitened: Array = Q * np.sqrt(count)
        self.whitening: Array = solve_triangular(R, np.eye(size)) * np.sqrt(count) / peaks[:, None]
        self.estimate: Array = np.zeros((x.shape[1], size))
        self.residuals = following
        for _ in range(2):  # the second pass removes the first one's round-off
            self.estimate += self.to_models(self.residuals.T @ self.whitened / count)
            self.residuals = following - Z @ self.estimate.T
        self.state_sizes: Array = peaks[: x.shape[1]]
        self.roundoff: Array = 8 * ROUNDOFF * (np.abs(self.estimate) @ peaks)
        """For each state, how much of a residual may be round-off."""

    def to_models(self, coefficients: Array) -> Array:
        """Rows that multiply z, from rows that multiply the whitened z."""
        return coefficients @ self.whitening.T


def _require_full_rank(R: Array, names: list[str]) -> None:
    _, spread, axes = np.linalg.svd(R)
    lost = spread <= RELATIVE * spread[0]
    if not lost.any():
        return
    involved = np.flatnonzero(np.abs(axes[lost]).max(axis=0) > 1 / WELL_CONDITIONED)
    silent = [names[i] for i in involved if not R[:, i].any()]
    tied = [names[i] for i in involved if R[:, i].any()]
    causes = [f"{', '.join(silent)} never left zero"] if silent else []
    if tied:
        causes.append(f"{', '.join(tied)} moved only together")
    raise DataError(
        f"The data do not excite the plant: [x u] has rank {int((~lost).sum())}, but needs "
        f"{len(names)}, because {' and '.join(causes)}. Vary each input at random and apart "
        "from the state (under feedback, add a dither), or drop a redundant signal."
    )
