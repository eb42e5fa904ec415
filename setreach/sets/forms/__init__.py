"""The representations behind the public sets. They trust their arguments and never check them."""

from .base import Form
from .generators import Generators
from .halfspaces import Halfspaces
from .points import Points
from .projection import Projection
from .shadow import Shadow
from .sums import Sum

__all__ = ["Form", "Generators", "Halfspaces", "Points", "Projection", "Shadow", "Sum"]
