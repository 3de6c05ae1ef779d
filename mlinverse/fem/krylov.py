"""One PETSc linear solver, whose answers are checked."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from mlinverse.arrays import Array
from mlinverse.fem.petsc import as_petsc, configured, create_solver, reason_name
from mlinverse.model import ModelFailure

_SINGULAR = (
    "The linear system is singular, or too nearly so. Check that the coefficients are positive "
    "and that the boundary conditions determine the state: give dirichlet=, or zero_mean=True "
    "for a pure Neumann problem."
)


class CheckedKSP:
    """A KSP that raises `ModelFailure` rather than return a wrong answer.

    Args:
        matrix: A PETSc matrix. The KSP notices when its entries change.
        options: PETSc's options.
        prolongations: For multigrid, from the finest level downwards.
    """

    def __init__(
        self,
        matrix: Any,
        options: Mapping[str, Any],
        prolongations: Sequence[sparse.csr_array] = (),
    ) -> None:
        self._matrix = matrix
        self._ksp = ksp = create_solver(PETSc.KSP, matrix.comm)
        ksp.setOperators(matrix)
        if prolongations:
            ksp.pc.setType("mg")
            ksp.pc.setMGLevels(len(prolongations) + 1)
            for level, prolongation in enumerate(reversed(prolongations), 1):
                ksp.pc.setMGInterpolation(level, as_petsc(prolongation, matrix.comm))
        with configured(ksp, options):
            ksp.setUp()
        self._is_direct = ksp.getType() == "preonly"
        self._is_regular = False
        self._floor = ksp.atol
        self._solution, self._load = matrix.createVecs()
        self._residual = self._load.duplicate()

    def solve(self, loads: Array, transpose: bool, guess: Array | None) -> Array:
        if not self._is_regular:
            _require_regular(self._ksp)
            self._is_regular = True
        if self._is_direct and len(loads) > 1:
            return self._solve_together(loads, transpose)
        start = None if self._is_direct else guess
        return np.array([self._solve_one(load, transpose, start) for load in loads])

    def _solve_one(self, load: Array, transpose: bool, guess: Array | None) -> Array:
        ksp = self._ksp
        self._load.setArray(load)
        if guess is not None:
            # Solve for the change, to the accuracy that the whole would have had.
            self._solution.setArray(-guess)
            add = self._matrix.multTransposeAdd if transpose else self._matrix.multAdd
            add(self._solution, self._load, self._load)
        if not self._is_direct:
            is_error_norm = ksp.getNormType() == PETSc.KSP.NormType.PRECONDITIONED
            whole = 0.0 if guess is None else np.linalg.norm(guess if is_error_norm else load)
            ksp.atol = max(self._floor, ksp.rtol * whole)
        (ksp.solveTranspose if transpose else ksp.solve)(self._load, self._solution)
        self._require_success(transpose)
        return self._solution.array_r + (0.0 if guess is None else guess)

    def _solve_together(self, loads: Array, transpose: bool) -> Array:
        first = self._solve_one(loads[0], transpose, None)  # vouches for the factors
        rest = np.ascontiguousarray(loads[1:])
        solutions = np.empty_like(loads, order="C")
        solutions[0] = first
        blocks = [
            PETSc.Mat().createDense(rows.T.shape, array=rows.ravel(), comm=self._matrix.comm)
            for rows in (rest, solutions[1:])
        ]
        (self._ksp.matSolveTranspose if transpose else self._ksp.matSolve)(*blocks)
        return solutions

    def _require_success(self, transpose: bool) -> None:
        ksp = self._ksp
        if self._is_direct:
            if not _is_solved(ksp, self._load, self._solution, self._residual, transpose):
                exact = ksp.pc.getType() in ("lu", "cholesky")
                raise ModelFailure(
                    _SINGULAR
                    if exact
                    else "The linear solver did not converge: ksp_type 'preonly' in "
                    "petsc_options needs the pc_type 'lu' or 'cholesky'."
                )
        elif ksp.getConvergedReason() <= 0:
            raise ModelFailure(
                f"The linear solver did not converge ({reason_name(ksp)} after {ksp.its} "
                "iterations). Loosen or remove petsc_options, and check for a singular problem."
            )


def _is_solved(ksp: Any, load: Any, solution: Any, residual: Any, transpose: bool) -> bool:
    if ksp.getConvergedReason() <= 0:
        return False
    matrix = ksp.getOperators()[0]
    (matrix.multTranspose if transpose else matrix.mult)(solution, residual)
    residual.axpy(-1.0, load)
    gap, size = residual.norm(), load.norm()
    if gap <= 1e-10 * size:
        return True
    # An ill-conditioned system does no better than rounding allows; a singular one misses by far.
    rounding = 1e-13 * matrix.norm(PETSc.NormType.INFINITY) * solution.norm()
    return gap <= min(rounding, 1e-3 * size)


def _require_regular(ksp: Any) -> None:
    """Try a load that has no solution if the matrix is singular. The real one may have many."""
    if ksp.pc.getType() == "mg":  # constants and rigid motions exist on the coarsest level too
        ksp.setUp()
        ksp = ksp.pc.getMGCoarseSolve()
    if ksp.pc.getType() in ("lu", "cholesky"):
        solution, load = ksp.getOperators()[0].createVecs()
        load.setArray(np.random.default_rng(0).uniform(size=load.size))
        ksp.solve(load, solution)
        if not _is_solved(ksp, load, solution, load.duplicate(), transpose=False):
            raise ModelFailure(_SINGULAR)
