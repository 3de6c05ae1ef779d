"""Small inverse problems whose posteriors are known, in closed form or by quadrature."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import mlinverse as mli


@dataclass(frozen=True)
class Moments:
    """A posterior's mean and covariance, to hold a sampler's result against."""

    mean: np.ndarray
    cov: np.ndarray

    @classmethod
    def of_linear(cls, matrix, data, noise, prior_std):
        scaled = matrix / noise
        cov = np.linalg.inv(scaled.T @ scaled + np.eye(matrix.shape[1]) / prior_std**2)
        return cls(cov @ scaled.T @ data / noise, cov)

    def mean_error(self, result):
        """Return what `tol` bounds."""
        return np.sqrt(np.mean((result.x - self.mean) ** 2 / np.diag(self.cov)))

    def cov_error(self, result):
        """Return the largest relative error of the variance in any direction."""
        white = np.linalg.solve(np.linalg.cholesky(self.cov), result.samples.T)
        return np.abs(np.linalg.eigvalsh(np.atleast_2d(np.cov(white))) - 1).max()


@dataclass(frozen=True)
class Planar:
    """Two unknowns with the prior `N(0, prior_std^2 I)`, and a box that holds their posterior."""

    forward: Callable
    jacobian: Callable
    data: tuple
    noise: float
    prior_std: float = 1.0
    box: tuple = ((-6, 6), (-6, 6))

    def problem(self, adjoint=True, flaw=None, wrap=lambda function: function):
        """Return the problem. With a `flaw(x)`, level 0 is the true level 1 plus that."""

        def forward(x, level):
            return np.array(self.forward(*x)) + (flaw(x) if flaw and level == 0 else 0.0)

        def transposed(x, w, level):
            pulled = w @ np.array(self.jacobian(*x))
            if flaw and level == 0:
                pulled += [w @ np.imag(flaw(x + 1e-20j * axis)) / 1e-20 for axis in np.eye(2)]
            return pulled

        costs = [1, 100] if flaw else [1]
        model = mli.FunctionModel(wrap(forward), costs, wrap(transposed) if adjoint else None)
        prior = mli.Gaussian(np.zeros(2), self.prior_std)
        return mli.InverseProblem(model, self.data, self.noise, prior)

    def moments(self, where=lambda a, b: True):
        """Integrate the posterior, restricted to `where`, on a fine grid."""
        a, b = (axis.ravel() for axis in np.meshgrid(*(np.linspace(*s, 500) for s in self.box)))
        misfit = sum((f - y) ** 2 for f, y in zip(self.forward(a, b), self.data, strict=True))
        objective = (misfit / self.noise**2 + (a**2 + b**2) / self.prior_std**2) / 2
        weights = np.exp(objective.min() - objective) * where(a, b)
        return Moments(np.average([a, b], 1, weights), np.cov([a, b], aweights=weights, bias=True))


_S = np.array([0.25, 0.75])

TWO_PARAMETER = Planar(
    lambda a, b: [b * s + np.exp(-a) * (s - s**2) / 2 for s in _S],
    lambda a, b: [[-np.exp(-a) * (s - s**2) / 2, s] for s in _S],
    data=(27.5, 79.7),
    noise=0.1,
    prior_std=10.0,
    box=((-3.5, 0.0), (102.5, 107.5)),
)
ROUND = Planar(lambda a, b: [a, b], lambda a, b: np.eye(2), data=(0.0, 0.0), noise=1.0)
# A curved ridge, whose mean lies far from its mode.
BANANA = Planar(lambda a, b: [b - a**2], lambda a, b: [[-2 * a, 1.0]], data=(-0.3,), noise=0.3)
# Two peaks, of unequal mass and 80 of their widths apart.
TWO_PEAKS = Planar(
    lambda a, b: [a**2, b + a / 20],
    lambda a, b: [[2 * a, 0.0], [0.05, 1.0]],
    data=(2.0, 8.0),
    noise=0.1,
    box=((-2, 2), (7, 9)),
)


def linear(unknowns, observations, noise, adjoint=True):
    """Return a smoothing linear problem that does not say it is linear, and its posterior."""
    rng = np.random.default_rng(unknowns)
    matrix = rng.standard_normal((observations, unknowns)) / np.arange(1, unknowns + 1) ** 2
    data = matrix @ rng.standard_normal(unknowns) + noise * rng.standard_normal(observations)
    transposed = (lambda x, w, level: w @ matrix) if adjoint else None
    model = mli.FunctionModel(lambda x, level: matrix @ x, [1], transposed)
    problem = mli.InverseProblem(model, data, noise, mli.Gaussian(np.zeros(unknowns), 1.0))
    return problem, Moments.of_linear(matrix, data, noise, 1.0)
