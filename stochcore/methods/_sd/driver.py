"""Running the replications, merging them, and bounding the result."""

import math

import numpy as np

from stochcore._problem.scaling import typical
from stochcore._recourse.engine import Engine
from stochcore._types import Floats
from stochcore.methods._lshaped.start import mean_value_start
from stochcore.methods._run import Run
from stochcore.methods._sampled.judge import Judge
from stochcore.methods._sampled.narrowing import Narrowing, default_sample_size
from stochcore.methods._sampled.replication import Solved
from stochcore.methods._sd.duals import DualStore
from stochcore.methods._sd.replica import Feasibility, Replica, Stuck

_TEST_EVERY = 50
_PATIENCE = 2  # a replication stops at this many times its least iterations, whatever its test says
_MOST_ITERATIONS = 8000  # of one replication in a default run


class Driver:
    def __init__(self, run: Run, replications: int, least: int, resample: tuple[float, int], cache_bytes: int) -> None:
        self._run, self._replications, self._least = run, replications, least
        self._resample, self._cache_bytes = resample, cache_bytes // replications
        self._judge = Judge(run, "lhs")
        self._engine = engine = Engine(
            self._judge.engine.stage, run.program.process, 1, reported=np.arange(self._judge.engine.stage.lp.rows)
        )
        self._feasibility = feasibility = Feasibility(run, engine)
        self._replicas: list[Replica] = []
        run.counters += [lambda: engine.counters, lambda: feasibility.master.counters, self._counts]

    def solve(self) -> None:
        run, judge = self._run, self._judge
        start = mean_value_start(run)[0] if run.start is None else run.start
        if start is None:
            judge.diagnose(judge.hard)
        self._start = start
        size = default_sample_size(judge)
        Narrowing(judge, size, 12, self._improve).run(self._search())

    def _improve(self, x: Floats, solved: list[Solved], size: int) -> Floats:
        """Go on with the replications only if the decision is to blame for the gap, and not the samples' bias."""
        run, judge = self._run, self._judge
        solutions = [sample.x for sample in solved if sample.x is not None and math.isfinite(sample.gap)]
        if len(solutions) == len(solved) and run.upper < math.inf:
            (_, own), (_, rival) = judge.compare([x, run.program.first_stage.snapped(np.mean(solutions, axis=0))])
            if own - rival <= 0.25 * run.allowed_width(own, x):
                return x
        done = min(replica.iterations for replica in self._replicas)
        self._least = min(2 * done, _MOST_ITERATIONS // _PATIENCE) if run.capped else 2 * done
        return self._search()

    def _search(self) -> Floats:
        """Bring each replication to its stop in turn, and return their compromise."""
        try:
            for number in range(self._replications):
                if number == len(self._replicas):
                    store = DualStore(self._engine.stage, self._engine.center, self._cache_bytes, self._run.threads)
                    self._replicas.append(
                        Replica(self._run, self._feasibility, store, self._start, self._judge.generator())
                    )
                if not self._advance(self._replicas[number]):
                    break
            return self._compromise()
        except Stuck as stuck:
            self._judge.diagnose(stuck.args[0])

    def _advance(self, replica: Replica) -> bool:
        """Returns whether the replication stopped by itself. The last iteration is left for the look to end."""
        run, (chance, after) = self._run, self._resample
        while True:
            replica.step(chance if replica.iterations >= after else 1.0)
            self._judge.propose(replica.incumbent)
            if self._judge.look_is_due():
                return False
            done = replica.iterations >= _PATIENCE * self._least
            if not done and replica.iterations >= self._least and (replica.iterations - self._least) % _TEST_EVERY == 0:
                value = float(replica.model(replica.incumbent)[0].max())
                done = replica.passes_bootstrap(run.allowed_width(value, replica.incumbent) / 2)
            if done and replica is self._replicas[-1] and len(self._replicas) == self._replications:
                return True
            run.end_iteration()
            if done:
                return True

    def _compromise(self) -> Floats:
        """The best decision for the mean of the models, near the mean of the incumbents."""
        longest = max(replica.iterations for replica in self._replicas)
        replicas = [replica for replica in self._replicas if 3 * replica.iterations >= longest]
        x = center = np.mean([replica.incumbent for replica in replicas], axis=0)
        if len(replicas) > 1:
            values, slopes = zip(*(replica.model(center) for replica in replicas), strict=True)
            models = np.repeat(np.arange(len(replicas)), [len(cuts) for cuts in values])
            weight = float(np.mean([replica.weight for replica in replicas]))
            step = self._feasibility.master.solve(center, weight, np.concatenate(values), np.vstack(slopes), models)
            x = center if step is None else step.x
        # The master meets its rows to a share of its longest step, and a short step meets them more closely.
        polished = self._feasibility.master.project(x, typical(x) / 1e4)
        x = x if polished is None else polished
        if self._feasibility.cuts or len(self._judge.hard):
            outcomes = np.vstack([self._judge.hard, *(replica.store.outcomes for replica in replicas)])
            x = self._feasibility.settle(x, outcomes)[0]
        return self._run.program.first_stage.snapped(x)

    def _counts(self) -> dict[str, int]:
        return {"duals": sum(r.store.duals for r in self._replicas), "feasibility_cuts": self._feasibility.cuts}
