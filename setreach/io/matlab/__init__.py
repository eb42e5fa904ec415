"""Exchanging sets and workspaces with MATLAB."""

from .loading import load_matlab
from .saving import save_matlab

__all__ = ["load_matlab", "save_matlab"]
