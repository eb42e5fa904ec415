"""Arrays, tolerances and solvers. No other package imports a solver."""
