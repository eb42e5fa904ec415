"""Set algebra, data-driven reachability and set-theoretic MPC with guarantees.

The names in ``__all__`` are the public interface. The modules behind them are private.
"""

from ._version import __version__
from .errors import *
from .numerics.limits import limits
from .sets import ConstrainedZonotope, ConvexSet, Polytope, Zonotope
