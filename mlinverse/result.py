"""What `solve` returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

from mlinverse.arrays import Array
from mlinverse.history import Record
from mlinverse.methods.draws import Diagnostics
from mlinverse.model import Model
from mlinverse.parallel import Team


@dataclass(frozen=True)
class Fit:
    """The data beside what the estimate predicts of them, and where they were measured."""

    data: Array
    predicted: Array
    noise_std: Array
    sensors: Array | None


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result:
    """The outcome of `solve`, the same on every rank."""

    method: str
    x: Array
    std: Array | None
    converged: bool
    message: str
    error: float
    mesh_error: float
    history: list[Record]
    evaluations: list[int]
    adjoint_evaluations: list[int]
    failures: int
    first_failure: str
    warnings: list[str]
    diagnostics: Diagnostics | None
    seed: int
    _samples: Array | Callable[[], Array] | None
    _fit: Fit | None
    _model: Model | None
    _team: Team = field(default_factory=Team)

    @cached_property
    def samples(self) -> Array | None:
        return self._samples() if callable(self._samples) else self._samples
