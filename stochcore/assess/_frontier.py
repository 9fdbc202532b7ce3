"""The trade-off between the mean and a risk."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

from stochcore._errors import InputError, NotApplicableError
from stochcore._problem.problem import Problem, in_cost_sense, program_of, require_problem, sign_of
from stochcore._problem.requirements import BUILT_IN, Requirements
from stochcore._problem.result import Result
from stochcore._recourse.sweep import total_costs
from stochcore._threads import thread_count
from stochcore.methods._solve import solve
from stochcore.risk import CVaR, MeanRisk, Measure

# Each point needs the cost of every scenario in memory, which is what limits their number.
_NEEDS = Requirements(two_stages=True, finite=True, most_scenarios=10**7, risk=(*BUILT_IN, Measure))


@dataclass(frozen=True, kw_only=True)
class FrontierPoint:
    """The best decision at one aversion. `mean`, and `risk` if it is a CVaR, are in the problem's own sense."""

    aversion: float
    mean: float
    risk: float
    result: Result = field(repr=False)


def frontier(problem: Problem, measure: MeanRisk, aversions: Iterable[float], **options: Any) -> list[FrontierPoint]:
    """Solve a two-stage problem under a measure with each aversion in turn, each from the decision before.

    The scenarios must be few enough to list. With integers there may be efficient points between these, which no
    aversion finds. Other arguments are those of `solve`.
    """
    program = program_of(require_problem(problem))
    if not isinstance(measure, MeanRisk):
        raise InputError(f"frontier takes a CVaR, ExcessProbability, ExpectedExcess or Semideviation, not {measure!r}")
    if obstacle := _NEEDS.obstacle(program):
        raise NotApplicableError(f"frontier does not apply: {obstacle}")
    points: list[FrontierPoint] = []
    for each in [replace(measure, aversion=aversion) for aversion in aversions]:
        result = solve(problem.with_risk(each), **{**options, **({"start": points[-1].result} if points else {})})
        if result.x is None:
            raise NotApplicableError(
                f"there is no decision at the aversion {each.aversion:g}; the status is {result.status}"
            )
        costs, probabilities = total_costs(program, result.x, program.process, thread_count(options.get("threads")))
        costs, probabilities = costs[probabilities > 0], probabilities[probabilities > 0]
        mean = sign_of(problem) * float(costs @ probabilities)
        risk = in_cost_sense(problem, each).risk(costs, probabilities)
        if isinstance(each, CVaR):  # the other measures are amounts of excess, which have no sense to restore
            risk *= sign_of(problem)
        points.append(FrontierPoint(aversion=each.aversion, mean=mean, risk=risk, result=result))
    return points
