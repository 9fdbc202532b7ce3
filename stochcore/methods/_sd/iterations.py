"""One replication of stochastic decomposition."""

from typing import NamedTuple

import numpy as np

from stochcore._problem.magnitudes import typical
from stochcore._recourse.recourse_solver import RecourseSolver
from stochcore._solvers.proximal import ProximalMaster, Step
from stochcore._threads import check_deadline
from stochcore._types import Floats, Ints
from stochcore.kernels._minorants import Minorants
from stochcore.kernels._resolver import INFEASIBLE
from stochcore.methods._run import Run
from stochcore.methods._sd.duals import DualStore

_ACCEPT = 0.2  # the share of the promised decrease that makes a candidate the incumbent
_UP, _DOWN = 1.05, 0.7  # the weight's factors after a step that made things worse, and after a good one
_DRAWS = 256  # outcomes are drawn this many at a time
_REFRESH = 10  # iterations between new cuts at the incumbent
_MOST_IDLE = 10
_BOOTSTRAPS = 40


class Stuck(Exception):
    """No decision was found for the outcomes that this holds: they are infeasible or unbounded, or look so."""


class _Origin(NamedTuple):
    """Where a cut was made, and the dual that it took for each outcome that it was made from."""

    point: Floats
    outcomes: Ints
    duals: Ints
    born: int  # how many outcomes there were; it has taken in all later ones


class Feasibility:
    """The first stage with the feasibility cuts found so far. They hold for the true problem."""

    def __init__(self, run: Run, recourse: RecourseSolver) -> None:
        self.master = ProximalMaster(run.program.first_stage)
        self.rows = np.empty((0, run.program.first_stage.columns + 1))  # each cut's upper side, and its slope
        self.recourse, self.deadline = recourse, run.deadline

    def add(self, rows: Floats) -> None:
        self.master.add_rows(rows[:, 1:], np.full(len(rows), -np.inf), rows[:, 0])
        self.rows = np.vstack([self.rows, rows])

    def settle(self, x: Floats, outcomes: Floats) -> tuple[Floats, Floats, Floats]:
        """The nearest decision to x that meets the outcomes, and their values and duals there."""
        point = x
        for _ in range(200 + 10 * len(x)):
            check_deadline(self.deadline)
            solved = self.recourse.solve_here(point, outcomes)
            if not solved.statuses.any():
                return point, solved.values, solved.duals[solved.choice]
            worst = int(np.where(solved.statuses == INFEASIBLE, solved.values, -np.inf).argmax())
            if solved.statuses[worst] != INFEASIBLE:
                break
            margins, slopes = self.recourse.single_cuts(solved, np.array([worst]), outcomes)
            self.add(np.column_stack([slopes @ point - margins, slopes]))
            if np.abs(slopes).max(initial=0) <= 1e-9:
                break
            # The master meets its rows to a share of the reach, so it would not see a miss that is far shorter.
            reach, miss = typical(x) / 100, float(margins[0] / np.linalg.norm(slopes))
            nearest = self.master.project(*((point, 1e3 * miss) if 0 < miss < 1e-6 * reach else (x, reach)))
            if nearest is None:
                break
            point = nearest
        raise Stuck(outcomes)


class Replica:
    """The model of the sample mean is the largest of a few cuts, each the mean of one bound for each outcome.

    A new outcome joins every old cut with the better, at that cut's point, of the two duals just found for it. That is
    the lower bound on the recourse cost toward which old cuts shrink, and it needs no constant from the user.
    """

    def __init__(
        self, run: Run, feasibility: Feasibility, store: DualStore, start: Floats, generator: np.random.Generator
    ) -> None:
        self._first, self._distribution, self._generator = run.program.first_stage, run.program.distribution, generator
        self._feasibility, self.store = feasibility, store
        self.incumbent = self._candidate = np.ascontiguousarray(start, float)
        self.weight = self._first_weight = 0.0
        self._promised = 0.0
        self._draws, self._duals = (
            np.empty((0, self._distribution.dimension)),
            np.empty(len(feasibility.recourse.reported_rows)),
        )
        self.model = Minorants(np.append(self._first.offset, self._first.cost))
        self._pairs: list[Ints] = []  # the two duals that each outcome brought

    @property
    def iterations(self) -> int:
        return len(self.store)

    def step(self, resample: float) -> None:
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
        # Newer duals may raise the incumbent's cut. That is checked now and then, and before the incumbent is judged.
        if self.incumbent is not before or newest % _REFRESH == 0 or 0 < gain < _ACCEPT * self._promised:
            gain = self._add_cut(self.incumbent, everything)
        self._judge_candidate(gain)
        self._solve_master()

    def _solve(self, x: Floats, outcome: Floats) -> tuple[Floats, int]:
        if (value := self._feasibility.recourse.try_one(x, outcome, self._duals)) is not None:
            return x, self.store.add_dual(self._duals, value, x)
        x, values, duals = self._feasibility.settle(x, outcome[None])
        return x, self.store.add_dual(duals[0], values[0], x)

    def _add_cut(self, point: Floats, outcomes: Ints) -> float:
        """Returns how much better than the incumbent the candidate then looks."""
        duals, bound = self.store.best(point, outcomes)
        self.model.add(point, bound, len(outcomes), _Origin(point, outcomes, duals, len(self.store)))
        return self.model(self.incumbent) - self.model(self._candidate)

    def _judge_candidate(self, gain: float) -> None:
        """Move the incumbent if enough of the promise has survived, and adapt the weight to how steps fare."""
        if not self.weight:
            slope, cost = self.model.about(self.incumbent)[1][0], self._first.cost
            steepness = float(np.linalg.norm(slope - cost) + np.linalg.norm(cost)) or 1.0
            self.weight = self._first_weight = steepness / (0.1 * float(np.linalg.norm(self.incumbent)) or 1.0)
        elif self._promised > 0 and gain > _ACCEPT * self._promised:
            self.incumbent = self._candidate
            self.weight *= _DOWN if gain > 0.5 * self._promised else 1.0
        elif gain < 0:
            self.weight *= _UP
        self.weight = min(max(self.weight, 1e-5 * self._first_weight), 1e3 * self._first_weight)

    def _solve_master(self) -> None:
        values, slopes, guess = self.model.about(self.incumbent)
        step = self._feasibility.master.solve(self.incumbent, self.weight, values, slopes, guess)
        if step is None:  # the incumbent is feasible, so this is numerical trouble, and a shorter step is easier
            self.weight *= 10
            step = Step(self.incumbent, np.zeros(len(values)))
        self._candidate, self._promised = step.x, float(values.max()) - self.model(step.x)
        self.model.prune(values, step.multipliers, _MOST_IDLE)  # so the master stays finite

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
        # The weight may have fallen very low, and a model of few cuts says nothing about steps that long.
        failures, weight = 0, max(self.weight, 0.1 * self._first_weight)
        for value, slope in zip(values, slopes, strict=True):
            step = self._feasibility.master.solve(center, weight, value, slope)
            failures += step is None or value.max() - (value + slope @ (step.x - center)).max() > width
            if failures > 0.05 * _BOOTSTRAPS:
                return False
        return True

    def _parts(self, origin: _Origin, pairs: Ints) -> tuple[Ints, Ints]:
        """The duals and the outcomes that a cut now holds."""
        later, point = np.arange(origin.born, len(self.store), dtype=np.int32), np.append(1, origin.point)
        first, second = pairs[:, origin.born :]
        better = self.store.bounds(second, later) @ point > self.store.bounds(first, later) @ point
        return np.append(origin.duals, np.where(better, second, first)), np.append(origin.outcomes, later)
