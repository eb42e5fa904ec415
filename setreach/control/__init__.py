"""The set-theoretic controller: its families of sets, simulation and verification."""

from .controller import SetTheoreticMPC
from .simulation import Run
from .verification import VerificationReport

__all__ = ["Run", "SetTheoreticMPC", "VerificationReport"]
