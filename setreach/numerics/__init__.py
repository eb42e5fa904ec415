"""Tolerances, limits and solvers. No other package imports a solver."""
