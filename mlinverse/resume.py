"""Saves a run as it goes, and picks it up again."""

import hashlib
import os
import signal
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import FrameType
from typing import Any

import numpy as np

from mlinverse.arrays import Array
from mlinverse.correction import Correction
from mlinverse.evaluation import Evaluator, Tally
from mlinverse.history import Record, from_columns, to_columns
from mlinverse.io.atomic import remove_drafts
from mlinverse.io.checkpoint import read_checkpoint, write_checkpoint
from mlinverse.methods.base import Point, State
from mlinverse.methods.curvature import Curvature
from mlinverse.methods.descent import Descent
from mlinverse.methods.draws import Chains, Draws
from mlinverse.methods.ensemble import Ensemble, Forces
from mlinverse.methods.gradient import Slope
from mlinverse.methods.kalman import Cloud
from mlinverse.methods.secants import Secants
from mlinverse.parallel import Team
from mlinverse.plans.base import Plan, Position, Verdict
from mlinverse.plans.batches import Batch
from mlinverse.plans.estimates import Secant, Slopes
from mlinverse.plans.fixed import Place
from mlinverse.plans.ladder import Rung
from mlinverse.plans.sampling import Stage
from mlinverse.plans.watch import Watch
from mlinverse.problem import Objective

# The share of the run's time that writing may take.
_TIME_SHARE = 0.02


@dataclass(frozen=True)
class Run:
    """All that the next iteration depends on."""

    seed: int
    iteration: int
    position: Position
    state: State
    tally: Tally


# The names and fields of these classes are the checkpoint format: to change one, raise
# io.checkpoint.VERSION and migrate the older files.
_STORED = (
    *(Run, Tally, Point, Correction, Curvature, Secants, Draws, Forces),
    *(Descent, Cloud, Slope, Chains, Ensemble),
    *(Verdict, Place, Batch, Rung, Stage, Secant, Slopes, Watch),
)


def describe(plan: Plan, seed: int | None) -> dict[str, Any]:
    """Return what identifies a run. Vectors are sketched, so that rounding can be forgiven."""
    problem = plan.evaluator.problem
    settings = {
        "method": repr(plan.method),
        "tol": plan.tol,
        "schedule": hashlib.sha256(plan.signature.encode()).hexdigest(),
        "seed": seed,
    }
    if isinstance(problem, Objective):
        return settings | {"x0": _sketch(problem.x0)}
    pattern = np.random.default_rng(0).standard_normal
    return settings | {
        "number of unknowns": problem.prior.mean.size,
        "levels": _sketch(problem.model.costs),
        "data": _sketch(problem._expected),
        "noise": _sketch(problem.noise._colour(pattern(problem.data.size))),
        "prior mean": _sketch(problem.prior.mean),
        "prior": _sketch(problem.prior._colour(pattern(problem.prior.mean.size))),
        "regularization": problem.regularization,
    }


def differences(ours: dict[str, Any], theirs: dict[str, Any]) -> str:
    """Name the entries in which two descriptions differ."""

    def same(a: Any, b: Any) -> bool:
        if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
            return not np.linalg.norm(a - b) > 1e-8 * np.linalg.norm(a)  # NaN proves nothing
        return bool(a == b)

    return ", ".join(
        name for name in ours if name not in theirs or not same(ours[name], theirs[name])
    )


def _sketch(values: Array) -> Array:
    rng = np.random.default_rng(1)
    return np.array([rng.standard_normal(len(values)) @ values for _ in range(3)])


def _model_sketch(evaluator: Evaluator) -> Array:
    """Sketch the model itself, by one evaluation that the run's tally does not count."""
    rng, scratch = np.random.default_rng(2), Evaluator(evaluator.problem, evaluator.team)
    if isinstance(evaluator.problem, Objective):
        return _sketch(scratch.at_cost(4.0).gradient(evaluator.problem.x0, rng)[0])
    target = scratch.level(0)
    return _sketch(target.residuals(rng.standard_normal((1, target.size)) / 10)[0])


class Checkpoint:
    """The file in which rank 0 keeps the last finished iteration. With no path it does nothing."""

    def __init__(self, path: str | os.PathLike[str] | None, plan: Plan, seed: int | None) -> None:
        self._team: Team = plan.evaluator.team
        self._path = None if path is None else Path(path)
        self._unsaved: tuple[Run, list[Record]] | None = None
        self._due = 0.0
        if self._path is not None:
            if self._team.first(self._path.is_dir):
                self._path /= "checkpoint.npz"
            self._identity = describe(plan, seed) | {"model": _model_sketch(plan.evaluator)}

    def load(self) -> tuple[Run, list[Record]] | None:
        return None if self._path is None else self._team.first(self._read)

    def offer(self, run: Run, history: list[Record]) -> None:
        """Note a finished iteration, and write it if enough work has been done since the last."""
        if self._path is not None and self._team.rank == 0:
            self._unsaved = (run, history)
            if time.monotonic() >= self._due:
                self._write()

    @contextmanager
    def guarding(self) -> Iterator[None]:
        """Write the last iteration however the block ends, and at once on SIGTERM or Ctrl-C."""
        if self._path is None:
            yield
            return
        handled = (signal.SIGTERM, signal.SIGINT)
        on_main_thread = threading.current_thread() is threading.main_thread()
        previous = {n: signal.signal(n, self._on_signal) for n in handled if on_main_thread}
        try:
            yield
            self._team.each(self._write)
        finally:
            self._write_if_possible()
            for number, handler in previous.items():
                signal.signal(number, handler)

    def _on_signal(self, number: int, frame: FrameType | None) -> None:
        """Ranks stop when they next meet: stopping inside a message would leave others waiting."""
        self._write_if_possible()
        if self._team.stop is not None:  # a second signal does not wait for a long evaluation
            signal.signal(number, signal.SIG_DFL)
        self._team.stop = (
            KeyboardInterrupt() if number == signal.SIGINT else SystemExit(128 + number)
        )

    def _read(self) -> tuple[Run, list[Record]] | None:
        assert self._path is not None
        remove_drafts(self._path)
        if not self._path.exists():
            return None
        content = read_checkpoint(self._path, _STORED)
        if self._identity["seed"] is None:
            self._identity["seed"] = content["identity"]["seed"]
        elif content["identity"]["seed"] is None:
            content["identity"]["seed"] = content["run"].seed
        if changed := differences(self._identity, content["identity"]):
            raise ValueError(
                f"The checkpoint {self._path} is from another problem or run: it differs in "
                f"{changed}. It was left untouched. Choose another path, or remove it."
            )
        return content["run"], from_columns(content["history"])

    def _write(self) -> None:
        if self._path is None or self._unsaved is None:
            return
        (run, history), self._unsaved = self._unsaved, None
        start = time.monotonic()
        columns = to_columns(history[: run.iteration])
        try:
            write_checkpoint(
                self._path, {"identity": self._identity, "run": run, "history": columns}
            )
        except OSError as error:
            error.add_note(
                f"The checkpoint {self._path} could not be written. The last good one is intact: "
                "free some space or mend the path, and run again to resume."
            )
            raise
        self._due = start + (time.monotonic() - start) / _TIME_SHARE

    def _write_if_possible(self) -> None:
        try:
            self._write()
        except OSError as error:  # do not hide the reason for which the run is ending
            warnings.warn(f"The checkpoint could not be written: {error}", stacklevel=1)
