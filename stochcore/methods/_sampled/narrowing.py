"""Bounds from replicated samples, narrowed until they meet the tolerance.

The optimum of a sample is too low on average, so a candidate's mean excess over it overstates the candidate's true gap
(Mak, Morton and Wood 1999). That excess varies far less than either term, and the candidate's own value is cheap to
estimate. So the lower bound is the value less the excess, and the upper bound is the value, each with its margin.
"""

import math
from collections.abc import Callable
from dataclasses import astuple

import numpy as np

from stochcore._files.arrays import Saved
from stochcore._recourse.sampled import Costs
from stochcore._statistics import Moments, unseen_margin
from stochcore._types import Floats
from stochcore.methods._checkpoint import State
from stochcore.methods._sampled.evaluator import AT_CAP, Evaluator, Valuation
from stochcore.methods._sampled.sample_solver import SolvedSample

_MOST_REPLICATIONS = 40  # past this, larger samples do more than further ones
_LARGEST_SAMPLE = 2**27  # numbers
_PASSES = 20  # about how often solving a sample goes over its scenarios


def default_sample_size(evaluator: Evaluator) -> int:
    return 100 * min(max(3000 // evaluator.recourse.stage.size, 1), 10)


class Narrowing:
    """`improve` gets the candidate, its solved samples and the next sample size, and returns the next candidate."""

    def __init__(
        self,
        evaluator: Evaluator,
        size: int,
        replications: int,
        improve: Callable[[Floats, list[SolvedSample], int], Floats],
    ) -> None:
        self._evaluator, self._improve = evaluator, improve
        self._size, self._replications, self._count = size, replications, evaluator.least_samples
        self._replicas: list[SolvedSample] = []
        self._decisive, self._wanted = False, replications

    def run(self, first: Callable[[], Floats]) -> None:
        """`first` finds the first candidate."""
        evaluator, run, saved = self._evaluator, self._evaluator.run, self._evaluator.saved
        columns = run.program.first_stage.columns
        if saved and "effort" in saved.arrays:
            value = self._restore(saved, columns)
            if run.converged:
                run.end_iteration()
        else:
            units, known = run.program.units, saved and "candidate" in saved.arrays
            x = units.from_decision(saved.array("candidate", columns)) if saved and known else first()
            evaluator.mark({"candidate": units.decision(x)})
            self._look(value := self._value(x))
        while True:
            step, x = self._plan(value, self._width(value), self._wanted), value.x
            if step == "size":
                x, self._replicas, self._wanted = self._improve(x, self._replicas, self._size), [], self._replications
            if step == "replications":
                self._wanted *= 2
            else:
                value = self._value(x)
            self._look(value)

    @property
    def _is_decisive(self) -> bool:
        return self._decisive or self._evaluator.run.on_last_iteration

    def _value(self, x: Floats) -> Valuation:
        return self._evaluator.value(x, self._count, self._evaluator.budget.offer(self._is_decisive) / 2)

    def _width(self, value: Valuation) -> float | None:
        return self._evaluator.run.allowed_width(value.mean, value.x) if math.isfinite(value.mean) else None

    def _look(self, value: Valuation) -> None:
        evaluator, run, width = self._evaluator, self._evaluator.run, self._width(value)
        risk = evaluator.budget.spend(self._is_decisive) / 2
        if run.estimate is None:  # this may close the gap, and a time limit may strike before the samples are solved
            evaluator.report(value, evaluator.floor, risk)
            if run.converged:
                evaluator.mark()
                evaluator.end_iteration()
        if missing := self._wanted - len(self._replicas):
            precision = width and max(width, value.costs.margin(risk, 1))
            self._replicas += evaluator.replicate(missing, self._size, value.x, precision)
        if any(replica.status == "unbounded" for replica in self._replicas):
            evaluator.decision_from_sample(self._size * 2)
        evaluator.report(value, self._lower_bound(value, risk), risk)
        evaluator.mark(self._state(value))
        evaluator.end_iteration()

    def _state(self, value: Valuation) -> State:
        """In the user's units."""
        costs, none, units = value.costs, np.full(len(value.x), np.nan), self._evaluator.run.program.units
        total, units_in_sample = units.cost * costs.total, max(costs.moments.count, 1)
        return {
            "candidate": units.decision(value.x),
            "effort": [self._size, self._count],
            "value": [
                units.objective(value.mean),
                value.infeasibility,
                costs.count,
                total,
                costs.infeasible,
                costs.unbounded,
            ],
            "moments": astuple(costs.moments.times(units.cost)),
            "grain": units.cost * costs.reach * units_in_sample,
            "replicas": [
                [*map(units.objective, (r.lower, r.at_start)), *(none if r.x is None else units.decision(r.x))]
                for r in self._replicas
            ],
        }

    def _restore(self, saved: Saved, columns: int) -> Valuation:
        run, units = self._evaluator.run, self._evaluator.run.program.units
        self._size, self._count = (int(size) for size in saved.array("effort", 2).clip(1, 2**62))
        rows = saved.array("replicas", None, 2 + columns, finite=False)
        self._replicas = [
            SolvedSample(
                None,
                "",
                None if np.isnan(r[2:]).any() else units.from_decision(r[2:]),
                *map(units.from_objective, r[:2]),
            )
            for r in rows
        ]
        self._wanted, (batches, *moments) = len(rows), saved.array("moments", 4).tolist()
        mean, infeasibility, count, total, *failed = saved.array("value", 6, finite=False).tolist()
        saved.require(all(0 <= number < 2**62 for number in (batches, count, *failed)))
        saved.require(not np.isinf(rows[:, 2:]).any() and (min(batches, count) >= 1 or not math.isfinite(mean)))
        summary, grain = Moments(int(batches), *moments).times(1 / units.cost), saved.number("grain") / units.cost
        costs = Costs(
            int(count),
            total / units.cost,
            summary,
            int(failed[0]),
            int(failed[1]),
            grain=grain * count / max(batches, 1),
        )
        x = units.from_decision(saved.array("candidate", columns))
        return Valuation(x, units.from_objective(mean), costs, infeasibility, run.unseen)

    def _gap_margin(self, gaps: Moments, value: Valuation, risk: float) -> float:
        """The samples may all agree on the gap only because none of them has some scenario."""
        return max(gaps.margin(risk, 1), unseen_margin(value.costs.reach, gaps.count * self._size, risk))

    def _gaps(self, value: Valuation) -> Moments | None:
        gaps = np.array([replica.gap for replica in self._replicas])
        return Moments.of(gaps) if np.isfinite(gaps).all() and math.isfinite(value.mean) else None

    def _lower_bound(self, value: Valuation, risk: float) -> float:
        if gaps := self._gaps(value):
            return (
                value.mean - gaps.mean - math.hypot(value.costs.margin(risk, -1), self._gap_margin(gaps, value, risk))
            )
        optima = np.array([replica.lower for replica in self._replicas])
        return optima.mean() - Moments.of(optima).margin(risk, -1) if np.isfinite(optima).all() else -math.inf

    def _plan(self, value: Valuation, width: float | None, replications: int) -> str:
        """Grow the effort behind the widest part of the interval, and say which that is."""
        evaluator, gaps = self._evaluator, self._gaps(value)
        self._decisive = False
        if gaps is None or width is None:
            return self._grow_size(2)
        if value.discovered > width:  # the next sample has those patterns in focus, so this one's spread is no guide
            return "evaluation"
        risk = evaluator.budget.offer(True) / 2
        bias, noise = gaps.mean, self._gap_margin(gaps, value, risk)
        spread = value.costs.margin(risk, 1) + value.costs.margin(risk, -1)
        if bias + noise > 0.6 * width and spread < 3 * (bias + noise):
            if noise > 2 * bias and replications < _MOST_REPLICATIONS:
                return "replications"
            return self._grow_size((bias + noise) / max(0.45 * width, spread / 4, 1e-300))
        room = width - bias - noise / 2 if bias + noise <= 0.6 * width else bias + noise
        growth = (1.15 * spread / max(room, 1e-300)) ** 2
        self._decisive = bias + noise <= 0.6 * width and growth <= 200
        self._count = int(max(evaluator.affordable(value.costs.count * min(max(growth, 1.5), 200)), self._count))
        return "evaluation"

    def _grow_size(self, factor: float) -> str:
        evaluator, passes = self._evaluator, _PASSES * self._replications
        wanted = evaluator.affordable(self._size * min(max(factor, 2), 6) * passes) / passes
        if wanted < 1.2 * self._size:
            evaluator.give_up(AT_CAP)
        if wanted * (evaluator.run.program.distribution.dimension + 8) > _LARGEST_SAMPLE:
            evaluator.give_up("larger samples would not fit in memory")
        step = 100 if self._size >= 100 else 25
        self._size = step * math.ceil(wanted / step)
        return "size"
