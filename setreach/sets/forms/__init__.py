"""The representations behind the public sets. They trust their arguments and never check them."""

from .base import Form
from .ellipsoidal import BallDifference, BallImage, Cylinders, QuadricSet
from .generators import Generators, as_zonotope
from .halfspaces import Halfspaces
from .lazy import HullOfSets, Image, Oracle, Product, Sum
from .pending import Erosion, Overlap, Preimage
from .projection import Projection
from .support import SupportForm
from .user_defined import UserSet
from .vertices import Points

__all__ = [
    "BallDifference",
    "BallImage",
    "Cylinders",
    "Erosion",
    "Form",
    "Generators",
    "Halfspaces",
    "HullOfSets",
    "Image",
    "Oracle",
    "Overlap",
    "Points",
    "Preimage",
    "Product",
    "Projection",
    "QuadricSet",
    "Sum",
    "SupportForm",
    "UserSet",
    "as_zonotope",
]
