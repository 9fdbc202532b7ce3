"""Bounds from replicated samples, narrowed until they meet the tolerance.

The optimum of a sample is too low on average, so a candidate's mean excess over it overstates the candidate's true gap
(Mak, Morton and Wood 1999). That excess varies far less than either term, and the candidate's own value is cheap to
estimate. So the lower bound is the value less the excess, and the upper bound is the value, each with its margin.
"""

import math
from collections.abc import Callable
from dataclasses import astuple
from enum import Enum, auto

import numpy as np

from stochcore._files.arrays import Saved
from stochcore._recourse.sampled import Costs
from stochcore._statistics import TINY, Moments, unseen_margin
from stochcore._types import Floats
from stochcore.methods._checkpoint import LARGEST_COUNT, State
from stochcore.methods._sampled.evaluator import AT_CAP, DecisionEstimate, Evaluator
from stochcore.methods._sampled.sample_solver import SolvedSample

# The first samples. Larger ones have less bias, so a smaller stage, which can afford it, gets more scenarios.
_SIZE_STEP, _SMALL_SIZE_STEP = 100, 25  # sizes are multiples of the first, or of the second while they are below it
_MOST_FIRST_STEPS = 10
_STAGE_FOR_ONE_STEP = 3000  # a stage of this size gets one step of scenarios, and one of half the size gets two

# The interval consists of the candidate's estimated gap with its margin, and the two margins of the candidate's cost.
# These shares decide which to spend effort on. A poor choice costs time, and never the validity of the bounds.
_GAP_SHARE = 0.6  # the gap may take this share of the allowed width
_GAP_TARGET = 0.45  # larger samples aim to bring it down to this share
_COST_MARGINS_FIRST = 3  # but margins of the cost that are this many times the gap are narrowed first
_COST_MARGINS_TARGET = 0.25  # and the gap need not fall below this share of those margins
_NOISY_GAP = 2  # a gap whose margin is this many times its mean calls for more samples, not larger ones
_MOST_REPLICATIONS = 40  # past this, larger samples do more than further ones

# Faster growth takes fewer bound evaluations, and may overshoot what the tolerance needs.
_MARGIN_SAFETY = 1.15  # the cost's next margins aim to be smaller than their room by this factor
_LEAST_COUNT_GROWTH, _MOST_COUNT_GROWTH = 1.5, 200  # of the scenarios on which the candidate is evaluated
_LEAST_SIZE_GROWTH, _MOST_SIZE_GROWTH = 2, 6  # of the samples that are solved
_USEFUL_SIZE_GROWTH = 1.2  # if the cap on effort allows less than this, the run ends
_PASSES = 20  # about how often solving a sample goes over its scenarios, which sets what the cap allows
_LARGEST_SAMPLE = 2**27  # numbers, which take a gigabyte


class _Remedy(Enum):
    """What is done next to narrow the interval."""

    LARGER_SAMPLES = auto()
    MORE_SAMPLES = auto()
    LARGER_EVALUATION = auto()


def default_sample_size(evaluator: Evaluator) -> int:
    return _SIZE_STEP * min(max(_STAGE_FOR_ONE_STEP // evaluator.recourse.stage.size, 1), _MOST_FIRST_STEPS)


class Narrowing:
    """The loop of bound evaluations that `SAA` and `SD` share. It begins with `replications` samples of `size`.

    `improve` gets the candidate, its solved samples and the next sample size, and returns the next candidate.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        size: int,
        replications: int,
        improve: Callable[[Floats, list[SolvedSample], int], Floats],
    ) -> None:
        self._evaluator, self._improve = evaluator, improve
        self._size, self._replications = size, replications
        self._count = evaluator.least_samples  # the scenarios on which the candidate is evaluated
        self._solved: list[SolvedSample] = []
        self._wanted = replications  # how many solved samples the next bound evaluation needs
        self._decisive = False  # whether that one is expected to end the run

    def run(self, first: Callable[[], Floats]) -> None:
        """Go on until the run ends. `first` finds the first candidate."""
        value = self._begin(first)
        while True:
            remedy, x = self._plan(value, self._width(value), self._wanted), value.x
            if remedy is _Remedy.LARGER_SAMPLES:
                x = self._improve(x, self._solved, self._size)
                self._solved, self._wanted = [], self._replications
            if remedy is _Remedy.MORE_SAMPLES:
                self._wanted *= 2
            else:
                value = self._value(x)
            self._evaluate_bounds(value)

    def _begin(self, first: Callable[[], Floats]) -> DecisionEstimate:
        """Make the first bound evaluation, or take the last one from a checkpoint."""
        evaluator, run, saved = self._evaluator, self._evaluator.run, self._evaluator.saved
        columns, units = run.program.first_stage.columns, run.program.units
        if saved and "effort" in saved.arrays:
            value = self._restore(saved, columns)
            if run.converged:
                run.end_iteration()
            return value
        x = units.from_decision(saved.array("candidate", columns)) if saved and "candidate" in saved.arrays else first()
        evaluator.mark({"candidate": units.decision(x)})
        value = self._value(x)
        self._evaluate_bounds(value)
        return value

    @property
    def _is_decisive(self) -> bool:
        return self._decisive or self._evaluator.run.on_last_iteration

    def _value(self, x: Floats) -> DecisionEstimate:
        return self._evaluator.value(x, self._count, self._evaluator.budget.offer(self._is_decisive) / 2)

    def _width(self, value: DecisionEstimate) -> float | None:
        return self._evaluator.run.allowed_width(value.mean, value.x) if math.isfinite(value.mean) else None

    def _evaluate_bounds(self, value: DecisionEstimate) -> None:
        """Solve the samples that are missing, report both bounds, and end the iteration."""
        evaluator, run, width = self._evaluator, self._evaluator.run, self._width(value)
        risk = evaluator.budget.spend(self._is_decisive) / 2
        if run.estimate is None:  # this may close the gap, and a time limit may strike before the samples are solved
            evaluator.report(value, evaluator.floor, risk)
            if run.converged:
                evaluator.mark()
                evaluator.end_iteration()
        if missing := self._wanted - len(self._solved):
            precision = width and max(width, value.costs.margin(risk, 1))
            self._solved += evaluator.replicate(missing, self._size, value.x, precision)
        if any(sample.status == "unbounded" for sample in self._solved):
            evaluator.decision_from_sample(self._size * 2)
        evaluator.report(value, self._lower_bound(value, risk), risk)
        evaluator.mark(self._state(value))
        evaluator.end_iteration()

    def _state(self, value: DecisionEstimate) -> State:
        """The latest bound evaluation for a checkpoint, in the user's units."""
        costs, units = value.costs, self._evaluator.run.program.units
        counts_and_total = [costs.count, units.cost * costs.total, costs.infeasible, costs.unbounded]

        def row(sample: SolvedSample) -> list[float]:
            x = np.full(len(value.x), np.nan) if sample.x is None else units.decision(sample.x)
            return [units.objective(sample.lower), units.objective(sample.at_start), *x]

        return {
            "candidate": units.decision(value.x),
            "effort": [self._size, self._count],
            "value": [units.objective(value.mean), value.infeasibility, *counts_and_total],
            "moments": astuple(costs.moments.times(units.cost)),
            "grain": units.cost * costs.reach * max(costs.moments.count, 1),
            "replicas": [row(sample) for sample in self._solved],
        }

    def _restore(self, saved: Saved, columns: int) -> DecisionEstimate:
        """The inverse of `_state`."""
        run, units = self._evaluator.run, self._evaluator.run.program.units

        def sample(row: Floats) -> SolvedSample:
            x = None if np.isnan(row[2:]).any() else units.from_decision(row[2:])
            return SolvedSample(None, "", x, units.from_objective(row[0]), units.from_objective(row[1]))

        self._size, self._count = (int(size) for size in saved.array("effort", 2).clip(1, LARGEST_COUNT))
        rows = saved.array("replicas", None, 2 + columns, finite=False)
        self._solved, self._wanted = [sample(row) for row in rows], len(rows)
        batches, *moments = saved.array("moments", 4).tolist()
        mean, infeasibility, count, total, infeasible, unbounded = saved.array("value", 6, finite=False).tolist()
        saved.require(all(0 <= number < LARGEST_COUNT for number in (batches, count, infeasible, unbounded)))
        saved.require(not np.isinf(rows[:, 2:]).any() and (min(batches, count) >= 1 or not math.isfinite(mean)))
        summary = Moments(int(batches), *moments).times(1 / units.cost)
        total_reach = saved.number("grain") / units.cost * count / max(batches, 1)
        costs = Costs(int(count), total / units.cost, summary, int(infeasible), int(unbounded), total_reach=total_reach)
        x = units.from_decision(saved.array("candidate", columns))
        return DecisionEstimate(x, units.from_objective(mean), costs, infeasibility, run.unseen)

    def _gap_margin(self, gaps: Moments, value: DecisionEstimate, risk: float) -> float:
        """The samples may all agree on the gap only because none of them has some scenario."""
        return max(gaps.margin(risk, 1), unseen_margin(value.costs.reach, gaps.count * self._size, risk))

    def _gaps(self, value: DecisionEstimate) -> Moments | None:
        """The moments of the candidate's excess over each sample's optimum, if all are finite."""
        gaps = np.array([sample.gap for sample in self._solved])
        return Moments.of(gaps) if np.isfinite(gaps).all() and math.isfinite(value.mean) else None

    def _lower_bound(self, value: DecisionEstimate, risk: float) -> float:
        """From the gaps if the candidate has a finite cost in every sample, and otherwise from the samples' optima."""
        if gaps := self._gaps(value):
            margin = math.hypot(value.costs.margin(risk, -1), self._gap_margin(gaps, value, risk))
            return value.mean - gaps.mean - margin
        optima = np.array([sample.lower for sample in self._solved])
        return optima.mean() - Moments.of(optima).margin(risk, -1) if np.isfinite(optima).all() else -math.inf

    def _plan(self, value: DecisionEstimate, width: float | None, replications: int) -> _Remedy:
        """Grow the effort behind the widest part of the interval, and say which that is."""
        evaluator, gaps = self._evaluator, self._gaps(value)
        self._decisive = False
        if gaps is None or width is None:
            self._grow_size(_LEAST_SIZE_GROWTH)
            return _Remedy.LARGER_SAMPLES
        if value.discovered > width:  # the next sample has those patterns in focus, so this one's spread is no guide
            return _Remedy.LARGER_EVALUATION
        risk = evaluator.budget.offer(True) / 2
        bias, noise = gaps.mean, self._gap_margin(gaps, value, risk)
        gap, cost_margins = bias + noise, value.costs.margin(risk, 1) + value.costs.margin(risk, -1)
        gap_fits = gap <= _GAP_SHARE * width
        if not gap_fits and cost_margins < _COST_MARGINS_FIRST * gap:
            if noise > _NOISY_GAP * bias and replications < _MOST_REPLICATIONS:
                return _Remedy.MORE_SAMPLES
            self._grow_size(gap / max(_GAP_TARGET * width, _COST_MARGINS_TARGET * cost_margins, TINY))
            return _Remedy.LARGER_SAMPLES
        room = width - bias - noise / 2 if gap_fits else gap
        growth = (_MARGIN_SAFETY * cost_margins / max(room, TINY)) ** 2
        self._decisive = gap_fits and growth <= _MOST_COUNT_GROWTH
        wanted = value.costs.count * min(max(growth, _LEAST_COUNT_GROWTH), _MOST_COUNT_GROWTH)
        self._count = int(max(evaluator.affordable(wanted), self._count))
        return _Remedy.LARGER_EVALUATION

    def _grow_size(self, factor: float) -> None:
        """Enlarge the samples by about this factor, or end the run if effort or memory does not allow it."""
        evaluator, passes = self._evaluator, _PASSES * self._replications
        factor = min(max(factor, _LEAST_SIZE_GROWTH), _MOST_SIZE_GROWTH)
        wanted = evaluator.affordable(self._size * factor * passes) / passes
        if wanted < _USEFUL_SIZE_GROWTH * self._size:
            evaluator.give_up(AT_CAP)
        if wanted * evaluator.numbers_a_scenario > _LARGEST_SAMPLE:
            evaluator.give_up("larger samples would not fit in memory")
        step = _SIZE_STEP if self._size >= _SIZE_STEP else _SMALL_SIZE_STEP
        self._size = step * math.ceil(wanted / step)
