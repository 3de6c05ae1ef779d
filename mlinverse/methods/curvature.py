"""The Gauss-Newton Hessian, in low-rank form."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from mlinverse.arrays import Array

# The Gram matrix is far cheaper than an SVD of a long matrix, but squares its condition number.
_GRAM_ASPECT = 20
_GRAM_NORM = 1e5


@dataclass(frozen=True)
class Curvature:
    """`H = I + J^T J = I + vectors.T @ diag(values) @ vectors`, with orthonormal rows."""

    vectors: Array
    values: Array

    @classmethod
    def of_prior(cls, size: int) -> "Curvature":
        return cls(np.empty((0, size)), np.empty(0))

    @classmethod
    def of(cls, jacobian: Array) -> "Curvature":
        rows, columns = jacobian.shape
        if max(rows, columns) < _GRAM_ASPECT * min(rows, columns) or (
            np.linalg.norm(jacobian) > _GRAM_NORM
        ):
            _, singular, vectors = scipy.linalg.svd(jacobian, full_matrices=False)
            return cls(vectors, singular**2)
        gram = jacobian.T @ jacobian if rows > columns else jacobian @ jacobian.T
        values, basis = np.linalg.eigh(gram)
        values, basis = np.maximum(values[::-1], 0.0), basis.T[::-1].copy()
        if rows > columns:
            return cls(basis, values)
        kept = values > 1e-13 * values[0]
        return cls((basis[kept] / np.sqrt(values[kept, None])) @ jacobian, values[kept])

    def power(self, rows: Array, exponent: float, shift: float = 1.0) -> Array:
        """Apply `(shift I + J^T J)^exponent` to each row."""
        inside = rows @ self.vectors.T
        result = (inside * (shift + self.values) ** exponent) @ self.vectors
        if self._is_full:
            return result
        outside = rows - inside @ self.vectors
        if rows.ndim == 1:  # a gradient is huge inside, and rounding leaves some of that behind
            outside -= (self.vectors @ outside) @ self.vectors
        return result + shift**exponent * outside

    def norm(self, move: Array) -> float:
        """Return `sqrt(move @ H @ move)`: its length in posterior standard deviations."""
        return float(np.sqrt(move @ move + self.values @ (self.vectors @ move) ** 2))

    def inverse_diagonal(self) -> Array:
        squares = self.vectors**2
        outside = 0.0 if self._is_full else np.maximum(1 - squares.sum(axis=0), 0.0)
        return outside + (1 / (1 + self.values)) @ squares

    @property
    def _is_full(self) -> bool:
        return self.vectors.shape[0] == self.vectors.shape[1]
