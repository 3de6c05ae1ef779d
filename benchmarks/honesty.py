"""Does `tol` hold? The true error of every minimiser, on many small PDE problems.

    python benchmarks/honesty.py [--repeats 1]

Each answer is held against the minimiser that SciPy's `least_squares` finds on the finest level,
from the truth. The exit status is 1 unless 95% of the runs that report convergence are within
`tol`, and all of them within twice `tol`.
"""

import argparse
import itertools
import runpy
import sys
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.optimize import least_squares

import mlinverse as mli

problems = runpy.run_path(Path(__file__).resolve().parents[1] / "tests" / "problems.py")

LEVELS = 5
FORMS = ("source", "darcy", "advection", "nonlinear")
DOMAINS = {
    "square": [(0, 0), (1, 0), (1, 1), (0, 1)],
    "pentagon": problems["PENTAGON"],
    "wedge": [(0, 0), (2, 0), (0.4, 0.9)],
}
# As shares of the data's size.
NOISES = (0.3, 0.03, 0.003)
TOLS = (0.3, 0.1, 0.03)
# The modes in each direction and the sensors: more data than unknowns, and fewer.
SIZES = ((3, 30), (5, 10))
# name: the method, whether it gets the adjoint, and the condition number that it can afford
METHODS = {
    "GaussNewton": (mli.GaussNewton(), True, np.inf),
    "GaussNewton, no adjoint": (mli.GaussNewton(), False, np.inf),
    "TEKI(8)": (mli.TEKI(8), True, np.inf),
    "TEKI(30), no adjoint": (mli.TEKI(30), False, np.inf),
    "GradientDescent": (mli.GradientDescent(), True, 100),
    "AcceleratedGradientDescent": (mli.AcceleratedGradientDescent(), True, 1000),
}


@dataclass(frozen=True)
class Case:
    """A problem, and its minimiser with a root of the Hessian there."""

    problem: mli.InverseProblem
    minimiser: np.ndarray
    root: np.ndarray

    @classmethod
    def drawn(cls, form, corners, share, rng):
        modes, sensors = SIZES[rng.integers(len(SIZES))]
        points = rng.dirichlet(np.ones(len(corners)), sensors) @ np.array(corners, float)
        model = mli.PDEModel(
            mli.MeshHierarchy.polygon(corners, LEVELS, cell_size=0.35),
            problems[form],
            unknown=problems["cosines"](modes),
            observe=mli.Points(points),
            dirichlet=0.0,
        )
        truth, scale = model.prior.sample(seed=rng), model.prior.std
        clean = model.forward(truth)
        noise = share * np.sqrt(np.mean(clean**2))
        data = rng.normal(clean, noise)
        fit = least_squares(
            lambda x: np.r_[(model.forward(x) - data) / noise, x / scale],
            truth,
            lambda x: np.r_[model.adjoint(x, np.eye(sensors)) / noise, np.diag(1 / scale)],
            x_scale=scale,
            ftol=1e-10,
        )
        return cls(mli.InverseProblem(model, data, noise), fit.x, fit.jac)

    @property
    def condition(self):
        return np.linalg.cond(self.root * self.problem.prior.std) ** 2

    def run(self, method, has_adjoint, tol, seed):
        """Return the error over `tol`, convergence, the error of std, and the last level's use."""
        problem, model = self.problem, self.problem.model
        if not has_adjoint:
            black_box = mli.FunctionModel(model.forward, model.costs)
            problem = mli.InverseProblem(black_box, problem.data, problem.noise, problem.prior)
        result = mli.solve(problem, method, tol=tol, seed=seed, progress=False)
        error = np.linalg.norm(self.root @ (result.x - self.minimiser))
        std = np.sqrt(np.diag(np.linalg.inv(self.root.T @ self.root)))
        std_error = 0.0 if result.std is None else np.abs(result.std / std - 1).max()
        return error / tol, result.converged, std_error, result.evaluations[-1]


def summary(name, rows):
    errors, converged, std_errors, finest = np.array(rows).T
    errors = errors[converged > 0]
    std = f"{std_errors.max():.1%}" if std_errors.any() else ""
    return (
        f"| {name} | {len(rows)} | {len(errors)} | {np.sum(errors <= 1)} | {np.median(errors):.2f} "
        f"| {errors.max():.2f} | {std} | {np.median(finest):.0f} | {np.sum(finest == 0)} |"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=1, help="draws of each of the 36 problems")
    repeats = parser.parse_args().repeats
    warnings.filterwarnings("ignore", "The finest mesh is too coarse")

    outcomes = {name: [] for name in METHODS}
    cases = itertools.product(range(repeats), FORMS, DOMAINS, NOISES)
    for seed, (_, form, domain, share) in enumerate(cases):
        rng = np.random.default_rng(seed)
        case = Case.drawn(form, DOMAINS[domain], share, rng)
        for name, (method, has_adjoint, affordable) in METHODS.items():
            if case.condition <= affordable:
                tol = rng.choice(TOLS)
                outcomes[name].append(row := case.run(method, has_adjoint, tol, seed))
                verdict = f"{row[0]:.2f} tol" if row[1] else "not converged"
                mli.echo(f"{seed} {form}, {domain}, noise {share}, tol {tol}, {name}: {verdict}")

    everything = list(itertools.chain(*outcomes.values()))
    mli.echo(
        "\n| method | runs | converged | within `tol` | median error / `tol` | worst | worst `std` "
        "| median solves on the finest level | runs that never built it |\n" + "|---" * 9 + "|"
    )
    for name, rows in (outcomes | {"all": everything}).items():
        mli.echo(summary(name, rows))
    errors = np.array([row[0] for row in everything if row[1]])
    return int(np.mean(errors <= 1) < 0.95 or errors.max() > 2)


if __name__ == "__main__":
    sys.exit(main())
