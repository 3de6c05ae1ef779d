"""A coarse level, corrected to agree with a fine one near a point."""

from dataclasses import dataclass

import numpy as np

from mlinverse.arrays import Array
from mlinverse.methods.base import Point
from mlinverse.model import Level


@dataclass(frozen=True)
class Correction:
    """The affine term `offset + left.T @ right @ (z - anchor)` that a coarse level lacks."""

    anchor: Array
    offset: Array
    left: Array
    right: Array

    @classmethod
    def between(cls, coarse: Point, fine: Point, slope: Array | None = None) -> "Correction":
        """Return the correction that gives `coarse` the value of `fine`.

        Args:
            coarse: The coarse residual `r_c` at the anchor, with `J_c^T r_f` as its gradient.
            fine: The fine residual `r_f` there, with the gradient `J_f^T r_f`. Given gradients,
                the smallest change of slope that makes them agree is made too.
            slope: Without gradients, a measured `(J_f - J_c)^T`.
        """
        offset = fine.residual - coarse.residual
        weight = fine.residual @ fine.residual
        if fine.gradient is not None and coarse.gradient is not None and weight > 0:
            left, right = fine.residual[None] / weight, (fine.gradient - coarse.gradient)[None]
        elif slope is not None:
            left, right = slope, np.eye(len(slope))
        else:
            left, right = np.empty((0, len(offset))), np.empty((0, len(fine.z)))
        return cls(fine.z, offset, left, right)


@dataclass(frozen=True)
class CorrectedLevel:
    """A coarse level plus its correction. It is a level like any other, to every method."""

    coarse: Level
    correction: Correction

    def forward(self, z: Array) -> Array:
        term = self.correction
        return self.coarse.forward(z) + term.offset + (z - term.anchor) @ term.right.T @ term.left

    def adjoint(self, z: Array, w: Array) -> Array:
        term = self.correction
        return self.coarse.adjoint(z, w) + w @ term.left.T @ term.right
