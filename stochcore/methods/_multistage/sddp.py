"""The iterations of SDDP, its looks at the policy, and when it stops."""

from __future__ import annotations

import contextlib
import itertools
import math
import time
from typing import TYPE_CHECKING

import numpy as np

from stochcore._errors import NotApplicableError
from stochcore._policy.estimation import PathEstimate, draws_of, estimate_of, in_few_calls
from stochcore._policy.policy import contents_of
from stochcore._policy.rules import Decider, InnerRules
from stochcore._policy.valuation import MOST_INNER_STATES, control_variate_costs, inner_rules, path_costs, root
from stochcore._problem.product_distribution import ProductDistribution
from stochcore._problem.program import Program
from stochcore._problem.result import Status
from stochcore._problem.sampling import Purpose, stream
from stochcore._problem.strata import Strata
from stochcore._statistics import Moments, RiskBudget, probability_limit, reach_of, unseen_margin
from stochcore._threads import OutOfTime, next_affordable
from stochcore._types import Floats
from stochcore.methods._multistage.sampling import path_density, sample_of, sampled_in, sampled_stages, stage_densities
from stochcore.methods._multistage.training import Training
from stochcore.methods._sampled.evaluator import AT_CAP, MOST_WORK

if TYPE_CHECKING:
    from stochcore.methods._multistage import SDDP

_SMALL_TREE = 2 * 10**7
_FIRST_SAMPLES, _MOST_SAMPLES = 25, 3200
_FEWEST_STEADY, _FEWEST_PLAIN = 200, 2000  # paths in a look
_PLENTY_OF_WORK, _MOST_FIRST_PATHS = 2 * 10**7, 4000  # of a first look at a problem with rare events
_EVEN_PICKS = 2.0  # stages on a path that looks for rare events
_LEAST_RESERVE, _MOST_RESERVE = 0.02, 0.4  # shares of a time limit
_FIRST_PATHS, _FEWEST_STEADY_IN_TIME = 4, 48  # in the look before a time limit
_NO_SPREAD = 1e-9  # relative to the cost
_MOST_POINTS = 1000
_BATCH_NUMBERS = 2**21
_BATCH_NUMBERS_A_STAGE = 1100  # a batch pays for a call at each stage, so it must not shrink as they grow many


def is_small(program: Program) -> bool:
    return program.tree_size <= _SMALL_TREE


class Driver:
    """The policy is valued in one of four ways.

    - "exact": on a small tree.
    - "steady": by simulating the finite problem, with all children solved along each path.
    - "plain": by simulating the true problem, while several samples of it give the lower bound.
    - "inner": under a risk measure, by inner approximation.
    """

    def __init__(self, training: Training, options: SDDP) -> None:
        self._training, self._options, self._run = training, options, training.run
        run, self._started = training.run, time.monotonic()
        self._stages = sampled_stages(run.program, options.samples)
        if training.start is not None:  # its cuts are for its own sample
            self._stages = sampled_in(contents_of(training.start).graph.chain, training.staging.chain)
        self._stage_strata = {t: Strata(training.staging.chain.noise.distributions[t]) for t in self._stages}
        self._replicated = bool(self._stages) and options.replications > 1 and not run.program.risk
        run.scope = "sample" if self._stages and not self._replicated else "problem"
        # A resumed run must not repeat the paths that it has had.
        self._resumed = sum(len(cuts) for cuts, _ in contents_of(training.start).learned) if training.start else 0
        self._streams, self._budget = itertools.count(), RiskBudget(run.confidence)
        self._samples = options.samples or _FIRST_SAMPLES
        self._previous: Decider | None = None
        self._work = 0.0  # of looks, and of training on earlier samples
        self._lowers: list[float] = []
        self._look_pace = 0.0  # seconds for a unit of work in the last look, which only a time limit asks for
        self._strata, self._way = Strata(ProductDistribution()), ""

    def solve(self) -> None:
        """Training ends early enough before a time limit for the policy to be valued."""
        run, limit = self._run, self._run.deadline
        try:
            self._train(limit)
        except OutOfTime:
            run.deadline = limit
            if self._way and not run.converged:
                self._look_in_time()
            raise
        finally:
            run.deadline = limit

    def _train(self, limit: float) -> None:
        training, run = self._training, self._run
        self._begin()
        while True:
            training.set_deadline(limit - self._reserve(limit))
            for trainer in training.trainers:
                trainer.walk(self._uniforms())
            self._lowers.append(float(np.mean([trainer.lower for trainer in training.trainers])))
            self._report_lower()
            ending = self._ending()
            if not run.converged and (ending or self._look_is_due()):
                began, work = time.monotonic(), self._units * self._unit_work
                ending, self._look_pace = self._look(ending), (time.monotonic() - began) / work
            run.end_iteration()
            if ending == "stalled" and self._replicated and self._grow_samples():
                continue
            if ending:
                run.finish(
                    ending, AT_CAP if ending == "iteration_limit" else "the policy and its bound have stopped improving"
                )

    def _report_lower(self) -> None:
        """A finite problem's bound is certain. If it passes the upper limit, that sample has missed costly paths."""
        if not self._replicated:
            self._run.give_way_to(self._lowers[-1], proved=True)
            self._run.bound(self._lowers[-1])

    def _uniforms(self) -> Floats:
        """What picks each path's children. With rare events, every other path picks a few regardless of probability."""
        uniforms = self._generator.random((self._options.paths, self._run.program.stages))
        if self._strata:
            rows = (np.arange(len(uniforms)) + len(self._lowers)) % 2 == 1
            uniforms[rows] += self._generator.random(uniforms[rows].shape) < _EVEN_PICKS / uniforms.shape[1]
        return uniforms

    def _reserve(self, limit: float) -> float:
        """The seconds before the time limit that the last look is likely to need."""
        if limit == math.inf:
            return 0.0
        whole, done = limit - self._started, self._work_done()
        pace = self._look_pace or ((time.monotonic() - self._started) / done if done else math.inf)
        needed = 1.5 * self._units * self._unit_work * pace
        return min(needed + _LEAST_RESERVE * whole, _MOST_RESERVE * whole)

    def _stream(self) -> np.random.Generator:
        return stream(self._run.seed, Purpose.SOLVE, self._resumed, next(self._streams))

    def _begin(self) -> None:
        """Draw the finite problems, and choose how to value their policy."""
        training, options, program = self._training, self._options, self._run.program
        chain, start, densities = training.staging.chain, training.start, {}
        self._generator = self._stream()
        if options.importance and self._stages:
            if not training.trainers and start is None:
                training.train(
                    [sample_of(chain, self._stage_strata, self._samples, options.sampler, self._stream(), {})], 1, True
                )
                for _ in range(10):
                    training.trainers[0].walk(self._generator.random((options.paths, program.stages)))
            pilot = (
                training.decider(contents_of(start).rules, contents_of(start).graph)
                if start
                else training.decider(training.trainers[0].rules())
            )
            densities = stage_densities(pilot, self._stages)
        if start is not None and self._stages:
            self._samples = int(contents_of(start).graph.chain.noise.distributions[self._stages[0]].size)
        count = options.replications if self._replicated else 1
        chains = [
            sample_of(chain, self._stage_strata, self._samples, options.sampler, self._stream(), densities)
            for _ in range(count)
        ]
        training.train(
            [contents_of(start).graph.chain, *chains[1:]] if start else chains,
            options.groups,
            options.select,
            options.share,
        )

        graph = training.trainers[0].graph
        sizes = [policy_stage.stage.size for policy_stage in graph.stages]
        fans = [len(stage_nodes.child) / (len(stage_nodes.child_start) - 1) for stage_nodes in graph.nodes_by_stage]
        tree = sum(nodes * size for nodes, size in zip(graph.chain.nodes, sizes, strict=True))
        small = options.exact and tree <= _SMALL_TREE
        self._way = "plain" if self._replicated else "exact" if small else "inner" if program.risk else "steady"
        self._run.certain = self._way in ("exact", "inner")
        # Work is counted in programs times their size. A decision from a cold start counts as three.
        self._pass_work = float(np.dot(fans, sizes))
        self._iteration_work = self._pass_work * options.paths * count
        self._unit_work = {
            "exact": 3 * min(tree, _SMALL_TREE),
            "steady": self._pass_work + 3 * sum(sizes),
            "plain": 3 * sum(sizes),
            "inner": 3 * float(np.dot([len(stage_nodes.child) for stage_nodes in graph.nodes_by_stage], sizes)),
        }[self._way]
        self._units = {"exact": 1, "steady": _FEWEST_STEADY, "plain": _FEWEST_PLAIN, "inner": 100}[self._way]
        self._path_work, self._extra_units = 3.0 * sum(sizes), 0  # the latter do not put a look off
        if self._way in ("steady", "plain"):
            self._strata = Strata(chain if self._replicated else graph.chain)
            if self._strata:  # enough paths for each rare event to be met, and for combinations if paths are cheap
                wanted = max(4 * self._strata.singles, int(_PLENTY_OF_WORK / self._unit_work))
                self._extra_units = max(min(wanted, _MOST_FIRST_PATHS) - self._units, 0)
                self._units += self._extra_units
        self._lowers = []
        self._last_look, self._last_gap, self._previous, self._decisive = 0, math.inf, None, False

    def _grow_samples(self) -> bool:
        """Start again on samples twice the size, if that is allowed and affordable."""
        spent = self._work_done()
        affordable = not self._run.capped or spent + 2.5 * len(self._lowers) * self._iteration_work <= self._most_work
        if self._options.samples is not None or 2 * self._samples > _MOST_SAMPLES or not affordable:
            return False
        self._samples, self._work = 2 * self._samples, spent
        try:
            self._begin()
        except NotApplicableError:
            return False
        return True

    @property
    def _most_work(self) -> float:
        """Work is counted as if a program took a few pivots. Where it takes many, or has integers, less is allowed."""
        counts = self._training.trainers[0].solver.counts()
        effort = max(counts["pivots"] / (6 * counts["resolved"] + 1), 1)
        return MOST_WORK / effort / (200 if self._run.program.core.integer.any() else 1)

    def _work_done(self) -> float:
        return self._work + len(self._lowers) * self._iteration_work

    def _width(self) -> float:
        return self._run.allowed_width(self._lowers[-1], self._run.x)

    def _rise(self, share: float) -> float:
        """Of the lower bound, over the last share of the iterations."""
        return self._lowers[-1] - self._lowers[int((1 - share) * (len(self._lowers) - 1))]

    def _look_is_due(self) -> bool:
        """Not while the bound still rises by more than the tolerance, nor if it would outweigh the training."""
        done, stall = len(self._lowers), self._options.stall
        if done < max(1.3 * self._last_look, self._last_look + 2, 5) or self._rise(1 / 3) > self._width():
            return False
        stalled = self._way == "exact" or (stall is not None and done >= stall)
        work = (self._units - self._extra_units) * self._unit_work
        return (done - self._last_look) * self._iteration_work >= work / (8 if stalled else 2)

    def _ending(self) -> Status | None:
        """Whether the limit on iterations or effort is so near that this look is the last."""
        run = self._run
        return (
            "iteration_limit"
            if run.on_last_iteration or (run.capped and self._work_done() >= self._most_work)
            else None
        )

    def _look_in_time(self) -> None:
        """Value the policy in the time that is left. Training may have been cut off, so it gets no more cuts."""
        training = self._training
        lowers = [trainer.lower for trainer in training.trainers]
        if min(lowers) == -math.inf:
            return
        self._lowers.append(float(np.mean(lowers)))
        self._report_lower()
        if self._way == "exact":
            training.evaluate_exactly()
        elif self._way == "inner":
            for points in (max(self._units // 8, 1), self._units):
                self._look_inside(points)
        else:
            self._simulate_in_time()

    def _simulate_in_time(self) -> None:
        """Plain paths are the cheapest. A few tell how many more there is time for; the last whole sample counts."""
        run, decider = self._run, self._training.decider(self._training.trainers[0].rules())
        count, steady = _FIRST_PATHS * max(self._strata.least_count, 1), False
        found, dearer = None, self._unit_work / self._path_work
        with contextlib.suppress(OutOfTime):
            self._training.first_decision(decider)
            while count:
                began = time.monotonic()
                (found,) = self._estimates([decider], count, steady, learn=False)
                more = 0 if steady else next_affordable(count, began, run.deadline, int(self._units * dearer))
                steady = self._way == "steady" and more >= min(_FEWEST_STEADY_IN_TIME, self._units) * dearer
                count = int(more / dearer) if steady else more
        if found is not None:
            self._report(decider, found, self._budget.spend(True))

    def _look(self, ending: Status | None) -> Status | None:
        """Value the policy, and return why the run ends unless it has converged."""
        run, training, stall = self._run, self._training, self._options.stall
        units, self._last_look = self._units, len(self._lowers)
        self._work += units * self._unit_work
        flat = stall is not None and len(self._lowers) >= stall and self._rise(1 / 2) <= self._width() / 50
        if self._way == "exact":
            reached = training.evaluate_exactly()
            flat = not run.converged and not training.trainers[0].improve(reached)
            run.bound(training.trainers[0].lower)
        elif self._way == "inner":
            flat &= not self._look_inside(units)
        else:
            flat = self._simulate(units, flat, ending is not None)
        return ending or ("stalled" if flat else None)

    def _look_inside(self, points: int) -> bool:
        """Returns whether more points might do better."""
        training, run, graph = self._training, self._run, self._training.trainers[0].graph
        widths = [len(subproblem.state) for subproblem in graph.staging.subproblems]
        if run.program.core.integer.any():
            run.message = "there is no upper bound under a risk measure with integers, unless the tree is small"
            return False
        if max(widths) > MOST_INNER_STATES:
            run.message = (
                f"there is no upper bound under a risk measure with over {MOST_INNER_STATES} numbers in the state"
            )
            return False
        empty = InnerRules(
            [np.empty((0, n)) for n in widths],
            [np.empty((stage_nodes.nodes, 0)) for stage_nodes in graph.nodes_by_stage],
        )
        decider = training.decider(empty)
        inner_rules(decider, training.trainers[0].solver, points)
        training.keep(decider, float(root(decider).values[0]) + run.program.core.offset)
        run.bound(training.trainers[0].lower)
        run.message = (
            ""
            if run.upper < math.inf
            else "there is no upper bound: the states that were tried enclose too few feasible ones"
        )
        self._units = min(2 * points, _MOST_POINTS)
        return self._units > points and points < len(self._lowers) * self._options.paths

    def _estimates(self, deciders: list[Decider], count: int, steady: bool, learn: bool) -> list[PathEstimate]:
        """Each policy's cost on the same fresh paths. Where the first one's cuts were worst, training can make more."""
        graph, generator, strata = deciders[0].graph, self._stream(), self._strata
        numbers = max(_BATCH_NUMBERS, _BATCH_NUMBERS_A_STAGE * len(graph.nodes_by_stage))
        most = max(numbers // (len(graph.staging.extent) + 4 * len(graph.nodes_by_stage) + 50), 16)
        density = path_density(deciders[0], strata, self._options.importance and self._replicated and learn)
        draws, ratios = zip(
            *(density.tilted(drawn, generator) for drawn in draws_of(strata, count, generator, most)), strict=True
        )
        plain: list[Floats] = []

        def costs(points: Floats) -> Floats:
            paths = strata.events.paths(points, generator)
            if not steady:
                return np.array([path_costs(decider, *paths) for decider in deciders])
            found = [control_variate_costs(decider, *paths) for decider in deciders]
            plain.append(found[0][2])
            if learn:
                self._training.trainers[0].improve(found[0][1])
            return np.array([own for own, _, _ in found])

        base, program = density.baseline, graph.program
        values = [
            base + ratio * (own - base) + program.core.offset
            for ratio, own in zip(ratios, in_few_calls(list(draws), costs, most), strict=True)
        ]
        # An error of the cuts that no path has met is taken to be as large as the paths' costs vary.
        ordinary = np.concatenate([np.arange(len(drawn.points)) < drawn.ordinary for drawn in draws])
        level = float(np.concatenate(plain)[ordinary].std()) if steady else 0.0
        level = level if level > _NO_SPREAD * abs(self._lowers[-1]) else 0.0
        return [
            estimate_of(strata, list(draws), list(own), level, program.least_cost) for own in zip(*values, strict=True)
        ]

    def _report(self, decider: Decider, found: PathEstimate, risk: float) -> tuple[float, float]:
        """Give the run the bounds of one look. Returns the estimated gap and the upper margin."""
        run, training, risk = self._run, self._training, risk / (2 if self._replicated else 1)
        lower, noise = self._lowers[-1], run.round_off(self._lowers[-1], run.x) / 4
        if self._replicated:
            lowers = Moments.of(np.array([trainer.lower for trainer in training.trainers]))
            drawn = lowers.count * self._samples * len(self._stages)
            reach = 0.0 if found.failed else reach_of(lower, found.spread, run.program.least_cost)
            lower -= max(lowers.margin(risk, -1), unseen_margin(reach, drawn, risk)) + noise
            run.give_way_to(lower, math.inf if found.failed else found.mean + found.margin(risk, 1) + noise)
        run.bound(lower)
        if found.failed:
            if run.upper == math.inf:
                run.message = f"the policy cannot meet {found.failures:,} of {found.paths:,} fresh paths"
            return math.inf, math.inf
        margin, estimate = found.margin(risk, 1) + noise, found.mean if self._replicated else max(found.mean, lower)
        infeasibility = probability_limit(0, found.paths, run.confidence)
        if training.keep_estimate(decider, estimate + margin, estimate, infeasibility, found.unseen):
            run.message = ""
        return found.mean - lower, margin

    def _simulate(self, count: int, flat: bool, last: bool) -> bool:
        """Returns whether the run has stalled."""
        run, training, width = self._run, self._training, self._width()
        decider = training.decider(training.trainers[0].rules())
        deciders = [decider, self._previous] if self._options.paired and self._previous else [decider]
        (found, *before), self._previous = self._estimates(deciders, count, self._way == "steady", learn=True), decider
        self._strata = self._strata.focused(found.leads)
        gap, margin = self._report(decider, found, self._budget.spend(self._decisive or last))
        if found.failed:
            return flat
        # More paths help if it is the margin that keeps the gap open.
        room = max(width - gap, width / 4, gap / 4, 1e-300)
        growth = min(max((1.2 * margin / room) ** 2, 1), 16)
        if run.capped:
            growth = max(min(growth, self._most_work / 4 / (count * self._unit_work)), 1)
        self._units, self._decisive = int(count * growth), gap < 0.9 * width
        # A gap that leaps has shown errors which earlier paths missed, and training has only just been told of them.
        leapt = gap > max(2 * self._last_gap, 0.5 * width)
        flat, self._last_gap = flat and gap > 0.8 * self._last_gap and not leapt, gap
        if before and not before[0].failed:
            gain = Moments.of(before[0].units - found.units)
            flat |= gain.mean + gain.margin(1 - run.confidence, 1) <= width / 10
        return flat and growth < (1.01 if gap < 0.75 * width else 1.5)
