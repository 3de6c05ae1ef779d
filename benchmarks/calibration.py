"""How often the 90% intervals of each method hold a truth that was drawn from the prior.

If the truth comes from the prior and the data from the model, exact posterior intervals hold it
nine times in ten, whatever the model. Ranks share the truths:

    mpirun -n 2 python benchmarks/calibration.py
"""

import argparse
import warnings

from mpi4py import MPI

import numpy as np
from problems import residual

import mlinverse as mli

NOISE = 0.05
SENSORS = [(0.25, 0.3), (0.7, 0.2), (0.5, 0.55), (0.2, 0.8), (0.8, 0.75)]
METHODS = {
    "Langevin(10, adjust=True)": mli.Langevin(10, adjust=True),
    "Langevin(10)": mli.Langevin(10),
    "GaussNewton()": mli.GaussNewton(),
}


def quadrants(points):
    return (points[0] > 0.5) + 2 * (points[1] > 0.5)


def small_darcy():
    """Four zones and five wells: the data bound a large conductivity only from below."""
    return mli.PDEModel(
        mli.MeshHierarchy.rectangle((0, 0), (1, 1), (4, 4), levels=3),
        residual,
        unknown=mli.Zones(quadrants, mean=0.0, std=1.0),
        observe=mli.Points(SENSORS),
        dirichlet=0.0,
    )


def trial(model, seed, tol):
    """Return, by method: the shares of x below and above its intervals, convergence, and work."""
    rng = np.random.default_rng(seed)
    truth = model.prior.sample(seed=rng)
    data = model.forward(truth) + NOISE * rng.standard_normal(len(SENSORS))
    problem, rows = mli.InverseProblem(model, data, NOISE), []
    for method in METHODS.values():
        result = mli.solve(problem, method, tol=tol, seed=seed, comm=MPI.COMM_SELF, progress=False)
        low, high = np.quantile(result.samples, [0.05, 0.95], axis=0)
        work = sum(result.evaluations)
        rows.append([np.mean(truth < low), np.mean(truth > high), result.converged, work])
    return rows


def report(trials):
    mli.echo("| method | coverage | truth below | truth above | converged | median evaluations |")
    mli.echo("|---|---|---|---|---|---|")
    for name, columns in zip(METHODS, np.transpose(trials, (1, 2, 0)), strict=True):
        below, above, converged, work = columns
        covered = 1 - below - above  # the truths are independent, but not their coordinates
        error = covered.std(ddof=1) / np.sqrt(len(covered))
        mli.echo(
            f"| `{name}` | {covered.mean():.1%} ± {error:.1%} | {below.mean():.1%} "
            f"| {above.mean():.1%} | {converged.sum():.0f} of {len(covered)} "
            f"| {np.median(work):,.0f} |"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--truths", type=int, default=200)
    parser.add_argument("--tol", type=float, default=0.2)
    options, world = parser.parse_args(), MPI.COMM_WORLD
    # Here the finest mesh makes the data, so its own error does no harm.
    warnings.filterwarnings("ignore", "The finest mesh")
    model, seeds = small_darcy(), range(world.rank, options.truths, world.size)
    report(world.allreduce([trial(model, seed, options.tol) for seed in seeds]))


if __name__ == "__main__":
    main()
