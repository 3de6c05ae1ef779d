"""Resident memory over 20,000 evaluations, and over 3,000 models that are made and dropped.

    python benchmarks/leaks.py [--share 0.1]

MPICH has 2,048 communicators to give, so a model that kept even one would end the second part.
"""

import argparse
import itertools

import numpy as np
import problems
import psutil
import ufl

import mlinverse as mli

EVALUATIONS, MODELS, CHECKS = 20_000, 3_000, 5
MULTIGRID = 4  # the first level of `darcy` that is not solved directly


def nonlinear(u, v, m, domain):
    return ((1 + u**2) * ufl.inner(ufl.grad(u), ufl.grad(v)) - 10 * ufl.exp(m) * v) * domain.dx


def small_model(residual):
    meshes = mli.MeshHierarchy.rectangle((0, 0), (1, 1), (4, 4), levels=2)
    unknown = mli.Expansion(lambda points: np.cos(np.outer(range(3), points[0])), np.ones(3))
    observe = mli.Points(problems.SENSORS[::9])
    return mli.PDEModel(meshes, residual, unknown=unknown, observe=observe, dirichlet=0.0)


def evaluation(model, level):
    """Return a task that solves at a new `x`, and then solves the adjoint."""
    rng = np.random.default_rng(0)

    def task():
        x = 0.3 * model.prior.sample(seed=rng)
        model.adjoint(x, model.forward(x, level), level)

    return task


def inversion():
    """Return a task that makes meshes, a model and a problem, iterates, and drops them all."""
    residuals = itertools.cycle([nonlinear, *[problems.residual] * 4])

    def task():
        model = small_model(next(residuals))
        problem = mli.InverseProblem(model, model.forward(np.full(3, 0.1)), noise=1.0)
        mli.solve(problem, mli.GaussNewton(), seed=0, progress=False, max_iterations=1)

    return task


def watch(name, task, count):
    """Print the memory after each fifth of `count` tasks, and its growth after the first."""
    readings, stride = [], max(round(count) // CHECKS, 1)
    for _ in range(CHECKS):
        for _ in range(stride):
            task()
        readings.append(psutil.Process().memory_info().rss / 1e6)
    growth = 1e6 * (readings[-1] - readings[0]) / (stride * (CHECKS - 1))
    columns = "".join(f"{reading:8.1f}" for reading in readings)
    print(f"{stride * CHECKS:6,} {name:24}{columns}{growth:12.0f}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--share", type=float, default=1.0, help="of the full counts")
    share = parser.parse_args().share
    print(f"{'':31}{'MB after each fifth':>40}  bytes each")
    darcy = problems.darcy(MULTIGRID + 1)
    watch("direct solves", evaluation(darcy, 1), share * EVALUATIONS)
    watch("Newton solves", evaluation(small_model(nonlinear), 1), share * EVALUATIONS / 10)
    watch("multigrid solves", evaluation(darcy, MULTIGRID), share * EVALUATIONS / 20)
    watch("models", inversion(), share * MODELS)


if __name__ == "__main__":
    main()
