"""GaussNewton on a whole Matérn field: `darcy` on 256 x 256 squares, from 100 points.

Run `python benchmarks/matern.py` on an idle machine. It fails if a target is missed.
"""

import sys
import time
from statistics import median

import numpy as np
from threadpoolctl import threadpool_limits

import mlinverse as mli
import problems

LEVELS, CELLS = 6, 256
PRIOR = mli.Matern(length=0.3, std=1.0)
TOL = 0.1
TARGET = 20  # plain solves
SEEDS = (0, 1, 2)


def distance_to_minimiser(model, data, x):
    """Return the length of an exact Gauss-Newton step, in posterior standard deviations."""
    misfit = (model.forward(x) - data) / problems.NOISE
    jacobian = model.adjoint(x, np.eye(len(data))) / problems.NOISE
    gradient = misfit @ jacobian + x
    _, singular, vectors = np.linalg.svd(jacobian, full_matrices=False)
    informed = vectors @ gradient
    rest = gradient - informed @ vectors
    return np.sqrt(rest @ rest + np.sum(informed**2 / (1 + singular**2)))


def run(seed):
    """Return the set-up and the inversion in plain solves, and the error."""
    data = problems.draw(problems.darcy(LEVELS, PRIOR), seed)[1]
    plain = problems.plain_solve_seconds(CELLS)
    start = time.perf_counter()
    model = problems.darcy(LEVELS, PRIOR)
    for level in range(LEVELS):
        model.adjoint(model.prior.mean, np.ones(len(data)), level)
    ready = time.perf_counter()
    problem = mli.InverseProblem(model, data, problems.NOISE)
    result = mli.solve(problem, mli.GaussNewton(), tol=TOL, seed=seed, progress=False)
    has_std = result.std is not None
    end = time.perf_counter()
    plain = median([plain, problems.plain_solve_seconds(CELLS)])
    error = distance_to_minimiser(model, data, result.x) if result.converged and has_std else np.inf
    set_up, inversion = (ready - start) / plain, (end - ready) / plain
    mli.echo(
        f"{seed:4}  {result.x.size:8,}  {plain:9.3f} s  {set_up:6.1f}  {inversion:9.1f}  "
        f"{error:5.3f}  {result.evaluations}"
    )
    return inversion, error


if __name__ == "__main__":
    mli.echo("seed  unknowns  plain solve  set-up  inversion  error  evaluations by level")
    with threadpool_limits(1):
        costs, errors = np.transpose([run(seed) for seed in SEEDS])
    is_met = costs.max() <= TARGET and errors.max() <= TOL
    mli.echo(f"Within {TOL} in at most {TARGET} plain solves: {'met' if is_met else 'MISSED'}")
    sys.exit(not is_met)
