"""Directional derivatives from an ensemble in which some particles fail."""

import numpy as np

from mlinverse.arrays import Array
from mlinverse.methods.base import BlackBox, Point, root_mean_square

# Where a particle is put on its line, in the order of trying: 1, -1, 0.8, -0.8, ...
_PLACES = np.outer(0.8 ** np.arange(12), (1, -1)).ravel()
# A slope this many times the median is debris, unless the next place on its line confirms it.
_OUTLIER = 30.0
_CONFIRMED = 0.1
# In units of the noise, a change too small to be called an outlier.
_HARMLESS = 1.0


def differences(target: BlackBox, point: Point, offsets: Array, paired: bool) -> Array:
    """Return `J @ offset` for each row, from one particle on its line or from a pair.

    A particle that fails is put elsewhere on its line. So at the edge of where the model works,
    both of a pair come to lie on one side.
    """
    lines = len(offsets)
    line = np.tile(np.arange(lines), 1 + paired)
    turn = np.arange(len(line)) // lines
    slopes = _secants(target, point, offsets[line], _PLACES[turn])
    sizes = _norms(slopes)
    limit = np.inf
    if len(survivors := sizes[np.isfinite(sizes)]):
        limit = _HARMLESS + _OUTLIER * np.quantile(survivors, 0.5, method="lower")

    missing = np.flatnonzero(~(sizes <= limit))
    next_turn = np.full(lines, 1 + paired)
    while len(missing):
        for particle in missing:
            turn[particle] = next_turn[line[particle]]
            next_turn[line[particle]] += 1
        if turn.max() >= len(_PLACES):
            target.give_up(
                f"Too few particles survive: {len(missing)} of {len(line)} fail at each of "
                f"{len(_PLACES)} places"
            )
        again = _secants(target, point, offsets[line[missing]], _PLACES[turn[missing]])
        sizes = _norms(again)
        sound = (sizes <= limit) | (_norms(again - slopes[missing]) < _CONFIRMED * sizes)
        slopes[missing[np.isfinite(sizes)]] = again[np.isfinite(sizes)]
        missing = missing[~sound]

    if not paired:
        return slopes
    # Extrapolate the two secants to a step of zero. For mirror images that is their mean.
    a, b = np.split(_PLACES[turn, None], 2)
    return slopes[:lines] * (b / (b - a)) + slopes[lines:] * (a / (a - b))


def roughness(target: BlackBox, point: Point, step: Array) -> float:
    """Return the noise in a model's values, from a third difference. NaN if the model fails."""
    one, two, three = target.residuals(point.z + np.outer((1, 2, 3), step))
    return root_mean_square(three - 3 * two + 3 * one - point.residual) / np.sqrt(20)


def _secants(target: BlackBox, point: Point, offsets: Array, places: Array) -> Array:
    """Overwrites `offsets`: with many unknowns or data, every copy of the ensemble counts."""
    offsets *= places[:, None]
    offsets += point.z
    changes = target.residuals(offsets)
    changes -= point.residual
    changes /= places[:, None]
    return changes


def _norms(rows: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->i", rows, rows))
