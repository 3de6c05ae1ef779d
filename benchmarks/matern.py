"""GaussNewton on a whole Matérn field: `darcy` on 256 x 256 squares, from 100 points.

`python benchmarks/matern.py` counts processor time on one thread, and fails if a target is missed.
With the argument `covariance` it compares each level with the covariance function instead.
"""

import sys
import time
from statistics import median

import numpy as np
import problems
from scipy.spatial.distance import cdist
from scipy.special import k1
from threadpoolctl import threadpool_limits

import mlinverse as mli

LEVELS, CELLS = 6, 256
LENGTH = 0.3
PRIOR = mli.Matern(LENGTH, std=1.0)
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


def plain_solves(count=3):
    """Return the processor time of some plain solves, which other jobs hardly disturb."""
    problem, times = problems.PlainDarcy(CELLS).problem, []
    for _ in range(count + 1):
        problem.solve()
        times.append(time.process_time())
    return np.diff(times).tolist()


def run(seed):
    """Return the set-up and the inversion in plain solves, and the error."""
    data = problems.draw(problems.darcy(LEVELS, PRIOR), seed)[1]
    plain = plain_solves()
    start = time.process_time()
    model = problems.darcy(LEVELS, PRIOR)
    for level in range(LEVELS):
        model.adjoint(model.prior.mean, np.ones(len(data)), level)
    ready = time.process_time()
    problem = mli.InverseProblem(model, data, problems.NOISE)
    result = mli.solve(problem, mli.GaussNewton(), tol=TOL, seed=seed, progress=False)
    has_std = result.std is not None
    end = time.process_time()
    plain = median(plain + plain_solves())
    error = distance_to_minimiser(model, data, result.x) if result.converged and has_std else np.inf
    set_up, inversion = (ready - start) / plain, (end - ready) / plain
    mli.echo(
        f"{seed:4}  {result.x.size:8,}  {plain:9.3f} s  {set_up:6.1f}  {inversion:9.1f}  "
        f"{error:5.3f}  {result.evaluations}"
    )
    return inversion, error


def speed():
    mli.echo("seed  unknowns  plain solve  set-up  inversion  error  evaluations by level")
    costs, errors = np.transpose([run(seed) for seed in SEEDS])
    is_met = costs.max() <= TARGET and errors.max() <= TOL
    mli.echo(f"Within {TOL} in at most {TARGET} plain solves: {'met' if is_met else 'MISSED'}")
    sys.exit(not is_met)


def covariance():
    """Observe `u = m` at nodes of every level: the Jacobian is a root of the covariance there."""
    points = np.mgrid[:9, :9].reshape(2, -1).T / 8
    model = mli.PDEModel(
        mli.MeshHierarchy.rectangle((0, 0), (1, 1), (8, 8), LEVELS),
        lambda u, v, m, domain: (u - m) * v * domain.dx,
        unknown=PRIOR,
        observe=mli.Points(points),
    )
    distances = np.sqrt(2) * cdist(points, points) / LENGTH + 1e-12
    mli.echo("cells  error of std  of correlation")
    for level in range(LEVELS):
        root = model.adjoint(model.prior.mean, np.eye(len(points)), level)
        std = np.linalg.norm(root, axis=1)
        miss = root @ root.T / np.outer(std, std) - distances * k1(distances)
        mli.echo(f"{8 * 2**level:5}  {np.abs(std - 1).max():12.1%}  {np.abs(miss).max():14.3f}")


if __name__ == "__main__":
    with threadpool_limits(1):
        if sys.argv[1:] == ["covariance"]:
            covariance()
        else:
            speed()
