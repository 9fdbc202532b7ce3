"""The value of a first-stage decision."""

import itertools
import math
import time

import numpy as np

from stochcore import _checks
from stochcore._errors import NotApplicableError
from stochcore._problem.problem import Decision, Problem, require_problem
from stochcore._problem.program import Stage
from stochcore._problem.requirements import ADVICE, Requirements
from stochcore._problem.result import Estimate
from stochcore._problem.sampling import SAMPLERS, Purpose
from stochcore._progress import Progress
from stochcore._recourse.engine import Engine
from stochcore._recourse.sampled import Sample
from stochcore._recourse.sweep import Sweep
from stochcore._statistics import Moments, chance_limit
from stochcore._threads import thread_count
from stochcore._types import Floats
from stochcore.risk import MeanCVaR, Measure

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
    if obstacle := Requirements(two_stages=True, risk="any").obstacle(program):
        raise NotApplicableError(f"evaluate does not apply: {obstacle}")
    decision = problem._decision(x)
    task = Averaging(problem, samples, sampler, confidence, seed, threads, progress)
    return task.mean_of(program.stage(1), decision, program.first_stage.value(decision), program.measure(1))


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

    def mean_of(self, stage: Stage, x: Floats, constant: float, measure: Measure | None = None) -> Estimate:
        started, problem, program = time.monotonic(), self._problem, self._problem._program
        engine = Engine(stage, program.process, self._threads)
        below = above = error = 0.0
        with Progress(self._progress, "evaluate", " scenarios", self._count) as bar:
            if self._exact:
                sweep = Sweep(engine, program.process, repeated=False)
                mean, risk, share = sweep.risk(x, measure, tick=lambda: bar.show(sweep.solved))
                chance = share
            else:
                problem._require_normalized()
                if measure is not None and type(measure) is not MeanCVaR:
                    raise NotApplicableError(f"a sample gives no interval for {type(measure).__name__}; {ADVICE}")
                sample = Sample(engine, program.law, self._count, self._sampler, self._seed, Purpose.EVALUATE)
                sample.kept = {} if measure else None
                costs = sample.costs(x, tick=lambda: bar.show(sample.solved))
                mean, share = costs.mean, costs.infeasible / self._count
                below, above = (costs.margin((1 - self._confidence) / 2, side) for side in (-1, 1))
                error = costs.moments.standard_error if math.isfinite(mean) else math.inf
                chance = chance_limit(costs.infeasible, costs.trials, self._confidence)
                risk = mean
                if isinstance(measure, MeanCVaR) and math.isfinite(mean):
                    risk, below, above = self._sampled_risk(sample, measure)
        mean, risk = mean + constant, risk + constant
        lower, upper = problem._bounds(risk - below, risk + above)
        return Estimate(
            mean=problem._sign * mean + 0.0,
            samples=self._count,
            objective=problem._sign * risk + 0.0,
            lower=lower,
            upper=upper,
            confidence=1.0 if self._exact else self._confidence,
            standard_error=error,
            infeasible_share=share,
            infeasibility=chance,
            seconds=time.monotonic() - started,
            counters=engine.counters,
        )

    def _sampled_risk(self, sample: Sample, measure: MeanCVaR) -> tuple[float, float, float]:
        """The sample's risk, and how far below and above it the true one may be.

        A batch's own risk is too low on average. With the threshold of CVaR taken from the other half of the batches,
        it is too high.
        """
        assert sample.kept is not None
        batches, risk = [sample.kept[k] for k in sorted(sample.kept)], (1 - self._confidence) / 2
        whole, low = measure(np.concatenate(batches)), Moments.of(np.array([measure(batch) for batch in batches]))
        if len(batches) < 4:
            return whole, math.inf, math.inf
        thresholds = [np.quantile(np.concatenate(batches[half::2]), 1 - measure.tail) for half in (1, 0)]
        values = [
            (1 - measure.weight) * batch.mean() + measure.weight * (u + (batch - u).clip(0).mean() / measure.tail)
            for batch, u in zip(batches, itertools.cycle(thresholds))
        ]
        high = Moments.of(np.array(values))
        return whole, max(whole - low.mean + low.margin(risk, -1), 0), max(high.mean + high.margin(risk, 1) - whole, 0)
