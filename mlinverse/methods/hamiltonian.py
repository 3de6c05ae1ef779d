"""Metropolis-adjusted moves: each half of the ensemble is preconditioned by the other."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from mlinverse.arrays import Array
from mlinverse.methods.base import Target
from mlinverse.methods.ensemble import Ensemble, Forces, excess_at, forces_at, preconditioner

# In the posterior's own scale, a Gaussian forgets its start after a quarter period, pi / 2.
_DURATION = 2.0
_MAX_LEAPS = 32
_MAX_STEP = 1.0
_ACCEPTANCE = 0.75
_DIVERGED = 1e3


def advance(state: Ensemble, target: Target, tol: float, rng: Generator) -> Ensemble:
    """Propose by leapfrog steps on the target, and accept in two stages.

    The first test is Metropolis's on the target. Only moves that pass it are evaluated on
    `target.exact`, and the second test corrects for the difference (delayed acceptance).
    """
    particles, excess = state.particles.copy(), state.excess.copy()
    potential, gradient = state.forces.potential.copy(), state.forces.gradient.copy()
    chances, moved = np.empty(len(particles)), 0
    halves = np.array_split(rng.permutation(len(particles)), 2)
    for half, other in (halves, halves[::-1]):
        factor = np.linalg.cholesky(preconditioner(state.reference, particles[other])[0])
        start = Forces(potential[half], gradient[half])
        ends, forces, gains = _leapfrog(particles[half], start, factor, state, target, rng)
        chances[half] = np.exp(np.minimum(gains, 0.0))
        first, second = np.log(rng.uniform(size=(2, len(half))))

        passed = np.flatnonzero(first < gains)
        at_ends = Forces(forces.potential[passed], forces.gradient[passed])
        new_excess = excess_at(ends[passed], at_ends, target)
        confirmed = second[passed] < excess[half[passed]] - new_excess
        source, taken = passed[confirmed], half[passed[confirmed]]
        particles[taken], excess[taken] = ends[source], new_excess[confirmed]
        potential[taken], gradient[taken] = forces.potential[source], forces.gradient[source]
        moved += len(taken)

    step = state.step
    if state.window:  # a failed evaluation says nothing of the step, unless all fail
        chance = np.nanmean(chances) if np.isfinite(chances).any() else 0.0
        step = min(step * np.exp(chance - _ACCEPTANCE), _MAX_STEP)
    return replace(
        state,
        particles=particles,
        forces=Forces(potential, gradient),
        excess=excess,
        step=step,
        time=state.time + 1,
        stalls=0 if moved else state.stalls + 1,
        draws=state.draws.added(particles, moved / len(particles)),
    )


def _leapfrog(
    z: Array, start: Forces, factor: Array, state: Ensemble, target: Target, rng: Generator
) -> tuple[Array, Forces, Array]:
    """Return the ends of the paths, the forces there, and the fall in energy along each."""
    # Uneven steps avoid resonance, and let a particle leave a region that is stiffer than most.
    steps = state.step * rng.uniform(0.4, 1.2, size=(len(z), 1))
    momenta = rng.standard_normal(z.shape)
    energy = start.potential + np.square(momenta).sum(axis=1) / 2
    z, potential, gradient = z.copy(), start.potential.copy(), start.gradient.copy()
    going = np.arange(len(z))
    for _ in range(min(int(np.ceil(_DURATION / state.step)), _MAX_LEAPS)):
        momenta[going] -= steps[going] / 2 * gradient[going] @ factor
        z[going] += steps[going] * momenta[going] @ factor.T
        forces = forces_at(z[going], target, state.slopes)
        potential[going], gradient[going] = forces.potential, forces.gradient
        momenta[going] -= steps[going] / 2 * gradient[going] @ factor
        going = going[potential[going] < energy[going] + _DIVERGED]
        if not len(going):
            break
    return z, Forces(potential, gradient), energy - potential - np.square(momenta).sum(axis=1) / 2
