"""Gradient descent on the paper's running example, and SGD with growing batches."""

import numpy as np
import ufl

import mlinverse as mli
from reproduction.source1d import residual
from reproduction.study import ALONE, Experiment, Study, spent

WAVES = [(1, 1), (1, 2), (2, 1), (2, 2)]
NOISE = 0.02


def sine_coefficients(u, domain):
    x, y = ufl.pi * domain.x[0], ufl.pi * domain.x[1]
    return [2 * ufl.sin(i * x) * ufl.sin(j * y) * u * domain.dx(degree=4) for i, j in WAVES]


class Descent(Experiment):
    """A source in L2 on the unit square. Errors are measured from the finest level's minimiser."""

    title = "Gradient descent on poisson2d"
    error_label = r"error $\|f_K - f_*\|_{L^2}$"
    is_random = False

    def __init__(self):
        self.model = model = mli.PDEModel(
            mli.MeshHierarchy.rectangle((0, 0), (1, 1), cells=(2, 2), levels=9),
            residual,
            unknown=mli.L2Field(),
            observe=mli.Integrals(sine_coefficients),
            dirichlet=0.0,
        )
        rng = np.random.default_rng(0)
        data = model.forward(model.prior.sample(seed=rng)) + NOISE * rng.standard_normal(len(WAVES))
        self.problem = mli.InverseProblem(model, data, NOISE)
        self.answer, smoothness = self.minimiser(-1)
        self.method = mli.GradientDescent(step=1 / smoothness)
        self.rate = 1 - 1 / smoothness
        self.initial_error = self.error(self.answer)
        self.costs = model.costs[:6]
        self.mesh_errors = self.error([self.minimiser(k)[0] - self.answer for k in range(6)])
        self.studies = [self.study(1, 4.0 ** np.arange(4, 9), growth=4)]

    def minimiser(self, level):
        """Return it in coordinates whose length is the L2 norm, and the greatest curvature."""
        prior = self.model.prior
        matrix = self.model.adjoint(prior.mean, np.eye(len(WAVES)), level) * prior.std / NOISE
        gram = np.eye(len(WAVES)) + matrix @ matrix.T
        return np.linalg.solve(gram, self.problem.data / NOISE) @ matrix, np.linalg.norm(gram, 2)

    def run(self, schedule, seed):
        result = mli.solve(self.problem, self.method, schedule=schedule, seed=seed, **ALONE)
        return spent(result), self.error(result.x / self.model.prior.std - self.answer)


class Batches(Experiment):
    """Linear regression, `E (a @ x - b)^2 / 2`, on fresh samples `(a, b)` at every step."""

    title = "SGD with growing batches"
    error_label = r"error $\|x_K - x_*\|$"
    cost_label = "cost: samples drawn"
    curvatures = np.array([1.0, 2.0, 4.0])
    answer = np.array([2.0, -2.0, 1.0])

    def __init__(self):
        step = 1 / self.curvatures.max()
        self.problem = mli.Objective(self.gradient, np.zeros_like(self.answer))
        self.method = mli.GradientDescent(step)
        self.rate = 1 - step * self.curvatures.min()
        self.initial_error = np.linalg.norm(self.answer)
        # At the answer, the variance of one sample's gradient is the sum of the curvatures.
        bias = step * np.sqrt(self.curvatures.sum())
        self.studies = [Study(0.5, bias, 0.4 / 2.0 ** np.arange(5))]

    def gradient(self, x, cost, rng):
        size = int(np.ceil(cost))
        features = np.sqrt(self.curvatures) * rng.standard_normal((size, len(x)))
        labels = features @ self.answer + rng.standard_normal(size)
        return (features @ x - labels) @ features / size

    def run(self, schedule, seed):
        result = mli.solve(self.problem, self.method, schedule=schedule, seed=seed, **ALONE)
        return np.ceil(schedule.costs).sum(), result.x - self.answer
