"""The interacting Langevin sampler: its start, its burn-in and its measure of error."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from mlinverse.arrays import Array, whole_number
from mlinverse.methods import aldi, hamiltonian
from mlinverse.methods.base import Method, State, Target, check_dynamics, substeps
from mlinverse.methods.curvature import Curvature
from mlinverse.methods.descent import Descent
from mlinverse.methods.draws import (
    MAX_RHAT,
    MAX_VALUES,
    MIN_DRAWS,
    Chains,
    Draws,
    diagnose,
    monte_carlo_error,
)
from mlinverse.methods.ensemble import Ensemble, Forces, covariance, excess_at, forces_at
from mlinverse.methods.linearisation import by_ensemble
from mlinverse.methods.modes import find_modes, scatter

_FIRST_WINDOW = 8.0
_LAST_WINDOW = 64.0
_BURNT_IN_RHAT = 1.2
_FIRST_STEP = 0.3
_MAX_STALLS = 50
_ATTEMPTS = 10


class Langevin(Method[Chains]):
    """Samples the posterior with an ensemble whose covariance preconditions each particle.

    Args:
        particles: The size of the ensemble: at least two more than there are unknowns.
        adjust: Add a Metropolis test on the finest level, which makes the sampler exact.
        dynamics: `"adaptive"` has the finite-ensemble correction and chooses its step.
            `"plain"` is the paper's Algorithm 2, and needs a `schedule`.
        step: Its time step, by default 0.001.
        interval: Its time per iteration, by default one step.
    """

    def __init__(
        self,
        particles: int,
        adjust: bool = False,
        *,
        dynamics: str = "adaptive",
        step: float | None = None,
        interval: float | None = None,
    ) -> None:
        check_dynamics(dynamics, ("adaptive", "plain"), step, interval)
        if adjust and dynamics == "plain":
            raise ValueError("Algorithm 2 has no Metropolis test: drop adjust or dynamics.")
        self.particles = whole_number("particles", particles, least=2)
        self.adjust = bool(adjust)
        self._dynamics = dynamics
        self._step = step or 0.001
        self._substeps = substeps(self._step, interval)

    @property
    def needs_schedule(self) -> bool:
        return self._dynamics == "plain"

    def footprint(self, size: int, data_size: int) -> float:
        if self.particles < size + 2:
            raise ValueError(
                f"Langevin has too few particles: {size} unknowns need at least {size + 2}, but "
                f"there are {self.particles}. Use particles={2 * size + 2}, or fewer unknowns "
                "(Matern takes modes=), or GaussNewton for a Laplace approximation."
            )
        draws = max(MAX_VALUES, MIN_DRAWS * self.particles * size)
        return 10.0 * self.particles * (size + data_size) + 4.0 * draws

    def start(self, target: Target, tol: float, rng: Generator) -> Chains:
        if self._dynamics == "plain":
            particles = rng.standard_normal((self.particles, target.size))
            return Chains(z=particles.mean(axis=0), particles=particles)
        return self.retarget(Descent.at_prior_mean(target), target, tol, rng)

    def retarget(self, state: State, target: Target, tol: float, rng: Generator) -> Chains:
        """Start a burn-in. Two levels' posteriors can lie too far apart for particles to walk."""
        if self._dynamics == "plain":
            assert isinstance(state, Chains)
            return replace(state, draws=Draws())
        modes, masses = find_modes(state.z, target, rng)
        particles = scatter(modes, masses, self.particles, target, rng)
        mode = modes[0]
        slopes = self._slopes(mode.z, mode.curvature, target, rng)
        particles, forces, excess = _settle(particles, mode.z, slopes, target)
        return Ensemble(
            z=mode.z,
            misfit=mode.misfit,
            particles=particles,
            forces=forces,
            excess=excess,
            noise=np.zeros_like(particles),
            reference=mode.curvature.power(np.eye(target.size), -1),
            slopes=slopes,
            step=_FIRST_STEP,
            window=_FIRST_WINDOW,
        )

    def step(self, state: Chains, target: Target, tol: float, rng: Generator) -> Chains:
        if not isinstance(state, Ensemble):
            return self._printed_step(state, target, rng)
        state = (hamiltonian if self.adjust else aldi).advance(state, target, tol, rng)
        if state.stalls >= _MAX_STALLS:
            target.give_up(f"Too few particles survive: none has moved for {_MAX_STALLS} steps")
        misfits = 2 * state.forces.potential - np.square(state.particles).sum(axis=1)
        misfit = np.sqrt(max(misfits.mean(), 0.0) / target.data_size)
        state = replace(state, z=state.particles.mean(axis=0), misfit=misfit)
        if state.window:
            return _next_window(state) if state.time >= state.window else state
        return _measured(state, tol) if state.draws.seen >= state.due else state

    def _printed_step(self, state: Chains, target: Target, rng: Generator) -> Chains:
        particles = state.particles
        for _ in range(self._substeps):
            particles, misfit = aldi.printed(particles, target, self._step, rng)
        return Chains(
            z=particles.mean(axis=0),
            misfit=np.sqrt(2 * misfit / target.data_size),
            particles=particles,
            draws=state.draws.added(particles, accepted=1.0),
        )

    def _slopes(self, z: Array, shape: Curvature, target: Target, rng: Generator) -> Array | None:
        if target.has_adjoint:
            return None
        return by_ensemble(target, target.at(z), None, self.particles, shape, 1.0, rng).slopes


def _settle(
    particles: Array, mode: Array, slopes: Array | None, target: Target
) -> tuple[Array, Forces, Array]:
    """Evaluate the first particles, and move those that fail towards the mode."""
    count, size = particles.shape
    particles, failed = particles.copy(), np.arange(count)
    potential, gradient, excess = np.empty(count), np.empty((count, size)), np.empty(count)
    for _ in range(_ATTEMPTS):
        forces = forces_at(particles[failed], target, slopes)
        potential[failed], gradient[failed] = forces.potential, forces.gradient
        excess[failed] = excess_at(particles[failed], forces, target)
        failed = np.flatnonzero(np.isnan(potential + excess))
        if not len(failed):
            return particles, Forces(potential, gradient), excess
        particles[failed] = (particles[failed] + mode) / 2
    target.give_up(f"Too few particles survive: {len(failed)} failed {_ATTEMPTS} times in a row")


def _next_window(state: Ensemble) -> Ensemble:
    """Learn the covariance from a window of burn-in, and end burn-in if the chains agree."""
    chains = state.draws.chains
    count, _, size = chains.shape
    independent = count * state.window / 3
    trust = independent / (independent + 5 * size)
    reference = (1 - trust) * state.reference + trust * covariance(chains.reshape(-1, size))
    rhat = diagnose(chains, state.draws.acceptance_rate).rhat.max()
    # The first window is never the last: the step has yet to be tuned to the new covariance.
    done = state.window >= _LAST_WINDOW or (state.window > _FIRST_WINDOW and rhat < _BURNT_IN_RHAT)
    return replace(
        state,
        reference=state.reference if done else reference,
        window=0.0 if done else 2 * state.window,
        time=0.0,
        draws=Draws(),
        due=state.draws.seen,
    )


def _measured(state: Ensemble, tol: float) -> Ensemble:
    """Measure the error, and predict how many draws it will take to meet `tol`."""
    chains = state.draws.chains
    diagnostics = diagnose(chains, state.draws.acceptance_rate)
    error, rhat = monte_carlo_error(chains, diagnostics), diagnostics.rhat.max()
    shortfall = max((error / tol) ** 2, (rhat - 1) / (MAX_RHAT - 1))
    due = int(np.ceil(state.draws.seen * np.clip(1.1 * shortfall, 1.15, 2.0)))
    return replace(state, error=np.hypot(error, state.draws.step_bias), rhat=rhat, due=due)
