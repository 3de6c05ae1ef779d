"""An unknown that is a Gaussian field with a Matérn covariance."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from mlinverse.arrays import Array, positive_number, whole_number
from mlinverse.fem.hierarchy import MeshHierarchy
from mlinverse.fem.space import Space
from mlinverse.fem.unknowns.base import (
    Embedding,
    FunctionOfPoints,
    MatrixEmbedding,
    Parametrisation,
    Unknown,
    number_or_function,
    values_at,
)
from mlinverse.fem.unknowns.expansion import expand
from mlinverse.fem.unknowns.grid import Grid
from mlinverse.fem.unknowns.karhunen_loeve import leading_modes
from mlinverse.fem.unknowns.mass import LINEAR, Mass, ProjectedEmbedding
from mlinverse.fem.unknowns.projection import Projector
from mlinverse.fem.unknowns.spde import BoxField
from mlinverse.gaussian import Gaussian

_CELLS_PER_LENGTH = 6
_GRID_TO_MESH = 4  # the most grid cells for each node of the finest mesh
_SMALL_GRID = 2**14  # cells, which any mesh may have
_LONGEST_AXIS = 2048  # cells, unless the length needs more: its eigenvectors are dense


class Matern(Unknown):
    """A Gaussian field with the covariance `std**2 * s * K1(s)`, `s = sqrt(2) * distance / length`.

    This is the Matérn covariance of smoothness 1 in the convention of Rasmussen and Williams,
    in any dimension and up to the boundary. The correlation is 0.44 at one `length`, 0.14 at two
    and 0.04 at three. The prior on `x` is `N(0, I)`.

    Args:
        length: The correlation length, in the units of the mesh.
        std: The standard deviation at each point.
        mean: A number or a function of points.
        modes: Keep only so many Karhunen-Loève modes of the domain: see `variance_kept`.
            By default `x` is white noise, with about one value for each node of the finest mesh.
    """

    def __init__(
        self,
        length: float,
        std: float,
        mean: float | FunctionOfPoints = 0.0,
        modes: int | None = None,
    ) -> None:
        self._length = positive_number("length", length)
        self._std = positive_number("std", std)
        self._mean = number_or_function("mean", mean)
        self._modes = None if modes is None else whole_number("modes", modes)

    def variance_kept(self, meshes: MeshHierarchy) -> float:
        """Return the share of `std**2` that `modes` keeps, on average over the domain."""
        if not isinstance(meshes, MeshHierarchy):
            raise TypeError(f"meshes must be a MeshHierarchy, not a {type(meshes).__name__}.")
        if self._modes is None:
            return 1.0
        return leading_modes(meshes[0]._cells, self._length, self._modes)[1]

    def _bind(self, meshes: MeshHierarchy, degree: int) -> Parametrisation:
        cells = meshes[0]._cells
        spacing = np.median(np.ptp(cells.corners(slice(None)), axis=1), axis=0)
        spacing = np.where(spacing > 0, spacing, spacing.max())
        if self._length < (finest := spacing.min() / 2 ** (len(meshes) - 1)):
            warnings.warn(
                f"The Matern length {self._length:g} is shorter than the cells of the finest mesh, "
                f"about {finest:.3g}. Give it in the units of the mesh, or use more levels.",
                stacklevel=4,
            )
        if self._modes is None:
            return self._whole_field(meshes, spacing)
        return self._leading_modes(meshes, max(degree, 1), self._modes)

    def _leading_modes(self, meshes: MeshHierarchy, degree: int, count: int) -> Parametrisation:
        if count > (nodes := meshes._dofs(("Lagrange", degree))[-1]):
            raise ValueError(
                f"modes={count} is more than the {nodes:,.0f} nodes of the finest mesh. "
                "Use fewer modes, or modes=None for the whole field."
            )
        modes, kept = leading_modes(meshes[0]._cells, self._length, count)
        std = self._std
        field = expand(meshes, degree, lambda at: std * modes(at), np.ones(count), self._mean)
        return replace(field, note=f"{count:,} Matern modes keep {kept:.1%} of the prior variance")

    def _whole_field(self, meshes: MeshHierarchy, spacing: Array) -> Parametrisation:
        """Return the field on meshes whose coarsest has cells of about the given extents."""
        finest, mean = len(meshes) - 1, self._mean
        box = Grid.around(meshes[0]._cells.points)
        spacing = spacing[box.axes]
        like_mesh = np.maximum(spacing / 2**finest, box.extents / _LONGEST_AXIS)
        # Whole ratios, so that the nodes of a regular mesh stay on the grid.
        ratios = np.ceil(like_mesh * _CELLS_PER_LENGTH / self._length)
        most = max(_GRID_TO_MESH * meshes._dofs(LINEAR)[-1], _SMALL_GRID)
        field = BoxField.on(box.spaced(like_mesh / ratios, most), self._length).with_std(self._std)
        means = Projector(meshes, lambda points: values_at("mean", mean, points)[None], 1)

        def embed(level: int) -> Embedding:
            space = meshes._space(level, LINEAR)
            offset = means(level)[1][0] if callable(mean) else mean
            if level == finest:
                sampling = sparse.csr_array(field.grid.interpolation(space.points).T)
                return _FieldEmbedding(field, MatrixEmbedding(space, sampling), offset)
            # Project from the next mesh, which samples the field as far as it can resolve it.
            fine = meshes._space(level + 1, LINEAR)
            smooth = field.restricted(box.spaced(spacing / 2 ** (level + 1)).cells)
            loads = smooth.grid.interpolation(fine.points).T @ (
                Mass(fine).matrix @ fine.prolongation
            )
            return _FieldEmbedding(smooth, ProjectedEmbedding(space, loads), offset)

        return Parametrisation(Gaussian(np.zeros(field.amplitudes.size), 1.0), embed)


@dataclass(frozen=True)
class _FieldEmbedding:
    """From white noise to the nodes of a grid, and from those to a mesh."""

    field: BoxField
    to_mesh: Embedding
    offset: Array | float

    @property
    def space(self) -> Space:
        return self.to_mesh.space

    def push(self, x: Array) -> Array:
        return self.offset + self.to_mesh.push(np.array([self.field.push(row) for row in x]))

    def pull(self, weights: Array) -> Array:
        pulled = np.zeros((len(weights), self.field.amplitudes.size))
        for row, on_grid in zip(pulled, self.to_mesh.pull(weights), strict=True):
            self.field.pull(on_grid, out=row)
        return pulled
