"""Set-theoretic MPC: Algorithm 1 of Attar and Lucia (2023), called the paper here.

The controller in mpc.py runs on a family of robust one-step controllable (ROSC) sets. Each of
polytope.py, zonotope.py and lifted.py builds such a family, and zonotope.py is the paper's own.
"""

from .mpc import SetTheoreticMPC

__all__ = ["SetTheoreticMPC"]
