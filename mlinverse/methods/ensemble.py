"""A sampler's particles, the forces on them, and the covariance that preconditions them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from mlinverse.arrays import Array
from mlinverse.methods.base import Target
from mlinverse.methods.draws import Chains, Draws

# With this many particles per unknown, the ensemble's covariance counts as much as the reference.
_EVEN_WEIGHT = 8
# Up to this many unknowns, a particle without an adjoint can afford differences of its own.
_FEW = 4
_PROBE = 1e-2
_LOST_KEPT = 8


@dataclass(frozen=True)
class Forces:
    """The objective and its gradient at each particle; NaN where the model failed."""

    potential: Array
    gradient: Array

    def __getitem__(self, rows: NDArray) -> "Forces":
        return Forces(self.potential[rows], self.gradient[rows])

    def updated(self, rows: NDArray, new: "Forces") -> "Forces":
        return Forces(
            with_rows(self.potential, rows, new.potential),
            with_rows(self.gradient, rows, new.gradient),
        )


@dataclass(frozen=True, kw_only=True)
class Ensemble(Chains):
    """The state of the default sampler.

    Attributes:
        forces: At the particles, on the target.
        excess: The exact target's objective at the particles less the target's; infinite until
            it is known.
        noise: The last step's random kicks.
        modes: The posterior's modes, as rows, the heaviest first.
        minor_modes: Those with too little mass to be given particles.
        scale: A factor of the reference covariance `scale.T @ scale`, which burn-in learns.
        slopes: The transposed Jacobian by ensemble differences, if the particles share one.
        tested: Whether moves must pass a Metropolis test on the target.
        step: The step size.
        leaps: The most gradient steps in one proposal.
        window: The length in time of the current window of burn-in, and 0 after the last.
        time: The time spent in that window.
        moments: The covariances of the particles and of their gradients, in the coordinates that
            `scale` whitens, summed over that window.
        lost: The last few points at which the target failed.
        stalls: The number of steps in a row in which no particle moved.
    """

    forces: Forces
    excess: Array
    noise: Array
    modes: Array
    minor_modes: Array
    lost: Array
    scale: Array
    slopes: Array | None
    tested: bool
    step: float
    leaps: float
    window: float
    time: float = 0.0
    moments: Array | None = None
    stalls: int = 0

    @property
    def posterior_draws(self) -> Draws:
        # Leaving out a share, not a number, also covers what burn-in missed of a slow transient.
        return Draws() if self.window else self.draws.after(1 / 8)

    @property
    def offsets(self) -> Array:
        """Each particle less its nearest mode, since the gap between modes is no scale."""
        if len(self.modes) == 1:
            return self.particles - self.modes
        distances = cdist(whiten(self.particles, self.scale), whiten(self.modes, self.scale))
        return self.particles - self.modes[distances.argmin(axis=1)]

    def lost_after(self, points: Array, forces: Forces) -> Array:
        """Return `lost` as it is once `points` have been evaluated."""
        return np.vstack([self.lost, points[np.isnan(forces.potential)]])[-_LOST_KEPT:]


def shares_slopes(target: Target) -> bool:
    """Say whether one Jacobian has to serve all particles."""
    return not target.has_adjoint and (target.is_affine or target.size > _FEW)


def forces_at(z: Array, target: Target, scale: Array, slopes: Array | None) -> Forces:
    """Evaluate the particles `z`. See `Ensemble` for the arguments."""
    if target.has_adjoint:
        misfits, gradients = target.misfits(z)
    else:
        residuals = target.residuals(z)
        misfits = dots(residuals, residuals) / 2
        if slopes is None:
            gradients = _differenced(z, residuals, target, _PROBE * scale)
        else:
            gradients = residuals @ slopes.T
    failed = np.isnan(gradients).any(axis=1)
    return Forces(np.where(failed, np.nan, misfits + dots(z, z) / 2), gradients + z)


def _differenced(z: Array, residuals: Array, target: Target, offsets: Array) -> Array:
    """Return `J^T G` at each particle. A difference that fails is tried on the other side."""
    along = np.full(z.shape, np.nan)
    for side in (1.0, -1.0):
        rows, axes = np.nonzero(np.isnan(along) & np.isfinite(residuals[:, :1]))
        if len(rows):
            changes = target.residuals(z[rows] + side * offsets[axes]) - residuals[rows]
            along[rows, axes] = side * dots(changes, residuals[rows])
    return along @ np.linalg.inv(offsets).T


def potentials_at(z: Array, target: Target) -> Array:
    """Return the objective at each row of `z`."""
    residuals = target.residuals(z)
    return (dots(residuals, residuals) + dots(z, z)) / 2


def preconditioner(scale: Array, particles: Array) -> tuple[Array, float]:
    """Return `F` and `w`, where `F.T @ F = (1 - w) reference + w C(particles)`.

    Inflation by the reference keeps a barely large enough ensemble from going flat.
    """
    count, size = particles.shape
    weight = count / (count + _EVEN_WEIGHT * size)
    spread = whiten(particles - particles.mean(axis=0), scale)
    rows = np.vstack([np.sqrt(1 - weight) * np.eye(size), np.sqrt(weight / count) * spread])
    return np.linalg.qr(rows, mode="r") @ scale, weight  # Cholesky could fail from rounding


def whiten(rows: Array, factor: Array) -> Array:
    """Return the `u` for which `u @ factor` gives `rows`."""
    return np.linalg.solve(factor.T, rows.T).T


def covariance(rows: Array) -> Array:
    spread = rows - rows.mean(axis=0)
    return spread.T @ spread / len(rows)


def dots(a: Array, b: Array) -> Array:
    return np.einsum("ij,ij->i", a, b)


def with_rows(values: Array, rows: NDArray, new: Array) -> Array:
    changed = values.copy()
    changed[rows] = new
    return changed
