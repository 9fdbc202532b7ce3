"""How often the intervals hold."""

import math
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path

import numpy as np
from scipy import optimize, stats

import stochcore as sc
from benchmarks.common import DATA, print_row
from tests.support.rare import MULTISTAGE, TWO_STAGE

SEEDS = range(int(os.environ.get("STOCHCORE_SEEDS", "400")))
PATHS = {"apl1p": "sd/apl1p", "pgp2": "sd/pgp2", "cep": "sd/cep", "gbd": "lsw/gbd", "newsvendor": None}
METHODS = ("saa", "sd", "sampled-benders")

# Order at 1, and sell at 3 up to a demand whose logarithm is normal with mean 3 and variance 0.25.
NEWSVENDOR = {
    "cor": "NAME N\nROWS\n N C\n L S\n L D\nCOLUMNS\n X C 1 S -1\n Y C -3 S 1\n Y D 1\nENDATA\n",
    "tim": "TIME N\nPERIODS\n X C ONE\n Y S TWO\nENDATA\n",
    "sto": "STOCH N\nINDEP LOGNORM\n RHS D 3 0.25\nENDATA\n",
}


def newsvendor_cost(order: float) -> float:
    z = (math.log(order) - 3) / 0.5
    return order - 3 * (math.exp(3.125) * stats.norm.cdf(z - 0.5) + order * stats.norm.sf(z))


@cache
def problem_and_optimum(name: str) -> tuple[sc.Problem, float]:
    if PATHS[name]:
        problem = sc.read(DATA / PATHS[name])
        return problem, sc.solve(problem, "lshaped", tol=1e-10).objective
    with tempfile.TemporaryDirectory() as folder:
        for suffix, text in NEWSVENDOR.items():
            Path(folder, f"n.{suffix}").write_text(text)
        return sc.read(folder), newsvendor_cost(math.exp(3 + 0.5 * stats.norm.ppf(2 / 3)))


@cache
def true_value(name: str, x: tuple[float, ...]) -> float:
    return sc.evaluate(problem_and_optimum(name)[0], x, threads=1).mean if PATHS[name] else newsvendor_cost(x[0])


def holds(method: str, name: str, seed: int) -> bool:
    problem, optimum = problem_and_optimum(name)
    result = sc.solve(problem, method, seed=seed, threads=1)
    return result.lower <= optimum and true_value(name, tuple(result.x)) <= result.upper and result.gap < math.inf


def coverage() -> None:
    """The share of default runs whose 95% interval holds both the optimum and the decision's true value.

    The seeds are 0 to 399. The newsvendor has a lognormal demand and a closed form.
    """
    print_row("method", *PATHS, "all", header=True)
    with ProcessPoolExecutor() as pool:
        for method in METHODS:
            count = len(SEEDS)
            shares = [
                np.mean(list(pool.map(holds, [method] * count, [name] * count, SEEDS, chunksize=5))) for name in PATHS
            ]
            print_row(method, *(f"{100 * share:.1f}%" for share in (*shares, np.mean(shares))))


def rare_run(name: str, method: str, seed: int) -> tuple[bool, bool, int]:
    """Whether the interval holds, whether it has closed, and how many LPs that took."""
    problem, optimum, value_of = (TWO_STAGE | MULTISTAGE)[name]()
    result = sc.solve(problem, method, seed=seed, threads=1)
    value, slack = value_of(result.x) if value_of else optimum, 1e-9 * optimum
    solved = sum(result.counters.get(path, 0) for path in ("bunched", "resolved", "highs"))
    return result.lower - slack <= optimum and value <= result.upper + slack, result.status == "optimal", solved


def rare() -> None:
    """Default runs on ten problems with rare or lumpy costs, from `tests/support/rare.py`, with the seeds 0 to 99.

    Rare outcomes carry 10% to 60% of each optimum, which is known by a closed form or by dynamic programming. A 95%
    interval holds if it has the optimum and, with two stages, the decision's true value. It closes at a gap of 1%.
    """
    print_row("problem", "method", "holds", "closes", "median LPs", header=True)
    seeds = SEEDS[:100]
    with ProcessPoolExecutor() as pool:
        for name in TWO_STAGE | MULTISTAGE:
            method = "saa" if name in TWO_STAGE else "sddp"
            held, closed, solved = np.array(list(pool.map(partial(rare_run, name, method), seeds))).T
            print_row(name, method, f"{held.mean():.0%}", f"{closed.mean():.0%}", f"{np.median(solved):,.0f}")


def chapter_bounds(name: str, cuts: int, seed: int) -> list[list[float]]:
    """One replication of Dantzig and Infanger's test: sampled cuts at the trial decisions of an exact solve.

    Gives the conservative and the worst-case bound, with the true sigma and then with an estimate.
    """
    problem, trials, sigma = exact_path(name, cuts)
    first, rows, sides, estimate = problem._program.first_stage, [], [], 0.0
    for k, x in enumerate(trials):
        oracle = sc.Recourse(problem.sample(100, seed=seed * cuts + k), threads=1)
        value, slope = oracle(x)
        rows.append(np.append(slope, -1))
        sides.append(slope @ x - value)
        estimate = oracle.costs(x).std(ddof=1) if k == cuts - 3 else estimate
    master = solve_master(first, rows, sides)
    multipliers = -master.ineqlin.marginals[:cuts]
    margins = (sc.bounds.conservative_margin, sc.bounds.worst_case_margin)
    return [[master.fun - margin(multipliers, sigma=s, samples=100) for margin in margins] for s in (sigma, estimate)]


def solve_master(first, rows: list, sides: list) -> optimize.OptimizeResult:
    own = np.pad(first.matrix.toarray(), ((0, 0), (0, 1)))
    matrix, limits = np.vstack([rows, own, -own]), np.concatenate([sides, first.row_upper, -first.row_lower])
    bounds = [*zip(first.column_lower, np.minimum(first.column_upper, 1e6), strict=True), (None, None)]
    return optimize.linprog(np.append(first.cost, 1), matrix[limits < np.inf], limits[limits < np.inf], bounds=bounds)


@cache
def exact_path(name: str, cuts: int) -> tuple[sc.Problem, list[np.ndarray], float]:
    """The last trial decisions of the plain single-cut method, and the cost's deviation at the optimum."""
    problem, optimum = problem_and_optimum(name)
    oracle, first = sc.Recourse(problem, threads=1), problem._program.first_stage
    rows, sides, trials = [np.append(np.zeros(first.columns), -1)], [0.0], []
    while not trials or first.value(trials[-1]) + oracle(trials[-1])[0] > optimum * (1 + 1e-8):
        trials.append(solve_master(first, rows, sides).x[:-1])
        value, slope = oracle(trials[-1])
        rows.append(np.append(slope, -1))
        sides.append(slope @ trials[-1] - value)
    costs, weights = oracle.costs(trials[-1]), problem._program.process.outcomes(0, problem.scenarios)[1]
    return (
        problem,
        (trials + trials[-1:] * cuts)[max(len(trials) - cuts, 0) :][:cuts],
        math.sqrt(np.cov(costs, aweights=weights, ddof=0)),
    )


def chapter() -> None:
    """The experiment behind Tables 2.3 and 2.4 of Dantzig and Infanger (2011), with 400 seeds.

    Cuts of 100 scenarios are made at the trial decisions of an exact solve. The table has each one-sided 95% bound's
    mean distance from the optimum, and its coverage. They report 91% to 98% on these problems.
    """
    print_row("problem", "sigma", "conservative", "coverage", "worst case", "coverage", header=True)
    with ProcessPoolExecutor() as pool:
        for name, cuts in (("apl1p", 20), ("pgp2", 20), ("cep", 6)):
            count, optimum = len(SEEDS), problem_and_optimum(name)[1]
            bounds = np.array(list(pool.map(chapter_bounds, [name] * count, [cuts] * count, SEEDS, chunksize=5)))
            for k, label in enumerate((f"true, {exact_path(name, cuts)[2]:,.1f}", "estimated")):
                cells = [
                    (f"{100 * (b.mean() / optimum - 1):.2f}%", f"{100 * (b <= optimum).mean():.0f}%")
                    for b in bounds[:, k].T
                ]
                print_row(name, label, *cells[0], *cells[1])


RUNS = {run.__name__: run for run in (coverage, rare, chapter)}
