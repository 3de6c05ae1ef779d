"""Unadjusted steps of the interacting Langevin dynamics."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from mlinverse.arrays import Array
from mlinverse.methods.base import Target, root_mean_square
from mlinverse.methods.ensemble import Ensemble, covariance, forces_at, preconditioner

_MAX_STEP = 0.7
# A move whose energy defect is this large has left the region where the step is stable.
_WILD = 10.0


def advance(state: Ensemble, target: Target, tol: float, rng: Generator) -> Ensemble:
    """Step `dv = -P grad(v) dt + w (n + 1) / M (v - mean) dt + sqrt(2 P) dW`.

    `P` holds the share `w` of the ensemble's covariance, and the second term is the correction
    for a finite ensemble (ALDI). Averaging two successive kicks (Leimkuhler and Matthews) leaves
    a Gaussian's covariance exact at any stable step.
    """
    count, size = state.particles.shape
    step, old = state.step, state.forces
    unkicked = state.particles - np.sqrt(step / 2) * state.noise
    matrix, weight = preconditioner(state.reference, unkicked)
    factor = np.linalg.cholesky(matrix)
    noise = rng.standard_normal((count, size)) @ factor.T
    correction = weight * (size + 1) / count * (unkicked - unkicked.mean(axis=0))
    moves = step * (correction - old.gradient @ matrix) + np.sqrt(step / 2) * (state.noise + noise)
    new = forces_at(state.particles + moves, target, state.slopes, (factor, rng))

    # The trapezoidal rule is exact for a Gaussian, so its defect measures what biases the step.
    defects = new.potential - old.potential - _dots(moves, old.gradient + new.gradient) / 2
    whitened = np.linalg.solve(factor, moves.T).T
    stiffness = step * _dots(moves, new.gradient - old.gradient) / _dots(whitened, whitened)
    alive = np.isfinite(defects)
    taken = (np.abs(defects) < _WILD) & (stiffness < _WILD)
    defect = root_mean_square(np.clip(defects[alive], -_WILD, _WILD)) if alive.any() else _WILD
    strain = max(defect / min(tol * np.sqrt(size), 1.0), stiffness[alive].max(initial=0.0) / 1.5)
    gain = 0.1 if state.window else 1 / (10 + state.draws.seen) ** 0.6 / 3

    particles = state.particles + taken[:, None] * moves
    return replace(
        state,
        particles=particles,
        forces=old.merged(taken, new),
        noise=np.where(taken[:, None], noise, -state.noise),
        step=min(step * np.exp(gain * max(1 - strain**2, -7.0)), _MAX_STEP),
        time=state.time + max(step, 0.02),
        stalls=0 if taken.any() else state.stalls + 1,
        draws=state.draws.added(particles, taken.mean(), defect * np.sqrt(step / size) / 3),
    )


def printed(particles: Array, target: Target, step: float, rng: Generator) -> tuple[Array, float]:
    """Algorithm 2: `v <- v - h C grad(v) + sqrt(2 h C) xi`. Also return the mean misfit."""
    matrix = covariance(particles)
    if target.has_adjoint:
        misfits, gradients = target.misfits(particles)
        drift = (gradients + particles) @ matrix
    else:
        residuals = target.residuals(particles)
        misfits = _dots(residuals, residuals) / 2
        alive = np.isfinite(misfits)
        spread = particles[alive] - particles[alive].sum(axis=0) / max(alive.sum(), 1)
        drift = residuals @ (residuals[alive].T @ spread) / max(alive.sum(), 1) + particles @ matrix
    failed = np.isnan(misfits)
    if failed.mean() > 0.75:
        target.give_up(f"Too few particles survive: {np.sum(~failed)} of {len(particles)}")
    drift[failed] = 0.0
    values, axes = np.linalg.eigh(2 * step * matrix)
    root = (axes * np.sqrt(np.maximum(values, 0.0))) @ axes.T
    moved = particles - step * drift + rng.standard_normal(particles.shape) @ root
    return moved, float(misfits[~failed].mean())


def _dots(a: Array, b: Array) -> Array:
    return np.einsum("ij,ij->i", a, b)
