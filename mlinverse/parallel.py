"""Spreads work over the ranks, so that an error on one is an error on all."""

import pickle
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mlinverse import launch

# A rank that holds an error waits this long for busy ranks before it ends the job.
_PATIENCE = 5.0
_SPIN = 2e-3


@dataclass(frozen=True)
class _Raised:
    error: BaseException


class Team:
    """The ranks of a communicator. All of them must make the same calls, in the same order.

    Attributes:
        stop: An exception to raise on all ranks at their next meeting. A signal handler sets it.
    """

    def __init__(self, comm: Any = None) -> None:
        comm = launch.WORLD if comm is None else comm
        if comm is not None and not hasattr(comm, "Ibarrier"):
            raise TypeError(f"comm must be an mpi4py communicator, but is {comm!r}.")
        self.rank: int = 0 if comm is None else comm.rank
        self.size: int = 1 if comm is None else comm.size
        self.stop: BaseException | None = None
        if self.size > 1:
            from mpi4py.util import pkl5

            self._comm = pkl5.Intracomm(comm)  # for messages above 2 GB

    def share(self, count: int) -> range:
        """Return this rank's part of `count` items. A single item is always rank 0's."""
        return range(-(-count * self.rank // self.size), -(-count * (self.rank + 1) // self.size))

    def check_stop(self) -> None:
        if self.stop is not None:
            raise self.stop

    def each[T](self, task: Callable[[], T]) -> list[T]:
        """Run `task` on every rank, and return all their results to all of them."""
        if self.size == 1:
            self.check_stop()
            return [task()]
        error: BaseException | None = None
        outcome: T | _Raised
        try:
            self.check_stop()
            outcome = task()
        except BaseException as raised:
            error, outcome = raised, _Raised(_portable(raised))
        self._wait_for_all(error)
        outcomes = self._comm.allgather(outcome)
        for rank, received in enumerate(outcomes):
            if isinstance(received, _Raised):
                error = error or received.error
                if rank != self.rank:
                    launch.mark_as_echo(error)
                    error.add_note(f"First raised on rank {rank}.")
                raise error
        return outcomes

    def first[T](self, task: Callable[[], T]) -> T:
        """Run `task` on rank 0 alone, and return its result to every rank."""
        results: list[Any] = self.each(lambda: None if self.rank else task())
        return results[0]

    def _wait_for_all(self, error: BaseException | None) -> None:
        """Sleep while waiting: MPI's own wait spins, and takes the core from a working rank."""
        request = self._comm.Ibarrier()
        start = time.monotonic()
        while not request.Test():
            waited = time.monotonic() - start
            if isinstance(error, Exception) and waited > _PATIENCE:
                launch.abort(error)
            if waited > _SPIN or self.size > 2:
                time.sleep(min(waited / 20, 2e-3))


def _portable(error: BaseException) -> BaseException:
    """Return `error` as other ranks can receive it."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def echo(*values: object) -> None:
    """Print once, however many ranks run the script."""
    if Team().rank == 0:
        print(*values, flush=True)
