"""Set algebra, data-driven reachability and set-theoretic MPC with guarantees.

The names in ``__all__`` are the public interface. The modules behind them are private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._version import __version__
from .control import (
    Controller,
    ExplicitLaw,
    Loop,
    Plan,
    Run,
    SetTheoreticMPC,
    TubeMPC,
    VerificationReport,
)
from .errors import (
    DataError,
    DimensionError,
    InexactError,
    InfeasibleError,
    LimitError,
    OutsideDomainError,
    SetReachError,
    SolverError,
    UnboundedError,
)
from .matrix_sets import MatPolytope, MatrixSet, MatZonotope
from .reachability import SetSequence
from .runtime.limits import limits
from .sets import ConstrainedZonotope, ConvexSet, Ellipsoid, Polytope, PolyUnion, Zonotope
from .systems import (
    ContinuousSystem,
    DataDrivenSystem,
    InputOutputSystem,
    LinearSystem,
    SetEstimator,
    Trajectory,
    UncertainSystem,
)

if TYPE_CHECKING:
    from . import paper
    from .io.archive import load, save
    from .io.logs import read_log, read_table
    from .io.matlab import load_matlab, save_matlab

# File readers bring in further libraries, so they load on first use.
_ON_FIRST_USE = {
    "load": "archive",
    "save": "archive",
    "load_matlab": "matlab",
    "save_matlab": "matlab",
    "read_log": "logs",
    "read_table": "logs",
}

__all__ = [
    "ConstrainedZonotope",
    "ContinuousSystem",
    "Controller",
    "ConvexSet",
    "DataDrivenSystem",
    "DataError",
    "DimensionError",
    "Ellipsoid",
    "ExplicitLaw",
    "InexactError",
    "InfeasibleError",
    "InputOutputSystem",
    "LimitError",
    "LinearSystem",
    "Loop",
    "MatPolytope",
    "MatZonotope",
    "MatrixSet",
    "OutsideDomainError",
    "Plan",
    "PolyUnion",
    "Polytope",
    "Run",
    "SetEstimator",
    "SetReachError",
    "SetSequence",
    "SetTheoreticMPC",
    "SolverError",
    "Trajectory",
    "TubeMPC",
    "UnboundedError",
    "UncertainSystem",
    "VerificationReport",
    "Zonotope",
    "__version__",
    "limits",
    "load",
    "load_matlab",
    "paper",
    "read_log",
    "read_table",
    "save",
    "save_matlab",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name == "paper":
            return import_module(".paper", __name__)
        if name not in _ON_FIRST_USE:
            raise AttributeError(f"module 'setreach' has no attribute {name!r}")
        return getattr(import_module(f".io.{_ON_FIRST_USE[name]}", __name__), name)


def __dir__() -> list[str]:
    return list(__all__)
