"""Automatic levels for a sampler: find the mode on the ladder, and then sample a coarse level."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from mlinverse.evaluation import Evaluator, LevelTarget
from mlinverse.methods.base import Method, State, root_mean_square
from mlinverse.methods.draws import MAX_RHAT, Chains, diagnose, monte_carlo_error
from mlinverse.methods.ensemble import Ensemble
from mlinverse.methods.langevin import Langevin
from mlinverse.methods.newton import GaussNewton
from mlinverse.plans.base import Plan, Position, Verdict
from mlinverse.plans.ladder import Ladder, Rung

_CHECKED_SAMPLES = 6
# With this spread of the objective's error, the exact level still accepts over half the moves.
_ADJUSTABLE = 0.7
# The relative error of the covariance that an unadjusted run accepts, unless tol is looser.
_SHAPE_ERROR = 0.05
# Chains that are this far apart after this many draws are not going to meet.
_HOPELESS = ((1_000, 1.5), (5_000, 1.15), (50_000, MAX_RHAT))


@dataclass(frozen=True, kw_only=True)
class Stage(Position):
    """The ladder's position and, once it is climbed, what is known of the coarse level's bias.

    Attributes:
        rung: The ladder's position.
        summit: Its verdict.
        bias: The bias of the mean, once it has been measured after burn-in.
    """

    rung: Rung
    summit: Verdict | None = None
    bias: float | None = None


class Sampling(Plan[Stage]):
    """See the module."""

    method: Langevin

    def __init__(self, evaluator: Evaluator, method: Method, tol: float) -> None:
        super().__init__(evaluator, method, tol)
        self.ladder = Ladder(evaluator, GaussNewton(), max(tol, 0.05), to_finest=True)

    def begin(self, rng: Generator) -> tuple[Stage, State]:
        rung, state = self.ladder.begin(rng)
        return _stage(rung), state

    def stepper(self, position: Stage) -> Method:
        return self.method if position.summit else self.ladder.method

    def target(self, position: Stage) -> LevelTarget:
        rung = position.rung
        adjusted = position.summit and self.method.adjust and rung.correction
        exact = self.evaluator.level(self.finest) if adjusted else None
        return self.evaluator.level(rung.coarse, rung.correction, exact)

    def recover(self, position: Stage, state: State, rng: Generator) -> tuple[Stage, State] | None:
        found = None if position.summit else self.ladder.recover(position.rung, state, rng)
        return found and (_stage(found[0]), found[1])

    def review(self, position: Stage, state: State, rng: Generator) -> tuple[Stage, State]:
        if (summit := position.summit) is None:
            rung, state = self.ladder.review(position.rung, state, rng)
            if rung.verdict is None:
                return _stage(rung), state
            return self._release(_stage(rung, rung.verdict), state, rng)

        assert isinstance(state, Ensemble)
        if state.window:
            return position, state
        if position.bias is None:
            if (bias := self._bias(position, state)) is None:
                return self._release(self._moved_up(position, state, rng), state, rng)
            position = replace(position, bias=bias)
        error = float(np.hypot(state.error, position.bias or 0.0))
        hopeless = any(state.draws.seen > draws and state.rhat > rhat for draws, rhat in _HOPELESS)
        if hopeless or (error <= self.tol and state.rhat <= MAX_RHAT):
            verdict = Verdict(error, summit.mesh_error, _unmixed(state.rhat))
            return replace(position, verdict=verdict), state
        return position, state

    def _release(self, stage: Stage, state: State, rng: Generator) -> tuple[Stage, State]:
        """Start the particles on the coarsest level that is faithful where they land."""
        while True:
            ensemble = self.method.retarget(state, self.target(stage), self.tol, rng)
            assert isinstance(ensemble, Ensemble)
            if self._bias(stage, ensemble) is not None:
                return stage, ensemble
            stage = self._moved_up(stage, state, rng)

    def _moved_up(self, stage: Stage, state: State, rng: Generator) -> Stage:
        assert stage.rung.anchor is not None
        mode = State(z=stage.rung.anchor.z)
        rung, _ = self.ladder.anchored(
            stage.rung, mode, stage.rung.anchor, stage.rung.coarse + 1, rng
        )
        return _stage(rung, stage.summit)

    def _bias(self, stage: Stage, state: Ensemble) -> float | None:
        """Compare a few particles with the finest level. Return the bias, or `None` if too large.

        Mirror images split the objective's error in two. Its odd part shifts the posterior, and
        its even part changes the covariance.
        """
        if stage.rung.correction is None:
            return 0.0
        if self.method.adjust:  # already known at every particle, and it only costs speed
            return 0.0 if state.excess.std() <= _ADJUSTABLE else None
        chosen = np.linspace(0, len(state.particles), _CHECKED_SAMPLES, endpoint=False)
        samples = state.particles[np.unique(chosen.astype(int))]
        points = np.vstack([samples, 2 * state.particles.mean(axis=0) - samples])
        fine, coarse = (
            np.square(target.residuals(points)).sum(axis=1).reshape(2, -1) / 2
            for target in (self.evaluator.level(self.finest), self.target(stage))
        )
        ahead, behind = (fine - coarse)[:, np.isfinite(fine - coarse).all(axis=0)]
        if len(ahead) < 2:
            return None
        size = len(state.z)
        scale = np.sqrt(np.diag(state.reference))
        # One shift moves as many coordinates as are correlated, and no more.
        shared = np.linalg.eigvalsh(state.reference / np.outer(scale, scale))[-1]
        shift = root_mean_square(ahead - behind) / 2 * np.sqrt(shared / size)
        shape = np.std(ahead + behind, ddof=1) / 2 * np.sqrt(2 / size)
        return shift if shift <= self.tol / 2 and shape <= max(self.tol, _SHAPE_ERROR) else None


def _stage(rung: Rung, summit: Verdict | None = None) -> Stage:
    return Stage(coarse=rung.coarse, fine=rung.fine, rung=rung, summit=summit)


def judge_draws(state: Chains) -> tuple[float, str]:
    """Return the error of the draws' mean, and what is wrong with them if anything is."""
    draws = state.posterior_draws
    if not draws.kept:
        return np.inf, "the run ended during burn-in"
    diagnostics = diagnose(draws.chains, draws.acceptance_rate)
    error = np.hypot(monte_carlo_error(draws.chains, diagnostics), draws.step_bias)
    return float(error), _unmixed(diagnostics.rhat.max())


def _unmixed(rhat: float) -> str:
    if rhat <= MAX_RHAT:
        return ""
    return (
        f"the chains have not mixed (R-hat is {rhat:.2f}, above {MAX_RHAT}): the run is too "
        "short, or the posterior has separate modes"
    )
