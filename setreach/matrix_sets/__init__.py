"""Convex sets of matrices."""

from .mat_polytope import MatPolytope
from .mat_zonotope import MatZonotope
from .matrix_set import MatrixSet

__all__ = ["MatPolytope", "MatZonotope", "MatrixSet"]
