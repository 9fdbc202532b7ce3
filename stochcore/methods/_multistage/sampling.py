"""The random draws of the multistage methods: forward paths, and samples of the stages' noise.

A stage is sampled crudely, or by importance as in Dantzig and Infanger (1991).
"""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np

from stochcore._policy.rules import Decider
from stochcore._policy.valuation import follow, path_costs
from stochcore._problem.product_distribution import ProductDistribution, Table
from stochcore._problem.program import Program
from stochcore._problem.sampling import Purpose, stream
from stochcore._problem.stage_dependence import Chain, StagewiseIndependent, Tree
from stochcore._problem.strata import Strata
from stochcore._types import Floats
from stochcore.methods._sampled_benders.importance import AdditiveDensity, Density

_LARGEST_LISTED = 2000  # by default a stage with more outcomes is sampled, since every backward pass solves them all
_POOL = 40  # draws for each that an importance sample keeps; more follow the density more closely, and take longer
_EVEN_PICKS = 2.0  # the mean number of even picks on a path; more meet combinations of rare events, at unlikely states


class Streams:
    """Independent random streams for one run. Results depend on the order in which they are asked for."""

    def __init__(self, seed: int, inherited_cuts: int) -> None:
        """The cuts of a starting policy enter the key, so that a resumed run does not repeat its earlier paths."""
        self._seed, self._inherited_cuts, self._positions = seed, inherited_cuts, itertools.count()

    def fresh(self) -> np.random.Generator:
        return stream(self._seed, Purpose.SOLVE, self._inherited_cuts, next(self._positions))


class ForwardSampler:
    """Draws the paths of forward passes, as a number for each path and stage that picks the next child.

    A number below 1 picks a child by its probability. One from 1 to 2 is an even pick, which treats all children alike.
    """

    def __init__(self, paths: int, stages: int, generator: np.random.Generator) -> None:
        self._paths, self._stages, self._generator = paths, stages, generator

    def draw(self, iteration: int = 0, rare_events: bool = False) -> Floats:
        """With rare events, every other path makes a few even picks, so that the policy learns what follows them."""
        uniforms = self._generator.random((self._paths, self._stages))
        if rare_events:
            exploring = (np.arange(self._paths) + iteration) % 2 == 1
            uniforms[exploring] += self._generator.random(uniforms[exploring].shape) < _EVEN_PICKS / self._stages
        return uniforms


def sampled_stages(program: Program, samples: int | None) -> list[int]:
    """The stages that have more outcomes than SDDP's option `samples` allows."""
    distributions = () if isinstance(program.process, Tree) else Chain.of(program.process).noise.distributions
    return [t for t, distribution in enumerate(distributions) if distribution.size > (samples or _LARGEST_LISTED)]


def sample_of(
    chain: Chain,
    strata: dict[int, Strata],
    size: int,
    sampler: str,
    generator: np.random.Generator,
    densities: dict[int, AdditiveDensity],
) -> Chain:
    """The chain with a sample in place of each stage in `strata`.

    Outcomes that can never be drawn have to be met too, so they join the sample with no weight.
    """
    distributions = list(chain.noise.distributions)
    for t, own in strata.items():
        values, weights = (
            densities[t].strata(size, _POOL, generator) if t in densities else own.sample(size, sampler, generator)
        )
        never = distributions[t].never_drawn()
        distributions[t] = ProductDistribution(
            (Table(np.vstack([values, never]), np.append(weights, np.zeros(len(never)))),)
        )
    return replace(chain, noise=StagewiseIndependent(tuple(distributions)))


def sampled_in(chain: Chain, true: Chain) -> list[int]:
    """The stages in which a finite problem's noise is only a sample of the true one."""

    def is_same(own: ProductDistribution, distribution: ProductDistribution) -> bool:
        if own is distribution or own.size != distribution.size:
            return own is distribution
        return all(
            map(np.array_equal, own.outcomes(0, int(own.size)), distribution.outcomes(0, int(distribution.size)))
        )

    pairs = zip(chain.noise.distributions, true.noise.distributions, strict=True)
    return [t for t, pair in enumerate(pairs) if not is_same(*pair)]


def stage_densities(decider: Decider, stages: list[int]) -> dict[int, AdditiveDensity]:
    """For each stage, the additive model of its cost plus its cost-to-go, at the state that the median path brings."""
    staging, half = decider.graph.staging, np.full((1, len(decider.graph.nodes_by_stage)), 0.5)
    chain, densities = staging.chain, {}
    median = chain.noise.joint.median()[None]
    for step in follow(decider, *chain.follow(median, half)):
        if step.stage not in stages or not len(step.rows):
            continue

        def values(
            noise: Floats, t: int = step.stage, nodes: np.ndarray = step.nodes, state: Floats = step.incoming
        ) -> Floats:
            varied, count = median.repeat(len(noise), axis=0), len(noise)
            varied[:, chain.spans[t]] = noise
            drivers = staging.drivers(chain.follow(varied, half.repeat(count, axis=0))[0])
            inputs = drivers[:, staging.subproblems[t].inputs]
            return decider.decide(t, nodes.repeat(count), state.repeat(count, axis=0), inputs, warm=True).values

        densities[step.stage] = AdditiveDensity(Strata(chain.noise.distributions[step.stage]), values)
    return densities


def path_density(decider: Decider, strata: Strata, importance: bool) -> Density:
    """The density from which whole paths are drawn: the true one, or one that follows the policy's costs."""
    return AdditiveDensity(strata, partial(path_costs, decider), takes_states=True) if importance else Density(strata)
