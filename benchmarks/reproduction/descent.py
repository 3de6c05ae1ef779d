"""Gradient descent on the paper's running example, and SGD with growing batches."""

import numpy as np
import ufl
from dolfinx import fem

import mlinverse as mli
from reproduction.source1d import residual
from reproduction.study import ALONE, Experiment, Study, spent

WAVES = [(1, 1), (1, 2), (2, 1), (2, 2)]
NOISE = 0.02


def eigenfunctions(position):
    """Return those of the Laplacian on the unit square, orthonormal in L2."""
    x, y = ufl.pi * position[0], ufl.pi * position[1]
    return [2 * ufl.sin(i * x) * ufl.sin(j * y) for i, j in WAVES]


def weighted_means(u, domain):
    return [wave * u * domain.dx(degree=4) for wave in eigenfunctions(domain.x)]


class Descent(Experiment):
    """The data are the state's sine coefficients, so the exact minimiser has a closed form."""

    title = "Gradient descent on poisson2d"
    error_label = r"error $\|f_K - f_*\|_{L^2}$"
    is_random = False
    levels = 8

    def __init__(self):
        meshes = mli.MeshHierarchy.rectangle((0, 0), (1, 1), cells=(2, 2), levels=self.levels)
        model = mli.PDEModel(
            meshes,
            residual,
            unknown=mli.L2Field(),
            observe=mli.Integrals(weighted_means),
            dirichlet=0.0,
        )
        gains = 1 / (1 + np.pi**2 * np.sum(np.square(WAVES), axis=1))
        rng = np.random.default_rng(0)
        data = gains * rng.standard_normal(len(WAVES)) + NOISE * rng.standard_normal(len(WAVES))
        self.problem = mli.InverseProblem(model, data, NOISE)
        self.answer = gains * data / (gains**2 + NOISE**2)

        curvatures = 1 + (gains / NOISE) ** 2
        self.method = mli.GradientDescent(step=1 / curvatures.max())
        self.rate = 1 - curvatures.min() / curvatures.max()
        self.initial_error = np.linalg.norm(self.answer)
        self.costs = model.costs[:5]
        self.mesh_errors = np.array([self.run([level] * 100, 0)[1] for level in range(5)])
        self.studies = [self.study(1, 4.0 ** np.array([4, 5, 6, 7, 9, 10]), growth=4, fitted=4)]

    def run(self, schedule, seed):
        result = mli.solve(self.problem, self.method, schedule=schedule, seed=seed, **ALONE)
        source = result.field()
        mesh = source.function_space.mesh
        waves = eigenfunctions(ufl.SpatialCoordinate(mesh))
        exact = sum(weight * wave for weight, wave in zip(self.answer, waves, strict=True))
        squared = fem.assemble_scalar(fem.form((source - exact) ** 2 * ufl.dx(degree=4)))
        return spent(result), np.sqrt(squared)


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
