"""Automatic levels for a minimiser: climb from coarse to fine, and stop when `tol` is met.

The method iterates on a coarse level, corrected at an *anchor* to agree with a fine one. Whatever
limits the accuracy is refined:

| error | measured by | cure |
|---|---|---|
| of the iteration | the method | another step |
| of the correction | how fast the moves between anchors shrink | a new anchor |
| of the coarse slopes | a secant of the fine level; differences | a finer coarse level |
| of the fine level | the jumps between the levels' minimisers | the next fine level |
"""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.random import Generator

from mlinverse.correction import Correction
from mlinverse.evaluation import Evaluator, LevelTarget
from mlinverse.methods.base import Method, Point, State
from mlinverse.methods.descent import Descent
from mlinverse.model import ModelFailure
from mlinverse.plans.base import Plan, Position, Verdict
from mlinverse.plans.estimates import Secant, Slopes, beyond, measure_slopes, remaining
from mlinverse.plans.watch import Watch

# A level that is not the last is left at this share of the jump that led to it.
_PASSING = 0.05
# The share of tol that the levels not visited may take.
_LEVEL_SHARE = 0.6
# The relative error of coarse slopes at which anchors converge fast, and std is accurate.
_USABLE_DRIFT = 0.15
_ACCURATE_DRIFT = 0.03
# Each anchor is trusted to cut the error to this share, and must at least halve it.
_CONTRACTION = 0.2
_SLOW = 0.5
_RESOLVED = 1e-6
# Levels below this one may be too crude for the model to run at all.
_DEPENDABLE_LEVEL = 2


@dataclass(frozen=True, kw_only=True)
class Rung(Position):
    """Where the climb stands.

    Attributes:
        correction: What the coarse level lacks; `None` while it is the fine one too.
        anchor: The fine level's value where it was last evaluated.
        entry: Its value at the minimiser of the level before.
        jumps: The distances between the minimisers of the levels before.
        jump: That to this level's, where it is not the distance from `entry`.
        leftover: The error with which the level before was left.
        last_move: The distance between the last two anchors on these levels.
        secant: The last two anchors that lay apart.
        slopes: A correction of the whole Jacobian, for a model without an adjoint.
        watch: Whether the steps since the anchor make progress.
    """

    correction: Correction | None = None
    anchor: Point | None = None
    entry: Point | None = None
    jumps: tuple[float, ...] = ()
    jump: float | None = None
    leftover: float = 0.0
    last_move: float = np.inf
    secant: Secant | None = None
    slopes: Slopes | None = None
    watch: Watch = field(default_factory=Watch)


class Ladder(Plan[Rung]):
    """See the module. With `to_finest`, no level is skipped."""

    def __init__(
        self, evaluator: Evaluator, method: Method, tol: float, to_finest: bool = False
    ) -> None:
        super().__init__(evaluator, method, tol)
        self.to_finest = to_finest
        coarsest = evaluator.level(0)
        self.has_adjoint = coarsest.has_adjoint
        self.needs_accurate_std = method.gives_laplace(coarsest.size) and not to_finest

    def begin(self, rng: Generator) -> tuple[Rung, State]:
        return Rung(), self.method.start(self.evaluator.level(0), self.tol, rng)

    def target(self, position: Rung) -> LevelTarget:
        return self.evaluator.level(position.coarse, position.correction)

    def recover(self, position: Rung, state: State, rng: Generator) -> tuple[Rung, State] | None:
        level = position.coarse + 1
        if level > min(self.finest, _DEPENDABLE_LEVEL):
            return None
        return Rung(coarse=level, fine=level), state.restarted(state.z)

    def review(self, position: Rung, state: State, rng: Generator) -> tuple[Rung, State]:
        here = self.target(position).at(state.z)
        rung = replace(position, watch=position.watch.after(state))
        stuck = rung.watch.is_stuck(self.method.steps_to_halve(state), rung.coarse == self.finest)
        move = here.distance(rung.anchor) if rung.anchor and rung.correction else 0.0
        jumps = self._jumps(rung, here)
        # Until this level's minimiser is found, the jump to it is known only within its error.
        cautious = (*jumps[:-1], jumps[-1] + state.error) if jumps else ()
        level_error = remaining(cautious, self.finest - rung.fine)
        is_last = rung.fine == self.finest or (
            not self.to_finest and level_error <= _LEVEL_SHARE * self.tol
        )

        if is_last:
            goal = np.sqrt(self.tol**2 - level_error**2) / 2
        else:
            goal = max(_PASSING * jumps[-1], self.tol / 30) if jumps else self.tol / 4
        if state.error > max(goal, move / 10) and not stuck:
            return rung, state
        ratio = np.clip(move / rung.last_move, _CONTRACTION, 0.9)
        error = float(np.hypot(state.error, move * ratio / (1 - ratio)))
        if stuck and rung.correction:
            return self._reanchor(rung, state, rng, misled=True)
        if is_last:
            return self._settle(rung, state, here, jumps, error, level_error, stuck, rng)
        if error > 2 * goal and rung.correction:
            return self._reanchor(rung, state, rng, misled=ratio > _SLOW)
        return self._climb(rung, state, here, jumps, error, rng)

    def _settle(
        self,
        rung: Rung,
        state: State,
        here: Point,
        jumps: tuple[float, ...],
        error: float,
        level_error: float,
        stuck: bool,
        rng: Generator,
    ) -> tuple[Rung, State]:
        """On the last level: mend what is still too inexact, or finish."""
        allowed = np.sqrt(self.tol**2 - level_error**2)
        if self._needs_slopes(rung, state):
            slopes = rung.slopes
            if (
                slopes is None
                or slopes.fine < rung.fine
                or self._staleness(rung, state) > allowed / 3
            ):
                rung = replace(rung, jump=jumps[-1] if jumps else None)
                return self._reanchor(rung, state, rng, slope_goal=0.8 * allowed)
            if slopes.error > 0.8 * allowed and rung.fine < self.finest:
                return self._climb(rung, state, here, jumps, error, rng)
            level_error = np.hypot(
                level_error, np.hypot(slopes.error, self._staleness(rung, state))
            )

        total = float(np.hypot(error, level_error))
        if rung.correction and rung.anchor:
            if total > self.tol:
                slow = here.distance(rung.anchor) > _SLOW * rung.last_move
                return self._reanchor(rung, state, rng, misled=slow)
            if self.needs_accurate_std and self.has_adjoint:
                untested = rung.secant is None or rung.secant.level <= rung.coarse
                if untested and np.isinf(rung.last_move):
                    return self._reanchor(rung, state, rng)
                if (coarse := self._faithful_level(rung, _ACCURATE_DRIFT)) > rung.coarse:
                    return self.anchored(rung, state, rung.anchor, coarse, rng, resume_at=state)
        problem = "the iteration has stopped making progress" if stuck and total > self.tol else ""
        verdict = Verdict(total, beyond(jumps, self.finest - rung.fine), problem)
        return replace(rung, verdict=verdict), state

    def _reanchor(
        self,
        rung: Rung,
        state: State,
        rng: Generator,
        misled: bool = False,
        slope_goal: float | None = None,
    ) -> tuple[Rung, State]:
        """Evaluate the fine level at the estimate, and move up the coarse one if it misleads."""
        assert rung.anchor is not None
        previous, anchor = rung.anchor, self._approach(rung, state)
        rung = self._with_secant(rung, previous, anchor)
        rung = replace(rung, last_move=max(previous.distance(anchor), _RESOLVED**2))
        if self._objective(anchor) > self._objective(previous) + 1:
            anchor, misled = previous, True
        coarse = max(self._faithful_level(rung, _USABLE_DRIFT), rung.coarse + misled)
        if slope_goal is not None and coarse < rung.fine:
            assert isinstance(state, Descent)
            levels = range(coarse, rung.fine + 1)
            slopes = measure_slopes(
                self.evaluator, levels, anchor, state.curvature, slope_goal, rng
            )
            rung = replace(rung, coarse=coarse, slopes=slopes, last_move=np.inf)
        return self.anchored(rung, state, anchor, coarse, rng)

    def _climb(
        self,
        rung: Rung,
        state: State,
        here: Point,
        jumps: tuple[float, ...],
        error: float,
        rng: Generator,
    ) -> tuple[Rung, State]:
        if rung.correction is None and rung.entry is not None:
            rung = self._with_secant(rung, rung.entry, here)
        fine = rung.fine + 1
        entry = self.evaluator.level(fine).at(state.z, gradient=self.has_adjoint)
        # Without a unique minimiser, the change in the residual stands in for the jump.
        jump = None if self.method.regularised else here.distance(entry)
        rung = replace(
            rung, fine=fine, entry=entry, jumps=jumps, jump=jump, leftover=error, last_move=np.inf
        )
        return self.anchored(rung, state, entry, rung.coarse, rng)

    def anchored(
        self,
        rung: Rung,
        state: State,
        anchor: Point,
        coarse: int,
        rng: Generator,
        resume_at: State | None = None,
    ) -> tuple[Rung, State]:
        """Correct `coarse` at `anchor`, and restart the method there or at `resume_at`."""
        changed = coarse != rung.coarse
        if changed:
            rung = replace(rung, slopes=None, last_move=np.inf)
        correction = None
        if coarse < rung.fine:
            target = self.evaluator.level(coarse)
            point = target.at(anchor.z)
            if self.has_adjoint:
                point = replace(point, gradient=target.pullback(point.z, anchor.residual[None])[0])
            slope = None if rung.slopes is None else rung.slopes.difference
            correction = Correction.between(point, anchor, slope)
        rung = replace(rung, coarse=coarse, correction=correction, anchor=anchor, watch=Watch())
        state = state.restarted((resume_at or anchor).z)
        return rung, self.method.retarget(state, self.target(rung), self.tol, rng)

    def _approach(self, rung: Rung, state: State) -> Point:
        """Evaluate the fine level at the estimate. Where it fails, shorten the move."""
        assert rung.anchor is not None
        target, start = self.evaluator.level(rung.fine), rung.anchor.z
        for share in (1.0, 0.5, 0.25, 0.125):
            try:
                z = state.z + (1 - share) * (start - state.z)
                return target.at(z, gradient=self.has_adjoint, reach=1e-8)
            except ModelFailure:
                continue
        return rung.anchor

    def _jumps(self, rung: Rung, here: Point) -> tuple[float, ...]:
        if rung.entry is None:
            return ()
        jump = here.distance(rung.entry) if rung.jump is None else rung.jump
        # Finishing the work of the level before says nothing of how the levels converge.
        return (*rung.jumps, jump if jump > max(rung.leftover, _RESOLVED) else 0.0)

    def _with_secant(self, rung: Rung, start: Point, end: Point) -> Rung:
        if start.distance(end) < 100 * _RESOLVED:
            return rung
        return replace(rung, secant=Secant(rung.fine, start, end))

    def _faithful_level(self, rung: Rung, drift: float) -> int:
        """Return the coarsest level, from the present one up, that follows the secant."""
        level = rung.coarse
        while rung.secant is not None and rung.secant.drift(self.evaluator, level) > drift:
            level += 1
        return level

    def _needs_slopes(self, rung: Rung, state: State) -> bool:
        """Without an adjoint, the iteration settles where the *coarse* slopes say it should."""
        if self.has_adjoint or rung.correction is None or not self.method.regularised:
            return False
        return isinstance(state, Descent) and not state.confined

    def _staleness(self, rung: Rung, state: State) -> float:
        """Estimate the error that comes from having measured the slopes somewhere else."""
        assert rung.slopes is not None and isinstance(state, Descent)
        moved = state.z - rung.slopes.z
        return float(np.linalg.norm(moved @ rung.slopes.difference)) / 2

    def _objective(self, point: Point) -> float:
        return point.objective if self.method.regularised else point.data_term
