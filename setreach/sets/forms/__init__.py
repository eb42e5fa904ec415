"""The representations behind the public sets. They trust their arguments and never check them."""

from .base import Form
from .curved import SupportForm
from .ellipsoidal import BallDifference, BallImage
from .generators import Generators
from .halfspaces import Halfspaces
from .lazy import HullOfSets, Image, Oracle, Product, Sum
from .pending import Erosion, Overlap, Preimage
from .points import Points
from .projection import Projection
from .quadric_set import Cylinders, QuadricSet
from .user_defined import UserSet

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
]
