"""The curvature that Gauss-Newton leaves out, learnt from recent steps as in L-BFGS.

Where residuals stay large, Gauss-Newton converges slowly, and its step understates the distance
that is left. SecantPairs mend both.
"""

import math
from dataclasses import dataclass, replace

from mlinverse.arrays import Array
from mlinverse.methods.curvature import Curvature

_MEMORY = 4
# Over more posterior standard deviations than this, the Hessian changes too much to learn from.
_LOCAL = 2.0
_CREDIBLE = 30.0


@dataclass(frozen=True)
class SecantPairs:
    """Recent moves, the change of gradient along each, and the last point with its gradient."""

    moves: tuple[Array, ...] = ()
    turns: tuple[Array, ...] = ()
    last: tuple[Array, Array] | None = None

    def step(
        self, z: Array, gradient: Array, curvature: Curvature
    ) -> tuple["SecantPairs", Array, float]:
        """Learn from `gradient`. Return the secants, the step, and the distance that is left."""
        newton = -curvature.power(gradient, -1)
        distance = math.sqrt(max(-float(gradient @ newton), 0.0))
        known = self._extended(z, gradient, curvature) if distance <= _LOCAL else SecantPairs()
        known = replace(known, last=(z, gradient))
        if not known.moves:
            return known, newton, distance
        refined = -known.solve(gradient, curvature)
        return known, refined, max(distance, curvature.norm(refined))

    def _extended(self, z: Array, gradient: Array, curvature: Curvature) -> "SecantPairs":
        if self.last is None:
            return self
        move, turn = z - self.last[0], gradient - self.last[1]
        length, bend = curvature.norm(move), move @ turn
        if length > _LOCAL or not length**2 < _CREDIBLE * bend > turn @ curvature.power(turn, -1):
            return SecantPairs()
        return SecantPairs((*self.moves, move)[-_MEMORY:], (*self.turns, turn)[-_MEMORY:])

    def solve(self, gradient: Array, curvature: Curvature) -> Array:
        """Apply the inverse of the whole Hessian, by the two-loop recursion around `H^-1`."""
        pairs = list(zip(self.moves, self.turns, strict=True))
        weights = []
        for move, turn in reversed(pairs):
            weights.append((move @ gradient) / (move @ turn))
            gradient = gradient - weights[-1] * turn
        step = curvature.power(gradient, -1)
        for (move, turn), weight in zip(pairs, reversed(weights), strict=True):
            step = step + (weight - (turn @ step) / (move @ turn)) * move
        return step
