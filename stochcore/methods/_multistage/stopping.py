"""When SDDP evaluates its bounds, and the rules that stop it before they meet."""

from abc import ABC, abstractmethod

from stochcore.methods._multistage.evaluation import PolicyEvaluation
from stochcore.methods._multistage.history import TrainingHistory
from stochcore.methods._run import Run

# Frequent evaluations end a run sooner after it has converged, but each takes work and a share of the confidence.
_FIRST_EVALUATION = 5  # the earliest iteration that has one
_LEAST_INTERVAL, _LEAST_SPACING = 2, 1.3  # from one to the next, in iterations and as a factor on their number
_RECENT = 1 / 3  # none is due while the lower bound has risen by the tolerance in this last share of the iterations
_WORK_RATIO = 2  # one may take this many times the work of the training since the last
_DECISIVE_WORK_RATIO = 8  # the same, for one that may well end the run

# Smaller shares of the allowed width stop fewer runs too early, and let hopeless ones go on longer.
_STALL_WINDOW = 1 / 2  # the last share of the iterations, over which the lower bound's rise is measured
_STALL_PARTS = 50  # a rise of one part in so many of the allowed width counts as none
_GAIN_PARTS = 10  # likewise for the policy's gain in the paired test


def evaluation_is_due(history: TrainingHistory, evaluation: PolicyEvaluation, stall: int | None) -> bool:
    """None is due while the lower bound rises by more than the tolerance, or if it would outweigh the training."""
    done, last = history.iterations, history.last_evaluated
    if done < max(_LEAST_SPACING * last, last + _LEAST_INTERVAL, _FIRST_EVALUATION):
        return False
    if history.rise(_RECENT) > history.width:
        return False
    decisive = evaluation.conclusive or (stall is not None and done >= stall)
    training_work = (done - last) * history.iteration_work
    return training_work >= evaluation.ordinary_work / (_DECISIVE_WORK_RATIO if decisive else _WORK_RATIO)


class StoppingRule(ABC):
    """A reason to end a run whose bounds have not met."""

    @abstractmethod
    def is_met(self, history: TrainingHistory) -> bool: ...


class IterationLimit(StoppingRule):
    """The present iteration is the last that the user allows."""

    def __init__(self, run: Run) -> None:
        self._run = run

    def is_met(self, history: TrainingHistory) -> bool:
        return self._run.on_last_iteration


class EffortCap(StoppingRule):
    """A run that was given no tolerance and no limit has done all the work that it may."""

    def is_met(self, history: TrainingHistory) -> bool:
        return history.work_done >= history.most_work


class NoCutsLeft(StoppingRule):
    """An exact evaluation has found no state at which a cut could be added."""

    def is_met(self, history: TrainingHistory) -> bool:
        return history.report is not None and history.report.no_cuts_left


class BoundStalling(StoppingRule):
    """The lower bound has all but stopped rising, and the bound evaluation gives no reason to go on."""

    def __init__(self, least_iterations: int) -> None:
        self._least_iterations = least_iterations

    def is_met(self, history: TrainingHistory) -> bool:
        report = history.report
        if report is None or report.improving or report.can_sharpen or history.iterations < self._least_iterations:
            return False
        return history.rise(_STALL_WINDOW) <= history.width / _STALL_PARTS


class PairedTest(StoppingRule):
    """On common paths, the policy gains next to nothing over the one before, at the given confidence."""

    def __init__(self, confidence: float) -> None:
        self._risk = 1 - confidence

    def is_met(self, history: TrainingHistory) -> bool:
        report = history.report
        if report is None or report.gain is None or report.can_sharpen:
            return False
        return report.gain.mean + report.gain.margin(self._risk, 1) <= history.width / _GAIN_PARTS


def limit_rules(run: Run) -> list[StoppingRule]:
    """The rules that are asked before a bound evaluation, so that the last iteration always has one."""
    return [IterationLimit(run), EffortCap()] if run.capped else [IterationLimit(run)]


def stalling_rules(run: Run, stall: int | None, paired: bool) -> list[StoppingRule]:
    """The rules that are asked after a bound evaluation, and say that more training is of no use."""
    rules: list[StoppingRule] = [NoCutsLeft()]
    if stall is not None:
        rules.append(BoundStalling(stall))
    if paired:
        rules.append(PairedTest(run.confidence))
    return rules
