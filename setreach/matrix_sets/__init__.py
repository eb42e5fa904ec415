"""Convex sets of matrices. Other packages reach a set's representation by `matrix_form_of`."""

from .matrix_set import (
    MatPolytope,
    MatrixSet,
    MatZonotope,
    matrix_form_of,
    matrix_set_of,
    matrix_set_with,
)

__all__ = [
    "MatPolytope",
    "MatZonotope",
    "MatrixSet",
    "matrix_form_of",
    "matrix_set_of",
    "matrix_set_with",
]
