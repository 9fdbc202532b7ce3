"""The kinds of problem that every method must get right, and what getting one right means."""

import math

import numpy as np

from support.cases import RANDOM_PARTS

FAMILIES = {
    "rhs": {},
    "bounds": {"random": ("rhs", "bounds")},
    "technology": {"random": ("rhs", "technology")},
    "costs": {"random": ("costs", "constant")},
    "recourse": {"random": ("rhs", "recourse")},
    "everything": {"random": RANDOM_PARTS},
    "maximize": {"random": (*RANDOM_PARTS, "constant"), "maximize": True},
    "degenerate": {"random": RANDOM_PARTS, "degenerate": True},
    "degenerate-incomplete": {"degenerate": True, "complete": False, "noise": 0.4},
    "tiny-costs": {"random": RANDOM_PARTS, "cost_scale": 1e-6},
    "huge-costs": {"random": RANDOM_PARTS, "cost_scale": 1e9},
    "penalties": {"random": ("rhs", "technology"), "penalty": 1e6},
    "mixed-units": {"random": RANDOM_PARTS, "spread": 2},
    "huge-quantities": {"random": RANDOM_PARTS, "complete": False, "noise": 0.5, "size": 1e7, "cost_scale": 1e7},
    "tiny-quantities": {"random": RANDOM_PARTS, "complete": False, "noise": 0.5, "size": 1e-5},
    "incomplete": {"random": RANDOM_PARTS, "complete": False, "noise": 0.5},
    "often-infeasible": {"random": ("rhs", "technology"), "complete": False, "noise": 4.0},
    "often-unbounded": {"random": RANDOM_PARTS, "bounded": False, "penalty": 2.0},
    "either": {"random": ("rhs",), "bounded": False, "complete": False, "maximize": True},
    "free-first-stage": {"rows": (0, 5), "random": ("rhs",)},
    "no-recourse-columns": {"rows": (1, 2), "columns": (4, 0), "complete": False, "noise": 0.3},
    "no-recourse-rows": {"rows": (2, 0), "random": ("costs", "bounds")},
    "no-first-stage": {"rows": (0, 4), "columns": (0, 5)},
    "one-scenario": {"branches": 1},
    "zero-probability": {"random": RANDOM_PARTS, "zero_probability": True, "complete": False, "noise": 0.5},
    "larger": {"rows": (6, 25), "columns": (12, 40), "branches": 20, "density": 0.15, "random": ("rhs", "bounds")},
    "integer-first-stage": {"integers": (0,), "random": RANDOM_PARTS},
    "integer-incomplete": {"integers": (0,), "complete": False, "noise": 0.5, "maximize": True},
    "integer-unbounded": {"integers": (0,), "complete": False, "bounded": False, "noise": 0.5},
    "integer-recourse": {"integers": (0, 1), "random": RANDOM_PARTS, "branches": 3},
    "three-stages": {"stages": 3, "branches": 3, "random": (*RANDOM_PARTS, "constant"), "maximize": True},
    "four-stages": {"stages": 4, "branches": 2, "random": RANDOM_PARTS, "complete": False, "noise": 0.3},
    "stages-degenerate": {"stages": 4, "branches": 3, "degenerate": True, "complete": False, "noise": 0.3},
    "stages-unbounded": {"stages": 3, "branches": 3, "random": RANDOM_PARTS, "bounded": False, "penalty": 8.0},
    "stages-zero-probability": {"stages": 3, "branches": 3, "zero_probability": True, "complete": False, "noise": 0.4},
    "stages-mixed-units": {"stages": 3, "branches": 3, "random": RANDOM_PARTS, "spread": 2, "cost_scale": 1e5},
    "integer-stages": {"stages": 3, "branches": 2, "integers": (0, 1, 2), "rows": (1, 3), "columns": (3, 3)},
}


def check(case, result, tol):
    """The status is true, the bounds enclose the optimum and meet `tol`, and the decision is worth its objective."""
    optimum = case.optimum()
    if math.isinf(optimum):
        assert result.status == ("infeasible" if optimum * case.factor > 0 else "unbounded")
        assert result.x is None
        assert result.objective == result.lower == result.upper == optimum
        return
    precision = 1e-6 if case.integer[case.column_stage > 0].any() else 1e-7  # the reference's own
    slack = precision * (abs(optimum) + case.cost_scale)
    assert result.status == "optimal"
    assert result.confidence == 1.0
    assert result.lower <= result.objective <= result.upper
    assert result.upper - result.lower <= tol * abs(optimum) + slack
    for step in (*result.history, result):
        assert step.lower - slack <= optimum <= step.upper + slack
    chosen = result.x[case.integer[: len(result.x)]]
    assert np.array_equal(chosen, chosen.round())
    value = case.optimum(result.x)
    assert result.lower - slack <= value <= result.upper + slack
    assert case.stages > 2 or abs(value - result.objective) <= slack


def check_bounds(case, result):
    """However the run ended, its bounds hold, and so does any decision."""
    optimum = case.optimum()
    slack = 1e-7 * (abs(optimum) + case.cost_scale) if math.isfinite(optimum) else 0
    for step in (*result.history, result):
        assert step.lower - slack <= optimum <= step.upper + slack
    if result.x is not None and math.isfinite(result.objective):
        assert result.lower - slack <= case.optimum(result.x) <= result.upper + slack


def check_interval(case, result):
    """The status is true, and the interval holds the optimum and the decision's value."""
    optimum = case.optimum()
    if math.isinf(optimum):
        assert result.status == ("infeasible" if optimum * case.factor > 0 else "unbounded")
        return
    slack = 1e-7 * (abs(optimum) + case.cost_scale)
    assert result.status == "optimal"
    assert result.lower <= result.objective <= result.upper
    for value in (optimum, case.optimum(result.x)):
        assert result.lower - slack <= value <= result.upper + slack
