"""Simplicial sequential solution (Edirisinghe 2011, 6.4)."""

from dataclasses import dataclass

from stochcore import _checks
from stochcore._limits import memory_limit
from stochcore._problem.program import Program, format_count
from stochcore._problem.requirements import ADVICE
from stochcore._recourse.sweep import CUTS_NEED
from stochcore._threads import single_blas_thread
from stochcore.bounds._saddle import saddle_obstacle
from stochcore.methods._method import Method
from stochcore.methods._run import Run
from stochcore.methods._sss.refinement import Partition, Refinement

MOST_COMPONENTS = 1000  # a cell has a corner for each, and its moments take their number squared for every scenario
_BYTES_PER_NUMBER = 32  # allowed for a scenario's value, its barycentric coordinate and their working copies


@dataclass(frozen=True, kw_only=True)
class SSS(Method):
    """Deterministic bounds from the means and covariances of simplicial cells of scenarios, which it splits.

    This is the simplicial sequential solution of Edirisinghe (2011, section 6.4). It suits very many scenarios of a few
    random values. The first stage may have integers. An iteration solves the lower bounding problem, and then splits
    cells at its decision.

    Attributes:
        splits: The most in an iteration. By default they go on until the gap at the decision has fallen to a third.
        passes: Whether a decision is also evaluated on every scenario, when that is quicker than the splits before it.
            Without that, `objective` is the bound on the decision's value.
    """

    splits: int | None = None
    passes: bool = True

    name = "sss"
    _needs = CUTS_NEED

    def __post_init__(self) -> None:
        if self.splits is not None:
            _checks.whole("splits", self.splits)
        _checks.flag("passes", self.passes)

    def _obstacle(self, program: Program) -> str | None:
        if obstacle := super()._obstacle(program) or saddle_obstacle(program):
            return obstacle
        components = sum(program.process.dimensions)
        if components > MOST_COMPONENTS:
            return f"a simplex around {components:,} random values has more than {MOST_COMPONENTS + 1:,} corners"
        if _BYTES_PER_NUMBER * program.scenarios * (components + 2) > memory_limit():
            return f"{format_count(program.scenarios)} scenarios do not fit in memory; {ADVICE}"
        return None

    def _solve(self, run: Run) -> None:
        with single_blas_thread():  # whose idle threads would spin on the cores that ours need
            Refinement(run, self._partition(run), self).solve()

    def _partition(self, run: Run) -> Partition:
        return Partition(run.program)
