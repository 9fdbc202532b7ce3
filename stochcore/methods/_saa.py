"""Sample average approximation."""

from dataclasses import dataclass

import numpy as np

from stochcore import _checks
from stochcore._problem.sampling import SAMPLERS
from stochcore._types import Floats
from stochcore.methods._method import Method
from stochcore.methods._run import Run
from stochcore.methods._sampled import SAMPLING_NEEDS
from stochcore.methods._sampled.judge import Judge
from stochcore.methods._sampled.narrowing import Narrowing, default_sample_size
from stochcore.methods._sampled.replication import Solved


@dataclass(frozen=True, kw_only=True)
class SAA(Method):
    """Replicated samples, each solved by the L-shaped method. The first stage may have integers.

    An iteration is one look at the bounds, after which the effort grows where the interval is widest.

    Attributes:
        samples: The scenarios in each of the first samples: by default 100 to 1,000, fewer for a larger stage.
        replications: How many samples of one size are solved at first.
        sampler: "lhs", "iid", "sobol" or "antithetic".
    """

    samples: int | None = None
    replications: int = 12
    sampler: str = "lhs"

    name = "saa"
    _needs = SAMPLING_NEEDS
    _samples = True

    def __post_init__(self) -> None:
        if self.samples is not None:
            _checks.whole("samples", self.samples)
        _checks.whole("replications", self.replications, 2)
        _checks.one_of("sampler", self.sampler, SAMPLERS)

    def _solve(self, run: Run) -> None:
        judge, first = Judge(run, self.sampler), run.program.first_stage
        size, known_hard = self.samples or default_sample_size(judge), len(judge.hard)

        def improve(x: Floats, replicas: list[Solved], size: int) -> Floats:
            """Solutions of earlier samples are independent of later ones, and their mean beats most of them."""
            nonlocal known_hard
            solutions = [replica.x for replica in replicas if replica.x is not None]
            if len(judge.hard) > known_hard or not solutions:
                known_hard = len(judge.hard)
                return judge.decision_from_sample(4 * size, x)
            if first.integer.any():
                return judge.best_of([x, *solutions])
            return first.snapped(np.mean(solutions, axis=0))

        Narrowing(judge, size, self.replications, improve).run(judge.decision_from_sample(4 * size, run.start))
