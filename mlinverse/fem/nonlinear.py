"""Newton's method with a line search: PETSc's SNES, on top of an operator's own solvers."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from mlinverse.arrays import Array
from mlinverse.fem.assembly import Input, Vector
from mlinverse.fem.operator import Operator
from mlinverse.fem.petsc import configured, create_solver, reason_name
from mlinverse.model import ModelFailure

# The size of a step has no units, and unlike a fall in the residual it does not reward a poor
# start. The error left after the last step is about its square.
_OPTIONS = {
    "snes_linesearch_type": "bt",
    "snes_rtol": 0.0,
    "snes_atol": 1e-150,
    "snes_stol": 1e-7,
    "snes_max_it": 100,
}


class Newton:
    """Solves `residual(state) = 0` on the free degrees of freedom of `operator`."""

    def __init__(
        self, residual: Vector, operator: Operator, state: Input, options: Mapping[str, Any]
    ) -> None:
        self._system = system = _System(residual, operator, state)
        matrix = operator.solver.petsc_matrix
        self._free_values, defect = matrix.createVecs()
        self._snes = snes = create_solver(PETSc.SNES, matrix.comm)
        snes.setFunction(system.evaluate, defect)
        snes.setJacobian(system.linearise, matrix)
        own = {name: value for name, value in options.items() if name.startswith("snes_")}
        with configured(snes, _OPTIONS | own):
            snes.ksp.setType("preonly")
            snes.ksp.pc.setType("python")
            snes.ksp.pc.setPythonContext(system)

    def solve(self, start: Array) -> Array:
        """Return the solution that is reached from `start`, which holds the Dirichlet values."""
        system, operator = self._system, self._system.operator
        system.values, system.error = start.copy(), None
        self._free_values.setArray(start[operator.free])
        self._snes.ksp.pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
        self._snes.solve(None, self._free_values)
        if system.error is not None and not isinstance(system.error, ModelFailure):
            raise system.take_error()
        if self._snes.getConvergedReason() <= 0:
            cause = str(system.take_error()) if system.error else "Check that a solution exists."
            raise ModelFailure(
                f"Newton's method did not converge ({reason_name(self._snes)} after "
                f"{self._snes.its} iterations). {cause}"
            )
        found = self._free_values.array_r
        system.values[operator.free] = operator.gauge.centred(found) if operator.gauge else found
        return system.values


class _System:
    """What SNES calls. An exception that passed through SNES would leave its vectors locked."""

    def __init__(self, residual: Vector, operator: Operator, state: Input) -> None:
        self.operator = operator
        self.values = state.values
        self.error: BaseException | None = None
        self._residual = residual
        self._state = state

    def evaluate(self, snes: Any, free_values: Any, defect: Any) -> None:
        self._move_to(free_values)
        entries, gauge = self._residual.entries()[self.operator.free], self.operator.gauge
        defect.setArray(gauge.balanced(entries) if gauge else entries)

    def linearise(self, snes: Any, free_values: Any, *matrices: Any) -> None:
        self._move_to(free_values)

    def apply(self, pc: Any, defect: Any, step: Any) -> None:
        try:
            step.setArray(self.operator.solve(defect.array_r[None]))
        except Exception as error:
            self.error = error
            step.set(np.inf)
            pc.setFailedReason(PETSc.PC.FailedReason.SUBPC_ERROR)

    def take_error(self) -> BaseException:
        error, self.error = self.error, None  # its traceback would keep this object alive
        assert error is not None
        return error

    def _move_to(self, free_values: Any) -> None:
        self.values[self.operator.free] = free_values.array_r
        self._state.set(self.values)
