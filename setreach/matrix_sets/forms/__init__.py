"""The representations of a set of matrices. A public matrix set hands its work to one of them."""

from .base import MatrixForm
from .listed import GeneratorMatrices, VertexMatrices
from .user_defined import UserMatrices

__all__ = ["GeneratorMatrices", "MatrixForm", "UserMatrices", "VertexMatrices"]
