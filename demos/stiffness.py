"""Elastography: map the stiffness of a plate from how it deforms under a known load.

The state is a vector, and the plate stands on rollers, which each hold one of its components.
"""

import numpy as np
import ufl

import mlinverse as mli


# Plane stress, with Young's modulus exp(m). A pressure of 0.01 acts on the top edge.
def elasticity(u, v, m, domain):
    strain, nu = ufl.sym(ufl.grad(u)), 0.3
    stress = ufl.exp(m) / (1 + nu) * (strain + nu / (1 - nu) * ufl.tr(strain) * ufl.Identity(2))
    return ufl.inner(stress, ufl.grad(v)) * domain.dx + 0.01 * v[1] * domain.ds("top")


# A camera follows 100 markers, and gives both components of each one's displacement.
markers = np.mgrid[0.05:0.95:10j, 0.05:0.95:10j].reshape(2, -1).T


def model_on(levels):
    return mli.PDEModel(
        mli.MeshHierarchy.rectangle((0, 0), (1, 1), (8, 8), levels),
        elasticity,
        unknown=mli.Matern(length=0.3, std=0.5, modes=40),
        observe=mli.Points(markers),
        dirichlet={"left": (0.0, None), "bottom": (None, 0.0)},  # None leaves a component free
        element=("Lagrange", 1, (2,)),
    )


# Invent a truth and measure it on a finer mesh than the inversion has, so as not to flatter it.
model = model_on(levels=4)
truth = model.prior.sample(seed=1)
displacements = model_on(levels=5).forward(truth).reshape(-1, 2)
noise = 0.005 * np.abs(displacements).max()
data = np.random.default_rng(2).normal(displacements, noise)

result = mli.solve(mli.InverseProblem(model, data, noise=noise), mli.GaussNewton(), seed=0)
mli.echo(result)
result.plot("out/stiffness/result.png", truth=truth)
mli.echo("The picture is in out/stiffness/result.png")
