"""The sizes that the L-shaped method chooses from a problem's own: of its cut groups, its cuts' lives and its pilot."""

import math

from stochcore._problem.program import Program
from stochcore.methods._lshaped.dense import DenseMaster

# More groups mean fewer passes over the scenarios, but a more expensive master, whose rows are as wide as the decision.
_FEWEST_GROUPS = 8  # also the number with integers, where the master is solved far more often than the scenarios
_GROUPS_PER_ROOT = 4  # times the square root of the number of scenarios
_USUAL_GROUPS = 64, 400  # the range to which that rule is held
_MOST_DENSE_GROUPS = 1000  # the compiled master is cheap enough for more
_MOST_ENTRIES = 100_000  # in one iteration's cuts

# Dropping cuts sooner keeps the master small, but more of them have to be found again.
_IDLE, _IDLE_WITH_MANY_GROUPS, _MANY_GROUPS = 10, 5, 200

# A larger pilot sample starts nearer the optimum, but takes longer to solve.
_PILOT_FROM = 20_000  # scenarios; with fewer, the passes that it saves cost less than it does
_SCENARIOS_PER_PILOT_DRAW, _LARGEST_PILOT = 50, 4000
_PILOT_GROUPS_PER_COLUMN = 8 / 3  # its passes are cheap, so its master has to be too


def default_groups(program: Program) -> int:
    """Into how many groups the scenarios are divided, each of which gets one cut an iteration."""
    first, scenarios = program.first_stage, int(program.scenarios)
    if first.integer.any():
        return _FEWEST_GROUPS
    wanted = min(max(_GROUPS_PER_ROOT * math.isqrt(scenarios), _USUAL_GROUPS[0]), _USUAL_GROUPS[1])
    if DenseMaster.suits(first, wanted):
        affordable = scenarios * program.stage(1).size // first.columns**2  # a master that costs well below a pass
        wanted = max(wanted, min(affordable, _MOST_DENSE_GROUPS))
    return max(min(wanted, _MOST_ENTRIES // (first.columns + 1)), _FEWEST_GROUPS)


def default_idle(groups: int) -> int:
    """For how many iterations a slack cut is kept."""
    return _IDLE if groups < _MANY_GROUPS else _IDLE_WITH_MANY_GROUPS


def pilot_scenarios(program: Program) -> int:
    """The size of the sample whose optimum is the first trial decision, or 0 if there is to be none."""
    if program.scenarios < _PILOT_FROM or not program.process.normalized or program.first_stage.integer.any():
        return 0
    return min(int(program.scenarios) // _SCENARIOS_PER_PILOT_DRAW, _LARGEST_PILOT)


def pilot_groups(sample: Program) -> int:
    return min(default_groups(sample), int(_PILOT_GROUPS_PER_COLUMN * sample.first_stage.columns) + 1)
