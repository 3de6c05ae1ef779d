"""Ensemble Kalman inversion, plain and Tikhonov-regularised."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.random import Generator

from mlinverse.arrays import Array, whole_number
from mlinverse.methods import kalman_flows
from mlinverse.methods.base import Method, Point, Target
from mlinverse.methods.descent import Descent, coast, excess_misfit, fit_to_noise, minimise
from mlinverse.methods.dynamics import Dynamics
from mlinverse.methods.linearisation import (
    Linearisation,
    by_ensemble,
    informed_directions,
    orthonormal,
)

# A small ensemble is redrawn in fresh directions up to this often in one step...
_REDRAWS = 10
# ...and the few directions that any step can afford do not depend on the ensemble's size.
_AFFORDABLE = 256
# An ensemble that cannot span the space takes in fresh directions for this many steps.
_EXPLORING_STEPS = 10
_FLOWS = {"plain": kalman_flows.plain, "inflated": kalman_flows.inflated}


@dataclass(frozen=True, kw_only=True)
class Cloud(Descent):
    """The state of the paper's dynamics, which carry their particles from step to step."""

    particles: Array


class _KalmanInversion(Method[Descent]):
    def __init__(
        self,
        particles: int,
        *,
        dynamics: str = "adaptive",
        step: float | None = None,
        interval: float | None = None,
    ) -> None:
        self.particles = whole_number("particles", particles, least=2)
        self._dynamics = Dynamics(dynamics, step, interval, _FLOWS, default_step=0.1)

    @property
    def arguments(self) -> dict[str, Any]:
        return {"particles": self.particles, **self._dynamics.arguments}

    @property
    def needs_schedule(self) -> bool:
        return self._dynamics.is_printed

    def footprint(self, size: int, data_size: int) -> float:
        return (10.0 if self.needs_schedule else 4.0) * self.particles * (size + data_size)

    def start(self, target: Target, tol: float, rng: Generator) -> Descent:
        state = Descent.at_prior_mean(target)
        if not self._dynamics.is_printed:
            return state
        return Cloud(**vars(state), particles=rng.standard_normal((self.particles, target.size)))

    def step(self, state: Descent, target: Target, tol: float, rng: Generator) -> Descent:
        if not isinstance(state, Cloud):
            return self.adapt(state, target, tol, rng)
        flow, time = _FLOWS[self._dynamics.name], self._dynamics
        cloud = flow(state.particles, target, time.step, self.regularised, rng, time.substeps)
        mean = target.at(cloud.mean(axis=0))
        return replace(state.at(mean), error=np.inf, particles=cloud)

    def assess(self, state: Descent, target: Target, tol: float, rng: Generator) -> Descent:
        return replace(self.adapt(state, target, tol, rng), z=state.z, misfit=state.misfit)

    @abstractmethod
    def adapt(self, state: Descent, target: Target, tol: float, rng: Generator) -> Descent:
        """Inflate a fresh ensemble around the mean, and move the mean by its Kalman update."""

    def _linearise(
        self, state: Descent, target: Target, point: Point, tol: float, rng: Generator
    ) -> Linearisation:
        basis = self._directions(state, target, point, rng)
        shape, accuracy, blur = state.curvature, state.accuracy(target, tol), state.blur(point)
        return by_ensemble(target, point, basis, self.particles, shape, accuracy, rng, blur)

    def _is_confined(self, target: Target) -> bool:
        reach = max(_REDRAWS * self.particles, _AFFORDABLE)
        return not target.has_adjoint and target.size > reach

    def _directions(
        self, state: Descent, target: Target, point: Point, rng: Generator
    ) -> Array | None:
        """Return the directions to inflate in, or `None` for all."""
        if target.has_adjoint and target.size > self.particles:
            limit = max(self.particles, _AFFORDABLE)
            return informed_directions(target, point, self.particles, limit, rng)
        if not self._is_confined(target):
            return None
        if state.steps >= _EXPLORING_STEPS:
            return _spanning(state.curvature.directions(self.particles - 1), point.z)
        kept = state.curvature.directions(self.particles // 2)
        fresh = rng.standard_normal((max(self.particles - len(kept) - 1, 1), target.size))
        return _spanning(orthonormal(np.vstack([kept, fresh])), point.z)


def _spanning(basis: Array, z: Array) -> Array:
    """Extend `basis` to hold `z`, unless all that it lacks of `z` may be rounding."""
    rest = z - (basis @ z) @ basis
    length = np.linalg.norm(rest)
    return np.vstack([basis, rest / length]) if length > 1e-4 * np.linalg.norm(z) else basis


class TEKI(_KalmanInversion):
    """Tikhonov-regularised ensemble Kalman inversion: finds the minimiser, with no adjoint.

    Args:
        particles: The size of the ensemble. With more particles than unknowns, the result has
            the Laplace approximation in `std` and `samples`.
        dynamics: `"adaptive"` re-inflates the ensemble at each step and chooses the step.
            `"plain"` is the paper's Algorithm 1 and `"inflated"` its inflated dynamics.
            These two need a `schedule`.
        step: Their time step, by default 0.1.
        interval: Their time per iteration, by default one step.
    """

    def gives_laplace(self, size: int) -> bool:
        return self.particles > size

    def adapt(self, state: Descent, target: Target, tol: float, rng: Generator) -> Descent:
        state = state.with_gradient(target)
        if (coasted := coast(state, target)) is not None:
            return coasted
        linear = self._linearise(state, target, state.point_on(target), tol, rng)
        return replace(minimise(state, target, linear), confined=self._is_confined(target))


class EKI(_KalmanInversion):
    """Ensemble Kalman inversion: stops when the data are fitted to their noise.

    The prior only shapes the steps. The arguments are those of `TEKI`.
    """

    regularised = False

    def adapt(self, state: Descent, target: Target, tol: float, rng: Generator) -> Descent:
        point = state.point_on(target)
        if not excess_misfit(point):
            return replace(state.at(point), error=0.0)
        linear = self._linearise(state, target, point, tol, rng)
        return replace(fit_to_noise(state, target, linear), confined=self._is_confined(target))
