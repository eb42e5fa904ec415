"""Convex sets and their algebra."""

from .constrained_zonotope import ConstrainedZonotope
from .convex_set import ConvexSet
from .polytope import Polytope
from .zonotope import Zonotope

__all__ = ["ConstrainedZonotope", "ConvexSet", "Polytope", "Zonotope"]
