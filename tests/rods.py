"""Inverse problems on (0, 1) by linear finite elements in NumPy, which are quick and truly nested.

Each solves `-(a u')' + b u' + c u^3 = f` with `u = 0` at both ends, for `m = sum(x[k] mode[k])`.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.linalg.lapack import dgtsv
from scipy.optimize import least_squares

import mlinverse as mli

# kind: the diffusion, speed and reaction, and whether `m` is the source or log diffusion.
KINDS = {
    "source": (1.0, 0.0, 0.0, True),
    "coefficient": (1.0, 0.0, 0.0, False),
    "advection": (1.0, 60.0, 0.0, False),  # the coarse levels oscillate
    "nonlinear": (1.0, 0.0, 40.0, True),
}


@cache
def _grid(cells, unknowns, observations):
    """Return the modes at the midpoints of the cells, and the matrix that reads the sensors."""
    order = np.arange(unknowns)
    modes = np.cos(np.pi * np.outer((np.arange(cells) + 0.5) / cells, order)) / (1 + order)
    sensors = (np.arange(observations) + 0.618) / (observations + 0.3)
    return modes, np.maximum(1 - np.abs(cells * sensors[:, None] - np.arange(1, cells)), 0.0)


@dataclass(frozen=True)
class Rod:
    """One problem, with the prior `N(0, I)`. Level `l` has `cells * 2^l` cells."""

    kind: str = "coefficient"
    unknowns: int = 8
    observations: int = 12
    levels: int = 6
    cells: int = 8
    noise: float = 1e-2
    seed: int = 0

    def _solve(self, x, level):
        """Return the state, its equation's Jacobian by diagonals, and the diffusion."""
        diffusion, speed, reaction, is_source = KINDS[self.kind]
        cells = self.cells * 2**level
        m = _grid(cells, self.unknowns, self.observations)[0] @ x
        a = cells * diffusion * np.exp(np.clip((not is_source) * m, -200, 200))
        load = (10 + speed + is_source * 5 * (m[1:] + m[:-1])) / cells
        lower, middle, upper = -a[1:-1] - speed / 2, a[1:] + a[:-1], -a[1:-1] + speed / 2
        u, weight = np.zeros(cells - 1), reaction / cells
        for _ in range(60):
            diagonal, before = middle + 3 * weight * u**2, u
            u = dgtsv(lower, diagonal, upper, load + 2 * weight * u**3)[3]
            if not reaction or np.abs(u - before).max() < 1e-9:
                break
        return u, (lower, diagonal, upper), a

    def forward(self, x, level):
        u = self._solve(x, level)[0]
        return _grid(len(u) + 1, self.unknowns, self.observations)[1] @ u

    def adjoint(self, x, w, level):
        u, (lower, diagonal, upper), a = self._solve(x, level)
        modes, sensors = _grid(len(a), self.unknowns, self.observations)
        p = np.r_[0.0, dgtsv(upper, diagonal, lower, w @ sensors)[3], 0.0]
        if KINDS[self.kind][3]:
            return 5 * (p[1:] + p[:-1]) / len(a) @ modes
        return -(a * np.diff(p) * np.diff(np.r_[0.0, u, 0.0])) @ modes

    @cached_property
    def truth(self):
        return np.random.default_rng([self.seed, 0]).standard_normal(self.unknowns)

    @cached_property
    def data(self):
        errors = np.random.default_rng([self.seed, 1]).standard_normal(self.observations)
        return self.forward(self.truth, self.levels - 1) + self.noise * errors

    def problem(self, adjoint=True, wrap=lambda function: function):
        """Return the inverse problem, with `wrap` put around the simulator and its adjoint."""
        costs = self.cells * 2.0 ** np.arange(self.levels)
        model = mli.FunctionModel(
            wrap(self.forward), costs, wrap(self.adjoint) if adjoint else None
        )
        prior = mli.Gaussian(np.zeros(self.unknowns), 1.0)
        return mli.InverseProblem(model, self.data, self.noise, prior)

    def minimiser(self, start, level=None):
        """Return the minimiser that SciPy finds from `start`, and the Hessian there."""
        level = self.levels - 1 if level is None else level
        weights = np.eye(self.observations) / self.noise
        fit = least_squares(
            lambda x: np.r_[(self.forward(x, level) - self.data) / self.noise, x],
            start,
            lambda x: np.r_[[self.adjoint(x, w, level) for w in weights], np.eye(self.unknowns)],
            ftol=1e-13,
            xtol=1e-13,
        )
        return fit.x, fit.jac.T @ fit.jac

    def distance(self, x, level=None):
        """Return how many posterior standard deviations `x` lies from the nearest minimiser."""
        best, hessian = self.minimiser(x, level)
        return np.sqrt((x - best) @ hessian @ (x - best))


def solve(problem, method, **options):
    """Solve quietly and repeatably. A run that does not end is a failure, not a hang."""
    defaults = {"seed": 0, "progress": False, "max_iterations": 2000}
    return mli.solve(problem, method, **defaults | options)
