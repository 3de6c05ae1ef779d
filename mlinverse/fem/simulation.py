"""One experiment on one level: from the unknown to its observations, and back."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

import numpy as np

from mlinverse.arrays import Array
from mlinverse.fem import forms
from mlinverse.fem.equation import Equation
from mlinverse.fem.observations import Observer
from mlinverse.fem.workspace import Workspace


class Simulation(ABC):
    """Reads the unknown from its workspace.

    Attributes:
        places: Where each observation is made.
        terms: The forms and expressions that determine the state.
        state: The state of the last run, if that is a start for another.
        wants_start: Whether a start is worth a solve on the coarser level.
    """

    places: Array
    terms: list[Any]
    state: Array | None = None
    wants_start: bool = False

    def __init__(self, work: Workspace, equation: Equation, observer: Observer) -> None:
        self._work = work
        self._equation = equation
        self._observer = observer

    @abstractmethod
    def run(self, starts: Iterable[Array]) -> Array:
        """Return the observations, given guesses at the state, the best first."""

    @abstractmethod
    def pullback(self, weights: Array) -> list[Array]:
        """After `run`, apply the transposed derivative by each part of the unknown to each row."""

    def is_affine(self) -> bool:
        """Tell whether the observations are affine in the unknown."""
        work = self._work
        variables = [source.symbol for source in (work.state, work.previous, *work.unknown)]
        return self._observer.is_affine and all(forms.is_affine(t, variables) for t in self.terms)


class Steady(Simulation):
    """One solve."""

    def __init__(self, work: Workspace, equation: Equation, observer: Observer) -> None:
        super().__init__(work, equation, observer)
        self.places = observer.places
        self.terms = equation.terms
        self.wants_start = not equation.is_linear

    def run(self, starts: Iterable[Array]) -> Array:
        self.state = self._equation.solve(starts)
        return self._observer.values(self.state)

    def pullback(self, weights: Array) -> list[Array]:
        assert self.state is not None
        loads = np.ascontiguousarray(self._observer.pullback(self.state, weights))
        return self._equation.pullback(self.state, loads, self._work.unknown)
