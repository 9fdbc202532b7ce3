"""Estimates of policies' mean costs on fresh paths, plain or with control variates."""

from collections.abc import Callable

import numpy as np

from stochcore._policy.estimation import PathEstimate, draws_of, estimate_of, in_few_calls
from stochcore._policy.rules import Decider
from stochcore._policy.valuation import Reached, control_variate_costs, path_costs
from stochcore._problem.strata import Draw, Strata
from stochcore._recourse.policy_graph import PolicyGraph
from stochcore._types import Floats, Ints
from stochcore.methods._multistage.sampling import Streams, path_density

# Larger batches of paths take more memory, and spread the cost of a call at each stage over more paths.
_BATCH_NUMBERS = 2**21  # how many numbers a batch may hold
_BATCH_NUMBERS_A_STAGE = 1100  # or this many for each stage, so that a batch does not shrink as the stages grow many
_LEAST_BATCH = 16  # paths
_NUMBERS_A_STAGE, _NUMBERS_A_PATH = 4, 50  # about what a path holds besides its random values

_NO_SPREAD = 1e-9  # a deviation below this share of the cost is round-off, and says nothing about unseen paths


def _largest_batch(graph: PolicyGraph) -> int:
    stages = len(graph.nodes_by_stage)
    numbers_a_path = len(graph.staging.extent) + _NUMBERS_A_STAGE * stages + _NUMBERS_A_PATH
    return max(max(_BATCH_NUMBERS, _BATCH_NUMBERS_A_STAGE * stages) // numbers_a_path, _LEAST_BATCH)


class PathSimulator:
    """Each call draws new paths from `strata`, and gives one estimate for each policy, all on those same paths."""

    def __init__(self, strata: Strata, streams: Streams) -> None:
        self.strata, self._streams = strata, streams

    def focus_on(self, found: PathEstimate) -> None:
        """Have later paths hold the patterns of rare events that cost the most in this estimate."""
        self.strata = self.strata.focused(found.leads)

    def plain(self, deciders: list[Decider], count: int, importance: bool = False) -> list[PathEstimate]:
        """Estimate by the paths' own costs. With `importance`, paths that cost the first policy more are drawn more."""

        def costs(paths: Floats, visited: Ints) -> Floats:
            return np.array([path_costs(decider, paths, visited) for decider in deciders])

        draws, values = self._simulate(deciders[0], count, costs, importance)
        return self._estimates(deciders[0], draws, values, unseen_cost=0.0)

    def with_control_variates(
        self, deciders: list[Decider], count: int, lower: float, learn: Callable[[list[Reached]], object] | None = None
    ) -> list[PathEstimate]:
        """Estimate with the cuts as control variates, which solves all children along each path.

        `lower` is the present lower bound. `learn` is given the states where the first policy's cuts were worst.
        """
        own_costs: list[Floats] = []

        def costs(paths: Floats, visited: Ints) -> Floats:
            found = [control_variate_costs(decider, paths, visited) for decider in deciders]
            _, worst_states, own = found[0]
            own_costs.append(own)
            if learn is not None:
                learn(worst_states)
            return np.array([controlled for controlled, _, _ in found])

        draws, values = self._simulate(deciders[0], count, costs, importance=False)
        # An error of the cuts that no path has met is taken to be as large as the paths' own costs vary.
        ordinary = np.concatenate([np.arange(len(drawn.points)) < drawn.ordinary for drawn in draws])
        deviation = float(np.concatenate(own_costs)[ordinary].std())
        return self._estimates(deciders[0], draws, values, deviation if deviation > _NO_SPREAD * abs(lower) else 0.0)

    def _simulate(
        self, decider: Decider, count: int, costs: Callable[[Floats, Ints], Floats], importance: bool
    ) -> tuple[list[Draw], list[Floats]]:
        """Draw batches of paths. Returns them, and for each an unbiased value by policy and path."""
        strata, generator, most = self.strata, self._streams.fresh(), _largest_batch(decider.graph)
        density = path_density(decider, strata, importance)
        tilted = [density.tilted(drawn, generator) for drawn in draws_of(strata, count, generator, most)]
        draws = [drawn for drawn, _ in tilted]
        found = in_few_calls(draws, lambda points: costs(*strata.events.paths(points, generator)), most)
        base, offset = density.baseline, decider.graph.program.core.offset
        return draws, [base + ratios * (own - base) + offset for (_, ratios), own in zip(tilted, found, strict=True)]

    def _estimates(
        self, decider: Decider, draws: list[Draw], values: list[Floats], unseen_cost: float
    ) -> list[PathEstimate]:
        """An unseen path is taken to change a value by `unseen_cost`, or if that is 0, by as much as the mean."""
        unit = decider.graph.program.least_cost
        return [estimate_of(self.strata, draws, list(own), unseen_cost, unit) for own in zip(*values, strict=True)]
