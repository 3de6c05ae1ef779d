"""PDE problems that many tests share, so that their forms are compiled once."""

import numpy as np
import ufl

import mlinverse as mli

PENTAGON = [(0, 0), (1, 0), (1.3, 0.8), (0.5, 1.3), (-0.3, 0.8)]


def source(u, v, m, domain):
    return (ufl.inner(ufl.grad(u), ufl.grad(v)) + u * v - m * v) * domain.dx


def darcy(u, v, m, domain):
    return (ufl.exp(m) * ufl.inner(ufl.grad(u), ufl.grad(v)) - 10 * v) * domain.dx


def advection(u, v, m, domain):
    transport = ufl.dot(ufl.as_vector([8.0, 3.0]), ufl.grad(u)) * v
    return darcy(u, v, m, domain) + transport * domain.dx


def nonlinear(u, v, m, domain):
    return ((1 + u**2) * ufl.inner(ufl.grad(u), ufl.grad(v)) - 10 * ufl.exp(m) * v) * domain.dx


def square(levels, cells=4, cell_type="triangle"):
    return mli.MeshHierarchy.rectangle((0, 0), (1, 1), (cells, cells), levels, cell_type)


def grid(count):
    """Return `count` by `count` points inside the unit square."""
    return np.mgrid[1 : count + 1, 1 : count + 1].reshape(2, -1).T / (count + 1)


def cosines(count):
    """Return `count` by `count` cosine modes that decay with their frequency."""
    k1, k2 = np.mgrid[:count, :count].reshape(2, -1, 1)
    return mli.Expansion(
        lambda p: np.cos(np.pi * k1 * p[0]) * np.cos(np.pi * k2 * p[1]),
        std=1 / (1 + k1**2 + k2**2).ravel(),
    )


def model(residual=darcy, levels=3, modes=3, sensors=4, cells=4, **options):
    """Return a model on the unit square, with `modes**2` unknowns and `sensors**2` data."""
    defaults = {"unknown": cosines(modes), "observe": mli.Points(grid(sensors)), "dirichlet": 0.0}
    return mli.PDEModel(square(levels, cells), residual, **defaults | options)


def synthetic(model, noise, seed=0):
    """Return a problem whose data come from a draw from the prior, and that draw."""
    rng = np.random.default_rng(seed)
    truth = model.prior.sample(seed=rng)
    clean = model.forward(truth)
    return mli.InverseProblem(model, clean + noise * rng.standard_normal(clean.size), noise), truth


def source1d(levels, modes=100, cells=16):
    """Return the paper's one-dimensional model, and the matrix of the exact PDE."""
    i, sensors = np.arange(1, modes + 1), np.arange(1, 16) / 16

    def sines(points):
        return np.sqrt(2) / np.pi * np.sin(np.pi * np.outer(i, points[0]))

    meshes = mli.MeshHierarchy.interval(0, 1, cells, levels)
    unknown, observe = mli.Expansion(sines, std=1 / i), mli.Points(sensors[:, None])
    exact = sines(sensors[None]).T / (1 + (np.pi * i) ** 2)
    return mli.PDEModel(meshes, source, unknown=unknown, observe=observe, dirichlet=0.0), exact


def orders(errors):
    """Return the order of convergence from each level to the next."""
    return -np.diff(np.log2(errors))


def taylor_order(model, level=-1, seed=0, step=1e-2):
    """Return the order of what is left of `w @ forward` after its linear term: 2 if all is well.

    For an affine model, where nothing is left, return infinity.
    """
    rng = np.random.default_rng(seed)
    x = model.prior.mean + 0.3 * model.prior.std * rng.standard_normal(model.prior.mean.size)
    direction = model.prior.std * rng.standard_normal(x.size)
    values = model.forward(x, level)
    w = rng.standard_normal(values.size)
    slope = model.adjoint(x, w, level) @ direction
    steps = np.array([step, step / 2])
    left = np.abs(
        (model.forward(x + np.outer(steps, direction), level) - values) @ w - slope * steps
    )
    return np.inf if left[0] < 1e-8 * abs(slope) * step else orders(left)[0]
