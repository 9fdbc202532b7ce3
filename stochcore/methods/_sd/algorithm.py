"""The iteration of regularized stochastic decomposition, and its bootstrap test of optimality."""

from typing import NamedTuple

import numpy as np

from stochcore._solvers.proximal import ProximalStep
from stochcore._types import Floats, Ints
from stochcore.kernels._minorants import Minorants
from stochcore.methods._run import Run
from stochcore.methods._sd.duals import DualStore
from stochcore.methods._sd.feasibility import FeasibleSet

# Shares of the decrease that the master promised. A lower bar moves the incumbent more often, on weaker evidence.
_ACCEPT = 0.2  # a candidate that keeps this share becomes the incumbent
_GOOD_STEP = 0.5  # one that keeps this share also lowers the proximal weight

# A higher proximal weight makes steps shorter and safer, and progress slower.
_FIRST_STEP = 0.1  # the first weight is set for a step of this share of the decision's norm
_UP, _DOWN = 1.05, 0.7  # its factors after a step that made things worse, and after a good one
_AFTER_TROUBLE = 10  # its factor after the master has failed
_LEAST_WEIGHT, _MOST_WEIGHT = 1e-5, 1e3  # its range, relative to the first

_DRAWS = 256  # outcomes are drawn this many at a time, which spreads the cost of a call
_REFRESH = 10  # iterations between new cuts at the incumbent; fewer keep it tighter, at one more argmax each
_MOST_IDLE = 10  # iterations for which a cut with no multiplier stays; more give a better model and a slower master

# The stopping test.
_BOOTSTRAPS = 40  # more resamples make it steadier, at one master each
_MOST_FAILING = 0.05  # the share of them that may promise more than the tolerance
_LEAST_TEST_WEIGHT = 0.1  # relative to the first weight; a model of few cuts says nothing about longer steps


class _CutOrigin(NamedTuple):
    """Where a cut was made, and the dual that it took for each outcome that it was made from."""

    point: Floats
    outcomes: Ints
    duals: Ints
    outcomes_then: int  # how many outcomes had been drawn; the cut has taken in all later ones


class SDAlgorithm:
    """The state of one run of the algorithm: its incumbent, its candidate, its cuts and its proximal weight.

    The model of the sample mean is the largest of a few cuts, each the mean of one bound for each outcome.

    A new outcome joins every old cut with the better, at that cut's point, of the two duals just found for it. That is
    the lower bound on the recourse cost toward which old cuts shrink, and it needs no constant from the user.
    """

    def __init__(
        self, run: Run, feasible_set: FeasibleSet, store: DualStore, start: Floats, generator: np.random.Generator
    ) -> None:
        self._first, self._distribution, self._generator = run.program.first_stage, run.program.distribution, generator
        self._feasible_set, self.store = feasible_set, store
        self.incumbent = self._candidate = np.ascontiguousarray(start, float)
        self.weight = self._first_weight = 0.0
        self._promised = 0.0  # the decrease from the incumbent to the candidate, when the master chose the latter
        self._draws = np.empty((0, self._distribution.dimension))
        self._duals = np.empty(len(feasible_set.recourse.reported_rows))  # where a solve writes its duals
        self.model = Minorants(np.append(self._first.offset, self._first.cost))
        self._pairs: list[Ints] = []  # the two duals that each outcome brought

    @property
    def iterations(self) -> int:
        return len(self.store)

    def step(self, resample: float) -> None:
        """Draw an outcome, solve it at the candidate and the incumbent, update the cuts, and find the next candidate.

        Each earlier outcome takes part in the candidate's cut with probability `resample`.
        """
        store, newest, before = self.store, len(self.store), self.incumbent
        if newest % _DRAWS == 0:
            self._draws = np.ascontiguousarray(self._distribution.draw(_DRAWS, "iid", self._generator))
        outcome = self._draws[newest % _DRAWS]
        store.add_outcome(outcome)
        self._candidate, first = self._solve(self._candidate, outcome)
        self.incumbent, second = self._solve(self.incumbent, outcome)
        self._pairs.append(np.array([first, second], np.int32))
        self.model.extend(store.bounds(self._pairs[-1], np.array([newest, newest], np.int32)))

        chosen = everything = np.arange(newest + 1, dtype=np.int32)
        if resample < 1:
            chosen = everything[np.append(self._generator.random(newest) < resample, True)]
        gain = self._add_cut(self._candidate, chosen)
        # Newer duals may raise the incumbent's cut. That is checked now and then, and before a close candidate fails.
        if self.incumbent is not before or newest % _REFRESH == 0 or 0 < gain < _ACCEPT * self._promised:
            gain = self._add_cut(self.incumbent, everything)
        self._test_candidate(gain)
        self._solve_master()

    def _solve(self, x: Floats, outcome: Floats) -> tuple[Floats, int]:
        """Returns x, moved if it has to be to meet the outcome, and the number of the optimal dual there."""
        if (value := self._feasible_set.recourse.try_one(x, outcome, self._duals)) is not None:
            return x, self.store.add_dual(self._duals, value, x)
        x, values, duals = self._feasible_set.nearest_meeting(x, outcome[None])
        return x, self.store.add_dual(duals[0], values[0], x)

    def _add_cut(self, point: Floats, outcomes: Ints) -> float:
        """Returns how much less than the incumbent the candidate then costs in the model."""
        duals, bound = self.store.best(point, outcomes)
        self.model.add(point, bound, len(outcomes), _CutOrigin(point, outcomes, duals, len(self.store)))
        return self.model(self.incumbent) - self.model(self._candidate)

    def _test_candidate(self, gain: float) -> None:
        """Move the incumbent if enough of the promise has survived, and adapt the weight to how steps fare."""
        if not self.weight:
            slope, cost = self.model.about(self.incumbent)[1][0], self._first.cost
            steepness = float(np.linalg.norm(slope - cost) + np.linalg.norm(cost)) or 1.0
            self.weight = self._first_weight = steepness / (_FIRST_STEP * float(np.linalg.norm(self.incumbent)) or 1.0)
        elif self._promised > 0 and gain > _ACCEPT * self._promised:
            self.incumbent = self._candidate
            self.weight *= _DOWN if gain > _GOOD_STEP * self._promised else 1.0
        elif gain < 0:
            self.weight *= _UP
        self.weight = min(max(self.weight, _LEAST_WEIGHT * self._first_weight), _MOST_WEIGHT * self._first_weight)

    def _solve_master(self) -> None:
        values, slopes, guess = self.model.about(self.incumbent)
        step = self._feasible_set.master.solve(self.incumbent, self.weight, values, slopes, guess)
        if step is None:  # the incumbent is feasible, so this is numerical trouble, and a shorter step is easier
            self.weight *= _AFTER_TROUBLE
            step = ProximalStep(self.incumbent, np.zeros(len(values)))
        self._candidate, self._promised = step.x, float(values.max()) - self.model(step.x)
        self.model.prune(values, step.multipliers, _MOST_IDLE)

    def passes_bootstrap(self, width: float) -> bool:
        """Whether the master promises at most `width` in 95% of resamples of the outcomes (Higle and Sen 1999)."""
        if self._promised > width:
            return False
        count, center, origins = len(self.store), self.incumbent, self.model.origins
        weights = self._generator.multinomial(count, np.full(count, 1 / count), _BOOTSTRAPS).astype(float)
        cuts, pairs = np.empty((_BOOTSTRAPS, len(origins), len(center) + 1)), np.array(self._pairs).T.copy()
        for k, origin in enumerate(origins):
            duals, outcomes = self._parts(origin, pairs)
            shares = weights if len(outcomes) == count else weights[:, outcomes]
            cuts[:, k] = shares @ self.store.bounds(duals, outcomes) / np.maximum(shares.sum(axis=1), 1)[:, None]
        slopes = cuts[..., 1:] + self._first.cost
        values = cuts[..., 0] + slopes @ center
        failures, weight = 0, max(self.weight, _LEAST_TEST_WEIGHT * self._first_weight)
        for value, slope in zip(values, slopes, strict=True):
            step = self._feasible_set.master.solve(center, weight, value, slope)
            failures += step is None or value.max() - (value + slope @ (step.x - center)).max() > width
            if failures > _MOST_FAILING * _BOOTSTRAPS:
                return False
        return True

    def _parts(self, origin: _CutOrigin, pairs: Ints) -> tuple[Ints, Ints]:
        """The duals and the outcomes that a cut now holds."""
        later, point = np.arange(origin.outcomes_then, len(self.store), dtype=np.int32), np.append(1, origin.point)
        first, second = pairs[:, origin.outcomes_then :]
        better = self.store.bounds(second, later) @ point > self.store.bounds(first, later) @ point
        return np.append(origin.duals, np.where(better, second, first)), np.append(origin.outcomes, later)
