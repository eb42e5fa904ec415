"""The representations behind the public sets. They trust their arguments and never check them."""

from .base import Form
from .curved import Curved, CurvedHull, CurvedImage, CurvedProduct, CurvedSum
from .ellipsoidal import BallDifference, BallImage
from .generators import Generators
from .halfspaces import Halfspaces
from .hulls import HullOfSets
from .pending import Erosion, Overlap, Preimage
from .points import Points
from .projection import Projection
from .quadric_set import Cylinders, QuadricSet
from .shadow import Shadow
from .sums import Sum
from .user_defined import UserSet

__all__ = [
    "BallDifference",
    "BallImage",
    "Curved",
    "CurvedHull",
    "CurvedImage",
    "CurvedProduct",
    "CurvedSum",
    "Cylinders",
    "Erosion",
    "Form",
    "Generators",
    "Halfspaces",
    "HullOfSets",
    "Overlap",
    "Points",
    "Preimage",
    "Projection",
    "QuadricSet",
    "Shadow",
    "Sum",
    "UserSet",
]
