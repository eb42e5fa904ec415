"""The representations behind the public sets. They trust their arguments and never check them."""

from .base import Form
from .curved import Curved, CurvedHull, CurvedSum
from .generators import Generators
from .halfspaces import Halfspaces
from .hulls import HullOfSets
from .points import Points
from .projection import Projection
from .shadow import Shadow
from .sums import Sum
from .user_defined import UserSet

__all__ = [
    "Curved",
    "CurvedHull",
    "CurvedSum",
    "Form",
    "Generators",
    "Halfspaces",
    "HullOfSets",
    "Points",
    "Projection",
    "Shadow",
    "Sum",
    "UserSet",
]
