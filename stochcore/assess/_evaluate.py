"""The value of a first-stage decision."""

import itertools
import math
import time
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from stochcore import _checks
from stochcore._cluster import Cluster, spread
from stochcore._errors import NotApplicableError
from stochcore._problem.problem import Decision, Judgement, Problem, require_problem
from stochcore._problem.program import Stage
from stochcore._problem.requirements import ADVICE, BUILT_IN, Requirements
from stochcore._problem.result import Estimate
from stochcore._problem.sampling import SAMPLERS, Purpose
from stochcore._progress import Progress
from stochcore._recourse.engine import Engine
from stochcore._recourse.sampled import Sample
from stochcore._recourse.sweep import Sweep
from stochcore._statistics import Moments, chance_limit
from stochcore._threads import thread_count
from stochcore._types import Floats
from stochcore.methods._solve import solve
from stochcore.risk import CVaR, MeanCVaR, MeanRisk, Measure, Semideviation
from stochcore.risk._mean_risk import value_of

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
    executor: Any = None,
    lanes: int | None = None,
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
        executor: As in `solve`.
        lanes: Into how many parts the scenarios are dealt, which limits the workers. By default up to 64.
    """
    program = require_problem(problem)._program
    if obstacle := Requirements(two_stages=True, risk=(*BUILT_IN, Measure), limits=True).obstacle(program):
        raise NotApplicableError(f"evaluate does not apply: {obstacle}")
    decision = problem._decision(x)
    task = Averaging(problem, samples, sampler, confidence, seed, threads, progress)
    if program.limits:
        return task.under_limits(decision)
    task.lanes = None if lanes is None else _checks.whole("lanes", lanes)
    work = partial(task.mean_of, program.stage(1), decision, program.first_stage.value(decision), program.objective)
    return spread(executor, threads, work)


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
        self._started = time.monotonic()
        self.lanes: int | None = None
        self._sampler = _checks.one_of("sampler", sampler, SAMPLERS)
        self._confidence, self._seed = _checks.probability("confidence", confidence), _checks.whole("seed", seed, 0)
        self._exact = samples is None and problem.scenarios <= _MOST_EXACT
        wanted = _checks.whole("samples", _DEFAULT_SAMPLES if samples is None else samples)
        self._count = int(problem.scenarios) if self._exact else wanted

    def mean_of(
        self, stage: Stage, x: Floats, constant: float, measure: Judgement = None, cluster: Cluster | None = None
    ) -> Estimate:
        problem, program = self._problem, self._problem._program
        engine = Engine(stage, program.process, self._threads, cluster=cluster)
        below = above = error = 0.0
        with Progress(self._progress, "evaluate", " scenarios", self._count) as bar:
            if self._exact:
                sweep = Sweep(engine, program.process, lanes=self.lanes, repeated=False)
                if measure is None:
                    found = sweep.cuts(x, tick=lambda: bar.show(sweep.solved))
                    mean = objective = constant + found.expected_cost
                    share = chance = found.infeasible_probability
                else:
                    totals = constant + sweep.costs(x, tick=lambda: bar.show(sweep.solved))
                    mean, objective = (value_of(each, totals, sweep.chances) for each in (None, measure))
                    share = chance = float(sweep.chances[totals == np.inf].sum())
            else:
                problem._require_normalized()
                if measure is not None and type(measure) not in BUILT_IN:
                    raise NotApplicableError(f"a sample gives no interval for {type(measure).__name__}; {ADVICE}")
                sample = Sample(engine, program.law, self._count, self._sampler, self._seed, Purpose.EVALUATE)
                sample.keeps = measure is not None
                costs = sample.costs(x, tick=lambda: bar.show(sample.solved), lanes=self.lanes)
                mean = objective = constant + costs.mean
                share, risk = costs.infeasible / self._count, (1 - self._confidence) / 2
                below, above = (costs.margin(risk, side) for side in (-1, 1))
                error = costs.moments.standard_error if math.isfinite(mean) else math.inf
                chance = chance_limit(costs.infeasible, costs.trials, self._confidence)
                if measure and (kept := sample.kept) and math.isfinite(mean):
                    objective, below, above = _sampled_risk([constant + kept[k] for k in sorted(kept)], measure, risk)
        bounds = objective - below, objective + above
        return self._estimate(
            mean, objective, bounds, error, share, chance, engine.counters | (cluster.counters if cluster else {})
        )

    def under_limits(self, x: Floats) -> Estimate:
        """Limits tie the scenarios' recourse together, so it takes the extensive form."""
        program = self._problem._program
        if not self._exact or program.risk:
            raise NotApplicableError(
                "limits on risk tie the scenarios together, so a decision is valued only on all of them and under the "
                "mean. Evaluate problem.with_limits() for the share of scenarios in which the rows cannot be met"
            )
        result = solve(Problem(program.with_decision(x)), "extensive", tol=1e-9, threads=self._threads)
        cost, failed = result.objective, float(result.status == "infeasible")
        return self._estimate(cost, cost, (cost, cost), 0.0, failed, failed, result.counters)

    def _estimate(
        self,
        mean: float,
        objective: float,
        bounds: tuple[float, float],
        error: float,
        share: float,
        chance: float,
        counters: Mapping[str, int],
    ) -> Estimate:
        (lower, upper), sign = self._problem._bounds(*bounds), self._problem._sign
        return Estimate(
            mean=sign * mean + 0.0,
            samples=self._count,
            objective=sign * objective + 0.0,
            lower=lower,
            upper=upper,
            confidence=1.0 if self._exact else self._confidence,
            standard_error=error,
            infeasible_share=share,
            infeasibility=chance,
            seconds=time.monotonic() - self._started,
            counters=counters,
        )


def _sampled_risk(batches: list[Floats], measure: Measure | MeanRisk, risk: float) -> tuple[float, float, float]:
    """The objective on a sample, and how far below and above it the true one may be.

    A batch's own CVaR is too low on average. With the threshold taken from the other half of the batches, it is too
    high. The semideviation is a smooth function of two means, so it is linearized at the whole sample's.
    """
    everything = np.concatenate(batches)
    whole, lows = measure(everything), [measure(batch) for batch in batches]
    if len(batches) < 4:
        return whole, math.inf, math.inf
    highs = lows
    if isinstance(measure, MeanCVaR | CVaR):
        share, weight = (1, measure.aversion) if isinstance(measure, CVaR) else (1 - measure.weight, measure.weight)
        thresholds = [np.quantile(np.concatenate(batches[half::2]), 1 - measure.tail) for half in (1, 0)]
        highs = [
            share * batch.mean() + weight * (u + (batch - u).clip(0).mean() / measure.tail)
            for batch, u in zip(batches, itertools.cycle(thresholds))
        ]
    elif isinstance(measure, Semideviation):
        mean = everything.mean()
        above = (everything > mean).mean()
        lows = highs = [b.mean() + measure.aversion * ((b - mean).clip(0) - above * (b - mean)).mean() for b in batches]
    low, high = Moments.of(np.array(lows)), Moments.of(np.array(highs))
    return whole, max(whole - low.mean + low.margin(risk, -1), 0), max(high.mean + high.margin(risk, 1) - whole, 0)
