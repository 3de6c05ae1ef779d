"""Hydraulic tomography: map a transmissivity by pumping nine wells, one at a time.

Each test is an experiment with its own source. All nine share one matrix and its factorisation.
"""

import numpy as np
import ufl

import mlinverse as mli

# The aquifer is a square of 100 m. Each well is pumped in turn, and read while another is pumped.
wells = np.mgrid[20:80:3j, 20:80:3j].reshape(2, -1).T
rate, radius = 50.0, 4.0  # cubic metres a day, drawn from a patch of so many metres


# The steady drawdown u obeys -div(T grad(u)) = withdrawal, and m is the logarithm of T.
def pumping(well):
    def residual(u, v, m, domain):
        r = (domain.x - ufl.as_vector(well)) / radius
        withdrawal = rate * ufl.exp(-ufl.dot(r, r) / 2) / (2 * np.pi * radius**2)
        seepage = ufl.exp(m) * ufl.inner(ufl.grad(u), ufl.grad(v))
        return seepage * domain.dx - withdrawal * v * domain.dx(degree=6)

    return residual


experiments = [
    mli.Experiment(pumping(well), observe=mli.Points(np.delete(wells, i, axis=0)))
    for i, well in enumerate(wells)
]
unknown = mli.Matern(length=40.0, std=0.7, mean=np.log(10.0), modes=40)


def model_on(levels):
    meshes = mli.MeshHierarchy.rectangle((0, 0), (100, 100), (10, 10), levels)
    return mli.PDEModel(meshes, experiments, unknown=unknown, dirichlet=0.0)


# Invent a truth and measure it on a finer mesh than the inversion has, so as not to flatter it.
model = model_on(levels=4)
truth = model.prior.sample(seed=1)
noise = 0.002  # metres
data = np.random.default_rng(2).normal(model_on(levels=5).forward(truth), noise)

result = mli.solve(mli.InverseProblem(model, data, noise=noise), mli.GaussNewton(), seed=0)
mli.echo(result)
result.plot("out/pumping_tests/result.png", truth=truth)
mli.echo("The picture is in out/pumping_tests/result.png")
