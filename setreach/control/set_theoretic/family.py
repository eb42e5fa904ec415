"""What a method of `SetTheoreticMPC` must provide. A new one goes into `mpc.METHODS`."""

from __future__ import annotations

from abc import abstractmethod
from typing import TYPE_CHECKING, Any, NamedTuple

from ...numerics.arrays import Array
from ...runtime.budget import Progress
from ...sets import ConvexSet
from ..family import Family
from ..loop import RunningLaw
from ..problem import Problem
from ..saved import Saved
from .settling import Settling

if TYPE_CHECKING:
    from ..controller import Controller


class RoscOptions(NamedTuple):
    """The checked input of Algorithm 1. What is None is for the method to choose."""

    problem: Problem
    horizon: int | None
    terminal: ConvexSet | None
    K: Array | None
    template: Array | None

    @property
    def by_lifting(self) -> str:
        """The advice for a plant that is too large for the other methods."""
        # That method refuses a terminal set that no linear gain keeps invariant, as most boxes are.
        return 'use method="lifted"' + ("" if self.terminal is None else " without `terminal`")


class RoscFamily(Family):
    """The ROSC sets T^j and their augmented sets Ξ^j, as in the paper's equation (27).

    Ξ^j holds pairs (x, u) in X × U that lead into T^(j-1) under every model and disturbance, and
    T^j is its projection on x.
    """

    takes_template = False
    cheaper = 'use method="lifted"'
    """What to advise if a step of the design runs out of time."""

    problem: Problem
    """The problem that the online step solves."""
    settling: Settling | None = None
    """What makes the state converge in the terminal set; None leaves the paper's law as it is."""
    K: Array | None = None
    """The gain that the design was given or has chosen."""
    simplified: tuple[int, ...] = ()
    """The indices of the sets that were replaced by inner ones with fewer facets."""

    @classmethod
    @abstractmethod
    def build(cls, options: RoscOptions, progress: Progress) -> RoscFamily:
        """The offline part of Algorithm 1. It advances `progress` once for each set."""

    @abstractmethod
    def index(self, x: Array) -> int | None:
        """Online line 1 of Algorithm 1: the smallest j >= `terminal_index` with x in T^j."""

    def running_law(self, controller: Controller) -> RunningLaw:
        """What a loop of this family's controller runs; by default `step`, without a memory."""
        return RunningLaw(controller)

    @abstractmethod
    def design_settling(self) -> Settling | None:
        """The `settling` for this family; None if its law needs none, or none would help."""

    @abstractmethod
    def model_error(self) -> Array:
        """The model error that the terminal set has to allow for."""

    @abstractmethod
    def to_saved(self) -> dict[str, Any]:
        """All that `from_saved` needs beside the problem."""

    @classmethod
    @abstractmethod
    def from_saved(cls, problem: Problem, saved: Saved) -> RoscFamily:
        """The same family, without any offline work."""
