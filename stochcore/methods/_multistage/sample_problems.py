"""The finite problems on which SDDP trains: the problem itself, or samples of it if it has too many outcomes."""

from __future__ import annotations

from typing import TYPE_CHECKING

from stochcore._policy.policy import contents_of
from stochcore._problem.stage_dependence import Chain
from stochcore._problem.strata import Strata
from stochcore.methods._multistage.sampling import (
    ForwardSampler,
    Streams,
    sample_of,
    sampled_in,
    sampled_stages,
    stage_densities,
)
from stochcore.methods._multistage.training import Training
from stochcore.methods._sampled_benders.importance import AdditiveDensity

if TYPE_CHECKING:
    from stochcore.methods._multistage import SDDP

# The outcomes of a sampled stage. More of them lessen the sample's bias, and slow every backward pass in proportion.
_FIRST_SIZE, _MOST_SIZE = 25, 3200
_PILOT_ITERATIONS = 10  # more of them give importance sampling a better model of the costs, and their cuts are lost


class SampleProblems:
    """Draws the finite problems, and sets training to work on them.

    Attributes:
        stages: Those that are sampled. If there are none, the one finite problem is the true one.
        size: The outcomes in each of those stages.
        replicated: Whether several samples are solved, so that together they bound the true problem.
    """

    def __init__(self, training: Training, options: SDDP, streams: Streams) -> None:
        self._training, self._options, self._streams = training, options, streams
        program, true = training.run.program, training.staging.chain
        self.stages, self.size = sampled_stages(program, options.samples), options.samples or _FIRST_SIZE
        if training.start is not None:  # its cuts hold only for its own sample
            own = contents_of(training.start).graph.chain
            self.stages = sampled_in(own, true)
            if self.stages:
                self.size = int(own.noise.distributions[self.stages[0]].size)
        self._strata = {t: Strata(true.noise.distributions[t]) for t in self.stages}
        self.replicated = bool(self.stages) and options.replications > 1 and not program.risk

    @property
    def count(self) -> int:
        return self._options.replications if self.replicated else 1

    @property
    def outcomes_drawn(self) -> int:
        return self.count * self.size * len(self.stages)

    @property
    def can_double(self) -> bool:
        """Whether larger samples are allowed, and can narrow the bounds on the true problem."""
        return self.replicated and self._options.samples is None and 2 * self.size <= _MOST_SIZE

    def draw(self, forward: ForwardSampler) -> None:
        """Start training on new problems, in place of any before. A starting policy keeps its own as the first."""
        training, options = self._training, self._options
        densities = self._importance_densities(forward) if options.importance and self.stages else {}
        chains = [self._sample(densities) for _ in range(self.count)]
        if training.start is not None:
            chains[0] = contents_of(training.start).graph.chain
        training.train(chains, options.groups, options.select, options.share)

    def _sample(self, densities: dict[int, AdditiveDensity]) -> Chain:
        true = self._training.staging.chain
        return sample_of(true, self._strata, self.size, self._options.sampler, self._streams.fresh(), densities)

    def _importance_densities(self, forward: ForwardSampler) -> dict[int, AdditiveDensity]:
        """The densities follow the costs of the best policy at hand. If there is none, a pilot is trained briefly."""
        training = self._training
        if training.start is not None:
            start = contents_of(training.start)
            return stage_densities(training.decider(start.rules, start.graph), self.stages)
        if not training.trainers:
            training.train([self._sample({})], groups=1, select=True)
            for _ in range(_PILOT_ITERATIONS):
                training.trainers[0].forward_and_backward(forward.draw())
        return stage_densities(training.decider(training.trainers[0].rules()), self.stages)
