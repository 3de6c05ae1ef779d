"""The Gauss-Newton Hessian, in low-rank form."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from mlinverse.arrays import Array, Indices

# The Gram matrix is far cheaper than an SVD of a long matrix, but squares its condition number.
_GRAM_ASPECT = 20
_GRAM_NORM = 1e5
# Below this condition number, the short formula for a power loses nothing to cancellation.
_MILD = 1e10


@dataclass(frozen=True)
class Curvature:
    """`H = I + J^T J = I + vectors.T @ diag(values) @ vectors`, with orthonormal rows.

    A coarse level may see few of the `size` unknowns. `vectors` then has the columns `support`.
    """

    vectors: Array
    values: Array
    size: int
    support: Indices | None = None

    @classmethod
    def of_prior(cls, size: int) -> "Curvature":
        return cls(np.empty((0, size)), np.empty(0), size)

    @classmethod
    def of(cls, jacobian: Array) -> "Curvature":
        rows, columns = jacobian.shape
        if max(rows, columns) < _GRAM_ASPECT * min(rows, columns) or (
            np.linalg.norm(jacobian) > _GRAM_NORM
        ):
            _, singular, vectors = scipy.linalg.svd(jacobian, full_matrices=False)
            return cls(vectors, singular**2, columns)
        gram = jacobian.T @ jacobian if rows > columns else jacobian @ jacobian.T
        values, basis = np.linalg.eigh(gram)
        values, basis = np.maximum(values[::-1], 0.0), basis.T[::-1].copy()
        if rows > columns:
            return cls(basis, values, columns)
        kept = values > 1e-13 * values[0]
        return cls((basis[kept] / np.sqrt(values[kept, None])) @ jacobian, values[kept], columns)

    def inside(self, rows: Array) -> Array:
        """Return the coordinates of each row along `vectors`."""
        return (rows if self.support is None else rows[..., self.support]) @ self.vectors.T

    def combine(self, coordinates: Array) -> Array:
        """Apply the transpose of `inside`."""
        return widened(coordinates @ self.vectors, self.support, self.size)

    def directions(self, count: int | None = None) -> Array:
        """Return the leading `vectors`, with a column for every unknown."""
        return widened(self.vectors[:count], self.support, self.size)

    def power(self, rows: Array, exponent: float, shift: float = 1.0) -> Array:
        """Apply `(shift I + J^T J)^exponent` to each row."""
        inside = self.inside(rows)
        scales = (shift + self.values) ** exponent
        if self._is_full:
            return self.combine(inside * scales)
        if self.values.max(initial=0.0) < _MILD * shift:
            return shift**exponent * rows + self.combine(inside * (scales - shift**exponent))
        outside = rows - self.combine(inside)
        if rows.ndim == 1:  # a gradient is huge inside, and rounding leaves some of that behind
            outside -= self.combine(self.inside(outside))
        return self.combine(inside * scales) + shift**exponent * outside

    def norm(self, move: Array) -> float:
        """Return `sqrt(move @ H @ move)`: its length in posterior standard deviations."""
        return float(np.sqrt(move @ move + self.values @ self.inside(move) ** 2))

    def inverse_diagonal(self) -> Array:
        squares = self.vectors**2
        outside = 0.0 if self._is_full else np.maximum(1 - squares.sum(axis=0), 0.0)
        diagonal = outside + (1 / (1 + self.values)) @ squares
        return widened(diagonal, self.support, self.size, fill=1.0)

    @property
    def _is_full(self) -> bool:
        return self.vectors.shape[0] == self.size


def widened(rows: Array, support: Indices | None, size: int, fill: float = 0.0) -> Array:
    """Return rows of `size` columns, of which `rows` holds those in `support`."""
    if support is None:
        return rows
    wide = np.full((*rows.shape[:-1], size), fill)
    wide[..., support] = rows
    return wide
