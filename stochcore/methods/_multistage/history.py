"""What SDDP has seen so far: its lower bounds, its latest bound evaluation and its work. The stopping rules read it."""

from dataclasses import dataclass

import numpy as np

from stochcore._statistics import Moments
from stochcore.methods._multistage.training import Training
from stochcore.methods._sampled.evaluator import MOST_WORK

# The cap on effort is meant to take about the same time on every problem, so expensive programs get less of it.
_USUAL_PIVOTS = 6  # a warm solve that takes more pivots than this counts in proportion
_INTEGER_WORK = 200  # how many linear programs a program with integers counts as


@dataclass(frozen=True)
class EvaluationReport:
    """What a bound evaluation says about whether to go on."""

    improving: bool = False  # whether it shows that more training may still narrow the gap
    can_sharpen: bool = False  # whether a larger evaluation of the same policy may narrow the gap
    no_cuts_left: bool = False  # whether it proves that training can add no further cut
    gain: Moments | None = None  # of the previous policy's costs less this one's, on common paths


class TrainingHistory:
    """The record of training on one set of finite problems. A run that enlarges its samples begins a new one.

    Attributes:
        lowers: After each iteration, the mean of those problems' lower bounds.
        width: How far apart the bounds may be, as of the latest of them.
        report: That of the present iteration's bound evaluation, if it has had one.
        last_evaluated: The latest iteration that had a bound evaluation.
    """

    def __init__(self, training: Training, iteration_work: float, earlier_work: float, *, proved: bool) -> None:
        """The lower bounds are `proved` unless they come from replicated samples, and so need a margin."""
        self._training, self._proved = training, proved
        self.iteration_work = iteration_work
        self._other_work = earlier_work  # of bound evaluations, and of training on earlier samples
        self.lowers: list[float] = []
        self.width = 0.0
        self.report: EvaluationReport | None = None
        self.last_evaluated = 0

    @property
    def iterations(self) -> int:
        return len(self.lowers)

    def record_lower_bound(self) -> None:
        """Take the bound that the cuts now give, and pass it on to the run if it is proved."""
        run, lower = self._training.run, float(np.mean([trainer.lower for trainer in self._training.trainers]))
        self.lowers.append(lower)
        if self._proved:
            run.give_way_to(lower, proved=True)  # a sampled upper limit below it has missed costly paths
            run.bound(lower)
        self.width, self.report = run.allowed_width(lower, run.x), None

    def record_evaluation(self, report: EvaluationReport, work: float) -> None:
        self.report, self.last_evaluated = report, self.iterations
        self._other_work += work

    def rise(self, share: float) -> float:
        """How much the lower bound has risen over the last `share` of the iterations."""
        return self.lowers[-1] - self.lowers[int((1 - share) * (self.iterations - 1))]

    @property
    def work_done(self) -> float:
        return self._other_work + self.iterations * self.iteration_work

    @property
    def most_work(self) -> float:
        """The cap on the work of a run that was given no tolerance and no limit."""
        counts = self._training.trainers[0].solver.counts()
        difficulty = max(counts["pivots"] / (_USUAL_PIVOTS * counts["resolved"] + 1), 1)
        return MOST_WORK / difficulty / (_INTEGER_WORK if self._training.run.program.core.integer.any() else 1)
