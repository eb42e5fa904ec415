"""Trajectories and plants. Other packages reach a plant's inner workings by `dynamics_of`."""

from .data_driven import DataDrivenSystem
from .estimator import SetEstimator
from .input_output import InputOutputSystem
from .linear import ContinuousSystem, LinearSystem
from .trajectory import Trajectory
from .uncertain import UncertainSystem, dynamics_of, name_signals

trajectory_of = Trajectory._of
"""A trajectory from arrays and names that need no checks. Unlike a user's, it may have no step."""

__all__ = [
    "ContinuousSystem",
    "DataDrivenSystem",
    "InputOutputSystem",
    "LinearSystem",
    "SetEstimator",
    "Trajectory",
    "UncertainSystem",
    "dynamics_of",
    "name_signals",
    "trajectory_of",
]
