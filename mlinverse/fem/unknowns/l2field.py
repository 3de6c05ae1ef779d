"""An unknown that is any finite element function, penalised by its L2 norm."""

import numpy as np
from scipy import sparse

from mlinverse.arrays import positive_number
from mlinverse.fem.hierarchy import MeshHierarchy
from mlinverse.fem.unknowns.base import Embedding, MatrixEmbedding, Parametrisation, Unknown
from mlinverse.fem.unknowns.mass import LINEAR, Mass, ProjectedEmbedding
from mlinverse.gaussian import Gaussian


class L2Field(Unknown):
    """A piecewise linear function, with the penalty `(norm(m) / std)**2 / 2` in the L2 norm.

    `x` holds its values at the nodes of the finest mesh, and the norm is that of the lumped mass
    matrix. A coarser level sees its L2 projection.

    Args:
        std: The prior standard deviation of the integral of `m` against any function of norm 1.
    """

    def __init__(self, std: float = 1.0) -> None:
        self._std = positive_number("std", std)

    def _bind(self, meshes: MeshHierarchy, degree: int) -> Parametrisation:
        finest = len(meshes) - 1
        mass = Mass(meshes._space(finest, LINEAR)).matrix
        loads = {finest: mass}

        def embed(level: int) -> Embedding:
            space = meshes._space(level, LINEAR)
            if level == finest:
                return MatrixEmbedding(space, sparse.eye_array(space.size, format="csr"))
            for fine in range(min(loads), level, -1):
                loads[fine - 1] = loads[fine] @ meshes._space(fine, LINEAR).prolongation
            return ProjectedEmbedding(space, loads[level])

        lumped = mass.sum(axis=1)
        return Parametrisation(Gaussian(0.0, self._std / np.sqrt(lumped)), embed)
