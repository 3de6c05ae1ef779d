"""A linear model of the residual near a point, from an adjoint or from an ensemble around it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
from numpy.random import Generator

from mlinverse.arrays import Array
from mlinverse.methods.base import Point, Target
from mlinverse.methods.curvature import Curvature

_ATTEMPTS = 10
_OUTLIER = 1e4
# Directions whose Jacobian has a smaller norm than this leave the prior's curvature as it is.
_UNINFORMED = 0.1


@dataclass(frozen=True)
class Linearisation:
    """`G(z + d) ~ G(z) + slopes.T @ basis @ d`.

    Attributes:
        point: Where it holds.
        slopes: The derivative of `G` along each direction of the basis, as rows.
        basis: Orthonormal directions as rows, or `None` for the coordinate axes.
    """

    point: Point
    slopes: Array
    basis: Array | None = None

    def push(self, move: Array) -> Array:
        """Apply the Jacobian."""
        return (move if self.basis is None else move @ self.basis.T) @ self.slopes

    def pull(self, weights: Array) -> Array:
        """Apply its transpose."""
        inside = weights @ self.slopes.T
        return inside if self.basis is None else inside @ self.basis

    @property
    def gradient(self) -> Array:
        """The misfit's gradient: the adjoint's if there is one."""
        exact = self.point.gradient
        return self.pull(self.point.residual) if exact is None else exact

    @cached_property
    def curvature(self) -> Curvature:
        inside = Curvature.of(self.slopes.T)
        if self.basis is None:
            return inside
        return Curvature(inside.vectors @ self.basis, inside.values)


def by_adjoint(target: Target, point: Point) -> Linearisation:
    """Return the exact Jacobian, for one adjoint solve per datum."""
    return Linearisation(point, target.pullback(point.z, np.eye(target.data_size)).T)


def by_ensemble(
    target: Target,
    point: Point,
    basis: Array | None,
    particles: int,
    shape: Curvature,
    accuracy: float,
    rng: Generator,
) -> Linearisation:
    """Regress `G` on an ensemble around `point` that spans `basis`.

    The ensemble is a shrunken copy of the posterior whose Hessian is `shape`. A wide one would
    average the slope of a nonlinear `G`, so its spread is set by the `accuracy` wanted of the
    minimiser. Mirrored pairs cancel that error to first order. They are used when there are
    particles to spare, or when unpaired ones would have to be so close that rounding shows.
    """
    rank = target.size if basis is None else len(basis)
    paired = particles >= 2 * rank or accuracy < 1e-2
    count = max(rank, particles // 2 if paired else particles)
    spread = min(accuracy, 1.0) / np.sqrt(rank)
    spread = 1.0 if target.is_affine else 0.2 * np.sqrt(spread) if paired else 0.1 * spread

    informed = shape.vectors if basis is None else shape.vectors @ basis.T
    values, axes = np.linalg.eigh((informed.T * shape.values) @ informed)
    lengths = spread * np.sqrt(count / rank / (1 + np.maximum(values, 0.0)))
    frame = np.linalg.qr(rng.standard_normal((count, rank)))[0]
    offsets = (frame * lengths) @ axes.T
    changes = differences(target, point, offsets if basis is None else offsets @ basis, paired)
    return Linearisation(point, ((axes / lengths) @ frame.T) @ changes, basis)


def differences(target: Target, point: Point, offsets: Array, paired: bool) -> Array:
    """Return `J @ offset` for each row. A particle that fails is put elsewhere on its line."""
    changes = np.empty((len(offsets), target.data_size))
    missing = np.arange(len(offsets))
    for attempt in range(_ATTEMPTS):
        scale = (-0.8) ** attempt
        moves = scale * offsets[missing]
        if paired:
            ahead, behind = np.split(target.residuals(point.z + np.vstack([moves, -moves])), 2)
            changes[missing] = (ahead - behind) / (2 * scale)
        else:
            changes[missing] = (target.residuals(point.z + moves) - point.residual) / scale
        sizes = np.sqrt(np.einsum("ij,ij->i", changes, changes))
        survivors = sizes[np.isfinite(sizes)]
        typical = 1 + np.median(survivors) if len(survivors) else 0.0
        missing = np.flatnonzero(~(sizes < _OUTLIER * typical))
        if not len(missing):
            return changes
    target.give_up(f"Too few particles survive: {len(missing)} failed {_ATTEMPTS} times in a row")


def informed_directions(
    target: Target, point: Point, block: int, limit: int, rng: Generator
) -> Array:
    """Return a basis for the directions that the data inform, found by the adjoint.

    This is a randomised range finder for `J^T`: `block` directions at a time, until what is left
    over does not matter or there are `limit` of them.
    """
    basis = np.empty((0, target.size))
    limit = min(limit, target.size, target.data_size)
    while len(basis) < limit:
        weights = rng.standard_normal((min(block, limit - len(basis)), target.data_size))
        found = target.pullback(point.z, weights)
        leftover = found - (found @ basis.T) @ basis
        if len(basis) and np.linalg.norm(leftover) < _UNINFORMED * np.sqrt(len(found)):
            break
        basis = orthonormal(np.vstack([basis, found]))
    return basis


def orthonormal(rows: Array) -> Array:
    """Return as many orthonormal rows, whose span holds `rows`. Overwrites `rows`."""
    return scipy.linalg.qr(rows.T, mode="economic", overwrite_a=True, check_finite=False)[0].T
