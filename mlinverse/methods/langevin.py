"""The interacting Langevin sampler: how it starts, and which step it takes."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.random import Generator

from mlinverse.arrays import Array, whole_number
from mlinverse.methods import aldi, burn_in, hamiltonian, langevin_flow
from mlinverse.methods.base import Method, State, Target
from mlinverse.methods.descent import Descent
from mlinverse.methods.draws import MAX_VALUES, MIN_DRAWS, Chains, Draws
from mlinverse.methods.dynamics import Dynamics
from mlinverse.methods.ensemble import Ensemble, Forces, dots, forces_at, shares_slopes
from mlinverse.methods.linearisation import by_ensemble
from mlinverse.methods.modes import descend, find_modes, scatter

_FIRST_STEP = 0.3
# Where unadjusted steps must be shorter than this to be accurate, tested ones are cheaper.
_CREEPING = 0.1
# Two posteriors are alike if the difference of their objectives varies by less than this.
_ALIKE = 1.0
_MAX_STALLS = 50
_ATTEMPTS = 20


class Langevin(Method[Chains]):
    """Samples the posterior with an ensemble whose covariance preconditions each particle.

    Args:
        particles: The size of the ensemble: at least two more than there are unknowns.
        adjust: Add a Metropolis test on the finest level, which makes the sampler exact.
            Without it, the biases of the step and of the coarse level are kept within `tol`.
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
        self._dynamics = Dynamics(dynamics, step, interval, ["plain"], default_step=0.001)
        if adjust and self._dynamics.is_printed:
            raise ValueError("Algorithm 2 has no Metropolis test: drop adjust or dynamics.")
        self.particles = whole_number("particles", particles, least=2)
        self.adjust = bool(adjust)

    @property
    def arguments(self) -> dict[str, Any]:
        return {"particles": self.particles, "adjust": self.adjust, **self._dynamics.arguments}

    @property
    def needs_schedule(self) -> bool:
        return self._dynamics.is_printed

    def check_size(self, size: int) -> None:
        if self.particles < size + 2:
            raise ValueError(
                f"Langevin has too few particles: {size} unknowns need at least {size + 2}, but "
                f"there are {self.particles}. Use particles={2 * size + 2}, or fewer unknowns "
                "(Matern takes modes=), or GaussNewton for a Laplace approximation."
            )

    def footprint(self, size: int, data_size: int) -> float:
        draws = max(MAX_VALUES, MIN_DRAWS * self.particles * size)
        return 10.0 * self.particles * (size + data_size) + 4.0 * draws

    def start(self, target: Target, tol: float, rng: Generator) -> Chains:
        if self._dynamics.is_printed:
            particles = rng.standard_normal((self.particles, target.size))
            return Chains(z=particles.mean(axis=0), particles=particles)
        return self.retarget(Descent.at_prior_mean(target), target, tol, rng)

    def retarget(self, state: State, target: Target, tol: float, rng: Generator) -> Chains:
        """Carry the particles over to a like posterior, and start afresh on any other."""
        if self._dynamics.is_printed:
            assert isinstance(state, Chains)
            return replace(state, draws=Draws())
        if not isinstance(state, Ensemble):
            return self._released(state.z, target, tol, rng)
        mode = descend(state.modes[0], target, [], rng)
        shift, slopes = mode.z - state.modes[0], self._slopes(mode, target, rng)
        particles, forces = _settle(state.particles + shift, mode.z, target, state.scale, slopes)
        if np.std(forces.potential - state.forces.potential) > _ALIKE:
            return self._released(mode.z, target, tol, rng)
        return replace(
            state,
            z=particles.mean(axis=0),
            error=np.inf,
            particles=particles,
            forces=forces,
            excess=np.full(self.particles, np.inf),
            modes=state.modes + shift,
            slopes=slopes,
            draws=Draws(),
        )

    def step(self, state: Chains, target: Target, tol: float, rng: Generator) -> Chains:
        if not isinstance(state, Ensemble):
            return self._printed_step(state, target, rng)
        moved = (hamiltonian if state.tested else aldi).advance(state, target, tol, rng)
        particles = moved.particles
        stalls = state.stalls + 1 if np.array_equal(particles, state.particles) else 0
        if stalls >= _MAX_STALLS:
            target.give_up(f"Too few particles survive: none has moved for {stalls} steps")
        squares = np.mean(2 * moved.forces.potential - dots(particles, particles))
        misfit = np.sqrt(max(squares, 0.0) / target.data_size)
        moved = replace(moved, z=particles.mean(axis=0), misfit=misfit, stalls=stalls)
        if not moved.tested and moved.step < _CREEPING:
            return burn_in.restarted(replace(moved, tested=True, step=_FIRST_STEP))
        return burn_in.learn(moved) if moved.window else moved

    def _released(self, start: Array, target: Target, tol: float, rng: Generator) -> Ensemble:
        """Scatter particles around the modes, to begin a burn-in."""
        modes, masses, minor = find_modes(start, target, tol, rng)
        mode, slopes = modes[0], self._slopes(modes[0], target, rng)
        scale = mode.curvature.power(np.eye(target.size), -0.5)
        particles = scatter(modes, masses, self.particles, target, rng)
        particles, forces = _settle(particles, mode.z, target, scale, slopes)
        # Without a test, no particle changes its mode, and shared slopes bias at any step.
        needs_test = len(modes) > 1 or (slopes is not None and not target.is_affine)
        return Ensemble(
            z=mode.z,
            misfit=mode.misfit,
            particles=particles,
            forces=forces,
            excess=np.full(self.particles, np.inf),
            noise=np.zeros_like(particles),
            modes=np.array([mode.z for mode in modes]),
            minor_modes=minor,
            lost=np.empty((0, target.size)),
            scale=scale,
            slopes=slopes,
            tested=self.adjust or needs_test,
            step=_FIRST_STEP,
            leaps=hamiltonian.MAX_LEAPS,
            window=burn_in.first_window(self.particles),
        )

    def _slopes(self, mode: Descent, target: Target, rng: Generator) -> Array | None:
        if not shares_slopes(target):
            return None
        point = target.at(mode.z)
        return by_ensemble(target, point, None, self.particles, mode.curvature, 1, rng).slopes

    def _printed_step(self, state: Chains, target: Target, rng: Generator) -> Chains:
        particles, misfit = langevin_flow.advance(
            state.particles, target, self._dynamics.step, self._dynamics.substeps, rng
        )
        return Chains(
            z=particles.mean(axis=0),
            misfit=np.sqrt(2 * misfit / target.data_size),
            particles=particles,
            draws=state.draws.added(particles, accepted=1.0),
        )


def _settle(
    particles: Array, mode: Array, target: Target, scale: Array, slopes: Array | None
) -> tuple[Array, Forces]:
    """Evaluate the first particles, and move those that fail towards the mode."""
    forces = forces_at(particles, target, scale, slopes)
    for _ in range(_ATTEMPTS):
        if not (failed := np.isnan(forces.potential)).any():
            return particles, forces
        particles = np.where(failed[:, None], (particles + mode) / 2, particles)
        forces = forces.updated(failed, forces_at(particles[failed], target, scale, slopes))
    target.give_up(f"Too few particles survive: {failed.sum()} failed {_ATTEMPTS} times in a row")
