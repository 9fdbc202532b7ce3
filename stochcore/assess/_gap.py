"""Confidence limits on a decision's optimality gap, after Bayraksan, Morton and Partani (2011)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from stochcore import _checks
from stochcore._cluster import Cluster, spread
from stochcore._errors import InputError, NotApplicableError
from stochcore._prepare import checked_decision, prepare
from stochcore._problem.problem import Decision, Problem, program_of, require_problem
from stochcore._problem.sampling import SAMPLERS, Purpose, stream
from stochcore._problem.stage_dependence import StagewiseIndependent
from stochcore._statistics import Moments
from stochcore._threads import thread_count
from stochcore._types import Floats
from stochcore.methods._run import Run
from stochcore.methods._sampled import SAMPLING_NEEDS
from stochcore.methods._sampled.sample_solver import Replicator, WarmSampleSolver

T = TypeVar("T")

PROCEDURES = ("multiple", "single", "two", "jackknife")
_TOL = 1e-8  # of the samples' solves. Their lower bounds are used, so a larger one is quicker and widens a limit.

# The sequential procedure gives up once the gap stays above its aim even after these allowances. Larger ones give up
# later. Bias falls at least as fast as 1 / sqrt(size), so at most 2.5 times its last drop is still to come.
_DROPS_TO_COME, _MARGINS_OF_DOUBT = 2.5, 3


@dataclass(frozen=True, kw_only=True)
class Gap:
    """How much worse a decision is than the optimum, in the objective's units.

    Attributes:
        estimate: The gap's estimate, which errs on the high side. Infinite if a scenario could not be met.
        upper: The true gap lies between 0 and this.
        confidence: The probability that it does.
        procedure: The procedure that was used.
        samples: The scenarios in each replication.
        replications: How many samples of that size were solved.
    """

    estimate: float
    upper: float
    confidence: float
    procedure: str
    samples: int
    replications: int


def gap(
    problem: Problem,
    x: Decision,
    *,
    procedure: str = "multiple",
    samples: int = 500,
    replications: int = 30,
    sampler: str = "iid",
    order: float = 1.0,
    groups: int = 5,
    confidence: float = 0.95,
    seed: int = 0,
    threads: int | None = None,
    executor: Any = None,
    lanes: int | None = None,
) -> Gap:
    """Limit the optimality gap of any first-stage decision, by comparing it with the optima of fresh samples.

    The procedures are those of Bayraksan, Morton and Partani (2011).

    Args:
        problem: A two-stage problem with continuous recourse.
        x: The decision.
        procedure: "multiple" replications; a "single" one or "two", which are cheaper but can cover too rarely where
            the optimum is nearly flat; or the generalized "jackknife", which takes out some of the bias.
        samples: The scenarios in each replication.
        replications: For "multiple" and "jackknife".
        sampler: "multiple" also takes "lhs", "antithetic", and "sobol" for randomized quasi-Monte Carlo.
        order: The jackknife takes the bias to fall as `samples ** -order`. A larger order is more cautious.
        groups: The jackknife leaves out each of this many parts of a sample in turn. With `samples` of them it leaves
            out one scenario at a time.
        confidence: That of the limit.
        seed: Of the draws.
        threads: By default, every core. The result does not depend on it.
        executor: As in `solve`.
        lanes: How many replications can be solved side by side: by default 4.
    """
    procedure = _checks.one_of("procedure", procedure, PROCEDURES)
    test = _GapTest(problem, x, sampler, confidence, seed, threads, lanes)
    samples, replications = _checks.whole("samples", samples, 2), _checks.whole("replications", replications, 2)
    if sampler != "iid" and procedure != "multiple":
        raise InputError(f"the procedure {procedure!r} needs independent draws, not {sampler!r}; use 'multiple'")
    replications = {"single": 1, "two": 2}.get(procedure, replications)

    def work(cluster: Cluster | None) -> Gap:
        test.run.cluster = cluster
        if procedure in ("single", "two"):
            parts = test.replicate(test.excesses, replications, samples)
            # The variance is that within each sample, about its own mean.
            pooled = sum((replace(part, mean=0.0) for part in parts), Moments())
            moments = replace(pooled, mean=float(np.mean([part.mean for part in parts])))
        elif procedure == "multiple":
            moments = _summary(test.replicate(test.gap, replications, samples))
        else:
            parts_left_out = min(_checks.whole("groups", groups, 2), samples)
            if not 0 < _checks.non_negative("order", order) < math.inf:
                raise InputError(f"order must be positive, not {order!r}")
            jackknife = partial(test.jackknife, groups=parts_left_out, order=order)
            moments = _summary(test.replicate(jackknife, replications, samples))
        return test.result(moments, 1 - confidence, procedure, samples, replications)

    return spread(executor, threads, work)


def sequential_gap(
    problem: Problem,
    x: Decision,
    *,
    atol: float,
    samples: int = 100,
    most_samples: int = 12_800,
    replications: int = 20,
    sampler: str = "lhs",
    confidence: float = 0.95,
    seed: int = 0,
    threads: int | None = None,
    executor: Any = None,
    lanes: int | None = None,
) -> Gap:
    """Repeat the multiple replications procedure, doubling `samples`, until the limit is at most `atol`.

    The error probability is split among the sizes up to `most_samples`, so the limit holds wherever the test stops.
    It also stops, with `upper` above `atol`, at the last size, or once the gap is clearly not shrinking toward `atol`.
    The other arguments are those of `gap`.
    """
    test = _GapTest(problem, x, sampler, confidence, seed, threads, lanes)
    atol, samples = _checks.non_negative("atol", atol), _checks.whole("samples", samples, 2)
    sizes = (_checks.whole("most_samples", most_samples, samples) // samples).bit_length()

    def work(cluster: Cluster | None) -> Gap:
        test.run.cluster = cluster
        risk, previous = (1 - confidence) / sizes, math.inf
        for size in (samples << doublings for doublings in range(sizes)):
            moments = _summary(test.replicate(test.gap, _checks.whole("replications", replications, 2), size))
            found = test.result(moments, risk, "sequential", size, replications)
            bias_left = _DROPS_TO_COME * max(previous - moments.mean, 0)
            least_gap = moments.mean - bias_left - _MARGINS_OF_DOUBT * moments.margin(risk, -1)
            hopeless = least_gap > atol / test.unit
            if found.upper <= atol or hopeless or found.estimate == math.inf:
                break
            previous = moments.mean
        return found

    return spread(executor, threads, work)


def _summary(values: list[float] | Floats) -> Moments:
    return Moments.of(np.asarray(values)) if np.isfinite(values).all() else Moments(len(values), math.inf)


class _GapTest:
    """Draws fresh samples, and solves each from the decision under test. `unit` turns its costs into the user's."""

    def __init__(
        self,
        problem: Problem,
        x: Decision,
        sampler: str,
        confidence: float,
        seed: int,
        threads: int | None,
        lanes: int | None,
    ) -> None:
        program = program_of(require_problem(problem))
        if obstacle := SAMPLING_NEEDS.obstacle(program):
            raise NotApplicableError(f"the gap tests do not apply: {obstacle}")
        program = prepare(program, tighten=False)
        self._x = program.first_stage.snapped(program.units.from_decision(checked_decision(problem, x)))
        self._distribution = program.distribution
        self._sampler, self._seed = _checks.one_of("sampler", sampler, SAMPLERS), _checks.whole("seed", seed, 0)
        self._confidence, self.unit = _checks.probability("confidence", confidence), program.units.cost
        self.run = Run(program=program, tol=0.0, atol=None, threads=thread_count(threads))
        self._replicator = Replicator(self.run, None if lanes is None else _checks.whole("lanes", lanes))

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the run and its threads, which a worker has no use for."""
        return {name: value for name, value in vars(self).items() if name not in ("run", "_replicator")}

    def replicate(self, work: Callable[[WarmSampleSolver, Floats], T], count: int, size: int) -> list[T]:
        """Apply `work` to each of `count` fresh samples of `size` outcomes."""
        return self._replicator.map(partial(self._job, work, size), range(count))

    def _job(self, work: Callable[[WarmSampleSolver, Floats], T], size: int, solver: WarmSampleSolver, k: int) -> T:
        return work(solver, self._distribution.draw(size, self._sampler, stream(self._seed, Purpose.ASSESS, size, k)))

    def gap(self, solver: WarmSampleSolver, outcomes: Floats) -> float:
        """By how much the decision's cost on a sample exceeds that sample's optimum."""
        replica = solver.solve(StagewiseIndependent.listing(outcomes), self._x, _TOL, None)
        return max(replica.gap, 0.0) if math.isfinite(replica.gap) else math.inf

    def excesses(self, solver: WarmSampleSolver, outcomes: Floats) -> Moments:
        """The moments of the decision's cost less that of the sample's own optimum, scenario by scenario."""
        sample = StagewiseIndependent.listing(outcomes)
        replica = solver.solve(sample, self._x, _TOL, None)
        if replica.x is None or not math.isfinite(replica.gap):
            return Moments(len(outcomes), math.inf)
        return replace(Moments.of(solver.costs(sample, self._x) - solver.costs(sample, replica.x)), mean=replica.gap)

    def jackknife(self, solver: WarmSampleSolver, outcomes: Floats, groups: int, order: float) -> float:
        """A sample's gap, less the bias that shows when each of `groups` parts is left out in turn."""
        whole, part = self.gap(solver, outcomes), np.arange(len(outcomes)) % groups
        smaller = float(np.mean([self.gap(solver, outcomes[part != left_out]) for left_out in range(groups)]))
        shrink = (1 - 1 / groups) ** order
        return (whole - shrink * smaller) / (1 - shrink) if math.isfinite(whole + smaller) else math.inf

    def result(self, moments: Moments, risk: float, procedure: str, samples: int, replications: int) -> Gap:
        estimate = max(float(moments.mean), 0.0)
        return Gap(
            estimate=estimate * self.unit,
            upper=(estimate + moments.margin(risk, 1)) * self.unit,
            confidence=self._confidence,
            procedure=procedure,
            samples=samples,
            replications=replications,
        )
