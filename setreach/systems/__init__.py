"""Trajectories, plants, the model sets that data leave open, and invariant sets."""

from .data_driven import DataDrivenSystem
from .linear import LinearSystem
from .trajectory import Trajectory
from .uncertain import UncertainSystem

__all__ = ["DataDrivenSystem", "LinearSystem", "Trajectory", "UncertainSystem"]
