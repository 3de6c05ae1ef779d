"""Finds MPI, checks the launcher, and makes an uncaught error end every rank."""

import os
import sys
import time
import traceback
from types import TracebackType
from typing import Any, NoReturn

from threadpoolctl import threadpool_limits

# How MPICH and its relatives, Open MPI and MVAPICH tell a process how many were started.
_SIZE_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE")
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_ECHO_PATIENCE = 15.0


def _find_world() -> Any:
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):  # mpi4py raises the latter when it finds no MPI library
        return None
    return MPI.COMM_WORLD


WORLD = _find_world()
"""`MPI.COMM_WORLD`, or `None` where MPI is not installed."""


def is_parallel() -> bool:
    return WORLD is not None and WORLD.size > 1


def check_launcher() -> None:
    """Refuse to run as one of several processes that cannot see each other."""
    launched = max(int(os.environ.get(name) or 1) for name in _SIZE_VARIABLES)
    if launched == 1 or is_parallel():
        return
    if WORLD is None:
        raise RuntimeError(
            f"mpirun started {launched} processes, but mpi4py or its MPI library is missing. "
            "Install mpi4py, or run without mpirun."
        )
    from mpi4py import MPI

    raise RuntimeError(
        f"mpirun started {launched} processes, but each of them is alone: this mpirun belongs to "
        f"another MPI than the one Python uses ({MPI.get_vendor()[0]}). Use the mpirun installed "
        "with mpi4py: activate the environment, or call the one in its bin folder."
    )


def limit_threads() -> None:
    """Give each rank one BLAS thread, in every library loaded so far, unless the user chose."""
    if is_parallel() and not any(os.environ.get(name) for name in _THREAD_VARIABLES):
        threadpool_limits(1)


def mark_as_echo(error: BaseException) -> None:
    """Note that another rank holds the original of `error`, and will show it."""
    error.__dict__["_mlinverse_echo"] = True


def abort(error: BaseException) -> NoReturn:
    """Show `error` and end every rank.

    Ranks take turns, so the first ends the job before the others repeat its traceback.
    """
    if error.__dict__.get("_mlinverse_echo"):
        time.sleep(_ECHO_PATIENCE)
    elif WORLD.rank:
        time.sleep(1.5 + 0.3 * min(WORLD.rank, 10))
    sys.stdout.flush()
    report = "".join(traceback.format_exception(error))
    print(f"Error on rank {WORLD.rank} of {WORLD.size}:\n{report}", file=sys.stderr, flush=True)
    time.sleep(0.1)  # mpirun drops output that is still on its way
    WORLD.Abort(1)
    raise SystemExit(1)


def _abort_on_uncaught(
    kind: type[BaseException], error: BaseException, trace: TracebackType | None
) -> None:
    abort(error)


def prepare() -> None:
    """Set this process up as one rank of a job."""
    check_launcher()
    limit_threads()
    if is_parallel():
        sys.excepthook = _abort_on_uncaught
