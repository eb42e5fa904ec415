"""Controllers, and what they share: the problem, terminal sets, simulation and verification."""

from .controller import Controller
from .explicit import ExplicitLaw
from .loop import Loop
from .set_theoretic import SetTheoreticMPC
from .simulation import Run
from .tube import Plan, TubeMPC
from .verification import VerificationReport

__all__ = [
    "Controller",
    "ExplicitLaw",
    "Loop",
    "Plan",
    "Run",
    "SetTheoreticMPC",
    "TubeMPC",
    "VerificationReport",
]
