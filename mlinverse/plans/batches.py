"""Plans for an `Objective`, whose gradient can be had at any cost."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from mlinverse.arrays import Array
from mlinverse.evaluation import Evaluator, ObjectiveTarget
from mlinverse.methods.base import Method
from mlinverse.methods.gradient import Slope, curvature_bounds, distance_bound
from mlinverse.plans.base import Plan, Position, Verdict

_FIRST_COST = 4.0
# Curvature is measured at a cost that is large enough to make a batch's Hessian typical.
_CURVATURE_COST = 256.0
_PROBES = 3
_FUTILE_GROWTH = 1024
_FUTILE_REVIEWS = 100


@dataclass(frozen=True, kw_only=True)
class Batch(Position):
    """The steps taken, the cost of the next, and what the last ones showed.

    Attributes:
        before: The estimate before the last step, and the length of the step before that.
        noise: The last gradient error that was half of the one before, and the cost it came at.
        best: The same for the gradient's norm, and the number of reviews since.
    """

    index: int = 0
    cost: float
    before: tuple[Array, float] | None = None
    noise: tuple[float, float] = (np.inf, np.inf)
    best: tuple[float, int] = (np.inf, 0)


class _BatchPlan(Plan[Batch]):
    def target(self, position: Batch) -> ObjectiveTarget:
        return self.evaluator.at_cost(position.cost)

    def cost(self, position: Batch) -> float:
        return position.cost


class FixedCosts(_BatchPlan):
    """Runs through a list of costs. Given a step, it takes no gradient beyond those."""

    def __init__(
        self, evaluator: Evaluator, method: Method, tol: float, costs: Array, rate: float | None
    ) -> None:
        super().__init__(evaluator, method, tol)
        self.costs = costs.tolist()
        self.rate = rate

    @property
    def signature(self) -> str:
        return str(self.costs)

    def begin(self, rng: Generator) -> tuple[Batch, Slope]:
        cost = min(max(self.costs), max(self.costs[0], _CURVATURE_COST))
        state = self.method.start(self.evaluator.at_cost(cost), self.tol, rng)
        return Batch(cost=self.costs[0], before=(state.z, np.nan)), state

    def review(self, position: Batch, state: Slope, rng: Generator) -> tuple[Batch, Slope]:
        assert position.before is not None
        move, index = float(np.linalg.norm(state.z - position.before[0])), position.index + 1
        if index < len(self.costs):
            return Batch(index=index, cost=self.costs[index], before=(state.z, move)), state
        # The steps that were not taken form a geometric series.
        rate = self.rate or (move / position.before[1] if position.before[1] else 0.0)
        error = np.fmin(state.error, move / (1 - rate) if rate < 1 else np.inf)
        return replace(position, verdict=Verdict(float(error))), state


class GrowingCosts(_BatchPlan):
    """Doubles the cost whenever the gradient has fallen to the size of its own error."""

    def begin(self, rng: Generator) -> tuple[Batch, Slope]:
        target = self.evaluator.at_cost(_CURVATURE_COST)
        state = self.method.start(target, self.tol, rng)
        if np.isnan(state.convexity):
            state = replace(state, convexity=curvature_bounds(target, state.z, rng)[0])
        return Batch(cost=_FIRST_COST), state

    def review(self, position: Batch, state: Slope, rng: Generator) -> tuple[Batch, Slope]:
        position = replace(position, index=position.index + 1)
        if position.index % self.method.steps_to_halve(state):
            return position, state
        size, noise = self._probe(position.cost, state.z, rng)
        if noise < position.noise[0] / 2:
            position = replace(position, noise=(noise, position.cost))
        best = (
            (size, 0) if size < position.best[0] / 2 else (position.best[0], position.best[1] + 1)
        )
        position = replace(position, best=best)

        error = distance_bound(size + noise, state.convexity)
        if error <= self.tol:
            # The curvature at the start may have been far from that at the minimiser.
            lowest = curvature_bounds(self.evaluator.at_cost(_CURVATURE_COST), state.z, rng)[0]
            state = replace(state, convexity=min(state.convexity, lowest))
            error = distance_bound(size + noise, state.convexity)
        problem = ""
        if position.cost > _FUTILE_GROWTH * position.noise[1]:
            problem = "the gradient gets no more exact as its cost grows"
        elif best[1] > _FUTILE_REVIEWS:
            problem = "the gradient has stopped falling; try a smaller step"
        if error <= self.tol or problem:
            return replace(position, verdict=Verdict(error, problem=problem)), state
        return replace(position, cost=position.cost * (2 if size <= 2 * noise else 1)), state

    def _probe(self, cost: float, z: Array, rng: Generator) -> tuple[float, float]:
        """Return the norm of the gradient, and of its error as a cheaper gradient bounds it."""
        dear, cheap = (
            np.array([self.evaluator.at_cost(price).gradient(z, rng)[0] for _ in range(_PROBES)])
            for price in (cost, cost / 4)
        )
        size = np.linalg.norm(dear.mean(axis=0))
        return float(size), float(np.linalg.norm(dear - cheap)) / np.sqrt(_PROBES)
