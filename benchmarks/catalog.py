"""Across the catalog of public problems."""

import contextlib
import json
import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np

import stochcore as sc
from benchmarks.common import DATA, medians, print_row, timed
from benchmarks.peers import WarmLoop, highs_extensive
from stochcore._problem.extensive import extensive_size
from stochcore.methods._choice import METHODS

SAMPLING = ("saa", "sd", "sampled-benders")


def _problems() -> Iterator[tuple[str, dict, sc.Problem]]:
    for name, row in json.loads((DATA / "catalog.json").read_text()).items():
        try:
            with warnings.catch_warnings(action="ignore"):
                problem = sc.read(DATA / name, probabilities=row.get("probabilities", "normalize"))
        except sc.FormatError:  # the catalog has faulty files too, which the tests look at
            continue
        yield name.split("/")[1], row, problem


def _seconds(problem: sc.Problem, method: str, **options: float) -> float:
    """The time to close the gap: the best of three, if it is short."""
    times: list[float] = []
    with contextlib.suppress(sc.NotApplicableError):
        while len(times) < 3 and sum(times) < 0.5:
            result = sc.solve(problem, method, **options)
            if result.status != "optimal" or result.scope != "problem":
                break
            times.append(result.seconds)
    return min(times, default=np.inf)


def choice() -> None:
    """`auto` beside every other method, on the time to close the gap of a default run.

    Where that is still open after 30 s, the aim is the gap that it has by then, and the name has a star. Methods that
    sample are rivals only where `auto` samples. A problem is listed if a rival is 1.5 times as fast.
    """
    print_row("problem", "auto", "time", "the best", "time", "ratio", header=True)
    ratios, left_out = [], []
    for name, row, problem in _problems():
        result = sc.solve(problem, time_limit=30)
        samples = result.confidence < 1 or result.method == "sddp"
        if result.status == "optimal":
            ours = _seconds(problem, "auto") if result.seconds < 0.5 else result.seconds
            tol = 1e-2 if samples else 1e-4 if row["integer"] else 1e-6
        elif result.status in ("infeasible", "unbounded"):
            continue
        elif result.gap < np.inf:
            name, tol = f"{name}*", result.gap
            ours = min(step.seconds for step in (*result.history, result) if step.gap <= tol)
        else:
            left_out.append(name)
            continue
        rivals = [each for each in METHODS if each != result.method and (samples or each not in SAMPLING)]
        limit = ours / 1.5 if ours > 1 else ours
        seconds, best = min((_seconds(problem, each, tol=tol, time_limit=limit), each) for each in rivals)
        ratios.append(max(ours / seconds, 1))
        if ratios[-1] >= 1.5:
            print_row(name, result.method, f"{ours:.3g} s", best, f"{seconds:.3g} s", f"{ratios[-1]:.1f}x")
    print_row(f"{sum(ratio <= 2 for ratio in ratios)} of {len(ratios)} are within 2x", *[""] * 5)
    if left_out:
        print_row(f"no finite gap to compare on {', '.join(left_out)}", *[""] * 5)


def compiled() -> None:
    """A new `Recourse`, set-up included, beside the warm HiGHS loop, for 500 draws at a good decision on one thread.

    It takes every two-stage problem with continuous recourse whose draws that decision can meet. These are the five
    lowest ratios, the median and the highest. The loop's own set-up and first solve are not counted, so with a single
    scenario all that shows is our set-up.
    """
    found = []
    for name, row, problem in _problems():
        if problem.stages != 2 or problem._program.integer_recourse or problem.limits or "probabilities" in row:
            continue
        if (x := sc.solve(problem.sample(20), time_limit=3).x) is None:
            continue
        loop = WarmLoop(problem, x, 500)
        run = partial(lambda sample, x: sc.Recourse(sample, threads=1).costs(x), loop.sample, x)
        if np.isfinite(costs := run()).all():
            assert np.abs(costs - (1 if problem.sense == "min" else -1) * loop()).max() <= 1e-6 * (1 + abs(costs).max())
            ours, peer = medians(run, loop, rounds=3 if timed(run) < 0.1 else 1)
            found.append((peer / ours, name, len(costs), ours, peer))
    found.sort()
    print_row(f"problem, of {len(found)}", "scenarios", "stochcore", "HiGHS loop", "ratio", header=True)
    for ratio, name, count, *times in (*found[:5], found[len(found) // 2], found[-1]):
        print_row(name, count, *(f"{1e3 * seconds:,.1f} ms" for seconds in times), f"{ratio:.2f}x")


def losses() -> None:
    """Default solves beside HiGHS on an extensive form that is already built, where that has under 200,000 entries.

    A solve has a fixed cost of some milliseconds, and with few scenarios there is nothing to decompose. The table has
    the eight problems on which stochcore loses the most time.
    """
    found = []
    for name, row, problem in _problems():
        if "optimum" in row and sum(extensive_size(problem._program)) < 200_000:
            ours = _seconds(problem, "auto")
            peer, value = min(highs_extensive(problem, ours + 0.01) for _ in range(3 if ours < 0.5 else 1))
            found.append((0 if value is None else ours - peer, name, problem.scenarios, ours, peer))
    found.sort(reverse=True)
    print_row("problem", "scenarios", "stochcore", "HiGHS", "ratio", header=True)
    for _, name, count, ours, peer in found[:8]:
        print_row(name, count, f"{ours:.3g} s", f"{peer:.3g} s", f"{peer / ours:.2f}x")
    print_row(f"slower on {sum(each[0] > 0 for each in found)} of {len(found)}", *[""] * 4)


RUNS = {run.__name__: run for run in (choice, compiled, losses)}
