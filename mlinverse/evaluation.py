"""Evaluates a problem for a method: spread over the ranks, counted, and tolerant of failures."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np

from mlinverse.arrays import Array
from mlinverse.correction import CorrectedLevel, Correction
from mlinverse.methods.base import Point
from mlinverse.model import Level, ModelFailure
from mlinverse.parallel import Team
from mlinverse.problem import InverseProblem, Objective, WhitenedLevel

# How far, in prior standard deviations, to move a point at which the model fails.
_NUDGES = (0.0, *np.geomspace(1e-11, 1e-7, 5), *np.geomspace(1e-6, 1.0, 7))
_RETRIES = 8


@dataclass(frozen=True)
class Tally:
    """The work done so far, by level."""

    evaluations: Array
    adjoints: Array
    failures: int = 0
    first_cause: str = ""


class Evaluator:
    """Hands out the levels of one problem, and keeps the tally of one run."""

    def __init__(self, problem: InverseProblem | Objective, team: Team) -> None:
        self.problem = problem
        self.team = team
        self.costs = problem.model.costs if isinstance(problem, InverseProblem) else np.ones(1)
        self.levels = len(self.costs)
        self.tally = Tally(np.zeros(self.levels), np.zeros(self.levels))

    def level(
        self, index: int, correction: Correction | None = None, exact: "LevelTarget | None" = None
    ) -> "LevelTarget":
        assert isinstance(self.problem, InverseProblem)
        return LevelTarget(self, self.problem, index, correction, exact)

    def at_cost(self, cost: float) -> "ObjectiveTarget":
        assert isinstance(self.problem, Objective)
        return ObjectiveTarget(self, self.problem, cost)

    def count(self, level: int, evaluations: int, adjoints: int, causes: list[str]) -> None:
        tally, here = self.tally, np.arange(self.levels) == level
        self.tally = Tally(
            tally.evaluations + evaluations * here,
            tally.adjoints + adjoints * here,
            tally.failures + len(causes),
            tally.first_cause or next(iter(causes), ""),
        )


class LevelTarget:
    """One level, corrected or not, as methods see it. See `methods.base.Target`."""

    convexity: float | None = 1.0

    def __init__(
        self,
        evaluator: Evaluator,
        problem: InverseProblem,
        index: int,
        correction: Correction | None,
        exact: "LevelTarget | None",
    ) -> None:
        self._evaluator = evaluator
        self._index = index
        self._level: Level = WhitenedLevel(problem, index)
        if correction is not None:
            self._level = CorrectedLevel(self._level, correction)
        self._takes_batches = problem.model._is_affine
        self.exact = exact
        self.size = problem.prior.mean.size
        self.origin = np.zeros(self.size)
        self.data_size = problem.data.size
        self.has_adjoint = problem.model._has_adjoint
        self.is_affine = problem.model._is_affine and problem.model._bounds is None
        self.step_unit = problem.regularization

    def residuals(self, z: Array) -> Array:
        return self._spread(self._level.forward, z, self.data_size, (1, 0), self._takes_batches)

    def misfits(self, z: Array) -> tuple[Array, Array]:
        def misfit_and_gradient(rows: Array) -> Array:
            residuals = self._level.forward(rows)
            misfits = np.einsum("ij,ij->i", residuals, residuals) / 2
            return np.column_stack([misfits, self._level.adjoint(rows, residuals)])

        both = self._spread(misfit_and_gradient, z, 1 + self.size, (1, 1), self._takes_batches)
        return both[:, 0], both[:, 1:]

    def pullback(self, z: Array, w: Array) -> Array:
        def apply(rows: Array, nudge: float) -> Array:
            point = self._nudged(z, nudge)[None]
            return self._spread(
                lambda part: self._level.adjoint(point, part), rows, self.size, (0, 1), True
            )

        result = apply(w, 0.0)
        for nudge in _NUDGES[1:_RETRIES]:
            if not (failed := np.isnan(result[:, 0])).any():
                return result
            result[failed] = apply(w[failed], nudge)
        self.give_up("The adjoint fails again and again")

    def at(self, z: Array, gradient: bool = False, reach: float = 1.0) -> Point:
        for nudge in (size for size in _NUDGES if size <= reach):
            moved = self._nudged(z, nudge)
            residual = self.residuals(moved[None])
            if not np.isnan(residual[0, 0]):
                point = Point(moved, residual[0])
                if gradient:
                    return replace(point, gradient=self.pullback(moved, residual)[0])
                return point
        self.give_up("The model fails at the current estimate and at all points tried around it")

    def gradient(self, z: Array, rng: np.random.Generator) -> tuple[Array, float]:
        point = self.at(z, gradient=True)
        assert point.gradient is not None
        return point.gradient + z, point.misfit

    def give_up(self, what: str) -> NoReturn:
        tally = self._evaluator.tally
        cause = tally.first_cause or "outputs that differ wildly between neighbouring points."
        raise ModelFailure(
            f"{what}, on level {self._index} ({tally.failures} evaluations failed). Mend the "
            f"model, or narrow the prior to where it works. The first cause: {cause}"
        )

    def _nudged(self, z: Array, size: float) -> Array:
        if not size:
            return z
        # Seeded by the count of failures, so that each attempt tries a new point.
        rng = np.random.default_rng(self._evaluator.tally.failures)
        return z + size * rng.standard_normal(len(z))

    def _spread(
        self,
        function: Callable[[Array], Array],
        rows: Array,
        width: int,
        solves: tuple[int, int],
        at_once: bool,
    ) -> Array:
        """Apply `function` to all rows, each rank to its share. A row that fails becomes NaN."""
        team = self._evaluator.team

        def work() -> tuple[Array, list[str]]:
            share = team.share(len(rows))
            mine = rows[share.start : share.stop]
            if at_once and len(mine) > 1:
                try:
                    return function(mine), []
                except ModelFailure:
                    pass  # the rows are tried one by one, to find the culprits
            values, causes = np.empty((len(mine), width)), []
            for i in range(len(mine)):
                team.check_stop()
                try:
                    values[i] = function(mine[i : i + 1])
                except ModelFailure as failure:
                    values[i] = np.nan
                    causes.append(str(failure))
            return values, causes

        blocks, causes = zip(*team.each(work), strict=True)
        evaluations, adjoints = (len(rows) * count for count in solves)
        self._evaluator.count(self._index, evaluations, adjoints, [c for cs in causes for c in cs])
        return blocks[0] if team.size == 1 else np.concatenate(blocks)


class ObjectiveTarget:
    """An `Objective` at one cost. See `methods.base.GradientTarget`."""

    step_unit = 1.0
    convexity: float | None = None

    def __init__(self, evaluator: Evaluator, objective: Objective, cost: float) -> None:
        self._evaluator = evaluator
        self._objective = objective
        self._cost = cost
        self.size = objective.x0.size
        self.origin = objective.x0

    def gradient(self, z: Array, rng: np.random.Generator) -> tuple[Array, float]:
        # A stream of its own, since only rank 0 draws from it.
        stream = np.random.default_rng(rng.integers(2**63))
        values = self._evaluator.team.first(
            lambda: np.array(self._objective.gradient(z.copy(), self._cost, stream), float).ravel()
        )
        if values.size != self.size:
            raise ValueError(f"The gradient has {values.size} entries, but x0 has {self.size}.")
        if not np.isfinite(values).all():
            raise ModelFailure("The gradient holds NaN or infinite values. Try a smaller step.")
        self._evaluator.count(0, 1, 0, [])
        return values, np.nan
