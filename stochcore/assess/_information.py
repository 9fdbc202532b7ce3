"""What the uncertainty costs, and what modelling it saves (Birge and Louveaux 2011, chapter 4)."""

import math
from dataclasses import dataclass, replace

import numpy as np

from stochcore import _checks
from stochcore._errors import InputError, NotApplicableError
from stochcore._prepare import prepare
from stochcore._problem.linear import Terms
from stochcore._problem.problem import Problem, program_of, require_problem
from stochcore._problem.product_distribution import Marginal, ProductDistribution
from stochcore._problem.requirements import Requirements
from stochcore._problem.result import Estimate, Result
from stochcore._problem.stage_dependence import Chain, StagewiseIndependent
from stochcore.assess._evaluate import Averaging, evaluate
from stochcore.methods._solve import solve

_MEAN_VALUE_TOL = 1e-8  # the gap of the mean-value problem, whose objective users take as exact; it slows only a MIP


@dataclass(frozen=True, kw_only=True)
class Difference:
    """A difference of two objective values: its estimate, and limits that hold at `confidence`."""

    estimate: float
    lower: float
    upper: float
    confidence: float


def expected_value(problem: Problem) -> Result:
    """Solve the problem with every random entry at its mean. The result's bounds are for that problem alone."""
    program = program_of(require_problem(problem))
    for block in Chain.of(program.process).noise.joint.blocks:
        if isinstance(block, Marginal) and not block.has_mean:
            raise NotApplicableError(f"there is no mean-value problem: the distribution of {block.name!r} has no mean")
    certain = StagewiseIndependent((ProductDistribution(),) * program.stages)
    path = program.process.mean()
    mean = replace(program, core=program.along(path), terms=Terms.of([]), ledger=program.ledger.along(path))
    mean = replace(mean, process=certain, risk=(), limits=())
    return solve(replace(problem, _program=mean), "extensive", tol=_MEAN_VALUE_TOL)


def wait_and_see(
    problem: Problem,
    *,
    samples: int | None = None,
    sampler: str = "iid",
    confidence: float = 0.95,
    seed: int = 0,
    threads: int | None = None,
    progress: bool | None = None,
) -> Estimate:
    """The mean optimum when the whole scenario is known before deciding. The arguments are those of `evaluate`."""
    program = program_of(require_problem(problem))
    if obstacle := Requirements().obstacle(program):
        raise NotApplicableError(f"waiting and seeing does not apply: {obstacle}")
    task = Averaging(problem, samples, sampler, confidence, seed, threads, progress)
    prepared = prepare(program)
    return task.mean_of(prepared, prepared.clairvoyant(), np.empty(0), 0.0)


def evpi(
    problem: Problem,
    *,
    result: Result | None = None,
    samples: int | None = None,
    sampler: str = "iid",
    confidence: float = 0.95,
    seed: int = 0,
    threads: int | None = None,
) -> Difference:
    """The expected value of perfect information: how much better waiting and seeing is than the optimum.

    `result` is the problem's solution, found here if it is not given. If it rests on sampling, its confidence must be
    above `confidence`. The other arguments are those of `evaluate`.
    """
    result, left = _solved(problem, result, confidence, seed, threads)
    known = wait_and_see(problem, samples=samples, sampler=sampler, confidence=left, seed=seed, threads=threads)
    return _difference(problem, result, known, confidence)


def vss(
    problem: Problem,
    *,
    result: Result | None = None,
    samples: int | None = None,
    sampler: str = "iid",
    confidence: float = 0.95,
    seed: int = 0,
    threads: int | None = None,
) -> Difference:
    """The value of the stochastic solution: how much better the optimum is than deciding for the mean outcome.

    It is infinite if that decision cannot meet some scenario. Where several decisions are best for the mean outcome, it
    depends on which one `expected_value` finds. The arguments are those of `evpi`.
    """
    naive = expected_value(problem)
    if naive.x is None:
        raise NotApplicableError(f"there is no decision to compare with: the mean-value problem is {naive.status}")
    result, left = _solved(problem, result, confidence, seed, threads)
    value = evaluate(problem, naive.x, samples=samples, sampler=sampler, confidence=left, seed=seed, threads=threads)
    return _difference(problem, value, result, confidence)


def _solved(
    problem: Problem, result: Result | None, confidence: float, seed: int, threads: int | None
) -> tuple[Result, float]:
    """The problem's solution, and the confidence that a difference's other term needs for both to hold together."""
    confidence = _checks.probability("confidence", confidence)
    result = result or solve(problem, confidence=(1 + confidence) / 2, seed=seed, threads=threads)
    if not isinstance(result, Result) or result.scope != "problem" or result.confidence <= confidence:
        raise InputError(f"result must be a Result for the whole problem, with a confidence above {confidence}")
    if not math.isfinite(result.objective):
        raise NotApplicableError(f"the problem has no finite optimum to compare with: its status is {result.status}")
    return result, confidence + (1 - result.confidence)


def _difference(problem: Problem, worse: Result | Estimate, better: Result | Estimate, confidence: float) -> Difference:
    high, low = (worse, better) if problem.sense == "min" else (better, worse)
    return Difference(
        estimate=max(high.objective - low.objective, 0.0),
        lower=max(high.lower - low.upper, 0.0),
        upper=max(high.upper - low.lower, 0.0),
        confidence=1.0 if worse.confidence == better.confidence == 1 else confidence,
    )
