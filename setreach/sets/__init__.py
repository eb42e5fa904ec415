"""Convex sets and their algebra.

Other packages reach a set's representation through `form_of`, and make a set from one by `set_of`.
"""

from .constrained_zonotope import ConstrainedZonotope
from .convex_set import ConvexSet, CurvedSet, form_of, set_of
from .ellipsoid import Ellipsoid
from .polytope import Polytope
from .union import PolyUnion
from .zonotope import Zonotope

__all__ = [
    "ConstrainedZonotope",
    "ConvexSet",
    "CurvedSet",
    "Ellipsoid",
    "PolyUnion",
    "Polytope",
    "Zonotope",
    "form_of",
    "set_of",
]
