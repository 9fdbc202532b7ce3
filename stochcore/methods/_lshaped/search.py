"""The main loop of the L-shaped method: cut at a trial decision, and solve the stabilized master for the next one."""

import contextlib
import math
from dataclasses import replace

import numpy as np

from stochcore._prepare.floors import stage_floors
from stochcore._problem.magnitudes import typical
from stochcore._problem.program import Program
from stochcore._problem.sampling import Purpose, stream
from stochcore._problem.stage_dependence import StagewiseIndependent
from stochcore._recourse.recourse_solver import RecourseSolver
from stochcore._recourse.sweep import Sweep
from stochcore._types import Floats
from stochcore.methods._conclusions import end_as_infeasible
from stochcore.methods._lshaped.checkpoint import SearchCheckpoint
from stochcore.methods._lshaped.defaults import default_groups, default_idle, pilot_groups, pilot_scenarios
from stochcore.methods._lshaped.integers import FirstStageBranching
from stochcore.methods._lshaped.master import Master
from stochcore.methods._lshaped.oracle import CutOracle
from stochcore.methods._lshaped.stabilization import BoxStabilization, NoStabilization, Stabilization, Stabilizer
from stochcore.methods._lshaped.start import mean_value_start
from stochcore.methods._lshaped.unboundedness import ExactObjective, RecessionTest, end_as_unbounded
from stochcore.methods._run import Finished, Run

# The first step, as a share of the start's larger entries. Short steps waste iterations, and long ones give poor cuts.
_FIRST_STEP, _LARGER_ENTRIES = 0.05, 0.75  # the latter is a quantile
_ROUND_OFF = 1e-12  # of a decision's largest entry; a smaller entry says nothing about the size of a good step
_BOUND_INTERVAL = 64  # the most iterations between lower bounds; each costs a master solve with no stabilization
# A pilot's gap is this many times smaller than the run's, down to a limit below which its sampling error dominates.
_PILOT_TIGHTER, _PILOT_LEAST_TOL = 10, 1e-4


class LShapedSearch:
    """Solves the continuous relaxation by stabilized cutting planes, and then branches on first-stage integers.

    With integer recourse, the cuts are those of its relaxation, and `exact` gives a decision's true objective.
    The other options are those of `LShaped`. A `recourse` that is given brings the bases that it already knows.
    """

    def __init__(
        self,
        run: Run,
        *,
        groups: int | None = None,
        lanes: int | None = None,
        idle: int | None = None,
        stabilizer: Stabilizer = BoxStabilization,
        recourse: RecourseSolver | None = None,
        exact: ExactObjective | None = None,
    ) -> None:
        program, stage = run.program, run.program.stage(1)
        self._run, self._stabilizer, self._exact = run, stabilizer, exact
        self._has_integers = bool(program.first_stage.integer.any())
        relaxed = recourse or run.recourse(replace(stage, lp=stage.lp.relaxed()))
        self._checkpoint = SearchCheckpoint(run)
        groups = self._checkpoint.saved_groups or groups
        groups = 1 if program.measure(1) else groups or default_groups(program)
        sweep = Sweep(relaxed, program.process, groups=groups, lanes=lanes)
        self._master = master = Master(
            program.first_stage,
            sweep.groups,
            run.cost_unit,
            run.deadline,
            floor=_recourse_floor(program),
            saves_cuts=run.checkpoint is not None,
        )
        self._oracle = CutOracle(run, master, sweep, exact)
        self._sweep, self._idle = sweep, idle or default_idle(sweep.groups)
        run.counters += [lambda: relaxed.counters, lambda: master.counters]

    def solve(self) -> None:
        center, step = self._checkpoint.resume(self._master, self._oracle) or self._start()
        stabilization = self._stabilizer(self._run, self._master, center, step)
        self._checkpoint.follow(self._master, stabilization)
        self._solve_relaxation(stabilization)
        if self._has_integers or self._exact:
            FirstStageBranching(self._run, self._master, self._oracle, self._exact).solve()

    def _start(self) -> tuple[Floats, float]:
        """The first trial decision, and the length of the first step from it."""
        run, x = self._run, self._run.start
        if x is None:
            x, bound = mean_value_start(run)
            if x is None:
                end_as_infeasible(run)
            run.bound(bound)
            pilot = pilot_decision(run)
            x = x if pilot is None else pilot
        used = x[np.abs(x) > _ROUND_OFF * np.abs(x).max(initial=0)]
        return x, _FIRST_STEP * typical(used, _LARGER_ENTRIES)

    def _solve_relaxation(self, stabilization: Stabilization) -> None:
        run, master, recession = self._run, self._master, RecessionTest(self._run, self._solve_recession)
        x, proposal = stabilization.center, None
        lower, last_serious_step = -math.inf, 0
        while True:
            # Solve the subproblems at the trial decision, add their cuts, and move the center if it fared well enough.
            trial = self._oracle.cut_at(x, proposal)
            is_serious = stabilization.update(x, trial.cost, -math.inf if proposal is None else proposal.value)
            if is_serious:
                last_serious_step = run.iterations
            if run.converged:
                run.end_iteration()
            if recession.finds_descent(stabilization):
                end_as_unbounded(run, master, self._sweep, self._exact, stabilization.center, "")

            # Solve the master for the next trial decision and a lower bound.
            width = run.allowed_width(stabilization.value, stabilization.center)
            proposal, bound = stabilization.propose(width, _bound_is_due(run))
            x, lower = proposal.x, max(lower, bound)
            run.bound(lower)

            # Drop idle cuts, unless branching will need to know the cost far from the relaxed optimum too.
            master.age_cuts()
            if not self._has_integers:
                master.drop_cuts(self._idle, before=last_serious_step)

            run.end_iteration()
            has_stalled = not (trial.gave_new_cuts or is_serious) or stabilization.has_diverged
            if stabilization.value - lower <= width or has_stalled:
                return

    def _solve_recession(self, inner: Run) -> None:
        with contextlib.suppress(Finished):
            LShapedSearch(inner, idle=self._idle, stabilizer=NoStabilization).solve()


def _bound_is_due(run: Run) -> bool:
    """A lower bound is expensive, so it is due in iterations 1, 2, 4 and so on, then at intervals, and in the last."""
    count = run.iterations + 1
    return count.bit_count() == 1 or count % _BOUND_INTERVAL == 0 or run.on_last_iteration


def _recourse_floor(program: Program) -> float:
    """A lower bound on any group's share of the recourse cost. It is needed only for the integers of a first stage."""
    if not program.first_stage.integer.any():
        return -math.inf
    floor = min(float(stage_floors(program)[1]), 0.0)
    return floor if floor == 0 or program.process.normalized else -math.inf


def solve_by_cuts(run: Run, recourse: RecourseSolver | None = None, groups: int | None = None) -> None:
    """Run the L-shaped method with its usual options, as a step of another method."""
    with contextlib.suppress(Finished):
        LShapedSearch(run, groups=groups, recourse=recourse).solve()


def pilot_decision(run: Run, recourse: RecourseSolver | None = None) -> Floats | None:
    """The best decision for a sample of the scenarios, which saves most passes over them if they are very many."""
    program = run.program
    if not (count := pilot_scenarios(program)):
        return None
    outcomes = program.distribution.draw(count, "iid", stream(0, Purpose.SOLVE))
    sample = replace(program, process=StagewiseIndependent.listing(outcomes))
    inner = run.nested(sample, tol=max(run.tol / _PILOT_TIGHTER, _PILOT_LEAST_TOL))
    solve_by_cuts(inner, recourse, groups=pilot_groups(sample))
    return inner.x
