"""Gradient descent, plain and accelerated. On a noisy gradient they are SGD and ASGD."""

from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.random import Generator
from scipy.linalg import eigh_tridiagonal

from mlinverse.arrays import Array, positive_number
from mlinverse.methods.base import GradientTarget, Method, State

_LANCZOS_STEPS = 20
_MARGIN = 1.05


@dataclass(frozen=True, kw_only=True)
class Slope(State):
    """The state of a gradient method.

    Attributes:
        smoothness: The upper bound `L` on the curvature.
        convexity: The lower bound `mu`, or NaN if the step does not need it.
        lead: The accelerated method's second sequence, the paper's `z`.
        last: The last point whose gradient was taken on this target, and that gradient.
    """

    smoothness: float
    convexity: float
    lead: Array
    last: tuple[Array, Array] | None = None

    def restarted(self, z: Array) -> Self:
        lead = self.lead if np.array_equal(z, self.z) else z
        return replace(super().restarted(z), lead=lead, last=None)


class GradientMethod(Method[Slope]):
    """What the two methods share: bounds on the curvature, and the error that they imply."""

    _accelerated = False

    def __init__(self, smoothness: float | None, convexity: float | None) -> None:
        self._smoothness = smoothness
        self._convexity = convexity

    def start(self, target: GradientTarget, tol: float, rng: Generator) -> Slope:
        z = target.origin
        smoothness = self._smoothness and self._smoothness / target.step_unit
        convexity = self._convexity / target.step_unit if self._convexity else target.convexity
        if smoothness is None or (convexity is None and self._accelerated):
            lowest, highest = curvature_bounds(target, z, rng)
            smoothness, convexity = smoothness or highest, convexity or lowest
        return Slope(z=z, lead=z, smoothness=smoothness, convexity=convexity or np.nan)

    def retarget(self, state: Slope, target: GradientTarget, tol: float, rng: Generator) -> Slope:
        # Two costs of one objective share its curvature, but a finer mesh can show more of it.
        if self._smoothness is None and target.convexity is not None:
            state = replace(state, smoothness=curvature_bounds(target, state.z, rng)[1])
        return state.restarted(state.z)

    def steps_to_halve(self, state: Slope) -> int:
        condition = state.smoothness / state.convexity
        return int(np.ceil(2 * np.sqrt(condition) if self._accelerated else condition))

    def _observe(
        self, state: Slope, target: GradientTarget, at: Array, rng: Generator
    ) -> tuple[Slope, Array]:
        """Take the gradient, bound the error by it, and keep `L` above the curvature met."""
        gradient, misfit = target.gradient(at, rng)
        smoothness = state.smoothness
        # On a noisy gradient, a secant would measure the noise.
        if self._smoothness is None and target.convexity is not None and state.last is not None:
            move, turn = (
                np.linalg.norm(at - state.last[0]),
                np.linalg.norm(gradient - state.last[1]),
            )
            if move > 1e-8 * (1 + np.linalg.norm(at)):
                smoothness = max(0.99 * smoothness, _MARGIN * turn / move, state.convexity)
        error = distance_bound(float(np.linalg.norm(gradient)), state.convexity)
        state = replace(state, misfit=misfit, error=error, smoothness=smoothness)
        return replace(state, last=(at, gradient)), gradient


class GradientDescent(GradientMethod):
    """`x <- x - step * gradient`.

    On an `InverseProblem` the gradient is taken in the prior's inner product, which for an
    `L2Field` is that of L2.

    Args:
        step: By default `1 / L`, with the largest curvature `L` measured.
    """

    def __init__(self, step: float | None = None) -> None:
        super().__init__(None if step is None else 1 / positive_number("step", step), None)

    def step(self, state: Slope, target: GradientTarget, tol: float, rng: Generator) -> Slope:
        state, gradient = self._observe(state, target, state.z, rng)
        return replace(state, z=state.z - gradient / state.smoothness)


class AcceleratedGradientDescent(GradientMethod):
    """Nesterov's method for a strongly convex objective, with `tau = sqrt(mu / L)`:

        x = (y + tau z) / (1 + tau),  y <- x - g(x) / L,  z <- z + tau (x - z) - tau g(x) / mu.

    Args:
        smoothness: The upper bound `L` on the curvature; by default measured.
        convexity: The lower bound `mu`; by default the prior's, or measured.
    """

    _accelerated = True

    def __init__(self, *, smoothness: float | None = None, convexity: float | None = None) -> None:
        super().__init__(
            None if smoothness is None else positive_number("smoothness", smoothness),
            None if convexity is None else positive_number("convexity", convexity),
        )
        if smoothness and convexity and convexity > smoothness:
            raise ValueError("convexity is the lower bound, and cannot be above smoothness.")

    def step(self, state: Slope, target: GradientTarget, tol: float, rng: Generator) -> Slope:
        tau = np.sqrt(state.convexity / state.smoothness)
        x = (state.z + tau * state.lead) / (1 + tau)
        state, gradient = self._observe(state, target, x, rng)
        lead = state.lead + tau * (x - state.lead) - tau * gradient / state.convexity
        return replace(state, z=x - gradient / state.smoothness, lead=lead)


def distance_bound(gradient_norm: float, convexity: float) -> float:
    """Bound the distance to the minimiser, both the plain one and that in the Hessian's norm."""
    return gradient_norm / min(convexity, np.sqrt(convexity))


def curvature_bounds(target: GradientTarget, z: Array, rng: Generator) -> tuple[float, float]:
    """Return bounds on the Hessian at `z`, by Lanczos on differences of the gradient.

    Every gradient gets the same random numbers, so that their noise cancels.
    """
    basis = [rng.standard_normal(target.size)]
    basis[0] /= np.linalg.norm(basis[0])
    reach = 1e-4 * (np.linalg.norm(z) or 1.0)
    centre = target.gradient(z, deepcopy(rng))[0]
    diagonal, below = [], []
    for _ in range(min(target.size, _LANCZOS_STEPS if target.convexity else 5 * _LANCZOS_STEPS)):
        image = (target.gradient(z + reach * basis[-1], deepcopy(rng))[0] - centre) / reach
        diagonal.append(basis[-1] @ image)
        for _ in range(2):
            image -= (np.array(basis) @ image) @ np.array(basis)
        below.append(np.linalg.norm(image))
        if below[-1] <= 1e-6 * np.abs(diagonal).max():
            break
        basis.append(image / below[-1])
    ritz = eigh_tridiagonal(np.array(diagonal), np.array(below[:-1]), eigvals_only=True)
    highest = _MARGIN * max(np.abs(ritz).max(), target.convexity or 0.0)
    if not highest:
        raise ValueError("The objective has no curvature at x0. Give the step, or another x0.")
    return max(ritz[0] / _MARGIN, 1e-6 * highest), highest
