"""Whether a way of making scenarios can be relied on (Kaut and Wallace 2007)."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from stochcore import _checks
from stochcore._errors import InputError, NotApplicableError
from stochcore._prepare import checked_decision
from stochcore._problem.problem import Problem, program_of, require_problem
from stochcore._problem.result import relative_gap
from stochcore._types import Floats
from stochcore.assess._evaluate import evaluate
from stochcore.methods._solve import solve


@dataclass(frozen=True, kw_only=True, eq=False)
class Stability:
    """What several sets of scenarios lead to. Each array has a row for each set.

    Attributes:
        in_sample: The optimum on the set itself.
        out_of_sample: Its first decision's value on the reference, or else its mean value on the other sets.
        decisions: Those decisions.
        in_sample_spread: The range of `in_sample`, relative to its largest size.
        out_of_sample_spread: The same for `out_of_sample`; infinite if some decision cannot meet some scenario.
    """

    in_sample: Floats
    out_of_sample: Floats
    decisions: Floats = field(repr=False)
    in_sample_spread: float
    out_of_sample_spread: float


def stability(
    make: Callable[[int], Problem],
    *,
    replications: int = 10,
    reference: Problem | None = None,
    samples: int | None = None,
    **options: Any,
) -> Stability:
    """Solve `make(0)`, `make(1)` and so on: one problem on different scenarios, with the number as their seed.

    `reference` is the true problem, or one with far more scenarios. With two stages, decisions are tested on it by
    `evaluate`, with the same `samples` for all. With more, it is solved with its first stage fixed. Other arguments
    are those of `solve`. The two kinds of stability are those of Kaut and Wallace (2007).
    """
    if not callable(make):
        raise InputError(f"stability takes a function from a seed to a problem, not {make!r}")
    problems = [require_problem(make(k)) for k in range(_checks.whole("replications", replications, 2))]
    for other in problems if reference is None else [*problems, require_problem(reference)]:
        if (other.first_stage_names, other.sense) != (problems[0].first_stage_names, problems[0].sense):
            raise InputError("the problems, and the reference, must have the same sense and the same first stage")
    results, decisions = [solve(problem, **options) for problem in problems], []
    for k, result in enumerate(results):
        if result.x is None:
            raise NotApplicableError(f"problem {k} has no decision; its status is {result.status}")
        decisions.append(result.x)

    def value(problem: Problem, x: Floats) -> float:
        if problem.stages == 2 and not problem.limits:
            shared = {name: options[name] for name in ("seed", "threads") if name in options}
            return evaluate(problem, x, samples=samples, **shared).objective
        fixed = program_of(problem).with_decision(checked_decision(problem, x))
        return solve(replace(problem, _program=fixed), **options).objective

    test_sets = [[reference] if reference else problems[:k] + problems[k + 1 :] for k in range(len(problems))]
    inside = np.array([result.objective for result in results])
    outside = np.array([np.mean([value(p, x) for p in own]) for own, x in zip(test_sets, decisions, strict=True)])
    return Stability(
        in_sample=inside,
        out_of_sample=outside,
        decisions=np.array(decisions),
        in_sample_spread=relative_gap(inside.min(), inside.max()),
        out_of_sample_spread=relative_gap(outside.min(), outside.max()),
    )
