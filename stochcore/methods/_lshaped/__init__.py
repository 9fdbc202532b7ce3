"""The L-shaped method of Van Slyke and Wets (1969), with the trust region of Linderoth and Wright (2003)."""

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from stochcore import _checks
from stochcore._problem.cvar import with_threshold
from stochcore._recourse.sweep import CUTS_NEED
from stochcore.methods._extensive import value_exactly
from stochcore.methods._lshaped.search import Search
from stochcore.methods._lshaped.start import mean_value_start
from stochcore.methods._method import Method
from stochcore.methods._run import Finished, Run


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
    _needs = replace(CUTS_NEED, risk="mean-cvar")

    def __post_init__(self) -> None:
        _checks.one_of("stabilization", self.stabilization, ("trust-region", "none"))
        _checks.whole("idle", self.idle)
        for name in ("groups", "lanes"):
            if getattr(self, name) is not None:
                _checks.whole(name, getattr(self, name))

    def _solve(self, run: Run) -> None:
        program, stabilized = run.program, self.stabilization != "none"
        if program.risk:
            run.program, start = with_threshold(program), run.start
            typical = None if start is None else mean_value_start(run)[0]
            run.start = None if start is None or typical is None else np.append(start, typical[-1])
        with contextlib.suppress(Finished):
            Search(run, groups=self.groups, lanes=self.lanes, idle=self.idle, stabilized=stabilized).solve()
        if program.risk and run.x is not None:
            value_exactly(run, program)
