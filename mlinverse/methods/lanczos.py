"""The least and the greatest curvature of an objective, from its gradient alone."""

from copy import deepcopy

import numpy as np
from numpy.random import Generator
from scipy.linalg import eigvalsh_tridiagonal

from mlinverse.arrays import Array
from mlinverse.methods.base import GradientTarget

MARGIN = 1.05
"""Measured bounds are widened by this factor."""
_REACH = 1e-5
_FIRST_CHECK = 6
_MOST_STEPS = 1536
_MOST_VALUES = 2**25


def typical_length(target: GradientTarget, z: Array) -> float:
    return float(max(np.linalg.norm(z), np.linalg.norm(target.origin) or 1.0))


def curvature_bounds(target: GradientTarget, z: Array, rng: Generator) -> tuple[float, float]:
    """Return bounds on the Hessian at `z`, by Lanczos on differences of the gradient.

    Every gradient gets the same random numbers, so that their noise cancels. The iteration ends
    when doubling its length leaves the bounds that are needed as they were.
    """

    def gradient(at: Array) -> Array:
        return target.gradient(at, deepcopy(rng))[0]

    vector = rng.standard_normal(target.size)
    basis = vector[None] / np.linalg.norm(vector)
    length, centre = typical_length(target, z), gradient(z)
    diagonal: list[float] = []
    below: list[float] = []
    checked, due = np.full(2, np.nan), _FIRST_CHECK
    needed = slice(None) if target.convexity is None else slice(1, None)
    for steps in range(1, min(target.size, _MOST_STEPS) + 1):
        change = gradient(z + _REACH * length * basis[-1]) - centre
        if steps == 1 and target.convexity is None:
            _require_repeatable(gradient(z) - centre, change)
        image = change / (_REACH * length)
        diagonal.append(basis[-1] @ image)
        for _ in range(2):
            image -= (basis @ image) @ basis
        below.append(float(np.linalg.norm(image)))
        if below[-1] <= 1e-9 * np.abs(diagonal).max():
            break
        if steps == due:
            ends = _ends(diagonal, below)
            if np.allclose(ends[needed], checked[needed], rtol=MARGIN - 1, atol=0):
                break
            checked, due = ends, 2 * due
        # Where memory is short, the oldest vectors go: that only repeats Ritz values.
        basis = np.vstack([basis[-max(_MOST_VALUES // target.size, 1) :], image / below[-1]])
    lowest, highest = _ends(diagonal, below)
    # Where the objective is flat, a first step of a typical length is as good as any.
    highest = max(highest, -lowest, target.convexity or 0.0) or np.linalg.norm(centre) / length
    return float(lowest / MARGIN), float(MARGIN * highest or 1.0)


def _ends(diagonal: list[float], below: list[float]) -> Array:
    return eigvalsh_tridiagonal(diagonal, below[:-1])[[0, -1]]


def _require_repeatable(scatter: Array, change: Array) -> None:
    if np.linalg.norm(scatter) > 1e-2 * np.linalg.norm(change):
        raise ValueError(
            "The curvature cannot be measured, since two gradients with the same x, cost and rng "
            "differ. Draw all random numbers from rng, or give both a step and a schedule."
        )
