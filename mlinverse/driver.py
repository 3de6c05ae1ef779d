"""`solve`: the one loop."""

import os
import secrets
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mlinverse import launch
from mlinverse.arrays import positive_number, whole_number
from mlinverse.conclusion import conclude
from mlinverse.evaluation import Evaluator
from mlinverse.history import Record
from mlinverse.memory import require_memory
from mlinverse.methods.base import Method, State
from mlinverse.model import ModelFailure
from mlinverse.parallel import Team
from mlinverse.plans import choose_plan
from mlinverse.plans.base import Plan, Position
from mlinverse.problem import InverseProblem, Objective
from mlinverse.progress import Progress
from mlinverse.result import Result
from mlinverse.resume import Checkpoint, Run, describe, differences
from mlinverse.schedule import Schedule

DEFAULT_MAX_ITERATIONS = 200_000
_DIVERGED = 1e4


def solve(
    problem: InverseProblem | Objective,
    method: Method,
    *,
    tol: float = 0.1,
    schedule: Schedule | Sequence[int] | None = None,
    seed: int | None = None,
    comm: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    callback: Callable[[Record], object] | None = None,
    progress: bool | None = None,
    max_iterations: int | None = None,
    max_time: float | None = None,
) -> Result:
    """Run a method on a problem. Every rank calls this, and gets the same result.

    Args:
        problem: An `InverseProblem` or an `Objective`.
        method: For example `TEKI(particles=100)`.
        tol: The accuracy wanted, in posterior standard deviations.
        schedule: `Multilevel`, `SingleLevel`, or a level for each iteration. By default the
            levels are chosen to meet `tol`, and coarse ones are corrected by fine ones.
        seed: Fixes the answer, on any number of ranks.
        comm: The ranks that share the work; by default all.
        checkpoint: A file in which to save the run as it goes, and from which to resume it.
        callback: Called on every rank with the record of each iteration.
        progress: Whether rank 0 shows progress on standard error; by default it does.
        max_iterations: End with the best estimate so far once the run has this many iterations.
        max_time: Likewise, after the iteration in which this call has taken so many seconds.

    Raises:
        ModelFailure: If too few evaluations of the model succeed.
    """
    started = time.monotonic()
    team = Team(comm)
    plan = _prepare(problem, method, tol, schedule, seed, team)
    most = DEFAULT_MAX_ITERATIONS if max_iterations is None else max_iterations
    most = whole_number("max_iterations", most)
    deadline = np.inf if max_time is None else started + positive_number("max_time", max_time)
    saved = Checkpoint(checkpoint, plan, seed)
    display = Progress(team.rank == 0 and (progress is None or progress))

    run, history = saved.load() or (_begin(plan, seed), [])
    plan.evaluator.tally = run.tally
    origin = started - (history[-1].seconds if history else 0.0)
    cut_short = ""
    with saved.guarding(), display:
        while run.position.verdict is None and not cut_short:
            position = run.position
            stepped, run = _iterate(plan, run)
            seconds, late = team.first(
                lambda: (time.monotonic() - origin, time.monotonic() > deadline)
            )
            history.append(_record(plan, len(history), position, stepped, seconds))
            team.each(partial(saved.offer, run, history))
            display.update(history[-1])
            if callback is not None:
                team.each(
                    partial(_call, callback, replace(history[-1], x=problem._to_x(stepped.z)))
                )
            cut_short = _reason_to_stop(history, most, late)

    result = conclude(plan, run, history, cut_short)
    for warning in result.warnings if team.rank == 0 else ():
        warnings.warn(warning, stacklevel=2)
    return result


def _iterate(plan: Plan, run: Run) -> tuple[State, Run]:
    """Return the state after one step, and the run as the plan wants it to go on."""
    rng = _stream(run.seed, run.iteration + 1)
    position, stepped = run.position, run.state
    try:
        stepped = plan.stepper(position).step(run.state, plan.target(position), plan.tol, rng)
    except ModelFailure:
        if (recovered := plan.recover(position, run.state, rng)) is None:
            raise
        position, state = recovered
    else:
        position, state = plan.review(position, stepped, rng)
    return stepped, Run(run.seed, run.iteration + 1, position, state, plan.evaluator.tally)


def _prepare(
    problem: InverseProblem | Objective,
    method: Method,
    tol: float,
    schedule: Schedule | Sequence[int] | None,
    seed: int | None,
    team: Team,
) -> Plan:
    """Check the arguments, and that all ranks were given the same."""
    launch.check_launcher()
    launch.limit_threads()

    def make_plan() -> dict[str, Any]:
        if not isinstance(problem, InverseProblem | Objective):
            raise TypeError("problem must be an InverseProblem or an Objective.")
        if not isinstance(method, Method):
            raise TypeError(
                f"method must be an object such as TEKI(particles=100), not {method!r}."
            )
        if isinstance(problem, InverseProblem):
            size, data_size = problem.prior.mean.size, problem.data.size
            require_memory(
                8 * method.footprint(size, data_size),
                f"{method!r} with {size:,} unknowns and {data_size:,} data",
                "Use fewer particles or unknowns",
            )
        plans.append(
            choose_plan(Evaluator(problem, team), method, positive_number("tol", tol), schedule)
        )
        checked_seed = None if seed is None else whole_number("seed", seed, least=0)
        return describe(plans[0], checked_seed) if team.size > 1 else {}

    plans: list[Plan] = []
    descriptions = team.each(make_plan)
    for rank, description in enumerate(descriptions):
        if changed := differences(descriptions[0], description):
            raise ValueError(
                f"Ranks 0 and {rank} were given different {changed}. All ranks must pass the same "
                "arguments to solve: seed any random numbers that go into them. For a separate "
                "run on each rank, pass comm=MPI.COMM_SELF."
            )
    return plans[0]


def _begin(plan: Plan, seed: int | None) -> Run:
    seed = plan.evaluator.team.first(lambda: secrets.randbits(63)) if seed is None else int(seed)
    position, state = plan.begin(_stream(seed, 0))
    return Run(seed, 0, position, state, plan.evaluator.tally)


def _stream(seed: int, iteration: int) -> np.random.Generator:
    """Every rank draws the numbers of all particles from this, so ranks make no difference."""
    return np.random.Generator(np.random.SFC64([seed, iteration]))


def _record(plan: Plan, iteration: int, position: Position, state: State, seconds: float) -> Record:
    cost, misfit, error = map(float, (plan.cost(position), state.misfit, state.error))
    return Record(iteration, position.fine, position.coarse, cost, misfit, error, seconds)


def _call(callback: Callable[[Record], object], record: Record) -> None:
    callback(record)  # whatever it returns stays on its rank


def _reason_to_stop(history: list[Record], most: int, late: bool) -> str:
    if history[-1].misfit > _DIVERGED * (1 + history[0].misfit):
        return "the iteration diverges; use a smaller step"
    if len(history) >= most:
        return f"the budget of {most} iterations ran out"
    return "the time budget ran out" if late else ""
