"""Estimates of the errors that come from not working on the finest level."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from mlinverse.arrays import Array
from mlinverse.evaluation import Evaluator
from mlinverse.methods.base import Point
from mlinverse.methods.curvature import Curvature
from mlinverse.methods.linearisation import by_ensemble

# However fast the jumps between levels fell so far, the next is not trusted to beat second order.
_BEST_RATIO = 0.25
_WORST_RATIO = 0.75
_SAFETY = 1.3


def _trend(jumps: Sequence[float]) -> tuple[float, float]:
    """Return the size of the last jump and the ratio between jumps, discounting lucky ones."""
    sizes = [jumps[0]]
    for jump in jumps[1:]:
        sizes.append(max(jump, _BEST_RATIO * sizes[-1]))
    recent = np.array(sizes[-3:])
    if len(recent) < 2 or not recent[0]:
        return sizes[-1], np.nan
    return sizes[-1], float((recent[1:] / recent[:-1]).max())


def remaining(jumps: Sequence[float], levels: int) -> float:
    """Bound the sum of the next `levels` jumps. It is infinite until they are seen to shrink."""
    if levels == 0:
        return 0.0
    size, ratio = _trend(jumps) if jumps else (np.inf, np.nan)
    if not ratio <= _WORST_RATIO:
        return np.inf
    safety = _SAFETY if len(jumps) > 2 else 2 * _SAFETY
    return safety * size * sum(ratio**k for k in range(1, levels + 1))


def beyond(jumps: Sequence[float], levels: int) -> float:
    """Estimate the sum of all jumps after the next `levels`: the finest level's own error."""
    if not jumps:
        return np.nan
    size, ratio = _trend(jumps[-3:])
    if len(jumps) > 2 and jumps[-3]:  # an estimate, not a bound: average the ratios
        ratio = np.sqrt(size / jumps[-3])
    ratio = _BEST_RATIO if np.isnan(ratio) else min(ratio, _WORST_RATIO)
    return size * ratio ** (levels + 1) / (1 - ratio)


@dataclass(frozen=True)
class Secant:
    """Two evaluations on one level, to test the slopes of coarser ones against."""

    level: int
    start: Point
    end: Point

    def drift(self, evaluator: Evaluator, level: int) -> float:
        """Return the relative error with which `level` follows the secant."""
        if level >= self.level:
            return 0.0
        start, end = (evaluator.level(level).at(at.z).residual for at in (self.start, self.end))
        missed = (self.end.residual - self.start.residual) - (end - start)
        return float(np.linalg.norm(missed)) / self.start.distance(self.end)


@dataclass(frozen=True)
class Slopes:
    """What a coarse level's Jacobian lacks, measured by differences for want of an adjoint.

    Attributes:
        z: Where it was measured.
        fine: The finest level that was in use then.
        difference: The transposed Jacobian of a finer level, less the coarse level's.
        error: How far the finest level's Jacobian would still move the minimiser.
    """

    z: Array
    fine: int
    difference: Array
    error: float


def measure_slopes(
    evaluator: Evaluator,
    levels: range,
    anchor: Point,
    curvature: Curvature,
    wanted: float,
    rng: Generator,
) -> Slopes:
    """Difference one level after another, until the next ones would move the minimiser little."""

    def jacobian(level: int) -> Array:
        target = evaluator.level(level)
        point = target.at(anchor.z)
        return by_ensemble(target, point, None, 1, curvature, wanted, deepcopy(rng)).slopes

    coarse = latest = jacobian(levels[0])
    shifts: list[float] = []
    for level in levels[1:]:
        previous, latest = latest, jacobian(level)
        shift = curvature.power((latest - previous) @ anchor.residual, -0.5)
        shifts.append(float(np.linalg.norm(shift)))
        error = remaining(shifts, evaluator.levels - 1 - level)
        if shifts[-1] < wanted / 4:
            error = min(error, 2 * shifts[-1])
        if error <= wanted:
            break
    return Slopes(anchor.z, levels[-1], latest - coarse, error)
