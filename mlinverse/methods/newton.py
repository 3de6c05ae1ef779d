"""The Gauss-Newton method."""

from numpy.random import Generator

from mlinverse.methods.base import Method, Target
from mlinverse.methods.descent import Descent, coast, minimise
from mlinverse.methods.linearisation import (
    Linearisation,
    by_adjoint,
    by_ensemble,
    informed_directions,
)

_MAX_RANK = 1024
_BLOCK = 64
# An adjoint solve reuses the state's matrix, so it is worth several forward solves.
_ADJOINTS_PER_FORWARD = 4


class GaussNewton(Method[Descent]):
    """`z <- z - (I + J^T J)^-1 (J^T G + z)`, in a trust region.

    The fastest way to the minimiser. It returns the Laplace approximation in `std` and `samples`.
    A model without an adjoint is differenced, for one evaluation per unknown.
    """

    def start(self, target: Target, tol: float, rng: Generator) -> Descent:
        return Descent.at_prior_mean(target)

    def step(self, state: Descent, target: Target, tol: float, rng: Generator) -> Descent:
        state = state.with_gradient(target)
        return coast(state, target) or minimise(state, target, linearise(state, target, tol, rng))

    def gives_laplace(self, size: int) -> bool:
        return True

    def footprint(self, size: int, data_size: int) -> float:
        return 4.0 * min(size, data_size, _MAX_RANK) * (size + data_size)


def linearise(state: Descent, target: Target, tol: float, rng: Generator) -> Linearisation:
    """Find the Jacobian at `state.z` in the cheapest way."""
    point = state.with_gradient(target).point_on(target)
    basis = None
    if target.has_adjoint:
        if target.data_size <= min(_ADJOINTS_PER_FORWARD * target.size, _MAX_RANK):
            return by_adjoint(target, point)
        if target.size > _BLOCK:
            basis = informed_directions(target, point, _BLOCK, _MAX_RANK, rng)
    accuracy, blur = state.accuracy(target, tol), state.blur(point)
    return by_ensemble(target, point, basis, 1, state.curvature, accuracy, rng, blur)
