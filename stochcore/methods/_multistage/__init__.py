"""Nested Benders decomposition (Birge 1985), and stochastic dual dynamic programming (Pereira and Pinto 1991)."""

from dataclasses import dataclass

from stochcore import _checks
from stochcore._limits import memory_limit
from stochcore._problem.program import Program, format_count
from stochcore._problem.requirements import Requirements
from stochcore._problem.sampling import SAMPLERS
from stochcore.methods._method import Method
from stochcore.methods._multistage.nested import solve_nested
from stochcore.methods._multistage.sampling import sampled_stages
from stochcore.methods._multistage.sddp import SDDPLoop
from stochcore.methods._multistage.training import Training
from stochcore.methods._multistage.work import SMALL_TREE
from stochcore.methods._run import Run
from stochcore.risk import Measure

# The memory for each unit of a tree's size. It is low because a node keeps only its state, outcome and results.
_BYTES_PER_SIZE = 4


@dataclass(frozen=True, kw_only=True)
class Nested(Method):
    """Exact nested Benders decomposition of any finite tree. Nodes with the same cost-to-go share their cuts.

    An iteration follows the policy through the whole tree, and makes cuts at every node on the way back.

    Attributes:
        groups: The most cuts that a node gets at a time, each for a share of its children. Under a risk measure, 1.
    """

    groups: int = 1

    name = "nested"
    _resumes = True
    _needs = Requirements(continuous=True, finite=True, later_stages=True, risk=(Measure,))

    def __post_init__(self) -> None:
        _checks.whole("groups", self.groups)

    def _obstacle(self, program: Program) -> str | None:
        if obstacle := super()._obstacle(program):
            return obstacle
        too_large = program.tree_size * _BYTES_PER_SIZE > memory_limit()
        return f"a tree of {format_count(program.scenarios)} scenarios does not fit in memory" if too_large else None

    def _solve(self, run: Run) -> None:
        with Training(run) as training:
            solve_nested(training, self.groups)


@dataclass(frozen=True, kw_only=True)
class SDDP(Method):
    """Stochastic dual dynamic programming. An iteration is `paths` forward and backward passes, side by side.

    Attributes:
        paths: How many, which limits the threads that can work.
        groups: The most cuts that a node gets at a time, each for a share of its children. Under a risk measure, 1.
        select: Whether cuts are dropped once they are highest at none of the states that were visited.
        share: Whether cuts are adjusted for other nodes whose children differ only in their technology matrices.
        samples: A stage with a continuous distribution, or with more outcomes than this, is sampled down to this
            many. By default, one with over 2,000 gets 25 at first, and more if the sample keeps the gap open.
        sampler: "lhs", "iid", "sobol" or "antithetic", for those samples.
        replications: How many such samples are solved. With 1, or under a risk measure, the bounds are for the sample.
        importance: Whether those samples, and the paths that then evaluate the policy, are drawn by importance.
        stall: The fewest iterations after which a bound that has all but stopped rising ends the run. None never does.
        paired: Whether the run also ends when a paired test finds that the policy has stopped improving.
        exact: Whether a small tree is evaluated exactly. If not, it is treated like a large one.
        lagrangian: With integers, the most steps from a strengthened cut toward the Lagrangian one.
    """

    paths: int = 2
    groups: int = 1
    select: bool = True
    share: bool = True
    samples: int | None = None
    sampler: str = "lhs"
    replications: int = 8
    importance: bool = False
    stall: int | None = 100
    paired: bool = False
    exact: bool = True
    lagrangian: int = 20

    name = "sddp"
    _resumes = True
    _needs = Requirements(later_stages=True, risk=(Measure,))

    def __post_init__(self) -> None:
        for name in ("paths", "groups", "replications", "samples", "stall"):
            if getattr(self, name) is not None or name not in ("samples", "stall"):
                _checks.whole(name, getattr(self, name))
        for name in ("select", "share", "importance", "paired", "exact"):
            _checks.flag(name, getattr(self, name))
        _checks.whole("lagrangian", self.lagrangian, 0)
        _checks.one_of("sampler", self.sampler, SAMPLERS)

    def _is_exact_on(self, program: Program) -> bool:
        return self.exact and program.tree_size <= SMALL_TREE and not sampled_stages(program, self.samples)

    def _obstacle(self, program: Program) -> str | None:
        samples = Requirements(normalized=bool(sampled_stages(program, self.samples)), risk=(Measure,))
        return super()._obstacle(program) or samples.obstacle(program)

    def _solve(self, run: Run) -> None:
        samples = bool(sampled_stages(run.program, self.samples))
        with Training(run, self.lagrangian, samples) as training:
            SDDPLoop(training, self).solve()
