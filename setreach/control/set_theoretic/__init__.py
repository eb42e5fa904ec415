"""Set-theoretic MPC: Algorithm 1 of Attar and Lucia (2023), called the paper here.

The controller in mpc.py runs on a family of robust one-step controllable (ROSC) sets. Each of
polytope.py, zonotope.py and lifted.py builds such a family, and zonotope.py is the paper's own.
The first two take T^0 from terminal_search.py, and run online in rosc.py and step_qp.py. The lifted
method has lifted_design.py and lifted_step.py instead. (S1) to (S6) are in docs/method.md.
"""

from .mpc import SetTheoreticMPC

__all__ = ["SetTheoreticMPC"]
