"""What tests/test_ranks.py has three ranks do. Each stores what it saw, and then one has a bug."""

import pickle
import warnings
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import runs
from simulators import Sabotage, scattered

import mlinverse as mli

WORLD = MPI.COMM_WORLD
RANK = WORLD.rank


class Unpicklable(Exception):
    def __init__(self, code, text):
        super().__init__(f"{text} {code}.")


def raised(name="teki", *arguments, **options):
    return caught(lambda: runs.solve(name, *arguments, **options))


def caught(task):
    try:
        task()
    except Exception as error:
        return f"{type(error).__name__}: {error}"


def bug_on(rank, error):
    return Sabotage(lambda x, level: rank == RANK and level > 0, error)


def divide_by_zero_on_rank_1(*arguments):
    return 1 / (RANK - 1)


warnings.simplefilter("ignore")
shifted = replace(runs.SIMULATOR, seed=int(RANK == 2)).problem()
calls, records = [], []
part = WORLD.Split(int(RANK == 0))
seen = {
    "errors": {
        "model": raised("teki", bug_on(2, KeyError("permeability"))),
        "unpicklable": raised("teki", bug_on(1, Unpicklable(7, "Exit code"))),
        "objective": raised("sgd", Sabotage(lambda x, rng: True, KeyError("batch"))),
        "callback": raised(callback=divide_by_zero_on_rank_1),
        "write": raised(checkpoint=Path(__file__) / "run.npz"),
        "damaged": raised(checkpoint="damaged.npz"),
        "argument": raised(tol=1 - RANK),
        "data": caught(lambda: mli.solve(shifted, mli.TEKI(10))),
        "seed": raised(seed=RANK),
        "no survivors": raised("teki", Sabotage(lambda x, level: True, mli.ModelFailure("Off."))),
    },
    # Each of these was begun by one rank, and will be finished by one.
    "pieces": {
        name: runs.outcome(runs.solve(name, checkpoint=f"{name}.npz", max_iterations=stop))
        for name, stop in pickle.loads(Path("stops").read_bytes()).items()
    },
    "failing": runs.outcome(runs.solve("teki", Sabotage(scattered(0.1)), callback=records.append)),
    "records": records,
    "unseeded": runs.outcome(runs.solve("teki", seed=None)),
    "split": runs.outcome(runs.solve("teki", comm=part, seed=part.size)),
    "counted": runs.solve("eki-plain", Sabotage(lambda x, level: calls.append(x))).evaluations,
    "calls": len(calls),
}
runs.solve("newton", progress=None)
mli.echo("Said once.")
Path(f"seen-{RANK}").write_bytes(pickle.dumps(seen))

runs.solve("teki", callback=divide_by_zero_on_rank_1)
