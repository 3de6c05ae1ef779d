"""The kinds of unknown: how `x` becomes the function `m` on each level."""

from mlinverse.fem.unknowns.expansion import Expansion
from mlinverse.fem.unknowns.l2field import L2Field
from mlinverse.fem.unknowns.matern import Matern
from mlinverse.fem.unknowns.scalar import Scalar
from mlinverse.fem.unknowns.zones import Zones

__all__ = ["Expansion", "L2Field", "Matern", "Scalar", "Zones"]
