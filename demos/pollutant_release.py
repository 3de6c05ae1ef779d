"""Find where a pollutant was released, and how much, from sensors downstream.

The PDE depends on time, and the unknown is in its initial state. Each level halves both the
cells and the time step.
"""

import numpy as np
import ufl

import mlinverse as mli

# A reach of 2 km by 1 km, in kilometres, hours and tonnes. The water enters clean from the left.
current, diffusivity, width = (0.5, 0.1), 0.02, 0.1


# One Crank-Nicolson step of du/dt + current . grad(u) = diffusivity laplace(u).
def transport(u, v, m, domain, time):
    middle = (u + time.previous) / 2
    change = (u - time.previous) / time.dt + ufl.dot(ufl.as_vector(current), ufl.grad(middle))
    return (change * v + diffusivity * ufl.inner(ufl.grad(middle), ufl.grad(v))) * domain.dx


# At time 0 the pollutant is a patch of unknown place and mass.
def patch(m, domain):
    r = (domain.x - ufl.as_vector([m["east"], m["north"]])) / width
    return m["mass"] * ufl.exp(-ufl.dot(r, r) / 2) / (2 * np.pi * width**2)


unknown = {
    "east": mli.Scalar(mean=0.6, std=0.2),
    "north": mli.Scalar(mean=0.5, std=0.2),
    "mass": mli.Scalar(mean=1.0, std=0.5, lower=0.0),
}
# Six sensors on two lines across the reach are read every half hour.
sensors = mli.Points([(east, north) for east in (1.0, 1.4) for north in (0.25, 0.5, 0.75)])
run = mli.TimeStepping(transport, initial=mli.Formula(patch), times=[0.5, 1, 1.5, 2], step=0.25)


def model_on(levels):
    meshes = mli.MeshHierarchy.rectangle((0, 0), (2, 1), (16, 8), levels)
    return mli.PDEModel(meshes, run, unknown=unknown, observe=sensors, dirichlet={"left": 0.0})


# Invent a release and measure it on a finer mesh than the inversion has, so as not to flatter it.
truth = [0.42, 0.33, 1.3]
noise = 0.05  # tonnes per square kilometre
data = np.random.default_rng(2).normal(model_on(levels=4).forward(truth), noise)

problem = mli.InverseProblem(model_on(levels=3), data, noise=noise)
result = mli.solve(problem, mli.GaussNewton(), seed=0)
mli.echo(result)
mli.echo("The truth is {} km east, {} km north, and {} tonnes.".format(*truth))
result.plot("out/pollutant_release/result.png", truth=truth)
mli.echo("The picture is in out/pollutant_release/result.png")
