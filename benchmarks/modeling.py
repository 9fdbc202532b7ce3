"""Stating and embedding problems."""

import os
import subprocess
import sys
import tempfile
import tracemalloc
from functools import partial

import numpy as np
from scipy import sparse

import stochcore as sc
from benchmarks.common import available, medians, print_row, problem_and_decision
from benchmarks.peers import WarmLoop


def _data(rows: int) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
    """Twice as many columns as rows, and five entries in each row."""
    rng = np.random.default_rng(0)
    columns = (rng.integers(2 * rows, size=(rows, 1)) + np.arange(5) * 7) % (2 * rows)
    matrix = sparse.csr_array((rng.uniform(1, 2, 5 * rows), columns.ravel(), 5 * np.arange(rows + 1)), (rows, 2 * rows))
    return matrix, rng.random(2 * rows), rng.random(rows)


def _stated(matrix: sparse.csr_array, cost: np.ndarray, need: np.ndarray, law: sc.Discrete, loop: bool = False) -> None:
    model = sc.Model()
    x, stage = model.stage().var("x"), model.stage()
    y, scale = stage.var("y", len(cost), ub=10), stage.random("scale", law)
    if loop:
        for columns, values, side in zip(matrix.indices.reshape(-1, 5), matrix.data.reshape(-1, 5), need, strict=True):
            stage.subject_to((values * y[columns]).sum() + x >= side * scale)
    else:
        stage.subject_to(matrix @ y + x >= need * scale)
    stage.objective = cost @ y
    assert model.build()._program.core.matrix.nnz == matrix.nnz + len(need)


def _in_pyomo(matrix: sparse.csr_array, cost: np.ndarray, need: np.ndarray) -> None:
    """One scenario, from Python lists and with `quicksum`. Turning the model into a matrix is not counted."""
    import pyomo.environ as pyo

    columns, values, sides = matrix.indices.reshape(-1, 5).tolist(), matrix.data.reshape(-1, 5).tolist(), need.tolist()
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(bounds=(0, None)), pyo.Var(range(len(cost)), bounds=(0, 10))
    x, y = model.x, list(model.y.values())

    def row(_: object, i: int) -> object:
        return pyo.quicksum(a * y[j] for a, j in zip(values[i], columns[i], strict=True)) + x >= sides[i]

    model.rows = pyo.Constraint(range(len(need)), rule=row)
    model.cost = pyo.Objective(expr=pyo.quicksum(c * v for c, v in zip(cost.tolist(), y, strict=True)))


def build() -> None:
    """A stage with five entries a row, a link to the first stage and a random right-hand side, up to `build()`.

    Memory is its peak. Pyomo builds one scenario from Python lists with `quicksum`; turning that into a matrix is not
    counted.
    """
    few, many, large = sc.Discrete([1, 2]), sc.Discrete(np.arange(10**6)), _data(50_000)
    ours, with_many, peer = medians(*(partial(_stated, *large, law) for law in (few, many)), partial(_in_pyomo, *large))
    short, long = medians(*(partial(_stated, *_data(rows), few, loop=True) for rows in (5000, 50_000)), rounds=3)
    peaks = []
    for law in (few, many):
        tracemalloc.start()
        _stated(*large, law)
        peaks.append(f"{tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB")
        tracemalloc.stop()
    print_row("task", "time", "beside", "ratio", header=True)
    print_row(
        "100,000 variables, 50,000 rows", f"{ours:.3f} s, {peaks[0]}", f"Pyomo, {peer:.2f} s", f"{peer / ours:.0f}x"
    )
    print_row(
        "the same with 1,000,000 scenarios", f"{with_many:.3f} s, {peaks[1]}", "2 scenarios", f"{with_many / ours:.2f}"
    )
    print_row("the same, one row at a time", f"{long:.1f} s", f"a tenth the size, {short:.2f} s", f"{long / short:.1f}")


def oracle() -> None:
    """A call of `Recourse` on 1,000 scenarios and one thread, with every column of a good decision moved by a share."""
    print_row("problem", "move", "a call", "HiGHS loop", "ratio", header=True)
    for name in available(("ssn", "network")):
        (problem, x), rng = problem_and_decision(name), np.random.default_rng(0)
        loop = WarmLoop(problem, x, 1000)
        for move in (0.001, 0.01, 0.05):
            recourse = sc.Recourse(loop.sample, threads=1)
            assert np.isclose(recourse(x)[0], np.mean(loop()))
            points = iter(x * rng.uniform(1 - move, 1 + move, (7, len(x))))
            ours, peer = medians(lambda r=recourse, p=points: r(next(p)), loop, rounds=7)
            print_row(name, f"{100 * move:g}%", f"{1e3 * ours:.0f} ms", f"{1e3 * peer:,.0f} ms", f"{peer / ours:.0f}x")


def imports() -> None:
    """Importing from cached bytecode. Names load on first use, so the last row is the whole cost."""

    def seconds(statement: str) -> float:
        program = f"from time import perf_counter as now; t = now(); {statement}; print(now() - t)"
        environment = {**os.environ, "PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": cache}
        return float(
            subprocess.run([sys.executable, "-c", program], capture_output=True, check=True, env=environment).stdout
        )

    statements = ("import numpy, scipy.sparse, highspy", "import stochcore", "from stochcore import *")
    with tempfile.TemporaryDirectory() as cache:
        times = np.median([[seconds(statement) for statement in statements] for _ in range(22)][1:], axis=0)
    print_row("statement", "time", "ratio", header=True)
    for statement, time in zip(statements, times, strict=True):
        print_row(f"`{statement}`", f"{time:.3f} s", f"{time / times[0]:.2f}")


RUNS = {run.__name__: run for run in (build, oracle, imports)}
