"""What a user would otherwise run on `darcy`, as curves of (seconds, error).

All are too slow for the finest mesh. They run on 64 x 64 squares, against that mesh's own
minimiser, and a clock charges each call what one such call takes on the finest mesh.
"""

import time

import mlinverse as mli  # isort: skip
import dolfinx
import numpy as np
import ufl
from iterative_ensemble_smoother import ESMDA
from matplotlib.figure import Figure
from problems import NOISE, SENSORS, PlainDarcy, darcy, modes
from reference import Reference
from scipy import sparse
from scipy.optimize import least_squares, minimize

PROXY_LEVELS = 4
MOST_GRADIENTS = 3000


class PlainModel(PlainDarcy):
    """Observations, gradient and Jacobian by hand. Adjoints reuse the factors of the state."""

    def __init__(self, cells):
        super().__init__(cells)
        space, u = self.space, self.problem.u
        points = space.tabulate_dof_coordinates()
        self.basis = modes(points.T)
        self.sample = _sampling_matrix(points, cells)
        self.p, v = dolfinx.fem.Function(space), ufl.TestFunction(space)
        flux = ufl.exp(self.m) * ufl.grad(u)
        self.by_m = dolfinx.fem.form(ufl.inner(flux, ufl.grad(self.p)) * v * ufl.dx)
        slope = ufl.inner(flux, ufl.grad(v)) * ufl.TrialFunction(space) * ufl.dx
        self.slope = dolfinx.fem.form(slope)
        self.load, self.solution = self.problem.A.createVecs()

    def forward(self, x):
        self.m.x.array[:] = x @ self.basis
        return self.sample @ self.problem.solve().x.array

    def gradient(self, w):
        self.p.x.array[:] = self._solve(self.sample.T @ w)
        return -self.basis @ dolfinx.fem.assemble_vector(self.by_m).array

    def jacobian(self):
        loads = dolfinx.fem.assemble_matrix(self.slope).to_scipy() @ self.basis.T
        return -np.column_stack([self.sample @ self._solve(load) for load in loads.T])

    def _solve(self, load):
        self.load.array[:] = load
        self.load.array[self.fixed] = 0.0
        self.problem.solver.solve(self.load, self.solution)
        return self.solution.array


def _sampling_matrix(points, cells):
    """Return the matrix of linear interpolation at the sensors, on squares cut as DOLFINx does."""
    node = np.empty((cells + 1, cells + 1), dtype=int)
    node[tuple(np.rint(points[:, :2].T * cells).astype(int))] = np.arange(len(points))
    corner, inside = np.divmod(SENSORS * cells, 1)
    (i, j), low, high = corner.astype(int).T, inside.min(axis=1), inside.max(axis=1)
    side = np.where(inside[:, 0] > inside[:, 1], node[i + 1, j], node[i, j + 1])
    columns, rows = np.r_[node[i, j], side, node[i + 1, j + 1]], np.tile(np.arange(len(i)), 3)
    weights = np.r_[1 - high, high - low, low]
    return sparse.csr_array((weights, (rows, columns)), shape=(len(i), len(points)))


def _finest_seconds():
    model, seconds = PlainModel(512), {}
    calls = {"forward": (np.zeros(64),), "gradient": (np.ones(100),), "jacobian": ()}
    for name, arguments in calls.items():
        for _ in range(2):
            start = time.perf_counter()
            getattr(model, name)(*arguments)
            seconds[name] = time.perf_counter() - start
    return seconds


def other_tools(reference):
    model, prices, data = PlainModel(64), _finest_seconds(), reference.data
    clock = [0.0]

    def call(name, *arguments):
        clock[0] += prices[name]
        return getattr(model, name)(*arguments)

    def residual(x):
        return np.r_[(call("forward", x) - data) / NOISE, x]

    def jacobian(x):  # SciPy asks for it at the point that it has just evaluated
        return np.vstack([call("jacobian") / NOISE, np.eye(64)])

    def objective(x):
        r = residual(x)
        return r @ r / 2, call("gradient", r[:100] / NOISE) + x

    def with_least_squares(record):
        return least_squares(residual, np.zeros(64), jacobian, ftol=1e-12, callback=record)

    def with_lbfgs(record):
        options = {"maxfun": MOST_GRADIENTS, "maxcor": 50, "ftol": 0.0, "gtol": 0.0}
        minimize(
            objective, np.zeros(64), method="L-BFGS-B", jac=True, callback=record, options=options
        )

    def with_esmda(record):
        smoother = ESMDA(np.full(100, NOISE**2), data, alpha=10, seed=0)
        particles = np.random.default_rng(0).standard_normal((64, 100))
        for _ in range(smoother.num_assimilations()):
            smoother.prepare_assimilation(Y=np.array([call("forward", x) for x in particles.T]).T)
            particles = smoother.assimilate_batch(X=particles)
            record(particles.mean(axis=1))

    best = with_least_squares(None)

    def curve(run):
        clock[0], points = 0.0, []
        run(lambda x: points.append((clock[0], float(np.linalg.norm(best.jac @ (x - best.x))))))
        return points

    return {
        "SciPy least_squares (projected)": curve(with_least_squares),
        "SciPy L-BFGS-B (projected)": curve(with_lbfgs),
        "ES-MDA, 100 particles, 10 passes (projected)": curve(with_esmda),
    }


def own_baselines(reference, seconds_per_level, folder):
    """Return TEKI with no corrected models: on the finest level, and on the paper's schedule."""
    model, proxy = darcy(PROXY_LEVELS), Reference.of(PROXY_LEVELS, 0, folder)
    costs = darcy(reference.levels).costs
    shift = reference.levels - PROXY_LEVELS
    # The schedule gets the true constants: the finest level's own error is the target.
    schedule = mli.Multilevel(
        reference.target,
        rate=0.5,
        alpha=1.0,
        initial_error=reference.distance(np.zeros(64)),
        bias=reference.target * costs[-1],
    )
    levels = np.searchsorted(costs, schedule.costs).clip(shift, reference.levels - 1) - shift

    def curve(levels):
        clock, points = [0.0], []

        def forward(x, level):
            clock[0] += seconds_per_level[level + shift]
            return model.forward(x, level)

        counted = mli.FunctionModel(forward, model.costs)
        mli.solve(
            mli.InverseProblem(counted, proxy.data, NOISE, model.prior),
            mli.TEKI(particles=100),
            tol=reference.target,
            schedule=levels,
            seed=0,
            progress=False,
            callback=lambda record: points.append((clock[0], proxy.distance(record.x))),
        )
        return points

    return {
        "TEKI(100), the paper's schedule (projected)": curve(levels.tolist()),
        "TEKI(100), single level (projected)": curve([-1] * len(levels)),
    }


def plot(curves, target, unit, path):
    figure = Figure(figsize=(8, 4.8), layout="constrained")
    axes = figure.add_subplot(xscale="log", yscale="log")
    for name, curve in curves.items():
        seconds, errors = np.transpose(curve)
        style = "--" if "projected" in name else "-o"
        axes.plot(seconds, errors, style, markersize=3, label=name)
    axes.axhline(target, color="grey", linewidth=0.8, label="target")
    axes.set(xlabel="seconds", ylabel="error, in posterior standard deviations")
    axes.set_ylim(bottom=target / 30)
    top = axes.secondary_xaxis("top", (lambda s: s / unit, lambda n: n * unit))
    top.set_xlabel("plain solves on the finest mesh")
    figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize="small")
    figure.savefig(path, dpi=110)
