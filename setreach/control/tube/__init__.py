"""Tube MPC: ordinary LQ MPC under constraints that are tightened by the disturbances.

mpc.py checks the arguments, design.py is the offline part, and qp.py is the online QP. sets.py has
the domain, the band and the safety filter. running.py has what a loop remembers, and load.py what
it believes of a load.
"""

from .mpc import Plan, TubeMPC

__all__ = ["Plan", "TubeMPC"]
