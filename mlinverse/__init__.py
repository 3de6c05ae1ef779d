"""Multilevel PDE inverse problems on FEniCSx. Whatever `__all__` does not list is private."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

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

if TYPE_CHECKING:
    from mlinverse.fem.experiment import Experiment
    from mlinverse.fem.hierarchy import MeshHierarchy
    from mlinverse.fem.observations import Integrals, Points
    from mlinverse.fem.pde import PDEModel
    from mlinverse.fem.prescribed import Formula
    from mlinverse.fem.stepping import TimeStepping
    from mlinverse.fem.unknowns import Expansion, L2Field, Matern, Scalar, Zones

# Imported on first use, so that everything else works where DOLFINx is not installed.
_FEM_MODULES = {
    "Expansion": "unknowns",
    "Experiment": "experiment",
    "Formula": "prescribed",
    "Integrals": "observations",
    "L2Field": "unknowns",
    "Matern": "unknowns",
    "MeshHierarchy": "hierarchy",
    "PDEModel": "pde",
    "Points": "observations",
    "Scalar": "unknowns",
    "TimeStepping": "stepping",
    "Zones": "unknowns",
}

__all__ = [
    "EKI",
    "TEKI",
    "AcceleratedGradientDescent",
    "Expansion",
    "Experiment",
    "Formula",
    "FunctionModel",
    "GaussNewton",
    "Gaussian",
    "GradientDescent",
    "Integrals",
    "InverseProblem",
    "L2Field",
    "Langevin",
    "Matern",
    "MeshHierarchy",
    "ModelFailure",
    "Multilevel",
    "Objective",
    "PDEModel",
    "Points",
    "Result",
    "Scalar",
    "SingleLevel",
    "TimeStepping",
    "Zones",
    "check",
    "echo",
    "load",
    "read_measurements",
    "solve",
]


def __getattr__(name: str) -> Any:
    if name not in _FEM_MODULES:
        raise AttributeError(f"module 'mlinverse' has no attribute {name!r}")
    return getattr(import_module(f"mlinverse.fem.{_FEM_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__


launch.prepare()
