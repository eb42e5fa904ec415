"""What the ``plot`` methods and the notebook display call.

Each part loads on first use, so that showing a set in a notebook does not wait for matplotlib.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .animation import animate_run
    from .explicit import plot_law, plot_partition
    from .explicit_card import explicit_summary
    from .family import plot_family
    from .plans import plot_plan
    from .predictions import plot_predictions
    from .reach_cards import continuous_summary, estimator_summary, sequence_summary
    from .residuals import plot_residuals
    from .sequences import plot_over_time, plot_tube
    from .sets import plot_matrix_set, plot_set
    from .signals import plot_run, plot_trajectory
    from .summary import controller_summary, html_summary

_MODULES = {
    "animate_run": "animation",
    "continuous_summary": "reach_cards",
    "controller_summary": "summary",
    "estimator_summary": "reach_cards",
    "explicit_summary": "explicit_card",
    "html_summary": "summary",
    "plot_family": "family",
    "plot_law": "explicit",
    "plot_matrix_set": "sets",
    "plot_partition": "explicit",
    "plot_predictions": "predictions",
    "plot_plan": "plans",
    "plot_over_time": "sequences",
    "plot_residuals": "residuals",
    "plot_run": "signals",
    "plot_set": "sets",
    "plot_trajectory": "signals",
    "plot_tube": "sequences",
    "sequence_summary": "reach_cards",
}

__all__ = [
    "animate_run",
    "continuous_summary",
    "controller_summary",
    "estimator_summary",
    "explicit_summary",
    "html_summary",
    "plot_family",
    "plot_law",
    "plot_matrix_set",
    "plot_over_time",
    "plot_partition",
    "plot_plan",
    "plot_predictions",
    "plot_residuals",
    "plot_run",
    "plot_set",
    "plot_trajectory",
    "plot_tube",
    "sequence_summary",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f".{_MODULES[name]}", __name__), name)
