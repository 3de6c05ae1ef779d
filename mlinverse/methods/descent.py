"""A safeguarded step on a linearised residual, shared by Gauss-Newton and Kalman inversion."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.optimize import brentq

from mlinverse.arrays import Array
from mlinverse.methods.base import Point, State, Target, beside_prior_mean
from mlinverse.methods.curvature import Curvature
from mlinverse.methods.differences import roughness
from mlinverse.methods.linearisation import Linearisation
from mlinverse.methods.secants import SecantPairs

_TRIALS = 20
# So many failed trials in one search are no accident.
_BLOCKED = 3
# A change in the objective below this may be the solver's rounding.
_SLACK = 1e-6
# Over this many posterior standard deviations, a smooth model's third difference is nothing.
_FINE_STEP = 1e-3
# An old Hessian serves while each step cuts the error to this share, and is this well foreseen.
_COASTING = 0.4
# A fit this close to the noise, as a root mean square, is what plain EKI aims its steps at.
_AIM = 0.9


@dataclass(frozen=True, kw_only=True)
class Descent(State):
    """The state of a method that descends on linearisations.

    Attributes:
        curvature: The last Gauss-Newton Hessian.
        radius: How far, in prior standard deviations, a linearisation is trusted.
        secants: What recent steps showed of the curvature that Gauss-Newton leaves out.
        steps: The number of steps taken.
        confined: Whether only some directions could be explored.
        coasts: Whether a step may keep the last Hessian. Its error is then only a guide.
        age: How far the estimate has come since that Hessian, in posterior standard deviations.
        roughness: The noise in the model's values, if it was seen to hold the steps up.
        point: The last point reached on this target, to save evaluating it again.
    """

    curvature: Curvature
    radius: float
    secants: SecantPairs
    steps: int = 0
    confined: bool = False
    coasts: bool = False
    age: float = np.inf
    roughness: float = 0.0
    point: Point | None = None

    @classmethod
    def near(cls, z: Array, target: Target) -> Self:
        radius = np.inf if target.is_affine else np.sqrt(min(target.size, target.data_size))
        return cls(z=z, curvature=Curvature.of_prior(len(z)), radius=radius, secants=SecantPairs())

    @classmethod
    def at_prior_mean(cls, target: Target) -> Self:
        return cls.near(beside_prior_mean(target.size), target)

    def accuracy(self, target: Target, tol: float) -> float:
        """Return how accurate the next linearisation must be, in the unit of `tol`."""
        if target.has_adjoint:  # the gradient is exact, and the slopes only set the rate
            return 1.0
        return min(max(tol, self.error / 30 if np.isfinite(self.error) else 0.0), 1.0)

    def blur(self, point: Point) -> float:
        """Return the error that the model's roughness gives the objective at `point`."""
        return self.roughness * float(np.linalg.norm(point.residual))

    def restarted(self, z: Array) -> Self:
        secants, radius = replace(self.secants, last=None), max(self.radius, 0.1)
        return replace(super().restarted(z), radius=radius, secants=secants, point=None)

    def at(self, point: Point) -> Self:
        return replace(self, z=point.z, misfit=point.misfit, point=point)

    def point_on(self, target: Target) -> Point:
        is_known = self.point is not None and np.array_equal(self.point.z, self.z)
        return self.point if self.point and is_known else target.at(self.z)

    def with_gradient(self, target: Target) -> Self:
        """Return this state with its point known, and the gradient too if there is an adjoint."""
        point = self.point_on(target)
        if target.has_adjoint and point.gradient is None:
            point = replace(point, gradient=target.pullback(point.z, point.residual[None])[0])
        return self.at(point)


def coast(state: Descent, target: Target) -> Descent | None:
    """Step with an exact gradient and the last Hessian, if that still does what it promises.

    That takes one solve and one adjoint solve, where a new Jacobian takes many.
    """
    start = state.point
    if not (state.coasts and state.steps and start and start.gradient is not None):
        return None
    gradient = start.gradient + start.z
    secants, move, error = state.secants.step(start.z, gradient, state.curvature)
    if error > _COASTING * state.error or np.linalg.norm(move) > state.radius:
        return None
    trial = _try(target, start.z + move)
    if (
        not abs(_gain(start.objective, trial.objective, -float(gradient @ move) / 2) - 1)
        < _COASTING
    ):
        return None
    state = replace(state, steps=state.steps + 1, age=state.age + error)
    return replace(state.at(trial), error=error, secants=secants)


def minimise(state: Descent, target: Target, linear: Linearisation) -> Descent:
    """Take a Levenberg-Marquardt step, `-(H + damping)^-1 (J^T G + z)`."""
    point, curvature = linear.point, linear.curvature
    gradient = linear.gradient + point.z
    secants, refined, error = state.secants.step(point.z, gradient, curvature)
    if point.gradient is None and error > state.error / 2:  # differences may be drowning in noise
        found = roughness(target, point, _FINE_STEP / error * refined)
        state = replace(state, roughness=float(np.fmax(found, state.roughness / 2)))

    def propose(radius: float) -> tuple[Array, float, float]:
        if np.linalg.norm(refined) <= radius:
            return refined, -float(gradient @ refined) / 2, 1.0
        shift = _shift_for(radius, gradient, curvature, least=1.0)
        move = -curvature.power(gradient, -1, shift)
        return move, -float(gradient @ move) - curvature.norm(move) ** 2 / 2, shift

    reached, radius = _search(target, linear, propose, lambda at: at.objective, state)
    secants = SecantPairs() if reached is point else secants
    return replace(
        _arrived(state, reached, curvature, radius), error=error, secants=secants, age=error
    )


def fit_to_noise(state: Descent, target: Target, linear: Linearisation) -> Descent:
    """Take the shortest step, `-(J^T J + damping)^-1 J^T G`, that fits the data to their noise."""
    point, curvature = linear.point, linear.curvature
    gradient, least = linear.gradient, 1e-12 * (1 + curvature.values.max(initial=0.0))
    inside = curvature.inside(gradient)

    def decrease(shift: float) -> float:
        values = curvature.values
        return float(inside**2 @ ((values / 2 + shift) / (values + shift) ** 2))

    def shift_to(misfit: float) -> float:
        wanted = target.data_size * (point.misfit**2 - misfit**2) / 2
        return _root(lambda shift: decrease(shift) - wanted, least)

    # Noise can well be a little larger than stated. To fit that too, the prior is not overruled.
    plausible = 1 + 2 / np.sqrt(2 * target.data_size)
    enough = max(shift_to(_AIM), min(shift_to((1 + plausible) / 2), 1.0))

    def propose(radius: float) -> tuple[Array, float, float]:
        shift = _shift_for(radius, gradient, curvature, least=enough)
        return -curvature.combine(inside / (curvature.values + shift)), decrease(shift), shift

    if point.misfit < plausible and decrease(1.0) < 0.5:
        return replace(state.at(point), error=0.0)
    reached, radius = _search(target, linear, propose, lambda at: at.data_term, state)
    error = min(excess_misfit(reached), np.sqrt(2 * decrease(least)))
    return replace(_arrived(state, reached, curvature, radius), error=error)


def excess_misfit(point: Point) -> float:
    """Return how much longer the residual is than the noise."""
    return max(point.misfit - 1, 0.0) * np.sqrt(len(point.residual))


def _arrived(state: Descent, point: Point, curvature: Curvature, radius: float) -> Descent:
    return replace(state.at(point), curvature=curvature, radius=radius, steps=state.steps + 1)


def _gain(before: float, after: float, predicted: float, blur: float = 0.0) -> float:
    """Return the objective's decrease as a share of the `predicted` one."""
    slack = _SLACK + 1e-12 * before + 5 * blur
    return (before - after + slack) / (predicted + slack)


def _search(
    target: Target,
    linear: Linearisation,
    propose: Callable[[float], tuple[Array, float, float]],
    objective: Callable[[Point], float],
    state: Descent,
) -> tuple[Point, float]:
    """Return the best point found and the next radius: a trust region, tried until it holds.

    A trial costs one evaluation and a linearisation costs many, so the radius also grows here.
    """
    start = best = linear.point
    level, radius, blur = objective(start), state.radius, state.blur(start)
    failures, may_grow = 0, True
    for _ in range(_TRIALS):
        move, predicted, shift = propose(radius)
        length = float(np.linalg.norm(move))
        trial = _try(target, start.z + move)
        failures += trial.misfit == np.inf
        is_blocked = failures == _BLOCKED and trial.misfit == np.inf and best is start
        if is_blocked and (leap := _leap(target, start, *propose(np.inf)[:2], objective)):
            return leap, float(np.linalg.norm(leap.z - start.z))
        if _gain(level, objective(trial), predicted, blur) < 0.75:
            trial = min(trial, _bend(target, linear, trial, shift), key=objective)
        gain = _gain(level, objective(trial), predicted, blur)
        if best is not start and not objective(trial) < objective(best):
            return best, radius / 3
        if not gain > 0.1:
            radius, may_grow = length / 3, False
        elif may_grow and gain > 0.9 and length > 0.99 * radius:
            best, radius = trial, 3 * radius
        else:
            return trial, max(radius, 2 * length) if gain > 0.5 else length
    return best, radius


def _leap(
    target: Target, start: Point, move: Array, predicted: float, objective: Callable[[Point], float]
) -> Point | None:
    """Try the undamped `move`: damping can turn a step into a region where the model fails."""
    for share in 2.0 ** -np.arange(6):
        trial = _try(target, start.z + share * move)
        if objective(start) - objective(trial) > share * predicted / 2:
            return trial
    return None


def _try(target: Target, z: Array) -> Point:
    """Evaluate at `z`. A failure is infinitely bad, so it shortens the step."""
    return Point(z, np.nan_to_num(target.residuals(z[None])[0], nan=np.inf))


def _bend(target: Target, linear: Linearisation, trial: Point, shift: float) -> Point:
    """Undo the part of a trial's residual that was not linear, to follow a curved valley."""
    if np.isinf(trial.residual[0]):
        return trial
    move = trial.z - linear.point.z
    defect = trial.residual - linear.point.residual - linear.push(move)
    bend = -linear.curvature.power(linear.pull(defect), -1, shift)
    return _try(target, trial.z + bend) if bend @ bend < move @ move else trial


def _shift_for(radius: float, gradient: Array, curvature: Curvature, least: float) -> float:
    """Return the least shift for which `(J^T J + shift)^-1 gradient` is within `radius`."""
    inside = curvature.inside(gradient)
    outside = np.linalg.norm(gradient - curvature.combine(inside))

    def overshoot(shift: float) -> float:
        length = np.hypot(np.linalg.norm(inside / (curvature.values + shift)), outside / shift)
        return length - radius

    return _root(overshoot, least)


def _root(decreasing: Callable[[float], float], least: float) -> float:
    """Return where a decreasing function falls to zero, no lower than `least`."""
    low, high = np.log(least), 200.0
    if decreasing(np.exp(low)) <= 0:
        return least
    if decreasing(np.exp(high)) >= 0:
        return np.exp(high)
    return np.exp(brentq(lambda exponent: decreasing(np.exp(exponent)), low, high))
