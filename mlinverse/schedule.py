"""The paper's schedules, for an iteration that obeys `e[k+1] <= rate e[k] + bias l[k]^-alpha`."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields

import numpy as np

from mlinverse.arrays import Array, positive_number


@dataclass(frozen=True)
class Schedule(ABC):
    """A cost `l` for each iteration, such that the last error is at most `tol`.

    Args:
        tol: The error to reach.
        rate: The factor by which an exact iteration shrinks the error, below 1.
        alpha: The order of the model's error in its cost.
        initial_error: A bound on the first error.
        bias: The constant in the model's error.
    """

    tol: float
    rate: float
    alpha: float
    initial_error: float
    bias: float = 1.0

    def __post_init__(self) -> None:
        for field in fields(self):
            positive_number(field.name, getattr(self, field.name))
        if self.rate >= 1:
            raise ValueError(f"rate must be below 1 for the error to shrink, but is {self.rate}.")

    @property
    @abstractmethod
    def costs(self) -> Array:
        """The real-valued cost of each iteration."""

    @property
    def _iterations(self) -> int:
        """Enough for the first error to shrink to half of `tol`."""
        exact = np.log(self.tol / (2 * self.initial_error)) / np.log(self.rate)
        return max(int(np.ceil(exact - 1e-12)), 1)


class Multilevel(Schedule):
    """The cheapest schedule: `l[j] = (2 C S / eps)^(1/alpha) c^((K-1-j) / (1+alpha))`."""

    @property
    def costs(self) -> Array:
        growth = self.rate ** (np.arange(self._iterations)[::-1] / (1 + self.alpha))
        return (2 * self.bias * growth.sum() / self.tol) ** (1 / self.alpha) * growth


class SingleLevel(Schedule):
    """The cheapest constant schedule: `l = (2 C (1 - eps / 2 e0) / ((1 - c) eps))^(1/alpha)`."""

    @property
    def costs(self) -> Array:
        total = max(1 - self.tol / (2 * self.initial_error), 1 - self.rate) / (1 - self.rate)
        return np.full(self._iterations, (2 * self.bias * total / self.tol) ** (1 / self.alpha))


def round_up(costs: Array, available: Array) -> list[int]:
    """Return the cheapest level that costs at least as much as each entry, or the finest."""
    return np.minimum(np.searchsorted(available, costs * (1 - 1e-12)), len(available) - 1).tolist()
