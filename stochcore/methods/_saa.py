"""Sample average approximation."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from stochcore import _checks
from stochcore._problem.program import Program
from stochcore._problem.requirements import BUILT_IN, EXPECTATIONS
from stochcore._problem.sampling import SAMPLERS, Purpose, stream
from stochcore._problem.stage_dependence import StagewiseIndependent
from stochcore._types import Floats
from stochcore.methods._exact import exact_method
from stochcore.methods._lshaped.start import under_the_mean
from stochcore.methods._method import Method, solve_with
from stochcore.methods._run import Run
from stochcore.methods._sampled import SAMPLING_NEEDS
from stochcore.methods._sampled.evaluator import Evaluator
from stochcore.methods._sampled.narrowing import Narrowing, default_sample_size
from stochcore.methods._sampled.rescue import with_time_in_reserve
from stochcore.methods._sampled.sample_solver import SolvedSample
from stochcore.risk import Chance, Semideviation

# Larger samples give better decisions and less bias, and take longer, far longer if they have integers.
_NONCONVEX_SAMPLES = 25  # the default with integer recourse or a risk measure
_SINGLE_SAMPLE, _SINGLE_INTEGER_SAMPLE = 1000, 200  # the defaults where only one sample is solved
_CANDIDATE_FACTOR = 4  # a sample that is solved to find a candidate is this many times as large as the others


@dataclass(frozen=True, kw_only=True)
class SAA(Method):
    """Replicated samples, each solved exactly. Integers may be anywhere.

    An iteration is one bound evaluation, after which the effort grows where the interval is widest. Under
    `Semideviation` or a limit on risk, a sample gives no bound on the true problem: one is solved, and `scope` says so.

    Attributes:
        samples: The scenarios in each of the first samples: by default 100 to 1,000, fewer for a larger stage,
            and 25 with integer recourse or an excess probability. A single sample has 1,000, or 200 with integers.
        replications: How many samples of one size are solved at first.
        sampler: "lhs", "iid", "sobol" or "antithetic".
        lanes: How many samples can be solved side by side, which limits the workers.
    """

    samples: int | None = None
    replications: int = 12
    sampler: str = "lhs"
    lanes: int = 4

    name = "saa"
    _needs = replace(SAMPLING_NEEDS, continuous_recourse=False, risk=BUILT_IN, limits=True)
    _samples = _resumes = True

    def __post_init__(self) -> None:
        if self.samples is not None:
            _checks.whole("samples", self.samples)
        _checks.whole("replications", self.replications, 2)
        _checks.whole("lanes", self.lanes)
        _checks.one_of("sampler", self.sampler, SAMPLERS)

    def _solve(self, run: Run) -> None:
        if not bounds_the_truth(run.program):
            self._solve_one_sample(run)
            return
        if type(run.program.objective) in EXPECTATIONS:
            under_the_mean(run)
        evaluator, first = Evaluator(run, self.sampler, self.lanes), run.program.first_stage
        convex = not (run.program.integer_recourse or run.program.risk)
        size = self.samples or (default_sample_size(evaluator) if convex else _NONCONVEX_SAMPLES)
        known_hard = len(evaluator.hard)

        def improve(x: Floats, solved: list[SolvedSample], size: int) -> Floats:
            """Solutions of earlier samples are independent of later ones, and their mean beats most of them."""
            nonlocal known_hard
            solutions = [sample.x for sample in solved if sample.x is not None]
            if len(evaluator.hard) > known_hard or not solutions:
                known_hard = len(evaluator.hard)
                return evaluator.decision_from_sample(_CANDIDATE_FACTOR * size, x)
            if first.integer.any():
                return evaluator.best_of([x, *solutions])
            mean = first.snapped(np.mean(solutions, axis=0))
            return mean if convex else evaluator.best_of([x, mean, *solutions])

        narrowing = Narrowing(evaluator, size, self.replications, improve)
        first_candidate = partial(evaluator.decision_from_sample, _CANDIDATE_FACTOR * size, run.start)
        with_time_in_reserve(evaluator, lambda: narrowing.run(first_candidate))

    def _solve_one_sample(self, run: Run) -> None:
        program = run.program
        has_integers = program.core.integer.any() or any(isinstance(limit, Chance) for limit in program.limits)
        count = self.samples or (_SINGLE_INTEGER_SAMPLE if has_integers else _SINGLE_SAMPLE)
        sample = program.strata.sample(count, self.sampler, stream(run.seed, Purpose.SOLVE))
        run.program = replace(program, process=StagewiseIndependent.listing(*sample))
        run.scope, run.certain = "sample", True
        solve_with(exact_method(run.program), run)


def bounds_the_truth(program: Program) -> bool:
    """Whether a sample's optimum is on average a lower bound on the true one.

    A sample's semideviation can be too high on average, and its limits on risk can rule out the true optimum.
    """
    return not (program.limits or isinstance(program.objective, Semideviation))
