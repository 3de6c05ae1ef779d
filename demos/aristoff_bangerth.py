"""Sample the posterior of Aristoff and Bangerth's benchmark (SIAM Review 65, 2023).

The coefficient of -div(theta grad(u)) = 10 is constant on each square of an 8 x 8 board, and u is
measured at 169 points. The posterior is far from Gaussian: it has curved ridges, and long tails
where the data cannot tell a large theta from a huge one.

Run it with `mpirun -n 2 python`. It takes some minutes, and resumes if it is stopped.
"""

import numpy as np
import ufl

import mlinverse as mli

SENSORS = np.mgrid[1:14, 1:14].reshape(2, -1).T / 14
NOISE = 0.05


# The unknown is m = ln(theta).
def residual(u, v, m, domain):
    return (ufl.exp(m) * ufl.inner(ufl.grad(u), ufl.grad(v)) - 10 * v) * domain.dx


def square_of(points):
    column, row = np.minimum(8 * points[:2], 7).astype(int)
    return column + 8 * row


def model_on(levels=3, degree=1):
    """Return the model on 8 x 8 cells and finer. The benchmark's own is Q1 on 32 x 32."""
    return mli.PDEModel(
        mli.MeshHierarchy.rectangle((0, 0), (1, 1), (8, 8), levels, "quadrilateral"),
        residual,
        # The published prior, exp(-ln(theta)^2 / 8), is a density in theta. So m has the mean 4.
        unknown=mli.Zones(square_of, mean=4.0, std=2.0),
        observe=mli.Points(SENSORS),
        dirichlet=0.0,
        element=("Lagrange", degree),
    )


def measurements(levels=6):
    """Return the benchmark's data: two inclusions, Q3 on 256 x 256 cells, and no noise added."""
    theta = np.ones((8, 8))
    theta[1:3, 1:3], theta[5:7, 5:7] = 0.1, 10.0
    return model_on(levels, degree=3).forward(np.log(theta).ravel())


def sample(data, seed=0, **options):
    problem = mli.InverseProblem(model_on(), data, noise=NOISE)
    return mli.solve(problem, mli.Langevin(128, adjust=True), tol=0.02, seed=seed, **options)


if __name__ == "__main__":
    result = sample(measurements(), checkpoint="out/aristoff_bangerth/")
    mli.echo(result)
    mli.echo("The posterior mean of theta, with y upwards:")
    for row in np.exp(result.samples).mean(axis=0).reshape(8, 8)[::-1]:
        mli.echo("".join(f"{theta:9.3f}" for theta in row))
    result.save("out/aristoff_bangerth")
    mli.echo("The samples and a picture of ln(theta) are in out/aristoff_bangerth")
