"""Two policies on the same paths."""

from collections.abc import Mapping

from numpy.typing import ArrayLike

from stochcore import _checks
from stochcore._errors import InputError
from stochcore._policy.policy import Policy
from stochcore._problem.problem import Problem
from stochcore._statistics import Moments
from stochcore.assess._information import Difference


def compare(
    first: Policy,
    second: Policy,
    *,
    samples: int | None = None,
    paths: Problem | Mapping[str, ArrayLike] | None = None,
    confidence: float = 0.95,
    seed: int = 0,
    threads: int | None = None,
) -> Difference:
    """The first policy's mean objective less the second's, by the paired test of Shapiro (2011, Remark 6).

    They differ, at that confidence, if the interval leaves out zero. The paths are by default those of the first
    policy's problem, and the arguments are those of `Policy.simulate`.
    """
    if not (isinstance(first, Policy) and isinstance(second, Policy)):
        raise InputError("compare takes two policies, such as result.policy")
    risk, paths = (1 - _checks.probability("confidence", confidence)) / 2, first.problem if paths is None else paths
    one, other = (
        policy.simulate(samples, paths=paths, record=(), seed=seed, threads=threads) for policy in (first, second)
    )
    moments = Moments.of(one.objectives - other.objectives)
    lower, upper = moments.mean - moments.margin(risk, -1), moments.mean + moments.margin(risk, 1)
    return Difference(estimate=moments.mean, lower=lower, upper=upper, confidence=confidence)
