"""The value of a first-stage decision."""

import math
import time

from stochcore import _checks
from stochcore._errors import NotApplicableError
from stochcore._problem.problem import Decision, Problem, require_problem
from stochcore._problem.program import Stage
from stochcore._problem.requirements import Requirements
from stochcore._problem.result import Estimate
from stochcore._problem.sampling import SAMPLERS, Purpose
from stochcore._progress import Progress
from stochcore._recourse.engine import Engine
from stochcore._recourse.sampled import Sample
from stochcore._recourse.sweep import Sweep
from stochcore._statistics import chance_limit
from stochcore._threads import thread_count
from stochcore._types import Floats

_MOST_EXACT = 1_000_000
_DEFAULT_SAMPLES = 10_000


def evaluate(
    problem: Problem,
    x: Decision,
    *,
    samples: int | None = None,
    sampler: str = "iid",
    confidence: float = 0.95,
    seed: int = 0,
    threads: int | None = None,
    progress: bool | None = None,
) -> Estimate:
    """The value of the first-stage decision `x` in a two-stage problem. Integer recourse is solved as such.

    Args:
        problem: The problem.
        x: One number for each first-stage column, or a mapping by name. It must meet the first stage's constraints.
        samples: How many fresh scenarios to draw. By default every scenario is solved if there are at most a million,
            and otherwise 10,000 are drawn.
        sampler: "iid", "lhs", "sobol" or "antithetic". The last three give their interval from independent batches.
        confidence: That of the interval.
        seed: The draws are never those that `Problem.sample` or `solve` make from the same seed.
        threads: By default, every core. The estimate does not depend on it.
        progress: Whether long work shows a bar on standard error. By default it does on a terminal.
    """
    program = require_problem(problem)._program
    if obstacle := Requirements(two_stages=True).obstacle(program):
        raise NotApplicableError(f"evaluate does not apply: {obstacle}")
    decision = problem._decision(x)
    task = Averaging(problem, samples, sampler, confidence, seed, threads, progress)
    return task.mean_of(program.stage(1), decision, program.first_stage.value(decision))


class Averaging:
    """The mean of a stage's optimal value, over every scenario or over a sample."""

    def __init__(
        self,
        problem: Problem,
        samples: int | None,
        sampler: str,
        confidence: float,
        seed: int,
        threads: int | None,
        progress: bool | None,
    ) -> None:
        self._problem, self._threads, self._progress = problem, thread_count(threads), progress
        self._sampler = _checks.one_of("sampler", sampler, SAMPLERS)
        self._confidence, self._seed = _checks.probability("confidence", confidence), _checks.whole("seed", seed, 0)
        self._exact = samples is None and problem.scenarios <= _MOST_EXACT
        wanted = _checks.whole("samples", _DEFAULT_SAMPLES if samples is None else samples)
        self._count = int(problem.scenarios) if self._exact else wanted

    def mean_of(self, stage: Stage, x: Floats, constant: float) -> Estimate:
        started, problem, program = time.monotonic(), self._problem, self._problem._program
        engine = Engine(stage, program.process, self._threads)
        below = above = error = 0.0
        with Progress(self._progress, "evaluate", " scenarios", self._count) as bar:
            if self._exact:
                sweep = Sweep(engine, program.process, repeated=False)
                found = sweep.cuts(x, tick=lambda: bar.show(sweep.solved))
                mean, share = found.expected_cost, found.infeasible_probability
                chance = share
            else:
                problem._require_normalized()
                sample = Sample(engine, program.law, self._count, self._sampler, self._seed, Purpose.EVALUATE)
                costs = sample.costs(x, tick=lambda: bar.show(sample.solved))
                mean, share = costs.mean, costs.infeasible / self._count
                below, above = (costs.margin((1 - self._confidence) / 2, side) for side in (-1, 1))
                error = costs.moments.standard_error if math.isfinite(mean) else math.inf
                chance = chance_limit(costs.infeasible, costs.trials, self._confidence)
        mean += constant
        lower, upper = problem._bounds(mean - below, mean + above)
        return Estimate(
            mean=problem._sign * mean + 0.0,
            samples=self._count,
            objective=problem._sign * mean + 0.0,
            lower=lower,
            upper=upper,
            confidence=1.0 if self._exact else self._confidence,
            standard_error=error,
            infeasible_share=share,
            infeasibility=chance,
            seconds=time.monotonic() - started,
            counters=engine.counters,
        )
