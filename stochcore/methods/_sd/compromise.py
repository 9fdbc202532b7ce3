"""Running the replications, merging them into the compromise decision of Sen and Liu (2016), and bounding that."""

import math
from collections import Counter

import numpy as np

from stochcore._cluster import WorkerPool
from stochcore._files.arrays import Saved
from stochcore._problem.magnitudes import typical
from stochcore._statistics import TINY
from stochcore._types import Floats
from stochcore.methods._checkpoint import LARGEST_COUNT, State
from stochcore.methods._run import Run
from stochcore.methods._sampled.evaluator import Evaluator
from stochcore.methods._sampled.narrowing import Narrowing, default_sample_size
from stochcore.methods._sampled.rescue import with_time_in_reserve
from stochcore.methods._sampled.sample_solver import SolvedSample
from stochcore.methods._sd.feasibility import NoDecisionFound, feasible_set_of
from stochcore.methods._sd.replication import PATIENCE, Replication, ReplicationSettings, ReplicationSummary, RunAhead

_MOST_ITERATIONS = 8000  # of one replication in a default run; the work of an iteration grows with their number
_BOUNDING_SAMPLES = 12  # solved at first for the lower bound; more narrow its margin, at one exact solve each
_BLAME = 0.25  # the replications go on only if a rival beats their decision by this share of the allowed width
_SHORT_REPLICATION = 3  # one that is more than this many times shorter than the longest would only add noise
_POLISH_PARTS = 1e4  # the last projection expects a step of one part in so many of the decision's typical size


class CompromiseSearch:
    """One run of `SD`. The replications supply its candidates, and `Narrowing` bounds them.

    A checkpoint holds the summaries of the replications that have stopped, and the others' incumbents.
    """

    def __init__(self, run: Run, replications: int, least: int, settings: ReplicationSettings) -> None:
        """Each replication makes at least `least` iterations before its first stopping test."""
        self._run, self._count, self._least = run, replications, least
        self._settings = settings
        self._evaluator = Evaluator(run, "lhs")
        self._replications: list[Replication] = []
        self._summaries: dict[int, ReplicationSummary] = {}  # of the latest search
        self._incumbents: dict[int, Floats] = {}
        self._elsewhere: Counter[str] = Counter()
        run.counters.append(self._counts)
        if saved := run.remember("replications", self._state):
            self._restore(saved)

    def solve(self) -> None:
        with_time_in_reserve(self._evaluator, self._solve)

    def _solve(self) -> None:
        run, evaluator = self._run, self._evaluator
        start = self._evaluator.mean_start[0] if run.start is None else run.start
        if start is None:
            evaluator.diagnose(evaluator.hard)
        for k in range(self._count):
            own = Replication(run.program, self._settings, self._incumbents.get(k, start), evaluator.generator())
            own.threads = run.threads
            self._replications.append(own)
        Narrowing(evaluator, default_sample_size(evaluator), _BOUNDING_SAMPLES, self._improve).run(self._search)

    def _improve(self, x: Floats, solved: list[SolvedSample], size: int) -> Floats:
        """Go on with the replications only if the decision is to blame for the gap, and not the samples' bias."""
        run, evaluator = self._run, self._evaluator
        if len(self._summaries) < self._count:  # a limit, or the end of an earlier run, cut the last search short
            return self._search()
        solutions = [sample.x for sample in solved if sample.x is not None and math.isfinite(sample.gap)]
        if len(solutions) == len(solved) and run.upper < math.inf:
            mean = run.program.first_stage.snapped(np.mean(solutions, axis=0))
            if evaluator.strata:  # the replications draw crudely, and may miss rare events that the samples hold
                return evaluator.best_of([x, mean])
            (_, own), (_, rival) = evaluator.compare([x, mean])
            if own - rival <= _BLAME * run.allowed_width(own, x):
                return x
        done = min(summary.iterations for summary in self._summaries.values())
        self._least = min(2 * done, _MOST_ITERATIONS // PATIENCE) if run.capped else 2 * done
        self._summaries = {}
        return self._search()

    def _search(self) -> Floats:
        """Bring each replication to its stop, and return their compromise."""
        run, waiting = self._run, [k for k in range(self._count) if k not in self._summaries]
        try:
            # With a limit on iterations, what each may do depends on those before it.
            ahead = run.cluster is not None and run.iteration_limit == math.inf
            unfinished = self._side_by_side(waiting) if ahead else self._in_turn(waiting)
            return self._compromise([*self._summaries.values(), *unfinished])
        except NoDecisionFound as failure:
            self._evaluator.diagnose(failure.args[0])

    def _in_turn(self, waiting: list[int]) -> list[ReplicationSummary]:
        """Run the replications one after another. Returns the summary of one that a limit has cut short, if any."""
        for k in waiting:
            for x, done in self._replications[k].steps(self._least, self._run.deadline):
                self._take(k, x)
                if done:
                    self._summaries[k] = self._replications[k].summary(len(self._evaluator.hard) > 0)
                if self._evaluator.evaluation_is_due():
                    return [] if done else [self._replications[k].summary(len(self._evaluator.hard) > 0)]
                if not (done and k == waiting[-1]):  # the last iteration is left for the bound evaluation to end
                    self._run.end_iteration()
        return []

    def _side_by_side(self, waiting: list[int]) -> list[ReplicationSummary]:
        """The same on a cluster. The iterations are reported afterward, as if they had run in turn."""
        run, evaluator, unfinished = self._run, self._evaluator, []
        job = RunAhead(self._least, len(evaluator.hard) > 0, evaluator.seconds_to_evaluation())
        inputs = [(self._replications[k],) for k in waiting]
        found = WorkerPool(run.threads, run.cluster).map(job, inputs, run.deadline, run.tick)
        for k, (steps, summary, counts) in zip(waiting, found, strict=True):
            self._elsewhere.update(counts)
            for number, (x, _) in enumerate(steps, 1):
                self._take(k, x)
                if k != waiting[-1] or number < len(steps):
                    run.end_iteration()
            if steps[-1][1]:
                self._summaries[k] = summary
            else:
                unfinished.append(summary)
        return unfinished

    def _take(self, k: int, incumbent: Floats) -> None:
        self._incumbents[k] = incumbent
        self._evaluator.propose(incumbent)

    def _compromise(self, summaries: list[ReplicationSummary]) -> Floats:
        """The best decision for the mean of the models, near the mean of the incumbents."""
        feasible_set = feasible_set_of(self._run)
        feasible_set.add(np.vstack([summary.rows for summary in summaries]))
        longest = max(summary.iterations for summary in summaries)
        used = [summary for summary in summaries if _SHORT_REPLICATION * summary.iterations >= longest]
        x = center = np.mean([summary.incumbent for summary in used], axis=0)
        if len(used) > 1:
            values = np.concatenate([own.cuts @ np.append(1, center - own.incumbent) for own in used])
            models = np.repeat(np.arange(len(used)), [len(own.cuts) for own in used])
            weight, slopes = float(np.mean([own.weight for own in used])), np.vstack([own.cuts[:, 1:] for own in used])
            step = feasible_set.master.solve_mean(center, weight, values, np.ascontiguousarray(slopes), models)
            x = center if step is None else step.x
        # The master meets its rows to a share of its longest step, and a short step meets them more closely.
        polished = feasible_set.master.project(x, typical(x) / _POLISH_PARTS)
        x = x if polished is None else polished
        if len(outcomes := np.vstack([self._evaluator.hard, *(own.outcomes for own in used)])):
            x = feasible_set.nearest_meeting(x, outcomes)[0]
        return self._run.program.first_stage.snapped(x)

    def _state(self) -> State:
        units = self._run.program.units
        state: State = {f"incumbent{k}": units.decision(x) for k, x in self._incumbents.items()}
        for k, own in self._summaries.items():
            state |= {f"{name}{k}": value for name, value in own.converted(units, to_user=True)._asdict().items()}
        return state and state | {"least": self._least}

    def _restore(self, saved: Saved) -> None:
        columns, self._least = self._run.program.first_stage.columns, int(saved.number("least", 1, LARGEST_COUNT))
        for k in (k for k in range(self._count) if f"incumbent{k}" in saved.arrays):
            x, units = saved.array(f"incumbent{k}", columns), self._run.program.units
            self._incumbents[k] = units.from_decision(x)
            if f"cuts{k}" in saved.arrays:
                cuts, rows = (saved.array(f"{name}{k}", None, columns + 1) for name in ("cuts", "rows"))
                outcomes = saved.array(f"outcomes{k}", None, self._evaluator.hard.shape[1])
                sizes = int(saved.number(f"iterations{k}", 1, LARGEST_COUNT)), saved.number(f"weight{k}", TINY)
                saved.require(len(cuts))
                self._summaries[k] = ReplicationSummary(*sizes, x, cuts, rows, outcomes).converted(units, to_user=False)

    def _counts(self) -> dict[str, int]:
        totals = self._elsewhere.copy()
        for replication in self._replications:
            totals.update(replication.counts())
        return dict(totals)
