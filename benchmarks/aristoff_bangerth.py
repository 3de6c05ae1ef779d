"""The sampler on Aristoff and Bangerth's benchmark, beside random-walk Metropolis and emcee.

    mpirun -n 2 python benchmarks/aristoff_bangerth.py langevin FOLDER
    python benchmarks/aristoff_bangerth.py metropolis FOLDER
    python benchmarks/aristoff_bangerth.py emcee FOLDER

FOLDER holds the published `z_hat.txt` and `posterior_means.txt`; see docs/sampling.md. The
sampler is the demo's: it computes its own data, and starts from the prior. The peers are spared
their burn-in: they start from its samples, so run it first.
"""

import argparse
import runpy
import time
from pathlib import Path
from types import SimpleNamespace

from mpi4py import MPI

import emcee
import numpy as np
from arviz_stats.base import array_stats

import mlinverse as mli

DEMO = SimpleNamespace(**runpy.run_path(Path(__file__).parents[1] / "demos/aristoff_bangerth.py"))
OUT = Path("out/aristoff_bangerth_benchmark")
# These two means should be equal by symmetry, and in the transcribed table they are not.
UNUSABLE = [1, 8]
BEST_KNOWN = 3e-4


def langevin(options):
    """Sample within the time limit, which includes the data and the final diagnostics."""
    start, cpu_before = time.monotonic(), time.process_time()
    data = DEMO.measurements()
    left = 0.95 * options.seconds - (time.monotonic() - start)
    result = DEMO.sample(data, options.seed, max_time=left)
    seconds, world = time.monotonic() - start, MPI.COMM_WORLD
    share = world.allreduce(time.process_time() - cpu_before) / world.size / seconds
    mli.echo(result)
    mli.echo(f"{seconds:.0f} s on {world.size} rank(s), each with {share:.0%} of a core")
    result.save(OUT)
    return result.samples.reshape(result.diagnostics.chains, -1, 64), sum(result.evaluations)


def metropolis(options):
    """One chain of Gaussian steps, shaped by the posterior covariance and tuned to accept 23%."""
    log_density, samples = peer_setup(options)
    rng = np.random.default_rng(options.seed)
    factor, step = np.linalg.cholesky(np.cov(samples.T)), 0.05
    x = rng.choice(samples)
    height, chain, tuning = log_density(x), [], options.evaluations // 20
    for count in range(options.evaluations):
        proposal = x + step * factor @ rng.standard_normal(len(x))
        proposed = log_density(proposal)
        if accepted := -rng.exponential() < proposed - height:
            x, height = proposal, proposed
        if count < tuning:
            step *= np.exp((accepted - 0.234) / np.sqrt(10 + count))
        elif count % 10 == 0:
            chain.append(x)
    return np.array([chain]), options.evaluations - tuning


def ensemble(options):
    """emcee's default stretch move, with the two walkers per unknown that it asks for."""
    log_density, samples = peer_setup(options)
    sampler = emcee.EnsembleSampler(128, 64, log_density)
    walkers = samples[np.linspace(0, len(samples) - 1, 128).astype(int)]
    state = emcee.State(walkers, random_state=np.random.RandomState(options.seed).get_state())
    sampler.run_mcmc(state, options.evaluations // 128)
    return sampler.get_chain().transpose(1, 0, 2), options.evaluations


def peer_setup(options):
    model, data = DEMO.model_on(), np.loadtxt(options.folder / "z_hat.txt")

    def log_density(x):
        try:
            misfit = (model.forward(x) - data) / DEMO.NOISE
        except mli.ModelFailure:
            return -np.inf
        offset = (x - model.prior.mean) / model.prior.std
        return -(misfit @ misfit + offset @ offset) / 2

    return log_density, mli.load(OUT).samples


def report(chains, evaluations, folder):
    _, means, two_sigma = np.loadtxt(folder / "posterior_means.txt", unpack=True)
    errors = np.abs(np.exp(chains).mean(axis=(0, 1)) / means - 1)
    best, usable = errors[two_sigma < BEST_KNOWN * means], np.delete(errors, UNUSABLE)
    ess = np.median(array_stats.ess(chains, chain_axis=0, draw_axis=1))
    mli.echo(f"largest error of the {len(best)} best-known means: {best.max():.2%}")
    mli.echo(f"median error of the {len(usable)} usable means: {np.median(usable):.2%}")
    mli.echo(f"evaluations: {evaluations:,}")
    mli.echo(f"median effective sample size: {ess:.0f}, or {ess / evaluations:.2g} per evaluation")


def main():
    samplers = {"langevin": langevin, "metropolis": metropolis, "emcee": ensemble}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sampler", choices=samplers)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seconds", type=float, default=900, help="the limit for langevin")
    parser.add_argument("--evaluations", type=int, default=100_000, help="that for a peer")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if not (options.folder / "posterior_means.txt").is_file():
        parser.error(f"{options.folder} holds no posterior_means.txt; see docs/sampling.md")
    report(*samplers[options.sampler](options), options.folder)


if __name__ == "__main__":
    main()
