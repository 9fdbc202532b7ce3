"""What is wrong with a result. Each check returns a sentence, or None. Its numbers are costs in plain units."""

import math
from fractions import Fraction

from support.truth.cases import ROUND_OFF, size_of
from support.truth.references import FEASIBILITY, broken_in_first_stage

# A bound may be off by this share of the objective's own size, and by this many steps of floating point at the size of
# an added constant.
SLACK, CONSTANT_STEPS = 1e-6, 16
# A decision that is feasible only to round-off is valued at the best point within these shares of it.
LEEWAYS = (Fraction(1, 10**12), Fraction(1, 10**9), FEASIBILITY)
# Where a decision's value is continuous, its slope is taken to be at most this many times the largest cost.
STEEPEST = 100
# The widest gap that a method's default tolerance lets it call optimal: one that samples, and any other.
SAMPLED_GAP, EXACT_GAP = 1e-2, 1e-4
CLAIMS = ("optimal", "infeasible", "unbounded")


def slack(case, cost):
    """Rounding the data moves a quantity by round-off, and a large penalty makes that count, so it is allowed for."""
    from_penalties = ROUND_OFF * float(case.plain.largest_cost) * (len(case.plain.stages) - 1)
    return SLACK * size_of(cost) + from_penalties + CONSTANT_STEPS * math.ulp(float(case.offset))


def true_status(optimum):
    return "optimal" if math.isfinite(optimum) else "infeasible" if optimum > 0 else "unbounded"


def fault_of_result(case, result):
    """Checks the status, every bound, and the decision."""
    optimum, truth, room = case.optimum, true_status(case.optimum), slack(case, case.optimum)
    if truth == "infeasible" and (result.infeasibility > 0 or result.scope == "sample"):
        return None  # a method that samples has said that it may not have seen the outcome that cannot be met
    if result.scope != "problem" and result.status != "unbounded":
        return None
    if result.status in CLAIMS and result.status != truth:
        return f"it is {result.status}, but the optimum is {optimum:.12g}"
    for step in (result, *result.history):
        lower, upper = case.interval(step)
        if not lower - room <= optimum <= upper + room:
            when = f"as {result.status}" if step is result else f"at iteration {step.iteration}"
            return f"the optimum {optimum:.12g} is outside [{lower:.12g}, {upper:.12g}], {when}"
    if truth != "optimal":
        return None
    lower, upper = case.interval(result)
    if result.status == "optimal":
        allowed = (EXACT_GAP if result.confidence == 1 and result.method != "sddp" else SAMPLED_GAP) * 1.01
        size = max(abs(result.lower), abs(result.upper)) / case.style.money
        if result.x is None or not upper - lower <= allowed * size + room < math.inf:
            return f"it is optimal with the bounds [{lower:.12g}, {upper:.12g}] and the decision {result.x}"
    if result.x is None or upper == math.inf:
        return None
    decision = case.decision(result.first_stage)
    if broken := broken_in_first_stage(case.statement, decision):
        return f"the decision {_shown(decision)} breaks {broken}"
    # The decision's value is at least the optimum, so only the upper bound is left to check.
    value, highest = case.value(decision), upper + slack(case, upper)
    if value > highest and _least_value(case, decision) > highest and not (value == math.inf and result.infeasibility):
        return f"the decision {_shown(decision)} costs {value:.12g}, outside [{lower:.12g}, {upper:.12g}]"
    return None


def fault_of_estimate(case, decision, estimate):
    """Checks what `sc.evaluate` says of a decision, over every scenario."""
    value, found = case.value(decision), case.as_cost(estimate.objective)
    lower, upper = case.interval(estimate)
    room = slack(case, value if math.isfinite(value) else found)
    if (math.isinf(value) and value == found) or (abs(value - found) <= room and lower - room <= value <= upper + room):
        # A decision that misses a row only by the last digits of floating point should not be called infeasible.
        if found < math.inf or case.value(decision, LEEWAYS[0]) == math.inf:
            return None
        return f"evaluate calls {_shown(decision)} infeasible, which it is only by round-off"
    if lower - room <= found <= upper + room:
        if lower - room <= value <= upper + room and upper - lower <= EXACT_GAP * size_of(value):
            return None
        most = value if value < math.inf else case.value(decision, LEEWAYS[0]) + _drift(case, decision, LEEWAYS[0])
        if _least_value(case, decision) - room <= found <= most + room:
            return None
    return (
        f"evaluate gives {found:.12g} in [{lower:.12g}, {upper:.12g}] for {_shown(decision)}, which costs {value:.12g}"
    )


def fault_of_pair(plain_case, plain, case, result):
    """Checks that the results for two statements of one problem agree."""
    if plain.scope != "problem" or result.scope != "problem":
        return None
    if plain.status in CLAIMS and result.status in CLAIMS and plain.status != result.status:
        is_unsure = "infeasible" in (plain.status, result.status) and (plain.infeasibility or result.infeasibility)
        return None if is_unsure else f"it is {result.status}, but {plain.status} when stated plainly"
    if math.inf in (plain_case.interval(plain)[0], case.interval(result)[0]) and (
        plain.infeasibility or result.infeasibility
    ):
        return None
    least, most = plain_case.interval(plain)
    for step in (result, *result.history):
        lower, upper = case.interval(step)
        if lower > most + slack(case, most) or upper < least - slack(case, least):
            return f"[{lower:.12g}, {upper:.12g}] does not meet the plain statement's [{least:.12g}, {most:.12g}]"
    return None


def _drift(case, decision, leeway):
    """The most that a continuous value can change within a leeway."""
    return float(STEEPEST * case.plain.largest_cost * leeway * max(1, *map(abs, decision.values())))


def _least_value(case, decision):
    """The least value that round-off can excuse.

    A value jumps where a row can no longer be met, an integer changes, or a target is passed, and a decision is often
    right on such an edge. A leeway counts only if it crosses a jump. A large penalty on a small shortage is no jump, so
    it is charged in full.
    """
    least = case.value(decision)
    for leeway in LEEWAYS:
        if (near := case.value(decision, leeway)) < least - _drift(case, decision, leeway):
            least = near
    return least


def _shown(decision):
    return "(" + ", ".join(f"{name} {float(value):.15g}" for name, value in decision.items()) + ")"
