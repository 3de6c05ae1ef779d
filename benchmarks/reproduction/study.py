"""Cost against error under the two schedules: the runs, and the exponents fitted to them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

import mlinverse as mli

SCHEDULES = (mli.Multilevel, mli.SingleLevel)
# Ranks share out the seeds, so each run has one rank.
ALONE = {"comm": MPI.COMM_SELF, "progress": False}


@dataclass(frozen=True)
class Study:
    """The tolerances to try with one alpha. Those after the `fitted` show a curve flatten."""

    alpha: float
    bias: float
    tolerances: np.ndarray
    fitted: int | None = None


@dataclass(frozen=True)
class Curves:
    """The outcome of a study. Arrays have a row for each schedule, a column for each tolerance.

    Attributes:
        errors: The mean error of a run.
        judged: The error that the theory bounds: `errors`, or that of the runs' mean.
    """

    study: Study
    costs: np.ndarray
    errors: np.ndarray
    judged: np.ndarray

    def exponent(self, schedule, against):
        """Return `p` in `cost ~ against^-p`, by least squares."""
        logs = np.log([against, self.costs[schedule]])[:, : self.study.fitted]
        return -np.polyfit(*logs, deg=1)[0]

    @property
    def savings(self):
        return (self.costs[1] / self.costs[0])[: self.study.fitted]


class Experiment(ABC):
    """A method on a problem, with the constants of `e[k+1] <= rate e[k] + bias l[k]^-alpha`.

    Attributes:
        costs: The costs of some levels.
        mesh_errors: The error of each one's answer.
        is_random: Whether runs differ, so that it takes many.
        is_mean_field: Whether the theory is about the mean of many runs, and not about one.
    """

    title: str
    error_label: str
    cost_label = "cost: degrees of freedom, summed"
    rate: float
    initial_error: float
    costs: np.ndarray
    mesh_errors: np.ndarray
    studies: list[Study]
    is_random = True
    is_mean_field = False

    @abstractmethod
    def run(self, schedule, seed):
        """Return the cost of one run, and its deviation from the answer as a vector."""

    def error(self, deviations):
        """Return the error that each deviation stands for."""
        return np.linalg.norm(deviations, axis=-1)

    def study(self, alpha, costs, growth, fitted=None):
        """Return the study in which the single level is rounded up to each of these costs.

        It lies halfway between two levels, whose costs differ by the factor `growth`, so that
        rounding wastes about as much of one schedule as of the other.
        """
        # On one level the recursion settles at `bias l^-alpha / (1 - rate)`.
        settled = np.max(self.mesh_errors * self.costs**alpha)
        tolerances = 2 * settled * (costs / np.sqrt(growth)) ** -alpha
        return Study(alpha, (1 - self.rate) * settled, tolerances, fitted)

    def sweep(self, study, seed):
        """Return a cost followed by a deviation, for each schedule and tolerance."""
        constants = (self.rate, study.alpha, self.initial_error, study.bias)
        return [
            [np.hstack(self.run(kind(tol, *constants), seed)) for tol in study.tolerances]
            for kind in SCHEDULES
        ]

    def summarise(self, study, sweeps):
        """Return the curves, given the sweeps of all seeds."""
        costs, deviations = sweeps[0, ..., 0], sweeps[..., 1:]
        errors = self.error(deviations).mean(axis=0)
        judged = self.error(deviations.mean(axis=0)) if self.is_mean_field else errors
        return Curves(study, costs, errors, judged)


def spent(result):
    """Return the paper's cost of a run: the sum of its iterations' costs."""
    return sum(record.cost for record in result.history)
