"""Tells a slow iteration from one that is stuck."""

from dataclasses import dataclass

import numpy as np

from mlinverse.methods.base import State

_PATIENCE = 12


@dataclass(frozen=True)
class Watch:
    """The error and misfit at the last sign of progress, and the number of steps since."""

    error: float = np.inf
    misfit: float = np.inf
    idle: int = 0

    def after(self, state: State) -> "Watch":
        if state.error < self.error / 2 or state.misfit < 0.95 * self.misfit:
            return Watch(min(state.error, self.error), min(state.misfit, self.misfit))
        return Watch(self.error, self.misfit, self.idle + 1)

    def is_stuck(self, steps_to_halve: int, last_resort: bool) -> bool:
        """Say whether to stop waiting. With no finer level to try, wait far longer."""
        return self.idle > _PATIENCE * steps_to_halve * (8 if last_resort else 1)
