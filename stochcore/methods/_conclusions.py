"""What the decomposition methods conclude from a run's bounds: that a node is pruned, or that there is no optimum."""

from typing import NoReturn

from stochcore.methods._diagnosis import declare_infeasible
from stochcore.methods._run import Finished, Run

# The share of the allowed gap that pruning may use. The rest keeps round-off from leaving the final gap just too wide.
_PRUNING_SHARE = 0.99
# The relative gap for a recession program. Only the sign of its optimum matters, so a tighter one would be wasted.
RECESSION_TOL = 0.5
# How many times its round-off the cost must fall along a direction. Less risks calling a bounded problem unbounded.
_CLEAR_DESCENT = 10


def cutoff(run: Run) -> float:
    """A node whose bound reaches this is pruned, since it cannot beat the incumbent by more than the allowed gap."""
    return run.upper - _PRUNING_SHARE * run.allowed_width(run.upper, run.x)


def has_descent_direction(recession: Run) -> bool:
    """Whether a run on a recession program has found a direction along which the cost falls."""
    return recession.upper < -_CLEAR_DESCENT * recession.round_off(recession.upper, recession.x)


def end_as_infeasible(run: Run) -> NoReturn:
    """End a run that has ruled out every decision. If it holds a feasible one, the cause is round-off and it stalls."""
    if run.x is None:
        declare_infeasible(run)
    raise Finished
