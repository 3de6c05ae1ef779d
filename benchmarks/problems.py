"""The `darcy` problem, and the plain DOLFINx solve in which its costs are counted."""

import time
from statistics import median

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx.fem.petsc import LinearProblem

import mlinverse as mli

NOISE = 1e-3
SENSORS = np.mgrid[1:11, 1:11].reshape(2, -1).T / 11
MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
K1, K2 = np.mgrid[:8, :8].reshape(2, -1, 1)


def residual(u, v, m, domain):
    return (ufl.exp(m) * ufl.inner(ufl.grad(u), ufl.grad(v)) - 10 * v) * domain.dx


def modes(points):
    """Return `cos(pi k1 s1) cos(pi k2 s2) / (1 + k1^2 + k2^2)` for `k1, k2 = 0..7`."""
    first, second = (np.cos(np.pi * np.arange(8)[:, None] * s) for s in points[:2])
    return (first[:, None] * second).reshape(64, -1) / (1 + K1**2 + K2**2)


def darcy(levels=7, unknown=None):
    """Return the model on meshes from 8 x 8 squares upwards. No level above 0 is built yet."""
    return mli.PDEModel(
        mli.MeshHierarchy.rectangle((0, 0), (1, 1), (8, 8), levels),
        residual,
        unknown=unknown or mli.Expansion(modes, std=np.ones(64)),
        observe=mli.Points(SENSORS),
        dirichlet=0.0,
    )


def draw(model, seed):
    """Return a truth from the prior, and its noisy data on the finest level."""
    rng = np.random.default_rng(seed)
    truth = model.prior.sample(seed=rng)
    return truth, model.forward(truth) + NOISE * rng.standard_normal(len(SENSORS))


def without_adjoint(model):
    """Return `model` as a black box. Its prior must be given to the problem."""
    return mli.FunctionModel(model.forward, model.costs)


class PlainDarcy:
    """The same PDE on `cells` x `cells` squares, as DOLFINx's tutorials solve it."""

    def __init__(self, cells):
        self.mesh = mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
        self.space = space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
        self.m = dolfinx.fem.Function(space)
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        mesh.topology.create_connectivity(1, 2)
        rim = dolfinx.mesh.exterior_facet_indices(mesh.topology)
        self.fixed = dolfinx.fem.locate_dofs_topological(space, 1, rim)
        self.problem = LinearProblem(
            ufl.exp(self.m) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
            10 * v * ufl.dx,
            bcs=[dolfinx.fem.dirichletbc(0.0, self.fixed, space)],
            petsc_options=MUMPS,
            petsc_options_prefix=f"plain_{cells}_",
        )


def plain_solve_seconds(cells, repeats=5):
    """Return the median time to assemble, factorise and solve, with the set-up left out."""
    plain, seconds = PlainDarcy(cells), []
    plain.m.interpolate(lambda points: modes(points).sum(axis=0))
    plain.problem.solve()
    for _ in range(repeats):
        start = time.perf_counter()
        plain.problem.solve()
        seconds.append(time.perf_counter() - start)
    return median(seconds)
