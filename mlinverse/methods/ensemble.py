"""A sampler's particles, the forces on them, and the covariance that preconditions them."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from mlinverse.arrays import Array
from mlinverse.methods.base import Target
from mlinverse.methods.draws import Chains, Draws

# With this many particles per unknown, the ensemble's covariance counts as much as the reference.
_EVEN_WEIGHT = 8
_PROBE = 1e-2


@dataclass(frozen=True)
class Forces:
    """The objective and its gradient at each particle; NaN where the model failed."""

    potential: Array
    gradient: Array

    def merged(self, taken: NDArray[np.bool_], new: "Forces") -> "Forces":
        """Return `new` for the particles that moved, and these forces for the others."""
        return Forces(
            np.where(taken, new.potential, self.potential),
            np.where(taken[:, None], new.gradient, self.gradient),
        )


@dataclass(frozen=True, kw_only=True)
class Ensemble(Chains):
    """The state of the default sampler.

    Attributes:
        forces: At the particles, on the target.
        excess: The exact target's objective at the particles, less the target's.
        noise: The last step's random kicks.
        reference: The posterior covariance as burn-in found it.
        slopes: For a model without an adjoint, the transposed Jacobian by ensemble differences.
        step: The step size.
        window: The length in time of the current window of burn-in, and 0 after the last.
        time: The time spent in that window.
        stalls: The number of steps in a row in which no particle moved.
        rhat: The largest R-hat when last measured.
        due: The number of draws at which to measure next.
    """

    forces: Forces
    excess: Array
    noise: Array
    reference: Array
    slopes: Array | None
    step: float
    window: float
    time: float = 0.0
    stalls: int = 0
    rhat: float = np.inf
    due: int = 0

    @property
    def posterior_draws(self) -> Draws:
        return Draws() if self.window else self.draws


def forces_at(
    z: Array,
    target: Target,
    slopes: Array | None,
    probe: tuple[Array, Generator] | None = None,
) -> Forces:
    """Evaluate the particles `z`.

    Without an adjoint, all share the ensemble's `slopes`, which would bias a nonlinear posterior.
    Given a `probe` (a covariance factor and a generator), each particle also takes one difference
    in a random direction, which makes its gradient right on average.
    """
    if slopes is None:
        misfits, gradients = target.misfits(z)
    else:
        residuals = target.residuals(z)
        misfits, gradients = np.square(residuals).sum(axis=1) / 2, residuals @ slopes.T
        if probe is not None:
            factor, rng = probe
            normals = rng.standard_normal(z.shape)
            offsets = _PROBE * normals @ factor.T
            unexplained = target.residuals(z + offsets) - residuals - offsets @ slopes
            along = np.nan_to_num((unexplained * residuals).sum(axis=1)) / _PROBE
            gradients += along[:, None] * np.linalg.solve(factor.T, normals.T).T
    return Forces(misfits + np.square(z).sum(axis=1) / 2, gradients + z)


def excess_at(z: Array, forces: Forces, target: Target) -> Array:
    """Return how far the exact objective lies above the target's."""
    if target.exact is None or not len(z):
        return np.zeros(len(z))
    squares = np.square(target.exact.residuals(z)).sum(axis=1) + np.square(z).sum(axis=1)
    return squares / 2 - forces.potential


def preconditioner(reference: Array, particles: Array) -> tuple[Array, float]:
    """Return `(1 - w) reference + w C(particles)`, and `w`.

    Inflation by the reference keeps a barely large enough ensemble from going flat.
    """
    count, size = particles.shape
    weight = count / (count + _EVEN_WEIGHT * size)
    return (1 - weight) * reference + weight * covariance(particles), weight


def covariance(rows: Array) -> Array:
    spread = rows - rows.mean(axis=0)
    return spread.T @ spread / len(rows)
