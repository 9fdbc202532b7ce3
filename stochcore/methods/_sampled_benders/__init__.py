"""Benders decomposition with sampled cuts, and the probabilistic lower bounds of Dantzig and Infanger (2011)."""

from dataclasses import dataclass, replace

from stochcore import _checks
from stochcore.methods._method import Method
from stochcore.methods._run import Run
from stochcore.methods._sampled import SAMPLING_NEEDS
from stochcore.methods._sampled.rescue import with_time_in_reserve
from stochcore.methods._sampled_benders.rounds import Rounds

# The default for `cuts`. More of them bring the master nearer to the optimum, and widen the lower bound's margin.
_CUTS_A_COLUMN, _FEWEST_CUTS = 5, 20


@dataclass(frozen=True, kw_only=True)
class SampledBenders(Method):
    """Each iteration adds one cut, estimated from a fresh sample. A round of them ends with a bound evaluation.

    The lower bounds are those of Dantzig and Infanger, in chapter 2 of Infanger (ed.), *Stochastic Programming: The
    State of the Art* (2011).

    Attributes:
        samples: The scenarios in each cut of the first round: by default 100 to 1,000, fewer for a larger stage.
        cuts: The cuts in the first round: by default 5 for each first-stage column, and at least 20.
        sampling: "crude"; "importance", for a density from the additive marginal-cost model; or "auto", for
            whichever varies less on a pilot sample.
        bound: "worst-case", or "conservative", which is tighter but assumes that the ordered multipliers are
            independent of the ordered errors.
        sigma: Where the cost's deviation at the optimum is estimated: at the "best" decision, at the "master"'s
            solution, or at the "average" of the trial decisions under the master's multipliers.
    """

    samples: int | None = None
    cuts: int | None = None
    sampling: str = "auto"
    bound: str = "worst-case"
    sigma: str = "best"

    name = "sampled-benders"
    _needs = replace(SAMPLING_NEEDS, continuous=True)
    _samples = True

    def __post_init__(self) -> None:
        for name in ("samples", "cuts"):
            if getattr(self, name) is not None:
                _checks.whole(name, getattr(self, name))
        _checks.one_of("sampling", self.sampling, ("auto", "crude", "importance"))
        _checks.one_of("bound", self.bound, ("worst-case", "conservative"))
        _checks.one_of("sigma", self.sigma, ("best", "master", "average"))

    def _solve(self, run: Run) -> None:
        rounds = Rounds(run, self.sampling, self.bound == "conservative", self.sigma)
        cuts = self.cuts or max(_CUTS_A_COLUMN * run.program.first_stage.columns, _FEWEST_CUTS)
        with_time_in_reserve(rounds.evaluator, lambda: rounds.solve(self.samples, cuts))
