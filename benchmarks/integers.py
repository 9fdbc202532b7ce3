"""Integers, and decomposition by scenario."""

import contextlib
import io
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

import stochcore as sc
from benchmarks.common import DATA, medians, print_row, timed
from benchmarks.peers import highs_extensive, scip_benders

PEER_LIMIT = 90.0
ITERATIONS = 3


def sslp() -> None:
    """To a gap of 1e-4, with each peer capped at 90 s. The peers solve the extensive form, unless it says otherwise."""
    print_row("problem", "stochcore", "HiGHS", "SCIP", "SCIP, Benders", "ratio to the best", header=True)
    for name in ("sslp_5_25_50", "sslp_10_50_100"):
        problem = sc.read(DATA / "siplib" / name)
        result = sc.solve(problem)
        assert result.status == "optimal"
        (ours,) = medians(lambda name=name: sc.solve(sc.read(DATA / "siplib" / name)), rounds=3)
        with tempfile.TemporaryDirectory() as folder:
            sc.write(problem, Path(folder) / name)
            scip = [
                scip_benders(Path(folder) / f"{name}.smps", PEER_LIMIT, gap=1e-4, benders=flag)
                for flag in (False, True)
            ]
        peers = [highs_extensive(problem, PEER_LIMIT), *scip]
        wrong = [value is not None and abs(value / result.objective - 1) > 2e-4 for _, value in peers]
        cells = [
            f"{'over ' * (value is None)}{seconds:.1f} s" + (f", with the wrong value {value:.2f}" if off else "")
            for (seconds, value), off in zip(peers, wrong, strict=True)
        ]
        seconds, value = min(peers, key=lambda peer: peer[0])
        print_row(name, f"{ours:.2f} s", *cells, f"{'over ' * (value is None)}{seconds / ours:.0f}x")


def _mpi_sppy(problem: sc.Problem, penalty: float) -> float:
    """The seconds for the first solves and the iterations, without building the models. It gives no decision."""
    import pyomo.environ as pyo

    with contextlib.redirect_stdout(io.StringIO()):
        from mpisppy.opt.ph import PH
        from mpisppy.utils import sputils
    program, count = problem._program, problem._program.first_stage.columns

    def scenario(name: str) -> pyo.ConcreteModel:
        lp, model = program.along(program.process.outcomes(int(name[1:]), int(name[1:]) + 1)[0][0]), pyo.ConcreteModel()
        model.x = pyo.Var(range(lp.columns), bounds=lambda _, j: (lp.column_lower[j], min(lp.column_upper[j], 1e4)))
        model.rows = pyo.ConstraintList()
        for i, span in enumerate(map(slice, lp.matrix.indptr, lp.matrix.indptr[1:])):
            body = pyo.quicksum(
                a * model.x[j] for j, a in zip(lp.matrix.indices[span], lp.matrix.data[span], strict=True)
            )
            model.rows.add((lp.row_lower[i], body, lp.row_upper[i]))
        model.cost = pyo.Objective(expr=pyo.quicksum(lp.cost[j] * model.x[j] for j in np.flatnonzero(lp.cost)))
        sputils.attach_root_node(model, 0, [model.x[j] for j in range(count)])
        model._mpisppy_probability = 1 / problem.scenarios
        return model

    options = {"solver_name": "highs", "PHIterLimit": ITERATIONS, "defaultPHrho": penalty, "convthresh": 0}
    options |= dict.fromkeys(("verbose", "display_progress", "display_timing"), False)
    options |= {"iter0_solver_options": {}, "iterk_solver_options": {}, "linearize_proximal_terms": True}
    with contextlib.redirect_stdout(io.StringIO()):
        method = PH(options, [f"s{k}" for k in range(problem.scenarios)], scenario)
        started = time.perf_counter()
        method.ph_main()
    return time.perf_counter() - started


def hedging() -> None:
    """`ph` on 200 scenarios of ssn, at one penalty and on one thread.

    Ours includes its bounds and decisions. The peer has its proximal terms linearized, and building its models is not
    counted.
    """
    problem, penalty = sc.read(DATA / "lsw" / "ssn").sample(200), 0.02
    ours = timed(partial(sc.solve, problem, sc.methods.PH(penalty=penalty), iterations=ITERATIONS, threads=1))
    peer = _mpi_sppy(problem, penalty)
    print_row("iterations", "stochcore", "mpi-sppy on HiGHS", "ratio", header=True)
    print_row(ITERATIONS, f"{ours:.1f} s", f"{peer:.0f} s", f"{peer / ours:.0f}x")


RUNS = {run.__name__: run for run in (sslp, hedging)}
