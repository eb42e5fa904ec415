"""A controller's guarantee, in the terms that simulation, verification and plots work with."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

from ..numerics.arrays import Array, Indices
from ..sets import ConvexSet
from .filter import SafetyFilter


class Family(ABC):
    """Sets T^0, T^1, ... and a law that takes each into the one before it.

    The set at `terminal_index` is the exception: the law keeps the state there.
    """

    sets: Sequence[ConvexSet]
    terminal_index: int = 0

    augmented: Sequence[ConvexSet | None] = ()
    """Entry j holds the pairs (x, u) that the law chooses from on its way into T^(j-1)."""

    lists_vertices = False
    """Whether the sets' vertices can be listed, so that `verify` can try `move` at all of them."""

    @property
    def has_index(self) -> bool:
        """Whether there are several sets, so that it is worth saying which one a state is in."""
        return len(self.sets) > 1

    @property
    def boxes_model_error(self) -> bool:
        """Whether the sets allow for a box around the model error, and not just for each model.

        Sets that stay implicit are those of a tube, which does.
        """
        return not self.lists_vertices

    @abstractmethod
    def step(self, x: Array) -> tuple[int, Array] | None:
        """The index of the state's set and the input; None if no input can be guaranteed."""

    def move(self, x: Array, j: int) -> Array | None:
        """The input that the law of T^j gives, even if x also lies in an earlier set."""
        found = self.step(x)
        return None if found is None else found[1]

    def safety_filter(self) -> SafetyFilter | None:
        """The filter of a domain whose facets are not listed; None if they can be."""
        return None

    def landmarks(self) -> dict[str, ConvexSet]:
        """Further sets to draw over the domain, by name."""
        return {}

    def drawing_cost(self, j: int) -> int:
        """About how many operations one point of the outline of T^j takes; 0 if hardly any."""
        return 0

    def outline(self, j: int, dims: Indices) -> ConvexSet:
        """The projection of T^j on `dims`, or a set just inside it that is quicker to draw."""
        region = self.sets[j]
        return region if dims.tolist() == list(range(region.dim)) else region[dims]


class SingleSet(Family):
    """The guarantee of a controller that counts no steps: the state never leaves its domain."""

    boxes_model_error = False

    def __init__(self, domain: ConvexSet, law: Callable[[Array], Array | None]) -> None:
        self.sets = (domain,)
        self._law = law

    def step(self, x: Array) -> tuple[int, Array] | None:
        u = self._law(x)
        return None if u is None else (0, u)
