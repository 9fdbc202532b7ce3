"""Solving the extensive form with HiGHS."""

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from stochcore._problem.extensive import extensive_obstacle
from stochcore._problem.program import Program
from stochcore._problem.requirements import BUILT_IN, Requirements
from stochcore._problem.scaling import cost_unit
from stochcore._recourse.engine import Engine
from stochcore._recourse.sweep import Sweep
from stochcore._solvers.highs import Solver
from stochcore._threads import check_deadline
from stochcore._types import Floats
from stochcore.methods._big import written_out
from stochcore.methods._diagnosis import declare_infeasible
from stochcore.methods._method import Method
from stochcore.methods._run import Finished, Run
from stochcore.risk import ExcessProbability


@dataclass(frozen=True, kw_only=True)
class Extensive(Method):
    """The whole scenario tree as one program, solved by HiGHS. Any number of stages, with or without integers."""

    name = "extensive"
    _needs = Requirements(finite=True, risk=BUILT_IN, limits=True)

    def _obstacle(self, program: Program) -> str | None:
        return extensive_obstacle(program, self._needs)

    def _solve(self, run: Run) -> None:
        lp = written_out(run, mean_cost).extensive_form()
        check_deadline(run.deadline)
        # HiGHS's tolerances are absolute, and would swallow costs that small probabilities have shrunk.
        unit = cost_unit(lp.cost)
        solver = Solver(replace(lp, cost=lp.cost / unit, offset=lp.offset / unit), tolerance=1e-8, presolve=True)
        solver.set_gap(0.99 * run.tol, (run.round_off(0.0, None) if run.atol is None else run.atol) / unit)
        run.counters.append(lambda: {"highs": 1, "highs_pivots": solver.pivots})

        def collect() -> None:
            if (incumbent := solver.incumbent) is not None:
                run.offer(_first_stage(run.program, incumbent[1]), incumbent[0] * unit)
            run.bound(solver.bound * unit)
            if run.tick:
                run.tick()

        try:
            solution = solver.solve(run.deadline, collect)
        except BaseException:
            collect()
            raise
        if solution.status == "infeasible":
            declare_infeasible(run)
        elif solution.status == "unbounded":
            run.declare("unbounded", "")
        else:
            run.lower, run.upper = -np.inf, np.inf
            x, separable = _first_stage(run.program, solution.x), run.program.stages == 2 and not run.program.limits
            if separable and isinstance(run.program.objective, ExcessProbability):  # a big-M magnifies round-off
                value_exactly(run, run.program, x)
            else:
                run.offer(x, solution.objective * unit)
            run.bound(solution.bound * unit)
            if lp.integer.any() and separable and run.upper - run.lower > run.round_off(run.upper, x):
                value_exactly(run, run.program, x)
            run.end_iteration()


def mean_cost(run: Run) -> float:
    """For the big-M of an excess probability, the mean cost of a fair decision. A run may end here, with no optimum."""
    inner = run.nested(replace(run.program, risk=()), tol=0.05)
    with contextlib.suppress(Finished):
        Extensive()._solve(inner)
    if inner.status in ("infeasible", "unbounded"):
        run.declare(inner.status, inner.message)
        raise Finished
    return inner.upper


def _first_stage(program: Program, solution: Floats) -> Floats:
    return program.first_stage.snapped(solution[program.columns_of(0)])


def value_exactly(run: Run, program: Program, decision: Floats) -> None:
    """A run that stops at a gap may not have the best recourse, or the best threshold of CVaR, for its own decision."""
    x, engine = decision[: program.first_stage.columns], Engine(program.stage(1), program.process, run.threads)
    run.counters.append(lambda: engine.counters)
    run.offer(decision, Sweep(engine, program.process, repeated=False).objective(program, x, run.deadline, run.tick))
