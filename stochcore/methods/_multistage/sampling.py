"""Samples of a multistage problem's noise: crude, or by importance as in Dantzig and Infanger (1991)."""

from dataclasses import replace
from functools import partial

import numpy as np

from stochcore._policy.rules import Decider
from stochcore._policy.valuation import follow, path_costs
from stochcore._problem.product_distribution import ProductDistribution, Table
from stochcore._problem.program import Program
from stochcore._problem.stage_dependence import Chain, StagewiseIndependent, Tree
from stochcore._problem.strata import Strata
from stochcore._types import Floats
from stochcore.methods._sampled_benders.importance import AdditiveDensity, Density

_LARGEST_LISTED = 2000
_POOL = 40  # draws for each that an importance sample keeps


def sampled_stages(program: Program, samples: int | None) -> list[int]:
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
    """With a sample for each stage in `strata`. Outcomes that can never be drawn have to be met too, at no weight."""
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

    return [
        t
        for t, distributions in enumerate(zip(chain.noise.distributions, true.noise.distributions, strict=True))
        if not is_same(*distributions)
    ]


def stage_densities(decider: Decider, stages: list[int]) -> dict[int, AdditiveDensity]:
    """For each stage, the additive model of its value and its future's, at the state that the median path brings."""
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
            return decider.decide(
                t,
                nodes.repeat(count),
                state.repeat(count, axis=0),
                drivers[:, staging.subproblems[t].inputs],
                warm=True,
            ).values

        densities[step.stage] = AdditiveDensity(Strata(chain.noise.distributions[step.stage]), values)
    return densities


def path_density(decider: Decider, strata: Strata, importance: bool) -> Density:
    """Of whole paths."""
    return AdditiveDensity(strata, partial(path_costs, decider), takes_states=True) if importance else Density(strata)
