"""Every recipe of docs/forms.md with every method, on automatic levels.

    [mpirun -n 2] python benchmarks/kinds.py [--kind Stokes] [--method TEKI] [--seed 0]

Each answer is judged in the unit of `tol`, against one found on the finest level without `solve`:
SciPy's least squares for a minimiser, and importance sampling for a sampler. Plain EKI has no
unique answer, so its figure is the misfit. The exit status is 1 if any run fails.
"""

import argparse
import runpy
import sys
import time
import warnings
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy import optimize, special, stats

import mlinverse as mli

recipes = runpy.run_path(Path(__file__).resolve().parents[1] / "tests" / "recipes.py")

TOL = 0.1
METHODS = {
    "EKI": mli.EKI(20),
    "TEKI": mli.TEKI(20),
    "GaussNewton": mli.GaussNewton(),
    "GradientDescent": mli.GradientDescent(),
    "AcceleratedGradientDescent": mli.AcceleratedGradientDescent(),
    "Langevin": mli.Langevin(20),
    "Langevin(adjust)": mli.Langevin(20, adjust=True),
}
DRAWS = 512


class Reference:
    """The posterior on the finest level, from `model.forward` alone."""

    def __init__(self, problem, start):
        self.problem = problem
        fit = optimize.least_squares(self.residuals, start, x_scale=problem.prior.std, ftol=1e-12)
        self.minimiser, self.jacobian = fit.x, fit.jac

    def residuals(self, x):
        problem, prior = self.problem, self.problem.prior
        misfit = (problem.model.forward(x) - problem.data) / problem.noise.std
        return np.hstack([misfit, (x - prior.mean) / prior.std])

    @cached_property
    def moments(self):
        """The posterior's mean and standard deviation, from a widened Laplace approximation."""
        covariance = 1.5 * np.linalg.inv(self.jacobian.T @ self.jacobian)
        normal = stats.qmc.MultivariateNormalQMC(self.minimiser, covariance, seed=0)
        draws = normal.random(DRAWS)
        proposal = stats.multivariate_normal(self.minimiser, covariance).logpdf(draws)
        weights = special.softmax(-np.square(self.residuals(draws)).sum(axis=1) / 2 - proposal)
        mean = weights @ draws
        return mean, np.sqrt(weights @ (draws - mean) ** 2)

    def judge(self, method, x):
        """Return the figure of merit of an answer, and its limit."""
        if isinstance(method, mli.Langevin):
            mean, std = self.moments
            # A Monte Carlo error of tol in the mean square is sometimes exceeded.
            return np.sqrt(np.mean(((x - mean) / std) ** 2)), 2 * TOL
        if isinstance(method, mli.EKI):
            count = self.problem.data.size
            misfit = np.sqrt(np.mean(self.residuals(x)[:count] ** 2))
            return misfit, np.sqrt(stats.chi2.ppf(0.999, count) / count)
        return np.linalg.norm(self.jacobian @ (x - self.minimiser)), TOL


def passes(kind, name, reference, seed):
    """Run one method, and print its row."""
    method, started = METHODS[name], time.process_time()
    result = mli.solve(reference.problem, method, tol=TOL, seed=seed, progress=False)
    seconds = time.process_time() - started
    figure, limit = reference.judge(method, result.x)
    verdict = result.message if not result.converged else "ok" if figure <= limit else "WRONG"
    solves = " ".join(f"{count:6}" for count in result.evaluations)
    mli.echo(f"{kind:22}{name:27}{figure:9.5f}{limit:6.2f} {solves}{seconds:7.1f}  {verdict}")
    return verdict == "ok"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kind", default="", help="only the kinds whose heading holds this")
    parser.add_argument("--method", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--noise", type=float, default=0.05, help="as a share of the signal")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "The finest mesh is too coarse")  # small on purpose

    mli.echo(f"{'kind':22}{'method':27}{'figure':>9}{'limit':>6}{'solves by level':>21}  CPU s")
    outcomes = []
    for kind in (kind for kind in recipes["KINDS"] if options.kind in kind):
        reference = Reference(*recipes["synthetic"](kind, 3, options.noise, options.seed))
        outcomes += [passes(kind, name, reference, options.seed) for name in options.method]
    mli.echo(f"{sum(outcomes)} of {len(outcomes)} runs passed.")
    return not (outcomes and all(outcomes))


if __name__ == "__main__":
    sys.exit(main())
