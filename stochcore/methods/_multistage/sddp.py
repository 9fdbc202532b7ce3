"""The loop of stochastic dual dynamic programming (Pereira and Pinto 1991; Shapiro 2011).

The loop only puts its parts in order. They are:

    training          the best policy so far; each `trainer` makes the passes on one finite problem
    cut_families      which cuts a stage makes
    sample_problems   the finite problems that are trained on
    sampling          the paths of the forward passes
    evaluation        upper bounds that are certain; `monte_carlo` has those from simulation
    stopping          when the bounds are evaluated, and when the run stops
    history           the record on which those choices rest
    time_reserve      the time that is held back for a last evaluation
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from stochcore._errors import NotApplicableError
from stochcore._policy.policy import contents_of
from stochcore._statistics import RiskBudget
from stochcore._threads import OutOfTime
from stochcore.methods._multistage.evaluation import ExactEvaluation, InnerApproximation, PolicyEvaluation
from stochcore.methods._multistage.history import TrainingHistory
from stochcore.methods._multistage.monte_carlo import ControlVariateEvaluation, ReplicatedEvaluation, SimulationContext
from stochcore.methods._multistage.sample_problems import SampleProblems
from stochcore.methods._multistage.sampling import ForwardSampler, Streams
from stochcore.methods._multistage.stopping import evaluation_is_due, limit_rules, stalling_rules
from stochcore.methods._multistage.time_reserve import TimeReserve
from stochcore.methods._multistage.training import Training
from stochcore.methods._multistage.work import Workload
from stochcore.methods._sampled.evaluator import AT_CAP

if TYPE_CHECKING:
    from stochcore.methods._multistage import SDDP

_RETRAINING = 2.5  # samples are doubled only if this many times the training on the present ones fits under the cap


class SDDPLoop:
    """One run of SDDP."""

    # These three belong to the present finite problems, and are made anew when those are drawn.
    _forward: ForwardSampler
    _history: TrainingHistory
    _evaluation: PolicyEvaluation

    def __init__(self, training: Training, options: SDDP) -> None:
        run, start = training.run, training.start
        self._training, self._options, self._run = training, options, run
        self._reserve = TimeReserve(training)
        self._streams = Streams(run.seed, sum(len(cuts) for cuts, _ in contents_of(start).learned) if start else 0)
        self._simulation = SimulationContext(self._streams, RiskBudget(run.confidence), options.paired)
        self._problems = SampleProblems(training, options, self._streams)
        run.scope = "sample" if self._problems.stages and not self._problems.replicated else "problem"

    def solve(self) -> None:
        self._draw_problems(earlier_work=0.0)
        try:
            while True:
                self._train_until_stalled()
                if not self._double_samples():
                    self._run.finish("stalled", "the policy and its bound have stopped improving")
        except OutOfTime:
            self._reserve.release()
            self._evaluate_in_time()
            raise
        finally:
            self._reserve.release()

    def _train_until_stalled(self) -> None:
        """Iterate until a stalling rule is met. Bounds that meet, or a limit, end the whole run instead."""
        run, options, history, evaluation = self._run, self._options, self._history, self._evaluation
        limits, stalling = limit_rules(run), stalling_rules(run, options.stall, options.paired)
        while not any(rule.is_met(history) for rule in stalling):
            self._reserve.hold_back(evaluation.work, history.work_done)
            for trainer in self._training.trainers:
                paths = self._forward.draw(history.iterations, evaluation.has_rare_events)
                trainer.forward_and_backward(paths)
            history.record_lower_bound()
            at_limit = any(rule.is_met(history) for rule in limits)
            if not run.converged and (at_limit or evaluation_is_due(history, evaluation, options.stall)):
                self._evaluate(last=at_limit)
            run.end_iteration()
            if at_limit:
                run.finish("iteration_limit", AT_CAP)

    def _evaluate(self, last: bool) -> None:
        work = self._evaluation.work
        with self._reserve.timing(work):
            report = self._evaluation.evaluate(last)
        self._history.record_evaluation(report, work)

    def _evaluate_in_time(self) -> None:
        """Spend the reserve on bounds for the latest policy, if the cuts are enough to make one."""
        if not self._run.converged and all(trainer.lower > -math.inf for trainer in self._training.trainers):
            self._history.record_lower_bound()
            self._evaluation.evaluate_in_time()

    def _draw_problems(self, earlier_work: float) -> None:
        training, problems, paths = self._training, self._problems, self._options.paths
        self._forward = ForwardSampler(paths, self._run.program.stages, self._streams.fresh())
        problems.draw(self._forward)
        workload = Workload.of(training.trainers[0].graph)
        iteration_work = workload.backward_pass * paths * problems.count
        self._history = TrainingHistory(training, iteration_work, earlier_work, proved=not problems.replicated)
        self._evaluation = self._choose_evaluation(workload)
        self._run.certain = self._evaluation.certain

    def _choose_evaluation(self, workload: Workload) -> PolicyEvaluation:
        options, problems, common = self._options, self._problems, (self._training, self._history, workload)
        if problems.replicated:
            return ReplicatedEvaluation(*common, self._simulation, problems.outcomes_drawn, options.importance)
        if options.exact and workload.has_small_tree:
            return ExactEvaluation(*common)
        if self._run.program.risk:
            return InnerApproximation(*common, options.paths)
        return ControlVariateEvaluation(*common, self._simulation)

    def _double_samples(self) -> bool:
        """Start again on samples of twice the size if that is allowed and affordable, and say whether it was."""
        history = self._history
        if not self._problems.can_double:
            return False
        expected = history.work_done + _RETRAINING * history.iterations * history.iteration_work
        if self._run.capped and expected > history.most_work:
            return False
        self._problems.size *= 2
        try:
            self._draw_problems(history.work_done)
        except NotApplicableError:
            return False
        return True
