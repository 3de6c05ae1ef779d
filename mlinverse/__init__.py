"""Multilevel PDE inverse problems on FEniCSx. Whatever `__all__` does not list is private."""

from mlinverse import launch
from mlinverse.check import check
from mlinverse.driver import solve
from mlinverse.gaussian import Gaussian
from mlinverse.io.measurements import read_measurements
from mlinverse.io.results import load
from mlinverse.methods.gradient import AcceleratedGradientDescent, GradientDescent
from mlinverse.methods.kalman import EKI, TEKI
from mlinverse.methods.langevin import Langevin
from mlinverse.methods.newton import GaussNewton
from mlinverse.model import FunctionModel, ModelFailure
from mlinverse.parallel import echo
from mlinverse.problem import InverseProblem, Objective
from mlinverse.result import Result
from mlinverse.schedule import Multilevel, SingleLevel

__all__ = [
    "EKI",
    "TEKI",
    "AcceleratedGradientDescent",
    "FunctionModel",
    "GaussNewton",
    "Gaussian",
    "GradientDescent",
    "InverseProblem",
    "Langevin",
    "ModelFailure",
    "Multilevel",
    "Objective",
    "Result",
    "SingleLevel",
    "check",
    "echo",
    "load",
    "read_measurements",
    "solve",
]

launch.prepare()
