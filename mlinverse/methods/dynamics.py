"""The options that select one of the paper's time-stepped algorithms."""

from collections.abc import Collection
from typing import Any

from mlinverse.arrays import positive_number

ADAPTIVE = "adaptive"


class Dynamics:
    """The default dynamics, or one of the paper's `choices` with its time step.

    Attributes:
        is_printed: Whether they are the paper's.
        substeps: The number of time steps in one iteration.
    """

    def __init__(
        self,
        name: str,
        step: float | None,
        interval: float | None,
        choices: Collection[str],
        default_step: float,
    ) -> None:
        known = (ADAPTIVE, *choices)
        if name not in known:
            raise ValueError(f"dynamics must be one of {known}, but is {name!r}.")
        self.name, self.is_printed = name, name != ADAPTIVE
        if not self.is_printed and (step, interval) != (None, None):
            raise ValueError(
                f"The default dynamics choose their own steps. To set step or interval, also pass "
                f"dynamics={known[-1]!r}."
            )
        self.step = default_step if step is None else positive_number("step", step)
        self._interval = self.step if interval is None else positive_number("interval", interval)
        count = self._interval / self.step
        if count < 0.5 or abs(count - round(count)) > 1e-9 * count:
            raise ValueError(f"interval={interval} must be a whole multiple of step={self.step}.")
        self.substeps = round(count)

    @property
    def arguments(self) -> dict[str, Any]:
        given = {"dynamics": self.name, "step": self.step, "interval": self._interval}
        return given if self.is_printed else dict.fromkeys(given)
