"""The decisions that stochastic decomposition still takes to be feasible."""

import numpy as np

from stochcore._problem.magnitudes import typical
from stochcore._recourse.recourse_solver import RecourseSolver
from stochcore._solvers.proximal import ProximalMaster
from stochcore._threads import check_deadline
from stochcore._types import Floats
from stochcore.kernels._stage_solver import INFEASIBLE
from stochcore.methods._run import Run

# More cuts in one search for a feasible decision solve harder cases, and put off the diagnosis of an infeasible one.
_MOST_CUTS, _MORE_CUTS_A_COLUMN = 200, 10
_FLAT = 1e-9  # a cut whose slopes are all below this cannot be met by any move

# The master meets its rows only to a share of the step length that it is told to expect.
_STEP_PARTS = 100  # that length is one part in so many of the decision's typical size
_TINY_MISS = 1e-6  # a cut that is missed by less than this share of it would go unnoticed
_STEP_FOR_TINY_MISS = 1e3  # so the length is then this many times the miss


class NoDecisionFound(Exception):
    """The outcomes that this holds are infeasible or unbounded for every decision, or seem to be."""


class FeasibleSet:
    """The first stage with the feasibility cuts found so far. They hold for the true problem."""

    def __init__(self, run: Run, recourse: RecourseSolver) -> None:
        self.master = ProximalMaster(run.program.first_stage)
        self.rows = np.empty((0, run.program.first_stage.columns + 1))  # each cut's upper side, and its slope
        self.recourse, self.deadline = recourse, run.deadline

    def add(self, rows: Floats) -> None:
        self.master.add_rows(rows[:, 1:], np.full(len(rows), -np.inf), rows[:, 0])
        self.rows = np.vstack([self.rows, rows])

    def nearest_meeting(self, x: Floats, outcomes: Floats) -> tuple[Floats, Floats, Floats]:
        """The nearest decision to x that meets the outcomes, and their values and duals there."""
        point = x
        for _ in range(_MOST_CUTS + _MORE_CUTS_A_COLUMN * len(x)):
            check_deadline(self.deadline)
            solved = self.recourse.solve_here(point, outcomes)
            if not solved.statuses.any():
                return point, solved.values, solved.duals[solved.choice]
            worst = int(np.where(solved.statuses == INFEASIBLE, solved.values, -np.inf).argmax())
            if solved.statuses[worst] != INFEASIBLE:
                break
            margins, slopes = self.recourse.single_cuts(solved, np.array([worst]), outcomes)
            self.add(np.column_stack([slopes @ point - margins, slopes]))
            if np.abs(slopes).max(initial=0) <= _FLAT:
                break
            step, miss = typical(x) / _STEP_PARTS, float(margins[0] / np.linalg.norm(slopes))
            if 0 < miss < _TINY_MISS * step:
                nearest = self.master.project(point, _STEP_FOR_TINY_MISS * miss)
            else:
                nearest = self.master.project(x, step)
            if nearest is None:
                break
            point = nearest
        raise NoDecisionFound(outcomes)


def feasible_set_of(run: Run) -> FeasibleSet:
    """The first stage with no cuts yet, and a recourse solver of its own that reports the duals of all rows."""
    stage = run.program.stage(1)
    return FeasibleSet(run, RecourseSolver(stage, run.program.process, 1, reported=np.arange(stage.lp.rows)))
