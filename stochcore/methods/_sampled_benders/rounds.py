"""Rounds of sampled cuts.

The lower bound needs all cuts' errors to share one distribution. So a round starts with an empty master, and fixes its
number of cuts, their sample size and the sampling density in advance. It first revisits the last round's useful
decisions.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from stochcore._problem.magnitudes import typical
from stochcore._problem.stage_dependence import StagewiseIndependent
from stochcore._recourse.sweep import Sweep
from stochcore._statistics import TINY, Moments, unseen_margin
from stochcore._types import Floats
from stochcore.bounds import conservative_margin, worst_case_margin
from stochcore.methods._cut_store import CutStore
from stochcore.methods._lshaped.master import Master, Proposal
from stochcore.methods._lshaped.trust_region import TrustRegion
from stochcore.methods._run import Run
from stochcore.methods._sampled.evaluator import AT_CAP, DecisionEstimate, Evaluator
from stochcore.methods._sampled.narrowing import default_sample_size
from stochcore.methods._sampled_benders.importance import AdditiveDensity, Density

# The margin of the lower bound. Larger values make it more reliable, and wider or slower.
_INFLATION = 1.05  # of sigma, which is only an estimate, as Dantzig and Infanger (2011) advise
_SPREAD_BATCHES, _LEAST_BATCH = 64, 50  # the batches from which sigma is estimated under strata, and their least size
_RIVALS = 8  # other decisions at which sigma is estimated under an importance density
_RIVAL_PARTS = 16  # each solves a sample of one part in so many of a cut's
_SMALLEST_RIVAL, _LARGEST_RIVAL = 10, 2000  # but within these sizes

# The search within a round. A wider trust region moves faster, and wastes more cuts far from the optimum.
_FIRST_RADIUS, _SIZE_QUANTILE = 0.2, 0.75  # a share of the decision's size, which is this quantile of its entries
_WIDENING, _MOST_WIDENINGS = 4, 40  # the factor on a radius that is too small, and how often it is applied for a trial
_LEAST_PROMISE_PARTS = 20  # it is too small if it promises less than one part in so many of the allowed width
_WIDEST_GROWTH = 1e6  # but a region that has grown by this factor is left as it is
_TRIALS_A_CUT = 20  # a round ends after this many trials for each of its cuts, since infeasible ones give none

# These shares of the allowed width decide where the next round spends its effort. They never affect validity.
_MASTER_SHARE = 0.3  # for what the master lacks
_CUTS_SHARE = 0.6  # for the cuts' sampling error
_DECISIVE_CUTS_SHARE = 0.61  # just above that, so that a round which aims at it counts as decisive despite round-off
_EVALUATION_SHARE = 0.2  # for the margin of the decision's cost
_EVALUATION_PARTS = 8  # which need not fall below one part in so many of the cuts' error

# Faster growth takes fewer rounds, and may overshoot what the tolerance needs.
_LEAST_GROWTH, _BLIND_GROWTH = 1.5, 2.0  # of a cut's sample: at least, and when there is no finite margin to go by
_MOST_NARROWING = 8  # the largest factor by which one round tries to lower the cuts' error
_MOST_EXCESS = 1e6  # the same for the margin of the decision's cost, which only prevents an overflow
_USEFUL_SHARE = 0.25  # if the cap on effort allows less than this share of the next round, the run ends
_LARGEST_SAMPLE = 2**26  # numbers, which take half a gigabyte


@dataclass(frozen=True)
class Round:
    """The decisions at which a round made its cuts, and the best of them in its model.

    `whole` is the master's solution with no trust region, if it has one.
    """

    trials: Floats
    best: Floats
    model_at_best: float
    whole: Proposal | None

    @property
    def lacking(self) -> float:
        """How far the master's optimum lies below the best trial, which more cuts would mend."""
        return math.inf if self.whole is None else self.model_at_best - self.whole.bound

    @property
    def useful_trials(self) -> Floats:
        """Those whose cuts have a positive multiplier."""
        return self.trials[:0] if self.whole is None else self.trials[self.whole.multipliers > 0]


@dataclass(frozen=True)
class RoundSizes:
    """A round's sizes, and whether it is expected to meet the tolerance."""

    samples: int  # the scenarios in each cut
    cuts: int
    evaluation: int  # the scenarios on which its decision is evaluated
    decisive: bool


class Rounds:
    """One run of `SampledBenders`."""

    def __init__(self, run: Run, sampling: str, conservative: bool, sigma: str) -> None:
        self._run, self._sampling, self._conservative, self._sigma = run, sampling, conservative, sigma
        self.evaluator = Evaluator(run, "lhs")
        self._first = run.program.first_stage
        self._feasibility_cuts: list[tuple[Floats, Floats, Floats]] = []
        self._failed: list[Floats] = []  # the outcomes behind those cuts
        self._samples = 0  # in each cut of the present round

    def solve(self, samples: int | None, cuts: int) -> None:
        """Make ever larger rounds until the run ends. The first has `cuts` cuts, each from `samples` scenarios."""
        run, evaluator = self._run, self.evaluator
        sizes = RoundSizes(samples or default_sample_size(evaluator), cuts, evaluator.least_samples, decisive=False)
        revisit = [self._start()]
        evaluator.find_costly_events(revisit[0])
        while True:
            self._samples = sizes.samples
            density = self._density(revisit[0])
            found = self._round(revisit, density, sizes.samples, sizes.cuts)
            risk = evaluator.budget.spend(sizes.decisive or run.on_last_iteration) / 2
            x, lower, margin = self._decision_and_bound(found, density, risk)
            value = evaluator.value(x, sizes.evaluation, risk)
            # The margin has to cover an event that none of the round's samples has met.
            least = unseen_margin(value.costs.reach, sizes.samples * sizes.cuts, risk)
            lower, margin = lower - max(least - margin, 0), max(margin, least)
            evaluator.report(value, lower, risk)
            evaluator.end_iteration()
            sizes = self._grow(sizes, value, margin, found.lacking, risk)
            revisit = [x, *found.useful_trials[-max(sizes.cuts // 2, 1) :]]

    def _decision_and_bound(self, found: Round, density: Density, risk: float) -> tuple[Floats, float, float]:
        """The round's best decision, its lower bound, and the margin that has been taken off for the cuts' errors."""
        evaluator, whole, samples = self.evaluator, found.whole, self._samples
        if whole is None:
            evaluator.decision_from_sample(samples)  # ends the run if the problem itself is unbounded
            return found.best, -math.inf, 0.0
        average = self._first.snapped(whole.multipliers @ found.trials)
        x = evaluator.best_of([found.best, average])
        spread = self._spread({"best": x, "master": whole.x, "average": average}[self._sigma], density)
        if isinstance(density, AdditiveDensity):
            spread = max(spread, *self._rival_spreads(x, density, samples), key=lambda moments: moments.deviation)
        margin = self._margin(whole.multipliers, spread, samples, risk)
        return x, whole.bound - margin, margin

    def _start(self) -> Floats:
        run, evaluator = self._run, self.evaluator
        if run.start is not None:
            return run.start
        if self._sampling != "crude":  # the density is only as good as the decision that it is built for
            return evaluator.decision_from_sample(default_sample_size(evaluator))
        x = evaluator.mean_start[0]
        return evaluator.diagnose(evaluator.hard) if x is None else x

    def _grow(
        self, sizes: RoundSizes, value: DecisionEstimate, margin: float, lacking: float, risk: float
    ) -> RoundSizes:
        """The next round's sizes.

        The width has three parts: the cuts' sampling error `margin`, what the master is still `lacking`, and the margin
        of the decision's cost.
        """
        evaluator, cuts = self.evaluator, sizes.cuts
        width = max(self._run.allowed_width(value.mean, value.x), TINY)
        if lacking > max(margin, _MASTER_SHARE * width):
            cuts, growth = 2 * cuts, 1.0
        elif math.isfinite(value.mean + margin):
            growth = max(min(margin / (_CUTS_SHARE * width), _MOST_NARROWING) ** 2, _LEAST_GROWTH)
        else:
            growth = _BLIND_GROWTH
        wanted = growth * sizes.samples * cuts
        affordable = evaluator.affordable(wanted)
        if affordable < _USEFUL_SHARE * wanted:
            evaluator.give_up(AT_CAP)
        samples = int(max(min(affordable / cuts, _LARGEST_SAMPLE / evaluator.numbers_a_scenario), 1))

        target = max(_EVALUATION_SHARE * width, margin / _EVALUATION_PARTS)
        excess = min(max(value.costs.margin(risk, 1) / target, 1), _MOST_EXCESS)
        evaluation = int(min(value.costs.count * excess**2, max(samples * cuts / 2, sizes.evaluation)))
        decisive = lacking <= _MASTER_SHARE * width and margin / growth**0.5 <= _DECISIVE_CUTS_SHARE * width
        return RoundSizes(samples, cuts, evaluation, decisive)

    def _costs(self, x: Floats, outcomes: Floats) -> Floats:
        sweep = Sweep(self.evaluator.recourse, StagewiseIndependent.listing(outcomes))
        return sweep.costs(x, self._run.deadline, self._run.tick)

    def _density(self, x: Floats) -> Density:
        crude = Density(self.evaluator.strata)
        if self._sampling == "crude":
            return crude
        tilted = AdditiveDensity(self.evaluator.strata, lambda outcomes: self._costs(x, outcomes))
        if self._sampling == "importance":
            return tilted
        return min(crude, tilted, key=lambda density: self._spread(x, density).deviation)

    def _round(self, revisit: list[Floats], density: Density, samples: int, cuts: int) -> Round:
        """Make a cut at each decision in `revisit`, and then at the master's solutions within a trust region."""
        run, evaluator, first = self._run, self.evaluator, self._first
        master = Master(first, 1, run.cost_unit, run.deadline)
        run.counters.append(lambda counters=master.counters: counters)  # type: ignore[misc]
        for known in self._feasibility_cuts:
            master.add_feasibility_cuts(*known)
        region = TrustRegion(revisit[0], _FIRST_RADIUS * typical(revisit[0], _SIZE_QUANTILE))
        total_cuts, group = CutStore(first.columns), np.zeros(1, int)  # these include the first stage's cost
        trials, model = np.empty((0, first.columns)), np.empty(0)  # the latter is the model's total cost at each trial
        x, predicted, waiting = revisit[0], -math.inf, revisit[1:]
        for attempt in range(_TRIALS_A_CUT * cuts):
            if (cut := self._cut(x, density, samples, master)) is not None:
                value, slope = cut
                master.add_optimality_cuts(group, x, np.array([value]), slope[None], attempt)
                constant, total_slope = value - slope @ x + first.offset, slope + first.cost
                total_cuts.add(group, np.array([constant]), total_slope[None], attempt)
                model = np.maximum(model, constant + trials @ total_slope)
                trials, model = np.vstack([trials, x]), np.append(model, total_cuts.values_at(x).max())
                # A lucky sample must not pin the center, so decisions are compared by the model, not by their own cuts.
                if len(model) > 1:
                    region.center, region.value = trials[model[:-1].argmin()], model[:-1].min()
                region.update(x, model[-1], predicted)
                evaluator.propose(region.center)
            if len(trials) == cuts or evaluator.evaluation_is_due() or attempt + 1 == _TRIALS_A_CUT * cuts:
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
        for _ in range(_MOST_WIDENINGS):
            proposal = master.solve(region.center, region.radius)
            if isinstance(proposal, Proposal):
                width = self._run.allowed_width(region.value, region.center)
                promising = region.value - proposal.value > width / _LEAST_PROMISE_PARTS
                if proposal.bound > -math.inf or promising or region.growth > _WIDEST_GROWTH:
                    return proposal.x, proposal.value
            elif master.solve() == "infeasible":
                break
            region.radius *= _WIDENING
        self.evaluator.diagnose(np.vstack([self.evaluator.hard[:0], *self._failed]))

    def _spread(self, x: Floats, density: Density) -> Moments:
        """The moments of one draw's estimate of the cost at x, over the draws that x can meet."""
        evaluator, generator = self.evaluator, self.evaluator.generator()
        count = evaluator.pilot_size
        # Stratified draws differ in distribution, so it takes batches of them to see how much their mean varies.
        batches = _SPREAD_BATCHES if evaluator.strata else 1
        size = min(max(count // batches, _LEAST_BATCH), self._samples) if evaluator.strata else count
        draws = [density.draw(size, generator) for _ in range(batches)]
        outcomes, weights = map(np.concatenate, zip(*draws, strict=True))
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
        size = min(max(samples // _RIVAL_PARTS, _SMALLEST_RIVAL), _LARGEST_RIVAL)
        solved = self.evaluator.replicate(_RIVALS, size, x, 0.0, "iid")
        return [self._spread(sample.x, density) for sample in solved if sample.x is not None] or [Moments()]

    def _margin(self, multipliers: Floats, spread: Moments, samples: int, risk: float) -> float:
        """How far the cuts' errors may have raised the master's optimum, with probability `risk` of more."""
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
