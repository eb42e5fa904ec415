"""Explicit MPC: the QP of a tube, solved for all states at once, and its law as C code."""

from .law import ExplicitLaw, Section, Sectioning

__all__ = ["ExplicitLaw", "Section", "Sectioning"]
