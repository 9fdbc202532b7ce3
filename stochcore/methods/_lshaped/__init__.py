"""The L-shaped method of Van Slyke and Wets (1969), with the trust region of Linderoth and Wright (2003)."""

from dataclasses import dataclass

from stochcore import _checks
from stochcore._recourse.sweep import CUTS_NEED
from stochcore.methods._lshaped.search import Search
from stochcore.methods._method import Method
from stochcore.methods._run import Run


@dataclass(frozen=True, kw_only=True)
class LShaped(Method):
    """Benders decomposition of a two-stage problem with continuous recourse. The first stage may have integers.

    Attributes:
        groups: How many cuts an iteration adds: 1 for a single cut, up to one for each scenario.
            By default it follows from the problem's size.
        stabilization: "trust-region" keeps each trial decision near the best so far. "none" is the plain method,
            which uses a region only while the master is unbounded.
        idle: A cut is dropped once it has been slack for this many iterations.
        lanes: Into how many parts the scenarios are dealt, which limits the threads that can work.
            By default it follows from the problem's size, up to 64.
    """

    groups: int | None = None
    stabilization: str = "trust-region"
    idle: int = 10
    lanes: int | None = None

    name = "lshaped"
    _needs = CUTS_NEED

    def __post_init__(self) -> None:
        _checks.one_of("stabilization", self.stabilization, ("trust-region", "none"))
        _checks.whole("idle", self.idle)
        for name in ("groups", "lanes"):
            if getattr(self, name) is not None:
                _checks.whole(name, getattr(self, name))

    def _solve(self, run: Run) -> None:
        stabilized = self.stabilization != "none"
        Search(run, groups=self.groups, lanes=self.lanes, idle=self.idle, stabilized=stabilized).solve()
