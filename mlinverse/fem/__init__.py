"""Finite elements: the only home of DOLFINx, UFL and PETSc."""

from mlinverse.fem.environment import require_dolfinx

require_dolfinx()
