"""The value of a first-stage decision."""

import math
import time
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stochcore import _checks
from stochcore._errors import NotApplicableError
from stochcore._problem.problem import Problem, require_problem
from stochcore._problem.requirements import Requirements
from stochcore._problem.result import Estimate
from stochcore._problem.sampling import SAMPLERS, Purpose
from stochcore._progress import Progress
from stochcore._recourse.engine import Engine
from stochcore._recourse.sampled import Sample
from stochcore._recourse.sweep import Sweep
from stochcore._statistics import chance_limit
from stochcore._threads import thread_count

_MOST_EXACT = 1_000_000
_DEFAULT_SAMPLES = 10_000


def evaluate(
    problem: Problem,
    x: ArrayLike,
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
        x: One number for each first-stage column. It must meet the first stage's constraints.
        samples: How many fresh scenarios to draw. By default every scenario is solved if there are at most a million,
            and otherwise 10,000 are drawn.
        sampler: "iid", "lhs", "sobol" or "antithetic". The last three give their interval from independent batches.
        confidence: That of the interval.
        seed: The draws are never those that `Problem.sample` or `solve` make from the same seed.
        threads: By default, every core. The estimate does not depend on it.
        progress: Whether long work shows a bar on standard error. By default it does on a terminal.
    """
    started = time.monotonic()
    program = require_problem(problem)._program
    if obstacle := Requirements(two_stages=True).obstacle(program):
        raise NotApplicableError(f"evaluate does not apply: {obstacle}")
    decision = problem._decision(x)
    sampler = _checks.one_of("sampler", sampler, SAMPLERS)
    confidence, seed = _checks.probability("confidence", confidence), _checks.whole("seed", seed, 0)
    exact = samples is None and program.scenarios <= _MOST_EXACT
    count = (
        int(program.scenarios) if exact else _checks.whole("samples", _DEFAULT_SAMPLES if samples is None else samples)
    )
    engine = Engine(program.stage(1), program.process, thread_count(threads))

    fields: dict[str, Any]
    with Progress(progress, "evaluate", " scenarios", count) as bar:
        if exact:
            sweep = Sweep(engine, program.process, repeated=False)
            found = sweep.cuts(decision, tick=lambda: bar.show(sweep.solved))
            mean, margin, share = found.expected_cost, 0.0, found.infeasible_probability
            fields = {"confidence": 1.0, "standard_error": 0.0, "infeasibility": share}
        else:
            problem._require_normalized()
            sample = Sample(engine, program.process, count, sampler, seed, Purpose.EVALUATE)
            costs = sample.costs(decision, tick=lambda: bar.show(sample.solved))
            mean, share = costs.mean, costs.infeasible / count
            margin = costs.moments.margin((1 - confidence) / 2) if np.isfinite(mean) else 0.0
            fields = {
                "confidence": confidence,
                "standard_error": costs.moments.standard_error if np.isfinite(mean) else math.inf,
                "infeasibility": chance_limit(costs.infeasible, costs.trials, confidence),
            }
    mean += program.first_stage.value(decision)
    lower, upper = problem._bounds(mean - margin, mean + margin)
    value = problem._sign * mean + 0.0
    return Estimate(
        mean=value,
        samples=count,
        objective=value,
        lower=lower,
        upper=upper,
        infeasible_share=share,
        seconds=time.monotonic() - started,
        counters=engine.counters,
        **fields,
    )
