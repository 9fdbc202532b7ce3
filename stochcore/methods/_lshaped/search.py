"""The iterations of the L-shaped method."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NoReturn

import numpy as np

from stochcore._errors import SolverError
from stochcore._prepare.floors import stage_floors
from stochcore._problem.linear import INFINITE
from stochcore._problem.magnitudes import typical
from stochcore._problem.program import Program
from stochcore._problem.recession import recession_program
from stochcore._problem.sampling import Purpose, stream
from stochcore._problem.stage_dependence import StagewiseIndependent
from stochcore._recourse.recourse_solver import RecourseSolver
from stochcore._recourse.sweep import Sweep
from stochcore._types import Floats
from stochcore.methods._checkpoint import State
from stochcore.methods._diagnosis import declare_infeasible
from stochcore.methods._lshaped.dense import DenseMaster
from stochcore.methods._lshaped.integers import IntegerSearch, exclude
from stochcore.methods._lshaped.master import Master, Proposal
from stochcore.methods._lshaped.start import mean_value_start
from stochcore.methods._lshaped.trust_region import TrustRegion
from stochcore.methods._run import Finished, Run

_PILOT = 1000  # scenarios
_SUSPICIOUS_GROWTH = 100  # of the region, before the problem is tested for unboundedness
_LARGEST_RADIUS = INFINITE / 1e4
_ROUND_OFF = 1e-12  # of a decision's largest entry; a smaller one says nothing about the size of a good step


def default_groups(program: Program) -> int:
    """More groups mean fewer passes over the scenarios but a dearer master, whose rows are as wide as the decision."""
    if program.first_stage.integer.any():  # the master is then solved far more often than the scenarios
        return 8
    first, count = program.first_stage, int(program.scenarios)
    wanted = min(max(4 * math.isqrt(count), 64), 400)
    if DenseMaster.suits(first, wanted):  # as many as keep the master well below a pass
        wanted = max(wanted, min(count * program.stage(1).size // first.columns**2, 1000))
    return max(min(wanted, 100_000 // (first.columns + 1)), 8)


def _floor_of(program: Program) -> float:
    """A lower bound on any group's share of the recourse cost. It is needed only for the integers of a first stage."""
    if not program.first_stage.integer.any():
        return -math.inf
    floor = min(float(stage_floors(program)[1]), 0.0)
    return floor if floor == 0 or program.process.normalized else -math.inf


class Search:
    """Solves the relaxation within a trust region, and then goes on to any integers of the first stage.

    With integer recourse, the cuts are those of its relaxation, and `exact` gives a decision's true objective.
    """

    def __init__(
        self,
        run: Run,
        *,
        groups: int | None,
        lanes: int | None,
        idle: int | None,
        stabilized: bool,
        recourse: RecourseSolver | None = None,
        exact: Callable[[Floats], float] | None = None,
    ) -> None:
        program = run.program
        self._run, self._stabilized = run, stabilized
        self._first = program.first_stage
        stage, self._exact, self._measure = program.stage(1), exact, program.measure(1)
        shared = recourse or run.recourse(replace(stage, lp=stage.lp.relaxed()))
        self._region: TrustRegion | None = None
        self._saved = saved = None if exact else run.remember("search", self._state)
        groups = int(saved.number("groups", 1, 2**31)) if saved else groups
        groups = 1 if self._measure else groups or default_groups(program)
        self._sweep = Sweep(shared, program.process, groups=groups, lanes=lanes)
        self._master = master = Master(self._first, self._sweep.groups, run.cost_unit, run.deadline, _floor_of(program))
        self._idle = idle or (10 if self._sweep.groups < 200 else 5)
        self._known_bounded = False
        self._last_x = np.full(self._first.columns, np.nan)
        self._learned = True  # whether the last trial gave the master a new cut
        run.counters += [lambda: shared.counters, lambda: master.counters]

    def solve(self) -> None:
        run, saved, columns, units = self._run, self._saved, self._first.columns, self._run.program.units
        self._master.record = None if run.checkpoint is None else np.empty((0, 2 + columns))
        if saved:
            saved.require((lower := float(saved.array("lower", finite=False))) < math.inf)
            run.bound(units.from_objective(lower))
            center, cuts = units.from_decision(saved.array("center", columns)), saved.array("cuts", None, 2 + columns)
            saved.require(cuts[:, 0].max(initial=0) < self._master.groups)
            self._master.restore(np.column_stack([cuts[:, 0], units.from_cuts(cuts[:, 1:])]), center)
            if "x" in saved.arrays and not np.array_equal(
                best := units.from_decision(saved.array("x", columns)), center
            ):
                self._trial(best, None)
            self._solve_relaxation(TrustRegion(center, saved.number("radius", 1e-300) / units.typical_column(columns)))
        else:
            x, bound = mean_value_start(run) if run.start is None else (run.start, -math.inf)
            if x is None:
                self._infeasible()
            run.bound(bound)
            pilot = pilot_decision(run) if run.start is None else None
            x = x if pilot is None else pilot
            used = x[np.abs(x) > _ROUND_OFF * np.abs(x).max(initial=0)]
            self._solve_relaxation(TrustRegion(x, 0.05 * typical(used, 0.75)))
        if self._first.integer.any() or self._exact:
            IntegerSearch(run, self._master, self._cut_at, self._exact).solve()

    def _state(self) -> State:
        if self._region is None:
            return {}
        run, record, units = self._run, self._master.record, self._run.program.units
        assert record is not None
        state: State = {
            "groups": self._master.groups,
            "cuts": np.column_stack([record[:, 0], units.cuts(record[:, 1:])]),
            "center": units.decision(self._region.center),
            "radius": self._region.radius * units.typical_column(self._first.columns),
            "lower": units.objective(run.lower),
        }
        return state if run.x is None else state | {"x": units.decision(run.x)}

    def _cut_at(self, x: Floats, proposal: Proposal | None) -> bool:
        self._trial(x, proposal)
        return self._learned

    def _trial(self, x: Floats, proposal: Proposal | None) -> float:
        """Solve every scenario at x, give the master the cuts that it lacks, and return the total cost."""
        run, master = self._run, self._master
        found = self._sweep.cuts(x, run.deadline, run.tick, self._measure)
        cost = self._first.value(x) + found.expected_cost
        if cost == -math.inf:
            self._unbounded_if_feasible(x, "the second stage of some scenario is unbounded")
        if math.isfinite(cost) and self._is_integral(x) and not self._exact:
            run.offer(x, cost)
        wanted = found.complete
        if proposal is not None:
            noise = run.round_off(0.0, None) / len(wanted) / 100 + 1e-14 * np.abs(found.values)
            wanted = wanted & (found.values > proposal.group_values + noise)
        groups = np.flatnonzero(wanted)
        master.add_optimality_cuts(groups, x, found.values[groups], found.slopes[groups], run.iterations)
        if found.feasibility is not None:
            master.add_feasibility_cuts(x, found.feasibility.margins, found.feasibility.slopes)
        repeated = np.array_equal(x, self._last_x)
        self._learned, self._last_x = (len(groups) > 0 or found.feasibility is not None) and not repeated, x
        return cost

    def _solve_relaxation(self, region: TrustRegion) -> None:
        run, master, x, self._region = self._run, self._master, region.center, region
        proposal, lower, center_label = None, -math.inf, 0
        while True:
            cost = self._trial(x, proposal)
            moved = region.update(x, cost, -math.inf if proposal is None else proposal.value)
            center_label = run.iterations if moved else center_label
            if run.converged:
                run.end_iteration()
            if region.growth > _SUSPICIOUS_GROWTH:
                self._test_directions(region)
            width = run.allowed_width(region.value, region.center)
            # The bound from the whole master is dear, so it is refreshed ever more rarely.
            count = run.iterations + 1
            due = count & (count - 1) == 0 or count % 64 == 0 or run.on_last_iteration
            proposal, bound = self._propose(region, width, due)
            lower = max(lower, bound)
            run.bound(lower)
            master.age_cuts()
            if not self._first.integer.any():  # master MIPs need to know the cost far from the relaxed optimum too
                master.drop_cuts(self._idle, center_label)
            run.end_iteration()
            if region.value - lower <= width or not (self._learned or moved) or region.radius > _LARGEST_RADIUS:
                return
            x = proposal.x

    def _propose(self, region: TrustRegion, width: float, bound_due: bool) -> tuple[Proposal, float]:
        """The next trial, and a lower bound. If the region promises no decrease worth having, the box is widened."""
        master, whole, radius = self._master, None, region.radius
        if not self._stabilized or (bound_due and master.modelled.all()):
            whole = self._whole_master()
            if isinstance(whole, Proposal) and not self._stabilized:
                return whole, whole.bound
        while True:
            proposal = master.solve(region.center, radius)
            bound = whole.bound if isinstance(whole, Proposal) else -math.inf
            if isinstance(proposal, Proposal):
                promising = region.value - proposal.value > width / 2
                if promising or proposal.bound > -math.inf or radius > _LARGEST_RADIUS:
                    return self._drawn_in(proposal, region), max(proposal.bound, bound)
            whole = whole or self._whole_master()
            if isinstance(whole, Proposal) and (region.value - whole.bound <= width or radius > _LARGEST_RADIUS):
                return whole, whole.bound
            if radius > INFINITE:
                raise SolverError("the master problem has no solution in any box, yet is not infeasible")
            radius *= 4

    @staticmethod
    def _drawn_in(proposal: Proposal, region: TrustRegion) -> Proposal:
        """Move a proposal from outside the region back toward the center.

        If the cost does not fall that way, a cut near the center rules out the far point just as well. Unlike a cut
        at the far point, it also helps to prove the center optimal.
        """
        step = float(np.abs(proposal.x - region.center).max(initial=0))
        share = max(region.radius / step, 1 / 64) if step > 1.01 * region.radius and region.value < math.inf else 1.0
        region.radius = max(region.radius, share * step)
        if share == 1:
            return proposal
        return replace(
            proposal,
            x=region.center + share * (proposal.x - region.center),
            value=region.value + share * (proposal.value - region.value),
            group_values=np.full_like(proposal.group_values, -np.inf),
        )

    def _whole_master(self) -> Proposal | str:
        whole = self._master.solve()
        if whole == "infeasible":
            self._infeasible()
        return whole

    def _is_integral(self, x: Floats) -> bool:
        return bool((x == x.round())[self._first.integer].all())

    def _test_directions(self, region: TrustRegion) -> None:
        """End the run if the cost falls without limit along some direction from the region's center."""
        run = self._run
        if self._known_bounded or region.value == math.inf or run.lower > -math.inf:
            return
        self._known_bounded = True
        program = recession_program(run.program)
        inner = run.nested(program, tol=0.5)
        search = Search(inner, groups=None, lanes=None, idle=self._idle, stabilized=False)
        with contextlib.suppress(Finished):
            search.solve()
        if inner.upper < -10 * inner.round_off(inner.upper, inner.x):
            self._unbounded_if_feasible(region.center, "")

    def _unbounded_if_feasible(self, x: Floats, reason: str) -> NoReturn:
        """The relaxation is unbounded from the feasible point x. So is the problem, if it has an integer point."""
        run, master = self._run, self._master
        if self._exact or not self._is_integral(x):
            master.require_integers()
            master.seek_feasibility_only()
            x = np.full(len(x), np.nan)
            while True:
                proposal = self._whole_master()
                if not isinstance(proposal, Proposal) or np.array_equal(proposal.x, x):
                    raise Finished
                x = proposal.x
                if (cuts := self._sweep.cuts(x, run.deadline, run.tick).feasibility) is not None:
                    master.add_feasibility_cuts(x, cuts.margins, cuts.slopes)
                elif self._exact and self._exact(x) == math.inf:
                    exclude(master, self._first, x)
                else:
                    break
                run.end_iteration()
        run.declare("unbounded", reason)
        raise Finished

    def _infeasible(self) -> NoReturn:
        if self._run.x is None:  # with a decision in hand this can only be round-off, and the run has stalled
            declare_infeasible(self._run)
        raise Finished


def solve_by_cuts(run: Run, recourse: RecourseSolver | None = None, groups: int | None = None) -> None:
    """The L-shaped method with its usual options, as a step of another method."""
    with contextlib.suppress(Finished):
        Search(run, groups=groups, lanes=None, idle=None, stabilized=True, recourse=recourse).solve()


def pilot_decision(run: Run, recourse: RecourseSolver | None = None) -> Floats | None:
    """With very many scenarios, the best decision for a few of them saves most passes over the rest."""
    program = run.program
    if program.scenarios < 20 * _PILOT or not program.process.normalized or program.first_stage.integer.any():
        return None
    outcomes = program.distribution.draw(min(int(program.scenarios) // 50, 4 * _PILOT), "iid", stream(0, Purpose.SOLVE))
    inner = run.nested(replace(program, process=StagewiseIndependent.listing(outcomes)), tol=max(run.tol / 10, 1e-4))
    solve_by_cuts(inner, recourse, groups=min(default_groups(inner.program), 8 * program.first_stage.columns // 3 + 1))
    return inner.x
