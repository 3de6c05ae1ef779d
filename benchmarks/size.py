"""Time and memory with 500,000 observations or 1,000,000 unknowns, and with a tenth as many.

    python benchmarks/size.py [--share 0.1]

Each case runs in a process of its own. The model is nonlinear and costs next to nothing, so the
figures are those of the toolkit. Time is processor time, on one thread.
"""

import argparse
import itertools
import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import scipy.sparse
from threadpoolctl import threadpool_limits

import mlinverse as mli

PARTICLES = 100
SMALL = 40
FULL = {"observations": 500_000, "unknowns": 1_000_000}
# What is large, the method, and whether there is an adjoint. Langevin needs more particles than
# unknowns, and GaussNewton without an adjoint one evaluation for each.
CASES = [
    ("observations", mli.TEKI(PARTICLES), False),
    ("observations", mli.Langevin(PARTICLES), True),
    ("unknowns", mli.TEKI(PARTICLES), False),
    ("unknowns", mli.TEKI(PARTICLES), True),
    ("unknowns", mli.GaussNewton(), True),
]


def sparse_problem(unknowns, observations, adjoint):
    """Each of the many touches one of the few, with a weight that keeps the information fixed."""
    rng = np.random.default_rng(0)
    index = np.arange(count := max(unknowns, observations))
    weights = rng.standard_normal(count) * np.sqrt(SMALL / count)
    matrix = scipy.sparse.csr_array((weights, (index % observations, index % unknowns)))

    def forward(x, level):
        linear = matrix @ x
        return linear + 0.01 * linear**2

    def transpose(x, w, level):
        return (w * (1 + 0.02 * (matrix @ x))) @ matrix

    prior, noise = mli.Gaussian(np.zeros(unknowns), 1.0), 0.05
    data = forward(prior.sample(seed=rng), 0) + noise * rng.standard_normal(observations)
    model = mli.FunctionModel(forward, [1], transpose if adjoint else None)
    return mli.InverseProblem(model, data, noise, prior)


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def measure(what, method, adjoint, share):
    threadpool_limits(1)
    size = round(share * FULL[what])
    problem = sparse_problem(**dict.fromkeys(FULL, SMALL) | {what: size}, adjoint=adjoint)
    before, start = peak_gigabytes(), time.process_time()
    # Without an adjoint, 100 particles cannot converge in so many unknowns. Langevin's first
    # iterations only find the mode.
    budget = 8 if isinstance(method, mli.Langevin) else 4
    result = mli.solve(problem, method, seed=0, progress=False, max_iterations=budget)
    seconds, iterations = time.process_time() - start, len(result.history)
    return (
        f"{size:9,} {what:12}  {type(method).__name__:11}  {'yes' if adjoint else 'no':7}  "
        f"{iterations:10}  {seconds / iterations:11.2f}  {peak_gigabytes() - before:7.2f}  "
        f"{result.converged}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--share", type=float, nargs="+", default=[0.1, 1.0], help="of full size")
    shares = parser.parse_args().share
    print(f"{'size':22}  {'method':11}  adjoint  iterations  s/iteration  peak GB  converged")
    context = multiprocessing.get_context("spawn")
    for case, share in itertools.product(CASES, shares):
        with ProcessPoolExecutor(1, context) as process:
            print(process.submit(measure, *case, share).result(), flush=True)


if __name__ == "__main__":
    main()
