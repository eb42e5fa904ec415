"""Constraints that hold for every model and disturbance, and the sets that follow from them."""

from .dynamics import Dynamics
from .sequence import SetSequence

__all__ = ["Dynamics", "SetSequence"]
