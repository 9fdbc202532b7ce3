"""Master problems."""

import contextlib
from collections.abc import Callable, Sequence
from functools import partial
from unittest import mock

import numpy as np

import stochcore as sc
from benchmarks.common import DATA, medians, print_row
from stochcore._solvers import proximal, quadratic
from stochcore.methods._lshaped import dense

# Each switch replaces some attributes, so that a solver is passed over and the next in line takes its work.
NO_DESCENT = [(dense, "_MOST_COLUMNS", 0)]
NO_PROXIMAL = [(proximal, "proximal_step", lambda *_: None)]
NO_DAQP = [(module, "solve_active_set", lambda *_: None) for module in (proximal, quadratic)]


def _switched(switches: list, work: Callable[[], object]) -> None:
    with contextlib.ExitStack() as stack:
        for switch in switches:
            stack.enter_context(mock.patch.object(*switch))
        work()


def _compare(task: str, work: Callable[[], object], alternatives: dict[str, list], usual: Sequence = ()) -> None:
    """Print a row for each solver, with the time under the `usual` switches and with that solver off as well."""
    contenders = [partial(_switched, [*usual, *switches], work) for switches in ([], *alternatives.values())]
    with_it, *others = medians(*contenders, rounds=3)
    for name, without in zip(alternatives, others, strict=True):
        print_row(task, name, f"{with_it:.3f} s", f"{without:.3f} s", f"{without / with_it:.1f}x")


def _by_cuts(problem: sc.Problem) -> None:
    assert sc.solve(problem, "lshaped", threads=1).status == "optimal"


def _by_sd(problem: sc.Problem, iterations: int) -> None:
    method = sc.methods.SD(least_iterations=iterations + 1)
    sc.solve(problem, method, threads=1, callback=lambda done: done.iteration == iterations)


def masters() -> None:
    """What each solver of masters and quadratic programs saves, on one thread.

    Without `descent.c`, the masters of `lshaped` go to HiGHS, with the number of cut groups that suits HiGHS. Those of
    `sd` go to the first of `proximal.c`, DAQP and PIQP that can solve them; it is stopped before it evaluates bounds.
    On ieee30_ed, `proximal.c` solves none of them. Portfolios go to DAQP, or else PIQP.
    """
    print_row("task", "solver", "time with it", "time without", "ratio", header=True)
    problems = {name: sc.read(DATA / "lsw" / name) for name in ("20term", "ssn", "storm")}
    for name, problem in problems.items():
        work = partial(_by_cuts, problem.sample(500, seed=1))
        _compare(f"`lshaped`, 500 scenarios of {name}", work, {"`descent.c`": NO_DESCENT})
    for name, problem in problems.items():
        work = partial(_by_sd, problem, 600)
        _compare(f"`sd`, 600 iterations on {name}", work, {"`proximal.c`": NO_PROXIMAL, "DAQP": NO_DAQP})
    work = partial(_by_sd, sc.read(DATA / "sd" / "ieee30_ed"), 100)
    _compare("`sd`, 100 iterations on ieee30_ed", work, {"DAQP": NO_DAQP})
    for name, problem in problems.items():
        work = partial(_by_sd, problem, 100)
        _compare(f"`sd` without `proximal.c`, 100 iterations on {name}", work, {"DAQP": NO_DAQP}, usual=NO_PROXIMAL)
    returns = np.random.default_rng(0).normal(0.002, 0.03, (500, 50))
    work = partial(sc.portfolio.frontier, returns, model="variance")
    _compare("a mean-variance frontier of 50 assets", work, {"DAQP": NO_DAQP})


RUNS = {run.__name__: run for run in (masters,)}
