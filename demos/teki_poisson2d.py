"""Recover a source from noisy point measurements, by multilevel ensemble Kalman inversion.

Run it with `python`, or with `mpirun -n 8 python` for the same answer from eight ranks.
"""

import numpy as np
import ufl

import mlinverse as mli


# The PDE, as a weak form that vanishes at the solution: -laplace(u) + u = m, with m unknown.
# Put your own here. It may be nonlinear in u and in m.
def residual(u, v, m, domain):
    return (ufl.inner(ufl.grad(u), ufl.grad(v)) + u * v - m * v) * domain.dx


# The unknown is m = sum(x[k] * waves[k]). The prior expects short waves to be weak.
k1, k2 = np.mgrid[:6, :6].reshape(2, -1, 1)


def waves(points):
    return np.cos(np.pi * k1 * points[0]) * np.cos(np.pi * k2 * points[1])


unknown = mli.Expansion(waves, std=1 / (1 + k1**2 + k2**2).ravel())

# The domain is a convex polygon, with 60 sensors on a spiral inside it.
corners = [(0.2, 0.0), (0.8, 0.0), (1.0, 0.6), (0.5, 1.0), (0.0, 0.6)]
turn = np.arange(60)
spiral = 0.5 + 0.45j + 0.38 * np.sqrt(turn / 60) * np.exp(2.4j * turn)
sensors = mli.Points(np.column_stack([spiral.real, spiral.imag]))


def model_on(levels):
    """Return the map from x to the sensors' readings, on so many ever finer meshes."""
    meshes = mli.MeshHierarchy.polygon(corners, levels=levels, cell_size=0.2)
    return mli.PDEModel(meshes, residual, unknown=unknown, observe=sensors, dirichlet=0.0)


# Invent a truth and measure it on a finer mesh than the inversion has, so as not to flatter it.
model = model_on(levels=5)
truth = model.prior.sample(seed=1)
readings = model_on(levels=6).forward(truth)
noise = 0.005 * np.abs(readings).max()
data = readings + np.random.default_rng(2).normal(scale=noise, size=readings.size)

# Seek the most probable x, to a tenth of its uncertainty. The levels are chosen to suit.
problem = mli.InverseProblem(model, data, noise=noise)
result = mli.solve(problem, mli.TEKI(particles=64), tol=0.1, seed=0)

mli.echo(result)
found, true = [result.x, truth] @ waves([spiral.real, spiral.imag])
error = np.linalg.norm(found - true) / np.linalg.norm(true)
mli.echo(f"Error in m at the sensors, relative to the truth: {error:.1%}")
result.save("out/teki_poisson2d", truth=truth)
mli.echo("See out/teki_poisson2d/result.png, and fields.vtu beside it in ParaView.")
