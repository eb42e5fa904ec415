"""Convex sets of matrices. Other packages reach a set's representation by `matrix_form_of`."""

from .mat_polytope import MatPolytope
from .mat_zonotope import MatZonotope
from .matrix_set import MatrixSet, matrix_form_of, matrix_set_of, matrix_set_with

__all__ = [
    "MatPolytope",
    "MatZonotope",
    "MatrixSet",
    "matrix_form_of",
    "matrix_set_of",
    "matrix_set_with",
]
