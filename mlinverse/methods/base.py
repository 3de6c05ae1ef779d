"""What a method is, and what it sees of a problem."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NoReturn, Protocol, Self

import numpy as np
from numpy.random import Generator

from mlinverse.arrays import Array, Indices


@dataclass(frozen=True)
class Point:
    """The residual `G(z)`, and perhaps the misfit's gradient `J^T G(z)`."""

    z: Array
    residual: Array
    gradient: Array | None = None

    @property
    def misfit(self) -> float:
        return root_mean_square(self.residual)

    @property
    def data_term(self) -> float:
        return float(self.residual @ self.residual) / 2

    @property
    def objective(self) -> float:
        return self.data_term + float(self.z @ self.z) / 2

    def distance(self, other: "Point") -> float:
        """Return the distance in posterior standard deviations, to first order."""
        return float(
            np.hypot(
                np.linalg.norm(self.residual - other.residual), np.linalg.norm(self.z - other.z)
            )
        )


class GradientTarget(Protocol):
    """An objective known through its gradient.

    Attributes:
        size: The number of unknowns.
        data_size: The number of data, if there are any.
        origin: Where to start.
        step_unit: A user's step of one, in the target's coordinates.
        convexity: The curvature that a prior gives, or `None` for an objective without one.
    """

    size: int
    data_size: int
    origin: Array
    step_unit: float
    convexity: float | None

    def gradient(self, z: Array, rng: Generator) -> tuple[Array, float]:
        """Return the objective's gradient, and the misfit if there is one."""


class BlackBox(Protocol):
    """A residual `G(z)` known through its values. In a batch, a row that failed is NaN."""

    size: int
    data_size: int
    is_affine: bool

    def residuals(self, z: Array) -> Array:
        """Return `G` at each row of `z`."""

    def give_up(self, what: str) -> NoReturn:
        """End the run because of `what`, naming the first failure."""


class Target(BlackBox, GradientTarget, Protocol):
    """The objective `(|G(z)|^2 + |z|^2) / 2`."""

    has_adjoint: bool

    @property
    def exact(self) -> "Target | None":
        """The target that this one only approximates, if a sampler is to correct for that."""

    def misfits(self, z: Array) -> tuple[Array, Array]:
        """Return `|G|^2 / 2` and its gradient at each row of `z`. Needs an adjoint."""

    def jacobian(self, z: Array) -> tuple[Array, Indices | None]:
        """Return the columns of `J(z)` that this level sees, and which they are; None if all.

        A correction may reach other columns too, which only `pullback` tells. Needs an adjoint.
        """

    def pullback(self, z: Array, w: Array) -> Array:
        """Apply `J(z)^T` to each row of `w`. Needs an adjoint."""

    def at(self, z: Array, gradient: bool = False, reach: float = 1.0) -> Point:
        """Evaluate at `z` or, where that fails, as near to it as possible within `reach`."""


@dataclass(frozen=True, kw_only=True)
class State:
    """What every method's state has. States hold plain arrays, and are never changed in place.

    Attributes:
        z: The estimate.
        misfit: The root mean square of its residual, which is 1 for a fit as good as the noise.
        error: Its estimated distance from the answer for the current target.
    """

    z: Array
    misfit: float = np.nan
    error: float = np.inf

    def restarted(self, z: Array) -> Self:
        """Return the state to go on from at `z`, on a target that has changed."""
        return replace(self, z=z, error=np.inf)

    def point_on(self, target: Target) -> Point:
        """Return the estimate's residual on the target that led to it."""
        return target.at(self.z)


class Method[S: State](ABC):
    """A start and a step. Plans choose its levels and stop it; the driver keeps its history."""

    regularised: ClassVar[bool] = True
    """Whether the prior is part of the objective, so that the answer is unique."""

    def __repr__(self) -> str:
        given = (f"{name}={value!r}" for name, value in self.arguments.items() if value is not None)
        return f"{type(self).__name__}({', '.join(given)})"

    @property
    def arguments(self) -> dict[str, Any]:
        """Those of the constructor, by which ranks and checkpoints know the method."""
        return {}

    @abstractmethod
    def start(self, target: Any, tol: float, rng: Generator) -> S:
        """Return the first state."""

    @abstractmethod
    def step(self, state: S, target: Any, tol: float, rng: Generator) -> S:
        """Return the next state."""

    def assess(self, state: S, target: Any, tol: float, rng: Generator) -> S:
        """Return `state` with its own error: a step reports that of the point it started from."""
        return replace(self.step(state, target, tol, rng), z=state.z, misfit=state.misfit)

    def retarget(self, state: S, target: Any, tol: float, rng: Generator) -> S:
        """Return the state to go on from after the level has changed."""
        return state.restarted(state.z)

    def steps_to_halve(self, state: S) -> int:
        """Return roughly how many steps halve the error, when all goes well."""
        return 1

    def check_size(self, size: int) -> None:  # noqa: B027
        """Refuse a number of unknowns that the method cannot work with."""

    def footprint(self, size: int, data_size: int) -> float:
        """Return roughly how many numbers a step holds at once."""
        return 10.0 * (size + data_size)

    def gives_laplace(self, size: int) -> bool:
        """Say whether the last state's curvature is a Laplace approximation to report."""
        return False

    @property
    def needs_schedule(self) -> bool:
        return False


def beside_prior_mean(size: int) -> Array:
    """Return where to start: a symmetry of the model can make the mean itself a saddle."""
    offset = np.random.default_rng(0).standard_normal(size)
    return 1e-3 * offset / np.linalg.norm(offset)


def root_mean_square(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
