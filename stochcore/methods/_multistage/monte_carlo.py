"""The two ways in which SDDP evaluates a policy by simulation. Their bounds hold at the run's confidence."""

import contextlib
import math
import time
from abc import abstractmethod
from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import numpy as np

from stochcore._policy.estimation import PathEstimate
from stochcore._policy.rules import Decider
from stochcore._problem.strata import Strata
from stochcore._statistics import TINY, Moments, RiskBudget, probability_limit, reach_of, unseen_margin
from stochcore._threads import OutOfTime, next_affordable
from stochcore.methods._multistage.evaluation import PolicyEvaluation
from stochcore.methods._multistage.history import EvaluationReport, TrainingHistory
from stochcore.methods._multistage.path_simulator import PathSimulator
from stochcore.methods._multistage.sampling import Streams
from stochcore.methods._multistage.training import Training
from stochcore.methods._multistage.work import Workload

# The paths of a first evaluation. More of them take longer, and make its interval narrower and more trustworthy.
_FEWEST_CONTROLLED, _FEWEST_PLAIN = 200, 2000
_PATHS_AN_EVENT = 4  # with rare events, there are at least this many for each of them
_PLENTY_OF_WORK = 2 * 10**7  # and as many as this much work pays for, so that combinations of events are met too
_MOST_FIRST_PATHS = 4000  # but rare events never raise the number above this

# Near a time limit.
_FIRST_PATHS = 4  # so few in each stratum are sure to end in time, and they tell how many more will
_FEWEST_CONTROLLED_IN_TIME = 48  # with time for fewer, many plain paths give the better interval

# How the number of paths grows. Faster growth takes fewer evaluations, and may overshoot what the tolerance needs.
_MARGIN_SAFETY = 1.2  # the next margin aims to be smaller than its room by this factor
_LEAST_ROOM = 0.25  # that room is at least this share of the allowed width, and of the gap
_MOST_GROWTH = 16  # from one evaluation to the next
_MOST_OF_CAP = 0.25  # the share of the cap on effort that one evaluation may take
_DECISIVE_GAP = 0.9  # below this share of the allowed width, the next evaluation is expected to end the run

# When a run has not stalled. Looser tests give up on fewer runs that would converge, and prolong those that will not.
_SHRINKING_GAP = 0.8  # the gap has fallen to this share of the last one
_LEAP, _LEAST_LEAP = 2, 0.5  # or has grown by this factor, to at least this share of the allowed width
_NEAR_GAP = 0.75  # within this share of the allowed width, even slightly more paths may close the gap
_USEFUL_GROWTH_NEAR, _USEFUL_GROWTH_FAR = 1.01, 1.5  # the least growth that is worth a try, within it and beyond it


class SimulationContext(NamedTuple):
    """What all of a run's simulations share, also after its samples have been enlarged."""

    streams: Streams
    budget: RiskBudget
    paired: bool  # whether the previous policy is simulated on the same paths


class SimulatedEvaluation(PolicyEvaluation):
    """Takes the upper end of a confidence interval on the policy's mean cost as the bound (Shapiro 2011, Remark 4).

    Each evaluation gets a share of the risk of a wrong bound, so that all of them hold together.
    """

    certain = False
    _sampled_bounds: ClassVar[int]  # how many of the two bounds rest on samples, and so share an evaluation's risk

    def __init__(
        self,
        training: Training,
        history: TrainingHistory,
        context: SimulationContext,
        strata: Strata,
        paths: int,
        unit_work: float,
    ) -> None:
        self._rare_paths = 0  # those that are added for the sake of rare events
        if strata:
            wanted = max(_PATHS_AN_EVENT * strata.singles, int(_PLENTY_OF_WORK / unit_work))
            self._rare_paths = max(min(wanted, _MOST_FIRST_PATHS) - paths, 0)
        super().__init__(training, history, paths + self._rare_paths, unit_work)
        self._context, self._simulator = context, PathSimulator(strata, context.streams)
        self._previous: Decider | None = None
        self._last_gap, self._decisive = math.inf, False

    @property
    def ordinary_work(self) -> float:
        return (self.size - self._rare_paths) * self.unit_work

    @property
    def has_rare_events(self) -> bool:
        return bool(self._simulator.strata)

    @abstractmethod
    def _estimates(self, deciders: list[Decider]) -> list[PathEstimate]:
        """Each policy's cost on the same `size` fresh paths."""

    @abstractmethod
    def _estimates_in_time(self, decider: Decider) -> Iterator[PathEstimate]:
        """Ever better estimates of the policy's cost, for as long as time is likely to last."""

    @abstractmethod
    def _lower_and_estimate(self, found: PathEstimate, risk: float, noise: float) -> tuple[float, float]:
        """The lower bound to report, and the estimate of the policy's cost. `noise` allows for round-off."""

    def evaluate(self, last: bool) -> EvaluationReport:
        decider, width = self._present_policy(), self._history.width
        deciders = [decider, self._previous] if self._context.paired and self._previous else [decider]
        found, *before = self._estimates(deciders)
        self._previous = decider
        self._simulator.focus_on(found)
        gap, margin = self._report_bounds(decider, found, self._context.budget.spend(self._decisive or last))
        if found.failed:
            return EvaluationReport()

        growth = self._growth(gap, margin)
        # A gap that leaps has shown errors which earlier paths missed, and training has only just been told of them.
        leapt = gap > max(_LEAP * self._last_gap, _LEAST_LEAP * width)
        improving = leapt or gap <= _SHRINKING_GAP * self._last_gap
        self.size, self._last_gap, self._decisive = int(self.size * growth), gap, gap < _DECISIVE_GAP * width
        return EvaluationReport(
            improving=improving,
            can_sharpen=growth >= (_USEFUL_GROWTH_NEAR if gap < _NEAR_GAP * width else _USEFUL_GROWTH_FAR),
            gain=Moments.of(before[0].units - found.units) if before and not before[0].failed else None,
        )

    def evaluate_in_time(self) -> None:
        """The last sample that is completed gives the bounds."""
        decider, latest = self._present_policy(), None
        with contextlib.suppress(OutOfTime):
            self._training.first_decision(decider)
            for found in self._estimates_in_time(decider):
                latest = found
        if latest is not None:
            self._report_bounds(decider, latest, self._context.budget.spend(True))

    def _present_policy(self) -> Decider:
        return self._training.decider(self._training.trainers[0].rules())

    def _growth(self, gap: float, margin: float) -> float:
        """The factor on the number of paths that makes the margin fit in the room that the gap leaves."""
        width = self._history.width
        room = max(width - gap, _LEAST_ROOM * width, _LEAST_ROOM * gap, TINY)
        growth = min(max((_MARGIN_SAFETY * margin / room) ** 2, 1), _MOST_GROWTH)
        if self._run.capped:
            growth = max(min(growth, _MOST_OF_CAP * self._history.most_work / self.work), 1)
        return growth

    def _growing_plain_samples(self, decider: Decider, most: int) -> Iterator[tuple[PathEstimate, int]]:
        """Estimates from ever more plain paths, the cheapest kind, each with how many there is time for next."""
        count = _FIRST_PATHS * max(self._simulator.strata.least_count, 1)
        while count:
            began = time.monotonic()
            (found,) = self._simulator.plain([decider], count)
            count = next_affordable(count, began, self._run.deadline, most)
            yield found, count

    def _report_bounds(self, decider: Decider, found: PathEstimate, risk: float) -> tuple[float, float]:
        """Give the run the bounds of one evaluation. Returns the estimated gap and the upper margin."""
        run, risk = self._run, risk / self._sampled_bounds
        noise = run.sampling_round_off(self._history.lowers[-1], run.x)
        lower, estimate = self._lower_and_estimate(found, risk, noise)
        run.bound(lower)
        if found.failed:
            if run.upper == math.inf:
                run.message = f"the policy cannot meet {found.failures:,} of {found.paths:,} fresh paths"
            return math.inf, math.inf
        margin = found.margin(risk, 1) + noise
        infeasibility = probability_limit(0, found.paths, run.confidence)
        if self._training.keep_estimate(decider, estimate + margin, estimate, infeasibility, found.unseen):
            run.message = ""
        return found.mean - lower, margin


class ControlVariateEvaluation(SimulatedEvaluation):
    """Simulates the finite problem on which the policy was trained, with the cuts as control variates.

    Only the cuts' errors are then left to vary, and training gets new cuts where those errors were largest.
    """

    _sampled_bounds = 1

    def __init__(
        self, training: Training, history: TrainingHistory, workload: Workload, context: SimulationContext
    ) -> None:
        strata, unit_work = Strata(training.trainers[0].graph.chain), workload.backward_pass + workload.path
        super().__init__(training, history, context, strata, _FEWEST_CONTROLLED, unit_work)
        self._plain_paths_each = unit_work / workload.path  # how many plain paths take the work of one of these

    def _estimates(self, deciders: list[Decider]) -> list[PathEstimate]:
        learn = self._training.trainers[0].improve
        return self._simulator.with_control_variates(deciders, self.size, self._history.lowers[-1], learn)

    def _estimates_in_time(self, decider: Decider) -> Iterator[PathEstimate]:
        each, lower = self._plain_paths_each, self._history.lowers[-1]
        for found, affordable in self._growing_plain_samples(decider, int(self.size * each)):
            yield found
            if affordable >= min(_FEWEST_CONTROLLED_IN_TIME, self.size) * each:
                yield from self._simulator.with_control_variates([decider], int(affordable / each), lower)
                return

    def _lower_and_estimate(self, found: PathEstimate, risk: float, noise: float) -> tuple[float, float]:
        """The cuts' bound is certain, so no policy's mean cost lies below it."""
        lower = self._history.lowers[-1]
        return lower, max(found.mean, lower)


class ReplicatedEvaluation(SimulatedEvaluation):
    """Simulates the true problem by plain Monte Carlo, while several samples of that problem give the lower bound.

    A sample's optimum is on average no higher than the true one, so a lower limit on their mean bounds it.
    """

    _sampled_bounds = 2

    def __init__(
        self,
        training: Training,
        history: TrainingHistory,
        workload: Workload,
        context: SimulationContext,
        outcomes_drawn: int,
        importance: bool,
    ) -> None:
        """`outcomes_drawn` counts those of all stages in all samples."""
        super().__init__(training, history, context, Strata(training.staging.chain), _FEWEST_PLAIN, workload.path)
        self._outcomes_drawn, self._importance = outcomes_drawn, importance

    def _estimates(self, deciders: list[Decider]) -> list[PathEstimate]:
        return self._simulator.plain(deciders, self.size, self._importance)

    def _estimates_in_time(self, decider: Decider) -> Iterator[PathEstimate]:
        return (found for found, _ in self._growing_plain_samples(decider, self.size))

    def _lower_and_estimate(self, found: PathEstimate, risk: float, noise: float) -> tuple[float, float]:
        """Earlier bounds that these contradict are given up."""
        run, mean = self._run, self._history.lowers[-1]
        lowers = Moments.of(np.array([trainer.lower for trainer in self._training.trainers]))
        reach = 0.0 if found.failed else reach_of(mean, found.spread, run.program.least_cost)
        margin = max(lowers.margin(risk, -1), unseen_margin(reach, self._outcomes_drawn, risk))
        lower = mean - (margin + noise)
        run.give_way_to(lower, math.inf if found.failed else found.mean + found.margin(risk, 1) + noise)
        return lower, found.mean
