"""Samples of a multistage problem's noise: crude, or by importance as in Dantzig and Infanger (1991)."""

from dataclasses import replace

import numpy as np

from stochcore._policy.rules import Decider
from stochcore._policy.valuation import follow, path_costs
from stochcore._problem.laws import Law, Table
from stochcore._problem.process import Chain, Independent, Tree
from stochcore._problem.program import Program
from stochcore._types import Floats
from stochcore.methods._benders.importance import AdditiveDensity, Density

_LARGEST_LISTED = 2000
_POOL = 40  # draws for each that an importance sample keeps


def sampled_stages(program: Program, samples: int | None) -> list[int]:
    laws = () if isinstance(program.process, Tree) else Chain.of(program.process).noise.laws
    return [t for t, law in enumerate(laws) if law.size > (samples or _LARGEST_LISTED)]


def sample_of(
    chain: Chain,
    stages: list[int],
    size: int,
    sampler: str,
    generator: np.random.Generator,
    densities: dict[int, AdditiveDensity],
) -> Chain:
    """Outcomes that can never be drawn are added at no weight, since they have to be met too."""
    laws = list(chain.noise.laws)
    for t in stages:
        if t in densities:
            values, weights = densities[t].strata(size, _POOL, generator)
        else:
            values, weights = laws[t].draw(size, sampler, generator), np.full(size, 1 / size)
        never = laws[t].never_drawn()
        laws[t] = Law((Table(np.vstack([values, never]), np.append(weights, np.zeros(len(never)))),))
    return replace(chain, noise=Independent(tuple(laws)))


def stage_densities(decider: Decider, stages: list[int]) -> dict[int, AdditiveDensity]:
    """For each stage, the additive model of its value and its future's, at the state that the median path brings."""
    staging, half = decider.layers.staging, np.full((1, len(decider.layers.levels)), 0.5)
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
                t, nodes.repeat(count), state.repeat(count, axis=0), drivers[:, staging.plans[t].inputs], warm=True
            ).values

        densities[step.stage] = AdditiveDensity(chain.noise.laws[step.stage], values)
    return densities


def path_density(decider: Decider, importance: bool) -> Density:
    """Of the noise of whole paths."""
    chain = decider.layers.staging.chain

    def costs(noise: Floats) -> Floats:
        return path_costs(decider, *chain.follow(noise, np.full((len(noise), len(chain.spans)), 0.5)))

    return AdditiveDensity(chain.noise.joint, costs) if importance else Density(chain.noise.joint)
