"""Rounds of sampled cuts.

The lower bound needs all cuts' errors to share one law. So a round starts with an empty master, and fixes its number of
cuts, their sample size and the sampling density in advance. It first revisits the last round's useful decisions.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from stochcore._problem.magnitudes import typical
from stochcore._problem.stage_dependence import StagewiseIndependent
from stochcore._recourse.sweep import Sweep
from stochcore._statistics import Moments, unseen_margin
from stochcore._types import Floats
from stochcore.bounds import conservative_margin, worst_case_margin
from stochcore.methods._lshaped.master import Master, Proposal
from stochcore.methods._lshaped.trust_region import TrustRegion
from stochcore.methods._run import Run
from stochcore.methods._sampled.evaluator import AT_CAP, Evaluator, Valuation
from stochcore.methods._sampled.narrowing import default_sample_size
from stochcore.methods._sampled_benders.importance import AdditiveDensity, Density

_INFLATION = 1.05  # of sigma, which is only an estimate, as its authors advise
_RIVALS = 8
_SPREAD_BATCHES, _LEAST_BATCH = 64, 50
_LARGEST_SAMPLE = 2**26  # numbers


@dataclass(frozen=True)
class Round:
    """`whole` is the master's solution with no trust region, if it has one."""

    trials: Floats
    best: Floats
    model_at_best: float
    whole: Proposal | None


@dataclass(frozen=True)
class Effort:
    """A round's sizes, and whether it is expected to meet the tolerance."""

    samples: int
    cuts: int
    valuation: int
    decisive: bool


class Rounds:
    def __init__(self, run: Run, sampling: str, conservative: bool, sigma: str) -> None:
        self._run, self._sampling, self._conservative, self._sigma = run, sampling, conservative, sigma
        self.evaluator = Evaluator(run, "lhs")
        self._first, self._distribution = run.program.first_stage, run.program.distribution
        self._feasibility_cuts: list[tuple[Floats, Floats, Floats]] = []
        self._failed: list[Floats] = []  # the outcomes behind those cuts
        self._samples = 0  # in each cut of the present round

    def solve(self, samples: int | None, cuts: int) -> None:
        run, evaluator = self._run, self.evaluator
        effort = Effort(samples or default_sample_size(evaluator), cuts, evaluator.least_samples, decisive=False)
        revisit = [self._start()]
        evaluator.look_for_costly_events(revisit[0])
        while True:
            self._samples = effort.samples
            density = self._density(revisit[0])
            found = self._round(revisit, density, effort.samples, effort.cuts)
            risk = evaluator.budget.spend(effort.decisive or run.on_last_iteration) / 2
            x, lower, margin, useful = found.best, -math.inf, 0.0, found.trials[:0]
            if found.whole is None:
                evaluator.decision_from_sample(effort.samples)  # ends the run if the problem itself is unbounded
            else:
                average = self._first.snapped(found.whole.multipliers @ found.trials)
                x, useful = evaluator.best_of([found.best, average]), found.trials[found.whole.multipliers > 0]
                spread = self._spread({"best": x, "master": found.whole.x, "average": average}[self._sigma], density)
                if isinstance(density, AdditiveDensity):
                    spread = max(spread, *self._rival_spreads(x, density, effort.samples), key=lambda m: m.deviation)
                margin = self._margin(found.whole.multipliers, spread, effort.samples, risk)
                lower = found.whole.bound - margin
            value = evaluator.value(x, effort.valuation, risk)
            least = unseen_margin(value.costs.reach, effort.samples * effort.cuts, risk)
            lower, margin = lower - max(least - margin, 0), max(margin, least)
            evaluator.report(value, lower, risk)
            evaluator.end_iteration()
            lacking = math.inf if found.whole is None else found.model_at_best - found.whole.bound
            effort = self._grow(effort, value, margin, lacking, risk)
            revisit = [x, *useful[-max(effort.cuts // 2, 1) :]]

    def _start(self) -> Floats:
        run, evaluator = self._run, self.evaluator
        if run.start is not None:
            return run.start
        if self._sampling != "crude":  # the density is only as good as the decision that it is built for
            return evaluator.decision_from_sample(default_sample_size(evaluator))
        x = evaluator.mean_start[0]
        return evaluator.diagnose(evaluator.hard) if x is None else x

    def _grow(self, effort: Effort, value: Valuation, margin: float, lacking: float, risk: float) -> Effort:
        """The width has three parts: the cuts' sampling error, what the master still lacks, and the valuation."""
        evaluator, samples, cuts = self.evaluator, effort.samples, effort.cuts
        width = max(self._run.allowed_width(value.mean, value.x), 1e-300)
        if lacking > max(margin, 0.3 * width):
            cuts, growth = 2 * cuts, 1.0
        else:
            growth = max(min(margin / (0.6 * width), 8) ** 2, 1.5) if math.isfinite(value.mean + margin) else 2.0
        wanted = growth * samples * cuts
        if evaluator.affordable(wanted) < wanted / 4:
            evaluator.give_up(AT_CAP)
        samples = int(
            max(min(evaluator.affordable(wanted) / cuts, _LARGEST_SAMPLE / (self._distribution.dimension + 8)), 1)
        )
        excess = max(value.costs.margin(risk, 1) / max(0.2 * width, margin / 8), 1)
        valuation = int(min(value.costs.count * min(excess, 1e6) ** 2, max(samples * cuts / 2, effort.valuation)))
        return Effort(samples, cuts, valuation, lacking <= 0.3 * width and margin / growth**0.5 <= 0.61 * width)

    def _costs(self, x: Floats, outcomes: Floats) -> Floats:
        return Sweep(self.evaluator.recourse, StagewiseIndependent.listing(outcomes)).costs(
            x, self._run.deadline, self._run.tick
        )

    def _density(self, x: Floats) -> Density:
        crude = Density(self.evaluator.strata)
        if self._sampling == "crude":
            return crude
        tilted = AdditiveDensity(self.evaluator.strata, lambda outcomes: self._costs(x, outcomes))
        return (
            tilted if self._sampling == "importance" else min(crude, tilted, key=lambda d: self._spread(x, d).deviation)
        )

    def _round(self, revisit: list[Floats], density: Density, samples: int, cuts: int) -> Round:
        run, evaluator, first = self._run, self.evaluator, self._first
        master = Master(first, 1, run.cost_unit, run.deadline)
        run.counters.append(lambda counters=master.counters: counters)  # type: ignore[misc]
        for known in self._feasibility_cuts:
            master.add_feasibility_cuts(*known)
        region = TrustRegion(revisit[0], 0.2 * typical(revisit[0], 0.75))
        trials, slopes = np.empty((0, first.columns)), np.empty((0, first.columns))
        intercepts, model = np.empty(0), np.empty(0)  # the latter is the model's total cost at each trial
        x, predicted, waiting = revisit[0], -math.inf, revisit[1:]
        for attempt in range(20 * cuts):
            if (cut := self._cut(x, density, samples, master)) is not None:
                value, slope = cut
                master.add_optimality_cuts(np.zeros(1, int), x, np.array([value]), slope[None], attempt)
                trials, slopes = np.vstack([trials, x]), np.vstack([slopes, slope + first.cost])
                intercepts = np.append(intercepts, value - slope @ x + first.offset)
                model = np.append(
                    np.maximum(model, intercepts[-1] + trials[:-1] @ slopes[-1]), (intercepts + slopes @ x).max()
                )
                # A lucky sample must not pin the center, so decisions are compared by the model, not by their own cuts.
                if len(model) > 1:
                    region.center, region.value = trials[model[:-1].argmin()], model[:-1].min()
                region.update(x, model[-1], predicted)
                evaluator.propose(region.center)
            if len(trials) == cuts or evaluator.look_is_due() or attempt + 1 == 20 * cuts:
                break
            run.end_iteration()
            x, predicted = (waiting.pop(), -math.inf) if waiting else self._next_trial(master, region)
        whole = master.solve()
        if not len(trials):
            return Round(trials, x, math.inf, None)
        return Round(trials, trials[model.argmin()], model.min(), whole if isinstance(whole, Proposal) else None)

    def _cut(self, x: Floats, density: Density, samples: int, master: Master) -> tuple[float, Floats] | None:
        """A sampled cut's value and slope at x. If x turns out infeasible, the master is told so instead."""
        evaluator = self.evaluator
        outcomes, weights = density.draw(samples, evaluator.generator())
        sample = evaluator.with_hard(outcomes, weights / samples)
        found = Sweep(evaluator.recourse, sample).cuts(x, self._run.deadline, self._run.tick)
        if found.feasibility is not None:
            self._feasibility_cuts.append((x, found.feasibility.margins, found.feasibility.slopes))
            master.add_feasibility_cuts(*self._feasibility_cuts[-1])
            self._failed.append(sample.distributions[1].tables[0].values[found.feasibility.scenarios])
            return None
        if found.unbounded:
            evaluator.diagnose(outcomes[:0])
        return found.values[0] + density.baseline * (1 - weights.mean()), found.slopes[0]

    def _next_trial(self, master: Master, region: TrustRegion) -> tuple[Floats, float]:
        """The master's solution within the region, which is widened while it promises next to nothing."""
        for _ in range(40):
            proposal = master.solve(region.center, region.radius)
            if isinstance(proposal, Proposal):
                width = self._run.allowed_width(region.value, region.center)
                if proposal.bound > -math.inf or region.value - proposal.value > width / 20 or region.growth > 1e6:
                    return proposal.x, proposal.value
            elif master.solve() == "infeasible":
                break
            region.radius *= 4
        self.evaluator.diagnose(np.vstack([self.evaluator.hard[:0], *self._failed]))

    def _spread(self, x: Floats, density: Density) -> Moments:
        """The moments of one draw's estimate of the cost at x, over the draws that x can meet."""
        evaluator, generator = self.evaluator, self.evaluator.generator()
        count = evaluator.least_samples // 8
        # Stratified draws differ in law, so it takes batches of them to see how much their mean varies.
        batches = _SPREAD_BATCHES if evaluator.strata else 1
        size = min(max(count // batches, _LEAST_BATCH), self._samples) if evaluator.strata else count
        outcomes, weights = map(
            np.concatenate, zip(*(density.draw(size, generator) for _ in range(batches)), strict=True)
        )
        estimates = weights * (self._costs(x, outcomes) - density.baseline)
        if not evaluator.strata:
            return Moments.of(estimates[np.isfinite(estimates)])
        means = Moments.of(np.where(np.isfinite(estimates), estimates, 0).reshape(batches, size).mean(axis=1))
        return replace(means, squares=means.squares * size, cubes=means.cubes * size**2)

    def _rival_spreads(self, x: Floats, density: Density, samples: int) -> list[Moments]:
        """The spread at other decisions that could be the optimum.

        An importance density leaves least variance where it was built, and noisy slopes can hold the search there even
        if the optimum, with a far larger variance, lies elsewhere. The worst slope is off by about four standard
        errors, so the solutions of samples a sixteenth the size scatter about as far as the cuts can be misled.
        """
        solved = self.evaluator.replicate(_RIVALS, min(max(samples // 16, 10), 2000), x, 0.0, "iid")
        return [self._spread(sample.x, density) for sample in solved if sample.x is not None] or [Moments()]

    def _margin(self, multipliers: Floats, spread: Moments, samples: int, risk: float) -> float:
        if spread.count < 2:
            return math.inf
        if self._conservative:
            seed = int(self.evaluator.generator().integers(2**62))
            quantile = conservative_margin(multipliers, sigma=1, samples=1, confidence=1 - risk, seed=seed)
        else:
            quantile = worst_case_margin(len(multipliers), sigma=1, samples=1, confidence=1 - risk)
        # The errors are only near normal. A long upper tail lengthens theirs, by Cornish and Fisher's first term.
        quantile += max(spread.skewness, 0) * max(quantile**2 - 1, 0) / (6 * math.sqrt(samples))
        return quantile * _INFLATION * spread.deviation / math.sqrt(samples)
