"""The paper's running example: recover a source in L2 from a few averages, by gradient descent.

The gradient, `u_h + lambda f`, is taken in the inner product of L2. So the step, and the number
of steps, do not depend on the mesh.
"""

import numpy as np
import ufl

import mlinverse as mli


# -laplace(u) + u = f, with u = 0 on the boundary.
def residual(u, v, f, domain):
    return (ufl.inner(ufl.grad(u), ufl.grad(v)) + u * v - f * v) * domain.dx


# Sixteen sensors each see a weighted average of u.
centres = np.mgrid[0.2:0.8:4j, 0.15:0.7:4j].reshape(2, -1).T
width = 0.08


def averages(u, domain):
    offsets = [(domain.x - ufl.as_vector(centre)) / width for centre in centres]
    return [u * ufl.exp(-ufl.dot(r, r) / 2) / (2 * np.pi * width**2) * domain.dx for r in offsets]


def model_on(levels, cell_size, unknown):
    corners = [(0.1, 0.0), (0.9, 0.0), (1.0, 0.7), (0.5, 1.0), (0.0, 0.7)]
    meshes = mli.MeshHierarchy.polygon(corners, levels=levels, cell_size=cell_size)
    observe = mli.Integrals(averages)
    return mli.PDEModel(meshes, residual, unknown=unknown, observe=observe, dirichlet=0.0)


# The truth is a source beside a sink, measured on a finer mesh than any inversion has.
def truth(points):
    def bump(x, y):
        return 12 * np.exp(-((points[0] - x) ** 2 + (points[1] - y) ** 2) / 0.04)

    return bump(0.35, 0.55) - bump(0.7, 0.3)


noise = 0.01
readings = model_on(5, 0.15, mli.Expansion([truth], std=1.0)).forward([1.0])
data = readings + np.random.default_rng(0).normal(scale=noise, size=readings.size)

# The unknown is any finite element function. The method measures the curvature for itself.
for cell_size in (0.1, 0.05, 0.025):
    problem = mli.InverseProblem(model_on(1, cell_size, mli.L2Field()), data, noise=noise)
    result = mli.solve(problem, mli.GradientDescent(), tol=0.1, seed=0, progress=False)
    mli.echo(f"One mesh, {result.x.size:5,} unknowns: {len(result.history)} steps")

# Acceleration takes far fewer steps, and with several levels nearly all are on coarse ones.
problem = mli.InverseProblem(model_on(4, 0.15, mli.L2Field()), data, noise=noise)
result = mli.solve(problem, mli.AcceleratedGradientDescent(), tol=0.1, seed=0)

mli.echo(result)
nodes = result.field().function_space.tabulate_dof_coordinates()
result.plot("out/gradient_poisson2d/result.png", truth=truth(nodes.T))
mli.echo("The picture is in out/gradient_poisson2d/result.png")
