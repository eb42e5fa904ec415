"""Controllers, and what they share: the problem, terminal sets, simulation and verification."""

from .controller import Controller
from .set_theoretic import SetTheoreticMPC
from .simulation import Run
from .verification import VerificationReport

__all__ = ["Controller", "Run", "SetTheoreticMPC", "VerificationReport"]
