"""What a careful user would write with other open solvers."""

import time
from pathlib import Path

import highspy
import numpy as np

import stochcore as sc
from stochcore._problem.extensive import extensive_form
from stochcore._problem.linear import Kind, LinearProgram


def highs_model(lp: LinearProgram) -> highspy.Highs:
    """A model with HiGHS's default options."""
    highs, matrix = highspy.Highs(), lp.matrix
    highs.silent()
    highs.addCols(lp.columns, lp.cost, lp.column_lower, lp.column_upper, 0, np.zeros(lp.columns, np.int32), [], [])
    starts, indices = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32)
    highs.addRows(lp.rows, lp.row_lower, lp.row_upper, matrix.nnz, starts, indices, matrix.data)
    highs.changeObjectiveOffset(lp.offset)
    if len(whole := np.flatnonzero(lp.integer)):
        highs.changeColsIntegrality(len(whole), whole.astype(np.int32), np.ones(len(whole), np.uint8))
    return highs


class WarmLoop:
    """One HiGHS model, presolve off, and `changeRowsBounds` and `run` for each scenario.

    The scenarios are drawn and their bounds worked out beforehand, so only the loop is timed.
    """

    def __init__(self, problem: sc.Problem, x: np.ndarray, samples: int) -> None:
        self.sample = problem.sample(samples)
        program = self.sample._program
        stage = program.stage(1)
        assert len(stage.terms.of_kind(Kind.ROW_LOWER, Kind.ROW_UPPER)) == len(stage.terms)
        self._rows = np.unique(stage.terms.row).astype(np.int32)
        programs = [stage.at(x, outcome) for outcome in program.process.outcomes(0, samples)[0]]
        self._bounds = [(lp.row_lower[self._rows], lp.row_upper[self._rows]) for lp in programs]
        self._highs = highs_model(programs[0])
        self._highs.setOptionValue("presolve", "off")
        self._highs.run()

    def __call__(self) -> list[float]:
        highs, rows, values = self._highs, self._rows, []
        for lower, upper in self._bounds:
            highs.changeRowsBounds(len(rows), rows, lower, upper)
            highs.run()
            values.append(highs.getObjectiveValue())
        return values


def highs_extensive(problem: sc.Problem, limit: float) -> tuple[float, float | None]:
    """The seconds that `run` takes on the extensive form, and the optimum, or None at the time limit."""
    highs = highs_model(extensive_form(problem._program))
    highs.setOptionValue("time_limit", float(limit))
    started = time.perf_counter()
    highs.run()
    solved = highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return time.perf_counter() - started, highs.getObjectiveValue() if solved else None


def scip_benders(listing: Path, limit: float, gap: float = 1e-6, benders: bool = True) -> tuple[float, float | None]:
    """The same for SCIP, by default with its Benders decomposition, from a .smps list and with reading included."""
    import pyscipopt

    model = pyscipopt.Model()
    model.hideOutput()
    model.setParams({"reading/storeader/usebenders": benders, "limits/time": limit, "limits/gap": gap})
    started = time.perf_counter()
    model.readProblem(str(listing))
    model.optimize()
    return time.perf_counter() - started, model.getObjVal() if model.getStatus() in ("optimal", "gaplimit") else None
