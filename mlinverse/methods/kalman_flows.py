"""One time step of the paper's two Kalman dynamics, for `dv = -C H^T H(v) dt + C H^T dW`.

`H(v)` is the residual `G(v)`, with `v` itself appended in the regularised case.
"""

import numpy as np
from numpy.random import Generator

from mlinverse.arrays import Array
from mlinverse.methods.base import Target
from mlinverse.methods.descent import Descent
from mlinverse.methods.newton import linearise

# One particle with a residual this many times the others' would set the update for them all.
_OUTLIER = 1e4


def plain(cloud: Array, target: Target, step: float, regularised: bool, rng: Generator) -> Array:
    """Algorithm 1: `v <- v + C^vH (C^HH + I / h)^-1 (xi / sqrt(h) - H(v))`."""
    cloud, outputs = _evaluate(cloud, target, rng)
    if regularised:
        outputs = np.hstack([outputs, cloud])
    innovations = rng.standard_normal(outputs.shape) / np.sqrt(step) - outputs
    left, singular, right = np.linalg.svd(_anomalies(outputs), full_matrices=False)
    gain = singular / (singular**2 + 1 / step)
    return cloud + ((innovations @ right.T) * gain) @ (left.T @ _anomalies(cloud))


def inflated(cloud: Array, target: Target, step: float, regularised: bool, rng: Generator) -> Array:
    """The drift's `C` becomes `P = C + I`, and the step is linearly implicit:

    (P^-1 + h H^T H) dv = -h H^T H(v) + sqrt(h) P^-1 C H^T xi.
    """
    cloud, residuals = _evaluate(cloud, target, rng)
    linear = linearise(Descent.near(cloud.mean(axis=0), target), target, 0.1, rng)
    gradients = linear.pull(residuals) + regularised * cloud
    noise = linear.pull(rng.standard_normal(residuals.shape))
    noise += regularised * rng.standard_normal(cloud.shape)

    # P^-1 C = axes.T @ diag(shares) @ axes, and P^-1 is the identity less that.
    _, singular, axes = np.linalg.svd(_anomalies(cloud), full_matrices=False)
    shares = singular**2 / (1 + singular**2)
    force = -step * gradients + np.sqrt(step) * ((noise @ axes.T) * shares) @ axes

    # Woodbury's identity, around the part that the curvature inverts.
    def solve(rows: Array) -> Array:
        return linear.curvature.power(rows, -1, shift=1 / step + regularised) / step

    update = np.sqrt(shares)[:, None] * axes
    solved = solve(update)
    capacitance = np.eye(len(update)) - solved @ update.T
    return cloud + solve(force) + force @ solved.T @ np.linalg.solve(capacitance, solved)


def _anomalies(rows: Array) -> Array:
    """Return `A` with `A.T @ A` the ensemble's covariance."""
    return (rows - rows.mean(axis=0)) / np.sqrt(len(rows))


def _evaluate(cloud: Array, target: Target, rng: Generator) -> tuple[Array, Array]:
    """Return the cloud and its residuals, with each failed particle replaced by a survivor."""
    residuals = target.residuals(cloud)
    sizes = np.where(np.isnan(residuals[:, 0]), np.inf, np.abs(residuals).max(axis=1))
    alive = sizes < _OUTLIER * (1 + np.quantile(sizes, 0.25, method="lower"))
    if alive.sum() < max(2, len(cloud) / 4):
        target.give_up(f"Too few particles survive: {alive.sum()} of {len(cloud)}")
    source = np.where(alive, np.arange(len(cloud)), rng.choice(np.flatnonzero(alive), len(cloud)))
    return cloud[source], residuals[source]
