"""Map a source and its uncertainty from a few noisy sensors, with the interacting Langevin sampler.

Run it with `python`, or with `mpirun -n 8 python` for the same answer from eight ranks.
"""

import numpy as np
import ufl

import mlinverse as mli


# The PDE, as a weak form: -laplace(u) + u = m, with m unknown.
def residual(u, v, m, domain):
    return (ufl.inner(ufl.grad(u), ufl.grad(v)) + u * v - m * v) * domain.dx


# All sensors lie in the left half of the domain, so the right half will stay uncertain.
sensors = np.mgrid[0.1:0.5:4j, 0.15:0.75:6j].reshape(2, -1).T
corners = [(0, 0), (1, 0), (1.3, 0.8), (0.5, 1.3), (-0.3, 0.8)]
model = mli.PDEModel(
    mli.MeshHierarchy.polygon(corners, levels=5, cell_size=0.2),
    residual,
    unknown=mli.Matern(length=0.6, std=1.0, modes=32),
    observe=mli.Points(sensors),
    dirichlet=0.0,
)

truth, noise = model.prior.sample(seed=1), 2e-4
data = model.forward(truth) + np.random.default_rng(2).normal(scale=noise, size=len(sensors))
problem = mli.InverseProblem(model, data, noise=noise)

# The run goes on until the posterior mean is known to a twentieth of its uncertainty.
result = mli.solve(problem, mli.Langevin(particles=66), tol=0.05, seed=0)
mli.echo(result)

low, high = np.quantile(result.samples, [0.05, 0.95], axis=0)
inside = np.sum((low < truth) & (truth < high))
mli.echo(f"The 90% intervals hold {inside} of the {truth.size} true coefficients.")
result.plot("out/langevin_poisson2d/result.png", truth=truth)
mli.echo("The posterior mean and standard deviation are in out/langevin_poisson2d/result.png")
