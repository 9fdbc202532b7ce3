"""One replication of stochastic decomposition."""

from dataclasses import dataclass

import numpy as np

from stochcore._problem.scaling import typical
from stochcore._recourse.engine import Engine
from stochcore._solvers.proximal import ProximalMaster, Step
from stochcore._types import Floats, Ints
from stochcore.kernels._resolver import INFEASIBLE
from stochcore.methods._run import Run
from stochcore.methods._sd.duals import DualStore
from stochcore.methods._sd.growing import Growing

_ACCEPT = 0.2  # the share of the promised decrease that makes a candidate the incumbent
_UP, _DOWN = 1.05, 0.7  # the weight's factors after a step that made things worse, and after a good one
_DRAWS = 256  # outcomes are drawn this many at a time
_REFRESH = 10  # iterations between new cuts at the incumbent
_MOST_IDLE = 10
_BOOTSTRAPS = 40


class Stuck(Exception):
    """No decision was found for the outcomes that this holds: they are infeasible or unbounded, or look so."""


@dataclass(eq=False)
class _Cut:
    """Where a cut was made, and the dual that it took for each outcome that it was made from."""

    point: Floats
    outcomes: Ints
    duals: Ints
    born: int  # how many outcomes there were; it has taken in all later ones


class Feasibility:
    """The first stage with the feasibility cuts found so far. They hold for the true problem."""

    def __init__(self, run: Run, engine: Engine) -> None:
        self.master = ProximalMaster(run.program.first_stage)
        self.rows = np.empty((0, run.program.first_stage.columns + 1))  # each cut's upper side, and its slope
        self.engine = engine

    def add(self, rows: Floats) -> None:
        self.master.add_rows(rows[:, 1:], np.full(len(rows), -np.inf), rows[:, 0])
        self.rows = np.vstack([self.rows, rows])

    def settle(self, x: Floats, outcomes: Floats) -> tuple[Floats, Floats, Floats]:
        """The nearest decision to x that meets the outcomes, and their values and duals there."""
        point = x
        for _ in range(200 + 10 * len(x)):
            solved = self.engine.solve_here(point, outcomes)
            if not solved.verdicts.any():
                return point, solved.values, solved.duals[solved.choice]
            worst = int(np.where(solved.verdicts == INFEASIBLE, solved.values, -np.inf).argmax())
            if solved.verdicts[worst] != INFEASIBLE:
                break
            margins, slopes = self.engine.single_cuts(solved, np.array([worst]), outcomes)
            self.add(np.column_stack([slopes @ point - margins, slopes]))
            nearest = self.master.project(x, typical(x) / 100) if np.abs(slopes).max(initial=0) > 1e-9 else None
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
        self._first, self._law, self._generator = run.program.first_stage, run.program.law, generator
        self._feasibility, self.store = feasibility, store
        self.incumbent = self._candidate = start
        self.weight = self._first_weight = 0.0
        self._promised = 0.0
        self._draws = np.empty((0, self._law.dimension))
        self._cuts: list[_Cut] = []
        self._intercepts, self._slopes = np.empty(0), np.empty((0, len(start)))
        self._points, self._sizes = np.empty((0, len(start))), np.empty(0)
        self._idle = np.empty(0)
        self._pairs = Growing(2, dtype=np.int32)  # the two duals that each outcome brought

    @property
    def iterations(self) -> int:
        return len(self.store)

    def model(self, center: Floats) -> tuple[Floats, Floats]:
        """Each cut's total cost at `center`, and its slope."""
        return self._first.value(center) + self._intercepts + self._slopes @ center, self._slopes + self._first.cost

    def step(self, resample: float) -> None:
        store = self.store
        if not len(self._draws):
            self._draws = self._law.draw(_DRAWS, "iid", self._generator)
        outcome, self._draws = self._draws[:1], self._draws[1:]
        before = self.incumbent
        store.add_outcome(outcome[0])
        self._candidate, first = self._solve(self._candidate, outcome)
        self.incumbent, second = self._solve(self.incumbent, outcome)
        self._extend_cuts(np.array([first, second], dtype=np.int32))

        chosen = everything = np.arange(len(store), dtype=np.int32)
        if resample < 1:
            chosen = everything[np.append(self._generator.random(len(store) - 1) < resample, True)]
        self._add_cut(self._candidate, chosen)
        gain = self._gain()
        # Newer duals may raise the incumbent's cut. That is checked now and then, and before the incumbent is judged.
        if self.incumbent is not before or len(store) % _REFRESH == 1 or 0 < gain < _ACCEPT * self._promised:
            self._add_cut(self.incumbent, everything)
            gain = self._gain()
        self._judge_candidate(gain)
        self._solve_master()

    def _solve(self, x: Floats, outcome: Floats) -> tuple[Floats, int]:
        x, values, duals = self._feasibility.settle(x, outcome)
        return x, self.store.add_dual(duals[0], values[0], x)

    def _extend_cuts(self, pair: Ints) -> None:
        newest = np.full(2, len(self.store) - 1, np.int32)
        intercepts, slopes = self.store.intercepts(pair, newest), self.store.slopes(pair, newest, separately=True)
        better = (intercepts + self._points @ slopes.T).argmax(axis=1)
        self._sizes += 1
        self._intercepts += (intercepts[better] - self._intercepts) / self._sizes
        self._slopes += (slopes[better] - self._slopes) / self._sizes[:, None]
        self._pairs.append(pair)

    def _add_cut(self, point: Floats, outcomes: Ints) -> None:
        duals, intercepts = self.store.best(point, outcomes)
        intercept, slope = intercepts.sum() / len(outcomes), self.store.slopes(duals, outcomes)
        self._cuts.append(_Cut(point, outcomes, duals, len(self.store)))
        self._intercepts, self._slopes = np.append(self._intercepts, intercept), np.concatenate([self._slopes, slope])
        self._points, self._sizes = np.concatenate([self._points, point[None]]), np.append(self._sizes, len(outcomes))
        self._idle = np.append(self._idle, 0)

    def _gain(self) -> float:
        return float(self.model(self.incumbent)[0].max() - self.model(self._candidate)[0].max())

    def _judge_candidate(self, gain: float) -> None:
        """Move the incumbent if enough of the promise has survived, and adapt the weight to how steps fare."""
        if not self.weight:
            steepness = float(np.linalg.norm(self._slopes[0]) + np.linalg.norm(self._first.cost)) or 1.0
            self.weight = self._first_weight = steepness / (0.1 * float(np.linalg.norm(self.incumbent)) or 1.0)
        elif self._promised > 0 and gain > _ACCEPT * self._promised:
            self.incumbent = self._candidate
            self.weight *= _DOWN if gain > 0.5 * self._promised else 1.0
        elif gain < 0:
            self.weight *= _UP
        self.weight = min(max(self.weight, 1e-5 * self._first_weight), 1e3 * self._first_weight)

    def _solve_master(self) -> None:
        values, slopes = self.model(self.incumbent)
        step = self._feasibility.master.solve(self.incumbent, self.weight, values, slopes)
        if step is None:  # the incumbent is feasible, so this is numerical trouble, and a shorter step is easier
            self.weight *= 10
            step = Step(self.incumbent, np.zeros(len(values)))
        self._candidate = step.x
        self._promised = float(values.max() - (values + slopes @ (step.x - self.incumbent)).max())

        # The master stays finite: it keeps the cuts that bind, the incumbent's, and the latest few of the others.
        self._idle = np.where(step.multipliers > 0, 0, self._idle + 1)
        self._idle[values.argmax()] = 0
        kept = np.flatnonzero(self._idle <= _MOST_IDLE)
        self._cuts = [self._cuts[k] for k in kept]
        self._intercepts, self._slopes, self._points = self._intercepts[kept], self._slopes[kept], self._points[kept]
        self._sizes, self._idle = self._sizes[kept], self._idle[kept]

    def passes_bootstrap(self, width: float) -> bool:
        """Whether the master promises at most `width` in 95% of resamples of the outcomes (Higle and Sen 1999)."""
        if self._promised > width:
            return False
        count, center = len(self.store), self.incumbent
        weights = self._generator.multinomial(count, np.full(count, 1 / count), _BOOTSTRAPS)
        values, slopes = np.empty((_BOOTSTRAPS, len(self._cuts))), np.empty((_BOOTSTRAPS, *self._slopes.shape))
        for k, cut in enumerate(self._cuts):
            outcomes, intercepts, gradients = self._parts(cut)
            shares = weights[:, outcomes] / np.maximum(weights[:, outcomes].sum(axis=1, keepdims=True), 1)
            slopes[:, k] = shares @ gradients + self._first.cost
            values[:, k] = shares @ intercepts + slopes[:, k] @ center
        # The weight may have fallen very low, and a model of few cuts says nothing about steps that long.
        failures, weight = 0, max(self.weight, 0.1 * self._first_weight)
        for value, slope in zip(values, slopes, strict=True):
            step = self._feasibility.master.solve(center, weight, value, slope)
            failures += step is None or value.max() - (value + slope @ (step.x - center)).max() > width
            if failures > 0.05 * _BOOTSTRAPS:
                return False
        return True

    def _parts(self, cut: _Cut) -> tuple[Ints, Floats, Floats]:
        """The outcomes in a cut, and each one's intercept and slope."""
        store, later = self.store, np.arange(cut.born, len(self.store), dtype=np.int32)
        first, second = self._pairs.rows[later].T.copy()
        better = np.where(store.values(second, later, cut.point) > store.values(first, later, cut.point), second, first)
        outcomes, duals = np.append(cut.outcomes, later), np.append(cut.duals, better)
        return outcomes, store.intercepts(duals, outcomes), store.slopes(duals, outcomes, separately=True)
