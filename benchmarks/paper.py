"""The paper's figure of cost against error, single-level and multilevel, with fitted exponents.

    python benchmarks/paper.py [teki sampler descent sgd] [--runs 100] [--out out/paper] [--resume]

Under `mpirun`, the ranks share out the runs.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
from reproduction import descent, report, source1d

import mlinverse as mli

EXPERIMENTS = {
    "teki": source1d.Kalman,
    "sampler": source1d.Sampler,
    "descent": descent.Descent,
    "sgd": descent.Batches,
}
WORLD = MPI.COMM_WORLD


def gather_sweeps(experiment, study, runs, path, resume):
    """Return the sweeps of the seeds below `runs`, saving them in `path` as they come."""
    sweeps = WORLD.bcast(list(np.load(path)) if resume and path.exists() else [])
    while len(sweeps) < runs:
        seed = len(sweeps) + WORLD.rank
        mine = experiment.sweep(study, seed) if seed < runs else None
        sweeps += [sweep for sweep in WORLD.allgather(mine) if sweep is not None]
        if WORLD.rank == 0:
            np.save(draft := path.with_suffix(".new.npy"), sweeps)
            draft.replace(path)
    return np.array(sweeps[:runs])


def reproduce(name, runs, folder, resume):
    experiment = EXPERIMENTS[name]()
    runs = runs if experiment.is_random else 1
    all_curves = []
    for study in experiment.studies:
        path = folder / f"{name}_alpha{study.alpha:g}.npy"
        sweeps = gather_sweeps(experiment, study, runs, path, resume)
        all_curves.append(experiment.summarise(study, sweeps))
        mli.echo(report.table_row(name, runs, all_curves[-1]))
    if WORLD.rank == 0:
        report.draw(experiment, all_curves, folder / f"paper_{name}.png")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("experiments", nargs="*", choices=list(EXPERIMENTS), help="by default all")
    parser.add_argument("--runs", type=int, default=100, help="how many to average over")
    parser.add_argument("--out", type=Path, default=Path("out/paper"), help="folder for the plots")
    parser.add_argument("--resume", action="store_true", help="keep the runs saved in that folder")
    options = parser.parse_args()
    if options.runs < 1:
        parser.error("--runs must be at least 1")

    options.out.mkdir(parents=True, exist_ok=True)
    mli.echo(report.HEADER)
    for name in options.experiments or EXPERIMENTS:
        reproduce(name, options.runs, options.out, options.resume)


if __name__ == "__main__":
    main()
