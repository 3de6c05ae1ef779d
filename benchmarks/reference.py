"""The minimiser of `darcy` on its finest level, found by SciPy and by none of our methods."""

from dataclasses import dataclass

import numpy as np
from problems import NOISE, darcy, draw
from scipy.optimize import least_squares

HESSIAN_LEVEL = 5  # finer ones take minutes, and hardly change a distance


@dataclass(frozen=True)
class Reference:
    """One draw of the truth.

    Attributes:
        levels: The number of levels.
        data: The noisy data.
        x: The minimiser on the finest level.
        hessian: The Gauss-Newton Hessian there, from `HESSIAN_LEVEL` at the finest.
        target: A third of the distance from `x` to the minimiser of the level before.
    """

    levels: int
    data: np.ndarray
    x: np.ndarray
    hessian: np.ndarray
    target: float

    def distance(self, x):
        return float(np.sqrt((x - self.x) @ self.hessian @ (x - self.x)))

    @classmethod
    def of(cls, levels, seed, folder):
        """Return the reference for a seed. It is kept in `folder`, since it takes a while."""
        path = folder / f"reference_{levels}_{seed}.npz"
        if not path.exists():
            folder.mkdir(parents=True, exist_ok=True)
            np.savez(path, **_compute(levels, seed))
        with np.load(path) as stored:
            return cls(levels, stored["data"], stored["x"], stored["hessian"], stored["target"][()])


def _compute(levels, seed):
    model = darcy(levels)
    _, data = draw(model, seed)

    def residual(x, level):
        return np.r_[(model.forward(x, level) - data) / NOISE, x]

    def jacobian(x, level):
        return np.vstack([model.adjoint(x, np.eye(len(data)), level) / NOISE, np.eye(len(x))])

    x = least_squares(residual, np.zeros(64), jacobian, args=(1,)).x
    for level in range(2, levels):
        before, slopes, length = x, jacobian(x, min(level, HESSIAN_LEVEL)), np.inf
        while length > 1e-4:  # the gradient is exact, so the Hessian need not be fresh
            gradient = model.adjoint(x, residual(x, level)[: len(data)] / NOISE, level) + x
            step = np.linalg.solve(slopes.T @ slopes, gradient)
            x, length = x - step, np.sqrt(step @ gradient)
            slopes = jacobian(x, level) if level < 4 else slopes
    target = np.linalg.norm(slopes @ (x - before)) / 3
    return {"data": data, "x": x, "hessian": slopes.T @ slopes, "target": target}
