"""Why a problem is infeasible."""

from dataclasses import replace

import numpy as np

from stochcore._problem.linear import Kind
from stochcore._problem.program import Program
from stochcore._recourse.engine import Engine
from stochcore._recourse.sweep import Sweep
from stochcore._solvers.highs import Solver
from stochcore.methods._run import Run

_MOST_INTEGER_SCENARIOS = 200  # each costs a MIP


def declare_infeasible(run: Run) -> None:
    """Set the status, and then look for the cause: the first stage, one scenario, or a conflict between them."""
    run.declare("infeasible", "no decision meets every scenario")
    program = run.program
    free = program.core.without_costs()
    program = replace(program, core=free, terms=program.terms[program.terms.kind != Kind.COST])
    if Solver(program.first_stage).solve(run.deadline).status == "infeasible":
        run.message = "the first stage's own constraints cannot be met"
        return
    if program.limits:
        run.message = "no decision meets the limits on risk together with the other constraints"
        return
    culprit = _culprit(run, replace(program, core=free.relaxed()))
    if culprit is None and free.integer.any():
        if program.scenarios > _MOST_INTEGER_SCENARIOS:
            return
        culprit = _culprit(run, program)
    if culprit is None:
        run.message = "each scenario can be met by itself, but no decision meets them all"
    else:
        run.message = f"{program.describe_scenario(culprit)} cannot be met, whatever the decision"


def _culprit(run: Run, program: Program) -> int | None:
    engine = Engine(program.clairvoyant(), program.process, run.threads)
    found = Sweep(engine, program.process, repeated=False).cuts(np.empty(0), run.deadline, run.tick).feasibility
    return None if found is None else int(found.scenarios[0])
